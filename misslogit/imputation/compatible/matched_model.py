"""The analysis model of matched sets, as the imputer sees it.

Given the other rows of its set, a row's conditional likelihood is that of a logistic regression
with an offset. Its score is the residual times its columns less a weighted mean of the others'. So
with that offset and those columns, every step of the imputer goes as for independent rows.
"""

from functools import partial

import numpy as np
from scipy import special

from misslogit.arrays import Array
from misslogit.data.dataset import Dataset
from misslogit.data.regressors import Regressors
from misslogit.imputation.compatible.analysis_model import AnalysisModel
from misslogit.numerics.regression.conditional import ConditionalLikelihood
from misslogit.numerics.regression.grouped import Evaluated, Maximum, Regression, maximise
from misslogit.numerics.regression.links import Link

_HELD = 12.0  # log odds from a set's mean, so that the other rows' share is never lost in rounding


class MatchedModel(AnalysisModel):
    def __init__(
        self, data: Dataset, regressors: Regressors, link: Link, ridge: float, completed: Array
    ) -> None:
        super().__init__(data, regressors, link, ridge, completed)
        offset = 0.0 if self.offset is None else self.offset
        self._rows = Regression(np.empty(0), data.y, offset=offset, groups=data.sampling.groups)
        self._likelihood, codes = ConditionalLikelihood(self._rows), self._rows.codes
        self._sizes, self._cases = np.bincount(codes), np.bincount(codes, data.y)
        self._ways = np.where(2 * self._cases <= self._sizes, 1.0, -1.0)  # to the rarer outcome
        self._fewer = np.minimum(self._cases, self._sizes - self._cases)

    def _evaluate(self, z: Array, beta: Array) -> Evaluated:
        value, score, information = self._likelihood(z, beta)
        prior = self.precision @ beta
        return Evaluated(value - prior @ beta / 2, score - prior, information + self.precision)

    def _maximum(self, x: Array) -> Maximum:
        evaluate = partial(self._evaluate, np.ascontiguousarray(x.T, float))
        return maximise(evaluate, self.mode, 0 * self.mode, 0.01, 50)

    def tune(self, x: Array, sign: Array, weights: Array, n_jobs: int | None) -> None:
        for _ in range(2):
            found = self._maximum(x)
            self.mode, self.information = found.point, found.at.information
            self._widen_prior(self._fewer.sum())

    def draw(
        self, x: Array, sign: Array, weights: Array, rng: np.random.Generator, n_jobs: int | None
    ) -> Array:
        """From the normal approximation to its posterior."""
        found = self._maximum(x)
        root = np.linalg.cholesky(found.at.information)
        return found.point + np.linalg.solve(root.T, rng.standard_normal(len(x)))

    def given_others(
        self, beta: Array, x: Array, sign: Array, rng: np.random.Generator
    ) -> tuple[Array, Array]:
        """Exact where a set has one case or one control, and else by a normal approximation."""
        codes, sums = self._rows.codes, self._rows.sums
        whole = self.linear(beta, x).astype(float)
        eta = (whole - (np.bincount(codes, whole) / self._sizes)[codes]) * self._ways[codes]
        eta = np.clip(eta, -_HELD, _HELD)
        weights = np.exp(eta)
        log_odds = eta - np.log(np.bincount(codes, weights)[codes] - weights)
        if (several := self._fewer[codes] > 1).any():
            level = special.logit(self._fewer / self._sizes)
            for _ in range(8):  # the intercept at which each set expects its own count
                p = special.expit(eta + level[codes])
                spread = np.bincount(codes, p * (1 - p))
                level += np.clip((self._fewer - np.bincount(codes, p)) / spread, -2, 2)
            shift = (p - 0.5) / np.maximum(spread[codes] - p * (1 - p), 0.5)
            log_odds[several] = (eta + level[codes] + shift)[several]
            weights[several] = (p * (1 - p))[several]
        parts = np.column_stack([x.T * weights[:, None], weights])
        others = sums(parts)[codes] - parts
        centred = x - (others[:, :-1] / others[:, -1:]).T
        offset = log_odds * self._ways[codes] - whole
        return np.ascontiguousarray(centred, np.float32), offset.astype(np.float32)
