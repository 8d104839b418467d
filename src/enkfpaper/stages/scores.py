"""Compare a run with the truth, and with its own expectations."""

from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from enkfpaper.base.arrays import Array, stream
from enkfpaper.base.files import settings_of
from enkfpaper.base.progress import logger
from enkfpaper.base.restart import RESTART
from enkfpaper.stages.coverage import coverage, coverage_in_words
from enkfpaper.stages.ensemble_scores import crps, ranks, weighted_crps, weighted_ranks
from enkfpaper.stages.layout import variable

CARRIED = [  # From the run, unchanged.
    *("spread", "largest_norm", "innovation_ratio", "log_likelihood", "effective_size"),
    *("parameter_mean", "parameter_spread", "smoothed_mean", "smoothed_spread"),
    *("tuned_value", "tuned_std"),
]


def in_second_half(times: xr.DataArray, run: xr.Dataset) -> NDArray[np.bool_]:
    """Of a run or of its scores, leaving out any forecast beyond the last observation."""
    end, values = run.attrs.get("forecast_from", run["time"].to_numpy()[-1]), times.to_numpy()
    return (values >= end / 2 * (1 - 1e-12)) & (values <= end)


def second_half(series: xr.DataArray, run: xr.Dataset) -> xr.DataArray:
    return series.isel({series.dims[0]: in_second_half(series[series.dims[0]], run)})


def late_mean(scores: xr.Dataset, name: str) -> float:
    """A score's time mean over the second half of the run."""
    return float(second_half(scores[name], scores).mean(skipna=False))


def error_name(scores: xr.Dataset) -> str:
    """The error behind E: the mean's in discrete time, member 1's in continuous time."""
    continuous = settings_of(scores)["observations"]["time"] == "continuous"
    return "member_relative_error" if continuous else "relative_error"


def score(run: xr.Dataset, truth: xr.Dataset | None) -> xr.Dataset:
    """With no truth, only the spread and the innovations can be scored."""
    if (
        "innovation" in run
        and (is_blank := np.isnan(run["innovation"].to_numpy()).all(axis=1)).any()
    ):
        run = run.isel(analysis_time=~is_blank)
    scores: dict[str, Any] = {name: run[name] for name in CARRIED if name in run}
    if "innovation" in run:
        scores["analysis_time"] = run["analysis_time"]
        innovation = run.variables["innovation"]
        scores |= {
            "innovation_mean": _named(innovation.mean("observed"), "over the observed components"),
            "innovation_rms": _named((innovation**2).mean("observed") ** 0.5, "as measured"),
        }
    if "innovation_variance" in run:
        expected = run.variables["innovation_variance"] ** 0.5
        scores["expected_innovation_rms"] = _named(expected, "from H (C + A) Hᵀ and the noise")
    if (shares := coverage(run)) is not None:
        scores["coverage"] = shares.assign_coords(run["observed"].coords)
        logger.info("%s", coverage_in_words(xr.Dataset({"coverage": shares})))
    if truth is not None:
        true = truth["truth"].sel(time=run["time"].to_numpy()).load()
        scores |= _errors(run, true.to_numpy())
        if "smoothed_mean" in run:
            error = np.sqrt(
                np.square(run["smoothed_mean"].to_numpy() - true.to_numpy()).mean(axis=1)
            )
            scores["smoothed_rmse"] = variable("time", error, "the rmse of smoothed_mean")
        if "sample" in run:
            scores |= _calibration(run, true)
        if "wavenumber" in run.coords:
            scores |= _spectra(run, true)
    return xr.Dataset(scores, attrs={k: v for k, v in run.attrs.items() if k != RESTART})


def _named(values: xr.Variable, meaning: str) -> xr.Variable:
    return xr.Variable(values.dims, values.data, {"long_name": meaning})


def _errors(run: xr.Dataset, true: Array) -> dict[str, Any]:
    norm = np.linalg.norm(true, axis=1)
    error, first = (
        np.linalg.norm(run[name].to_numpy() - true, axis=1) for name in ("mean", "first_member")
    )
    with np.errstate(divide="ignore", invalid="ignore"):  # A truth may be exactly zero.
        return {
            "relative_error": variable("time", error / norm, "|m - u| / |u|"),
            "member_relative_error": variable("time", first / norm, "|v_1 - u| / |u|"),
            "rmse": variable("time", error / true.shape[1] ** 0.5, "|m - u| / sqrt(d)"),
            "truth_norm": variable("time", norm, "|u|"),
        }


def _calibration(run: xr.Dataset, true: xr.DataArray) -> dict[str, Any]:
    times, members = run["sample_time"].to_numpy(), run["sample"].to_numpy()
    values = true.sel(time=times).to_numpy()[:, run["sampled"].to_numpy()]
    late = in_second_half(run["sample_time"], run)
    rng = stream(settings_of(run)["seed"], "rank ties")
    if "sample_weights" in run:
        weights = run["sample_weights"].to_numpy()
        below = weighted_ranks(members[late], weights[late], values[late], rng)
        distances = weighted_crps(members, weights, values)
    else:
        below, distances = ranks(members[late], values[late], rng), crps(members, values)
    counts = np.bincount(below.ravel(), minlength=members.shape[1] + 1)
    return {
        "sample_time": run.variables["sample_time"],
        "crps": variable("sample_time", distances.mean(axis=1), "mean over components"),
        "rank": variable("rank", np.arange(len(counts)), "members below the truth"),
        "rank_counts": variable("rank", counts, "over the second half of the run"),
    }


def _spectra(run: xr.Dataset, true: xr.DataArray) -> dict[str, Any]:
    shells = run["wavenumber"].to_numpy().round().astype(int)
    present = np.unique(shells)
    spectra = {"shell": variable("shell", present, "|m|, rounded")}
    fields = {"energy": true, "error": run["mean"] - true, "spread": run["component_spread"]}
    for name, field in fields.items():
        energy = np.square(second_half(field, run).to_numpy()).mean(axis=0) / 2
        spectra[f"{name}_spectrum"] = variable(
            "shell", np.bincount(shells, energy)[present], "half the square, over the second half"
        )
    return spectra
