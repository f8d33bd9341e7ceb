"""The pilot and the chains. The steps are numbered as in ``docs/methods/default.rst``.

1. Draw the weights of a bootstrap.
2. Draw β from the completed rows.

And then for each incomplete variable, in ``update.py``:

3. If it is targeted, weight each observed row by its odds of being missing.
4. Fit its model to those rows, under the bootstrap.
5. Draw each of its missing values.

Last:

6. Draw again the values that other missing values of their row all but decide.
"""

from collections.abc import Sequence

import numpy as np

from misslogit.arrays import Array
from misslogit.data.dataset import Dataset
from misslogit.data.regressors import Regressors
from misslogit.imputation.chain import Chain, moments
from misslogit.imputation.compatible import settings
from misslogit.imputation.compatible.accelerated import bootstrap_weights, rarity, starting_values
from misslogit.imputation.compatible.analysis_model import AnalysisModel
from misslogit.imputation.compatible.basis import Basis
from misslogit.imputation.compatible.censoring import Censored
from misslogit.imputation.compatible.covariate_model import FLUCTUATION
from misslogit.imputation.compatible.planning import plan_updates
from misslogit.imputation.compatible.predictors import State, StudyPredictors
from misslogit.imputation.compatible.update import Iteration, Update
from misslogit.imputation.levels import shift_levels
from misslogit.imputation.outcomes import Outcomes, margins_of
from misslogit.imputation.plan import Plan
from misslogit.imputation.positivity import positivity_notes
from misslogit.imputation.shifts import uniforms_of
from misslogit.numerics.scales import Scale
from misslogit.outcome.model import OutcomeModel
from misslogit.runtime.blocks import SHORT, TALL, return_memory
from misslogit.runtime.tasks import advance, map_blocks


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
        """A ``rough`` fit only feeds another, and its pilot takes no iteration."""
        self._plan, self._data, self._mask = plan, data, data.mask_and_lost
        rng = np.random.default_rng([seed, 0])
        values = starting_values(plan, data, int(rng.integers(2**63)), n_jobs)
        # The predictors and the donors must know the spread of any censored values.
        for _ in range(2 if data.censored_limits else 1):
            basis = Basis.learn(plan.augmentation, values, ~data.mask)
            self._layout = StudyPredictors(basis, data, values)
            self._model = AnalysisModel(data, regressors, outcomes, ridge, values)
            state = State(self._layout, self._model, values, self._mask)
            self._model.tune(state.x, state.y, data.weights, n_jobs)
            self._censored = [Censored(data, state, plan.steps[j], j) for j in data.censored_limits]
            for censored in self._censored:
                censored.tune(Iteration(state, self._model.mode, rng, n_jobs))
                censored.draw(Iteration(state, self._model.mode, rng, n_jobs))
        # A missing outcome is like any other variable, unless only the formula knows of it.
        self._by_model = data.lost & (not self._layout.knows_more)
        return_memory(len(data.y))
        self._updates, self.notes = plan_updates(data, plan, state)
        return_memory(len(data.y))
        self._pilot(state, rng, n_jobs, rough)
        regions = (
            (u.variable.j, u.unsupported(state)) for u in self._updates if u.variable.likelihood
        )
        self.notes += positivity_notes(data, state.values, regions)
        self.notes += [note for censored in self._censored for note in censored.notes(state)]
        self._drawn = self._mask.copy(order="F") if self._censored else self._mask
        for censored in self._censored:
            self._drawn[censored.rows, censored.j] = True
        curves = np.flatnonzero(self._layout.roles == settings.Role.CURVED).tolist()
        used = {k for update in self._updates for k in update.columns}
        self._idle = set() if self._censored else set(curves) - used
        self._start = state.values.T[self._drawn.T]

    def _pilot(
        self, state: State, rng: np.random.Generator, n_jobs: int | None, rough: bool
    ) -> None:
        """Tune the models, iterate at their modes, and tune them again.

        The starting values ignore the formula, so a need for targeting is judged the second time.
        If there is one, β has further to go, and another round follows.
        """
        if not rough:
            self._tune(self._updates, state, rng, n_jobs, range(FLUCTUATION))
            self._burn_in(state, rng, n_jobs)
        self._tune(self._updates, state, rng, n_jobs, range(FLUCTUATION + 1))
        targeted = [update for update in self._updates if update.posterior.model.is_targeted]
        if targeted and not rough:
            self._burn_in(state, rng, n_jobs)
            self._tune(targeted, state, rng, n_jobs, ())

    def _burn_in(self, state: State, rng: np.random.Generator, n_jobs: int | None) -> None:
        """Iterate until β turns back, which it seldom does while it is still on its way."""
        model = self._model
        earlier: Array = np.zeros(len(state.y), np.float32)
        for _ in range(settings.PILOT_ITERATIONS):
            self._impute(Iteration(state, model.mode, rng, n_jobs))
            before = model.mode
            model.tune(state.x, state.y, self._data.weights, n_jobs)
            move = (model.mode - before).astype(np.float32) @ state.x
            if move @ earlier < 0:
                break
            earlier = move
        for censored in self._censored:
            censored.tune(Iteration(state, self._model.mode, rng, n_jobs))

    def _tune(
        self,
        updates: list[Update],
        state: State,
        rng: np.random.Generator,
        n_jobs: int | None,
        tried: Sequence[int],
    ) -> None:
        rare = rarity(state.predictors)
        state.condition(self._model.mode)  # once, before any threads would

        def tune(task: tuple[Update, np.random.Generator]) -> None:
            update, stream = task
            if FLUCTUATION in tried and update.variable.likelihood:
                update.fit_missingness(state)
            return_memory(len(state.y))
            update.tune(Iteration(state, self._model.mode, stream, n_jobs), rare, tried)
            return_memory(len(state.y))
            advance(bool(tried) / 2 / len(self._updates))

        # With clusters, an update writes predictors of its own, so two cannot run at once.
        together = SHORT <= len(state.y) < TALL and self._layout.clusters is None
        tasks = list(zip(updates, rng.spawn(len(updates)), strict=True))
        map_blocks(tune, tasks, n_jobs if together else 1)

    def _bootstrap(self, rng: np.random.Generator) -> Array:
        """Step 1. One serves every model of an iteration.

        Drawn apart, the regressions of two close variables on each other would not be those of any
        joint distribution, and their spread would swing widely.
        """
        clusters = self._data.sampling.clusters
        if clusters is None or clusters.max() + 1 < settings.BOOTSTRAPPED_CLUSTERS:
            return bootstrap_weights(len(self._mask), rng)
        return bootstrap_weights(clusters.max() + 1, rng).take(clusters)

    def _impute(self, iteration: Iteration) -> tuple[list[Array], dict[int, Scale]]:
        """Draw every missing value. Returns each update's parameters, and the censored scales."""
        state, rows = iteration.state, np.flatnonzero(self._by_model)
        if len(rows):
            state.condition(iteration.beta)
            events = iteration.rng.random(len(rows)) < self._model.family.link.cdf(state.eta[rows])
            state.set(self._layout.outcome, rows, 1.0 * events)
        scales, thetas = {censored.j: censored.draw(iteration) for censored in self._censored}, []
        for update in self._updates:
            thetas.append(update.draw_parameters(iteration))  # steps 3 and 4
            update.draw_values(iteration, thetas[-1])  # step 5
        for k in range(settings.REDRAWS):  # step 6
            for update, theta in zip(self._updates, thetas, strict=True):
                if k < len(update.redrawn):
                    update.draw_values(iteration, theta, update.redrawn[k])
        return thetas, scales

    def _probabilities(self, iteration: Iteration, thetas: Sequence[Array], j: int) -> Array:
        """levels × the missing values of a category."""
        rows, parts = [], []
        for update, theta in zip(self._updates, thetas, strict=True):
            if update.variable.j == j:
                rows.append(update.rows(np.flatnonzero(update.missing)))
                parts.append(update.probabilities(iteration, theta, np.flatnonzero(update.missing)))
        return np.hstack(parts)[:, np.argsort(np.concatenate(rows))]

    def _shift_categories(self, iteration: Iteration, thetas: Sequence[Array], seed: int) -> None:
        """Apply ``delta``. Each is shifted from the unshifted others, so none feeds another."""
        moved = []
        for j, bins in {u.variable.j: u.variable.bins for u in self._updates}.items():
            shifts = None if j == self._layout.outcome else self._plan.steps[j].level_shifts
            if shifts is not None:
                rows, odds = (
                    np.flatnonzero(self._mask[:, j]),
                    self._probabilities(iteration, thetas, j),
                )
                now, uniforms = (
                    bins.of(iteration.state.values[rows, j]),
                    uniforms_of(self._data, seed, j),
                )
                moved.append((j, rows, bins.donors[shift_levels(odds, now, shifts, uniforms)]))
        for j, rows, values in moved:
            iteration.state.set(j, rows, values)

    def _outcomes(self, iteration: Iteration, thetas: Sequence[Array]) -> Outcomes:
        state, lost = iteration.state, self._data.lost
        if self._by_model.any():
            state.condition(iteration.beta)
            risks = self._model.family.link.cdf(state.eta)
            of_lost = risks[lost]
        else:
            first = self._updates[0]
            of_lost = self._probabilities(iteration, thetas, self._layout.outcome)[1]
            of_seen = first.probabilities(iteration, thetas[0], np.flatnonzero(first.observed))[1]
            risks = np.append(of_lost, of_seen)
        margins = margins_of(of_lost.astype(float), state.y[lost], iteration.rng)
        return Outcomes(margins, float(np.mean(risks * (1 - risks))))

    def run(self, seed: int, n_iter: int, watched: Sequence[int], n_jobs: int | None) -> Chain:
        """One chain, which keeps the probabilities of the ``watched`` categories."""
        data, rng = self._data, np.random.default_rng(seed)
        values = np.empty(self._mask.shape, order="F")
        values[:, :-1], values[:, -1] = data.values, data.y
        values.T[self._drawn.T] = self._start
        state = State(self._layout, self._model, values, self._mask, self._idle)
        traces, betas = [], []
        for _ in range(n_iter):
            return_memory(len(data.y))
            bootstrap = self._bootstrap(rng)
            weights = bootstrap * data.weights * ~self._by_model
            betas.append(self._model.draw(state.x, state.y, weights, rng, n_jobs))  # step 2
            iteration = Iteration(state, betas[-1], rng, n_jobs, bootstrap)
            thetas, scales = self._impute(iteration)
            columns = zip(values.T, self._mask.T, strict=True)
            traces.append(
                [moments(column.compress(mask)) for column, mask in columns if mask.any()]
            )
            advance(1 / n_iter)
        outcomes = self._outcomes(iteration, thetas) if data.lost.any() else None
        odds = {j: self._probabilities(iteration, thetas, j) for j in watched}
        self._shift_categories(iteration, thetas, seed)
        del state, iteration  # all but the values, to make room for the result
        return Chain(
            seed,
            self._plan.shifted(values[:, :-1], data.mask).T[data.mask.T],
            laws={},
            trace=np.reshape(traces, (n_iter, -1, 2)),
            coefficients=np.array(betas),
            outcomes=outcomes,
            odds=odds,
            censored={
                j: np.where(self._drawn[:, j] & ~self._mask[:, j], values[:, j], np.nan)
                for j in scales
            },
            scales=scales,
            targeted=tuple(
                sorted({u.variable.j for u in self._updates if u.posterior.model.is_targeted})
            ),
            screened=tuple(sorted({u.variable.j for u in self._updates if u.is_screened})),
        )
