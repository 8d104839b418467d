"""Rough, generous estimates of a job's memory and time, for the limits and for clusters."""

from typing import NamedTuple

from enkfpaper.config.scenario import Scenario

BASE_MB = 500  # Python, the libraries and the compiler.


class Cost(NamedTuple):
    megabytes: float = BASE_MB
    seconds: float = 60


def _stepping_seconds(scenario: Scenario, rows: int, steps: int) -> float:
    return steps * (2e-4 + 2e-7 * max(rows, 8) * scenario.model.dimension)  # pyFFTW's pace.


def truth_cost(scenario: Scenario) -> Cost:
    """Also covers observing the truth, which handles as many numbers."""
    numbers = (scenario.steps + 1) * (scenario.model.dimension + 2)
    steps = scenario.steps + scenario.initial.spin_up
    return Cost(BASE_MB + 16e-6 * numbers, 60 + _stepping_seconds(scenario, 1, steps))


def run_cost(scenario: Scenario) -> Cost:
    """Also covers scoring and plotting the run, which load its records."""
    d = scenario.model.dimension
    rows, records = scenario.filter.rows(d), scenario.steps // scenario.observations.every + 1
    numbers = 12 * rows * d + 3 * records * (4 * d + 140)
    samples = min(scenario.record.ensemble_mb, 8e-6 * records * rows * d)
    analyses = scenario.steps if scenario.observations.continuous else records
    algebra = analyses * (1e-3 + 5e-10 * rows * d * min(rows, d))
    return Cost(
        BASE_MB + 8e-6 * numbers + 4 * samples,
        60 + _stepping_seconds(scenario, rows, scenario.steps) + algebra,
    )
