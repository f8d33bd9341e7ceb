"""The loops of a regression. Rows are last."""

from types import ModuleType

import numpy as np

from misslogit.arrays import Array
from misslogit.numerics.kernels.twins import Kernel, double, moderate
from misslogit.numerics.linear import weighted_gram
from misslogit.runtime.blocks import spans

_NARROW = 16  # columns, up to which BLAS spends most of its time on packing them


@Kernel
def products(left: Array, weights: Array | None = None, right: Array | None = None) -> Array:
    """``left * weights @ right.T``. ``right`` defaults to left, if no weight is negative."""
    other = left if right is None else right
    if weights is None:
        return left @ other.T
    return weighted_gram(left.T, weights) if right is None else left * weights @ right.T


@products.twin
def _(
    c: ModuleType, left: Array, weights: Array | None = None, right: Array | None = None
) -> Array | None:
    count = len(left if right is None else right)
    if count > _NARROW:
        return None
    both = double(left) * 2 if right is None else double(left, right)
    out = np.empty((len(left), count))
    c.products((*out.shape, left.shape[1]), *both, *double(weights), out)
    # Sums carry a NaN along, and are far quicker to check than what went into them.
    return out if np.isfinite(out).all() else None


def logistic_derivatives(z: Array) -> tuple[Array, Array, Array]:
    """The log of the logistic function, its first derivative, and minus its second."""
    small = np.exp(-np.abs(z))
    likely = 1 / (1 + small)
    unlikely = small * likely
    slope = np.where(z > 0, unlikely, likely)
    return np.minimum(z, 0) + np.log(likely), slope, likely * unlikely


@Kernel
def logit_likelihood(eta: Array, sign: Array, weights: Array | None) -> tuple[float, Array, Array]:
    """The log-likelihood of some outcomes, and each row's weighted residual and curvature."""
    total, (residual, weight) = 0.0, np.empty((2, len(eta)))
    for rows in spans(len(eta), 20):  # in the cache, and without a dozen long temporaries
        own = 1.0 if weights is None else weights[rows]
        log_cdf, slope, curvature = logistic_derivatives(sign[rows] * eta[rows])
        total += float(np.sum(own * log_cdf))
        residual[rows], weight[rows] = own * sign[rows] * slope, own * curvature
    return total, residual, weight


@logit_likelihood.twin
def _(
    c: ModuleType, eta: Array, sign: Array, weights: Array | None
) -> tuple[float, Array, Array] | None:
    if not moderate(eta, weights):
        return None
    out = np.empty(1 + 2 * len(eta))
    c.logit(*double(eta, sign, weights), out)
    return float(out[0]), out[1 : 1 + len(eta)], out[1 + len(eta) :]
