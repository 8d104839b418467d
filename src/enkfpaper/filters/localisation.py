"""Cut an analysis into one for each place of a model, and put the results together again."""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor

import numpy as np

from enkfpaper.base.arrays import Array, Indices
from enkfpaper.filters.geometry import Space, gaspari_cohn
from enkfpaper.models.local_domains import LocalDomains

BLOCK = 40_000  # Numbers in the work of one block of local domains, so that it stays in cache.


def _neighbours(domains: LocalDomains, observed: Array, half_width: float) -> tuple[Indices, Array]:
    """The (n, q) values near each place, and their weights. Padding has the weight 0."""
    from scipy.spatial import KDTree

    points, tree = domains.wrapped(domains.positions), KDTree(observed, boxsize=domains.periods)
    most = max(1, tree.query_ball_point(points, 2 * half_width, return_length=True).max())
    distances, columns = tree.query(points, range(1, most + 1), distance_upper_bound=2 * half_width)
    return np.where(np.isfinite(distances), columns, 0), gaspari_cohn(distances / half_width)


class Localisation:
    def __init__(self, space: Space, positions: Array, half_width: float) -> None:
        """For values at these (p, k) positions, within the periods."""
        self.domains, self.positions = space.domains, positions
        self.columns, self.weights = _neighbours(self.domains, positions, half_width)
        self.layout, self.threads = space.problem.dynamics.layout, space.problem.dynamics.threads

    def reach(self) -> Array:
        """The (p,) sum of each value's weights."""
        sums = np.bincount(self.columns.ravel(), self.weights.ravel(), len(self.positions))
        return sums.astype(np.float64)

    def increments(
        self, local: Callable[[Array, Array, Array], Array], anomalies: Array, observed: Array
    ) -> Array:
        """Apply `local(anomalies, observed, weights)` to what lies in and near each domain.

        `anomalies` and the result are (K, m, d) for m ensembles, with any parameters after the
        state. `observed` has a row for each of the positions, of zeros at a gap.
        """
        members, (state, parameters) = len(anomalies), self.layout.split(anomalies)
        values = fields = self.domains.to_points(state)  # (K, m, n, c)
        if count := parameters.shape[-1]:  # Each domain gets a copy of the parameters.
            copies = np.broadcast_to(parameters[:, :, None], (*fields.shape[:3], count))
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
