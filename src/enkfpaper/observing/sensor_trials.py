"""Try a user's h near the initial distribution. A trial may warn; it never chooses the numerics."""

from collections.abc import Callable, Iterator
from contextlib import suppress
from typing import Any

import numpy as np

from enkfpaper.base.arrays import Array, stream
from enkfpaper.base.errors import ConfigError
from enkfpaper.base.returned import as_result
from enkfpaper.models.calling.member_function import name_of
from enkfpaper.models.domain import DomainError
from enkfpaper.models.probe import probing
from enkfpaper.observing.sensor_arguments import Surroundings, sensor_arguments, shadowed_settings
from enkfpaper.observing.user_operator import Function


def trial_states(centre: Array, std: Array, given: Surroundings) -> Array:
    """(4, d + q), from the (d,) initial distribution and the priors."""
    means, stds = given.layout.with_priors(centre[:0], std[:0])
    rng = stream(0, "probe")
    states = centre + np.abs(std * rng.standard_normal((4, len(centre))))
    states = states if given.bounds is None else given.bounds.clip(states)
    return np.hstack([states, means + stds * rng.uniform(0, 0.5, (4, len(means)))])


def _advice(size: int) -> Callable[[Exception], str]:
    return lambda _: f"write it as h(y) or h(t, y), for one state of {size} numbers"


def number_of_values(
    function: Callable[..., Any], state: Array, given: Surroundings, vectorized: bool, columns: int
) -> int:
    """From one call at a (d + q,) state. `columns` is how many the data are said to have, or 0."""
    arguments, size, dt = sensor_arguments(function, given), given.model.dimension, given.model.dt
    values = given.layout.values(state[None], arguments.parameters)
    keywords = arguments.shared(dt, np.ones(len(arguments.inputs)))
    keywords |= dict(
        zip(arguments.parameters, values.T if vectorized else values[0].tolist(), strict=True)
    )
    leading, y = (dt,) if arguments.has_leading_time else (), given.layout.state(state).copy()
    with probing(name_of(function), _advice(size)):
        try:
            first = function(*leading, y[:, None] if vectorized else y, **keywords)
        except (ArithmeticError, LookupError, ValueError):
            if not arguments.changes_in_time:
                raise
            if columns:  # The time and the inputs were made up, and may be no fair trial.
                return columns
            if not arguments.inputs:
                raise
            raise ConfigError(
                "it fails with its inputs at 1, so the number of its values is unknown; list "
                "observations.columns"
            ) from None
        count = max(1, len(first) if isinstance(first, list | tuple) else np.size(first))
        if not vectorized:
            as_result([first] if np.isscalar(first) else first, (count,), name_of(function))
    return count


def doubts(operator: Function, states: Array) -> Iterator[str]:
    """`states` are those of `trial_states`."""
    yield from shadowed_settings(operator.h.function, operator.given)
    with probing(operator.name, _advice(operator.layout.size)), suppress(*_unfair(operator)):
        arrays = operator.time, *operator.arrays_for(states)
        first, second = (operator.h.in_python(*arrays) for _ in range(2))
        if not np.allclose(first, second, 1e-12, 0, True):
            yield (
                f"{operator.name} gives two results for one state; leave noise to "
                "observations.noise"
            )
        elif operator.h.declared.vectorized:
            operator.h.warn_if_members_mix(*arrays)
    if operator.jacobian is not None and _jacobian_differs(operator, states):
        yield (
            f"observations.jacobian differs from the finite differences of {operator.name}; give "
            "it a row for each observed value, and a column for each component"
        )


def _unfair(operator: Function) -> tuple[type[Exception], ...]:
    """Failures that say nothing of the run, which will report its own."""
    return (LookupError, ValueError) if operator.changes_in_time else (DomainError,)


def _jacobian_differs(operator: Function, states: Array) -> bool:
    state, spread = states[0, : operator.dimension], states.std(axis=0)[: operator.dimension]
    fix = "give it the arguments of h"
    with probing("observations.jacobian", lambda _: fix), suppress(*_unfair(operator)):
        measured = operator.differences(state, spread)
        scale = np.abs(measured).max(axis=1, keepdims=True)
        return bool((np.abs(operator.derivative(state, spread) - measured) > 1e-2 * scale).any())
    return False


def looks_linear(operator: Function, states: Array) -> bool:
    """Whether it is straight near the trial's states, and about the origin at any scale."""
    size = operator.layout.size
    ends = stream(0, "probe").standard_normal((2, 4, size))
    _, parameters, inputs = operator.arrays_for(states[[0] * 4])

    def h(rows: Array) -> Array:
        return operator.h.in_python(operator.time, rows, parameters, inputs)

    for first, second in [
        *(scale * ends for scale in (1e-3, 1, 1e3, 1e6)),
        states[:, :size] + ends,
    ]:
        try:
            with np.errstate(all="ignore"):
                a, b, between = h(first), h(second), h(0.3 * first + 0.7 * second)
                bend = np.abs(0.3 * a + 0.7 * b - between)
        except (ArithmeticError, ValueError):  # Its domain has an edge.
            return False
        rounding = 2e-7 * (np.abs(a) + np.abs(b)).max(axis=0)  # That of float32.
        if not (bend <= 1e-5 * np.abs(a - b).max(axis=0) + rounding).all():
            return False
    return True
