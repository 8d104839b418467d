"""Compare an observation with what the filter expected of it."""

import math
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from enkfpaper.base.arrays import Array
from enkfpaper.base.progress import warn
from enkfpaper.filters.base import Filter
from enkfpaper.filters.gain import inflated_part
from enkfpaper.filters.general_gain import smaller_gram, whitener_of
from enkfpaper.observing.linear_maps import Selection, log_determinant, times
from enkfpaper.observing.observation import Observation, Whitened

DEAF = 2.0  # Innovations this many times too large, beyond chance, are warned of.


class Innovation(NamedTuple):
    values: Array  # (p,): y less the forecast of it, in the data's own units.
    variance: float  # The mean of the diagonal of H (C + A) H^T + Gamma.
    ratio: float  # The root mean square of the values, each over its expected deviation.


def innovation(method: Filter, forecast: Array, observation: Observation) -> Innovation:
    inflation = method.inflation_diagonal
    values: Array
    if not isinstance(observation, Whitened):
        mean, variances = method.moments(forecast)
        values, spread = observation.values - observation.view(mean), observation.view(variances)
        added: Any = inflation if isinstance(inflation, float) else observation.view(inflation)
        added = added + observation.variance
    else:
        sensors, (mean, seen) = observation.sensors, method.observed_moments(forecast, observation)
        values = times(observation.values - mean, sensors.root)
        spread = np.square(times(seen, sensors.root)).sum(axis=0)
        added = np.diag(sensors.covariance) if sensors.root.ndim == 2 else sensors.covariance
        if (derivative := inflated_part(method, forecast, observation, inflation)) is not None:
            if isinstance(derivative, Selection):
                added = added * (1 + derivative.covariance(inflation))
            else:
                rows = times(derivative.matrix.T, sensors.root).T
                added = added + (rows**2 * inflation).sum(axis=1)
    count = len(values)
    ratio = math.sqrt(values @ (values / (spread + added)) / count)
    added = added if isinstance(added, float) else added.mean()
    return Innovation(values, np.add.reduce(spread) / count + added, ratio)


def log_likelihood(method: Filter, forecast: Array, observation: Observation) -> float:
    """The log density of y under N(its forecast, H (C + A) H^T + Gamma), in the smaller space."""
    inflation, count = method.inflation_diagonal, len(observation.values)
    mean, seen = method.observed_moments(forecast, observation)
    try:
        derivative = inflated_part(method, forecast, observation, inflation)
        white = whitener_of(derivative, inflation, observation.variance)
        seen, misfit = times(seen, white), times(observation.values - mean, white)
        # Cholesky's factor of I + Y Y^T, with a border b, gives its determinant and b's norm.
        size, whole = min(seen.shape), misfit @ misfit
        bordered = np.zeros((size + 1, size + 1))
        bordered[:size, :size] = smaller_gram(seen)
        bordered[size] = np.append(seen @ misfit if len(seen) <= count else misfit, 2 * whole)
        bordered.flat[:: size + 2] += 1
        factor = np.linalg.cholesky(bordered)
    except np.linalg.LinAlgError:  # C is so large that rounding has swamped the noise.
        return math.nan
    part = factor[size, :size] @ factor[size, :size]
    squares = whole - part if len(seen) <= count else part  # By Woodbury's identity, or directly.
    volume = log_determinant(white, count) - np.log(factor.diagonal()[:size]).sum()
    return observation.log_factor + volume - (squares + count * math.log(2 * math.pi)) / 2


def warn_if_deaf(run: xr.Dataset) -> None:
    """A filter that is sure of a wrong state no longer moves towards the data."""
    if "innovation_ratio" not in run:
        return
    ratios = run["innovation_ratio"].dropna("analysis_time").to_numpy()
    late = ratios[len(ratios) // 2 :]
    if len(late) and np.median(late) > DEAF + 4 / math.sqrt(len(late) * run.sizes["observed"]):
        warn(
            f"the filter has stopped listening: its innovations are {np.median(late):.3g} times "
            "the "
            "size that it expects; add members, inflation, initial spread or model_noise, or check "
            "the noise"
        )
