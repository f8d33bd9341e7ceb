"""Several fits side by side."""

from collections.abc import Hashable, Iterable, Mapping
from dataclasses import dataclass, field

import pandas as pd

from misslogit.exceptions import OptionError
from misslogit.outcome.links import LINKS
from misslogit.rendering.report import Report
from misslogit.rendering.text import level_text, number
from misslogit.rendering.words import Labels, labeller, merged_labels
from misslogit.results.base import Results, fit_of
from misslogit.results.coefficients import CoefficientResults
from misslogit.results.layout import by_method, differing_events


@dataclass(frozen=True, eq=False, repr=False)
class Comparison(Report):
    """The coefficients of several fits, from ``compare``.

    Attributes
    ----------
    table : DataFrame
        A row for each model and term, with the columns ``coef`` (or ``odds ratio``, or
        ``probit coef``), ``std err``, ``pvalue``, ``ci_lower`` and ``ci_upper``.
    notes : tuple of str
        What the figures are.
    nobs : dict
        The number of rows that each model used.
    alpha : float
        One minus the confidence level of the intervals.

    Examples
    --------
    >>> from misslogit import MissLogit, datasets, diagnostics
    >>> data = datasets.load_nhanes()
    >>> fits = [MissLogit.from_formula("diabetes ~ sex + bmi", data, m).fit() for m in ("cc", "em")]
    >>> diagnostics.compare(fits).nobs
    {'cc': 5010, 'em': 5098}
    """

    nobs: dict[str, int]
    alpha: float = 0.05
    _labels: Labels = field(default_factory=dict)
    _title = "Comparison of the fits"

    def side_by_side(self, decimals: int = 3) -> pd.DataFrame:
        """Lay the estimates out with a column for each model.

        Parameters
        ----------
        decimals : int, default 3
            The number of decimal places.

        Returns
        -------
        DataFrame
            A row for each term, with text cells "estimate (lower, upper)", and a last row for the
            number of rows used.

        Examples
        --------
        >>> from misslogit import MissLogit, datasets, diagnostics
        >>> data = datasets.load_nhanes()
        >>> model = MissLogit.from_formula("diabetes ~ sex + bmi", data, method="cc")
        >>> fits = {"Model-based": model.fit(), "Robust": model.fit(cov_type="HC0")}
        >>> diagnostics.compare(fits, exponentiate=True).side_by_side()
                              Model-based                Robust
        term
        Intercept    0.031 (0.022, 0.043)  0.031 (0.022, 0.042)
        sex[T.Male]  1.482 (1.271, 1.729)  1.482 (1.270, 1.729)
        bmi          1.055 (1.045, 1.065)  1.055 (1.045, 1.065)
        Rows used                    5010                  5010
        """
        cells: dict[str, dict[Hashable, str]] = {model: {} for model in self.nobs}
        for (model, term), row in self.table.iterrows():
            bounds = row.iloc[0], row["ci_lower"], row["ci_upper"]
            cells[model][term] = "{} ({}, {})".format(*(number(v, decimals) for v in bounds))
        table = pd.DataFrame(cells, index=self.table.index.unique("term")).fillna("")
        table.loc["Rows used"] = [str(count) for count in self.nobs.values()]
        return table

    def _shown(self) -> pd.DataFrame:
        return self.side_by_side().rename(index=labeller(self._labels) if self._labels else str)


def compare(
    fits: Mapping[str, CoefficientResults] | Iterable[CoefficientResults],
    *,
    alpha: float = 0.05,
    exponentiate: bool = False,
) -> Comparison:
    """Set the coefficients of several fits side by side, each with its own interval.

    Parameters
    ----------
    fits : dict or list of CoefficientResults
        The results, by name. Those of a list are named after their methods. All need the same link.
    alpha : float, default 0.05
        One minus the confidence level, so that 0.05 gives 95% intervals.
    exponentiate : bool, default False
        Give odds ratios instead of log odds ratios. It needs the logit link.

    Returns
    -------
    Comparison
        Print it, or take the numbers from its ``table``.

    See Also
    --------
    plot_comparison : Draw the comparison.
    misslogit.tables.odds_ratios : Several fits in a table for a paper.

    Examples
    --------
    >>> from misslogit import MissLogit, datasets, diagnostics
    >>> data = datasets.load_nhanes()
    >>> fits = [MissLogit.from_formula("diabetes ~ sex + bmi", data, m).fit() for m in ("cc", "em")]
    >>> diagnostics.compare(fits, exponentiate=True)
                                   cc                    em
    term
    Intercept    0.031 (0.022, 0.043)  0.031 (0.022, 0.044)
    sex[T.Male]  1.482 (1.271, 1.729)  1.473 (1.265, 1.714)
    bmi          1.055 (1.045, 1.065)  1.055 (1.045, 1.065)
    Rows used                    5010                  5098
    Odds ratios with 95% intervals.
    """
    listed = (
        list(fits.values() if isinstance(fits, Mapping) else fits)
        if isinstance(fits, Iterable)
        else []
    )
    if not listed or not all(isinstance(fit, Results) for fit in listed):
        raise OptionError("compare needs a list or a dict of results, as fit() returns them.")
    if not isinstance(fits, Mapping):
        fits = by_method(listed, "compare")
    tables = {}
    for name, fit in fits.items():
        if not isinstance(fit, CoefficientResults):
            raise OptionError(
                f"{name!r} is a {type(fit).__name__}, which has no single coefficient vector. "
                "After method='pbp', compare its pattern_results."
            )
        table = fit.summary_frame(alpha, exponentiate).iloc[:, :6]
        tables[str(name)] = table.drop(columns=table.columns[2]).rename(
            columns={table.columns[3]: "pvalue"}
        )
    links = {fit.model.link for fit in fits.values()}
    if len(links) > 1:
        raise OptionError(
            "The fits have different links, so their coefficients are not comparable."
        )
    kind = "Odds ratios" if exponentiate else "Coefficients"
    note = f"{kind} with {level_text(alpha)} intervals."
    nobs = {str(name): fit.nobs for name, fit in fits.items()}
    table = pd.concat(tables, names=["model", "term"])
    if not LINKS[link := links.pop()].gives_odds_ratios:
        table = table.rename(columns={"coef": f"{link} coef"})
    events = differing_events({name: fit_of(fit, "compare") for name, fit in fits.items()})
    labels = merged_labels(*(fit_of(fit, "compare").data.labels for fit in fits.values()))
    flows = [r for fit in fits.values() for r in fit_of(fit, "compare").data.flow.remarks()]
    return Comparison(table, (note, *events, *dict.fromkeys(flows)), nobs, alpha, labels)
