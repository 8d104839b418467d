"""Lorenz's 1996 model of a quantity around a circle of latitude."""

from pydantic import Field

from enkfpaper.arrays import Array
from enkfpaper.models.runge_kutta import CompiledOde


class Lorenz96(CompiledOde):
    """u_i' = (u_{i+1} - u_{i-2}) u_{i-1} - u_i + F, with cyclic indices, by RK4."""

    size: int = Field(default=40, ge=4, description="The number of components.")
    forcing: float = Field(default=8, description="F.")

    @property
    def dimension(self) -> int:
        return self.size

    def parameters(self) -> list[float]:
        return [self.forcing]

    @staticmethod
    def rates(u: Array, parameters: Array, out: Array) -> None:
        for i in range(len(u)):
            out[i] = (u[i + 1 - len(u)] - u[i - 2]) * u[i - 1] - u[i] + parameters[0]
