"""Standardised risks: set a variable in every row, rebuild the design, and average."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import special

from misslogit.arrays import Array
from misslogit.exceptions import DataError
from misslogit.inference.found import CompletedFit, Found, Linearised
from misslogit.numerics.linear import is_estimable, standardise
from misslogit.outcome.model import OutcomeModel

SCALES = ("difference", "ratio", "odds_ratio", "conditional_odds_ratio")


@dataclass(frozen=True, eq=False)
class Standardising:
    """The means at each value of variable j, within each group of the variable ``by``.

    Without a scale they are risks. With one they are contrasts with the first value, and for
    ratios their logs.
    """

    found: Found
    j: int
    values: Array
    by: int | None
    groups: Array
    scale: str | None
    outcomes: OutcomeModel  # of the rows used
    comparable: Array  # marks the values that the study's design can compare with the first

    def _working(self, j: int, values: Array) -> Array:
        return values if self.found.law is None else self.found.law.working(j, values)

    def _settings(self, fit: CompletedFit) -> Iterator[tuple[Array, Array, Array | float]]:
        """For each value: the columns that change, what they become, and the offset."""
        design, j = fit.regressors.design, self.j
        values = np.array(fit.rows.values, order="F")
        moved = design.depends[:, j]
        terms = np.flatnonzero(design.term_reach[:, j])
        products = [product for t in terms for product in design.terms[t].products]
        own = np.flatnonzero(np.isin(design.term_of, terms))
        if j in fit.regressors.indicators:  # a value that is set is not missing
            own = np.append(own, len(design.labels) + fit.regressors.indicators.index(j))
        evaluated: dict[int, Array] = {}
        for value, alone in zip(self._working(j, self.values), self._alone, strict=True):
            values[:, j] = value
            if design.derived:
                design.derive(
                    values, np.broadcast_to(moved & (np.arange(len(moved)) != j), values.shape), j
                )
            evaluated = {
                f: x
                for f, x in evaluated.items()
                if not moved[list(design.factors[f].variables)].any()
            }
            evaluated |= {
                f: np.broadcast_to(row, (len(values), len(row))) for f, row in alone.items()
            }
            blocks = [design.product_columns(product, values, evaluated) for product in products]
            x = np.hstack(
                [*blocks, np.zeros((len(values), len(own) - sum(b.shape[1] for b in blocks)))]
            )
            if not np.isfinite(x).all():
                name = design.variables[j].name
                label = design.variables[j].label(value)
                advice = "Choose other values=."
                if np.isnan(values[:, np.any(design.term_uses, axis=0)]).any():
                    advice = "Some rows lack a variable that it then needs. Use method='mice'."
                raise DataError(f"The model is not defined at {name} = {label!r}. {advice}")
            yield (
                own,
                x,
                design.offset(values) if (design.offset_uses & moved).any() else fit.offset,
            )

    @cached_property
    def _alone(self) -> list[dict[int, Array]]:
        """For each value, the factors of this variable alone, which are the same in every row."""
        design = self.found.regressors.design
        rows = np.full((len(self.values), len(design.variables)), np.nan)
        rows[:, self.j] = self._working(self.j, self.values)
        tables = {
            f: design.evaluate(f, rows)
            for f, each in enumerate(design.factors)
            if each.variables == (self.j,)
        }
        return [{f: table[k] for f, table in tables.items()} for k in range(len(rows))]

    def _shares(self, fit: CompletedFit) -> Array:
        """groups × rows."""
        inside: Array = np.ones((1, 1))
        if self.by is not None:
            inside = np.isclose(
                fit.rows.values[:, self.by], self._working(self.by, self.groups)[:, None], 1e-12, 0
            )
        weights = inside * fit.rows.weights
        with np.errstate(invalid="ignore"):
            return weights / weights.sum(axis=1, keepdims=True)

    def _contrasts(self, means: Array) -> tuple[Array, Array]:
        """Of groups × values of means: the quantities, and their Jacobian."""
        groups, count = means.shape
        if self.scale is None:
            return means.ravel(), np.eye(means.size)
        slopes = np.ones_like(means)
        if self.scale == "ratio":
            means, slopes = np.log(means), 1 / means
        elif self.scale == "odds_ratio":
            means, slopes = special.logit(means), 1 / (means * (1 - means))
        against = np.kron(np.eye(groups), np.eye(count)[1:] - np.eye(count)[:1])
        return (means[:, 1:] - means[:, :1]).ravel(), against * np.nan_to_num(slopes).ravel()

    def __call__(self, fit: CompletedFit) -> Linearised:
        beta = np.nan_to_num(fit.params)
        shares = self._shares(fit)
        link = fit.link
        (groups, n), count, rest = shares.shape, len(self.values), None
        aliased = np.isnan(fit.params)
        scaled, reference, is_linear = None, None, self.scale == SCALES[3]
        if aliased.any():
            scaled = standardise(self.outcomes.informative(fit.x)[fit.rows.weights > 0])
        means = np.empty((groups, count))
        gradient = np.empty((groups, count, len(beta)))
        parts = np.empty((groups, count, n))
        for k, (own, x, offset) in enumerate(self._settings(fit)):
            rest = fit.x @ beta - fit.x[:, own] @ beta[own] if rest is None else rest
            eta = rest + np.dot(x, beta[own]) + offset
            response, slope = (eta, 1.0) if is_linear else link.cdf_and_pdf(eta)
            means[:, k], weighted = shares @ response, shares * slope
            parts[:, k] = shares * (response - means[:, k, None])
            gradient[:, k], gradient[:, k, own] = weighted @ fit.x, weighted @ x
            if scaled is not None:  # such as a cell of an interaction that no row has
                whole = fit.x.copy()
                whole[:, own] = x
                if is_linear:  # then only the difference from the first value matters
                    reference = whole if reference is None else reference
                    whole = whole - reference
                means[shares @ ~is_estimable(whole, scaled.null) > 0, k] = np.nan
                if np.any((aliased & scaled.kept)[own]):  # only the drawn values tell it apart
                    means[:, k] = np.nan
        values, jacobian = self._contrasts(np.where(self.comparable, means, np.nan))
        gradient, parts = (
            jacobian @ np.nan_to_num(each).reshape(means.size, -1) for each in (gradient, parts)
        )
        return Linearised(values, gradient, parts.T)
