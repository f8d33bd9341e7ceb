"""The design: a compiled map from complete variables to the columns of the model."""

import dataclasses
import itertools
from collections.abc import Collection, Hashable, Iterable, Iterator
from functools import cached_property, partial

import numpy as np
import pandas as pd

from misslogit.arrays import Array
from misslogit.data.formula.factors import (
    IDENTITY,
    Evaluator,
    Factor,
    known_rows,
    undefined_error,
)
from misslogit.data.formula.grouping import MATCHED, Grouping
from misslogit.data.formula.logic import has_logic
from misslogit.data.formula.scope import Scope
from misslogit.data.reading.variables import Variable, read_new_values, two_codes
from misslogit.exceptions import DataError
from misslogit.rendering.text import listing
from misslogit.storage.records import record


@record("product")
class Product:
    """Columns that multiply factors together, the first factor's columns varying fastest."""

    factors: tuple[int, ...]
    contrasts: tuple[Array | None, ...]  # levels × columns, or None for a numeric factor

    @property
    def is_full(self) -> bool:
        """Whether its columns add up to a constant: an intercept, or categories coded in full."""
        return all(c is not None and c.shape[0] == c.shape[1] for c in self.contrasts)

    def part(self, chosen: Array) -> "Product":
        return Product(
            tuple(itertools.compress(self.factors, chosen)),
            tuple(itertools.compress(self.contrasts, chosen)),
        )


@record("derivation")
class Derivation:
    """A variable that is computed from others wherever it is missing."""

    target: int
    code: str
    variables: tuple[int, ...]
    declared: bool = True  # by derived=, and not only found in the data


@record("term")
class Term:
    name: str
    factors: tuple[int, ...]  # empty for the intercept
    products: tuple[Product, ...]
    columns: tuple[Hashable, ...]  # labels


@record("design")
class Design:
    """Builds design matrices without going back through patsy's parser or its coding."""

    variables: tuple[Variable, ...]
    factors: tuple[Factor, ...]
    terms: tuple[Term, ...]
    scope: Scope
    training: Array  # patsy's state cannot be pickled, so it is learnt again from these values
    derived: tuple[Derivation, ...] = ()  # each after those that it is computed from
    offsets: tuple[int, ...] = ()  # factors, which are added to the linear predictor
    counts: Array | None = None  # of the people in each training row

    @cached_property
    def _evaluators(self) -> dict[tuple[str, tuple[int, ...]], Evaluator]:
        return {}

    def _new_evaluator(self, name: str, code: str, variables: tuple[int, ...]) -> Evaluator:
        own = [self.variables[j] for j in variables]
        return Evaluator.learn(
            name, code, own, self.training[:, variables], self.scope, self.counts
        )

    def _evaluator(self, name: str, code: str, variables: tuple[int, ...]) -> Evaluator:
        if (code, variables) not in self._evaluators:
            self._evaluators[code, variables] = self._new_evaluator(name, code, variables)
        return self._evaluators[code, variables]

    @cached_property
    def labels(self) -> pd.Index:
        return pd.Index([label for term in self.terms for label in term.columns])

    @cached_property
    def slices(self) -> list[slice]:
        """Each term's columns."""
        ends = np.cumsum([len(term.columns) for term in self.terms]).tolist()
        return [slice(end - len(t.columns), end) for t, end in zip(self.terms, ends, strict=True)]

    @cached_property
    def term_uses(self) -> Array:
        """terms × variables: whether a term depends on a variable."""
        uses = np.zeros((len(self.terms), len(self.variables)), bool)
        for row, term in zip(uses, self.terms, strict=True):
            row[[j for f in term.factors for j in self.factors[f].variables]] = True
        return uses

    @cached_property
    def column_uses(self) -> Array:
        """columns × variables: whether a column depends on a variable."""
        return self.term_uses[self.term_of]

    @cached_property
    def term_of(self) -> Array:
        """The term of each column."""
        return np.repeat(np.arange(len(self.terms)), [len(term.columns) for term in self.terms])

    @cached_property
    def depends(self) -> Array:
        """variables × variables: whether one is the other, or is derived from it."""
        depends = np.eye(len(self.variables), dtype=bool)
        for rule in self.derived:
            depends[rule.target] |= depends[list(rule.variables)].any(axis=0)
        return depends

    @cached_property
    def is_derived(self) -> Array:
        return self.depends.sum(axis=1) > 1

    @cached_property
    def as_declared(self) -> "Design":
        """Without the relations that were only found, which do not say what moves with what."""
        declared = tuple(rule for rule in self.derived if rule.declared)
        same = len(declared) == len(self.derived)
        return self if same else dataclasses.replace(self, derived=declared)

    @cached_property
    def term_reach(self) -> Array:
        """Like ``term_uses``, but also through derived variables."""
        return self.term_uses @ self.depends if self.derived else self.term_uses

    def names(self, marked: Array) -> list[str]:
        """The names of the variables that a mask marks."""
        return [self.variables[j].name for j in np.flatnonzero(marked)]

    def evaluate(self, index: int, values: Array) -> Array:
        """One factor for each row (n × width), with NaN where a missing value leaves it unknown."""
        factor = self.factors[index]
        first = factor.variables[0]
        if factor.table is not None:
            padded = np.vstack([factor.table, np.full(factor.width, np.nan)])
            return padded[_positions(values[:, first])]
        if factor.code == IDENTITY:
            return values[:, first : first + 1]
        inputs = values.T[list(factor.variables)].T
        evaluator = self._evaluator(factor.name, factor.code, factor.variables)
        if len(inputs) and not np.isnan(inputs).any():
            return evaluator(inputs, factor.levels)
        known, inputs = self._known_rows(factor, inputs)
        result = np.full((len(values), factor.width), np.nan)
        if known.any():
            result[known] = evaluator(inputs, factor.levels)
        return result

    def _known_rows(self, factor: Factor, inputs: Array) -> tuple[Array, Array]:
        evaluator_of = partial(self._evaluator, factor.name, variables=factor.variables)
        return known_rows(factor.code, inputs, evaluator_of, self.ranges[0, list(factor.variables)])

    def is_complete(self, values: Array) -> Array:
        """Marks the rows in which every term and offset is known."""
        used = {*self.offsets, *(f for term in self.terms for f in term.factors)}
        logical = [self.factors[f] for f in used if has_logic(self.factors[f].code)]
        needed = {
            j for f in used if self.factors[f] not in logical for j in self.factors[f].variables
        }
        complete = ~np.any(np.isnan(values[:, sorted(needed)]), axis=1)
        for factor in logical:
            complete &= self._known_rows(factor, values[:, factor.variables])[0]
        return complete

    def widths(self, product: Product) -> list[int]:
        pairs = zip(product.factors, product.contrasts, strict=True)
        return [self.factors[f].width if c is None else c.shape[1] for f, c in pairs]

    def product_columns(
        self, product: Product, values: Array, evaluated: dict[int, Array] | None = None
    ) -> Array:
        """``evaluated`` keeps the factors from one call to the next."""
        n, block = len(values), np.broadcast_to(1.0, (len(values), 1))
        evaluated = {} if evaluated is None else evaluated
        for count, (f, contrast) in enumerate(zip(product.factors, product.contrasts, strict=True)):
            if f not in evaluated:
                evaluated[f] = self.evaluate(f, values)
            part = evaluated[f]
            if contrast is not None:
                padded = np.vstack([contrast, np.full(contrast.shape[1], np.nan)])
                part = padded.take(_positions(part[:, 0]), axis=0)
            if count:
                width = part.shape[1] * block.shape[1]
                part = (part[:, :, None] * block[:, None, :]).reshape(n, width)
            block = part
        return block

    def matrix(self, values: Array, terms: Iterable[int] | None = None) -> Array:
        """The columns of all or some terms. They are NaN where a variable is missing."""
        chosen = self.terms if terms is None else [self.terms[t] for t in terms]
        x = np.empty((len(values), sum(len(term.columns) for term in chosen)), order="F")
        evaluated: dict[int, Array] = {}
        start = 0
        for product in (product for term in chosen for product in term.products):
            block = self.product_columns(product, values, evaluated)
            x[:, start : start + block.shape[1]] = block
            start += block.shape[1]
        return x

    def offset(self, values: Array) -> Array | float:
        return sum((self.evaluate(f, values)[:, 0] for f in self.offsets), 0.0)

    @cached_property
    def offset_uses(self) -> Array:
        return np.isin(
            np.arange(len(self.variables)),
            [j for f in self.offsets for j in self.factors[f].variables],
        )

    @cached_property
    def unused(self) -> tuple[str, ...]:
        """The variables that are in no term or offset."""
        return tuple(self.names(~np.any(self.term_uses, axis=0) & ~self.offset_uses))

    def check_offsets(self, values: Array, rows: str) -> None:
        if (lacking := self.offset_uses & np.any(np.isnan(values), axis=0)).any():
            raise DataError(
                f"The offset needs {listing(self.names(lacking))}, which is missing in some "
                f"{rows}. An offset is never imputed, so fill it in or leave those rows out."
            )

    def at_means(self, values: Array) -> Array:
        """The columns, with each factor that is missing at its mean in training."""
        blocks = []
        for product in (product for term in self.terms for product in term.products):
            block = np.ones((len(values), 1))
            for alone in (product.part(row) for row in np.eye(len(product.factors), dtype=bool)):
                part = self.product_columns(alone, values)
                part = np.where(
                    np.isnan(part),
                    np.nanmean(self.product_columns(alone, self.training), axis=0),
                    part,
                )
                block = (part[:, :, None] * block[:, None, :]).reshape(len(values), -1)
            blocks.append(block)
        return np.hstack(blocks)

    def derive(self, values: Array, mask: Array, source: int | None = None) -> None:
        """Compute in place the derived variables where they are masked, or those of one source."""
        for rule in self.derived:
            if source is None or self.depends[rule.target, source]:
                rows = np.flatnonzero(mask[:, rule.target])
                inputs = np.column_stack([values[:, j].take(rows) for j in rule.variables])
                if not (present := ~np.isnan(inputs).any(axis=1)).all():
                    rows, inputs = rows[present], inputs[present]
                if len(rows):
                    variable = self.variables[rule.target]
                    result = (
                        self._evaluator(variable.name, rule.code, rule.variables).raw(inputs).data
                    )
                    values[rows, rule.target] = (
                        read_new_values(pd.Series(result), variable, None, forgive=True)
                        if variable.categorical
                        else np.asarray(result, float)
                    )

    def undefined(self, values: Array) -> Iterator[tuple[Factor, Array]]:
        """Each factor that is not finite though its variables are present, and in which rows."""
        for index in sorted({*self.offsets, *(f for term in self.terms for f in term.factors)}):
            factor = self.factors[index]
            if factor.code == IDENTITY and factor.table is None:
                continue
            bad = ~np.all(np.isfinite(self.evaluate(index, values)), axis=1)
            bad &= ~np.isnan(values[:, factor.variables]).any(axis=1)
            if bad.any():
                yield factor, bad

    def check_defined(self, values: Array, rows: str) -> None:
        for factor, bad in self.undefined(values):
            own = [self.variables[j] for j in factor.variables]
            raise undefined_error(factor.name, own, values[:, factor.variables], bad, rows)

    def completed_matrix(self, values: Array) -> Array:
        """The design of rows whose missing values have been filled in."""
        x = self.matrix(values)
        if not np.isfinite(x).all():
            self.check_defined(values, "row(s) after imputation")
            failed = self.is_derived & ~np.isfinite(values).all(axis=0)
            raise DataError(
                f"{listing(self.names(failed))} cannot be computed from some imputed values. Use "
                "bounds= to keep its sources where it is defined."
            )
        return x

    @cached_property
    def limits(self) -> Array:
        """2 × variables: bounds that keep a drawn value where its terms are defined.

        A side is unbounded unless a factor such as log(x) fails beyond the observed range.
        """
        limits = np.repeat([[-np.inf], [np.inf]], len(self.variables), axis=1)
        for index, factor in enumerate(self.factors):
            if factor.code == IDENTITY or factor.table is not None:
                continue
            seen = self.training[~np.isnan(self.training[:, factor.variables]).any(axis=1)]
            for j in factor.variables:
                if self.variables[j].categorical:
                    continue
                ends = np.nanmin(self.training[:, j]), np.nanmax(self.training[:, j])
                reach = (ends[1] - ends[0]) * np.linspace(0, 3, 16)
                for side, direction in enumerate((-1, 1)):
                    probe = np.repeat(seen[:1], len(reach), axis=0)
                    probe[:, j] = ends[side] + direction * reach
                    if not np.isfinite(self.evaluate(index, probe)).all():
                        limits[side, j] = ends[side]
        return limits

    @cached_property
    def ranges(self) -> Array:
        """2 × variables: the least and the greatest value in training."""
        return np.array([np.fmin.reduce(self.training), np.fmax.reduce(self.training)])

    @cached_property
    def cells(self) -> list[tuple[str, list[int], set[tuple[float, ...]]]]:
        """Each interaction of categories or 0/1 variables: its factors, and their joint values."""
        found = []
        for term in (term for term in self.terms if len(term.factors) > 1):
            columns = {
                f: self.evaluate(f, self.training)
                for f in term.factors
                if self.factors[f].width == 1
            }
            discrete = [
                f
                for f, x in columns.items()
                if self.factors[f].levels is not None or two_codes(x) is not None
            ]
            if len(discrete) > 1:
                seen = np.hstack([columns[f] for f in discrete])
                seen = np.unique(seen[~np.isnan(seen).any(axis=1)], axis=0)
                found.append((term.name, discrete, set(map(tuple, seen))))
        return found

    def nonlinear_terms(self, marked: Array) -> list[str]:
        """The terms in which a marked variable enters by an interaction, spline or transform."""
        found = []
        for term, uses in zip(self.terms, self.term_uses, strict=True):
            if (uses & marked).any():
                factor = self.factors[term.factors[0]]
                if len(term.factors) > 1 or (factor.code != IDENTITY and factor.table is None):
                    found.append(term.name)
        return found

    def tangled_terms(self) -> list[str]:
        """Interactions, splines and terms that share a variable: no column moves alone there."""
        shared = np.any(self.term_uses[:, self.term_uses.sum(axis=0) > 1], axis=1)
        return [
            term.name
            for term, shares in zip(self.terms, shared, strict=True)
            if shares
            or len(term.factors) > 1
            or any(self.factors[f].width > 1 for f in term.factors)
        ]

    def leans_on(self, u: int, t: int, present: Collection[int]) -> bool:
        """As in g:x + h:x, where term u lacks a column only because term t has it."""
        one, other = set(self.terms[u].factors), set(self.terms[t].factors)
        levelled = all(self.factors[f].levels is not None for f in one ^ other)
        alone = one & other in [set(self.terms[k].factors) for k in present]
        return t < u and levelled and bool(one & other) and not alone

    def spans_constant(self) -> bool:
        """Whether there is an intercept, or a category coded in full that stands for one."""
        return any(product.is_full for term in self.terms for product in term.products)

    def for_grouping(self, grouping: Grouping | None) -> "Design":
        """Matched sets absorb the intercept. The other terms stay coded as if it were there."""
        if grouping is None or grouping.kind != MATCHED:
            return self
        return dataclasses.replace(self, terms=tuple(t for t in self.terms if t.factors))

    def with_terms(self, kept: Collection[int]) -> "Design":
        """The same variables and factors with fewer terms, keeping any constant."""
        design = dataclasses.replace(self, terms=tuple(self.terms[t] for t in sorted(kept)))
        if self.spans_constant() and not design.spans_constant():
            return dataclasses.replace(self, terms=(intercept_term("Intercept"), *design.terms))
        return design


def intercept_term(label: Hashable) -> Term:
    return Term(str(label), (), (Product((), ()),), (label,))


def _positions(codes: Array) -> Array:
    """Codes as indices, with -1 for NaN, which picks a row appended to a table."""
    return np.fmax(codes, -1).astype(np.intp)
