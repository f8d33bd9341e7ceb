"""Matching a column that comes by itself, such as weights or clusters, to the rows of a table.

A Series is matched by its index if the rows have labels of their own, and all else by position.
"""

import numpy as np
import pandas as pd

from misslogit.arrays import Array
from misslogit.data.reading.frames import Columns, as_series, suggestion
from misslogit.exceptions import DataError, OptionError
from misslogit.rendering.notes import warn


def _by_label(given: object, labelled: bool) -> bool:
    return labelled and isinstance(given, pd.Series)


def aligned(given: object, index: pd.Index, labelled: bool, option: str) -> pd.Series:
    """An option's values, one for each row."""
    column = as_series(given, option)
    if _by_label(given, labelled) and not column.index.equals(index):
        counted = column.index.equals(pd.RangeIndex(len(index)))
        covers = column.index.is_unique and index.isin(column.index).all()
        # Beside repeated labels, 0 to n may be a resample's source, or may only count its rows.
        if covers and (index.is_unique or not counted):
            return column.reindex(index)
        if covers or not counted:
            raise DataError(
                f"{option} has another index than the data. Align it, or pass an array."
            )
    if len(column) != len(index):
        raise DataError(f"{option} has {len(column)} values, but the data have {len(index)} rows.")
    return column


def option_column(given: object, columns: Columns, option: str) -> pd.Series:
    """The same for an option that may also name a column."""
    if not isinstance(given, str):
        return aligned(given, columns.frame.index, columns.labelled, option)
    if given not in columns.positions:
        hint = suggestion(given, columns.positions)
        raise OptionError(f"{option} names {given!r}, which is not a column of the data. {hint}")
    return columns[given]


def aligned_groups(
    groups: object, index: pd.Index, labelled: bool, origin: Array, used: Array
) -> pd.Series:
    """statsmodels' ``groups`` at the rows used, from those of all supplied, kept or used rows.

    ``origin`` is the supplied row behind each that was kept, and ``used`` marks some of those.
    """
    column, wanted = as_series(groups, "groups"), index[origin[used]]
    if isinstance(groups, pd.Series) and not labelled and len(groups) > len(index):
        text = "groups is longer than the arrays, so its labels were taken as their row numbers."
        warn(text, "groups-matching")
        labelled = True
    by_label = _by_label(groups, labelled) and not column.index.equals(index)
    distinct = by_label and column.index.is_unique and index[np.unique(origin)].is_unique
    if distinct and wanted.isin(column.index).all():
        return column.reindex(wanted)
    rows = {len(wanted): slice(None), len(origin): used, len(index): origin[used]}
    if len(column) not in rows:
        raise DataError(f"groups has {len(column)} values, but the data have {len(index)} rows.")
    known = pd.RangeIndex(len(column)), index[origin], wanted
    if by_label and not any(map(column.index.equals, known)):
        text = (
            "groups has another index than the data, so it was matched by position. If that is "
            "right, pass it as an array."
        )
        warn(text, "groups-matching")
    return column.iloc[rows[len(column)]]
