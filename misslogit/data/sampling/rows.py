"""Which rows count, how much, and which belong together: subsets, weights, clusters and surveys."""

import dataclasses
import itertools
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from misslogit.arrays import Array
from misslogit.data.formula.grouping import MATCHED, RANDOM, Grouping
from misslogit.data.options import check_choice
from misslogit.data.reading.alignment import option_column
from misslogit.data.reading.cells import plain
from misslogit.data.reading.frames import Columns
from misslogit.data.reading.variables import Variable, is_missing, missing_markers, read_new_values
from misslogit.data.sampling.flow import Fate, Flow
from misslogit.data.sampling.subsets import read_subset, without_codes
from misslogit.exceptions import DataError, OptionError
from misslogit.numerics.variance.estimators import (
    MODEL_BASED,
    Clustered,
    Linearised,
    Variance,
    WithinSets,
    WithRandomIntercept,
    shared_codes,
)
from misslogit.rendering.text import listing
from misslogit.storage.records import fields_of, record

_LONELY = ("error", "centre", "center")
_JACKKNIFED = 50  # clusters, below which groups= gets the jackknife's correction
_REPEATED_ROWS = 2_000_000  # beyond which complete cases keep their frequencies as weights
_MAX_COMBINED = 6  # columns that together give a label
_MAX_ROWS = 50_000_000
_MAX_CELLS = 250_000_000  # 2 GB, of which a fit holds several copies


def _several(given: object) -> list[object]:
    """The names in a list of columns. A list of labels, one for each row, has repeats."""
    listed = list(given) if isinstance(given, list | tuple) else []
    names = all(isinstance(each, str) for each in listed) and len(listed) <= _MAX_COMBINED
    return listed if names and len(set(listed)) == len(listed) else []


@record("survey", kw_only=True)
class Survey:
    """The design of a sample survey, for the option ``survey=`` of any model.

    Each of the first four arguments is a column's name, or an array as long as the data.

    Parameters
    ----------
    weights : str or array_like
        The sampling weights. A row with a weight of zero stays in the design, but is not fitted.
        Outside a model's ``subset`` a weight may be missing, as in a survey's subsample.
    strata : str, list of str or array_like, optional
        The stratum of each row. Several columns, as of pooled cycles, give their combinations.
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
            k: v if isinstance(v, str) or _several(v) else ...
            for k, v in fields_of(self).items()
            if v is not None
        }
        return f"Survey({', '.join(f'{name}={value!r}' for name, value in given.items())})"


@record("sampling")
class Sampling:
    """The arrays have an entry for each row of a data set."""

    weights: Array | None = None  # a survey's, scaled to a mean of one, or else frequencies
    scale: float = 1.0  # which gives back a survey's own weights
    variance: Variance = MODEL_BASED
    groups: Array | None = None  # the cluster, or a survey's unit
    strata: Array | None = None  # of a survey
    origin: Array | None = None  # the supplied row, if rows were repeated
    asked: dict[str, object] | None = None  # the options, if new rows can be read by their names
    copy_of: Array | None = None  # in a resample, the row that each is a copy of
    grouping: Grouping | None = (
        None  # if the formula names the groups, which are its labels' places
    )

    @property
    def is_survey(self) -> bool:
        return self.variance.is_survey

    @cached_property
    def clusters(self) -> Array | None:
        return shared_codes(self.groups)

    def take(self, rows: Array) -> "Sampling":
        arrays: dict[str, Any] = {
            k: v[rows] for k, v in fields_of(self).items() if isinstance(v, np.ndarray)
        }
        return dataclasses.replace(self, variance=self.variance.take(rows), **arrays)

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
    grouping: Grouping | None = None  # from the formula
    impute_outcome: bool = False  # so that a row without one stays

    def __post_init__(self) -> None:
        if not isinstance(self.survey, Survey | None):
            raise OptionError(
                f"survey must be a misslogit.Survey, not {type(self.survey).__name__}."
            )
        if self.survey and self.groups is not None:
            raise OptionError(
                "groups= cannot be combined with survey=. Give the clusters as its psu=."
            )
        if self.grouping and (self.survey or self.groups is not None):
            raise OptionError(
                f"{self.grouping.term} cannot be combined with "
                f"{'survey' if self.survey else 'groups'}=, which allows for clusters by itself. "
                "Use one or the other."
            )
        if self.impute_outcome and self.grouping and self.grouping.kind == MATCHED:
            raise OptionError(
                f"impute_outcome=True cannot be combined with {self.grouping.term}, whose sets are "
                "chosen by the outcome."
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
        return [
            name
            for each in self._given
            for name in _several(each) or [each]
            if isinstance(name, str)
        ]

    def by_name(self) -> dict[str, object] | None:
        if not all(isinstance(each, str) or _several(each) for each in self._given):
            return None
        return {"freq_weights": self.freq_weights, "groups": self.groups, "survey": self.survey}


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


def _labels(given: object, columns: Columns, option: str) -> list[pd.Series]:
    """One column, or several whose combinations are the labels."""
    return [option_column(each, columns, option) for each in _several(given) or [given]]


def _has_label(given: object, columns: Columns, option: str) -> Array:
    return ~np.any([is_missing(c, option, None) for c in _labels(given, columns, option)], axis=0)


def _codes(given: object, columns: Columns, option: str, rows: Array) -> tuple[Array, pd.Index]:
    if (missing := ~_has_label(given, columns, option)[rows]).any():
        raise DataError(
            f"{_label(given, option)} is missing in {missing.sum():,} row(s). Fill it in, or "
            "leave those rows out."
        )
    own = [column.iloc[rows] for column in _labels(given, columns, option)]
    return pd.factorize(own[0] if len(own) == 1 else pd.MultiIndex.from_arrays(own))


def _read_survey(survey: Survey, columns: Columns, inside: Array) -> Sampling:
    """Of every supplied row. One outside the subset needs no weight, and without its place in the
    design it is left out of that too.
    """
    n, placed = len(inside), np.ones(len(inside), bool)
    for option in ("strata", "psu", "fpc"):
        if (given := getattr(survey, option)) is not None:
            placed &= inside | _has_label(given, columns, option)
    weights, every = np.zeros(n), np.flatnonzero(placed)
    weighed = np.flatnonzero(inside | _has_label(survey.weights, columns, "weights"))
    weights[weighed] = _amounts(survey.weights, columns, "weights", weighed)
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
    place = np.maximum(np.cumsum(placed) - 1, 0)  # the others borrow one, and are never taken
    variance = Linearised(units[place], strata[first], fractions)
    return Sampling(weights, 1.0, variance, units[place], strata[place])


def _read_clusters(given: object, columns: Columns, rows: Array) -> Sampling:
    groups = _codes(given, columns, "groups", rows)[0]
    if not groups.any():
        raise DataError("groups has one cluster; a cluster covariance needs at least two.")
    variance = Clustered(groups, jackknife_below=_JACKKNIFED, student_below=np.inf)
    return Sampling(variance=variance, groups=groups)


def _read_grouping(grouping: Grouping, columns: Columns, rows: Array, y: Array) -> Sampling:
    given = list(grouping.columns) if len(grouping.columns) > 1 else grouping.columns[0]
    groups, labels = _codes(
        given, columns, "clusters" if grouping.kind == RANDOM else "strata", rows
    )
    if grouping.kind == RANDOM and not (groups.any() and is_contrasted(groups, y).any()):
        cause = "the outcome never varies within a cluster" if groups.any() else "there is only one"
        raise DataError(f"{grouping.term} cannot tell how clusters differ, because {cause}.")
    labels = pd.Index(labels.tolist(), name=grouping.name, tupleize_cols=False)
    variance = (WithRandomIntercept if grouping.kind == RANDOM else WithinSets)(groups)
    grouping = dataclasses.replace(grouping, labels=labels)
    return Sampling(variance=variance, groups=groups, grouping=grouping)


def is_contrasted(groups: Array, y: Array) -> Array:
    """Marks the rows whose group has both an event and a non-event."""
    return (np.bincount(groups, y == 1) * np.bincount(groups, y == 0) > 0)[groups]


def _expanded(counts: Array, weighted: bool, width: int) -> tuple[Array, Array, Array]:
    """The supplied row, the outcome and the frequency of each row of the fit."""
    rows, others = np.nonzero(counts)
    y, frequencies = 1.0 - others, counts[rows, others]
    if np.all(frequencies == 1) or (weighted and frequencies.sum() > _REPEATED_ROWS):
        return rows, y, frequencies
    if frequencies.sum() > (most := min(_MAX_ROWS, _MAX_CELLS // max(width, 1))):
        raise DataError(
            f"The frequencies stand for {frequencies.sum():,.0f} rows, and this method needs each "
            f"apart, up to {most:,}. Use method='cc', which has no such limit."
        )
    times = frequencies.astype(np.intp)
    return np.repeat(rows, times), np.repeat(y, times), np.ones(1)


def _frequencies(asked: Selecting, columns: Columns, known: Array, inside: Array) -> Array:
    """Of each supplied row. One that is missing along with the outcome counts as one."""
    frequencies = np.ones(len(known))
    if asked.freq_weights is not None:
        given = option_column(asked.freq_weights, columns, "freq_weights").notna().to_numpy()
        rows = np.flatnonzero(inside & (known | given))
        frequencies[rows] = _amounts(asked.freq_weights, columns, "freq_weights", rows, True)
    return frequencies


def select_rows(
    columns: Columns,
    outcomes: Array,
    asked: Selecting,
    namespace: Mapping[str, object],
    *,
    weighted: bool,
    width: int = 1,
) -> tuple[Array, Array, Sampling, Flow]:
    """The supplied row behind each row of the fit, its outcome, its sampling, and all rows' fates.

    ``outcomes`` holds each supplied row's count of events and of others, or NaN. A frequency
    repeats its row, unless that would make very many and the method can be ``weighted`` instead.
    ``width`` is the number of variables that a row will have.
    """
    known = ~np.isnan(outcomes[:, 0])
    lost = ~known & asked.impute_outcome
    outcomes, known = np.where(lost[:, None], [0.0, 1.0], outcomes), known | lost
    inside, undecided = read_subset(asked.subset, columns, namespace, asked.na_values)
    counts = np.where((known & inside)[:, None], outcomes, 0)
    if isinstance(asked.na_values, Mapping):  # a code for all columns may be a true count or label
        codes = {name: missing_markers(asked.na_values, name) for name in asked.design_columns}
        columns = Columns(without_codes(columns.frame, codes), labelled=columns.labelled)
    if asked.survey and (asked.freq_weights is not None or counts.sum(axis=1).max() > 1):
        raise OptionError(
            "survey= needs one row for each person, so it cannot be combined with freq_weights= "
            "or cbind()."
        )
    sampling = _read_survey(asked.survey, columns, inside) if asked.survey else Sampling()
    given = (
        _frequencies(asked, columns, known, inside)
        if sampling.weights is None
        else sampling.weights
    )
    counts *= (given > 0 if asked.survey else given)[:, None]
    weightless = (given == 0) | (known & ~counts.any(axis=1))
    reasons = [Fate.UNDECIDED, Fate.OUTSIDE, Fate.NO_WEIGHT, Fate.NO_OUTCOME]
    fates = np.select([undecided, ~inside, weightless, ~known], reasons).astype(np.int8)
    rows, y, weights = _expanded(counts, weighted and not asked.grouping, width)
    y[lost[rows]] = np.nan
    if asked.grouping and asked.grouping.kind == MATCHED and len(rows):
        useful = is_contrasted(
            np.asarray(_read_grouping(asked.grouping, columns, rows, y).groups), y
        )
        fates[rows[~useful]] = Fate.UNMATCHED
        rows, y = rows[useful], y[useful]
    sampling, scale = sampling.take(rows), 1.0
    if asked.survey and len(rows):
        scale = float(given[rows].mean())
        weights = given[rows] / scale
    elif asked.groups is not None and len(rows):
        sampling = _read_clusters(asked.groups, columns, rows)
    elif asked.grouping and len(rows):
        sampling = _read_grouping(asked.grouping, columns, rows, y)
    sampling = dataclasses.replace(
        sampling,
        weights=None if np.all(weights == 1) else weights,
        scale=scale,
        origin=rows if np.any(counts.sum(axis=1) > 1) else None,
        asked=asked.by_name(),
    )
    return rows, y, sampling, Flow(fates, given[fates == Fate.NO_OUTCOME])
