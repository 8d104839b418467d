"""Find the maximum of a log-likelihood, its standard errors, and what is doubtful about them."""

import math
from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize

from enkfpaper.base.arrays import Array
from enkfpaper.stages.tuning.curvature import (
    DROP,
    NEGLIGIBLE,
    LogLikelihood,
    Quadratic,
    Side,
    ladder,
    quadratic,
    reach,
    side,
    terrain,
)

ROUNDS = 4  # Of the simplex search. Each starts afresh from the best point so far.
TRIALS_PER_NUMBER = 150  # In one round.
NARROW = 1 / 128  # The stencil for a smooth likelihood, as a share of the wide one.
FLAT = 1e-4  # The least information in a direction, as a share of that along the axes.
RIVAL = 10.0  # Another hill that comes this near the maximum is worth a warning.


class Optimum(NamedTuple):
    point: Array  # (n,)
    errors: Array  # (n,) standard errors: NaN on a boundary, and infinite in a flat direction.
    has_converged: bool
    at_boundary: dict[int, int]  # For these axes: -1 at the low end, and 1 at the high one.
    flat: list[int]  # Axes that the data do not determine, alone or together.
    roughness: float  # 0 if the likelihood is smooth.
    rivalled: list[int]  # Axes along which there is another maximum, nearly as high.


class _Best:
    """A log-likelihood that remembers its highest point."""

    def __init__(self, likelihood: LogLikelihood, start: Array) -> None:
        self.likelihood, self.point, self.value = likelihood, start, likelihood(start)

    def __call__(self, point: Array) -> float:
        if (value := self.likelihood(point)) > self.value:
            self.point, self.value = point.copy(), value
        return value


def maximise(likelihood: LogLikelihood, limits: Array) -> Optimum | None:
    """From the origin, in first steps of 1, within the (n, 2) limits. None if all trials fail."""
    best = _Best(likelihood, np.zeros(len(limits)))
    for _ in range(ROUNDS):
        has_converged = _simplex_search(best, limits)
        if best.value == -math.inf:
            return None
        reached = best.value
        found = _inspected(best, best.point, limits)
        # A simplex can stall, as on the plateau where a noise is too small to matter.
        gain = best.value - max(reached, likelihood(found.point))
        if has_converged and gain <= max(NEGLIGIBLE, 2 * found.roughness):
            return found
    return found._replace(point=best.point, has_converged=False)


def _simplex_search(best: _Best, limits: Array) -> bool:
    """Nelder and Mead's method needs no derivative, and only ranks a trial that fails."""
    start, size = best.point, len(limits)
    signs = np.where(start + 1 <= limits[:, 1], 1, -1)
    simplex = np.clip(np.vstack([start, start + np.diag(signs)]), *limits.T)
    if all(best(vertex) == -math.inf for vertex in simplex):
        for vertex in np.clip(np.vstack([k * np.eye(size) for k in (-1, 3, -3)]), *limits.T):
            best(vertex)
        return False
    options = {
        "initial_simplex": simplex,
        "xatol": 0.05,
        "fatol": NEGLIGIBLE,
        "maxfev": TRIALS_PER_NUMBER * size,
        "adaptive": size > 2,
    }
    search = minimize(
        lambda x: -best(x), start, method="Nelder-Mead", bounds=limits, options=options
    )
    return bool(search.success)


def _inspected(likelihood: LogLikelihood, point: Array, limits: Array) -> Optimum:
    errors, at_boundary, flat, ladders = np.full(len(point), np.nan), {}, [], {}
    rise, rivalled = 0.0, []
    for i, axis in enumerate(np.eye(len(point))):
        ways = [(-axis, point[i] - limits[i, 0]), (axis, limits[i, 1] - point[i])]
        low, high = (side(likelihood, point, *way) for way in ways)
        if not (low.falls or high.falls):
            flat.append(i)
        elif min(low.drop, high.drop) <= NEGLIGIBLE:
            at_boundary[i] = -1 if low.drop < high.drop else 1
        else:
            ladders[i] = [
                ladder(likelihood, point, *ways[0], low),
                ladder(likelihood, point, *ways[1], high),
            ]
            for direction, rungs in zip((-axis, axis), ladders[i], strict=True):
                beyond = terrain(likelihood, point, direction, rungs)
                rise = max(rise, beyond.jumps)
                if beyond.next_top < RIVAL and i not in rivalled:
                    rivalled.append(i)
    point, roughness = _with_idle_axes_reset(likelihood, point, flat), 0.0
    if ladders:
        point, errors[list(ladders)], roughness = _refined(likelihood, point, ladders, rise)
    errors[flat] = np.inf
    undetermined = np.flatnonzero(np.isinf(errors)).tolist()
    return Optimum(
        point, errors, True, at_boundary, undetermined, roughness, [] if roughness else rivalled
    )


def _with_idle_axes_reset(likelihood: LogLikelihood, point: Array, flat: list[int]) -> Array:
    """A setting that has no effect keeps its given value."""
    for i in flat:
        reset = np.where(np.arange(len(point)) == i, 0, point)
        if likelihood(reset) >= likelihood(point) - 1e-9:
            point = reset
    return point


def _is_smooth(fit: Quadratic) -> bool:
    # Over the whole width, the information is about 4 if the narrow stencil tells of the wide one.
    diagonal = fit.information.diagonal()
    return fit.roughness < 0.05 * diagonal.min() and diagonal.max() < 40 * NARROW**2


def _refined(
    likelihood: LogLikelihood, point: Array, ladders: dict[int, list[list[Side]]], rise: float
) -> tuple[Array, Array, float]:
    """The point, the errors along the axes that have `ladders`, and the roughness.

    `rise` is the height of the jumps that the ladders found.
    """
    axes = np.eye(len(point))[list(ladders)]
    if rise <= NEGLIGIBLE:
        lengths = NARROW * np.array([min(r[0].distance for r in both) for both in ladders.values()])
        fit = quadratic(likelihood, point, arms := axes * lengths[:, None])
        if fit is not None and _is_smooth(fit):
            point, fit = _after_newtons_steps(likelihood, point, arms, fit)
            least = FLAT * fit.information.diagonal().mean()
            return point, lengths * _errors(fit.information, least), 0.0
    # The arms must be long enough for the curvature to show through the jumps.
    drop = 4 * (DROP + rise)
    lengths = np.array([min(reach(rungs, drop) for rungs in both) for both in ladders.values()])
    if (fit := quadratic(likelihood, point, axes * lengths[:, None])) is None:
        return point, np.full(len(axes), np.nan), rise
    # Any point that is within a jump of the top could as well have been the best.
    roughness = rise or min(fit.roughness, DROP)
    return point, lengths * _errors(fit.information, roughness) * (1 + roughness) ** 0.5, roughness


def _after_newtons_steps(
    likelihood: LogLikelihood, point: Array, arms: Array, fit: Quadratic
) -> tuple[Array, Quadratic]:
    """The simplex only comes near the maximum."""
    for _ in range(4):
        step = np.linalg.lstsq(fit.information, fit.gradient, rcond=FLAT)[0]
        moved = point + np.clip(step, -1 / NARROW, 1 / NARROW) @ arms
        if not likelihood(moved) > likelihood(point):
            break
        point = moved
        again = None if np.abs(step).max() < 0.1 else quadratic(likelihood, point, arms)
        if again is None or not _is_smooth(again):
            break
        fit = again
    return point, fit


def _errors(information: Array, least: float) -> Array:
    """The (n,) standard errors; infinite along directions with no more than that information."""
    values, vectors = np.linalg.eigh(information)
    is_flat = values <= least
    errors = np.sqrt(vectors[:, ~is_flat] ** 2 @ (1 / values[~is_flat]))
    return np.where(np.square(vectors[:, is_flat]).sum(axis=1) > 1e-3, np.inf, errors)
