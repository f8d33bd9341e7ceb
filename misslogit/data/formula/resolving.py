"""Finding the raw variables behind one factor of a formula."""

import ast
import contextlib
import json
import keyword
import re
import unicodedata
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from types import ModuleType

import numpy as np

from misslogit.data.formula.scope import DEFAULTS, is_known
from misslogit.data.reading.frames import suggestion
from misslogit.data.reading.r_names import revealed
from misslogit.data.reading.variables import MAX_COLUMNS
from misslogit.exceptions import FormulaError
from misslogit.rendering.text import shorten

_ABOUT_MISSING = {"fillna", "isna", "isnan", "isnull", "notna", "notnull"}
_LONG_SUM = 32  # operands
_BASES = {"bs", "cc", "cr", "ns", "poly", "rcs"}
_FROM_R = {
    "cut": "pd.cut(x, [0, 10, 20])",
    "ifelse": "np.where(x > 0, a, b)",
    "interaction": "a:b",
    "s": "ns(x, df=4)",
    "cluster": "groups=",
}


@dataclass(frozen=True)
class Expression:
    """One factor of a formula. In ``code``, its variables are called _v0, _v1 and so on."""

    name: str
    code: str
    variables: tuple[str, ...]


def spelling(name: str) -> str:
    """How a column is written in a formula."""
    if name.isidentifier() and not keyword.iskeyword(name):
        return name
    return f"Q({json.dumps(name, ensure_ascii=False)})"


def refuse_filling(term: str) -> FormulaError:
    return FormulaError(
        f"{term} cannot fill or test for anything, because a term never sees a missing value. If "
        "you know what those values are, as when a question did not apply, fill them in the data "
        "first. For “either”, write (a == 1) | (b == 1). Otherwise write the variable as it is, "
        "and it is imputed, or pass indicators=True to give its absence a term."
    )


def _balanced(node: ast.BinOp) -> ast.BinOp:
    """A long sum or product in two halves, since Python nests it once for each operand."""
    kinds = ast.Mult if isinstance(node.op, ast.Mult) else ast.Add | ast.Sub
    first: ast.expr = node
    chain: list[ast.BinOp] = []
    while isinstance(first, ast.BinOp) and isinstance(first.op, kinds):
        chain.insert(0, first)
        first = first.left
    if len(chain) <= _LONG_SUM:
        return node
    middle = chain[len(chain) // 2]
    left, minus = middle.left, isinstance(middle.op, ast.Sub)
    chain[len(chain) // 2 + 1].left = (
        ast.UnaryOp(ast.USub(), middle.right) if minus else middle.right
    )
    return ast.BinOp(left, ast.Add() if minus else middle.op, node)


class Resolver(ast.NodeTransformer):
    """Replace column names by placeholders, and collect every other name."""

    def __init__(self, columns: Collection[str], namespace: Mapping[str, object]) -> None:
        self.columns = columns
        # Python normalises identifiers, so that µ in a formula arrives as μ.
        self.identifiers = {unicodedata.normalize("NFKC", name): name for name in columns}
        self.namespace = namespace
        self.called: set[str] = set()
        self.used: set[str] = set()
        self.categories: set[str] = set()
        self._variables: list[str] = []
        self._bound: set[str] = set()

    def resolve(self, text: str) -> Expression:
        source, text = text, revealed(text)
        if text in self.columns:
            return Expression(text, "_v0", (text,))
        try:
            tree = ast.parse(source, mode="eval")
        except (RecursionError, MemoryError):
            raise FormulaError(f"{shorten(text, 60)!r} is too long. Compute it first.") from None
        except SyntaxError:
            raise FormulaError(
                f"{text!r} is neither a column nor a Python expression. A name with spaces or "
                f'symbols is written Q("name"). {suggestion(text, self.columns)}'
            ) from None
        self._variables = []
        self._bound = {node.arg for node in ast.walk(tree) if isinstance(node, ast.arg)} | {
            node.id
            for node in ast.walk(tree)
            if isinstance(node, ast.Name) and isinstance(node.ctx, ast.Store)
        }
        code = ast.unparse(self.visit(tree))
        if not self._variables:
            raise FormulaError(
                f"{text!r} uses no column of the data. {suggestion(text, self.columns)} "
                "A vector from outside must be added to the data first."
            )
        return Expression(text, code, tuple(self._variables))

    def _placeholder(self, name: str) -> ast.Name:
        if name not in self.columns:
            raise self._unknown(name)
        if name not in self._variables:
            self._variables.append(name)
        return ast.Name(f"_v{self._variables.index(name)}", ast.Load())

    def _unknown(self, name: str) -> FormulaError:
        quoted = [c for c in self.columns if name in re.split(r"\W+", c) and spelling(c) != c]
        hint = suggestion(name, self.columns)
        if quoted and len(self.columns) == 1:
            hint = "The data have a single column; was the file read with the right sep=?"
        elif quoted:
            hint = f"The column {quoted[0]!r} is written {spelling(quoted[0])}."
        return FormulaError(f"The formula uses {name!r}, which is not a column of the data. {hint}")

    def visit_Constant(self, node: ast.Constant) -> ast.AST:
        """Text is in the same Unicode form as the levels that it is compared with."""
        return (
            ast.Constant(unicodedata.normalize("NFC", node.value))
            if isinstance(node.value, str)
            else node
        )

    def visit_Name(self, node: ast.Name) -> ast.AST:
        if node.id in self._bound:
            return node
        if revealed(node.id) != node.id:
            return self._placeholder(revealed(node.id))
        if node.id in self.identifiers:
            return self._placeholder(self.identifiers[node.id])
        if node.id in ("TRUE", "FALSE"):
            return ast.Constant(node.id == "TRUE")
        if not is_known(node.id, self.namespace):
            raise self._unknown(node.id)
        self.used.add(node.id)
        return node

    def visit_Attribute(self, node: ast.Attribute) -> ast.AST:
        if ast.unparse(node) in self.columns:  # a name from R, such as Solar.R
            return self._placeholder(ast.unparse(node))
        if isinstance(node.value, ast.Name):
            module = self.namespace.get(node.value.id, DEFAULTS.get(node.value.id))
            if isinstance(module, ModuleType) and hasattr(module, node.attr):
                self.used.add(node.value.id)
                return node
        return self.generic_visit(node)

    def _counted(self, operand: ast.expr) -> ast.expr:
        if isinstance(operand, ast.Constant):
            return operand
        return ast.Call(ast.Name("_count", ast.Load()), [self.visit(operand)], [])

    def visit_BinOp(self, node: ast.BinOp) -> ast.AST:
        if not isinstance(node.op, ast.Add | ast.Sub | ast.Mult):
            return self.generic_visit(node)
        node = _balanced(node)
        return ast.BinOp(self._counted(node.left), node.op, self._counted(node.right))

    def visit_UnaryOp(self, node: ast.UnaryOp) -> ast.AST:
        if not isinstance(node.op, ast.USub):
            return self.generic_visit(node)
        return ast.UnaryOp(node.op, self._counted(node.operand))

    def _from_r(self, node: ast.expr) -> ast.expr:
        """R's c(), factor() and relevel() in patsy's terms, unless the caller has their own."""
        if not isinstance(node, ast.Call) or not isinstance(node.func, ast.Name) or not node.args:
            return node
        name, (first, *rest) = node.func.id, node.args
        if callable(self.namespace.get(name)):
            return node
        if name == "c":
            return ast.List(node.args, ast.Load())
        if name == "factor":
            levels = [ast.keyword("levels", each) for each in rest[:1]]
            return ast.Call(ast.Name("C", ast.Load()), [first], levels + node.keywords)
        if name == "relevel":
            inner = self._from_r(first)
            if not (isinstance(inner, ast.Call) and ast.unparse(inner.func) == "C"):
                inner = ast.Call(ast.Name("C", ast.Load()), [first], [])
            reference = ast.Call(ast.Name("_relevel", ast.Load()), rest, node.keywords)
            return ast.Call(inner.func, [inner.args[0], reference], inner.keywords)
        return node

    def _check_width(self, call: ast.Call) -> None:
        """Before a spline's columns are built."""
        sizes = [each.value for each in call.keywords if each.arg in ("df", "degree", "parms")]
        knots = [each.value for each in call.keywords if each.arg == "knots"]
        for node in (*call.args[1:2], *sizes, *knots):
            with contextlib.suppress(Exception):  # evaluating the term will say what is wrong
                # The formula is evaluated as Python anyway, and this is only a part of it.
                value = eval(ast.unparse(node), {**DEFAULTS, **self.namespace})
                if (np.size(value) if np.ndim(value) or node in knots else value) > MAX_COLUMNS:
                    break
        else:
            return
        raise FormulaError(
            f"{shorten(revealed(ast.unparse(call)), 60)} would have more than {MAX_COLUMNS:,} "
            "columns, which is the limit of a design. A curve seldom needs more than five."
        )

    def visit_Call(self, node: ast.Call) -> ast.AST:
        if (translated := self._from_r(node)) is not node:
            return self.visit(translated)
        if isinstance(node.func, ast.Attribute) and node.func.attr in _ABOUT_MISSING:
            raise refuse_filling(revealed(ast.unparse(node)))
        if not isinstance(node.func, ast.Name):
            return self.generic_visit(node)
        name = node.func.id
        if name == "Q" and len(node.args) == 1:
            first = node.args[0]
            if isinstance(first, ast.Constant):
                return self._placeholder(str(first.value))
            if isinstance(first, ast.Name) and first.id in self.namespace:
                return self._placeholder(str(self.namespace[first.id]))
        if not is_known(name, self.namespace):
            hint = f" Here it is written {_FROM_R[name]}." if name in _FROM_R else ""
            raise FormulaError(f"The formula calls {name}(), which is not defined.{hint}")
        self.called.add(name)
        if name in _BASES:
            self._check_width(node)
        node.args = [self.visit(argument) for argument in node.args]
        node.keywords = [self.visit(argument) for argument in node.keywords]
        if (
            name == "C"
            and node.args
            and (found := re.fullmatch(r"_v(\d+)", ast.unparse(node.args[0])))
        ):
            self.categories.add(self._variables[int(found[1])])
        return node
