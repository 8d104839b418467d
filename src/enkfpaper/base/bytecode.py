"""What a function's code refers to."""

import dis
from collections.abc import Iterator
from types import CodeType


def codes_in(code: CodeType) -> Iterator[CodeType]:
    """Itself, and that of the functions and comprehensions within it."""
    yield code
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from codes_in(constant)


def dotted_names(code: CodeType) -> list[list[str]]:
    """Each use of a global or closure variable, with its attributes: `np.random.normal`."""
    found: list[list[str]] = []
    is_open = False
    for instruction in (i for part in codes_in(code) for i in dis.get_instructions(part)):
        if instruction.opname in ("LOAD_GLOBAL", "LOAD_DEREF"):
            found.append([instruction.argval])
            is_open = True
        elif is_open := is_open and instruction.opname in ("LOAD_ATTR", "LOAD_METHOD"):
            found[-1].append(instruction.argval)
    return found
