"""Our additions to Numba: a result that needs no allocation."""

from typing import Any

import numpy as np
from numba import types
from numba.core import ir
from numba.core.compiler import CompilerBase, DefaultPassBuilder
from numba.core.compiler_machinery import FunctionPass, register_pass
from numba.core.ir_utils import build_definitions, find_callname, get_definition, guard
from numba.core.untyped_passes import IRProcessing
from numba.extending import overload

REAL = (types.Float, types.Integer, types.Boolean)


def store(value: Any, out: Any) -> None:
    """Write a function's result into the (p,) array `out`. It exists only in compiled code."""
    raise NotImplementedError


@overload(store)
def _store(value, out):  # type: ignore[no-untyped-def]
    def of_number(value, out):  # type: ignore[no-untyped-def]
        store((value,), out)

    def of_sequence(value, out):  # type: ignore[no-untyped-def]
        if len(value) != len(out):
            raise ValueError
        for i in range(len(value)):
            out[i] = value[i]

    def of_mixed_tuple(value, out):  # type: ignore[no-untyped-def]
        store(value[0], out[:1])
        store(value[1:], out[1:])

    if isinstance(value, REAL):
        return of_number
    if isinstance(value, types.UniTuple | types.List | types.Array):
        is_real_vector = isinstance(value.dtype, REAL) and getattr(value, "ndim", 1) == 1
        return of_sequence if is_real_vector else None
    is_real_tuple = isinstance(value, types.BaseTuple) and all(isinstance(v, REAL) for v in value)
    return of_mixed_tuple if is_real_tuple and len(value) else None


@register_pass(mutates_CFG=False, analysis_only=False)
class _ReturnTuples(FunctionPass):  # type: ignore[misc]
    """`return [a, b]` and `return np.array([a, b])` become `return a, b`.

    For a small system, allocating the result takes several times as long as the arithmetic.
    """

    _name = "enkfpaper_return_tuples"

    def __init__(self) -> None:
        FunctionPass.__init__(self)

    def run_pass(self, state: Any) -> bool:
        function = state.func_ir
        for block in function.blocks.values():
            if not isinstance(block.terminator, ir.Return):
                continue
            cast = get_definition(function, block.terminator.value)
            if (items := _listed(function, cast.value)) is not None:
                result = ir.Var(block.scope, f"{cast.value.name}_tuple", cast.loc)
                as_tuple = ir.Assign(ir.Expr.build_tuple(items, cast.loc), result, cast.loc)
                replaced = {cast.value.name, *_arguments(function, cast.value)}
                block.body = [
                    line
                    for line in block.body
                    if not (isinstance(line, ir.Assign) and line.target.name in replaced)
                ]
                block.body.insert(-2, as_tuple)
                cast.value = result
        function._definitions = build_definitions(function.blocks)
        return True


def _temporary(function: Any, variable: Any) -> Any:
    """The expression behind a value that has no name in the source, and so no other use."""
    definitions = function._definitions[variable.name]
    is_own = variable.is_temp and len(definitions) == 1 and isinstance(definitions[0], ir.Expr)
    return definitions[0] if is_own else None


def _arguments(function: Any, variable: Any) -> list[str]:
    expression = _temporary(function, variable)
    return [argument.name for argument in expression.args] if expression.op == "call" else []


def _listed(function: Any, variable: Any) -> list[Any] | None:
    expression = _temporary(function, variable)
    if expression is not None and expression.op == "call":
        is_array = guard(find_callname, function, expression) == (np.array.__name__, "numpy")
        if not is_array or expression.kws or len(expression.args) != 1:
            return None
        expression = _temporary(function, expression.args[0])
    is_listed = expression is not None and expression.op in ("build_list", "build_tuple")
    return list(expression.items) if is_listed else None


class ReturningTuples(CompilerBase):  # type: ignore[misc]
    def define_pipelines(self) -> list[Any]:
        pipeline = DefaultPassBuilder.define_nopython_pipeline(self.state)
        pipeline.add_pass_after(_ReturnTuples, IRProcessing)
        pipeline.finalize()
        return [pipeline]
