"""The paper's non-linear covariates: invertible transforms of five latent Gaussians."""

from functools import cache

import numpy as np
from scipy import special
from scipy.stats import qmc

from misslogit.arrays import Array
from misslogit.simulation.theory import condition

RHO = 0.95

_POINTS = 1024


def transform(j: int, latent: Array) -> Array:
    if j == 2:
        return np.exp(latent) - 1.67
    if j == 3:
        return latent * latent * latent
    if j == 4:
        return 2 + np.where(latent >= 0, latent**2, -10 * np.exp(np.minimum(latent, 0)))
    return latent


@cache
def _moments(j: int) -> tuple[float, float]:
    grid = np.arange(-12, 12, 1e-3) + 5e-4
    values, weights = transform(j, grid), np.exp(-(grid**2) / 2)
    mean = np.average(values, weights=weights)
    return float(mean), float(np.sqrt(np.average((values - mean) ** 2, weights=weights)))


def masking_chance(j: int, values: Array) -> Array:
    """The chance that a value hides itself. It is standardised as in the paper's population."""
    mean, sd = _moments(j)
    return special.expit(-0.5 + (values - mean) / sd)


def self_mask(x: Array, redraw_empty: bool, rng: np.random.Generator) -> Array:
    """Each value hides itself independently, perhaps given that its row keeps at least one.

    The first value that an empty row keeps is drawn directly. Trying again and again would give
    the same law, but would hardly ever end for a row whose values are all large.
    """
    chances = np.column_stack([masking_chance(j, values) for j, values in enumerate(x.T)])
    mask = rng.random(x.shape) < chances
    if not redraw_empty:
        return mask
    empty = np.flatnonzero(np.all(mask, axis=1))
    kept_by = 1 - np.cumprod(chances[empty], axis=1)
    first = np.sum(kept_by < rng.random((len(empty), 1)) * kept_by[:, -1:], axis=1)[:, None]
    place = np.arange(x.shape[1])
    redrawn = rng.random(kept_by.shape) < chances[empty]
    mask[empty] = (place < first) | ((place > first) & redrawn)
    return mask


@cache
def _normals() -> Array:
    return special.ndtri(qmc.Sobol(5, scramble=False).random(_POINTS) + 0.5 / _POINTS)


def bayes_probability(
    latent: Array,
    missing: Array,
    beta: Array,
    mean: Array,
    cov: Array,
    self_masked: bool,
    redraw_empty: bool,
) -> Array:
    """For rows of one pattern, by quasi-Monte Carlo over the missing latent variables.

    Under self-masking, each point is weighted by the chance that its values are missing. If
    empty rows are redrawn, that is divided by the chance that the row keeps any value.
    """
    known = sum(
        (beta[j] * transform(j, latent[:, j]) for j in np.flatnonzero(~missing).tolist()),
        np.zeros(len(latent)),
    )
    if not missing.any():
        return special.expit(known)
    regression, residual = condition(cov, missing)
    centres = mean[missing] + (latent - mean)[:, ~missing] @ regression
    offsets = _normals()[:, : missing.sum()] @ np.linalg.cholesky(residual).T
    result = np.empty(len(latent))
    for rows in np.array_split(np.arange(len(latent)), 1 + len(latent) // 32):
        eta, weights = known[rows, None], np.ones((len(rows), _POINTS))
        for k, j in enumerate(np.flatnonzero(missing).tolist()):
            values = transform(j, centres[rows, k, None] + offsets[:, k])
            eta = eta + beta[j] * values
            if self_masked:
                weights *= masking_chance(j, values)
        if redraw_empty:
            seen = np.flatnonzero(~missing).tolist()
            hiding = [masking_chance(j, transform(j, latent[rows, j, None])) for j in seen]
            weights /= 1 - weights * np.prod(hiding, axis=0)
        result[rows] = np.average(special.expit(eta), axis=1, weights=weights)
    return result
