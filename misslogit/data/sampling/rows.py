"""Which rows count, how much, and which belong together: subsets, weights, clusters and surveys."""

import dataclasses
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd

from misslogit.arrays import Array
from misslogit.data.formula.grouping import MATCHED, RANDOM, Grouping
from misslogit.data.reading.alignment import option_column
from misslogit.data.reading.frames import Columns
from misslogit.data.reading.variables import missing_markers
from misslogit.data.sampling.columns import read_amounts, read_codes, several_names, spelling_notes
from misslogit.data.sampling.flow import Fate, Flow
from misslogit.data.sampling.sampling import Sampling
from misslogit.data.sampling.subsets import read_subset, without_codes
from misslogit.data.sampling.survey import Survey, read_survey, replicate_columns, replicate_notes
from misslogit.data.sampling.visits import read_times
from misslogit.exceptions import DataError, OptionError
from misslogit.numerics.variance.estimators import (
    Clustered,
    WithinSets,
    WithRandomIntercept,
)
from misslogit.rendering.notes import Note

_JACKKNIFED = 50  # clusters, below which groups= gets the jackknife's correction
_MAX_ROWS = 50_000_000
_MAX_CELLS = 250_000_000  # 2 GB, of which a fit holds several copies


@dataclass(frozen=True, kw_only=True)
class Selecting:
    """The options that say which rows count, and how."""

    subset: object = None
    freq_weights: object = None
    groups: object = None
    time: object = None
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
        if self.freq_weights is not None and self.grouping and self.grouping.kind == MATCHED:
            raise OptionError(
                f"freq_weights= cannot be combined with {self.grouping.term}, because it could "
                "count whole sets or the rows within one. Give each set its own rows and label, "
                "or write the counts within a set as cbind(cases, controls)."
            )
        if self.time is not None and self.grouping and self.grouping.kind == MATCHED:
            raise OptionError(
                f"time= cannot be combined with {self.grouping.term}, whose rows are not visits."
            )
        if self.impute_outcome and self.grouping and self.grouping.kind == MATCHED:
            raise OptionError(
                f"impute_outcome=True cannot be combined with {self.grouping.term}, whose sets are "
                "chosen by the outcome."
            )

    @property
    def _given(self) -> list[object]:
        survey = (
            [
                self.survey.weights,
                self.survey.strata,
                self.survey.psu,
                self.survey.fpc,
                *replicate_columns(self.survey),
            ]
            if self.survey
            else []
        )
        return [each for each in (self.freq_weights, self.groups, *survey) if each is not None]

    @property
    def design_columns(self) -> list[str]:
        """The columns that the options name, which are no covariates unless a formula says so."""
        return [
            name
            for each in [*self._given, self.time]
            for name in several_names(each) or [each]
            if isinstance(name, str)
        ]

    def design_notes(self, columns: Columns, sampling: Sampling) -> list[Note]:
        """On labels that look alike, and on replicate weights that do not suit their method."""
        survey = self.survey or Survey(weights=None)
        labelled = {"groups": self.groups, "strata": survey.strata, "psu": survey.psu}
        labelled |= {name: name for name in (self.grouping.columns if self.grouping else ())}
        notes = [
            note
            for option, given in labelled.items()
            if given is not None
            for note in spelling_notes(given, columns, option)
        ]
        return notes + replicate_notes(survey, sampling)

    def by_name(self) -> dict[str, object] | None:
        if not all(isinstance(each, str) or several_names(each) for each in self._given):
            return None
        return {"freq_weights": self.freq_weights, "groups": self.groups, "survey": self.survey}


def _read_clusters(given: object, columns: Columns, rows: Array) -> Sampling:
    groups = read_codes(given, columns, "groups", rows)[0]
    if not groups.any():
        raise DataError("groups has one cluster; a cluster covariance needs at least two.")
    variance = Clustered(groups, jackknife_below=_JACKKNIFED, student_below=np.inf)
    return Sampling(variance=variance, groups=groups)


def _read_grouping(grouping: Grouping, columns: Columns, rows: Array, y: Array) -> Sampling:
    given = list(grouping.columns) if len(grouping.columns) > 1 else grouping.columns[0]
    groups, labels = read_codes(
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


def one_row_each(counts: Array, width: int) -> Array:
    """The row of each person whom the rows count. ``width`` is their number of variables."""
    if counts.sum() > (most := min(_MAX_ROWS, _MAX_CELLS // max(width, 1))):
        raise DataError(
            f"The frequencies stand for {counts.sum():,.0f} people. This method, or imputing "
            f"their missing values, needs a row for each, up to {most:,}. Use method='cc', which "
            "has no such limit."
        )
    return np.repeat(np.arange(len(counts)), counts.astype(np.intp))


def _frequencies(asked: Selecting, columns: Columns, known: Array, inside: Array) -> Array:
    """Of each supplied row. One that is missing along with the outcome counts as one."""
    frequencies = np.ones(len(known))
    if asked.freq_weights is not None:
        given = option_column(asked.freq_weights, columns, "freq_weights").notna().to_numpy()
        rows = np.flatnonzero(inside & (known | given))
        frequencies[rows] = read_amounts(asked.freq_weights, columns, "freq_weights", rows, True)
    return frequencies


def select_rows(
    columns: Columns, outcomes: Array, asked: Selecting, namespace: Mapping[str, object]
) -> tuple[Array, Array, Sampling, Flow]:
    """The supplied row behind each row of the fit, its outcome, its sampling, and all rows' fates.

    ``outcomes`` holds each supplied row's count of events and of others, or NaN. The fit has a row
    for each count that is not zero, with that count as its weight.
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
    sampling = read_survey(asked.survey, columns, inside) if asked.survey else Sampling()
    given = (
        _frequencies(asked, columns, known, inside)
        if sampling.weights is None
        else sampling.weights
    )
    counts *= (given > 0 if asked.survey else given)[:, None]
    weightless = (given == 0) | (known & ~counts.any(axis=1))
    reasons = [Fate.UNDECIDED, Fate.OUTSIDE, Fate.NO_WEIGHT, Fate.NO_OUTCOME]
    fates = np.select([undecided, ~inside, weightless, ~known], reasons).astype(np.int8)
    rows, others = np.nonzero(counts)
    y, weights = 1.0 - others, counts[rows, others]
    y[lost[rows]] = np.nan
    if asked.grouping and asked.grouping.kind == MATCHED and len(rows):
        useful = is_contrasted(
            np.asarray(_read_grouping(asked.grouping, columns, rows, y).groups), y
        )
        fates[rows[~useful]] = Fate.UNMATCHED
        rows, y, weights = rows[useful], y[useful], weights[useful]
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
        times=None
        if asked.time is None
        else read_times(asked.time, columns, rows, sampling.groups),
    )
    return rows, y, sampling, Flow(fates, given[fates == Fate.NO_OUTCOME])
