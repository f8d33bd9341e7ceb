"""Placing the knots of ``ns`` and ``rcs`` as R does: before any row is dropped."""

import ast
import dataclasses
from functools import cache
from typing import Any

import numpy as np

from misslogit.data.formula.design import Design
from misslogit.data.formula.outcome import computed_column
from misslogit.data.formula.parsing import Formula
from misslogit.data.formula.r_terms import R_TERMS, natural_knots, restricted_knots
from misslogit.data.formula.resolving import Expression
from misslogit.data.formula.scope import Scope
from misslogit.data.reading.frames import Columns


def _with_knots(
    expression: Expression, columns: Columns, scope: Scope, na_values: object
) -> Expression:
    call = ast.parse(expression.code, mode="eval").body
    if (
        not isinstance(call, ast.Call)
        or not call.args
        or (name := ast.unparse(call.func)) not in ("ns", "rcs")
    ):
        return expression
    if scope.namespace()[name] is not R_TERMS[name]:
        return expression
    inner = dataclasses.replace(expression, code=f"+({ast.unparse(call.args[0])})")
    x = computed_column(inner, columns, scope, na_values).to_numpy(float)
    given = ", ".join(ast.unparse(each) for each in (*call.args[1:], *call.keywords))
    try:
        # The formula is evaluated as Python anyway, and this is only its other arguments.
        args, options = eval(f"(lambda *a, **k: (a, k))({given})", scope.namespace())
        knots = (natural_knots if name == "ns" else restricted_knots)(
            x[np.isfinite(x)], *args, **options
        ).tolist()
    except Exception:  # learning the factor says what is wrong
        return expression
    intercept = bool(options.get("intercept", args[2:3] and args[2]))
    fixed = knots if name == "rcs" else f"None, {knots[1:-1]}, {intercept}, {[knots[0], knots[-1]]}"
    return (
        dataclasses.replace(expression, code=f"{name}({ast.unparse(call.args[0])}, {fixed})")
        if len(knots) > 2 or name == "ns"
        else expression
    )


def with_knots_of_all_rows(formula: Formula, columns: Columns, na_values: object) -> Formula:
    fixed = cache(lambda expression: _with_knots(expression, columns, formula.scope, na_values))
    return dataclasses.replace(
        formula, terms=tuple(tuple(map(fixed, term)) for term in formula.terms)
    )


def _is_same(one: Any, other: Any) -> bool:
    return one is other or np.array_equal(np.array(one, object), np.array(other, object))


def with_knots_of(formula: Formula, earlier: Design) -> Formula:
    """Keep the knots of each spline that an earlier design has too, since its rows are gone."""
    codes = {factor.name: factor.code for factor in earlier.factors}
    before, now = earlier.scope.namespace(), formula.scope.namespace()

    def kept(expression: Expression) -> Expression:
        names = {node.id for node in ast.walk(ast.parse(expression.code)) if type(node) is ast.Name}
        if expression.name not in codes or not names & {"ns", "rcs"}:
            return expression
        # In ns(x, df=k), the caller's k may have changed since.
        if not all(_is_same(before.get(name), now.get(name)) for name in names):
            return expression
        return dataclasses.replace(expression, code=codes[expression.name])

    return dataclasses.replace(
        formula, terms=tuple(tuple(map(kept, term)) for term in formula.terms)
    )
