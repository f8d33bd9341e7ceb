"""Describing the missing values, before any fit."""

from collections.abc import Hashable, Mapping, Sequence

import numpy as np
import pandas as pd
from scipy import stats

from misslogit.arrays import Array
from misslogit.data.assembly import Reading
from misslogit.data.encoding import Encoder, level_counts
from misslogit.data.patterns import Patterns
from misslogit.data.reading.cells import plain
from misslogit.data.reading.frames import Columns
from misslogit.data.reading.limits import check_censored, limit_columns, with_placeholders
from misslogit.data.reading.suspects import CodedCells, coded_cells
from misslogit.data.reading.variables import check_imputable, is_missing, read_variable
from misslogit.exceptions import DataError
from misslogit.inference.estimates import HypothesisTest
from misslogit.numerics.gaussian import Conditional, MissingCells, fit_gaussian, group_rows
from misslogit.numerics.linear import independent_columns, inverse_positive, row_variances
from misslogit.rendering.notes import warn
from misslogit.rendering.text import listing


def _warn_of_codes(suspects: Mapping[str, Sequence[Hashable]]) -> None:
    """Of each column's cells that look missing, but count as observed."""
    found = {name: [*map(plain, cells)] for name, cells in suspects.items() if cells}
    if found:
        columns = listing(f"{name!r} has {listing(map(repr, own))}" for name, own in found.items())
        same = len({*map(str, found.values())}) == 1 and len(found) > 1
        advice = next(iter(found.values())) if same else found
        warn(
            f"Cells that look missing were counted as observed: {columns}. If they mean missing, "
            f"pass na_values={advice!r}.",
            "counted-as-observed",
        )


def _suspect_cells(column: pd.Series, name: str, na_values: object) -> Sequence[Hashable]:
    try:
        return coded_cells(read_variable(column, name, na_values=na_values)[2])
    except CodedCells as error:
        return error.cells
    except DataError:  # any column may be described, although it could not be fitted
        return ()


def _mask(data: object, na_values: object, censored: object) -> tuple[Array, list[str]]:
    columns = with_placeholders(Columns(data), check_censored(censored), na_values)[0]
    if 0 in columns.frame.shape:
        raise DataError(f"data is empty: its shape is {columns.frame.shape}.")
    Reading(na_values=na_values).check(columns, ())
    names = [n for n in columns.positions if n not in limit_columns(check_censored(censored))]
    _warn_of_codes({name: _suspect_cells(columns[name], name, na_values) for name in names})
    return np.column_stack([is_missing(columns[n], n, na_values) for n in names]), names


def pattern_table(
    data: object, *, na_values: object = None, censored: object = None
) -> pd.DataFrame:
    """Count the rows with each pattern of missing variables.

    Parameters
    ----------
    data : DataFrame
        The columns to describe, with their missing values.
    na_values : scalar, list or dict, optional
        Further values that mean missing, for every column or by column.
    censored : list of str or dict, optional
        As for the model. A censored value does not count as missing.

    Returns
    -------
    DataFrame
        A row for each pattern, labelled by its missing variables, with the most frequent first. The
        columns are ``n_missing`` (the number of those variables), ``rows``, ``share`` of all rows,
        and ``coverage``, the cumulative share.

    See Also
    --------
    plot_patterns : Draw the table.

    Examples
    --------
    >>> from misslogit import datasets, diagnostics
    >>> data = datasets.load_nhanes()
    >>> diagnostics.pattern_table(data[["age", "bmi", "cholesterol"]]).round(3)
                      n_missing  rows  share  coverage
    pattern
    complete                  0  4700  0.922     0.922
    cholesterol               1   310  0.061     0.983
    bmi                       1    75  0.015     0.997
    bmi, cholesterol          2    13  0.003     1.000
    """
    return Patterns.of(*_mask(data, na_values, censored)).table()


def variable_table(
    data: object, *, na_values: object = None, censored: object = None
) -> pd.DataFrame:
    """Count the missing values of each variable.

    Parameters
    ----------
    data : DataFrame
        The columns to describe, with their missing values.
    na_values : scalar, list or dict, optional
        Further values that mean missing, for every column or by column.
    censored : list of str or dict, optional
        As for the model. A censored value does not count as missing.

    Returns
    -------
    DataFrame
        A row for each variable, with the number ``missing``, their ``share`` of the rows, and
        ``alone``, the number of rows that lack this variable and no other.

    See Also
    --------
    plot_variables : Draw the table.

    Examples
    --------
    >>> from misslogit import datasets, diagnostics
    >>> data = datasets.load_nhanes()
    >>> diagnostics.variable_table(data[["age", "bmi", "cholesterol"]]).round(3)
                 missing  share  alone
    variable
    age                0  0.000      0
    bmi               88  0.017     75
    cholesterol      323  0.063    310
    """
    mask, names = _mask(data, na_values, censored)
    columns = {
        "missing": mask.sum(axis=0),
        "share": mask.mean(axis=0),
        "alone": mask[mask.sum(axis=1) == 1].sum(axis=0),
    }
    own = check_censored(censored)
    if (limits := with_placeholders(Columns(data), own, na_values)[1]) is not None:
        counts = dict(zip(own or (), np.isfinite(limits).any(axis=2).sum(axis=0), strict=True))
        columns["censored"] = np.array([counts.get(name, 0) for name in names])
    return pd.DataFrame(columns, pd.Index(names, name="variable"))


def missingness_summary(
    data: object, *, na_values: object = None, censored: object = None
) -> pd.DataFrame:
    """Sum up in one row how much of a data set is missing.

    Parameters
    ----------
    data : DataFrame
        The columns to describe, with their missing values.
    na_values : scalar, list or dict, optional
        Further values that mean missing, for every column or by column.
    censored : list of str or dict, optional
        As for the model. A censored value does not count as missing.

    Returns
    -------
    DataFrame
        The numbers of ``rows``, ``variables`` and ``patterns``; the shares of ``incomplete_rows``
        and ``missing_cells``; and ``coverage_3`` and ``coverage_10``, the shares of the rows in the
        3 and the 10 most frequent patterns.

    Examples
    --------
    >>> from misslogit import datasets, diagnostics
    >>> data = datasets.load_nhanes()
    >>> diagnostics.missingness_summary(data).round(2)
       rows  variables  incomplete_rows  missing_cells  patterns  coverage_3  coverage_10
    0  5098          9             0.32           0.05        46        0.83         0.94
    """
    mask, names = _mask(data, na_values, censored)
    counts = Patterns.of(mask, names).counts
    figures = {
        "rows": len(mask),
        "variables": len(names),
        "incomplete_rows": mask.any(axis=1).mean(),
        "missing_cells": mask.mean(),
        "patterns": len(counts),
        "coverage_3": counts[:3].sum() / len(mask),
        "coverage_10": counts[:10].sum() / len(mask),
    }
    return pd.DataFrame([figures])


def little_test(data: object, *, na_values: object = None) -> HypothesisTest:
    """Test whether values are missing completely at random (MCAR), after Little (1988).

    It compares each pattern's means with the maximum-likelihood means of a multivariate normal.
    Categories enter as dummy variables. A rare level or a long-tailed number is left out of the
    patterns that have fewer rows than its excess kurtosis.

    Parameters
    ----------
    data : DataFrame
        The columns to test, with their missing values.
    na_values : scalar, list or dict, optional
        Further values that mean missing, for every column or by column.

    Returns
    -------
    HypothesisTest
        A small p-value is evidence against MCAR. A large one does not show that it holds.

    Examples
    --------
    >>> from misslogit import datasets, diagnostics
    >>> data = datasets.load_nhanes()
    >>> diagnostics.little_test(data[["diabetes", "age", "bmi"]])
    Little's MCAR test: chi2(2) = 25.536, p = 2.85e-06
    """
    columns = Columns(data)
    Reading(na_values=na_values).check(columns, ())
    names = list(columns.positions)
    variables, read, notes = zip(
        *(read_variable(columns[name], name, na_values=na_values) for name in names), strict=True
    )
    for variable, column in zip(variables, read, strict=True):
        check_imputable(variable, column)
    _warn_of_codes(dict(zip(names, map(coded_cells, notes), strict=True)))
    values = np.column_stack(read)
    if not np.isnan(values).any():
        raise DataError("Little's test needs missing values, and found none. Name any na_values=.")
    for j in np.flatnonzero(level_counts(variables)):  # the commonest level is the reference
        seen = ~np.isnan(values[:, j])
        codes = pd.factorize(values[seen, j])[0]
        values[seen, j] = np.argsort(np.argsort(-np.bincount(codes), kind="stable"))[codes]
    encoder = Encoder.learn(level_counts(variables), values)
    mask = encoder.expand(np.isnan(values))
    patterns, of_row = group_rows(mask)
    df = int((~patterns).sum()) - mask.shape[1]
    if df < 1:
        raise DataError("Little's test needs a variable that is observed in two or more patterns.")
    x = np.where(mask, 0.0, encoder.encode(values)[:, 1:])
    mean, cov, converged = fit_gaussian(x, mask)
    if not (independent := independent_columns(cov, 1e-6)).all():
        dependent = dict.fromkeys(names[j] for j in encoder.owners[1:][~independent])
        raise DataError(
            f"The covariance is singular: the other variables determine {listing(dependent)} "
            "where it is observed. Leave such variables out of Little's test."
        )
    if not converged:
        warn(
            "The means and covariance behind Little's test did not converge.",
            "little-not-converged",
        )
    counts, precision = np.bincount(of_row), inverse_positive(cov)
    means = np.column_stack([np.bincount(of_row, column) for column in x.T]) / counts[:, None]
    # The mean of a rare level, or of a long tail, is far from normal in a small pattern.
    rough = (
        counts[:, None] < stats.kurtosis(np.where(mask, np.nan, x), nan_policy="omit")
    ) & ~patterns
    df -= round(rough.sum() - np.sum(counts @ rough / (counts @ ~patterns)))
    if df < 1:
        raise DataError("Little's test needs larger patterns than these, or fewer rare levels.")
    # Completed by its conditional mean, a deviation has the distance of its observed part.
    unused = patterns | rough
    deviations = Conditional(MissingCells(unused), precision).complete((means - mean) * ~unused)
    return HypothesisTest(
        "Little's MCAR test", float(counts @ row_variances(deviations, precision)), df
    )
