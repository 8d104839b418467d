"""Call a user's function from parameters to predictions for every member."""

import inspect
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from enkfpaper.base.arrays import Array
from enkfpaper.base.errors import ConfigError, EnkfError, brief, explain
from enkfpaper.base.returned import as_result
from enkfpaper.models.calling.member_function import name_of
from enkfpaper.stages.calibration.measurements import Measurements
from enkfpaper.stages.calibration.priors import Parameter


class Predictions:
    def __init__(
        self,
        function: Callable[..., Any],
        parameters: Sequence[Parameter],
        measurements: Measurements,
    ) -> None:
        self.function, self.name = function, name_of(function)
        self.parameters, self.present = parameters, measurements.present
        self._check_signature()

    def _check_signature(self) -> None:
        names = [parameter.name for parameter in self.parameters]
        if not callable(self.function):
            raise ConfigError(f"{brief(self.function)} is no function; give one that takes {names}")
        try:
            inspect.signature(self.function).bind(**dict.fromkeys(names))
        except TypeError as error:
            raise ConfigError(
                f"{self.name} gets {', '.join(names)} by name, as in estimate, and fails: {error}"
            ) from None
        except ValueError:  # Some compiled functions have no signature.
            pass

    def __call__(self, values: Array) -> Array:
        """(K, parameters) -> (K, m)."""
        return np.array([self._of_member(member, row) for member, row in enumerate(values)])

    def _of_member(self, member: int, row: Array) -> Array:
        keywords = {
            p.name: row[p.columns].reshape(p.shape).copy() if p.shape else row[p.columns].item()
            for p in self.parameters
        }

        def failure(what: str) -> EnkfError:
            return EnkfError(
                f"{self.name} {what}, for member {member + 1} with {brief(keywords)}. Narrow its "
                "prior, or give it median and log_std, or low and high."
            )

        try:
            returned = self.function(**keywords)
        except Exception as error:
            raise failure(explain(error)) from error
        returned = [returned] if np.isscalar(returned) else returned
        result = as_result(returned, self.present.shape, self.name)
        if not np.isfinite(result[self.present]).all():
            raise failure("gives a value that is not finite")
        return result
