"""Running one chain of the chained equations on the training rows."""

from collections.abc import Sequence
from functools import cache

import numpy as np

from misslogit._parallel import checkpoint
from misslogit._records import Array, record
from misslogit.imputation.base import Law, Sample
from misslogit.imputation.normal import NormalLaw
from misslogit.imputation.plan import FOR_CATEGORIES, FOR_NUMBERS, Plan, Step

Laws = tuple[Law, ...]  # one variable's: with all its predictors, then perhaps without its twins


@record("chain")
class Chain:
    seed: int
    imputed: Array  # the missing cells, variable by variable
    laws: dict[int, Laws]  # the last ones, of the incomplete variables
    trace: Array  # iterations × incomplete variables × (mean, sd) of the imputed values

    def complete(self, values: Array) -> Array:
        """The training values with this chain's imputations."""
        completed = np.array(values, order="F")
        completed.T[np.isnan(completed.T)] = self.imputed
        return completed


class Gaps:
    """The rows where one variable is missing, and the drawing of values for them."""

    def __init__(self, step: Step, j: int, mask: Array) -> None:
        self.step, self.rows = step, np.flatnonzero(mask[:, j])
        self.alone = None
        if step.without_twins is not None:
            self.alone = mask[self.rows[:, None], step.twins].all(axis=1)

    def draw(self, laws: Laws, encoded: Array, uniforms: Array) -> Array:
        """``encoded`` and ``uniforms`` are those of these rows."""
        values = laws[0].draw(encoded, uniforms)
        if self.alone is not None and self.alone.any():
            values[self.alone] = laws[1].draw(encoded[self.alone], uniforms[self.alone])
        if self.step.shift or self.step.imputer == "norm":
            values = np.clip(values + self.step.shift, *self.step.limits)
        return values


class _State:
    """The encoded rows of a chain. Their Gram matrix is kept up to date, not recomputed."""

    def __init__(self, plan: Plan, values: Array, completed: Array) -> None:
        self.plan, self.encoded = plan, plan.encoder.encode(completed)
        self.gram = self.encoded.T @ self.encoded
        self.observed = cache(lambda j: np.flatnonzero(~np.isnan(values[:, j])))
        self.target = cache(lambda j: values[:, j].take(self.observed(j)))

    def fit(
        self, j: int, gaps: Array, previous: Laws | None, final: bool, rng: np.random.Generator
    ) -> Laws:
        """Draw a variable's conditional laws. ``gaps`` are the encoded rows where it is missing."""
        step, encoder, rows = self.plan.steps[j], self.plan.encoder, self.observed(j)
        if not encoder.widths[j]:
            constant = np.append(self.target(j)[0], np.zeros(len(self.gram) - 1))
            return (NormalLaw(constant, 0.0),)

        def gram() -> Array:
            if len(gaps) < len(rows):
                return self.gram - gaps.T @ gaps
            seen = self.encoded.take(rows, axis=0)
            return seen.T @ seen

        imputer = (FOR_CATEGORIES if encoder.n_levels[j] else FOR_NUMBERS)[step.imputer]
        shared = self.encoded, rows, self.target(j), encoder.slices[j]
        return tuple(
            imputer(Sample(*shared, columns, gram, previous and previous[k], final), rng)
            for k, columns in enumerate((step.predictors, step.without_twins))
            if columns is not None
        )

    def update(self, j: int, rows: Array, gaps: Array, values: Array) -> None:
        own, encoded = self.plan.encoder.slices[j], self.plan.encoder.encode_one(j, values)
        change = encoded - gaps[:, own]
        cross = change.T @ gaps
        self.gram[own] += cross
        self.gram[:, own] += cross.T
        self.gram[own, own] += change.T @ change
        self.encoded[rows, own] = encoded


def _compact(laws: Laws) -> Laws:
    return tuple(law.compact() for law in laws)


def run_chain(plan: Plan, values: Array, n_iter: int, seed: int) -> Chain:
    """Impute augmented values, starting from random observed ones."""
    rng, mask = np.random.default_rng(seed), np.isnan(values)
    gaps = {j: Gaps(plan.steps[j], j, mask) for j in np.flatnonzero(mask.any(axis=0)).tolist()}
    completed, imputed = values.copy(order="F"), {}
    for j, gap in gaps.items():
        completed[gap.rows, j] = rng.choice(values[:, j][~mask[:, j]], len(gap.rows))
    state = _State(plan, values, completed)
    laws: dict[int, Laws] = {}
    trace = np.empty((n_iter, len(gaps), 2))
    for iteration in range(n_iter):
        for position, (j, gap) in enumerate(gaps.items()):
            checkpoint()
            encoded = state.encoded.take(gap.rows, axis=0)
            laws[j] = state.fit(j, encoded, laws.get(j), iteration == n_iter - 1, rng)
            imputed[j] = gap.draw(laws[j], encoded, rng.random(len(encoded)))
            state.update(j, gap.rows, encoded, imputed[j])
            trace[iteration, position] = imputed[j].mean(), imputed[j].std()
    cells = np.concatenate([np.empty(0), *imputed.values()])
    return Chain(seed, cells, {j: _compact(own) for j, own in laws.items()}, trace)


def fit_complete_variables(
    plan: Plan, values: Array, chain: Chain, variables: Sequence[int]
) -> dict[int, Laws]:
    """The laws of variables that had nothing to impute, from a chain's last state.

    Each has its own random stream, so it does not matter which are asked for, or when.
    """
    state = _State(plan, values, chain.complete(values))
    none = state.encoded[:0]
    return {
        j: _compact(state.fit(j, none, None, True, np.random.default_rng([chain.seed, j + 1])))
        for j in variables
    }
