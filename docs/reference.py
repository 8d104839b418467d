"""Write reference.md and the table of methods from the code: `./run python docs/reference.py`."""

import json
import re
from pathlib import Path
from typing import Literal, get_args, get_origin

from enkfpaper.config.blocks import Run
from enkfpaper.config.layering import BLOCKS, REGISTRIES
from enkfpaper.config.project import Workflow
from enkfpaper.config.sweep import SweepSettings
from enkfpaper.models.function import FunctionModel
from enkfpaper.models.parameters import Prior
from enkfpaper.paper.project import Theory

BOUNDS = {"gt": ">", "ge": "≥", "le": "≤"}
INFLATIONS = {"additive_inflation", "multiplicative_inflation"}
OFFERS = {
    "multiplicative_inflation": "multiplicative inflation",
    "additive_inflation": "additive inflation",
    "adaptive_inflation": "adaptive inflation",
    "rtps": "`rtps`",
    "rotate": "`rotate`",
    "lag": "a smoother (`lag`)",
    "continuous": "continuous time",
    "log_density": "`log_density`",
}
REFUSES = {
    "model_noise": "model noise",
    "outlier_threshold": "`outlier_threshold`",
    "stepping": "`resume`, `OnlineFilter`",
    "moved_members": "assigning `OnlineFilter.members`, `model=None`",
    "outside_model": "`model=None`",
    "program": "a program as the model",
    "max_failed": "`max_failed`",
}


def row(key, field):
    if get_origin(field.annotation) is Literal:
        allowed = [f"`{choice}`" for choice in get_args(field.annotation)]
    else:
        allowed = [
            f"{sign} {getattr(bound, name):,}"
            for bound in field.metadata
            for name, sign in BOUNDS.items()
            if hasattr(bound, name)
        ]
    default = "none" if field.is_required() else f"`{json.dumps(field.default)}`"
    return f"| `{key}` | {default} | {', '.join(allowed)} | {field.description} |".replace('"', "")


def section(title, kind):
    hidden = INFLATIONS - set(getattr(kind, "supports", ()))
    rows = [row(key, field) for key, field in kind.model_fields.items() if key not in hidden]
    table = "\n".join(["| Key | Default | Allowed | Meaning |", "|---|---|---|---|", *rows])
    return f"## {title}\n\n{kind.__doc__.splitlines()[0]}\n\n{table}\n"


def page():
    kinds = {"The workflow": Workflow, "Every scenario": Run}
    kinds |= {f"`{key}`": kind for key, kind in BLOCKS.items()}
    for key in ("model", "filter"):
        built_in = (
            REGISTRIES[key].built_in | {"file.py:f": FunctionModel}
            if key == "model"
            else REGISTRIES[key].built_in
        )
        kinds |= {f"`{key}: {{name: {name}}}`": kind for name, kind in built_in.items()}
    kinds |= {"`estimate`": Prior}
    kinds |= {"`sweeps`": SweepSettings, "`theory`": Theory}
    head = (
        "# Config reference\n\nThis page lists every key of a config, which are also the keywords "
        "of the Python functions. `docs/reference.py` generates it from the code. "
        "[The workflow](workflow.md#how-settings-combine) says how the keys combine, and "
        "[the notation](method.md#notation) explains the symbols. You must give a key whose "
        "default is none, unless its row says otherwise.\n"
    )
    return "\n".join([head, *(section(title, kind) for title, kind in kinds.items())])


def methods():
    """The table from which users choose."""
    lines = [
        ["`name`", "Assumes", "Costs, for each step", "Also offers", "Refuses"],
        ["---"] * 5,
    ]
    for name, kind in REGISTRIES["filter"].built_in.items():
        has = {*kind.supports, *kind.model_fields} - (INFLATIONS - set(kind.supports))
        offers = ", ".join(text for key, text in OFFERS.items() if key in has)
        refuses = ", ".join(REFUSES[key] for key in kind.lacks)
        lines.append([f"`{name}`", kind.assumption, kind.expense, offers, refuses])
    return "".join(f"| {' | '.join(line)} |\n" for line in lines)


def filters_page():
    text = Path(__file__).with_name("filters.md").read_text(encoding="utf-8")
    marked = r"(<!-- from the code -->\n).*?(<!-- end -->)"
    return re.sub(marked, lambda match: match[1] + methods() + match[2], text, flags=re.S)


def write():
    Path(__file__).with_name("filters.md").write_text(filters_page(), encoding="utf-8")
    Path(__file__).with_suffix(".md").write_text(page(), encoding="utf-8")


if __name__ == "__main__":
    write()
