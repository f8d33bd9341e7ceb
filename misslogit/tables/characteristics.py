"""The table of baseline characteristics."""

import dataclasses
import itertools
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence

import numpy as np

from misslogit.arrays import Array
from misslogit.data.options import check_names
from misslogit.data.reading.alignment import option_column
from misslogit.data.reading.frames import Columns
from misslogit.data.reading.limits import check_censored, limit_columns, with_placeholders
from misslogit.data.reading.variables import Variable, read_variable, two_codes
from misslogit.data.sampling.rows import Selecting
from misslogit.data.sampling.survey import Survey
from misslogit.exceptions import DataError, OptionError
from misslogit.numerics.linear import in_proportion, weighted_quantiles
from misslogit.rendering.layout import Layout
from misslogit.rendering.notes import Note, warn_once
from misslogit.rendering.paper import PaperTable
from misslogit.rendering.text import Label
from misslogit.rendering.words import Level, labeller
from misslogit.results.base import Results, fit_of
from misslogit.tables.groups import (
    MAX_LEVELS,
    Groups,
    groups_of_column,
    groups_of_imputations,
    groups_of_result,
)

_SKEWED = 1.0
_SD, _IQR = "SD, standard deviation", "IQR, interquartile range"
_SMD = "SMD, absolute standardised mean difference"


def _moments(values: Array, counts: Array, weights: Array) -> tuple[float, float]:
    if not len(values):
        return np.nan, np.nan
    # From the first value, so that rounding gives a constant no spread.
    mean, n = values[0] + np.average(values - values[0], weights=weights), counts.sum()
    if n <= 1:
        return mean, np.nan
    return mean, np.average((values - mean) ** 2, weights=weights) * n / (n - 1)


def _quartiles(values: Array, counts: Array, weights: Array) -> Array:
    if np.array_equal(counts, weights) and not np.any(counts % 1):
        return np.quantile(values[in_proportion(counts)], [0.5, 0.25, 0.75])
    return weighted_quantiles(values, weights, [0.5, 0.25, 0.75])


def _is_skewed(values: Array, groups: Groups) -> bool:
    seen, _, weights = groups.observed(values)[0]
    if len(np.unique(seen)) <= 2:
        return False
    centred = seen - np.average(seen, weights=weights)
    second, third = (np.average(centred**k, weights=weights) for k in (2, 3))
    return bool(abs(third) > _SKEWED * second**1.5)


def _difference(moments: Sequence[tuple[Array, Array]]) -> str:
    """From each group's means and covariance: Yang and Dalton's (2012), averaged over the pairs."""
    found = []
    for (first, one), (second, other) in itertools.combinations(moments, 2):
        gap, cov = np.atleast_1d(first - second), np.atleast_2d(one + other) / 2
        if np.isfinite(cov).all():
            solved = np.linalg.pinv(cov, 1e-10, hermitian=True) @ gap
            # Groups that do not overlap at all have no finite difference.
            found.append(
                np.sqrt(max(gap @ solved, 0)) if np.allclose(cov @ solved, gap) else np.inf
            )
    return "" if not found else "no overlap" if np.isinf(found).any() else f"{np.mean(found):.2f}"


def _number_rows(name: str, values: Array, groups: Groups, median: bool) -> list[list[str]]:
    parts = groups.observed(values)
    moments = [_moments(*part) for part in parts]
    spread = np.sqrt(moments[0][1])
    if median and len(parts[0][0]):  # a long tail says nothing of the digits that quartiles need
        spread = min(spread, np.ptp(_quartiles(*parts[0])) or spread)
    decimals = int(np.clip(np.ceil(1.7 - np.log10(spread)), 0, 8)) if spread > 0 else 1
    places = decimals * bool(np.any(parts[0][0] % 1))
    cells = []
    for part, (mean, variance) in zip(parts, moments, strict=True):
        if not len(part[0]):
            cells.append("")
        elif median:
            middle, low, high = (f"{q:.{max(places, int(q % 1 > 0))}f}" for q in _quartiles(*part))
            cells.append(f"{middle} ({low} to {high})")
        else:
            cells.append(
                f"{mean:.{decimals}f}"
                + f" ({np.sqrt(variance):.{decimals}f})" * bool(np.isfinite(variance))
            )
    return [
        [
            f"{name}, {'median (IQR)' if median else 'mean (SD)'}",
            *cells,
            _difference([*map(tuple, np.array(moments[1:]))]),
        ]
    ]


def _category_rows(
    name: str, levels: Mapping[str, float], values: Array, groups: Groups
) -> list[list[str]]:
    codes, cells, moments = np.array([*levels.values()])[:, None], [], []
    for own, counts, weights in groups.observed(values):
        shares = (
            (own == codes) @ weights / weights.sum() if len(own) else np.full(len(codes), np.nan)
        )
        cells.append(
            [
                f"{n:.0f} ({100 * p:.1f})" if len(own) else ""
                for n, p in zip((own == codes) @ counts, shares, strict=True)
            ]
        )
        moments.append((shares, np.diag(shares) - np.outer(shares, shares)))
    rows = [[text, *column, ""] for text, *column in zip(levels, *cells, strict=True)]
    return [[f"{name}, n (%)", *[""] * len(cells), _difference(moments[1:])], *rows]


def _described(
    columns: Columns, names: Iterable[str], groups: Groups, na_values: object, asked: bool
) -> Iterator[tuple[Variable, Array]]:
    """Read some columns. Unless they were ``asked`` for, leave out any that cannot be read."""
    notes = []
    for name in names:
        try:
            variable, values, found = read_variable(
                columns[name], name, na_values=na_values, as_category=name in groups.categories
            )
            if len(variable.levels) > MAX_LEVELS and not asked:
                raise DataError(f"{name!r} has {len(variable.levels):,} levels.")
        except DataError as error:
            if asked:
                raise
            notes.append(Note(f"Left out of the table: {error}", "left-out-of-table"))
            continue
        notes += found
        yield variable, values
    warn_once(notes)


def _variable_rows(
    variable: Variable,
    values: Array,
    groups: Groups,
    medians: Collection[str] | None,
    label: Label,
) -> tuple[list[list[str]], str | None]:
    """A heading and the rows under it, and the abbreviation that the heading uses."""
    name, word, missing = label(variable.name), None, groups.members @ np.isnan(values)
    censored = groups.censored.get(variable.name, np.zeros(len(values), bool))
    values = np.where(censored, np.nan, values)
    if variable.categorical or (not np.isnan(values).all() and two_codes(values) is not None):
        distinct = np.unique(values[(groups.members[0] > 0) & ~np.isnan(values)])
        levels = {label(Level(variable.name, variable.label(v))): v for v in distinct.tolist()}
        rows = _category_rows(name, levels, values, groups)
    else:
        median = _is_skewed(values, groups) if medians is None else variable.name in medians
        rows, word = _number_rows(name, values, groups, median), _IQR if median else _SD
    for heading, counts in ("Censored, n", groups.members @ censored), ("Missing, n", missing):
        if counts.any():
            rows.append([heading, *(f"{count:.0f}" for count in counts), ""])
    return rows, word


def _layout(blocks: Sequence[tuple[list[list[str]], str | None]], groups: Groups) -> Layout:
    compared, sizes = len(groups.names) > 1, groups.members.sum(axis=1)
    words = [word for word in (_SD, _IQR) if word in [used for _, used in blocks]]
    words += [_SMD + ", averaged over the pairs of groups" * (len(sizes) > 3)] * compared
    notes = [
        ("; ".join(words) + ". ") * bool(words) + "Percentages leave out any missing values.",
        *groups.notes,
        *["Counts are unweighted. All other figures use the survey's weights."] * groups.is_survey,
    ]
    counted = (f"{name} (N = {size:,.0f})" for name, size in zip(groups.names, sizes, strict=True))
    headings = ["Characteristic", *counted, *["SMD"] * compared]
    cells = [row[: len(headings)] for rows, _ in blocks for row in rows]
    depths = [min(k, 1) for rows, _ in blocks for k in range(len(rows))]
    title = "Characteristics of the participants"
    return Layout(title, [""] * len(headings), headings, cells, depths, notes)


def baseline(
    data: object,
    by: object = None,
    *,
    variables: Iterable[str] | None = None,
    labels: object = None,
    medians: Iterable[str] | None = None,
    survey: Survey | None = None,
    subset: object = None,
    freq_weights: object = None,
    na_values: object = None,
    censored: object = None,
) -> PaperTable:
    """Describe the participants, with the number of missing values: a paper's Table 1.

    Parameters
    ----------
    data : DataFrame or MICEResults
        The data, with their missing values.
        A result of multiple imputation gives the table of its completed data sets.
    by : str, array_like or Results, optional
        A column to compare by, which adds standardised mean differences. A result compares its
        complete rows with its incomplete ones, under its own subset and weights.
    variables : list of str, optional
        The columns to describe. The default is a result's variables, or else every other column but
        dates and categories of more than 30 levels.
    labels : dict, optional
        What to call the variables, as in ``{"bmi": "Body mass index"}``.
    medians : list of str, optional
        The numbers that get a median and quartiles instead of a mean and standard deviation. The
        default is those with a skewness beyond 1.
    survey : Survey, optional
        The design of a survey. The counts stay unweighted, and all else is weighted.
    subset : str or array of bool, optional
        The rows to describe, as a mask or a query such as ``"age >= 40"``.
    freq_weights : str or array_like, optional
        How many people each row stands for.
    na_values : scalar, list or dict, optional
        Further values that mean missing, for every column or by column.
    censored : list of str or dict, optional
        As for the model, whose own is used with ``by=result``. Censored values are counted apart
        from missing ones.

    Returns
    -------
    PaperTable
        Print it, or ``save`` it as .docx, .xlsx, .csv, .html, .tex or .md.

    Examples
    --------
    >>> from misslogit import datasets, tables
    >>> data = datasets.load_nhanes()
    >>> tables.baseline(data, by="sex", variables=["age", "systolic"])
    Characteristics of the participants
    ----------------------------------------------------------------------------------------
    Characteristic        Overall (N = 5,098)   Female (N = 2,639)   Male (N = 2,459)    SMD
    ----------------------------------------------------------------------------------------
    age, mean (SD)                51.2 (17.7)          50.8 (17.6)        51.6 (17.8)   0.05
    systolic, mean (SD)          126.6 (19.7)         125.4 (21.2)       127.9 (17.9)   0.12
      Missing, n                          585                  331                254
    ----------------------------------------------------------------------------------------
    SD, standard deviation; SMD, absolute standardised mean difference. Percentages leave
    out any missing values.
    """
    if isinstance(data, Results):
        given = survey, subset, freq_weights, na_values, censored
        if isinstance(by, Results) or any(option is not None for option in given):
            raise OptionError(
                "A table of imputations takes only by=, variables=, labels= and medians=."
            )
        fit = fit_of(data, "baseline")
        label = labeller(fit.data.labels, labels)
        return _table(*groups_of_imputations(fit, by, label), variables, medians, label, None)
    sources = [fit_of(by, "baseline").data.labels] if isinstance(by, Results) else []
    columns, label = Columns(data), labeller(*sources, labels)
    if isinstance(by, Results):
        if any(option is not None for option in (survey, subset, freq_weights)):
            raise OptionError(
                "by=result brings its own survey, subset and frequencies, so leave them out."
            )
        fit = fit_of(by, "baseline")
        groups = groups_of_result(fit, columns)
        na_values = fit.data.na_values if na_values is None else na_values
        own = check_censored(censored) or fit.data.censored
        columns, limits = with_placeholders(columns, own, na_values)
    else:
        own = check_censored(censored)
        columns, limits = with_placeholders(columns, own, na_values)
        asked = Selecting(
            subset=subset, freq_weights=freq_weights, survey=survey, na_values=na_values
        )
        groups = groups_of_column(by, columns, asked, label)
    usual = [n for n in dict.fromkeys([*groups.usual, *(own or ())]) if n not in limit_columns(own)]
    groups = dataclasses.replace(groups, usual=usual)
    if limits is not None:
        marks = dict(zip(own or (), ~np.isnan(limits[:, :, 0]).T, strict=True))
        note = "A variable with censored values is described by its other values alone."
        groups = dataclasses.replace(groups, censored=marks, notes=[*groups.notes, note])
    return _table(columns, groups, variables, medians, label, na_values)


def _table(
    columns: Columns,
    groups: Groups,
    variables: Iterable[str] | None,
    medians: Iterable[str] | None,
    label: Label,
    na_values: object,
) -> PaperTable:
    names = groups.usual if variables is None else check_names("variables", variables)
    skewed = None if medians is None else check_names("medians", medians)
    options = dict.fromkeys(names, "variables") | dict.fromkeys(skewed or (), "medians")
    for name, option in options.items():
        option_column(name, columns, option)
    read = _described(columns, options, groups, na_values, variables is not None)
    return PaperTable(
        _layout([_variable_rows(*each, groups, skewed, label) for each in read], groups)
    )
