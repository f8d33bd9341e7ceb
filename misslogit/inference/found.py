"""What a fit with one coefficient vector found. Any estimand is written once against this."""

import dataclasses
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
from misslogit.numerics.variance.estimators import Variance
from misslogit.outcome.links import Averaged, Distribution, Link
from misslogit.outcome.spread import Spread

_STEP = 1e-4  # standard errors, for a numerical derivative


@dataclass(frozen=True, eq=False)
class Completion:
    """The rows of a fit with nothing missing, and where something was.

    A joint model gives several draws of all the rows, one after another, and shares out the weight.
    """

    values: Array
    mask: Array
    weights: Array
    y: Array | None = None  # if it is not the data's own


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
    link: Distribution  # averaged over any random intercept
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
    spread: Spread | None = None
    departures: tuple[str, ...] = ()  # from missing at random, as sentences

    def completed(self) -> Iterator[CompletedFit]:
        fits = zip(self.coefficients.all_params, self.coefficients.all_covs, strict=True)
        for k, (params, cov) in enumerate(fits):
            link = Averaged(self.link, self.spread.sds[k]) if self.spread else self.link
            yield CompletedFit(self.rows(k), self.regressors, link, params, cov)

    def _with_spread(self, estimand: Estimand, k: int, fit: CompletedFit) -> tuple[Array, Array]:
        """With the uncertainty of a random intercept's sd, of which an estimand knows nothing.

        The covariance is that for a known sd, plus the square of the estimand's change when the
        sd moves by its standard error and takes β along.
        """
        if self.spread is None or not (covs := self.spread.covs[k])[-1]:
            return estimand(fit)
        move = covs / np.sqrt(covs[-1])
        given = dataclasses.replace(fit, cov=fit.cov - np.outer(move[:-1], move[:-1]))
        link = Averaged(self.link, self.spread.sds[k] + _STEP * move[-1])
        values, cov = estimand(given)
        moved = dataclasses.replace(given, link=link, params=fit.params + _STEP * move[:-1])
        change = np.nan_to_num(estimand(moved)[0] - values) / _STEP
        return values, cov + np.outer(change, change)

    def evaluate(self, estimand: Estimand) -> tuple[Array, Array]:
        """m × k values and m × k × k covariances, for the rule to combine."""
        values, covs = zip(
            *(self._with_spread(estimand, *each) for each in enumerate(self.completed())),
            strict=True,
        )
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
        if not self.variance.is_robust and self.law is None:  # the two are then uncorrelated
            totals /= np.sqrt(np.where(counts, counts, 1))[:, None]
            return gradient @ cov @ gradient.T + self.variance.of_total(totals)
        sign = np.tile(2 * (self.y if fit.rows.y is None else fit.rows.y) - 1, draws)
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
