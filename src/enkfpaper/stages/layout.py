"""The coordinates that all datasets share."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from enkfpaper.base.arrays import Array, Indices
from enkfpaper.models.base import Model
from enkfpaper.models.outside import OutsideModel
from enkfpaper.observing.operators import COMPONENT_INDEX, Components, Operator


def model_times(model: Model, steps: ArrayLike) -> Array:
    """Rounded, so that sel(time=0.3) finds its step."""
    return np.round(np.multiply(steps, model.dt), 12 - int(np.log10(model.dt)))


def steps_of(model: Model, times: Array) -> NDArray[Any]:
    if isinstance(model, OutsideModel):
        return times
    return np.round(times / model.dt).astype(np.intp)


def time_axis(model: Model, steps: NDArray[Any], name: str = "time") -> dict[str, Any]:
    return {name: (name, model_times(model, steps), {"long_name": "model time"})}


def component_axis(model: Model) -> dict[str, Any]:
    labels = {name: ("component", values) for name, values in model.labels().items()}
    return {"component": np.arange(model.dimension), **labels}


def subset_axis(model: Model, components: Indices, name: str) -> dict[str, Any]:
    """An axis over some of the components, with their labels."""
    labels = {f"{name}_{key}": (name, values[components]) for key, values in model.labels().items()}
    return {name: (name, components, {"long_name": COMPONENT_INDEX}), **labels}


def variable(dimensions: str, values: Any, meaning: str) -> tuple[list[str], Any, dict[str, str]]:
    return dimensions.split(), values, {"long_name": meaning}


def observed_axis(model: Model, operator: Operator) -> dict[str, Any]:
    """The components that H picks or, for any other H, the numbers of its values."""
    if isinstance(operator, Components):
        return subset_axis(model, operator.components, "observed")
    labels = {f"observed_{key}": ("observed", values) for key, values in operator.labels().items()}
    return {"observed": variable("observed", np.arange(operator.size), "row of H"), **labels}
