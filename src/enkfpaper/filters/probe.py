"""Try a user's filter once, before any long work."""

from contextlib import suppress

import numpy as np

from enkfpaper.base.arrays import stream
from enkfpaper.base.progress import warn
from enkfpaper.filters.base import Filter
from enkfpaper.filters.custom import EnsembleFilter
from enkfpaper.filters.problem import Problem
from enkfpaper.models.domain import DomainError
from enkfpaper.models.probe import probing
from enkfpaper.observing.observation_model import Rows


def probe_filter(settings: Filter, problem: Problem) -> None:
    observations = problem.observation_model
    if not isinstance(settings, EnsembleFilter) or not observations.operator.size:
        return
    if observations.operator.changes_in_time or observations.operator.track:
        return  # A made-up time or input is no fair trial.
    fix = "write analyse(self, ensemble, observation, rng), for a (members, dimension) ensemble"
    with probing("analyse", lambda _: fix), suppress(DomainError):
        method = settings.method_for(problem)
        method.start()
        values = observations.measure(problem.start.mean[None], stream(0, "probe"))
        if (observation := observations.observation(Rows(values))) is None:
            return
        first, second = (
            method.analysed(method.state.array, observation, stream(0, "probe"))[0]
            for _ in range(2)
        )
        if not np.allclose(first, second, 1e-12, 0, equal_nan=True):
            warn(
                f"{type(settings).__name__} gives two results from one ensemble and one rng, so a "
                "run will neither repeat nor resume exactly; draw from rng alone, and keep things "
                "between calls only in an argument `memory`"
            )
