"""Check that each input has a meaning: something takes it, and the filter can do with it."""

from contextlib import suppress

import numpy as np

from enkfpaper.base.arrays import stream
from enkfpaper.base.errors import ConfigError, suggest
from enkfpaper.base.progress import warn
from enkfpaper.base.registry import changed
from enkfpaper.config.scenario import Scenario
from enkfpaper.models.base import Model
from enkfpaper.models.function import FunctionModel
from enkfpaper.models.parameters import real_settings
from enkfpaper.models.probe import warn_if_members_mix


def check_inputs(scenario: Scenario) -> None:
    if not scenario.inputs:
        return
    if scenario.has_truth:
        raise ConfigError(
            "inputs are columns of observations.file, and there is none; set it, or let the model "
            "work them out from t"
        )
    model = scenario.forecast_model
    of_model = real_settings(model)
    for name in scenario.inputs:
        if name in scenario.estimate:
            raise ConfigError(f"inputs.{name}: it is in estimate too; keep one")
        if name not in (*of_model, *scenario.sensor_arguments.inputs):
            fix = suggest(name, of_model) if of_model else "add one of that name"
            raise ConfigError(f"inputs.{name}: neither the model nor h has such an argument; {fix}")
    for name in (name for name in scenario.inputs if name in of_model):
        value, field = model.named_values()[name], type(model).model_fields.get(name)
        if value is not None and field is not None and value != field.default:
            warn(f"model.{name} = {value} has no effect beside inputs.{name}; remove it")


def is_driven(model: Model, scenario: Scenario) -> bool:
    """Whether it is a function that takes inputs, and so cannot be tried without the data."""
    return isinstance(model, FunctionModel) and bool({*scenario.input_names} & {*model.keywords})


def for_trials(model: Model, scenario: Scenario) -> Model:
    """With a value for each argument."""
    if not isinstance(model, FunctionModel):
        return model
    values = dict.fromkeys(scenario.input_names, 1.0) | {
        name: float(prior.values(np.array(prior.law()[0])))
        for name, prior in scenario.estimate.items()
    }
    unset = {k: v for k, v in values.items() if k in model.keywords and getattr(model, k) is None}
    return changed(model, unset) if unset else model


def try_driven(model: Model, scenario: Scenario) -> None:
    """The inputs are made up, so a failure means nothing; but members must not mix on any."""
    assert isinstance(model, FunctionModel)
    centre = np.asarray(scenario.law.centre)
    spread = np.maximum(scenario.law.member_std, 1)
    states = centre + spread * np.abs(stream(0, "probe").standard_normal((5, len(centre))))
    with suppress(Exception), np.errstate(all="ignore"):
        warn_if_members_mix(model, scenario.limits.clip(states) if scenario.limits else states)
