"""What the plain and the shrunk pattern-by-pattern results share."""

from abc import abstractmethod
from collections.abc import Mapping
from typing import NoReturn

import pandas as pd

from misslogit.exceptions import OptionError
from misslogit.rendering.summary import Table
from misslogit.rendering.text import shorten
from misslogit.results.base import Results

LISTED_PATTERNS = 15


def pattern_overview(patterns: pd.DataFrame, extra: Mapping[str, list[str]]) -> Table:
    """The most frequent patterns, then one line for all the rest.

    ``extra`` has further columns, with a cell for each listed pattern.
    """
    shown = patterns.iloc[:LISTED_PATTERNS]
    rest = patterns.iloc[LISTED_PATTERNS:]
    names = [
        shorten(label if len(label) <= 36 else f"({count}) {label}", 36)
        for label, count in shown["n_missing"].items()
    ]
    columns = {
        "rows": shown["rows"].tolist(),
        "events": shown["events"].tolist(),
        "coverage": [f"{share:.1%}" for share in shown["coverage"]],
        **extra,
    }
    if len(rest):
        names.append(f"{len(rest):,} more patterns")
        totals = {"rows": rest["rows"].sum(), "events": rest["events"].sum(), "coverage": "100.0%"}
        columns = {name: [*cells, totals.get(name, "")] for name, cells in columns.items()}
    stubs = [f"{count:>2} {name}" for count, name in enumerate(names[: len(shown)], 1)]
    index = pd.Index([*stubs, *(f"   {name}" for name in names[len(shown) :])])
    return Table(pd.DataFrame(columns, index=index.rename("   Missing variables")))


def pattern_caption(patterns: pd.DataFrame, label: str) -> str:
    row = patterns.loc[label]
    missing = f"missing {shorten(label, 160)}" if row["n_missing"] else label
    position = patterns.index.get_loc(label) + 1
    return f"Pattern {position}: {missing} ({row['rows']:.0f} rows, {row['events']:.0f} events)"


class ByPatternResults(Results):
    """A result whose coefficients are frames, pattern × term, with NaN for unobserved terms."""

    @abstractmethod
    def summary_frame(self, alpha: float = 0.05, exponentiate: bool = False) -> pd.DataFrame:
        """The coefficient tables of the patterns, one under another."""

    def _by_pattern(self, column: int) -> pd.DataFrame:
        values = self.summary_frame().iloc[:, column]
        terms = dict.fromkeys([*self._terms, *values.index.unique("term")])
        table = values.unstack().reindex(index=values.index.unique("pattern"), columns=list(terms))
        return table.rename_axis(columns=None).astype(float)

    @property
    def _terms(self) -> pd.Index:
        return self._fit.data.design.labels

    @property
    def params(self) -> pd.DataFrame:
        """The coefficients, with a row for each pattern and a column for each term."""
        return self._by_pattern(0)

    @property
    def bse(self) -> pd.DataFrame:
        """The standard errors, laid out like ``params``."""
        return self._by_pattern(1)

    @property
    def tvalues(self) -> pd.DataFrame:
        """Each coefficient over its standard error."""
        return self._by_pattern(2)

    @property
    def pvalues(self) -> pd.DataFrame:
        """The two-sided p-values, laid out like ``params``."""
        return self._by_pattern(3)

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Give an interval for each coefficient of each pattern.

        Parameters
        ----------
        alpha : float, default 0.05
            One minus the confidence level, so that 0.05 gives 95% intervals.

        Returns
        -------
        DataFrame
            A row for each pattern and term, with the lower limit in column 0 and the upper in
            column 1.

        Examples
        --------
        >>> from misslogit import MissLogit, datasets
        >>> data = datasets.load_nhanes()
        >>> results = MissLogit.from_formula("diabetes ~ age + bmi", data, method="pbp").fit()
        >>> results.conf_int().round(2)
                               0     1
        pattern  term
        complete Intercept -7.79 -6.69
                 age        0.06  0.07
                 bmi        0.06  0.08
        bmi      Intercept -4.31 -0.52
                 age       -0.01  0.05
        """
        return self.summary_frame(alpha)[["ci_lower", "ci_upper"]].set_axis([0, 1], axis=1)

    def _no_single_beta(self, *args: object, **options: object) -> NoReturn:
        """Not defined for all the patterns at once."""
        raise OptionError(
            "A pattern-by-pattern fit has no single coefficient vector. Call this on one "
            "pattern's result, such as results.pattern_results['complete'], or after shrinkage "
            "on results.base."
        )

    t_test = wald_test = wald_test_terms = compare_lr_test = get_margeff = _no_single_beta
    risks = effects = stepwise = _no_single_beta
