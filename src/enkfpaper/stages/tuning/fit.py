"""Tune a scenario on its observations, and say what came of it."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import xarray as xr

from enkfpaper.base.errors import ConfigError, EnkfError
from enkfpaper.base.progress import Progress, logger, warn
from enkfpaper.config.describe import tuned_in_words
from enkfpaper.config.scenario import Scenario
from enkfpaper.config.tuning import Tunable, tunables, with_values
from enkfpaper.stages.checkpoint import Checkpoint
from enkfpaper.stages.earlier_run import EarlierRun
from enkfpaper.stages.layout import variable
from enkfpaper.stages.tuning.search import Optimum, maximise
from enkfpaper.stages.tuning.trials import Trials, with_own_start

ROUGH = 1.0  # As a change in the log-likelihood. Less hardly moves the optimum.


class Fit(NamedTuple):
    scenario: Scenario  # With the tuned values.
    data: xr.Dataset  # With the initial distribution that they give.
    found: xr.Dataset  # For the run's file.


def fit(
    scenario: Scenario,
    data: xr.Dataset,
    earlier: EarlierRun | None,
    threads: int,
    checkpoint: Checkpoint | None,
) -> Fit:
    if not np.isfinite(data["observation"].to_numpy()).any():
        raise ConfigError("tune: there are no new measurements to tune on; remove it")
    settings = tunables(scenario)
    with Progress(None, unit="trial") as progress:
        trials = Trials(scenario, settings, data, earlier, threads, checkpoint, progress)
        optimum = maximise(trials, np.array([setting.limits() for setting in settings]))
    if optimum is None:
        raise EnkfError(
            "tune: the filter fails at the given values and at all those near them; start "
            f"elsewhere. At the given ones, {trials.first_failure or 'it has no likelihood'}"
        )
    values = trials.values(optimum.point)
    slopes = [t.slope(position) for t, position in zip(settings, optimum.point, strict=True)]
    if any(map(Tunable.is_cut_short, settings, optimum.point)):
        optimum = optimum._replace(has_converged=False, at_boundary={}, flat=[])
    doubts = list(_doubts(optimum, values))
    found = xr.Dataset(
        {
            "tuned_value": variable("setting", list(values.values()), "the most likely value"),
            "tuned_std": variable("setting", optimum.errors * slopes, "its standard error"),
        },
        {"setting": [setting.name for setting in settings]},
        {
            "tuning_trials": len(trials.known),
            "tuning_failures": sum(value == -math.inf for value in trials.known.values()),
            "tuning_doubts": "\n".join(doubts),
        },
    )
    logger.info("%s", tuned_in_words(found))
    for doubt in doubts:
        warn(doubt)
    tuned = with_values(scenario, values)
    return Fit(tuned, with_own_start(data, tuned), found)


def _doubts(optimum: Optimum, values: dict[Tunable, float]) -> Iterator[str]:
    settings = list(values)
    if not optimum.has_converged:
        yield (
            "tune did not converge, so the run has the best values that were tried; start again "
            "from them, or tune fewer settings"
        )
    for index, end in optimum.at_boundary.items():
        setting = settings[index]
        yield (
            f"tune ended on a boundary: the likelihood does not fall as {setting.name} goes from "
            f"{values[setting]:.4g} {'down' if end < 0 else 'up'} to the end of its range, or to "
            "where the filter fails, so it has no standard error; fix it at that value"
        )
    if optimum.flat:
        names = " and ".join(settings[index].name for index in optimum.flat)
        yield (
            f"tune found a flat direction: these data do not determine {names}, so other values "
            "fit as well; tune fewer settings, or add data"
        )
    if optimum.roughness > ROUGH:
        yield (
            f"tune found a rough likelihood, which jumps by about {optimum.roughness:.2g} between "
            "nearby values, so the optimum and its standard errors are approximate; it comes from "
            "chaos or resampling, which more members lessen, or from many maxima"
        )
    if optimum.rivalled:
        names = " and ".join(settings[index].name for index in optimum.rivalled)
        yield (
            f"tune found signs of another maximum along {names}, and the standard errors describe "
            "only this one; try other starting values, or look at a sweep"
        )
    unknown = set(np.flatnonzero(np.isnan(optimum.errors))) - optimum.at_boundary.keys()
    if unknown and optimum.has_converged:
        yield (
            "tune ended beside values at which the filter fails, so there are no standard errors; "
            "add members or inflation"
        )
