"""Reading the weights and the labels that an option names."""

import numpy as np
import pandas as pd

from misslogit.arrays import Array
from misslogit.data.formula.grouping import label_notes
from misslogit.data.reading.alignment import option_column
from misslogit.data.reading.frames import Columns
from misslogit.data.reading.variables import Variable, is_missing, read_new_values
from misslogit.exceptions import DataError
from misslogit.rendering.notes import Note

_MAX_COMBINED = 6  # columns that together give a label


def several_names(given: object) -> list[object]:
    """The names in a list of columns. A list of labels, one for each row, has repeats."""
    listed = list(given) if isinstance(given, list | tuple) else []
    names = all(isinstance(each, str) for each in listed) and len(listed) <= _MAX_COMBINED
    return listed if names and len(set(listed)) == len(listed) else []


def _label(given: object, option: str) -> str:
    return f"{option}={given!r}" if isinstance(given, str) else option


def check_amounts(values: Array, label: str, whole: bool, signed: bool = False) -> Array:
    faults = {
        "missing": np.isnan(values),
        "infinite": np.isinf(values),
        "negative": (values < 0) & (not signed),
    }
    faults["fractional"] = whole & (
        np.abs(np.nan_to_num(values) - np.rint(np.nan_to_num(values))) > 1e-8
    )
    for fault, rows in faults.items():
        if rows.any():
            advice = (
                "Sampling weights go in survey=Survey(weights=...)."
                if fault == "fractional"
                else "Correct that, or use 0 for a row that should not count."
            )
            raise DataError(f"{label} is {fault} in {rows.sum():,} row(s). {advice}")
    return np.rint(values) if whole else values


def read_amounts(
    given: object,
    columns: Columns,
    option: str,
    rows: Array,
    whole: bool = False,
    signed: bool = False,
) -> Array:
    column = option_column(given, columns, option).iloc[rows]
    label = _label(given, option)
    values = read_new_values(
        column.replace(np.inf, np.finfo(float).max),
        Variable(label, "number", (), column.dtype),
        None,
    )
    return check_amounts(
        np.where(values == np.finfo(float).max, np.inf, values), label, whole, signed
    )


def _labels(given: object, columns: Columns, option: str) -> list[pd.Series]:
    """One column, or several whose combinations are the labels."""
    return [option_column(each, columns, option) for each in several_names(given) or [given]]


def has_label(given: object, columns: Columns, option: str) -> Array:
    return ~np.any([is_missing(c, option, None) for c in _labels(given, columns, option)], axis=0)


def _trimmed(column: pd.Series) -> pd.Series:
    """A space around a label must not make a cluster of its own."""
    if column.dtype.kind != "O":
        return column
    loose = [each for each in column.unique() if isinstance(each, str) and each != each.strip()]
    trimmed = {each: each.strip() for each in loose}
    return column.astype(object).map(lambda each: trimmed.get(each, each)) if loose else column


def spelling_notes(given: object, columns: Columns, option: str) -> list[Note]:
    """On labels that ``read_codes`` keeps apart, though they are all but the same."""
    texts = [
        column for column in _labels(given, columns, option) if column.dtype.kind not in "fiub"
    ]
    return [
        note
        for column in texts
        for note in label_notes(str(column.name or option), _trimmed(column).dropna().unique())
    ]


def read_codes(given: object, columns: Columns, option: str, rows: Array) -> tuple[Array, pd.Index]:
    if (missing := ~has_label(given, columns, option)[rows]).any():
        raise DataError(
            f"{_label(given, option)} is missing in {missing.sum():,} row(s). Fill it in, or "
            "leave those rows out."
        )
    own = [_trimmed(column.iloc[rows]) for column in _labels(given, columns, option)]
    return pd.factorize(own[0] if len(own) == 1 else pd.MultiIndex.from_arrays(own))
