"""Families: a row's log-likelihood, score and information, given its linear predictor η."""

from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np

from misslogit.arrays import Array
from misslogit.numerics.kernels.imputers import candidate_logs, in_turn
from misslogit.numerics.kernels.rows import logit_likelihood
from misslogit.outcome.links import Link


@dataclass(frozen=True)
class Family(ABC):
    """The distribution of one outcome. Its log-likelihood must be concave in η."""

    link: Link

    @abstractmethod
    def derivatives(self, eta: Array, y: Array) -> tuple[Array, Array, Array]:
        """The log-likelihood, its derivative in η, and minus its second. The arrays broadcast."""

    @abstractmethod
    def expected_information(self, eta: Array) -> tuple[Array, Array]:
        """Fisher's information on η, and the derivative of its log."""

    def candidate_logs(self, table: Array, slopes: Array, level: Array, y: Array) -> Array:
        """The log-likelihood at η = level + Σₐ slopes[a] · table[a], in single precision.

        The table is columns × candidates × sets, and the rows take its sets in turn.
        """
        eta = level + np.einsum("akn,an->kn", in_turn(table, len(level)), slopes, dtype=float)
        return self.derivatives(eta, y)[0].astype(np.float32)

    def candidate_scores(self, table: Array, slopes: Array, level: Array, y: Array) -> Array:
        """Its derivative in η."""
        eta = level + np.einsum("akn,an->kn", in_turn(table, len(level)), slopes, dtype=float)
        return self.derivatives(eta, y)[1].astype(np.float32)

    def total(self, eta: Array, y: Array, weights: Array | None) -> tuple[float, Array, Array]:
        """The log-likelihood of some rows together, and each row's weighted derivatives."""
        logs, scores, curvatures = self.derivatives(eta, y)
        if weights is None:
            return float(logs.sum()), scores, curvatures
        return float(weights @ logs), weights * scores, weights * curvatures


class Binomial(Family):
    """An outcome of 0 or 1, with P(1) = F(η). Several trials with one outcome are a weight."""

    def derivatives(self, eta: Array, y: Array) -> tuple[Array, Array, Array]:
        sign, link = 2.0 * y - 1, self.link
        logs, slopes, curvatures = terms = link.log_cdf_derivatives(sign * eta)
        if link.reflected is not link:
            others = link.reflected.log_cdf_derivatives(-eta)
            logs, slopes, curvatures = np.where(y == 1, terms, others)
        return logs, sign * slopes, curvatures

    def expected_information(self, eta: Array) -> tuple[Array, Array]:
        """The information is f² / (F(1 − F))."""
        up = self.link.log_cdf_derivatives(eta)[1]
        down = self.link.reflected.log_cdf_derivatives(-eta)[1]
        return up * down, 2 * self.link.log_pdf_slope(eta) - up + down

    def candidate_logs(self, table: Array, slopes: Array, level: Array, y: Array) -> Array:
        if not self.link.is_compiled:
            return super().candidate_logs(table, slopes, level, y)
        sign = (2 * y - 1).astype(np.float32)
        return candidate_logs(table, slopes * sign, level * sign)

    def candidate_scores(self, table: Array, slopes: Array, level: Array, y: Array) -> Array:
        if not self.link.is_compiled:
            return super().candidate_scores(table, slopes, level, y)
        sign = (2 * y - 1).astype(np.float32)
        return np.exp(candidate_logs(table, slopes * -sign, level * -sign)) * sign

    def total(self, eta: Array, y: Array, weights: Array | None) -> tuple[float, Array, Array]:
        if self.link.is_compiled:
            return logit_likelihood(eta, 2.0 * y - 1, weights)
        return super().total(eta, y, weights)
