"""Multinomial logistic regression under a normal prior.

With K levels and q predictors the coefficients are q × (K − 1), the first level being the
reference. Flattened, they run level by level.
"""

import numpy as np
from scipy import linalg, optimize

from misslogit._parallel import checkpoint
from misslogit._records import Array
from misslogit.numerics.linear import weighted_gram

_NEWTON_PARAMETERS = 1500
_CHEAP_PARAMETERS = 12  # up to which a Hessian costs no more than a gradient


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
    x: Array, dummies: Array, weights: Array, precision: Array, centre: Array, start: Array
) -> Array:
    """The posterior mode, to within a small part of a standard error.

    ``dummies`` is n × (K − 1). The prior is N(centre, 1 / precision), with a precision for
    each predictor. Newton's method keeps its Hessian for as long as that converges quickly.
    """
    shape = start.shape
    if not start.size:
        return start
    observed = x.T @ (weights[:, None] * dummies)

    def loss(flat: Array) -> tuple[float, Array, Array]:
        coefs = flat.reshape(shape, order="F")
        eta = x @ coefs
        normaliser = log_normaliser(eta)
        chances = np.exp(eta - normaliser[:, None])
        pull = precision[:, None] * (coefs - centre)
        value = weights @ normaliser - np.sum(observed * coefs - 0.5 * pull * (coefs - centre))
        gradient = x.T @ (weights[:, None] * chances) - observed + pull
        return value, gradient.ravel(order="F"), chances

    flat = start.ravel(order="F")
    if flat.size > _NEWTON_PARAMETERS:
        found = optimize.minimize(
            lambda f: loss(f)[:2], flat, jac=True, method="L-BFGS-B", options={"ftol": 1e-7}
        )
        return found.x.reshape(shape, order="F")
    (value, gradient, chances), factor, previous = loss(flat), None, np.inf
    for _ in range(200):
        checkpoint()
        if factor is None:
            hessian = information(x, chances, weights) + np.diag(np.tile(precision, shape[1]))
            factor = linalg.lapack.dpotrf(hessian, lower=True)[0]
        step = linalg.lapack.dpotrs(factor, gradient, lower=True)[0]
        decrement = gradient @ step
        if decrement < 1e-3 * flat.size:
            return (flat - step).reshape(shape, order="F")
        if decrement > 0.4 * previous or flat.size <= _CHEAP_PARAMETERS:
            factor = None
        for _ in range(30):
            trial = loss(flat - step)
            if trial[0] < value:
                break
            step, factor = step / 2, None
        flat, (value, gradient, chances), previous = flat - step, trial, decrement
    return flat.reshape(shape, order="F")
