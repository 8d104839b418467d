"""The one driver, for a batch run, a checkpoint, a resumed run and a user's own loop."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
import xarray as xr

from enkfpaper.base.arrays import Indices
from enkfpaper.base.blas import one_blas_thread
from enkfpaper.base.saved import Saved
from enkfpaper.config.resuming import initial_digests
from enkfpaper.config.scenario import Scenario
from enkfpaper.filters.method import FORECAST, Cycle, Method
from enkfpaper.filters.problem import Problem, Start
from enkfpaper.filters.screening import Stop
from enkfpaper.stages.earlier_run import EarlierRun
from enkfpaper.stages.recorder import Recorder
from enkfpaper.stages.result import run_dataset
from enkfpaper.stages.retention import Retention


@contextmanager
def computing() -> Iterator[None]:
    """Around all work of a driver. An overflow is reported by the method, once and with its fix."""
    with one_blas_thread(), np.errstate(all="ignore"):
        yield


def started_method(scenario: Scenario, problem: Problem, earlier: EarlierRun | None) -> Method:
    """At time 0, or where the earlier run stopped."""
    if earlier:
        start = Start(earlier.saved.arrays["start_mean"], earlier.saved.arrays["start_std"])
        method = scenario.filter.method_for(problem._replace(start=start))
        method.restore(earlier.saved)
    else:
        method = scenario.filter.method_for(problem)
        method.start()
        method.state = method.within_bounds(method.state, FORECAST)
    return method


class Driver:
    """It takes a method through some stops, and hands each cycle to a recorder."""

    def __init__(
        self,
        scenario: Scenario,
        problem: Problem,
        earlier: EarlierRun | None,
        recorded: Indices | None,
        history: int | None = None,
    ) -> None:
        """`recorded` has the steps at which the run is to be recorded, if they are known."""
        self.log_likelihood = 0.0  # Of all the data since time 0.
        self.is_analysed = False  # Whether the cycle at the present step has ended.
        self.initial = initial_digests(scenario.initial)
        if earlier:
            self.initial = earlier.saved.notes["initial"]
            self._take_notes(earlier.saved)
        with computing():
            self.method = started_method(scenario, problem, earlier)
            retention = Retention.of(scenario, len(self.method.state.members), recorded, history)
            self.recorder = Recorder(scenario, self.method, retention)
        if earlier:
            self.recorder.go_on_from(earlier)

    def run(self, stops: Iterable[Stop]) -> Iterator[Cycle]:
        for cycle in self.method.cycles(stops):
            self.keep(cycle)
            yield cycle

    def keep(self, cycle: Cycle) -> None:
        self.recorder.add(cycle)
        self.is_analysed = True
        if cycle.stop.observation is not None:
            self.log_likelihood += cycle.log_likelihood

    def result(self) -> xr.Dataset:
        """It ends the run."""
        self._finish()
        return run_dataset(self.recorder, self.recorder.columns.joined(drain=True))

    def result_so_far(self, window: int, ahead: int) -> xr.Dataset:
        """To be rewound afterwards. The arguments are those of `Retention.trimmed`."""
        self._finish()
        columns = self.recorder.retention.trimmed(self.recorder.columns.joined(), window, ahead)
        return run_dataset(self.recorder, columns)

    def _finish(self) -> None:
        self.recorder.flush()
        if (smoothed := self.method.smooth_window()) is not None:
            self.recorder.keep_smoothed(smoothed)
        self.method.problem.check_compiled()

    def mark(self) -> Any:
        return self.method.mark(), self.recorder.mark(), self.log_likelihood, self.is_analysed

    def rewind(self, mark: Any) -> None:
        method, recorder, self.log_likelihood, self.is_analysed = mark
        self.method.rewind(method)
        self.recorder.rewind(recorder)

    def restart(self) -> Saved:
        """What another run needs, to go on from here."""
        (notes, arrays), start = self._save(), self.method.problem.start
        notes |= self.recorder.notes() | {"initial": self.initial, "window": self.method.window}
        if (inputs := self.method.problem.dynamics.inputs) is not None:
            rows = inputs.since(self.method.oldest_step)
            known = rows.steps <= self.method.step
            arrays = arrays | {"inputs": np.column_stack([rows.steps, rows.values])[known]}
        return Saved(notes, arrays | {"start_mean": start.mean, "start_std": start.std})

    def checkpoint(self) -> Saved:
        """What this same run needs, to go on from here."""
        return self._save().with_part("recorder", self.recorder.save())

    def return_to(self, checkpoint: Saved) -> None:
        self.method.restore(checkpoint)
        self._take_notes(checkpoint)
        self.recorder.restore(checkpoint.part("recorder"))

    def _save(self) -> Saved:
        self.method.problem.check_compiled()
        notes, arrays = self.method.save()
        own = {"log_likelihood": self.log_likelihood, "is_analysed": self.is_analysed}
        return Saved(notes | own, arrays)

    def _take_notes(self, saved: Saved) -> None:
        self.log_likelihood = saved.notes["log_likelihood"]
        self.is_analysed = saved.notes["is_analysed"]
