"""Stepwise search over the terms of a design."""

import dataclasses
from collections.abc import Callable, Collection

import numpy as np
import pandas as pd

from misslogit.arrays import Array
from misslogit.data.dataset import Dataset
from misslogit.data.formula.design import Design
from misslogit.data.reading.frames import suggestion
from misslogit.exceptions import OptionError
from misslogit.inference.coefficients import Coefficients
from misslogit.inference.control import Control
from misslogit.inference.specification import Fit, Recipe, Specification
from misslogit.numerics.linear import solve_positive
from misslogit.rendering.notes import Kind, Note, of_kind
from misslogit.rendering.text import listing
from misslogit.runtime.tasks import run_tasks


def _neighbours(design: Design, current: frozenset[int], fixed: set[int]) -> list[frozenset[int]]:
    """The models one term away in which every interaction still has its lower-order terms."""
    factors = [set(term.factors) for term in design.terms]
    found = []

    for t in sorted(set(range(len(factors))) - fixed):
        if t in current:
            allowed = len(current) > 1 and not any(
                factors[t] < factors[u] or design.leans_on(u, t, current) for u in current
            )
        else:
            allowed = all(u in current for u, lower in enumerate(factors) if lower < factors[t])
        if allowed:
            found.append(current ^ {t})
    return found


def select_terms(
    design: Design,
    score: Callable[[frozenset[int]], float],
    keep: Collection[str],
    control: Control,
) -> frozenset[int]:
    """From all the terms, drop or restore one at a time for as long as the score falls."""
    names = [term.name for term in design.terms]
    for name in keep:
        if name not in names:
            raise OptionError(
                f"keep names {name!r}, which is not a term. {suggestion(name, names)}"
            )
    fixed = {t for t, term in enumerate(design.terms) if term.name in keep or not term.factors}
    current = frozenset(range(len(names)))
    scores: dict[frozenset[int], float] = {}
    while True:
        options = [current, *_neighbours(design, current, fixed)]
        new = [terms for terms in options if terms not in scores]
        found = run_tasks(
            score,
            [(terms,) for terms in new],
            n_jobs=control.n_jobs,
            progress=control.progress,
            label=f"Selecting from {len(current)} terms",
            prefer="threads",
        )
        scores.update(zip(new, found, strict=True))
        best = min(options, key=scores.__getitem__)
        if best == current:
            return current
        current = best


Score = Callable[[frozenset[int]], float]


def _constant(data: Dataset, estimated: Array) -> Array:
    """The coefficients by which a category that is coded in full gives a column of ones."""
    design, found = data.design, np.zeros(len(estimated))
    for t, term in enumerate(design.terms):
        if term.factors and any(product.is_full for product in term.products):
            own = design.slices[t]
            x = design.matrix(data.values, [t]) * estimated[own]
            x = x[~np.isnan(x).any(axis=1)]
            found[own] = np.linalg.lstsq(x, np.ones(len(x)), rcond=None)[0]
            break
    return found


def wald_criterion(
    spec: Specification, coefficients: Coefficients, criterion: str, cov: pd.DataFrame, n: int
) -> Score:
    """The Wald statistic of what a model leaves out of the full one, plus the price of the rest.

    It stands in for the likelihood (Lawless and Singhal, 1978), and allows for missing
    information, clusters and weights, since the covariance does.
    """
    matrix = cov.reindex(index=coefficients.labels, columns=coefficients.labels).to_numpy()
    price = np.log(n) if criterion == "bic" else 2.0
    errors = np.sqrt(np.diag(matrix))
    z = coefficients.params / errors
    correlations = matrix / np.outer(errors, errors)
    estimated = np.isfinite(z)

    constant = _constant(spec.data, estimated) / errors

    def score(terms: frozenset[int]) -> float:
        labels = spec.method.regressors(spec.data.with_terms(terms)).labels
        kept = coefficients.labels.isin(labels)
        out, size = np.flatnonzero(~kept & estimated), np.sum(kept & estimated)
        if not len(out):
            return float(price * size)
        within = correlations[np.ix_(out, out)]
        solved = solve_positive(within, z[out])
        wald = z[out] @ solved
        if not labels.isin(coefficients.labels).all():
            # An intercept replaces the category that stood for one: its levels are equal, not zero.
            free = constant[out]
            wald -= (free @ solved) ** 2 / (free @ solve_positive(within, free))
            size += 1
        return float(wald + price * size)

    return score


def selected(
    full: Fit, chosen: Fit, terms: Collection[int], criterion: str, keep: tuple[str, ...]
) -> Fit:
    """The chosen fit, with a note on the selection and a recipe that repeats it."""
    dropped = [term.name for t, term in enumerate(full.data.design.terms) if t not in terms]
    text = (
        f"Stepwise selection by {criterion.upper()} dropped {listing(dropped) or 'no term'}. "
        "The standard errors and p-values ignore the selection."
    )
    recipe = full.whole_recipe
    earlier = of_kind(full.notes, Kind.METHOD)
    return dataclasses.replace(
        chosen,
        notes=(*chosen.notes, *earlier, Note(text, "stepwise")),
        recipe=recipe and Recipe(recipe.spec, (*recipe.selections, (criterion, keep))),
    )
