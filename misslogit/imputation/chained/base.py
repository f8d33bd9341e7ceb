"""What an imputer is given, and what it returns.

Its equation is a function ``fit(sample, rng)``. It is proper: the law that it returns has drawn
parameters, so that imputations carry the uncertainty of the fit.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from misslogit.arrays import Array

ROWS_PER_PREDICTOR = 3  # that a regression needs to do without a ridge


@dataclass(frozen=True)
class Sample:
    """The rows where one variable is observed, with the other variables as now completed."""

    encoded: Array  # all rows × all columns: ones, standardised numbers, and dummies
    rows: Array  # where the variable is observed
    values: Array  # its raw values, in all rows
    own: slice  # its own columns
    predictors: Array  # the columns that it may use, the ones first
    gram: Callable[[], Array]  # of all columns, over ``rows``
    previous: "Law | None"  # the law from the last iteration, or None
    final: bool  # whether the draws are kept, or only feed the next iteration
    categories: Sequence[slice]  # the dummies of each category
    outcome: int | None  # its column

    @property
    def target(self) -> Array:
        """Its observed values."""
        return self.values.take(self.rows)

    def fill_unseen_levels(self, coefs: Array, counts: Array) -> None:
        """Give a level without an observed row the mean effect, not that of whichever comes first.

        ``coefs`` is columns × anything, and ``counts`` holds the sums of the observed columns.
        """
        for own in self.categories:
            sizes = np.append(counts[0] - counts[own].sum(), counts[own])
            if own != self.own and (unseen := sizes < 0.5).any():
                effects = np.vstack([0 * coefs[:1], coefs[own]])
                effects[unseen] = sizes @ effects / counts[0]
                coefs[0] += effects[0]
                coefs[own] = effects[1:] - effects[0]


class Law(Protocol):
    """The conditional distribution of one variable."""

    def draw(self, encoded: Array, uniforms: Array) -> Array:
        """A raw value for each row. It depends on that row and its uniform alone."""

    def compact(self) -> "Law":
        """The form that is stored for prediction."""


Equation = Callable[[Sample, np.random.Generator], Law]
