"""Run a filter over a dataset of observations. The truth is not among its arguments."""

import time

import xarray as xr

from enkfpaper.base.digests import digest
from enkfpaper.base.files import stamped
from enkfpaper.base.progress import Progress, logger
from enkfpaper.config.scenario import Scenario
from enkfpaper.stages.checkpoint import Checkpoint
from enkfpaper.stages.driver import Driver, computing
from enkfpaper.stages.observations import with_user_labels
from enkfpaper.stages.schedule import Schedule


def run_filter(
    scenario: Scenario, data: xr.Dataset, threads: int = 1, checkpoint: Checkpoint | None = None
) -> xr.Dataset:
    """`threads` go to the model, and to local analyses."""
    began, first = time.monotonic(), 0
    mean, std = data["initial_mean"].to_numpy(), data["initial_std"].to_numpy()
    schedule = Schedule(scenario, data)
    driver = Driver(scenario, scenario.problem(mean, std, threads), schedule.recorded)
    if checkpoint and (saved := checkpoint.load()):
        driver.restore(saved)
        first, began = int(driver.method.step) + 1, began - saved.notes["seconds"]
        logger.info("resuming from the checkpoint at step %d", driver.method.step)

    progress = Progress(schedule.end, int(driver.method.step))
    with computing():
        for cycle in driver.run(schedule.stops(first)):
            progress.update(int(cycle.stop.step))
            if checkpoint and checkpoint.is_due():
                saved = driver.save()
                saved.notes["seconds"] = time.monotonic() - began
                checkpoint.save(saved)
        run = with_user_labels(driver.result(), data)
    seconds = round(time.monotonic() - began, 2)
    run = run.assign_attrs(wall_seconds=seconds, truth=_subject(scenario, data))
    return stamped(run, "run", scenario.settings())


def _subject(scenario: Scenario, data: xr.Dataset) -> str:
    """Equal for runs that can be compared: a digest of their truth's settings, or of their data."""
    if scenario.has_truth:
        return digest(scenario.truth_settings())
    return digest(data["step"].to_numpy().tobytes() + data["observation"].to_numpy().tobytes())
