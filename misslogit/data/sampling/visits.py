"""The order of a person's rows, as ``time=`` gives it or as the missing values suggest."""

import numpy as np
import pandas as pd

from misslogit.arrays import Array
from misslogit.data.reading.alignment import option_column
from misslogit.data.reading.frames import Columns
from misslogit.exceptions import DataError, OptionError

_MOST_VISITS = 30  # rows of a cluster, beyond which they are not guessed to be one person's visits
# The share of clusters whose missing values must all come last. By chance it is at most a half.
_DROPOUT = 0.7


def read_times(given: object, columns: Columns, rows: Array, groups: Array | None) -> Array:
    """The rank of each row's time."""
    if groups is None and len(rows):
        raise OptionError(
            "time= gives the order of a person's rows, so it needs to know who each person is. "
            "Name them with groups=, with (1 | id) in the formula, or with a survey's psu=."
        )
    column = option_column(given, columns, "time").iloc[rows]
    name = f"time={given!r}" if isinstance(given, str) else "time"
    if column.isna().any():
        raise DataError(
            f"{name} is missing in {column.isna().sum():,} row(s). A missed visit needs its "
            "planned time."
        )
    column = column.infer_objects()
    if column.dtype.kind not in "fiubmM" and not getattr(column.dtype, "ordered", False):
        raise DataError(
            f"{name} has values such as {column.iloc[0]!r}, whose order is not known. Give "
            "numbers, dates or an ordered category."
        )
    return pd.factorize(column, sort=True)[0]


def after_dropout(clusters: Array, missing: Array, times: Array) -> Array:
    """Marks the missing values that come after the last observed one of their cluster."""
    last = np.full(clusters.max() + 1, -np.inf)
    np.maximum.at(last, clusters[~missing], times[~missing])
    return (times > last[clusters]) & np.isfinite(last)[clusters]


def guessed_times(
    clusters: Array, missing: Array, complete: dict[str, Array]
) -> tuple[Array | None, str]:
    """Whichever column, or the rows' order, puts most missing values last, and its description.

    There is no order if none puts enough of them there.
    """
    sizes, lacking = np.bincount(clusters), np.bincount(clusters, missing)
    mixed = (lacking > 0) & (lacking < sizes)
    guess: tuple[Array | None, str] = None, ""
    if sizes.max() > _MOST_VISITS or not mixed.any():
        return guess
    best = _DROPOUT
    for name, column in (complete | {"position in the data": np.arange(len(missing))}).items():
        for times, way in ((column, "increasing"), (-column, "decreasing")):
            after = np.bincount(clusters, after_dropout(clusters, missing, times))
            share = np.mean((after == lacking)[mixed])
            if share > best:
                best, guess = share, (times, f"{way} {name}")
    return guess
