"""The rules that combine the k quantities of m completed fits into one inference."""

from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np
import pandas as pd

from misslogit.arrays import Array
from misslogit.inference.estimates import Estimates, HypothesisTest
from misslogit.numerics.linear import solve_positive
from misslogit.numerics.variance.estimators import Variance
from misslogit.numerics.variance.rubin import Rubin, Unpooled, d1
from misslogit.outcome.spread import Spread

_NORMAL_DF = 1e4  # beyond which Student's quantiles are the normal ones to four digits


class Quantities(NamedTuple):
    """The m × k estimates of some quantities, and their m × k × k covariances."""

    values: Array
    covs: Array
    # Under a random intercept, the part of those that comparisons within clusters give.
    within: Array | float = 0.0

    def combined(self, r: Array) -> "Quantities":
        """The linear combinations that the rows of r describe."""
        within = self.within + 0 * self.covs
        return Quantities(self.values @ r.T, r @ self.covs @ r.T, r @ within @ r.T)


@dataclass(frozen=True)
class Rule:
    """One fit as it stands: with normal inference, or Student's on the df of few clusters."""

    df_complete: float = np.inf
    constraints: float = np.inf  # the most that the clusters can bear in one test
    df_between: float = np.inf  # of a variance that only a random intercept's clusters show

    @classmethod
    def under(cls, variance: Variance, spread: Spread | None = None) -> Self:
        if spread is None:
            return cls(variance.df, variance.rank)
        if np.isinf(variance.df) or spread.between_dfs is None:
            return cls(df_between=variance.df)
        return cls(df_between=float(spread.between_dfs.mean()))

    @property
    def is_normal(self) -> bool:
        return bool(np.isinf(min(self.df_complete, self.df_between)))

    def _complete_df(self, squared_shares: Array) -> Array:
        """Satterthwaite's, for a variance of which some share lies between the clusters."""
        with np.errstate(divide="ignore"):
            df = self.df_between / np.clip(np.nan_to_num(squared_shares, nan=1.0), 0, 1)
        return np.minimum(self.df_complete, np.where(df > _NORMAL_DF, np.inf, df))

    def pooled(self, values: Array, variances: Array, within: Array | float = 0.0) -> Rubin:
        """Each quantity by itself, from three m × k arrays."""
        with np.errstate(divide="ignore", invalid="ignore"):
            shares = np.maximum(np.mean(1 - within / variances, axis=0), 0)
        return self._pooling(values, variances, self._complete_df(shares**2))

    def _pooling(self, values: Array, variances: Array, df: Array) -> Rubin:
        return Unpooled(values, variances, df)

    def rubin(self, quantities: Quantities) -> Rubin:
        values, covs, within = quantities
        variances, within = (np.einsum("kjj->kj", a) for a in np.broadcast_arrays(covs, within))
        return self.pooled(values, variances, within)

    def df(self, rubin: Rubin) -> Array | None:
        return None if self.is_normal else rubin.df

    def errors(self, values: Array, variances: Array) -> tuple[Array, Array | None]:
        """Standard errors and any df, from m × k values and ``Coefficients.variances`` of each."""
        rubin = self.pooled(values, variances[:, 0], variances[:, 1])
        return np.sqrt(rubin.total), self.df(rubin)

    def estimates(self, labels: pd.Index, quantities: Quantities) -> Estimates:
        rubin = self.rubin(quantities)
        return Estimates(labels, rubin.mean, np.sqrt(rubin.total), self.df(rubin))

    def _joint_df(self, quantities: Quantities) -> float:
        """The harmonic mean of the df of uncorrelated contrasts."""
        _, covs, within = quantities
        shares = solve_positive(covs.mean(axis=0), np.mean(covs - within, axis=0))
        return float(self._complete_df(np.trace(shares @ shares) / len(shares)))

    def wald(self, quantities: Quantities) -> HypothesisTest:
        """The test that all k quantities are zero."""
        values, k = quantities.values[0], quantities.values.shape[1]
        statistic = float(values @ solve_positive(quantities.covs[0], values))
        if self.is_normal:
            return HypothesisTest("Wald", statistic, k)
        return self._adjusted("Wald", statistic / k, k, self._joint_df(quantities))

    def _adjusted(self, name: str, statistic: float, k: int, df: float) -> HypothesisTest:
        """Hotelling's F, since few clusters give a noisy covariance (Korn and Graubard, 1990)."""
        share = 1 - (k - 1) / self.constraints
        return HypothesisTest(name, statistic * share, k, df * share)


class NothingImputed(Rule):
    """Imputations that are all the same: the complete data's inference, laid out as pooled."""

    is_normal = False


class RubinsRules(Rule):
    """One fit for each imputation, with Student's inference on Barnard and Rubin's df."""

    is_normal = False

    def _pooling(self, values: Array, variances: Array, df: Array) -> Rubin:
        return Rubin(values, variances, df)

    def wald(self, quantities: Quantities) -> HypothesisTest:
        k = quantities.values.shape[1]
        statistic, df = d1(quantities.values, quantities.covs, self._joint_df(quantities))
        if k == 1:  # the test of one quantity is that of its interval
            df = float(self.rubin(quantities).df[0])
        return self._adjusted("D1", statistic, k, df)
