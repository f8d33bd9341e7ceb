"""Families: a row's log-likelihood, score and information, given its linear predictor η."""

from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np

from misslogit.arrays import Array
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

    def total(self, eta: Array, y: Array, weights: Array | None) -> tuple[float, Array, Array]:
        if self.link.is_compiled:
            return logit_likelihood(eta, 2.0 * y - 1, weights)
        return super().total(eta, y, weights)
