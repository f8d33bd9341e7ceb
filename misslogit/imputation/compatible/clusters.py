"""The updates of a variable within clusters, and of one that belongs to whole clusters.

Within clusters, a linear model with a random intercept is fitted to the variable's first basis
function. Its prediction of the cluster's effect, from the other members only, is then a predictor.
So an observed row is treated as a missing one would be. The missing values of one cluster are drawn
with correlated random numbers, which share what the members have left unknown of that effect.
"""

import dataclasses
from collections.abc import Iterator
from enum import Enum, auto
from typing import cast

import numpy as np
from scipy import special

from misslogit.arrays import Array
from misslogit.data.sampling.visits import after_dropout
from misslogit.imputation.compatible import settings
from misslogit.imputation.compatible.basis import SAMPLE_ROWS
from misslogit.imputation.compatible.bins import Bins
from misslogit.imputation.compatible.candidates import Offer
from misslogit.imputation.compatible.covariate_model import Scores
from misslogit.imputation.compatible.predictors import MEMBER_SLOTS, State, between_share
from misslogit.imputation.compatible.settings import Role
from misslogit.imputation.compatible.update import Incomplete, Iteration, Update
from misslogit.numerics.gaussian import rows_by_group
from misslogit.numerics.linear import inverse_positive, some_rows
from misslogit.runtime.blocks import spans

_LEAST_ROWS = 30  # observed ones with another member, that a model which uses those needs
_TURNS = 4  # in a set with more missing values, each depends too little on any other to wait
_GRID = np.linspace(0, 1, 21) ** 0.5 * 0.999  # of the correlation of the random numbers
_NODES = np.polynomial.hermite_e.hermegauss(61)


def _pearson(shape: Array, probabilities: Array) -> Array:
    """The correlation of two draws of a basis function, for each correlation on the grid."""
    cuts = special.ndtri(np.cumsum(probabilities)[:-1].clip(1e-9, 1 - 1e-9))
    (nodes, weights), centre = _NODES, probabilities @ shape
    shared, apart = np.sqrt(_GRID)[:, None, None], np.sqrt(1 - _GRID)[:, None, None]
    means = special.ndtr((shared * nodes[:, None] - cuts) / apart) @ np.diff(shape) + shape[0]
    return (means - centre) ** 2 @ weights / weights.sum() / (probabilities @ (shape - centre) ** 2)


class ClusterEffects:
    """The linear model, with a ridge. A category has one for each level."""

    def __init__(self, state: State, j: int, bins: Bins, usable: Array) -> None:
        layout, self._j, self._bins = state.layout, j, bins
        self.clusters, observed = cast(Array, layout.clusters), np.flatnonzero(~state.mask[:, j])
        self._main = np.flatnonzero(bins.orders == 0)[: MEMBER_SLOTS // 2]
        self.width, rows = len(self._main), observed[some_rows(len(observed), SAMPLE_ROWS)]
        self._plain = np.flatnonzero(usable & (layout.roles != Role.CURVED))
        straight = (layout.roles == Role.STRAIGHT) & (layout.owners >= 0) & ~layout.sources[:, -1]
        self._crossed = np.flatnonzero(usable & straight & usable[layout.y])  # with the outcome
        x, shapes = self._columns(state)[:, rows].astype(float), self._shapes(state)[:, rows]
        centres, means = x.mean(axis=1), shapes.mean(axis=1)
        x, shapes = x - centres[:, None], shapes - means[:, None]
        places = np.append(self._plain, self._crossed)
        inverse = inverse_positive(x @ x.T + np.eye(len(x)) / settings.MODEST)
        self._coefs = shapes @ x.T @ inverse
        residuals = shapes - self._coefs @ x
        shares = between_share(residuals, self.clusters[rows])
        between = float(np.average(shares, weights=residuals.var(axis=1) + 1e-12))
        self._intercepts = (means - self._coefs @ centres)[:, None]
        # The clusters' effects look smaller by the degrees of freedom that the regression took.
        count, taken = len(np.unique(self.clusters[rows])), 1 - inverse.diagonal() / settings.MODEST
        inflation = count / max(count - float(taken @ layout.between[places]), 1)
        total = max(float(residuals.var(axis=1).mean()), 1e-6)
        self.within, self.between = total * max(1 - between, 1e-3), total * between * inflation
        counts = np.bincount(bins.of(state.values[rows, j]), None, len(bins))
        self._pearson = _pearson(bins.shapes[:, self._main[0]].astype(float), counts / len(rows))

    def _columns(self, state: State) -> Array:
        crossed = state.predictors[self._crossed] * state.predictors[state.layout.y]
        return np.vstack([state.predictors[self._plain], crossed], dtype=np.float32)

    def _shapes(self, state: State) -> Array:
        values, bins = state.values[:, self._j], self._bins
        return np.array(
            [np.interp(values, bins.donors, bins.donor_shapes[:, a]) for a in self._main]
        )

    def residuals(self, state: State) -> tuple[Array, Array]:
        """basis functions × all the rows, and the fitted values."""
        fitted = self._coefs.astype(np.float32) @ self._columns(state) + self._intercepts
        return self._shapes(state) - fitted, fitted

    def unknown(self, members: Array) -> Array:
        """The variance of a cluster's effect, given so many of its rows."""
        return self.between * self.within / (self.within + members * self.between)

    def correlation(self, members: Array) -> Array:
        """Of the random numbers for the missing values of a cluster."""
        unknown = self.unknown(members)
        return np.interp(unknown / (unknown + self.within), self._pearson, _GRID)


class Given(Enum):
    """Which of the cluster's other members a row's model is given."""

    NONE = auto()  # for a cluster in which the variable is never observed
    OBSERVED = auto()
    ALL = auto()  # in a matched set, whose likelihood needs every row's value anyway
    EARLIER = auto()  # after dropout, where the values are drawn in their order


def _sums(values: Array, given: Given, clusters: Array, seen: Array, order: Array) -> Array:
    """Over the other members that each row is given. ``order`` is by cluster and then by time."""
    if given is Given.EARLIER:
        running, sizes = np.cumsum(values[order]) - values[order], np.bincount(clusters)
        sums = np.empty(len(values))
        sums[order] = running - np.repeat(running[np.cumsum(sizes) - sizes], sizes)
        return sums
    values = values * {Given.NONE: 0, Given.OBSERVED: seen, Given.ALL: 1}[given]
    return np.bincount(clusters, values)[clusters] - values


class MemberUpdate(Update):
    """Of rows within clusters."""

    def __init__(
        self,
        variable: Incomplete,
        state: State,
        effects: ClusterEffects,
        given: Given,
        order: Array,
        missing: Array,
    ) -> None:
        self._effects, self._given, self._order = effects, given, order
        self._seen = ~state.mask[:, variable.j]
        self._counts = self._sums(np.ones(len(missing)))
        alone, served = given is Given.NONE, (self._counts > 0) | (given is Given.NONE)
        # So many predictors are of the members' values, and two more may be of how many they are.
        values = effects.width * {Given.NONE: 0, Given.EARLIER: 2}.get(given, 1)
        self._slots = state.layout.members[: values + 2 * (not alone and effects.width == 1)]
        usable, informative = variable.usable.copy(), variable.informative.copy()
        usable[self._slots[:values]] = informative[self._slots] = True
        super().__init__(
            dataclasses.replace(variable, usable=usable, informative=informative),
            state,
            missing & served,
            self._seen & served,
        )

    def _sums(self, values: Array) -> Array:
        return _sums(values, self._given, self._effects.clusters, self._seen, self._order)

    def predictors(self, state: State) -> Array:
        predictors, effects, order = super().predictors(state), self._effects, self._order
        if self._given is Given.NONE:
            return predictors
        (residuals, fitted), unknown = effects.residuals(state), effects.unknown(self._counts)
        predicted = np.array([self._sums(row) for row in residuals]) * unknown / effects.within
        sd = np.sqrt(effects.between + effects.within)
        columns = [predicted / sd]
        if self._given is Given.EARLIER:  # the latest visit may say more than those before it
            columns.append(np.zeros(residuals.shape))
            columns[-1][:, order[1:]] = (
                residuals[:, order[:-1]] * (self._counts[order[1:]] > 0) / sd
            )
        if effects.width == 1:  # with fewer members a value is less certain, and its slopes flatter
            precision = effects.within / (effects.within + unknown)
            precision -= precision[self._seen].mean()
            columns += [precision * (fitted + predicted) / sd, precision[None]]
        predictors[self._slots] = np.vstack(columns)
        return predictors

    def _condition(self, iteration: Iteration) -> None:
        state, j = iteration.state, self.variable.j
        if self._given is not Given.NONE or j == state.layout.outcome:
            return super()._condition(iteration)
        # A random intercept must not tell the model what the other members' values are.
        blind = iteration.beta.copy()
        blind[state.model.columns_of(state.model.terms_with[j])] = 0.0
        others = state.model.given_others(blind, state.x, state.y, iteration.rng)
        return state.condition(iteration.beta, others)

    def _missingness_correlation(self) -> float:
        rows = self.missing | self.observed
        return between_share(self.missing[None, rows], self._effects.clusters[rows])[0]

    def _turns(self, units: Array) -> list[Array | slice]:
        """A value waits for any other that it depends on."""
        turns = self._counts[units] * (self._given is Given.EARLIER)
        if self._given is Given.ALL:
            by_set = np.argsort(self._effects.clusters[units], kind="stable")
            turns[by_set] = np.arange(len(units)) % _TURNS
        return [np.flatnonzero(turns == turn) for turn in np.unique(turns)]

    def _uniforms(self, units: Array, rng: np.random.Generator) -> Array:
        if self._given in (Given.EARLIER, Given.ALL):
            return super()._uniforms(units, rng)
        clusters, correlation = (
            self._effects.clusters,
            self._effects.correlation(self._counts[units]),
        )
        shared = rng.standard_normal(clusters.max() + 1)[clusters[units]]
        return special.ndtr(rng.normal(np.sqrt(correlation) * shared, np.sqrt(1 - correlation)))


def member_updates(
    variable: Incomplete, state: State, effects: ClusterEffects, times: Array | None, matched: bool
) -> Iterator[Update]:
    """Of the values after dropout, of those with an observed member, and of the rest."""
    clusters, left = effects.clusters, state.mask[:, variable.j].copy()
    order, groups = np.empty(0, np.intp), [(Given.ALL if matched else Given.OBSERVED, left)]
    if times is not None:
        after = after_dropout(clusters, left, times)
        order, groups = np.lexsort((times, clusters)), [(Given.EARLIER, after), *groups]
    for given, marked in [*groups, (Given.NONE, left)]:
        update = MemberUpdate(variable, state, effects, given, order, left & marked)
        enough = given in (Given.NONE, Given.ALL) or update.observed.sum() >= _LEAST_ROWS
        if update.missing.any() and enough:
            left &= ~update.missing
            yield update


class ClusterUpdate(Update):
    """Of a variable that is constant within clusters, so that each cluster gets one value.

    A cluster's predictors are the means of its rows', and its log-likelihood and score the sums.
    """

    def __init__(self, variable: Incomplete, state: State) -> None:
        layout, self._clusters = state.layout, cast(Array, state.layout.clusters)
        self._sizes = np.bincount(self._clusters)
        self._members = rows_by_group(self._clusters, len(self._sizes))
        self._first = np.unique(self._clusters, return_index=True)[1]
        # A cluster's outcomes say so many times less of it than independent ones would.
        self._design_effects = 1 + (self._sizes - 1) * layout.between[layout.y]
        usable, weights = variable.usable.copy(), self._design_effects
        usable[layout.means] = False
        if variable.sampling is not None:
            weights = weights * np.bincount(self._clusters, variable.sampling) / self._sizes
        sampling = weights[self._clusters].astype(np.float32)
        variable = dataclasses.replace(
            variable, usable=usable, informative=usable, sampling=sampling
        )
        known = np.bincount(self._clusters, ~state.mask[:, variable.j]) > 0
        super().__init__(variable, state, ~known, known)
        units = np.flatnonzero(~known)
        self._set(state, units, self._of_units(state.values[:, variable.j])[units])

    def rows(self, units: Array) -> Array:
        return np.concatenate([np.empty(0, np.intp), *(self._members[unit] for unit in units)])

    def _of_units(self, by_row: Array) -> Array:
        return by_row.take(self._first)

    def _set(self, state: State, units: Array, values: Array) -> None:
        state.set(self.variable.j, self.rows(units), np.repeat(values, self._sizes[units]))

    def predictors(self, state: State) -> Array:
        sums = [np.bincount(self._clusters, column) for column in super().predictors(state)]
        return np.array(sums / self._sizes, np.float32)

    def _condition(self, iteration: Iteration) -> None:
        """A random intercept is averaged over, since given it the value could hardly move."""
        iteration.state.condition(iteration.state.model.averaged(iteration.beta))

    def _likelihood(self, state: State, offer: Offer) -> tuple[Array | None, Scores | None]:
        units, sizes = offer.rows, self._sizes[offer.rows]
        sets = np.repeat(np.arange(len(units)) % offer.donors.shape[1], sizes)
        bins = None if offer.bins is None else np.repeat(offer.bins, sizes)
        by_row = Offer(self.rows(units), offer.donors[:, sets], bins, offer.with_scores)
        logs, parts = super()._likelihood(state, by_row)
        if logs is None:
            return None, None
        starts = np.cumsum(sizes) - sizes
        shares = (1 / self._design_effects[units]).astype(np.float32)
        logs = np.add.reduceat(logs, starts, axis=1) * shares
        if parts is None:
            return logs, None
        columns, scores = np.arange(len(state.x)), np.zeros((len(state.x), *logs.shape), np.float32)
        for vector, function, column in zip(*parts[1:], strict=True):
            scores[column] += np.add.reduceat(parts.functions[function] * vector, starts, axis=1)
        return logs, Scores(scores, np.tile(shares, (len(columns), 1)), columns, columns)

    def _spans(self, count: int) -> list[slice]:
        return spans(count, len(self.variable.bins) * self._sizes.mean())

    def probabilities(self, iteration: Iteration, theta: Array, units: Array) -> Array:
        return np.repeat(super().probabilities(iteration, theta, units), self._sizes[units], axis=1)
