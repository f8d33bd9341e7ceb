"""The variables as predictors of one another.

A continuous variable gives its value, its normal score and a natural spline in that. A category has
a column for every level, so that no level is special.
"""

from collections.abc import Collection, Iterable
from functools import cached_property

import numpy as np

from misslogit.arrays import Array
from misslogit.data.formula.design import Design
from misslogit.imputation.compatible.bins import is_unordered, new_directions, normal_scores
from misslogit.imputation.plan import Augmentation
from misslogit.numerics.kernels.imputers import search
from misslogit.numerics.linear import column_scales, some_rows
from misslogit.numerics.splines import natural_basis
from misslogit.runtime.blocks import lazy_zeros, spans
from misslogit.storage.records import record

OUTLYING = 8  # standard deviations, at which a predictor is held
SAMPLE_ROWS = 50_000  # that are enough to learn a scale or a quantile from
_GRID = 41  # values at which a continuous variable's columns are tabulated
_CODES = 1300  # roughly, the steps into which those are divided
_KNOTS = np.array([-2.0, -0.85, 0.0, 0.85, 2.0])


@record("feature_table")
class FeatureTable:
    """A variable's columns at some values. Between them they are straight, and beyond them flat."""

    values: Array
    columns: Array  # width × values
    curved: Array

    @classmethod
    def learn(cls, observed: Array, unordered: bool) -> "FeatureTable":
        if not unordered:
            observed = np.sort(observed)[
                np.linspace(0, len(observed) - 1, min(len(observed), SAMPLE_ROWS))
                .round()
                .astype(int)
            ]
        values, counts = np.unique(observed, return_counts=True)
        if unordered or len(values) <= 2:
            columns = (np.eye(len(values)) - (counts / counts.sum())[:, None])[len(values) <= 2 :]
            if len(columns) > 1:  # in order of appearance, so a seed means the same in any coding
                columns = columns[np.argsort(np.unique(observed, return_index=True)[1])]
            return cls(values, columns.astype(np.float32), np.zeros(len(columns), bool))
        normal = normal_scores(counts)
        straight = np.column_stack([values, normal])
        columns, kept = new_directions(straight, counts)
        # What the spline adds is scaled to one in every direction, so that it has one prior.
        root = np.sqrt(counts / counts.sum())[:, None]
        known = np.column_stack([np.ones(len(values)), columns[:, kept]])
        bends = natural_basis(normal, _KNOTS)
        bends -= known @ np.linalg.lstsq(root * known, root * bends, rcond=None)[0]
        directions, sizes, _ = np.linalg.svd(root * bends, full_matrices=False)
        bends = (directions / root)[:, sizes > 1e-3]
        bends *= np.sign(bends[-1])
        grid = np.searchsorted(normal, np.linspace(normal[0], normal[-1] - 1e-9, _GRID) - 1e-9)
        chosen = np.unique([*grid, len(values) - 1]) if len(values) > _GRID else slice(None)
        table = np.hstack([columns[:, kept], bends])[chosen].T
        return cls(values[chosen], table.astype(np.float32), np.arange(len(table)) >= kept.sum())

    def __call__(self, values: Array) -> Array:
        """width × the shape of the values."""
        place = np.interp(values, self.values, np.arange(len(self.values)))
        low = place.astype(np.intp)
        slopes = np.diff(self.columns, axis=1, append=self.columns[:, -1:])
        return self.columns.take(low, axis=1) + slopes.take(low, axis=1) * (place - low).astype(
            np.float32
        )

    @cached_property
    def _places(self) -> Array:
        """The code of each value. A category has none between its levels."""
        count = len(self.values)
        return np.arange(count) * (max(_CODES // count, 1) if len(self.columns) < count else 1)

    def codes(self, values: Array) -> Array:
        """The nearest position of each value in ``by_code``. NaN gets the first."""
        return search(self._borders, np.fmax(values, self.values[0]))

    @cached_property
    def _borders(self) -> Array:
        """The values from which each code after the first holds. No value is on one."""
        return np.interp(np.arange(self._places[-1]) + 0.5001, self._places, self.values)

    @cached_property
    def by_code(self) -> Array:
        """width × codes."""
        values = np.interp(np.arange(self._places[-1] + 1), self._places, self.values)
        return np.clip(self(values), -OUTLYING, OUTLYING).astype(np.float32)


@record("feature_basis")
class Basis:
    """The predictors that any row has: variables, the formula's other terms, masks, and a marker.

    The marker tells a category's model for new rows which of the training rows were shifted.
    """

    design: Design
    tables: tuple[FeatureTable, ...]
    terms: Array
    centres: Array  # of those terms' columns
    scales: Array
    masked: Array  # variables

    @classmethod
    def learn(cls, augmentation: Augmentation, completed: Array, donors: Array) -> "Basis":
        """``donors`` marks the values that were not imputed."""
        design, terms = augmentation.design, augmentation.derived
        tables = tuple(
            FeatureTable.learn(completed[donors[:, j], j], is_unordered(variable))
            for j, variable in enumerate(design.variables)
        )
        sample = completed[some_rows(len(completed), SAMPLE_ROWS)]
        return cls(
            design, tables, terms, *column_scales(design.matrix(sample, terms)), augmentation.masked
        )

    @cached_property
    def starts(self) -> list[int]:
        """Of each variable's predictors, and then of the terms'."""
        return np.cumsum([0, *(len(table.curved) for table in self.tables)]).tolist()

    @cached_property
    def owners(self) -> Array:
        return np.repeat(np.arange(len(self.tables)), np.diff(self.starts))

    @cached_property
    def term_of(self) -> Array:
        return np.repeat(self.terms, [len(self.design.terms[t].columns) for t in self.terms])

    @property
    def marker(self) -> int:
        """The last predictor."""
        return len(self.owners) + len(self.term_of) + len(self.masked)

    @cached_property
    def dependents(self) -> list[tuple[list[int], Array]]:
        """For each variable, the variables (itself among them) and the terms' columns it moves."""
        reach = self.design.term_reach[self.term_of]
        return [
            (np.flatnonzero(variables).tolist(), np.flatnonzero(columns))
            for variables, columns in zip(self.design.depends.T, reach.T, strict=True)
        ]


class Completed:
    """Rows with nothing missing, and their predictors, which are kept up to date.

    It takes over ``values``, which are in column order. ``spare`` more predictors are left at zero,
    and so are any ``idle`` ones of the variables, which then take neither time nor memory.
    """

    def __init__(
        self,
        basis: Basis,
        values: Array,
        mask: Array,
        spare: int = 0,
        kind: type = np.float32,
        idle: Collection[int] = (),
    ) -> None:
        self.basis, self.values, self.mask, self._idle = basis, values, mask, idle
        self.predictors: Array = lazy_zeros((basis.marker + 1 + spare, len(values)), kind)
        self._by_code: list[Array] = [
            table.by_code.astype(kind, copy=False) for table in basis.tables
        ]
        self.predictors[basis.marker - len(basis.masked) : basis.marker] = (
            mask.T[basis.masked] - 0.5
        )
        for span in spans(len(values), 4 * (1 + len(basis.term_of))):
            rows = np.arange(span.start, span.stop)
            self._encode(range(len(basis.tables)), np.arange(len(basis.term_of)), rows)

    def table(self, rows: Array, needed: Array) -> Array:
        """Some rows as a design takes them. Only the marked variables are set."""
        table = np.empty((len(self.basis.tables), len(rows)))
        for j in np.flatnonzero(needed):
            self.values[:, j].take(rows, out=table[j], mode="clip")
        return table.T

    def columns(self, terms: Array, rows: Array) -> Array:
        """The design's columns × rows, for some terms."""
        design = self.basis.design
        return design.matrix(self.table(rows, np.any(design.term_uses[terms], axis=0)), terms).T

    def _encode(self, variables: Iterable[int], changed: Array, rows: Array) -> None:
        basis = self.basis
        for j in variables:
            codes = basis.tables[j].codes(self.values[:, j].take(rows))
            for place, column in enumerate(self._by_code[j], basis.starts[j]):
                if place not in self._idle:
                    self.predictors[place][rows] = column.take(codes)
        if len(changed):
            x = self.columns(np.unique(basis.term_of[changed]), rows)
            x = standardised(x, basis.centres[changed], basis.scales[changed], OUTLYING)
            for place, column in zip(basis.starts[-1] + changed, x, strict=True):
                self.predictors[place][rows] = column

    def set(self, j: int, rows: Array, values: Array) -> None:
        """Give a variable new values in some rows, and recompute what depends on it."""
        design, (moved, changed) = self.basis.design, self.basis.dependents[j]
        self.values[:, j][rows] = values
        if len(moved) > 1:
            table = self.table(rows, np.any(design.depends[moved], axis=0))
            design.derive(table, self.mask[rows], j)
            for k in moved:
                self.values[:, k][rows] = table[:, k]
        self._encode(moved, changed, rows)


def standardised(x: Array, centres: Array, scales: Array, limit: float) -> Array:
    """Of columns × rows. A term that is undefined at these draws counts as at its mean."""
    with np.errstate(invalid="ignore"):
        x = (x - centres[:, None]) * scales[:, None]
    x = x if np.isfinite(x).all() else np.nan_to_num(x, posinf=0.0, neginf=0.0)
    return np.clip(x, -limit, limit, out=x).astype(np.float32)
