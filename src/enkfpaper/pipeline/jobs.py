"""What each rule does: read its inputs, call the science, write its outputs.

Each function imports what it needs itself, since most jobs take less time than all the imports.
"""

import json
import os
import time
from collections.abc import Iterator
from dataclasses import dataclass
from importlib import import_module
from pathlib import Path
from typing import Any

import xarray as xr

from enkfpaper.config.scenario import Scenario, Tree
from enkfpaper.errors import DivergenceError, EnkfError, FileError
from enkfpaper.files import open_result, settings_of, stamped, write_result, write_text
from enkfpaper.pipeline.fingerprint import digest, file_digest
from enkfpaper.tables import Section, html_page, markdown


@dataclass
class Files:
    inputs: list[Path]
    outputs: list[Path]
    threads: int
    fingerprint: str  # Of the job's settings and code.

    @property
    def checkpoint(self) -> Path:
        return self.outputs[0].with_name(f".{self.outputs[0].stem}.checkpoint")

    def open(self, *kinds: str) -> list[xr.Dataset]:
        """The inputs, in the order of `specs.py`. Each must be of one of these kinds."""
        datasets = [open_result(path) for path in self.inputs]
        for path, dataset in zip(self.inputs, datasets, strict=True):
            if dataset.attrs["kind"] not in kinds:
                raise FileError(
                    f"{path} holds {dataset.attrs['kind']}, not {' or '.join(kinds)}; delete it "
                    "and run again"
                )
        return datasets

    def one_by_one(self) -> Iterator[xr.Dataset]:
        for path in self.inputs:
            with open_result(path) as dataset:
                yield dataset

    def write(self, dataset: xr.Dataset, kind: str, settings: Tree) -> None:
        write_result(stamped(dataset, kind, settings), self.outputs[0])
        self.checkpoint.unlink(missing_ok=True)

    def draw(self, figure: Any) -> None:
        from enkfpaper.plots.style import save

        save(figure, self.outputs)


def _diverged(error: DivergenceError) -> xr.Dataset:
    return xr.Dataset(attrs={"diverged_at": error.time, "failure": str(error)})


def truth(files: Files, settings: Tree) -> None:
    from enkfpaper.stages.truth import simulate_truth

    try:
        dataset = simulate_truth(Scenario.build(settings))
    except DivergenceError as error:  # Passed on: a scenario stops on it, a sweep records it.
        dataset = _diverged(error)
    files.write(dataset, "truth", settings)


def observations(files: Files, settings: Tree) -> None:
    from enkfpaper.stages.observations import observe

    signal = next(iter(files.open("truth")), None)
    if signal is not None and "failure" in signal.attrs:
        files.write(signal, "observations", settings)
    else:
        files.write(observe(Scenario.build(settings), signal), "observations", settings)


def _run(files: Files, scenario: Scenario, data: xr.Dataset) -> xr.Dataset:
    from enkfpaper.stages.checkpoint import Checkpoint
    from enkfpaper.stages.run import run_filter

    if "failure" in data.attrs:
        return xr.Dataset(attrs={key: data.attrs[key] for key in ("diverged_at", "failure")})
    checkpoint = Checkpoint(
        files.checkpoint,
        files.fingerprint + file_digest(files.inputs[0]),
        float(os.environ.get("ENKFPAPER_CHECKPOINT_SECONDS", 60)),
    )
    try:
        run = run_filter(scenario, data, files.threads, checkpoint)
    except DivergenceError as error:
        run = _diverged(error)
    return run.assign_attrs(truth=digest(scenario.truth_settings()))


def filter_run(files: Files, settings: Tree) -> None:
    (data,) = files.open("observations")
    run = _run(files, Scenario.build(settings), data)
    if "failure" in run.attrs:
        raise EnkfError(run.attrs["failure"])
    files.write(run, "run", settings)


def scores(files: Files) -> None:
    from enkfpaper.stages.scores import score

    run, *signal = files.open("run", "truth")
    files.write(score(run, signal[0] if signal else None), "scores", settings_of(run))


def figure(files: Files, title: str) -> None:
    from enkfpaper.plots.scenario import scenario_figure

    files.draw(scenario_figure(title, *files.open("run", "truth", "observations", "scores")))


def diagnostics(files: Files, title: str) -> None:
    from enkfpaper.plots.diagnostics import diagnostics_figure

    files.draw(diagnostics_figure(title, *files.open("scores")))


def overview(files: Files) -> None:
    from enkfpaper.plots.summaries import overview_figure

    names = [path.stem for path in files.inputs]
    files.draw(overview_figure(dict(zip(names, files.open("scores"), strict=True))))


def vorticity(files: Files, title: str) -> None:
    from enkfpaper.plots.summaries import vorticity_figure

    files.draw(vorticity_figure(title, *files.open("run", "truth")))


def claims(files: Files, names: list[str]) -> None:
    from enkfpaper.claims.page import ClaimsPage

    named = list(zip(names, files.open("scores", "theory"), strict=True))
    page = ClaimsPage(
        *({n: d for n, d in named if d.kind == kind} for kind in ("scores", "theory"))
    )
    as_json, as_markdown, as_html = files.outputs
    write_text(as_json, page.json())
    write_text(as_markdown, markdown("Claims", page.sections()))
    write_text(as_html, html_page([*page.sections(), page.run_times()]))


def check(files: Files) -> None:
    from enkfpaper.claims.claim import Claim

    rows = json.loads(files.inputs[0].read_text(encoding="utf-8"))["claims"]
    if failed := [claim for claim in (Claim(**row) for row in rows) if claim.fails_check]:
        listed = "; ".join(f"{c.id} is {c.verdict} ({c.measurement})" for c in failed)
        raise EnkfError(f"{listed}. See {files.inputs[0].with_suffix('.md')}.")


def theory_truth(files: Files, name: str, settings: Tree) -> None:
    from enkfpaper.theory.cases import cases, truth_with_rates

    files.write(
        truth_with_rates(cases(settings["grid"])[name], settings["seed"]), "truth", settings
    )


def theory_check(files: Files, name: str, module: str, settings: Tree) -> None:
    from enkfpaper.theory.cases import Setup, cases

    began = time.monotonic()
    truths = {p.stem: d.load() for p, d in zip(files.inputs, files.open("truth"), strict=True)}
    setup = Setup(settings["seed"], settings["trials"], cases(settings["grid"]), truths)
    finding = getattr(import_module(f"enkfpaper.{module}"), name)(setup).dataset()
    seconds = round(time.monotonic() - began, 2)
    files.write(finding.assign_attrs(wall_seconds=seconds), "theory", settings)


def theory_figure(files: Files, title: str) -> None:
    from enkfpaper.plots.theory import theory_figure as draw

    files.draw(draw(title, *files.open("theory")))


def sweep_run(files: Files, settings: Tree) -> None:
    """A run and its scores in one job, since only the scores are kept."""
    from enkfpaper.stages.scores import score

    data, signal = files.open("observations", "truth")
    run = _run(files, Scenario.build(settings), data)
    files.write(run if "failure" in run.attrs else score(run, signal), "scores", settings)


def sweep(files: Files, **settings: Any) -> None:
    from enkfpaper.sweeps import gather, summary

    dataset = gather(settings["axes"], files.one_by_one())
    files.write(dataset, "sweep", settings)
    write_text(files.outputs[1], markdown(files.outputs[1].stem, [summary(dataset)]))


def sweep_figure(files: Files, title: str, plot: str) -> None:
    from enkfpaper.plots.sweep import sweep_figure as draw

    files.draw(draw(title, files.open("sweep")[0].load(), plot))


def validation(files: Files) -> None:
    from enkfpaper.validation import TOLERANCE, compare

    rows = compare(files.one_by_one())
    text = f"Time-mean RMSE. Reproduced: our mean is within {TOLERANCE:.0%} of DAPPER's range."
    table = Section("", text, list(rows[0]), [list(row.values()) for row in rows])
    write_text(files.outputs[0], markdown("Validation against DAPPER", [table]))


def reproducibility(files: Files) -> None:
    half, rows = len(files.inputs) // 2, []
    for first, second in zip(files.inputs[:half], files.inputs[half:], strict=True):
        with open_result(first) as one, open_result(second) as other:
            if not one.equals(other):
                raise EnkfError(
                    f"{first} and {second} hold different numbers; if they come from different "
                    "machines, rerun both here with --forceall"
                )
            rows.append([first, len(one.variables), "identical"])
    table = Section("", "", ["File", "Arrays", "Recomputed"], rows)
    write_text(files.outputs[0], markdown("Reproducibility", [table]))
