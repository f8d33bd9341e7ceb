"""The semiparametric odds-ratio model of Chen (2004), for a variable cut into K bins.

    p(bin k | row i) ∝ exp(λₖ + φₖᵀ Γ ψᵢ) · Lₖᵢ

φ (K × d) scores the bins, ψ (q × n) holds the predictors, and L is a known factor: the likelihood
of the row's outcome if its value lay in the bin. The parameters θ are λ and then the entries of Γ
that are in use. Those fall into groups, each with a normal prior whose variance is estimated.
With clusters, θ ends with an effect for each, which is added to Γψ and belongs to the last group.

Arrays have a leading axis of chains and a last one of rows, and are in single precision.
"""

import math
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np
from numpy.typing import DTypeLike

from misslogit.arrays import Array
from misslogit.imputation.compatible.batched import (
    ONE_STEP,
    Curvature,
    Loss,
    Preconditioner,
    minimise,
)
from misslogit.numerics.kernels.imputers import (
    BinnedRows,
    bin_deviance,
    bin_odds,
    draw_bins,
    ragged_product,
)
from misslogit.numerics.linear import weighted_gram
from misslogit.numerics.regression.solvers import mackay
from misslogit.runtime.blocks import Blocks, ByGroup
from misslogit.storage.records import record

_FULL_HESSIAN = 500  # parameters, beyond which each level of a category gets a block of its own
_ROUNDING = 1e-5  # added to a Hessian's diagonal, as a share of it
_FLAT = 1e-3  # the curvature that stands in for a prior on λ
_TOL = 0.05  # of the Newton decrement, for each parameter
_ROUNDS = 8
_FAR = 30  # in log odds: a move of the mode that needs a pass over the rows
_UPDATES = 3  # of the variances, in a round
_LARGE = 150  # parameters, beyond which a stale Hessian is too poor for a step on trust


@record("odds_ratio_model")
class OddsRatioModel:
    scores: Array  # φ
    groups: Array  # d × q: the group of each entry of Γ, or -1 if it is held at zero
    guesses: Array  # for each group, a variance that counts as one coefficient's worth of data
    # How many of the first scores vary by cluster, and the number of clusters.
    effects: tuple[int, int] = (0, 0)

    @cached_property
    def _used(self) -> Array:
        """The entries of Γ that are in θ."""
        return np.flatnonzero(self.groups >= 0)

    @cached_property
    def _fixed(self) -> int:
        return len(self.scores) + len(self._used)

    @cached_property
    def _group(self) -> Array:
        """Of each parameter after λ."""
        return np.append(
            self.groups.take(self._used), np.full(math.prod(self.effects), len(self.guesses) - 1)
        )

    @property
    def size(self) -> int:
        return len(self.scores) + len(self._group)

    @property
    def is_large(self) -> bool:
        return self._fixed > _LARGE

    @cached_property
    def _shared(self) -> int:
        """The predictors after this many act through the first score alone, which is quicker."""
        later = np.flatnonzero(np.any(self.groups[1:] >= 0, axis=0))
        return int(later[-1]) + 1 if len(later) else 0

    def gamma(self, theta: Array, dtype: DTypeLike = np.float32) -> Array:
        """Γ, which is chains × d × q."""
        gamma = np.zeros((len(theta), self.groups.size), dtype)
        gamma[:, self._used] = theta[:, len(self.scores) : self._fixed]
        return gamma.reshape(len(theta), *self.groups.shape)

    def shifts(self, theta: Array, clusters: Array, dtype: DTypeLike = np.float32) -> Array:
        """chains × d × n: what their clusters add to some rows' Γψ."""
        effects = np.zeros((len(theta), len(self.groups), len(clusters)), dtype)
        own = theta[:, self._fixed :].reshape(len(theta), *self.effects)
        effects[:, : self.effects[0]] = own[:, :, clusters]
        return effects

    def tilts(self, theta: Array, psi: Array, clusters: Array | None = None) -> Array:
        """Γψ, which is chains × d × n."""
        tilts = ragged_product(self.gamma(theta, psi.dtype), self._shared, psi)
        return tilts if clusters is None else tilts + self.shifts(theta, clusters, psi.dtype)

    def weights(self, theta: Array, tilts: Array, factor: Array | None = None) -> Array:
        """Proportional to each row's probabilities of the bins."""
        return bin_odds(self.scores, theta[:, : len(self.scores)], tilts, factor)

    def draw(self, theta: Array, psi: Array, uniforms: Array) -> Array:
        """Each row's bin. It is in double precision, since how BLAS rounds depends on the rest."""
        tilts = self.tilts(theta, psi.astype(float))
        return draw_bins(self.scores, theta[:, : len(self.scores)], tilts, uniforms)

    def reach(self, step: Array) -> Array:
        """For each chain, about the most that a step in θ changes a row's log odds of a bin."""
        levels = np.abs(step[:, : len(self.scores)]).max(axis=1)
        effects = np.abs(step[:, self._fixed :]).max(axis=1, initial=0.0)
        tilts = np.array([2 * np.linalg.norm(step[:, own], axis=1) + effects for own in self._own])
        return levels + (np.abs(self.scores) @ tilts).max(axis=0)

    def _deviance(self, theta: Array, rows: BinnedRows) -> list[Array | ByGroup]:
        """Minus a block's log-likelihood, and the parts of its gradient."""
        levels, gamma = theta[:, : len(self.scores)], self.gamma(theta, rows.psi.dtype)
        shifts = None if rows.clusters is None else self.shifts(theta, rows.clusters, gamma.dtype)
        value, by_level, cross, residuals = bin_deviance(
            self.scores, levels, gamma, self._shared, shifts, rows
        )
        cross = cross.reshape(len(theta), -1).take(self._used, axis=1)
        parts: list[Array | ByGroup] = [value, by_level, cross]
        if rows.clusters is not None:
            varying, units = self.effects
            parts.append(ByGroup.of(residuals[:, :varying], rows.clusters, units))
        return parts

    def loss(self, rows: Blocks[BinnedRows], precision: Array, centre: Array) -> Loss:
        """Minus the log posterior, with a prior mean for each chain."""

        def evaluate(theta: Array) -> tuple[Array, Array]:
            value, *parts = rows.totals(partial(self._deviance, theta))
            gradient = np.hstack([part.reshape(len(theta), -1) for part in parts])
            pull = precision * (theta - centre)
            return value + np.sum(pull * (theta - centre), axis=1) / 2, gradient + pull

        return evaluate

    @cached_property
    def _own(self) -> list[Array]:
        """For each score, where its entries of Γ are in θ."""
        score = self._used // max(self.groups.shape[1], 1)
        return [len(self.scores) + np.flatnonzero(score == a) for a in range(len(self.groups))]

    @property
    def _by_level(self) -> bool:
        return self._fixed > _FULL_HESSIAN and len(self.scores) == len(self.groups)

    def _information(self, theta: Array, rows: BinnedRows) -> list[Array | ByGroup]:
        """A block's part of the Hessian. With clusters, their diagonal and cross terms follow."""
        (count, d), (varying, units), own = self.scores.shape, self.effects, self._own
        tilts = self.tilts(theta, rows.psi, rows.clusters)
        chances = self.weights(theta, tilts, rows.factor)[0].astype(float)
        chances /= chances.sum(axis=0)
        centres, clustered = self.scores.T @ chances, list[Array | ByGroup]()
        if rows.clusters is not None:
            # Between the levels of a category, an upper bound stands in for the cross terms.
            squares = (self.scores[:, :varying] ** 2).T @ chances
            spread = squares - (varying == 1) * centres[:varying] ** 2
            clustered.append(ByGroup.of(spread, rows.clusters, units))
        weights = np.ones(len(chances.T)) if rows.weights is None else rows.weights[0]
        psi = [rows.psi[0] if used.all() else rows.psi[0, used] for used in self.groups >= 0]
        single = partial(np.asarray, dtype=tilts.dtype)
        if self._by_level:
            x = np.vstack([np.ones_like(psi[0][:1]), psi[0]]).T
            blocks = [weighted_gram(x, single(weights * p * (1 - p))) for p in chances]
            return [np.array(blocks), *clustered]
        total = np.zeros((self._fixed, self._fixed))
        total[:count, :count] = np.diag(chances @ weights) - weighted_gram(chances.T, weights)
        for a in range(d):
            # The covariances of this score with each bin's indicator, and with each score.
            tilted = (self.scores[:, a, None] - centres[a]) * chances * weights
            covariances = single(self.scores.T @ tilted)
            total[:count, own[a]] = single(tilted) @ psi[a].T
            total[np.ix_(own[a], own[a])] = weighted_gram(psi[a].T, np.abs(covariances[a]))
            for b in range(a + 1, d):
                total[np.ix_(own[a], own[b])] = psi[a] @ (covariances[b] * psi[b]).T
            if rows.clusters is not None and a < varying:
                moments = np.vstack([tilted, *map(np.multiply, covariances, psi)])
                clustered.append(ByGroup.of(moments, rows.clusters, units))
        total = np.triu(total) + np.triu(total, 1).T
        return [total[None], *clustered]

    def hessian(self, theta: Array, rows: Blocks[BinnedRows]) -> Curvature:
        """One chain's information. Without clusters, a weighted sample of its rows will do."""
        blocks, *clustered = rows.totals(partial(self._information, theta))
        np.einsum("bii->bi", blocks)[...] *= 1 + _ROUNDING
        places = np.arange(self._fixed)[None]
        if self._by_level:
            places = np.column_stack([np.arange(len(self.scores)), self._own])
        diagonal = clustered[0].ravel() if clustered else np.empty(0)
        return Curvature(
            places, blocks, diagonal, np.hstack(clustered[1:]) if clustered[1:] else None
        )

    def _precision(self, variances: Array) -> Array:
        return np.append(np.zeros(len(self.scores)), 1 / variances[self._group])

    def first_guess(self, counts: Array) -> tuple[Array, Array]:
        """θ and the variances, from the number of rows in each bin."""
        return np.append(np.log(counts + 0.1), np.zeros(len(self._group)))[None], self.guesses

    def tune(
        self, rows: Blocks[BinnedRows], sample: Blocks[BinnedRows], theta: Array, variances: Array
    ) -> "Tuning":
        """One chain's mode, with the variances by marginal likelihood (MacKay, 1992).

        The ``sample`` stands for the rows in the Hessian.
        """
        count, group = len(self.scores), self._group
        flat, precision = _FLAT * (np.arange(self.size) < count), self._precision(variances)
        for _ in range(_ROUNDS):
            curvature, before, far = self.hessian(theta, sample), theta, False
            precondition = Preconditioner.of(curvature, precision + flat)
            loss = self.loss(rows, precision, 0 * theta)
            theta = minimise(loss, theta, precondition, _TOL * self.size, 6, reach=self.reach)
            for _ in range(_UPDATES):  # the mode follows the variances without a pass over the rows
                effective = np.maximum(1 - precision * precondition.variances, 0)[count:]
                following = mackay(theta[0, count:], effective, group, self.guesses)
                change = np.abs(np.log(following / variances)).max(initial=0.0)
                if change < 0.2:
                    break
                earlier, variances, precision = precision, following, self._precision(following)
                precondition = Preconditioner.of(curvature, precision + flat)
                step = precondition((precision - earlier) * theta)
                if far := self.reach(step).max() > _FAR:
                    break
                theta = theta - step
            moved = (theta - before)[0, curvature.places]
            if not far and np.einsum("bi,bij,bj->", moved, curvature.blocks, moved) < 2 * self.size:
                break
        return Tuning(self, theta, variances, precision, precondition)


@dataclass(frozen=True, eq=False)
class Tuning:
    """What one chain has learnt, from which any chain can draw the parameters quickly."""

    model: OddsRatioModel
    mode: Array
    variances: Array
    precision: Array
    precondition: Preconditioner

    def draw(
        self, rows: Blocks[BinnedRows], chains: int, rng: np.random.Generator, *, kept: bool = True
    ) -> Array:
        """The mode under Bayesian-bootstrap weights, and a prior centred on a draw from itself.

        Unlike a draw from the normal approximation, this cannot reverse a perfect prediction,
        and a stale Hessian makes it slower but no less right. A draw that is not ``kept`` may
        stop after a step or two.
        """
        start = np.repeat(self.mode, chains, axis=0)
        centre = rng.standard_normal(start.shape) / np.sqrt(np.maximum(self.precision, 1e-12))
        model, size = self.model, self.model.size
        loss = model.loss(rows, self.precision, centre * (self.precision > 0))
        if kept:
            tol, trials = _TOL, 10 if model.is_large else 30
        else:
            tol, trials = _TOL if model.is_large or model.effects[0] > 1 else ONE_STEP, 3
        return minimise(
            loss, start, self.precondition, tol * size, trials, ONE_STEP * size, model.reach
        )
