"""Predicting for incomplete new rows from the stored conditional laws, without their outcome.

Each chain's laws form a Gibbs sampler in which the outcome is one more missing variable,
drawn from the chain's fitted model. The outcome has two states, so its draws are summed over
exactly instead of simulated: each row is imputed once as an event and once as a non-event,
which gives the chances a and b that the next outcome drawn is an event. The chance of an
event then follows p ← b + (a − b) p from sweep to sweep.

All rows share the same random numbers, so a prediction does not depend on the other rows.
"""

from collections.abc import Iterator, Sequence
from functools import cached_property, lru_cache

import numpy as np

from misslogit.arrays import Array
from misslogit.data.encoding import LinearFill
from misslogit.data.formula.design import Design
from misslogit.imputation.chain import (
    Chain,
    Laws,
    MissingRows,
    find_gaps,
    fit_complete_variables,
    put_columns,
    shifted,
)
from misslogit.imputation.chained.merging import merged
from misslogit.imputation.plan import Plan
from misslogit.runtime.tasks import checkpoint
from misslogit.storage.records import record

BURN_IN = 3
# Finite, because when the missing values all but decide the outcome, a − b is near 1 and
# the limit is a ratio of two noisy tails. The linear guess that p starts from is then better.
_OUTCOME_SWEEPS = 20
_CELLS = 400_000

# Some chains, and their completed rows: chains × outcomes × draws × rows, by variables.
Completions = Iterator[tuple[slice, Array]]


def over_outcomes(moments: Array, start: Array) -> Array:
    """Average ... × outcomes × rows × columns over the outcome, whose chance starts as given."""
    if moments.shape[-3] == 1:
        return moments[..., 0, :, :]
    without, within = moments[..., 0, :, :], moments[..., 1, :, :]
    chance = start
    for _ in range(_OUTCOME_SWEEPS):
        chance = without[..., 0] + (within[..., 0] - without[..., 0]) * chance
    return without + (within - without) * chance[..., None]


@lru_cache(16)
def even_uniforms(seed: int, chains: int, sweeps: int, copies: int, count: int) -> Array:
    """chains × sweeps × copies × variables.

    Within a sweep a variable's uniforms cover (0, 1) evenly, in each chain and over all of them.
    """
    rng = np.random.default_rng([seed, sweeps, copies, count])
    fine, _, coarse, _ = np.indices((chains, sweeps, copies, count))
    strata = rng.permuted(coarse * chains + rng.permuted(fine, axis=0), axis=2)
    uniforms = (strata + rng.random(strata.shape)) / (chains * copies)
    uniforms.flags.writeable = False
    return uniforms


def several_gaps(mask: Array, design: Design) -> Array:
    """Marks the rows that need a Gibbs sampler. A row's only gap is drawn directly."""
    return mask[:, ~design.is_derived].sum(axis=1) > 1


def stems_and_branches(draws: int, sharing: int, several: bool) -> tuple[int, int]:
    """The burn-ins of a row, and the draws from each, of which there are at most ``sharing``.

    A draw is one more sweep of its own copy of the row, since sweeps in turn are slow for a
    single row. Only a row with ``several`` gaps needs a burn-in.
    """
    stems = -(-draws // sharing) if several else 1
    return stems, -(-draws // stems)


def copied_rows(groups: int, n: int, copies: int) -> Array:
    """The row numbers that turn groups × n rows into groups × copies × n."""
    return np.repeat(np.arange(groups * n).reshape(groups, n), copies, axis=0).ravel()


def chain_batches(chains: int, cells: int) -> list[slice]:
    """The chains that run together, if each needs so many cells."""
    size = max(_CELLS // cells, 1)
    return [slice(k, min(k + size, chains)) for k in range(0, chains, size)]


@record("row_sampler")
class RowSampler:
    plan: Plan
    seed: int
    linear: LinearFill
    laws: tuple[dict[int, Laws], ...]  # of each chain

    @property
    def outcomes(self) -> int:
        return 2 if self.plan.augmentation.use_response else 1

    def guess(self, values: Array) -> Array:
        """The rows with a linear guess at each missing value, where its terms are defined."""
        augmented = self.plan.augmentation.apply(values, np.full(len(values), np.nan))
        limits = np.transpose([step.range for step in self.plan.steps])
        filled = np.clip(self.linear.fill(augmented)[:, : values.shape[1]], *limits)
        filled = np.where(np.isnan(values), filled, values)
        self.plan.augmentation.design.derive(filled, np.isnan(values))
        return filled

    def _shifted(self, k: int, missing: Array, completed: Array, encoded: Array) -> Array:
        """Chain k's rows, as outcomes × draws × rows, with ``delta`` applied."""
        plan, (n, count) = self.plan, missing.shape
        mask = np.tile(missing, (len(completed) // n, 1))
        within = np.random.default_rng([self.seed, k]).random(
            (len(mask) // n // self.outcomes, count)
        )
        by_row = np.tile(np.repeat(within, n, axis=0), (self.outcomes, 1))
        uniforms = [own[gaps] for own, gaps in zip(by_row.T, mask.T, strict=True)]
        return shifted(
            plan, find_gaps(plan, mask), self.laws[k], completed, mask, encoded, uniforms
        )

    @cached_property
    def _merged(self) -> dict[int, Laws | None]:
        return {}

    def _draw(
        self, chains: slice, j: int, gap: MissingRows, encoded: Array, uniforms: Array
    ) -> Array:
        """``gap`` has the rows of these chains in turn, and the arrays are those of its rows."""
        laws = [own[j] for own in self.laws[chains]]
        if len(laws) == len(self.laws) > 1:
            if j not in self._merged:
                self._merged[j] = merged(laws)
            if (whole := self._merged[j]) is not None:
                return gap.draw(whole, encoded, uniforms)
        parts = zip(laws, np.split(encoded, len(laws)), np.split(uniforms, len(laws)), strict=True)
        return np.concatenate([gap.draw(*part) for part in parts])

    def _sweep(
        self, chains: slice, missing: Array, completed: Array, encoded: Array, uniforms: Array
    ) -> None:
        """Draw the gaps in place. ``uniforms`` is chains × sweeps × copies × variables."""
        mask = np.tile(missing, (len(completed) // len(missing), 1))
        gaps, counts = find_gaps(self.plan, mask), missing.sum(axis=0)
        for sweep in uniforms.repeat(self.outcomes, axis=0).swapaxes(0, 1):
            checkpoint()
            for j, gap in gaps.items():
                given, own = encoded.take(gap.rows, axis=0), sweep[:, :, j].repeat(counts[j])
                completed[:, j][gap.rows] = self._draw(chains, j, gap, given, own)
                put_columns(encoded, gap.rows, *self.plan.encode(j, completed, mask, gap.rows))

    def completions(self, values: Array, draws: int, sharing: int) -> Completions:
        plan, (n, count), m, missing = self.plan, values.shape, len(self.laws), np.isnan(values)
        outcomes = np.repeat(np.arange(self.outcomes, dtype=float), n)
        guess = self.linear.fill(
            plan.augmentation.apply(np.tile(values, (self.outcomes, 1)), outcomes)
        )
        several = bool(several_gaps(missing, plan.augmentation.design).any())
        stems, branches = stems_and_branches(draws, sharing, several)
        start = plan.encoder.encode(guess)
        early = even_uniforms(self.seed, m, BURN_IN, stems, count)
        kept = even_uniforms(self.seed, m, 1, stems * branches, count)
        for chains in chain_batches(m, draws * start.size):
            size = chains.stop - chains.start
            rows = np.tile(copied_rows(self.outcomes, n, stems), size)
            completed, encoded = guess[rows, :count], start.take(rows, axis=0)
            if several:
                self._sweep(chains, missing, completed, encoded, early[chains])
            rows = copied_rows(size * self.outcomes * stems, n, branches)
            completed, encoded = completed.T.take(rows, axis=1).T, encoded.take(rows, axis=0)
            self._sweep(chains, missing, completed, encoded, kept[chains])
            if any(step.is_shifted for step in plan.steps):
                parts = np.split(completed, size), np.split(encoded, size)
                each = zip(range(m)[chains], *parts, strict=True)
                completed = np.vstack([self._shifted(k, missing, *own) for k, *own in each])
            yield chains, completed


class RowLearner:
    """Adds the laws of variables that were complete in training, as they are needed."""

    def __init__(self, plan: Plan, chains: Sequence[Chain], values: Array, y: Array) -> None:
        self._plan, self._chains = plan, chains
        self._training = values, y
        self._laws = [dict(chain.laws) for chain in chains]

    @cached_property
    def _guess(self) -> LinearFill:
        values, y = self._training[0], self._chains[0].outcome(self._training[1])
        completed = self._plan.augmentation.apply(self._chains[0].complete(values), y)
        known = self._plan.augmentation.apply(values, y)
        return LinearFill.learn(self._plan.encoder, np.where(np.isnan(known), completed, known))

    @cached_property
    def _sampler(self) -> RowSampler:
        """It shares the laws as they grow, and keeps those that it has merged."""
        return RowSampler(self._plan, self._chains[0].seed, self._guess, tuple(self._laws))

    def sampler(self, variables: Sequence[int]) -> RowSampler:
        """For rows that may lack these variables."""
        for chain, laws in zip(self._chains, self._laws, strict=True):
            if unfitted := [j for j in variables if j not in laws]:
                laws.update(fit_complete_variables(self._plan, *self._training, chain, unfitted))
        return self._sampler
