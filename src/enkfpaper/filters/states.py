"""What a filter believes at one time: an ensemble, or a Gaussian. A state never changes."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Protocol, Self

import numpy as np

from enkfpaper.base.arrays import Array, Arrays, computed_once, row_mean
from enkfpaper.filters.quantiles import mixture_quantiles, normal_quantiles, sample_quantiles

HUGE = 1e280  # A sum of squares beyond this would overflow in the scores.


class Map(Protocol):
    """An observation operator H, from d components to p values."""

    def view(self, states: Array) -> Array:
        """(..., d) -> (..., p). It may return its argument."""

    def tangent(self, state: Array, spread: Array, rows: Array) -> Array:
        """Its derivative at a (d,) state with this (d,) spread, applied to (n, d) rows."""


class State(ABC):
    members: Array  # (K, d). A Gaussian has one member, its mean.
    mean: Array  # (d,)
    root: Array  # (n, d), with the covariance C = root^T root.
    variances: Array  # (d,): the diagonal of C.
    log_weights: Array | None = None  # (K,), normalised; None if the members count alike.

    @computed_once
    def spread(self) -> Array:
        return np.sqrt(self.variances)

    @abstractmethod
    def through(self, operator: Map) -> "State":
        """The distribution of H u."""

    @abstractmethod
    def inflated(self, factor: float) -> "State":
        """With its anomalies multiplied by `factor`."""

    @abstractmethod
    def with_members(self, members: Array) -> "State": ...

    @abstractmethod
    def is_bounded(self) -> bool: ...

    @abstractmethod
    def arrays(self) -> Arrays:
        """What `load_state` rebuilds it from."""

    # These take many states at once, since one small state is less work than one call of NumPy.

    @classmethod
    def moments(cls, states: Sequence[Self]) -> tuple[Array, Array]:
        """The (states, d) means and variances."""
        return np.array([s.mean for s in states]), np.array([s.variances for s in states])

    @classmethod
    @abstractmethod
    def quantiles(cls, states: Sequence[Self], levels: Array, noise: Array | None = None) -> Array:
        """(states, levels, d), after adding any normal noise of these (states, d) variances."""


class Ensemble(State):
    """Any axes of `members` before the last two are independent trials."""

    def __init__(self, members: Array, divisor: int, log_weights: Array | None = None) -> None:
        """The sum in C is divided by `divisor`. Any (K,) `log_weights` are normalised."""
        # The order in memory bears on how sums round.
        self.members = np.ascontiguousarray(members)
        self.divisor, self.log_weights = divisor, log_weights

    @computed_once
    def mean(self) -> Array:
        if self.log_weights is None:
            return row_mean(self.members)
        return np.exp(self.log_weights) @ self.members

    @computed_once
    def root(self) -> Array:
        anomalies = self._anomalies()
        anomalies *= self.divisor**-0.5
        return anomalies

    @computed_once
    def variances(self) -> Array:
        anomalies = self._anomalies()
        return np.einsum("...ki,...ki->...i", anomalies, anomalies) / self.divisor

    def _anomalies(self) -> Array:
        mean = self.mean
        anomalies = self.members - (mean if mean.ndim == 1 else mean[..., None, :])
        if self.log_weights is not None:
            anomalies *= np.sqrt(len(anomalies) * np.exp(self.log_weights))[:, None]
        return anomalies

    def through(self, operator: Map) -> "Ensemble":
        predicted = operator.view(self.members)
        if predicted is self.members:
            return self
        return Ensemble(predicted, self.divisor, self.log_weights)

    def inflated(self, factor: float) -> "Ensemble":
        members = self.members - self.mean
        members *= factor
        members += self.mean
        return self.with_members(members)

    def with_members(self, members: Array) -> "Ensemble":
        return Ensemble(members, self.divisor, self.log_weights)

    def is_bounded(self) -> bool:
        flat = self.members.ravel()
        return bool(flat.dot(flat) < HUGE)

    def arrays(self) -> Arrays:
        arrays = {"members": self.members, "divisor": np.array([self.divisor], dtype=np.float64)}
        return arrays if self.log_weights is None else arrays | {"log_weights": self.log_weights}

    @classmethod
    def moments(cls, states: Sequence[Self]) -> tuple[Array, Array]:
        if cls is not Ensemble or len(states) == 1 or states[0].log_weights is not None:
            return super().moments(states)
        stack = Ensemble(np.array([state.members for state in states]), states[0].divisor)
        return stack.mean, stack.variances

    @classmethod
    def quantiles(cls, states: Sequence[Self], levels: Array, noise: Array | None = None) -> Array:
        members, weights = np.array([state.members for state in states]), None
        if states[0].log_weights is not None:
            weights = np.exp(np.array([state.log_weights for state in states]))
        if noise is None:
            return sample_quantiles(members, weights, levels)
        return mixture_quantiles(members, weights, np.sqrt(noise), levels)


class Gaussian(State):
    """Held by a square root, which keeps C positive and loses half as many digits as C would."""

    def __init__(self, mean: Array, root: Array) -> None:
        self.mean, self.root, self.members = mean, root, mean[None]

    @computed_once
    def variances(self) -> Array:
        return np.add.reduce(self.root * self.root, axis=-2)

    def through(self, operator: Map) -> "Gaussian":
        mean = operator.view(self.mean)
        if mean is self.mean:
            return self
        return Gaussian(mean, operator.tangent(self.mean, self.spread, self.root))

    def inflated(self, factor: float) -> "Gaussian":
        return Gaussian(self.mean, factor * self.root)

    def with_members(self, members: Array) -> "Gaussian":
        return Gaussian(members[0], self.root)

    def is_bounded(self) -> bool:
        flat = self.root.ravel()
        return bool(self.mean.dot(self.mean) + flat.dot(flat) < HUGE)

    def arrays(self) -> Arrays:
        return {"mean": self.mean, "root": self.root}

    @classmethod
    def moments(cls, states: Sequence[Self]) -> tuple[Array, Array]:
        if len(states) == 1 or len({state.root.shape for state in states}) > 1:
            return super().moments(states)
        shape = len(states), *states[0].root.shape  # Concatenating is quicker than stacking.
        roots = np.concatenate([s.root for s in states]).reshape(shape)
        stack = Gaussian(np.concatenate([s.members for s in states]), roots)
        return stack.mean, stack.variances

    @classmethod
    def quantiles(cls, states: Sequence[Self], levels: Array, noise: Array | None = None) -> Array:
        means, variances = cls.moments(states)
        stds = np.sqrt(variances if noise is None else variances + noise)
        return normal_quantiles(means, stds, levels)


def load_state(arrays: Arrays) -> State:
    if "members" in arrays:
        return Ensemble(arrays["members"], int(arrays["divisor"][0]), arrays.get("log_weights"))
    return Gaussian(arrays["mean"], arrays["root"])
