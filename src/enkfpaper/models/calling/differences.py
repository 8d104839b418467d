"""Refuse compiled code wherever Numba would compute something other than Python does."""

import operator
from typing import Any

import numpy as np
from numba import types
from numba.core import ir
from numba.core.ir_utils import build_definitions

from enkfpaper.models.calling.snapshot import Uncompilable

WHOLE = (types.Integer, types.Boolean)
# Functions and methods whose result never shares memory with an argument.
FRESH = {"array", "copy", "roll", "diff", "cumsum", "concatenate", "where", "dot", "astype", "sum"}
FRESH |= {f"{name}{like}" for name in ("zeros", "ones", "empty", "full") for like in ("", "_like")}


def refuse_other_arithmetic(dispatcher: Any, has_large_integer: bool) -> None:
    for compiled in dispatcher.overloads.values():
        notes = compiled.type_annotation
        for block in notes.blocks.values():
            if any(expression.op in ("null", "undef") for expression in block.find_exprs()):
                raise Uncompilable("it may use a variable that was never set")
        memory = _Memory(notes)
        for expression in filter(lambda key: isinstance(key, ir.Expr), notes.calltypes):
            if expression.op in ("binop", "inplace_binop"):
                operation, operands = expression.fn, [expression.lhs, expression.rhs]
            elif expression.op == "call":
                operation, operands = _called(notes, expression), expression.args
            else:
                continue
            kinds = [notes.typemap[operand.name] for operand in operands]
            if len(kinds) == 2:
                _refuse_pair(operation, kinds, has_large_integer)
            if expression.op == "inplace_binop":
                memory.refuse_overlap(operands[0], operands[1:])
            elif isinstance(operation, np.ufunc) and len(operands) > operation.nin:
                memory.refuse_overlap(operands[-1], operands[:-1])


def _called(notes: Any, expression: Any) -> Any:
    return getattr(notes.typemap[expression.func.name], "typing_key", None)


def _refuse_pair(operation: Any, kinds: list[Any], has_large_integer: bool) -> None:
    """In Numba 10 ** -n is 0, and integers overflow."""
    are_truths = all(isinstance(getattr(kind, "dtype", kind), types.Boolean) for kind in kinds)
    if operation in (operator.add, operator.iadd) and are_truths:
        raise Uncompilable("it adds two truth values")
    if operation is round:
        raise Uncompilable("it rounds to decimal places")
    if not all(isinstance(kind, WHOLE) for kind in kinds):
        return
    if operation in (pow, operator.pow, operator.ipow):
        raise Uncompilable("it takes a power of an integer; write 10.0 in place of 10")
    if operation in (operator.mul, operator.imul) and has_large_integer:
        raise Uncompilable("it multiplies large integers; write them with a decimal point")


class _Memory:
    """NumPy buffers an operation whose output overlaps its input, and Numba does not."""

    def __init__(self, notes: Any) -> None:
        self.notes, self.definitions = notes, build_definitions(notes.blocks)

    def refuse_overlap(self, written: Any, read: list[Any]) -> None:
        arrays = [v for v in read if isinstance(self.notes.typemap[v.name], types.Array)]
        others = [v for v in arrays if v.name != written.name]
        if any(self._owners(written.name, set()) & self._owners(v.name, set()) for v in others):
            raise Uncompilable("it updates an array in place from a part of itself; add .copy()")

    def _owners(self, name: str, seen: set[str]) -> set[str]:
        """The variables whose memory this one may view. Any two arguments may be one array."""
        kind = self.notes.typemap.get(name)
        if name in seen or isinstance(kind, types.Number | types.SliceType | types.Module):
            return set()
        seen.add(name)
        owners = {name}
        for value in self.definitions[name]:
            if isinstance(value, ir.Arg):
                owners.add("an argument")
            for source in self._viewed(value):
                owners |= self._owners(source.name, seen)
        return owners

    def _viewed(self, value: Any) -> list[Any]:
        if isinstance(value, ir.Var):
            return [value]
        if not isinstance(value, ir.Expr) or value.op in ("binop", "unary", "arrayexpr"):
            return []
        if value.op == "inplace_binop":
            return [value.lhs]
        if value.op == "call":
            called = _called(self.notes, value)
            name = str(getattr(called, "__name__", called)).rpartition(".")[2]
            if isinstance(called, np.ufunc):
                return list(value.args[called.nin :])
            if name in FRESH:
                return []
        return list(value.list_vars())
