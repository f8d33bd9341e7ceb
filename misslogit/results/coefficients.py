"""Results that have one coefficient vector: tables, tests and marginal effects."""

from abc import abstractmethod
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import patsy
from statsmodels.stats.contrast import ContrastResults, WaldTestResults

from misslogit._notes import listing
from misslogit._records import Array
from misslogit.data.regressors import Regressors
from misslogit.exceptions import OptionError
from misslogit.numerics.linear import independent_columns, solve_positive
from misslogit.results.base import Results
from misslogit.results.estimates import Estimates, EstimatesView, HypothesisTest
from misslogit.results.margins import MarginalEffects, Margins
from misslogit.results.summary import Header, Summary, Table, format_estimates


def check_odds_ratios(link: str, exponentiate: bool) -> None:
    if exponentiate and link != "logit":
        raise OptionError("exponentiate=True gives odds ratios, which need link='logit'.")


@dataclass(frozen=True, eq=False, repr=False)
class CoefficientResults(Results, EstimatesView):
    """A result with one coefficient vector. An aliased coefficient is NaN."""

    _params: Array
    _cov: Array

    @property
    def _regressors(self) -> Regressors:
        return self.model._regressors

    def _estimates(self) -> Estimates:
        return Estimates(self._regressors.labels, self._params, np.sqrt(np.diag(self._cov)))

    @property
    def _rank(self) -> int:
        return int(np.isfinite(self._params).sum())

    @property
    def df_model(self) -> int:
        """The number of estimated coefficients, less one for the constant as in statsmodels."""
        return self._rank - 1

    @property
    def df_resid(self) -> int:
        """The number of rows less the number of estimated coefficients."""
        return self.nobs - self._rank

    def cov_params(self) -> pd.DataFrame:
        """The covariance matrix of the coefficients."""
        labels = self._regressors.labels
        return pd.DataFrame(self._cov, index=labels, columns=labels, copy=True)

    def summary_frame(self, alpha: float = 0.05, exponentiate: bool = False) -> pd.DataFrame:
        """The coefficient table. ``exponentiate=True`` gives odds ratios."""
        check_odds_ratios(self.model.link, exponentiate)
        return self._estimates().frame(alpha, exponentiate=exponentiate)

    def summary(self, alpha: float = 0.05, *, exponentiate: bool = False) -> Summary:
        """The printable summary. ``exponentiate=True`` shows odds ratios."""
        method, left, right, remarks = self._description()
        table = Table(format_estimates(self._printed_frame(alpha, exponentiate), alpha))
        return self._summarise(method, left, right, [table], remarks)

    def _printed_frame(self, alpha: float, exponentiate: bool) -> pd.DataFrame:
        return self.summary_frame(alpha, exponentiate)

    @abstractmethod
    def _description(self) -> tuple[str, Header, Header, list[str]]:
        """The method's name, its header rows, and what its standard errors assume."""

    def _constraints(self, r_matrix: Any) -> tuple[Array, Array]:
        names = [str(label) for label in self._regressors.labels]
        if isinstance(r_matrix, pd.DataFrame):
            r_matrix = r_matrix.to_numpy()
        try:
            constraint = patsy.DesignInfo(names).linear_constraint(r_matrix)
        except (patsy.PatsyError, ValueError) as error:
            raise OptionError(
                f"The hypothesis cannot be read: {error}\nThe coefficients are {listing(names)}."
            ) from None
        if not constraint.coefs.any(axis=1).all():
            raise OptionError("A row of the hypothesis is all zeros, and so tests nothing.")
        aliased = np.isnan(self._params) & constraint.coefs.any(axis=0)
        if aliased.any():
            raise OptionError(
                f"The hypothesis involves {listing(np.array(names)[aliased])}, which is aliased "
                "and has no estimate."
            )
        return constraint.coefs, constraint.constants.ravel()

    def _contrast(self, r: Array) -> tuple[Array, Array, Array | None]:
        """Rβ, its covariance, and any degrees of freedom."""
        return r @ np.nan_to_num(self._params), r @ np.nan_to_num(self._cov) @ r.T, None

    def _wald(self, r: Array, q: Array) -> HypothesisTest:
        effect, cov, _ = self._contrast(r)
        return HypothesisTest("Wald", float((effect - q) @ solve_positive(cov, effect - q)), len(r))

    def _joint_test(self, r: Array, q: Array) -> HypothesisTest:
        distinct = independent_columns(self._contrast(r)[1], 1e-13)
        return self._wald(r[distinct], q[distinct])

    def t_test(self, r_matrix: Any) -> ContrastResults:
        """Test linear combinations one at a time, such as ``"age = 0, bmi - waist = 0"``.

        The hypothesis is a string, a matrix R, or a pair (R, q), as in statsmodels.
        """
        r, q = self._constraints(r_matrix)
        effect, cov, df = self._contrast(r)
        errors = np.sqrt(np.diag(cov))
        statistics = (effect - q) / errors
        if df is None:
            return ContrastResults(
                effect=effect, statistic=statistics, sd=errors, distribution="norm"
            )
        return ContrastResults(effect=effect, t=statistics, sd=errors, df_denom=df)

    def wald_test(self, r_matrix: Any, *, scalar: bool = True) -> ContrastResults:
        """Test linear constraints jointly: by chi-squared, or after MICE by the F test D1.

        The statistic is always a scalar; ``scalar`` is accepted for code from statsmodels.
        """
        test = self._joint_test(*self._constraints(r_matrix))
        if test.df_denom is None:
            return ContrastResults(
                statistic=test.statistic,
                df_denom=test.df,
                distribution="chi2",
                dist_args=(test.df,),
            )
        return ContrastResults(F=test.statistic, df_num=test.df, df_denom=test.df_denom)

    def wald_test_terms(self, *, skip_single: bool = False, scalar: bool = True) -> WaldTestResults:
        """A joint test for each term, such as all the levels of a category or a whole spline."""
        rows = {}
        identity = np.eye(len(self._params))
        for name, columns in self._regressors.term_columns.items():
            r = identity[columns][np.isfinite(self._params[columns])]
            if len(r) > bool(skip_single):
                test = self._joint_test(r, np.zeros(len(r)))
                rows[name] = (test.statistic, test.pvalue, test.df, test.df_denom)
        headings = ["statistic", "pvalue", "df_constraint", "df_denom"]
        table = pd.DataFrame(list(rows.values()), index=list(rows), columns=headings)
        if self._estimates().df is None:
            return WaldTestResults(None, "chi2", None, table=table.drop(columns="df_denom"))
        return WaldTestResults(None, "F", None, table=table)

    @abstractmethod
    def compare_lr_test(self, restricted: "CoefficientResults") -> HypothesisTest:
        """The likelihood-ratio test of a smaller model, fitted to the same rows, against this."""

    def get_margeff(
        self,
        at: str = "overall",
        method: str = "dydx",
        *,
        atexog: dict[Any, float] | None = None,
        dummy: bool = False,
    ) -> MarginalEffects:
        """Marginal effects of the design columns, as in statsmodels.

        Parameters
        ----------
        at : {"overall", "mean", "median", "zero"}
            Average over the rows, or evaluate at one point.
        method : {"dydx", "eyex", "dyex", "eydx"}
            The derivative, or an elasticity.
        atexog : dict, optional
            Values at which to hold design columns, by name or position.
        dummy : bool
            Give the change from 0 to 1 for binary columns.
        """
        regressors = self._regressors
        margins = Margins.checked(at, method, dummy, atexog, regressors.labels)
        link, effects = self._link, []
        for x, params, cov in self._completed_fits():
            effects.append(margins.evaluate(x, params, cov, link))
        shown = np.ptp(x, axis=0) > 0
        values, errors, df = self._combine(effects)
        estimates = Estimates(
            regressors.labels[shown],
            values[shown],
            errors[shown],
            None if df is None else df[shown],
        )
        notes = ["The standard errors take the distribution of the covariates as known."]
        if tangled := regressors.design.tangled_terms():
            notes.append(
                f"Each effect moves one design column alone, so those of {listing(tangled)} are "
                "not the effects of their variables."
            )
        return MarginalEffects(estimates, margins, self._data.outcome.name, tuple(notes))

    @abstractmethod
    def _completed_fits(self) -> Iterable[tuple[Array, Array, Array]]:
        """A complete design, coefficients and their covariance: one, or one per imputation."""

    def _combine(self, fits: list[tuple[Array, Array]]) -> tuple[Array, Array, Array | None]:
        """Estimates, standard errors and any df, from those of ``_completed_fits``."""
        ((values, cov),) = fits
        return values, np.sqrt(np.diag(cov)), None
