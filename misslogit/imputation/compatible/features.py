"""The variables as predictors in the compatible imputer, and its model for each of them.

A number is a straight line and a natural spline in its normal score, and a category has a column
for every level, so that no level is special.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from misslogit.arrays import Array
from misslogit.data.dataset import Dataset
from misslogit.data.formula.design import Design
from misslogit.imputation.compatible.bins import Bins, is_unordered, new_directions, normal_scores
from misslogit.imputation.compatible.odds_ratio import OddsRatioModel
from misslogit.imputation.plan import Augmentation
from misslogit.numerics.kernels.imputers import PADDING, search
from misslogit.numerics.linear import column_scales, inverse_positive, some_rows
from misslogit.numerics.splines import natural_basis
from misslogit.storage.records import record

_GRID = 41  # values at which a number's columns are tabulated
_CODES = 1300  # roughly, the steps into which those are divided
_KNOTS = np.array([-2.0, -0.85, 0.0, 0.85, 2.0])
_SAMPLE_ROWS = 50_000
_ALL_ENTRIES = 250  # of Γ, beyond which only the closest variables get more than their main effects
_CLOSEST = 6
_STRAIGHT, _CURVED, _TILT, _STRATUM, _TILT_BY_WEIGHT, _TILT_BY_VARIABLE = range(6)
_CLUSTER_GUESS = 0.3
_DENSE_STRATA = 60  # beyond which the effects of their units stand in for them
_NO_DESIGN: tuple[Array, list[int], Array | None] = np.empty((0, 1)), [], None
OUTLYING = 8  # standard deviations, at which a predictor is held
FREE = 4.0  # a prior variance that hardly shrinks
# A prior variance for each role of a score: on straight columns, curved ones, the tilt, strata, the
# tilt by weight, and the tilt by another variable.
_GUESSES = np.array(
    [
        [FREE, 0.01, FREE, 0.05, 0.25, 0.01],
        [0.25, 0.01, 0.01, 0.01, 0.01, 0.003],
        [0.01, 0.003, 0.01, 0.003, 0.01, 0.003],
    ]
)


@record("feature_table")
class FeatureTable:
    """A variable's columns at some values. Between them they are straight, and beyond them flat."""

    values: Array
    columns: Array  # width × values
    curved: Array

    @classmethod
    def learn(cls, observed: Array, unordered: bool) -> "FeatureTable":
        if not unordered:
            observed = np.sort(observed)[
                np.linspace(0, len(observed) - 1, min(len(observed), _SAMPLE_ROWS))
                .round()
                .astype(int)
            ]
        values, counts = np.unique(observed, return_counts=True)
        if unordered or len(values) <= 2:
            columns = (np.eye(len(values)) - (counts / counts.sum())[:, None])[len(values) <= 2 :]
            if (
                len(columns) > 1
            ):  # in order of appearance, so that a seed means the same in any coding
                columns = columns[np.argsort(np.unique(observed, return_index=True)[1])]
            return cls(values, columns.astype(np.float32), np.zeros(len(columns), bool))
        normal = normal_scores(counts)
        straight = np.column_stack([values, normal])
        columns, kept = new_directions(straight, counts)
        # What the spline adds is scaled to one in every direction, so that it has one prior.
        root = np.sqrt(counts / counts.sum())[:, None]
        known = np.column_stack([np.ones(len(values)), columns[:, kept]])
        bends = natural_basis(normal, _KNOTS)
        bends -= known @ np.linalg.lstsq(root * known, root * bends, rcond=None)[0]
        directions, sizes, _ = np.linalg.svd(root * bends, full_matrices=False)
        bends = (directions / root)[:, sizes > 1e-3]
        bends *= np.sign(bends[-1])
        grid = np.searchsorted(normal, np.linspace(normal[0], normal[-1] - 1e-9, _GRID) - 1e-9)
        chosen = np.unique([*grid, len(values) - 1]) if len(values) > _GRID else slice(None)
        table = np.hstack([columns[:, kept], bends])[chosen].T
        return cls(values[chosen], table.astype(np.float32), np.arange(len(table)) >= kept.sum())

    def __call__(self, values: Array) -> Array:
        """width × the shape of the values."""
        place = np.interp(values, self.values, np.arange(len(self.values)))
        low = place.astype(np.intp)
        slopes = np.diff(self.columns, axis=1, append=self.columns[:, -1:])
        return self.columns.take(low, axis=1) + slopes.take(low, axis=1) * (place - low).astype(
            np.float32
        )

    @cached_property
    def _places(self) -> Array:
        """The code of each value. A category has none between its levels."""
        count = len(self.values)
        return np.arange(count) * (max(_CODES // count, 1) if len(self.columns) < count else 1)

    def codes(self, values: Array) -> Array:
        """Values in two bytes each: their nearest positions in ``by_code``. NaN gets the first."""
        return search(self._borders, np.fmax(values, self.values[0])).astype(np.uint16)

    @cached_property
    def _borders(self) -> Array:
        """The values from which each code after the first holds. No value is on one."""
        return np.interp(np.arange(self._places[-1]) + 0.5001, self._places, self.values)

    @cached_property
    def by_code(self) -> Array:
        """width × codes."""
        values = np.interp(np.arange(self._places[-1] + 1), self._places, self.values)
        return np.clip(self(values), -OUTLYING, OUTLYING).astype(np.float32)


def _design_columns(data: Dataset) -> tuple[Array, list[int], Array | None]:
    """Predictors from the weights and strata, their kinds, and the clusters that get effects.

    The weight also multiplies the outcome. A weighted slope is an average over weight classes
    whose slopes may differ, and one model for all would pull it toward the unweighted one.
    """
    sampling, columns, kinds = data.sampling, [np.empty((0, len(data.y)))], []
    clusters = sampling.clusters
    if sampling.is_survey and np.ptp(logs := np.log(data.weights).round(9)) > 0:
        table = FeatureTable.learn(logs, False)
        own = table(logs)
        columns += [own, own[~table.curved] * (data.y - data.y.mean())]
        kinds += [*table.curved.astype(int), *[_TILT_BY_WEIGHT] * int(np.sum(~table.curved))]
    if sampling.strata is not None:
        strata = np.unique(sampling.strata, return_inverse=True)[1]
        if strata.max() and clusters is None:
            clusters = strata
        elif 0 < strata.max() < _DENSE_STRATA:
            columns.append(FeatureTable.learn(strata, True)(strata))
            kinds += [_STRATUM] * len(columns[-1])
    return np.vstack(columns), kinds, clusters


class Split(NamedTuple):
    """Some columns of ψ by how they are computed, as positions among them."""

    where: Array  # their rows of ``Basis.where``
    coded: Array
    tilted: Array
    others: list[int]


@record("feature_basis")
class Basis:
    """What it takes to compute ψ from the variables."""

    design: Design
    tables: tuple[FeatureTable, ...]
    terms: Array
    centres: Array  # of those terms' columns
    scales: Array
    fixed: Array  # the columns of the sampling design, by training row
    masked: Array

    @cached_property
    def starts(self) -> Array:
        return np.cumsum([0, *(len(table.curved) for table in self.tables)])

    @cached_property
    def owners(self) -> Array:
        return np.repeat(np.arange(len(self.tables)), np.diff(self.starts))

    @cached_property
    def term_of(self) -> Array:
        return np.repeat(self.terms, [len(self.design.terms[t].columns) for t in self.terms])

    @cached_property
    def ends(self) -> list[int]:
        """Of the parts of ψ: variables, terms, sampling design, masks, and the tilt."""
        parts = self.owners, self.term_of, self.fixed, self.masked
        return np.cumsum([*map(len, parts), 1]).tolist()

    @cached_property
    def table(self) -> Array:
        """Every variable's columns by code, end to end."""
        return np.concatenate([*(table.by_code.ravel() for table in self.tables), PADDING])

    @cached_property
    def where(self) -> Array:
        """For each column of ψ, a variable and its place in ``table``. Other parts get zeros."""
        lengths = np.array([table.by_code.shape[1] for table in self.tables], int)[self.owners]
        own = np.column_stack([self.owners, np.cumsum(lengths) - lengths, lengths])
        others = np.tile([0, lengths.sum(), 1], (self.ends[-1] - len(own), 1))
        return np.vstack([own, others, own])

    @cached_property
    def _splits(self) -> dict[bytes, Split]:
        return {}

    def split(self, columns: Array) -> Split:
        """It is kept, since a sampler asks for the same columns at every draw."""
        if (key := columns.astype(np.intp, copy=False).tobytes()) not in self._splits:
            coded, tilted = columns < self.ends[0], columns >= self.ends[-1]
            self._splits[key] = Split(
                self.where[columns],
                np.flatnonzero(coded),
                np.flatnonzero(tilted),
                np.flatnonzero(~(coded | tilted)).tolist(),
            )
        return self._splits[key]

    @cached_property
    def dependents(self) -> list[tuple[list[int], Array]]:
        """For each variable, the variables (itself among them) and terms' columns that it moves."""
        reach = self.design.term_reach[self.term_of]
        return [
            (np.flatnonzero(variables).tolist(), np.flatnonzero(columns))
            for variables, columns in zip(self.design.depends.T, reach.T, strict=True)
        ]


def _varies_where_observed(gaps: Array, mask: Array) -> Array:
    """For each variable. A mask that does not would act on its gaps by a slope from the prior."""
    return ~np.all(mask[gaps], axis=0) & ~np.all(mask[~gaps], axis=0)


class Features:
    """Lays out ψ: the variables, the formula's other terms, weights and strata, masks, and a tilt.

    The tilt is a column that the caller supplies, such as the outcome. The variables then come
    again, multiplied by it. ``sampled`` gives the weights, strata and clusters, which new rows do
    not have.
    """

    def __init__(
        self,
        augmentation: Augmentation,
        completed: Array,
        mask: Array,
        sampled: Dataset | None = None,
    ) -> None:
        design = self.design = augmentation.design
        terms, masked = augmentation.derived, augmentation.masked
        tables = tuple(
            FeatureTable.learn(completed[~mask[:, j], j], is_unordered(variable))
            for j, variable in enumerate(design.variables)
        )
        sample = completed[some_rows(len(completed), _SAMPLE_ROWS)]
        centres, scales = column_scales(design.matrix(sample, terms))
        fixed, kinds, clusters = _design_columns(sampled) if sampled else _NO_DESIGN
        self.clusters: Array | None = clusters
        self.basis = Basis(design, tables, terms, centres, scales, fixed, masked)
        self.owners, self.term_of = self.basis.owners, self.basis.term_of
        self.kinds = np.concatenate(
            [
                *(table.curved for table in tables),
                [_STRAIGHT] * len(self.term_of),
                kinds,
                [_STRAIGHT] * len(masked),
                [_TILT],
                [_TILT_BY_VARIABLE] * len(self.owners),
            ]
        ).astype(int)
        # columns × variables: what a column must not be used to impute
        self.sources = np.vstack(
            [
                design.depends[self.owners],
                design.term_reach[self.term_of],
                np.zeros((len(kinds), len(tables)), bool),
                *(~_varies_where_observed(mask[:, k], mask) for k in masked),
                np.zeros(len(tables), bool),
                design.depends[self.owners],
            ]
        )
        places = np.zeros((len(sample), len(tables)))
        for j, table in enumerate(tables):
            places[:, j] = np.interp(
                sample[:, j], table.values, np.linspace(-1, 1, len(table.values))
            )
        centres, scales = column_scales(places)
        scales[design.is_derived] = 0.0
        places = np.nan_to_num((places - centres) * scales)  # a derived variable may be undefined
        # Of the variables on about their normal scores: a guide to effort, never to a result.
        self.precision = inverse_positive(
            places.T @ places / len(places) + np.diag(np.where(scales, 1e-3, 1))
        )

    def confounders(self, auxiliary: Array) -> Array:
        """What joins the design in the outcome's model: auxiliaries, weights and strata."""
        chosen, start = np.zeros(len(self.kinds), bool), len(self.owners) + len(self.term_of)
        chosen[: len(self.owners)], chosen[start : start + len(self.basis.fixed)] = (
            auxiliary[self.owners],
            True,
        )
        return np.flatnonzero(chosen & np.isin(self.kinds, (_STRAIGHT, _STRATUM)))

    def unexplained(self, j: int) -> float:
        """Roughly, the share of a variable's variance that the others do not explain."""
        return 1 / self.precision[j, j]

    def model(
        self, j: int, bins: Bins, tilt: float, clustered: bool = False
    ) -> tuple[OddsRatioModel, Array]:
        """The model of variable j, and the columns of ψ that it takes.

        Every other variable is in it, however many there are. Only refinements are rationed.
        ``tilt`` is a prior variance for the tilt, which is left out if that is zero.
        """
        usable, kinds, count = ~self.sources[:, j], self.kinds, len(self.owners)
        usable[kinds >= _TILT_BY_WEIGHT] &= tilt > 0
        usable[kinds == _TILT] = tilt > 0
        usable[kinds == _TILT_BY_VARIABLE] &= kinds[:count] == _STRAIGHT
        groups = np.where(usable, _GUESSES.shape[1] * bins.roles[:, None] + kinds, -1)
        groups[np.ix_(bins.roles > 0, kinds == _TILT_BY_VARIABLE)] = -1
        if np.sum(groups >= 0) > _ALL_ENTRIES:
            closeness = np.abs(self.precision[j]) / np.sqrt(np.diag(self.precision))
            distant = np.zeros(len(kinds), bool)
            distant[:count] = ~np.isin(self.owners, np.argsort(-closeness)[: _CLOSEST + 1])
            distant[kinds == _TILT_BY_VARIABLE] = distant[:count]
            groups[distant & (groups > 0)] = -1
        groups[np.ix_(bins.roles > 0, kinds == _STRATUM)] = -1
        guesses, effects = np.append(_GUESSES, _CLUSTER_GUESS), (0, 0)
        guesses[_TILT] = tilt or guesses[_TILT]
        if clustered and self.clusters is not None:
            effects = int(np.sum(bins.roles == 0)), int(self.clusters.max()) + 1
        refined = np.any(groups[1:] >= 0, axis=0)
        columns = np.append(np.flatnonzero(refined), np.flatnonzero(~refined & (groups[0] >= 0)))
        return OddsRatioModel(
            bins.means(bins.scores), groups[:, columns], guesses, effects
        ), columns
