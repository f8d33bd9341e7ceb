"""A variable's observed values as donors in bins, and the basis functions of those bins."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from misslogit.arrays import Array
from misslogit.data.formula.design import Design
from misslogit.data.reading.variables import Variable
from misslogit.imputation.compatible import settings
from misslogit.numerics.linear import some_rows

_TAIL_ROWS = 4
_TAIL_SHARE = 5e-4
_HELD = 2.6  # the normal score at which a value is held, as a basis function
_POINT_MASS = 0.08  # the share from which a value gets a bin of its own
_DONORS = 300  # in a bin
_SETS = 320  # of candidates, so that every donor is in one
_DISTINCT = 50_000  # values, beyond which so many quantiles stand for them
_NEGLIGIBLE = 0.1  # of a standardised basis function that earlier ones leave


def normal_scores(counts: Array) -> Array:
    """Of distinct values in order, by their middle ranks."""
    return special.ndtri((np.cumsum(counts) - counts / 2) / counts.sum())


def new_directions(columns: Array, counts: Array) -> tuple[Array, Array]:
    """Standardise the columns and take from each what earlier ones explain.

    Also marks those of which enough is left. Rows count as often as ``counts`` says.
    """
    shares, kept = counts / counts.sum(), np.zeros(columns.shape[1], bool)
    result = columns - shares @ columns
    result /= np.maximum(np.sqrt(shares @ result**2), 1e-300)
    for k, column in enumerate(result.T):
        if kept_size := shares @ column**2:
            kept[k] = (
                kept_size > _NEGLIGIBLE**2
                and np.ptp(columns[:, k]) > 1e-9 * np.abs(columns[:, k]).max()
            )
        if kept[k]:
            result[:, k + 1 :] -= np.outer(column, shares * column @ result[:, k + 1 :] / kept_size)
    return result, kept


def is_unordered(variable: Variable) -> bool:
    return variable.categorical and not getattr(variable.dtype, "ordered", False)


def bin_count(rows: int, unexplained: float) -> int:
    """More where the others leave little unexplained, so that a bin is narrower than that sd."""
    sharp = 10 / np.sqrt(max(unexplained, 1e-6))
    return int(
        np.clip(sharp, settings.BINS, max(min(settings.MOST_BINS, rows // 6), settings.BINS))
    )


def cut_offs(design: Design, j: int, completed: Array) -> Array:
    """The values of a variable from which a term such as ``I(bmi > 30)`` has a new value.

    A bin must not span one. Its one candidate would fall on either side by chance, which weakened
    such a term by 3%.
    """
    values = np.unique(completed[some_rows(len(completed), _DISTINCT), j])
    terms = np.flatnonzero(design.term_reach[:, j])
    if len(values) <= settings.BINS or not len(terms):
        return values[:0]
    table = np.asfortranarray(np.tile(completed[0, : len(design.variables)], (len(values), 1)))
    table[:, j] = values
    design.derive(table, np.broadcast_to(design.depends[:, j], table.shape), j)
    factors = {f for t in terms for f in design.terms[t].factors}
    jumps = (
        np.diff(np.nan_to_num(np.hstack([design.evaluate(f, table) for f in factors])), axis=0) != 0
    )
    return values[1:][jumps[:, jumps.sum(axis=0) < settings.BINS].any(axis=1)]


def _labels(counts: Array, count: int, sides: Array) -> Array:
    """The bin of each distinct value. Bins have equal widths in normal scores.

    A point mass has a bin of its own, and values on different ``sides`` of a cut-off share none.
    """
    if len(counts) <= count:
        return np.arange(len(counts))
    reach = -special.ndtri(np.clip(_TAIL_ROWS / counts.sum(), _TAIL_SHARE, 0.1))
    coarse = np.searchsorted(np.linspace(-reach, reach, count - 1), normal_scores(counts) + 1e-9)
    mass = counts >= _POINT_MASS * counts.sum()
    return np.append(0, np.cumsum((np.diff(coarse + sides) > 0) | mass[1:] | mass[:-1]))


@dataclass(frozen=True, eq=False)
class Bins:
    donors: Array  # observed values, in order
    starts: Array  # of each bin's donors, and then their number
    lowest: Array  # value in each bin
    donor_shapes: Array  # donors × d
    orders: Array  # of each basis function: 0 moves the variable, 1 bends it, and 2 spreads it

    @classmethod
    def learn(cls, observed: Array, variable: Variable, count: int, cuts: ArrayLike = ()) -> "Bins":
        """About so many bins for a continuous variable, and one for each level of a category."""
        values, counts = np.unique(observed, return_counts=True)
        count = max(count, len(variable.levels))
        if is_unordered(variable) or len(values) <= 2:
            shapes = np.array([[-0.5], [0.5]]) if len(values) == 2 else np.eye(len(values))
            return cls(
                values, np.arange(len(values) + 1), values, shapes, np.zeros(shapes.shape[1], int)
            )
        if len(values) > _DISTINCT:
            even = np.linspace(0, len(observed) - 1, _DISTINCT).round()
            quantiles = values[np.searchsorted(np.cumsum(counts), even, "right")]
            values, counts = np.unique(quantiles, return_counts=True)
        labels, normal = (
            _labels(counts, count, np.searchsorted(cuts, values, "right")),
            normal_scores(counts),
        )
        mass = (counts == counts.max()) & (counts >= _POINT_MASS * counts.sum()) & (len(values) > 4)
        # An outlier would have this function to itself, and its slope would rest on that one row.
        held = np.clip(
            values, *values[np.searchsorted(normal, [-_HELD, _HELD]).clip(0, len(values) - 1)]
        )
        shapes, kept = new_directions(np.column_stack([normal, held, mass, normal**2]), counts)
        first = np.flatnonzero(np.diff(labels, prepend=-1))
        sizes = np.add.reduceat(counts, first)
        taken = np.where(np.diff(first, append=len(values)) > 1, np.minimum(sizes, _DONORS), 1)
        ranks = [
            start + ((np.arange(k) + 0.5) * size / k).astype(int)
            for start, size, k in zip(np.cumsum(sizes) - sizes, sizes, taken, strict=True)
        ]
        chosen = np.searchsorted(np.cumsum(counts), np.concatenate(ranks), "right")
        starts, orders = np.append(0, np.cumsum(taken)), np.array([0, 1, 1, 2])
        return cls(values[chosen], starts, values[first], shapes[chosen][:, kept], orders[kept])

    def __len__(self) -> int:
        return len(self.lowest)

    @property
    def exact(self) -> bool:
        """Whether each bin is one value."""
        return len(self.donors) == len(self)

    def means(self, by_donor: Array) -> Array:
        """bins × columns, from donors × columns."""
        return np.add.reduceat(by_donor, self.starts[:-1]) / np.diff(self.starts)[:, None]

    @cached_property
    def shapes(self) -> Array:
        """bins × d."""
        return self.means(self.donor_shapes).astype(np.float32)

    def within(self, bounds: Array | None) -> Array:
        """``starts``, for the donors that lie within some bounds."""
        low, high = (-np.inf, np.inf) if bounds is None else bounds
        first, end = np.searchsorted(self.donors, low), np.searchsorted(self.donors, high, "right")
        return np.clip(self.starts, min(first, end - 1), end)

    def candidates(self, starts: Array, rows: int, rng: np.random.Generator) -> Array:
        """bins × sets: a donor of each bin, for so many rows to take in turn."""
        if self.exact:
            return np.arange(len(self))[:, None]
        sets = min(max(rows, 1), _SETS)
        places = (rng.permutation(sets) / sets + rng.random((len(self), 1))) % 1
        chosen = starts[:-1, None] + (places * (starts[1:] - starts[:-1])[:, None]).astype(np.intp)
        return np.minimum(chosen, len(self.donors) - 1)

    @cached_property
    def centres(self) -> Array:
        return self.means(self.donors[:, None])[:, 0]

    def of(self, values: Array) -> Array:
        return np.searchsorted(self.lowest[1:], values, "right")
