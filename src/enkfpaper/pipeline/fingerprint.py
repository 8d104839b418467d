"""Digests of settings, data and code. Snakemake reruns a job when the ones it was given change."""

import hashlib
import inspect
import json
import re
from collections.abc import Iterable
from functools import cache
from importlib.metadata import version
from pathlib import Path

PACKAGE = Path(__file__).parents[1]
# These import every model and filter, of which a job uses one. It names the ones that it uses.
REGISTRIES = {PACKAGE / name / "__init__.py" for name in ("", "models", "filters")}
NUMERICAL_LIBRARIES = ("numpy", "scipy", "numba", "pyfftw")
IMPORT = re.compile(rb"^\s*from enkfpaper\b([\w.]*) import (\([^)]*\)|.*)", re.MULTILINE)


def digest(value: object) -> str:
    return hashlib.sha256(json.dumps(value, sort_keys=True).encode()).hexdigest()[:12]


def file_digest(path: str | Path) -> str:
    with Path(path).open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()[:12]


def _module_file(name: str) -> Path | None:
    """For a dotted name within the package."""
    stem = PACKAGE.joinpath(*name.split("."))
    return next((f for f in (stem / "__init__.py", stem.with_suffix(".py")) if f.is_file()), None)


@cache
def _imports(file: Path) -> set[Path]:
    names = [
        name
        for module, imported in IMPORT.findall(file.read_bytes())
        for name in (module, *(module + b"." + word for word in re.findall(rb"\w+", imported)))
    ]
    return {found for name in names if (found := _module_file(name.decode()))} - REGISTRIES


def source_files(modules: Iterable[str], classes: Iterable[type] = ()) -> set[Path]:
    """The files of these modules and classes, and all that they import from the package."""
    own = [base for kind in classes for base in kind.__mro__ if base.__module__.startswith("enkf")]
    waiting = [Path(inspect.getfile(base)) for base in own] + [
        _module_file(module) or PACKAGE / module for module in modules
    ]
    files: set[Path] = set()
    while waiting:
        if (file := waiting.pop()) not in files:
            files.add(file)
            waiting += _imports(file)
    return files


@cache
def code_digest(modules: tuple[str, ...], classes: tuple[type, ...] = ()) -> str:
    # The file of the jobs imports every stage, so it counts without its imports.
    files = source_files((*modules, "files"), classes) | {PACKAGE / "pipeline" / "jobs.py"}
    return digest([sorted(map(file_digest, files)), _library_versions()])


@cache
def _library_versions() -> list[str]:
    return [version(library) for library in NUMERICAL_LIBRARIES]
