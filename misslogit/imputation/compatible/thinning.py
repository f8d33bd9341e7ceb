"""A sample of a law's rows that can stand for all of them in its Hessian."""

import numpy as np

from misslogit.arrays import Array
from misslogit.numerics.kernels.imputers import gather
from misslogit.runtime.blocks import spans
from misslogit.runtime.tasks import map_blocks

HESSIAN_ROWS = 4000
_LEAST_ROWS = 1000
_ROWS_EACH = 20  # for each parameter, which leave a Hessian right to about a fifth
_TELLING_ROWS = 30  # of a rare bin or level


def rough_rows(parameters: int) -> int:
    """Enough for a Hessian that only guides a search."""
    return int(np.clip(_ROWS_EACH * parameters, _LEAST_ROWS, HESSIAN_ROWS))


def telling_chances(
    predictors: Array,
    columns: Array,
    rows: Array,
    bins: Array,
    weights: Array,
    size: int,
    n_jobs: int | None = None,
) -> Array:
    """Each row's chance of being in a sample of about that size.

    A plain sample would miss a rare bin or level, and find no curvature there. So a row's chance
    rises with its weight, and with its share of any predictor's sum of squares.
    """
    if len(rows) < 2 * size:
        return np.ones(len(rows), np.float32)

    def measure(span: slice) -> tuple[Array, Array]:
        squares = np.square(own := gather(predictors, columns, rows[span]), out=own)
        return squares.sum(axis=1), squares.max(axis=1)

    sums, tops = np.swapaxes(map_blocks(measure, spans(len(rows), len(columns)), n_jobs), 0, 1)
    totals = sums.sum(axis=0).clip(1e-6)
    shares = (1 / np.bincount(bins).clip(1)).astype(np.float32).take(bins)
    for k in np.flatnonzero(_TELLING_ROWS * tops.max(axis=0) / totals > size / len(rows)):
        np.maximum(shares, gather(predictors, columns[[k]], rows)[0] ** 2 / totals[k], out=shares)
    return np.clip(_TELLING_ROWS * shares, size * weights / weights.sum(), 1)


def thinned(chances: Array) -> tuple[Array | slice, Array | float]:
    """The positions of such a sample, and how many rows each stands for."""
    if chances.min() >= 1:
        return slice(None), 1.0
    chosen = np.flatnonzero(np.random.default_rng(0).random(len(chances), np.float32) < chances)
    return chosen, 1 / chances[chosen]
