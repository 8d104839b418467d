"""For each rule: what its job reads, is told, and costs. `jobs.py` has what it then does."""

from collections.abc import Mapping
from typing import Any, NamedTuple

from enkfpaper.config.cost import Cost, run_cost, truth_cost
from enkfpaper.config.project import Theory
from enkfpaper.config.scenario import Scenario
from enkfpaper.pipeline.fingerprint import file_digest
from enkfpaper.pipeline.folder import Folder, observations_name, sweep_run_name, truth_name
from enkfpaper.theory import CHECKS, MODELS_CHECKED

MEMBERS_PER_THREAD, MOST_THREADS = 256, 4


class Spec(NamedTuple):
    modules: tuple[str, ...]  # The code that the job runs; with `classes`, all that reruns it.
    inputs: list[str]
    arguments: Mapping[str, Any] = {}
    cost: Cost = Cost()
    classes: tuple[type, ...] = ()
    threads: int = 1


def truth(folder: Folder, name: str) -> Spec:
    scenario = folder.scenario_for(truth_name, name)
    arguments = {"settings": scenario.truth_settings()}
    return Spec(("stages.truth",), [], arguments, truth_cost(scenario), (type(scenario.model),))


def observations(folder: Folder, name: str) -> Spec:
    scenario = folder.scenario_for(observations_name, name)
    arguments: dict[str, Any] = {"settings": scenario.observation_settings()}
    if file := scenario.observations.file:
        arguments["data_digest"] = file_digest(file)
    classes = (type(scenario.model),)
    inputs = folder.truth(scenario)
    return Spec(("stages.observations",), inputs, arguments, truth_cost(scenario), classes)


def _run(scenario: Scenario, modules: tuple[str, ...], inputs: list[str], **more: Any) -> Spec:
    rows = scenario.filter.rows(scenario.model.dimension)
    threads = min(MOST_THREADS, max(1, rows // MEMBERS_PER_THREAD))
    arguments = {"settings": scenario.settings(), **more}
    classes = (type(scenario.model), type(scenario.filter))
    return Spec(modules, inputs, arguments, run_cost(scenario), classes, threads)


def filter_run(folder: Folder, name: str) -> Spec:
    scenario = folder.project.scenarios[name]
    return _run(
        scenario, ("stages.run",), [folder.observations(scenario)], subject=f"scenario {name}"
    )


def _reading(scenario: Scenario) -> Cost:
    return Cost(megabytes=run_cost(scenario).megabytes)


def scores(folder: Folder, name: str) -> Spec:
    scenario = folder.project.scenarios[name]
    inputs = folder.each("runs", [name]) + folder.truth(scenario)
    return Spec(("stages.scores",), inputs, cost=_reading(scenario))


def figure(folder: Folder, name: str) -> Spec:
    scenario = folder.project.scenarios[name]
    inputs = folder.each("runs", [name]) + (
        folder.truth(scenario) or [folder.observations(scenario)]
    )
    inputs += folder.each("scores", [name, *folder.reference(scenario)])
    return Spec(("plots.scenario",), inputs, {"title": folder.title(name)}, _reading(scenario))


def diagnostics(folder: Folder, name: str) -> Spec:
    return Spec(
        ("plots.diagnostics",), folder.each("scores", [name]), {"title": folder.title(name)}
    )


def overview(folder: Folder) -> Spec:
    return Spec(("plots.summaries",), folder.each("scores", folder.in_overview))


def vorticity(folder: Folder) -> Spec:
    (name,) = folder.in_vorticity
    inputs = folder.each("runs", [name]) + folder.truth(folder.project.scenarios[name])
    return Spec(("plots.summaries",), inputs, {"title": folder.title(name)})


def claims(folder: Folder) -> Spec:
    inputs = folder.each("scores", folder.scenarios) + folder.each("theory", folder.checks)
    return Spec(("claims.page",), inputs, {"names": folder.scenarios + folder.checks})


def check(folder: Folder) -> Spec:
    return Spec(("claims.claim",), [f"{folder.path}claims.json"])


def theory_truth(folder: Folder, name: str) -> Spec:
    settings = {"seed": folder.project.seed, "grid": (folder.project.theory or Theory()).grid}
    return Spec(("theory.cases",), [], {"name": name, "settings": settings}, Cost(1000, 300))


def theory_check(folder: Folder, name: str) -> Spec:
    theory = folder.project.theory or Theory()
    settings = {"seed": folder.project.seed, "grid": theory.grid, "trials": theory.trials}
    inputs = folder.each("theory/truth", list(MODELS_CHECKED))
    module, cost = f"theory.{CHECKS[name].module}", Cost(1000, 120 + theory.trials / 4)
    return Spec((module,), inputs, {"name": name, "module": module, "settings": settings}, cost)


def theory_figure(folder: Folder, name: str) -> Spec:
    return Spec(("plots.theory",), folder.each("theory", [name]), {"title": CHECKS[name].title})


def sweep_run(folder: Folder, name: str) -> Spec:
    scenario = folder.scenario_for(sweep_run_name, name)
    inputs = [folder.observations(scenario), *folder.truth(scenario)]
    return _run(scenario, ("stages.run", "stages.scores"), inputs)


def sweep(folder: Folder, name: str) -> Spec:
    swept = folder.project.sweeps[name]
    arguments = {"axes": swept.axes, "first_run": swept.runs[0].settings()}
    cost = Cost(seconds=60 + len(swept.runs) / 10)
    return Spec(("sweeps",), folder.sweep_runs(name), arguments, cost)


def sweep_figure(folder: Folder, name: str) -> Spec:
    swept = folder.project.sweeps[name]
    arguments = {"title": swept.title or name, "plot": swept.plot}
    return Spec(("plots.sweep",), folder.each("sweeps", [name]), arguments)


def validation(folder: Folder) -> Spec:
    inputs = [file for name in folder.project.sweeps for file in folder.sweep_runs(name)]
    return Spec(("validation", "tables"), inputs)


def reproducibility(folder: Folder) -> Spec:
    """For the folder of recomputed results, which lies within that of the first ones."""
    second = folder.data_files()
    first = [folder.path.removesuffix("recomputed/") + f.removeprefix(folder.path) for f in second]
    return Spec(("tables",), first + second)
