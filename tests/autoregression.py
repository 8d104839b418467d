"""Short records of x' = a x + noise, with a Kalman likelihood and an optimiser of their own."""

import math

import numpy as np
from scipy.optimize import minimize

PRIOR_VARIANCE = 4.0  # Of x at time 0, about a mean of 0.


def record(seed):
    """The values at times 1, 2, ..., with gaps."""
    rng = np.random.default_rng(seed)
    a, noise, x, values = rng.uniform(0.2, 0.95), rng.uniform(0.3, 1.5), 2 * rng.normal(), []
    for _ in range(rng.integers(15, 50)):
        x = a * x + rng.normal()
        values.append(x + noise * rng.normal() if rng.random() > 0.15 else math.nan)
    return values


def log_likelihood(values, model_variance, noise_variance, a):
    mean, variance, total = 0.0, PRIOR_VARIANCE, 0.0
    for value in values:
        mean, variance = a * mean, a * a * variance + model_variance
        if math.isnan(value):
            continue
        expected, innovation = variance + noise_variance, value - mean
        if not 0 < expected < math.inf:
            return -math.inf
        total -= (math.log(2 * math.pi * expected) + innovation * innovation / expected) / 2
        mean += variance / expected * innovation
        variance *= noise_variance / expected
    return total


def rise_from(values, model_noise, noise, a):
    """What a climb gains. It goes by the variances, in which 0 is a point like any other."""
    start = [model_noise**2, noise**2, a]
    climb = minimize(
        lambda x: min(-log_likelihood(values, *x.tolist()), 1e10),
        start,
        method="L-BFGS-B",
        bounds=[(0, None), (0, None), (None, None)],
    )
    return -climb.fun - log_likelihood(values, *start)
