"""The steps at which a batch run stops, and the data that it finds there."""

from collections.abc import Iterator

import numpy as np
import xarray as xr

from enkfpaper.config.scenario import Scenario
from enkfpaper.filters.method import Stop
from enkfpaper.observing.observation_model import Rows
from enkfpaper.stages.observations import BLOCK


class Schedule:
    def __init__(self, scenario: Scenario, data: xr.Dataset) -> None:
        self.data, self.observations = data, scenario.observation_model
        self.row_steps, self.end = data["step"].to_numpy(), scenario.steps
        self.recorded = np.append(np.arange(0, self.end, scenario.observations.every), self.end)
        self.steps = np.union1d(self.recorded, self.row_steps)
        if not self.observations.continuous:
            self.recorded = self.steps

    def stops(self, first: float = 0) -> Iterator[Stop]:
        """From that step on."""
        data, steps = self.data, self.steps[self.steps >= first]
        has_own_noise = data["noise_variance"].ndim == 2
        # Files of the first releases have only the steps' times.
        given = next(data[name] for name in ("given_time", "date", "time") if name in data)
        times = given.to_numpy()
        plan = zip(
            steps.tolist(),
            np.isin(steps, self.recorded).tolist(),
            self.row_steps.searchsorted(steps).tolist(),
            self.row_steps.searchsorted(steps, "right").tolist(),
            strict=True,
        )
        start = end = 0
        for step, is_recorded, low, high in plan:
            if low == high:
                yield Stop(step, None, None, is_recorded)
                continue
            if high > end:
                start, end = low, max(high, low + BLOCK)
                values = data.variables["observation"][start:end].to_numpy()
                if has_own_noise:
                    variances = data.variables["noise_variance"][start:end].to_numpy()
            part = slice(low - start, high - start)
            rows = Rows(values[part], variances[part] if has_own_noise else None, times[low:high])
            yield Stop(step, self.observations.observation(rows), rows, is_recorded)
