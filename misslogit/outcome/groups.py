"""Sums over the rows of each cluster or matched set."""

from functools import cached_property
from itertools import pairwise

import numpy as np
from scipy import sparse

from misslogit.arrays import Array
from misslogit.runtime.blocks import sum_by

_BLOCK_ROWS = 6000  # so that a few arrays of the rows by the nodes of an integral stay in the cache


class Groups:
    """The groups that have rows, numbered from 0 in the order of their labels."""

    def __init__(self, labels: Array) -> None:
        self.labels, self.codes = np.unique(labels, return_inverse=True)
        self.count = len(self.labels)

    def sums(self, values: Array) -> Array:
        """Sum an array over its first axis, which holds the rows, within each group."""
        if values.ndim == 1:
            return np.bincount(self.codes, values, self.count)
        return sum_by(self.codes, values, self.count)

    def centred(self, x: Array, weights: Array) -> Array:
        """The columns of x, less their weighted means within each group."""
        totals = np.maximum(self.sums(weights), np.finfo(float).tiny)
        return x - (self.sums(x * weights[:, None]) / totals[:, None])[self.codes]

    def products(self, x: Array, values: Array) -> Array:
        """The groups × p × k array of xᵀ values within each group, from n × p and n × k."""
        n, p = x.shape
        places = (self.codes[:, None] * p + np.arange(p)).ravel()
        matrix = sparse.csc_array((x.ravel(), places, np.arange(n + 1) * p), (self.count * p, n))
        return (matrix @ values).reshape(self.count, p, values.shape[1])

    @cached_property
    def blocks(self) -> list[tuple[Array, "Groups"]]:
        """The rows in blocks of whole groups, each with its own numbering of them."""
        order, sizes = np.argsort(self.codes, kind="stable"), np.bincount(self.codes)
        starts = np.cumsum(sizes) - sizes
        cuts = starts[np.unique(starts // _BLOCK_ROWS, return_index=True)[1]]
        parts = (order[first:last] for first, last in pairwise([*cuts, len(order)]))
        return [(rows, Groups(self.codes[rows])) for rows in parts]
