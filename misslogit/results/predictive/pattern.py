"""Results of one model for each missingness pattern."""

from collections.abc import Mapping
from functools import cached_property
from types import MappingProxyType
from typing import cast

import numpy as np
import pandas as pd
from scipy import linalg

from misslogit.arrays import Array
from misslogit.data.patterns import match_patterns
from misslogit.exceptions import OptionError
from misslogit.inference.estimates import HypothesisTest, Likelihood
from misslogit.inference.nesting import NoLikelihood, likelihood_of, refuse_penalised
from misslogit.inference.specification import Fit
from misslogit.inference.views import LikelihoodView
from misslogit.numerics.linear import standardise
from misslogit.outcome.fitting import fit_regression
from misslogit.outcome.independent import Independent
from misslogit.outcome.model import Penalty
from misslogit.prediction.forecasts import ByPattern
from misslogit.rendering.summary import Summary, Table, format_estimates
from misslogit.rendering.text import Label
from misslogit.results.base import present
from misslogit.results.coefficients import CoefficientResults
from misslogit.results.complete_case import CompleteCaseFit, CompleteCaseResults
from misslogit.results.mean import MeanImputeFit, MeanImputeResults
from misslogit.results.predictive.by_pattern import (
    LISTED_PATTERNS,
    ByPatternResults,
    pattern_caption,
    pattern_overview,
)
from misslogit.results.remarks import covariance_remarks, covariance_rows
from misslogit.results.single import SingleFit
from misslogit.storage.records import record


@record("pattern_fit")
class OwnFit:
    mask: Array
    fit: CompleteCaseFit
    null: Array  # as in RegressionFit


@record("pattern_results")
class PatternFit(Fit):
    fallback: MeanImputeFit
    fits: tuple[OwnFit, ...]

    @cached_property
    def masks(self) -> Array:
        shape = len(self.fits), len(self.data.variables)
        return np.array([own.mask for own in self.fits], bool).reshape(shape)

    @property
    def _all_fits(self) -> list[SingleFit]:
        return [*(own.fit for own in self.fits), self.fallback]

    @property
    def reported_penalty(self) -> Penalty:
        return self.spec.method.penalty

    def approach(self, label: Label) -> str:
        own, patterns = len(self.fits), len(self.data.patterns.masks)
        fallback = "a penalised model with mean imputation"
        if not own:
            return (
                "No pattern of missing values was large enough for its own model, so all were "
                f"served by {fallback}."
            )
        if own == patterns:
            return f"A separate model was fitted to each of the {own} patterns of missing values."
        return (
            f"A separate model was fitted to {own} of the {patterns} patterns of missing values, "
            f"and the others were served by {fallback}."
        )

    def forecast(self, lacking: Array | None) -> ByPattern:
        linear, nulls = tuple(o.fit.linear for o in self.fits), tuple(o.null for o in self.fits)
        return ByPattern(self.masks, linear, nulls, self.fallback.forecast(lacking))

    def link_errors(self, values: Array, clusters: Array) -> tuple[Array, Array]:
        (errors, df), fits = np.empty((2, len(values))), self._all_fits
        for k, rows in self.forecast(np.any(np.isnan(values), axis=0)).served(values):
            errors[rows] = fits[k].link_errors(values[rows], clusters[rows])[0]
            df[rows] = fits[k].variance.df
        return errors, df


class PatternResults(ByPatternResults, LikelihoodView, of=PatternFit):
    """The result of one regression for each pattern of missing variables (``method="pbp"``).

    There is no single set of coefficients. ``params``, ``bse``, ``tvalues`` and ``pvalues`` are
    frames with a row for each pattern that has its own fit, and NaN for the terms that a pattern
    does not observe. For tests and effects, take one pattern's result from ``pattern_results``.
    ``llf``, ``aic`` and ``bic`` are NaN if the fallback serves any training row.

    See Also
    --------
    misslogit.PatternLogit : The model and its options.

    Examples
    --------
    >>> from misslogit import MissLogit, datasets
    >>> data = datasets.load_nhanes()
    >>> results = MissLogit.from_formula("diabetes ~ age + bmi", data, method="pbp").fit()
    >>> results.pattern_results["bmi"].params.round(2)  # the rows that lack bmi
    Intercept   -2.42
    age          0.02
    dtype: float64
    """

    _fit: PatternFit

    @cached_property
    def fallback(self) -> MeanImputeResults:
        """The ridge model that serves every other pattern."""
        return cast(MeanImputeResults, present(self._fit.fallback))

    @property
    def pattern_results(self) -> Mapping[str, CompleteCaseResults]:
        """An ordinary result for each pattern that has its own fit, by the pattern's label."""
        patterns = self._fit.data.patterns
        pairs = zip(match_patterns(patterns.masks, self._fit.masks), self._fit.fits, strict=True)
        return MappingProxyType(
            {patterns.label(k): cast(CompleteCaseResults, present(own.fit)) for k, own in pairs}
        )

    @property
    def patterns(self) -> pd.DataFrame:
        """A table of the patterns of missing variables, with the most frequent first.

        It has the columns of ``Results.patterns``, and ``fit``, which is "own" or "fallback".
        """
        table = super().patterns
        return table.assign(fit=np.where(table.index.isin(self.pattern_results), "own", "fallback"))

    def summary_frame(self, alpha: float = 0.05, exponentiate: bool = False) -> pd.DataFrame:
        """Give the coefficient tables of the patterns that have their own fit, one under another.

        Parameters
        ----------
        alpha : float, default 0.05
            One minus the confidence level, so that 0.05 gives 95% intervals.
        exponentiate : bool, default False
            Give odds ratios instead of log odds ratios. It needs the logit link.

        Returns
        -------
        DataFrame
            A row for each pattern and term. The columns are ``coef`` (or ``odds ratio``),
            ``std err``, ``z`` (or ``t``), its p-value, ``ci_lower`` and ``ci_upper``.

        See Also
        --------
        misslogit.diagnostics.plot_pattern_coefficients : Draw the table.

        Examples
        --------
        >>> from misslogit import MissLogit, datasets
        >>> data = datasets.load_nhanes()
        >>> results = MissLogit.from_formula("diabetes ~ age + bmi", data, method="pbp").fit()
        >>> results.summary_frame().round(2)
                            coef  std err      z  P>|z|  ci_lower  ci_upper
        pattern  term
        complete Intercept -7.24     0.28 -25.77   0.00     -7.79     -6.69
                 age        0.06     0.00  21.00   0.00      0.06      0.07
                 bmi        0.07     0.01  12.58   0.00      0.06      0.08
        bmi      Intercept -2.42     0.97  -2.50   0.01     -4.31     -0.52
                 age        0.02     0.01   1.39   0.17     -0.01      0.05
        """
        fits: Mapping[str, CoefficientResults] = self.pattern_results or {"": self.fallback}
        tables = {label: fit.summary_frame(alpha, exponentiate) for label, fit in fits.items()}
        if any("t" in table for table in tables.values()):  # patterns differ in their clusters
            tables = {k: t.rename(columns={"z": "t", "P>|z|": "P>|t|"}) for k, t in tables.items()}
        return pd.concat(tables, names=["pattern", "term"]).iloc[: None if self._fit.fits else 0]

    def cov_params(self) -> pd.DataFrame:
        """Give the covariance matrix of the coefficients of all the patterns.

        Returns
        -------
        DataFrame
            A row and a column for each pattern and term. Between patterns the covariance is 0, or
            NaN with clusters or a survey.

        Examples
        --------
        >>> from misslogit import MissLogit, datasets
        >>> data = datasets.load_nhanes()
        >>> results = MissLogit.from_formula("diabetes ~ age + bmi", data, method="pbp").fit()
        >>> results.cov_params().loc["bmi", "bmi"].round(4)
        term       Intercept     age
        term
        Intercept     0.9350 -0.0135
        age          -0.0135  0.0002
        """
        index = self.conf_int().index
        blocks = [own.fit.cov for own in self._fit.fits]
        cov = linalg.block_diag(np.empty((0, 0)), *blocks)
        if self._fit.variance.is_grouped:
            pattern = index.codes[0]
            cov[pattern[:, None] != pattern] = np.nan
        return pd.DataFrame(cov, index=index, columns=index)

    @property
    def _likelihood(self) -> Likelihood:
        fits = [own.fit for own in self._fit.fits]
        whole = len(fits) == len(self._fit.data.patterns.masks)
        llf = float(sum(fit.llf for fit in fits)) if whole else np.nan
        return likelihood_of(
            self._fit.data, llf, sum(fit.coefficients.rank for fit in fits), self.nobs
        )

    def homogeneity_test(self) -> HypothesisTest:
        """Test whether the patterns need separate models.

        This is the likelihood-ratio test of common slopes, with an intercept for each pattern, over
        the patterns that have their own unpenalised fit.

        Returns
        -------
        HypothesisTest
            A small p-value says that the slopes differ between patterns.

        Examples
        --------
        >>> from misslogit import MissLogit, datasets
        >>> data = datasets.load_nhanes()
        >>> results = MissLogit.from_formula("diabetes ~ age + bmi", data, method="pbp").fit()
        >>> results.homogeneity_test()
        Common slopes in 2 patterns: chi2(1) = 6.471, p = 0.011
        """
        if self._fit.data.sampling.is_survey:
            raise NoLikelihood
        refuse_penalised(self.model.penalty is not None or self._fit.variance.is_robust)
        fits = [own.fit for own in self._fit.fits if own.fit.penalty is None]
        if len(fits) < 2:
            raise OptionError(
                f"The test needs two patterns with their own unpenalised fit, and there are "
                f"{len(fits)}. A lower min_size gives more patterns a fit."
            )
        design, blocks = self._fit.data.design, []
        for count, fit in enumerate(fits):
            # A missing variable stands at its mean, so that a slope within an interaction means
            # the same whatever that variable's origin or reference level.
            x = design.at_means(fit.data.values)
            own = standardise(fit.training_matrix()).z
            constants = (
                np.outer(np.ones(len(x)), np.arange(len(fits)) == count)
                * fit.data.design.spans_constant()
            )
            blocks.append(np.hstack([constants, own @ np.linalg.lstsq(own, x, rcond=None)[0]]))
        y = np.concatenate([fit.data.y for fit in fits])
        weights = np.concatenate([fit.data.weights for fit in fits])
        offset = design.offset(np.vstack([fit.data.values for fit in fits]))
        model = Independent(self._fit.spec.family, y, weights, offset)
        common = fit_regression(model, np.vstack(blocks))
        df = sum(fit.coefficients.rank for fit in fits) - int(np.isfinite(common.params).sum())
        if df < 1:
            raise OptionError("The patterns share no slope, so there is nothing to test.")
        statistic = max(2 * (sum(fit.llf for fit in fits) - common.llf), 0.0)
        return HypothesisTest(f"Common slopes in {len(fits)} patterns", statistic, df)

    def summary(
        self, alpha: float = 0.05, *, exponentiate: bool = False, max_patterns: int = 5
    ) -> Summary:
        """Summarise the fit: a table of the patterns, then the coefficients of the largest.

        Parameters
        ----------
        alpha : float, default 0.05
            One minus the confidence level, so that 0.05 gives 95% intervals.
        exponentiate : bool, default False
            Give odds ratios instead of log odds ratios. It needs the logit link.
        max_patterns : int, default 5
            The number of patterns whose coefficients are shown.

        Returns
        -------
        Summary
            Print it, or let Jupyter display it.

        Examples
        --------
        >>> from misslogit import MissLogit, datasets
        >>> data = datasets.load_nhanes()
        >>> results = MissLogit.from_formula("diabetes ~ age + bmi", data, method="pbp").fit()
        >>> print(results.summary())
                                   Logit Regression Results
        ==============================================================================
        Dep. Variable:               diabetes   No. Observations:                 5098
        Event:                              1   Events:                            836
        Model:                          Logit   Incomplete rows:             88 (1.7%)
        Method:            Pattern by pattern   Dropped rows:                        0
        Converged:                       True   Patterns:                            2
        Covariance Type:            nonrobust   With their own fit:                  2
                                                Rows in the fallback:                0
        ==============================================================================
           Missing variables                   rows      events      coverage      fit
        ------------------------------------------------------------------------------
         1 complete                            5010         815         98.3%      own
         2 bmi                                   88          21        100.0%      own
        ==============================================================================
        Pattern 1: complete (5010 rows, 815 events)
                            coef    std err          z     P>|z|     [0.025     0.975]
        ------------------------------------------------------------------------------
        Intercept        -7.2429     0.2810    -25.771    <0.001    -7.7938    -6.6921
        age               0.0614     0.0029     21.003    <0.001     0.0557     0.0671
        bmi               0.0688     0.0055     12.582    <0.001     0.0581     0.0795
        ==============================================================================
        Pattern 2: missing bmi (88 rows, 21 events)
                         coef     std err          z     P>|z|      [0.025      0.975]
        ------------------------------------------------------------------------------
        Intercept     -2.4160      0.9670     -2.499     0.012     -4.3112     -0.5208
        age            0.0201      0.0145      1.386     0.166     -0.0083      0.0485
        ==============================================================================
        [1] Standard errors assume independent rows and a correctly specified model.
        [2] Each pattern's coefficients describe its own rows and observed terms. They
            are not estimates of the complete-data coefficients.
        """
        patterns = self.patterns
        tables = [pattern_overview(patterns, {"fit": patterns["fit"].tolist()[:LISTED_PATTERNS]})]
        main = list(self.pattern_results.items())[:max_patterns]
        shown: list[tuple[str, CoefficientResults]] = [
            (pattern_caption(patterns, k), r) for k, r in main
        ]
        for caption, results in shown or [("Fallback model", self.fallback)]:
            frame = results.summary_frame(alpha, exponentiate)
            tables.append(Table(format_estimates(frame, alpha), caption))
        served = int(patterns["rows"][patterns["fit"] == "fallback"].sum())
        remarks = [
            *covariance_remarks(
                self._fit.variance,
                self._fit.spec.method.penalty if shown else self._fit.fallback.penalty,
            ),
            "Each pattern's coefficients describe its own rows and observed terms. They are not "
            "estimates of the complete-data coefficients.",
        ]
        if len(self._fit.fits) > len(main):
            remarks.append(f"pattern_results has {len(self._fit.fits) - len(main)} more.")
        right = [
            ("Patterns:", str(len(patterns))),
            ("With their own fit:", str(len(self._fit.fits))),
            ("Rows in the fallback:", str(served)),
        ]
        left = covariance_rows(self._fit.variance)
        return self._summarise("Pattern by pattern", left, right, tables, remarks)
