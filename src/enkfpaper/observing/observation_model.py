"""H and Gamma together: they make noisy values from states, and observations from values."""

import math

import numpy as np
from numpy.random import Generator

from enkfpaper.base.arrays import Array, Indices
from enkfpaper.observing.linear_maps import log_determinant, times, whitener
from enkfpaper.observing.observation import Observation, Sensors, Whitened
from enkfpaper.observing.operators import Operator

REMEMBERED = 4  # Patterns of gaps, whose factors are kept.


class ObservationModel:
    def __init__(
        self, operator: Operator, covariance: Array | float, continuous: bool, order: Indices
    ) -> None:
        """`covariance` is a number, a (p,) diagonal or (p, p), for one value as the filter gets it.

        `order` takes values from the order of the config and of data files to the operator's.
        """
        self.operator, self.covariance = operator, covariance
        self.continuous, self.order = continuous, order
        self.picked = operator.picked
        self._sensors: dict[bytes, Sensors] = {}

    @property
    def variances(self) -> Array | float:
        """The diagonal of the covariance."""
        return np.diag(self.covariance) if np.ndim(self.covariance) == 2 else self.covariance

    def measure(self, states: Array, rng: Generator) -> Array:
        """(n, d) -> (n, p)."""
        if self.picked is None:
            noise = rng.standard_normal((len(states), self.operator.size))
        else:  # Drawn for every component, so that two operators agree on those that they share.
            noise = rng.standard_normal(states.shape)[:, self.picked]
        full = np.ndim(self.covariance) == 2
        root = np.linalg.cholesky(self.covariance) if full else self.covariance**0.5
        return self.operator(states) + times(noise, root)

    def observation(self, rows: Array, variances: Array | None = None) -> Observation | None:
        """From the (n, p) rows of one time, with NaN in gaps, and any variances of their own."""
        whole = len(rows) == 1 and variances is None and not math.isnan(rows.sum())
        if whole and self.picked is not None and isinstance(self.covariance, float):  # The paper's.
            return Observation(self.picked, rows[0], self.covariance, self.continuous)
        present = ~np.isnan(rows)
        if not len(columns := np.flatnonzero(present.any(axis=0))):
            return None
        rows, present = rows[:, columns], present[:, columns]
        if np.ndim(self.covariance) == 2:
            covariance = np.asarray(self.covariance)[np.ix_(columns, columns)]
            values, extra = rows[0], 0.0
            if len(rows) > 1:
                values, covariance, extra = _pool_correlated(rows, present, covariance)
        else:
            each = self.covariance if variances is None else variances
            each = np.broadcast_to(each, (len(rows), self.operator.size))[:, columns]
            values, covariance, extra = (
                (rows[0], each[0], 0.0) if len(rows) == 1 else _pool(rows, each)
            )

        if self.picked is not None and covariance.ndim == 1 and np.ptp(covariance) == 0:
            result = Observation(
                self.picked[columns], values, float(covariance[0]), self.continuous
            )
        else:
            sensors = self._remembered(columns, covariance)
            result = Whitened(columns, times(values, sensors.whitener), 1.0, self.continuous)
            result.sensors, extra = sensors, extra + sensors.log_factor
        result.columns, result.log_factor = columns, extra
        return result

    def _remembered(self, columns: Indices, covariance: Array) -> Sensors:
        diagonal = np.diag(covariance) if covariance.ndim == 2 else covariance
        if (key := columns.tobytes() + diagonal.tobytes()) not in self._sensors:
            if len(self._sensors) >= REMEMBERED:
                self._sensors.clear()
            self._sensors[key] = Sensors(self.operator, columns, covariance)
        return self._sensors[key]


# Repeated values say exactly what their precision-weighted mean says, whatever H is. These return
# that mean, its covariance, and the log density of the rows over that of the mean.


def _log_normal(deviation: Array, covariance: Array) -> float:
    white = whitener(covariance)
    squares = np.square(times(deviation, white)).sum() + len(deviation) * math.log(2 * math.pi)
    return log_determinant(white, len(deviation)) - squares / 2


def _pool(rows: Array, variances: Array) -> tuple[Array, Array, float]:
    present = ~np.isnan(rows)
    pooled = 1 / np.where(present, 1 / variances, 0).sum(axis=0)
    mean = pooled * np.nansum(rows / variances, axis=0)
    density = _log_normal((rows - mean)[present], variances[present])
    return mean, pooled, density - _log_normal(0 * mean, pooled)


def _pool_correlated(rows: Array, present: Array, covariance: Array) -> tuple[Array, Array, float]:
    precision, weighted = np.zeros_like(covariance), np.zeros(len(covariance))
    parts = [(row, seen, np.ix_(seen, seen)) for row, seen in zip(rows, present, strict=True)]
    for row, seen, block in parts:
        inverse = np.linalg.inv(covariance[block])
        precision[block] += inverse
        weighted[seen] += inverse @ row[seen]
    pooled = np.linalg.inv(precision)
    mean = pooled @ weighted
    density = sum(_log_normal((row - mean)[seen], covariance[block]) for row, seen, block in parts)
    return mean, pooled, density - _log_normal(0 * mean, pooled)
