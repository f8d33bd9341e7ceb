"""Results of one ordinary fit to one complete design, such as the complete cases'."""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any, Self, cast

import numpy as np

from misslogit.arrays import Array
from misslogit.inference.analysis import regression_of
from misslogit.inference.coefficients import Coefficients
from misslogit.inference.control import Control
from misslogit.inference.estimates import HypothesisTest, Likelihood
from misslogit.inference.found import Completion
from misslogit.inference.nesting import (
    embedding,
    likelihood_of,
    refuse_penalised,
    require_likelihood,
)
from misslogit.inference.selection import Score
from misslogit.inference.specification import Specification
from misslogit.inference.views import LikelihoodView
from misslogit.outcome.fitting import RegressionFit, fit_regression
from misslogit.outcome.model import Penalty
from misslogit.prediction.forecasts import Linear
from misslogit.rendering.notes import Note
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

    if TYPE_CHECKING:  # each subclass has it

        @property
        def fills(self) -> Array | None:
            """The value that stands for each variable where it is missing, if any does."""

    @classmethod
    def of(
        cls,
        spec: Specification,
        fit: RegressionFit,
        control: Control,
        notes: Iterable[Note],
        **fields: Any,
    ) -> Self:
        """``fields`` are those that a subclass adds."""
        estimates = fit.params, fit.cov, fit.llf, fit.penalty
        fields |= {"variance": control.variance, "spread": fit.spread, "roots": fit.root[None]}
        return cls(spec, fit.converged, tuple(notes), *estimates, **fields)

    @cached_property
    def coefficients(self) -> Coefficients:
        return self.laid_out(self.params[None], self.cov[None], self.roots)

    def completion(self, k: int = 0) -> Completion:
        values, weights = self.data.values[self.spec.used], self.data.weights[self.spec.used]
        mask = np.isnan(values)
        filled = values if self.fills is None else np.where(mask, self.fills, values)
        return Completion(filled, mask, weights)

    @cached_property
    def linear(self) -> Linear:
        design, indicators = self.data.design, self.spec.regressors.indicators
        link, clusters = self.spec.method.link, self.cluster_effects
        return Linear(design, link, self.params, self.fills, indicators, clusters=clusters)

    def forecast(self, lacking: Array | None) -> Linear:
        return self.linear

    def training_matrix(self) -> Array:
        return self.linear.matrix(self.data.values[self.spec.used])

    def link_errors(self, values: Array, clusters: Array) -> tuple[Array, Array | None]:
        x, link = self.linear.matrix(values), self.spec.link
        if self.intercepts is None:
            variances = self.coefficients.variances(0, x)
        else:
            risk, slope, last = self.linear.risks(values, clusters)
            gradient = np.vstack([x.T * slope, last]) / link.pdf(link.linear_predictor(risk))
            variances = self.intercepts.variances(0, gradient.T, clusters)
        return self.coefficients.rule.errors(np.zeros((1, len(x))), variances[None])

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
