"""Kuramoto and Sivashinsky's equation, the simplest partial one that is chaotic."""

from functools import cached_property, lru_cache

import numpy as np
from pydantic import Field

from enkfpaper.base.arrays import Array, ComplexArray
from enkfpaper.models.base import InitialLaw, Model
from enkfpaper.models.spectral import etd

SPIN_UP_STEPS, SPIN_UP_DT, INITIAL_STD = 300, 0.5, 0.001**0.5


class KuramotoSivashinsky(Model):
    """u_t = -u u_x - u_xx - u_xxxx at points on a circle, by ETD4RK and with no dealiasing."""

    dt: float = Field(default=0.5, gt=0, description="Time step.")
    size: int = Field(default=128, ge=8, description="The number of points.")
    length: float = Field(
        default=32 * np.pi, gt=0, description="The circumference; by default 32π."
    )

    @property
    def dimension(self) -> int:
        return self.size

    def positions(self) -> Array:
        """In points, as is then the `half_width` of `letkf`."""
        return np.arange(self.size, dtype=np.float64)

    def periods(self) -> float:
        return self.size

    def initial_law(self) -> InitialLaw:
        return InitialLaw(_on_the_attractor(self.size, self.length), *[INITIAL_STD] * 3)

    def tendency(self, ensemble: Array) -> Array:
        modes = np.fft.rfft(ensemble)
        return np.fft.irfft(self._growth_rates * modes + self._advection(modes), self.size)

    def evolve(self, ensemble: Array, steps: int, threads: int, time: float = 0.0) -> Array:
        # Back to points after each step, so that the bits do not depend on where a run stops.
        for _ in range(steps):
            modes = etd.step(np.fft.rfft(ensemble), self._advection, self._weights)
            ensemble = np.fft.irfft(modes, self.size)
        return ensemble

    def _advection(self, modes: ComplexArray) -> ComplexArray:
        """-(u² / 2)_x."""
        return self._half_derivative * np.fft.rfft(np.fft.irfft(modes, self.size) ** 2)

    @cached_property
    def _wavenumbers(self) -> Array:
        return 2 * np.pi * np.fft.rfftfreq(self.size, self.length / self.size)

    @cached_property
    def _half_derivative(self) -> ComplexArray:
        is_nyquist = (
            2 * np.arange(len(self._wavenumbers)) == self.size
        )  # Its slope is 0 at all points.
        return np.where(is_nyquist, 0, -0.5j * self._wavenumbers)

    @cached_property
    def _growth_rates(self) -> Array:
        return self._wavenumbers**2 - self._wavenumbers**4

    @cached_property
    def _weights(self) -> etd.Weights:
        return etd.weights(self._growth_rates, self.dt)


@lru_cache(maxsize=4)
def _on_the_attractor(size: int, length: float) -> Array:
    """Kassam and Trefethen's start, after a time of 150."""
    angles = 2 * np.pi * np.arange(1, size + 1) / size
    model = KuramotoSivashinsky(size=size, length=length, dt=SPIN_UP_DT)
    with np.errstate(all="ignore"):
        return model.advance(np.cos(angles) * (1 + np.sin(angles)), SPIN_UP_STEPS)
