"""An incomplete variable of the compatible imputer, with all that stays fixed while it is drawn."""

from collections.abc import Callable
from typing import cast

import numpy as np

from misslogit.arrays import Array
from misslogit.data.dataset import Dataset
from misslogit.imputation.compatible.analysis_model import OutcomeModel, Regression
from misslogit.imputation.compatible.bins import Bins, bin_count
from misslogit.imputation.compatible.features import FREE, Features
from misslogit.imputation.compatible.odds_ratio import Tuning
from misslogit.imputation.compatible.reach import Reach
from misslogit.imputation.compatible.state import State
from misslogit.imputation.plan import Step
from misslogit.numerics.gaussian import Conditional, MissingCells, rows_by_group
from misslogit.numerics.kernels.imputers import BinnedRows
from misslogit.runtime.blocks import Blocks, spans

# For chains × candidates × units of donors, or None for the bins: the chance of the outcomes.
Chances = Callable[[Array | None], Array | None]

_TILT = 0.05  # its prior variance, by which a small sample falls back on the analysis model
_HESSIAN_ROWS = 4000  # or a twenty-fifth of them, up to ten times as many
_TELLING_ROWS = 50  # of a rare bin or level, in that sample
_COUPLED = 0.4  # the share of a missing value's variance that the row's other missing ones explain


def stickiness(features: Features, mask: Array) -> Array:
    """rows × variables: roughly, how much of a missing value the row's other gaps would explain."""
    free, shares = np.flatnonzero(~features.design.is_derived), np.zeros(mask.shape, np.float32)
    precision = features.precision[np.ix_(free, free)]
    for span in spans(len(mask), len(free)):
        several = span.start + np.flatnonzero(mask[span, free].sum(axis=1) > 1)
        cells = MissingCells(mask[np.ix_(several, free)])
        ratios = Conditional(cells, precision).variances() * np.diag(precision)[cells.columns]
        shares[several[cells.rows], free[cells.columns]] = 1 - 1 / ratios
    return shares


class Target:
    """A variable of the rows. Its units, which each get one value, are the rows."""

    def __init__(
        self,
        j: int,
        step: Step,
        data: Dataset,
        features: Features,
        outcome: OutcomeModel | None,
        sticky: Array,
    ) -> None:
        values, self.j, units = data.values[:, j], j, self._units(data)
        self.missing, observed = units[data.mask[units, j]], units[~data.mask[units, j]]
        count = bin_count(len(observed), features.unexplained(j))
        bins = self.bins = Bins.learn(values[observed], data.variables[j], count)
        self.observed = observed.astype(np.min_scalar_type(len(values)))
        self.labels = bins.of(values[observed]).astype(np.min_scalar_type(len(bins)))
        self.sizes, self.rows_per_unit = np.bincount(self.labels), len(values) / len(units)
        modelled = data.design.term_reach[:, j].any()
        tilt = 0.0 if outcome is None else _TILT if modelled and not outcome.is_marginal else FREE
        self.clusters = features.clusters if len(units) == len(values) else None
        self.model, self.columns = features.model(j, bins, tilt, self.clusters is not None)
        self.reach = Reach(outcome, j, bins) if outcome and modelled else None
        self.scores = bins.scores.T.astype(np.float32)
        # The donors of each bin that are within the bounds.
        low, high = (-np.inf, np.inf) if step.bounds is None else step.bounds
        inside = np.searchsorted(bins.donors, low), np.searchsorted(bins.donors, high, "right")
        self.starts = np.clip(bins.starts, min(inside[0], inside[1] - 1), inside[1])
        self.allowed = (np.diff(self.starts) / np.diff(bins.starts)).astype(np.float32)[:, None]
        # Adler's (1981) overrelaxation, at the strength that is best for a Gaussian pair.
        self.coupled = units[sticky[units] > _COUPLED]
        free = np.sqrt(1 - np.minimum(sticky[self.coupled], 0.995))
        self.overshoot = (1 - free) / (1 + free)

    def _units(self, data: Dataset) -> Array:
        """A row of each unit."""
        return np.arange(len(data.y))

    def clusters_of(self, units: Array) -> Array | None:
        return None if self.clusters is None else self.clusters.take(units)

    def spans(self, count: int, chains: int) -> list[slice]:
        """Blocks of so many units."""
        width = max(len(self.bins), len(self.columns) / 4)
        return spans(count, chains * self.rows_per_unit * width)

    def fitted_rows(
        self,
        state: State,
        regression: Regression | None,
        weights: Array | None,
        n_jobs: int | None,
        chosen: Array | slice = slice(None),
    ) -> Blocks[BinnedRows]:
        """All or some of the observed units. ``weights`` is chains × rows."""
        observed, labels = self.observed[chosen], self.labels[chosen]

        def block(span: slice) -> BinnedRows:
            units = observed[span].astype(np.intp)
            psi, chances = self.predictors(state, units), self.chances(state, regression, units)
            own = None if weights is None else weights[:, units]
            bins = labels[None, span].astype(np.intp)
            return BinnedRows(psi, bins, chances(None), self.clusters_of(units), own)

        return Blocks(block, self.spans(len(observed), state.chains), n_jobs)

    def _telling_sample(self, state: State, size: int) -> tuple[Array, Array]:
        """About so many observed units to stand for all in a Hessian, and their chances.

        A plain sample would miss a rare bin, level or outcome, and find no curvature there. So a
        unit's chance rises with its share of any predictor's sum of squares.
        """
        blocks = self.spans(len(self.observed), 1)

        def squares(span: slice) -> Array:
            return np.square(self.predictors(state, self.observed[span].astype(np.intp))[0])

        totals = sum(squares(span).sum(axis=1, dtype=float) for span in blocks)
        scales, found = (1 / np.maximum(totals, 1e-6)).astype(np.float32)[:, None], []
        rng = np.random.default_rng(0)
        for span in blocks:
            shares = np.max(squares(span) * scales, axis=0, initial=0.0)
            shares = np.maximum(shares, 1 / self.sizes[self.labels[span]])
            chances = np.clip(_TELLING_ROWS * shares, size / len(self.observed), 1)
            chosen = np.flatnonzero(rng.random(len(chances)) < chances)
            found.append((span.start + chosen, chances[chosen]))
        chosen, chances = map(np.concatenate, zip(*found, strict=True))
        return chosen, chances

    def tune(
        self,
        state: State,
        regression: Regression | None,
        earlier: Tuning | None,
        n_jobs: int | None,
    ) -> Tuning:
        """What one chain's rows say of the parameters."""
        model, count = self.model, len(self.observed)
        rows = sample = self.fitted_rows(state, regression, None, n_jobs)
        start = (earlier.mode, earlier.variances) if earlier else model.first_guess(self.sizes)
        size = int(np.clip(count // 25, _HESSIAN_ROWS, 10 * _HESSIAN_ROWS))
        if count >= 2 * size and self.clusters is None:
            chosen, chances = self._telling_sample(state, size)
            weights = np.zeros((1, len(state.mask)), np.float32)
            weights[0, self.observed[chosen]] = 1 / chances
            sample = self.fitted_rows(state, regression, weights, n_jobs, chosen)
            if not earlier:  # most of the way to the mode can be gone on the sample
                few = self.fitted_rows(state, regression, weights * (size / count), n_jobs, chosen)
                rough = model.tune(few, few, *start)
                start = rough.mode, rough.variances
        return model.tune(rows, sample, *start)

    def typical(self, state: State, theta: Array) -> Array:
        """d × bins: one chain's Γψ, averaged over the observed units of each bin."""
        totals = np.zeros((len(self.scores), len(self.bins)))
        for span in [] if self.bins.exact else self.spans(len(self.observed), 1):
            tilts = self.tilts(state, theta, self.observed[span].astype(np.intp))
            totals += [np.bincount(self.labels[span], each, len(self.bins)) for each in tilts[0]]
        return (totals / self.sizes).astype(np.float32)

    def predictors(self, state: State, units: Array) -> Array:
        return state.predictors(self.columns, units)

    def tilts(self, state: State, theta: Array, units: Array) -> Array:
        """Γψ for some units."""
        tilts = state.product(self.model.gamma(theta), self.columns, units)
        clusters = self.clusters_of(units)
        return tilts if clusters is None else tilts + self.model.shifts(theta, clusters)

    def chances(self, state: State, regression: Regression | None, units: Array) -> Chances:
        """The chance of some units' outcomes, at any candidates."""
        if self.reach is None or regression is None:
            return lambda donors: None
        return self.reach.at(state, regression, units).chances

    def set(self, state: State, regression: Regression | None, units: Array, values: Array) -> None:
        """Give some units new values."""
        state.set(self.j, units, values)
        if regression:
            regression.refresh(state, self.j, self.reach.terms if self.reach else units[:0], units)


class ClusterTarget(Target):
    """A variable that is constant within clusters. It is drawn once for each, from all its rows.

    A cluster's effect on the outcome and such a variable explain the same thing, so each would
    hold the other in place. The effect therefore gives way as the variable moves, by as much as
    the cluster's rows have determined their sum.
    """

    def _units(self, data: Dataset) -> Array:
        self._cluster = cast(Array, data.sampling.clusters)
        self._members = rows_by_group(self._cluster, int(self._cluster.max()) + 1)
        self._information = np.bincount(self._cluster) * data.y.var()
        return np.unique(self._cluster, return_index=True)[1]

    def _rows(self, units: Array) -> tuple[Array, Array, Array]:
        """The clusters' rows, how many each has, and where each one's start."""
        members = [self._members[cluster] for cluster in self._cluster[units]]
        sizes = np.array([len(rows) for rows in members])
        return np.concatenate(members), sizes, np.cumsum(sizes) - sizes

    def _giving_way(self, outcome: OutcomeModel, units: Array) -> Array:
        information = self._information[self._cluster[units]]
        return information / (information + 1 / outcome.variance)

    def predictors(self, state: State, units: Array) -> Array:
        rows, sizes, starts = self._rows(units)
        totals = np.add.reduceat(state.predictors(self.columns, rows), starts, axis=2)
        return totals / sizes.astype(np.float32)

    def tilts(self, state: State, theta: Array, units: Array) -> Array:
        return self.model.tilts(theta, self.predictors(state, units))

    def chances(self, state: State, regression: Regression | None, units: Array) -> Chances:
        if self.reach is None or regression is None:
            return lambda donors: None
        (rows, sizes, starts), outcome = self._rows(units), regression.model
        signed = self.reach.at(state, regression, rows).predictors
        sign, now = outcome.sign[rows], regression.linear(rows)[:, None]
        effects = regression.beta[:, None, len(outcome.precision) + self._cluster[units]]

        def chances(donors: Array | None) -> Array:
            z = signed(None if donors is None else np.repeat(donors, sizes, axis=2))
            moves = np.add.reduceat(sign * z - now, starts, axis=2) / sizes
            moves *= self._giving_way(outcome, units)
            logs = outcome.link.log_cdf(z - sign * np.repeat(moves, sizes, axis=2))
            logs = np.add.reduceat(logs, starts, axis=2) - (effects - moves) ** 2 / (
                2 * outcome.variance
            )
            return np.exp(np.maximum(logs - logs.max(axis=1, keepdims=True), -30)).astype(
                np.float32
            )

        return chances

    def set(self, state: State, regression: Regression | None, units: Array, values: Array) -> None:
        (rows, sizes, starts), moved = self._rows(units), regression if self.reach else None
        before = moved.linear(rows) if moved else 0.0
        super().set(state, regression, rows, np.repeat(values, sizes, axis=1))
        if moved:
            moves = np.add.reduceat(moved.linear(rows) - before, starts, axis=1) / sizes
            places = len(moved.model.precision) + self._cluster[units]
            moved.beta[:, places] -= moves * self._giving_way(moved.model, units)

    def level(self, state: State) -> None:
        """Give every row of a cluster the starting value of its first."""
        rows, sizes, _ = self._rows(self.missing)
        state.set(self.j, rows, np.repeat(state.values[self.j][:, self.missing], sizes, axis=1))
