"""Results of one ordinary fit to one complete design, such as the complete cases'."""

from dataclasses import dataclass
from functools import cached_property, partial
from typing import Self, cast

import numpy as np

from misslogit.arrays import Array
from misslogit.inference.analysis import regression_of
from misslogit.inference.coefficients import Coefficients
from misslogit.inference.control import Control
from misslogit.inference.dependence.intercepts import Intercepts
from misslogit.inference.estimates import HypothesisTest, Likelihood
from misslogit.inference.found import Completion
from misslogit.inference.nesting import (
    embedding,
    likelihood_of,
    refuse_penalised,
    require_likelihood,
)
from misslogit.inference.rules import Rule
from misslogit.inference.selection import Score
from misslogit.inference.views import LikelihoodView
from misslogit.numerics.linear import row_variances
from misslogit.outcome.fitting import fit_regression
from misslogit.outcome.model import Penalty
from misslogit.prediction.forecasts import or_unknown, regression
from misslogit.results.coefficient_fit import CoefficientFit, Description
from misslogit.results.coefficients import CoefficientResults
from misslogit.results.remarks import (
    covariance_remarks,
    covariance_rows,
    criteria_rows,
    penalty_rows,
)


@dataclass(frozen=True, eq=False, repr=False)
class SingleFit(CoefficientFit):
    params: Array
    cov: Array
    llf: float  # without the penalty
    penalty: Penalty  # as applied

    def filled(self, values: Array) -> Array:
        """The values that the design is built from."""
        return values

    def matrix(self, values: Array) -> Array:
        return self.spec.regressors.matrix(self.filled(values), np.isnan(values))

    @cached_property
    def coefficients(self) -> Coefficients:
        return Coefficients(
            self.spec.regressors.labels,
            self.params[None],
            self.cov[None],
            Rule.under(self.variance),
        )

    def completion(self, k: int = 0) -> Completion:
        values = self.data.values[self.spec.used]
        return Completion(self.filled(values), np.isnan(values), self.data.weights[self.spec.used])

    def training_matrix(self) -> Array:
        return self.matrix(self.data.values[self.spec.used])

    def probabilities(self, values: Array) -> Array:
        return self.in_clusters(values, None)

    def link_errors(self, values: Array) -> tuple[Array, Array | None]:
        return self.errors_in_clusters(values, None)

    def _risks(self, own: Intercepts, values: Array, clusters: Array) -> Array:
        eta = (self.matrix(values) * np.nan_to_num(self.params)).sum(axis=1)
        eta += self.data.design.offset(values)
        return own.effects.risks(self.spec.link, slice(1), eta[None], clusters)[:, 0]

    def in_clusters(self, values: Array, clusters: Array | None) -> Array:
        if self.intercepts is not None:
            return self._risks(self.intercepts, values, or_unknown(clusters, values))[0]
        offset = self.data.design.offset(values)
        return regression(self.spec.link, self.matrix(values), self.params, offset)

    def errors_in_clusters(
        self, values: Array, clusters: Array | None
    ) -> tuple[Array, Array | None]:
        x, link, clusters = self.matrix(values), self.spec.link, or_unknown(clusters, values)
        if self.intercepts is None:
            variances = row_variances(x, np.nan_to_num(self.cov))
        else:
            risk, slope, last = self._risks(self.intercepts, values, clusters)
            gradient = np.vstack([x.T * slope, last]) / link.pdf(link.linear_predictor(risk))
            variances = self.intercepts.variances(0, gradient.T, clusters)
        return np.sqrt(variances), self.coefficients.rule.repeated(len(values))

    def likelihood_ratio(self, restricted: Self) -> HypothesisTest:
        refuse_penalised(any(r.penalty or r.variance.is_robust for r in (self, restricted)))
        larger, smaller = self.coefficients, restricted.coefficients
        embedding(larger, self.training_matrix(), smaller, restricted.training_matrix())
        statistic = max(2 * (self.llf - restricted.llf), 0.0)
        return HypothesisTest("Likelihood ratio", statistic, larger.rank - smaller.rank)

    def _criterion(self, name: str, terms: frozenset[int]) -> float:
        smaller = self.with_terms(terms, Control(np.random.default_rng(0), rough=True))
        return getattr(cast(SingleFit, smaller).likelihood, name)

    def criterion(self, name: str, control: Control) -> Score:
        wald = self.penalty or self.variance.is_robust
        return super().criterion(name, control) if wald else partial(self._criterion, name)

    @property
    def llnull(self) -> float:
        require_likelihood(self.data)
        model, x = regression_of(self.spec, self.completion())
        return fit_regression(model, np.ones((len(x), 1))).llf

    @property
    def likelihood(self) -> Likelihood:
        parameters = self.coefficients.rank + len(self.spec.dependence.model.initial)
        return likelihood_of(self.data, self.llf, parameters, self.nobs)

    def described_as(self, method: str, remark: str) -> Description:
        """``remark`` is made if any row is incomplete."""
        left = [
            *covariance_rows(self.variance),
            ("Df Model:", str(self.coefficients.rank - self.spec.dependence.constants)),
            *penalty_rows(self.penalty),
        ]
        right = (
            []
            if self.data.sampling.is_survey
            else [
                ("Log-Likelihood:", f"{self.llf:.2f}"),
                ("Pseudo R-squ.:", f"{1 - self.llf / self.llnull:.4f}"),
                *criteria_rows(self.likelihood),
            ]
        )
        remarks = covariance_remarks(self.variance, self.penalty)
        if not self.data.is_complete(self.data.values).all():
            remarks.append(remark)
        return Description(method, left, right, remarks)


class SingleFitResults(CoefficientResults, LikelihoodView, of=SingleFit):
    _fit: SingleFit

    @property
    def _likelihood(self) -> Likelihood:
        return self._fit.likelihood

    @property
    def llnull(self) -> float:
        """The log-likelihood of the model with a constant alone."""
        return self._fit.llnull

    @property
    def prsquared(self) -> float:
        """McFadden's pseudo R-squared."""
        return 1 - self.llf / self.llnull
