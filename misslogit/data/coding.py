"""Choosing the columns of each term: by patsy's rules for a formula, one each for an array."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
import patsy

from misslogit._notes import listing
from misslogit._records import Array
from misslogit.data.design import Design, Product, Term, intercept_term
from misslogit.data.factors import IDENTITY, Factor, learn_factor
from misslogit.data.formula import Expression, Formula
from misslogit.data.scope import Scope
from misslogit.data.variables import MAX_COLUMNS, Variable
from misslogit.exceptions import DataError, FormulaError


class _Named:
    """A level that patsy would otherwise name by its repr, such as an interval of pd.cut."""

    def __init__(self, level: Any) -> None:
        self.level = level

    def __repr__(self) -> str:
        return str(self.level)

    def __eq__(self, other: object) -> bool:
        return self is other or self.level == other

    def __hash__(self) -> int:
        return hash(self.level)


class _Prototype:
    """Shows patsy the shape of a factor that has been learnt already."""

    origin = None

    def __init__(self, index: int, factor: Factor, contrast: Any) -> None:
        self.index, self.factor, self.contrast = index, factor, contrast

    def name(self) -> str:
        return self.factor.name

    def memorize_passes_needed(self, state: Any, environment: Any) -> int:
        return 0

    def eval(self, state: Any, data: Any) -> Any:
        if self.factor.levels is None:
            return np.zeros((1, self.factor.width))
        return patsy.builtins.C(
            [],
            self.contrast,
            [_Named(v) if isinstance(v, pd.Interval) else v for v in self.factor.levels],
        )


def _check_size(widths: dict[str, int]) -> None:
    if sum(widths.values()) > MAX_COLUMNS:
        widest = max(widths, key=lambda name: widths[name])
        raise DataError(
            f"The design would have {sum(widths.values()):,} columns or more, and the limit is "
            f"{MAX_COLUMNS:,}. The widest term is {widest}, with {widths[widest]:,}. Leave out "
            "identifiers, or group rare levels."
        )


def _least_width(factors: Sequence[Factor]) -> int:
    return math.prod(f.width if f.levels is None else len(f.levels) - 1 for f in factors)


def _check_contrast(prototype: _Prototype) -> None:
    factor = prototype.factor
    try:
        patsy.contrasts.code_contrast_matrix(False, factor.levels, prototype.contrast)
    except (patsy.PatsyError, TypeError, ValueError) as error:
        raise FormulaError(
            f"The contrast of {factor.name} does not fit its observed levels "
            f"{listing(map(repr, factor.levels or ()))}: {error}"
        ) from None


def design_from_formula(formula: Formula, variables: tuple[Variable, ...], values: Array) -> Design:
    prototypes: dict[Expression, _Prototype] = {}
    for expression in (expression for term in formula.terms for expression in term):
        if expression not in prototypes:
            learnt = learn_factor(expression, variables, values, formula.scope)
            prototypes[expression] = _Prototype(len(prototypes), *learnt)
    described = [patsy.Term([prototypes[e] for e in term]) for term in formula.terms]
    _check_size({t.name(): _least_width([p.factor for p in t.factors]) for t in described})
    for prototype in prototypes.values():
        if prototype.contrast is not None:
            _check_contrast(prototype)
    environment = patsy.EvalEnvironment([{}])
    info = patsy.design_matrix_builders([described], lambda: iter([{}]), environment)[0]
    terms = []
    for term, codings in info.term_codings.items():
        products = []
        for coding in codings:
            coded = [coding.contrast_matrices.get(prototype) for prototype in coding.factors]
            contrasts = tuple(None if c is None else np.asarray(c.matrix, float) for c in coded)
            products.append(Product(tuple(p.index for p in coding.factors), contrasts))
        factors = tuple(prototype.index for prototype in term.factors)
        columns = tuple(info.column_names[info.term_slices[term]])
        terms.append(Term(term.name(), factors, tuple(products), columns))
    _check_size({term.name: len(term.columns) for term in terms})
    learnt_factors = tuple(prototype.factor for prototype in prototypes.values())
    return Design(variables, learnt_factors, tuple(terms), formula.scope, values)


def design_from_columns(
    labels: Sequence[Any], variables: tuple[Variable, ...], values: Array
) -> Design:
    """One term for each label, in order. A label that is no variable is the intercept.

    Categoricals get treatment contrasts, except the first when there is no intercept.
    """
    scope = Scope({}, {}, ())
    by_name = {variable.name: variable for variable in variables}
    reduced = any(str(label) not in by_name for label in labels)
    _check_size({str(k): len(by_name[str(k)].levels) or 1 for k in labels if str(k) in by_name})
    factors: list[Factor] = []
    terms = []
    for label in labels:
        name = str(label)
        if name not in by_name:
            terms.append(intercept_term(label))
            continue
        factor = learn_factor(Expression(name, IDENTITY, (name,)), variables, values, scope)[0]
        contrast = None
        columns: tuple[Any, ...] = (label,)
        if factor.levels is not None and by_name[name].kind == "boolean":
            contrast = np.array(factor.levels, float)[:, None]
        elif factor.levels is not None:
            contrast = np.eye(len(factor.levels))[:, reduced:]
            prefix = "T." if reduced else ""
            columns = tuple(f"{name}[{prefix}{level}]" for level in factor.levels[reduced:])
            reduced = True
        index = (len(factors),)
        terms.append(Term(name, index, (Product(index, (contrast,)),), columns))
        factors.append(factor)
    return Design(variables, tuple(factors), tuple(terms), scope, values)
