"""Rough, generous estimates of a job's memory and time, for the limits and for clusters."""

import math
from pathlib import Path
from typing import NamedTuple

from enkfpaper.config.scenario import Scenario
from enkfpaper.filters.base import EnsembleSettings

BASE_MB = 500  # Python, the libraries and the compiler.
MOST_THREADS = 4


class Cost(NamedTuple):
    megabytes: float
    seconds: float
    threads: int = 1

    @property
    def mem_mb(self) -> int:
        return math.ceil(self.megabytes)

    @property
    def runtime(self) -> int:
        """Minutes to ask a cluster for."""
        return math.ceil(2 + self.seconds / 30)


def _stepping_seconds(scenario: Scenario, rows: int, steps: int) -> float:
    return steps * (2e-4 + 2e-7 * max(rows, 8) * scenario.model.dimension)  # pyFFTW's pace.


def _sizes(scenario: Scenario) -> tuple[int, int]:
    """The number of observed values, and of entries in H and Gamma if those are not diagonal."""
    block, d = scenario.observations, scenario.model.dimension
    correlated = block.covariance is not None
    if block.kind in ("full", "low", "high", "none") and not correlated:
        return d, 0  # A bound that needs no operator, which would allocate.
    listed = block.components if block.kind == "components" else None
    if listed and len(set(listed)) == len(listed) and not correlated:
        return len(listed), 0
    p, method = scenario.observation_model.operator.size, scenario.filter
    adaptive = method.built_in_setting("adaptive_inflation")
    linearised = method.additive_inflation or adaptive or not isinstance(method, EnsembleSettings)
    stored = block.kind in ("matrix", "stations")
    return p, p * (d * bool(linearised or stored) + p * bool(linearised or correlated))


def truth_cost(scenario: Scenario) -> Cost:
    """Also covers observing the truth."""
    p, entries = _sizes(scenario)
    numbers = (scenario.steps + 1) * (scenario.model.dimension + p + 4) + 4 * entries
    steps = scenario.steps + scenario.initial.spin_up
    return Cost(BASE_MB + 8e-6 * numbers, _stepping_seconds(scenario, 1, steps))


def run_cost(scenario: Scenario) -> Cost:
    """Also covers scoring and plotting the run, which load its records."""
    d, (p, entries) = scenario.model.dimension + len(scenario.estimate), _sizes(scenario)
    rows, records = scenario.filter.rows(d), scenario.steps // scenario.observations.every + 1
    if (file := scenario.observations.file) and Path(str(file)).is_file():  # It has its own times.
        records = min(scenario.steps + 1, records + Path(file).stat().st_size // (2 * p + 2))
    numbers = 12 * rows * max(d, p) + 3 * records * (3 * d + p + 140) + 12 * entries
    samples = min(scenario.record.ensemble_mb, 8e-6 * records * rows * d)
    analyses = scenario.steps if scenario.observations.continuous else records
    algebra = analyses * (1e-3 + 5e-10 * (rows * (d + p) * min(rows, p) / 2 + (rows + p) * entries))
    seconds, threads = scenario.filter.analysis_work(d)
    algebra += analyses * seconds
    stepping = _stepping_seconds(scenario, rows, scenario.steps)
    if scenario.lag is not None:
        window = min(records, scenario.lag + 1 if isinstance(scenario.lag, int) else records)
        numbers += 6 * (window * rows + records) * d
        algebra += analyses * window * rows * d * (1e-8 + 5e-10 * min(rows, p))
    if scenario.estimate:  # Each member has a model of its own.
        stepping = rows * (_stepping_seconds(scenario, 1, scenario.steps) + 1e-3 * analyses)
    if scenario.model_noise and not isinstance(scenario.filter, EnsembleSettings):
        algebra += 5e-10 * scenario.steps * rows**2 * d  # A full C is carried step by step.
    return Cost(
        BASE_MB + 8e-6 * numbers + 4 * samples,
        stepping + algebra,
        min(MOST_THREADS, max(1, threads)),
    )
