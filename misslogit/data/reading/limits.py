"""Censored values: those beyond a detection limit, or known only as a band.

In the table that is fitted, each stands at a placeholder within its limits. So it does not count as
missing, and knots and centres are learnt with it. No estimate or prediction uses the placeholder.
"""

import re
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from misslogit.arrays import Array
from misslogit.data.options import is_number
from misslogit.data.reading.frames import Columns, suggestion
from misslogit.data.reading.suspects import LIMIT_CELL, NON_DETECT, as_text
from misslogit.data.reading.variables import Variable, is_missing, read_new_values
from misslogit.exceptions import DataError, OptionError
from misslogit.rendering.notes import Note

# For each variable, the columns or numbers that are its limits, or None if its cells are.
Censored = Mapping[str, tuple[Any, ...] | None]

_FAR = 1e5  # times the largest value, which stands for no limit
# A third entry after a variable's limits. Its censored cells then hold the limit or a word, and its
# blank ones are missing.
MARKED = "marked"
_HEAP = 0.05  # of the values, which cannot all equal a limit by chance


def check_censored(given: object) -> dict[str, tuple[Any, ...] | None] | None:
    def is_limit(end: object) -> bool:
        return end is None or isinstance(end, str) or is_number(end) or end in (-np.inf, np.inf)

    names = [given] if isinstance(given, str) else given
    if isinstance(names, Iterable) and not isinstance(names, Mapping):
        names = dict.fromkeys(map(str, names))
    if isinstance(names, Mapping | None) and all(
        pair is None
        or (
            isinstance(pair, tuple | list)
            and len(pair) == 2
            and all(np.ndim(end) == 0 and is_limit(end) for end in pair)
        )
        for pair in (names or {}).values()
    ):
        return {str(k): pair and (pair[0], pair[1]) for k, pair in (names or {}).items()} or None
    raise OptionError(
        "censored must be a list of columns with cells such as '<0.5', or a dict such as "
        f"{{'age': ('age_from', 'age_to')}}, not {given!r:.200}."
    )


def limit_columns(censored: Censored | None) -> list[str]:
    ends = (end for pair in (censored or {}).values() for end in (pair or ())[:2])
    return [end for end in ends if isinstance(end, str)]


def _numbers(column: pd.Series, name: str, na_values: object) -> Array:
    try:
        return read_new_values(column, Variable(name, "number", (), np.dtype(float)), na_values)
    except DataError as error:
        text = str(error).replace("is numeric in the model, but the new rows have", "has")
        text = text.partition(" Replace it by a number")[0]
        raise DataError(
            f"{text} A limit is written with its number, as in '<0.5', or given as in "
            f"censored={{{name!r}: (None, 0.5)}}. In the first form alone, cells that were not "
            "measured can be named in na_values=."
        ) from None


def _from_cells(column: pd.Series, name: str, na_values: object) -> tuple[Array, Array]:
    limits = np.full((len(column), 2), np.nan)
    if column.dtype.kind not in "fiu":
        codes, cells = pd.factorize(column)
        by_cell = np.full((len(cells) + 1, 2), np.nan)
        for own, cell in zip(by_cell, cells, strict=False):
            if found := LIMIT_CELL.fullmatch(str(cell)):
                own[:] = (
                    (-np.inf, float(found[2])) if found[1] in "<≤" else (float(found[2]), np.inf)
                )
        limits = by_cell[codes]
        column = column.astype(object).where(np.isnan(limits[:, 0]))
    return _numbers(column, name, na_values), limits


def _limit(end: object, columns: Columns, na_values: object, new: bool) -> Array:
    n = len(columns.frame)
    if not isinstance(end, str):
        return np.full(n, np.nan if end is None else end, float)
    if end not in columns.positions:
        if new:
            return np.full(n, np.nan)
        raise OptionError(
            f"censored names {end!r}, which is not a column. {suggestion(end, columns.positions)}"
        )
    return _numbers(columns[end].replace([-np.inf, np.inf], np.nan), end, na_values)


def _non_detects(column: pd.Series, name: str, na_values: object) -> Array:
    """Marks the cells with a laboratory's word for a value below its limit."""
    if column.dtype.kind in "fiu":
        return np.zeros(len(column), bool)
    codes, cells = pd.factorize(column)
    words = as_text(cells).str.lower().str.fullmatch(NON_DETECT).to_numpy(bool)
    return np.append(words, False)[codes] & ~is_missing(column, name, na_values)


class _Cells(NamedTuple):
    values: Array
    limits: Array  # rows × (lower, upper), that the cells themselves give
    ends: Array  # likewise, that the option gives
    words: Array  # marks the non-detects that have a limit

    @classmethod
    def read(
        cls, columns: Columns, name: str, pair: Sequence[Any] | None, na_values: object, new: bool
    ) -> "_Cells":
        present = name in columns.positions
        column = columns[name] if present else pd.Series(np.nan, columns.frame.index)
        ends = np.column_stack(
            [_limit(k, columns, na_values, new) for k in (pair or [None] * 2)[:2]]
        )
        words = _non_detects(column, name, na_values) & np.isfinite(ends[:, 1])
        column = column.astype(object).mask(words) if words.any() else column
        return cls(*_from_cells(column, name, na_values), ends, words)

    @property
    def blank(self) -> Array:
        """Marks the empty cells that have a limit."""
        empty = np.isnan(self.values) & np.isnan(self.limits[:, 0]) & ~self.words
        return empty & np.isfinite(self.ends).any(axis=1)

    @property
    def at_limit(self) -> Array:
        """Marks the cells that hold their row's only limit."""
        only = np.isfinite(self.ends).sum(axis=1) == 1
        return only & np.any(self.values[:, None] == self.ends, axis=1)


def with_conventions(
    columns: Columns, censored: Censored | None, na_values: object
) -> tuple[Censored | None, list[Note]]:
    """Learn how the training rows show their censored values, so that new rows are read alike."""
    learnt, notes = dict(censored or {}), []
    for name, pair in learnt.items():
        if pair is None or MARKED in pair[2:]:
            continue
        cells = _Cells.read(columns, name, pair, na_values, new=False)
        advice = f" If that is wrong, write limits as in '<0.5', and pass censored=[{name!r}]."
        is_written, blanks = np.isfinite(cells.limits).any(), cells.blank.sum()
        if cells.words.any() or (cells.at_limit.any() and not (blanks or is_written)):
            learnt[name] = (*pair, MARKED)
            text = f"The {blanks:,} blank cell(s) of {name!r} were taken as missing, not censored."
            if blanks > cells.words.sum():
                notes.append(Note(text + advice, "limit-unclear"))
            elif blanks:
                notes.append(Note(text, "read-as-missing"))
            continue
        is_heaped = cells.at_limit.sum() > max(_HEAP * np.isfinite(cells.values).sum(), 5)
        is_constant = not limit_columns({name: pair})
        if blanks and (is_heaped or (is_written and is_constant)):
            text = (
                f"The {blanks:,} blank or missing cell(s) of {name!r} were taken as censored, "
                "although other cells show its limit."
            )
            notes.append(Note(text + advice, "limit-unclear"))
    return learnt or None, notes


def at_limits(
    columns: Columns, censored: Censored | None, limits: Array | None, query: str
) -> list[Columns]:
    """The table with the censored values that a query names at each end, in every combination."""
    versions = [columns]
    for k, name in enumerate(censored or ()):
        named = re.search(rf"(?<!\w){re.escape(name)}(?!\w)", query)
        if limits is None or not named or name not in columns.positions:
            continue
        values, (low, high) = columns[name].to_numpy(float), limits[:, k].T
        far = _FAR * np.nanmax(np.abs(values), initial=1)
        least = 0 if np.nanmin(values, initial=1) > 0 else -far
        low, high = np.where(np.isinf(low), least, low), np.where(np.isinf(high), far, high)
        points = low + (high - low) * np.array([[1 / _FAR**2], [0.5], [1 - 1 / _FAR**2]])
        versions = [
            each.with_column(name, np.where(np.isnan(own), values, own))
            for each in versions
            for own in points
        ]
    return versions


def with_placeholders(
    columns: Columns, censored: Censored | None, na_values: object, *, new: bool = False
) -> tuple[Columns, Array | None]:
    """The table, and rows × censored variables × (lower, upper), NaN unless a value is censored."""
    if not new:
        censored = with_conventions(columns, censored, na_values)[0]
    found = []
    for name, pair in (censored or {}).items():
        if name not in columns.positions and pair is None and not new:
            raise OptionError(
                f"censored names {name!r}, which is not a column. "
                f"{suggestion(name, columns.positions)}"
            )
        cells = _Cells.read(columns, name, pair, na_values, new)
        values, limits = cells.values, cells.limits
        rows = cells.words | (cells.at_limit if pair and pair[2:] else cells.blank)
        limits[rows] = np.where(np.isnan(cells.ends), [-np.inf, np.inf], cells.ends)[rows]
        low, high = limits.T
        if (wrong := low > high).any():
            raise DataError(
                f"The lower limit of {name!r} is above the upper in {wrong.sum():,} row(s)."
            )
        with np.errstate(invalid="ignore"):
            below, middle = np.minimum(high / 2, high), (low + high) / 2
        values = np.select(
            [np.isnan(low), np.isinf(low), np.isinf(high)], [values, below, low], middle
        )
        limits[low == high] = np.nan
        found.append(limits)
        if name in columns.positions or not np.isnan(values).all():
            columns = columns.with_column(name, values)
    return columns, np.stack(found, axis=1) if found else None
