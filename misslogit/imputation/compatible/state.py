"""The completed rows of several chains that run together."""

from collections.abc import Iterable, Sequence

import numpy as np

from misslogit.arrays import Array
from misslogit.imputation.compatible.features import OUTLYING, Basis
from misslogit.numerics.kernels.imputers import look_up, look_up_product
from misslogit.runtime.blocks import spans

_FEW_ROWS = 100


class State:
    """``values`` is variables × chains × rows. The predictors ψ are looked up from their codes.

    A single chain takes over the array that it is given, if that is in column order.
    """

    def __init__(self, basis: Basis, completed: Sequence[Array], mask: Array, tilt: Array) -> None:
        self.basis, self.mask, self.design = basis, mask, basis.design
        self.values = (
            np.stack([each.T for each in completed], axis=1)
            if len(completed) > 1
            else np.ascontiguousarray(completed[0].T)[:, None]
        )
        count, self.chains, n = self.values.shape
        self.tilt = np.broadcast_to(tilt.astype(np.float32), n)
        self._codes = np.empty(self.values.shape, np.uint16)
        self._terms = np.empty((self.chains, len(basis.term_of), n), np.float32)
        for span in spans(n, self.chains * (1 + len(basis.term_of))):
            rows = np.arange(span.start, span.stop)
            self._encode(range(count), np.arange(len(basis.term_of)), rows)

    def table(self, rows: Array, variables: Iterable[int]) -> Array:
        """Some rows of each chain in turn, as a design takes them. Other variables are not set."""
        table = np.empty((len(self.values), self.chains * len(rows)))
        for j in variables:
            self.values[j].take(rows, axis=1, out=table[j].reshape(self.chains, -1), mode="clip")
        return table.T

    def columns(self, terms: Array, rows: Array) -> Array:
        """The design's columns for some terms, as chains × columns × rows."""
        used = np.flatnonzero(self.design.term_uses[terms].any(axis=0))
        x = self.design.matrix(self.table(rows, used), terms).T
        return x.reshape(len(x), self.chains, x.shape[1] // self.chains).swapaxes(0, 1)

    def _other_column(self, column: int, rows: Array) -> Array:
        basis, ends = self.basis, self.basis.ends
        if column < ends[1]:
            return self._terms[:, column - ends[0]].take(rows, axis=1)
        if column < ends[2]:
            return basis.fixed[column - ends[1]].take(rows)
        if column < ends[3]:
            return self.mask[rows, basis.masked[column - ends[2]]] - 0.5
        return self.tilt[rows]

    def predictors(self, columns: Array, rows: Array) -> Array:
        """Some columns of ψ, as chains × columns × rows."""
        split = self.basis.split(columns)
        psi = look_up(self.basis.table, split.where, self._codes, rows)
        for place in split.others:
            psi[place] = self._other_column(columns[place], rows)
        if len(split.tilted):
            psi[split.tilted] *= self.tilt[rows]
        return psi.swapaxes(0, 1)

    def product(self, gamma: Array, columns: Array, rows: Array) -> Array:
        """``gamma @ self.predictors(columns, rows)``, but more quickly."""
        split, table = self.basis.split(columns), self.basis.table
        total, by_tilt = (
            look_up_product(gamma[:, :, own], table, split.where[own], self._codes, rows)
            for own in (split.coded, split.tilted)
        )
        total += by_tilt * self.tilt[rows]
        for place in split.others:
            column = self._other_column(columns[place], rows)
            total += gamma[:, :, place, None] * column[..., None, :]
        return total

    def _encode(self, variables: Iterable[int], changed: Array, rows: Array) -> None:
        basis = self.basis
        for j in variables:
            put(self._codes[j], rows, basis.tables[j].codes(self.values[j].take(rows, axis=1)))
        if len(changed):
            x = self.columns(np.unique(basis.term_of[changed]), rows)
            x = standardised(x, basis.centres[changed], basis.scales[changed]).clip(
                -OUTLYING, OUTLYING
            )
            for column, own in zip(changed, x.swapaxes(0, 1), strict=True):
                put(self._terms[:, column], rows, own)

    def set(self, j: int, rows: Array, values: Array) -> None:
        """Give a variable new values in some rows, and recompute what depends on it."""
        design, (moved, changed) = self.design, self.basis.dependents[j]
        put(self.values[j], rows, values)
        if len(moved) > 1:
            table = self.table(rows, np.flatnonzero(design.depends[moved].any(axis=0)))
            design.derive(table, np.tile(self.mask[rows], (self.chains, 1)), j)
            for k in moved:
                put(self.values[k], rows, table[:, k].reshape(self.chains, -1))
        self._encode(moved, changed, rows)


def standardised(x: Array, centres: Array, scales: Array) -> Array:
    """Of chains × columns × rows. A term that is undefined at these draws counts as at its mean."""
    with np.errstate(invalid="ignore"):
        x = (x - centres[:, None]) * scales[:, None]
    return x if np.isfinite(x).all() else np.nan_to_num(x, posinf=0.0, neginf=0.0)


def put(target: Array, rows: Array, values: Array) -> None:
    """``target[:, rows] = values``, which for many rows is quicker one chain at a time."""
    if len(rows) <= _FEW_ROWS:
        target[:, rows] = values
        return
    for own, new in zip(target, values, strict=True):
        own[rows] = new
