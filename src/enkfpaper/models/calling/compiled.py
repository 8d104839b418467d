"""Compile one of the kernels round a user's function, once for each process."""

import re
import warnings
from collections import OrderedDict
from collections.abc import Callable, Hashable
from types import FunctionType
from typing import Any

import numba
import numpy as np

from enkfpaper.models.calling import kernels
from enkfpaper.models.calling.arguments import Arguments
from enkfpaper.models.calling.differences import refuse_other_arithmetic
from enkfpaper.models.calling.numba_passes import ReturningTuples, store
from enkfpaper.models.calling.snapshot import (
    Snapshot,
    Uncompilable,
    content_of,
    has_large_integer,
    without_lists,
)
from enkfpaper.models.jit import can_compile

REMEMBERED = 32
_kernels: OrderedDict[Hashable, Any] = OrderedDict()  # Or the reason why there is none.


class Compiled:
    """Settings are arguments of the compiled code, so that a sweep over them shares it."""

    def __init__(
        self, function: Callable[..., Any], arguments: Arguments, kernel: str, arrays: Any
    ) -> None:
        if not can_compile():
            raise Uncompilable
        self.snapshot = Snapshot(function, lambda twin: twin)
        content_of(list(arguments.fixed.values()))  # It refuses all but data.
        self.fixed = without_lists(list(arguments.fixed.values()))
        is_large = self.snapshot.has_large_integer or has_large_integer(self.fixed)
        try:
            kinds = tuple(map(_type_of, (*arrays, self.fixed)))
        except ValueError:
            raise Uncompilable("Numba does not take one of its settings") from None
        source = _source_of_call(arguments)
        key = *self.snapshot.contents, source, kernel, kinds, is_large
        if key not in _kernels:
            try:
                _kernels[key] = _compile(function, source, kernel, kinds, is_large)
            except Uncompilable as reason:
                _kernels[key] = str(reason)
            if len(_kernels) > REMEMBERED:
                _kernels.popitem(last=False)
        if isinstance(_kernels[key], str):
            raise Uncompilable(_kernels[key])
        self.kernel = _kernels[key]

    def run(self, *arrays: Any) -> bool:
        """False if anything went wrong, so that Python does it again and says what."""
        if not self.snapshot.is_current():
            raise Uncompilable("a value that it reads from outside changes during the run")
        try:
            return self.kernel(*arrays, self.fixed)
        except Exception:
            return False


def _type_of(value: Any) -> Any:
    """Our arrays are contiguous."""
    return numba.typeof(np.ascontiguousarray(value) if isinstance(value, np.ndarray) else value)


def _source_of_call(arguments: Arguments) -> str:
    """Numba has no `**keywords`. The names are those of the function's own signature."""
    given = ["time", "state"] if arguments.has_leading_time else ["state"]
    given += [f"{name}=time" for name in arguments.times]
    for group in ("parameters", "inputs", "fixed"):
        given += [f"{name}={group}[{i}]" for i, name in enumerate(getattr(arguments, group))]
    return (
        "def call(time, state, parameters, inputs, fixed, out):\n"
        f"    store(function({', '.join(given)}), out)"
    )


def _compile(function: Any, source: str, kernel: str, kinds: Any, is_large: bool) -> Any:
    try:  # Not all of its results may be lists of the same kind.
        return _attempt(function, source, kernel, kinds, is_large, ReturningTuples)
    except Uncompilable:
        return _attempt(function, source, kernel, kinds, is_large, None)


def _attempt(
    function: Any, source: str, kernel: str, kinds: Any, is_large: bool, pipeline: Any
) -> Any:
    dispatchers = []

    def jit(twin: Any) -> Any:
        is_outermost = pipeline and twin.__code__ is getattr(function, "__code__", None)
        options = {"pipeline_class": pipeline} if is_outermost else {}
        dispatchers.append(_jit(twin, boundscheck=True, **options))
        return dispatchers[-1]

    namespace = {"function": Snapshot(function, jit).twin, "store": store}
    exec(source, namespace)
    loop = getattr(kernels, kernel)
    call = _jit(namespace["call"], inline="always")
    bound = FunctionType(loop.__code__, loop.__globals__ | {"call": call})
    try:
        with warnings.catch_warnings(action="ignore"):
            compiled = _jit(bound, [kinds])
    except Exception as error:  # Numba raises many kinds.
        raise Uncompilable(_cause(error)) from None
    for dispatcher in dispatchers:
        refuse_other_arithmetic(dispatcher, is_large)
    return compiled


def _jit(function: Any, *signatures: Any, **options: Any) -> Any:
    return numba.njit(*signatures, error_model="numpy", **options)(function)


def _cause(error: Exception) -> str:
    """The first line of Numba's message that says anything."""
    text = re.sub(r"\x1b\[[\d;]*m| at 0x\w+", "", str(error))
    if re.search(r"<function store>", text):
        return "its result is not always a number, or a flat list or array of numbers"
    if found := re.search(r">>> (\w+)\(", text):
        return f"Numba has no {found[1]} for those arguments"
    lines = [line for line in text.splitlines() if line and not line.startswith("Failed in")]
    return f"Numba says {(lines or [type(error).__name__])[0][:120].rstrip('.')!r}"
