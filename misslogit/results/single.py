"""Results of one ordinary fit: to the complete cases, or to data filled with constants."""

from abc import abstractmethod
from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from misslogit._notes import warn
from misslogit._records import Array, record
from misslogit.data.encoding import Encoder, LinearFill, level_counts
from misslogit.numerics.glm import Penalty
from misslogit.numerics.linear import row_variances
from misslogit.results.coefficients import CoefficientResults
from misslogit.results.estimates import HypothesisTest
from misslogit.results.nesting import check_comparable, embedding, refuse_penalised
from misslogit.results.summary import Header


def penalty_rows(penalty: Penalty) -> Header:
    if penalty is None:
        return []
    return [("Penalty:", "Firth" if penalty == "firth" else f"ridge {penalty:.3g}")]


def penalty_remarks(penalty: Penalty) -> list[str]:
    if penalty is None or penalty == "firth":
        return []
    return [
        "The ridge shrinks coefficients toward zero. Standard errors are posterior standard "
        "deviations under the matching normal prior, and intervals need not cover at their level."
    ]


def covariance_remarks(cov_type: str) -> list[str]:
    if cov_type == "nonrobust":
        return ["Standard errors assume independent rows and a correctly specified model."]
    units = "rows" if cov_type == "HC0" else "clusters"
    return [f"Standard errors are robust ({cov_type}), and assume many independent {units}."]


@dataclass(frozen=True, eq=False, repr=False)
class _SingleFitResults(CoefficientResults):
    """One fit to one complete design.

    Attributes
    ----------
    llf : float
        The log-likelihood at the estimate, without any penalty.
    cov_type : str
        The kind of covariance.
    """

    llf: float
    cov_type: str
    _penalty: Penalty

    @abstractmethod
    def _matrix(self, values: Array) -> Array: ...

    @property
    def aic(self) -> float:
        """Akaike's information criterion."""
        return -2 * self.llf + 2 * self._rank

    @property
    def bic(self) -> float:
        """The Bayesian information criterion."""
        return -2 * self.llf + float(np.log(self.nobs)) * self._rank

    @property
    def llnull(self) -> float:
        """The log-likelihood of the model with a constant alone."""
        rate = self._data.y[self._used].mean()
        return float(-self.nobs * (special.entr(rate) + special.entr(1 - rate)))

    @property
    def prsquared(self) -> float:
        """McFadden's pseudo R-squared."""
        return 1 - self.llf / self.llnull

    def _training_matrix(self) -> Array:
        return self._matrix(self._data.values[self._used])

    def _probabilities(self, values: Array) -> Array:
        return self._link.cdf((self._matrix(values) * np.nan_to_num(self._params)).sum(axis=1))

    def _link_errors(self, values: Array) -> tuple[Array, None]:
        return np.sqrt(row_variances(self._matrix(values), np.nan_to_num(self._cov))), None

    def _completed_fits(self) -> Iterable[tuple[Array, Array, Array]]:
        return [(self._training_matrix(), self._params, self._cov)]

    def compare_lr_test(self, restricted: Any) -> HypothesisTest:
        """The likelihood-ratio test of a smaller model, fitted to the same rows, against this."""
        check_comparable(self, restricted)
        refuse_penalised(any(r._penalty or r.cov_type != "nonrobust" for r in (self, restricted)))
        embedding(self, self._training_matrix(), restricted, restricted._training_matrix())
        statistic = max(2 * (self.llf - restricted.llf), 0.0)
        return HypothesisTest("Likelihood ratio", statistic, self._rank - restricted._rank)

    def _described_as(self, method: str, remark: str) -> tuple[str, Header, Header, list[str]]:
        left = [
            ("Covariance Type:", self.cov_type),
            ("Df Model:", str(self.df_model)),
            *penalty_rows(self._penalty),
        ]
        right = [
            ("Log-Likelihood:", f"{self.llf:.2f}"),
            ("Pseudo R-squ.:", f"{self.prsquared:.4f}"),
            ("AIC:", f"{self.aic:.2f}"),
            ("BIC:", f"{self.bic:.2f}"),
        ]
        remarks = covariance_remarks(self.cov_type) + penalty_remarks(self._penalty)
        if not self._data.is_complete(self._data.values).all():
            remarks.append(remark)
        return method, left, right, remarks


@record("complete_case_results")
class CompleteCaseResults(_SingleFitResults):
    """The result of ``method="cc"``, and of each pattern of ``method="pbp"``."""

    def _matrix(self, values: Array) -> Array:
        return self._data.design.matrix(values)

    def _read(self, data: Any) -> tuple[Array, pd.Index]:
        values, index = super()._read(data)
        if incomplete := int((~self._data.is_complete(values)).sum()):
            warn(
                f"A complete-case model cannot predict for the {incomplete} row(s) with missing "
                "values, which get NaN. Every other method predicts for them."
            )
        return values, index

    def _description(self) -> tuple[str, Header, Header, list[str]]:
        remark = (
            f"{len(self._data.y) - self.nobs} incomplete rows were dropped. That is valid if "
            "being complete does not depend on the outcome, given the covariates."
        )
        return self._described_as("Complete cases", remark)


def fill_constants(values: Array, fills: Array) -> Array:
    return np.where(np.isnan(values), fills, values)


@record("mean_impute_results")
class MeanImputeResults(_SingleFitResults):
    """The result of ``method="mean"``."""

    _fills: Array

    @property
    def fill_values(self) -> pd.Series:
        """The value that replaces each variable where it is missing."""
        pairs = zip(self._data.variables, self._fills.tolist(), strict=True)
        return pd.Series({v.name: v.levels[int(x)] if v.categorical else x for v, x in pairs})

    @cached_property
    def _guess(self) -> LinearFill:
        data = self._data
        encoder = Encoder.learn(level_counts(data.variables), data.values)
        return LinearFill.learn(encoder, fill_constants(data.values, self._fills))

    def _with_guesses(self, values: Array) -> Array:
        """Fill by regression the variables that were complete in training.

        No indicator has learnt what their absence means, so this is what PbP gives a fallback.
        """
        fresh = np.isnan(values) & ~self._data.incomplete
        if not fresh.any():
            return values
        return np.where(fresh, np.clip(self._guess.fill(values), *self._data.design.limits), values)

    def _matrix(self, values: Array) -> Array:
        return self._regressors.matrix(fill_constants(values, self._fills), np.isnan(values))

    def _description(self) -> tuple[str, Header, Header, list[str]]:
        remark = (
            "Constant imputation gives biased coefficients, and these standard errors treat "
            "the filled values as observed. For inference use method='mice' or 'saem'."
        )
        fill = self.model._options["fill"]
        kind = fill.capitalize() if isinstance(fill, str) else "Constant"
        suffix = " + indicators" if self._regressors.indicators else ""
        return self._described_as(f"{kind} imputation{suffix}", remark)
