"""Tell when a part of a finished run had no effect, or a runaway one."""

import math

import numpy as np
import xarray as xr

from enkfpaper.base.arrays import Array, Indices
from enkfpaper.base.errors import brief
from enkfpaper.base.files import settings_of
from enkfpaper.stages.names import component_names, sensor_names
from enkfpaper.stages.statistics import ROUNDING

RUNAWAY = 3  # The factor by which inflation alone may widen a spread before it is warned of.
STILL_GROWING = 0.005  # In one analysis, as a share of the spread.


def lack_of_effect(run: xr.Dataset) -> str | None:
    """Of the data. The first of these causes would explain the later ones."""
    if "innovation" not in run or not np.nan_to_num(run["innovation"].to_numpy()).any():
        return None
    if "tuned_value" in run and not run["component_spread"].to_numpy().any():
        return None  # A fit of one trajectory, on which the data act through `tune`.
    return _identical_members(run) or _idle_sensors(run) or _unmoved_estimate(run)


def _after_analyses(run: xr.Dataset) -> Indices:
    """Each analysis' index along `time`."""
    return run["time"].to_numpy().searchsorted(run["analysis_time"].to_numpy())


def _identical_members(run: xr.Dataset) -> str | None:
    spreads, means = run["component_spread"].to_numpy(), run["mean"].to_numpy()
    is_point = (spreads <= ROUNDING * np.abs(means)).all(axis=1)
    if "parameter_spread" in run:
        is_point &= ~run["parameter_spread"].to_numpy().any(axis=1)
    # Particles have a warning of their own, and additive inflation needs no spread.
    is_exempt = "effective_size" in run or settings_of(run)["filter"]["additive_inflation"]
    if is_exempt or not is_point[_after_analyses(run)[-1]] or is_point.sum() < 2:
        return None
    since = np.flatnonzero(~is_point).max(initial=-1) + 1
    if since == len(is_point):
        return None
    if not since:
        cause = "they started so, and nothing parts them; set initial.member_std or model_noise"
    elif "clipped_in_forecast" in run and run["clipped_in_forecast"].any():
        cause = "bounds may have moved them all to one limit; check those, or set model_noise"
    else:
        cause = "the model draws them together, and nothing parts them; set model_noise"
    return (
        f"filter divergence: the members are identical from t = {run['time'][since].item():g} on, "
        f"so the spread is 0 and the data have no effect; {cause}"
    )


def _idle_sensors(run: xr.Dataset) -> str | None:
    if "idle_sensors" not in run.attrs:
        return None
    names = [sensor_names(run)[index] for index in np.ravel(run.attrs["idle_sensors"])]
    return (
        f"the values of {brief(', '.join(names))} had no effect, as their forecast never had any "
        "spread; see that H depends there on components that have an initial spread or model_noise"
    )


def _unmoved_estimate(run: xr.Dataset) -> str | None:
    if "misfit" in run:  # ES-MDA has used the data before its last run.
        return None
    before, rows = run["prior_mean"].to_numpy(), _after_analyses(run)
    rounding = ROUNDING * (np.abs(before) + run["prior_spread"].to_numpy())
    if (np.abs(run["mean"].to_numpy()[rows] - before) > rounding).any():
        return None
    learnt = run["parameter_mean"].to_numpy() if "parameter_mean" in run else np.zeros(1)
    if not np.allclose(learnt, learnt[0], ROUNDING, 0):
        return None
    return (
        "the data changed no component of the estimate at any analysis; check the filter's "
        "analysis, its localisation, and the units of observations.noise"
    )


def runaway_inflation(run: xr.Dataset) -> str | None:
    """Inflation multiplies every spread at every analysis, also where no data narrow it."""
    if run.sizes.get("analysis_time", 0) < 2 or "effective_size" in run:
        return None
    rows, names = _after_analyses(run), list(component_names(run).values())
    after, before = run["component_spread"].to_numpy()[rows], run["prior_spread"].to_numpy()
    if "parameter_spread" in run:  # Nothing changes those between two analyses.
        own, names = run["parameter_spread"].to_numpy(), names + run["parameter"].values.tolist()
        after = np.hstack([after, own[rows]])
        before = np.hstack([before, own[np.maximum(rows - 1, 0)]])
    growth = _growth_by_inflation(before, after)
    if growth.max() < math.log(RUNAWAY):
        return None
    row, column = np.unravel_index(growth.argmax(), growth.shape)
    return (
        f"inflation widened the spread of {names[column]} {math.exp(growth.max()):.3g} times, to "
        f"{after[row, column]:.3g} at t = {run['analysis_time'][row].item():g}, as no data "
        "narrowed it meanwhile; use filter.rtps in its place, which inflates only where data act"
    )


def _growth_by_inflation(before: Array, after: Array) -> Array:
    """From the (n, c) spreads on both sides of the analyses: the logarithm of a running growth.

    Only what the analyses added and the model kept counts. It is 0 where the growth has ended, and
    in the first half, where inflation rightly makes up for a start that was too narrow.
    """
    with np.errstate(all="ignore"):
        steps = np.log(after / np.maximum(before, np.vstack([before[:1], after[:-1]])))
    steps = np.nan_to_num(steps, nan=0, posinf=0, neginf=0)
    total = steps.cumsum(axis=0)
    growth = total - np.minimum.accumulate(np.minimum(total, 0), axis=0)
    growth[: len(growth) // 2] = 0
    return np.where(steps > STILL_GROWING, growth, 0)
