"""Gather the runs of a sweep into one dataset, with a dimension for each thing that varies."""

import itertools
import math
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import xarray as xr

from enkfpaper.claims.claim import NOT_RUN, REPRODUCED
from enkfpaper.claims.judge import Outcome, judge, outcome_of, overall
from enkfpaper.claims.paper import FIGURES, FREE_RUN
from enkfpaper.stages.scores import late_mean
from enkfpaper.tables import Section

MEANS = ("relative_error", "member_relative_error", "rmse", "spread")


def _is_number(value: object) -> bool:
    return isinstance(value, int | float) and not isinstance(value, bool)


def gather(axes: Mapping[str, list[Any]], runs: Iterable[xr.Dataset]) -> xr.Dataset:
    """`runs` yields scores in the order of itertools.product over the axes."""
    outcomes, means, diverged_at = [], [], []
    for scores in runs:
        diverged_at.append(scores.attrs.get("diverged_at", math.nan))
        finished = math.isnan(diverged_at[-1])
        outcomes.append(outcome_of(scores) if finished else Outcome())
        means.append([late_mean(scores, name) if finished else math.nan for name in MEANS])

    names = axes["scenario"]
    each = len(outcomes) // len(names)
    free = outcomes[names.index(FREE_RUN) * each :] if FREE_RUN in names else [None] * each
    verdicts = [
        overall(judge(name, outcomes[i * each + j], free[j])) if name in FIGURES else NOT_RUN
        for i, name in enumerate(names)
        for j in range(each)
    ]
    columns: dict[str, Any] = {
        "error": [outcome.error for outcome in outcomes],
        **dict(zip(MEANS, np.transpose(means), strict=True)),
        "diverged": np.isfinite(diverged_at),
        "diverged_at": diverged_at,
        "verdict": verdicts,
    }
    shape = [len(values) for values in axes.values()]
    coordinates = {
        key: values if all(map(_is_number, values)) else list(map(str, values))
        for key, values in axes.items()
    }
    sweep = xr.Dataset(
        {name: (list(axes), np.reshape(values, shape)) for name, values in columns.items()},
        coordinates,
    )
    sweep["error"].attrs["long_name"] = "E: the relative error over the second half of the run"
    return sweep.squeeze("scenario") if len(names) == 1 else sweep


def varied(sweep: xr.Dataset) -> list[str]:
    return [str(axis) for axis in sweep["error"].dims if axis != "seed"]


def summary(sweep: xr.Dataset) -> Section:
    rows = []
    for labels in itertools.product(*(sweep[axis].to_numpy() for axis in varied(sweep))):
        cell = sweep.sel(dict(zip(varied(sweep), labels, strict=True)))
        errors, verdicts = cell["error"].dropna("seed").to_numpy(), cell["verdict"].to_numpy()
        levels = [f"{f(errors):.3f}" if len(errors) else "" for f in (np.median, np.min, np.max)]
        held = "" if NOT_RUN in verdicts else f"{np.sum(verdicts == REPRODUCED)} of {len(verdicts)}"
        rows.append([*labels, *levels, int(cell["diverged"].sum()), held])
    columns = ["Median E", "Lowest", "Highest", "Diverged", "The figure's claims hold"]
    return Section(
        "",
        f"Seeds: {', '.join(map(str, sweep['seed'].to_numpy()))}.",
        [*varied(sweep), *columns],
        rows,
    )
