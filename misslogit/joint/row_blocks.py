"""The training rows in blocks that fit the processor's cache, and sums over those.

A block is one matrix w, with a column for each row of the data, since numpy is slow along a short
last axis. Its rows are z, x, and the design columns that are not linear in those. So the design is
a linear function of w, and is never formed.
"""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property
from typing import TypeVar

import numpy as np

from misslogit.arrays import Array
from misslogit.joint.space import Space
from misslogit.numerics.gaussian import MissingCells
from misslogit.runtime.blocks import totals
from misslogit.runtime.progress import progress_bar
from misslogit.runtime.tasks import map_blocks

_S = TypeVar("_S")
_T = TypeVar("_T")

_ROW_LIMITS = 1024, 8192
_PRODUCT_CELLS = 2**19  # the information needs about k² values for each row


@dataclass(frozen=True)
class Work:
    """How passes over the blocks are run and shown. No result depends on it."""

    n_jobs: int | None = None
    progress: bool | str = False

    def map(self, function: Callable[[_S], _T], blocks: Sequence[_S]) -> list[_T]:
        return map_blocks(function, blocks, self.n_jobs)

    def total(
        self, function: Callable[[_S], list[Array]], blocks: Sequence[_S], label: str = ""
    ) -> list[Array]:
        """The sum of each array over the blocks, in their order. With a label, it shows a bar."""
        with self.steps(label) as report:
            return totals(function, blocks, self.n_jobs, report)

    @contextmanager
    def steps(self, label: str) -> Iterator[Callable[[int | None], None]]:
        """A function to call after each step, with the number that are expected to follow."""
        if not label or not self.progress:
            yield lambda _: None
            return
        with progress_bar(self.progress, None, label) as bar:

            def report(left: int | None) -> None:
                bar.total = None if left is None else bar.n + 1 + left
                bar.update()

            yield report
            bar.total = bar.n


@dataclass(frozen=True, eq=False)
class Layout:
    """What the rows of w are."""

    space: Space
    means: Array  # of the design's columns. Those in w are centred, to keep its products accurate.

    @cached_property
    def terms(self) -> Array:
        """The terms that are not linear in z and x."""
        space, uses = self.space, self.space.design.term_uses
        plain = np.append(space.discrete, space.continuous[space.linear_columns >= 0])
        count = uses.sum(axis=1)
        return np.flatnonzero((count > 1) | (count > uses[:, plain].sum(axis=1)))

    @cached_property
    def x(self) -> slice:
        return slice(self.space.q, self.space.q + len(self.space.continuous))

    @property
    def block_rows(self) -> int:
        return int(np.clip(_PRODUCT_CELLS // max(len(self.space.continuous), 1) ** 2, *_ROW_LIMITS))

    def _columns(self, terms: Array) -> Array:
        return np.flatnonzero(np.isin(self.space.design.term_of, terms))

    def places(self, terms: Array) -> Array:
        """The rows of w that hold some of those terms."""
        return self.x.stop + np.searchsorted(self._columns(self.terms), self._columns(terms))

    def evaluate(self, terms: Array, working: Array) -> Array:
        """The values of those rows."""
        return (self.space.design.matrix(working, terms) - self.means[self._columns(terms)]).T

    @cached_property
    def to_design(self) -> Array:
        """The design is this matrix's transpose times w."""
        space, design, curved = self.space, self.space.design, self._columns(self.terms)
        plain = np.setdiff1d(np.arange(len(design.terms)), self.terms)
        # A row at the centre and the first levels, then one for each other level.
        probe = np.tile(space.encoder.centres, (space.q, 1))
        for j, own, levels in zip(space.discrete, space.dummies, space.level_values, strict=True):
            probe[:, j], probe[own, j] = levels[0], levels[1:]
        matrix = np.zeros((self.x.stop + len(curved), len(self.means)))
        matrix[: space.q, self._columns(plain)] = design.matrix(probe, plain)
        matrix[1 : space.q] -= matrix[0]
        linear = np.flatnonzero(space.linear_columns >= 0)
        matrix[space.q + linear, space.linear_columns[linear]] = space.scales[linear]
        matrix[0, curved], matrix[self.places(self.terms), curved] = self.means[curved], 1.0
        return matrix


@dataclass(frozen=True, eq=False)
class Block:
    rows: Array  # their positions in the data
    w: Array  # zero where z or x is missing
    codes: Array  # categoricals × rows, -1 where missing
    cells: MissingCells  # of x
    places: Array  # of those cells in x, flattened
    lacking: Array  # marks the variables that have a gap here
    sign: Array
    weights: Array
    offset: Array

    @classmethod
    def read(
        cls, layout: Layout, rows: Array, working: Array, sign: Array, weights: Array, offset: Array
    ) -> "Block":
        read = layout.space.encode(working)
        w = np.ascontiguousarray(
            np.vstack([read.z.T, read.x.T, layout.evaluate(layout.terms, working)])
        )
        cells, lacking = MissingCells(read.x_missing), np.any(np.isnan(working), axis=0)
        row, column = np.divmod(cells.flat, read.x.shape[1])
        codes, places = read.codes.T.astype(np.int32, order="C"), column * len(rows) + row
        return cls(rows, w, codes, cells, places, lacking, sign, weights, offset)

    def at_cells(self, vector: Array) -> Array:
        """For each missing cell, the entry of its variable."""
        return np.repeat(vector, len(self.rows)).take(self.places)
