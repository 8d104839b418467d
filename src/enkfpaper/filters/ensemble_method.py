"""What all methods with an ensemble share: its draw, its forecast, and redrawing its failures."""

from enkfpaper.filters.base import EnsembleSettings
from enkfpaper.filters.method import FORECAST, Method
from enkfpaper.filters.problem import Problem
from enkfpaper.filters.redrawing import FAILED, Redraw, report
from enkfpaper.filters.states import Ensemble, State
from enkfpaper.models.dynamics import Step
from enkfpaper.models.each_member import Failures


class EnsembleMethod(Method):
    safe_ratio = 1e13  # The members are added to their increments, in 16 digits.

    def __init__(self, settings: EnsembleSettings, problem: Problem) -> None:
        super().__init__(problem, settings.reshaping())
        self.size, self.divisor = settings.members, settings._divisor
        if problem.dynamics.max_failed:
            self.counts[FAILED] = 0

    def start(self) -> None:
        members = self.problem.start.draw(self.size, self.stream("initial ensemble"))
        self.state = Ensemble(members, self.divisor)

    def advanced(self, step: Step, failures: Failures | None) -> State:
        """The members run on to that step. Any that are entered in `failures` stay behind."""
        rng, tally = self.stream("model noise"), self.tally(FORECAST)
        members, dynamics = self.state.members, self.problem.dynamics
        return self.state.with_members(
            dynamics.advance(members, self.step, step, rng, tally, failures)
        )

    def propagate(self, step: Step) -> State:
        share = self.problem.dynamics.max_failed
        failures = Failures(share, self.size) if share else None
        state = self.advanced(step, failures)
        if failures is None or not failures.errors:
            return state
        report(failures, self.counts)
        return self.redrawn(state, failures)

    def redrawn(self, state: State, failures: Failures) -> State:
        """With other members in place of those that failed."""
        members = self.redraw(failures)(state.members)
        return self.within_bounds(state.with_members(members), FORECAST)

    def redraw(self, failures: Failures) -> Redraw:
        return Redraw(failures, self.stream("failed members"))
