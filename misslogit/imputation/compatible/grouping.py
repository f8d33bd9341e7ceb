"""Sorting each variable's missing values into the gaps that share a law."""

from collections.abc import Iterator, Sequence

import numpy as np

from misslogit.arrays import Array
from misslogit.data.dataset import Dataset
from misslogit.data.sampling.clusters import is_cluster_level
from misslogit.exceptions import DataError
from misslogit.imputation.compatible.bins import Bins, bin_count
from misslogit.imputation.compatible.cluster_gaps import ClusterGaps
from misslogit.imputation.compatible.evidence import OwnColumns, OwnOutcome
from misslogit.imputation.compatible.gaps import Gaps, Incomplete
from misslogit.imputation.compatible.mates import ClusterModel, Known, Mates
from misslogit.imputation.compatible.predictors import Predictors
from misslogit.imputation.compatible.state import State
from misslogit.imputation.plan import Plan
from misslogit.numerics.gaussian import Conditional, MissingCells
from misslogit.runtime.blocks import spans

_LEAST_ROWS = 30  # observed ones with a mate, that a law which uses the mates needs
_MAX_VISITS = 30  # rows of a cluster, beyond which gaps are not drawn in their order
# The share of clusters whose gaps must all come last. By chance it is at most a half.
_DROPOUT = 0.7


def stickiness(layout: Predictors, mask: Array) -> Array:
    """rows × variables: roughly, how much of a gap the row's other gaps would explain."""
    free = np.flatnonzero(~layout.basis.design.is_derived)
    shares, precision = np.zeros(mask.shape, np.float16, "F"), layout.precision[np.ix_(free, free)]
    for span in spans(len(mask), len(free)):
        several = span.start + np.flatnonzero(mask[span, free].sum(axis=1) > 1)
        cells = MissingCells(mask[np.ix_(several, free)])
        ratios = Conditional(cells, precision).variances() * np.diag(precision)[cells.columns]
        shares[several[cells.rows], free[cells.columns]] = 1 - 1 / ratios
    return shares


def _after_dropout(
    clusters: Array, gaps: Array, times: Sequence[Array]
) -> tuple[Array, Array] | None:
    """The rows in the order of time, and marks for the gaps after a cluster's last value.

    Time is whichever of some columns puts most gaps last. It is None if none puts enough there.
    """
    sizes, lacking = np.bincount(clusters), np.bincount(clusters, gaps)
    mixed, found = (lacking > 0) & (lacking < sizes), None
    if sizes.max() > _MAX_VISITS or not mixed.any():
        return None
    best = _DROPOUT
    for time in (way * each for each in times for way in (1, -1)):
        last = np.full(len(sizes), -np.inf)
        np.maximum.at(last, clusters[~gaps], time[~gaps])
        after = gaps & (time > last[clusters]) & mixed[clusters]
        if (share := np.mean((np.bincount(clusters, after) == lacking)[mixed])) > best:
            best, found = share, (np.lexsort((time, clusters)), after)
    return found


def _within_clusters(
    column: Incomplete, state: State, model: ClusterModel, gaps: Array, sticky: Array
) -> Iterator[Gaps]:
    """Those after dropout, those with an observed mate, and the rest."""
    left, seen = gaps.copy(), ~gaps
    complete = [
        own for own, mask in zip(state.values.T[:-1], state.mask.T, strict=False) if not mask.any()
    ]
    dropout = _after_dropout(model.clusters, gaps, [*complete, np.arange(len(gaps))])
    kinds = [(Mates(model, Known.OBSERVED, None), gaps), (Mates(model, Known.NONE, None), gaps)]
    if dropout is not None:
        kinds.insert(0, (Mates(model, Known.EARLIER, dropout[0]), dropout[1]))
    for mates, marked in kinds:
        served = (mates.counts > 0) | (mates.known is Known.NONE)
        missing, observed = np.flatnonzero(left & marked & served), np.flatnonzero(seen & served)
        if len(missing) and (len(observed) >= _LEAST_ROWS or mates.known is Known.NONE):
            left[missing] = False
            yield Gaps(column, state, missing, observed, sticky, mates)


def _outcome_gaps(data: Dataset, state: State) -> Iterator[Gaps]:
    layout, weights, observed = state.layout, data.sampling.weights, np.flatnonzero(~data.lost)
    j, bins = layout.outcome, Bins.learn(data.y[observed], data.outcome.variable, 2)
    usable, sampling = layout.usable(j), None if weights is None else weights.astype(np.float32)
    column = Incomplete(j, bins, None, OwnOutcome(), usable, usable, sampling)
    sticky = np.zeros(len(data.y))
    if layout.clusters is None:
        yield Gaps(column, state, np.flatnonzero(data.lost), observed, sticky)
        return
    state.multiply()
    model = ClusterModel(layout, j, bins, observed, usable)
    model.tune(state)
    yield from _within_clusters(column, state, model, data.lost, sticky)


def group_gaps(data: Dataset, plan: Plan, state: State) -> Iterator[Gaps]:
    """In the order of their visits."""
    layout, design, use_outcome = state.layout, data.design, plan.augmentation.use_response
    shares, weights = stickiness(layout, state.mask), data.sampling.weights
    if data.lost.any() and layout.knows_more(data):
        yield from _outcome_gaps(data, state)
    matched = data.sampling.is_matched
    for j in plan.order:
        gaps, sticky = state.mask[:, j], shares[:, j]
        seen = state.values[~gaps, j]
        if not gaps.any() or design.is_derived[j] or np.ptp(seen) == 0:  # a constant stays as it is
            continue
        modelled, usable = use_outcome and design.term_reach[:, j].any(), layout.usable(j)
        usable &= use_outcome | ~layout.sources[:, -1]
        informative = usable.copy()
        informative[layout.y] &= layout.knows_more(data) or not modelled
        bins, model = (
            Bins.learn(seen, data.variables[j], bin_count(len(seen), layout.unexplained(j))),
            None,
        )
        cluster_level = is_cluster_level(data.values[:, j], data.sampling)
        if matched and cluster_level:
            if any(len(design.terms[t].factors) > 1 for t in state.model.terms_with[j]):
                raise DataError(
                    f"{data.names[j]!r} is constant within sets and in an interaction, and whole "
                    "sets lack it. It cannot be imputed there, so leave those sets out."
                )
            modelled = False  # it cancels from the likelihood
        if layout.clusters is not None and not cluster_level:
            model = ClusterModel(layout, j, bins, np.flatnonzero(~gaps), usable)
            model.tune(state)
            if not bins.exact:
                bins = Bins.learn(
                    seen,
                    data.variables[j],
                    bin_count(len(seen), min(layout.unexplained(j), model.within)),
                )
        column = Incomplete(
            j,
            bins,
            plan.steps[j].bounds,
            OwnColumns(state.model, j, bins.donors) if modelled else None,
            usable,
            informative,
            None if weights is None else weights.astype(np.float32),
            j in data.censored_limits,
        )
        if cluster_level:
            yield ClusterGaps(column, state, ~gaps, sticky)
        elif model is not None and matched:
            mates = Mates(model, Known.ALL, None)
            yield Gaps(column, state, np.flatnonzero(gaps), model.observed, sticky, mates)
        elif model is not None:
            yield from _within_clusters(column, state, model, gaps, sticky)
        else:
            yield Gaps(column, state, np.flatnonzero(gaps), np.flatnonzero(~gaps), sticky)
