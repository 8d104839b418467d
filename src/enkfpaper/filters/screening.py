"""Leave out the measurements that are too far from what the prior expects."""

import numpy as np

from enkfpaper.filters.method import Stop
from enkfpaper.filters.prediction import predict
from enkfpaper.filters.problem import Problem
from enkfpaper.filters.states import State


def screened(stop: Stop, prior: State, problem: Problem) -> Stop:
    """Each value is judged by itself, against the variance H (C + A) H^T + Gamma of its own."""
    observations, rows = problem.observation_model, stop.rows
    if observations.outlier_threshold is None or rows is None or stop.observation is None:
        return stop
    predicted, inflation = predict(prior, problem, bool(np.any(problem.inflation)))
    noise = observations.variances if rows.variances is None else rows.variances
    std = np.sqrt(predicted.variances + noise + (0 if inflation is None else inflation))
    is_outlier = np.abs(rows.values - predicted.mean) > observations.outlier_threshold * std
    if not is_outlier.any():
        return stop
    kept = rows._replace(values=np.where(is_outlier, np.nan, rows.values))
    return stop._replace(observation=observations.observation(kept), rejected=is_outlier)
