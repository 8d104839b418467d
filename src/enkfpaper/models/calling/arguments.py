"""What each argument of a user's function gets, beyond the state."""

from collections.abc import Mapping
from typing import Any, NamedTuple

from enkfpaper.base.arrays import Array


class Arguments(NamedTuple):
    has_leading_time: bool  # f(t, y, ...), and not h(y, ...).
    fixed: Mapping[str, Any] = {}
    parameters: tuple[str, ...] = ()  # These get each member's own value.
    inputs: tuple[str, ...] = ()
    times: tuple[str, ...] = ()  # These get the time by name.

    @property
    def changes_in_time(self) -> bool:
        return self.has_leading_time or bool(self.times or self.inputs)

    def shared(self, time: float, inputs: Array) -> dict[str, Any]:
        """The keywords that are the same for all members, given the (m,) inputs."""
        keywords = dict(self.fixed)
        if self.times or self.inputs:
            keywords.update(dict.fromkeys(self.times, time))
            keywords.update(zip(self.inputs, inputs.tolist(), strict=True))
        return keywords
