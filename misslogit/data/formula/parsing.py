"""Parsing a formula, and finding the raw variables behind each of its factors."""

import ast
import contextlib
import graphlib
import json
import keyword
import re
import sys
import unicodedata
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from types import ModuleType

import numpy as np
import patsy

from misslogit.data.formula.grouping import MATCHED, RANDOM, Grouping
from misslogit.data.formula.patsy_internals import most_terms
from misslogit.data.formula.scope import DEFAULTS, Scope, capture, is_known
from misslogit.data.reading.frames import suggestion
from misslogit.data.reading.r_names import STRING, outside_strings, revealed, with_disguises
from misslogit.data.reading.variables import MAX_COLUMNS
from misslogit.exceptions import DataError, FormulaError
from misslogit.rendering.text import shorten

_DOT = r"(?<![\w.)\]])\.(?![\w.])"
_OTHER_RANDOM = r"\(\s*(?:(?:0\s*|[01]\s*\+[^|()]*)\|[^()]*|1\s*\|[^()]*[|/:+*][^()]*)\)"
_GROUPING = re.compile(r"1\s*\|\s*(.+)|strata\((.+)\)")
_ABOUT_MISSING = {"fillna", "isna", "isnan", "isnull", "notna", "notnull"}
_EXPANDED_TERMS = 10 * MAX_COLUMNS  # the count is an upper bound, and so many take under a second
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


@dataclass(frozen=True)
class Formula:
    outcome: Expression
    terms: tuple[tuple[Expression, ...], ...]  # the intercept is the empty term
    categories: frozenset[str]  # variables wrapped in C()
    scope: Scope
    offsets: tuple[Expression, ...] = ()
    grouping: Grouping | None = None


def spelling(name: str) -> str:
    """How a column is written in a formula."""
    if name.isidentifier() and not keyword.iskeyword(name):
        return name
    return f"Q({json.dumps(name, ensure_ascii=False)})"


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


class _Resolver(ast.NodeTransformer):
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
            raise FormulaError(
                f"{ast.unparse(node)} can do nothing, because a term never sees a missing value. "
                "Use indicators=True, or fill= with method='mean', or compute the column first."
            )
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


def _describe(text: str) -> patsy.ModelDesc:
    limit = sys.getrecursionlimit()
    # patsy recurses twice for each term of a sum.
    sys.setrecursionlimit(limit + 3 * sum(map(text.count, "+-*:")))
    try:
        if (count := most_terms(text)) > _EXPANDED_TERMS:
            raise DataError(
                f"The formula has up to {count:,.0f} terms, and a design can have at most "
                f"{MAX_COLUMNS:,} columns. Limit the order of its interactions, as in "
                "(a + b + c)**2."
            )
        return patsy.ModelDesc.from_formula(text)
    except patsy.PatsyError as error:
        raise FormulaError(f"The formula cannot be parsed: {revealed(str(error))}") from None
    finally:
        sys.setrecursionlimit(limit)


def _expand_dot(text: str, others: list[str], bare: Collection[str] = ()) -> str:
    """The ``bare`` columns have a dot in their name, and the text writes them as R does."""
    if len(others) > MAX_COLUMNS:
        raise DataError(
            f"'.' stands for {len(others):,} variables, and a design can have at most "
            f"{MAX_COLUMNS:,} columns. Name fewer variables."
        )

    # One spelling for each column, so that ". - name" removes it however it is written.
    def spell(name: str) -> str:
        return with_disguises(name, [name]) if name in bare else spelling(name)

    text = outside_strings(
        rf"\bQ\(\s*(?:{STRING})\s*\)", lambda q: spell(ast.literal_eval(q[1:])), text
    )
    total = " + ".join(map(spell, others)) or "1"
    return outside_strings(_DOT, lambda _: f"({total})", text)


def _refuse_caret(_: str) -> str:
    raise FormulaError(
        "The formula uses ^, which in Python is exclusive or. Write powers with **, as in "
        "I(x**2) or (a + b)**2."
    )


def refuse_random_effect(term: str) -> str:
    raise FormulaError(
        f"{revealed(term)} is not supported. The one random effect that this package fits is an "
        "intercept for one column of clusters, as in (1 | site). It has no random slopes, and no "
        "nested or crossed effects. groups= at the highest level allows for all of those, and "
        "gives "
        "population-averaged odds ratios."
    )


def _standard_spelling(text: str, columns: Collection[str]) -> str:
    dotted = {
        "as.factor": "factor",
        "Boundary.knots": "boundary_knots",
        "splines::": "",
        "rms::": "",
    }
    text = outside_strings(
        r"\bas\.factor(?=\()|\bBoundary\.knots\b|\b(?:splines|rms)::", dotted.__getitem__, text
    )
    text = outside_strings("`[^`]*`", lambda name: spelling(name[1:-1]), text)
    outside_strings(_OTHER_RANDOM, refuse_random_effect, text)
    return with_disguises(outside_strings(r"\^", _refuse_caret, text), columns)


def _sides(text: str) -> tuple[str, str]:
    """The outcome's code, and all that follows the tilde."""
    left, tilde, right = outside_strings("~", lambda _: "\0", text).partition("\0")
    outcomes = _describe(f"{left} ~ 1").lhs_termlist if tilde and left.strip() else []
    if len(outcomes) != 1 or len(outcomes[0].factors) != 1:
        raise FormulaError(
            f"The formula {revealed(text)!r} needs one outcome before ~, as in 'y ~ a + b'."
        )
    return outcomes[0].factors[0].code, right.replace("\0", "~")


def _terms(right: str) -> list[list[str]]:
    """The code of each factor of each term."""
    return [[f.code for f in term.factors] for term in _describe(f"y ~ {right}").rhs_termlist]


def _without_dot(right: str, resolver: _Resolver, excluded: Sequence[str]) -> str:
    """With every column but the excluded ones in place of a dot. The outcome is the first."""
    if outside_strings(_DOT, lambda _: "", right) == right:
        return right
    # A misspelt ". - name" must not pass unnoticed, so every name is looked up as if added.
    added = outside_strings("-", lambda _: "+", _expand_dot(right, [excluded[0]]))
    written = [code for term in _terms(added) for code in term]
    for code in written:
        if not _GROUPING.fullmatch(code):
            resolver.resolve(code)
    bare = {name for name in map(revealed, written) if name in resolver.columns and "-" in right}
    return _expand_dot(right, [name for name in resolver.columns if name not in excluded], bare)


def _taken_out(terms: list[list[str]], codes: Collection[str]) -> None:
    """Remove the factors that are no terms, such as an offset."""
    if crossed := [code for term in terms if len(term) > 1 for code in term if code in codes]:
        raise FormulaError(
            f"{revealed(crossed[0])} has no coefficient, so it cannot be in an interaction."
        )
    terms[:] = [term for term in terms if not (term and term[0] in codes)]


def _without_grouping(right: str, resolver: _Resolver, outcome: str) -> tuple[str, Grouping | None]:
    """The right side with any (1 | site) or strata(set) subtracted, and what that term says."""
    if "|" not in right and "strata" not in right:
        return right, None
    terms, own = _terms(_expand_dot(right, [outcome])), callable(resolver.namespace.get("strata"))
    matches = (_GROUPING.fullmatch(code) for term in terms for code in term)
    found = {each[0]: each for each in matches if each and not (own and each[2])}
    _taken_out(terms, found)
    if not found:
        return right, None
    match, *others = found.values()
    if others:
        if match[1] and others[0][1]:
            refuse_random_effect("More than one random effect")
        raise FormulaError(
            "A formula can have one strata() or one random intercept. For sets that several "
            "columns define, write strata(a, b)."
        )
    inside = resolver.resolve(match[1] or f"[{match[2]}]")
    if not re.fullmatch(r"\[?(?:(?:_v\d+|C\(_v\d+\))(?:, )?)+\]?", inside.code):
        raise FormulaError(f"{revealed(match[0])} needs a column of labels. Compute that first.")
    return f"{right} - ({match[0]})", Grouping(RANDOM if match[1] else MATCHED, inside.variables)


def parse_formula(
    text: object,
    columns: Collection[str],
    namespace: Mapping[str, object],
    auxiliary: Collection[str],
) -> Formula:
    """Parse ``outcome ~ terms``. A dot is every column but the outcome and the auxiliaries."""
    if not isinstance(text, str):
        raise FormulaError(f"The formula must be a string such as 'y ~ a + b', not {type(text)}.")
    left, right = _sides(_standard_spelling(text, columns))
    resolver = _Resolver(columns, namespace)
    outcome = resolver.resolve(left)
    right, grouping = _without_grouping(right, _Resolver(columns, namespace), outcome.variables[0])
    excluded = [*outcome.variables, *auxiliary, *(grouping.columns if grouping else ())]
    terms = _terms(_without_dot(right, _Resolver(columns, namespace), excluded))
    if len(terms) > MAX_COLUMNS:
        raise DataError(
            f"The formula has {len(terms):,} terms, and a design can have at most {MAX_COLUMNS:,} "
            "columns."
        )
    factors = {c: resolver.resolve(c) for c in dict.fromkeys(c for term in terms for c in term)}
    if outcome.code == "_v0" and any(outcome.variables[0] in f.variables for f in factors.values()):
        raise FormulaError(f"The outcome {outcome.name!r} is also on the right of the formula.")
    own = callable(namespace.get("offset"))
    offsets = [code for code in factors if code.startswith("offset(") and not own]
    _taken_out(terms, offsets)
    if grouping and grouping.kind == MATCHED:  # the terms are coded as with an intercept
        terms = [[], *filter(None, terms)]
        if len(terms) == 1:
            raise FormulaError(f"The formula {text!r} has no terms beside {grouping.term}.")
    if not terms:
        raise FormulaError(f"The formula {text!r} has no terms, not even an intercept.")
    return Formula(
        outcome,
        tuple(tuple(factors[code] for code in term) for term in terms),
        frozenset(resolver.categories),
        capture(resolver.called, resolver.used, namespace),
        tuple(factors[code] for code in offsets),
        grouping,
    )


def parse_derived(
    recipes: Mapping[str, str], columns: Collection[str], namespace: Mapping[str, object]
) -> tuple[dict[str, Expression], Scope]:
    """Parse ``derived=``. Each variable comes after those that it is computed from."""
    resolver = _Resolver([*columns, *recipes], namespace)
    parsed = {
        name: resolver.resolve(_standard_spelling(text, resolver.columns).strip())
        for name, text in recipes.items()
    }
    try:
        order = graphlib.TopologicalSorter(
            {k: e.variables for k, e in parsed.items()}
        ).static_order()
        parsed = {name: parsed[name] for name in order if name in parsed}
    except graphlib.CycleError as error:
        raise FormulaError(f"derived computes {error.args[1][0]!r} from itself.") from None
    return parsed, capture(resolver.called, resolver.used, namespace)
