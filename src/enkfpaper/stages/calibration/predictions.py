"""The predictions of every member, from a user's function or program."""

import inspect
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import Executor
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from enkfpaper.base.arrays import Array
from enkfpaper.base.errors import ConfigError, brief, explain, within
from enkfpaper.base.parallel.pool import Pool
from enkfpaper.base.returned import as_result
from enkfpaper.models.calling.member_function import name_of
from enkfpaper.models.command.command_line import TIMES, placeholders
from enkfpaper.models.command.model import Command
from enkfpaper.models.command.program import Program
from enkfpaper.models.each_member import Failures, FunctionError
from enkfpaper.stages.calibration.priors import Parameter


@dataclass
class _ByFunction:
    function: Callable[..., Any]
    columns: dict[str, tuple[slice, tuple[int, ...]]]  # Each parameter's place, and its shape.
    present: NDArray[np.bool_]

    def __call__(self, row: Array) -> Array:
        keywords = {
            name: row[own].reshape(shape).copy() if shape else row[own].item()
            for name, (own, shape) in self.columns.items()
        }
        name = name_of(self.function)
        which = (
            f" with {brief(keywords)}. Narrow its prior, give it median and log_std or low and "
            "high, or set max_failed."
        )
        try:
            returned = self.function(**keywords)
        except Exception as error:
            raise FunctionError(f"{name} {explain(error)}", which) from error
        returned = [returned] if np.isscalar(returned) else returned
        result = as_result(returned, self.present.shape, name)
        if not np.isfinite(result[self.present]).all():
            raise FunctionError(f"{name} gives a value that is not finite", which)
        return result


@dataclass
class _ByProgram:
    """Its input file has all the parameters, and those that are numbers fill placeholders too."""

    program: Program
    columns: dict[str, int]
    present: NDArray[np.bool_]

    def __call__(self, row: Array) -> Array:
        values = {name: row[column].item() for name, column in self.columns.items()}
        return self.program(row, values, self.present)


def _function(function: Any, parameters: Sequence[Parameter], present: Any) -> _ByFunction:
    names = [parameter.name for parameter in parameters]
    if not callable(function):
        raise ConfigError(f"{brief(function)} is no function; give one that takes {names}")
    try:
        inspect.signature(function).bind(**dict.fromkeys(names))
    except TypeError as error:
        raise ConfigError(
            f"{name_of(function)} gets {', '.join(names)} by name, and fails: {error}"
        ) from None
    except ValueError:  # Some compiled functions have no signature.
        pass
    return _ByFunction(function, {p.name: (p.columns, p.shape) for p in parameters}, present)


def _program(block: Mapping[str, Any], parameters: Sequence[Parameter], present: Any) -> _ByProgram:
    columns = {p.name: p.columns.start for p in parameters if not p.shape}
    with within("the program's "):
        if block.get("name", "command") != "command":
            raise ConfigError(f"name = {block['name']}: it must be command")
        own = {key: value for key, value in block.items() if key != "name"}
        settings = Command(**{"size": len(present)} | own)
        if settings.size != len(present):
            raise ConfigError(f"size = {settings.size}: there are {len(present)} values; remove it")
        settings.check_placeholders(columns)
        used = placeholders(settings.run)
        for name in set(used) & set(TIMES):
            raise ConfigError(f"run has {{{name}}}, and a calibration has no time; remove it")
        for name in [p.name for p in parameters if p.name not in used and "input" not in used]:
            raise ConfigError(f"run has neither {{{name}}} nor {{input}}, so {name} would be idle")
    return _ByProgram(Program(settings), columns, present)


class Predictions:
    def __init__(
        self,
        source: Any,
        parameters: Sequence[Parameter],
        present: NDArray[np.bool_],
        workers: int,
        executor: Executor | None,
    ) -> None:
        """`present` says which of the m values were measured."""
        is_program = isinstance(source, Mapping)
        build: Callable[..., Any] = _program if is_program else _function
        self.call: Callable[[Array], Array] = build(source, parameters, present)
        self.name = "command" if is_program else name_of(source)
        self.parameters, self.count = parameters, len(present)
        self.pool = Pool(workers, executor, is_program)

    def __call__(self, values: Array, failures: Failures) -> Array:
        """(K, parameters) -> (K, m), with NaN for the members that are entered in `failures`."""
        arguments = {member: [row] for member, row in enumerate(values)}
        outcomes = self.pool.map(self.call, arguments, failures.tolerated)
        failures.add(outcomes.failures)
        gap = np.full(self.count, np.nan)
        return np.array([outcomes.results.get(member, gap) for member in arguments])
