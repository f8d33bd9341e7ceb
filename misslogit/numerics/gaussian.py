"""Conditioning a Gaussian on the observed entries of many rows at once.

With precision Λ, the missing entries of a row have covariance V = (Λ_mm)⁻¹ and mean
μ_m − V Λ_mo (x_o − μ_o). Only the missing block is inverted, once for each pattern.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from misslogit._records import Array

_COMMON_PATTERN = 48  # rows from which a pattern is worth a block of its own
_BLOCK_CELLS = 2_000_000


def group_rows(mask: Array) -> tuple[Array, Array]:
    """The distinct rows of a boolean matrix, and the position of each row among them."""
    n, width = mask.shape
    if width <= 16:
        keys = np.zeros(n, np.intp)
        for column in mask.T:
            keys = 2 * keys + column
        present = np.bincount(keys, minlength=1) > 0
        distinct = (np.flatnonzero(present)[:, None] >> np.arange(width)[::-1]) & 1
        return distinct.astype(bool), (np.cumsum(present) - 1)[keys]
    packed = np.ascontiguousarray(np.packbits(mask, axis=1))
    keys = packed.view(f"V{packed.shape[1]}").ravel()
    _, first, inverse = np.unique(keys, return_index=True, return_inverse=True)
    return mask[first], inverse


def rows_by_group(inverse: Array, count: int) -> list[Array]:
    """The row numbers of each group, in order."""
    order = np.argsort(inverse.astype(np.min_scalar_type(count)), kind="stable")
    return np.split(order, np.cumsum(np.bincount(inverse, minlength=count))[:-1])


@dataclass(frozen=True)
class Block:
    """g patterns that each have r rows and c missing columns."""

    rows: Array  # g × r
    columns: Array  # g × c
    cells: Array  # g × r × c: positions in the flattened n × k matrix

    def covariance(self, precision: Array) -> Array:
        return np.linalg.inv(precision[self.columns[:, :, None], self.columns[:, None, :]])


def missing_blocks(mask: Array) -> list[Block]:
    """Arrange the incomplete rows for batched algebra.

    A common pattern is one block. Rows of rare patterns are stacked by how many entries they
    lack, so that thousands of patterns cost a few calls.
    """
    width = mask.shape[1]
    patterns, inverse = group_rows(mask)
    lacking = patterns.sum(axis=1)
    common = np.bincount(inverse, minlength=len(patterns)) >= _COMMON_PATTERN
    labels = np.where(common, width + np.cumsum(common), lacking) * (lacking > 0)

    def arrange() -> Iterator[tuple[Array, Array]]:
        for label, rows in enumerate(rows_by_group(labels[inverse], width + common.sum() + 1)):
            if label > width and len(rows):
                yield rows[None, :], np.flatnonzero(mask[rows[0]])[None, :]
            elif label and len(rows):
                for part in np.array_split(rows, 1 + len(rows) * label**2 // _BLOCK_CELLS):
                    yield part[:, None], np.nonzero(mask[part])[1].reshape(len(part), label)

    return [Block(r, c, r[:, :, None] * width + c[:, None, :]) for r, c in arrange()]


class Conditional:
    """The law of the missing entries given the observed ones, for one precision matrix.

    Residuals are n × k matrices of x − μ, with zeros at the missing entries.
    """

    def __init__(self, blocks: list[Block], precision: Array) -> None:
        self.blocks = blocks
        self.precision = precision
        self.covariances = [block.covariance(precision) for block in blocks]
        self._roots: list[Array] | None = None

    def _multiply(self, matrices: list[Array], vectors: Array) -> Array:
        result = np.zeros(vectors.size)
        flat = vectors.ravel()
        for block, matrix in zip(self.blocks, matrices, strict=True):
            result[block.cells] = flat[block.cells] @ matrix
        return result.reshape(vectors.shape)

    def complete(self, residuals: Array) -> Array:
        """The residuals with each missing entry at its conditional mean."""
        return residuals - self._multiply(self.covariances, residuals @ self.precision)

    def scatter(self, normals: Array) -> Array:
        """Turn independent standard normals at the missing entries into N(0, V) draws."""
        if self._roots is None:
            self._roots = [np.linalg.cholesky(v).swapaxes(1, 2) for v in self.covariances]
        return self._multiply(self._roots, normals)

    def spread(self, vector: Array, n: int) -> Array:
        """V times the missing part of one vector, for each of the n rows."""
        result = np.zeros(n * len(vector))
        for block, covariance in zip(self.blocks, self.covariances, strict=True):
            result[block.cells] = vector[block.columns][:, None, :] @ covariance
        return result.reshape(n, len(vector))

    def total_covariance(self, weights: Array | None = None) -> Array:
        """Σᵢ wᵢ Vᵢ, as a k × k matrix."""
        k = len(self.precision)
        total = np.zeros(k * k)
        for block, covariance in zip(self.blocks, self.covariances, strict=True):
            if weights is None:
                weighted = covariance * block.rows.shape[1]
            else:
                weighted = covariance * weights[block.rows].sum(axis=1)[:, None, None]
            cells = block.columns[:, :, None] * k + block.columns[:, None, :]
            total += np.bincount(cells.ravel(), weighted.ravel(), k * k)
        return total.reshape(k, k)

    def log_density(self, completed: Array) -> Array:
        """The log density of each row's observed entries, from the output of ``complete``."""
        k = len(self.precision)
        constant = np.linalg.slogdet(self.precision)[1] - k * np.log(2 * np.pi)
        twice = constant - np.einsum("ij,ij->i", completed @ self.precision, completed)
        for block, covariance in zip(self.blocks, self.covariances, strict=True):
            twice[block.rows] += np.linalg.slogdet(2 * np.pi * covariance)[1][:, None]
        return twice / 2
