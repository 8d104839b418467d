"""The placeholders in a program's arguments, and the files that those name."""

import re
import shutil
from collections.abc import Mapping, Sequence
from pathlib import Path

from enkfpaper.base.locations import lasting

PLACEHOLDER = re.compile(r"\{\{|\}\}|\{([^\W\d]\w*)\}")  # A doubled brace stands for one.
FILES, TIMES = ("input", "output"), ("start", "end", "dt", "steps")
LAUNCHERS = ("srun", "mpirun", "mpiexec")  # They start the real program, perhaps on another node.


def placeholders(arguments: Sequence[str]) -> list[str]:
    found = [match[1] for text in arguments for match in PLACEHOLDER.finditer(text) if match[1]]
    return list(dict.fromkeys(found))


def filled(text: str, values: Mapping[str, object]) -> str:
    return PLACEHOLDER.sub(lambda match: str(values[match[1]]) if match[1] else match[0][0], text)


def is_launched(arguments: Sequence[str]) -> bool:
    return Path(arguments[0]).name in LAUNCHERS


def possible_files(arguments: Sequence[str]) -> list[str]:
    """The arguments that could be the path of a file."""
    return [
        text
        for text in arguments
        if re.fullmatch(r"[^-{}\n][^{}\n]*", text) and len(text.encode()) < 256
    ]


def named_files(arguments: Sequence[str]) -> dict[str, Path]:
    """By argument: the program, and any other file that is there, seen from the working folder."""
    launched, found = is_launched(arguments), {}
    for text in possible_files(arguments[launched:]):
        if lasting(text).is_file():
            found[text] = lasting(text).absolute()
        elif (text == arguments[0] or (launched and not found)) and (path := shutil.which(text)):
            found[text] = Path(path).absolute()
    return found


def files_of_program(arguments: Sequence[str], further: Sequence[str]) -> list[str]:
    """The paths of all that counts as its code, as far as that is there."""
    named = [t if lasting(t).is_file() else str(path) for t, path in named_files(arguments).items()]
    return [*named, *(name for name in further if lasting(name).exists())]
