"""Run a filter over a dataset of observations. The truth is not among its arguments."""

import time

import numpy as np
import xarray as xr
from threadpoolctl import threadpool_limits

from enkfpaper.base.arrays import stream
from enkfpaper.base.digests import digest
from enkfpaper.base.progress import Progress, logger
from enkfpaper.config.scenario import Scenario
from enkfpaper.filters.base import SmoothingFilter
from enkfpaper.stages.checkpoint import Checkpoint
from enkfpaper.stages.loop import assimilate
from enkfpaper.stages.observations import schedule, with_user_labels
from enkfpaper.stages.records import Records
from enkfpaper.stages.window import Window


def run_filter(
    scenario: Scenario, data: xr.Dataset, threads: int = 1, checkpoint: Checkpoint | None = None
) -> xr.Dataset:
    """`threads` go to the model. BLAS gets one, since its rounding can depend on how many."""
    with threadpool_limits(1, user_api="blas"):
        return _run(scenario, data, threads, checkpoint)


def _run(
    scenario: Scenario, data: xr.Dataset, threads: int, checkpoint: Checkpoint | None
) -> xr.Dataset:
    began = time.monotonic()
    problem = scenario.problem(data["initial_mean"].to_numpy(), data["initial_std"].to_numpy())
    model, method = problem.dynamics, scenario.filter.clone()
    method.prepare_for(problem, threads)
    state = method.start(
        model, problem.mean, problem.std, stream(scenario.seed, "initial ensemble")
    )
    rngs = [stream(scenario.seed, "perturbations"), *filter(None, [model.rng])]
    observed_steps = data["step"].to_numpy()
    records = Records(scenario, method, len(method.ensemble(state)), observed_steps)
    window = None
    if isinstance(method, SmoothingFilter) and method.lag is not None:
        rngs.append(stream(scenario.seed, "perturbations"))  # To repeat the filter's draws.
        window = Window(method, state, records, rngs[-1])
    step, stops = 0, np.union1d(records.steps, observed_steps)

    if checkpoint and (saved := checkpoint.load()):
        notes, records.arrays = saved
        state, step = records.arrays.pop("state"), notes["step"]
        for rng, position in zip(rngs, notes["rngs"], strict=True):
            rng.bit_generator.state = position
        method.counts.update(notes["counts"])
        stops, began = stops[stops > step], began - notes["seconds"]
        logger.info("resuming from the checkpoint at step %d", step)

    progress = Progress(scenario.steps, step)
    observations = schedule(data, problem.observation_model, stops)
    for cycle in assimilate(model, method, state, observations, rngs[0], step, threads):
        state = cycle.analysis
        records.add(cycle)
        if window:
            window.add(cycle, last=cycle.step == scenario.steps)
        progress.update(cycle.step)
        if checkpoint and checkpoint.is_due():
            notes = {
                "step": cycle.step,
                "counts": method.counts,
                "seconds": time.monotonic() - began,
            }
            notes["rngs"] = [rng.bit_generator.state for rng in rngs]
            checkpoint.save(notes, records.arrays | {"state": state})
    seconds = round(time.monotonic() - began, 2)
    run = with_user_labels(records.dataset(state), data)
    return run.assign_attrs(method.counts, wall_seconds=seconds, truth=_subject(scenario, data))


def _subject(scenario: Scenario, data: xr.Dataset) -> str:
    """Equal for runs that can be compared: a digest of their truth's settings, or of their data."""
    if scenario.has_truth:
        return digest(scenario.truth_settings())
    return digest(data["step"].to_numpy().tobytes() + data["observation"].to_numpy().tobytes())
