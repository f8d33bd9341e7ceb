"""What a row's cluster says of a variable, beyond the other variables and their cluster means.

A linear model with a random intercept is fitted to the variable's main shape. Its prediction of the
cluster's effect, from other rows only, is then a predictor in the law. So an observed row is
treated as a gap would be, and the tilt that is learnt from the one suits the other.

The law gives each gap its own chances. Gaps of one cluster are then drawn with correlated random
numbers, which share what the mates have left unknown of the cluster's effect.
"""

from enum import Enum, auto
from typing import cast

import numpy as np
from scipy import special

from misslogit.arrays import Array
from misslogit.imputation.compatible.basis import SAMPLE_ROWS
from misslogit.imputation.compatible.bins import Bins
from misslogit.imputation.compatible.missingness import Crossed
from misslogit.imputation.compatible.predictors import MATE_SLOTS, StudyPredictors, between_share
from misslogit.imputation.compatible.priors import MODEST, Role
from misslogit.imputation.compatible.state import State
from misslogit.numerics.linear import inverse_positive, some_rows

_TURNS = 4  # in a set with more gaps than this, each depends too little on any one mate to wait
_GRID = np.linspace(0, 1, 21) ** 0.5 * 0.999  # of the correlation of the random numbers
_NODES = np.polynomial.hermite_e.hermegauss(61)


class Known(Enum):
    """Which of a row's mates its law is given."""

    NONE = auto()  # for a cluster in which the variable is never observed
    OBSERVED = auto()
    ALL = auto()  # in a matched set, whose likelihood needs every row's value anyway
    EARLIER = auto()  # after dropout, where the gaps are drawn in their order


def _pearson(shape: Array, chances: Array) -> Array:
    """The correlation of two draws of a shape, for each correlation of their normal numbers."""
    cuts, (nodes, weights) = special.ndtri(np.cumsum(chances)[:-1].clip(1e-9, 1 - 1e-9)), _NODES
    shared, own = np.sqrt(_GRID)[:, None, None], np.sqrt(1 - _GRID)[:, None, None]
    means = special.ndtr((shared * nodes[:, None] - cuts) / own) @ np.diff(shape) + shape[0]
    centre = chances @ shape
    return (means - centre) ** 2 @ weights / weights.sum() / (chances @ (shape - centre) ** 2)


class ClusterModel:
    """The linear model. It is for each main shape, of which a category has one for each level."""

    def __init__(
        self, layout: StudyPredictors, j: int, bins: Bins, observed: Array, usable: Array
    ) -> None:
        self._layout, self._j, self._bins, self.observed = layout, j, bins, observed
        self.clusters = cast(Array, layout.clusters)
        plain = usable & (layout.roles != Role.CURVED)
        crossed = usable & (layout.roles == Role.STRAIGHT) & (layout.owners >= 0) & usable[layout.y]
        self._form = Crossed(np.flatnonzero(plain), np.flatnonzero(crossed), layout.y)
        self._main = np.flatnonzero(bins.orders == 0)[: MATE_SLOTS // 2]

    @property
    def width(self) -> int:
        return len(self._main)

    def _shapes(self, state: State, rows: Array) -> Array:
        values, bins = state.values[:, self._j].take(rows), self._bins
        return np.array(
            [np.interp(values, bins.donors, bins.donor_shapes[:, a]) for a in self._main]
        )

    def tune(self, state: State) -> None:
        """By ridge regression, in which the rows count less for what varies between clusters."""
        rows = self.observed[some_rows(len(self.observed), SAMPLE_ROWS)]
        x, shapes = (
            self._form.matrix(state.predictors, rows).astype(float),
            self._shapes(state, rows),
        )
        centres, means = x.mean(axis=1), shapes.mean(axis=1)
        x, shapes, between = x - centres[:, None], shapes - means[:, None], 0.0
        places, gram = np.append(self._form.plain, self._form.crossed), x @ x.T
        for _ in range(2):
            ridge = self._layout.redundancy(between)[places] / MODEST
            inverse = inverse_positive(gram + np.diag(ridge))
            self._coefs = shapes @ x.T @ inverse
            between = between_share(shapes - self._coefs @ x, self.clusters[rows]).mean()
        self._intercepts = means - self._coefs @ centres
        # The clusters' effects look smaller by the degrees of freedom that the regression took.
        count, taken = len(np.unique(self.clusters[rows])), 1 - ridge * inverse.diagonal()
        self._inflation = count / max(count - taken @ self._layout.between[places], 1)
        self.within, self.between = self.variances(self.residuals(state)[0])
        chances = np.bincount(
            self._bins.of(state.values[rows, self._j]), None, len(self._bins)
        ) / len(rows)
        self._pearson = _pearson(self._bins.shapes[:, self._main[0]].astype(float), chances)

    def residuals(self, state: State) -> tuple[Array, Array]:
        """shapes × all rows, and the fitted values."""
        fitted = self._form(self._coefs, state.predictors) + self._intercepts[:, None]
        return self._shapes(state, np.arange(len(state.y))) - fitted, fitted

    def variances(self, residuals: Array) -> tuple[float, float]:
        """Within and between clusters."""
        own = residuals[:, self.observed]
        total = max(float(own.var(axis=1).mean()), 1e-6)
        share = float(
            np.average(
                between_share(own, self.clusters[self.observed]), weights=own.var(axis=1) + 1e-12
            )
        )
        return total * max(1 - share, 1e-3), total * share * self._inflation

    def unknown(self, mates: Array) -> Array:
        """The variance of a cluster's effect, given so many of its rows."""
        return self.between * self.within / (self.within + mates * self.between)

    def correlation(self, mates: Array) -> Array:
        """Of the random numbers for the gaps of a cluster."""
        unknown = self.unknown(mates)
        return np.interp(unknown / (unknown + self.within), self._pearson, _GRID)


class Mates:
    """Writes the predictors from a row's mates, and correlates the draws."""

    def __init__(self, model: ClusterModel, known: Known, order: Array | None) -> None:
        """``order`` has the rows by cluster and then by time."""
        self.model, self.known, self._order, clusters = model, known, order, model.clusters
        self._seen = np.full(len(clusters), float(known is Known.ALL))
        self._seen[model.observed] = known in (Known.OBSERVED, Known.ALL)
        self.counts = np.bincount(clusters, self._seen)[clusters] - self._seen
        if known is Known.EARLIER:
            self.counts = self._before(np.ones(len(clusters)))
        # So many predictors are of the mates' values, and any more are of how many there are.
        self.values = model.width * {Known.NONE: 0, Known.EARLIER: 2}.get(known, 1)
        self._spread = known is not Known.NONE and model.width == 1
        self.width = self.values + 2 * self._spread

    def _before(self, values: Array) -> Array:
        """The sum over each row's earlier mates."""
        order, sizes = cast(Array, self._order), np.bincount(self.model.clusters)
        running, found = np.cumsum(values[order]) - values[order], np.empty(len(values))
        found[order] = running - np.repeat(running[np.cumsum(sizes) - sizes], sizes)
        return found

    def write(self, state: State) -> None:
        if self.known is Known.NONE:
            return
        model, clusters = self.model, self.model.clusters
        (residuals, fitted), unknown = model.residuals(state), model.unknown(self.counts)
        if self.known is Known.EARLIER:
            order, sums = cast(Array, self._order), np.array([*map(self._before, residuals)])
            latest = np.zeros(residuals.shape)
            latest[:, order[1:]] = residuals[:, order[:-1]] * (self.counts[order[1:]] > 0)
        else:
            own, latest = residuals * self._seen, residuals[:0]
            sums = np.array([np.bincount(clusters, each)[clusters] for each in own]) - own
        effects, sd = sums * unknown / model.within, np.sqrt(model.between + model.within)
        columns = [effects / sd, latest / sd]
        if self._spread:  # with fewer mates a value is less certain, and all its slopes are flatter
            precision = model.within / (model.within + unknown)
            precision -= precision[model.observed].mean()
            columns += [precision * (fitted + effects) / sd, precision[None]]
        state.predictors[state.layout.mates[: self.width]] = np.vstack(columns)

    def turns(self, rows: Array) -> Array:
        """In which turn each of some gaps is drawn. One must wait for a mate that it depends on."""
        if self.known is Known.EARLIER:
            return self.counts[rows]
        if self.known is not Known.ALL:
            return np.zeros(len(rows))
        order, turns = np.argsort(self.model.clusters[rows], kind="stable"), np.empty(len(rows))
        turns[order] = np.arange(len(rows)) % _TURNS
        return turns

    def normals(self, rows: Array, rng: np.random.Generator) -> Array:
        clusters, own = self.model.clusters, rng.standard_normal(len(rows))
        if self.known in (Known.EARLIER, Known.ALL):
            return own
        shared = rng.standard_normal(clusters.max() + 1)[clusters[rows]]
        correlation = self.model.correlation(self.counts[rows])
        return np.sqrt(correlation) * shared + np.sqrt(1 - correlation) * own
