"""The factors of a formula: functions of raw variables that patsy evaluates without NaNs."""

import contextlib
import re
from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping, Sequence
from functools import partial

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from misslogit.arrays import Array
from misslogit.data.formula.logic import has_logic, settled_rows
from misslogit.data.formula.patsy_internals import Evaluated, memorise
from misslogit.data.formula.resolving import Expression, refuse_filling
from misslogit.data.formula.scope import Scope
from misslogit.data.reading.cells import plain
from misslogit.data.reading.variables import Levels, Variable, sorted_levels
from misslogit.exceptions import DataError, FormulaError
from misslogit.numerics.linear import in_proportion
from misslogit.rendering.text import listing
from misslogit.storage.records import record

IDENTITY = "_v0"
# What would fill a missing value, or pass over it, if it saw one.
_FILLING = re.compile(
    r"\b(?:nan_to_num|nan(?:sum|prod|mean|median|min|max)|fmax|fmin|isfinite|isnan|[bf]fill"
    r"|interpolate|combine_first|coalesce)\(|\bfill_value=|\.replace\([\[{]?np\.nan"
)
_MOST_PEOPLE = 10_000_000  # from whom centres and knots are learnt exactly, in about a second


@record("factor")
class Factor:
    """A numeric factor gives ``width`` columns; a categorical one, a position in ``levels``."""

    name: str
    code: str
    variables: tuple[int, ...]
    levels: Levels | None
    width: int
    table: Array | None  # for a function of one categorical variable: its value at each level


def named_columns(variables: Sequence[Variable], values: Array) -> dict[str, pd.Series]:
    """Observed values under the names that they have in a factor's code."""
    return {f"_v{j}": variable.as_series(values[:, j]) for j, variable in enumerate(variables)}


def training_columns(
    variables: Sequence[Variable], values: Array, counts: Array | None
) -> dict[str, pd.Series]:
    """The rows that have all these variables, each as often as it counts."""
    values = values[in_proportion(counts, _MOST_PEOPLE)]
    return named_columns(variables, values[~np.isnan(values).any(axis=1)])


class Evaluator:
    """An expression as a function of its variables' values. ``build`` gives one of columns."""

    def __init__(
        self,
        name: str,
        variables: Sequence[Variable],
        build: Callable[[], Callable[[Mapping[str, pd.Series]], Evaluated]],
    ) -> None:
        self._name, self._variables = name, variables
        with self._guarded():
            self._evaluate = build()

    @classmethod
    def learn(
        cls,
        name: str,
        code: str,
        variables: Sequence[Variable],
        values: Array,
        scope: Scope,
        counts: Array | None = None,
    ) -> "Evaluator":
        """Centres and knots are learnt once, from the observed rows."""
        training = partial(training_columns, variables, values, counts)
        return cls(name, variables, lambda: memorise(code, scope.namespace(), training))

    @contextlib.contextmanager
    def _guarded(self) -> Iterator[None]:
        try:
            with np.errstate(all="ignore"):
                yield
        except Exception as error:  # the caller's own code can raise anything
            cause = error.__cause__ or error
            is_logic = re.search(r"operand type.* [|&~]:|'(?:bitwise_\w+|invert)'", str(cause))
            hint = ". Compare each number first, as in (a == 1) | (b == 1)." if is_logic else ""
            raise FormulaError(f"{self._name} cannot be evaluated: {cause}{hint}") from cause

    def raw(self, values: Array) -> Evaluated:
        """What the expression returns for the values of its own variables."""
        with self._guarded():
            return self._evaluate(named_columns(self._variables, values))

    def array(self, values: Array) -> Array:
        """The same as an array of numbers or labels."""
        return np.asarray(self.raw(values).data)

    def __call__(self, values: Array, levels: Levels | None) -> Array:
        """The numbers, or the positions among ``levels``, with NaN where it is undefined."""
        result = self.raw(values).data
        if np.shape(result)[:1] != (len(values),):
            raise not_rowwise(self._name)
        if levels is None:
            return np.asarray(result, float).reshape(len(values), -1)
        codes, labels = pd.factorize(_flat(result))
        position = {level: j for j, level in enumerate(levels)}
        lookup = np.array([*(position.get(label, np.nan) for label in labels), np.nan])
        return lookup[codes][:, None]


def known_rows(
    code: str,
    values: Array,
    evaluator_of: Callable[[str], Evaluator],
    stand_ins: Array | None = None,
) -> tuple[Array, Array]:
    """Mark the rows in which an expression is known, and give values to evaluate it at there."""
    missing = np.isnan(values)
    if not (missing.any() and has_logic(code)):
        known = ~np.any(missing, axis=1)
        return known, values[known]
    stand_ins = np.fmin.reduce(values) if stand_ins is None else stand_ins
    filled = np.where(missing, np.nan_to_num(stand_ins), values)
    known = settled_rows(code, missing, lambda part: evaluator_of(f"({part})").array(filled))
    return known, filled[known]


def rows_of(
    expression: Expression, variables: Sequence[Variable], values: Array, scope: Scope
) -> tuple[Array, Array]:
    """``known_rows`` before there is a design, from the values of all these variables."""
    names = [variable.name for variable in variables]
    places = [names.index(name) for name in expression.variables]
    inputs, columns = [variables[j] for j in places], values[:, places]
    if _FILLING.search(expression.code) and np.isnan(columns).any():
        raise refuse_filling(expression.name)
    return known_rows(
        expression.code,
        columns,
        lambda code: Evaluator.learn(expression.name, code, inputs, columns, scope),
    )


def _flat(result: ArrayLike) -> pd.Series:
    return pd.Series(result if np.ndim(result) == 1 else np.ravel(result))


def not_rowwise(name: str) -> FormulaError:
    return FormulaError(
        f"{name} is not a function of one row: its value depends on the other rows, so it would "
        "change for new data. Use center() or standardize(), fixed numbers, or a column "
        "computed beforehand."
    )


def _levels(result: ArrayLike, declared: Iterable[Hashable] | None, name: str) -> Levels:
    column = _flat(result)
    present = {plain(label) for label in column.dropna().unique()}
    if declared is None and isinstance(column.dtype, pd.CategoricalDtype):
        declared = column.cat.categories
    if declared is None:
        return tuple(sorted_levels(present))
    order = [plain(level) for level in declared]
    if not present <= set(order):
        extra = listing(map(repr, sorted_levels(present - set(order))))
        raise DataError(f"{name} meets the value(s) {extra}, which are not among its levels.")
    return tuple(level for level in order if level in present)


def undefined_error(
    name: str, variables: Sequence[Variable], values: Array, bad: Array, rows: str
) -> DataError:
    """The error for rows where a factor is not finite, though its variables are there."""
    first = values[np.argmax(bad)]
    example = ", ".join(
        f"{v.name} = {v.levels[int(x)]!r}" if v.categorical else f"{v.name} = {x:g}"
        for v, x in zip(variables, first, strict=True)
    )
    return DataError(
        f"{name} is undefined, infinite or an unseen level in {bad.sum()} {rows}, for example "
        f"at {example}. Correct any that are errors. A true value, such as a zero under a log, "
        "must not be made missing: change the term, as in log(x + 1). If it is below a detection "
        "limit, write it like '<0.5', and use censored=."
    )


def learn_factor(
    expression: Expression,
    variables: Sequence[Variable],
    values: Array,
    scope: Scope,
    counts: Array | None = None,
) -> tuple[Factor, object]:
    """Learn a factor from the rows where its variables are observed. Also gives its contrast."""
    name, code = expression.name, expression.code
    names = [variable.name for variable in variables]
    indices = tuple(names.index(variable) for variable in expression.variables)
    own = [variables[j] for j in indices]
    if code == IDENTITY and not own[0].categorical:
        return Factor(name, code, indices, None, 1, None), None
    observed = rows_of(expression, variables, values, scope)[1]
    if not len(observed):
        raise DataError(
            f"{name} is never observed: no row has all of {listing(v.name for v in own)}."
        )
    check_comparisons(expression, own)
    evaluator = Evaluator.learn(name, code, own, values[:, indices], scope, counts)
    result, contrast, declared, boxed = evaluator.raw(observed)
    categorical = boxed or isinstance(getattr(result, "dtype", None), pd.CategoricalDtype)
    if not categorical and np.asarray(result).dtype.kind in "fiu":
        levels = None
    else:
        levels = _levels(result, declared, name)
    evaluated = evaluator(observed, levels)
    bad = ~np.all(np.isfinite(evaluated), axis=1)
    if bad.any():
        raise undefined_error(name, own, observed, bad, "observed row(s)")
    if code != IDENTITY and not is_rowwise(partial(evaluator, levels=levels), observed, evaluated):
        raise not_rowwise(name)
    table = None
    if len(own) == 1 and own[0].categorical:
        table = np.full((len(own[0].levels), evaluated.shape[1]), np.nan)
        table[observed[:, 0].astype(np.intp)] = evaluated
    return Factor(name, code, indices, levels, evaluated.shape[1], table), contrast


def observed_rows(values: Array, indices: tuple[int, ...]) -> Array:
    own = values[:, indices]
    return own[~np.isnan(own).any(axis=1)]


def is_rowwise(
    evaluate: Callable[[Array], Array], observed: Array, whole: Array | None = None
) -> bool:
    """Whether a few rows alone get what they get among all, unlike under x - x.mean()."""
    whole, order = evaluate(observed) if whole is None else whole, np.argsort(observed[:, 0])
    for rows in (order[: 1 + len(order) // 8][:50], order[-2:]):
        try:
            part = evaluate(observed[rows])
        except FormulaError:
            return False
        if part.shape != whole[rows].shape:
            return False
        if whole.dtype.kind == "f":
            scale = np.abs(whole[np.isfinite(whole)]).max(initial=0.0)
            same = np.isclose(part, whole[rows], rtol=1e-9, atol=1e-12 * scale, equal_nan=True)
        else:
            same = part.astype(str) == whole[rows].astype(str)
        if not same.all():
            return False
    return True


def check_comparisons(expression: Expression, variables: Sequence[Variable]) -> None:
    """Refuse to compare a number with text, which it would never equal."""
    for found in re.finditer(r"""_v(\d+)(?: [=!]= |\.isin\([\[({])['"]""", expression.code):
        if (variable := variables[int(found[1])]).kind != "factor":
            raise FormulaError(
                f"{expression.name} compares {variable.name!r} with text, but it was read as "
                f"{'true or false' if variable.kind == 'boolean' else 'numbers'}. Leave out the "
                "quotation marks."
            )
