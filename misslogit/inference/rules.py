"""The rules that combine completed fits into one inference.

Each takes m × k estimates of k quantities and their m × k × k covariances.
"""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from misslogit.arrays import Array
from misslogit.inference.estimates import Estimates, HypothesisTest
from misslogit.numerics.linear import solve_positive
from misslogit.numerics.variance.estimators import Variance
from misslogit.numerics.variance.rubin import Rubin, Unpooled, d1


@dataclass(frozen=True)
class Rule:
    """One fit as it stands: with normal inference, or Student's on the df of few clusters."""

    df_complete: float = np.inf
    constraints: float = np.inf  # the most that the clusters can bear in one test

    @classmethod
    def under(cls, variance: Variance) -> "Rule":
        return cls(variance.df, variance.rank)

    def rubin(self, values: Array, covs: Array) -> Rubin:
        return Rubin(values, np.einsum("kjj->kj", covs), self.df_complete)

    def df(self, rubin: Rubin) -> Array | None:
        return self.repeated(len(rubin.mean))

    def repeated(self, count: int) -> Array | None:
        return np.full(count, self.df_complete) if np.isfinite(self.df_complete) else None

    def estimates(self, labels: pd.Index, values: Array, covs: Array) -> Estimates:
        rubin = self.rubin(values, covs)
        return Estimates(labels, rubin.mean, np.sqrt(rubin.total), self.df(rubin))

    def wald(self, values: Array, covs: Array) -> HypothesisTest:
        """The test that all k quantities are zero."""
        statistic = float(values[0] @ solve_positive(covs[0], values[0]))
        k = values.shape[1]
        if np.isinf(self.df_complete):
            return HypothesisTest("Wald", statistic, k)
        return self._adjusted("Wald", statistic / k, k, self.df_complete)

    def _adjusted(self, name: str, statistic: float, k: int, df: float) -> HypothesisTest:
        """Hotelling's F, since few clusters give a noisy covariance (Korn and Graubard, 1990)."""
        share = 1 - (k - 1) / self.constraints
        return HypothesisTest(name, statistic * share, k, df * share)


class RubinsRules(Rule):
    """One fit for each imputation, with Student's inference on Barnard and Rubin's df."""

    def df(self, rubin: Rubin) -> Array:
        return rubin.df

    def wald(self, values: Array, covs: Array) -> HypothesisTest:
        statistic, df = d1(values, covs, self.df_complete)
        if values.shape[1] == 1:  # the test of one quantity is that of its interval
            df = float(self.df(self.rubin(values, covs))[0])
        return self._adjusted("D1", statistic, values.shape[1], df)


class NothingImputed(RubinsRules):
    """Imputations that are all the same: the complete data's inference, laid out as pooled."""

    def rubin(self, values: Array, covs: Array) -> Rubin:
        return Unpooled(values, np.einsum("kjj->kj", covs), self.df_complete)

    def wald(self, values: Array, covs: Array) -> HypothesisTest:
        k = values.shape[1]
        statistic = float(values[0] @ solve_positive(covs[0], values[0])) / k
        return self._adjusted("Wald", statistic, k, self.df_complete)
