"""Results of pattern-by-pattern models that are shrunk toward a base model."""

from functools import cached_property

import numpy as np
import pandas as pd

from misslogit.arrays import Array
from misslogit.inference.estimates import Estimates, critical_value
from misslogit.inference.specification import Fit
from misslogit.numerics.linear import inverse_positive, row_variances
from misslogit.outcome.independent import Independent
from misslogit.prediction.forecasts import DepartureColumns, Departures, Forecast, Shrunk
from misslogit.rendering.summary import Summary, Table, format_estimates
from misslogit.rendering.text import Label
from misslogit.results.base import Results, present
from misslogit.results.coefficients import check_odds_ratios
from misslogit.results.predictive.by_pattern import (
    LISTED_PATTERNS,
    ByPatternResults,
    pattern_caption,
    pattern_overview,
)
from misslogit.results.remarks import independence_sentence
from misslogit.storage.records import record

_ANONYMOUS = 3  # rows
_KEPT_PATTERNS = 1000


@record("shrunk_pattern_results")
class ShrunkPatternFit(Fit):
    base: Fit
    tau: float
    columns: DepartureColumns
    offsets: Array
    held_out: bool
    gamma: Array
    errors: Array
    by_group: Array  # the sd of the mean departure, and the effective number of parameters

    @cached_property
    def departures(self) -> Departures:
        return Departures(self.columns, self.data.patterns.masks, self.gamma)

    def approach(self, label: Label) -> str:
        return (
            "A model was fitted to each pattern of missing values, and shrunk toward a common "
            "one by empirical Bayes."
        )

    def variance_sentence(self) -> str:
        return independence_sentence(self.variance)

    def forecast(self, lacking: Array | None) -> Forecast:
        patterns, departures = self.data.patterns, self.departures
        if lacking is None:  # the slopes of a pattern of one or two rows would give them away
            gamma = self.gamma.copy()
            gamma[patterns.counts < _ANONYMOUS, 1:] = 0.0
            largest = np.argsort(-patterns.counts, kind="stable")[:_KEPT_PATTERNS]
            departures = Departures(self.columns, patterns.masks[largest], gamma[largest])
        return Shrunk(self.base.forecast(lacking), self.spec.method.link, departures)

    def link_errors(self, values: Array, clusters: Array) -> tuple[Array, None]:
        """The departure's variance, plus the base's as far as the pattern still rests on it."""
        base = self.base.link_errors(values, clusters)[0]
        if not self.tau:
            return base, None
        position, x, _ = self.departures(values)
        prior = self.tau**2 * np.sum(x**2, axis=1)
        posterior, data = prior.copy(), self.data
        for k in np.unique(position[position >= 0]):
            rows = data.patterns.rows[k]
            own = self.columns.matrix(data.values[rows])
            model = Independent(self.spec.family, data.y, data.weights, self.offsets).take(rows)
            hessian = model.evaluate(own, self.gamma[k]).information
            cov = inverse_positive(hessian + np.eye(len(hessian)) / self.tau**2)
            posterior[position == k] = row_variances(x[position == k], cov)
        return np.sqrt(posterior + (base * posterior / prior) ** 2), None


class ShrunkPatternResults(ByPatternResults, of=ShrunkPatternFit):
    """The result of pattern-by-pattern models that are shrunk toward another method.

    It comes from ``method="pbp"`` with ``shrink_to``. ``params`` holds each pattern's departures
    from the base model, in the linear predictor per standard deviation of a column, and ``bse``
    their posterior standard deviations. Both are conditional on the fitted base and on ``tau``.

    See Also
    --------
    misslogit.PatternLogit : The model and its options.

    Examples
    --------
    >>> from misslogit import MissLogit, simulation
    >>> data = simulation.Scenario("gpmm_mnar").sample(1000, rng=0).data
    >>> model = MissLogit.from_formula("y ~ x1 + x2", data, method="pbp", shrink_to="mean")
    >>> results = model.fit(rng=0)
    >>> results.patterns[["rows", "shift", "own"]].round(2)
              rows  shift   own
    pattern
    complete   544   0.11  0.74
    x2         216  -0.09  0.64
    x1         181  -0.40  0.70
    x1, x2      59   0.20  0.53
    """

    _fit: ShrunkPatternFit

    @cached_property
    def base(self) -> Results:
        """The fit that the patterns are shrunk toward."""
        return present(self._fit.base)

    @property
    def tau(self) -> float:
        """The prior standard deviation of the departures. At zero the base predicts alone."""
        return self._fit.tau

    @property
    def _terms(self) -> pd.Index:
        return self._fit.columns.labels

    def _table(self, count: int | None, alpha: float, exponentiate: bool) -> pd.DataFrame:
        check_odds_ratios(self.model.link, exponentiate)
        patterns = self._fit.data.patterns
        rows, columns = np.nonzero(self._fit.columns.observed(patterns.masks[:count]))
        index = pd.MultiIndex(
            [patterns.labels, self._terms], [rows, columns], names=["pattern", "term"]
        )
        estimates = Estimates(
            index, self._fit.gamma[rows, columns], self._fit.errors[rows, columns]
        )
        return estimates.frame(alpha, exponentiate=exponentiate)

    def summary_frame(self, alpha: float = 0.05, exponentiate: bool = False) -> pd.DataFrame:
        """Give each pattern's departures from the base model, one pattern under another.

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
            ``std err``, ``z``, ``P>|z|``, ``ci_lower`` and ``ci_upper``.

        Examples
        --------
        >>> from misslogit import MissLogit, simulation
        >>> data = simulation.Scenario("gpmm_mnar").sample(1000, rng=0).data
        >>> model = MissLogit.from_formula("y ~ x1 + x2", data, method="pbp", shrink_to="mean")
        >>> results = model.fit(rng=0)
        >>> results.summary_frame()[["coef", "std err"]].round(2)
                            coef  std err
        pattern  term
        complete Intercept  0.18     0.11
                 x1        -0.03     0.17
                 x2        -0.42     0.15
        x2       Intercept -0.12     0.16
                 x1         0.04     0.18
        x1       Intercept -0.24     0.15
                 x2         0.31     0.15
        x1, x2   Intercept  0.20     0.19
        """
        table = self._table(None, alpha, exponentiate)
        table.attrs["departures"] = True  # for the plot
        return table

    @property
    def patterns(self) -> pd.DataFrame:
        """One row for each pattern, with how far it departs from the base.

        ``shift`` and ``rms`` are the mean and the root mean square of its rows' departures, on
        the link scale. ``own`` runs from 0, at the base, to 1, for a fit of its own.
        """
        patterns = self._fit.data.patterns
        departures = self._fit.departures(self._fit.data.values)[2]
        return super().patterns.assign(
            shift=patterns.totals(departures) / patterns.counts,
            shift_se=self._fit.by_group[:, 0],
            rms=np.sqrt(patterns.totals(departures**2) / patterns.counts),
            own=self._fit.by_group[:, 1] / self._fit.columns.observed(patterns.masks).sum(axis=1),
        )

    def summary(
        self, alpha: float = 0.05, *, exponentiate: bool = False, max_patterns: int = 3
    ) -> Summary:
        """Summarise how far each pattern departs from the base model.

        Parameters
        ----------
        alpha : float, default 0.05
            One minus the confidence level, so that 0.05 gives 95% intervals.
        exponentiate : bool, default False
            Give odds ratios instead of log odds ratios. It needs the logit link.
        max_patterns : int, default 3
            The number of patterns whose departures are shown term by term.

        Returns
        -------
        Summary
            Print it, or let Jupyter display it.

        Examples
        --------
        >>> from misslogit import MissLogit, simulation
        >>> data = simulation.Scenario("gpmm_mnar").sample(1000, rng=0).data
        >>> model = MissLogit.from_formula("y ~ x1 + x2", data, method="pbp", shrink_to="mean")
        >>> results = model.fit(rng=0)
        >>> print(results.summary())
                                   Logit Regression Results
        ...
        Method:                   Shrunk PbP ...
        """
        patterns = self.patterns
        shown = patterns.iloc[:LISTED_PATTERNS]
        margins = critical_value(alpha, None) * shown["shift_se"]
        digits = max(2, -int(np.floor(np.log10(margins.min()))) if self.tau else 0)
        extra = {
            "shift": [
                f"{shift:.{digits}f} +/- {margin:.{digits}f}" if self.tau else "none"
                for shift, margin in zip(shown["shift"], margins, strict=True)
            ],
            "rms": [f"{value:.2f}" for value in shown["rms"]],
            "own": [f"{value:.0%}" for value in shown["own"]],
        }
        tables = [pattern_overview(patterns, extra)]
        detail = self._table(max_patterns, alpha, exponentiate).drop(columns=["z", "P>|z|"])
        for label in detail.index.unique("pattern") if self.tau else ():
            cells = format_estimates(detail.xs(label).rename_axis(None), alpha)
            tables.append(Table(cells, f"{pattern_caption(patterns, label)}, per sd"))
        source = "out-of-sample predictions" if self._fit.held_out else "fit to these rows"
        remarks = [
            f"No departure improves on the base's {source}, so the predictions and their standard "
            "errors are the base's."
        ]
        if self.tau:
            remarks = [
                f"Departures are from the base's {source}, on the link scale. Shift is their mean, "
                f"with a {100 * (1 - alpha):g}% interval, and rms their size. Own is 0% for a "
                "pattern left at the base, and 100% for a fit of its own.",
                "Standard errors and intervals are posterior ones, conditional on the fitted base "
                "and on tau. A departure shows that missingness carries information, or that the "
                "base is wrong there.",
            ]
        if self.tau and self._fit.data.sampling.variance.is_grouped:
            remarks.append("These intervals take the rows as independent, which they are not.")
        right = [("Patterns:", str(len(patterns))), ("Prior sd (tau):", f"{self.tau:.4f}")]
        left = [("Base:", self._fit.base.spec.method.name)]
        return self._summarise("Shrunk PbP", left, right, tables, remarks)
