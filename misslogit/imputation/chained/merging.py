"""The laws of all chains as one, so that predicting for a few rows is not a call for each chain.

A merged law takes the same number of rows for each chain, in turn, and draws what their own would.
"""

import dataclasses
from collections.abc import Callable, Sequence
from typing import cast

import numpy as np

from misslogit.arrays import Array
from misslogit.imputation.chained.base import Law
from misslogit.imputation.chained.forest import ForestLaw
from misslogit.imputation.chained.logistic import LogisticLaw
from misslogit.imputation.chained.matching import MatchingLaw
from misslogit.numerics.regression.multinomial import draw_levels, probabilities


class _Merged:
    def __init__(
        self, coefs: Sequence[Array], draw: Callable[[Array, Array, Array], Array]
    ) -> None:
        """``draw`` takes the rows, their products with their own chain's coefs, and uniforms."""
        self._coefs, self._draw = np.reshape(coefs, (len(coefs), len(coefs[0]), -1)), draw

    def draw(self, encoded: Array, uniforms: Array) -> Array:
        products = encoded.reshape(len(self._coefs), -1, encoded.shape[1]) @ self._coefs
        return self._draw(encoded, products, uniforms)

    def compact(self) -> Law:
        return self


def _end_to_end(parts: Sequence[Array], sizes: Sequence[float]) -> Array:
    """Each part is raised by the sizes of those before it."""
    starts = np.cumsum([0, *sizes[:-1]])
    return np.concatenate([part + start for part, start in zip(parts, starts, strict=True)])


def _logistic(laws: Sequence[LogisticLaw]) -> Law:
    def draw(encoded: Array, products: Array, uniforms: Array) -> Array:
        return draw_levels(probabilities(products.reshape(len(encoded), -1)), uniforms)

    return _Merged([law.coefs for law in laws], draw)


def _matching(laws: Sequence[MatchingLaw]) -> Law | None:
    """The chains' donors lie along one line, too far apart to be each other's neighbours."""
    window = laws[0].window
    if any(law.window != window or len(law.scores) <= window for law in laws):
        return None
    ends = np.array([law.scores[[0, -1]] for law in laws]).T[:, :, None, None]
    gap, tied = 4 * (np.ptp(ends) + 1), np.array([law.weights is not None for law in laws])
    scores = _end_to_end([law.scores for law in laws], [gap] * len(laws))
    plain = MatchingLaw(np.ones(1), window, scores, np.concatenate([k.values for k in laws]), None)
    sums = [np.arange(len(k.scores) + 1.0) if k.weights is None else k.weights for k in laws]
    weights = np.append(0, _end_to_end([w[1:] for w in sums], [w[-1] for w in sums]))
    weighted = dataclasses.replace(plain, weights=weights)
    low, high, every, mixed = ends[0] - 1, ends[1] + 1, tied.all(), 0 < tied.sum() < len(laws)
    starts = gap * np.arange(len(laws))[:, None, None]

    def draw(encoded: Array, products: Array, uniforms: Array) -> Array:
        places = (np.minimum(np.maximum(products, low), high) + starts).reshape(-1, 1)
        drawn = (weighted if every else plain).draw(places, uniforms)
        if mixed:
            own = tied.repeat(len(places) // len(laws))
            drawn[own] = weighted.draw(places[own], uniforms[own])
        return drawn

    return _Merged([law.coefs for law in laws], draw)


def _forests(laws: Sequence[ForestLaw]) -> Law | None:
    """One forest, in which a row's uniform is moved to its own chain's trees."""
    if len({len(law.roots) for law in laws}) > 1:
        return None
    nodes, m = [len(law.size) for law in laws], len(laws)
    forest = ForestLaw(
        np.zeros(len(laws[0].index) + 1),
        _end_to_end([law.roots for law in laws], nodes),
        np.concatenate([law.feature for law in laws]),
        np.concatenate([law.threshold for law in laws]),
        _end_to_end([law.children for law in laws], nodes).astype(np.int32),
        _end_to_end([law.first for law in laws], [len(law.donors) for law in laws]),
        np.concatenate([law.size for law in laws]),
        np.concatenate([law.donors for law in laws]),
    )

    def draw(encoded: Array, products: Array, uniforms: Array) -> Array:
        chains = np.repeat(np.arange(m), len(encoded) // m)
        return forest.draw(np.column_stack([encoded, products.ravel()]), (chains + uniforms) / m)

    return _Merged([law.index for law in laws], draw)


_MERGERS: dict[type, object] = {LogisticLaw: _logistic, MatchingLaw: _matching, ForestLaw: _forests}


def merged(by_chain: Sequence[tuple[Law, ...]]) -> tuple[Law, ...] | None:
    """Of one variable's laws in each chain, if they are of a kind that can be merged."""
    found = []
    for laws in zip(*by_chain, strict=True):
        merge = _MERGERS.get(type(laws[0])) if len(set(map(type, laws))) == 1 else None
        law = cast(Callable[[Sequence[Law]], Law | None], merge)(laws) if merge else None
        if law is None:
            return None
        found.append(law)
    return tuple(found)
