"""All that a filter may know: the observations and its initial law."""

from typing import Any

import numpy as np
import xarray as xr

from enkfpaper.base.arrays import Array, Indices, stream
from enkfpaper.base.errors import DivergenceError
from enkfpaper.config.scenario import Scenario
from enkfpaper.observing.data.clock import Clock
from enkfpaper.observing.data.reading import Data, read_data
from enkfpaper.stages.layout import component_axis, observed_axis, time_axis, variable

BLOCK = 256  # Times handled at once, so that a file is never loaded whole.


def user_data(scenario: Scenario, whole: bool = False) -> Data:
    """What `observations.file` holds within the duration; or beyond it too."""
    last = np.inf if whole else scenario.steps
    return read_data(scenario.observations, scenario.model, scenario.observation_model, last)


def with_user_labels(result: xr.Dataset, data: xr.Dataset) -> xr.Dataset:
    """Add the user's own dates and names, from their observations, as coordinates."""
    labels: dict[str, Any] = {}
    if clock := Clock.from_notes(data.attrs):
        for axis in {"time", "analysis_time"} & set(map(str, result.dims)):
            dates = clock.user_time(result[axis].to_numpy())
            labels[axis.replace("time", "date")] = variable(axis, dates, clock.name)
    if "observed_name" in data.coords and "observed" in result.dims:
        labels["observed_name"] = "observed", data["observed_name"].to_numpy()
    return result.assign_coords(dict(sorted(labels.items())))


def observe(scenario: Scenario, truth: xr.Dataset | None) -> xr.Dataset:
    """Noisy observations of the truth or, with no truth, those in `observations.file`."""
    model, law, observation_model = scenario.model, scenario.law, scenario.observation_model
    guess, variances = law.centre, observation_model.variances
    names: dict[str, Any] = {}
    notes: dict[str, Any] = {}
    if truth is None:
        data = user_data(scenario)
        steps, values, notes = data.steps, data.values, data.clock.notes() | {"read": data.account}
        if data.deviations is not None:
            variances = data.deviations**2 / (model.dt if observation_model.continuous else 1)
        if data.names:
            prefix = "log " if scenario.observations.transform else ""
            names["observed_name"] = "observed", [prefix + name for name in data.names]
    else:
        steps, values = _measure(scenario, truth["truth"])
        if scenario.initial.guess == "near_truth":
            noise = stream(scenario.seed, "initial guess").standard_normal(model.dimension)
            guess = truth["truth"][0].to_numpy() + law.guess_std * noise
    axes = ("", "observed", "time observed")[np.ndim(variances)]
    dataset = xr.Dataset(
        {
            "observation": variable("time observed", values, "y, or dz / dt in continuous time"),
            "step": variable("time", steps, "model steps from time 0"),
            "noise_variance": variable(axes, variances, "of each observed value"),
            "initial_mean": variable("component", guess, "m_0, the mean of the initial law"),
            "initial_std": variable("component", law.member_std, "its standard deviation"),
        },
        time_axis(model, steps)
        | component_axis(model)
        | observed_axis(model, observation_model.operator),
        notes,
    ).assign_coords(names)
    return with_user_labels(dataset, dataset)


def _measure(scenario: Scenario, truth: xr.DataArray) -> tuple[Indices, Array]:
    """The observed steps, and the (time, p) values."""
    observation_model, rng = scenario.observation_model, stream(scenario.seed, "data noise")
    gap = 1 if observation_model.continuous else scenario.observations.every
    steps = np.arange(gap, scenario.steps + 1 if observation_model.operator.size else 0, gap)
    values = np.empty((len(steps), observation_model.operator.size))
    for start in range(0, len(steps), BLOCK):
        states = truth[steps[start : start + BLOCK]].to_numpy()
        with np.errstate(all="ignore"):
            values[start : start + BLOCK] = observation_model.measure(states, rng)
    if not (finite := np.isfinite(values).all(axis=1)).all():  # NaN would pass for a gap.
        fix = "Make observations.operator finite wherever the truth goes."
        raise DivergenceError("H of the truth", steps[finite.argmin()] * scenario.model.dt, fix)
    return steps, values
