"""The keys of the block `observations` that declare what a user's h and noise are like."""

from collections.abc import Callable
from typing import Annotated, Any, ClassVar

from pydantic import PlainSerializer, PlainValidator

from enkfpaper.base.arrays import Array, Indices
from enkfpaper.base.errors import ConfigError, within
from enkfpaper.base.progress import warn
from enkfpaper.base.settings import optional
from enkfpaper.base.user_code import load, user_file
from enkfpaper.models.calling.member_function import COMPILE, VECTORIZED, Declared, name_of
from enkfpaper.observing import sensor_trials
from enkfpaper.observing.error_settings import ErrorSettings
from enkfpaper.observing.sensor_arguments import Surroundings
from enkfpaper.observing.user_density import Density
from enkfpaper.observing.user_operator import Function

OF_FUNCTIONS = ("vectorized", "compile", "linear", "jacobian")
FOR_NORMAL_NOISE = (
    "covariance",
    "noise_columns",
    "errors",
    "transform",
    "periods",
    "outlier_threshold",
)


def _function(value: Any) -> Any:
    if not (callable(value) or user_file(value)):
        raise ValueError("it must be file.py:function")
    return value


def function_name(value: Any) -> str:
    return value if isinstance(value, str) else name_of(value)


UsersFunction = Annotated[Any, PlainValidator(_function), PlainSerializer(function_name)]


def loaded(value: Any) -> Callable[..., Any]:
    return value if callable(value) else load(value)


class FunctionSettings(ErrorSettings):
    _may_change: ClassVar[tuple[str, ...]] = ("vectorized", "compile", "linear", "jacobian")

    vectorized: bool = optional(False, f"For your h. {VECTORIZED}")
    compile: bool | None = optional(None, f"For your h. {COMPILE}")
    linear: bool = optional(False, "Declares that your h is linear in y, apart from an offset.")
    jacobian: UsersFunction | None = optional(
        None, "The (p, d) derivative of your h by y, in place of finite differences."
    )
    log_density: UsersFunction | None = optional(
        None, "For `particle`: your f(values, predicted), in place of normal noise."
    )

    def density(self, given: Surroundings, order: Indices) -> Density | None:
        if self.log_density is None:
            return None
        for key in FOR_NORMAL_NOISE:
            if getattr(self, key) != type(self).model_fields[key].default:
                raise ConfigError(f"observations has both log_density and {key}; keep one")
        with within(f"observations.log_density = {function_name(self.log_density)}: "):
            return Density(loaded(self.log_density), given, order)

    def function_operator(
        self, h: Any, centre: Array, std: Array, given: Surroundings, continuous: bool
    ) -> Function:
        """It is tried near the (d,) initial distribution."""
        if self.vectorized and self.compile:
            raise ConfigError("observations has both vectorized and compile; keep one")
        with within(f"observations.jacobian = {function_name(self.jacobian)}: "):
            jacobian = self.jacobian and loaded(self.jacobian)
        states = sensor_trials.trial_states(centre, std, given)
        with within(f"observations.operator = {function_name(h)}: "):
            function, columns = loaded(h), len(self.columns or ())
            size = sensor_trials.number_of_values(
                function, states[0], given, self.vectorized, columns
            )
            declared = Declared("observations", self.vectorized, self.compile)
            operator = Function(
                function, size, given, declared, self.linear or continuous, jacobian
            )
            if continuous and not (self.linear or sensor_trials.looks_linear(operator, states)):
                raise ConfigError(
                    "it is not linear, which continuous time needs; set time to discrete"
                )
            if continuous and not operator.is_linear:
                raise ConfigError(
                    "it takes an estimated parameter, and so is not linear, which continuous time "
                    "needs; set time to discrete"
                )
            for message in list(sensor_trials.doubts(operator, states)):
                warn(message)
        if self.linear and not sensor_trials.looks_linear(operator, states):
            warn(f"observations.linear is set, but {operator.name} is not straight; remove that")
        return operator
