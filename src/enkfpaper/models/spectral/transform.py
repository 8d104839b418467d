"""A Fourier transform of any length over symbolic numbers: the generator of the compiled FFTs.

Zeros among the inputs cost nothing, and the compiler drops whatever only unused outputs need.
"""

import math
from functools import reduce
from operator import add

from enkfpaper.models.spectral.lanes import ZERO, Complex


def _root(power: int, n: int) -> complex:
    """exp(2 pi i power / n), with exact zeros and equal values wherever symmetry says so."""

    def cosine(quarters: int) -> float:  # of the angle (pi / 2) quarters / n
        folded = abs((quarters + 2 * n) % (4 * n) - 2 * n)
        return math.sin(math.pi / 2 * (n - folded) / n)

    return complex(cosine(4 * power), cosine(4 * power - n))


def _prime(x: list[Complex], sign: int) -> list[Complex]:
    n = len(x)
    if n == 2:
        return [x[0] + x[1], x[0] - x[1]]
    pairs = range(1, n // 2 + 1)
    sums, differences = ({j: x[j] + x[-j] * s for j in pairs} for s in (1, -1))
    result = [reduce(add, sums.values(), x[0])] * n
    for k in pairs:
        even = reduce(add, (sums[j] * _root(j * k, n).real for j in pairs), x[0])
        odd = reduce(add, (differences[j] * (1j * _root(j * k, n).imag) for j in pairs), ZERO)
        result[k], result[-k] = even + odd * sign, even - odd * sign
    return result


def transform(x: list[Complex], sign: int) -> list[Complex]:
    """X[k] = sum_j x[j] exp(sign 2 pi i j k / n)."""
    n = len(x)
    if n == 1:
        return x
    p = next(f for f in range(n, 1, -1) if n % f == 0 and all(f % g for g in range(2, f)))
    q = n // p
    if q == 1:
        return _prime(x, sign)

    if q % p:  # Coprime factors need no twiddles (Good and Thomas).
        inner = [_prime([x[(i * q + j * p) % n] for i in range(p)], sign) for j in range(q)]
        outer = [transform([row[k] for row in inner], sign) for k in range(p)]
        return [outer[k % p][k % q] for k in range(n)]

    inner = [transform(x[j::p], sign) for j in range(p)]  # Cooley and Tukey
    outer = [
        _prime([inner[j][k] * _root(sign * j * k, n) for j in range(p)], sign) for k in range(q)
    ]
    return [outer[k % q][k // q] for k in range(n)]
