"""Moving draws of a category, as little as other chances require."""

import numpy as np

from misslogit.arrays import Array
from misslogit.numerics.kernels.imputers import invert_cdf, running_sums


def position_in_cdf(weights: Array, bins: Array, uniforms: Array) -> Array:
    """A uniform that ``invert_cdf`` takes to each of these bins, given one for within it."""
    running = running_sums(weights)
    top, own = (np.take_along_axis(each, bins[:, None], 1)[:, 0] for each in (running, weights))
    return np.clip((top - own * uniforms) / running[:, -1], 1e-6, 1 - 1e-6)


def shift_levels(weights: Array, now: Array, shifts: Array, uniforms: Array) -> Array:
    """Move draws from some weights as little as adding ``shifts`` to their logs requires."""
    odds = np.exp(np.maximum(shifts - shifts.max(), -30))[:, None]
    return invert_cdf(weights * odds, position_in_cdf(weights, now, uniforms))
