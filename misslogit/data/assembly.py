"""The one place where a caller's training data become a Dataset."""

import copy
import dataclasses
import functools
import itertools
import re
from collections.abc import Collection, Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from misslogit.arrays import Array
from misslogit.data.checks.dropout import dropout_notes
from misslogit.data.checks.identification import crowded_factors, identification_notes, level_losses
from misslogit.data.checks.relations import exact_relations, refuse_outcome_twins
from misslogit.data.dataset import Dataset
from misslogit.data.formula.coding import design_from_columns, design_from_terms, finished
from misslogit.data.formula.derived import Recipes
from misslogit.data.formula.design import Design
from misslogit.data.formula.factors import IDENTITY, rows_of
from misslogit.data.formula.knots import with_knots_of_all_rows
from misslogit.data.formula.outcome import Outcome, read_outcome
from misslogit.data.formula.parsing import (
    Formula,
    parse_derived,
    parse_formula,
    refuse_random_effect,
)
from misslogit.data.formula.resolving import Expression
from misslogit.data.formula.scope import Scope, caller_namespace
from misslogit.data.reading.alignment import option_column
from misslogit.data.reading.frames import Columns, as_frame, as_series, has_labels, suggestion
from misslogit.data.reading.limits import (
    Censored,
    at_limits,
    limit_columns,
    with_conventions,
    with_placeholders,
)
from misslogit.data.reading.suspects import row_name_notes
from misslogit.data.reading.variables import Variable, check_imputable, read_variable
from misslogit.data.sampling.clusters import fill_from_clusters, is_cluster_level
from misslogit.data.sampling.rows import Selecting, one_row_each, select_rows
from misslogit.data.sampling.subsets import Subset, read_subset
from misslogit.exceptions import DataError, FormulaError, OptionError
from misslogit.rendering.notes import Note, distinct
from misslogit.rendering.text import listing
from misslogit.rendering.words import merged_labels

OFFSET = "offset"


@dataclass(frozen=True, kw_only=True)
class Reading(Selecting):
    """The options of a model that bear on how its data are read."""

    event: Hashable = None
    offset: object = None
    reserved: Sequence[str] = ()  # further columns that a dot does not stand for
    auxiliary: tuple[str, ...] = ()
    derived: Mapping[str, str] | None = None  # None unless the method can honour relations
    stacked: bool = False  # the rows are several versions of the same ones
    complete_only: bool = False  # learn levels and knots from the complete rows alone
    needs_people: bool = False  # whether a count must become a row for each person
    censored: Censored | None = None
    limits: Array | None = None  # of the supplied rows' censored values, once they are read
    notes: tuple[Note, ...] = ()  # on those limits
    labels: object = None
    marked: tuple[object, ...] = ()  # subsets that the method will ask about

    @property
    def not_terms(self) -> list[str]:
        offset = [self.offset] if isinstance(self.offset, str) else []
        return [
            *self.auxiliary,
            *self.design_columns,
            *offset,
            *self.reserved,
            *limit_columns(self.censored),
        ]

    def with_limits(self, columns: Columns) -> tuple["Reading", Columns]:
        """With any censored values read, and the table with a placeholder for each."""
        censored, notes = with_conventions(columns, self.censored, self.na_values)
        columns, limits = with_placeholders(columns, censored, self.na_values)
        return dataclasses.replace(self, censored=censored, limits=limits, notes=(*notes,)), columns

    def selected(
        self, query: object, columns: Columns, recipes: Recipes, namespace: Mapping[str, object]
    ) -> Subset:
        """A row is undecided too if its censored value could lie on either side."""
        if not isinstance(query, str):
            return read_subset(query, columns, namespace)
        found = [
            read_subset(query, recipes.filled(each, self.na_values), namespace, self.na_values)
            for each in at_limits(columns, self.censored, self.limits, query)
        ]
        inside = np.all([each.inside for each in found], axis=0)
        return Subset(inside, np.any([each.inside | each.undecided for each in found], 0) & ~inside)

    def settled(
        self, columns: Columns, recipes: Recipes, namespace: Mapping[str, object]
    ) -> tuple["Reading", Array | None]:
        """With the subset read, and its mask."""
        if self.subset is None:
            return self, None
        subset = self.selected(self.subset, columns, recipes, namespace)
        return dataclasses.replace(self, subset=subset), subset.inside

    def check(self, columns: Columns, outcome: Collection[str]) -> None:
        named = self.na_values if isinstance(self.na_values, Mapping) else ()
        for option, names in (("auxiliary", self.auxiliary), ("na_values", named)):
            for name in map(str, names):
                if name not in columns.positions and name not in outcome:
                    raise OptionError(
                        f"{option} names {name!r}, which is not a column of the data. "
                        f"{suggestion(name, columns.positions)}"
                    )
        for name in self.auxiliary:
            if name in outcome:
                raise OptionError(f"auxiliary names the outcome {name!r}; leave it out.")


def read_variables(
    columns: Columns,
    names: Sequence[str],
    rows: Array,
    na_values: object,
    categories: Collection[str],
) -> tuple[tuple[Variable, ...], Array, list[Note]]:
    """Read the named columns at the marked rows."""
    values = np.empty((int(rows.sum()), len(names)), order="F")
    variables, notes = [], []
    for j, name in enumerate(names):
        column = columns[name] if rows.all() else columns[name].iloc[rows]
        variable, values[:, j], found = read_variable(
            column, name, na_values=na_values, as_category=name in categories
        )
        check_imputable(variable, values[:, j])
        variables.append(variable)
        notes += found
    return tuple(variables), values, notes


def complete_rows(
    factors: Iterable[Expression], scope: Scope, variables: Sequence[Variable], values: Array
) -> Array:
    """``Design.is_complete``, before there is a design."""
    known = (rows_of(factor, variables, values, scope)[0] for factor in set(factors))
    return functools.reduce(np.logical_and, known, np.ones(len(values), bool))


def learning_rows(complete: Array, y: Array, name: str) -> Array:
    """Those from which a complete-case fit learns its levels, centres and knots."""
    advice = "Use method='mice' or 'saem', which keep incomplete rows."
    if not complete.any():
        raise DataError(f"No row is complete, so there are no complete cases to fit. {advice}")
    if np.ptp(y[complete]) == 0:
        raise DataError(
            f"The outcome {name!r} has only one value in the {complete.sum()} complete row(s). "
            f"{advice}"
        )
    return np.flatnonzero(complete)


def _with_offset(columns: Columns, given: object) -> tuple[Columns, list[Expression]]:
    """The option ``offset=`` as a column of the table."""
    if given is None:
        return columns, []
    column = option_column(given, columns, "offset")
    name = given if isinstance(given, str) else OFFSET
    if not isinstance(given, str) and not (
        name in columns.positions and columns[name].equals(column)
    ):
        name = f"({name})" if name in columns.positions else name
        columns = columns.with_column(name, column.array)
    return columns, [Expression(OFFSET, IDENTITY, (name,))]


def _marks(columns: Columns, recipes: Recipes, reading: Reading) -> Array:
    """rows × subsets: 1 inside, 0 outside, and NaN where a value that decides it is missing."""
    namespace = caller_namespace()
    try:
        found = [reading.selected(each, columns, recipes, namespace) for each in reading.marked]
    except (DataError, OptionError) as error:
        raise type(error)(re.sub(r"\bsubset\b", "where", str(error))) from None
    return np.array([np.where(each.undecided, np.nan, each.inside) for each in found], "f2").T


def _assemble(
    formula: Formula | None,
    text: str | None,
    columns: Columns,
    read: tuple[Outcome, Array, list[Note]],
    labels: Sequence[Hashable],
    recipes: Recipes,
    reading: Reading,
) -> Dataset:
    """Read the covariates and learn the design. ``labels`` are the columns of the model's terms."""
    (outcome, counts, notes), given = read, columns.frame.columns
    rows, y, sampling, flow = select_rows(columns, counts, reading, {})
    if not (np.any(y == 0) and np.any(y == 1)):
        raise DataError(
            " ".join(
                [
                    f"The {len(y)} row(s) that count must have both values of {outcome.name!r}.",
                    *flow.remarks(),
                ]
            )
        )
    ones = () if formula else _ones(columns.frame[list(labels)])
    columns, offsets = _with_offset(columns, reading.offset)
    offsets += formula.offsets if formula else ()
    used = list(
        dict.fromkeys(
            [*(str(k) for k in labels if k not in ones), *(n for e in offsets for n in e.variables)]
        )
    )
    auxiliary = tuple(
        n for n in dict.fromkeys([*reading.auxiliary, *recipes.names]) if n not in used
    )
    if leaked := set(recipes.names) & set(outcome.sources):
        raise OptionError(
            f"derived involves the outcome's {listing(leaked)}; compute it beforehand."
        )
    names = [*used, *auxiliary]
    kept = flow.kept
    variables, values, found = read_variables(
        columns, names, kept, reading.na_values, formula.categories if formula else ()
    )
    if sampling.origin is not None:
        places = (np.cumsum(kept) - 1)[rows]
        is_incomplete = np.isnan(values).any() or np.isnan(y).any() or bool(reading.censored)
        # Each person gets imputations, or a fold, of their own.
        apart = reading.needs_people or (is_incomplete and not reading.complete_only)
        if apart and sampling.counts is not None:
            people = one_row_each(sampling.counts, len(names))
            rows, y, places = rows[people], y[people], places[people]
            sampling = dataclasses.replace(sampling.take(people), weights=None)
        values = values.T.take(places, axis=1).T
    notes = [
        *notes,
        *found,
        *row_name_notes(used),
        *(
            []
            if reading.complete_only or reading.stacked
            else fill_from_clusters(names, values, y, sampling)
        ),
    ]
    derived, found = recipes.apply(variables, values)
    if reading.derived is not None:
        derived, related = exact_relations(variables, values, derived)
        Design(variables, (), (), recipes.scope, values, derived).derive(values, np.isnan(values))
        found += related
    if np.isnan(y).any():
        refuse_outcome_twins(variables, values, y)
    learnt_from: Array | slice = slice(None)
    if reading.complete_only:
        complete = ~np.any(np.isnan(values), axis=1)
        if formula and not complete.all():
            factors = itertools.chain(offsets, *formula.terms)
            complete = complete_rows(factors, formula.scope, variables, values)
        learnt_from = learning_rows(complete, y, outcome.name)
    learning = np.asfortranarray(values[learnt_from])
    times = None if sampling.counts is None else sampling.counts[learnt_from]
    if formula:
        design = design_from_terms(formula.terms, formula.scope, variables, learning, times)
    else:
        design = design_from_columns(labels, variables, learning)
    design = finished(design, offsets, recipes.scope, derived).for_grouping(reading.grouping)
    design.check_offsets(learning, "rows")
    notes += found + level_losses(design) + identification_notes(outcome, design, values, y)
    size = len(y) if sampling.weights is None else round(sampling.weights.sum())
    notes += crowded_factors(design, size) + reading.design_notes(columns, sampling)
    notes += dropout_notes(columns, flow, variables, reading.auxiliary, reading.na_values)
    return Dataset(
        text,
        outcome,
        design,
        values,
        y,
        columns.frame.index.copy(deep=True),
        flow,
        tuple(k for k in given if not formula or str(k) in {*names, outcome.name}),
        auxiliary,
        copy.deepcopy(reading.na_values),
        distinct(notes),
        sampling,
        columns.labelled,
        _marks(columns, recipes, reading)[rows] if reading.marked else None,
        labels=merged_labels(reading.labels),
    )


def _with_limits(data: Dataset, reading: Reading) -> Dataset:
    if (limits := reading.limits) is None or not reading.censored:
        return data
    design = data.design.as_declared
    parts = [name for name in data.outcome.sources if name not in data.names]
    if named := [name for name in parts if name in reading.censored]:
        raise OptionError(
            f"censored is for covariates, and {named[0]!r} is a part of the outcome. Replace each "
            "of its censored cells by a number on the same side of the outcome's cut-off."
        )
    for j in data.by_variable("censored", reading.censored):
        causes = {
            "has fewer than three different values or bands": pd.Series(data.values[:, j]).nunique()
            < 3,
            "is in C()": data.variables[j].categorical,
            "is in the offset": design.offset_uses[j],
            "is in derived=": design.depends[:, j].sum() + design.depends[j].sum() > 2,
            "is constant within clusters": is_cluster_level(data.values[:, j], data.sampling),
        }
        for cause in (cause for cause, holds in causes.items() if holds):
            raise OptionError(f"censored cannot take {data.names[j]!r}, because it {cause}.")
    limits, notes = limits[data.origin], [*data.notes, *reading.notes]
    if idle := [*itertools.compress(reading.censored, np.all(np.isnan(limits[:, :, 0]), axis=0))]:
        text = (
            f"censored= changes nothing for {listing(idle)}, of which every value was taken as "
            "exact or missing. If some are censored, write each with its limit, as in '<0.5'."
        )
        notes.append(Note(text, "nothing-censored"))
    return dataclasses.replace(
        data, censored=dict(reading.censored), limits=limits, notes=(*notes,)
    )


def _refuse_random_slopes(formula: Formula, columns: Columns) -> None:
    """(x | g) is Python's "or" only if both have two values."""
    for each in (each for term in formula.terms for each in term if each.code == "_v0 | _v1"):
        if any(columns[name].nunique() > 2 for name in each.variables):
            refuse_random_effect(f"({each.name})")


def read_formula(
    text: str, data: object, namespace: Mapping[str, object], reading: Reading
) -> Dataset:
    reading, columns = reading.with_limits(Columns(data))
    recipes = Recipes(*parse_derived(reading.derived or {}, columns.positions, namespace))
    columns = recipes.with_columns(columns, reading.na_values)
    try:
        formula = parse_formula(text, columns.positions, namespace, reading.not_terms)
    except FormulaError as error:
        raise FormulaError(f"{error}{columns.header_hint(str(text))}") from None
    _refuse_random_slopes(formula, columns)
    reading = dataclasses.replace(reading, grouping=formula.grouping)
    formula = with_knots_of_all_rows(formula, columns, reading.na_values)
    reading.check(columns, formula.outcome.variables)
    reading, subset = reading.settled(columns, recipes, namespace)
    read = read_outcome(
        formula.outcome, columns, formula.scope, reading.na_values, reading.event, subset
    )
    if reading.impute_outcome and formula.outcome.code.startswith("cbind("):
        raise OptionError("impute_outcome=True needs an outcome of two values, not cbind().")
    used = list(dict.fromkeys(n for term in formula.terms for e in term for n in e.variables))
    return _with_limits(_assemble(formula, text, columns, read, used, recipes, reading), reading)


def _ones(frame: pd.DataFrame) -> list[Hashable]:
    """The label of the first column of ones, if there is one."""
    columns = (frame.iloc[:, j] for j in range(frame.shape[1]))
    return [c.name for c in columns if c.iloc[:1].isin([1]).all() and c.isin([1]).all()][:1]


def _exog_frame(exog: object) -> pd.DataFrame:
    """exog as a frame, named as in statsmodels."""
    frame = exog.to_frame() if isinstance(exog, pd.Series) else as_frame(exog, "exog")
    if not frame.shape[1]:
        raise DataError("exog has no columns.")
    if hasattr(exog, "columns") or isinstance(exog, Mapping | pd.Series):
        return frame
    ones = [frame.columns.get_loc(label) for label in _ones(frame)]
    labels = [f"x{j}" for j in range(1, frame.shape[1] + 1 - len(ones))]
    if ones:
        labels.insert(ones[0], "const")
    return frame.set_axis(labels, axis=1)


def read_arrays(endog: object, exog: object, reading: Reading) -> Dataset:
    """Read (endog, exog) as statsmodels does: every column is a term, and none is added."""
    response = as_series(endog, "endog")
    frame = _exog_frame(exog)
    if len(response) != len(frame):
        raise DataError(f"endog has {len(response)} rows, but exog has {len(frame)}.")
    indexed = [isinstance(given, pd.Series | pd.DataFrame) for given in (endog, exog)]
    if all(indexed) and not response.index.equals(frame.index):
        raise DataError("endog and exog have different indexes. Align them first.")
    columns = Columns(
        frame.set_axis(response.index) if indexed[0] else frame,
        labelled=indexed[0] or has_labels(exog),
    )
    reading, columns = reading.with_limits(columns)
    name = "y" if response.name is None else str(response.name)
    while name in columns.positions:
        name += "_"
    reading.check(columns, [name])
    recipes = Recipes(*parse_derived(reading.derived or {}, columns.positions, caller_namespace()))
    if absent := [name for name in recipes.expressions if name not in columns.positions]:
        raise OptionError(f"derived names {absent[0]!r}, which is not a column of exog.")
    reading, subset = reading.settled(columns, recipes, caller_namespace())
    read = read_outcome(
        Expression(name, IDENTITY, (name,)),
        Columns(response.to_frame(name)),
        Scope({}, {}, ()),
        reading.na_values,
        reading.event,
        subset,
    )
    labels = [label for label in frame.columns if str(label) not in reading.not_terms]
    return _with_limits(_assemble(None, None, columns, read, labels, recipes, reading), reading)
