"""Imputation that is compatible with the analysis model (Bartlett et al., 2015).

A missing x is drawn from p(x | other covariates) · p(y | x, others; β). The first factor is the
odds-ratio model of ``odds_ratio.py``, so x may have any shape. The second is the analysis
model, so its interactions, splines and ratios are right by construction.

Two things make the chains mix in a few passes. The first factor is fitted where x is observed,
by the likelihood of x given y, so earlier imputations of x do not feed it. And it has a term
in y, the tilt, which is zero if the analysis model is right. The tilt makes the association
of x with y that of the observed rows, whatever β was drawn from the imputed ones.

One pilot chain chooses the ridges and computes the Hessians. Each chain then starts from its own
pass of plain chained equations, and makes its first pass under the pilot's parameters.
"""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import special

from misslogit.arrays import Array
from misslogit.data.dataset import Dataset
from misslogit.data.regressors import Regressors
from misslogit.data.sampling.clusters import is_cluster_level
from misslogit.imputation.chain import Chain, fill_gaps
from misslogit.imputation.chained.new_rows import several_gaps
from misslogit.imputation.compatible.analysis_model import OutcomeModel, Regression
from misslogit.imputation.compatible.batched import Preconditioner
from misslogit.imputation.compatible.features import Features
from misslogit.imputation.compatible.odds_ratio import Tuning
from misslogit.imputation.compatible.starting import starting_values
from misslogit.imputation.compatible.state import State
from misslogit.imputation.compatible.targets import Chances, ClusterTarget, Target, stickiness
from misslogit.imputation.levels import position_in_cdf, shift_levels
from misslogit.imputation.plan import Plan
from misslogit.numerics.kernels.imputers import invert_cdf
from misslogit.numerics.regression.links import Link
from misslogit.runtime.blocks import TALL
from misslogit.runtime.tasks import advance, map_blocks

_PILOT_PASSES = 3
_CANDIDATES = 4  # donors within the chosen bin
_MAX_SWEEPS = 8
_MIXED = 0.06  # the autocorrelation at which a coupled row needs no further sweep
_FEW = 0.6  # missing values for each observed one, below which burn-in needs no new parameters
_TILTED_ROWS = 2000  # from which the tilts make up in full for a wrong β
_BATCH_CELLS = 300_000
_KEPT_STEPS = 3  # roughly, the cost of exact parameters beside rough ones


class _Chains:
    """Chains that run together, and their current parameters."""

    def __init__(
        self,
        sampler: "CompatibleSampler",
        starts: Sequence[Array],
        rng: np.random.Generator,
        n_jobs: int | None,
    ) -> None:
        self.sampler, self.rng, data, count = sampler, rng, sampler.data, len(starts)
        self.state = State(sampler.features.basis, starts, data.mask, data.y - data.y.mean())
        for target in sampler.targets:
            if isinstance(target, ClusterTarget):
                target.level(self.state)
        beta = np.repeat(sampler.beta, count, axis=0)
        self.regression = Regression(sampler.outcome, self.state, beta) if sampler.outcome else None
        self.thetas = {j: np.repeat(p.mode, count, axis=0) for j, p in sampler.tunings.items()}
        self.n_jobs = n_jobs
        self._fine = True  # whether donors are chosen within their bins, or taken at random

    def tune(self, share: float) -> None:
        """Teach the sampler from this one chain. ``share`` is how much of the task that is."""
        sampler, state = self.sampler, self.state
        if regression := self.regression:
            sampler.beta, sampler.precondition = regression.model.tune(
                regression.x, regression.beta, self.n_jobs
            )
            regression.move_to(sampler.beta.copy())

        def tune(target: Target) -> None:
            j, earlier = target.j, sampler.tunings.get(target.j)
            sampler.tunings[j] = target.tune(state, self.regression, earlier, self.n_jobs)
            self.thetas[j] = sampler.tunings[j].mode
            advance(share / len(sampler.targets))

        map_blocks(tune, sampler.targets, 1 if len(state.mask) >= TALL else self.n_jobs)

    def _weights(self, target: Target, units: Array) -> tuple[Array, Array, Chances]:
        chances = target.chances(self.state, self.regression, units)
        tilts = target.tilts(self.state, self.thetas[target.j], units)
        weights = target.model.weights(self.thetas[target.j], tilts, chances(None))
        return weights if target.allowed.min() == 1 else weights * target.allowed, tilts, chances

    def _bins_now(self, target: Target, units: Array) -> Array:
        return target.bins.of(self.state.values[target.j][:, units])

    def _choose_donors(
        self, target: Target, bins: Array, tilts: Array, chances: Chances, rng: np.random.Generator
    ) -> Array:
        """From a few that span each chosen bin."""
        first, counts = target.starts.take(bins), np.diff(target.starts).take(bins)
        if target.bins.exact:
            return first
        if not self._fine:
            return first + (rng.random(bins.shape) * counts).astype(np.intp)
        places = np.arange(_CANDIDATES)[:, None] + rng.random(bins.shape)[:, None]
        candidates = first[:, None] + (places * (counts / _CANDIDATES)[:, None]).astype(np.intp)
        # A bin's donors are already spread as they are in its typical row.
        tilts -= self.sampler.typical[target].take(bins, axis=1).swapaxes(0, 1)
        logits = sum(
            phi.take(candidates) * tilts[:, a, None] for a, phi in enumerate(target.scores)
        )
        odds = np.exp(np.maximum(logits - np.max(logits, axis=1, keepdims=True), -20))
        if (factor := chances(candidates)) is not None:
            odds *= factor
        chosen = invert_cdf(odds, rng.random(bins.shape))
        return np.take_along_axis(candidates, chosen[:, None], 1)[:, 0]

    def _draw_block(
        self, target: Target, units: Array, overshoot: Array | None, rng: np.random.Generator
    ) -> None:
        """Choose a bin by exact weights, and then a donor."""
        state = self.state
        weights, tilts, chances = self._weights(target, units)
        uniforms = rng.random((state.chains, len(units)))
        if overshoot is not None:
            within = rng.random(uniforms.shape)
            now = position_in_cdf(weights, self._bins_now(target, units), within)
            fresh = np.sqrt(1 - overshoot**2) * rng.standard_normal(uniforms.shape)
            uniforms = special.ndtr(fresh - overshoot * special.ndtri(now))
        bins = invert_cdf(weights, np.clip(uniforms, 1e-7, 1 - 1e-6))
        values = target.bins.donors.take(self._choose_donors(target, bins, tilts, chances, rng))
        target.set(state, self.regression, units, values)

    def _draw_values(self, target: Target, units: Array, overshoot: Array | None = None) -> None:
        def draw(block: tuple[slice, np.random.Generator]) -> None:
            span, rng = block
            self._draw_block(
                target, units[span], overshoot if overshoot is None else overshoot[span], rng
            )

        blocks = target.spans(len(units), self.state.chains)
        streams = self.rng.spawn(len(blocks)) if len(blocks) > 1 else [self.rng]
        map_blocks(draw, list(zip(blocks, streams, strict=True)), self.n_jobs)

    def shift_categories(self) -> None:
        """Apply ``delta``. Each is shifted from the unshifted others, so none feeds another."""
        moved = {}
        for target in self.sampler.targets:
            if (shifts := self.sampler.plan.steps[target.j].level_shifts) is not None:
                weights = self._weights(target, target.missing)[0]
                now = self._bins_now(target, target.missing)
                moved[target] = shift_levels(weights, now, shifts, self.rng.random(now.shape))
        for target, levels in moved.items():
            target.set(self.state, self.regression, target.missing, target.bins.donors[levels])

    def run_pass(self, kind: "_Pass", share: float) -> None:
        """``share`` is how much of the task one unit of the pass's cost is."""
        sampler, state, self._fine = self.sampler, self.state, not kind.early
        # One bootstrap serves every model. Drawn apart, the regressions of two close variables on
        # each other would not be those of any joint law, and their spread would swing widely.
        weights = self.rng.standard_exponential(state.values.shape[1:], np.float32)
        if (regression := self.regression) and sampler.precondition and kind.moves_beta(sampler):
            mode = np.repeat(sampler.beta, state.chains, axis=0)
            beta = regression.model.draw(
                regression.x, mode, sampler.precondition, weights, self.rng, kind.kept, self.n_jobs
            )
            regression.move_to(beta)
        for target in sampler.targets:
            if kind.refits(target):
                rows = target.fitted_rows(state, self.regression, weights, self.n_jobs)
                tuning = sampler.tunings[target.j]
                self.thetas[target.j] = tuning.draw(rows, state.chains, self.rng, kept=kind.kept)
            self._draw_values(target, target.missing)
            advance(share * kind.cost(target))
        # Correlated variables that are missing together would go on predicting each other.
        for sweep in range(_MAX_SWEEPS):
            for target in sampler.targets:
                unmixed = target.overshoot > _MIXED ** (1 / (sweep + 1))
                if unmixed.any() and not kind.rests(target):
                    self._draw_values(target, target.coupled[unmixed], target.overshoot[unmixed])


@dataclass(frozen=True)
class _Pass:
    left: int  # how many follow it. The last one gives the result
    early: bool  # it is burn-in, and may be rough
    held: bool  # it leaves the parameters at the pilot's

    @classmethod
    def series(cls, count: int) -> Iterator["_Pass"]:
        return (cls(count - 1 - k, k < count // 2, k == 0 < count // 2) for k in range(count))

    @property
    def kept(self) -> bool:
        return not self.left

    def rests(self, target: Target) -> bool:
        """A large model costs many steps, so it is redrawn in every other pass only."""
        return target.model.is_large and self.left % 2 == 1

    def refits(self, target: Target) -> bool:
        few = len(target.missing) < _FEW * len(target.observed)
        return not (self.held or self.rests(target) or (self.early and few))

    def moves_beta(self, sampler: "CompatibleSampler") -> bool:
        """A tilt fits the β that it was tuned with, so in a large sample β does not move alone."""
        alone = self.early and not all(map(self.refits, sampler.targets))
        return not (self.held or (alone and len(sampler.data.y) >= _TILTED_ROWS))

    def cost(self, target: Target) -> float:
        """In rows visited, for the progress bar."""
        steps = self.refits(target) * (_KEPT_STEPS if self.kept else 1)
        return (1.5 * len(target.missing) + steps * len(target.observed)) * target.rows_per_unit


class CompatibleSampler:
    """What the pilot chain has learnt. It is only read afterwards, so workers can share it."""

    def __init__(
        self,
        plan: Plan,
        data: Dataset,
        regressors: Regressors,
        link: Link,
        ridge: float,
        seed: int,
        n_jobs: int | None,
    ) -> None:
        self.plan, self.data, rng = plan, data, np.random.default_rng([seed, 0])
        start = starting_values(plan, data, int(rng.integers(2**63)), n_jobs)
        features = self.features = Features(plan.augmentation, start, data.mask, data)
        self.outcome = None
        if plan.augmentation.use_response:
            self.outcome = OutcomeModel(data, regressors, link, ridge, features, start)
        sticky, self.targets = stickiness(features, data.mask), list[Target]()
        for j in (j for j in plan.order if data.incomplete[j] and not data.design.is_derived[j]):
            kind = ClusterTarget if is_cluster_level(data.values[:, j], data.sampling) else Target
            if np.ptp(data.values[~data.mask[:, j], j]) > 0:  # a constant stays as it started
                self.targets.append(
                    kind(j, plan.steps[j], data, features, self.outcome, sticky[:, j])
                )
        self.beta = np.zeros(
            (1, len(self.outcome.precision) + self.outcome.effects if self.outcome else 0)
        )
        self.precondition: Preconditioner | None = None
        self.tunings: dict[int, Tuning] = {}
        del sticky
        pilot = _Chains(self, [start], rng, n_jobs)
        pilot.tune(0.5)
        passes = [
            _Pass(left, True, left == _PILOT_PASSES + 1) for left in range(_PILOT_PASSES + 1, 1, -1)
        ]
        for each in passes:
            pilot.run_pass(each, 0.2 * self._share(passes))
        pilot.tune(0.3)
        found = map_blocks(
            lambda t: t.typical(pilot.state, pilot.thetas[t.j]), self.targets, n_jobs
        )
        self.typical = dict(zip(self.targets, found, strict=True))
        # A row's only gap is drawn afresh whatever it starts at, so then chains can share a start.
        shared = not several_gaps(data.mask, data.design).any()
        self._imputed = pilot.state.values[:, 0][data.mask.T] if shared else None

    def _share(self, passes: Iterable[_Pass]) -> float:
        """Of some passes, the share that is one unit of cost."""
        return 1 / max(sum(kind.cost(target) for kind in passes for target in self.targets), 1)

    @property
    def batch(self) -> int:
        """How many chains run together. It divides ten, and depends on the data alone."""
        width = max([self.features.basis.ends[-1] / 4, *(len(t.bins) for t in self.targets)])
        return next(
            k for k in (10, 5, 2, 1) if k == 1 or k * len(self.data.y) * width <= _BATCH_CELLS
        )

    def _start(self, seed: int, n_jobs: int | None) -> Array:
        if self._imputed is None:
            return starting_values(self.plan, self.data, seed, n_jobs)
        return fill_gaps(self.data.values, self._imputed)

    def run(self, seeds: Sequence[int], n_iter: int, n_jobs: int | None) -> list[Chain]:
        mask = self.data.mask
        rng = np.random.default_rng(seeds)
        chains = _Chains(self, [self._start(seed, n_jobs) for seed in seeds], rng, n_jobs)
        values, p = chains.state.values, len(self.outcome.precision) if self.outcome else 0
        gaps = np.flatnonzero(self.data.incomplete)
        traces, betas = (
            np.empty((len(seeds), n_iter, len(gaps), 2)),
            np.empty((len(seeds), n_iter, p)),
        )
        share = self._share(_Pass.series(min(n_iter, 100))) * min(100 / n_iter, 1)
        for iteration, kind in enumerate(_Pass.series(n_iter)):
            chains.run_pass(kind, share)
            if chains.regression:
                betas[:, iteration] = chains.regression.beta[:, :p]
            for position, j in enumerate(gaps):
                drawn = values[j].compress(mask[:, j], axis=1)
                traces[:, iteration, position] = np.transpose([drawn.mean(1), drawn.std(1)])
        chains.shift_categories()
        del chains  # all but the values, to make room for the result
        imputed = (self.plan.shifted(values[:, c].T, mask).T[mask.T] for c in range(len(seeds)))
        return [
            Chain(seed, cells, {}, *own)
            for seed, cells, *own in zip(seeds, imputed, traces, betas, strict=True)
        ]
