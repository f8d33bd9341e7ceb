"""A data set again, under another formula or with what it learns taken from fewer rows."""

import dataclasses
from collections.abc import Mapping

import numpy as np

from misslogit.arrays import Array
from misslogit.data.assembly import OFFSET, learning_rows
from misslogit.data.dataset import Dataset
from misslogit.data.formula.coding import design_from_columns, design_from_terms, finished, written
from misslogit.data.formula.design import Design
from misslogit.data.formula.knots import with_knots_of
from misslogit.data.formula.parsing import parse_formula
from misslogit.data.reading.variables import check_imputable, without_unused_levels
from misslogit.exceptions import DataError, FormulaError


def reformulate(
    data: Dataset, text: str, namespace: Mapping[str, object], first: Design
) -> Dataset:
    """The same rows and variables under another formula. The rest become auxiliary.

    A spline that the ``first`` design has too keeps its knots.
    """
    kept = [each for each in written(data.design, data.design.offsets) if each.name == OFFSET]
    terms = data.design.names(np.any(data.design.term_uses, axis=0))
    not_terms = [*data.auxiliary, *(n for each in kept for n in each.variables if n not in terms)]
    grouping = data.sampling.grouping
    known = [*data.names, *data.outcome.sources, *(grouping.columns if grouping else ())]
    try:
        formula = parse_formula(text, known, namespace, not_terms)
    except FormulaError as error:
        raise FormulaError(
            f"{error} A result holds only the variables that it was fitted with, so name any "
            "others in auxiliary= and fit again."
        ) from None
    same = formula.outcome.code == data.outcome.code or formula.outcome.name == data.outcome.name
    if not same or formula.outcome.variables != data.outcome.sources:
        raise FormulaError(
            f"The outcome must stay {data.outcome.name!r}, which the imputations are for."
        )
    if (grouping and grouping.term) != (formula.grouping and formula.grouping.term):
        raise FormulaError(
            f"The formula must keep {grouping.term}, which the imputations were made with."
            if grouping
            else "The imputations were made without that random intercept or strata(). Fit again."
        )
    formula = with_knots_of(formula, first)
    training, counts = data.design.training, data.design.counts
    design = design_from_terms(formula.terms, formula.scope, data.variables, training, counts)
    design = finished(design, [*kept, *formula.offsets], data.design.scope, data.design.derived)
    design = design.for_grouping(grouping)
    design.check_offsets(data.values, "rows")
    auxiliary = design.unused
    return dataclasses.replace(data, formula=text, design=design, auxiliary=auxiliary)


def relearn(data: Dataset, complete_only: bool) -> Dataset:
    """Some rows as if they had been read alone: with their own levels, centres and knots."""
    if not (np.any(data.y == 0) and np.any(data.y == 1)):
        raise DataError(f"The outcome {data.outcome.name!r} has only one value in these rows.")
    values, found = np.empty_like(data.values), []
    for j, variable in enumerate(data.variables):
        variable, values[:, j] = without_unused_levels(variable, data.values[:, j])
        check_imputable(variable, values[:, j])
        found.append(variable)
    learnt_from: Array | slice = slice(None)
    if complete_only:
        learnt_from = learning_rows(data.is_complete(data.values), data.y, data.outcome.name)
    learning = np.asfortranarray(values[learnt_from])
    counts = None if data.sampling.counts is None else data.sampling.counts[learnt_from]
    old = data.design
    if data.formula is None:
        given = {str(label): label for label in data.columns}
        design = design_from_columns(
            [given[term.name] for term in old.terms], tuple(found), learning
        )
    else:
        terms = [written(old, term.factors) for term in old.terms]
        grouping = data.sampling.grouping
        terms = [[], *terms] if data.sampling.is_matched else terms
        design = design_from_terms(terms, old.scope, tuple(found), learning, counts)
        design = design.for_grouping(grouping)
    design = finished(design, written(old, old.offsets), old.scope, old.derived)
    return dataclasses.replace(data, design=design, values=values)
