"""What a run keeps of each cycle: statistics and a bounded sample, never the ensemble's history."""

import numpy as np
import xarray as xr

from enkfpaper.base.arrays import Array, Indices
from enkfpaper.config.scenario import Scenario
from enkfpaper.filters.base import Filter
from enkfpaper.stages.innovations import innovation, log_likelihood
from enkfpaper.stages.layout import component_axis, observed_axis, subset_axis, time_axis, variable
from enkfpaper.stages.loop import Cycle

PLOTTED_MEMBERS = 32
FEWEST_SAMPLE_TIMES = 20  # Below this, a tight budget thins the components instead.

# The dimensions and the meaning of each record.
RECORDS = {
    "mean": ("time component", "the estimate: the ensemble mean"),
    "first_member": ("time component", "member 1"),
    "component_spread": ("time component", "the square root of the diagonal of C"),
    "largest_norm": ("time", "the largest norm of a member"),
    "plotted_members": ("time plotted_member plotted", "the components that the figure shows"),
    "innovation": ("analysis_time observed", "y less H times the forecast mean"),
    "innovation_variance": ("analysis_time", "what the filter expects of its mean square"),
    "innovation_ratio": ("analysis_time", "the root mean square of each over its expected size"),
    "log_likelihood": ("analysis_time", "the log density of y, given the earlier observations"),
    "smoothed_mean": ("time component", "the estimate, given later observations too"),
    "smoothed_spread": ("time component", "its standard deviation"),
    "parameter_mean": ("time parameter", "the estimate, in the parameter's own units"),
    "parameter_spread": ("time parameter", "its standard deviation"),
    "sample": ("sample_time member sampled", "members, for ranks and CRPS"),
}


def _evenly(count: int, total: int) -> Indices:
    """`count` of range(total), the last among them."""
    return np.linspace(total - 1, 0, count).round().astype(np.intp)[::-1]


class Records:
    """`arrays` is all that changes during a run, so a checkpoint need save nothing else."""

    def __init__(
        self, scenario: Scenario, method: Filter, members: int, observed_steps: Indices
    ) -> None:
        self.method, self.priors, self.size = method, scenario.estimate, scenario.model.dimension
        model, settings = scenario.model, scenario.observations
        self.steps = np.append(np.arange(0, scenario.steps, settings.every), scenario.steps)
        if not settings.continuous:
            self.steps = np.union1d(self.steps, observed_steps)
        self.titles = model.plotted(settings.radius)
        self.plotted = np.array(list(self.titles))

        budget = int(scenario.record.ensemble_mb * 1e6 / 8) // members if members > 1 else 0
        times = min(len(self.steps), budget, max(FEWEST_SAMPLE_TIMES, budget // model.dimension))
        self.sampled = _evenly(min(model.dimension, budget // max(times, 1)), model.dimension)
        steps = {
            "time": self.steps,
            "analysis_time": np.intersect1d(self.steps, observed_steps),
            "sample_time": self.steps[_evenly(times, len(self.steps))],
        }
        self.rows = {axis: {s: i for i, s in enumerate(at.tolist())} for axis, at in steps.items()}

        self.coordinates = {
            **{k: v for axis, at in steps.items() for k, v in time_axis(model, at, axis).items()},
            **component_axis(model),
            **observed_axis(model, scenario.observation_model.operator),
            **subset_axis(model, self.sampled, "sampled"),
            "plotted": self.plotted,
            "plotted_title": ("plotted", list(self.titles.values())),
            "member": np.arange(1, members + 1),
            "plotted_member": np.arange(1, min(members, PLOTTED_MEMBERS) + 1),
            "parameter": list(self.priors),
        }
        self.sizes = xr.Coordinates(self.coordinates).sizes
        unused = ["log_likelihood"] * settings.continuous
        unused += ["smoothed_mean", "smoothed_spread"] * (scenario.lag is None)
        self.kept = {name: record for name, record in RECORDS.items() if name not in unused}
        self.arrays: dict[str, Array] = {
            name: np.full([self.sizes[axis] for axis in axes.split()], np.nan)
            for name, (axes, _) in self.kept.items()
        }

    def add(self, cycle: Cycle) -> None:
        if (row := self.rows["time"].get(cycle.step)) is None:
            return
        method, arrays, d = self.method, self.arrays, self.size
        whole, (mean, variances) = method.ensemble(cycle.analysis), method.moments(cycle.analysis)
        ensemble = whole[:, :d]
        arrays["mean"][row], arrays["component_spread"][row] = mean[:d], np.sqrt(variances[:d])
        arrays["first_member"][row] = ensemble[0]
        arrays["largest_norm"][row] = np.einsum("ki,ki->k", ensemble, ensemble).max() ** 0.5
        arrays["plotted_members"][row] = ensemble[:PLOTTED_MEMBERS].take(self.plotted, axis=1)
        for i, prior in enumerate(self.priors.values()):
            found = prior.moments(whole[:, d + i], mean[d + i], variances[d + i])
            arrays["parameter_mean"][row, i], arrays["parameter_spread"][row, i] = found
        if (row := self.rows["sample_time"].get(cycle.step)) is not None:
            arrays["sample"][row] = ensemble[:, self.sampled]
        if (seen := cycle.observation) is not None:
            row, surprise = (
                self.rows["analysis_time"][cycle.step],
                innovation(method, cycle.forecast, seen),
            )
            arrays["innovation"][row, seen.columns] = surprise.values
            arrays["innovation_variance"][row] = surprise.variance
            arrays["innovation_ratio"][row] = surprise.ratio
            if not seen.continuous:
                arrays["log_likelihood"][row] = log_likelihood(method, cycle.forecast, seen)

    def dataset(self, state: Array) -> xr.Dataset:
        spread = np.sqrt(np.square(self.arrays["component_spread"]).mean(axis=1))
        final = self.method.ensemble(state)[:, : self.size]
        variables = {
            **{name: variable(axes, self.arrays[name], m) for name, (axes, m) in self.kept.items()},
            "spread": variable("time", spread, "the root mean square of component_spread"),
            "final_ensemble": variable("member component", final, "the members at the end"),
        }
        empty = [axis for axis, size in self.sizes.items() if size == 0]
        return xr.Dataset(variables, self.coordinates).drop_dims(empty)
