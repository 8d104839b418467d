"""Rerun outside references, and judge the differences by their standard errors."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from enkfpaper.base.tables import Section
from enkfpaper.studies.benchmarks import BENCHMARKS, Benchmark
from enkfpaper.studies.claim import INCONCLUSIVE, verdict_of

if TYPE_CHECKING:
    import xarray as xr

SEEDS = 32
LIMIT = 3  # Standard errors of the difference.


def benchmark_config(seed: int) -> dict[str, Any]:
    return {
        "seed": seed,
        "scenarios": {name: benchmark.settings for name, benchmark in BENCHMARKS.items()},
        "sweeps": {name: {"base": name, "seeds": SEEDS} for name in BENCHMARKS},
    }


def time_mean(scores: "xr.Dataset", benchmark: Benchmark) -> float:
    """Its score after the burn-in; NaN if the run blew up."""
    if "failure" in scores.attrs:
        return np.nan
    return float(scores[benchmark.score].to_numpy()[scores["time"] > benchmark.burn_in].mean())


def against_dapper(runs: Mapping[str, Sequence["xr.Dataset"]]) -> Section:
    """From the scores of each benchmark's seeds."""
    rows = []
    for name, benchmark in BENCHMARKS.items():
        errors = np.array([time_mean(run, benchmark) for run in runs[name]])
        error = errors.std(ddof=1) / len(errors) ** 0.5
        distance = (errors.mean() - benchmark.mean) / np.hypot(error, benchmark.error)
        # Lost runs would widen the standard error until any mean passed.
        sharp = error <= LIMIT * benchmark.error
        rows.append(
            [
                benchmark.title,
                f"{benchmark.mean:.4f} ± {benchmark.error:.4f} ({benchmark.seeds})",
                f"{errors.mean():.4f} ± {error:.4f} ({len(errors)})",
                f"{distance:+.1f}",
                INCONCLUSIVE
                if abs(distance) <= LIMIT and not sharp
                else verdict_of(abs(distance) <= LIMIT),
            ]
        )
    return Section(
        "Against DAPPER",
        "The time-mean RMSE, with its standard error and the number of seeds. Reproduced: the "
        "means "
        f"differ by at most {LIMIT} standard errors of their difference. Inconclusive: they do, "
        "but "
        f"our standard error is over {LIMIT} times DAPPER's.",
        [
            "Setting (members, inflation)",
            "DAPPER 1.7.1",
            "Ours",
            "Standard errors apart",
            "Verdict",
        ],
        rows,
    )
