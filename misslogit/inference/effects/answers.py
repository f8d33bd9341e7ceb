"""The object that holds risks or effects, and prints them."""

import dataclasses
from collections.abc import Hashable
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import special

from misslogit.arrays import Array
from misslogit.inference.estimates import Estimates, HypothesisTest
from misslogit.rendering.layout import Layout
from misslogit.rendering.paper import Tabled
from misslogit.rendering.summary import Summary, Table, format_estimates
from misslogit.rendering.text import p_value, value_text, with_interval
from misslogit.rendering.words import Labels, Level, labeller

TITLES = {
    None: "Standardised risk",
    "difference": "Risk difference",
    "ratio": "Risk ratio",
    "odds_ratio": "Marginal odds ratio",
    "conditional_odds_ratio": "Conditional odds ratio",
}


@dataclass(frozen=True, eq=False, repr=False)
class Effects(Tabled):
    """Standardised risks or their contrasts, from a result's ``risks`` or ``effects``.

    Attributes
    ----------
    variable : str
        The variable that was set to each value.
    by : str or None
        The variable that forms the groups.
    scale : str or None
        The scale of the effects, or None for risks.
    reference : object
        The value that the effects are measured against.
    heterogeneity : HypothesisTest or None
        With ``by``, the test that the effect, on this scale, is the same in every group.
    observed : ndarray or None
        For a number with many values, up to 400 that are spread like the observed ones.
    notes : tuple of str
        What the figures rest on.

    See Also
    --------
    misslogit.diagnostics.plot_effects : Draw them.

    Examples
    --------
    >>> from misslogit import MissLogit, datasets
    >>> data = datasets.load_nhanes()
    >>> results = MissLogit.from_formula("diabetes ~ age + sex * bmi", data, method="cc").fit()
    >>> results.effects("bmi", values=[25, 30], by="sex").heterogeneity
    Test of an equal effect in every group: chi2(1) = 9.088, p = 0.00257
    """

    variable: str
    by: str | None
    scale: str | None
    reference: Hashable
    heterogeneity: HypothesisTest | None
    observed: Array | None
    notes: tuple[str, ...]
    _estimates: Estimates  # for ratios, of their logs
    _outcome: str
    _labels: Labels = dataclasses.field(default_factory=dict)

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """Give the risks or effects as a table of numbers.

        Parameters
        ----------
        alpha : float, default 0.05
            One minus the confidence level, so that 0.05 gives 95% intervals.

        Returns
        -------
        DataFrame
            A row for each group and value, with the columns ``estimate``, ``std err``, ``ci_lower``
            and ``ci_upper``. Effects also have ``pvalue``. Intervals are built on the logit scale
            for a risk, and on the log scale for a ratio.

        Examples
        --------
        >>> from misslogit import MissLogit, datasets
        >>> data = datasets.load_nhanes()
        >>> results = MissLogit.from_formula("diabetes ~ age + sex + bmi", data, method="cc").fit()
        >>> results.risks("sex").summary_frame().round(3)
                estimate  std err  ci_lower  ci_upper
        sex
        Female     0.140    0.007     0.127     0.153
        Male       0.187    0.008     0.173     0.203
        """
        found = self._estimates
        values = found.values
        errors = found.errors
        bounds = found.conf_int(alpha).to_numpy().T
        if self.scale is None:
            with np.errstate(divide="ignore", invalid="ignore"):
                bounds = special.expit(
                    special.logit(values) + (bounds - values) / (values * (1 - values))
                )
        elif self.scale == "difference":
            bounds = bounds.clip(-1, 1)
        else:
            values, bounds = np.exp(values), np.exp(bounds)
            errors = values * errors
        columns = {
            "estimate": values,
            "std err": errors,
            "ci_lower": bounds[0],
            "ci_upper": bounds[1],
        }
        tests = {} if self.scale is None else {"pvalue": found.pvalues}
        return pd.DataFrame(columns | tests, found.labels.copy(), copy=True)

    def summary(self, alpha: float = 0.05) -> Summary:
        """Summarise the risks or effects, with notes on how they were computed.

        Parameters
        ----------
        alpha : float, default 0.05
            One minus the confidence level, so that 0.05 gives 95% intervals.

        Returns
        -------
        Summary
            Print it, or let Jupyter display it.

        Examples
        --------
        >>> from misslogit import MissLogit, datasets
        >>> data = datasets.load_nhanes()
        >>> results = MissLogit.from_formula("diabetes ~ age + sex + bmi", data, method="cc").fit()
        >>> print(results.effects("sex").summary())
                                       Risk differences
        ==============================================================================
        Event:                     diabetes = 1   Against:                      Female
        Variable:                           sex
        ==============================================================================
        sex                  estimate      std err      [0.025      0.975]      pvalue
        ------------------------------------------------------------------------------
        Male                   0.0479       0.0097      0.0288      0.0670      <0.001
        ==============================================================================
        [1] sex is set to each value in turn, and the predictions are averaged over
            the rows that the fit used. Standard errors include the sampling of the
            covariates.
        [2] 88 incomplete rows were dropped.
        """
        frame = self.summary_frame(alpha)
        rows = frame.index.to_frame().map(value_text).agg(", ".join, axis=1)
        cells = format_estimates(
            frame.set_axis(pd.Index(rows, name=", ".join(frame.index.names))), alpha
        )
        left = [("Event:", self._outcome), ("Variable:", self.variable)]
        right = [("Against:", value_text(self.reference))] * (self.scale is not None)
        right += [("By:", self.by)] if self.by else []
        tests = [] if self.heterogeneity is None else [f"{self.heterogeneity}."]
        return Summary(f"{TITLES[self.scale]}s", left, right, [Table(cells)], [*tests, *self.notes])

    def _paper_layout(self) -> Layout:
        frame, label, title = self.summary_frame(), labeller(self._labels), TITLES[self.scale]
        bounds = frame[["estimate", "ci_lower", "ci_upper"]].to_numpy()
        cells = {f"{title} (95% CI)": [with_interval(*row) for row in bounds]}
        cells |= {"p": [*map(p_value, frame["pvalue"])]} if self.scale else {}
        stubs = {
            label(name): [label(Level(name, value)) for value in values]
            for name, values in frame.index.to_frame().items()
        }
        against = f" against {label(Level(self.variable, self.reference))}" * bool(self.scale)
        name, _, event = self._outcome.rpartition(" = ")
        shown = "" if event in ("1", "1.0", "True") else f" = {label(Level(name, event))}"
        return Layout.of(
            f"{title}s of {label(name)}{shown}, by {label(self.variable)}{against}",
            pd.DataFrame(cells, pd.MultiIndex.from_frame(pd.DataFrame(stubs))),
            [*[f"{self.heterogeneity}."] * (self.heterogeneity is not None), *self.notes],
        )

    def __repr__(self) -> str:
        return self.summary().as_text()

    def _repr_html_(self) -> str:
        return self.summary().as_html()
