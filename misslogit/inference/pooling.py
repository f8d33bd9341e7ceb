"""Rubin's rules for the estimates of any model."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from misslogit.arrays import Array
from misslogit.exceptions import DataError, OptionError
from misslogit.inference.coefficients import Coefficients
from misslogit.inference.rules import RubinsRules
from misslogit.inference.views import PooledView
from misslogit.rendering.layout import Layout
from misslogit.rendering.notes import warn
from misslogit.rendering.paper import Tabled
from misslogit.rendering.summary import Summary, Table, format_estimates
from misslogit.rendering.text import listing

ONE_IMPUTATION = (
    "With one imputation the standard errors ignore imputation uncertainty, and are too small."
)


@dataclass(frozen=True, eq=False, repr=False)
class PooledEstimates(PooledView, Tabled):
    """Estimates that ``misslogit.pool`` combined by Rubin's rules.

    Where only variances were given, the covariances between estimates are NaN.

    Examples
    --------
    >>> from misslogit import pool
    >>> pooled = pool([0.52, 0.47, 0.55], [0.010, 0.012, 0.011])
    >>> pooled.conf_int().round(2)
          0     1
    0  0.28  0.74
    """

    _pooled: Coefficients

    @property
    def _coefficients(self) -> Coefficients:
        return self._pooled

    def summary_frame(self, alpha: float = 0.05, exponentiate: bool = False) -> pd.DataFrame:
        """Give the table of pooled estimates.

        Parameters
        ----------
        alpha : float, default 0.05
            One minus the confidence level, so that 0.05 gives 95% intervals.
        exponentiate : bool, default False
            Give ratios, where the estimates are their logs.

        Returns
        -------
        DataFrame
            A row for each estimate. The columns are ``coef`` (or ``exp(coef)``), ``std err``,
            ``t``, ``P>|t|``, ``ci_lower``, ``ci_upper``, ``df``, ``riv``, ``lambda``, ``fmi`` and
            ``mc_error``. The attributes of the same names explain the last five. A ratio is
            repeated in a last column, ``odds ratio``, for programs that ask for it by that name.

        Examples
        --------
        >>> from misslogit import pool
        >>> pooled = pool([0.52, 0.47, 0.55], [0.010, 0.012, 0.011])
        >>> pooled.summary_frame(exponentiate=True)[["exp(coef)", "ci_lower", "ci_upper"]].round(2)
           exp(coef)  ci_lower  ci_upper
        0       1.67      1.33       2.1
        """
        frame = self._with_pooling(self._estimates().frame(alpha, exponentiate=exponentiate))
        if not exponentiate:
            return frame
        return frame.rename(columns={"odds ratio": "exp(coef)"}).assign(
            **{"odds ratio": frame["odds ratio"].to_numpy()}
        )

    def summary(self, alpha: float = 0.05, *, exponentiate: bool = False) -> Summary:
        """Summarise the pooled estimates.

        Parameters
        ----------
        alpha : float, default 0.05
            One minus the confidence level, so that 0.05 gives 95% intervals.
        exponentiate : bool, default False
            Give ratios, where the estimates are their logs.

        Returns
        -------
        Summary
            Print it, or let Jupyter display it.

        Examples
        --------
        >>> from misslogit import pool
        >>> print(pool([0.52, 0.47, 0.55], [0.010, 0.012, 0.011]).summary())
                                       Pooled Estimates
        ==============================================================================
        Imputations:                     3   Complete-data df:                     inf
        ==============================================================================
               coef    std err        t     P>|t|    [0.025    0.975]      df      fmi
        ------------------------------------------------------------------------------
        0    0.5133     0.1148    4.472    <0.001    0.2846    0.7421    73.2    0.187
        ==============================================================================
        """
        frame = self.summary_frame(alpha, exponentiate).drop(columns="odds ratio", errors="ignore")
        return Summary(
            "Pooled Estimates",
            [("Imputations:", str(self._rubin.m))],
            [("Complete-data df:", f"{self._pooled.rule.df_complete:g}")],
            [Table(format_estimates(frame, alpha))],
            [ONE_IMPUTATION] * (self._rubin.m == 1),
        )

    def _paper_layout(self) -> Layout:
        m = self._rubin.m
        notes = [f"{m} imputations were combined by Rubin's rules.", *[ONE_IMPUTATION] * (m == 1)]
        return Layout.of("Pooled estimates", format_estimates(self.summary_frame(), 0.05), notes)

    def __repr__(self) -> str:
        return self.summary().as_text()


def _per_imputation(given: object) -> list[object]:
    if isinstance(given, Mapping):
        raise DataError("pool takes lists with an entry for each imputation, not a dict.")
    if isinstance(given, pd.DataFrame):
        return [row for _, row in given.iterrows()]
    return list(given) if isinstance(given, Iterable) else [given]


def _aligned(given: Any, labels: pd.Index | None, what: str) -> Array:
    if labels is not None and isinstance(given, pd.Series | pd.DataFrame):
        if different := set(labels).symmetric_difference(given.index):
            raise DataError(f"{what} differs from the first in its terms: {listing(different)}.")
        given = given.loc[labels] if given.ndim == 1 else given.loc[labels, labels]
    try:
        return np.atleast_1d(np.asarray(given, float))
    except (TypeError, ValueError) as error:
        raise DataError(f"{what} is not numeric: {error}") from error


def pool(params: object, covs: object, df_complete: float = np.inf) -> PooledEstimates:
    """Combine the analyses of imputed data sets by Rubin's rules, for any kind of model.

    Parameters
    ----------
    params : list
        For each imputation, an estimate or a vector of them. Series are matched by label.
    covs : list
        For each imputation, the covariance matrix, or the variances (not the standard errors).
    df_complete : float, default inf
        The residual degrees of freedom that the analysis would have on complete data.

    Returns
    -------
    PooledEstimates
        The pooled estimates, with ``summary()``, intervals and tests.

    See Also
    --------
    MICELogit.from_imputations : Fit and pool a logistic regression in one step.

    Examples
    --------
    >>> from misslogit import pool
    >>> pooled = pool([13, 14, 15, 16, 17], [3, 4, 5, 6, 7])
    >>> pooled.summary_frame()[["coef", "std err", "df", "fmi"]].round(3)
       coef  std err      df    fmi
    0  15.0    2.828  28.444  0.415
    """
    if not isinstance(df_complete, Real) or not float(df_complete) > 0:
        raise OptionError(f"df_complete must be positive or infinite, not {df_complete!r}.")
    params, covs = _per_imputation(params), _per_imputation(covs)
    if not params or len(params) != len(covs):
        raise DataError(
            f"params has {len(params)} imputations and covs has {len(covs)}; they need the same "
            "number, at least one."
        )
    labels = params[0].index if isinstance(params[0], pd.Series) else None
    vectors = [_aligned(given, labels, f"params[{k}]") for k, given in enumerate(params)]
    p, matrices = len(vectors[0]), []
    for k, (vector, given) in enumerate(zip(vectors, covs, strict=True)):
        cov = _aligned(given, labels, f"covs[{k}]")
        if vector.shape != (p,) or cov.shape not in ((p,), (p, p)):
            raise DataError(
                f"params[{k}] has shape {vector.shape} and covs[{k}] has {cov.shape}, but there "
                f"are {p} estimate(s)."
            )
        matrices.append(cov if cov.ndim == 2 else np.where(np.eye(p), cov, np.nan))
        if (np.diag(matrices[-1]) < 0).any():
            raise DataError(f"covs[{k}] has a negative variance.")
    if len(params) == 1:
        warn(ONE_IMPUTATION, "one-imputation")
    labels = pd.RangeIndex(p) if labels is None else labels
    rule = RubinsRules(float(df_complete))
    return PooledEstimates(Coefficients(labels, np.array(vectors), np.array(matrices), rule))
