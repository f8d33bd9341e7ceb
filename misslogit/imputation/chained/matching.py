"""Predictive mean matching of type 1, with five donors and random ties.

Donors are scored by the least-squares coefficients, and recipients by a posterior draw.
"""

from functools import cached_property, lru_cache

import numpy as np

from misslogit.arrays import Array
from misslogit.imputation.chained.base import Sample
from misslogit.imputation.chained.normal import draw_regression
from misslogit.numerics.kernels.imputers import search
from misslogit.storage.records import record

_DONORS = 5
_STORED_DONORS = 4096


def _sort(scores: Array) -> tuple[Array, Array]:
    """The order of the scores, and the sorted scores rounded so that near ties are exact.

    Packing the position into the low bits of an integer makes this a plain sort, which is
    several times quicker than argsort.
    """
    bits = len(scores).bit_length()
    low = scores.min()
    unit = max(scores.max() - low, 1e-6) / 2.0 ** min(36, 62 - bits)
    keys = ((scores - low) * (1 / unit) + 0.5).astype(np.int64)
    keys <<= bits
    keys |= np.arange(len(scores))
    keys.sort()
    return keys & ((1 << bits) - 1), low + (keys >> bits) * unit


@record("matching_law")
class MatchingLaw:
    coefs: Array
    window: int  # the number of nearest donors
    scores: Array  # of the donors, in order
    values: Array
    weights: Array | None  # cumulative, from 0, for choosing among tied donors

    @cached_property
    def borders(self) -> Array:
        """The score at which the window of the nearest donors moves up by one."""
        return (self.scores[: -self.window] + self.scores[self.window :]) / 2

    def draw(self, encoded: Array, uniforms: Array) -> Array:
        place = uniforms * min(self.window, len(self.scores))
        rank = place.astype(np.intp)
        donor = search(self.borders, encoded @ self.coefs) + rank
        if self.weights is not None:
            first, end = self._ties[0].take(donor), self._ties[1].take(donor)
            low, high = self.weights.take(first), self.weights.take(end)
            chosen = search(self.weights, low + (place - rank) * (high - low))
            donor = np.clip(chosen - 1, first, end - 1)
        return self.values.take(donor)

    @cached_property
    def _ties(self) -> tuple[Array, Array]:
        """For each donor, where its run of equal scores starts and ends."""
        edges = np.flatnonzero(np.diff(self.scores, prepend=-np.inf, append=np.inf))
        lengths = np.diff(edges)
        return np.repeat(edges[:-1], lengths), np.repeat(edges[1:], lengths)

    def compact(self) -> "MatchingLaw":
        """Every so many donors, with a wider window.

        A prediction averages over the distribution of a missing value, which five donors
        describe poorly however often they are drawn.
        """
        count = min(len(self.scores), _STORED_DONORS)
        edges = np.arange(count + 1) * len(self.scores) // count
        kept = (edges[:-1] + edges[1:]) // 2
        weights = None if self.weights is None else self.weights[edges]
        window = max(_DONORS, round(count**0.5 / 2))
        return MatchingLaw(self.coefs, window, self.scores[kept], self.values[kept], weights)


@lru_cache(64)
def _strata(count: int) -> tuple[Array, Array]:
    """The starts and lengths of equal runs of so many rows, one for each donor that is wanted."""
    edges = np.arange(_STORED_DONORS + 1) * count // _STORED_DONORS
    return edges[:-1], np.diff(edges).astype(float)


def fit_matching(sample: Sample, rng: np.random.Generator) -> MatchingLaw:
    fitted, drawn, _ = draw_regression(sample, rng)
    rows, count = sample.rows, len(sample.rows)
    # Draws that only feed the next pass do as well with some thousands of donors.
    if not sample.final and count >= 2 * _STORED_DONORS:
        starts, lengths = _strata(count)
        rows = rows.take(starts + (lengths * rng.random(_STORED_DONORS)).astype(np.intp))
    few = 2 * len(rows) < len(sample.encoded)
    scores = sample.encoded[rows] @ fitted if few else (sample.encoded @ fitted).take(rows)
    order, scores = _sort(scores)
    weights = None
    # With discrete predictors a drawn coefficient rarely changes the donors. A Bayesian
    # bootstrap among tied donors supplies the uncertainty that it would have added.
    ties = np.count_nonzero(scores[1:] == scores[:-1])
    if ties > 1e-3 * (len(scores) - 1) or (ties > 1 and (scores[2:] == scores[:-2]).any()):
        weights = np.append(0.0, np.cumsum(rng.standard_exponential(len(scores))))
    return MatchingLaw(drawn, _DONORS, scores, sample.values.take(rows).take(order), weights)
