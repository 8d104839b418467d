"""The config's layers. Snakemake's own merge would hide duplicated keys, and keep one model's
settings for another."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import yaml

from enkfpaper.base.locations import packaged
from enkfpaper.config.reading import read_yaml


def _merged(old: Any, new: Any) -> Any:
    """As Snakemake does it."""
    if not (isinstance(old, Mapping) and isinstance(new, Mapping)):
        return new
    return {**old, **{key: _merged(old.get(key), value) for key, value in new.items()}}


def _changes(old: Any, new: Any) -> Any:
    """What turns `old` into `new`. A KeyError says that `new` did not come from it."""
    if not (isinstance(old, Mapping) and isinstance(new, Mapping)):
        return new
    changed = {key: _changes(old[key], new[key]) for key in old if old[key] != new[key]}
    return changed | {key: value for key, value in new.items() if key not in old}


def config_layers(workflow: Any, config: Mapping[str, Any]) -> list[Mapping[str, Any]]:
    """config.yaml, `configfile:` directives, --configfile, --config, and a Snakefile's changes."""
    base = Path("config.yaml") if Path("config.yaml").exists() else packaged("config.yaml")
    given = workflow.config_settings
    files = [] if given.replace_workflow_config else [base]
    known: Any = {}
    for file in map(Path, workflow.configfiles[len(given.configfiles) :]):
        known = _merged(known, yaml.safe_load(file.read_bytes()) or {})
        if not given.replace_workflow_config and not file.samefile(base):
            files.append(file)
    try:
        changes = _changes(_merged(known, given.overwrite_config), config)
    except KeyError:  # A `module` with a config of its own.
        return [read_yaml(base), config]
    return [*map(read_yaml, files + list(map(Path, given.configfiles))), given.config, changes]
