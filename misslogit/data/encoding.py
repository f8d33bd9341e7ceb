"""Variables as the predictors of one another: standardised numbers and dummies."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from misslogit.arrays import Array
from misslogit.data.reading.variables import Variable
from misslogit.numerics.gaussian import fill_residuals
from misslogit.numerics.linear import inverse_positive
from misslogit.storage.records import record


@record("encoder")
class Encoder:
    """Lays variables out after a column of ones. A constant variable gets no column."""

    n_levels: Array  # 0 for a number
    centres: Array
    scales: Array  # 0 for a constant number

    @classmethod
    def learn(cls, n_levels: Sequence[int], values: Array) -> "Encoder":
        levels = np.array(n_levels, int)
        centres, scales = np.zeros(len(levels)), np.ones(len(levels))
        for j in np.flatnonzero(levels == 0):
            observed = values[~np.isnan(values[:, j]), j]
            constant = np.ptp(observed) == 0
            centres[j] = observed[0] if constant else observed.mean()
            scales[j] = 0.0 if constant else observed.std()
        return cls(levels, centres, scales)

    @cached_property
    def widths(self) -> Array:
        return np.where(self.n_levels > 0, self.n_levels - 1, self.scales > 0)

    @cached_property
    def slices(self) -> list[slice]:
        ends = (1 + np.cumsum(self.widths)).tolist()
        return [slice(end - w, end) for end, w in zip(ends, self.widths.tolist(), strict=True)]

    @cached_property
    def owners(self) -> Array:
        """The variable behind each column, and -1 for the ones."""
        return np.append(-1, np.repeat(np.arange(len(self.widths)), self.widths))

    def encode_one(self, j: int, values: Array) -> Array:
        if self.n_levels[j]:
            return (values[:, None] == np.arange(1, self.n_levels[j])).astype(float)
        if not self.scales[j]:
            return np.empty((len(values), 0))
        return ((values - self.centres[j]) / self.scales[j])[:, None]

    def encode(self, values: Array) -> Array:
        """All columns. Those of a missing value are meaningless; see ``expand``."""
        encoded = np.ones((len(values), len(self.owners)))
        for j, columns in enumerate(self.slices):
            encoded[:, columns] = self.encode_one(j, values[:, j])
        return encoded

    def expand(self, mask: Array) -> Array:
        """A mask over variables as a mask over the columns after the ones."""
        return mask[:, self.owners[1:]]

    def decode_one(self, j: int, columns: Array) -> Array:
        """The value nearest to encoded columns, which may be fractional."""
        if self.n_levels[j]:
            return np.column_stack([1 - columns.sum(axis=1), columns]).argmax(axis=1).astype(float)
        return self.centres[j] + self.scales[j] * columns.sum(axis=1)


@record("linear_fill")
class LinearFill:
    """The best linear guess at each missing value, from the rest of its row."""

    encoder: Encoder
    mean: Array
    precision: Array

    @classmethod
    def learn(cls, encoder: Encoder, completed: Array) -> "LinearFill":
        centred = encoder.encode(completed)[:, 1:]
        mean = centred.mean(axis=0)
        centred -= mean
        scatter = centred.T @ centred + np.eye(len(mean))
        return cls(encoder, mean, inverse_positive(scatter / len(centred)))

    def fill(self, values: Array, normals: Array | None = None) -> Array:
        """With standard normals for rows × encoded columns, a draw instead of the best guess."""
        mask = np.isnan(values)
        missing = self.encoder.expand(mask)
        residuals = np.where(missing, 0.0, self.encoder.encode(values)[:, 1:] - self.mean)
        guess = self.mean + fill_residuals(residuals, missing, self.precision, normals)
        filled = np.array(values, order="F")
        for j in np.flatnonzero(mask.any(axis=0)).tolist():
            columns = guess[mask[:, j]][:, self.encoder.owners[1:] == j]
            filled[mask[:, j], j] = self.encoder.decode_one(j, columns)
        return filled


def level_counts(variables: Sequence[Variable]) -> list[int]:
    return [len(variable.levels) for variable in variables]
