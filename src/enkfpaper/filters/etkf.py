"""The ensemble transform Kalman filter."""

from typing import ClassVar

from enkfpaper.base.features import ENSEMBLE_KALMAN, Feature
from enkfpaper.filters.base import LAG, KalmanEnsembleSettings, Lag
from enkfpaper.filters.gain import Singular
from enkfpaper.filters.method import Analysis
from enkfpaper.filters.problem import Problem
from enkfpaper.filters.sequential import SequentialEnsemble
from enkfpaper.filters.states import State
from enkfpaper.filters.transforms import EnsembleTransform
from enkfpaper.observing.observation import Observation


class ETKF(KalmanEnsembleSettings):
    """The symmetric square-root filter: the Kalman update of mean and covariance, with no noise."""

    capabilities: ClassVar = ENSEMBLE_KALMAN | Feature.CORRELATED_NOISE | Feature.LAG
    assumption: ClassVar = "Gaussian errors"
    expense: ClassVar = "K model runs"

    lag: Lag = LAG

    def method_for(self, problem: Problem) -> "SquareRoot":
        return SquareRoot(self, problem)


class SquareRoot(SequentialEnsemble):
    def update(self, prior: State, predicted: State, observation: Observation) -> Analysis:
        std = observation.variance**0.5
        singular = Singular.of(predicted.root / std)
        left, values, right = singular
        innovation = (observation.values - predicted.mean) / std
        weights, shrinkage = values / (1 + values**2) * (right @ innovation), singular.shrinkage()
        members = prior.members + left @ weights @ prior.root
        members += shrinkage @ (left.T @ (prior.members - prior.mean))
        transform = EnsembleTransform(weights + self.divisor**0.5 * shrinkage, left.T, self.divisor)
        return Analysis(prior.with_members(members), transform)
