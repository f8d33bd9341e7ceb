"""Reading the binary outcome."""

import ast
import dataclasses
from collections.abc import Hashable, Iterable

import numpy as np
import pandas as pd

from misslogit.arrays import Array
from misslogit.data.formula.factors import (
    IDENTITY,
    Evaluator,
    check_comparisons,
    is_rowwise,
    not_rowwise,
    rows_of,
)
from misslogit.data.formula.resolving import Expression
from misslogit.data.formula.scope import Scope
from misslogit.data.reading.cells import plain
from misslogit.data.reading.frames import Columns
from misslogit.data.reading.suspects import event_notes
from misslogit.data.reading.variables import Variable, read_new_values, read_variable
from misslogit.data.sampling.columns import check_amounts
from misslogit.exceptions import DataError, FormulaError, OptionError
from misslogit.numerics.linear import some_rows
from misslogit.rendering.notes import Note, warn
from misslogit.rendering.text import listing
from misslogit.storage.records import record

_DONORS, _PATTERNS = 500, 20  # of rows and of missing parts, in which a composite outcome is tried


@record("outcome")
class Outcome:
    """The outcome as a two-level variable, whose second level is the event."""

    variable: Variable
    code: str
    sources: tuple[str, ...]  # the columns that it is computed from

    @property
    def name(self) -> str:
        return self.variable.name

    @property
    def event(self) -> Hashable:
        return self.variable.levels[1]

    def read(self, columns: Columns, scope: Scope, na_values: object) -> Array:
        """The outcome of new rows, as counts of events and others, or NaN."""
        expression = Expression(self.name, self.code, self.sources)
        if (counts := read_counts(expression, columns, scope, na_values)) is not None:
            return counts
        if self.code == IDENTITY:
            return as_counts(read_new_values(columns[self.sources[0]], self.variable, na_values))
        sources = _Sources(self.sources, columns, scope, na_values)
        if not sources.is_rowwise(expression):
            warn(
                f"The outcome {self.name} depends on the other rows, so it may not mean here what "
                "it meant in the fit. Write it with fixed numbers.",
                "outcome-not-rowwise",
            )
        return as_counts(read_new_values(sources.column(expression), self.variable, na_values))


class _Sources:
    """The columns behind an expression, read once."""

    def __init__(
        self, names: Iterable[str], columns: Columns, scope: Scope, na_values: object
    ) -> None:
        read = [read_variable(columns[name], name, na_values=na_values) for name in names]
        self._variables, self._scope = [variable for variable, _, _ in read], scope
        self._values = np.column_stack([column for _, column, _ in read])

    def _evaluator(self, expression: Expression, values: Array) -> Evaluator:
        name, code = expression.name, expression.code
        return Evaluator.learn(name, code, self._variables, values, self._scope)

    def _rows(self, expression: Expression) -> tuple[Array, Array]:
        return rows_of(expression, self._variables, self._values, self._scope)

    def column(self, expression: Expression) -> pd.Series:
        if not np.isnan(self._values).all(axis=0).any():
            check_comparisons(expression, self._variables)
        known, values = self._rows(expression)
        result, _, levels, _ = self._evaluator(expression, values).raw(values)
        column = pd.Series(result if levels is None else pd.Categorical(result, levels))
        if len(column) != len(values):
            raise not_rowwise(expression.name)
        return column.set_axis(np.flatnonzero(known)).reindex(range(len(known)))

    def is_rowwise(self, expression: Expression) -> bool:
        """Nothing that an outcome's expression learns is kept, so center() counts against it."""
        values = self._rows(expression)[1]
        return not len(values) or is_rowwise(
            lambda own: self._evaluator(expression, own).array(own), values
        )

    def unknown_rows(self, expression: Expression) -> tuple[Array, Array]:
        """Two marks of rows in which it is unknown, though they have some of its variables.

        The first is for those that are the same at either extreme of the missing ones. The second
        is for those that some other row's observed values would have settled.
        """
        values, missing = self._values, np.isnan(self._values)
        unknown = ~self._rows(expression)[0] & ~missing.all(axis=1)
        if not unknown.any() or missing.all(axis=0).any():
            return np.zeros_like(unknown), np.zeros_like(unknown)
        extremes = (np.where(missing, end.reduce(values), values) for end in (np.fmin, np.fmax))
        low, high = (self._evaluator(expression, filled).array(filled) for filled in extremes)
        others, could_settle = values[some_rows(len(values), _DONORS)], np.zeros_like(unknown)
        for pattern in np.unique(missing[unknown], axis=0)[:_PATTERNS]:
            blanked = np.where(pattern, np.nan, others)
            if rows_of(expression, self._variables, blanked, self._scope)[0].any():
                could_settle |= unknown & np.all(missing == pattern, axis=1)
        return unknown & (low == high), could_settle


def computed_column(
    expression: Expression, columns: Columns, scope: Scope, na_values: object
) -> pd.Series:
    """An expression for each row, missing where a missing variable leaves it unknown."""
    if expression.code == IDENTITY:
        return columns[expression.variables[0]]
    return _Sources(expression.variables, columns, scope, na_values).column(expression)


def read_labels(column: pd.Series, name: str, na_values: object = None) -> tuple[Variable, Array]:
    """A column as a category. Two words sort without regard to case as in R: no, then Yes."""
    variable, values, _ = read_variable(column, name, na_values=na_values, as_category=True)
    words = [level.casefold() for level in variable.levels if isinstance(level, str)]
    declared = isinstance(column.dtype, pd.CategoricalDtype)
    if len(words) == len(variable.levels) == 2 and words[0] > words[1] and not declared:
        return dataclasses.replace(variable, levels=variable.levels[::-1]), 1 - values
    return variable, values


def _source_notes(
    expression: Expression, columns: Columns, na_values: object, subset: Array | None
) -> list[Note]:
    """Warnings on the columns behind an expression, but for the values that it names."""
    nodes, notes = ast.walk(ast.parse(expression.code)), []
    named = [node.value for node in nodes if isinstance(node, ast.Constant)]
    named += [-value for value in named if isinstance(value, int | float)]
    for source in expression.variables if expression.code != IDENTITY else ():
        column = columns[source] if subset is None else columns[source][subset]
        notes += read_variable(column[~column.isin(named)], source, na_values=na_values)[2]
    return [note for note in notes if note.is_loud]


def _composite_notes(
    expression: Expression, columns: Columns, scope: Scope, na_values: object, subset: Array | None
) -> list[Note]:
    if len(expression.variables) < 2:
        return []
    marks = _Sources(expression.variables, columns, scope, na_values).unknown_rows(expression)
    settled, unsettled = (np.sum(rows if subset is None else rows & subset) for rows in marks)
    notes = []
    if settled:
        text = (
            f"{expression.name} was taken as missing in {settled:,} row(s) whose observed parts "
            "seem to settle it. Dropping or imputing those can bias the estimates. Write it with | "
            "and &, as in I((death == 1) | (mi == 1)), which keeps them."
        )
        notes.append(Note(text, "composite-outcome"))
    if unsettled:
        text = (
            f"In {unsettled:,} row(s), the parts of {expression.name} that were observed leave it "
            "unknown. Other values of those parts would have settled it, so the estimates may be "
            "biased whether such rows are dropped or imputed. Fill in the missing parts at each "
            "extreme, and compare."
        )
        notes.append(Note(text, "composite-outcome"))
    return notes


def read_outcome(
    expression: Expression,
    columns: Columns,
    scope: Scope,
    na_values: object,
    event: Hashable = None,
    subset: Array | None = None,
) -> tuple[Outcome, Array, list[Note]]:
    """The outcome, and each row's counts of events and others, or NaN where it is missing.

    It may have further values outside the ``subset``.
    """
    if (counts := read_counts(expression, columns, scope, na_values)) is not None:
        if event is not None:
            raise OptionError(
                f"event= does not apply to {expression.name}: the first count is the events."
            )
        return (
            Outcome(
                Variable(expression.name, "code", (0, 1), np.dtype(int)),
                expression.code,
                expression.variables,
            ),
            counts,
            [],
        )
    name = expression.variables[0] if expression.code == IDENTITY else expression.name
    column = computed_column(expression, columns, scope, na_values)
    count = column.nunique() if column.dtype.kind in "fiu" else 0
    if count > 100:
        raise DataError(
            f"The outcome {name!r} has {count:,} distinct values, but must have two. Recode it, "
            f"for example as I({name} > threshold)."
        )
    variable, values = read_labels(column, name, na_values)
    if len(variable.levels) > 2 and subset is not None:
        variable, values = read_labels(column.where(subset), name, na_values)
        variable = dataclasses.replace(variable, dtype=column.dtype)
    levels = listing(map(repr, variable.levels))
    if len(variable.levels) > 2:
        raise DataError(
            f"The outcome {name!r} has {len(variable.levels)} values ({levels}), but must have "
            "two. Recode it, or pass na_values= if some of them mean missing."
        )
    if not variable.levels:
        raise DataError(f"The outcome {name!r} is missing in all {len(values)} rows.")
    if len(variable.levels) == 1:
        raise DataError(
            f"The outcome {name!r} has only one value ({levels}). A logistic model needs both "
            "events and non-events."
        )
    notes = event_notes(name, variable.levels) if event is None else []
    notes += _source_notes(expression, columns, na_values, subset)
    notes += _composite_notes(expression, columns, scope, na_values, subset)
    if event is not None:
        named = [level == plain(event) or str(level) == plain(event) for level in variable.levels]
        if not any(named):
            raise OptionError(
                f"event={event!r} is not a value of the outcome {name!r}, which has {levels}."
            )
        if named[0]:
            variable = dataclasses.replace(variable, levels=variable.levels[::-1])
            values = 1 - values
    return Outcome(variable, expression.code, expression.variables), as_counts(values), notes


def read_counts(
    expression: Expression, columns: Columns, scope: Scope, na_values: object
) -> Array | None:
    """rows × (events, others) for ``cbind(events, others)``, and None for any other outcome."""
    call = ast.parse(expression.code, mode="eval").body
    if not (isinstance(call, ast.Call) and ast.unparse(call.func) == "cbind"):
        return None
    if len(call.args) != 2 or call.keywords:
        raise FormulaError(f"{expression.name} must have two counts: the events, and the others.")
    parts = [dataclasses.replace(expression, code=f"+({ast.unparse(each)})") for each in call.args]
    sources = _Sources(expression.variables, columns, scope, na_values)
    if not all(map(sources.is_rowwise, parts)):
        raise not_rowwise(expression.name)
    counts = np.column_stack([sources.column(part).to_numpy(float) for part in parts])
    known = ~np.isnan(counts[:, 0])
    counts[known] = np.column_stack(
        [check_amounts(c, f"A count of {expression.name}", True) for c in counts[known].T]
    )
    return counts


def as_counts(y: Array) -> Array:
    return np.column_stack([y, 1 - y])
