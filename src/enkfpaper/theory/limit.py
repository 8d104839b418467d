"""Section 5: where the discrete filter goes as h falls, with Gamma = Gamma_0 / h^s."""

from typing import cast

import numpy as np
from numpy.random import Generator

from enkfpaper.arrays import Array, stream
from enkfpaper.claims.claim import Claim, verdict_of
from enkfpaper.filters.enkf import EnKF
from enkfpaper.stages.loop import assimilate
from enkfpaper.stages.truth import trajectory
from enkfpaper.theory.cases import Setup, observing_all
from enkfpaper.theory.finding import Curve, Finding, Panel, log_rms_slope, monte_carlo

DT, STEPS = 2.0**-13, 2**12  # The continuous filter's step, up to T = 1/2.
GAPS = 2 ** np.arange(3, 9)  # h / DT
MEMBERS = 10
LEAST_ORDER = 0.4  # Multiplicative noise allows a strong order of 1/2; this leaves sampling room.


class _Replay:
    """Stands in for a generator, to give the filter perturbations from a fixed Brownian path."""

    def __init__(self, draws: Array) -> None:
        self.draws = iter(draws)

    def standard_normal(self, shape: tuple[int, ...]) -> Array:
        return next(self.draws).reshape(shape).copy()


def continuous_limit(setup: Setup, powers: tuple[float, float] = (1, 2)) -> Finding:
    """`powers` are the s that should give the continuous filter, and the free run. Gamma_0 = I."""
    model = setup.cases["lorenz96"].model.replace(dt=DT)
    truth = trajectory(model, setup.truth("lorenz96")[0], STEPS)
    method = EnKF(members=MEMBERS, scheme="euler_maruyama")

    def final(start: Array, path: Array, gap: int, power: float) -> Array:
        # Standardised increments over `gap` steps: of B in row 0, of each member's W after it.
        noise = path.reshape(-1, gap, *path.shape[1:]).sum(axis=1) / np.sqrt(gap)
        variance = (gap * DT) ** -power
        data = truth[gap::gap] + variance**0.5 * noise[:, 0]
        schedule = observing_all(data, gap, variance, continuous=gap == 1)
        replay = cast(Generator, _Replay(noise[:, 1:]))
        for cycle in assimilate(model, method, start, schedule, replay):
            state = cycle.analysis
        return state

    distances = np.empty((2, max(4, setup.trials // 25), len(GAPS)))
    for trial in range(distances.shape[1]):
        rng = stream(setup.seed, "limit", trial)
        start = method.start(model, truth[0], np.ones(model.dimension), rng)
        path = rng.standard_normal((STEPS, 1 + MEMBERS, model.dimension))
        limits = final(start, path, 1, 1), model.advance(start, STEPS)
        for i, (power, limit) in enumerate(zip(powers, limits, strict=True)):
            ends = np.array([final(start, path, int(gap), power) for gap in GAPS])
            distances[i, trial] = np.square(ends - limit).sum(axis=2).mean(axis=1)

    finding, h = Finding([], {}), GAPS * DT
    for name, power, squares in zip(
        ("continuous_filter", "free_run"), powers, distances, strict=True
    ):
        curve, target = monte_carlo("measured", squares, "points"), name.replace("_", " ")
        order = log_rms_slope(np.log(h), curve.values)
        finding.claims.append(
            Claim(
                f"continuous_limit.{name}",
                f"with s = {power:g} the discrete filter tends to the {target}",
                f"the root-mean-square distance has order ≥ {LEAST_ORDER} in h",
                order,
                f"order {order:.2f}",
                verdict_of(order >= LEAST_ORDER),
            )
        )
        guide = Curve("order 1/2", curve.values[0] * h / h[0], "reference")
        title, curves = f"s = {power:g}: from the {target}", {"distance": curve, "guide": guide}
        finding.panels[name] = Panel(title, "h", "mean-square distance", h, curves, "xy")
    return finding
