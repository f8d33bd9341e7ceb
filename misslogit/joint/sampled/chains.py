"""Metropolis–Hastings for the missing values of one block of rows.

Proposals come from the covariate model, and the acceptance ratio holds the outcome's likelihood
under the real design. So interactions and splines of incomplete variables need no special case.

All of a row's missing values are proposed together, which crosses in one move between
combinations that are far apart. Where that is mostly refused, each categorical also moves alone.

Three devices cut the Monte Carlo error without changing what a chain converges to. A row's
Gaussian proposal is tilted toward its outcome, pairs of its chains use opposite normals, and its
chains draw levels from evenly spaced uniforms. Probabilities are in single precision, which is
several times quicker, and far more exact than any average of draws.
"""

from dataclasses import dataclass

import numpy as np

from misslogit.arrays import Array
from misslogit.joint.covariates import Parameters, log_probabilities
from misslogit.joint.problem import Problem
from misslogit.joint.row_blocks import Block
from misslogit.joint.sampled.complete_data import Draws
from misslogit.numerics.gaussian import Conditional
from misslogit.numerics.regression.multinomial import draw_levels, probabilities
from misslogit.outcome.links import LINKS

_LEARNING_RATE = 0.15
_STICKY = 0.5  # the share of a row's proposals that are refused, from which it needs smaller moves


@dataclass(frozen=True)
class _Sweep:
    """What stays fixed while every missing value is updated once."""

    parameters: Parameters
    slopes: Array  # on w
    conditional: Conditional
    tilt: Array
    sign: Array
    offset: Array
    paired: bool


def _dummies(codes: Array, own: slice) -> Array:
    return np.equal.outer(np.arange(1, own.stop - own.start + 1, dtype=codes.dtype), codes)


class Chains:
    """Several chains for each row, side by side. Between sweeps only the drawn cells are kept."""

    def __init__(self, problem: Problem, block: Block, count: int, seed: int) -> None:
        self._problem, self._space, self._x = problem, problem.space, problem.layout.x
        self.block, self._count, self._rng = block, count, np.random.default_rng(seed)
        layout, n = problem.layout, len(block.rows)
        self._terms = layout.terms[self._space.design.term_uses[layout.terms] @ block.lacking]
        self._curved = layout.places(self._terms)
        self._places = block.places[:, None] * count + np.arange(count)
        self._gaps = {
            c: np.flatnonzero(codes < 0) for c, codes in enumerate(block.codes) if codes.min() < 0
        }
        self._tilt, self._refusals = np.zeros(n), np.ones(n if self._gaps else 0)
        self._working = problem.working(block.rows if len(self._terms) else block.rows[:0])

        filled = problem.deck.fill(problem.working(self._each(block.rows)), self._rng)
        start = self._space.encode(filled)
        self._codes = start.codes.T.astype(np.int32, order="C")
        self._numbers = start.x.T.take(self._places)
        self._columns = layout.evaluate(self._terms, filled)
        if not np.isfinite(self._columns).all():
            self._space.design.completed_matrix(filled)  # which says what is undefined

    def _each(self, values: Array) -> Array:
        """The values of the rows, for each of their chains."""
        return np.repeat(values, self._count, axis=-1)

    def _columns_of(self, rows: Array) -> Array:
        return (rows[:, None] * self._count + np.arange(self._count)).ravel()

    def draws(self) -> Draws:
        block, w = self.block, self._each(self.block.w)
        w[self._x].reshape(-1)[self._places] = self._numbers
        for c in self._gaps:
            w[self._space.dummies[c]] = _dummies(self._codes[c], self._space.dummies[c])
        w[self._curved] = self._columns
        outcomes = map(self._each, (block.sign, block.weights / self._count, block.offset))
        return Draws(self._problem, block.rows, w, *outcomes)

    def values(self) -> Array:
        """rows × chains × variables: the working values."""
        values = self._problem.working(self._each(self.block.rows))
        self._space.fill(values, self._codes.T, self.draws().w[self._x].T)
        return values.reshape(len(self.block.rows), self._count, -1)

    def _uniforms(self, rows: int, paired: bool) -> Array:
        if not paired:
            return self._rng.random(rows * self._count)
        spaced = self._rng.random((rows, 1)) + self._rng.permutation(self._count) / self._count
        return (spaced - (spaced >= 1)).ravel()

    def _means(self, sweep: _Sweep, w: Array, places: Array, tilt: Array | float) -> Array:
        """Of the missing numbers given the rest of w, whatever it holds in their places."""
        pull = (sweep.parameters.pull @ w[: self._x.stop]).take(places) + tilt
        return w[self._x].take(places) + sweep.conditional.times_covariance(pull)

    def _centres(self, sweep: _Sweep, w: Array) -> Array:
        """Of the proposals. A row's chains share them, unless their levels can differ."""
        block = self.block
        tilt = np.outer(sweep.slopes[self._x], self._tilt).take(block.places)
        if self._gaps:
            return self._means(sweep, w, self._places, tilt[:, None])
        return self._each(self._means(sweep, block.w, block.places, tilt)).reshape(-1, self._count)

    def _noise(self, sweep: _Sweep) -> Array:
        cells, count = self._places.shape
        if not sweep.paired:
            return sweep.conditional.noise(self._rng.standard_normal((cells, count)))
        half = sweep.conditional.noise(self._rng.standard_normal((cells, (count + 1) // 2)))
        noise = np.empty((cells, count))
        noise[:, ::2] = half
        np.negative(half[:, : count // 2], out=noise[:, 1::2])
        return noise

    def _refused(
        self, sweep: _Sweep, w: Array, new: Array, codes: Array, where: Array | slice, ratio: Array
    ) -> Array:
        """Complete a proposal for some columns, and judge it by the outcome and a log ratio.

        A proposal at which a term is undefined is refused.
        """
        if len(self._terms):
            owners = np.arange(len(sweep.sign))[where] // self._count
            values = self._working.T.take(owners, axis=1).T
            self._space.fill(values, codes.T, new[self._x].T)
            new[self._curved] = self._problem.layout.evaluate(self._terms, values)
        link, sign, offset = LINKS[self._problem.link], sweep.sign[where], sweep.offset[where]
        before, after = (sign * (sweep.slopes @ each + offset) for each in (w, new))
        gain = link.rough_log_cdf(after) - link.rough_log_cdf(before)
        gain += self._rng.standard_exponential(len(sign), np.float32)
        return ~(gain + ratio > 0) | np.isnan(after)

    def _propose_levels(self, sweep: _Sweep, new: Array, codes: Array) -> None:
        """Draw each missing categorical in turn from its logit."""
        z = new[: self._space.q].astype(np.float32)
        logits = sweep.parameters.logits.T.astype(np.float32)
        for c, rows in self._gaps.items():
            own, where = self._space.dummies[c], self._columns_of(rows)
            eta = (logits[own, : own.start] @ z[: own.start]).take(where, axis=1)
            uniforms = self._uniforms(len(rows), sweep.paired)
            codes[c, where] = draw_levels(probabilities(eta.T), uniforms)
            z[own] = _dummies(codes[c], own)
        new[: len(z)] = z

    def _evidence(self, sweep: _Sweep, w: Array) -> Array:
        """What that proposal leaves out of the log density of the levels.

        That is the observed covariates given them, and the constant of the tilted Gaussian.
        """
        space, parameters, x, first = self._space, sweep.parameters, self._x, min(self._gaps) + 1
        later = log_probabilities(w[: space.q].astype(np.float32), parameters.logits, space, first)
        evidence = np.einsum("ij,ij->j", later, self._each(self.block.codes[first:] >= 0))
        if x.start == x.stop:
            return evidence
        centred = w[: x.stop].copy()
        centred[x].reshape(-1)[self._places] = self._means(sweep, centred, self._places, 0.0)
        tilted = sweep.tilt * (sweep.slopes[x] @ centred[x])
        return evidence + tilted - parameters.distances(centred) / 2

    def _move_together(self, sweep: _Sweep, w: Array, levels: bool) -> Array:
        """Move each row's missing numbers, and its levels if asked. Marks the refusals."""
        new, codes, x = w.copy(), self._codes.copy(), self._x
        ratio = np.zeros(len(sweep.sign))
        if levels:
            self._propose_levels(sweep, new, codes)
            ratio += self._evidence(sweep, new) - self._evidence(sweep, w)
        if len(self._places):
            new[x].reshape(-1)[self._places] = self._centres(sweep, new) + self._noise(sweep)
            ratio += sweep.tilt * (sweep.slopes[x] @ w[x] - sweep.slopes[x] @ new[x])
        refused = self._refused(sweep, w, new, codes, slice(None), ratio)
        stay = np.flatnonzero(refused)
        for old, proposed in ((w, new), (self._codes, codes)):
            proposed[:, stay] = old.take(stay, axis=1)
            old[:] = proposed
        return refused

    def _move_alone(self, sweep: _Sweep, w: Array, c: int, rows: Array) -> None:
        """Propose from the variable's own logit and the Gaussian; the later logits judge it."""
        space, parameters, own = self._space, sweep.parameters, self._space.dummies[c]
        where, shifts = self._columns_of(rows), parameters.coefs[own]
        slopes = -shifts @ parameters.pull
        slopes[:, 0] += np.diag(slopes[:, own]) / 2
        slopes[:, own] = 0.0
        slopes[:, : space.q] += parameters.logits[:, own].T
        now = w.take(where, axis=1)
        chances = probabilities((slopes @ now[: self._x.stop]).astype(np.float32).T)
        drawn = draw_levels(chances, self._uniforms(len(rows), sweep.paired)).astype(np.int32)
        moved = np.flatnonzero(drawn != self._codes[c].take(where))
        if not len(moved):
            return
        where, now = where[moved], now.take(moved, axis=1)
        new, codes = now.copy(), self._codes.take(where, axis=1)
        new[own], codes[c] = _dummies(drawn[moved], own), drawn[moved]
        z = np.hstack([now[: space.q], new[: space.q]], dtype=np.float32)
        before, after = log_probabilities(z, parameters.logits, space, c + 1).sum(0).reshape(2, -1)
        taken = np.flatnonzero(~self._refused(sweep, now, new, codes, where, after - before))
        changed = np.r_[own, self._curved][:, None]
        w[changed, where[taken]], self._codes[c, where[taken]] = (
            new[changed, taken],
            codes[c, taken],
        )

    def _learn(self, running: Array, values: Array) -> None:
        means = values.reshape(-1, self._count) @ np.full(self._count, 1 / self._count)
        running += _LEARNING_RATE * (means - running)

    def sweep(self, parameters: Parameters, *, paired: bool, learn: bool) -> Draws:
        """Update every missing value. Chains are independent only if not ``paired``.

        To ``learn`` is to adapt the moves to the draws, so it is for the burn-in only. The tilt
        follows each row's mean residual, and shifts x by V b times itself.
        """
        draws, slopes = self.draws(), self._problem.lift @ parameters.gamma
        conditional, w = Conditional(self.block.cells, parameters.precision), draws.w
        tilt = self._each(self._tilt)
        sweep = _Sweep(parameters, slopes, conditional, tilt, draws.sign, draws.offset, paired)
        with np.errstate(invalid="ignore", over="ignore"):
            refused = self._move_together(sweep, w, bool(self._gaps))
            if (sticky := self._refusals > _STICKY).any():
                for c, rows in self._gaps.items():
                    self._move_alone(sweep, w, c, rows[sticky[rows]])
                if len(self._places):
                    self._move_together(sweep, w, False)
        self._numbers, self._columns = w[self._x].take(self._places), w[self._curved]
        if learn:
            self._learn(self._tilt, draws.residuals(parameters))
            if self._gaps:
                self._learn(self._refusals, refused)
        return draws
