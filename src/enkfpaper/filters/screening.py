"""Set the measurements beside what the prior expects: unwrap angles, and leave out outliers."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from enkfpaper.base.arrays import Array
from enkfpaper.filters.problem import Problem
from enkfpaper.filters.states import State
from enkfpaper.models.dynamics import Step
from enkfpaper.observing.observation import Observation
from enkfpaper.observing.observation_model import Rows
from enkfpaper.observing.operators import nearest_turn


class Prediction(NamedTuple):
    """Of all the p values of H, whether or not they were measured."""

    state: State  # The distribution of H u under the prior.
    inflation: Array | None  # (p,): the diagonal of H A H^T, unless A = 0.


def predict(prior: State, problem: Problem, step: Step, is_inflated: bool) -> Prediction:
    operator = problem.observations_at(step).compared
    if not is_inflated:
        return Prediction(prior.through(operator), None)
    added = operator.added_variances(prior.mean, prior.spread, problem.inflation)
    return Prediction(prior.through(operator), added)


class Stop(NamedTuple):
    """A time at which the forecast is interrupted."""

    step: Step
    observation: Observation | None = None
    rows: Rows | None = None  # The data behind the observation. They may all be gaps.
    is_recorded: bool = True
    rejected: NDArray[np.bool_] | None = None  # Which of the rows' values a method left out.


def screened(stop: Stop, prior: State, problem: Problem) -> Stop:
    """The stop with the observation to assimilate. Its rows stay as they were measured."""
    observations, rows = problem.observation_model, stop.rows
    threshold, periods = observations.outlier_threshold, observations.periods
    if (threshold is None and periods is None) or rows is None or stop.observation is None:
        return stop
    predicted, inflation = predict(prior, problem, stop.step, bool(np.any(problem.inflation)))
    values, rejected = rows.values, None
    if periods is not None:
        values = nearest_turn(values, predicted.mean, periods)
    if threshold is not None:  # Each by itself, against its variance in H (C + A) H^T + Gamma.
        noise = observations.variances if rows.variances is None else rows.variances
        std = np.sqrt(predicted.variances + noise + (0 if inflation is None else inflation))
        if (is_outlier := np.abs(values - predicted.mean) > threshold * std).any():
            values, rejected = np.where(is_outlier, np.nan, values), is_outlier
    observation = problem.observations_at(stop.step).observation(rows._replace(values=values))
    return stop._replace(observation=observation, rejected=rejected)


def observation_near(stop: Stop, state: State, problem: Problem) -> Observation:
    """That of a stop that has one, with any angles on the turn that another state predicts."""
    observation, periods = stop.observation, problem.observation_model.periods
    if periods is not None and (rows := stop.rows) is not None:
        predicted = predict(state, problem, stop.step, False).state.mean
        values = nearest_turn(rows.values, predicted, periods)
        values = values if stop.rejected is None else np.where(stop.rejected, np.nan, values)
        observation = problem.observations_at(stop.step).observation(rows._replace(values=values))
    assert observation is not None
    return observation
