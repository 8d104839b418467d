"""The gain for any H and any diagonal A. The noise is white, with the variance R."""

import numpy as np

from enkfpaper.base.arrays import Array
from enkfpaper.filters.stiffness import STIFF, Flags, reaches
from enkfpaper.observing.linear_maps import Dense, Selection, times


def smaller_gram(rows: Array) -> Array:
    """Y Y^T or Y^T Y, whichever is smaller; their nonzero eigenvalues are the same."""
    return rows @ rows.T if len(rows) <= rows.shape[1] else rows.T @ rows


def whitener_of(
    derivative: Selection | Dense | None, inflation: Array | float, noise: float
) -> Array | float:
    """W with W (H A H^T + R) W^T = I. With no inflation there is no need for H."""
    white = noise**-0.5 if derivative is None else derivative.whitener(inflation, noise)
    if white is None:
        raise np.linalg.LinAlgError("the inflation has swamped the noise")
    return white


class GeneralGain:
    def __init__(
        self,
        root: Array,
        seen: Array,
        noise: float,
        inflation: Array | float,
        derivative: Selection | Dense | None,
    ) -> None:
        """`root` is the (K, d) X, and `seen` the (K, p) Y that stands for X H^T."""
        self.root, self.seen, self.noise = root, seen, noise
        self.inflation, self.derivative = inflation, derivative

    def implicit(self, innovations: Array) -> Array:
        """(C + A) H^T (H (C + A) H^T + R)^-1. Once whitened, the inverse is (I + Y^T Y)^-1."""
        white = whitener_of(self.derivative, self.inflation, self.noise)
        seen, innovations = times(self.seen, white), times(innovations, white)
        system = smaller_gram(seen) + np.eye(min(seen.shape))
        if len(seen) <= seen.shape[1]:  # By Woodbury's identity.
            weights = np.linalg.solve(system, seen @ innovations.T).T
            solved, increments = innovations - weights @ seen, weights @ self.root
        else:
            solved = np.linalg.solve(system, innovations.T).T
            increments = solved @ (seen.T @ self.root)
        return increments + self._inflated(times(solved, np.transpose(white)))

    def explicit(self, innovations: Array) -> Array:
        """(C + A) H^T / R, the gain of an Euler-Maruyama step."""
        scaled = innovations / self.noise
        return np.linalg.multi_dot([scaled, self.seen.T, self.root]) + self._inflated(scaled)

    def is_stiff(self) -> Flags:
        """Whether H C H^T fails to fit in the room STIFF R - H A H^T."""
        room = STIFF * self.noise
        white = (
            room**-0.5
            if self.derivative is None
            else self.derivative.whitener(-self.inflation, room)
        )
        return np.True_ if white is None else reaches(smaller_gram(times(self.seen, white)), 1)

    def _inflated(self, values: Array) -> Array | float:
        """A H^T applied to (n, p) rows."""
        return 0 if self.derivative is None else self.inflation * self.derivative.transposed(values)
