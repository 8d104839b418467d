"""The named targets that have a subfolder of the results, and the config that each runs."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

from enkfpaper.base.locations import packaged
from enkfpaper.config.layering import override
from enkfpaper.config.project import Project
from enkfpaper.config.reading import read_yaml
from enkfpaper.paper.figures import FIGURES
from enkfpaper.studies.real_records import records_config
from enkfpaper.studies.validation import benchmark_config

Layers = Sequence[Mapping[str, Any]]

LARGE_ENSEMBLE = 1024
# With many members these two find the truth, at a time that depends on the seed.
SEED_SENSITIVE, SEEDS = ("discrete_high_inflated", "continuous_high_inflated"), 3
NOTHING_ELSE = {"sweeps": None, "theory": None}


def _large_ensemble(layers: Layers, project: Project) -> Layers:
    large = {"filter": {"members": LARGE_ENSEMBLE}}
    scenarios: dict[str, Any] = {
        name: large if name in FIGURES else None for name in project.scenarios
    }
    for name in (name for name in SEED_SENSITIVE if name in project.scenarios):
        settings = override(project.scenarios[name].settings(), large)
        for seed in range(settings["seed"] + 1, settings["seed"] + SEEDS):
            title = f"Figure {FIGURES[name].number} with another seed"
            scenarios[f"{name}.seed_{seed}"] = settings | {"seed": seed, "title": title}
    return [*layers, NOTHING_ELSE, {"scenarios": scenarios}]


def _studies(layers: Layers, project: Project) -> Layers:
    return [*layers, NOTHING_ELSE, read_yaml(packaged("workflow/studies.yaml"))]


def _questions(layers: Layers, project: Project) -> Layers:
    """They are about the paper's own experiment, so they take only the seed from the user."""
    paper, own = (read_yaml(packaged(f)) for f in ("config.yaml", "workflow/questions.yaml"))
    return [paper, NOTHING_ELSE, {"seed": project.seed}, own]


# From the user's layers, and the project that they make.
TARGETS: dict[str, Callable[[Layers, Project], Layers]] = {
    "large_ensemble": _large_ensemble,
    "studies": _studies,
    "questions": _questions,
    "validation": lambda layers, project: [benchmark_config(project.seed), records_config()],
    "recomputed": lambda layers, project: layers,
}
