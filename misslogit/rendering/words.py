"""Names in print: the caller's labels, and a formula's code as words."""

import ast
import contextlib
import re
from collections.abc import Mapping
from typing import NamedTuple

from misslogit.exceptions import OptionError
from misslogit.rendering.text import Label, value_text

# For each name, its label if it has one, and those of its levels.
Labels = Mapping[str, tuple[str | None, Mapping[str, str]]]

BASES = {
    "ns": "a natural spline",
    "cr": "a natural spline",
    "rcs": "a restricted cubic spline",
    "bs": "a B-spline",
    "cc": "a cyclic spline",
    "poly": "a polynomial",
}
_UNSEEN = {"I", "C", "factor", "relevel", "_count"}
_PREFIXES = {"log": "log", "log2": "log₂", "log10": "log₁₀", "sqrt": "square root of"}
_SUFFIXES = {"center": "centred", "standardize": "standardised", "scale": "standardised"}
_SIGNS: dict[type, str] = {
    ast.Add: "+",
    ast.Sub: "−",
    ast.Mult: "×",
    ast.Div: "/",
    ast.Pow: "^",
    ast.BitAnd: "and",
    ast.BitOr: "or",
    ast.Eq: "=",
    ast.NotEq: "≠",
    ast.Lt: "<",
    ast.LtE: "≤",
    ast.Gt: ">",
    ast.GtE: "≥",
}


class Level(NamedTuple):
    """For a ``Label`` to name. Without one it prints as its value."""

    variable: str
    value: object

    def __str__(self) -> str:
        return value_text(self.value)


def merged_labels(*sources: object) -> Labels:
    """Merge several of what ``labels=`` takes, the later over the earlier."""
    found: dict[str, tuple[str | None, Mapping[str, str]]] = {}
    for source in (each for each in sources if each is not None):
        if hasattr(source, "column_names_to_labels"):  # pyreadstat's metadata
            source = [source.column_names_to_labels, getattr(source, "variable_value_labels", None)]
        if isinstance(source, list) and not any(isinstance(each, str) for each in source):
            source = merged_labels(*source)
        if not isinstance(source, Mapping):
            raise OptionError(
                f"labels must be a dict such as {{'bmi': 'BMI, kg/m²'}}, not {source!r:.200}."
            )
        for name, given in source.items():
            label, levels = found.get(str(name), (None, {}))
            for part in given if isinstance(given, tuple | list) else [given]:
                if isinstance(part, Mapping):
                    levels = {**levels, **{value_text(k): str(text) for k, text in part.items()}}
                elif part not in (None, ""):
                    label = str(part)
            found[str(name)] = label, levels
    return found


def is_basis(column: object) -> bool:
    """Whether a design column is one of a curve's, which means nothing alone."""
    return re.search(rf"\b(?:{'|'.join(BASES)})\(.*\)\[\d+\]", str(column)) is not None


class _Words:
    def __init__(self, labels: Labels) -> None:
        self._levels = {name: levels for name, (_, levels) in labels.items()}
        self._names = {name: label for name, (label, _) in labels.items() if label is not None}
        # A formula's terms are printed with spaces that the caller may not have typed.
        self._calls = {k.replace(" ", ""): label for k, label in self._names.items() if "(" in k}

    def _level(self, variable: str, text: str) -> str:
        key = value_text(float(text)) if re.fullmatch(r"-?\d+\.0", text) else text
        return self._levels.get(variable, {}).get(key, text)

    def _operand(self, node: ast.expr) -> str:
        match node:
            case ast.Call(ast.Name("I" | "_count"), [inner]):
                return self._operand(inner)
        compound = (
            isinstance(node, ast.BinOp | ast.UnaryOp | ast.Compare | ast.Call)
            and _column(node) is None
        )
        return f"({self._node(node)})" if compound else self._node(node)

    def _node(self, node: ast.expr) -> str:
        """Raises KeyError for what has no words."""
        if (known := self._calls.get(ast.unparse(node).replace(" ", ""))) is not None:
            return known
        if (name := _column(node)) is not None:
            return self._names.get(name, name)
        match node:
            case ast.Constant(value):
                return value_text(value)
            case ast.UnaryOp(ast.USub(), operand):
                return f"−{self._operand(operand)}"
            case ast.BinOp(left, ast.Pow(), ast.Constant(2 | 3 as power)):
                return self._operand(left) + ("²" if power == 2 else "³")
            case ast.Compare(left, [ast.Eq() | ast.NotEq() as op], [ast.Constant(value)]):
                level = self._level(_column(left) or "", value_text(value))
                return f"{self._operand(left)} {_SIGNS[type(op)]} {level}"
            case ast.BinOp(left, op, right) | ast.Compare(left, [op], [right]):
                return f"{self._operand(left)} {_SIGNS[type(op)]} {self._operand(right)}"
            case ast.Call(function, [first, *_]):
                name = ast.unparse(function).removeprefix("np.")
                if name in _UNSEEN:
                    return self._node(first)
                if name in _PREFIXES:
                    return f"{_PREFIXES[name]} {self._operand(first)}"
                return f"{self._node(first)}, {_SUFFIXES.get(name) or 'as ' + BASES[name]}"
        raise KeyError(node)

    def _part(self, text: str) -> str:
        """One factor, and perhaps a level of it."""
        if (found := self._names.get(text, self._calls.get(text.replace(" ", "")))) is not None:
            return found
        code, level = text, None
        if match := re.fullmatch(r"(.+\)|[^\[]+)\[(?:T\.)?(.*)\]", text, re.DOTALL):
            code, level = match[1], match[2]
        words, variable = self._names.get(code), code
        with contextlib.suppress(SyntaxError, KeyError, ValueError, RecursionError):
            if words is None and re.match(r"[\w.]+\(", code):
                node = ast.parse(code, mode="eval").body
                words, variable = self._node(node), _column(node) or code
        if words is None and not (level and code in self._levels):
            return text
        if level is None or (level == "True" and code.startswith("I(")):
            return str(words)
        return f"{words or code}: {self._level(variable, level)}"

    def __call__(self, name: object) -> str:
        if isinstance(name, Level):
            return self._level(name.variable, str(name))
        parts = re.split(r":(?![^\[]*\])", str(name))  # a level may have a colon too
        found = [self._part(each) for each in parts]
        whole = found == parts or str(name) in self._names
        return self._part(str(name)) if whole else " × ".join(found)


def _column(node: ast.expr) -> str | None:
    """The name of the column that a node is, perhaps quoted or taken as a category."""
    match node:
        case ast.Name() | ast.Attribute():
            return ast.unparse(node)
        case ast.Call(ast.Name("Q"), [ast.Constant(name)]):
            return str(name)
        case ast.Call(ast.Name("C" | "factor" | "relevel"), [first, *_]):
            return _column(first)
    return None


def labeller(*sources: object) -> Label:
    """Words for a name, a ``Level``, or a term such as sex[T.Male]. Later sources prevail."""
    return _Words(merged_labels(*sources))


def labels_of(result: object) -> Labels:
    """Those that a small result, such as some effects, took from its model."""
    return getattr(result, "_labels", {})
