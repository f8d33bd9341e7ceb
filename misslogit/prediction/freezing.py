"""Turning a fitted design into a frozen one. The formula here is the caller's own, and trusted."""

import ast
import dataclasses
import re
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import TypeVar, cast

import numpy as np
import pandas as pd

from misslogit.arrays import Array
from misslogit.data.formula.design import Design
from misslogit.data.formula.factors import IDENTITY, training_columns
from misslogit.data.formula.patsy_internals import learnt_transforms, polynomial_pieces
from misslogit.data.formula.r_terms import Learnt
from misslogit.data.formula.scope import DEFAULTS, Scope
from misslogit.exceptions import FormulaError, OptionError
from misslogit.numerics.linear import some_rows
from misslogit.prediction.expressions import UFUNCS, Piecewise, compiled
from misslogit.prediction.frozen import FrozenDesign
from misslogit.storage.records import RECORDS, fields_of

_T = TypeVar("_T")

_CHECKED_ROWS = 2000
_BY_IDENTITY = (
    *UFUNCS.items(),
    *((name, DEFAULTS[name]) for name in ("I", "_count")),
    *((f"np.{name}", getattr(np, name)) for name in ("clip", "digitize", "isin", "round", "where")),
    ("pd.cut", pd.cut),
    ("np.abs", abs),
    ("np.round", round),
)
_METHODS = {"between": "between"} | {m: f"np.{m}" for m in ("abs", "clip", "isin", "round")}


def _literal(value: object) -> ast.expr:
    if isinstance(value, list | tuple | set | range | np.ndarray):
        return ast.List([*map(_literal, value)], ast.Load())
    value = value.item() if isinstance(value, np.generic) else value
    if isinstance(value, int | float) and value < 0:
        return ast.UnaryOp(ast.USub(), ast.Constant(-value))
    if not isinstance(value, int | float | str | None):
        raise ValueError(f"it cannot hold a {type(value).__name__}")
    return ast.Constant(value)


def _call(name: str, given: list[ast.expr], options: Sequence[ast.keyword] = ()) -> ast.expr:
    return ast.Call(ast.parse(name, mode="eval").body, given, list(options))


def _piecewise(
    function: Callable[[Array], Array], knots: Array, degree: int, x: Array
) -> Piecewise:
    """Interpolate each interval exactly. Beyond the knots it is straight; x gives the scale."""
    spread = float(np.ptp(knots) if len(knots) else x.std()) or 1.0
    origins = np.append(knots[:1], knots) if len(knots) else np.array([x.mean()])
    units = np.array([-spread, *np.diff(knots), spread] if len(knots) else [spread])
    degree, coefs = max(degree, 1), []
    for k, (origin, unit) in enumerate(zip(origins, units, strict=True)):
        order = 1 if len(knots) and k in (0, len(knots)) else degree
        t = np.cos(np.pi * (np.arange(order + 1) + 0.5) / (order + 1))
        points = origin + unit * ((1 + t) / 2 if len(knots) else 2 * t)
        values = np.reshape(function(points), (order + 1, -1))
        own = np.linalg.solve(np.vander((points - origin) / unit), values)
        coefs.append(np.pad(own, ((degree - order, 0), (0, 0))))
    return Piecewise(knots, origins, units, np.stack(coefs, axis=1))


class _Rewriter(ast.NodeTransformer):
    """Writes one expression in the terms of ``expressions.py``, adding to the design's pieces."""

    def __init__(
        self, code: str, columns: Mapping[str, pd.Series], scope: Scope, pieces: list[Piecewise]
    ) -> None:
        code, self._transforms = learnt_transforms(code, scope.namespace(), lambda: columns)
        self._namespace = {**scope.namespace(), **self._transforms, **columns}
        self._columns, self._pieces = columns, pieces
        self._own = {each.name for each in scope.objects}
        self.code = ast.unparse(self.visit(ast.parse(code.strip(), mode="eval").body))

    def _value(self, node: ast.expr) -> object:
        return eval(ast.unparse(node), self._namespace)

    def _varies(self, node: ast.AST) -> bool:
        return any(getattr(each, "id", None) in self._columns for each in ast.walk(node))

    def visit(self, node: ast.AST) -> ast.expr:
        constant = isinstance(node, ast.expr) and not self._varies(node)
        return _literal(self._value(cast(ast.expr, node))) if constant else super().visit(node)

    def _learnt(self, node: ast.Call, transform: object) -> ast.expr:
        shape = transform.pieces if isinstance(transform, Learnt) else polynomial_pieces(transform)
        if shape is None or not node.args or any(map(self._varies, node.args[1:])):
            raise ValueError("that transform has no form without the data")
        given = [self._value(each) for each in node.args[1:]]
        options = {str(each.arg): self._value(each.value) for each in node.keywords}
        method = cast(Callable[..., Array], self._value(node.func))
        x = np.asarray(self._value(node.args[0]), float)
        inner = self.visit(node.args[0])
        self._pieces.append(_piecewise(lambda at: method(at, *given, **options), *shape, x))
        return _call(f"_t{len(self._pieces) - 1}", [inner])

    def visit_Call(self, node: ast.Call) -> ast.expr:
        written = ast.unparse(node.func)
        owner = getattr(node.func, "value", None)
        if getattr(owner, "id", None) in self._transforms:
            return self._learnt(node, self._value(cast(ast.expr, owner)))
        if owner is not None and self._varies(owner):
            method = cast(ast.Attribute, node.func).attr
            if method == "astype":
                whole = np.dtype(cast(type, self._value(node.args[0]))).kind in "iu"
                return _call("np.trunc" if whole else "_count", [self.visit(owner)])
            name = _METHODS.get(method, f"Series.{method}")
            node.args = [owner, *node.args]
        elif written in self._own:
            name = written
        elif (function := self._value(node.func)) is DEFAULTS["C"]:
            return _call("I", [self.visit(node.args[0])])
        else:
            name = next((name for name, known in _BY_IDENTITY if known is function), written)
        options = [ast.keyword(each.arg, self.visit(each.value)) for each in node.keywords]
        return _call(name, [*map(self.visit, node.args)], options)


def _refusal(name: str, cause: object) -> OptionError:
    return OptionError(
        f"A predictor cannot hold the term {name}: {cause}. Compute it as a column first, or in a "
        "function of your own."
    )


def _outward(ranges: Array) -> Array:
    """The least and the greatest values are people's, so they are rounded outward."""
    unit = 10 ** np.floor(np.log10(np.where(ranges[1] > ranges[0], np.ptp(ranges, axis=0), 1)) - 1)
    return np.array([np.floor(ranges[0] / unit), np.ceil(ranges[1] / unit)]) * unit


def freeze(design: Design) -> FrozenDesign:
    pieces: list[Piecewise] = []

    def rewritten(name: str, code: str, variables: tuple[int, ...]) -> str:
        own = [design.variables[j] for j in variables]
        columns = training_columns(own, design.training[:, variables], design.counts)
        functions = {each.name: each.value for each in design.scope.objects}
        try:
            code = _Rewriter(code, columns, design.scope, pieces).code
            compiled(code, pieces, cast(dict[str, Callable[..., object]], functions))
        except (ValueError, TypeError) as error:
            raise _refusal(name, error) from None
        return code

    factors = tuple(
        dataclasses.replace(
            f,
            code=IDENTITY
            if f.table is not None or f.code == IDENTITY
            else rewritten(f.name, f.code, f.variables),
        )
        for f in design.factors
    )
    derived = tuple(
        dataclasses.replace(d, code=rewritten(design.variables[d.target].name, d.code, d.variables))
        for d in design.derived
    )
    codes = " ".join([*(f.code for f in factors), *(d.code for d in derived)])
    called = set(re.findall(r"(?<![\w.])(\w+)\(", codes))
    # A column's own dtype could list categories that the fit never used.
    variables = tuple(
        dataclasses.replace(v, dtype=pd.CategoricalDtype(None, getattr(v.dtype, "ordered", False)))
        for v in design.variables
    )
    frozen = FrozenDesign(
        variables,
        factors,
        design.terms,
        cast(Scope, None),
        np.empty((0, len(variables))),
        derived,
        design.offsets,
        pieces=tuple(pieces),
        functions=tuple(each for each in design.scope.objects if each.name in called),
        defined_within=design.limits,
        extent=_outward(design.ranges),
        seen_cells=tuple((term, own, np.array(sorted(seen))) for term, own, seen in design.cells),
    )
    _check_same(design, frozen)
    return frozen


def _check_same(design: Design, frozen: FrozenDesign) -> None:
    values = design.training[some_rows(len(design.training), _CHECKED_ROWS)]

    def derived(own: Design) -> Array:
        again = np.where(own.is_derived, np.nan, values)
        own.derive(again, np.isnan(again))
        return again

    checks: list[tuple[str, Callable[[Design], Array]]] = [
        (factor.name, partial(lambda f, own: own.evaluate(f, values), f))
        for f, factor in enumerate(design.factors)
    ]
    for name, compute in [*checks, ("in derived=", derived)]:
        try:
            before, after = compute(design), compute(frozen)
        except FormulaError as error:
            raise _refusal(name, error.__cause__) from None
        scale = np.nan_to_num(np.abs(before)).max(initial=0.0)
        if before.shape != after.shape or not np.allclose(before, after, 0, 1e-8 * scale, True):
            raise _refusal(name, "its values would differ")


def with_frozen_designs(whole: _T) -> _T:
    """A copy of some records in which every design is frozen. What was shared stays shared."""
    done: dict[int, tuple[object, object]] = {}
    learnt: dict[tuple[int, ...], FrozenDesign] = {}

    def copied(value: object) -> object:
        if isinstance(value, Design):
            # Patterns and steps of a selection differ only in their terms.
            key = id(value.factors), id(value.training), id(value.derived)
            if key not in learnt:
                learnt[key] = freeze(value)
                return learnt[key]
            return dataclasses.replace(learnt[key], terms=value.terms, seen_cells=())
        if isinstance(value, tuple):
            return tuple(map(visit, value))
        if isinstance(value, dict):
            return {key: visit(item) for key, item in value.items()}
        if type(value) in RECORDS.values():
            return type(value)(**{name: visit(item) for name, item in fields_of(value).items()})
        return value

    def visit(value: object) -> object:
        if id(value) not in done:
            done[id(value)] = value, copied(value)
        return done[id(value)][1]

    return cast(_T, visit(whole))
