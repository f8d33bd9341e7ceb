"""Replacing an imputer's donors, which are people's values, by summaries of them."""

import dataclasses
from collections.abc import Callable

import numpy as np

from misslogit.arrays import Array
from misslogit.data.reading.variables import Variable
from misslogit.imputation.chained.base import Law
from misslogit.imputation.chained.forest import ForestLaw
from misslogit.imputation.chained.matching import MatchingLaw
from misslogit.imputation.chained.new_rows import RowSampler
from misslogit.imputation.compatible.basis import FeatureTable
from misslogit.numerics.splines import rounded_knots
from misslogit.prediction.compatible import CompatibleRowSampler
from misslogit.storage.records import record

_QUANTILES = 16  # that describe a group of donors
_MAX_BINS = 64
_BIN_ROWS = 4
_FEW_VALUES = 24
_CELLS = 32  # of matching's score, and up to as many again around its gaps
_LEAVES = 128  # roughly, at most, in a tree
_CHAINS = 20  # whose laws are kept; any further chains share them
_LEVELS = (np.arange(_QUANTILES) + 0.5) / _QUANTILES

Coarsen = Callable[[Array], Array]


@record("tabled_law")
class TabledLaw:
    """A value's quantiles, in each cell of a linear score."""

    coefs: Array
    borders: Array
    table: Array  # cells × quantiles

    def draw(self, encoded: Array, uniforms: Array) -> Array:
        cells = np.searchsorted(self.borders, encoded @ self.coefs)
        return self.table[cells, (uniforms * self.table.shape[1]).astype(np.intp)]

    def compact(self) -> "TabledLaw":
        return self


def _bin_means(variable: Variable, column: Array) -> Coarsen:
    """What takes an observed value to its bin's mean. Values that many rows share stay."""
    values, counts = np.unique(column[~np.isnan(column)], return_counts=True)
    if variable.categorical or len(values) <= min(_FEW_VALUES, counts.sum() / _BIN_ROWS):
        return lambda donors: donors
    ranks = (np.cumsum(counts) - counts / 2) / counts.sum()
    labels = (ranks * np.clip(counts.sum() // _BIN_ROWS, 1, _MAX_BINS)).astype(np.intp)
    means = np.bincount(labels, counts * values)[labels] / np.bincount(labels, counts)[labels]
    return lambda donors: np.interp(donors, values, means)


def _tabled(law: MatchingLaw, coarsen: Coarsen) -> TabledLaw:
    borders = np.unique(law.borders) if len(law.borders) else law.scores[:1]
    # With discrete predictors the scores come in clumps, and a cell must not span two.
    gaps = np.argsort(-np.diff(borders))[: _CELLS // 2]
    even = np.linspace(0, len(borders) - 1, _CELLS).round().astype(np.intp)
    kept = borders[np.unique([*even, *gaps, *gaps + 1])]
    edges = np.concatenate([[kept[0] - 1], kept, [kept[-1] + 1]])
    scores = edges[:-1, None] + np.diff(edges)[:, None] * np.repeat(_LEVELS, 64)
    uniforms = np.resize((np.arange(64) + 0.5) / 64, scores.size)
    drawn = dataclasses.replace(law, coefs=np.ones(1)).draw(scores.reshape(-1, 1), uniforms)
    table = np.quantile(drawn.reshape(scores.shape), _LEVELS, axis=1, method="nearest").T
    return TabledLaw(law.coefs, kept, coarsen(table))


def _pruned(law: ForestLaw, coarsen: Coarsen) -> ForestLaw:
    law = law.compact(2 * law.size[0] / _LEAVES)
    leaves = law.leaves
    first = np.zeros_like(law.first)
    threshold = law.threshold.copy()
    places = law.first[leaves, None] + (law.size[leaves, None] * _LEVELS).astype(np.intp)
    first[leaves], threshold[leaves] = _QUANTILES * np.arange(len(leaves)), 0.0
    return dataclasses.replace(
        law,
        threshold=threshold,
        first=first,
        size=np.full_like(first, _QUANTILES),
        donors=coarsen(law.donors[places].ravel()),
    )


def _summarised(law: Law, coarsen: Coarsen) -> Law:
    if isinstance(law, MatchingLaw):
        return _tabled(law, coarsen)
    return _pruned(law, coarsen) if isinstance(law, ForestLaw) else law


def without_donors(
    sampler: RowSampler | CompatibleRowSampler, values: Array
) -> RowSampler | CompatibleRowSampler:
    """A sampler that draws bin means. ``values`` are the training values."""
    variables = sampler.plan.augmentation.design.variables
    if isinstance(sampler, RowSampler):
        coarsen = [_bin_means(*pair) for pair in zip(variables, values.T, strict=True)]
        laws = [
            {j: tuple(_summarised(law, coarsen[j]) for law in own) for j, own in chain.items()}
            for chain in sampler.laws[:_CHAINS]
        ]
        shared = tuple(laws[k % _CHAINS] for k in range(len(sampler.laws)))
        return dataclasses.replace(sampler, laws=shared)
    # Its knots are quantiles, and a bin in a tail may have a single row.
    tables = tuple(
        FeatureTable(knots := rounded_knots(table.values), table(knots), table.curved)
        for table in sampler.basis.tables
    )
    binned = {
        j: dataclasses.replace(
            law, values=np.clip(rounded_knots(law.values), *sampler.plan.steps[j].range)
        )
        for j, law in sampler.laws.items()
    }
    basis = dataclasses.replace(sampler.basis, tables=tables)
    return dataclasses.replace(sampler, basis=basis, laws=binned)
