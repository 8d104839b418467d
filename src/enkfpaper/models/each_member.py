"""Step each member by a call of its own, so that calls can run side by side and can fail."""

import math
from functools import partial

import numpy as np

from enkfpaper.base.arrays import Array
from enkfpaper.base.errors import (
    CompiledCodeError,
    ConfigError,
    EnkfError,
    FileError,
    MemberError,
    explain,
)
from enkfpaper.base.parallel.pool import Pool
from enkfpaper.models.stepping import Move, Stepping


class Failures:
    """The members that have failed since the last analysis, or in one pass of a calibration."""

    def __init__(self, share: float, members: int) -> None:
        self.share, self.members = share, members
        # Two must be left to draw from.
        self.tolerated = max(0, min(math.floor(share * members + 1e-9), members - 2))
        self.errors: dict[int, MemberError] = {}

    @property
    def spare(self) -> int:
        return self.tolerated - len(self.errors)

    @property
    def first(self) -> MemberError:
        return self.errors[min(self.errors)]

    def add(self, errors: dict[int, MemberError]) -> None:
        """It raises once they are too many."""
        self.errors |= errors
        if self.spare >= 0:
            return
        if self.share:
            self.first.preface = (
                f"max_failed = {self.share:g} allows {self.tolerated} of the {self.members} "
                "members to fail in one step, and more did. Among them, "
            )
        raise self.first


class FunctionError(MemberError):
    def __init__(self, what: str, when: str) -> None:
        self.what, self.when = what, when

    def describe(self) -> str:
        return f"{self.what}, for {self.who}{self.when}"


class EachMember:
    def __init__(self, stepping: Stepping, pool: Pool) -> None:
        self.stepping, self.pool = stepping, pool

    def with_parameters(self, parameters: Array, time: float, failures: Failures | None) -> Move:
        """A member that has failed is stepped no further, and keeps its last state."""
        self.stepping.with_parameters(parameters[:0], time)  # What all members would fail on.
        return partial(self._move, parameters, failures or Failures(0, len(parameters)))

    def _move(
        self, parameters: Array, failures: Failures, states: Array, time: float, inputs: Array
    ) -> Array:
        alive = [member for member in range(len(states)) if member not in failures.errors]
        call = partial(_step_one, self.stepping, time, inputs)
        arguments = {k: (parameters[[k]], states[[k]]) for k in alive}
        outcomes = self.pool.map(call, arguments, failures.spare)
        failures.add(outcomes.failures)
        result = states.copy()
        for member, state in outcomes.results.items():
            result[member] = state
        return result


def _step_one(stepping: Stepping, time: float, inputs: Array, own: Array, state: Array) -> Array:
    """(1, q) parameters and a (1, d) state -> (d,)."""
    when = f" in the forecast from t = {time:g}"
    try:
        result = stepping.with_parameters(own, time)(state, time, inputs)[0]
    except (MemberError, ConfigError, FileError, CompiledCodeError):
        raise
    except EnkfError as error:
        raise FunctionError(str(error).rstrip("."), when) from error
    except Exception as error:
        raise FunctionError(f"the model {explain(error)}", when) from error
    if not np.isfinite(result).all():
        raise FunctionError("the model blew up", when)
    return result
