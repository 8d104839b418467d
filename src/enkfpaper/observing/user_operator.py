"""A user's h as the operator."""

import copy
from collections.abc import Callable
from typing import Any, Self

import numpy as np

from enkfpaper.base.arrays import Array, Indices
from enkfpaper.base.returned import as_result
from enkfpaper.models.base import Model
from enkfpaper.models.calling.member_function import Declared, MemberFunction, name_of
from enkfpaper.models.calling.workload import Workload
from enkfpaper.models.domain import blaming, check_domain
from enkfpaper.models.inputs import Inputs
from enkfpaper.models.tangent import linearise
from enkfpaper.observing.operators import Operator, nearest_turn
from enkfpaper.observing.sensor_arguments import Surroundings, sensor_arguments


class Function(Operator):
    """It stands at one step of the run. If h takes parameters, it reads them after the state."""

    periods: Array | None = None  # (p,), if some of its values are angles, which it may wrap.

    def __init__(
        self,
        function: Callable[..., Any],
        size: int,
        given: Surroundings,
        declared: Declared,
        is_linear: bool,
        jacobian: Callable[..., Any] | None = None,
    ) -> None:
        self.given, self.size, self.name = given, size, name_of(function)
        arguments = sensor_arguments(function, given)
        self.h = MemberFunction(function, arguments, (size,), declared, Workload())
        self.layout = given.layout
        self.dimension = self.layout.dimension if arguments.parameters else self.layout.size
        self._is_linear, self.jacobian = is_linear and not arguments.parameters, jacobian
        self.jacobian_arguments = jacobian and sensor_arguments(jacobian, given)
        self.changes_in_time = arguments.changes_in_time
        self._matrix: list[Array] = []  # Once known, if it is the same at all times.
        # Until it is placed in a run, for the trials.
        self.step: float = 1
        self.inputs = dict.fromkeys(given.inputs, 1.0)

    def for_run(self, workload: Workload) -> Self:
        twin, h = copy.copy(self), self.h
        twin.h = MemberFunction(h.function, h.arguments, h.shape, h.declared, workload)
        return twin

    def for_truth(self, model: Model) -> Self:
        twin, h = copy.copy(self), self.h
        arguments = sensor_arguments(h.function, self.given._replace(model=model), of_truth=True)
        twin.h = MemberFunction(h.function, arguments, h.shape, h.declared, Workload())
        return twin

    def at(self, step: float, inputs: Inputs | None) -> Self:
        twin = copy.copy(self)
        twin.step = step
        if inputs is not None:
            twin.inputs = dict(zip(inputs.names, inputs.at(np.array([step]))[0], strict=True))
        if self.changes_in_time:
            twin._matrix = []
        return twin

    @property
    def time(self) -> float:
        return float(self.step * self.given.model.dt)

    def arrays_for(self, states: Array) -> tuple[Array, Array, Array]:
        """From (K, dimension or more) rows: the states, parameters and inputs that h gets."""
        arguments, own = self.h.arguments, self.layout.state(states)
        own = own if self.given.bounds is None else self.given.bounds.clip(own)
        parameters = self.layout.values(states, arguments.parameters)
        return np.ascontiguousarray(own), parameters, arguments.inputs_among(self.inputs, self.name)

    def __call__(self, states: Array) -> Array:
        rows = states.reshape(-1, states.shape[-1])
        values = self.h(self.step, self.time, *self.arrays_for(rows))
        if self.periods is not None and len(rows) > 1:
            values = _on_one_turn(values, self.periods)
        return values.reshape(*states.shape[:-1], -1)

    def check_domain(self, states: Array, columns: Indices | slice) -> None:
        own, parameters, inputs = self.arrays_for(states)
        values = self.h.in_python(self.time, own, parameters, inputs)[:, columns]
        check_domain(
            self.name, self.time, own, values, lambda k: self.h.varying(parameters[k], inputs)
        )

    def check_compiled(self) -> None:
        self.h.checks.check_latest()

    @property
    def is_linear(self) -> bool:
        return self._is_linear

    def derivative(self, state: Array, spread: Array) -> Array:
        state, spread = state[: self.dimension], spread[: self.dimension]
        if self.jacobian is not None:
            return self._declared_derivative(self.jacobian, state, spread)
        if self.is_linear and self.given.bounds is None:
            if not self._matrix:
                self._matrix.append(self._linear_part())
            return self._matrix[0]
        return self.differences(state, spread)

    def differences(self, state: Array, spread: Array) -> Array:
        """The (p, dimension) derivative, by finite differences."""
        with blaming("a state beside the estimate"):
            return linearise(self, state, spread, bounds=self.given.bounds)[1].T

    def _declared_derivative(
        self, jacobian: Callable[..., Any], state: Array, spread: Array
    ) -> Array:
        """It is by the state alone, so any by the parameters comes from finite differences."""
        arguments, size = self.jacobian_arguments, self.layout.size
        assert arguments is not None
        values = self.layout.values(state[None], arguments.parameters)
        keywords = arguments.shared(self.time, arguments.inputs_among(self.inputs, self.name))
        keywords |= dict(zip(arguments.parameters, values[0].tolist(), strict=True))
        leading = (self.time,) if arguments.has_leading_time else ()
        rows = np.atleast_2d(jacobian(*leading, state[:size].copy(), **keywords))
        by_state = as_result(rows, (self.size, size), name_of(jacobian))
        if self.dimension == size:
            return by_state

        def of_parameters(rows: Array) -> Array:
            return self(np.hstack([np.tile(state[:size], (len(rows), 1)), rows]))

        return np.hstack([by_state, linearise(of_parameters, state[size:], spread[size:])[1].T])

    def _linear_part(self) -> Array:
        origin = self(np.zeros(self.dimension))
        step = 2.0 ** np.ceil(np.log2(1 + np.abs(origin).max()))  # Large against any offset.
        starts = range(0, self.dimension, 64)
        units = (step * np.eye(min(64, self.dimension - i), self.dimension, i) for i in starts)
        return (np.vstack([self(block) for block in units]) - origin).T / step


def _on_one_turn(angles: Array, periods: Array) -> Array:
    """(n, p) rows, gathered about their circular mean, so that 359 and 1 are neighbours."""
    radians = 2 * np.pi / np.where(periods > 0, periods, np.inf)
    offset = np.angle(np.exp(1j * radians * (angles - angles[0])).sum(axis=0))
    return nearest_turn(angles, angles[0] + offset * periods / (2 * np.pi), periods)
