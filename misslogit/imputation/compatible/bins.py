"""A variable's observed values as donors in bins, and the scores by which its law can tilt."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import special

from misslogit.arrays import Array
from misslogit.data.reading.variables import Variable

_BINS = 16  # up to 700 observed rows; it is 24 at 7,000
_MAX_BINS = 80
_TAIL_ROWS = 4
_TAIL_SHARE = 5e-4
_HEAP = 0.08  # the share from which a value gets a bin of its own
_DONORS = 300  # in a bin
_DISTINCT = 200_000  # values, beyond which so many quantiles stand for them
_NEGLIGIBLE = 0.1  # of a standardised score that earlier ones leave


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
    """More bins where the other variables leave little unexplained, or a small bias would show."""
    sharp, large = 10 / np.sqrt(max(unexplained, 1e-6)), _BINS * (rows / 700) ** 0.18
    return int(np.clip(max(sharp, large), _BINS, max(min(_MAX_BINS, rows // 6), _BINS)))


def _labels(counts: Array, count: int) -> Array:
    """The bin of each distinct value. Bins have equal widths in normal scores."""
    if len(counts) <= count:
        return np.arange(len(counts))
    reach = -special.ndtri(np.clip(_TAIL_ROWS / counts.sum(), _TAIL_SHARE, 0.1))
    coarse = np.searchsorted(np.linspace(-reach, reach, count - 1), normal_scores(counts) + 1e-9)
    heap = counts >= _HEAP * counts.sum()
    return np.append(0, np.cumsum((np.diff(coarse) > 0) | heap[1:] | heap[:-1]))


@dataclass(frozen=True, eq=False)
class Bins:
    donors: Array  # observed values, in order
    starts: Array  # of each bin's donors, and then their number
    lowest: Array  # value in each bin
    scores: Array  # donors × d
    roles: Array  # of each score: 0 for a main direction, 1 for the next, 2 for a refinement

    @classmethod
    def learn(cls, observed: Array, variable: Variable, count: int) -> "Bins":
        """About so many bins for a number, and one for each level of a category."""
        values, counts = np.unique(observed, return_counts=True)
        count = max(count, len(variable.levels))
        if is_unordered(variable) or len(values) <= 2:
            scores = np.array([[-0.5], [0.5]]) if len(values) == 2 else np.eye(len(values))
            return cls(
                values, np.arange(len(values) + 1), values, scores, np.zeros(scores.shape[1], int)
            )
        if len(values) > _DISTINCT:
            even = np.linspace(0, len(observed) - 1, _DISTINCT).round()
            quantiles = values[np.searchsorted(np.cumsum(counts), even, "right")]
            values, counts = np.unique(quantiles, return_counts=True)
        labels, normal = _labels(counts, count), normal_scores(counts)
        heap = (counts == counts.max()) & (counts >= _HEAP * counts.sum()) & (len(values) > 4)
        scores, kept = new_directions(np.column_stack([normal, values, heap, normal**2]), counts)
        first = np.flatnonzero(np.diff(labels, prepend=-1))
        sizes = np.add.reduceat(counts, first)
        taken = np.where(np.diff(first, append=len(values)) > 1, np.minimum(sizes, _DONORS), 1)
        ranks = [
            start + ((np.arange(k) + 0.5) * size / k).astype(int)
            for start, size, k in zip(np.cumsum(sizes) - sizes, sizes, taken, strict=True)
        ]
        chosen = np.searchsorted(np.cumsum(counts), np.concatenate(ranks), "right")
        starts, roles = np.append(0, np.cumsum(taken)), np.array([0, 1, 1, 2])
        return cls(values[chosen], starts, values[first], scores[chosen][:, kept], roles[kept])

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
    def centres(self) -> Array:
        return self.means(self.donors[:, None])[:, 0]

    def of(self, values: Array) -> Array:
        return np.searchsorted(self.lowest[1:], values, "right")
