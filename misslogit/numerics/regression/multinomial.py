"""Multinomial logistic regression under a normal prior.

With K levels and q predictors the coefficients are q × (K − 1), the first level being the
reference. Flattened, they run level by level.
"""

import numpy as np
from scipy import linalg

from misslogit.arrays import Array
from misslogit.numerics.linear import weighted_gram
from misslogit.numerics.newton import climb
from misslogit.numerics.regression.solvers import dot, lbfgs_direction
from misslogit.runtime.tasks import checkpoint

_RESTART = 12
_FLOOR = -40  # of a log probability, which keeps clear of slow subnormal numbers


def weak_prior_sd(predictors: int) -> Array:
    """Prior sds, the intercept's first, that only rule out near certainty from few rows."""
    return np.append(10.0, np.full(predictors - 1, 2.5))


def log_normaliser(eta: Array) -> Array:
    """log(1 + Σ exp η) for each row."""
    if eta.shape[1] == 1:
        return np.maximum(eta[:, 0], 0) + np.log(1 + np.exp(-np.abs(eta[:, 0])))
    levels = np.ascontiguousarray(eta.T)  # numpy reduces slowly along a short last axis
    top = levels.max(axis=0, initial=0.0)
    return top + np.log(np.exp(-top) + np.exp(levels - top).sum(axis=0))


def probabilities(eta: Array) -> Array:
    """The probabilities of the levels after the first."""
    return np.exp(eta - log_normaliser(eta)[:, None])


def draw_levels(chances: Array, uniforms: Array) -> Array:
    """Invert the distribution function, given the probabilities of levels 1 to K − 1."""
    levels, above = np.zeros(len(chances)), np.zeros(len(chances))
    for column in chances.T[::-1]:
        above += column
        levels += above > 1 - uniforms
    return levels


def information(x: Array, chances: Array, weights: Array) -> Array:
    """Σᵢ wᵢ (diag pᵢ − pᵢpᵢᵀ) ⊗ xᵢxᵢᵀ."""
    q, levels = x.shape[1], chances.shape[1]
    if levels == 1:
        return weighted_gram(x, weights * chances[:, 0] * (1 - chances[:, 0]))
    total = np.zeros((q * levels, q * levels))
    for rows in np.array_split(np.arange(len(x)), 1 + x.size * levels // 2_000_000):
        scaled = x[rows] * np.sqrt(weights[rows])[:, None]
        products = (chances[rows][:, :, None] * scaled[:, None, :]).reshape(len(rows), -1)
        own = (products.T @ scaled).reshape(levels, q, q)
        total += linalg.block_diag(*own) - products.T @ products
    return total


def fit_multinomial(
    x: Array,
    dummies: Array,
    weights: Array,
    precision: Array,
    centre: Array,
    start: Array,
    tol: float,
) -> Array:
    """The posterior mode, to about ``tol`` standard errors in each coefficient.

    ``dummies`` is n × (K − 1). The prior is N(centre, 1 / precision), with a precision for each
    predictor. The whole Hessian would cost K times as much as its diagonal blocks, so those
    precondition a quasi-Newton method instead. The work on the rows is in the precision of x.
    """
    weights, seen = weights.astype(x.dtype), np.ascontiguousarray(dummies.T, x.dtype)

    def evaluate(flat: Array) -> tuple[float, Array, Array]:
        coefs = flat.reshape(start.shape)
        eta = coefs.T.astype(x.dtype) @ x.T
        top = eta.max(axis=0, initial=0.0)
        chances = np.exp(np.maximum(eta - top, _FLOOR))
        total = np.exp(np.maximum(-top, _FLOOR)) + chances.sum(axis=0)
        chances /= total
        logs = np.log(total) + (top - (seen * eta).sum(axis=0))
        pull = precision[:, None] * (coefs - centre)
        value = np.sum(weights * logs, dtype=float) + np.vdot(pull, coefs - centre) / 2
        return -value, ((weights * (seen - chances) @ x).T - pull).ravel(), chances

    def factor(chances: Array) -> Array:
        block = weighted_gram(x, weights * chances * (1 - chances))
        ridge = precision + 100 * np.finfo(x.dtype).eps * np.diag(block)  # against rounding
        return linalg.lapack.dpotrf(block + np.diag(ridge), lower=True)[0]

    def precondition(gradient: Array) -> Array:
        pairs = zip(factors, gradient.reshape(start.shape).T, strict=True)
        return np.ravel([linalg.lapack.dpotrs(*pair, lower=True)[0] for pair in pairs], "F")

    coefs, (value, gradient, chances) = start.ravel(), evaluate(start)
    for iteration in range(500):
        checkpoint()
        if iteration in (0, 3) or iteration % _RESTART == 0:
            factors = [factor(own) for own in chances]
            history: list[tuple[Array, Array, Array]] = []
        step = lbfgs_direction(gradient, precondition, history)
        if gradient @ step <= tol**2 * coefs.size:
            return (coefs + step).reshape(start.shape)
        reached, trial, _ = climb(evaluate, coefs, step, value - 1e-12 * abs(value))
        if trial[0] <= value:
            break  # rounding hides any further gain
        step, change = reached - coefs, gradient - trial[1]
        history.append((step, change, 1 / dot(step, change)))
        coefs, (value, gradient, chances) = reached, trial
    return coefs.reshape(start.shape)
