"""Evaluating a term from a stranger's file, without running it as Python.

Only what is listed here can happen. Every operand is one value or one column, and arithmetic is
in floating point, so no expression can take much more time or memory than its length.
"""

import ast
import operator
import re
import warnings
from collections.abc import Callable, Mapping, Sequence
from functools import reduce
from typing import cast

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import special

from misslogit.arrays import Array
from misslogit.rendering.text import shorten
from misslogit.storage.records import record

MAX_CHARACTERS = 10_000
_MAX_DEPTH = 150
_MAX_TEXT = 200

_ELEMENTWISE = (
    "abs arcsin arcsinh arctan cbrt ceil cos exp expm1 floor log log10 log1p log2 logical_and "
    "logical_not logical_or maximum minimum power reciprocal sign sin sqrt square tan tanh trunc"
)
UFUNCS: dict[str, np.ufunc] = {
    **{f"np.{name}": getattr(np, name) for name in _ELEMENTWISE.split()},
    **{name: getattr(special, name) for name in ("expit", "logit", "ndtr", "ndtri")},
}
_ARITHMETIC: dict[type, np.ufunc] = {
    ast.Add: np.add,
    ast.Sub: np.subtract,
    ast.Mult: np.multiply,
    ast.Div: np.divide,
    ast.FloorDiv: np.floor_divide,
    ast.Mod: np.mod,
    ast.Pow: np.power,
    ast.BitAnd: np.logical_and,
    ast.BitOr: np.logical_or,
    ast.USub: np.negative,
    ast.UAdd: np.positive,
    ast.Invert: np.logical_not,
}
_COMPARISONS: dict[type, Callable[..., object]] = {
    ast.Eq: operator.eq,
    ast.NotEq: operator.ne,
    ast.Lt: operator.lt,
    ast.LtE: operator.le,
    ast.Gt: operator.gt,
    ast.GtE: operator.ge,
}

Compiled = Callable[[Mapping[str, pd.Series]], object]


@record("piecewise")
class Piecewise:
    """A learnt transform, such as a spline, as a polynomial in each interval between its knots."""

    knots: Array
    origins: Array
    units: Array
    coefs: Array  # powers, from the highest, × intervals × columns

    def __call__(self, x: Array) -> Array:
        piece = np.searchsorted(self.knots, x, "right")
        t = ((x - self.origins[piece]) / self.units[piece])[:, None]
        total = reduce(lambda higher, own: higher * t + own[piece], self.coefs, np.zeros(1))
        return total[:, 0] if total.shape[-1] == 1 else total


def _single(value: object) -> object:
    """One value or one column, and not a list or a matrix, which could broadcast."""
    if isinstance(value, list) or np.ndim(cast(ArrayLike, value)) > 1:
        raise ValueError("an operand must be one value or one column")
    return value


def _number(value: object) -> Array:
    return np.asarray(_single(value), float)


def _listed(value: object) -> list[object]:
    if not isinstance(value, list):
        raise ValueError("a list is needed")
    return value


def _cut(
    x: object, bins: object, right: bool = True, labels: object = None, include_lowest: bool = False
) -> object:
    return pd.cut(_number(x), _listed(bins), right, labels, include_lowest=include_lowest)


def _clip(x: object, lower: object = None, upper: object = None, **numpy: object) -> Array:
    lower = numpy.get("a_min", numpy.get("min", lower))
    upper = numpy.get("a_max", numpy.get("max", upper))
    low, high = (_number(far if v is None else v) for v, far in ((lower, -np.inf), (upper, np.inf)))
    return np.clip(_number(x), low, high)


FUNCTIONS: dict[str, Callable[..., object]] = {
    "I": lambda x: x,
    "_count": _number,
    "np.clip": _clip,
    "np.digitize": lambda x, bins, right=False: np.digitize(_number(x), np.array(bins), right),
    "np.isin": lambda x, values: pd.Series(_single(x)).isin(_listed(values)),
    "np.round": lambda x, decimals=0: np.round(_number(x), int(np.clip(decimals, -20, 20))),
    "np.where": lambda test, a, b: np.where(_number(test), *map(np.asarray, map(_single, (a, b)))),
    "pd.cut": _cut,
    "between": lambda x, left, right: (
        (_number(x) >= _number(left)) & (_number(x) <= _number(right))
    ),
}


class _Compiler:
    def __init__(
        self, pieces: Sequence[Piecewise], functions: Mapping[str, Callable[..., object]]
    ) -> None:
        self._own = functions
        self._pieces = {f"_t{k}": each for k, each in enumerate(pieces)}

    def _function(self, name: str) -> Callable[..., object]:
        if name in self._own:
            return lambda *given, **options: self._own[name](
                *(pd.Series(v) if isinstance(v, np.ndarray) and v.ndim == 1 else v for v in given),
                **options,
            )
        if name in self._pieces:
            return lambda x: self._pieces[name](_number(x))
        if name in UFUNCS:
            return _elementwise(UFUNCS[name])
        if name not in FUNCTIONS:
            raise ValueError(f"{shorten(name, 60)}() is not allowed")
        return FUNCTIONS[name]

    def _operation(self, node: ast.expr) -> tuple[Callable[..., object], list[ast.expr]]:
        match node:
            case ast.BinOp(left, op, right) if type(op) in _ARITHMETIC:
                return _elementwise(_ARITHMETIC[type(op)]), [left, right]
            case ast.UnaryOp(op, operand) if type(op) in _ARITHMETIC:
                return _elementwise(_ARITHMETIC[type(op)]), [operand]
            case ast.Compare(left, [test], [right]) if type(test) in _COMPARISONS:
                return lambda *pair: _COMPARISONS[type(test)](*map(_single, pair)), [left, right]
            case ast.Call(ast.Name(name), given):
                return self._function(name), given
            case ast.Call(ast.Attribute(ast.Name(module), name), given):
                return self._function(f"{module}.{name}"), given
        raise ValueError(f"Python's {type(node).__name__} is not allowed")

    def __call__(self, node: ast.expr, depth: int = 0) -> Compiled:
        if depth > _MAX_DEPTH:
            raise ValueError(f"it is nested more than {_MAX_DEPTH} deep")
        if isinstance(node, ast.Name) and re.fullmatch(r"_v\d+", node.id):
            return operator.itemgetter(node.id)
        if isinstance(node, ast.Constant | ast.List):
            value = [*map(_constant, node.elts)] if isinstance(node, ast.List) else _constant(node)
            return lambda columns: value
        function, operands = self._operation(node)
        given = [self(operand, depth + 1) for operand in operands]
        options = {str(k.arg): self(k.value, depth + 1) for k in getattr(node, "keywords", ())}
        return lambda columns: function(
            *(each(columns) for each in given), **{k: each(columns) for k, each in options.items()}
        )


def _elementwise(ufunc: np.ufunc) -> Callable[..., object]:
    def apply(*operands: object) -> object:
        if len(operands) != ufunc.nin:  # a further one would be written to
            raise ValueError(f"{ufunc.__name__} takes {ufunc.nin} argument(s)")
        return ufunc(*map(_number, operands))

    return apply


def _constant(node: ast.expr) -> object:
    match node:
        case ast.UnaryOp(ast.USub(), ast.Constant(int() | float() as number)):
            return -number
        case ast.Constant(None | int() | float() as value):
            return value
        case ast.Constant(str() as text) if len(text) <= _MAX_TEXT:
            return text
    raise ValueError(f"a constant must be a number, or text of up to {_MAX_TEXT} characters")


def compiled(
    code: str, pieces: Sequence[Piecewise], functions: Mapping[str, Callable[..., object]]
) -> Compiled:
    """A function of the columns _v0, _v1 and so on. A ValueError says what is not allowed."""
    if len(code) > MAX_CHARACTERS:
        raise ValueError(f"it has more than {MAX_CHARACTERS:,} characters")
    try:
        with warnings.catch_warnings(action="ignore"):
            tree = ast.parse(code, mode="eval").body
    except (SyntaxError, RecursionError, MemoryError):  # the last two are the parser's own limits
        raise ValueError("it cannot be parsed") from None
    return _Compiler(pieces, functions)(tree)
