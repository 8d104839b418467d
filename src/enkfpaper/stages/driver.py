"""The one driver, for a batch run, a checkpoint, a resumed run and a user's own loop."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager

import numpy as np
import xarray as xr

from enkfpaper.base.arrays import Indices
from enkfpaper.base.blas import one_blas_thread
from enkfpaper.base.saved import Saved
from enkfpaper.config.scenario import Scenario
from enkfpaper.filters.method import Cycle, Stop
from enkfpaper.filters.problem import Problem
from enkfpaper.stages.recorder import Recorder, Sampling
from enkfpaper.stages.result import run_dataset


@contextmanager
def computing() -> Iterator[None]:
    """Around all work of a driver. An overflow is reported by the method, once and with its fix."""
    with one_blas_thread(), np.errstate(all="ignore"):
        yield


class Driver:
    """It takes a method through some stops, and hands each cycle to a recorder."""

    def __init__(self, scenario: Scenario, problem: Problem, recorded: Indices) -> None:
        """`recorded` has the steps at which the run is to be recorded."""
        with computing():
            self.method = scenario.filter.method_for(problem)
            self.method.start()
            members = len(self.method.state.members)
            sampling = Sampling.within_budget(scenario, members, recorded)
            self.recorder = Recorder(scenario, self.method, sampling)

    def run(self, stops: Iterable[Stop]) -> Iterator[Cycle]:
        for cycle in self.method.cycles(stops):
            self.recorder.add(cycle)
            yield cycle

    def save(self) -> Saved:
        return self.method.save().with_part("recorder", self.recorder.save())

    def restore(self, saved: Saved) -> None:
        self.method.restore(saved)
        self.recorder.restore(saved.part("recorder"))

    def result(self) -> xr.Dataset:
        self.recorder.flush()
        if (smoothed := self.method.smooth_window()) is not None:
            self.recorder.keep_smoothed(smoothed)
        return run_dataset(self.recorder, self.recorder.columns.joined(drain=True))
