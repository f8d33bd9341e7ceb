"""Moving draws of a category, as little as other chances require. Odds are levels × rows."""

import numpy as np

from misslogit.arrays import Array
from misslogit.numerics.kernels.imputers import invert_cdf, running_sums


def position_in_cdf(odds: Array, bins: Array, uniforms: Array) -> Array:
    """A uniform that ``invert_cdf`` takes to each of these bins, given one for within it."""
    running, rows = running_sums(odds), np.arange(len(bins))
    return np.clip(
        (running[bins, rows] - odds[bins, rows] * uniforms) / running[-1], 1e-6, 1 - 1e-6
    )


def shift_levels(odds: Array, now: Array, shifts: Array, uniforms: Array) -> Array:
    """Move draws from some odds as little as adding ``shifts`` to their logs requires."""
    factors = np.exp(np.maximum(shifts - shifts.max(), -30))[:, None]
    return invert_cdf(odds * factors, position_in_cdf(odds, now, uniforms))


def within_levels(seed: int, j: int, count: int) -> Array:
    """A chain's uniforms for shifting a variable, which are the same wherever it is shifted."""
    return np.random.default_rng([seed, j, 1]).random(count)
