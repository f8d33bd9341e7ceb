"""What the final fit, the imputer and the estimands may ask of any model of the outcome.

Throughout, z is a design of n rows and p columns. A point holds its p coefficients, and then any
parameters of the dependence.
"""

import dataclasses
from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property, partial
from typing import ClassVar, NamedTuple, Self

import numpy as np

from misslogit.arrays import Array
from misslogit.numerics.linear import Standardised, inverse_positive
from misslogit.numerics.newton import Evaluated, Maximum, maximise, with_prior
from misslogit.numerics.variance.estimators import Variance
from misslogit.outcome.families import Family
from misslogit.outcome.groups import Groups
from misslogit.outcome.spread import Spread

Penalty = float | str | None

# The ridge of a separated fit: a normal prior with an sd of 2.5 on the log odds per sd of a column,
# as Gelman and others (2008) propose.
SEPARATED_RIDGE = 1 / 2.5**2


def ridge_of(design: Standardised, penalty: Penalty) -> Array:
    """The precision of the normal prior that a penalty stands for, which may be zero."""
    strength = 0.0 if penalty is None or isinstance(penalty, str) else penalty
    return np.diag(strength * design.penalised) + design.prior


class Uncertainty(NamedTuple):
    """Of a fit. The covariance is that of the whole point, on the standardised scale."""

    cov: Array
    collapsed: Array  # marks the coefficients whose robust variance cannot be believed
    spread: Spread | None = None


@dataclass(frozen=True, eq=False)
class OutcomeModel(ABC):
    """The outcomes of some rows, with their family. A subclass says how they depend on each other.

    A weight counts a row so many times, within its group if there are groups.
    """

    family: Family
    y: Array
    weights: Array | None = None
    offset: Array | float = 0.0
    groups: Groups | None = None
    n_jobs: int | None = None

    initial: ClassVar[tuple[float, ...]] = ()  # a guess at each parameter of the dependence
    separated_penalty: ClassVar[Penalty] = SEPARATED_RIDGE
    is_rowwise: ClassVar[bool] = False  # whether the log-likelihood is a sum over the rows

    @abstractmethod
    def evaluate(self, z: Array, point: Array) -> Evaluated:
        """The log-likelihood, with its score and its observed information."""

    @cached_property
    def counts(self) -> Array:
        return np.ones(len(self.y)) if self.weights is None else self.weights

    def take(self, rows: Array | slice, groups: Groups | None = None) -> Self:
        """The model of some of the rows. ``groups`` are theirs, if those are known already."""
        if groups is None and self.groups is not None:
            groups = Groups(self.groups.labels[self.groups.codes[rows]])
        return dataclasses.replace(
            self,
            y=self.y[rows],
            weights=None if self.weights is None else self.weights[rows],
            offset=self.offset[rows] if isinstance(self.offset, np.ndarray) else self.offset,
            groups=groups,
        )

    def informative(self, x: Array) -> Array:
        """The part of a design that the likelihood depends on, which decides what is estimable."""
        return x

    def maximum(self, design: Standardised, penalty: Penalty, tol: float, maxiter: int) -> Maximum:
        """The highest point of the penalised log-likelihood."""
        z, start = design.z, np.zeros(design.z.shape[1])
        if np.any(self.offset):  # start with the offset centred
            start[~design.penalised] = -np.average(self.offset + 0 * self.y, weights=self.weights)
        return maximise(
            with_prior(partial(self.evaluate, z), ridge_of(design, penalty)),
            start,
            tol=tol,
            maxiter=maxiter,
            movement=None if penalty else lambda step: np.abs(z @ step).max(),
        )

    def uncertainty(
        self, design: Standardised, maximum: Maximum, penalty: Penalty, variance: Variance
    ) -> Uncertainty:
        """The inverse of the observed information, with any ridge."""
        return Uncertainty(inverse_positive(maximum.at.information), np.zeros_like(design.kept))

    def given_others(
        self, z: Array, point: Array, rng: np.random.Generator
    ) -> tuple[Array, Array | None]:
        """Each row's likelihood given the other rows, as that of an independent one.

        The result is the columns that multiply its residual in the score, and what is added to its
        linear predictor, which is None if the other rows say nothing.
        """
        return z, None

    def attenuation(self, point: Array) -> float:
        """About the divisor of the coefficients when nothing is known of the other rows."""
        return 1.0
