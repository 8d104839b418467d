"""The inputs that a user gives an `OnlineFilter` as keywords, made into rows as a file has."""

import math
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from enkfpaper.base.arrays import Array
from enkfpaper.base.errors import ConfigError, brief, suggest
from enkfpaper.models.dynamics import Step
from enkfpaper.models.inputs import Inputs
from enkfpaper.stages.online_input import as_numbers
from enkfpaper.stages.stepper import Stepper


def _row(stepper: Stepper, given: Mapping[str, Any]) -> Array:
    """(m,), with NaN for the inputs that are not given."""
    names = stepper.scenario.input_names
    row = np.full(len(names), np.nan)
    for name, value in given.items():
        if name not in names:
            fix = suggest(name, names) if names else f"declare it, as inputs=[{name!r}]"
            raise ConfigError(f"{name}: there is no such input; {fix}")
        number = as_numbers(value, name)
        if number.size != 1 or not math.isfinite(number.item()):
            raise ConfigError(
                f"{name} = {brief(value)}: give one finite number; an input has no gaps"
            )
        row[names.index(name)] = number.item()
    return row


def inputs_now(stepper: Stepper, given: Mapping[str, Any]) -> Inputs | None:
    if not given:
        return stepper.dynamics.inputs
    row, inputs = _row(stepper, given), stepper.dynamics.inputs
    assert inputs is not None  # Or `_row` has refused their names.
    return inputs.with_row(stepper.method.step, row)


def inputs_until(stepper: Stepper, step: Step, given: Mapping[str, Any]) -> Inputs | None:
    inputs, now = stepper.dynamics.inputs, stepper.method.step
    if inputs is None:
        return inputs_now(stepper, given)
    if given:
        at = now if inputs.interpolation == "previous" else step
        inputs = inputs.with_row(at, _row(stepper, given))
    if step == now:  # A further update would redo the analysis, perhaps from an earlier step.
        return inputs
    _check_needed(stepper, inputs, step)
    return inputs.since(stepper.method.oldest_step)


def _check_needed(stepper: Stepper, inputs: Inputs, step: Step) -> None:
    """One that was given for an earlier interval is not taken for this one."""
    now, kind = stepper.method.step, inputs.interpolation
    for name in stepper.dynamics.varying.inputs:
        column = inputs.names.index(name)
        if math.isnan(inputs.row_at(now if kind == "previous" else step)[column]):
            raise ConfigError(f"the model needs the input {name}; give it as {name}=")
        if kind == "linear" and math.isnan(inputs.row_at(now)[column]):
            time = now * stepper.dynamics.dt
            raise ConfigError(
                f"the input {name} has no value at the present time, from which to interpolate; "
                f"first call predict({time:g}, {name}=...)"
            )


def inputs_ahead(
    stepper: Stepper, step: Step, given: Mapping[str, Any], step_of: Callable[[Any], Step]
) -> Inputs | None:
    """As `inputs_until`, but a value may be a series, whose times `step_of` reads."""
    series = {name: value for name, value in given.items() if hasattr(value, "items")}
    if not series or (inputs := stepper.dynamics.inputs) is None:
        return inputs_until(stepper, step, given)
    constant, now = {k: v for k, v in given.items() if k not in series}, stepper.method.step
    rows: dict[Step, dict[str, Any]] = {}
    for name, values in series.items():
        for time, value in values.items():
            if name in (row := rows.setdefault(step_of(time), dict(constant))):
                raise ConfigError(f"{name} has two values for the step at {time}; keep one")
            row[name] = value
    for at, row in rows.items():
        inputs = inputs.with_row(at, _row(stepper, row))
    last, usual = inputs.steps[-1], np.median(np.diff(inputs.steps)) if len(inputs.steps) > 1 else 1
    values = inputs.over(int(now), int(step))
    for name in stepper.dynamics.varying.inputs:
        is_stale = inputs.interpolation == "previous" and (
            now not in inputs.steps or step > last + usual
        )
        if is_stale or np.isnan(values[..., inputs.names.index(name)]).any():
            raise ConfigError(
                f"the input {name} does not cover the forecast; give all inputs at the same times, "
                "from the present one to the last"
            )
    return inputs
