"""What a fit with one coefficient vector found. Any estimand is written once against this."""

import dataclasses
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd

from misslogit.arrays import Array
from misslogit.data.regressors import Regressors
from misslogit.inference.coefficients import Coefficients
from misslogit.inference.estimates import Estimates
from misslogit.inference.rules import Quantities
from misslogit.numerics.linear import solve_positive, standardise, weighted_gram
from misslogit.numerics.variance.estimators import Variance
from misslogit.outcome.families import Family
from misslogit.outcome.links import Averaged, Distribution

_STEP = 1e-4  # of a random intercept's sd, for a numerical derivative


@dataclass(frozen=True, eq=False)
class Completion:
    """The rows of a fit with nothing missing, and where something was.

    A joint model gives several draws of all the rows, one after another, and shares out the weight.
    """

    values: Array
    mask: Array
    weights: Array
    y: Array | None = None  # if it is not the data's own
    typical: Array | None = None  # each variable's mean or mode, if other constants filled it


@dataclass(frozen=True, eq=False)
class CovariateLaw:
    """The fitted law that a joint model's draws come from. It is uncertain too."""

    basis: Array  # β and then its own parameters, from the standardised ones
    cov: Array  # of the standardised ones
    scores: Callable[[Array], Array]  # in those, of completed values
    working: Callable[[int, Array], Array]  # a variable's values, on the scale of the draws


@dataclass(frozen=True, eq=False)
class CompletedFit:
    rows: Completion
    regressors: Regressors
    link: Distribution  # averaged over any random intercept
    params: Array

    @cached_property
    def x(self) -> Array:
        return self.regressors.matrix(self.rows.values, self.rows.mask)

    @cached_property
    def offset(self) -> Array:
        return np.zeros(len(self.rows.values)) + self.regressors.design.offset(self.rows.values)


class Linearised(NamedTuple):
    """What an estimand gives of k quantities. Their covariance follows from this."""

    values: Array
    gradient: Array  # k × β
    # rows × k: each row's influence through its covariates, if they count as sampled. For a mean,
    # that is its deviation times its share of the weight.
    influence: Array | None = None


Estimand = Callable[[CompletedFit], Linearised]


@dataclass(frozen=True, eq=False)
class Found:
    """One or more completed fits, and the rule that combines them."""

    coefficients: Coefficients
    regressors: Regressors
    family: Family
    rows: Callable[[int], Completion]  # of the k-th fit, built when they are asked for
    y: Array
    variance: Variance
    law: CovariateLaw | None = None
    caveats: tuple[str, ...] = ()  # of the fit, which hold for whatever is computed from it

    def distribution(self, k: int, more: float = 0.0) -> Distribution:
        """The link's, averaged over any random intercept, whose sd is that of a fit plus some."""
        link, spread = self.family.link, self.coefficients.spread
        return link if spread is None else Averaged(link, spread.sds[k] + more)

    def completed(self) -> Iterator[CompletedFit]:
        for k, params in enumerate(self.coefficients.all_params):
            yield CompletedFit(self.rows(k), self.regressors, self.distribution(k), params)

    def _evaluate(self, estimand: Estimand, k: int, fit: CompletedFit) -> tuple[Array, ...]:
        values, gradient, influence = estimand(fit)
        if self.coefficients.spread:  # of which an estimand knows nothing
            moved = estimand(dataclasses.replace(fit, link=self.distribution(k, _STEP))).values
            gradient = np.column_stack([gradient, np.nan_to_num(moved - values) / _STEP])
        root, within = self.coefficients.deviations(k, gradient)
        cov = root @ root.T
        if influence is not None:
            cov = self.with_sampling(fit, gradient, influence, cov)
        return values, cov + 0 * np.outer(values, values), within @ within.T

    def evaluate(self, estimand: Estimand) -> Quantities:
        """The estimand in each fit, for the rule to combine."""
        by_fit = (self._evaluate(estimand, k, fit) for k, fit in enumerate(self.completed()))
        return Quantities(*map(np.array, zip(*by_fit, strict=True)))

    def estimate(self, labels: pd.Index, estimand: Estimand) -> Estimates:
        return self.coefficients.rule.estimates(labels, self.evaluate(estimand))

    def _of_total(self, influence: Array, counts: Array) -> Array:
        if not self.variance.is_grouped:  # a row may stand for many independent people
            influence = influence / np.sqrt(np.where(counts, counts, 1))[:, None]
        return self.variance.of_total(influence)

    def with_sampling(
        self, fit: CompletedFit, gradient: Array, influence: Array, cov: Array | float
    ) -> Array:
        """Add the sampling of the covariates to the covariance that β's uncertainty gives."""
        n, k, weights = len(self.y), len(gradient), fit.rows.weights
        draws, counts = len(influence) // n, weights.reshape(-1, n).sum(axis=0)
        totals = influence.reshape(draws, n, k).sum(axis=0)
        if not self.variance.is_robust and self.law is None:  # the two are then uncorrelated
            return cov + self._of_total(totals, counts)
        y = np.tile(self.y if fit.rows.y is None else fit.rows.y, draws)
        eta = fit.x @ np.nan_to_num(fit.params) + fit.offset
        _, residuals, curvatures = self.family.derivatives(eta, y)
        if self.law is None:
            design = standardise(fit.x, drop=np.isnan(fit.params), keep_aliased=True)
            scores, gradient = design.z * residuals[:, None], gradient @ design.basis
            information = weighted_gram(design.z, weights * curvatures)
        else:
            # Other parameters would have drawn other values.
            drawn = np.hstack([fit.x * residuals[:, None], self.law.scores(fit.rows.values)])
            drawn = (drawn @ self.law.basis).reshape(draws, n, -1)
            scores = drawn.mean(axis=0)
            moved = influence.T @ (drawn - scores).reshape(draws * n, -1) / max(1 - 1 / draws, 0.5)
            gradient = moved + gradient @ self.law.basis[: gradient.shape[1]]
            cov, information = gradient @ self.law.cov @ gradient.T, weighted_gram(scores, counts)
        # The small ridge is for columns that only a penalty tells apart.
        moves = solve_positive(information + 1e-13 * np.diag(np.diag(information)), gradient.T)
        joint = self._of_total(np.hstack([totals, (scores * counts[:, None]) @ moves]), counts)
        return cov + joint[:k, :k] + joint[:k, k:] + joint[k:, :k]
