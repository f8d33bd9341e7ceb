"""Undoing what other programs do to the cells of a file."""

import re
import unicodedata
from collections.abc import Hashable
from typing import cast

import numpy as np
import pandas as pd
from pandas.api import types

from misslogit.arrays import Array

_SAS_ZERO = 2.0**-260  # how pandas reads a zero from an XPORT file
_STATA_MISSING = re.compile(r"\.[a-z]")


def typed_decimals(values: Array, stored: object) -> Array:
    """Numbers that were kept in single precision, as the decimals that were typed.

    Otherwise 6.1 would be below a cut-off of 6.1. A double is changed only if it is exactly the
    single-precision form of a short decimal, as after ``astype(float)``.
    """
    is_float = getattr(stored, "kind", "") == "f"
    own = np.dtype(f"f{getattr(stored, 'itemsize', 8) if is_float else 8}")
    narrow = own if own.itemsize < 8 else np.dtype(np.float32)
    with np.errstate(all="ignore"):
        pending = np.flatnonzero((values.astype(narrow) == values) & (values != np.rint(values)))
        zeros = np.abs(values) == _SAS_ZERO
        if not len(pending) and not zeros.any():
            return values
        values, least = np.where(zeros, 0.0, values), np.finfo(narrow).precision
        for digits in range(least, least + (4 if narrow == own else 1)):
            x = values[pending]
            scale = 10.0 ** (digits - 1 - np.floor(np.log10(np.abs(x))))
            typed = np.rint(x * scale) / scale
            found = typed.astype(narrow) == x
            values[pending[found]], pending = typed[found], pending[~found]
    return values


def plain(label: Hashable) -> Hashable:
    """A label as a Python scalar: whole numbers as integers, and text in one Unicode form."""
    if isinstance(label, bytes):
        try:
            label = label.decode().rstrip(" \0")
        except UnicodeDecodeError:
            label = cast(bytes, label).decode("latin-1").rstrip(" \0")
    if isinstance(label, str):
        return unicodedata.normalize("NFC", str(label))
    if isinstance(label, np.float32 | np.float16):
        label = float(str(label))
    elif isinstance(label, np.generic):
        label = label.item()
    if isinstance(label, float) and (label.is_integer() or abs(label) == _SAS_ZERO):
        return int(label)
    return label


def is_stata_missing(label: object) -> bool:
    return isinstance(label, str) and _STATA_MISSING.fullmatch(label.strip()) is not None


def without_stata_objects(column: pd.Series) -> pd.Series:
    """``read_stata(convert_missing=True)`` gives objects that cannot even be hashed."""
    if not types.is_object_dtype(column.dtype) or types.infer_dtype(column) in ("string", "bytes"):
        return column
    marks = np.array([type(cell).__name__ == "StataMissingValue" for cell in column], bool)
    return column.mask(marks) if marks.any() else column


def factorise(column: pd.Series) -> tuple[Array, pd.Index]:
    """``pd.factorize``, which in a column of nothing but text would read only up to a NUL."""
    if not types.is_object_dtype(column.dtype):
        return pd.factorize(column)
    codes, labels = pd.factorize(np.append(column.to_numpy(), np.array(None)))
    return codes[:-1], pd.Index(labels, dtype=object, tupleize_cols=False)
