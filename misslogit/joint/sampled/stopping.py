"""When an average of SAEM's iterates is close enough to the maximum.

The step size shrinks whether or not the iterates have settled, so their moves say nothing. The
average's Monte Carlo error must be small beside the standard error. But where nearly all the
information is missing, the iterates creep too slowly for that error to show it. So Newton's step
from the average, which is the covariance times the score, must be small too.
"""

from dataclasses import dataclass

import numpy as np

from misslogit.arrays import Array
from misslogit.joint.covariates import Parameters
from misslogit.joint.exact.em import ExactModel
from misslogit.joint.exact.exact_information import exact_covariance
from misslogit.joint.information import Covariance
from misslogit.joint.nuisance import Nuisance
from misslogit.joint.sampled.sampled_information import sampled_covariance
from misslogit.joint.sampled.sampler import Sampler
from misslogit.numerics.linear import row_variances

ROUGH_EFFORT = 0.1

_DEVIATIONS = 3  # of the Monte Carlo error, within which Newton's step is put down to chance


def mean_error(series: Array) -> Array:
    """The standard error of each column's mean, by Geyer's initial positive sequence.

    A drift shows as long-lived autocorrelation, so it keeps this error large.
    """
    n = len(series)
    if n < 2:
        return np.full(series.shape[1], np.nan)
    spectrum = np.fft.rfft(series - series.mean(axis=0), 2 * n, axis=0)
    covariances = np.fft.irfft(np.abs(spectrum) ** 2, axis=0)[: n - n % 2] / n
    pairs = covariances[::2] + covariances[1::2]
    long_run = 2 * np.sum(pairs * np.cumprod(pairs > 0, axis=0), axis=0) - covariances[0]
    long_run = np.maximum(long_run, covariances[0])
    # Centring shrinks every autocovariance by the variance of the mean, over about 3τ lags.
    lags = 3 * long_run / np.maximum(covariances[0], 1e-300)
    return np.sqrt(long_run / np.maximum(n - lags, n / 4))


@dataclass(frozen=True)
class Verdict:
    shortfall: float  # how many times as long the average must be. At most one, if it will do.
    creeping: bool  # whether it is further from the maximum than chance explains


class Yardstick:
    """The covariance against which averages are judged.

    Sampling the full information can cost as much as hundreds of steps. So until an average seems
    to do, the covariate model is taken as known, which makes the standard errors smaller.
    """

    def __init__(self, sampler: Sampler, tol: float, effort: float) -> None:
        self._sampler, self._tol, self._effort = sampler, tol, effort
        self._problem = problem = sampler.problem
        self.exact = None if problem.obstacles else ExactModel(problem, sampler.blocks)
        self._latest: tuple[Parameters, Covariance] | None = None
        self._matrix: Array | None = None

    def covariance(self, estimate: Parameters) -> Covariance:
        """The one that the fit reports if it ends at this estimate."""
        if self._latest is None or self._latest[0] is not estimate:
            if self.exact is None:
                self._latest = estimate, sampled_covariance(self._sampler, estimate, self._effort)
            else:
                self._latest = estimate, exact_covariance(self.exact, estimate)
        return self._latest[1]

    def _verdict(self, matrix: Array, errors: Array, score: Array) -> Verdict:
        basis, p = self._problem.basis, self._problem.basis.shape[1]
        allowed = self._tol * np.sqrt(row_variances(basis, matrix[:p, :p]))
        distances = np.abs(basis @ matrix[:p] @ score[: len(matrix)]) / _DEVIATIONS
        worst = np.max(np.maximum(errors, distances) / np.where(allowed > 0, allowed, 1), initial=0)
        return Verdict(float(worst**2), bool(np.any(distances > np.maximum(errors, allowed))))

    def judge(self, estimate: Parameters, trace: Array, score: Array, refresh: bool) -> Verdict:
        """From the iterates of γ that were averaged, and their mean score.

        An average passes only by the covariance at its own estimate.
        """
        problem, errors = self._problem, mean_error(trace @ self._problem.basis.T)
        if self.exact is not None:
            _, gram, own, *_ = self.exact.expectations(estimate)
            score = np.append(
                own, Nuisance.of(problem).gaussian_score(gram, estimate, problem.prior)
            )
        if self._matrix is None and self.exact is None:
            self._matrix = sampled_covariance(
                self._sampler, estimate, ROUGH_EFFORT, alone=True
            ).matrix
        if (
            refresh
            or self._matrix is None
            or self._verdict(self._matrix, errors, score).shortfall <= 1
        ):
            self._matrix = self.covariance(estimate).matrix
        return self._verdict(self._matrix, errors, score)
