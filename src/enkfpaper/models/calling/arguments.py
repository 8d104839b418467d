"""What each argument of a user's function gets, beyond the state."""

import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from enkfpaper.base.arrays import Array
from enkfpaper.base.errors import ConfigError
from enkfpaper.models.randomness import RNG, generator_of


class Arguments(NamedTuple):
    has_leading_time: bool  # f(t, y, ...), and not h(y, ...).
    fixed: Mapping[str, Any] = {}
    parameters: tuple[str, ...] = ()  # These get each member's own value.
    inputs: tuple[str, ...] = ()
    times: tuple[str, ...] = ()  # These get the time by name.
    is_random: bool = False  # Then each member's parameters end with the seed of its `rng`.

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

    def own(self, parameters: Sequence[Any]) -> dict[str, Any]:
        """The other keywords, from one member's parameters or from the rows of all members'."""
        keywords = dict(zip(self.parameters, parameters, strict=False))
        if self.is_random:
            keywords[RNG] = generator_of(np.ravel(parameters[-1])[0])
        return keywords

    def inputs_among(self, known: Mapping[str, float], function: str) -> Array:
        """The (m,) values of its own. NaN stands for one that an `OnlineFilter` was not given."""
        for name in self.inputs:
            if math.isnan(known[name]):
                raise ConfigError(f"{function} needs the input {name}; give it as {name}=")
        return np.array([known[name] for name in self.inputs])
