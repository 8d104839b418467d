"""A model as a run steps it: with noise, and with the parameters being estimated."""

from collections.abc import Mapping
from functools import partial
from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from enkfpaper.base.arrays import Array
from enkfpaper.base.errors import ConfigError, DivergenceError
from enkfpaper.base.parallel.pool import Pool
from enkfpaper.models.base import Model
from enkfpaper.models.bounds import Bounds
from enkfpaper.models.calling.workload import Workload
from enkfpaper.models.command.model import Command, CommandStepping
from enkfpaper.models.each_member import EachMember, Failures
from enkfpaper.models.function import FunctionModel, function_stepping, is_random, option
from enkfpaper.models.function_stepping import FunctionStepping
from enkfpaper.models.inputs import Inputs
from enkfpaper.models.layout import Layout
from enkfpaper.models.parameters import Prior, real_settings
from enkfpaper.models.randomness import RNG, with_seeds
from enkfpaper.models.stepping import ClassStepping, Move, Stepping, Varying

CLIMATE_SPIN_UP, CLIMATE_SAMPLES, CLIMATE_GAP = 1000, 2000, 5  # In steps, samples and steps.

Step = float  # Time over dt. It is a whole number, unless the user moves the members.


class ModelNoise(NamedTuple):
    """That of a unit of time."""

    std: Array  # (d,)
    correlation_root: Array | None = None  # (d, d), unless the components are independent.

    def draw(self, count: int, duration: float, rng: Generator) -> Array:
        """(count, d)."""
        normal = rng.standard_normal((count, len(self.std)))
        if self.correlation_root is not None:
            normal = normal @ self.correlation_root
        normal *= duration**0.5 * self.std
        return normal

    def root(self, duration: float) -> Array:
        """An (n, d) square root of its covariance."""
        rows = np.eye(len(self.std)) if self.correlation_root is None else self.correlation_root
        return (rows * (duration**0.5 * self.std))[self.std > 0]


def is_called_for_each_member(model: Model) -> bool:
    """Such calls can be shared among workers. Any other model gets all its members at once."""
    if isinstance(model, FunctionModel):
        return not option(model, "vectorized")
    return isinstance(model, Command)


class Members(NamedTuple):
    """Where they are stepped, and how many of them may fail in one forecast."""

    pool: Pool = Pool()
    max_failed: float = 0


class Dynamics:
    """du = F(u, t) dt + sigma dW. A state is u, followed by any parameters, which stay constant."""

    def __init__(
        self,
        model: Model,
        noise: ModelNoise | None = None,
        priors: Mapping[str, Prior] = {},
        threads: int = 1,
        bounds: Bounds | None = None,
        inputs: Inputs | None = None,
        workload: Workload | None = None,
        members: Members | None = None,
    ) -> None:
        self.model, self.threads, self.dt = model, threads, model.dt
        self.layout = Layout(model.dimension, priors)
        self.size, self.dimension = self.layout.size, self.layout.dimension
        self.noise, self.bounds, self.inputs = noise, bounds, inputs
        # The others are for h alone.
        own, given = real_settings(model), inputs.names if inputs else ()
        self.is_random = is_random(model) and RNG not in (*priors, *given)
        estimated, driving = (tuple(k for k in keys if k in own) for keys in (priors, given))
        self.varying = Varying(estimated, driving, self.is_random)
        self._input_columns = [given.index(name) for name in self.varying.inputs]
        self.stepping: Stepping
        if isinstance(model, FunctionModel):
            self.stepping = function_stepping(model, self.varying, bounds, workload or Workload())
        elif isinstance(model, Command):
            self.stepping = CommandStepping(model, self.varying)
        else:
            self.stepping = ClassStepping(model, self.varying, bounds, threads)
        pool, self.max_failed = members or Members()
        is_apart = pool.is_parallel or self.max_failed or isinstance(model, Command)
        self.each_member = EachMember(self.stepping, pool) if is_apart else None

    def advance(
        self,
        states: Array,
        start: Step,
        end: Step,
        rng: Generator | None = None,
        tally: Array | None = None,
        failures: Failures | None = None,
    ) -> Array:
        """(..., dimension) states moved from step `start` to `end`, as a new array.

        The model noise and a random model's seeds are drawn from `rng`; the noise is left out if
        there is none. `tally` is that of `Bounds.clip`. Members that fail are entered in
        `failures`, if it tolerates them.
        """
        noise, bounds = None if rng is None else self.noise, self.bounds
        if (noise is None and bounds is None and not self.is_random) or not int(end - start):
            return self.drift(states, start, end, failures)
        rows, move, inputs = self._prepared(states, start, end, failures, rng)
        u = self.layout.state(rows)
        for i, step in enumerate(range(int(start), int(end))):
            u, moved = move(u, step * self.dt, inputs[i : i + 1]), None
            if noise is not None and rng is not None:
                if bounds is not None:
                    stepped, u = u, bounds.clip(u)
                    moved = u != stepped
                u += noise.draw(len(u), self.dt, rng)
            if bounds is not None:
                u = bounds.clip(u, tally, moved)
        return self.layout.with_state(rows, u).reshape(states.shape)

    def drift(
        self, states: Array, start: Step, end: Step, failures: Failures | None = None
    ) -> Array:
        """Without the noise, and with no clipping after a step."""
        if not int(end - start):
            return np.array(states, order="C")
        rows, move, inputs = self._prepared(states, start, end, failures)
        u = move(self.layout.state(rows), start * self.dt, inputs)
        return self.layout.with_state(rows, u).reshape(states.shape)

    def _prepared(
        self,
        states: Array,
        start: Step,
        end: Step,
        failures: Failures | None,
        rng: Generator | None = None,
    ) -> tuple[Array, Move, Array]:
        """The states as (K, dimension) rows, what moves them, and its inputs."""
        rows = states.reshape(-1, self.dimension)
        values = self.layout.values(rows, self.varying.parameters)
        if self.inputs is None:
            inputs: Array = np.empty((int(end - start), 3, 0))
        else:
            inputs = self.inputs.over(int(start), int(end)).take(self._input_columns, axis=2)
        if not self.is_random:
            return rows, self._move_of(values, start * self.dt, failures), inputs
        if rng is None:
            raise ConfigError("the model takes rng, and so has no step without noise")
        return rows, partial(self._random_step, values, failures, rng), inputs

    def _move_of(self, values: Array, time: float, failures: Failures | None) -> Move:
        if self.each_member is None:
            return self.stepping.with_parameters(values, time)
        return self.each_member.with_parameters(values, time, failures)

    def _random_step(
        self,
        values: Array,
        failures: Failures | None,
        rng: Generator,
        states: Array,
        time: float,
        inputs: Array,
    ) -> Array:
        return self._move_of(with_seeds(values, rng), time, failures)(states, time, inputs)

    def check_compiled(self) -> None:
        if isinstance(self.stepping, FunctionStepping):
            self.stepping.function.checks.check_latest()

    def climate(self, start: Array, rng: Generator) -> Array:
        """An (n, dimension) R for a free run from `start`: R^T R sums its anomalies' squares."""
        states = [self.advance(start, 0, CLIMATE_SPIN_UP, rng)]
        for i in range(CLIMATE_SAMPLES):
            step = CLIMATE_SPIN_UP + i * CLIMATE_GAP
            states.append(self.advance(states[-1], step, step + CLIMATE_GAP, rng))
        samples = np.array(states[1:])
        if not np.isfinite(np.vdot(samples, samples)):
            fix = "Lower model.dt, or do without the climatology."
            raise DivergenceError("the free run for the climatology", step * self.dt, fix)
        return np.asarray(np.linalg.qr(samples - samples.mean(axis=0), mode="r"))
