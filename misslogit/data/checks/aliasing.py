"""Finding design columns that other columns determine, while values are still missing.

Imputation adds noise, which hides an exact dependence between incomplete columns and leaves
two meaningless coefficients with huge standard errors. So it is sought in the observed values.
"""

import numpy as np

from misslogit.arrays import Array
from misslogit.numerics.linear import ALIAS_TOLERANCE, some_rows, standardise

_SPARE_ROWS = 10  # beyond the number of columns, before a dependence counts as evidence
_SAMPLE_ROWS = 20_000


def pairwise_correlations(x: Array) -> tuple[Array, Array]:
    """Correlations over the rows where both columns are observed, and those rows' number."""
    observed = (~np.isnan(x)).astype(float)
    centre = np.nansum(x, axis=0) / np.maximum(observed.sum(axis=0), 1)
    centred = np.nan_to_num(x - centre)
    counts = observed.T @ observed
    sums, squares = centred.T @ observed, (centred**2).T @ observed
    share = sums / np.maximum(counts, 1)
    spread = squares - sums * share
    spread[spread <= 1e-12 * squares] = np.inf  # constant on these rows
    return (centred.T @ centred - share * sums.T) / np.sqrt(spread * spread.T), counts


def _is_dependent(x: Array, columns: Array, last: int) -> bool:
    """Whether a column is determined by others in every row that observes them all."""
    own = x[:, [*columns[columns != last], last]]
    own = own[~np.isnan(own).any(axis=1)]
    if len(own) < len(columns) + _SPARE_ROWS:
        return False
    # Rare dummies agree by chance. That must not cost a column which is also seen elsewhere.
    values = own[:, -1]
    varied = min(np.sum(values > values.min()), np.sum(values < values.max())) >= _SPARE_ROWS
    nowhere_else = len(own) == np.sum(~np.isnan(x[:, last]))
    return bool(varied or nowhere_else) and not standardise(own).kept[-1]


def observed_aliases(x: Array) -> Array:
    """Mark each column of an incomplete design that earlier columns determine."""
    p = x.shape[1]
    aliased = np.zeros(p, bool)
    seen = ~np.isnan(x)
    constant = np.array(
        [np.ptp(x[seen[:, j], j]) == 0 if seen[:, j].any() else False for j in range(p)]
    )
    intercept = np.flatnonzero(constant & seen.all(axis=0) & (x[0] != 0))[:1]
    if len(intercept):
        aliased = constant & (np.arange(p) != intercept[0])
    sample = x[some_rows(len(x), _SAMPLE_ROWS)]
    correlations = pairwise_correlations(sample)[0]
    for later, earlier in zip(
        *np.nonzero(np.tril(correlations**2 > 1 - 100 * ALIAS_TOLERANCE, -1)), strict=True
    ):
        if not aliased[earlier] and not aliased[later]:
            aliased[later] = _is_dependent(x, np.append(intercept, [earlier, later]), int(later))
    complete = sample[~np.isnan(sample).any(axis=1)]
    if len(complete) >= p + _SPARE_ROWS:
        design = standardise(complete, drop=aliased)
        size = np.abs(complete).max(axis=0)
        for last, direction in zip(
            np.flatnonzero(~design.kept & ~aliased), design.null.T, strict=True
        ):
            involved = np.flatnonzero(np.abs(direction) * size > 1e-6)
            aliased[last] = _is_dependent(x, np.union1d(involved, intercept), int(last))
    return aliased
