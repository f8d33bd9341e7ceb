"""The columns of a table of characteristics: which rows each describes, and how they count."""

import dataclasses
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from misslogit.arrays import Array
from misslogit.data.formula.outcome import as_counts
from misslogit.data.formula.scope import caller_namespace
from misslogit.data.reading.alignment import option_column
from misslogit.data.reading.frames import Columns
from misslogit.data.reading.variables import read_variable
from misslogit.data.sampling.flow import Fate
from misslogit.data.sampling.rows import Selecting, select_rows
from misslogit.exceptions import DataError, OptionError
from misslogit.inference.specification import Fit
from misslogit.rendering.text import Label, value_text
from misslogit.rendering.words import Level
from misslogit.results.mice_fit import MICEFit

MAX_LEVELS = 30


@dataclass(frozen=True, eq=False)
class Groups:
    """The columns of the table."""

    names: list[str]
    members: Array  # columns × rows: how many people each row is; the first column is everyone
    weights: Array
    is_survey: bool
    usual: list[str]  # the variables to describe by default
    categories: Collection[str] = ()  # numbers that a formula took as categories
    notes: Sequence[str] = ()
    censored: Mapping[str, Array] = dataclasses.field(default_factory=dict)  # marks, by variable

    def observed(self, values: Array) -> list[tuple[Array, Array, Array]]:
        """For each column: its observed values, their counts, and their weights."""
        inside = (self.members > 0) & ~np.isnan(values)
        return [
            (values[own], counts[own], (counts * self.weights)[own])
            for own, counts in zip(inside, self.members, strict=True)
        ]


def _cluster_notes(fit: Fit) -> list[str]:
    """With repeated measures, the rows are visits and not people."""
    sampling = fit.data.sampling
    matched = sampling.is_matched
    if sampling.clusters is None or sampling.is_survey or matched:
        return []
    count = len(np.unique(sampling.clusters))
    return [f"The counts are of observations, which come from {count:,} clusters."]


def groups_of_result(fit: Fit, columns: Columns) -> Groups:
    data = fit.data
    fit.require_fixed_rows("baseline")
    if not columns.frame.index.equals(data.index):
        raise DataError(
            "by=result needs the data that the model was fitted to, with the same rows in order."
        )
    complete, size = data.is_complete(data.values) & ~data.lost, len(data.index)
    members = np.array(
        [np.bincount(data.origin, data.counts * own, size) for own in (True, complete, ~complete)]
    )
    weights, notes = np.ones(size), [*data.flow.sentences(), *_cluster_notes(fit)]
    weights[data.origin] = data.sampling.scale * data.weights / data.counts
    lost, own = data.flow.fates == Fate.NO_OUTCOME, data.flow.lost_weights
    if own is not None and lost.any():
        members[::2, lost], weights[lost] = (1.0, own) if data.sampling.is_survey else (own, 1.0)
        notes.append("Those with no outcome are described here, among the incomplete.")
    return Groups(
        ["Overall", "Complete", "Incomplete"],
        members,
        weights,
        data.sampling.is_survey,
        [name for name in (*data.outcome.sources, *data.names) if name in columns.positions],
        {variable.name for variable in data.variables if variable.categorical},
        notes,
    )


def groups_of_column(by: object, columns: Columns, selecting: Selecting, label: Label) -> Groups:
    size = len(columns.frame)
    rows, _, sampling, flow = select_rows(
        columns, as_counts(np.ones(size)), selecting, caller_namespace()
    )
    everyone, weights = np.bincount(rows, sampling.counts, size).astype(float), np.ones(size)
    if sampling.is_survey and sampling.weights is not None:
        weights[rows] = sampling.weights
    others = [*selecting.design_columns, *[by] * isinstance(by, str)]
    usual = [name for name in columns.positions if name not in others]
    overall = Groups(
        ["Overall"], everyone[None], weights, sampling.is_survey, usual, notes=flow.sentences()
    )
    if by is None:
        return overall
    name = by if isinstance(by, str) else "by"
    variable, values, _ = read_variable(
        option_column(by, columns, "by"), name, na_values=selecting.na_values, as_category=True
    )
    if not 2 <= len(variable.levels) <= MAX_LEVELS:
        raise DataError(
            f"by needs from 2 to {MAX_LEVELS} groups, but {name!r} has {len(variable.levels):,}."
        )
    members = everyone * (values == np.arange(len(variable.levels))[:, None])
    names = [
        text
        if variable.kind == "factor" or text != value_text(level)
        else f"{label(name)} = {text}"
        for level in variable.levels
        for text in [label(Level(name, level))]
    ]
    lacking = everyone @ np.isnan(values)
    notes = [
        f"{lacking:,.0f} observations with no value of {label(name)} are in the overall column "
        "only."
    ]
    return dataclasses.replace(
        overall,
        names=["Overall", *names],
        members=np.vstack([everyone, members]),
        notes=[*overall.notes, *(notes if lacking else ())],
    )


def groups_of_imputations(fit: Fit, by: object, label: Label) -> tuple[Columns, Groups]:
    """All the completed data sets together, with each row counting as a share of a person."""
    if not isinstance(fit, MICEFit):
        raise OptionError("A table of imputations needs a result of method='mice'. Pass the data.")
    fit.require_fixed_rows("baseline")
    data, m = fit.data, len(fit.chains)
    frames = (
        data.frame(chain.complete(data.values), chain.outcome(data.y)) for chain in fit.chains
    )
    columns = Columns(pd.concat(frames, ignore_index=True))
    groups = groups_of_column(by, columns, Selecting(), label)
    note = f"Missing values were imputed, and the figures are averages over {m} imputations."
    return columns, dataclasses.replace(
        groups,
        members=groups.members * np.tile(data.counts, m) / m,
        weights=np.tile(data.weights / data.counts, m),
        is_survey=data.sampling.is_survey,
        categories={variable.name for variable in data.variables if variable.categorical},
        notes=[*data.flow.sentences(), *_cluster_notes(fit), note, *fit.departures],
    )
