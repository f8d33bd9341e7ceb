"""The analysis model with a random intercept, as the imputer sees it.

Before each update the clusters' effects are drawn, given the rows as they are then completed. With
those as an offset, every step of the imputer goes as for independent rows.
"""

import numpy as np

from misslogit.arrays import Array
from misslogit.data.dataset import Dataset
from misslogit.data.regressors import Regressors
from misslogit.imputation.compatible.analysis_model import AnalysisModel
from misslogit.numerics.linear import at_least
from misslogit.numerics.regression.grouped import Evaluated, Maximum, Regression, maximise
from misslogit.numerics.regression.links import Link
from misslogit.numerics.regression.mixed import MixedLikelihood

_SD_PRECISION = 1 / 10**2  # of a prior that only keeps the sd finite


class MixedModel(AnalysisModel):
    def __init__(
        self, data: Dataset, regressors: Regressors, link: Link, ridge: float, completed: Array
    ) -> None:
        super().__init__(data, regressors, link, ridge, completed)
        self._groups, self._sd = data.sampling.groups, 1.0

    def _rows(self, sign: Array) -> Regression:
        offset = 0.0 if self.offset is None else self.offset
        return Regression(np.empty(0), 1.0 * (sign > 0), self.link.name, None, offset, self._groups)

    def _maximum(self, x: Array, sign: Array, tolerance: float) -> Maximum:
        likelihood, z = MixedLikelihood(self._rows(sign)), x.T.astype(float)
        precision = np.pad(self.precision, (0, 1))
        precision[-1, -1] = _SD_PRECISION

        def evaluate(point: Array) -> Evaluated:
            (value, score, information), prior = likelihood(z, point), precision @ point
            return Evaluated(value - prior @ point / 2, score - prior, information + precision)

        start = np.append(self.mode, self._sd)
        return maximise(evaluate, start, 0 * start, tolerance, 30)

    def tune(self, x: Array, sign: Array, weights: Array, n_jobs: int | None) -> None:
        found = self._maximum(x, sign, 0.1)
        self.mode, self._sd = found.point[:-1], abs(found.point[-1])
        self.information = found.at.information[:-1, :-1]
        self._widen_prior(float(min(sign[sign > 0].size, sign[sign < 0].size)))

    def draw(
        self, x: Array, sign: Array, weights: Array, rng: np.random.Generator, n_jobs: int | None
    ) -> Array:
        """From the normal approximation to its posterior. A step within its spread is trusted."""
        found = self._maximum(x, sign, 4.0 * len(x))
        # The error of a quadrature can leave a direction without curvature.
        root = np.linalg.cholesky(at_least(found.at.information[:-1, :-1], self.precision))
        return (found.point + found.step)[:-1] + np.linalg.solve(
            root.T, rng.standard_normal(len(x))
        )

    def averaged(self, beta: Array) -> Array:
        return beta / self.link.attenuation(self._sd**2)

    def given_others(
        self, beta: Array, x: Array, sign: Array, rng: np.random.Generator
    ) -> tuple[Array, Array]:
        rows, eta = self._rows(sign), self.linear(beta, x).astype(float)
        centres, precisions, _ = MixedLikelihood(rows).modes(eta, self._sd)
        effects = self._sd * rng.normal(centres, precisions**-0.5)
        return x, effects[rows.codes].astype(np.float32)
