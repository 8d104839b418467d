"""Check that each input has a meaning: something takes it, and the filter can do with it."""

import numpy as np

from enkfpaper.base.errors import ConfigError, suggest
from enkfpaper.base.progress import warn
from enkfpaper.base.registry import changed
from enkfpaper.config.scenario import Scenario
from enkfpaper.models.base import Model
from enkfpaper.models.function import FunctionModel
from enkfpaper.models.parameters import real_settings


def check_inputs(scenario: Scenario) -> None:
    if not scenario.inputs:
        return
    if scenario.has_truth:
        raise ConfigError(
            "inputs are columns of observations.file, and there is none; set it, or let the model "
            "work them out from t"
        )
    model, setting = scenario.forecast_model, scenario.filter.built_in_setting
    of_model = real_settings(model)
    for name in scenario.inputs:
        if name in scenario.estimate:
            raise ConfigError(f"inputs.{name}: it is in estimate too; keep one")
        if name not in (*of_model, *scenario.sensor_arguments.inputs):
            fix = suggest(name, of_model) if of_model else "add one of that name"
            raise ConfigError(f"inputs.{name}: neither the model nor h has such an argument; {fix}")
    if not (driving := [name for name in scenario.inputs if name in of_model]):
        return
    if scenario.input_interpolation == "linear" and not isinstance(model, FunctionModel):
        raise ConfigError(
            f"input_interpolation = linear: {driving[0]} is a setting of a class, which stays the "
            "same within a step; use previous or next, or write the model as a function"
        )
    if setting("climatology") or (
        setting("adaptive_inflation") and not setting("adaptive_thresholds")
    ):
        key, fix = "climatology", "use additive_inflation"
        if not setting("climatology"):
            key, fix = "adaptive_inflation", "set adaptive_thresholds"
        raise ConfigError(f"filter.{key} needs a free run, for which there are no inputs; {fix}")
    for name in driving:
        value = getattr(model, name)
        if value is not None and value != type(model).model_fields[name].default:
            warn(f"model.{name} = {value} has no effect beside inputs.{name}; remove it")


def for_trials(model: Model, scenario: Scenario) -> Model | None:
    """With a value for each argument; None if that would take made-up inputs."""
    if not isinstance(model, FunctionModel):
        return model
    if set(scenario.input_names) & set(model.keywords):
        return None
    unset = {
        name: float(prior.values(np.array(prior.law()[0])))
        for name, prior in scenario.estimate.items()
        if name in model.keywords and getattr(model, name) is None
    }
    return changed(model, unset) if unset else model
