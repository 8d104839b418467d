"""Ordinary code in which Numba is known, or suspected, to differ from Python."""

import math

import numpy as np

POLYNOMIAL = np.poly1d([-0.1, 0.05])
WEIGHTS = np.array([0.1, 0.2], dtype=np.float32)
COUNTS = np.array([100, 120], dtype=np.int8)
DAYS = np.array([20_000, 30_000], dtype=np.int32)
ZEROS = [0, 0]


def repeated_zero(t, y):
    d = [0] * len(y)
    d[0], d[1] = -0.1 * y[0], 0.2 * y[0] - y[1]
    return d


def literal_zeros(t, y):
    d = [0, 0]
    for i in range(2):
        d[i] = -0.1 * y[i]
    return d


def comprehended_zeros(t, y):
    d = [0 for _ in y]
    for i, value in enumerate(y):
        d[i] -= 0.3 * value
    return d


def listed_range(t, y):
    d = list(range(2))
    d[1] = -0.4 * y[1]
    return d


def appended_zeros(t, y):
    d = []
    for _ in y:
        d.append(0)
    d[0] = -0.2 * y[0]
    return d


def filled_slice(t, y):
    d = [0] * 2
    d[:] = [-0.1 * y[0], -0.2 * y[1]]
    return d


def extended(t, y):
    d = [0]
    d += [-0.5 * y[1]]
    return d


def inserted(t, y):
    d = [1] * 1
    d.insert(0, -0.5 * y[0])
    return d


def nested_zeros(t, y):
    m = [[0] * 2 for _ in range(2)]
    m[0][0], m[1][1] = -0.3, -0.6
    return [m[0][0] * y[0], m[1][1] * y[1]]


def copied_zeros(t, y):
    d = list(ZEROS)
    d[1] = -0.7 * y[1]
    return d


def _fill(d, y):
    d[0] = -0.1 * y[0]


def zeros_for_a_helper(t, y):
    d = [0] * 2
    _fill(d, y)
    return d


def zeros_until_later(t, y):
    d = [0] * 2
    d[0] = 0.5 * (2 < t < 2.2)
    return d


def list_of_truths(t, y):
    d = [False] * 2
    d[0] = 3
    return [d[0] - y[0], d[1] - y[1]]


def integer_array(t, y):
    d = np.array([0, 0])
    d[0] = -1.7 * y[0]
    return d - 0.1 * y


def mixed_literals(t, y):
    return np.array([1, -0.5 * y[1]])


def series(t, y):
    total, f = 1.0, 1
    for i in range(1, 30):
        f *= i
        total += (-y[0]) ** i / f
    return [total - 1, -y[1]]


def volume(t, y, area=10_000_000, cells=500_000):
    return -y * 1e19 / (area * cells * 86400 * 365)


def brief_overflow(t, y):
    n = 1 + 4_000_000_000 * int(3.3 < t < 3.5)
    return -y + 1e-19 * (n * n)


def negative_power(t, y, digits=2):
    return -y * 10**-digits


def late_negative_power(t, y):
    return -y * 2 ** (3 - int(t)) / 16


def small_power(t, y, n=3):
    return -y / n**2


def shifted(t, y, bits=70):
    return -y * 1e20 / (1 + (1 << bits))


def huge_count(t, y):
    return [-int(y[0] * 1e20) / 1e21, -y[1]]


def factorial(t, y):
    return -y * math.factorial(3) / 60


def narrow_integers(t, y):
    return -y * (COUNTS + COUNTS) / 1e4


def integer_array_product(t, y):
    return -y * (DAYS * 86400) / 1e11


def single_precision(t, y):
    return -y * (WEIGHTS * 0.3)


def added_truths(t, y):
    return [((y[0] > 0.5) + (y[1] > 0.5)) - y[0], -y[1]]


def summed_truths(t, y):
    return np.sum(y > 0.5) - y


def inverted_truth(t, y):
    return ~(y > 1) - y


def rounded(t, y):
    return round(t, 1) - y


def rounded_to_whole(t, y):
    return round(t) % 3 - y // 2


def overlapping(t, y):
    d = np.append(y, 1.0)
    d[1:] -= d[:-1]
    return -0.1 * d[1:]


def overlapping_for_a_moment(t, y):
    d = np.append(y, 1.0)
    if 5.4 < t < 5.5:
        d[1:] -= d[:-1]
    return -0.1 * d[1:]


def overlapping_copy(t, y):
    d = np.append(y, 1.0)
    d[1:] = d[:-1]
    return -0.1 * d[1:]


def aliased_rows(t, y):
    m = [[0.0] * 2] * 2
    m[0][0] = -0.5
    return [m[0][0] * y[0], m[1][0] * y[1]]


def overwriting_its_state(t, y):
    y *= -0.5
    return y


def polynomial(t, y):
    return POLYNOMIAL(y)


def cancelling(t, y):
    shares = np.exp(y) / np.sum(np.exp(y))
    return [-0.1 * y[0], np.sum(shares) - 1]


def with_nan(t, y):
    return [max(math.nan * 0, -y[0]) if t < 0 else -y[0], np.fmax(np.nan, -y[1])]


def builtin_maximum(t, y):
    return [-max(0, y[0], 1), min([2, -y[1]])]


RATES = {
    function: [1.2, 0.7]
    for name, function in list(globals().items())
    if getattr(function, "__module__", "") == __name__ and not name.startswith("_")
}
