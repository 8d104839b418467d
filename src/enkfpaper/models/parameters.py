"""Settings of a model that a filter learns, as further components after those of the state."""

import math
from collections.abc import Callable, Mapping
from typing import Self

import numpy as np
from pydantic import model_validator

from enkfpaper.base.arrays import Array
from enkfpaper.base.errors import ConfigError, DivergenceError, suggest
from enkfpaper.base.registry import changed
from enkfpaper.base.settings import Settings, optional
from enkfpaper.models.base import Model, advance
from enkfpaper.models.function import FunctionModel


class Prior(Settings):
    """Each entry of `estimate`: a normal law, or a log-normal one, which stays positive."""

    mean: float | None = optional(None, "Of the normal law.")
    std: float | None = optional(None, "Its standard deviation.", gt=0)
    median: float | None = optional(None, "Of the log-normal law.", gt=0)
    log_std: float | None = optional(None, "The standard deviation of its logarithm.", gt=0)

    @model_validator(mode="after")
    def _is_one_law(self) -> Self:
        if set(self.dump()) not in ({"mean", "std"}, {"median", "log_std"}):
            raise ValueError("mean, std: give both of these, or else median and log_std")
        return self

    @property
    def is_log(self) -> bool:
        return self.median is not None

    def law(self) -> tuple[float, float]:
        """The mean and deviation of what the filter holds: the setting, or its logarithm."""
        if self.median:
            return math.log(self.median), self.log_std or 0
        return self.mean or 0, self.std or 0

    def values(self, parameters: Array) -> Array:
        return np.exp(parameters) if self.is_log else parameters

    def moments(self, members: Array, mean: float, variance: float) -> tuple[float, float]:
        """The setting's mean and deviation, from the (K,) members and moments of what is held."""
        if not self.is_log:
            return mean, math.sqrt(variance)
        if len(members) == 1:  # The filter has a Gaussian in place of an ensemble.
            return (level := np.exp(mean + variance / 2)), level * np.sqrt(np.expm1(variance))
        divisor_ratio = variance / members.var() if variance else 1
        return np.exp(members).mean(), np.exp(members).std() * math.sqrt(divisor_ratio)


def check_priors(model: Model, priors: Mapping[str, Prior]) -> None:
    fields = type(model).model_fields
    real = [
        key
        for key, field in fields.items()
        if key != "dt" and field.annotation is not int and type(getattr(model, key)) in (int, float)
    ]
    for key, prior in priors.items():
        if key not in real:
            fix = suggest(key, real) if real else "it has none"
            raise ConfigError(f"{key}: it is no real-valued setting of the model; {fix}")
        centre, width = prior.law()
        changed(model, {key: float(prior.values(np.array(centre + width / math.e)))})


def stepper_for(
    model: Model, priors: Mapping[str, Prior], parameters: Array, time: float
) -> Callable[[Array, int, int, float], Array]:
    """Steps (K, d) states, each with its own row of the (K, q) `parameters`."""
    each = {key: prior.values(parameters[:, i]) for i, (key, prior) in enumerate(priors.items())}
    if isinstance(model, FunctionModel):
        return lambda states, steps, _, start: model.evolve_each(states, steps, start, each)
    rows, group = np.unique(np.transpose(list(each.values())), axis=0, return_inverse=True)
    try:
        models = [model.replace(**dict(zip(each, row, strict=True))) for row in rows.tolist()]
    except ConfigError as error:
        fix = f"A member has {error}. Narrow its prior, or give it median and log_std."
        raise DivergenceError("an estimate", time, fix) from None
    order = np.argsort(group.ravel(), kind="stable")
    members = np.split(order, np.bincount(group.ravel()).cumsum()[:-1])

    def step(states: Array, steps: int, threads: int, start: float) -> Array:
        result = np.empty_like(states)
        for own, chosen in zip(models, members, strict=True):
            result[chosen] = advance(own, states[chosen], steps, threads, start)
        return result

    return step
