"""The deterministic EnKF of Sakov and Oke (2008)."""

from typing import ClassVar

from enkfpaper.base.features import ENSEMBLE_KALMAN, Feature
from enkfpaper.filters.base import INFLATION_RADIUS, LAG, KalmanEnsembleSettings, Lag
from enkfpaper.filters.gain import gain_of
from enkfpaper.filters.method import Analysis
from enkfpaper.filters.problem import Problem
from enkfpaper.filters.sequential import SequentialEnsemble
from enkfpaper.filters.states import State
from enkfpaper.filters.transforms import EnsembleTransform
from enkfpaper.observing.observation import Observation


class DEnKF(KalmanEnsembleSettings):
    """The deterministic EnKF: the mean gets the Kalman gain, the anomalies half of it."""

    _may_change: ClassVar[tuple[str, ...]] = ("inflation_radius",)
    capabilities: ClassVar = (
        ENSEMBLE_KALMAN | Feature.CORRELATED_NOISE | Feature.LAG | Feature.ADDITIVE_INFLATION
    )
    assumption: ClassVar = "Gaussian errors, and small corrections"
    expense: ClassVar = "K model runs"

    lag: Lag = LAG
    inflation_radius: float | None = INFLATION_RADIUS

    def method_for(self, problem: Problem) -> "HalfGain":
        return HalfGain(self, problem)


class HalfGain(SequentialEnsemble):
    def update(self, prior: State, predicted: State, observation: Observation) -> Analysis:
        innovations = observation.values - (predicted.members + predicted.mean) / 2
        gain = gain_of(prior, predicted, observation, self.problem.inflation)
        increments, left, right = gain.implicit(innovations)
        posterior = prior.with_members(prior.members + increments)
        return Analysis(posterior, EnsembleTransform(left, right, self.divisor))
