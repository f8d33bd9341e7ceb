"""The logit and probit links.

Both are symmetric, so an outcome enters only through z = ±η, with + for an event.
"""

from abc import ABC, abstractmethod

import numpy as np
from scipy import special

from misslogit.numerics.blocks import spans
from misslogit.numerics.joint_kernels import log_logistic
from misslogit.numerics.kernels import logistic, logistic_of_product
from misslogit.numerics.row_kernels import compiled_logit
from misslogit.storage.records import Array

LOG_SQRT_2PI = 0.5 * np.log(2 * np.pi)

_MINUS = -np.ones((1, 1), np.float32)


class Link(ABC):
    """A symmetric distribution function F, with P(event) = F(η)."""

    @abstractmethod
    def cdf(self, eta: Array) -> Array: ...

    @abstractmethod
    def ppf(self, p: Array) -> Array: ...

    @abstractmethod
    def log_cdf(self, z: Array) -> Array: ...

    @abstractmethod
    def log_cdf_derivatives(self, z: Array) -> tuple[Array, Array, Array]:
        """log F(z), its first derivative, and minus its second."""

    @abstractmethod
    def log_pdf_slope(self, eta: Array) -> Array:
        """f′(η) / f(η)."""

    def log_likelihood(
        self, eta: Array, sign: Array, weights: Array | None
    ) -> tuple[float, Array, Array]:
        """The log-likelihood of some outcomes, and each row's weighted residual and curvature."""
        total, (residual, weight) = 0.0, np.empty((2, len(eta)))
        for rows in spans(len(eta), 20):  # in the cache, and without a dozen long temporaries
            own = 1.0 if weights is None else weights[rows]
            log_cdf, slope, curvature = self.log_cdf_derivatives(sign[rows] * eta[rows])
            total += float(np.sum(own * log_cdf))
            residual[rows], weight[rows] = own * sign[rows] * slope, own * curvature
        return total, residual, weight

    def likelihoods(self, z: Array) -> Array:
        """F(z), quickly and kept above zero, in the precision of z, which it may overwrite."""
        return np.maximum(self.cdf(z), 1e-13)

    def product_likelihoods(self, left: Array, right: Array) -> Array:
        """Those of ``left @ right``."""
        return self.likelihoods(left @ right)

    def rough_log_cdf(self, z: Array) -> Array:
        """log F(z), quickly, to an error of 1e-4. What it gives for a NaN is arbitrary."""
        return self.log_cdf(z.astype(np.float32))

    def rough_slope(self, z: Array) -> Array:
        """The derivative of log F, likewise."""
        return self.log_cdf_derivatives(z)[1]

    def linear_predictor(self, probabilities: Array) -> Array:
        """The inverse of F, kept finite."""
        return self.ppf(np.clip(probabilities, 1e-15, 1 - 1e-15))

    def pdf(self, eta: Array) -> Array:
        return self.cdf(eta) * self.log_cdf_derivatives(eta)[1]

    def cdf_and_pdf(self, eta: Array) -> tuple[Array, Array]:
        return self.cdf(eta), self.pdf(eta)

    def fisher_weight(self, eta: Array) -> tuple[Array, Array]:
        """The expected information f² / (F(1 − F)) of one row, and the slope of its log."""
        up, down = self.log_cdf_derivatives(eta)[1], self.log_cdf_derivatives(-eta)[1]
        return up * down, 2 * self.log_pdf_slope(eta) - up + down


class _Logit(Link):
    def cdf(self, eta: Array) -> Array:
        return special.expit(eta)

    def cdf_and_pdf(self, eta: Array) -> tuple[Array, Array]:
        chance = special.expit(eta)
        return chance, chance * (1 - chance)

    def log_likelihood(
        self, eta: Array, sign: Array, weights: Array | None
    ) -> tuple[float, Array, Array]:
        return compiled_logit(eta, sign, weights) or super().log_likelihood(eta, sign, weights)

    def likelihoods(self, z: Array) -> Array:
        return logistic(z)

    def product_likelihoods(self, left: Array, right: Array) -> Array:
        return logistic_of_product(left, right)

    def rough_log_cdf(self, z: Array) -> Array:
        return log_logistic(z)

    def rough_slope(self, z: Array) -> Array:
        return logistic_of_product(_MINUS, z.astype(np.float32)[None, None])[0, 0]

    def ppf(self, p: Array) -> Array:
        return special.logit(p)

    def log_cdf(self, z: Array) -> Array:
        return np.minimum(z, 0) - np.log(1 + np.exp(-np.abs(z)))

    def log_cdf_derivatives(self, z: Array) -> tuple[Array, Array, Array]:
        small = np.exp(-np.abs(z))
        likely = 1 / (1 + small)
        unlikely = small * likely
        slope = np.where(z > 0, unlikely, likely)
        return np.minimum(z, 0) + np.log(likely), slope, likely * unlikely

    def log_pdf_slope(self, eta: Array) -> Array:
        return -np.tanh(eta / 2)


class _Probit(Link):
    def cdf(self, eta: Array) -> Array:
        return special.ndtr(eta)

    def ppf(self, p: Array) -> Array:
        return special.ndtri(p)

    def log_cdf(self, z: Array) -> Array:
        return special.log_ndtr(z)

    def log_cdf_derivatives(self, z: Array) -> tuple[Array, Array, Array]:
        log_cdf = special.log_ndtr(z)
        mills = np.exp(-0.5 * z * z - LOG_SQRT_2PI - log_cdf)
        return log_cdf, mills, mills * (z + mills)

    def log_pdf_slope(self, eta: Array) -> Array:
        return -eta


LINKS: dict[str, Link] = {"logit": _Logit(), "probit": _Probit()}
