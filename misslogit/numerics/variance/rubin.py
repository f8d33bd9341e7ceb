"""Combining m analyses of multiply imputed data."""

from dataclasses import dataclass
from typing import TypeVar

import numpy as np

from misslogit.arrays import Array
from misslogit.numerics.linear import solve_positive

_DF = TypeVar("_DF", float, Array)


@dataclass(frozen=True, eq=False)
class Rubin:
    """Rubin's rules for each of several quantities, from m × k estimates and variances."""

    estimates: Array
    variances: Array
    df_complete: Array  # of each

    @property
    def m(self) -> int:
        return len(self.estimates)

    @property
    def mean(self) -> Array:
        return self.estimates.mean(axis=0)

    @property
    def between(self) -> Array:
        return (_deviations(self.estimates) ** 2).sum(axis=0) / max(self.m - 1, 1)

    @property
    def total(self) -> Array:
        return self.variances.mean(axis=0) + (1 + 1 / self.m) * self.between

    @property
    def missing_share(self) -> Array:
        """λ, the share of the total variance that is due to the missing values."""
        extra = (1 + 1 / self.m) * self.between
        return extra / np.where(extra == 0, 1.0, self.total)

    @property
    def riv(self) -> Array:
        """The relative increase in variance."""
        with np.errstate(divide="ignore"):
            return self.missing_share / (1 - self.missing_share)

    @property
    def df(self) -> Array:
        """The degrees of freedom of Barnard and Rubin (1999)."""
        share = self.missing_share
        with np.errstate(divide="ignore", invalid="ignore"):
            observed = 1 / (_adjusted(self.df_complete) * (1 - share))
            observed = np.where(np.isinf(self.df_complete), 0.0, observed)
            return 1 / (share**2 / max(self.m - 1, 1) + observed)

    @property
    def fmi(self) -> Array:
        """The fraction of missing information: λ, adjusted for finite degrees of freedom."""
        share = self.missing_share
        return share + (1 - share) * 2 / (self.df + 3)


class Unpooled(Rubin):
    """The same quantities where nothing was imputed, so that no information is missing."""

    @property
    def df(self) -> Array:
        return self.df_complete

    @property
    def fmi(self) -> Array:
        return self.missing_share


def _deviations(estimates: Array) -> Array:
    """From the mean, and exactly zero for identical estimates."""
    shifted = estimates - estimates[0]
    return shifted - shifted.mean(axis=0)


def _adjusted(df_complete: _DF) -> _DF:
    """ν(ν + 1) / (ν + 3), in a form that takes an infinite ν."""
    return df_complete * (1 - 2 / (df_complete + 3))


def _added_covariance(estimates: Array) -> Array:
    m, deviations = len(estimates), _deviations(estimates)
    return (1 + 1 / m) * deviations.T @ deviations / max(m - 1, 1)


def total_covariance(estimates: Array, covariances: Array) -> Array:
    return covariances.mean(axis=0) + _added_covariance(estimates)


def _large_sample_df(k: int, m: int, riv: float) -> float:
    """The denominator degrees of freedom of Li, Raghunathan and Rubin (1991)."""
    t = k * (m - 1)
    if riv < 1e-100:
        return np.inf
    if t > 4:
        return 4 + (t - 4) * (1 + (1 - 2 / t) / riv) ** 2
    return t * (1 + 1 / k) * (1 + 1 / riv) ** 2 / 2


def _small_sample_df(k: int, m: int, riv: float, df_complete: float) -> float:
    """The denominator degrees of freedom of Reiter (2007).

    His expansion needs k(m − 1) > 4 and enough complete-data degrees of freedom. Otherwise the
    large-sample value is combined with the observed-data one as Barnard and Rubin do.
    """
    t, limit = k * (m - 1), _adjusted(df_complete)
    if np.isinf(limit):
        return _large_sample_df(k, m, riv)
    a = riv * t / (t - 2) if t > 4 else np.inf
    two, four = limit - 2 * (1 + a), limit - 4 * (1 + a)
    if four <= 0:
        return 1 / (1 / _large_sample_df(k, m, riv) + (1 + riv) / limit)
    series = (
        two / ((1 + a) ** 2 * four)
        + 8 * two / ((1 + a) * four**2)
        + 4 / ((1 + a) * four)
        + 4 / (four * two)
        + 16 * two / four**3
        + 8 / four**2
    )
    return 4 + 1 / (1 / four + a**2 * series / (t - 4))


def d1(estimates: Array, covariances: Array, df_complete: float) -> tuple[float, float]:
    """The pooled Wald test that k quantities are zero: F and its denominator df."""
    m, k = estimates.shape
    within, mean = covariances.mean(axis=0), estimates.mean(axis=0)
    riv = float(np.trace(solve_positive(within, _added_covariance(estimates)))) / k
    statistic = float(mean @ solve_positive(within, mean)) / (k * (1 + riv))
    return statistic, _small_sample_df(k, m, riv, df_complete)


def d3(at_own: Array, at_pooled: Array, k: int) -> tuple[float, float]:
    """The pooled likelihood-ratio test of Meng and Rubin (1992): F and its denominator df.

    The inputs are each imputation's likelihood-ratio statistic, at its own estimates and at
    the pooled ones. A negative estimate of the increase in variance is taken as zero.
    """
    m = len(at_own)
    riv = max((m + 1) / (k * max(m - 1, 1)) * float(np.mean(at_own - at_pooled)), 0.0)
    statistic = max(float(at_pooled.mean()), 0.0) / (k * (1 + riv))
    return statistic, _large_sample_df(k, m, riv if riv > 1e-9 else 0.0)
