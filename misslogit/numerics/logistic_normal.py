"""The integral p(a, v) = E F(a + √v t) for t ~ N(0, 1), and the derivatives of its log.

For the probit link it is Φ(a / √(1 + v)). The logistic law is a scale mixture of normals, whose
scale is twice a Kolmogorov variable, so its integral is a mixture of such closed forms. Ten
scales give an error below 1e-8 at every v, where Gauss–Hermite nodes fail beyond √v ≈ 3.

p obeys the heat equation ∂p/∂v = ½ ∂²p/∂a², so derivatives in a give those in v too.
"""

from functools import cache

import numpy as np
from scipy import linalg, stats

from misslogit.numerics.joint_kernels import hermite, normal_mixture
from misslogit.numerics.links import LINKS
from misslogit.storage.records import Array

_SCALES = 10
_CHUNK = 8192  # keeps the arrays in the cache


@cache
def _mixture() -> tuple[Array, Array]:
    """Variances and weights: the Gauss rule for the log of the scale, by Lanczos' recurrence."""
    grid = np.linspace(np.log(0.3), np.log(12), 400)
    mass = stats.kstwobign.pdf(np.exp(grid) / 2) * np.exp(grid)
    previous, current = np.zeros_like(grid), np.sqrt(mass / mass.sum())
    diagonal, beside = [], [0.0]
    for _ in range(_SCALES):
        following = grid * current - beside[-1] * previous
        diagonal.append(current @ following)
        following -= diagonal[-1] * current
        beside.append(float(np.linalg.norm(following)))
        previous, current = current, following / beside[-1]
    nodes, vectors = linalg.eigh_tridiagonal(diagonal, beside[1:-1])
    return np.exp(2 * nodes), vectors[0] ** 2


def _cumulants(r1: Array, r2: Array, r3: Array, r4: Array) -> list[Array]:
    """The derivatives of log p, from those of p divided by p."""
    g2 = r2 - r1 * r1
    g3 = r3 - r1 * (3 * g2 + r1 * r1)
    return [r1, g2, g3, r4 - 3 * g2 * g2 - r1 * (4 * g3 + r1 * (6 * g2 + r1 * r1))]


def _probit(a: Array, v: Array, derivatives: bool) -> list[Array]:
    precision = 1 / (1 + v)
    log_p, mills, _ = LINKS["probit"].log_cdf_derivatives(a * np.sqrt(precision))
    ratios = hermite(mills * np.sqrt(precision), a * precision, precision)
    return [log_p, *_cumulants(*ratios)] if derivatives else [log_p]


def _logit(a: Array, v: Array, derivatives: bool) -> list[Array]:
    # Normal tails are too light far to the left, but p(a, v) = exp(a + v/2) p(−a − v, v).
    far = a < -v / 2
    p, *parts = normal_mixture(*_mixture(), np.where(far, -a - v, a), v)
    p = np.maximum(p, 1e-300)
    log_p = np.log(p) + far * (a + v / 2)
    if not derivatives:
        return [log_p]
    g1, g2, g3, g4 = _cumulants(*(part / p for part in parts))
    return [log_p, np.where(far, 1 - g1, g1), g2, np.where(far, -g3, g3), g4]


def log_integral(link: str, a: Array, v: Array, *, derivatives: bool = False) -> Array:
    """log p in row 0, and if asked its first four derivatives in a in rows 1 to 4.

    Where v is zero the third and fourth are left at zero: they only ever multiply V.
    """
    result = np.zeros((5 if derivatives else 1, len(a)))
    known, spread = np.flatnonzero(v <= 0), np.flatnonzero(v > 0)
    log_p, slope, curvature = LINKS[link].log_cdf_derivatives(a.take(known))
    for row, values in zip(result, (log_p, slope, -curvature), strict=False):
        row[known] = values
    integral = _logit if link == "logit" else _probit
    for rows in (spread[start : start + _CHUNK] for start in range(0, len(spread), _CHUNK)):
        for row, values in zip(
            result, integral(a.take(rows), v.take(rows), derivatives), strict=True
        ):
            row[rows] = values
    return result


def attenuation(link: str, v: Array | float) -> Array:
    """The divisor that makes F(a / divisor) equal p (probit) or come within 0.036 (logit)."""
    return np.sqrt(1 + np.asarray(v) * (np.pi / 8 if link == "logit" else 1.0))
