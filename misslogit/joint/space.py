"""The variables as the joint model sees them."""

import dataclasses
import itertools
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from misslogit.arrays import Array
from misslogit.data.encoding import Encoder
from misslogit.data.formula.design import Design
from misslogit.data.formula.factors import IDENTITY
from misslogit.data.reading.variables import two_codes
from misslogit.storage.records import record

ABSENT, NONLINEAR = -1, -2


@dataclass(frozen=True)
class Rows:
    """Some rows in the joint model's terms. z and x are zero where a value is missing."""

    values: Array  # working values, for the design
    codes: Array  # rows × categoricals, -1 where missing
    z: Array
    x: Array
    x_missing: Array

    def take(self, rows: Array) -> "Rows":
        arrays = self.codes, self.z, self.x, self.x_missing
        values = self.values.T.take(rows, axis=1).T
        return Rows(values, *(array.take(rows, axis=0) for array in arrays))


def _sole_factors(design: Design) -> dict[int, int]:
    """For each number that enters through one single-column factor of its own, that factor."""
    users: dict[int, list[int]] = {}
    for index, factor in enumerate(design.factors):
        for j in factor.variables:
            users.setdefault(j, []).append(index)
    sole = {}
    for j, (index, *others) in users.items():
        factor = design.factors[index]
        numeric = factor.levels is None and factor.width == 1 and factor.table is None
        if numeric and not others and factor.variables == (j,) and factor.code != IDENTITY:
            sole[j] = index
    return sole


def _working_values(design: Design, rescaled: dict[int, int], values: Array) -> Array:
    working = np.array(values, order="F")
    for j, index in rescaled.items():
        working[:, j] = design.evaluate(index, values)[:, 0]
    return working


@record("joint_space")
class Space:
    """Which variables are categorical or continuous, and on what scale.

    A number that enters through one factor alone, such as log(x), is modelled on that scale.
    Its working value is the factor's value. Constant variables are not modelled.
    """

    original: Design
    rescaled: dict[int, int]  # variable → factor
    encoder: Encoder
    discrete: Array  # variables, in the order of the sequence of logits
    level_values: tuple[Array, ...]  # for each of those, the working value of each level
    continuous: Array

    @classmethod
    def learn(cls, design: Design, values: Array) -> "Space":
        rescaled = _sole_factors(design)
        working = _working_values(design, rescaled, values) if rescaled else values
        levels = [
            np.arange(len(v.levels), dtype=float)
            if v.categorical
            else two_codes(working[:, j], True)
            for j, v in enumerate(design.variables)
        ]
        encoder = Encoder.learn([0 if own is None else len(own) for own in levels], working)
        # The most observed come first, so that a missing one seldom has observed successors.
        order = np.lexsort((-encoder.n_levels, np.isnan(values).sum(axis=0)))
        discrete = order[encoder.n_levels[order] > 1]
        continuous = np.flatnonzero((encoder.n_levels == 0) & (encoder.scales > 0))
        level_values = tuple(np.asarray(levels[j]) for j in discrete)
        return cls(design, rescaled, encoder, discrete, level_values, continuous)

    @cached_property
    def design(self) -> Design:
        """The design as a function of working values."""
        factors = list(self.original.factors)
        for index in self.rescaled.values():
            factors[index] = dataclasses.replace(factors[index], code=IDENTITY)
        return dataclasses.replace(self.original, factors=tuple(factors))

    def name(self, j: int) -> str:
        rescaled = self.rescaled.get(j)
        return (
            self.design.variables[j] if rescaled is None else self.design.factors[rescaled]
        ).name

    def level_names(self, c: int) -> list[object]:
        """The labels of the levels of the c-th categorical."""
        labels = self.design.variables[self.discrete[c]].levels
        return list(labels or self.level_values[c].astype(int).tolist())

    @cached_property
    def dummies(self) -> list[slice]:
        """Each categorical's columns in z."""
        ends = np.cumsum([1, *(len(levels) - 1 for levels in self.level_values)]).tolist()
        return [slice(*bounds) for bounds in itertools.pairwise(ends)]

    @cached_property
    def members(self) -> Array:
        """categoricals × q: ones at each one's dummies."""
        members = np.zeros((len(self.dummies), self.q), np.float32)
        for row, own in zip(members, self.dummies, strict=True):
            row[own] = 1
        return members

    @property
    def q(self) -> int:
        return self.dummies[-1].stop if self.dummies else 1

    @cached_property
    def centres(self) -> Array:
        return self.encoder.centres[self.continuous]

    @cached_property
    def scales(self) -> Array:
        return self.encoder.scales[self.continuous]

    @cached_property
    def linear_columns(self) -> Array:
        """For each continuous variable: its one design column, or ABSENT or NONLINEAR."""
        design, columns = self.design, []
        for j in self.continuous:
            terms = np.flatnonzero(design.term_uses[:, j])
            codes = [design.factors[f].code for t in terms for f in design.terms[t].factors]
            if codes == [IDENTITY]:
                columns.append(design.slices[terms[0]].start)
            else:
                columns.append(NONLINEAR if codes else ABSENT)
        return np.array(columns, np.intp)

    def slopes(self, beta: Array) -> Array:
        """The change in the linear predictor per unit of each x that enters linearly."""
        columns = self.linear_columns
        return (np.where(columns >= 0, beta[np.maximum(columns, 0)].T, 0.0) * self.scales).T

    def working(self, values: Array) -> Array:
        """A column-major copy on the model's scales, in which no constant is missing."""
        working = _working_values(self.original, self.rescaled, values)
        for j in np.flatnonzero(self.encoder.widths == 0):
            working[np.isnan(working[:, j]), j] = self.encoder.centres[j]
        return working

    def read(self, values: Array) -> Rows:
        return self.encode(self.working(values))

    def encode(self, working: Array) -> Rows:
        n = len(working)
        codes = np.full((n, len(self.discrete)), -1, np.intp)
        z = np.zeros((n, self.q))
        z[:, 0] = 1
        x = (working.T[self.continuous].T - self.centres) / self.scales
        missing = np.isnan(x)
        rows = Rows(working, codes, z, np.where(missing, 0.0, x), missing)
        for c, (j, levels) in enumerate(zip(self.discrete, self.level_values, strict=True)):
            seen = np.flatnonzero(~np.isnan(working[:, j]))
            # A binary number may take a third value in a new row; it counts as the nearer.
            codes[seen, c] = np.searchsorted((levels[1:] + levels[:-1]) / 2, working[seen, j])
            z[:, self.dummies[c]] = codes[:, c, None] == np.arange(1, len(levels))
        return rows

    def set_levels(self, rows: Rows, c: int, where: Array, codes: Array) -> None:
        """Give the c-th categorical these levels in some rows."""
        levels = self.level_values[c]
        rows.codes[where, c] = codes
        rows.z[where, self.dummies[c]] = codes[:, None] == np.arange(1, len(levels))
        rows.values[where, self.discrete[c]] = levels[codes]

    def fill(self, values: Array, codes: Array, x: Array) -> None:
        """Put levels and standardised numbers into the gaps of working values."""
        for c, j in enumerate(self.discrete):
            values[:, j] = self.level_values[c].take(codes[:, c])
        for k, j in enumerate(self.continuous):
            gaps = np.flatnonzero(np.isnan(values[:, j]))
            values[gaps, j] = self.to_working(np.array([k]), x[gaps, k])

    def to_working(self, columns: Array, x: Array) -> Array:
        """Standardised values as working ones, held where their terms are defined."""
        values = self.centres.take(columns) + self.scales.take(columns) * x
        limits = self.design.limits[:, self.continuous]
        return np.clip(values, *limits[:, columns]) if np.isfinite(limits).any() else values
