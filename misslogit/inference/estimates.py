"""Estimates with standard errors, and the tests and intervals that follow from them."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import stats

from misslogit.arrays import Array
from misslogit.data.options import check_between, check_flag

LARGEST_DF = 1e8  # of the denominator of F, beyond which older releases of scipy lose digits


def critical_value(alpha: float, df: Array | None) -> Array:
    tail = check_between("alpha", alpha) / 2
    return stats.norm.isf(tail) if df is None else stats.t.isf(tail, df)


@dataclass(frozen=True, eq=False)
class Estimates:
    """Normal inference, or Student's if each estimate has degrees of freedom."""

    labels: pd.Index
    values: Array
    errors: Array
    df: Array | None = None

    @property
    def statistics(self) -> Array:
        with np.errstate(divide="ignore", invalid="ignore"):
            return self.values / self.errors

    @property
    def pvalues(self) -> Array:
        size = np.abs(self.statistics)
        return 2 * (stats.norm.sf(size) if self.df is None else stats.t.sf(size, self.df))

    def take(self, chosen: Array) -> "Estimates":
        df = None if self.df is None else self.df[chosen]
        return Estimates(self.labels[chosen], self.values[chosen], self.errors[chosen], df)

    def series(self, values: Array) -> pd.Series:
        return pd.Series(values, index=self.labels.copy(), copy=True)

    def conf_int(self, alpha: float) -> pd.DataFrame:
        margin = critical_value(alpha, self.df) * self.errors
        return pd.DataFrame(
            {0: self.values - margin, 1: self.values + margin}, index=self.labels.copy()
        )

    def frame(self, alpha: float, name: str = "coef", exponentiate: bool = False) -> pd.DataFrame:
        """The table of estimates. Exponentiated, its standard errors are by the delta method."""
        letter = "z" if self.df is None else "t"
        values = self.values
        errors = self.errors
        bounds = self.conf_int(alpha).to_numpy()
        if check_flag("exponentiate", exponentiate):
            with np.errstate(over="ignore"):
                name = "odds ratio"
                values = np.exp(values)
                bounds = np.exp(bounds)
                errors = errors * values
        columns = {
            name: values,
            "std err": errors,
            letter: self.statistics,
            f"P>|{letter}|": self.pvalues,
            "ci_lower": bounds[:, 0],
            "ci_upper": bounds[:, 1],
        }
        table = pd.DataFrame(columns, index=self.labels.copy(), copy=True)
        table.attrs["alpha"] = alpha  # for the plots
        return table


@dataclass(frozen=True)
class Likelihood:
    llf: float
    parameters: int
    rows: int

    @property
    def aic(self) -> float:
        return -2 * self.llf + 2 * self.parameters

    @property
    def bic(self) -> float:
        return -2 * self.llf + float(np.log(self.rows)) * self.parameters


@dataclass(frozen=True, repr=False)
class HypothesisTest:
    """The result of a chi-squared test or an F test.

    It unpacks as ``statistic, pvalue, df``, like the result of statsmodels' ``compare_lr_test``.

    Attributes
    ----------
    name : str
        What was tested.
    statistic : float
        The value of the test statistic.
    df : int
        Its degrees of freedom; for an F test, those of the numerator.
    df_denom : float or None
        The degrees of freedom of the denominator, or None for a chi-squared test.

    Examples
    --------
    >>> from misslogit import datasets, diagnostics
    >>> data = datasets.load_nhanes()
    >>> test = diagnostics.little_test(data[["age", "bmi"]])
    >>> test
    Little's MCAR test: chi2(1) = 25.398, p = 4.66e-07
    >>> statistic, pvalue, df = test
    """

    name: str
    statistic: float
    df: int
    df_denom: float | None = None

    @property
    def pvalue(self) -> float:
        """The upper tail probability of the statistic."""
        if self.df_denom is None:
            return float(stats.chi2.sf(self.statistic, self.df))
        if self.df_denom > LARGEST_DF:
            return float(stats.chi2.sf(self.statistic * self.df, self.df))
        return float(stats.f.sf(self.statistic, self.df, self.df_denom))

    def __iter__(self) -> Iterator[float]:
        return iter((self.statistic, self.pvalue, self.df))

    def __getitem__(self, position: int) -> float:
        return tuple(self)[position]

    def __repr__(self) -> str:
        law = f"chi2({self.df})" if self.df_denom is None else f"F({self.df}, {self.df_denom:.1f})"
        shown = (
            f"= {self.pvalue:.3g}" if self.pvalue > 1e-300 or np.isnan(self.pvalue) else "< 1e-300"
        )
        return f"{self.name}: {law} = {self.statistic:.3f}, p {shown}"
