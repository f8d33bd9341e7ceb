"""Links: the distribution function F that turns a linear predictor η into a probability."""

from abc import ABC, abstractmethod
from typing import ClassVar

import numpy as np
from scipy import special

from misslogit.arrays import Array
from misslogit.numerics.gaussian import LOG_SQRT_2PI
from misslogit.numerics.kernels.imputers import logistic
from misslogit.numerics.kernels.joint import hermite
from misslogit.numerics.kernels.rows import logistic_derivatives
from misslogit.numerics.logistic_normal import log_derivatives, logistic_integral

_CHUNK = 8192  # rows, which keep the arrays of an integral in the cache


class Distribution(ABC):
    """A distribution function F, with P(event) = F(η)."""

    @property
    def reflected(self) -> "Distribution":
        """The function 1 − F(−η). One that is not symmetric must override this."""
        return self

    @abstractmethod
    def cdf(self, eta: Array) -> Array: ...

    @abstractmethod
    def log_cdf_derivatives(self, z: Array) -> tuple[Array, Array, Array]:
        """log F(z), its first derivative, and minus its second."""

    @abstractmethod
    def log_pdf_slope(self, eta: Array) -> Array:
        """f′(η) / f(η)."""

    def pdf(self, eta: Array) -> Array:
        return self.cdf(eta) * self.log_cdf_derivatives(eta)[1]

    def cdf_and_pdf(self, eta: Array) -> tuple[Array, Array]:
        return self.cdf(eta), self.pdf(eta)


class Link(Distribution):
    """One that a model can be fitted with."""

    name: ClassVar[str]
    variance: ClassVar[float]
    model: ClassVar[str]  # as in "a logistic regression"
    formula: ClassVar[str]  # F(L), as a reader would compute it
    gives_odds_ratios: ClassVar[bool] = False
    is_compiled: ClassVar[bool] = False  # whether F is the one that the kernels have built in
    # F(a / √(1 + v × this)) is E F(a + √v t) for a standard normal t, or is near it.
    inverse_variance: ClassVar[float]

    @abstractmethod
    def ppf(self, p: Array) -> Array: ...

    @abstractmethod
    def log_cdf(self, z: Array) -> Array: ...

    @abstractmethod
    def _log_integral(self, a: Array, v: Array, derivatives: bool) -> list[Array]:
        """``log_integral`` where v is positive."""

    def log_integral(self, a: Array, v: Array, *, derivatives: bool = False) -> Array:
        """log E F(a + √v t) in row 0, and if asked its first four derivatives in a in rows 1 to 4.

        Where v is zero the third and fourth are left at zero: they only ever multiply v.
        """
        result = np.zeros((5 if derivatives else 1, len(a)))
        known, spread = np.flatnonzero(v <= 0), np.flatnonzero(v > 0)
        log_p, slope, curvature = self.log_cdf_derivatives(a.take(known))
        for row, values in zip(result, (log_p, slope, -curvature), strict=False):
            row[known] = values
        for rows in (spread[start : start + _CHUNK] for start in range(0, len(spread), _CHUNK)):
            found = self._log_integral(a.take(rows), v.take(rows), derivatives)
            for row, values in zip(result, found, strict=True):
                row[rows] = values
        return result

    def attenuation(self, v: Array | float) -> Array:
        """The divisor of a that gives that integral: for the logit, to within 0.036."""
        return np.sqrt(1 + np.asarray(v) * self.inverse_variance)

    def rough_log_cdf(self, z: Array) -> Array:
        """log F(z), quickly, to an error of 1e-4."""
        return self.log_cdf(z.astype(np.float32))

    def rough_slope(self, z: Array) -> Array:
        """The derivative of log F, likewise."""
        return self.log_cdf_derivatives(z)[1]

    def linear_predictor(self, probabilities: Array) -> Array:
        """The inverse of F, kept finite."""
        return self.ppf(np.clip(probabilities, 1e-15, 1 - 1e-15))


class _Logit(Link):
    name = "logit"
    model = "logistic"
    variance = np.pi**2 / 3
    formula = "1 / (1 + exp(−L))"
    gives_odds_ratios = is_compiled = True
    inverse_variance = np.pi / 8

    def _log_integral(self, a: Array, v: Array, derivatives: bool) -> list[Array]:
        return logistic_integral(a, v, derivatives)

    def cdf(self, eta: Array) -> Array:
        return special.expit(eta)

    def cdf_and_pdf(self, eta: Array) -> tuple[Array, Array]:
        chance = special.expit(eta)
        return chance, chance * (1 - chance)

    def rough_slope(self, z: Array) -> Array:
        return logistic(-z.astype(np.float32))

    def ppf(self, p: Array) -> Array:
        return special.logit(p)

    def log_cdf(self, z: Array) -> Array:
        return np.minimum(z, 0) - np.log(1 + np.exp(-np.abs(z)))

    def log_cdf_derivatives(self, z: Array) -> tuple[Array, Array, Array]:
        return logistic_derivatives(z)

    def log_pdf_slope(self, eta: Array) -> Array:
        return -np.tanh(eta / 2)


class _Probit(Link):
    name = model = "probit"
    formula = "Φ(L), the normal distribution function"
    variance = 1.0
    inverse_variance = 1.0

    def _log_integral(self, a: Array, v: Array, derivatives: bool) -> list[Array]:
        precision = 1 / (1 + v)
        log_p, mills, _ = self.log_cdf_derivatives(a * np.sqrt(precision))
        ratios = hermite(mills * np.sqrt(precision), a * precision, precision)
        return [log_p, *log_derivatives(*ratios)] if derivatives else [log_p]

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


class Averaged(Distribution):
    """A link's F, averaged over a normal intercept with this standard deviation."""

    def __init__(self, link: Link, sd: float) -> None:
        self._link, self._sd = link, sd

    def _logs(self, z: Array, derivatives: bool) -> Array:
        return self._link.log_integral(z, np.full(len(z), self._sd**2), derivatives=derivatives)

    def cdf(self, eta: Array) -> Array:
        return np.exp(self._logs(eta, False)[0])

    def log_cdf_derivatives(self, z: Array) -> tuple[Array, Array, Array]:
        log_cdf, slope, second = self._logs(z, True)[:3]
        return log_cdf, slope, -second

    def log_pdf_slope(self, eta: Array) -> Array:
        _, slope, curvature = self.log_cdf_derivatives(eta)
        return slope - curvature / np.maximum(slope, np.finfo(float).tiny)


LOGIT, PROBIT = _Logit(), _Probit()
LINKS: dict[str, Link] = {link.name: link for link in (LOGIT, PROBIT)}
