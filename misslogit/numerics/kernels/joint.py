"""The loops of the joint model. Rows are last."""

from functools import cache
from types import ModuleType

import numpy as np
from numpy.polynomial import Chebyshev, Polynomial
from scipy import special

from misslogit.arrays import Array
from misslogit.numerics.kernels.twins import Kernel, double, moderate

_TAIL_TERMS = 22


@cache
def _tail() -> Array:
    """Mills' ratio at z is 1 − t times this polynomial in t = (z − 4) / (z + 4)."""

    def scaled(t: Array) -> Array:
        return np.sqrt(np.pi / 2) * special.erfcx(np.sqrt(8) * (1 + t) / (1 - t)) / (1 - t)

    return Chebyshev.interpolate(scaled, _TAIL_TERMS - 1).convert(kind=Polynomial).coef


def hermite(first: Array, slope: Array, precision: Array) -> list[Array]:
    """The first four derivatives of Φ(a √precision), from the first and slope = a × precision."""
    second = -slope * first
    third = -slope * second - precision * first
    return [first, second, third, -slope * third - 2 * precision * second]


@Kernel
def normal_mixture(variances: Array, weights: Array, a: Array, v: Array) -> Array:
    """5 × rows: Σₖ weightₖ Φ(a / √(varianceₖ + v)), and its first four derivatives in a."""
    precision = 1 / (variances[:, None] + v)
    root = np.sqrt(precision)
    z = a * root
    parts = hermite(np.exp(-0.5 * z * z) * root / np.sqrt(2 * np.pi), z * root, precision)
    return np.array([weights @ part for part in (special.ndtr(z), *parts)])


@normal_mixture.twin
def _(c: ModuleType, variances: Array, weights: Array, a: Array, v: Array) -> Array | None:
    if not moderate(a, v):
        return None
    out = np.empty((5, len(a)))
    c.normal_mixture(*double(variances, weights, _tail(), a, v), out)
    return out
