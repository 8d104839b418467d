"""Truth, observations, filter run and scores."""

from collections.abc import Sequence
from pathlib import Path

import xarray as xr

from enkfpaper.base.digests import digest
from enkfpaper.base.errors import EnkfError
from enkfpaper.base.files import open_result, settings_of, stamped
from enkfpaper.base.progress import logger
from enkfpaper.base.tables import Section, markdown
from enkfpaper.config.consistency import resolve
from enkfpaper.config.layering import Tree
from enkfpaper.config.scenario import Scenario
from enkfpaper.models.jit import start_compiler
from enkfpaper.pipeline.order import Order
from enkfpaper.stages.checkpoint import Checkpoint
from enkfpaper.stages.observations import observe
from enkfpaper.stages.run import run_filter
from enkfpaper.stages.scores import score
from enkfpaper.stages.symptoms import warn_of_symptoms
from enkfpaper.stages.truth import simulate_truth


def warm_up() -> None:
    start_compiler()


def truth(settings: Tree) -> xr.Dataset:
    return stamped(simulate_truth(Scenario.build(settings)), "truth", settings)


def observations(
    settings: Tree,
    truth: Path | None = None,
    data: Sequence[Path] = (),
    resume: Sequence[Path] = (),
) -> xr.Dataset:
    """`data` and `resume` hold the files that the settings name."""
    signal = open_result(truth) if truth else None
    result = observe(Scenario.build(settings), signal)
    if data:
        logger.info("read %s", result.attrs["read"])
    return stamped(result, "observations", settings)


def filter_run(
    settings: Tree, observations: Path, order: Order, resume: Sequence[Path] = ()
) -> xr.Dataset:
    checkpoint = Checkpoint(
        Path(order.outputs[0]), digest(order.recipe()), order.checkpoint_seconds
    )
    run = run_filter(resolve(settings), open_result(observations), order.threads, checkpoint)
    warn_of_symptoms(run)
    return run


def scores(run: Path, truth: Path | None = None) -> xr.Dataset:
    result = open_result(run)
    signal = open_result(truth) if truth else None
    return stamped(score(result, signal), "scores", settings_of(result))


def reproducibility(first: list[Path], second: list[Path]) -> str:
    rows = []
    for path, again in zip(first, second, strict=True):
        with open_result(path) as one, open_result(again) as other:
            if not one.equals(other):
                raise EnkfError(
                    f"{path} and {again} hold different numbers; if they come from different "
                    "machines, rerun both here with --forceall"
                )
            rows.append([path, len(one.variables), "identical"])
    return markdown("Reproducibility", [Section("", "", ["File", "Arrays", "Recomputed"], rows)])
