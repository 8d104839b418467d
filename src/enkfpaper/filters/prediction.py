"""What a prior expects of the measurements."""

from typing import NamedTuple

from enkfpaper.base.arrays import Array
from enkfpaper.filters.problem import Problem
from enkfpaper.filters.states import State
from enkfpaper.models.dynamics import Step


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
