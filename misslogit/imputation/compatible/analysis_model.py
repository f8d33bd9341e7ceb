"""The analysis model as the imputer sees it: on standardised columns, and with a weak prior."""

from functools import cached_property, partial

import numpy as np

from misslogit.arrays import Array
from misslogit.data.dataset import Dataset
from misslogit.data.formula.design import Design
from misslogit.data.reading.variables import two_codes
from misslogit.data.regressors import Regressors
from misslogit.imputation.compatible.basis import SAMPLE_ROWS, standardised
from misslogit.imputation.compatible.minimising import TOLERANCE, Inverse, Loss, minimise
from misslogit.imputation.compatible.priors import FLAT, FREE, LINEAR_PREDICTOR
from misslogit.numerics.linear import column_scales, independent_columns, some_rows, weighted_gram
from misslogit.numerics.regression.links import Link
from misslogit.runtime.blocks import Blocks, spans

FAR = 1e4  # standard deviations, at which a column is held so that single precision can subtract it
_BALANCED_ROWS = 5000
_ANY_ROW = 1e-3  # the least weight of a row, so that a separated level keeps a finite scale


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

    The priors of β and of the tilt are on the linear predictor, so they do not depend on how the
    columns are coded.
    """

    def __init__(
        self, data: Dataset, regressors: Regressors, link: Link, ridge: float, completed: Array
    ) -> None:
        design, self.link = data.design, link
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
        self._spread = z @ z.T / z.shape[1]
        others = [1 / FLAT, *[1 / FREE] * len(self.indicators)]
        self._ridge = np.append(np.where(self.scales > 0, ridge + 1e-8, 1.0), others)
        self._set_prior(LINEAR_PREDICTOR)
        offset = design.offset(data.values)
        self.offset = np.array(offset - np.mean(offset), np.float32) if design.offsets else None
        self.mode = np.zeros(len(self._ridge))
        self.information, self._inverse = self.precision, Inverse([], [])  # at the mode

    @cached_property
    def whitening(self) -> Array:
        """These columns × uncorrelated ones, once the mode is known.

        Rows count by their information, since those whose outcome is certain have no score.
        """
        kept = np.append(len(self.scales), np.flatnonzero(self.scales))
        z = np.vstack([self._balanced, np.ones(_BALANCED_ROWS)])[kept]
        information = self.link.fisher_weight(np.clip(self.mode[kept] @ z, -30, 30))[0]
        weights = information / information.sum() + _ANY_ROW / _BALANCED_ROWS
        whitening = np.zeros((len(self.mode), len(kept)))
        whitening[kept] = np.linalg.inv(np.linalg.cholesky(weighted_gram(z.T, weights))).T
        return whitening

    def columns_of(self, terms: Array) -> Array:
        slices = self.design.slices
        return np.array([k for t in terms for k in range(slices[t].start, slices[t].stop)], np.intp)

    def standardised(self, x: Array, columns: Array | slice) -> Array:
        return standardised(x, self.centres[columns], self.scales[columns], FAR)

    def linear(self, beta: Array, x: Array, rows: Array | slice = slice(None)) -> Array:
        eta = beta.astype(np.float32) @ x[:, rows]
        return eta if self.offset is None else eta + self.offset[rows]

    def averaged(self, beta: Array) -> Array:
        """About the coefficients that hold when nothing is known of the other rows."""
        return beta

    def given_others(
        self, beta: Array, x: Array, sign: Array, rng: np.random.Generator
    ) -> tuple[Array, Array | None]:
        """The columns of each row's score, and what other rows add to its linear predictor."""
        return x, None

    def _set_prior(self, variance: float) -> None:
        self._variance, p = variance, len(self.scales)
        self.precision = np.diag(self._ridge)
        self.precision[:p, :p] += self._spread * np.count_nonzero(self.scales) / variance
        self._root = np.linalg.cholesky(self.precision)

    def _widen_prior(self, events: float) -> float:
        """A very skewed variable can have a huge slope per sd. Returns the log of the change.

        A sample cannot show a variance beyond about twice its events for each coefficient, so a
        separated fit stops there.
        """
        slopes, earlier = self.mode[: len(self.scales)], self._variance
        bearable = 2 * events / max(int(np.count_nonzero(self.scales)), 1)
        wanted = float(2 * slopes @ self._spread @ slopes - LINEAR_PREDICTOR)
        self._set_prior(max(min(wanted, bearable), LINEAR_PREDICTOR))
        return float(np.log(self._variance / earlier))

    def _blocks(self, x: Array, n_jobs: int | None) -> Blocks[slice]:
        return Blocks(lambda span: span, spans(x.shape[1], 10), n_jobs)

    def _loss(self, x: Array, sign: Array, weights: Array, pull: Array, n_jobs: int | None) -> Loss:
        def likelihood(beta: Array, rows: slice) -> list[Array]:
            value, residuals, _ = self.link.log_likelihood(
                self.linear(beta, x, rows), sign[rows], weights[rows]
            )
            return [np.array(value), x[:, rows] @ residuals.astype(np.float32)]

        def evaluate(beta: Array) -> tuple[float, Array]:
            value, score = blocks.totals(partial(likelihood, beta))
            prior = self.precision @ beta
            return float((prior / 2 - pull) @ beta - value), prior - pull - score

        blocks = self._blocks(x, n_jobs)
        return evaluate

    def tune(self, x: Array, sign: Array, weights: Array, n_jobs: int | None) -> None:
        """Find the mode in one chain's rows, and the Hessian there."""

        def information(rows: slice) -> list[Array]:
            eta = self.linear(self.mode, x, rows)
            curvature = self.link.log_likelihood(eta, sign[rows], weights[rows])[2]
            return [weighted_gram(x[:, rows].T, curvature)]

        events, p = int(min(np.sum(sign > 0), np.sum(sign < 0))), len(x)
        for _ in range(8):
            hessian = self._blocks(x, n_jobs).totals(information)[0] + self.precision
            self.information = hessian
            self._inverse = Inverse.of([np.arange(p)], [hessian], np.zeros(p))
            before, loss = self.mode, self._loss(x, sign, weights, np.zeros(p), n_jobs)
            self.mode = minimise(loss, before, self._inverse, TOLERANCE / 50)
            moved, widened = self.mode - before, self._widen_prior(events)
            if moved @ hessian @ moved < p and abs(widened) < 0.15:
                break

    def draw(
        self, x: Array, sign: Array, weights: Array, rng: np.random.Generator, n_jobs: int | None
    ) -> Array:
        """The mode under the weights of a bootstrap, and a prior centred on a draw from itself."""
        pull = self._root @ rng.standard_normal(len(x))
        return minimise(self._loss(x, sign, weights, pull, n_jobs), self.mode, self._inverse)
