"""Choosing the columns of each term: by patsy's rules for a formula, one each for an array."""

import dataclasses
import math
from collections.abc import Hashable, Iterable, Sequence

import numpy as np
import patsy

from misslogit.arrays import Array
from misslogit.data.formula.design import Derivation, Design, Product, Term, intercept_term
from misslogit.data.formula.factors import IDENTITY, Factor, learn_factor
from misslogit.data.formula.patsy_internals import Prototype
from misslogit.data.formula.resolving import Expression
from misslogit.data.formula.scope import Scope
from misslogit.data.reading.variables import MAX_COLUMNS, Variable
from misslogit.exceptions import DataError, FormulaError
from misslogit.rendering.text import listing


def _check_size(widths: dict[str, int]) -> None:
    if sum(widths.values()) > MAX_COLUMNS:
        widest = max(widths, key=lambda name: widths[name])
        raise DataError(
            f"The design would have {sum(widths.values()):,} columns or more, and the limit is "
            f"{MAX_COLUMNS:,}. The widest term is {widest}, with {widths[widest]:,}. Leave out "
            "identifiers, or group rare levels."
        )


def _least_width(factors: Sequence[Prototype]) -> int:
    """The columns of a term. With many categories, those of its margins are far more."""
    categories = sum(f.levels is not None and len(f.levels) > 1 for f in factors)
    own = math.prod(f.width if f.levels is None else len(f.levels) - 1 for f in factors)
    return max(own, 2**categories) if 2**categories > MAX_COLUMNS else own


def _check_contrast(prototype: Prototype) -> None:
    try:
        prototype.check_contrast()
    except (patsy.PatsyError, TypeError, ValueError) as error:
        raise FormulaError(
            f"The contrast of {prototype.label} does not fit its observed levels "
            f"{listing(map(repr, prototype.levels or ()))}: {error}"
        ) from None


def design_from_terms(
    asked: Sequence[Sequence[Expression]],
    scope: Scope,
    variables: tuple[Variable, ...],
    values: Array,
    counts: Array | None,
) -> Design:
    """The design of a formula's terms, with levels, centres and knots learnt from the values."""
    prototypes: dict[Expression, Prototype] = {}
    learnt: list[Factor] = []
    for expression in dict.fromkeys(expression for term in asked for expression in term):
        factor, contrast = learn_factor(expression, variables, values, scope, counts)
        prototypes[expression] = Prototype(
            len(learnt), factor.name, factor.width, factor.levels, contrast
        )
        learnt.append(factor)
    described = [patsy.Term([prototypes[e] for e in term]) for term in asked]
    _check_size({term.name(): _least_width(term.factors) for term in described})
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
    return Design(variables, tuple(learnt), tuple(terms), scope, values, counts=counts)


def design_from_columns(
    labels: Sequence[Hashable], variables: tuple[Variable, ...], values: Array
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
        columns: tuple[Hashable, ...] = (label,)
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


def written(design: Design, factors: Iterable[int]) -> list[Expression]:
    """Some factors as their formula wrote them."""
    own = (design.factors[f] for f in factors)
    return [
        Expression(f.name, f.code, tuple(design.variables[j].name for j in f.variables))
        for f in own
    ]


def finished(
    design: Design, offsets: Sequence[Expression], scope: Scope, derived: tuple[Derivation, ...]
) -> Design:
    """The design with its offsets and derived variables, and the scope that those need."""
    factors, scope = list(design.factors), scope | design.scope
    for expression in offsets:
        learnt = learn_factor(expression, design.variables, design.training, scope, design.counts)
        factors.append(learnt[0])
        if factors[-1].levels is not None or factors[-1].width > 1:
            raise DataError(
                f"The offset must be one number for each row, which {expression.name} is not."
            )
    added = tuple(range(len(design.factors), len(factors)))
    return dataclasses.replace(
        design, factors=tuple(factors), scope=scope, derived=derived, offsets=added
    )
