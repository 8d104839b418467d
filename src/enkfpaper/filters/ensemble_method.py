"""What all methods with an ensemble share: its draw, its forecast, and its inflation."""

from enkfpaper.base.arrays import Array
from enkfpaper.base.features import Feature
from enkfpaper.filters.base import EnsembleSettings
from enkfpaper.filters.method import FORECAST, Method
from enkfpaper.filters.problem import Problem
from enkfpaper.filters.redrawing import FAILED, Redraw, report
from enkfpaper.filters.reshaping import random_rotation, relaxed, rotated
from enkfpaper.filters.states import Ensemble, State
from enkfpaper.models.dynamics import Step
from enkfpaper.models.each_member import Failures


class EnsembleMethod(Method):
    safe_ratio = 1e13  # The members are added to their increments, in 16 digits.

    def __init__(self, settings: EnsembleSettings, problem: Problem) -> None:
        super().__init__(problem, settings.multiplicative_inflation)
        self.size, self.divisor = settings.members, settings._divisor
        self.rtps, self.rotates = map(settings.setting, (Feature.RTPS, Feature.ROTATE))
        if problem.dynamics.max_failed:
            self.counts[FAILED] = 0

    def start(self) -> None:
        members = self.problem.start.draw(self.size, self.stream("initial ensemble"))
        self.state = Ensemble(members, self.divisor)

    def propagate(self, step: Step) -> State:
        rng, tally = self.stream("model noise"), self.tally(FORECAST)
        dynamics, start = self.problem.dynamics, self.state.members
        failures = Failures(dynamics.max_failed, self.size) if dynamics.max_failed else None
        members = dynamics.advance(start, self.step, step, rng, tally, failures)
        if failures is None or not failures.errors:
            return self.state.with_members(members)
        report(failures, self.counts)
        return self.redrawn(members, failures)

    def redrawn(self, members: Array, failures: Failures) -> State:
        """The state of these (K, d) members, with others in place of those that failed."""
        members = self.redraw(failures)(members)
        return self.within_bounds(self.state.with_members(members), FORECAST)

    def redraw(self, failures: Failures) -> Redraw:
        return Redraw(failures, self.stream("failed members"))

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
