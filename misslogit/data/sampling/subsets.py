"""Reading the option ``subset=``.

A query has three values, as in R: a comparison with a missing value is neither true nor false, and
stays so under ``not``. pandas evaluates the comparisons, and they are combined here.
"""

import ast
import contextlib
from collections.abc import Hashable, Mapping, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from misslogit.arrays import Array
from misslogit.data.reading.alignment import option_column
from misslogit.data.reading.cells import plain
from misslogit.data.reading.frames import Columns, as_series
from misslogit.data.reading.r_names import disguised, outside_strings, revealed, with_disguises
from misslogit.data.reading.variables import (
    is_missing,
    missing_markers,
    read_variable,
    sorted_levels,
)
from misslogit.exceptions import DataError, OptionError
from misslogit.rendering.text import listing

# Functions and methods that give a known answer although some of their input is missing.
_AWARE = frozenset(
    [
        "count",
        "duplicated",
        "fillna",
        "isna",
        "isnan",
        "isnull",
        "max",
        "mean",
        "median",
        "min",
        "notna",
        "notnull",
        "quantile",
        "std",
        "sum",
        "var",
    ]
)
_OPERATORS = {"&": " and ", "|": " or "}  # as pandas reads them


class Subset(NamedTuple):
    inside: Array
    undecided: Array  # for lack of a value. Those rows are not inside


def without_codes(frame: pd.DataFrame, codes: Mapping[str, Sequence[Hashable]]) -> pd.DataFrame:
    """With each named column missing where it holds one of its codes."""
    for name, own in codes.items():
        if own and isinstance(column := frame.get(name), pd.Series):
            frame = frame.assign(**{name: column.mask(is_missing(column, name, own))})
    return frame


def _as_modelled(column: pd.Series, name: str, codes: list[Hashable], as_text: bool) -> pd.Series:
    """A column with the values, and the gaps, that a model would see."""
    with contextlib.suppress(DataError):  # a date, say, may choose rows though it is no covariate
        variable, values, _ = read_variable(column, name, na_values=codes)
        numbers = column.dtype.kind == "f" or (column.dtype.kind not in "iu" and not as_text)
        if not variable.categorical and numbers:
            return pd.Series(values, column.index)
    if column.dtype.kind == "O" and not isinstance(column.dtype, pd.CategoricalDtype):
        column = pd.Series([*map(plain, column)], column.index, object)
    gaps = is_missing(column, name, codes)
    if column.dtype.kind == "b" and not gaps.any():
        return column.astype(bool)
    return column.mask(gaps) if gaps.any() else column


class _Query:
    def __init__(
        self, columns: Columns, namespace: Mapping[str, object], na_values: object
    ) -> None:
        self._columns, self._namespace, self._na_values = columns, namespace, na_values
        self._values: dict[str, object] = {}  # the caller's, by their names in the tree
        self.used: dict[str, pd.Series] = {}

    def _token(self, token: str) -> str:
        if token[0] != "@":
            return _OPERATORS.get(token) or disguised(token[1:-1])
        if token[1:] not in self._namespace:
            raise NameError(f"local variable {token[1:]!r} is not defined")
        value = self._namespace[token[1:]]
        self._values[disguised(token)] = plain(value) if type(value) is np.float32 else value
        return disguised(token)

    def parse(self, text: str) -> ast.expr:
        text = outside_strings(r"`[^`]*`|@\w+|[&|]", self._token, text)
        dotted = outside_strings(r"(?<![\w.])[^\W\d]\w*(?:\.\w+)+", self._dotted, text)
        return ast.parse(f"({with_disguises(dotted, self._columns.positions)})", mode="eval").body

    def _dotted(self, name: str) -> str:
        """A name such as Solar.R, perhaps with a method after it."""
        start, _, method = name.rpartition(".")
        if name in self._columns.positions:
            return disguised(name)
        return f"{disguised(start)}.{method}" if start in self._columns.positions else name

    def _named_values(self, test: ast.expr) -> list[object]:
        """What a test for equality looks for. It gets to see a code for missing that it names."""
        equality = isinstance(test, ast.Compare) and isinstance(test.ops[0], ast.Eq | ast.In)
        if not equality and getattr(getattr(test, "func", None), "attr", "") != "isin":
            return []
        found: list[object] = []
        for node in ast.walk(test):
            with contextlib.suppress(ValueError, TypeError, SyntaxError):
                given = self._values.get(getattr(node, "id", ""))
                found += np.ravel(
                    np.array(ast.literal_eval(node) if given is None else given, object)
                ).tolist()
        return found

    def _test(self, test: ast.expr) -> tuple[Array, Array]:
        nodes, named, seen = [*ast.walk(test)], self._named_values(test), {}
        as_text = any(isinstance(getattr(node, "value", None), str) for node in nodes)
        aware = {
            id(inner)
            for call in nodes
            if isinstance(call, ast.Call)
            and (
                getattr(call.func, "attr", getattr(call.func, "id", "")) in _AWARE
                or any(keyword.arg == "na" for keyword in call.keywords)
            )
            for inner in ast.walk(call)
        }
        unknown = np.zeros(len(self._columns.frame), bool)
        for node in (node for node in nodes if isinstance(node, ast.Name)):
            if (name := revealed(node.id)) in self._columns.positions:
                codes = [k for k in missing_markers(self._na_values, name) if k not in named]
                column = _as_modelled(self._columns[name], name, codes, as_text)
                seen[node.id] = self.used[name] = column
                unknown |= column.isna().to_numpy(bool) & (id(node) not in aware)
        rows = self._columns.frame.iloc[:, :0]
        found = rows.eval(ast.unparse(test), resolvers=[seen, self._values], engine="python")
        found = as_series(found, "subset") if np.ndim(found) == 1 else pd.Series([], dtype=float)
        if len(found) != len(unknown):
            raise TypeError("it must be True or False for each row")
        unknown |= found.isna().to_numpy(bool)
        if pd.api.types.infer_dtype(found[~unknown].tolist()) not in ("boolean", "empty"):
            raise TypeError("it must be True or False for each row")
        true = np.zeros(len(unknown), bool)
        true[~unknown] = found[~unknown].to_numpy(bool)
        return true, ~true & ~unknown

    def truth(self, node: ast.expr) -> tuple[Array, Array]:
        """Marks the rows where a condition is known to be true, and known to be false."""
        if isinstance(node, ast.UnaryOp) and isinstance(node.op, ast.Not | ast.Invert):
            return self.truth(node.operand)[::-1]
        if not isinstance(node, ast.BoolOp):
            return self._test(node)
        true, false = zip(*map(self.truth, node.values), strict=True)
        if isinstance(node.op, ast.And):
            return np.all(true, axis=0), np.any(false, axis=0)
        return np.any(true, axis=0), np.all(false, axis=0)


def _contents(name: str, column: pd.Series) -> str:
    seen = column.dropna()
    if seen.dtype.kind in "fiumM" and seen.nunique() > 10:
        return f"{name!r} runs from {plain(seen.min())} to {plain(seen.max())}."
    levels = listing(map(repr, sorted_levels(map(plain, seen.unique()))))
    return f"{name!r} has the level(s) {levels}." if levels else f"{name!r} is always missing."


def _queried(text: str, query: _Query) -> Subset:
    try:
        true, false = query.truth(query.parse(text))
    except Exception as error:  # pandas and the caller's code can raise anything
        raise OptionError(
            f"subset={text!r} cannot be evaluated: {revealed(str(error))}. A query is written as "
            'in pandas, such as "x.notna() and g in [1, 2]", with backticks around a name that has '
            "a space."
        ) from error
    if len(true) and not true.any():
        found = " ".join(_contents(name, column) for name, column in query.used.items())
        raise DataError(f"subset={text!r} selects no rows. {found}")
    return Subset(true, ~true & ~false)


def read_subset(
    subset: object, columns: Columns, namespace: Mapping[str, object], na_values: object = None
) -> Subset:
    """The rows that a boolean mask, or a string for ``DataFrame.query``, selects."""
    if isinstance(subset, Subset):
        return subset
    if isinstance(subset, str):
        return _queried(subset, _Query(columns, namespace, na_values))
    nothing = np.zeros(len(columns.frame), bool)
    column = pd.Series(~nothing) if subset is None else option_column(subset, columns, "subset")
    if len(column) and pd.api.types.infer_dtype(column) != "boolean":
        raise OptionError("subset must be True or False for each row, or a string that gives that.")
    if count := int(column.isna().sum()):
        raise DataError(
            f"subset is missing in {count} row(s). Say whether they belong, with fillna."
        )
    if len(column) and not column.any():
        raise DataError("subset selects no rows: it is False in every one.")
    return Subset(column.to_numpy(bool), nothing)
