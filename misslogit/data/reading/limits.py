"""Censored values: those beyond a detection limit, or known only as a band.

In the table that is fitted, each stands at a placeholder within its limits. So it does not count as
missing, and knots and centres are learnt with it. No estimate or prediction uses the placeholder.
"""

import re
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from misslogit.arrays import Array
from misslogit.data.options import is_number
from misslogit.data.reading.frames import Columns, suggestion
from misslogit.data.reading.variables import Variable, read_new_values
from misslogit.exceptions import DataError, OptionError

# For each variable, the columns or numbers that are its limits, or None if its cells are.
Censored = Mapping[str, tuple[Any, Any] | None]

_FAR = 1e5  # times the largest value, which stands for no limit
_CELL = re.compile(r"\s*([<≤>≥])=?\s*([-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?)\s*")


def check_censored(given: object) -> dict[str, tuple[Any, Any] | None] | None:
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
    return [end for pair in (censored or {}).values() for end in pair or () if isinstance(end, str)]


def _numbers(column: pd.Series, name: str, na_values: object) -> Array:
    try:
        return read_new_values(column, Variable(name, "number", (), np.dtype(float)), na_values)
    except DataError as error:
        text = str(error).replace("is numeric in the model, but the new rows have", "has")
        raise DataError(f"{text} A limit is written with its number, as in '<0.5'.") from None


def _from_cells(column: pd.Series, name: str, na_values: object) -> tuple[Array, Array]:
    limits = np.full((len(column), 2), np.nan)
    if column.dtype.kind not in "fiu":
        codes, cells = pd.factorize(column)
        by_cell = np.full((len(cells) + 1, 2), np.nan)
        for own, cell in zip(by_cell, cells, strict=False):
            if found := _CELL.fullmatch(str(cell)):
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
    found = []
    for name, pair in (censored or {}).items():
        if name not in columns.positions and pair is None and not new:
            raise OptionError(
                f"censored names {name!r}, which is not a column. "
                f"{suggestion(name, columns.positions)}"
            )
        present = name in columns.positions
        values, limits = _from_cells(
            columns[name] if present else pd.Series(np.nan, columns.frame.index), name, na_values
        )
        if pair is not None:
            ends = np.column_stack([_limit(end, columns, na_values, new) for end in pair])
            rows = np.isnan(values) & np.isnan(limits[:, 0]) & np.isfinite(ends).any(axis=1)
            limits[rows] = np.where(np.isnan(ends), [-np.inf, np.inf], ends)[rows]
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
        if present or not np.isnan(values).all():
            columns = columns.with_column(name, values)
    return columns, np.stack(found, axis=1) if found else None
