"""The integral p(a, v) = E F(a + √v t) for t ~ N(0, 1), and the derivatives of its log.

For a normal F it is Φ(a / √(1 + v)). The logistic law is a scale mixture of normals, whose
scale is twice a Kolmogorov variable, so its integral is a mixture of such closed forms. Ten
scales give an error below 1e-8 at every v, where Gauss–Hermite nodes fail beyond √v ≈ 3.

p obeys the heat equation ∂p/∂v = ½ ∂²p/∂a², so derivatives in a give those in v too.
"""

from functools import cache

import numpy as np
from scipy import linalg, stats

from misslogit.arrays import Array
from misslogit.numerics.kernels.joint import normal_mixture

_SCALES = 10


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


def log_derivatives(r1: Array, r2: Array, r3: Array, r4: Array) -> list[Array]:
    """The derivatives of log p, from those of p divided by p."""
    g2 = r2 - r1 * r1
    g3 = r3 - r1 * (3 * g2 + r1 * r1)
    return [r1, g2, g3, r4 - 3 * g2 * g2 - r1 * (4 * g3 + r1 * (6 * g2 + r1 * r1))]


def logistic_integral(a: Array, v: Array, derivatives: bool) -> list[Array]:
    """log p, and if asked its first four derivatives in a."""
    # Normal tails are too light far to the left, but p(a, v) = exp(a + v/2) p(−a − v, v).
    far = a < -v / 2
    p, *parts = normal_mixture(*_mixture(), np.where(far, -a - v, a), v)
    p = np.maximum(p, 1e-300)
    log_p = np.log(p) + far * (a + v / 2)
    if not derivatives:
        return [log_p]
    g1, g2, g3, g4 = log_derivatives(*(part / p for part in parts))
    return [log_p, np.where(far, 1 - g1, g1), g2, np.where(far, -g3, g3), g4]
