"""Parsing a formula into its outcome, terms, offsets and grouping."""

import ast
import graphlib
import re
import sys
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass

import patsy

from misslogit.data.formula.grouping import MATCHED, RANDOM, Grouping
from misslogit.data.formula.patsy_internals import lost_power, most_terms
from misslogit.data.formula.resolving import Expression, Resolver, spelling
from misslogit.data.formula.scope import Scope, capture
from misslogit.data.reading.r_names import STRING, outside_strings, revealed, with_disguises
from misslogit.data.reading.variables import MAX_COLUMNS
from misslogit.exceptions import DataError, FormulaError

_DOT = r"(?<![\w.)\]])\.(?![\w.])"
_OTHER_RANDOM = r"\(\s*(?:(?:0\s*|[01]\s*\+[^|()]*)\|[^()]*|1\s*\|[^()]*[|/:+*][^()]*)\)"
_GROUPING = re.compile(r"1\s*\|\s*(.+)|strata\((.+)\)")
_EXPANDED_TERMS = 10 * MAX_COLUMNS  # the count is an upper bound, and so many take under a second


@dataclass(frozen=True)
class Formula:
    outcome: Expression
    terms: tuple[tuple[Expression, ...], ...]  # the intercept is the empty term
    categories: frozenset[str]  # variables wrapped in C()
    scope: Scope
    offsets: tuple[Expression, ...] = ()
    grouping: Grouping | None = None


def _describe(text: str, written: bool = False) -> patsy.ModelDesc:
    """``written`` says that the text is the user's own, in which no dot has been expanded."""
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
        if written and (power := lost_power(text)):
            raise FormulaError(
                f"{revealed(power)} crosses a term with itself, which adds nothing. {_POWERS}"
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


_POWERS = (
    "A power is written inside I(), as in x + I(x**2). Outside it, (a + b + c)**2 means all the "
    "interactions of two variables."
)


def _refuse_caret(_: str) -> str:
    raise FormulaError(f"The formula uses ^, which in Python is exclusive or. {_POWERS}")


def refuse_random_effect(term: str) -> str:
    raise FormulaError(
        f"{revealed(term)} is not supported. The one random effect that this package fits is an "
        "intercept for one column of clusters, as in (1 | site). It has no random slopes, and no "
        "nested or crossed effects. groups= at the highest level allows for all of those, and "
        "gives population-averaged odds ratios."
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
    depth = 0

    def marked(token: str) -> str:
        """Within brackets a tilde means "not"."""
        nonlocal depth
        depth += (token in "([") - (token in ")]")
        return "\0" if token == "~" and not depth else token

    left, tilde, right = outside_strings(r"[~()\[\]]", marked, text).partition("\0")
    outcomes = _describe(f"{left} ~ 1").lhs_termlist if tilde and left.strip() else []
    if len(outcomes) != 1 or len(outcomes[0].factors) != 1:
        raise FormulaError(
            f"The formula {revealed(text)!r} needs one outcome before ~, as in 'y ~ a + b'."
        )
    return outcomes[0].factors[0].code, right.replace("\0", "~")


def _terms(right: str) -> list[list[str]]:
    """The code of each factor of each term."""
    return [[f.code for f in term.factors] for term in _describe(f"y ~ {right}").rhs_termlist]


def _without_dot(right: str, resolver: Resolver, excluded: Sequence[str]) -> str:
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


def _without_grouping(right: str, resolver: Resolver, outcome: str) -> tuple[str, Grouping | None]:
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
    _describe(f"y ~ {outside_strings(_DOT, lambda _: '(_first + _last)', right)}", written=True)
    resolver = Resolver(columns, namespace)
    outcome = resolver.resolve(left)
    right, grouping = _without_grouping(right, Resolver(columns, namespace), outcome.variables[0])
    excluded = [*outcome.variables, *auxiliary, *(grouping.columns if grouping else ())]
    terms = _terms(_without_dot(right, Resolver(columns, namespace), excluded))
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
    resolver = Resolver([*columns, *recipes], namespace)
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
