"""Results that have one coefficient vector: tables, tests and marginal effects."""

import textwrap
from collections.abc import Hashable, Iterable, Mapping
from typing import Self, cast

import numpy as np
import pandas as pd
from statsmodels.stats.contrast import WaldTestResults

from misslogit.data.options import check_choice, check_names
from misslogit.exceptions import OptionError
from misslogit.inference.coefficients import Coefficients
from misslogit.inference.control import Control
from misslogit.inference.effects.answers import Effects
from misslogit.inference.effects.margins import MarginalEffects, Margins, marginal_effects
from misslogit.inference.effects.risks import standardised_effects
from misslogit.inference.effects.standardising import SCALES
from misslogit.inference.estimates import HypothesisTest
from misslogit.inference.nesting import comparable
from misslogit.inference.views import CoefficientView
from misslogit.outcome.links import LINKS
from misslogit.rendering.notes import warn_once
from misslogit.rendering.summary import Summary, Table, format_estimates
from misslogit.results.base import Results, fit_of, present
from misslogit.results.coefficient_fit import CoefficientFit
from misslogit.results.remarks import interaction_remarks
from misslogit.results.subgroups import Subgroups, subgroups_of
from misslogit.runtime.tasks import single_threaded


def check_odds_ratios(link: str, exponentiate: bool, asked: str = "exponentiate=True") -> None:
    if exponentiate and not LINKS[link].gives_odds_ratios:
        raise OptionError(f"{asked} gives odds ratios, which need link='logit'.")


class NoRandomIntercept(OptionError, AttributeError):
    """An AttributeError too, so that code which lists a result's attributes passes over it."""

    def __init__(self, *_: object) -> None:
        super().__init__("That needs a random intercept in the formula, as in y ~ x + (1 | site).")


class TermTests(WaldTestResults):
    """statsmodels' table of tests, with ``notes`` under it."""

    def __init__(self, distribution: str, table: pd.DataFrame, notes: list[str]) -> None:
        super().__init__(None, distribution, None, table=table)
        self.notes = table.attrs["notes"] = notes

    def __str__(self) -> str:
        return "\n".join([super().__str__(), *map(textwrap.fill, self.notes)])


class CoefficientResults(Results, CoefficientView, of=CoefficientFit):
    """A result with one set of coefficients, and so with tests, risks and effects.

    Every method gives one, except "pbp" and "stack". The coefficient of a column that the other
    columns determine is NaN.

    Examples
    --------
    >>> from misslogit import MissLogit, datasets
    >>> data = datasets.load_nhanes()
    >>> results = MissLogit.from_formula("diabetes ~ age + bmi", data, method="em").fit()
    >>> results.params.round(3)
    Intercept   -7.168
    age          0.060
    bmi          0.069
    dtype: float64
    """

    _fit: CoefficientFit

    @property
    def cov_type(self) -> str:
        """The kind of covariance; after multiple imputation, that within each imputation."""
        return self._fit.variance.name

    @property
    def _coefficients(self) -> Coefficients:
        return self._fit.coefficients

    @property
    def df_model(self) -> int:
        """The number of estimated coefficients, less one for the constant as in statsmodels."""
        return self._coefficients.rank - self._fit.spec.dependence.constants

    @property
    def df_resid(self) -> int:
        """The number of rows less the number of estimated coefficients."""
        return self.nobs - self._coefficients.rank

    @property
    def variance_components(self) -> pd.DataFrame:
        """How much the clusters of a random intercept differ, with 95% intervals.

        The rows are ``sd``, the standard deviation of their intercepts; ``icc``, the intraclass
        correlation on the latent scale; and, under the logit link, ``median odds ratio``, between
        the same person in two clusters taken at random.
        """
        if (found := self._fit.components(0.05)) is None:
            raise NoRandomIntercept
        return found

    @property
    def random_effects(self) -> pd.DataFrame:
        """Each cluster's departure from the intercept, with its standard error and 95% interval.

        It is the posterior mode, so a small cluster's is shrunk toward zero.
        """
        if self._fit.intercepts is None:
            raise NoRandomIntercept
        return self._fit.intercepts.table(0.05)

    def summary_frame(self, alpha: float = 0.05, exponentiate: bool = False) -> pd.DataFrame:
        """Give the table of coefficients or odds ratios, as numbers.

        Parameters
        ----------
        alpha : float, default 0.05
            One minus the confidence level, so that 0.05 gives 95% intervals.
        exponentiate : bool, default False
            Give odds ratios instead of log odds ratios. It needs the logit link.

        Returns
        -------
        DataFrame
            A row for each coefficient. The columns are ``coef`` (or ``odds ratio``), ``std err``,
            ``z``, ``P>|z|``, ``ci_lower`` and ``ci_upper``. Where the degrees of freedom are
            finite, as under a survey, ``t`` takes the place of ``z``.

        See Also
        --------
        misslogit.tables.odds_ratios : The same figures laid out for a paper.

        Examples
        --------
        >>> from misslogit import MissLogit, datasets
        >>> data = datasets.load_nhanes()
        >>> results = MissLogit.from_formula("diabetes ~ age + sex", data, method="cc").fit()
        >>> results.summary_frame(exponentiate=True).round(3)
                     odds ratio  std err       z  P>|z|  ci_lower  ci_upper
        Intercept         0.008    0.001 -27.983    0.0     0.005     0.011
        sex[T.Male]       1.349    0.108   3.736    0.0     1.153     1.579
        age               1.056    0.003  20.452    0.0     1.051     1.062
        """
        check_odds_ratios(self.model.link, exponentiate)
        return self._estimates().frame(alpha, exponentiate=exponentiate)

    def summary(self, alpha: float = 0.05, *, exponentiate: bool = False) -> Summary:
        """Summarise the fit: the rows that it used, its estimates and what they assume.

        Parameters
        ----------
        alpha : float, default 0.05
            One minus the confidence level, so that 0.05 gives 95% intervals.
        exponentiate : bool, default False
            Give odds ratios instead of log odds ratios. It needs the logit link.

        Returns
        -------
        Summary
            Print it, or let Jupyter display it.

        Examples
        --------
        >>> from misslogit import MissLogit, datasets
        >>> data = datasets.load_nhanes()
        >>> results = MissLogit.from_formula("diabetes ~ age + bmi", data, method="cc").fit()
        >>> print(results.summary(exponentiate=True))
                                   Logit Regression Results
        ==============================================================================
        Dep. Variable:               diabetes   No. Observations:                 5010
        Event:                              1   Events:                            815
        Model:                          Logit   Incomplete rows:             88 (1.7%)
        Method:                Complete cases   Dropped rows:                       88
        Converged:                       True   Log-Likelihood:               -1883.88
        Covariance Type:            nonrobust   Pseudo R-squ.:                  0.1533
        Df Model:                           2   AIC:                           3773.75
                                                BIC:                           3793.31
        ==============================================================================
                     odds ratio     std err          z     P>|z|      [0.025    0.975]
        ------------------------------------------------------------------------------
        Intercept      7.15e-04    2.01e-04    -25.771    <0.001    4.12e-04    0.0012
        age              1.0633      0.0031     21.003    <0.001      1.0573    1.0694
        bmi              1.0712      0.0059     12.582    <0.001      1.0598    1.0828
        ==============================================================================
        [1] Standard errors assume independent rows and a correctly specified model.
        [2] 88 incomplete rows were dropped. That is valid if being complete does not
            depend on the outcome, given the covariates.
        """
        method, left, right, remarks = self._fit.description()
        tables = [Table(format_estimates(self._printed_frame(alpha, exponentiate), alpha))]
        if (components := self._fit.components(alpha)) is not None:
            tables.append(Table(format_estimates(components.rename_axis("Clusters"), alpha)))
        return self._summarise(
            method, left, right, tables, [*remarks, *interaction_remarks(self._fit.data.design)]
        )

    def _printed_frame(self, alpha: float, exponentiate: bool) -> pd.DataFrame:
        frame = self.summary_frame(alpha, exponentiate)
        differing = np.isfinite(self._coefficients.rule.df_between)
        return frame.assign(df=self._estimates().df) if differing else frame

    def wald_test_terms(self, *, skip_single: bool = False, scalar: bool = True) -> WaldTestResults:
        """Test each term as a whole, such as all the levels of a category or a whole spline.

        Parameters
        ----------
        skip_single : bool, default False
            Leave out the terms that have only one coefficient.
        scalar : bool, default True
            It has no effect, and is accepted so that code for statsmodels runs.

        Returns
        -------
        statsmodels.stats.contrast.WaldTestResults
            Its ``table`` has a row for each term, with the columns ``statistic``, ``pvalue`` and
            ``df_constraint``. F tests, as after multiple imputation, also have ``df_denom``.

        Examples
        --------
        >>> from misslogit import MissLogit, datasets
        >>> data = datasets.load_nhanes()
        >>> results = MissLogit.from_formula("diabetes ~ age + health", data, method="cc").fit()
        >>> results.wald_test_terms().table.round(2)
                   statistic  pvalue  df_constraint
        Intercept     417.21     0.0              1
        health        174.98     0.0              4
        age           374.13     0.0              1
        """
        rows, coefficients = {}, self._coefficients
        identity = np.eye(len(coefficients.params))
        for name, columns in self._fit.spec.regressors.term_columns.items():
            r = identity[columns][np.isfinite(coefficients.params[columns])]
            if len(r) > bool(skip_single):
                test = coefficients.joint_test(r, np.zeros(len(r)), f"The term {name}")
                rows[name] = (test.statistic, test.pvalue, test.df, test.df_denom)
        headings = ["statistic", "pvalue", "df_constraint", "df_denom"]
        table = pd.DataFrame(list(rows.values()), index=list(rows), columns=headings)
        notes = interaction_remarks(self._fit.data.design)
        if self._estimates().df is None:
            return TermTests("chi2", table.drop(columns="df_denom"), notes)
        return TermTests("F", table, notes)

    def compare_lr_test(self, restricted: "CoefficientResults") -> HypothesisTest:
        """Test a smaller model against this one, by the likelihood ratio.

        After multiple imputation it is the pooled F test D3, with the smaller model fitted again to
        this result's imputations. After "saem" or "em" the smaller model is fitted again under this
        one's model of the covariates. So in both it may have fewer variables. With a penalty,
        robust standard errors or a survey, use ``wald_test`` instead.

        Parameters
        ----------
        restricted : CoefficientResults
            The fit of a model that is nested in this one, by the same method and to the same rows.

        Returns
        -------
        HypothesisTest
            It unpacks as ``statistic, pvalue, df``.

        Examples
        --------
        >>> from misslogit import MissLogit, datasets
        >>> data = datasets.load_nhanes()
        >>> larger = MissLogit.from_formula("diabetes ~ sex * bmi", data, method="cc").fit()
        >>> smaller = MissLogit.from_formula("diabetes ~ sex + bmi", data, method="cc").fit()
        >>> larger.compare_lr_test(smaller)
        Likelihood ratio: chi2(1) = 0.166, p = 0.684
        """
        larger, smaller = comparable(self._fit, fit_of(restricted, "compare_lr_test"))
        with single_threaded():
            return larger.likelihood_ratio(smaller)

    def stepwise(
        self,
        criterion: str = "bic",
        *,
        keep: Iterable[str] = (),
        n_jobs: int | None = None,
        progress: bool | str = "auto",
    ) -> Self:
        """Select terms by an information criterion, and return the fit of the chosen model.

        Starting from this formula, each step drops or restores the term that improves the criterion
        most. A term stays while an interaction of it does. Every candidate has the same rows and
        the same imputations, or the same covariate model, in which a dropped variable remains as an
        auxiliary one. After multiple imputation, and with a penalty or robust errors, the Wald
        statistic stands in for the likelihood.

        Parameters
        ----------
        criterion : {"bic", "aic"}, default "bic"
            The Bayesian information criterion, which charges the log of the number of rows for each
            coefficient, or Akaike's, which charges 2.
        keep : list of str, optional
            Terms that are never dropped.
        n_jobs : int, optional
            The number of parallel workers, as in joblib; -1 uses every core.
        progress : bool or "auto", default "auto"
            Whether to show a progress bar. "auto" shows one for slow work in a terminal or a
            notebook.

        Returns
        -------
        CoefficientResults
            The chosen fit. Its standard errors ignore the selection, but ``diagnostics.validate``
            repeats it.

        Examples
        --------
        >>> from misslogit import MissLogit, datasets
        >>> data = datasets.load_nhanes()
        >>> model = MissLogit.from_formula("diabetes ~ age + bmi + systolic", data, method="cc")
        >>> results = model.fit()
        >>> results.stepwise().model.formula
        'diabetes ~ age + bmi'
        """
        check_choice("criterion", criterion, ("bic", "aic"))
        control = Control.checked(0, n_jobs, progress)
        chosen = self._fit.stepwise(criterion, tuple(check_names("keep", keep)), control)
        warn_once(chosen.notes)
        return cast(Self, present(chosen))

    def risks(self, variable: str, values: object = None, *, by: str | None = None) -> Effects:
        """Estimate the standardised risk of the event at each value of a variable.

        The variable is set to the value in every row, and the predicted risks are averaged. This is
        also called marginal standardisation, or predictive margins.

        Parameters
        ----------
        variable : str
            A variable of the formula. Its splines and interactions follow it.
        values : list, optional
            The values to set it to. The default is every level of a category, or a grid over the
            middle 95% of a number.
        by : str, optional
            A category or a 0/1 variable of the formula, which may be incomplete.
            Each of its groups is
            standardised to its own rows.

        Returns
        -------
        Effects
            Print it, or call its ``summary_frame()`` for the numbers.

        See Also
        --------
        effects : Differences and ratios of these risks.
        misslogit.diagnostics.plot_effects : Draw them.

        Examples
        --------
        >>> from misslogit import MissLogit, datasets
        >>> data = datasets.load_nhanes()
        >>> results = MissLogit.from_formula("diabetes ~ age + bmi", data, method="cc").fit()
        >>> results.risks("bmi", values=[20, 30, 40]).summary_frame().round(3)
             estimate  std err  ci_lower  ci_upper
        bmi
        20      0.091    0.006     0.081     0.103
        30      0.158    0.005     0.148     0.168
        40      0.252    0.010     0.233     0.272
        """
        with single_threaded():
            return standardised_effects(self._fit.found, self._fit.spec, variable, values, by, None)

    def effects(
        self,
        variable: str,
        values: object = None,
        *,
        scale: str = "difference",
        by: str | None = None,
    ) -> Effects:
        """Estimate the adjusted risk difference, risk ratio or odds ratio of a variable.

        Each value of the variable is compared with the first, or each level with the reference
        level.

        Parameters
        ----------
        variable : str
            A variable of the formula. Its splines and interactions follow it.
        values : list, optional
            Two or more values, of which the first is the reference. The default is every level of a
            category, or a grid over the middle 95% of a number.
        scale : {"difference", "ratio", "odds_ratio", "conditional_odds_ratio"}, optional
            The default is "difference". The first three compare standardised risks, so "odds_ratio"
            is marginal. The last averages each row's own log odds ratio, and without an interaction
            is the usual odds ratio of the regression.
        by : str, optional
            A category or a 0/1 variable of the formula, which may be incomplete.
            The effect is estimated in each
            of its groups, with a test that it is the same in all.

        Returns
        -------
        Effects
            Print it, or call its ``summary_frame()`` for the numbers. The test between groups is
            its ``heterogeneity``.

        See Also
        --------
        risks : The standardised risks that are compared.
        misslogit.diagnostics.plot_effects : Draw the effects.

        Examples
        --------
        >>> from misslogit import MissLogit, datasets
        >>> data = datasets.load_nhanes()
        >>> results = MissLogit.from_formula("diabetes ~ age + sex * bmi", data, method="cc").fit()
        >>> ratios = results.effects("bmi", values=[25, 30], scale="ratio", by="sex")
        >>> ratios.summary_frame().round(2)
                    estimate  std err  ci_lower  ci_upper  pvalue
        sex    bmi
        Female 30       1.30     0.04      1.23      1.38     0.0
        Male   30       1.34     0.04      1.26      1.43     0.0
        """
        scale, fit = check_choice("scale", scale, SCALES), self._fit
        with single_threaded():
            return standardised_effects(fit.found, fit.spec, variable, values, by, scale)

    def subgroups(
        self,
        variable: str,
        by: str | Iterable[str],
        *,
        scale: str = "conditional_odds_ratio",
        values: object = None,
    ) -> Subgroups:
        """Estimate a variable's effect in each level of several others, one variable at a time.

        If the formula lacks one of the interactions, the model is fitted again with it added.

        Parameters
        ----------
        variable : str
            The variable whose effect is wanted, such as a trial's arm.
        by : str or list of str
            Variables of the fit that have a few levels each.
        scale : str, default "conditional_odds_ratio"
            As in ``effects``. "difference", "ratio" and "odds_ratio" compare standardised risks.
        values : list, optional
            The values to compare, with the reference first. By default, every level.

        Returns
        -------
        Subgroups
            Print it, save it, or pass it to ``diagnostics.plot_forest``.

        Examples
        --------
        >>> from misslogit import MissLogit, datasets
        >>> data = datasets.load_toenail()
        >>> results = MissLogit.from_formula("month3 ~ arm + month0", data, "cc").fit()
        >>> len(results.subgroups("arm", by=["month0"]).summary_frame())
        2
        """
        with single_threaded():
            scale = check_choice("scale", scale, SCALES)
            return subgroups_of(self._fit, variable, check_names("by", by), values, scale)

    def get_margeff(
        self,
        at: str = "overall",
        method: str = "dydx",
        *,
        atexog: Mapping[Hashable, float] | None = None,
        dummy: bool = False,
    ) -> MarginalEffects:
        """Estimate the marginal effect of each column of the model, as statsmodels does.

        Each effect moves one column alone. For a variable with a spline or an interaction, use
        ``effects`` instead.

        Parameters
        ----------
        at : {"overall", "mean", "median", "zero"}, default "overall"
            Average the effects over the rows, or evaluate them at one point.
        method : {"dydx", "eyex", "dyex", "eydx"}, default "dydx"
            The derivative of the probability, the elasticity, or one of the two semi-elasticities.
        atexog : dict, optional
            Values at which to hold columns of the model, by name or position.
        dummy : bool, default False
            Give the change from 0 to 1 for binary columns, and from the reference level for the
            levels of a category.

        Returns
        -------
        MarginalEffects
            Print it, or call its ``summary_frame()`` for the numbers.

        See Also
        --------
        effects : The effect of a variable, through all its terms.

        Examples
        --------
        >>> from misslogit import MissLogit, datasets
        >>> data = datasets.load_nhanes()
        >>> results = MissLogit.from_formula("diabetes ~ age + sex", data, method="cc").fit()
        >>> results.get_margeff(dummy=True).margeff.round(4)
        sex[T.Male]    0.0368
        age            0.0067
        dtype: float64
        """
        margins = Margins.checked(at, method, dummy, atexog, self._coefficients.labels)
        return marginal_effects(self._fit.found, margins, self._fit.spec)
