"""The object that the rules ask for their inputs, parameters and resources."""

import json
import math
import os
import sys
import time
import uuid
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from enkfpaper.claims.paper import FIGURES
from enkfpaper.config.project import Project
from enkfpaper.config.reading import read_yaml
from enkfpaper.errors import EnkfError
from enkfpaper.files import write_text
from enkfpaper.locations import packaged
from enkfpaper.pipeline import specs
from enkfpaper.pipeline.fingerprint import code_digest, digest
from enkfpaper.pipeline.folder import Folder
from enkfpaper.validation import benchmark_config

LARGE_ENSEMBLE = 1024
# The values of the wildcard `part`: subfolders of the results, each with its own config.
PARTS = ("", "large_ensemble/", "studies/", "validation/", "recomputed/")
# The subfolders of the rules that have no such wildcard.
FIXED_PARTS = {"validation": "validation/", "reproducibility": "recomputed/"}
# Each job is a process of its own. -P keeps a user's files from shadowing modules.
COMMAND = (
    '"$ENKFPAPER_PYTHON" -P -m enkfpaper.pipeline {params.job:q} --threads {threads} '
    "--log {log:q} --inputs {input:q} --outputs {output:q}"
)

Wildcards = Mapping[str, str]


@contextmanager
def exit_on_error() -> Iterator[None]:
    """Snakemake would wrap the message in a traceback."""
    try:
        yield
    except EnkfError as error:
        sys.exit(f"error: {error}")


def config_layers(workflow: Any, config: Mapping[str, Any]) -> list[Mapping[str, Any]]:
    """config.yaml, then what Snakemake was given.

    Snakemake's own merge would hide duplicated keys and keep one model's settings for another.
    """
    base = Path("config.yaml") if Path("config.yaml").exists() else packaged("config.yaml")
    given = workflow.config_settings
    with exit_on_error():
        if config != given.overwrite_config:  # From another Snakefile, through `module`.
            return [read_yaml(base), config]
        files = [base] * (not given.replace_workflow_config) + list(map(Path, given.configfiles))
        return [*map(read_yaml, files), given.config]


class Plan:
    def __init__(self, layers: Sequence[Mapping[str, Any]]) -> None:
        self.layers, self.began = list(layers), time.time()
        with exit_on_error():
            project = Project.resolve(*layers)
            self.results = project.workflow.results
            self.ownership = _claim(Path(self.results))
        self._folders = {"": Folder(f"{self.results}/", project)}
        self._specs: dict[object, specs.Spec] = {}
        os.environ["ENKFPAPER_PYTHON"] = sys.executable
        # Not a job's parameter, since changing it should rerun nothing.
        os.environ["ENKFPAPER_CHECKPOINT_SECONDS"] = str(project.workflow.checkpoint_seconds)

    def folder(self, part: str = "") -> Folder:
        """Resolved on first use, so a config need only suit the targets that it is used for."""
        if part not in self._folders:
            with exit_on_error():
                project = Project.resolve(*self._layers_of(part))
            self._folders[part] = Folder(f"{self.results}/{part}", project)
        return self._folders[part]

    def _layers_of(self, part: str) -> list[Mapping[str, Any]]:
        nothing_else = {"sweeps": None, "theory": None}
        if part == "large_ensemble/":
            large = {"filter": {"members": LARGE_ENSEMBLE}}
            scenarios = {
                name: large if name in FIGURES else None for name in self.folder().scenarios
            }
            return [*self.layers, nothing_else, {"scenarios": scenarios}]
        if part == "studies/":
            return [*self.layers, nothing_else, read_yaml(packaged("workflow/studies.yaml"))]
        if part == "validation/":
            return [benchmark_config(self.folder().project.seed)]
        return self.layers

    def define(self, name: str, **settings: Any) -> str:
        """Add a scenario from a Snakefile. Returns the `job` parameter of its filter run."""
        with exit_on_error():
            self.folder().project.add(name, settings)
        self.layers.append({"scenarios": {name: settings}})
        return self.job("filter_run")({"part": "", "name": name})

    def _spec(self, stage: str, wildcards: Wildcards) -> specs.Spec:
        key = (stage, *wildcards.items())
        if key not in self._specs:
            named = dict(wildcards.items())
            folder = self.folder(named.pop("part", FIXED_PARTS.get(stage, "")))
            try:
                self._specs[key] = getattr(specs, stage)(folder, **named)
            except KeyError as name:
                sys.exit(f"error: {stage} {name} is not in the config; add it or switch it on")
        return self._specs[key]

    def inputs(self, stage: str) -> Callable[[Wildcards], list[str]]:
        return lambda wildcards: [*self._spec(stage, wildcards).inputs, self.ownership]

    def job(self, stage: str) -> Callable[[Wildcards], str]:
        """The job's order as JSON: the only settings and code that its result depends on."""

        def order(wildcards: Wildcards) -> str:
            spec = self._spec(stage, wildcards)
            code = code_digest(spec.modules, spec.classes)
            text = json.dumps({"stage": stage, **spec.arguments, "code": code})
            return text.replace("<", r"\u003c")  # The report puts it inside a script element.

        return order

    def threads(self, stage: str) -> Callable[[Wildcards], int]:
        # The recomputation takes another thread, to show that this changes nothing.
        return lambda w: self._spec(stage, w).threads + (w.get("part") == "recomputed/")

    def memory(self, stage: str) -> Callable[[Wildcards], int]:
        return lambda wildcards: math.ceil(self._spec(stage, wildcards).cost.megabytes)

    def minutes(self, stage: str) -> Callable[[Wildcards], int]:
        return lambda wildcards: math.ceil(2 * self._spec(stage, wildcards).cost.seconds / 60)

    def repeat_errors(self) -> None:
        """Print this run's errors again, below Snakemake's account of the failed jobs."""
        for log in sorted(Path(self.results).glob("**/logs/**/*.log")):
            if log.stat().st_mtime >= self.began:
                lines = log.read_text(encoding="utf-8", errors="replace").splitlines()
                for line in filter(lambda line: line.startswith("error: "), lines):
                    print(line, file=sys.stderr)


def _claim(results: Path) -> str:
    """An input of every job, renewed unless Snakemake's records here describe these results.

    Without its records Snakemake cannot see that settings have changed, and would keep old files.
    """
    theirs, ours = results / ".owner", Path(".snakemake/enkfpaper") / digest(results.as_posix())
    if not (theirs.exists() and ours.exists() and theirs.read_bytes() == ours.read_bytes()):
        token = uuid.uuid4().hex
        write_text(theirs, token)
        write_text(ours, token)
    return theirs.as_posix()
