"""One joint fit's fixed inputs, and the choice of its regularisation."""

import dataclasses
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from misslogit.arrays import Array
from misslogit.data.dataset import Dataset
from misslogit.joint.covariates import Prior
from misslogit.joint.hot_deck import HotDeck
from misslogit.joint.row_blocks import Block, Layout, Work
from misslogit.joint.space import NONLINEAR, Space
from misslogit.numerics.gaussian import group_rows
from misslogit.numerics.linear import Standardised, some_rows, standardise
from misslogit.outcome.families import Binomial
from misslogit.outcome.fitting import separating_columns
from misslogit.outcome.independent import Independent
from misslogit.outcome.links import LINKS
from misslogit.rendering.notes import Note
from misslogit.rendering.text import listing
from misslogit.runtime.blocks import spans_of

WEAK_RIDGE = 0.5
DIVERGED = 30.0  # a standardised coefficient beyond this is on its way to infinity

_ROWS_PER_COLUMN = 10
_SAMPLE_ROWS = 50_000


def _survey(space: Space, working: Array) -> tuple[Array, Array, Prior]:
    """The marks of the incomplete rows, each variable's count of gaps, and the prior."""
    mask = np.isnan(working)
    incomplete = np.any(mask, axis=1)
    complete, gram = np.flatnonzero(~incomplete), np.zeros((space.q + len(space.continuous),) * 2)
    for span in spans_of(len(complete)):
        rows = space.encode(working[complete[span]])
        w = np.hstack([rows.z, rows.x])
        gram += w.T @ w
    missing = mask.sum(axis=0)
    return incomplete, missing, Prior.choose(space, gram, missing, len(mask))


@dataclass(frozen=True, eq=False)
class Problem:
    """It shares the data set's values, and holds no other table as long as they are."""

    space: Space
    layout: Layout
    values: Array
    incomplete: Array  # marks rows
    missing: Array  # counts, by variable
    deck: HotDeck
    sign: Array  # +1 for an event, -1 otherwise
    link: str
    prior: Prior
    standardised: Standardised  # of an arbitrary completion, without its rows
    basis: Array  # β = basis @ γ
    penalty: float
    weights: Array  # of the rows
    offset: Array
    work: Work = field(default_factory=Work)

    @classmethod
    def build(cls, data: Dataset, link: str, penalty: float) -> "Problem":
        values = np.asfortranarray(data.values)
        space = Space.learn(data.design, values)
        table = space.working(values)
        incomplete, missing, prior = _survey(space, table)
        deck = HotDeck.learn(space, table)
        # One name for both tables, so that the first is freed before the second is copied.
        table = space.design.completed_matrix(deck.fill(table, np.random.default_rng(0)))
        scaled = standardise(table, drop=data.aliased, keep_aliased=penalty > 0)
        return cls(
            space,
            Layout(space, table.mean(axis=0)),
            values,
            incomplete,
            missing,
            deck,
            2.0 * data.y - 1,
            link,
            prior,
            dataclasses.replace(scaled, z=scaled.z[:0].copy()),
            scaled.basis,
            penalty,
            data.weights,
            np.broadcast_to(data.design.offset(values), len(values)),
        )

    def completion(self) -> Array:
        """The working values, completed arbitrarily."""
        return self.deck.fill(self.space.working(self.values), np.random.default_rng(0))

    def working(self, rows: Array) -> Array:
        return self.space.working(self.values.T.take(rows, axis=1).T)

    def blocks(self, most: int | None = None) -> list[Block]:
        """The complete rows, then the others by pattern, of which a block has ``most`` at most."""
        size = self.layout.block_rows
        complete, others = np.flatnonzero(~self.incomplete), np.flatnonzero(self.incomplete)
        patterns, inverse = group_rows(np.isnan(self.values).T[self.space.continuous].T)
        rank = np.argsort(np.argsort(patterns.sum(axis=1), kind="stable"))
        keys = rank.astype(np.min_scalar_type(len(rank)))[inverse[others]]
        others = others[np.argsort(keys, kind="stable")]
        parts = [
            rows[span]
            for rows, limit in ((complete, size), (others, min(size, most or size)))
            for span in spans_of(len(rows), limit)
        ]

        def read(rows: Array) -> Block:
            outcomes = self.sign[rows], self.weights[rows], self.offset[rows]
            return Block.read(self.layout, rows, self.working(rows), *outcomes)

        return self.work.map(read, parts)

    @property
    def outcomes(self) -> Independent:
        """The model of the outcomes, given complete covariates."""
        family = Binomial(LINKS[self.link])
        return Independent(family, (self.sign + 1) / 2, self.weights, self.offset)

    @cached_property
    def lift(self) -> Array:
        """The standardised design is liftᵀ w."""
        return self.layout.to_design @ self.basis

    @cached_property
    def ridge(self) -> Array:
        """On each γ. It is on the scale of the column's observed values, not of the completion."""
        if not self.penalty:
            return np.zeros(self.basis.shape[1])
        design, kept = self.space.original, self.standardised.kept
        terms = (design.matrix(self.values, [t]) for t in range(len(design.terms)))
        variances = [np.ma.filled(np.ma.masked_invalid(x).var(axis=0), 0.0) for x in terms]
        ratio = np.concatenate([np.empty(0), *variances])[kept] * np.diag(self.basis[kept]) ** 2
        return self.penalty * self.standardised.penalised * np.where(ratio > 0, ratio, 1.0)

    @property
    def start(self) -> Array:
        """A γ that cancels the mean of any offset."""
        if not self.offset.any():
            return np.zeros(self.basis.shape[1])
        x = self.space.design.matrix(self.completion()) @ self.basis
        return -np.linalg.lstsq(x, np.full(len(x), self.offset.mean()), rcond=None)[0]

    def within(self, basis: Array) -> "Problem":
        """The unpenalised problem with β confined to the span of other columns."""
        return dataclasses.replace(self, basis=basis, penalty=0.0)

    def with_weak_ridge(self) -> "Problem":
        return dataclasses.replace(self, penalty=WEAK_RIDGE)

    @cached_property
    def first_incomplete(self) -> int:
        """The position of the first categorical that has a missing value. All later ones do."""
        return int(np.sum(self.missing[self.space.discrete] == 0))

    @cached_property
    def obstacles(self) -> list[str]:
        """Why the missing values cannot be integrated out exactly, if they cannot."""
        space = self.space
        curved = (self.missing[space.continuous] > 0) & (space.linear_columns == NONLINEAR)
        kinds = {
            "categorical or binary": space.discrete[self.first_incomplete :],
            "in an interaction or a non-linear term": space.continuous[curved],
        }
        return [
            f"{listing(repr(space.design.variables[j].name) for j in found)} {kind}"
            for kind, found in kinds.items()
            if len(found)
        ]


def _separated_with(sign: Array, x: Array, columns: Array) -> Array:
    """The separating columns among some, over all the rows that observe them."""
    rows = ~np.any(np.isnan(x)[:, columns], axis=1)
    found = np.zeros(x.shape[1], bool)
    if rows.sum() > columns.sum():
        found[columns] = separating_columns(x[np.ix_(rows, columns)], (sign[rows] + 1) / 2)
    return found


def regularise(problem: Problem) -> tuple[Problem, list[Note]]:
    """Add a weak ridge where the maximum-likelihood estimate is absent or in doubt.

    If the complete rows alone have a finite estimate, so have all the rows. Otherwise
    separation is sought in the observed values of each term.
    """
    if problem.penalty:
        return problem, []
    design, kept = problem.space.design, problem.standardised.kept
    n = len(problem.sign)
    for limit in sorted({min(n, _SAMPLE_ROWS), n}):  # what some rows determine, all rows do
        rows = some_rows(n, limit)
        x, sign = design.matrix(problem.space.working(problem.values[rows])), problem.sign[rows]
        complete = x[~np.any(np.isnan(x), axis=1)][:, kept]
        suspects = _separated_with(sign, x, kept)
        if len(complete) > kept.sum() and not suspects.any() and standardise(complete).kept.all():
            return problem, []
    constant = kept & ~np.any(design.column_uses, axis=1)
    terms = [kept & np.isin(np.arange(len(kept)), range(s.start, s.stop)) for s in design.slices]
    groups = [kept & ~np.any(np.isnan(x), axis=0), *terms]
    if len(complete) >= _ROWS_PER_COLUMN * kept.sum():
        groups.append(np.any([constant, *(t for t in terms if (t & suspects).any())], axis=0))
    separated = np.any([_separated_with(sign, x, constant | group) for group in groups], axis=0)
    if separated.any():
        return problem.with_weak_ridge(), [separation_note(problem, separated)]
    if min(np.sum(problem.sign > 0), np.sum(problem.sign < 0)) >= _ROWS_PER_COLUMN * kept.sum():
        return problem, []
    text = (
        f"The sample is small for {kept.sum()} coefficients, and its {len(complete)} complete rows "
        f"do not determine them, so a weak ridge ({WEAK_RIDGE}) keeps the estimate stable."
    )
    return problem.with_weak_ridge(), [Note(text, "weak-ridge")]


def separation_note(problem: Problem, columns: Array) -> Note:
    text = (
        f"Separation by {listing(problem.space.design.labels[columns])}: the observed values "
        f"give no finite estimate, so a weak ridge ({WEAK_RIDGE}) was applied."
    )
    return Note(text, "separation")
