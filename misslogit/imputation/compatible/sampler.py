"""Imputation that is compatible with the analysis model, and targeted along its score.

A missing x is drawn from p(x | other covariates) · p(y | x, others; β) (Bartlett and others, 2015),
so the formula's interactions and splines are right by construction. The first factor may still lack
a term. But only errors along the analysis model's score bias β, so the law is tilted until the
scores of the observed rows, weighted by their odds of being missing, are what it expects (van der
Laan and Rubin, 2006). The estimate is then right if either the law or the model of missingness is.

Each pass of a chain has these steps:

1. Draw the weights of a Bayesian bootstrap.
2. Draw β from the completed rows.

And then for each incomplete variable, in ``gaps.py``:

3. Weight each observed row by its odds of being missing.
4. Fit the law to those rows, under the bootstrap.
5. Draw a value for each gap.

Last:

6. Draw again the gaps that other gaps of their row all but decide.

A pilot chain comes first. It chooses the ridges and computes the Hessians, and every chain starts
from its last imputations. In a large sample that soon forgets its past, the pilot goes on until β
has settled, and its passes count as the first ones of every chain.
"""

from collections.abc import Sequence

import numpy as np

from misslogit.arrays import Array
from misslogit.data.dataset import Dataset
from misslogit.data.regressors import Regressors
from misslogit.imputation.chain import Chain, moments
from misslogit.imputation.compatible.analysis_model import AnalysisModel
from misslogit.imputation.compatible.basis import Basis
from misslogit.imputation.compatible.gaps import Gaps, Turn
from misslogit.imputation.compatible.grouping import group_gaps
from misslogit.imputation.compatible.memory import (
    COUPLED_MEMORY,
    LASTING,
    memory_of_moves,
    memory_of_pairs,
    memory_of_values,
    own_passes,
)
from misslogit.imputation.compatible.predictors import StudyPredictors
from misslogit.imputation.compatible.priors import FREE_TILT
from misslogit.imputation.compatible.regions import region_notes
from misslogit.imputation.compatible.starting import starting_values
from misslogit.imputation.compatible.state import State
from misslogit.imputation.compatible.tails import Tail
from misslogit.imputation.levels import shift_levels
from misslogit.imputation.outcomes import Outcomes, margins_of
from misslogit.imputation.plan import Plan
from misslogit.imputation.shifts import uniforms_of
from misslogit.outcome.model import OutcomeModel
from misslogit.rendering.notes import Note
from misslogit.runtime.blocks import SHORT, TALL, return_memory
from misslogit.runtime.tasks import advance, map_blocks

_PILOT_PASSES = 4  # in a round. Two rounds give all that the usual chain can share
_MOST_ROUNDS = 6  # each of which closes about half of what is left between β and its limit
# From so many rows or clusters, the parameters' draws are near enough to normal.
_LARGE_UNITS = 4000
# With fewer, a bootstrap of clusters says too little, and rows are drawn.
_BOOTSTRAPPED_CLUSTERS = 8


class CompatibleSampler:
    """What the pilot has learnt. It is only read afterwards, so workers can share it."""

    def __init__(
        self,
        plan: Plan,
        data: Dataset,
        regressors: Regressors,
        outcomes: OutcomeModel,
        ridge: float,
        seed: int,
        n_jobs: int | None,
        rough: bool = False,
    ) -> None:
        """A ``rough`` fit only feeds another, and its pilot stops at the starting values."""
        self._plan, self._data, rng = plan, data, np.random.default_rng([seed, 0])
        self._mask = data.mask_and_lost
        start = starting_values(plan, data, int(rng.integers(2**63)), n_jobs)
        state = self._learn(start, regressors, outcomes, ridge, n_jobs)
        if self.tails:  # the predictors and the donors must know the censored values' real spread
            self._draw_tails(Turn(state, self._model.mode, rng, n_jobs))
            state = self._learn(state.values, regressors, outcomes, ridge, n_jobs)
        # A lost outcome is a variable like any other, unless only the analysis model knows of it.
        self._by_model = data.lost & (not self._layout.knows_more(data))
        return_memory(len(data.y))
        self._gaps = list(group_gaps(data, plan, state))
        return_memory(len(data.y))
        # A tail has no tilt, and a few clusters are a small sample however many rows they have.
        units = len(data.y) if self._layout.clusters is None else self._layout.clusters.max()
        self._is_large = units >= _LARGE_UNITS and not self.tails
        self._memory, self._shared = 1.0, list[tuple[Array, Array]]()
        self._tune(state, rng, n_jobs, 1.0 if rough else 0.5, rough=True)
        if not rough:
            self._pilot(state, rng, n_jobs)
        self.notes: list[Note] = region_notes(data, state, self._gaps)
        self.notes += [note for tail in self.tails for note in tail.notes(state)]
        self._drawn = self._mask.copy(order="F") if self.tails else self._mask
        for tail in self.tails:
            self._drawn[tail.rows, tail.j] = True
        self._start = state.values.T[self._drawn.T]

    def _learn(
        self,
        start: Array,
        regressors: Regressors,
        outcomes: OutcomeModel,
        ridge: float,
        n_jobs: int | None,
    ) -> State:
        """The predictors, the analysis model and any tails, from some completed values."""
        data = self._data
        basis = Basis.learn(self._plan.augmentation, start, ~data.mask)
        self._layout = StudyPredictors(basis, data, start, start[:, -1])
        self._model = AnalysisModel(data, regressors, outcomes, ridge, start)
        state = State(self._layout, self._model, start, self._mask)
        self._model.tune(state.x, state.y, data.weights, n_jobs)
        self.tails = [Tail(data, state, self._plan.steps[j], j) for j in data.censored_limits]
        for tail in self.tails:
            tail.tune(state)
        return state

    def _draw_tails(self, turn: Turn) -> None:
        for tail in self.tails:
            tail.draw(turn)

    def _traced(self, turn: Turn) -> tuple[Array, Array]:
        """The mean and sd of each variable's imputations, and β."""
        columns = zip(turn.state.values.T, self._mask.T, strict=True)
        found = [moments(own.compress(gaps)) for own, gaps in columns if gaps.any()]
        return np.reshape(found, (-1, 2)), turn.beta

    def _pass_at_modes(self, state: State, rng: np.random.Generator, n_jobs: int | None) -> None:
        turn = Turn(state, self._model.mode, rng, n_jobs)
        self._draw_values(turn, [gaps.tuning.mode for gaps in self._gaps])
        self._shared.append(self._traced(turn))

    def _last_round(self, state: State, rng: np.random.Generator, n_jobs: int | None) -> float:
        """Returns how much of their past the gaps kept in its last three passes."""
        bins = []
        for _ in range(_PILOT_PASSES):
            self._pass_at_modes(state, rng, n_jobs)
            bins.append([gaps.some_bins(state) for gaps in self._gaps])
        return max((memory_of_values(*own) for own in zip(*bins[-3:], strict=True)), default=0.0)

    def _pilot(self, state: State, rng: np.random.Generator, n_jobs: int | None) -> None:
        """Rounds of passes under the modes, each followed by new modes."""
        of_pairs, moves = memory_of_pairs(self._mask), list[Array]()
        # Under a tilt that is held back, β can creep so slowly that it would seem to have settled.
        free = all(gaps.tuning.law.tilt >= FREE_TILT for gaps in self._gaps if gaps.column.own)
        shares = self._is_large and free and of_pairs < LASTING
        for _ in range(_MOST_ROUNDS if shares else 1):
            for _ in range(_PILOT_PASSES):
                self._pass_at_modes(state, rng, n_jobs)
            before = self._model.mode
            self._model.tune(state.x, state.y, self._data.weights, n_jobs)
            self._tune(state, rng, n_jobs, 0.0 if moves else 0.5, rough=False)
            moves.append(self._model.mode - before)
            if (of_beta := memory_of_moves(moves, self._model.information)) is not None:
                if shares:
                    of_coupled = COUPLED_MEMORY * any(gaps.coupled for gaps in self._gaps)
                    of_values = self._last_round(state, rng, n_jobs)
                    self._memory = max(of_pairs, of_beta, of_coupled, of_values)
                return

    def _tune(
        self, state: State, rng: np.random.Generator, n_jobs: int | None, share: float, rough: bool
    ) -> None:
        """``share`` is how much of the pilot's task that is, for a progress bar."""

        def tune(task: tuple[Gaps, np.random.Generator]) -> None:
            task[0].tune(Turn(state, self._model.mode, task[1], n_jobs), rough)
            advance(share / len(self._gaps))

        # With clusters, an update writes predictors of its own, so two cannot run at once.
        together = SHORT <= len(state.y) < TALL and self._layout.clusters is None
        tasks = list(zip(self._gaps, rng.spawn(len(self._gaps)), strict=True))
        map_blocks(tune, tasks, n_jobs if together else 1)

    def _bootstrap(self, rng: np.random.Generator) -> Array:
        """One serves every model of a pass.

        Drawn apart, the regressions of two close variables on each other would not be those of any
        joint law, and their spread would swing widely.

        In a large sample, a random half that counts twice varies as much, for half the work.
        """
        clusters = self._data.sampling.clusters
        if clusters is not None and clusters.max() + 1 < _BOOTSTRAPPED_CLUSTERS:
            clusters = None
        count = len(self._mask) if clusters is None else clusters.max() + 1
        if self._is_large:
            weights = np.float32(2) * rng.integers(2, size=count, dtype=bool)
        else:
            weights = rng.standard_exponential(count, np.float32)
        return weights if clusters is None else weights.take(clusters)

    def _draw_values(self, turn: Turn, kept: Sequence[Array] | None) -> list[Array]:
        """One pass over the variables, under new parameters unless some are ``kept``."""
        if len(rows := np.flatnonzero(self._by_model)):
            chances = self._model.link.cdf(self._model.linear(turn.beta, turn.state.x, rows))
            turn.state.set(self._layout.outcome, rows, 1.0 * (turn.rng.random(len(rows)) < chances))
        self._draw_tails(turn)
        thetas = []
        for k, gaps in enumerate(self._gaps):  # steps 3 to 5
            thetas.append(gaps.draw_parameters(turn, self._is_large) if kept is None else kept[k])
            gaps.draw_values(turn, thetas[-1])
        for sweep in range(max((len(gaps.coupled) for gaps in self._gaps), default=0)):  # step 6
            for gaps, theta in zip(self._gaps, thetas, strict=True):
                if sweep < len(gaps.coupled):
                    gaps.draw_values(turn, theta, gaps.coupled[sweep])
        return thetas

    def _new_turn(self, state: State, rng: np.random.Generator, n_jobs: int | None) -> Turn:
        return_memory(len(state.y))
        bootstrap = self._bootstrap(rng)  # step 1
        weights = bootstrap * self._data.weights * ~self._by_model
        beta = self._model.draw(state.x, state.y, weights, rng, n_jobs)  # step 2
        return Turn(state, beta, rng, n_jobs, bootstrap)

    def _shift_categories(self, turn: Turn, thetas: Sequence[Array], seed: int) -> None:
        """Apply ``delta``. Each is shifted from the unshifted others, so none feeds another."""
        moved, columns = [], {gaps.column.j: gaps.column for gaps in self._gaps}
        for j, step in enumerate(self._plan.steps):
            if step.level_shifts is not None and j in columns:
                bins, rows = columns[j].bins, np.flatnonzero(self._mask[:, j])
                now, uniforms = (
                    bins.of(turn.state.values[rows, j]),
                    uniforms_of(self._data, seed, j),
                )
                levels = shift_levels(self._odds(turn, thetas, j), now, step.level_shifts, uniforms)
                moved.append((j, rows, bins.donors[levels]))
        for each in moved:
            turn.state.set(*each)

    def _odds(self, turn: Turn, thetas: Sequence[Array], j: int) -> Array:
        """levels × the gaps of a category."""
        own = [
            (each, theta)
            for each, theta in zip(self._gaps, thetas, strict=True)
            if each.column.j == j
        ]
        order = np.argsort(np.concatenate([gaps.rows(gaps.missing) for gaps, _ in own]))
        return np.hstack([gaps.odds(turn, theta) for gaps, theta in own])[:, order]

    def _outcomes(self, turn: Turn, thetas: Sequence[Array]) -> Outcomes:
        state, lost = turn.state, self._data.lost
        if self._by_model.any():
            every = self._model.link.cdf(self._model.linear(turn.beta, state.x))
            chances = every[lost]
        else:
            gaps = self._gaps[0]
            pair = (
                self._odds(turn, thetas, gaps.column.j),
                gaps.odds(turn, thetas[0], gaps.observed),
            )
            chances, seen = (odds[1] / odds.sum(axis=0) for odds in pair)
            every = np.append(chances, seen)
        margins = margins_of(chances.astype(float), state.y[lost], turn.rng)
        return Outcomes(margins, float(np.mean(every * (1 - every))))

    def run(self, seed: int, n_iter: int, watched: Sequence[int], n_jobs: int | None) -> Chain:
        """One chain, which keeps the odds of the ``watched`` categories."""
        data, rng = self._data, np.random.default_rng(seed)
        values = np.empty(self._mask.shape, order="F")
        values[:, :-1], values[:, -1] = data.values, data.y
        values.T[self._drawn.T] = self._start
        state = State(self._layout, self._model, values, self._mask)
        traced = self._shared[::-1][: n_iter - own_passes(self._memory, n_iter)][::-1]
        own = n_iter - len(traced)
        for _ in range(own):
            turn = self._new_turn(state, rng, n_jobs)
            thetas = self._draw_values(turn, None)
            traced.append(self._traced(turn))
            advance(1 / own)
        trace, betas = map(np.array, zip(*traced, strict=True))
        outcomes = self._outcomes(turn, thetas) if data.lost.any() else None
        odds = {j: self._odds(turn, thetas, j) for j in watched}
        self._shift_categories(turn, thetas, seed)
        del state, turn  # all but the values, to make room for the result
        imputed = self._plan.shifted(values[:, :-1], data.mask).T[data.mask.T]
        censored = {
            t.j: np.where((self._drawn & ~self._mask)[:, t.j], values[:, t.j], np.nan)
            for t in self.tails
        }
        scales = {tail.j: tail.scale for tail in self.tails}
        return Chain(
            seed, imputed, {}, trace, betas, outcomes, odds, censored=censored, scales=scales
        )
