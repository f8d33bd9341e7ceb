"""Whether leaving out the rows without an outcome may matter."""

import contextlib
from collections.abc import Sequence

import numpy as np
from scipy import stats

from misslogit.arrays import Array
from misslogit.data.reading.frames import Columns
from misslogit.data.reading.variables import Variable, read_new_values
from misslogit.data.sampling.flow import Fate, Flow
from misslogit.exceptions import DataError
from misslogit.numerics.linear import some_rows
from misslogit.rendering.notes import Note
from misslogit.rendering.text import listing

_SHARE = 0.05  # of the rows: the usual rule of thumb for losses that seldom matter
_LEVEL = 0.01  # of the test, over all the variables together
# In standard deviations, by which the rows that are left differ from all. With half of them lost,
# that is the usual limit of 0.1 on the difference between two groups.
_SHIFT = 0.05
_SAMPLE_ROWS = 100_000


def _difference(variable: Variable, values: Array, lost: Array) -> tuple[float, float]:
    """How far losing some rows moves a variable's mean, and the p-value of no difference."""
    lost, values = lost[~np.isnan(values)], values[~np.isnan(values)]
    if np.ptp(lost.astype(int)) == 0 or np.ptp(values) == 0:
        return 0.0, 1.0
    if variable.categorical:
        x = (values[:, None] == np.unique(values)).astype(float)
    else:  # by ranks, so that an outlier decides nothing
        x = stats.rankdata(values)[:, None]
    gaps = np.abs(x[lost].mean(axis=0) - x[~lost].mean(axis=0)) / x.std(axis=0)
    size = 1 / (1 / lost.sum() + 1 / (~lost).sum())
    # For a category this is Pearson's statistic.
    statistic = size * gaps**2 @ (1 - x.mean(axis=0) * variable.categorical)
    return gaps.max() * lost.mean(), stats.chi2.sf(statistic, max(x.shape[1] - 1, 1))


def _differing(
    columns: Columns, flow: Flow, variables: Sequence[Variable], na_values: object
) -> list[str]:
    rows = np.flatnonzero(flow.kept | (flow.fates == Fate.NO_OUTCOME))
    rows, found = rows[some_rows(len(rows), _SAMPLE_ROWS)], []
    for variable in variables:
        column = columns[variable.name].iloc[rows]
        with contextlib.suppress(DataError):  # rows that are dropped need not be readable
            values = read_new_values(column, variable, na_values, forgive=True)
            size, p = _difference(variable, values, ~flow.kept[rows])
            if size > _SHIFT and p < _LEVEL / len(variables):
                found.append(variable.name)
    return found


def dropout_notes(
    columns: Columns,
    flow: Flow,
    variables: Sequence[Variable],
    auxiliary: Sequence[str],
    na_values: object,
) -> list[Note]:
    lost = flow.count(Fate.NO_OUTCOME)
    if not lost:
        return []
    reasons, total = [], lost + flow.count(Fate.KEPT)
    if auxiliary and lost >= _SHARE * total:
        reasons.append(f"auxiliary= ({listing(auxiliary)}) does nothing for them")
    if differing := _differing(columns, flow, variables, na_values):
        reasons.append(f"they differ from the rest in {listing(differing)}")
    text = (
        f"The {lost:,} rows without an outcome ({lost / total:.1%}) were dropped, and "
        f"{', and '.join(reasons)}. The odds ratios hold only if losing the outcome depends on "
        "nothing but the variables of the formula, and risks describe only the rows that are left. "
        "To keep those rows, use method='mice' with impute_outcome=True."
    )
    return [Note(text, "outcomes-dropped")] if reasons else []
