"""Scales on which a censored variable may be normal."""

import numpy as np
from scipy import interpolate, special

from misslogit.arrays import Array
from misslogit.storage.records import record

_NAMES = {
    0.0: "the log scale",
    1 / 3: "a cube-root scale",
    0.5: "a square-root scale",
    1.0: "its own scale",
}
# The log comes first, since most concentrations follow it. Powers lie on both sides of it, so that
# drawing among them does not bend a log-normal tail one way.
POWERS = [k / 12 for k in (0, -3, -2, -1, 1, 2, 3, 4, 5, 6, 8, 10, 12)]
_WIDEST = 1e18  # ratio of a value to the least that it can be
_EDGES = 30
_STEPS = 12  # within each cell between two edges


@record("box_cox_scale")
class BoxCox:
    """A power of a positive variable, and then standardised. A power of 0 is the log."""

    power: float
    centre: float = 0.0
    spread: float = 1.0
    least: float = -np.inf  # value that the variable can have

    @property
    def name(self) -> str:
        return _NAMES.get(self.power, f"a power of {self.power:.2f}")

    def __call__(self, values: Array) -> Array:
        if np.isfinite(self.least):
            values = special.boxcox(np.maximum(values, self.least), self.power)
        return (values - self.centre) / self.spread

    def inverse(self, scaled: Array) -> Array:
        values = scaled * self.spread + self.centre
        if np.isinf(self.least):
            return values
        highest = special.boxcox(self.least * _WIDEST, self.power)  # a negative power has a limit
        return np.fmax(special.inv_boxcox(np.minimum(values, highest), self.power), self.least)

    def log_slopes(self, values: Array) -> Array:
        return (0 * values if self.power == 1 else (self.power - 1) * np.log(values)) - np.log(
            self.spread
        )


@record("normal_scores_scale")
class NormalScores:
    """Through a distribution function, so that the variable keeps whatever shape that has."""

    values: Array
    scores: Array
    slope: float  # beyond the values
    least: float = -np.inf

    name = "the scale of its normal scores (estimated from the bands)"

    def __call__(self, values: Array) -> Array:
        beyond = values - np.clip(values, self.values[0], self.values[-1])
        return np.interp(values, self.values, self.scores) + beyond * self.slope

    def inverse(self, scaled: Array) -> Array:
        beyond = scaled - np.clip(scaled, self.scores[0], self.scores[-1])
        found = np.interp(scaled, self.scores, self.values) + beyond / self.slope
        return np.maximum(found, self.least)

    def log_slopes(self, values: Array) -> Array:
        """It is compared with no other scale, so a constant will do."""
        return 0 * values


Scale = BoxCox | NormalScores


def _normal_scores(exact: Array, limits: Array, least: float) -> NormalScores:
    """Turnbull's (1976) distribution function at some edges, with a monotone cubic between them."""
    edges = np.unique(limits[np.isfinite(limits)])
    edges = np.quantile(edges, np.linspace(0, 1, _EDGES)) if len(edges) > _EDGES else edges
    if len(exact):  # one more edge for every 50 exact values, up to ten
        own = np.quantile(exact, np.linspace(0, 1, 2 + min(len(exact) // 50, 10)))
        edges = np.unique(np.append(edges, own))
    intervals, counts = np.unique(limits, axis=0, return_counts=True)
    inner = np.diff(np.clip(edges, intervals[:, :1], intervals[:, 1:]), axis=1) / np.diff(edges)
    within = np.column_stack([intervals[:, 0] < edges[0], inner, intervals[:, 1] > edges[-1]])
    known = np.pad(np.histogram(exact, edges)[0], 1)
    masses = np.pad(np.diff(edges), 1, "mean")
    for _ in range(50):
        masses = known + masses * (counts / np.maximum(within @ masses, 1e-300) @ within)
    cdf = interpolate.PchipInterpolator(edges, np.cumsum(masses)[:-1] / masses.sum())
    places = np.linspace(0, len(edges) - 1, _STEPS * (len(edges) - 1) + 1)
    values = np.interp(places, np.arange(len(edges)), edges)
    scores = special.ndtri(np.clip(cdf(values), 1e-4, 1 - 1e-4)) + 1e-4 * places
    spread = np.ptp(np.interp([-1, 1], scores, values))
    return NormalScores(
        values, scores, float(np.ptp(np.clip([-1, 1], *scores[[0, -1]])) / spread), least
    )


def scales_of(values: Array, limits: Array, signed: bool) -> list[Scale]:
    """From a variable's values with their placeholders, and all the rows' limits.

    Bands show the shape of the whole distribution. Detection limits leave a tail to be assumed.
    If it may be ``signed``, a tail on the variable's own scale goes on below zero.
    """
    censored, seen = ~np.isnan(limits[:, 0]), ~np.isnan(values)
    positive = values[seen].min() > 0 and not np.any(limits[np.isfinite(limits)] < 0)
    least = 1e-6 * values[seen].min() if positive else -np.inf
    closed = limits[np.isfinite(limits).all(axis=1)]
    if len(closed) and closed[:, 0].max() > values[seen].min():
        return [_normal_scores(values[seen & ~censored], limits[censored], least)]
    raw = [
        BoxCox(power, least=-np.inf if signed and power == 1 else least)
        for power in (POWERS if positive else [1.0])
    ]
    moments = [(float(each(values[seen]).mean()), float(each(values[seen]).std())) for each in raw]
    return [
        BoxCox(each.power, mean, sd or 1.0, each.least)
        for each, (mean, sd) in zip(raw, moments, strict=True)
    ]
