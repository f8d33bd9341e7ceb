"""The analysis model as the imputer sees it: on standardised columns, with an estimated prior."""

import dataclasses
from functools import cached_property, partial

import numpy as np
from scipy import linalg, sparse

from misslogit.arrays import Array
from misslogit.data.dataset import Dataset
from misslogit.data.formula.design import Design
from misslogit.data.reading.variables import two_codes
from misslogit.data.regressors import Regressors
from misslogit.imputation.compatible import settings
from misslogit.imputation.compatible.basis import SAMPLE_ROWS, standardised
from misslogit.numerics.linear import (
    at_least,
    column_scales,
    independent_columns,
    inverse_positive,
    some_rows,
    weighted_gram,
)
from misslogit.numerics.newton import Maximum, maximise, with_prior
from misslogit.numerics.regression.solvers import student_variances
from misslogit.outcome.model import OutcomeModel

FAR = 1e4  # standard deviations, at which a column is held so that single precision can subtract it
_BALANCED_ROWS = 5000
_ANY_ROW = 1e-3  # the least weight of a row, so that a separated level keeps a finite scale
# The length of a search's last step, in standard errors. It is taken, and what it leaves is of the
# order of its square over the root of the number of rows.
_LAST_STEP = 0.5
_SETTLED = 0.3  # a change of a variance's log that is too small to follow
_DEPENDENCE_PRECISION = 1 / 10**2  # of a prior that only keeps a random intercept's sd finite


def _balanced(design: Design, completed: Array) -> Array:
    """Design rows in which the levels of every category, or 0/1 variable, are equally common."""
    rng = np.random.default_rng(0)
    sample = completed[rng.integers(len(completed), size=_BALANCED_ROWS)]
    for column, whole, variable in zip(sample.T, completed.T, design.variables, strict=False):
        distinct = np.unique(whole) if variable.categorical else two_codes(whole)
        if distinct is not None:
            column[:] = distinct[rng.integers(len(distinct), size=len(column))]
    return design.matrix(sample)


class AnalysisModel:
    """Its columns are the design's, then ones, and then any missingness indicators.

    The priors of β and of the fluctuation are on the linear predictor, so they do not depend on how
    the columns are coded.
    """

    def __init__(
        self,
        data: Dataset,
        regressors: Regressors,
        outcomes: OutcomeModel,
        ridge: float,
        completed: Array,
    ) -> None:
        design, self.family = data.design, outcomes.family
        self.design, self.indicators = design, regressors.indicators
        self.terms_with = [np.flatnonzero(reach) for reach in design.term_reach.T]
        x = design.matrix(completed[some_rows(len(completed), SAMPLE_ROWS)])
        self.centres, self.scales = column_scales(x)
        balanced = _balanced(design, completed)
        if len(x) < len(completed):  # then a rare level may not be among those rows
            self.scales = np.where(self.scales > 0, self.scales, column_scales(balanced)[1])
        self.scales[data.aliased] = 0.0
        self._balanced = self.standardised(balanced.T, slice(None)).astype(float)
        z = self._balanced - self._balanced.mean(axis=1, keepdims=True)
        self.scales[~independent_columns(z @ z.T, 1e-7)] = 0.0
        z[self.scales == 0] = 0.0
        # Terms that share a variable form a group, which has one variance.
        linked = sparse.csgraph.connected_components(design.column_uses @ design.column_uses.T)[1]
        self._groups = np.unique(
            np.where(self.scales > 0, linked, linked.max(initial=0)), return_inverse=True
        )[1]
        self._spread = z @ z.T / z.shape[1] * (self._groups[:, None] == self._groups)
        self._sizes = np.bincount(self._groups, self.scales > 0)
        self._guess = settings.LINEAR_PREDICTOR / max(self._sizes.sum(), 1)
        # Imputed outcomes would hand any shrinkage straight on to the estimates.
        self._least_variance = settings.FREE if data.lost.any() else 0.0
        others = [1 / settings.FLAT, *[1 / settings.FREE] * len(self.indicators)]
        self._ridge = np.append(np.where(self.scales > 0, ridge + 1e-8, 1.0), others)
        self._set_prior(np.full(len(self._sizes), max(self._guess, self._least_variance)))
        offset = design.offset(data.values)
        self.offset = np.array(offset - np.mean(offset), np.float32) if design.offsets else None
        self.mode = np.zeros(len(self._ridge))
        self.information = 0.0  # on one uncorrelated column, at the mode
        offset = 0.0 if self.offset is None else self.offset
        self._outcomes = dataclasses.replace(outcomes, offset=offset)
        self._dependence = np.array(outcomes.initial)  # its parameters, at the mode

    @cached_property
    def whitening(self) -> Array:
        """These columns × uncorrelated ones, once the mode is known.

        Rows count by their information, since those whose outcome is certain have no score.
        """
        kept = np.append(len(self.scales), np.flatnonzero(self.scales))
        z = np.vstack([self._balanced, np.ones(_BALANCED_ROWS)])[kept]
        eta = np.clip(self.mode[kept] @ z, -30, 30)
        information = self._outcomes.family.expected_information(eta)[0]
        weights = information / information.sum() + _ANY_ROW / _BALANCED_ROWS
        whitening = np.zeros((len(self.mode), len(kept)))
        whitening[kept] = np.linalg.inv(np.linalg.cholesky(weighted_gram(z.T, weights))).T
        return whitening

    def columns_of(self, terms: Array) -> Array:
        slices = self.design.slices
        return np.array([k for t in terms for k in range(slices[t].start, slices[t].stop)], np.intp)

    def standardised(self, x: Array, columns: Array | slice) -> Array:
        return standardised(x, self.centres[columns], self.scales[columns], FAR)

    def averaged(self, beta: Array) -> Array:
        """About the coefficients that hold when nothing is known of the other rows."""
        if self._outcomes.is_rowwise:
            return beta
        return beta / self._outcomes.attenuation(np.append(beta, self._dependence))

    def given_others(
        self, beta: Array, x: Array, y: Array, rng: np.random.Generator
    ) -> tuple[Array, Array | None]:
        """The columns of each row's score, and what other rows add to its linear predictor.

        With these, every step of the imputer goes as for independent rows.
        """
        if self._outcomes.is_rowwise:
            return x, None
        outcomes, z = dataclasses.replace(self._outcomes, y=y), x.T
        columns, offset = outcomes.given_others(z, np.append(beta, self._dependence), rng)
        return x if columns is z else columns.T, None if offset is None else offset.astype(x.dtype)

    def _set_prior(self, variances: Array) -> None:
        """Each group's is that of its part of the linear predictor, for each of its columns."""
        self._variances, p = variances, len(self.scales)
        self.precision = np.diag(self._ridge)
        self.precision[:p, :p] += self._spread / variances[self._groups]
        self._root = np.linalg.cholesky(self.precision)

    def _estimate_prior(self, information: Array, events: float) -> float:
        """By one step toward the marginal likelihood's. Returns the log of the largest change.

        A sample cannot show a linear predictor's variance beyond about twice its events for each
        coefficient, so a separated fit stops there.
        """
        p, groups, earlier = len(self.scales), self._groups, self._variances
        uncertain = np.sum(inverse_positive(information)[:p, :p] * self._spread, axis=1)
        determined = np.maximum(self._sizes - np.bincount(groups, uncertain) / earlier, 0)
        squares = np.bincount(groups, self.mode[:p] @ self._spread * self.mode[:p])
        kinds, guess = np.zeros(len(earlier), int), np.array([self._guess])
        variances = student_variances(squares, determined, kinds, guess, settings.POOLING)
        bearable = max(2 * events / max(self._sizes.sum(), 1) ** 2, 1.0)
        self._set_prior(np.maximum(np.minimum(variances, bearable), self._least_variance))
        return float(np.abs(np.log(self._variances / earlier)).max(initial=0))

    def _maximum(self, outcomes: OutcomeModel, x: Array, centre: Array) -> Maximum:
        """The posterior mode, under a prior with that centre for β."""
        others = np.zeros_like(self._dependence)
        precision = linalg.block_diag(self.precision, np.diag(others + _DEPENDENCE_PRECISION))
        posterior = with_prior(
            partial(outcomes.evaluate, x.T), precision, np.append(centre, others)
        )
        start = np.append(self.mode, self._dependence)
        maximum = maximise(posterior, start, tol=_LAST_STEP)
        return maximum._replace(point=maximum.point + maximum.step * maximum.converged)

    def tune(self, x: Array, y: Array, weights: Array, n_jobs: int | None) -> None:
        """Find the mode in one chain's rows, and the information there."""
        outcomes = dataclasses.replace(self._outcomes, y=y, weights=weights, n_jobs=n_jobs)
        events, p = min(y.sum(), len(y) - y.sum()), len(x)
        for _ in range(8):
            maximum = self._maximum(outcomes, x, np.zeros(p))
            self.mode, self._dependence = np.split(maximum.point, [p])
            if self._estimate_prior(maximum.at.information, events) < _SETTLED:
                break
        eta = self.mode.astype(np.float32) @ x + outcomes.offset
        self.information = float(weights @ self.family.expected_information(eta)[0])

    def draw(
        self, x: Array, y: Array, weights: Array, rng: np.random.Generator, n_jobs: int | None
    ) -> Array:
        """Draw β as the mode under the weights of a bootstrap, and a prior centred on its own draw.

        Where rows depend on each other, a weight on one would change what its group says. The draw
        is then from the normal approximation to the posterior.
        """
        outcomes, p = dataclasses.replace(self._outcomes, y=y, n_jobs=n_jobs), len(x)
        noise = rng.standard_normal(p)
        if outcomes.is_rowwise:
            centre = np.linalg.solve(self._root.T, noise)
            resampled = dataclasses.replace(outcomes, weights=weights)
            return self._maximum(resampled, x, centre).point
        maximum = self._maximum(outcomes, x, np.zeros(p))
        root = np.linalg.cholesky(at_least(maximum.at.information[:p, :p], self.precision))
        return maximum.point[:p] + np.linalg.solve(root.T, noise)
