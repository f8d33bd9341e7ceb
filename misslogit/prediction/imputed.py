"""Averaging each imputation's predictions over draws of a row's missing values."""

from collections.abc import Iterator
from typing import cast

import numpy as np

from misslogit.arrays import Array
from misslogit.data.formula.design import Design
from misslogit.data.regressors import Regressors
from misslogit.imputation.chained.new_rows import (
    Completions,
    RowSampler,
    chain_batches,
    over_outcomes,
    several_gaps,
)
from misslogit.outcome.links import LINKS
from misslogit.prediction.clusters import ClusterEffects
from misslogit.prediction.compatible import CompatibleRowSampler
from misslogit.prediction.forecasts import Forecast
from misslogit.storage.records import record

_DRAWS = 240  # for each incomplete row, over all chains
_ROUGH_DRAWS = 48  # which hardly change a score of many rows
_MIN_CHAIN_DRAWS = 3
_SHARING = 4  # draws that follow one burn-in
_CHUNK_CELLS = 6_000_000
_LEAST_ROWS = 1000  # with fewer, wide data would spend their time in calls


@record("imputed_forecast")
class Imputed(Forecast):
    design: Design
    indicators: tuple[int, ...]
    modelled: Array
    link: str
    params: Array  # chains × columns
    sampler: RowSampler | CompatibleRowSampler | None  # None will do for complete rows
    clusters: ClusterEffects | None = None

    def _means(
        self,
        chains: slice,
        completed: Array,
        mask: Array,
        clusters: Array,
        outcomes: int,
        gradient: bool,
    ) -> Array:
        """Some chains' mean probabilities over their draws, and if asked the gradients in β."""
        params, link = np.nan_to_num(self.params[chains]), LINKS[self.link]
        masks = np.tile(mask, (len(completed) // len(mask), 1)) if self.indicators else mask
        x = Regressors(self.design, self.indicators).matrix(completed, masks)
        x = x.T.reshape(x.shape[1], len(params), -1)
        eta = np.einsum("pcn,cp->cn", x, params).ravel() + self.design.offset(completed)
        if self.clusters is None:
            found = np.array(link.cdf_and_pdf(eta) if gradient else [link.cdf(eta)])
        else:
            eta = eta.reshape(len(params), -1)
            found = self.clusters.risks(link, chains, eta, np.resize(clusters, eta.shape[1]))
            found = found.reshape(3, -1)[: 3 if gradient else 1]
        if gradient:
            found = np.vstack([found[0], found[1] * x.reshape(len(x), -1), found[2:]])
        means = found.reshape(len(found), len(params), outcomes, -1, len(mask)).mean(axis=3)
        return np.moveaxis(means, 0, -1)

    def _as_they_are(self, values: Array) -> Completions:
        for chains in chain_batches(len(self.params), len(values) * self.params.shape[1]):
            yield chains, np.tile(values, (chains.stop - chains.start, 1))

    def by_chain(
        self, values: Array, clusters: Array, draws: int, gradient: bool
    ) -> Iterator[tuple[Array, Array, Array]]:
        """Groups of rows, each with the two inputs of ``over_outcomes`` for every chain."""
        sampler, missing = cast(RowSampler | CompatibleRowSampler, self.sampler), np.isnan(values)
        kinds = np.any(missing[:, self.modelled], axis=1) * (1 + several_gaps(missing, self.design))
        cells = (values.shape[1] + self.params.shape[1]) * max(draws, gradient * len(self.params))
        # An interval takes any noise within a chain for variance between the chains.
        sharing = 1 if gradient else _SHARING
        size = max(_CHUNK_CELLS // cells, _LEAST_ROWS)
        for kind in np.unique(kinds):
            group, outcomes = np.flatnonzero(kinds == kind), sampler.outcomes if kind else 1
            for rows in (group[start : start + size] for start in range(0, len(group), size)):
                part, mask = values[rows], missing[rows]
                found = (
                    sampler.completions(part, draws, sharing) if kind else self._as_they_are(part)
                )
                moments = np.vstack(
                    [self._means(*each, mask, clusters[rows], outcomes, gradient) for each in found]
                )
                starts = moments
                if outcomes > 1:
                    found = self._as_they_are(sampler.guess(part))
                    starts = np.vstack(
                        [self._means(*each, mask, clusters[rows], 1, False) for each in found]
                    )
                yield rows, moments, starts[:, 0, :, 0]

    def rough_probabilities(self, values: Array, clusters: Array) -> Array:
        return self.probabilities(values, clusters, _ROUGH_DRAWS)

    def probabilities(self, values: Array, clusters: Array, draws: int = _DRAWS) -> Array:
        m, probabilities = len(self.params), np.empty(len(values))
        outcomes = self.sampler.outcomes if self.sampler else 1
        draws = max(-(-draws // (m * outcomes)), _MIN_CHAIN_DRAWS)
        for rows, moments, starts in self.by_chain(values, clusters, draws, False):
            probabilities[rows] = over_outcomes(moments.mean(axis=0), starts.mean(axis=0))[:, 0]
        return probabilities
