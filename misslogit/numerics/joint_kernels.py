"""The loops over rows that take most of the joint model's time.

Each is written here in numpy, and again in ``_joint_loops.h``; see ``kernels.py``. Rows are last.
"""

from functools import cache

import numpy as np
from numpy.polynomial import Chebyshev, Polynomial
from scipy import special

from misslogit.numerics import kernels
from misslogit.numerics.kernels import double
from misslogit.storage.records import Array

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


def normal_mixture(variances: Array, weights: Array, a: Array, v: Array) -> Array:
    """5 × rows: Σₖ weightₖ Φ(a / √(varianceₖ + v)), and its first four derivatives in a."""
    if kernels.compiled is not None:
        out = np.empty((5, len(a)))
        kernels.compiled.normal_mixture(*double(variances, weights, _tail(), a, v), out)
        return out
    precision = 1 / (variances[:, None] + v)
    root = np.sqrt(precision)
    z = a * root
    parts = hermite(np.exp(-0.5 * z * z) * root / np.sqrt(2 * np.pi), z * root, precision)
    return np.array([weights @ part for part in (special.ndtr(z), *parts)])


def log_logistic(z: Array) -> Array:
    """−log(1 + exp(−z)) in single precision. What it gives for a NaN is arbitrary."""
    if kernels.compiled is None:
        z = z.astype(np.float32)
        return np.minimum(z, 0) - np.log(1 + np.exp(-np.abs(z)))
    out = np.empty(z.shape, np.float32)
    kernels.compiled.log_logistic(*double(z), out)
    return out


def repeat(values: Array, count: int) -> Array:
    """``np.repeat`` along the last axis, which is slow for pairs."""
    if kernels.compiled is None or count != 2 or values.dtype != float:
        return np.repeat(values, count, axis=-1)
    out = np.empty((*values.shape[:-1], 2 * values.shape[-1]))
    kernels.compiled.twice(*double(values), out)
    return out
