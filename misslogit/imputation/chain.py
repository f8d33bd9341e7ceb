"""Running one chain of the chained equations on the training rows."""

from collections.abc import Sequence
from dataclasses import field
from typing import cast

import numpy as np

from misslogit.arrays import Array
from misslogit.imputation.chained.base import Equation, Law, Sample
from misslogit.imputation.chained.logistic import LogisticLaw
from misslogit.imputation.chained.normal import NormalLaw
from misslogit.imputation.imputers import IMPUTERS
from misslogit.imputation.levels import shift_levels, within_levels
from misslogit.imputation.outcomes import Outcomes, at_random, by_regression
from misslogit.imputation.plan import Plan, Step
from misslogit.numerics.kernels.rows import products
from misslogit.numerics.regression.multinomial import probabilities
from misslogit.numerics.scales import Scale
from misslogit.runtime.blocks import TALL, spans
from misslogit.runtime.tasks import advance, checkpoint
from misslogit.storage.records import record

_GRID = 64

Laws = tuple[Law, ...]  # one variable's: with all its predictors, then perhaps without its twins


@record("chain")
class Chain:
    seed: int
    imputed: Array  # the missing cells, variable by variable
    laws: dict[int, Laws]  # the last ones, of the incomplete variables
    trace: Array  # iterations × incomplete variables × (mean, sd) of the imputed values
    coefficients: Array | None = None  # iterations × the β of the compatible imputer
    outcomes: Outcomes | None = None
    # levels × gaps, for the categories that a shift in some rows is to move
    odds: dict[int, Array] = field(default_factory=dict)
    positions: dict[int, Array] = field(default_factory=dict)  # in those laws, once they have moved
    censored: dict[int, Array] = field(default_factory=dict)  # whole columns, NaN but for the draws
    scales: dict[int, Scale] = field(default_factory=dict)  # on which those were normal
    # The variables whose default models were targeted, which before version 0.4 was all of them.
    targeted: tuple[int, ...] | None = None
    screened: tuple[int, ...] = ()  # and those whose models left out their weakest predictors

    def outcome(self, y: Array) -> Array:
        """The training outcomes with this chain's imputations."""
        return y if self.outcomes is None else self.outcomes.complete(y)

    def complete(self, values: Array) -> Array:
        """The training values with this chain's imputations."""
        completed = fill_gaps(values, self.imputed)
        for j, drawn in self.censored.items():
            np.copyto(completed[:, j], drawn, where=~np.isnan(drawn))
        return completed


def fill_gaps(values: Array, imputed: Array) -> Array:
    completed, start = np.array(values, order="F"), 0
    for column in completed.T:
        rows = np.flatnonzero(np.isnan(column))  # several times quicker than filling by a mask
        column[rows], start = imputed[start : start + len(rows)], start + len(rows)
    return completed


def put_columns(matrix: Array, rows: Array, columns: Array, values: Array) -> None:
    """``matrix[np.ix_(rows, columns)] = values``, which is quicker one column at a time."""
    for column, own in zip(columns, values.T, strict=True):
        matrix[:, column][rows] = own


class MissingRows:
    """The rows where one variable is missing, and the drawing of values for them."""

    def __init__(self, step: Step, j: int, mask: Array) -> None:
        self.step, self.rows = step, np.flatnonzero(mask[:, j])
        self.alone: Array | None = None
        if step.without_twins is not None:
            self.alone = np.all(mask[self.rows[:, None], step.twins], axis=1)

    def draw(self, laws: Laws, encoded: Array, uniforms: Array) -> Array:
        """``encoded`` and ``uniforms`` are those of these rows, or of the first so many."""
        step = self.step

        def draw(law: Law, rows: Array | slice) -> Array:
            if isinstance(law, NormalLaw) and step.bounds is not None:
                return law.draw_between(encoded[rows], uniforms[rows], *step.bounds)
            return law.draw(encoded[rows], uniforms[rows])

        values = draw(laws[0], slice(None))
        if self.alone is not None and (alone := self.alone[: len(values)]).any():
            values[alone] = draw(laws[1], alone)
        return (
            np.clip(values, *step.range)
            if IMPUTERS[step.imputer].is_continuous or step.bounds is not None
            else values
        )

    def chances(self, laws: Laws, encoded: Array, levels: Array) -> Array:
        """levels × rows: the probabilities of a category's levels, by counting if need be."""
        if isinstance(laws[0], LogisticLaw):
            rest = probabilities(encoded @ laws[0].coefs).T
            return np.vstack([np.maximum(1 - rest.sum(axis=0), 0), rest])
        grid = (np.arange(_GRID) + 0.5) / _GRID
        return sum(
            laws[0].draw(encoded, np.full(len(encoded), u)) == levels[:, None] for u in grid
        ) * np.ones((1, 1))


def shifted(
    plan: Plan,
    gaps: dict[int, MissingRows],
    laws: dict[int, Laws],
    completed: Array,
    mask: Array,
    encoded: Array,
    uniforms: Sequence[Array] | Array,
) -> Array:
    """The rows with ``delta`` applied. Each variable has a uniform for each gap, or one for all."""
    for j, gap in gaps.items():
        step = gap.step
        if step.level_shifts is not None and step.level_values is not None:
            chances, completed = (
                gap.chances(laws[j], encoded[gap.rows], step.level_values),
                completed.copy(),
            )
            now = np.searchsorted(step.level_values, completed[gap.rows, j])
            completed[gap.rows, j] = step.level_values[
                shift_levels(chances, now, step.level_shifts, uniforms[j])
            ]
    return plan.shifted(completed, mask)


class _State:
    """The rows of a chain, raw and encoded. Their Gram matrix is kept up to date."""

    def __init__(self, plan: Plan, values: Array, y: Array, completed: Array) -> None:
        self.plan, self.completed, self.mask = plan, completed, np.isnan(values)
        self.encoded = np.empty((len(y), len(plan.encoder.owners)))
        augmentation = plan.augmentation
        for rows in spans(len(y), 8 * self.encoded.shape[1]):  # a block is copied several times
            filled = augmentation.apply(completed[rows], y[rows])
            if len(augmentation.masked) or len(augmentation.derived):
                known = augmentation.apply(values[rows], y[rows])
                filled = np.where(np.isnan(known), filled, known)
            self.encoded[rows] = encoded = plan.encoder.encode(filled)
            if not np.isfinite(encoded).all():
                self.encoded[rows] = np.nan_to_num(encoded, posinf=0.0, neginf=0.0)
        self.gram = self.encoded.T @ self.encoded
        self._observed: dict[int, Array] = {}

    def _observed_rows(self, j: int, again: bool) -> Array:
        """Kept once needed again, unless the data are tall: they take as much as the values."""
        rows = self._observed[j] if j in self._observed else np.flatnonzero(~self.mask[:, j])
        if again and len(self.mask) < TALL:
            self._observed[j] = rows
        return rows

    def fit(
        self,
        j: int,
        gaps: Array,
        rng: np.random.Generator,
        *,
        previous: Laws | None = None,
        pending: Sequence[int] = (),
        final: bool = True,
    ) -> Laws:
        """Draw a variable's laws, without the ``pending`` variables as predictors.

        ``gaps`` are the encoded rows where it is missing.
        """
        step, encoder = self.plan.steps[j], self.plan.encoder
        rows = self._observed_rows(j, previous is not None)
        if not encoder.widths[j]:
            constant = np.append(self.completed[rows[0], j], np.zeros(len(self.gram) - 1))
            return (NormalLaw(constant, 0.0),)

        def gram() -> Array:
            if len(gaps) < len(rows):
                return self.gram - products(gaps.T)
            return products(self.encoded.take(rows, axis=0).T)

        equation = cast(Equation, IMPUTERS[step.imputer].equation(encoder.n_levels[j] > 0))
        predictors = [c for c in (step.predictors, step.without_twins) if c is not None]
        if pending:
            predictors = [self.plan.columns_without(columns, pending) for columns in predictors]
        shared = self.encoded, rows, self.completed[:, j], encoder.slices[j]
        return tuple(
            equation(
                Sample(
                    *shared,
                    columns,
                    gram,
                    previous[k] if previous else None,
                    final,
                    *self.plan.layout,
                ),
                rng,
            )
            for k, columns in enumerate(predictors)
        )

    def update(self, j: int, rows: Array, gaps: Array, values: Array) -> None:
        self.completed[:, j][rows] = values
        self._put(rows, gaps, *self.plan.encode(j, self.completed, self.mask, rows))

    def draw_outcomes(self, y: Array, rng: np.random.Generator) -> Outcomes:
        """Impute those that are NaN, from all the other columns."""
        column, rows = self.plan.layout[1], np.flatnonzero(np.isnan(y))
        others = self.encoded if column is None else np.delete(self.encoded, column, axis=1)
        drawn = by_regression(others, y, rng)
        if column is not None:
            encoded = self.plan.encoder.encode_one(len(self.plan.steps), 1.0 * (drawn.margins > 0))
            self._put(rows, self.encoded[rows], np.array([column]), encoded)
        return drawn

    def _put(self, rows: Array, gaps: Array, columns: Array, encoded: Array) -> None:
        change = encoded - gaps[:, columns]
        cross = change.T @ gaps
        self.gram[columns] += cross
        self.gram[:, columns] += cross.T
        self.gram[columns[:, None], columns] += change.T @ change
        put_columns(self.encoded, rows, columns, encoded)


def _compact(laws: Laws) -> Laws:
    return tuple(law.compact() for law in laws)


def moments(values: Array) -> tuple[float, float]:
    centred = values - (mean := values.sum() / len(values))
    return mean, (centred @ centred / len(values)) ** 0.5


def find_gaps(plan: Plan, mask: Array) -> dict[int, MissingRows]:
    """The incomplete variables, in the order of their visits."""
    incomplete = np.any(mask, axis=0) & ~plan.augmentation.design.is_derived
    return {j: MissingRows(plan.steps[j], j, mask) for j in plan.order if incomplete[j]}


def run_chain(
    plan: Plan,
    values: Array,
    y: Array,
    seed: int,
    n_iter: int,
    watched: Sequence[int] = (),
    share: float = 0.0,
) -> Chain:
    """Impute the training values, and keep the odds of the ``watched`` categories.

    ``share`` is how much of its task that is, for a progress bar.

    A starting pass imputes each variable from those that are complete or come before it. From
    random starting values, correlated variables that are missing together would go on
    predicting each other, and take many iterations to pick up their relation to the outcome.
    """
    rng, mask = np.random.default_rng(seed), np.isnan(values)
    gaps, completed = find_gaps(plan, mask), np.array(values, order="F")
    for j, gap in gaps.items():  # placeholders, which no draw depends on
        completed[gap.rows, j] = values[np.argmin(mask[:, j]), j]
    plan.augmentation.design.derive(completed, mask)
    state, incomplete = (
        _State(plan, values, at_random(y, rng), completed),
        np.flatnonzero(mask.any(axis=0)).tolist(),
    )
    laws: dict[int, Laws] = {}
    trace, outcomes = np.empty((n_iter + 1, values.shape[1] + 1, 2)), None
    for iteration in range(len(gaps) < 2 and n_iter > 0, n_iter + 1):
        for position, (j, gap) in enumerate(gaps.items(), 1):
            checkpoint()
            encoded = state.encoded.take(gap.rows, axis=0)
            pending = [] if iteration else list(gaps)[position:]
            laws[j] = state.fit(
                j,
                encoded,
                rng,
                previous=laws.get(j),
                pending=pending,
                final=iteration == n_iter > 0,
            )
            drawn = gap.draw(laws[j], encoded, rng.random(len(encoded)))
            state.update(j, gap.rows, encoded, drawn)
            if iteration == n_iter:
                laws[j] = _compact(laws[j])
            advance(share / (len(gaps) * max(n_iter + (len(gaps) > 1), 1)))
            trace[iteration, j] = moments(drawn)
        for j in (j for j in incomplete if j not in gaps):
            trace[iteration, j] = moments(completed[mask[:, j], j])
        if np.isnan(y).any():
            outcomes = state.draw_outcomes(y, rng)
            trace[iteration, -1] = moments(1.0 * (outcomes.margins > 0))
    odds = {
        j: gaps[j].chances(laws[j], state.encoded[gaps[j].rows], np.unique(values[~mask[:, j], j]))
        for j in watched
    }
    uniforms = [
        within_levels(seed, j, own.sum() * (step.level_shifts is not None))
        for j, (own, step) in enumerate(zip(mask.T, plan.steps, strict=True))
    ]
    completed = shifted(plan, gaps, laws, completed, mask, state.encoded, uniforms)
    trace = trace[1:, incomplete + [-1] * (outcomes is not None)]
    return Chain(seed, completed.T[mask.T], laws, trace, outcomes=outcomes, odds=odds)


def fit_complete_variables(
    plan: Plan, values: Array, y: Array, chain: Chain, variables: Sequence[int]
) -> dict[int, Laws]:
    """The laws of variables that had nothing to impute, from a chain's last state.

    Each has its own random stream, so it does not matter which are asked for, or when.
    """
    state = _State(plan, values, chain.outcome(y), chain.complete(values))
    return {
        j: _compact(state.fit(j, state.encoded[:0], np.random.default_rng([chain.seed, j + 1])))
        for j in variables
    }
