"""Conditioning a Gaussian on the observed entries of many rows at once.

With precision Λ, the missing entries of a row have covariance V = (Λ_mm)⁻¹ and mean
μ_m − V Λ_mo (x_o − μ_o). Only the missing block is inverted, once for each pattern.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from misslogit.arrays import Array
from misslogit.numerics.fixed_point import accelerate
from misslogit.numerics.linear import inverse_positive, is_positive

LOG_SQRT_2PI = 0.5 * np.log(2 * np.pi)

_GROUP_ROWS = 256, 16, 1
_BLOCK_CELLS = 2_000_000
_FEW_CELLS = 10_000  # rows × columns², below which grouping the rows takes longer than it saves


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
class _Block:
    """g groups of r rows. The rows of a group share a pattern with c missing columns."""

    rows: Array  # g × r
    patterns: Array  # the distinct sets of missing columns
    pattern_of: Array  # g

    @property
    def columns(self) -> Array:
        return self.patterns[self.pattern_of]

    def places(self, k: int) -> Array:
        """Of each pattern's c × c entries, in a flattened k × k matrix."""
        return self.patterns[:, :, None] * k + self.patterns[:, None, :]


class MissingCells:
    """The missing cells of an n × k matrix, in an order that suits batched algebra.

    The rows of each pattern are cut into groups of a few fixed sizes. Groups of one size that lack
    as many entries are stacked, so that thousands of patterns cost a few calls.
    """

    def __init__(self, mask: Array) -> None:
        self.shape, width, kinds = mask.shape, mask.shape[1], len(_GROUP_ROWS)
        patterns, inverse = group_rows(mask)
        order = np.argsort(inverse.astype(np.min_scalar_type(len(patterns))), kind="stable")
        inverse, counts = inverse[order], np.bincount(inverse, minlength=len(patterns))
        rank = np.arange(len(order)) - (np.cumsum(counts) - counts)[inverse]
        labels = kinds * patterns.sum(axis=1)[inverse]
        for size in _GROUP_ROWS[:-1]:
            labels += rank >= (counts - counts % size)[inverse]
        self.blocks = []
        for label, own in enumerate(rows_by_group(labels, labels.max(initial=0) + 1)):
            lacking, kind = divmod(label, kinds)
            if not lacking or not len(own):
                continue
            groups = own.reshape(-1, _GROUP_ROWS[kind])
            for part in np.array_split(groups, 1 + (len(groups) - 1) * lacking**2 // _BLOCK_CELLS):
                distinct, pattern_of = np.unique(inverse[part[:, 0]], return_inverse=True)
                columns = np.nonzero(patterns[distinct])[1].reshape(len(distinct), lacking)
                self.blocks.append(_Block(order[part], columns, pattern_of))
        cells = [(b.rows[:, None, :] * width + b.columns[:, :, None]).ravel() for b in self.blocks]
        self.flat = np.concatenate([np.empty(0, np.intp), *cells])

    @cached_property
    def rows(self) -> Array:
        return self.flat // self.shape[1]

    @cached_property
    def columns(self) -> Array:
        return self.flat % self.shape[1]

    def matrix(self, cells: Array) -> Array:
        """Values of the cells as an n × k matrix, with zeros elsewhere."""
        result = np.zeros(self.shape)
        result.reshape(-1)[self.flat] = cells
        return result


class Conditional:
    """The law of the missing entries given the observed ones, for one precision matrix.

    Residuals are n × k matrices of x − μ, with zeros at the missing entries. Values of the cells
    may have a second axis, for several draws of each.
    """

    def __init__(self, cells: MissingCells, precision: Array) -> None:
        self.cells, self.precision = cells, precision
        self._places = [block.places(len(precision)) for block in cells.blocks]
        parts = (precision.take(places) for places in self._places)
        self._covariances = [np.linalg.inv(a) if a.shape[1] > 1 else 1 / a for a in parts]

    def _by_group(self, by_pattern: list[Array]) -> Iterator[tuple[_Block, Array]]:
        for block, values in zip(self.cells.blocks, by_pattern, strict=True):
            yield block, values.take(block.pattern_of, axis=0)

    def _multiply(self, matrices: list[Array], cells: Array) -> Array:
        result, start = np.empty(cells.shape), 0
        for block, matrix in self._by_group(matrices):
            groups, lacking = matrix.shape[:2]
            own = slice(start, start := start + block.rows.size * lacking)
            shape, product = (groups, lacking, -1), np.matmul if lacking > 1 else np.multiply
            product(matrix, cells[own].reshape(shape), out=result[own].reshape(shape))
        return result

    @cached_property
    def _roots(self) -> list[Array]:
        return [np.linalg.cholesky(v) if v.shape[1] > 1 else np.sqrt(v) for v in self._covariances]

    def times_covariance(self, cells: Array) -> Array:
        """V times each row's cells."""
        return self._multiply(self._covariances, cells)

    def noise(self, normals: Array) -> Array:
        """Turn an independent standard normal for each cell into N(0, V) draws."""
        return self._multiply(self._roots, normals)

    def complete(self, residuals: Array) -> Array:
        """The residuals with each missing entry at its conditional mean."""
        completed = np.array(residuals, order="C")
        pull = (residuals @ self.precision).take(self.cells.flat)
        completed.reshape(-1)[self.cells.flat] = -self.times_covariance(pull)
        return completed

    def spread(self, vector: Array) -> Array:
        """n × k: each row's V times the missing part of one vector."""
        return self.cells.matrix(self.times_covariance(vector.take(self.cells.columns)))

    def variances(self) -> Array:
        """Each cell's variance."""
        diagonals = [np.einsum("pjj->pj", v) for v in self._covariances]
        parts = [
            np.repeat(own.ravel(), block.rows.shape[1]) for block, own in self._by_group(diagonals)
        ]
        return np.concatenate([np.empty(0), *parts])

    def entries(self, i: Array, j: Array) -> Array:
        """pairs × n: each row's V at some pairs of columns."""
        n, k = self.cells.shape
        tables, pattern_of = [np.zeros((1, len(i)))], np.zeros(n, np.intp)
        for block, covariance in zip(self.cells.blocks, self._covariances, strict=True):
            pattern_of[block.rows] = sum(map(len, tables)) + block.pattern_of[:, None]
            whole = np.zeros((len(covariance), k * k))
            whole[np.arange(len(whole))[:, None, None], block.places(k)] = covariance
            tables.append(whole[:, i * k + j])
        return np.vstack(tables).T.take(pattern_of, axis=1)

    def total_covariance(self, weights: Array) -> Array:
        """Σᵢ wᵢ Vᵢ, as a k × k matrix."""
        k = len(self.precision)
        total = np.zeros(k * k)
        parts = zip(self.cells.blocks, self._covariances, self._places, strict=True)
        for block, covariance, places in parts:
            by_pattern = np.bincount(block.pattern_of, weights.take(block.rows).sum(axis=1))
            weighted = covariance * by_pattern[:, None, None]
            total += np.bincount(places.ravel(), weighted.ravel(), k * k)
        return total.reshape(k, k)

    def log_peaks(self) -> Array:
        """The log density of each row's observed entries, if they were at their mean."""
        twice = np.full(self.cells.shape[0], np.linalg.slogdet(self.precision / (2 * np.pi))[1])
        volumes = [np.linalg.slogdet(2 * np.pi * v)[1] for v in self._covariances]
        for block, volume in self._by_group(volumes):
            twice[block.rows] += volume[:, None]
        return twice / 2

    def log_density(self, completed: Array) -> Array:
        """The log density of each row's observed entries, from the output of ``complete``."""
        return self.log_peaks() - np.einsum("ij,ij->i", completed @ self.precision, completed) / 2


def fill_residuals(residuals: Array, mask: Array, precision: Array, normals: Array | None) -> Array:
    """Put each missing entry at its conditional mean, or with n × k normals at a draw."""
    if mask.size * len(precision) < _FEW_CELLS:
        both = mask[:, :, None] & mask[:, None]
        covariances = np.linalg.inv(np.where(both, precision, np.eye(len(precision))))
        moves = -covariances @ (residuals @ precision)[:, :, None]
        if normals is not None:
            moves += np.linalg.cholesky(covariances) @ normals[:, :, None]
        return np.where(mask, moves[:, :, 0], residuals)
    cells = MissingCells(mask)
    conditional = Conditional(cells, precision)
    filled = conditional.complete(residuals)
    if normals is not None:
        filled += cells.matrix(conditional.noise(normals[cells.rows, cells.columns]))
    return filled


def fit_gaussian(x: Array, mask: Array) -> tuple[Array, Array, bool]:
    """The maximum-likelihood mean and covariance by EM, and whether it converged.

    The columns should be of order one, with zeros at the missing entries.
    """
    (n, k), cells = x.shape, MissingCells(mask)

    def step(point: Array) -> tuple[float, Array]:
        mean, cov = point[:k], point[k:].reshape(k, k)
        if not is_positive(cov):
            return -np.inf, point
        conditional = Conditional(cells, inverse_positive(cov))
        residuals = conditional.complete((x - mean) * ~mask)
        shift = residuals.mean(axis=0)
        moments = (residuals.T @ residuals + conditional.total_covariance(np.ones(n))) / n
        # The jitter keeps a singular limit just inside the domain, for the caller to find.
        following = np.append(mean + shift, moments - np.outer(shift, shift) + 1e-10 * np.eye(k))
        return conditional.log_density(residuals).sum(), following

    point, converged, _ = accelerate(
        step, np.append(np.zeros(k), np.eye(k)), tol=1e-9, maxiter=1000
    )
    return point[:k], point[k:].reshape(k, k), converged
