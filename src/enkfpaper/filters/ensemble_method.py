"""What all methods with an ensemble share: its draw, its forecast, and its inflation."""

from enkfpaper.base.arrays import Array
from enkfpaper.filters.base import EnsembleSettings
from enkfpaper.filters.method import FORECAST, Method
from enkfpaper.filters.problem import Problem
from enkfpaper.filters.reshaping import random_rotation, relaxed, rotated
from enkfpaper.filters.states import Ensemble, State
from enkfpaper.models.dynamics import Step


class EnsembleMethod(Method):
    safe_ratio = 1e13  # The members are added to their increments, in 16 digits.

    def __init__(self, settings: EnsembleSettings, problem: Problem) -> None:
        super().__init__(problem, settings.multiplicative_inflation)
        self.size, self.divisor = settings.members, settings._divisor
        self.rtps, self.rotates = map(settings.built_in_setting, ("rtps", "rotate"))

    def start(self) -> None:
        members = self.problem.start.draw(self.size, self.stream("initial ensemble"))
        self.state = Ensemble(members, self.divisor)

    def propagate(self, step: Step) -> State:
        rng, tally = self.stream("model noise"), self.tally(FORECAST)
        members = self.problem.dynamics.advance(self.state.members, self.step, step, rng, tally)
        return self.state.with_members(members)

    def rotated(self, analysis: State) -> tuple[State, Array | None]:
        """With the (K, K) rotation, if it has one."""
        if not self.rotates:
            return analysis, None
        rotation = random_rotation(self.size, self.stream("rotations"))
        return self.within_bounds(rotated(analysis, rotation), None), rotation

    def inflated(self, analysis: State, prior: State) -> State:
        if self.rtps:
            analysis = self.within_bounds(relaxed(analysis, prior, self.rtps), None)
        return super().inflated(analysis, prior)
