"""Cut an analysis into one for each place of a model, and put the results together again."""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor

import numpy as np

from enkfpaper.base.arrays import Array, Indices
from enkfpaper.base.errors import ConfigError, brief
from enkfpaper.base.progress import warn
from enkfpaper.filters.problem import Problem
from enkfpaper.models.local_domains import LocalDomains
from enkfpaper.observing.operators import Components, Operator

BLOCK = 40_000  # Numbers in the work of one block of local domains, so that it stays in cache.


def gaspari_cohn(r: Array) -> Array:
    """Their fifth-order taper (1999, equation 4.10), of the distance over the half-width."""
    inner, outer = np.minimum(r, 1), np.clip(r, 1, 2)
    near = np.polyval([-1 / 4, 1 / 2, 5 / 8, -5 / 3, 0, 1], inner)
    far = (2 - outer) ** 4 * (2 * outer**2 + 4 * outer - 1) / (24 * outer)
    return np.where(r <= 1, near, far)


def observed_positions(domains: LocalDomains, operator: Operator) -> Array:
    """(p, k): where the operator's values lie."""
    positions = operator.positions
    if isinstance(operator, Components) and (domains.are_components or not operator.size):
        positions = domains.positions[operator.components]
    if positions is None or positions.shape[1] != domains.positions.shape[1]:
        raise ConfigError(
            f"needs each observed value's position, in {domains.positions.shape[1]} coordinates; "
            "use the operator stations on the flow, or give observations.positions for a matrix "
            "or function"
        )
    return positions


def _neighbours(domains: LocalDomains, observed: Array, half_width: float) -> tuple[Indices, Array]:
    """The (n, q) values near each place, and their weights. Padding has the weight 0."""
    from scipy.spatial import KDTree

    points, tree = domains.wrapped(domains.positions), KDTree(observed, boxsize=domains.periods)
    most = max(1, tree.query_ball_point(points, 2 * half_width, return_length=True).max())
    distances, columns = tree.query(points, range(1, most + 1), distance_upper_bound=2 * half_width)
    return np.where(np.isfinite(distances), columns, 0), gaspari_cohn(distances / half_width)


class Localisation:
    def __init__(self, problem: Problem, half_width: float) -> None:
        self.domains = LocalDomains(problem.dynamics.model)
        operator = problem.observation_model.operator
        self.positions = self.domains.wrapped(observed_positions(self.domains, operator))
        self.columns, self.weights = _neighbours(self.domains, self.positions, half_width)
        self.size, self.threads = problem.dynamics.size, problem.dynamics.threads
        reach = np.bincount(self.columns.ravel(), self.weights.ravel(), operator.size)
        if len(lost := np.flatnonzero(reach == 0)):
            warn(
                f"{len(lost):,} of the {operator.size:,} observed values, the first at "
                f"{brief(self.positions[lost[0]].tolist())}, reach no point of the model within "
                f"twice half_width = {half_width:g}, and so have no effect; check the units of the "
                "positions, and give the model periods if its space wraps round"
            )

    def increments(
        self, local: Callable[[Array, Array, Array], Array], anomalies: Array, observed: Array
    ) -> Array:
        """Apply `local(anomalies, observed, weights)` to what lies in and near each domain.

        `anomalies` and the result are (K, m, d) for m ensembles, with any parameters after the
        state. `observed` has a row for each of the operator's values, of zeros at a gap.
        """
        members = len(anomalies)
        values = fields = self.domains.to_points(anomalies[..., : self.size])  # (K, m, n, c)
        if count := anomalies.shape[-1] - self.size:  # Each domain gets a copy of the parameters.
            copies = np.broadcast_to(anomalies[:, :, None, self.size :], (*fields.shape[:3], count))
            values = np.concatenate([fields, copies], axis=-1)
        by_domain = values.transpose(2, 0, 1, 3).reshape(len(self.columns), members, -1)

        def block(part: slice) -> Array:
            nearby = observed.take(self.columns[part], axis=0)
            return local(by_domain[part], nearby, self.weights[part])

        moves = self._in_blocks(block, members).reshape(len(by_domain), *values.shape[:2], -1)
        moves = moves.transpose(1, 2, 0, 3)
        result = self.domains.from_points(moves[..., : fields.shape[-1]])
        if count:  # The parameters move by the mean over the domains that saw something.
            informed = (self.weights * np.take(observed.any(axis=1), self.columns)).any(axis=1)
            result = np.dstack([result, moves[..., -count:].sum(axis=2) / max(1, informed.sum())])
        return result

    def _in_blocks(self, work: Callable[[slice], Array], members: int) -> Array:
        """The blocks do not depend on the threads, so nor does the rounding."""
        size = max(1, BLOCK // (members * max(members, self.columns.shape[1])))
        parts = [slice(start, start + size) for start in range(0, len(self.columns), size)]
        if self.threads == 1 or len(parts) == 1:
            return np.concatenate(list(map(work, parts)))
        with ThreadPoolExecutor(self.threads) as pool:
            return np.concatenate(list(pool.map(work, parts)))
