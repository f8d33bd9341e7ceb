"""Marginal effects of design columns, defined as in statsmodels."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from misslogit._options import check_choice, check_flag
from misslogit._records import Array
from misslogit.data.frames import suggestion
from misslogit.exceptions import OptionError
from misslogit.numerics.links import Link
from misslogit.results.estimates import Estimates, EstimatesView
from misslogit.results.summary import Summary, Table, format_estimates

_HEADINGS = {"dydx": "dy/dx", "eyex": "d(lny)/d(lnx)", "dyex": "dy/d(lnx)", "eydx": "d(lny)/dx"}


@dataclass(frozen=True)
class Margins:
    """Which marginal effects are wanted."""

    at: str
    method: str
    dummy: bool
    fixed: dict[int, float]

    @classmethod
    def checked(cls, at: Any, method: Any, dummy: Any, atexog: Any, labels: pd.Index) -> "Margins":
        check_choice("at", at, ("overall", "mean", "median", "zero"))
        check_choice("method", method, _HEADINGS)
        if check_flag("dummy", dummy) and method.endswith("ex"):
            raise OptionError(f"dummy=True does not apply to the elasticity method={method!r}.")
        if not isinstance(atexog, Mapping | None):
            raise OptionError("atexog must be a dict from design columns to values.")
        fixed = {}
        for key, value in (atexog or {}).items():
            if key not in labels and key not in range(len(labels)):
                raise OptionError(f"atexog names {key!r}. {suggestion(str(key), labels)}")
            fixed[labels.get_loc(key) if key in labels else key] = float(value)
        return cls(at, method, dummy, fixed)

    def _points(self, x: Array) -> Array:
        if self.at == "overall":
            points = x.copy()
        elif self.at == "zero":
            points = x[:1] * (np.ptp(x, axis=0) == 0)
        else:
            points = (np.mean if self.at == "mean" else np.median)(x, axis=0)[None, :]
        for column, value in self.fixed.items():
            points[:, column] = value
        return points

    def _response(self, link: Link, eta: Array) -> tuple[Array, Array, Array]:
        """The probability, or its log for an elasticity, and two derivatives."""
        if self.method.startswith("ey"):
            value, slope, curvature = link.log_cdf_derivatives(eta)
            return value, slope, -curvature
        density = link.pdf(eta)
        return link.cdf(eta), density, density * link.log_pdf_slope(eta)

    def evaluate(self, x: Array, params: Array, cov: Array, link: Link) -> tuple[Array, Array]:
        """The effect of every column, and their covariance by the delta method."""
        beta, points = np.nan_to_num(params), self._points(x)
        eta = points @ beta
        _, slope, curvature = self._response(link, eta)
        weights = (points if self.method.endswith("ex") else np.ones_like(points)) / len(points)
        effects = beta * (slope @ weights)
        jacobian = np.diag(slope @ weights) + beta[:, None] * ((weights.T * curvature) @ points)
        binary = np.flatnonzero(np.all((x == 0) | (x == 1), axis=0)) if self.dummy else ()
        for j in binary:
            off = eta - beta[j] * points[:, j]
            high, high_slope, _ = self._response(link, off + beta[j])
            low, low_slope, _ = self._response(link, off)
            effects[j] = np.mean(high - low)
            jacobian[j] = (high_slope - low_slope) @ points / len(points)
            jacobian[j, j] = high_slope.mean()
        known = np.where(np.isnan(params), np.nan, 1.0)
        return effects * known, jacobian @ np.nan_to_num(cov) @ jacobian.T * np.outer(known, known)


@dataclass(frozen=True, eq=False, repr=False)
class MarginalEffects(EstimatesView):
    """What ``get_margeff`` returns: one effect for each design column but the intercept."""

    _effects: Estimates
    _margins: Margins
    _outcome: str
    _notes: tuple[str, ...]

    def _estimates(self) -> Estimates:
        return self._effects

    @property
    def margeff(self) -> pd.Series:
        """The effects."""
        return self.params

    @property
    def margeff_se(self) -> pd.Series:
        """Their standard errors."""
        return self.bse

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """The table of effects, under the column names of statsmodels' margins."""
        frame = self._effects.frame(alpha, _HEADINGS[self._margins.method])
        name, _, letter = frame.columns[:3]
        rest = ["Std. Err.", letter, f"Pr(>|{letter}|)", "Conf. Int. Low", "Conf. Int. Hi."]
        return frame.set_axis([name, *rest], axis=1)

    def summary(self, alpha: float = 0.05) -> Summary:
        """The printable table."""
        frame = self._effects.frame(alpha, _HEADINGS[self._margins.method])
        left = [("Dep. Variable:", self._outcome), ("Method:", self._margins.method)]
        table = Table(format_estimates(frame, alpha))
        return Summary("Marginal Effects", left, [("At:", self._margins.at)], [table], self._notes)

    def __repr__(self) -> str:
        return self.summary().as_text()
