"""Call a filter's analysis; a user's on copies, and once before any long work."""

import numpy as np
from numpy.random import Generator

from enkfpaper.base.arrays import Array, stream
from enkfpaper.base.by_member import as_result
from enkfpaper.base.progress import warn
from enkfpaper.base.registry import is_ours
from enkfpaper.filters.base import Filter, Problem
from enkfpaper.models.probe import probing
from enkfpaper.observing.observation import Observation


def analyse(method: Filter, forecast: Array, observation: Observation, rng: Generator) -> Array:
    """The analysis with its inflation. `forecast` and `observation` stay as they are."""
    try:
        if is_ours(type(method).analyse):
            state = method.analyse(forecast, observation, rng)
        else:
            result = method.analyse(forecast.copy(), observation.copy(), rng)
            state = as_result(result, forecast.shape, f"{type(method).__name__}.analyse")
    except np.linalg.LinAlgError:  # The covariance has swamped the noise, or overflowed.
        return np.full_like(forecast, np.nan)
    return method.inflate(state) if method.multiplicative_inflation != 1 else state


def probe_filter(method: Filter, problem: Problem) -> None:
    if is_ours(type(method)) or not problem.observation_model.operator.size:
        return
    name, method = type(method).__name__, method.clone()
    fix = "write analyse(self, ensemble, observation, rng), for a (members, dimension) ensemble"
    with probing("analyse", lambda _: fix):
        method.prepare_for(problem, 1)
        state = method.start(problem.dynamics, problem.mean, problem.std, stream(0, "probe"))
        values = problem.observation_model.measure(problem.mean[None], stream(0, "probe"))
        if (observation := problem.observation_model.observation(values)) is None:
            return
        first, second = (analyse(method, state, observation, stream(0, "probe")) for _ in range(2))
    if not np.allclose(first, second, 1e-12, 0, equal_nan=True):
        warn(
            f"{name} gives two results from one ensemble and one rng, so a run will neither repeat "
            "nor resume exactly; draw from rng alone, and keep nothing between calls"
        )
