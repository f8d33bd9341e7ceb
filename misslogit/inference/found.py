"""What a fit with one coefficient vector found. Any estimand is written once against this."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from misslogit.arrays import Array
from misslogit.data.regressors import Regressors
from misslogit.inference.coefficients import Coefficients
from misslogit.inference.estimates import Estimates
from misslogit.numerics.linear import weighted_gram
from misslogit.numerics.regression.links import Link
from misslogit.numerics.variance.estimators import Variance


@dataclass(frozen=True, eq=False)
class Completion:
    """The rows of a fit with nothing missing, and where something was.

    A joint model gives several draws of all the rows, one after another, and shares out the weight.
    """

    values: Array
    mask: Array
    weights: Array


@dataclass(frozen=True, eq=False)
class CovariateLaw:
    """The fitted law that a joint model's draws come from. It is uncertain too."""

    cov: Array  # of β, and then of its own parameters
    scores: Callable[[Array], Array]  # in those, of completed values
    working: Callable[[int, Array], Array]  # a variable's values, on the scale of the draws


@dataclass(frozen=True, eq=False)
class CompletedFit:
    rows: Completion
    regressors: Regressors
    link: Link
    params: Array
    cov: Array

    @cached_property
    def x(self) -> Array:
        return self.regressors.matrix(self.rows.values, self.rows.mask)

    @cached_property
    def offset(self) -> Array:
        return np.zeros(len(self.rows.values)) + self.regressors.design.offset(self.rows.values)


# Gives k quantities and their covariance.
Estimand = Callable[[CompletedFit], tuple[Array, Array]]


@dataclass(frozen=True, eq=False)
class Found:
    """One or more completed fits, and the rule that combines them."""

    coefficients: Coefficients
    regressors: Regressors
    link: Link
    rows: Callable[[int], Completion]  # of the k-th fit, built when they are asked for
    y: Array
    variance: Variance
    law: CovariateLaw | None = None

    def completed(self) -> Iterator[CompletedFit]:
        fits = zip(self.coefficients.all_params, self.coefficients.all_covs, strict=True)
        for k, (params, cov) in enumerate(fits):
            yield CompletedFit(self.rows(k), self.regressors, self.link, params, cov)

    def evaluate(self, estimand: Estimand) -> tuple[Array, Array]:
        """m × k values and m × k × k covariances, for the rule to combine."""
        values, covs = zip(*map(estimand, self.completed()), strict=True)
        return np.array(values), np.array(covs)

    def estimate(self, labels: pd.Index, estimand: Estimand) -> Estimates:
        return self.coefficients.rule.estimates(labels, *self.evaluate(estimand))

    def covariance_of_means(self, fit: CompletedFit, gradient: Array, parts: Array) -> Array:
        """The covariance of k weighted means over the rows, which depend on β.

        ``gradient`` is k × β. ``parts`` is rows × k: each row's deviation from a mean, times its
        share of the weight. It carries the sampling of the covariates.
        """
        n, cov, weights = len(self.y), np.nan_to_num(fit.cov), fit.rows.weights
        draws, counts = len(parts) // n, weights.reshape(-1, n).sum(axis=0)
        totals = parts.reshape(draws, n, -1).sum(axis=0)
        if (
            not self.variance.is_robust and self.law is None
        ):  # the two sources are then uncorrelated
            return gradient @ cov @ gradient.T + weighted_gram(
                totals, 1 / np.where(counts, counts, 1)
            )
        sign = np.tile(2 * self.y - 1, draws)
        _, slope, curvature = self.link.log_cdf_derivatives(
            sign * (fit.x @ np.nan_to_num(fit.params) + fit.offset)
        )
        scores = fit.x * (sign * slope)[:, None] * np.isfinite(fit.params)
        if self.law is None:
            information = weighted_gram(fit.x * np.isfinite(fit.params), weights * curvature)
        else:
            # Other parameters would have drawn other values.
            drawn = np.hstack([scores, self.law.scores(fit.rows.values)]).reshape(draws, n, -1)
            scores, cov = drawn.mean(axis=0), self.law.cov
            moved = parts.T @ (drawn - scores).reshape(len(parts), -1) * draws / max(draws - 1, 1)
            gradient = moved + np.pad(gradient, ((0, 0), (0, len(cov) - gradient.shape[1])))
            information = weighted_gram(scores, counts)
        scale = np.sqrt(np.where(np.diag(information) > 0, np.diag(information), 1))
        inverse = np.linalg.pinv(information / np.outer(scale, scale), 1e-10, hermitian=True)
        both = np.hstack(
            [totals, (scores * counts[:, None] / scale) @ (inverse @ (gradient / scale).T)]
        )
        if self.variance.is_robust and not self.variance.is_grouped:  # a row may stand for many
            both /= np.sqrt(np.where(counts, counts, 1))[:, None]
        k = len(gradient)
        joint = self.variance.of_total(both)
        return gradient @ cov @ gradient.T + joint[:k, :k] + joint[:k, k:] + joint[k:, :k]
