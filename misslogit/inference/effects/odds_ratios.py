"""Conditional odds ratios by variable, laid out as the rows of a paper's table or forest plot.

Each is the contrast of two rows of the design that differ in one variable, with whatever that
interacts with held at a stated value. So it does not matter how the terms are coded.
"""

import dataclasses
import itertools
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np
from scipy import linalg

from misslogit.arrays import Array
from misslogit.data.dataset import Dataset
from misslogit.data.formula.design import Design
from misslogit.data.formula.factors import Factor
from misslogit.data.reading.variables import two_codes
from misslogit.exceptions import OptionError
from misslogit.inference.coefficients import Coefficients
from misslogit.inference.effects.risks import reference_level
from misslogit.inference.estimates import Estimates
from misslogit.inference.specification import Specification
from misslogit.numerics.linear import is_estimable, some_rows, standardise
from misslogit.rendering.text import Label, listing, round_values, value_text
from misslogit.rendering.words import Level

_CURVE = (0.1, 0.25, 0.5, 0.75, 0.9)
_MODIFIER = (0.25, 0.5, 0.75)
_MAX_COMBINATIONS = 36
_WIDE, _NARROW = 50.0, 0.1  # standard deviations
_AVERAGED_ROWS = 20_000

Setting = dict[int, Array]  # factor → its columns, or the position of its level


@dataclass(frozen=True, eq=False)
class Row:
    key: tuple[str, ...]  # the same in any model that has the row
    text: str
    depth: int
    estimate: Estimates | None = None  # of one log odds ratio
    reference: bool = False
    pvalue: float = np.nan
    counts: tuple[int, int] | None = None  # events and rows


@dataclass(frozen=True, eq=False)
class Unit:
    """The factors that are functions of the same variables, which a reader sees as one."""

    spec: Specification
    factors: tuple[int, ...]
    typical: Array  # the values whose quantiles are shown

    @property
    def data(self) -> Dataset:
        return self.spec.rows_used

    @property
    def first(self) -> Factor:
        return self.data.design.factors[self.factors[0]]

    @cached_property
    def _observed(self) -> Array:
        return np.hstack([self.data.design.evaluate(f, self.data.values) for f in self.factors])

    @cached_property
    def levels(self) -> dict[str, float]:
        """For a category or a 0/1 variable, the value of each level."""
        if self._observed.shape[1] > 1:
            return {}
        if self.first.levels is not None:
            present = np.unique(self._observed[~np.isnan(self._observed)]).tolist()
            return {value_text(self.first.levels[int(k)]): k for k in present}
        codes = two_codes(self._observed[:, 0])
        return {} if codes is None else {value_text(code): code for code in codes.tolist()}

    @property
    def is_curve(self) -> bool:
        return self._observed.shape[1] > 1

    @property
    def is_line(self) -> bool:
        return not self.levels and not self.is_curve

    def counts(self, rows: Array) -> tuple[int, int]:
        """The events and the observations among the marked rows that have an outcome."""
        data = self.data
        return int(data.counts @ (rows * data.events)), int(data.counts @ (rows & ~data.lost))

    @property
    def name(self) -> str:
        variables = [self.data.names[j] for j in self.first.variables]
        recoded = (
            self.first.table is not None
            and self.first.levels == self.data.variables[self.first.variables[0]].levels
        )
        return ", ".join(variables) if self.is_curve or recoded else self.first.name

    def _points(self, shares: Sequence[float]) -> dict[str, Setting]:
        """Typical values of a number, rounded for print."""
        design, (j, *others) = self.data.design, self.first.variables
        if others and self.is_curve:
            raise OptionError(
                f"{self.first.name} is a curve in several variables, which has no table of odds "
                "ratios. Compute the variable first, or use derived= or effects()."
            )
        column = self._observed[:, 0] if others else self.typical[:, j]
        column = column[~np.isnan(column)]
        points = np.quantile(column, shares, method="nearest")
        if self.data.variables[j].categorical and not others:
            points = np.unique(column)
        elif np.ptp(column):
            rounded = round_values(points, 1.5 * column.std())
            points = np.where(
                (rounded >= column.min()) & (rounded <= column.max()), rounded, points
            )
        points = np.unique(points)
        rows = np.repeat(points[:, None], len(design.variables), axis=1)
        tables = {f: points[:, None] if others else design.evaluate(f, rows) for f in self.factors}
        texts = [
            value_text(p if others else self.data.variables[j].label(p)) for p in points.tolist()
        ]
        return {
            text: {f: table[k : k + 1] for f, table in tables.items()}
            for k, text in enumerate(texts)
        }

    @cached_property
    def round_step(self) -> float:
        """One, or a power of ten where the odds ratio of one unit would be all but 1, or vast."""
        spread = np.nanstd(self.data.design.evaluate(self.factors[0], self.typical))
        return (
            10.0 ** np.floor(np.log10(spread)) if spread >= _WIDE or 0 < spread < _NARROW else 1.0
        )

    def level_label(self, text: str, label: Label) -> str:
        if self.first.name.startswith("I(") and text in ("False", "True"):
            return "Yes" if text == "True" else "No"
        return label(Level(self.name, text)) if self.levels else text

    def _at(self, value: float) -> Setting:
        return {self.factors[0]: np.array([[value]])}

    def compared(self, step: float = 1.0) -> tuple[dict[str, Setting], str]:
        """The values to compare, and which is the reference."""
        if self.levels:
            place = (
                0
                if self.first.levels is None
                else reference_level(self.data.design, self.factors[0])
            )
            settings = {text: self._at(value) for text, value in self.levels.items()}
            named = (t for t, k in self.levels.items() if k == place and self.first.levels)
            return settings, next(named, next(iter(settings)))
        if not self.is_curve:
            return {"": self._at(0.0), "per unit": self._at(step)}, ""
        points, median = self._points(_CURVE), next(iter(self._points([0.5])))
        return points, median

    def is_comparable(self, text: str, reference: str) -> bool:
        """Whether the study's design can compare one of those values with the reference."""
        levels = np.array([self.levels[reference], self.levels[text]]) if self.levels else None
        return bool(self.spec.dependence.comparable(self.data, self._observed[:, 0], levels)[-1])

    def held(self) -> tuple[str, dict[str, Setting]]:
        """Its name and values where another variable's odds ratios depend on it."""
        if self.levels:
            return self.name, self.compared()[0]
        alone = len(self.first.variables) == 1
        name = self.data.names[self.first.variables[0]] if alone else self.name
        return name, self._points(_MODIFIER)

    def rows_at(self, text: str | None) -> Array:
        """Marks the rows that were observed at a level or value; with None, at any."""
        if text in self.levels:
            return self._observed[:, 0] == self.levels[text]
        return ~np.any(np.isnan(self._observed), axis=1)


def units_of(spec: Specification, typical: Array) -> list[Unit]:
    """In the order of the formula."""
    data = spec.data
    grouped: dict[tuple[int, ...], list[int]] = {}
    for f in sorted({f for term in data.design.terms for f in term.factors}):
        grouped.setdefault(tuple(sorted(data.design.factors[f].variables)), []).append(f)
    units = [Unit(spec, tuple(factors), typical) for factors in grouped.values()]
    for one, other in itertools.combinations(units, 2):
        if shared := set(one.first.variables) & set(other.first.variables):
            raise OptionError(
                f"{one.first.name} and {other.first.name} both change with "
                f"{data.names[min(shared)]}, so neither has an odds ratio of its own. Write a "
                "product as a * b, or use effects()."
            )
    return units


def held_notes(design: Design, measure: str, label: Label) -> list[str]:
    """Where a measure moves a variable alone, although others in the model are computed from it."""
    design, notes = design.as_declared, []
    shown = np.any(design.term_uses, axis=0)
    for j in np.flatnonzero(shown):
        moved = design.depends[:, j]
        held = [*map(label, design.names(moved & shown & (np.arange(len(shown)) != j)))]
        if held := held + ["the offset"] * bool(np.any(moved & design.offset_uses)):
            name = label(design.variables[j].name)
            notes.append(
                f"The {measure} of {name} holds fixed what is computed from it: {listing(held)}."
            )
    return notes


def _columns(design: Design, terms: Array, setting: Setting) -> Array:
    """Design rows from the values of all the factors of some terms. Other columns are zero."""
    count = len(next(iter(setting.values())))
    x, nothing = np.zeros((count, len(design.labels))), np.empty((count, 0))
    for t in terms:
        products = design.terms[t].products
        x[:, design.slices[t]] = np.hstack(
            [design.product_columns(product, nothing, dict(setting)) for product in products]
        )
    return x


def _padded(r: Array, coefficients: Coefficients) -> Array:
    """With zeros for any missingness indicators."""
    return np.pad(r, ((0, 0), (0, len(coefficients.labels) - r.shape[1])))


def _null_space(design: Design, coefficients: Coefficients, spec: Specification) -> Array:
    """The directions that the rows used cannot estimate. The design may have fewer variables."""
    aliased, data = np.isnan(coefficients.params[: len(design.labels)]), spec.rows_used
    if aliased.any():
        x = design.matrix(data.values[:, [data.names.index(v.name) for v in design.variables]])
        complete = np.flatnonzero(~np.isnan(x).any(axis=1))
        if len(complete) > x.shape[1]:  # or else they are too few to tell
            return standardise(spec.outcomes().take(complete).informative(x[complete])).null
    return np.eye(len(aliased))[:, aliased]


def _pvalue(design: Design, coefficients: Coefficients, terms: Array, *moved: Unit) -> float:
    """That one variable has no effect, or two no interaction. NaN if the clusters are too few.

    The hypothesis is spanned by differences, or differences of differences, between random
    settings. So it is the same however the terms are coded, as in g + g:x and g * x.
    """
    rng = np.random.default_rng(0)
    count = 50 + 15 * np.isin(design.term_of, terms).sum()

    def drawn(factor: Factor) -> Array:
        if factor.levels is None:
            return rng.standard_normal((count, factor.width))
        return rng.integers(len(factor.levels), size=(count, 1)).astype(float)

    factors = sorted({f for t in terms for f in design.terms[t].factors})
    base, other = ({f: drawn(design.factors[f]) for f in factors} for _ in range(2))
    r = np.zeros((count, len(design.labels)))
    for marks in itertools.product((False, True), repeat=len(moved)):
        own = {f for unit in itertools.compress(moved, marks) for f in unit.factors}
        setting = {f: (other if f in own else base)[f] for f in factors}
        r += (-1) ** sum(marks) * _columns(design, terms, setting)
    r = _padded(r, coefficients) * np.isfinite(coefficients.params)
    triangle, order = linalg.qr(r, mode="r", pivoting=True)
    rank = int(np.sum(np.abs(np.diag(triangle)) > 1e-8))
    if not 0 < rank <= coefficients.rule.constraints:
        return np.nan
    # In echelon form, so that coefficients of very different sizes are not mixed needlessly.
    basis = linalg.solve_triangular(triangle[:rank, :rank], triangle[:rank])[:, np.argsort(order)]
    return coefficients.joint_test(basis * (np.abs(basis) > 1e-9), np.zeros(rank)).pvalue


def _uses(design: Design, unit: Unit) -> Array:
    return np.array([not set(term.factors).isdisjoint(unit.factors) for term in design.terms])


class _Cell(NamedTuple):
    """One value of each variable that another interacts with."""

    texts: list[tuple[str, str]]  # each one's name and value
    setting: Setting
    rows: Array | bool  # that were observed there


def _cells(unit: Unit, modifiers: Sequence[Unit]) -> Iterator[_Cell]:
    """Every combination, which without a modifier is one that holds nothing."""
    held = [other.held() for other in modifiers]
    if math.prod(len(settings) for _, settings in held) > _MAX_COMBINATIONS:
        raise OptionError(
            f"{unit.name} is in too many interactions for a table. Use effects() with by= instead."
        )
    for texts in itertools.product(*(settings for _, settings in held)):
        pairs = list(zip(held, texts, strict=True))
        yield _Cell(
            [(name, text) for (name, _), text in pairs],
            {f: x for (_, settings), text in pairs for f, x in settings[text].items()},
            np.all([*map(Unit.rows_at, modifiers, texts)], axis=0),
        )


def _averaged(cell: _Cell, others: Sequence[Unit]) -> tuple[Setting, Array]:
    """The values of some units in a cell's rows that have them all, and those rows' shares."""
    if not others:
        return {}, np.ones(1)
    data, known = others[0].data, np.all([other.rows_at(None) for other in others], axis=0)
    rows = np.flatnonzero(known & cell.rows if np.any(known & cell.rows) else known)
    rows = rows[some_rows(len(rows), _AVERAGED_ROWS)]
    if not len(rows):
        raise OptionError(
            f"No row has all of {listing(other.name for other in others)}. Use subgroups()."
        )
    setting = {
        f: data.design.evaluate(f, data.values[rows]) for other in others for f in other.factors
    }
    return setting, data.weights[rows] / data.weights[rows].sum()


def _ratios(
    unit: Unit,
    step: float,
    cell: _Cell,
    others: Sequence[Unit],
    design: Design,
    coefficients: Coefficients,
) -> dict[str, Estimates | None]:
    """The log odds ratio of each value within a cell, and None for the reference."""
    terms, (values, reference) = np.flatnonzero(_uses(design, unit)), unit.compared(step)
    varying, shares = _averaged(cell, others)

    def row(own: Setting) -> Array:
        fixed = {f: x.repeat(len(shares), axis=0) for f, x in (cell.setting | own).items()}
        return shares[None] @ _columns(design, terms, fixed | varying)

    x = {text: row(own) for text, own in values.items()}
    null = _null_space(design, coefficients, unit.spec)

    def contrast(text: str) -> Estimates:
        difference = x[text] - x[reference]
        ratio = coefficients.contrast(_padded(difference, coefficients))
        if is_estimable(difference, null)[0] and unit.is_comparable(text, reference):
            return ratio
        return dataclasses.replace(ratio, values=ratio.values * np.nan)

    return {text: None if text == reference else contrast(text) for text in x}


def _blocks(design: Design, unit: Unit, modifiers: Sequence[Unit]) -> list[list[Unit]]:
    """The modifiers that are crossed, because one term has them together with the unit."""
    blocks: list[list[Unit]] = []
    for other in modifiers:
        terms = _uses(design, unit) & _uses(design, other)
        joined = [own for own in blocks if any(np.any(terms & _uses(design, k)) for k in own)]
        blocks = [own for own in blocks if own not in joined] + [[*itertools.chain(*joined), other]]
    return blocks or [[]]


def has_separate_modifiers(design: Design) -> bool:
    uses = [frozenset(np.flatnonzero(row)) for row in design.term_uses if row.sum() > 1]
    widest = {own for own in uses if not any(own < other for other in uses)}
    return any(one & other for one, other in itertools.combinations(widest, 2))


def unit_rows(
    unit: Unit, units: Sequence[Unit], design: Design, coefficients: Coefficients, label: Label
) -> list[Row]:
    """A variable's heading, and its odds ratios at each value of whatever it interacts with."""
    own, name = _uses(design, unit), unit.name
    modifiers = [each for each in units if each is not unit and np.any(own & _uses(design, each))]
    test = partial(_pvalue, design, coefficients, np.flatnonzero(own), unit)
    heading, step = label(name), 1.0
    if unit.is_line and " per " not in heading:  # as "Waist, per 10 cm" has said already
        step = unit.round_step
        heading += ", per unit" if step == 1 else f", per {step:,.10g}"
    rows = [Row((name,), heading, 0, pvalue=test())]
    for block in _blocks(design, unit, modifiers):
        countable = not unit.is_curve and all(other.levels for other in block)
        others = [other for other in modifiers if other not in block]
        for cell in _cells(unit, block):
            key = (name, *(f"{other}={value}" for other, value in cell.texts))
            if block:
                pairs = zip(block, cell.texts, strict=True)
                held = (f"{label(k)} = {other.level_label(v, label)}" for other, (k, v) in pairs)
                rows.append(Row(key, ", ".join(held), 1))
            for text, found in _ratios(unit, step, cell, others, design, coefficients).items():
                counts = unit.counts(cell.rows & unit.rows_at(text)) if countable else None
                if not unit.is_line:
                    shown, depth = unit.level_label(text, label), 1 + bool(block)
                    rows.append(
                        Row((*key, text), shown, depth, found, found is None, counts=counts)
                    )
                elif found is not None:  # a line's one ratio stands beside its heading
                    rows[-1] = dataclasses.replace(rows[-1], estimate=found, counts=counts)
    for other in modifiers:
        partner = other.held()[0]
        text = f"Interaction with {label(partner)}"
        rows.append(Row((name, ":", partner), text, 1, pvalue=test(other)))
    if (lacking := ~unit.rows_at(None)).any():
        rows.append(Row((name, "", "missing"), "Missing", 1, counts=unit.counts(lacking)))
    return rows
