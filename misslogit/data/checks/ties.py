"""Columns that were computed from one another before the data came, such as age and its square."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from scipy import stats

from misslogit.arrays import Array
from misslogit.data.dataset import Dataset
from misslogit.exceptions import OptionError
from misslogit.numerics.linear import some_rows, standardise
from misslogit.rendering.text import listing

_SAMPLE_ROWS = 3000
_LEAST_ROWS = 30  # fewer may line up by chance
_COMMON = 5  # rows, that must differ from a variable's commonest value
_PARTS = 15
_ROUGH = 0.02  # of the squared steps in rank that unrelated columns have, which is n² / 6
_ROUNDED = 1e-3  # the share of a column's variance that rounding may leave unexplained


def _varies(column: Array) -> bool:
    return len(column) - np.unique(column, return_counts=True)[1].max(initial=0) >= _COMMON


def is_function_of(data: Dataset, j: int, k: int) -> bool:
    """Whether rows that are neighbours in variable k all but agree in variable j."""
    column, source, sampling = data.values[:, j], data.values[:, k], data.sampling
    both = np.flatnonzero(~np.isnan(column) & ~np.isnan(source))
    both = both[some_rows(len(both), 10 * _SAMPLE_ROWS)]
    # Copies of a row, and the rows of a cluster, agree for no reason. In a number with many values
    # any equal rows are likely to be such.
    units = next(
        (own[both] for own in (sampling.clusters, sampling.origin) if own is not None), both
    )
    pairs = pd.DataFrame({"unit": units, "column": column[both], "source": source[both]})
    varies = _varies(column[both[~pairs.duplicated()]])
    many = not data.variables[k].categorical and len(np.unique(source[both])) > _LEAST_ROWS
    both = both[~pairs.duplicated(["column", "source"] if many else None)]
    both = both[some_rows(len(both), _SAMPLE_ROWS)]
    if len(both) < _LEAST_ROWS or not varies:
        return False
    # Tied rows go in a random order, since a file may be sorted by the column.
    both = np.random.default_rng(0).permutation(both)
    order = both[np.argsort(source[both], kind="stable")]
    steps, tied = np.diff(stats.rankdata(column[order])), np.diff(source[order]) == 0
    if tied.mean() > 0.5:  # then the ties alone can tell
        return not steps[tied].any()
    if np.count_nonzero(steps) == len(np.unique(column[both])) - 1 < len(both) / _COMMON:
        return True  # bands of the source, with one jump at each cut
    # A curve moves little, and seldom turns. A smooth series over time turns often.
    rises = np.diff([part.mean() for part in np.array_split(column[order], _PARTS)])
    turns = np.count_nonzero(np.diff(np.sign(rises[rises != 0])))
    return bool(turns <= 2 and np.mean(steps**2) < _ROUGH * len(both) ** 2 / 6)


def _explained(columns: Array, x: Array) -> Array:
    """Marks the columns that are a linear function of x."""
    z = standardise(np.column_stack([np.ones(len(x)), x])).z
    left = columns - z @ np.linalg.lstsq(z, columns, rcond=None)[0]
    return left.var(axis=0) < _ROUNDED * columns.var(axis=0)


def _combined(rows: Array, j: int, k: int, coded: Sequence[Array]) -> Array:
    """Marks the columns that are a product or a ratio of powers of two variables, and need both."""
    ours, theirs = coded[j], coded[k]
    crossed = (ours[:, :, None] * theirs[:, None]).reshape(len(rows), -1)
    found = _explained(rows, np.hstack([ours, theirs, crossed])) & ~_explained(rows, theirs)
    if (positive := np.all(rows > 0, axis=0))[[j, k]].all():
        logs = np.log(np.where(positive, rows, 1))
        found |= _explained(logs, logs[:, [j, k]]) & ~_explained(logs, logs[:, [k]])
    return found & (np.arange(len(found)) != k)


def _tied_to(data: Dataset, j: int, candidates: Array) -> Array:
    """Marks those of some variables that cannot stay as they are while variable j changes."""
    variables, values = data.variables, data.values
    tied, others = np.zeros(len(variables), bool), np.flatnonzero(candidates).tolist()
    for k in others:
        tied[k] = is_function_of(data, j, k) or is_function_of(data, k, j)
    rows = values[some_rows(len(values), _SAMPLE_ROWS)]
    rows = np.nan_to_num(rows[~np.isnan(rows[:, [j, *others]]).any(axis=1)])
    if tied.any() or not len(rows):
        return tied
    coded = [
        (column[:, None] == np.unique(column)[1:]) * 1.0 if v.categorical else column[:, None]
        for v, column in zip(variables, rows.T, strict=True)
    ]
    varied = np.array([*map(_varies, rows.T)])
    for k in others:
        if len(rows) >= _LEAST_ROWS * max(coded[j].shape[1] * coded[k].shape[1], 1):
            tied |= _combined(rows, j, k, coded) & candidates & varied
    return tied


def refuse_ties(data: Dataset, j: int) -> None:
    """Before a variable is set to other values, with the rest of the formula's held fixed."""
    design = data.design.as_declared
    held = np.any(design.term_uses, axis=0) & ~design.depends[:, j] & ~design.depends[j]
    if tied := design.names(_tied_to(data, j, held)):
        raise OptionError(
            f"{data.names[j]!r} cannot change while {listing(tied)} stays fixed, because in these "
            "data one is a function of the other. Write that in the formula, as in x + I(x**2) or "
            "x * z, or state it with derived=."
        )
