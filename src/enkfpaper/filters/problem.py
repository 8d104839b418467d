"""All that a filter may know, apart from the observed values."""

from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from enkfpaper.base.arrays import Array
from enkfpaper.models.dynamics import Dynamics
from enkfpaper.observing.observation_model import ObservationModel


class Start(NamedTuple):
    """The distribution at time 0, of the d components of the state and then the parameters."""

    mean: Array
    std: Array

    def draw(self, count: int, rng: Generator) -> Array:
        """(count, dimension) members."""
        return self.mean + self.std * rng.standard_normal((count, len(self.mean)))

    def root(self) -> Array:
        """A square root of its covariance, of the shape (dimension, dimension)."""
        return np.diag(self.std)


class Problem(NamedTuple):
    dynamics: Dynamics
    observation_model: ObservationModel
    start: Start
    inflation: Array | float  # The diagonal of A, or α² for α² I.
    seed: int
