"""Which rows count, how much, and which belong together: subsets, weights, clusters and surveys."""

import dataclasses
import itertools
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Self, TypeVar

import numpy as np
import pandas as pd

from misslogit.data.cells import plain
from misslogit.data.frames import Columns, aligned, by_position, suggestion
from misslogit.data.options import check_choice
from misslogit.data.subsets import read_subset, without_codes
from misslogit.data.variables import Variable, is_missing, missing_markers, read_new_values
from misslogit.exceptions import DataError, OptionError
from misslogit.numerics.sandwich import Sandwich, Strata
from misslogit.rendering.text import listing
from misslogit.storage.records import Array, fields_of, record

_T = TypeVar("_T")

_LONELY = ("error", "centre", "center")
_JACKKNIFED = 50  # clusters, below which groups= gets the jackknife's correction
_ALWAYS = 2**62
_REPEATED_ROWS = 2_000_000  # beyond which complete cases keep their frequencies as weights
_MAX_ROWS = 50_000_000


@record("survey", kw_only=True)
class Survey:
    """The design of a sample survey, for the option ``survey=`` of any model.

    Each of the first four arguments is a column's name, or an array as long as the data.

    Parameters
    ----------
    weights : str or array_like
        The sampling weights. A row with a weight of zero stays in the design, but is not fitted.
    strata : str or array_like, optional
        The stratum of each row.
    psu : str or array_like, optional
        The primary sampling units, which are taken as nested in the strata. By default each row is
        its own unit.
    fpc : str or array_like, optional
        The finite population correction: the number of units in the stratum's population, or the
        share of them that was sampled.
    lonely : {"error", "centre"}, default "error"
        What to do about a stratum with one unit. "centre" measures it from the overall mean, as R's
        ``survey.lonely.psu = "adjust"`` does.

    Examples
    --------
    >>> from misslogit import MissLogit, Survey, datasets
    >>> data = datasets.load_cholesterol()
    >>> design = Survey(weights="weight", strata="stratum", psu="psu")
    >>> results = MissLogit.from_formula("high ~ age + sex", data, method="cc", survey=design).fit()
    >>> results.summary_frame(exponentiate=True)[["odds ratio", "ci_lower", "ci_upper"]].round(2)
                   odds ratio  ci_lower  ci_upper
    Intercept            0.01      0.00      0.01
    age[T.20-39]         9.78      4.86     19.68
    age[T.40-59]        24.83     11.63     52.99
    age[T.60+]          20.82      9.91     43.72
    sex[T.Female]        1.23      1.02      1.47
    """

    weights: object
    strata: object = None
    psu: object = None
    fpc: object = None
    lonely: str = "error"

    def __post_init__(self) -> None:
        check_choice("lonely", self.lonely, _LONELY)

    def __repr__(self) -> str:
        given = {
            k: v if isinstance(v, str) else ... for k, v in fields_of(self).items() if v is not None
        }
        return f"Survey({', '.join(f'{name}={value!r}' for name, value in given.items())})"


@record("sampling")
class Sampling:
    """The arrays have an entry for each row of a data set."""

    weights: Array | None = None  # a survey's, scaled to a mean of one, or else frequencies
    scale: float = 1.0  # which gives back a survey's own weights
    sandwich: Sandwich | None = None
    origin: Array | None = None  # the supplied row, if rows were repeated
    asked: dict[str, object] | None = None  # the options, if new rows can be read by their names
    copy_of: Array | None = None  # in a resample, the row that each is a copy of

    @property
    def is_survey(self) -> bool:
        return self.sandwich is not None and self.sandwich.strata is not None

    @property
    def clusters(self) -> Array | None:
        return None if self.sandwich is None else self.sandwich.clusters

    def take(self, rows: Array) -> "Sampling":
        weights, origin, copy_of = (
            None if each is None else each[rows]
            for each in (self.weights, self.origin, self.copy_of)
        )
        sandwich = self.sandwich and self.sandwich.take(rows)
        return Sampling(weights, self.scale, sandwich, origin, self.asked, copy_of)

    @cached_property
    def firsts(self) -> Array | slice:
        """The first of the rows that each supplied row was repeated into."""
        return slice(None) if self.origin is None else np.unique(self.origin, return_index=True)[1]

    def units(self, n: int) -> Array:
        """Codes from 0 for what a split must keep together: clusters, or the copies of a row."""
        if self.clusters is not None:
            return self.clusters
        copies = np.arange(n) if self.copy_of is None else self.copy_of
        return np.unique(copies, return_inverse=True)[1]


@dataclass(frozen=True, kw_only=True)
class Selecting:
    """The options that say which rows count, and how."""

    subset: object = None
    freq_weights: object = None
    groups: object = None
    survey: Survey | None = None
    na_values: object = None

    def __post_init__(self) -> None:
        if not isinstance(self.survey, Survey | None):
            raise OptionError(
                f"survey must be a misslogit.Survey, not {type(self.survey).__name__}."
            )
        if self.survey and self.groups is not None:
            raise OptionError(
                "groups= cannot be combined with survey=. Give the clusters as its psu=."
            )

    @property
    def _given(self) -> list[object]:
        survey = (
            [self.survey.weights, self.survey.strata, self.survey.psu, self.survey.fpc]
            if self.survey
            else []
        )
        return [each for each in (self.freq_weights, self.groups, *survey) if each is not None]

    @property
    def design_columns(self) -> list[str]:
        """The columns that the options name, which are no covariates unless a formula says so."""
        return [each for each in self._given if isinstance(each, str)]

    def by_position(self) -> Self:
        """For rows that have no index to match a Series to."""

        def bare(options: _T) -> _T:
            given = {name: by_position(each) for name, each in fields_of(options).items()}
            return dataclasses.replace(options, **given)  # type: ignore[type-var]  # both are dataclasses

        return dataclasses.replace(
            bare(self), survey=self.survey and bare(self.survey), na_values=self.na_values
        )

    def by_name(self) -> dict[str, object] | None:
        if len(self.design_columns) < len(self._given):
            return None
        return {"freq_weights": self.freq_weights, "groups": self.groups, "survey": self.survey}


def option_column(given: object, columns: Columns, option: str) -> pd.Series:
    if not isinstance(given, str):
        return aligned(given, columns.frame.index, option)
    if given not in columns.positions:
        hint = suggestion(given, columns.positions)
        raise OptionError(f"{option} names {given!r}, which is not a column of the data. {hint}")
    return columns[given]


def _label(given: object, option: str) -> str:
    return f"{option}={given!r}" if isinstance(given, str) else option


def check_amounts(values: Array, label: str, whole: bool) -> Array:
    faults = {"missing": np.isnan(values), "infinite": np.isinf(values), "negative": values < 0}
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


def _amounts(
    given: object, columns: Columns, option: str, rows: Array, whole: bool = False
) -> Array:
    column = option_column(given, columns, option).iloc[rows]
    label = _label(given, option)
    values = read_new_values(
        column.replace(np.inf, np.finfo(float).max),
        Variable(label, "number", (), column.dtype),
        None,
    )
    return check_amounts(np.where(values == np.finfo(float).max, np.inf, values), label, whole)


def _codes(given: object, columns: Columns, option: str, rows: Array) -> tuple[Array, pd.Index]:
    column = option_column(given, columns, option).iloc[rows]
    if (missing := is_missing(column, option, None)).any():
        raise DataError(
            f"{_label(given, option)} is missing in {missing.sum():,} row(s). Fill it in, or "
            "leave those rows out."
        )
    return pd.factorize(column)


def _read_survey(survey: Survey, columns: Columns) -> tuple[Array, Array, Strata]:
    """The weight and the unit of every supplied row, and the strata."""
    every = np.arange(len(columns.frame))
    weights = _amounts(survey.weights, columns, "weights", every)
    strata, labels = (
        (0 * every, ["the whole sample"])
        if survey.strata is None
        else _codes(survey.strata, columns, "strata", every)
    )
    units = every if survey.psu is None else _codes(survey.psu, columns, "psu", every)[0]
    _, first, units = np.unique(
        strata * (units.max() + 1) + units, return_index=True, return_inverse=True
    )
    sizes = np.bincount(strata[first])
    fractions = np.zeros(len(sizes))
    if survey.fpc is not None:
        given = _amounts(survey.fpc, columns, "fpc", every)
        fractions[strata] = given
        if (uneven := ~np.isclose(fractions[strata], given)).any():
            raise DataError(
                "fpc must be the same within a stratum, but varies in "
                f"{plain(labels[strata[uneven][0]])!r}."
            )
        if given.max() > 1:
            if (small := fractions < sizes).any():
                raise DataError(
                    f"fpc gives stratum {plain(labels[small.argmax()])!r} fewer units than were "
                    "sampled. Give every stratum's number of units, or every stratum's share."
                )
            fractions = sizes / fractions
    lonely = (sizes == 1) & (fractions < 1)
    if len(first) < 2 or (lonely.any() and survey.lonely == "error"):
        raise DataError(
            f"Stratum {listing(repr(plain(k)) for k in itertools.compress(labels, sizes == 1))} "
            "has only one unit, so its variance cannot be estimated. Merge it with a similar "
            "stratum, or pass Survey(..., lonely='centre'). For a subgroup, pass the whole "
            "survey with subset=."
        )
    return weights, units, Strata(strata[first], fractions)


def select_rows(
    columns: Columns,
    outcomes: Array,
    asked: Selecting,
    namespace: Mapping[str, object],
    weighted: bool,
) -> tuple[Array, Array, Sampling]:
    """The supplied row behind each row of the fit, its outcome, and how the rows were sampled.

    ``outcomes`` holds each supplied row's count of events and of others, or NaN. A frequency
    repeats its row, unless that would make very many and the method can be ``weighted`` instead.
    """
    kept = ~np.isnan(outcomes[:, 0])
    if asked.subset is not None:
        kept = kept & read_subset(asked.subset, columns.frame, namespace, asked.na_values)
    counts = np.where(kept[:, None], outcomes, 0)
    if isinstance(asked.na_values, Mapping):  # a code for all columns may be a true count or label
        codes = {name: missing_markers(asked.na_values, name) for name in asked.design_columns}
        columns = Columns(without_codes(columns.frame, codes))
    if asked.survey and (asked.freq_weights is not None or counts.sum(axis=1).max() > 1):
        raise OptionError(
            "survey= needs one row for each person, so it cannot be combined with freq_weights= "
            "or cbind()."
        )
    if asked.freq_weights is not None:
        counts[kept] *= _amounts(
            asked.freq_weights, columns, "freq_weights", np.flatnonzero(kept), True
        )[:, None]
    if asked.survey:
        given, units, strata = _read_survey(asked.survey, columns)
        counts[given == 0] = 0
    rows, others = np.nonzero(counts)
    y, weights, scale, sandwich = 1.0 - others, counts[rows, others], 1.0, None
    repeated = weights.sum() > np.count_nonzero(counts.any(axis=1))
    if repeated and not (weighted and weights.sum() > _REPEATED_ROWS):
        if weights.sum() > _MAX_ROWS:
            raise DataError(
                f"The frequencies stand for {weights.sum():,.0f} rows, and this method needs each "
                f"apart, up to {_MAX_ROWS:,}. Use method='cc', which has no such limit."
            )
        rows = np.repeat(rows, weights.astype(np.intp))
        y = np.repeat(y, weights.astype(np.intp))
        weights = np.ones(1)
    if asked.survey and len(rows):
        scale = float(given[rows].mean())
        weights = given[rows] / scale
        sandwich = Sandwich(units[rows], strata=strata)
    elif asked.groups is not None and len(rows):
        sandwich = Sandwich(
            _codes(asked.groups, columns, "groups", rows)[0], True, _JACKKNIFED, _ALWAYS
        )
        if sandwich.counts[0] < 2:
            raise DataError("groups has one cluster; a cluster covariance needs at least two.")
    sampling = Sampling(
        None if np.all(weights == 1) else weights,
        scale,
        sandwich,
        rows if repeated else None,
        asked.by_name(),
    )
    return rows, y, sampling
