"""Deciding, once for all chains, how each variable is imputed and from what."""

import dataclasses
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from misslogit.arrays import Array
from misslogit.data.checks.aliasing import pairwise_correlations
from misslogit.data.dataset import Dataset
from misslogit.data.encoding import Encoder, level_counts
from misslogit.data.formula.design import Design
from misslogit.imputation.imputers import COMPATIBLE, EXTERNAL, IMPUTERS, chained
from misslogit.numerics.linear import some_rows
from misslogit.storage.records import record

_TWIN_STRENGTH = 0.93  # a squared correlation
_SAMPLE_ROWS = 10_000


@record("step")
class Step:
    """How one variable is imputed.

    Twins are variables that all but determine this one. Where none of them is observed, each
    would keep copying the other, so the first is imputed without the rest.
    """

    imputer: str
    predictors: Array  # columns
    selected: bool  # whether some variables had to be left out
    twins: Array  # variables
    without_twins: Array | None  # columns, if a twin comes later
    shift: float
    limits: Array  # beyond which a term is undefined
    bounds: Array | None = None  # that were asked for
    level_shifts: Array | None = None  # of the log odds, for a category or a 0/1 variable
    level_values: Array | None = None  # with those

    @property
    def range(self) -> tuple[float, float]:
        low, high = self.limits if self.bounds is None else self.bounds
        return max(low, self.limits[0]), min(high, self.limits[1])

    @property
    def is_shifted(self) -> bool:
        return bool(self.shift) or self.level_shifts is not None


@dataclass(frozen=True)
class Request:
    """How the caller wants one variable imputed. The last fields are as in ``Step``."""

    imputer: str
    shift: float = 0.0
    bounds: Array | None = None
    level_shifts: Array | None = None
    level_values: Array | None = None


@record("augmentation")
class Augmentation:
    """What follows the data's variables as predictors: the outcome, masks, and derived columns.

    The derived columns are the formula's transforms and interactions. Left out, a confounder
    such as log(income) would be adjusted for in the model but not in the imputations.
    """

    design: Design
    use_response: bool
    masked: Array  # variables
    derived: Array  # terms

    def apply(self, values: Array, y: Array) -> Array:
        outcome = [y[:, None]] * self.use_response
        extra = np.isnan(values[:, self.masked]), self.design.matrix(values, self.derived)
        out = np.empty((len(values), len(self.sources)), order="F")
        return np.concatenate([values, *outcome, *extra], axis=1, out=out)

    @cached_property
    def sources(self) -> Array:
        """augmented variables × the data's variables: which values each is a function of."""
        design, count = self.design, len(self.design.variables)
        widths = [len(design.terms[t].columns) for t in self.derived]
        known = np.zeros((self.use_response + len(self.masked), count), bool)
        derived = np.repeat(design.term_reach[self.derived], widths, axis=0)
        return np.vstack([design.depends, known, derived])


@record("plan")
class Plan:
    """The imputation model."""

    augmentation: Augmentation
    encoder: Encoder  # of the augmented variables
    steps: tuple[Step, ...]  # for the data's variables
    order: tuple[int, ...]  # in which they are visited

    @property
    def is_compatible(self) -> bool:
        return any(step.imputer in (COMPATIBLE, EXTERNAL) for step in self.steps)

    @property
    def is_external(self) -> bool:
        return any(step.imputer == EXTERNAL for step in self.steps)

    def imputers_of(self, incomplete: Array) -> list[str]:
        """The names of those that drew something, each once."""
        drawn = np.flatnonzero(incomplete & ~self.augmentation.design.is_derived)
        return list(dict.fromkeys(self.steps[j].imputer for j in drawn))

    @cached_property
    def layout(self) -> tuple[list[slice], int | None]:
        """The dummies of each category, and the outcome's column."""
        encoder, count = self.encoder, len(self.steps)
        categories = [
            own
            for own, levels in zip(encoder.slices[:count], encoder.n_levels, strict=False)
            if levels > 1
        ]
        return categories, encoder.slices[count].start if self.augmentation.use_response else None

    def for_starting(self) -> "Plan":
        """Plain chained equations, to give the compatible imputer its starting values."""
        steps = (
            dataclasses.replace(
                step, imputer=chained(step.imputer, levels > 0), shift=0.0, level_shifts=None
            )
            for step, levels in zip(self.steps, self.encoder.n_levels, strict=False)
        )
        return dataclasses.replace(self, steps=tuple(steps))

    def shifted(self, completed: Array, mask: Array, sign: int = 1) -> Array:
        """The rows with the imputed numbers shifted, or with a ``sign`` of -1 shifted back.

        That is done after the chains, where a shift would come back through correlated variables.
        """
        if not any(step.is_shifted for step in self.steps):
            return completed
        completed = np.array(completed, order="F")
        for column, gaps, step in zip(completed.T, mask.T, self.steps, strict=True):
            if step.shift:
                column[gaps] = np.clip(column[gaps] + sign * step.shift, *step.range)
        self.augmentation.design.derive(completed, mask)
        return completed

    def columns_without(self, columns: Array, variables: Sequence[int] | Array) -> Array:
        """Those of some encoded columns that do not depend on any of the variables."""
        return _columns_without(self.augmentation, self.encoder, columns, variables)

    def encode(self, j: int, completed: Array, mask: Array, rows: Array) -> tuple[Array, Array]:
        """The encoded columns that depend on variable j, and their values in some rows.

        The variables that are derived from it are computed again first.
        """
        augmentation, encoder = self.augmentation, self.encoder
        design, dependents = augmentation.design, self._dependents[j]
        if len(dependents) == 1:
            return self._dependent_columns[j], encoder.encode_one(j, completed[:, j].take(rows))
        design.derive(completed, mask, j)
        own, terms = (
            completed[rows],
            augmentation.derived[design.term_reach[augmentation.derived, j]],
        )
        values = [*own[:, design.depends[:, j]].T, *design.matrix(own, terms).T]
        parts = [encoder.encode_one(k, v) for k, v in zip(dependents, values, strict=True)]
        # A term that is undefined at these draws counts as at its mean.
        return self._dependent_columns[j], np.nan_to_num(np.hstack(parts), posinf=0.0, neginf=0.0)

    @cached_property
    def _dependents(self) -> list[list[int]]:
        return [np.flatnonzero(column).tolist() for column in self.augmentation.sources.T]

    @cached_property
    def _dependent_columns(self) -> list[Array]:
        uses = self.augmentation.sources[self.encoder.owners[1:]]
        return [1 + np.flatnonzero(column) for column in uses.T]


def _columns_without(
    augmentation: Augmentation, encoder: Encoder, columns: Array, variables: Sequence[int] | Array
) -> Array:
    dependent = np.append(np.any(augmentation.sources[:, variables], axis=1), False)
    return columns[~dependent[encoder.owners[columns]]]


def _derived_terms(data: Dataset) -> Array:
    """The terms that are observed, and are not a linear function of a raw variable."""
    design, found = data.design, []
    curved = design.nonlinear_terms(np.ones(len(data.variables), bool))
    for t, term in enumerate(design.terms):
        if term.name in curved:
            x, raw = design.matrix(data.values, [t]), data.values[:, design.term_uses[t]]
            both = np.hstack([x, raw])
            linear = both.shape[1] == 2 and pairwise_correlations(both)[0][0, 1] ** 2 > 1 - 1e-9
            if not linear and not np.isnan(x).all():
                found.append(t)
    return np.array(found, np.intp)


def _associations(encoder: Encoder, values: Array) -> Array:
    """variables × variables: the largest squared correlation of their columns, less chance."""
    sample = values[some_rows(len(values), _SAMPLE_ROWS)]
    columns = np.where(encoder.expand(np.isnan(sample)), np.nan, encoder.encode(sample)[:, 1:])
    correlations, counts = pairwise_correlations(columns)
    unexplained = (1 - correlations**2) * counts / np.maximum(counts - 2, 1)
    owners, strength = encoder.owners[1:], np.zeros((values.shape[1],) * 2)
    np.maximum.at(strength, (owners[:, None], owners), np.where(counts >= 10, 1 - unexplained, 0))
    return strength


def _within_budget(ranked: Array, needed: Array, widths: Array, budget: float) -> Array:
    """Variables in order of rank, passing over any that is not needed and does not fit."""
    chosen = []
    for k, kept in zip(ranked, needed, strict=True):
        if kept or widths[k] <= budget:
            chosen.append(k)
            budget -= widths[k]
    return np.array(chosen, np.intp)


def make_plan(
    data: Dataset, requests: Sequence[Request], use_response: bool, use_mask: bool
) -> Plan:
    # A derived variable's mask repeats those of its sources, which must not impute themselves.
    masked = np.flatnonzero(data.incomplete & ~data.design.is_derived & use_mask)
    count = len(data.variables)
    augmentation = Augmentation(data.design, use_response, masked, _derived_terms(data))
    values, first_mask = augmentation.apply(data.values, data.y), count + use_response
    levels = level_counts(data.variables) + [2] * (use_response + len(masked))
    encoder = Encoder.learn(levels + [0] * (values.shape[1] - len(levels)), values)
    strength, steps = _associations(encoder, values), []
    # Leaving out the outcome or a part of the model biases β, so those are always in.
    precedence = np.any(augmentation.sources[:, data.modelled], axis=1) * 2.0
    precedence[count:first_mask] = 4.0
    for j in range(count):
        others = np.flatnonzero(~augmentation.sources[:, j])
        others = np.setdiff1d(others, first_mask + np.flatnonzero(masked == j))
        ranked = others[np.argsort(-(precedence + strength[j])[others], kind="stable")]
        equation = chained(requests[j].imputer, levels[j] > 0)
        budget = IMPUTERS[equation].budget(int(np.sum(~data.mask[:, j])), levels[j])
        # The compatible imputer only starts from these equations, so there they may be cheap.
        needed = (precedence[ranked] > 0) & (equation == requests[j].imputer)
        chosen = _within_budget(ranked, needed, encoder.widths, budget)
        columns = np.flatnonzero(np.isin(encoder.owners, [-1, *chosen]))
        twins = np.sort(chosen[(chosen < count) & (strength[j, chosen] > _TWIN_STRENGTH)])
        later = twins[twins > j]
        steps.append(
            Step(
                requests[j].imputer,
                columns,
                len(chosen) < len(ranked),
                twins,
                _columns_without(augmentation, encoder, columns, later) if len(later) else None,
                requests[j].shift,
                data.design.limits[:, j],
                requests[j].bounds,
                requests[j].level_shifts,
                requests[j].level_values,
            )
        )
    # Twins follow one another, so that no other variable sees one redrawn without the rest.
    order = dict.fromkeys(k for j, step in enumerate(steps) for k in (j, *step.twins.tolist()))
    return Plan(augmentation, encoder, tuple(steps), tuple(order))
