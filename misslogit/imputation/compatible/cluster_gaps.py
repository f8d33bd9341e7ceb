"""The gaps of a variable that is constant within clusters. Each cluster gets one value."""

import dataclasses
from typing import cast

import numpy as np

from misslogit.arrays import Array
from misslogit.imputation.compatible.evidence import Evidence, OwnColumns, cluster_evidence
from misslogit.imputation.compatible.gaps import Gaps, Incomplete, Turn
from misslogit.imputation.compatible.state import State
from misslogit.numerics.gaussian import rows_by_group
from misslogit.runtime.blocks import spans


class ClusterGaps(Gaps):
    """The units are clusters. Their predictors are their rows' means, and their score the sum."""

    def __init__(self, column: Incomplete, state: State, seen: Array, stickiness: Array) -> None:
        """``seen`` marks the rows where the variable is observed."""
        layout, self._clusters = state.layout, cast(Array, state.layout.clusters)
        self._sizes = np.bincount(self._clusters)
        self._members = rows_by_group(self._clusters, len(self._sizes))
        self._first = np.unique(self._clusters, return_index=True)[1]
        # As many times less than independent rows is what a cluster's outcomes say of it.
        self._redundancy = 1 + (self._sizes - 1) * layout.between[layout.y]
        usable = column.usable & ~np.isin(np.arange(len(layout.roles)), layout.means)
        weights = (
            np.bincount(self._clusters, column.sampling) / self._sizes * self._redundancy
            if column.sampling is not None
            else self._redundancy
        )
        column = dataclasses.replace(
            column,
            usable=usable,
            informative=usable,
            sampling=weights[self._clusters].astype(np.float32),
        )
        known = np.bincount(self._clusters, seen) > 0
        super().__init__(column, state, np.flatnonzero(~known), np.flatnonzero(known), stickiness)
        self._set(state, self.missing, self._values(state, self.missing))

    def rows(self, units: Array) -> Array:
        return np.concatenate([np.empty(0, np.intp), *(self._members[unit] for unit in units)])

    def _of_units(self, by_row: Array, units: Array) -> Array:
        return by_row.take(self._first[units])

    def _values(self, state: State, units: Array) -> Array:
        return self._of_units(state.values[:, self.column.j], units)

    def _set(self, state: State, units: Array, values: Array) -> None:
        state.set(self.column.j, self.rows(units), np.repeat(values, self._sizes[units]))

    def predictors(self, state: State) -> Array:
        sums = [np.bincount(self._clusters, own) for own in super().predictors(state)]
        return np.array(sums / self._sizes, np.float32)

    def _prepared(self, turn: Turn) -> Array:
        """A random intercept is averaged over, since given it the value could hardly move."""
        turn.state.scored, turn.state.others = turn.state.x, None
        return self.predictors(turn.state)

    def _evidence(self, turn: Turn, units: Array, candidates: Array) -> Evidence:
        if not isinstance(self.column.own, OwnColumns):
            return Evidence()
        sizes = self._sizes[units]
        sets = np.repeat(np.arange(len(units)) % candidates.shape[1], sizes)
        beta = turn.state.model.averaged(turn.beta)
        rows = self.column.own.at(turn.state, beta, self.rows(units), candidates[:, sets])
        shares = np.repeat(1 / self._redundancy[units], sizes).astype(np.float32)
        return cluster_evidence(rows, np.cumsum(sizes) - sizes, shares)

    def _spans(self, count: int) -> list[slice]:
        return spans(count, len(self.column.bins) * self._sizes.mean())

    def odds(self, turn: Turn, theta: Array, units: Array | None = None) -> Array:
        units = self.missing if units is None else units
        return np.repeat(super().odds(turn, theta, units), self._sizes[units], axis=1)
