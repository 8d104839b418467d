"""The extended Kalman filter's settings. `square_root_kalman.py` runs it."""

from typing import ClassVar

from enkfpaper.filters.base import INFLATION_RADIUS, LAG, Filter, Lag
from enkfpaper.filters.method import Method
from enkfpaper.filters.problem import Problem


class ExtendedKalman(Filter):
    """The extended Kalman filter, linearised by finite differences. It holds d × d numbers."""

    supports: ClassVar = ("additive_inflation", "multiplicative_inflation")
    lacks: ClassVar = ("outside_model", "program")
    assumption: ClassVar = "A model and H that are linear within the errors"
    expense: ClassVar = "2 d model runs, and d × d numbers"

    lag: Lag = LAG
    inflation_radius: float | None = INFLATION_RADIUS

    def method_for(self, problem: Problem) -> Method:
        # Imported here, since reading a config should not wait for SciPy.
        from enkfpaper.filters.square_root_kalman import SquareRootKalman

        return SquareRootKalman(problem, self.multiplicative_inflation, self.lag)

    def rows(self, dimension: int) -> int:
        return 2 * dimension + 10
