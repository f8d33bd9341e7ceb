"""Marginal effects of design columns, defined as in statsmodels."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd

from misslogit.arrays import Array
from misslogit.data.options import check_choice, check_flag
from misslogit.data.reading.frames import suggestion
from misslogit.exceptions import OptionError
from misslogit.inference.effects.odds_ratios import held_notes
from misslogit.inference.estimates import Estimates
from misslogit.inference.found import CompletedFit, Found, Linearised
from misslogit.inference.specification import Specification
from misslogit.inference.views import EstimatesView
from misslogit.numerics.linear import weighted_quantiles
from misslogit.outcome.links import Distribution
from misslogit.rendering.layout import Layout
from misslogit.rendering.paper import Tabled
from misslogit.rendering.summary import Summary, Table, format_estimates
from misslogit.rendering.text import listing

_HEADINGS = {"dydx": "dy/dx", "eyex": "d(lny)/d(lnx)", "dyex": "dy/d(lnx)", "eydx": "d(lny)/dx"}


def _switches(fit: CompletedFit) -> Iterator[tuple[int, Array, Array]]:
    """Each 0/1 column, and the settings between which it moves; NaN leaves a column alone.

    A row has one level of a category, so the other dummies of that term are switched off.
    """
    x, design = fit.x, fit.regressors.design
    terms, either = design.slices, (x == 0) | (x == 1)
    either[:, : len(design.labels)] |= fit.rows.mask @ design.column_uses.T  # a mean is neither
    binary = np.all(either, axis=0)
    for j in np.flatnonzero(binary).tolist():
        own = next((each for each in terms if each.start <= j < each.stop), slice(j, j + 1))
        sums, off = x[:, own].sum(axis=1), np.full(x.shape[1], np.nan)
        own = own if binary[own].all() and sums.max() <= 1 else slice(j, j + 1)
        off[own] = 0.0
        on = off.copy()
        on[j] = 1.0
        # If no row is at the reference, an aliased level stands for it, or else the first.
        if own.stop - own.start > 1 and sums.min() == 1:
            off[own.start + np.argmax(np.isnan(fit.params[own]) & x[:, own].any(axis=0))] = 1.0
        yield j, off, on


@dataclass(frozen=True)
class Margins:
    """Which marginal effects are wanted."""

    at: str
    method: str
    dummy: bool
    fixed: dict[int, float]

    @classmethod
    def checked(
        cls, at: str, method: str, dummy: bool, atexog: object, labels: pd.Index
    ) -> "Margins":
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

    def _points(self, x: Array, weights: Array) -> Array:
        if self.at == "overall":
            points = x.copy()
        elif self.at == "zero":
            points = x[:1] * (np.ptp(x, axis=0) == 0)
        elif self.at == "mean":
            points = np.average(x, axis=0, weights=weights)[None, :]
        else:
            points = np.column_stack([weighted_quantiles(column, weights, [0.5]) for column in x.T])
        for column, value in self.fixed.items():
            points[:, column] = value
        return points

    def _response(self, link: Distribution, eta: Array) -> tuple[Array, Array, Array]:
        """The probability, or its log for an elasticity, and two derivatives."""
        if self.method.startswith("ey"):
            value, slope, curvature = link.log_cdf_derivatives(eta)
            return value, slope, -curvature
        density = link.pdf(eta)
        return link.cdf(eta), density, density * link.log_pdf_slope(eta)

    def evaluate(self, fit: CompletedFit) -> Linearised:
        """The effect of every column."""
        x, params, link = fit.x, fit.params, fit.link
        beta, points = np.nan_to_num(params), self._points(x, fit.rows.weights)
        shares = fit.rows.weights / fit.rows.weights.sum() if self.at == "overall" else np.ones(1)
        eta = points @ beta + (
            fit.offset if self.at == "overall" else np.average(fit.offset, weights=fit.rows.weights)
        )
        _, slope, curvature = self._response(link, eta)
        weights = (points if self.method.endswith("ex") else np.ones_like(points)) * shares[:, None]
        effects = beta * (slope @ weights)
        jacobian = np.diag(slope @ weights) + beta[:, None] * ((weights.T * curvature) @ points)
        for j, off, on in _switches(fit) if self.dummy else ():
            own, rest = np.flatnonzero(~np.isnan(on)), points.copy()
            effects[j], jacobian[j] = 0.0, 0.0
            for sign, setting in ((1, on), (-1, off)):
                rest[:, own] = setting[own]
                response, slope, _ = self._response(link, eta + (rest - points) @ beta)
                effects[j] += sign * shares @ response
                jacobian[j] += sign * (shares * slope) @ rest
        return Linearised(np.where(np.isnan(params), np.nan, effects), jacobian)


@dataclass(frozen=True, eq=False, repr=False)
class MarginalEffects(EstimatesView, Tabled):
    """The marginal effect of each column of the model, from a result's ``get_margeff``.

    The intercept has none. ``params`` and ``bse`` are the same as ``margeff`` and ``margeff_se``.

    Examples
    --------
    >>> from misslogit import MissLogit, datasets
    >>> data = datasets.load_nhanes()
    >>> results = MissLogit.from_formula("diabetes ~ age + bmi", data, method="cc").fit()
    >>> results.get_margeff().margeff.round(4)
    age    0.0072
    bmi    0.0081
    dtype: float64
    """

    _effects: Estimates
    _margins: Margins
    _outcome: str
    _notes: tuple[str, ...]

    def _estimates(self) -> Estimates:
        return self._effects

    @property
    def margeff(self) -> pd.Series:
        """The marginal effects, as a Series."""
        return self.params

    @property
    def margeff_se(self) -> pd.Series:
        """The standard error of each marginal effect."""
        return self.bse

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """Give the marginal effects as a table, under the column names of statsmodels.

        Parameters
        ----------
        alpha : float, default 0.05
            One minus the confidence level, so that 0.05 gives 95% intervals.

        Returns
        -------
        DataFrame
            A row for each effect. The columns are the effect (``dy/dx`` by default), ``Std. Err.``,
            the statistic ``z`` or ``t``, its p-value, ``Conf. Int. Low`` and ``Conf. Int. Hi.``.

        Examples
        --------
        >>> from misslogit import MissLogit, datasets
        >>> data = datasets.load_nhanes()
        >>> results = MissLogit.from_formula("diabetes ~ age + bmi", data, method="cc").fit()
        >>> results.get_margeff().summary_frame().round(4)
              dy/dx  Std. Err.        z  Pr(>|z|)  Conf. Int. Low  Conf. Int. Hi.
        age  0.0072     0.0003  23.1714       0.0          0.0066          0.0078
        bmi  0.0081     0.0006  13.1260       0.0          0.0069          0.0093
        """
        frame = self._effects.frame(alpha, _HEADINGS[self._margins.method])
        name, _, letter = frame.columns[:3]
        rest = ["Std. Err.", letter, f"Pr(>|{letter}|)", "Conf. Int. Low", "Conf. Int. Hi."]
        return frame.set_axis([name, *rest], axis=1)

    def summary(self, alpha: float = 0.05) -> Summary:
        """Summarise the marginal effects.

        Parameters
        ----------
        alpha : float, default 0.05
            One minus the confidence level, so that 0.05 gives 95% intervals.

        Returns
        -------
        Summary
            Print it, or let Jupyter display it.

        Examples
        --------
        >>> from misslogit import MissLogit, datasets
        >>> data = datasets.load_nhanes()
        >>> results = MissLogit.from_formula("diabetes ~ age + bmi", data, method="cc").fit()
        >>> print(results.get_margeff().summary())
                                       Marginal Effects
        ==============================================================================
        Dep. Variable:                     diabetes   At:                      overall
        Method:                                dydx
        ==============================================================================
                   dy/dx       std err           z       P>|z|      [0.025      0.975]
        ------------------------------------------------------------------------------
        age       0.0072      3.11e-04      23.171      <0.001      0.0066      0.0078
        bmi       0.0081      6.14e-04      13.126      <0.001      0.0069      0.0093
        ==============================================================================
        [1] The standard errors take the distribution of the covariates as known.
        [2] 88 incomplete rows were dropped.
        """
        frame = self._effects.frame(alpha, _HEADINGS[self._margins.method])
        left = [("Dep. Variable:", self._outcome), ("Method:", self._margins.method)]
        table = Table(format_estimates(frame, alpha))
        return Summary("Marginal Effects", left, [("At:", self._margins.at)], [table], self._notes)

    def _paper_layout(self) -> Layout:
        return Layout.of("Marginal effects", self.summary().tables[1], self._notes)

    def __repr__(self) -> str:
        return self.summary().as_text()


def marginal_effects(found: Found, margins: Margins, spec: Specification) -> MarginalEffects:
    spec.dependence.require_risks("get_margeff")
    every = found.estimate(found.regressors.labels, margins.evaluate)
    notes = ["The standard errors take the distribution of the covariates as known."]
    if tangled := found.regressors.design.tangled_terms():
        notes.append(
            f"Each effect moves one design column alone, so those of {listing(tangled)} are "
            "not the effects of their variables."
        )
    notes += held_notes(found.regressors.design, "effect", str) + spec.remarks_on_rows()
    notes += found.caveats
    varying = np.ptp(next(found.completed()).x, axis=0) > 0
    return MarginalEffects(every.take(varying), margins, spec.data.outcome.name, tuple(notes))
