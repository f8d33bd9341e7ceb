"""The training data of a model."""

import dataclasses
from collections.abc import Collection, Hashable, Mapping
from dataclasses import field
from functools import cached_property
from typing import TypeVar

import numpy as np
import pandas as pd

from misslogit.arrays import Array
from misslogit.data.checks.aliasing import observed_aliases
from misslogit.data.checks.identification import IDENTIFICATION_CODES, identification_notes
from misslogit.data.formula.design import Design
from misslogit.data.formula.grouping import cluster_codes, label_notes
from misslogit.data.formula.outcome import Outcome
from misslogit.data.patterns import Patterns
from misslogit.data.reading.alignment import aligned_groups
from misslogit.data.reading.frames import Columns, suggestion
from misslogit.data.reading.limits import Censored
from misslogit.data.reading.variables import Variable
from misslogit.data.row_reader import RowReader
from misslogit.data.sampling.flow import Fate, Flow
from misslogit.data.sampling.rows import Selecting, one_row_each, select_rows
from misslogit.data.sampling.sampling import Sampling
from misslogit.exceptions import DataError, OptionError
from misslogit.numerics.linear import in_proportion
from misslogit.rendering.notes import Note, warn_once
from misslogit.rendering.words import Labels
from misslogit.storage.records import record

_T = TypeVar("_T")


def _is_constant(columns: Columns, name: str) -> bool:
    return name in columns.positions and columns[name].nunique(dropna=False) == 1


@record("dataset")
class Dataset:
    """A private copy of the rows that have an outcome, or whose outcome is to be imputed."""

    formula: str | None
    outcome: Outcome
    design: Design
    values: Array  # rows × variables, auxiliary ones included
    y: Array  # NaN where it is to be imputed
    index: pd.Index  # of every row supplied
    flow: Flow
    columns: tuple[Hashable, ...]  # the labels of the columns read, in the caller's order
    auxiliary: tuple[str, ...]
    na_values: object
    notes: tuple[Note, ...]
    sampling: Sampling = field(default_factory=Sampling)
    labelled: bool = True  # whether the index is the caller's own
    marks: Array | None = None  # rows × the subsets of ``Reading.marked``
    censored: Censored | None = None
    limits: Array | None = None  # rows × those variables × (lower, upper)
    labels: Labels = field(default_factory=dict)  # for print

    @property
    def variables(self) -> tuple[Variable, ...]:
        return self.design.variables

    @property
    def names(self) -> list[str]:
        return [variable.name for variable in self.variables]

    @cached_property
    def row_index(self) -> pd.Index:
        if self.sampling.origin is not None:
            return self.index[self.sampling.origin]
        return self.index if self.flow.kept.all() else self.index[self.flow.kept]

    @cached_property
    def origin(self) -> Array:
        """The supplied row behind each row."""
        return (
            np.flatnonzero(self.flow.kept) if self.sampling.origin is None else self.sampling.origin
        )

    @cached_property
    def weights(self) -> Array:
        return np.ones(len(self.y)) if self.sampling.weights is None else self.sampling.weights

    @cached_property
    def counts(self) -> Array:
        """How many people each row is."""
        return np.ones(len(self.y)) if self.sampling.counts is None else self.sampling.counts

    @property
    def people(self) -> Array:
        """The values with a row for each person, from which to take quantiles."""
        return self.values[in_proportion(self.sampling.counts)]

    @cached_property
    def mask_and_lost(self) -> Array:
        """Marks the missing values, with the outcome as the last column."""
        marks = np.empty((len(self.y), len(self.names) + 1), bool, "F")
        marks[:, :-1], marks[:, -1] = np.isnan(self.values), np.isnan(self.y)
        return marks

    @property
    def mask(self) -> Array:
        return self.mask_and_lost[:, :-1]

    @cached_property
    def incomplete(self) -> Array:
        """Marks the variables with a missing value."""
        return np.any(self.mask, axis=0)

    @cached_property
    def modelled(self) -> Array:
        """Marks the variables that are not auxiliary."""
        return np.array([name not in self.auxiliary for name in self.names], bool)

    @property
    def lacks_covariates(self) -> bool:
        """Whether any variable of the formula has a missing value."""
        return bool(np.any(self.incomplete & self.modelled))

    @cached_property
    def lost(self) -> Array:
        """Marks the rows without an outcome."""
        return np.isnan(self.y)

    @property
    def events(self) -> Array:
        """One where the event was observed."""
        return 1.0 * (self.y == 1)

    @cached_property
    def censored_limits(self) -> dict[int, Array]:
        """For each variable with a censored value, the limits of all the rows."""
        if self.limits is None:
            return {}
        pairs = zip(self.censored or (), self.limits.swapaxes(0, 1), strict=True)
        return {self.names.index(name): own for name, own in pairs if np.isfinite(own).any()}

    @property
    def lacks_values(self) -> bool:
        """Whether the outcome or any variable of the formula has a value to impute."""
        return (
            self.lacks_covariates
            or bool(self.lost.any())
            or bool(self.modelled[[*self.censored_limits]].any())
        )

    @property
    def incomplete_names(self) -> list[str]:
        """The variables with a missing value, and then the outcome if it has one."""
        return self.design.names(self.incomplete) + [self.outcome.name] * bool(self.lost.any())

    @cached_property
    def aliased(self) -> Array:
        """Marks the design columns that earlier ones determine wherever they are observed.

        A row without an outcome says nothing of a coefficient, although it gets an imputed one.
        """
        if not self.incomplete_names:  # then the fit itself finds them
            return np.zeros(len(self.design.labels), bool)
        values = self.values[~self.lost] if self.lost.any() else self.values
        return observed_aliases(self.design.matrix(values))

    def is_complete(self, values: Array) -> Array:
        return self.design.is_complete(values)

    def patterns_of(self, values: Array) -> Patterns:
        """Patterns over the formula's variables; auxiliary ones make none."""
        return Patterns.of(np.isnan(values[:, self.modelled]), self.design.names(self.modelled))

    @cached_property
    def patterns(self) -> Patterns:
        return self.patterns_of(self.values)

    def by_variable(self, option: str, settings: Mapping[str, _T]) -> dict[int, _T]:
        """Key an option's dict by the variables' positions."""
        names = self.names
        for name in map(str, settings):
            if name not in names:
                hint = suggestion(name, names)
                if name in self.outcome.sources and name != self.outcome.name:
                    hint = f"It is a part of the outcome, whose name is {self.outcome.name!r}."
                raise OptionError(
                    f"{option} names {name!r}, which is not a covariate of the model. {hint}"
                )
        return {names.index(str(name)): setting for name, setting in settings.items()}

    @property
    def outcome_place(self) -> int:
        """Where the outcome counts as a variable, it comes after the others."""
        return len(self.names)

    @property
    def variables_and_outcome(self) -> list[Variable]:
        return [*self.variables, self.outcome.variable]

    def place(self, option: str, name: str) -> int:
        """Of a variable or the outcome, which an option names."""
        if str(name) == self.outcome.name:
            return self.outcome_place
        (j,) = self.by_variable(option, {name: None})
        return j

    def column(self, j: int) -> Array:
        return self.y if j == self.outcome_place else self.values[:, j]

    def take(self, rows: Array) -> "Dataset":
        """Some of the rows, under the same design."""
        index = self.row_index[rows]
        return dataclasses.replace(
            self,
            values=np.asfortranarray(self.values[rows]),
            y=self.y[rows],
            limits=None if self.limits is None else self.limits[rows],
            marks=None if self.marks is None else self.marks[rows],
            index=index,
            flow=Flow.whole(len(index)),
            notes=(),
            sampling=dataclasses.replace(self.sampling.take(rows), origin=None),
        )

    def apart(self) -> "Dataset":
        """With a row for each person whom the rows count."""
        if self.sampling.counts is None:
            return self
        people = self.take(one_row_each(self.counts, len(self.names)))
        return dataclasses.replace(
            people, sampling=dataclasses.replace(people.sampling, weights=None)
        )

    def within(self, chosen: Array, fate: Fate) -> "Dataset":
        """The marked rows among those supplied, under the same design. The rest get that fate."""
        kept = np.bincount(self.origin[chosen], minlength=len(self.index)) > 0
        rows = np.flatnonzero(chosen)
        return dataclasses.replace(
            self.take(rows),
            index=self.index,
            flow=self.flow.narrowed(kept, fate),
            notes=self.notes,
            sampling=self.sampling.take(rows),
        )

    def with_terms(self, terms: Collection[int]) -> "Dataset":
        """The same rows under fewer terms. Variables that drop out become auxiliary."""
        design = self.design.with_terms(terms)
        right = [term.name for term in design.terms if term.factors]
        right += [name for f in design.offsets if (name := design.factors[f].name).endswith(")")]
        grouping = self.sampling.grouping
        if all(term.factors for term in design.terms) and not self.sampling.is_matched:
            right.insert(0, "0")
        right += [grouping.term] if grouping else []
        formula = (
            self.formula and f"{self.formula.partition('~')[0].strip()} ~ {' + '.join(right) or 1}"
        )
        return dataclasses.replace(self, formula=formula, design=design, auxiliary=design.unused)

    def checked_again(self) -> "Dataset":
        """With the notes on what the gaps leave unidentified made for these rows and terms."""
        others = (note for note in self.notes if note.code not in IDENTIFICATION_CODES)
        found = identification_notes(self.outcome, self.design, self.values, self.y)
        return dataclasses.replace(self, notes=(*others, *found))

    def frame(self, values: Array, y: Array | None = None) -> pd.DataFrame:
        """Completed values and the outcome, with the caller's labels, dtypes and index."""
        columns = {v.name: v.restore(values[:, j]) for j, v in enumerate(self.variables)}
        columns[self.outcome.name] = self.outcome.variable.restore(self.y if y is None else y)
        labels = {str(label): label for label in self.columns}
        order = [name for name in labels if name in columns]
        order = [name for name in columns if name not in labels] + order
        frame = pd.DataFrame({labels.get(name, name): columns[name] for name in order})
        return frame.set_axis(self.row_index)

    @cached_property
    def reader(self) -> RowReader:
        return RowReader(
            self.design, self.formula, self.columns, self.modelled, self.na_values, self.censored
        )

    def read_rows(self, data: object, *, complete_only: bool = False) -> tuple[Array, pd.Index]:
        """The values and index of new rows, or of the training rows if ``data`` is None."""
        if data is None:
            return self.values[self.sampling.firsts], self.row_index[self.sampling.firsts]
        return self.reader.read(data, complete_only=complete_only)

    def read_clusters(self, data: object) -> Array | None:
        """The place among the formula's clusters of each row that ``read_rows`` reads, or -1."""
        grouping, groups = self.sampling.grouping, self.sampling.groups
        if grouping is None or groups is None:
            return None
        if data is None:
            return groups[self.sampling.firsts]
        return cluster_codes(grouping.keys, grouping.name, self.reader.columns_of(data))

    def read_limits(self, data: object) -> Array | None:
        """Those of any censored values, in the rows that ``read_rows`` reads."""
        if data is None:
            return None if self.limits is None else self.limits[self.sampling.firsts]
        return self.reader.limits_of(data)

    def read_scored(self, data: object, complete_only: bool) -> "Dataset":
        """New rows with their outcomes, weights and clusters."""
        if data is None:
            return self.within(~self.lost, Fate.NO_OUTCOME) if self.lost.any() else self
        columns, asked = Columns(data), self.sampling.asked
        if absent := [name for name in self.outcome.sources if name not in columns.positions]:
            raise DataError(
                f"Scoring needs the outcome, but the data have no column {absent[0]!r}."
            )
        if asked is None and (self.sampling.groups is not None or self.sampling.origin is not None):
            raise OptionError(
                "Scoring new rows needs their weights or clusters. Give survey=, groups= or "
                "freq_weights= as the names of columns, not as arrays."
            )
        values, index = self.read_rows(data, complete_only=complete_only)
        counts = self.outcome.read(columns, self.design.scope, self.na_values)
        grouping = self.sampling.grouping
        if grouping and grouping.name in columns.positions and columns[grouping.name].notna().all():
            asked = (asked or {}) | {"groups": grouping.name}
        if isinstance(groups := (asked or {}).get("groups"), str) and _is_constant(columns, groups):
            asked = (asked or {}) | {"groups": None}  # within one cluster, rows are independent
        selecting = Selecting(na_values=self.na_values, **asked or {})  # type: ignore[arg-type]  # checked on reading
        rows, y, sampling, flow = select_rows(columns, counts, selecting, {})
        limits = self.read_limits(data)
        return dataclasses.replace(
            self,
            limits=None if limits is None else limits[rows],
            values=values[rows],
            y=y,
            index=index,
            flow=flow,
            sampling=sampling,
            marks=None,
        )

    def recoded(self, other: "Dataset", rows: Array) -> Array:
        """Rows of another reading of these variables. A level that this one lacks is missing."""
        values = np.array(other.values[rows], order="F")
        for column, ours, theirs in zip(values.T, self.variables, other.variables, strict=True):
            if ours.levels != theirs.levels:
                codes = [
                    ours.levels.index(k) if k in ours.levels else np.nan for k in theirs.levels
                ]
                column[:] = np.append(codes, np.nan)[np.nan_to_num(column, nan=-1).astype(np.intp)]
        self.reader.forgive(values)
        return values

    def read_groups(self, groups: object, used: Array) -> Array:
        """Cluster codes for the training rows, from labels of all supplied or all used rows."""
        if isinstance(groups, str):
            raise OptionError(f"Pass the clusters themselves, as groups=data[{groups!r}].")
        given = aligned_groups(groups, self.index, self.labelled, self.origin, used)
        codes, labels = pd.factorize(given)
        warn_once(label_notes("groups", labels) if labels.dtype.kind not in "fiub" else [])
        if (codes < 0).any():
            raise DataError(f"groups is missing in {(codes < 0).sum()} row(s) used by the fit.")
        if len(np.unique(codes)) < 2:
            raise DataError("groups has one cluster; a cluster covariance needs at least two.")
        return np.unique(codes, return_inverse=True)[1]
