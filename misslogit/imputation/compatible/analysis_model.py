"""The analysis model as a factor of the compatible imputer: p(y | design, auxiliaries; β)."""

import itertools
from collections.abc import Iterable
from functools import partial

import numpy as np

from misslogit.arrays import Array
from misslogit.data.dataset import Dataset
from misslogit.data.formula.design import Design
from misslogit.data.reading.variables import two_codes
from misslogit.data.regressors import Regressors
from misslogit.data.sampling.clusters import is_cluster_level
from misslogit.imputation.compatible.batched import (
    ONE_STEP,
    Curvature,
    Loss,
    Preconditioner,
    minimise,
)
from misslogit.imputation.compatible.features import Features
from misslogit.imputation.compatible.state import State, put, standardised
from misslogit.numerics.linear import (
    column_scales,
    independent_columns,
    some_rows,
    standardise,
    weighted_gram,
)
from misslogit.numerics.regression.links import Link
from misslogit.numerics.regression.solvers import mackay
from misslogit.runtime.blocks import Blocks, ByGroup, spans

# Of the linear predictor. With a flat prior, the noise in β would add to the small-sample bias.
_PRIOR_VARIANCE = 3.5
_CLUSTER_GUESS = 0.3
_SAMPLE_ROWS = 5000
_STANDS_IN = 0.1  # a partial R²
_WITHIN = 0.2  # of the outcome's variance
_TOL = 0.02  # of the Newton decrement, for each coefficient


def _balanced(design: Design, completed: Array) -> Array:
    """Design rows in which the levels of every category, or 0/1 variable, are equally common."""
    rng = np.random.default_rng(0)
    sample = completed[rng.integers(len(completed), size=_SAMPLE_ROWS)]
    for column, whole, variable in zip(sample.T, completed.T, design.variables, strict=True):
        distinct = np.unique(whole) if variable.categorical else two_codes(whole)
        if distinct is not None:
            column[:] = distinct[rng.integers(len(distinct), size=len(column))]
    return design.matrix(sample)


def _stand_in_for_outcome(
    data: Dataset, features: Features, completed: Array, columns: Array
) -> bool:
    """Whether weights, strata or auxiliaries explain much of what the formula leaves of y.

    Case-control weights do, and so does a proxy of the outcome. Given those, y would say little
    about x, and the interactions would be lost. They then inform the first factor alone.
    """
    if not len(columns):
        return False
    rows = np.arange(len(data.y))[some_rows(len(data.y), _SAMPLE_ROWS)]
    added = (
        State(features.basis, [completed], data.mask, np.zeros(1)).predictors(columns, rows)[0].T
    )
    known = np.column_stack([np.ones(len(rows)), data.design.matrix(completed[rows])])
    variances = []
    for x in (known, np.hstack([known, added])):
        z = standardise(np.nan_to_num(x, posinf=0.0, neginf=0.0)).z
        left = data.y[rows] - z @ np.linalg.lstsq(z, data.y[rows], rcond=None)[0]
        variances.append(left @ left / max(len(rows) - z.shape[1], 1))
    return bool(variances[1] < (1 - _STANDS_IN) * variances[0])


def _decide_outcome(data: Dataset, clusters: Array) -> bool:
    """Whether y is all but constant within clusters, whose effects would leave nothing to x."""
    sizes = np.bincount(clusters)
    left = data.y - (np.bincount(clusters, data.y) / sizes)[clusters]
    within = left @ left / max(len(left) - len(sizes), 1)
    gaps = itertools.compress(data.values.T, data.incomplete)
    return within < _WITHIN * data.y.var() and not any(
        is_cluster_level(column, data.sampling) for column in gaps
    )


def _product(beta: Array, x: Array) -> Array:
    """chains × rows, in the precision of x."""
    return (beta[:, None, : x.shape[1]].astype(x.dtype) @ x)[:, 0]


class OutcomeModel:
    """The regression on standardised columns: the design, then indicators and auxiliaries.

    With clusters, β ends with a shrunken effect for each.

    Its prior is on the linear predictor, so it does not depend on how the columns are coded.
    It is weak, and keeps a separated fit finite. It gives way where the data contradict it: a very
    skewed variable, such as a laboratory value, can have a huge slope per standard deviation.
    """

    def __init__(
        self,
        data: Dataset,
        regressors: Regressors,
        link: Link,
        ridge: float,
        features: Features,
        completed: Array,
    ) -> None:
        design, self.link, self.sign = data.design, link, (2 * data.y - 1).astype(np.float32)
        self.design, self.terms = design, np.arange(len(design.terms))
        x = design.matrix(completed[some_rows(len(completed), (10 * _SAMPLE_ROWS))])
        self.centres, self.scales = column_scales(x)
        balanced = _balanced(design, completed)
        if len(x) < len(completed):  # then a rare level may not be among those rows
            self.scales = np.where(self.scales > 0, self.scales, column_scales(balanced)[1])
        self.scales[data.aliased] = 0.0
        z = standardised(balanced.T[None], self.centres, self.scales)[0]
        self.scales[~independent_columns(z @ z.T)] = 0.0
        z = (z - z.mean(axis=1, keepdims=True)) * (self.scales > 0)[:, None]
        self._spread = z @ z.T / z.shape[1]
        self.fixed = np.vstack([np.ones(len(data.y), bool), data.mask[:, regressors.indicators].T])
        self.auxiliary, self.clusters = features.confounders(~data.modelled), features.clusters
        self.is_marginal = _stand_in_for_outcome(data, features, completed, self.auxiliary)
        if self.is_marginal:
            self.auxiliary = self.auxiliary[:0]
        self.moved_by = features.sources[self.auxiliary]  # auxiliary columns × variables
        if self.clusters is not None and _decide_outcome(data, self.clusters):
            self.clusters = None
        offset = design.offset(data.values)
        self.offset = np.broadcast_to(np.float32(offset - np.mean(offset)), len(data.y))
        self.effects = 0 if self.clusters is None else int(self.clusters.max()) + 1
        self.variance = _CLUSTER_GUESS  # of those, which the pilot chain estimates
        rest = [
            0.01,
            *[0.2] * len(regressors.indicators),
            *[len(self.auxiliary) / 4] * len(self.auxiliary),
        ]
        self._ridge = np.append(np.where(self.scales > 0, ridge + 1e-8, 1.0), rest)
        self._set_prior(_PRIOR_VARIANCE)

    def _set_prior(self, variance: float) -> None:
        self._prior_variance, p = variance, len(self.scales)
        self.precision = np.diag(self._ridge)
        self.precision[:p, :p] += self._spread * np.count_nonzero(self.scales) / variance
        self.root = np.linalg.cholesky(self.precision)

    def _loosen_prior(self, beta: Array) -> float:
        """Widen it for a large β, as far as the events can bear. Returns the log of the change."""
        slopes, earlier = beta[: len(self.scales)], self._prior_variance
        events = min(np.sum(self.sign > 0), np.sum(self.sign < 0))
        bearable = 2 * events / max(np.count_nonzero(self.scales), 1)
        wanted = 2 * slopes @ self._spread @ slopes - _PRIOR_VARIANCE
        self._set_prior(max(min(wanted, bearable), _PRIOR_VARIANCE))
        return float(np.log(self._prior_variance / earlier))

    def design_columns(self, state: State, terms: Array, rows: Array) -> tuple[Array, Array]:
        """Which columns some terms have, and their standardised values."""
        chosen = np.zeros(len(self.terms), bool)
        chosen[terms] = True
        own = np.flatnonzero(chosen[self.design.term_of])
        return own, standardised(state.columns(terms, rows), self.centres[own], self.scales[own])

    def matrix(self, state: State) -> Array:
        """chains × columns × rows, in single precision."""
        p, n = len(self.scales), len(self.sign)
        x = np.empty((state.chains, len(self.precision), n), np.float32)
        x[:, p : p + len(self.fixed)] = self.fixed
        for span in spans(n, x[..., 0].size):
            rows = np.arange(span.start, span.stop)
            x[:, :p, span] = self.design_columns(state, self.terms, rows)[1]
            x[:, p + len(self.fixed) :, span] = state.predictors(self.auxiliary, rows)
        return x

    def beyond_columns(self, beta: Array, rows: Array | slice) -> Array:
        """What the offset and the clusters add to some rows' linear predictors."""
        if self.clusters is None:
            return self.offset[rows]
        return self.offset[rows] + beta[:, len(self.precision) + self.clusters[rows]]

    def _linear(self, x: Array, beta: Array, rows: slice) -> Array:
        eta = _product(beta, x[:, :, rows])
        eta += self.beyond_columns(beta, rows)
        return eta

    def _reach(self, step: Array) -> Array:
        """For each chain, about the most that a step in β changes a linear predictor."""
        slopes, effects = np.split(np.abs(step), [len(self.precision)], axis=1)
        return 4 * np.linalg.norm(slopes, axis=1) + effects.max(axis=1, initial=0.0)

    def _sums(self, rows: slice, *arrays: Array) -> list[ByGroup]:
        """Of each array, by cluster, if there are any."""
        if self.clusters is None:
            return []
        return [ByGroup.of(each, self.clusters[rows], self.effects) for each in arrays]

    def _blocks(self, x: Array, n_jobs: int | None) -> Blocks[slice]:
        return Blocks(lambda span: span, spans(x.shape[2], 10 * len(x)), n_jobs)

    def _loss(self, x: Array, weights: Array, pull: Array | float, n_jobs: int | None) -> Loss:
        def likelihood(beta: Array, rows: slice) -> list[Array | ByGroup]:
            sign, own = self.sign[rows], weights[:, rows]
            log_cdf, slope, _ = self.link.log_cdf_derivatives(sign * self._linear(x, beta, rows))
            residuals = own * sign * slope.astype(x.dtype)
            value = np.sum(own * log_cdf, axis=1, dtype=float)
            return [
                value,
                (x[:, :, rows] @ residuals[:, :, None])[:, :, 0],
                *self._sums(rows, residuals),
            ]

        def evaluate(beta: Array) -> tuple[Array, Array]:
            (value, *scores), p = blocks.totals(partial(likelihood, beta)), x.shape[1]
            prior = np.hstack([beta[:, :p] @ self.precision, beta[:, p:] / self.variance])
            return np.sum((prior / 2 - pull) * beta, axis=1) - value, prior - pull - np.hstack(
                scores
            )

        blocks = self._blocks(x, n_jobs)
        return evaluate

    def _precondition(
        self, x: Array, beta: Array, n_jobs: int | None
    ) -> tuple[Array, Preconditioner]:
        def information(rows: slice) -> list[Array | ByGroup]:
            z = (self.sign[rows] * self._linear(x, beta, rows)[0]).astype(float)
            weights, own = self.link.log_cdf_derivatives(z)[2], x[0, :, rows].T
            return [weighted_gram(own, weights), *self._sums(rows, weights, own.T * weights)]

        (gram, *effects), p = self._blocks(x, n_jobs).totals(information), x.shape[1]
        curvature = Curvature(np.arange(p)[None], (gram + self.precision)[None], *effects)
        ridge = np.append(np.zeros(p), np.full(self.effects, 1 / self.variance))
        return curvature.blocks[0], Preconditioner.of(curvature, ridge)

    def tune(self, x: Array, beta: Array, n_jobs: int | None) -> tuple[Array, Preconditioner]:
        """One chain's mode and the inverse of its Hessian, and with them the priors' variances."""
        loss = self._loss(x, np.ones_like(x[:, 0]), 0.0, n_jobs)
        for _ in range(8):
            (hessian, precondition), p = self._precondition(x, beta, n_jobs), x.shape[1]
            before, beta = beta, minimise(loss, beta, precondition, _TOL, 10, reach=self._reach)
            earlier, moved = self.variance, (beta - before)[0, :p]
            determined, guess = 1 - precondition.variances[p:] / earlier, np.array([_CLUSTER_GUESS])
            self.variance = mackay(beta[0, p:], determined, np.zeros(self.effects, int), guess)[0]
            changes = np.log(self.variance / earlier), self._loosen_prior(beta[0])
            if moved @ hessian @ moved < p and np.abs(changes).max() < 0.15:
                break
        return beta, self._precondition(x, beta, n_jobs)[1] if self.effects else precondition

    def draw(
        self,
        x: Array,
        beta: Array,
        precondition: Preconditioner,
        weights: Array,
        rng: np.random.Generator,
        kept: bool,
        n_jobs: int | None,
    ) -> Array:
        """By the Bayesian bootstrap, like the parameters of the first factor."""
        normals, p = rng.standard_normal(beta.shape), x.shape[1]
        pull = np.hstack([normals[:, :p] @ self.root.T, normals[:, p:] / np.sqrt(self.variance)])
        return minimise(
            self._loss(x, weights, pull, n_jobs),
            beta,
            precondition,
            (_TOL if kept else ONE_STEP) * beta.shape[1],
            reach=self._reach,
        )


class Regression:
    """The outcome's model in some chains, with its linear predictor kept up to date."""

    def __init__(self, model: OutcomeModel, state: State, beta: Array) -> None:
        self.model, self.x = model, model.matrix(state)
        self.move_to(beta)

    def move_to(self, beta: Array) -> None:
        self.beta, (chains, width, n) = beta, self.x.shape
        # In double precision, since a term such as a ratio may be huge and then be taken away.
        self._eta = np.empty((chains, n))
        for rows in spans(n, chains * width):
            self._eta[:, rows] = _product(beta, self.x[:, :, rows].astype(float))

    def linear(self, rows: Array, without: Iterable[int] = ()) -> Array:
        """chains × rows: the linear predictor, perhaps without some columns."""
        eta = self._eta.take(rows, axis=1)
        for column in without:
            eta -= self.beta[:, column, None] * self.x[:, column].take(rows, axis=1)
        eta += self.model.beyond_columns(self.beta, rows)
        return eta

    def refresh(self, state: State, j: int, terms: Array, rows: Array) -> None:
        """Compute again some rows' columns for these terms, and the auxiliaries that j moves."""
        model, eta, width = self.model, self._eta.take(rows, axis=1), self.x.shape[1]
        parts = [model.design_columns(state, terms, rows)] if len(terms) else []
        if len(moved := np.flatnonzero(model.moved_by[:, j])):
            first = width - len(model.auxiliary)
            parts.append((first + moved, state.predictors(model.auxiliary[moved], rows)))
        for columns, values in parts:
            for column, new in zip(columns, values.astype(np.float32).swapaxes(0, 1), strict=True):
                own = self.x[:, column]
                change = np.subtract(new, own.take(rows, axis=1), dtype=float)
                eta += self.beta[:, column, None] * change
                put(own, rows, new)
        put(self._eta, rows, eta)
