"""The order of a person's rows, as ``time=`` gives it or as the missing values suggest."""

import numpy as np
import pandas as pd

from misslogit.arrays import Array
from misslogit.data.reading.alignment import option_column
from misslogit.data.reading.frames import Columns
from misslogit.exceptions import DataError, OptionError

_MOST_VISITS = 100  # rows of a cluster, beyond which they are not guessed to be one person's visits
# The share of clusters whose missing values must all come last. By chance it is at most a half.
_DROPOUT = 0.7
_PLAIN = 3.0  # or else the z by which more missing values come last than first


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
    times = pd.factorize(column, sort=True)[0]
    if len(rows) and pd.Series(times).groupby(groups).nunique().max() == 1:
        raise DataError(
            f"{name} never varies within a cluster, so it cannot order a person's rows."
        )
    return times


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
    best = 1.0
    for name, column in (complete | {"position in the data": np.arange(len(missing))}).items():
        last, first = (
            np.bincount(clusters, after_dropout(clusters, missing, t)) for t in (column, -column)
        )
        # Missed visits hide a dropout from the first test. The second is only for what may number
        # the visits, since it would take any cause of missingness for a time.
        numbers = name not in complete or len(np.unique(column)) <= 2 * sizes.max()
        z = numbers * np.sum(last - first) / np.sqrt(np.sum((last - first) ** 2) + 1)
        for sign, after, way in ((1, last, "increasing"), (-1, first, "decreasing")):
            evidence = max(np.mean((after == lacking)[mixed]) / _DROPOUT, sign * z / _PLAIN)
            if evidence > best:
                best, guess = evidence, (sign * column, f"{way} {name}")
    return guess
