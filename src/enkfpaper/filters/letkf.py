"""The local ensemble transform Kalman filter (Hunt, Kostelich and Szunyogh 2007)."""

import numpy as np
from numpy.random import Generator
from pydantic import Field

from enkfpaper.base.arrays import Array, row_mean
from enkfpaper.base.errors import ConfigError
from enkfpaper.filters.base import EnsembleFilter, Problem, SmoothingFilter
from enkfpaper.filters.inverse_root import inverse_root
from enkfpaper.filters.localisation import Localisation, observed_positions
from enkfpaper.models.local_domains import LocalDomains
from enkfpaper.observing.observation import Observation


class LETKF(SmoothingFilter, EnsembleFilter):
    """The ETKF at each place by itself, with the observations weighted down by their distance."""

    half_width: float = Field(
        gt=0,
        description="Of Gaspari and Cohn's taper, in the model's distance. It ends at twice this.",
    )

    def analyse(self, state: Array, observation: Observation, rng: Generator) -> Array:
        expected, observed = self.observed_moments(state, observation)
        seen = np.vstack([observed, observation.values - expected]).T * observation.variance**-0.5
        anomalies, localisation = state - row_mean(state), vars(self)["_localisation"]
        return state + localisation.increments(self._local, anomalies, seen, observation.columns)

    def _local(self, anomalies: Array, seen: Array, weights: Array) -> Array:
        """The ETKF's increments at n places, with Gamma^-1 tapered by the (n, q) weights.

        `anomalies` is (n, K, values there). `seen` is (n, q, K + 1): for each value nearby, its
        whitened anomalies Y, then its innovation.
        """
        products = (seen[..., :-1] * weights[..., None]).mT @ seen
        transform = inverse_root(products[..., :-1])  # (I + Y Y^T)^(-1/2)
        shrunk = transform @ anomalies
        shift = self._divisor**-0.5 * (transform @ products[..., -1:]).mT @ shrunk
        return shift + shrunk - anomalies

    def check_problem(self, problem: Problem) -> None:
        super().check_problem(problem)
        observed_positions(LocalDomains(problem.dynamics.model), problem.observation_model.operator)
        if np.ndim(problem.observation_model.covariance) == 2:
            raise ConfigError("cannot taper a full observations.covariance; use noise, or etkf")

    def prepare_for(self, problem: Problem, threads: int) -> None:
        if problem.observation_model.operator.size:
            vars(self)["_localisation"] = Localisation(problem, self.half_width, threads)

    def analysis_work(self, dimension: int) -> tuple[float, int]:
        seconds = dimension * (1e-5 + 1e-8 * self.members**3)
        return seconds, round(seconds / 0.02)
