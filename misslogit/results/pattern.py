"""Results of one model for each missingness pattern."""

from collections.abc import Callable, Iterator, Mapping
from functools import cached_property
from types import MappingProxyType
from typing import Any

import numpy as np
import pandas as pd
from scipy import linalg

from misslogit._records import Array, record
from misslogit.data.patterns import match_patterns
from misslogit.exceptions import OptionError
from misslogit.numerics.glm import fit_glm, is_estimable
from misslogit.results.by_pattern import (
    LISTED_PATTERNS,
    ByPatternResults,
    pattern_caption,
    pattern_overview,
)
from misslogit.results.estimates import HypothesisTest
from misslogit.results.nesting import refuse_penalised
from misslogit.results.single import (
    CompleteCaseResults,
    MeanImputeResults,
    covariance_remarks,
    penalty_remarks,
)
from misslogit.results.summary import Summary, Table, format_estimates


@record("pattern_fit")
class PatternFit:
    mask: Array
    results: CompleteCaseResults
    null: Array  # as in GLMFit


@record("pattern_results")
class PatternResults(ByPatternResults):
    """The result of ``method="pbp"``.

    There is no single β. ``params`` and its kin are frames with a row for each pattern that
    has its own fit, and NaN for the terms that a pattern does not observe.

    Attributes
    ----------
    fallback : MeanImputeResults
        The ridge model that serves every other pattern.
    """

    fallback: MeanImputeResults
    _fits: tuple[PatternFit, ...]

    @cached_property
    def pattern_results(self) -> Mapping[str, CompleteCaseResults]:
        """An ordinary result for each pattern that has its own fit, by the pattern's label."""
        patterns = self._data.patterns
        positions = match_patterns(patterns.masks, self._masks)
        pairs = zip(positions, self._fits, strict=True)
        return MappingProxyType({patterns.label(k): fit.results for k, fit in pairs})

    @cached_property
    def _masks(self) -> Array:
        shape = len(self._fits), len(self._data.variables)
        return np.array([fit.mask for fit in self._fits], bool).reshape(shape)

    @property
    def patterns(self) -> pd.DataFrame:
        """One row for each pattern. ``fit`` is "own" or "fallback"."""
        table = super().patterns
        return table.assign(fit=np.where(table.index.isin(self.pattern_results), "own", "fallback"))

    def summary_frame(self, alpha: float = 0.05, exponentiate: bool = False) -> pd.DataFrame:
        """The coefficient tables of the patterns that have their own fit, one under another."""
        fits: Mapping[str, Any] = self.pattern_results or {"": self.fallback}
        tables = {label: fit.summary_frame(alpha, exponentiate) for label, fit in fits.items()}
        return pd.concat(tables, names=["pattern", "term"]).iloc[: None if self._fits else 0]

    def cov_params(self) -> pd.DataFrame:
        """The covariance by pattern and term. Between patterns it is 0, or NaN with clusters."""
        index, blocks = self.conf_int().index, [fit.results._cov for fit in self._fits]
        cov = linalg.block_diag(np.empty((0, 0)), *blocks)
        if self.fallback.cov_type == "cluster":
            pattern = index.codes[0]
            cov[pattern[:, None] != pattern] = np.nan
        return pd.DataFrame(cov, index=index, columns=index)

    def _total(self, value: Callable[[CompleteCaseResults], float]) -> float:
        if len(self._fits) < len(self._data.patterns.masks):
            return np.nan
        return float(sum(value(fit.results) for fit in self._fits))

    @property
    def llf(self) -> float:
        """The log-likelihood, or NaN if the fallback serves any training row."""
        return self._total(lambda results: results.llf)

    @property
    def aic(self) -> float:
        """Akaike's information criterion, where ``llf`` exists."""
        return self._total(lambda results: results.aic)

    @property
    def bic(self) -> float:
        """The Bayesian information criterion, where ``llf`` exists."""
        return -2 * self.llf + float(np.log(self.nobs)) * self._total(lambda r: r._rank)

    def homogeneity_test(self) -> HypothesisTest:
        """Test whether the patterns need separate models.

        This is the likelihood-ratio test of common slopes, with an intercept for each pattern,
        over the patterns that have their own unpenalised fit.
        """
        refuse_penalised(self.model.penalty is not None or self.fallback.cov_type != "nonrobust")
        fits = [fit.results for fit in self._fits if fit.results._penalty is None]
        if len(fits) < 2:
            raise OptionError(
                f"The test needs two patterns with their own unpenalised fit, and there are "
                f"{len(fits)}. A lower min_size gives more patterns a fit."
            )
        labels, blocks = self.params.columns, []
        for count, results in enumerate(fits):
            block = np.zeros((results.nobs, len(labels) + len(fits)))
            block[:, labels.get_indexer(results._regressors.labels)] = results._training_matrix()
            block[:, len(labels) + count] = results._data.design.spans_constant()
            blocks.append(block)
        y = np.concatenate([results._data.y for results in fits])
        common = fit_glm(np.vstack(blocks), y, link=self.model.link)
        df = sum(results._rank for results in fits) - int(np.isfinite(common.params).sum())
        if df < 1:
            raise OptionError("The patterns share no slope, so there is nothing to test.")
        statistic = max(2 * (sum(results.llf for results in fits) - common.llf), 0.0)
        return HypothesisTest(f"Common slopes in {len(fits)} patterns", statistic, df)

    def _servers(self, values: Array) -> Iterator[tuple[Array, Any, Array]]:
        """Groups of rows, each with the result that serves it and the values to give it."""
        position = match_patterns(self._masks, np.isnan(values))
        left = np.ones(len(values), bool)
        for k in np.unique(position[position >= 0]):
            fit, rows = self._fits[k], np.flatnonzero(position == k)
            if fit.null.size:  # for example, a level that this pattern never had
                rows = rows[is_estimable(fit.results._matrix(values[rows]), fit.null)]
            left[rows] = False
            yield rows, fit.results, values[rows]
        yield np.flatnonzero(left), self.fallback, self.fallback._with_guesses(values[left])

    def _probabilities(self, values: Array) -> Array:
        probabilities = np.empty(len(values))
        for rows, results, served in self._servers(values):
            probabilities[rows] = results._probabilities(served)
        return probabilities

    def _link_errors(self, values: Array) -> tuple[Array, None]:
        errors = np.empty(len(values))
        for rows, results, served in self._servers(values):
            errors[rows] = results._link_errors(served)[0]
        return errors, None

    def summary(
        self, alpha: float = 0.05, *, exponentiate: bool = False, max_patterns: int = 5
    ) -> Summary:
        """The table of patterns, then the coefficients of the ``max_patterns`` largest."""
        patterns = self.patterns
        tables = [pattern_overview(patterns, {"fit": patterns["fit"].tolist()[:LISTED_PATTERNS]})]
        main = list(self.pattern_results.items())[:max_patterns]
        shown: list[tuple[str, Any]] = [(pattern_caption(patterns, k), r) for k, r in main]
        for caption, results in shown or [("Fallback model", self.fallback)]:
            frame = results.summary_frame(alpha, exponentiate)
            tables.append(Table(format_estimates(frame, alpha), caption))
        served = int(patterns["rows"][patterns["fit"] == "fallback"].sum())
        remarks = [
            *covariance_remarks(self.fallback.cov_type),
            *penalty_remarks(self.model.penalty if shown else self.fallback._penalty),
            "Each pattern's coefficients describe its own rows and observed terms. They are not "
            "estimates of the complete-data coefficients.",
        ]
        if len(self._fits) > len(main):
            remarks.append(f"{len(self._fits) - len(main)} more fits are in pattern_results.")
        right = [
            ("Patterns:", str(len(patterns))),
            ("With their own fit:", str(len(self._fits))),
            ("Rows in the fallback:", str(served)),
        ]
        left = [("Covariance Type:", self.fallback.cov_type)]
        return self._summarise("Pattern by pattern", left, right, tables, remarks)
