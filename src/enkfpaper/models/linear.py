"""A linear model, on which the Kalman filter is exact."""

from functools import cached_property
from typing import Self

import numpy as np
from pydantic import Field, model_validator

from enkfpaper.base.arrays import Array
from enkfpaper.models.base import Model


class Linear(Model):
    """du/dt = M u. This drift is solved exactly; any model noise is added after each step."""

    matrix: list[list[float]] = Field(default=[[0, 1], [-1, 0]], description="M, by rows.")

    @model_validator(mode="after")
    def _is_square(self) -> Self:
        if {len(row) for row in self.matrix} != {len(self.matrix)}:
            raise ValueError(f"matrix = {self.matrix}: give as many rows as columns")
        return self

    @property
    def dimension(self) -> int:
        return len(self.matrix)

    def tendency(self, ensemble: Array) -> Array:
        return ensemble @ np.transpose(self.matrix)

    def evolve(self, ensemble: Array, steps: int, threads: int, time: float = 0.0) -> Array:
        for _ in range(steps):
            # Not a matrix product: BLAS rounds a row differently among different neighbours.
            ensemble = np.einsum("ij,kj->ki", self.step_matrix, ensemble)
        return ensemble

    @cached_property
    def step_matrix(self) -> Array:
        from scipy.linalg import expm

        return expm(self.dt * np.array(self.matrix))
