"""Risks and effects of variables: reading what is asked for, checking it, and answering."""

import dataclasses
from collections.abc import Hashable, Iterable, Iterator
from typing import cast

import numpy as np
import pandas as pd

from misslogit.arrays import Array
from misslogit.data.checks.ties import is_function_of, refuse_ties
from misslogit.data.dataset import Dataset
from misslogit.data.formula.design import Design
from misslogit.data.reading.frames import suggestion
from misslogit.data.reading.variables import Variable, read_new_values
from misslogit.exceptions import OptionError
from misslogit.inference.effects.answers import Effects
from misslogit.inference.effects.standardising import SCALES, Standardising
from misslogit.inference.estimates import HypothesisTest
from misslogit.inference.found import Found
from misslogit.inference.rules import Quantities
from misslogit.inference.specification import Specification
from misslogit.numerics.linear import independent_columns
from misslogit.rendering.notes import Note, warn_once
from misslogit.rendering.text import listing, round_values, value_text
from misslogit.rendering.words import labeller

_FEW_VALUES = 8
_MAX_GROUPS = 20
_GRID_POINTS = 20
_RUG_POINTS = 400


def reference_level(design: Design, index: int) -> int:
    """The position of the level that a categorical factor's coding takes as its reference."""
    for product in (product for term in design.terms for product in term.products):
        for f, contrast in zip(product.factors, product.contrasts, strict=True):
            if f == index and contrast is not None and not np.all(np.any(contrast, axis=1)):
                return int(np.argmin(np.any(contrast, axis=1)))
    return 0


def reference_levels(data: Dataset) -> Iterator[tuple[str, bool]]:
    """Each as "g = a", and whether any row has it. After ``refit`` to a subset, none may."""
    design = data.design
    for f, factor in enumerate(design.factors):
        if factor.levels is not None and any(f"{factor.name}[T." in str(k) for k in design.labels):
            place = reference_level(design, f)
            present = bool(np.any(design.evaluate(f, data.values) == place))
            yield f"{factor.name} = {factor.levels[place]}", present


def _position(data: Dataset, option: str, name: object) -> int:
    if not isinstance(name, Hashable) or str(name) not in data.names:
        raise OptionError(
            f"{option} must name a variable of the fit, not a term or a column of the design, and "
            f"{name!r} is none. {suggestion(str(name), data.names)} Any other column must be "
            "added to the formula first."
        )
    return data.names.index(str(name))


def _default_values(data: Dataset, j: int, observed: Array, reference_first: bool) -> Array:
    distinct, design = np.unique(observed), data.design
    if data.variables[j].categorical and reference_first:
        for f, factor in enumerate(design.factors):
            if factor.variables == (j,) and factor.table is not None and factor.levels is not None:
                first = factor.table[distinct.astype(np.intp), 0] == reference_level(design, f)
                return distinct[np.argsort(~first, kind="stable")]
    if data.variables[j].categorical or len(distinct) <= _FEW_VALUES:
        return distinct
    low, high = np.quantile(observed, [0.025, 0.975])
    low, high = (low, high) if high > low else distinct[[0, -1]]
    steps = 10 ** np.floor(np.log10((high - low) / _GRID_POINTS)) * np.array([1, 2, 5, 10])
    step = steps[np.argmax(steps >= (high - low) / _GRID_POINTS / 1.5)]
    step = max(step, 1.0) if np.all(distinct % 1 == 0) else step
    return round_values(step * np.arange(np.ceil(low / step), np.floor(high / step) + 1), step)


def _read_values(variable: Variable, given: object, least: int) -> Array:
    listed = list(given) if isinstance(given, Iterable) and not isinstance(given, str) else [given]
    values = read_new_values(pd.Series(listed), variable, None)
    if (repeated := pd.Series(values).duplicated()).any():
        raise OptionError(
            f"values has {listed[repeated.argmax()]!r} twice. Give each value once. For an effect "
            "the first is the reference, and it needs no row of its own."
        )
    if len(values) < least or np.isnan(values).any():
        count = "two or more" if least == 2 else "one or more"
        raise OptionError(
            f"values must be {count} different values of {variable.name!r}, not {given!r}."
        )
    return values


def _heterogeneity(asked: Standardising, effects: Quantities) -> HypothesisTest | str:
    """The test, or why there is none. A curve is tested at one point for each coefficient."""
    design, groups = asked.found.regressors.design, len(asked.groups)
    values, covs, _ = effects
    count = values.shape[1] // groups
    own = np.flatnonzero(design.term_reach[:, asked.j])
    factors = [design.factors[f] for f in {f for t in own for f in design.terms[t].factors}]
    moved = [f for f in factors if design.depends[list(f.variables), asked.j].any()]
    width = max(sum(max(f.width, len(f.levels or ()) - 1) for f in moved), 1)
    order = np.argsort(np.abs(asked.values[1:] - asked.values[0]), kind="stable")
    points = order[np.unique(np.linspace(count - 1, 0, min(width, count)).round().astype(int))]
    r = np.kron(np.eye(groups)[1:] - np.eye(groups)[:1], np.eye(count)[points])
    rule, within = asked.found.coefficients.rule, r @ covs @ r.T
    if np.isnan(values).any() or len(r) > rule.constraints:
        return (
            "The groups cannot be compared in one test: an effect is missing, or the clusters "
            "are too few."
        )
    varies = np.diag(within.mean(axis=0)) > 1e-10 * np.diag(covs.mean(axis=0)).max()
    if not varies.any():
        return (
            "The model makes this effect the same in every group. To test that, add an interaction."
        )
    kept = independent_columns(within.mean(axis=0) * np.outer(varies, varies), 1e-8)
    test = rule.wald(effects.combined(r[kept]))
    return dataclasses.replace(test, name="Test of an equal effect in every group")


def _notes(asked: Standardising, spec: Specification) -> list[str]:
    data, left_out = spec.rows_used, spec.remarks_on_rows()
    design, label = data.design.as_declared, labeller(data.labels)
    name = label(data.names[asked.j])
    rows = "the rows that the fit used" if left_out else "all rows"
    rows = rows if asked.by is None else "each group's own rows"
    weighted = ", with the survey's weights" if data.sampling.is_survey else ""
    notes = [
        f"{name} is set to each value in turn, and the predictions are averaged over "
        f"{rows}{weighted}. Standard errors include the sampling of the covariates.",
        *left_out,
    ]
    if asked.scale == SCALES[3]:
        notes += filter(None, [spec.dependence.ratio_note])
    elif asked.found.coefficients.spread:
        notes.append("They are also averaged over the random intercept, as for a new cluster.")
    if moved := set(design.names(design.depends[:, asked.j])) - {data.names[asked.j]}:
        notes.append(f"Derived from it, and so changed with it: {listing(sorted(moved))}.")
    if (
        asked.scale
        and asked.by is not None
        and not np.any(design.term_reach[:, asked.j] & design.term_reach[:, asked.by])
    ):
        notes.append(
            f"The formula has no interaction of {name} with {label(data.names[asked.by])}, so "
            "the groups differ only through their other variables and their baseline risk."
        )
    return [*notes, *asked.found.caveats]


def groups_of(found: Found, data: Dataset, j: int, k: int) -> Array:
    """The values of ``by``."""
    groups, name = np.unique(data.values[~data.mask[:, k], k]), data.names[k]
    drawn = np.unique(found.rows(0).values[:, k])
    numeric = not data.variables[k].categorical
    if k == j:
        raise OptionError(
            f"by must be another variable than {name!r}. The effect among those who had one of its "
            "values, such as the treated, is not available."
        )
    if len(groups) < 2 or (numeric and len(drawn) > min(len(groups), _MAX_GROUPS)):
        raise OptionError(
            f"by needs another variable with a few levels, which {name!r} is not. Group it into a "
            "category first, and put that in the formula."
        )
    return groups


def _check_known(data: Dataset, j: int, k: int) -> None:
    """That the model can tell the groups of ``by`` apart."""
    design, name = data.design.as_declared, data.names[k]
    known = np.any(design.term_uses, axis=0)
    computed = not np.any(design.depends[k] & ~design.is_derived & ~known)
    regroups = (is_function_of(data, k, own) for own in np.flatnonzero(known).tolist())
    if not (known[k] or computed or any(regroups)):
        raise OptionError(
            f"by={name!r} is not in the formula, so the model does not know how its groups differ "
            f"in risk. Add it, as in {data.names[j]} * {name}, and fit again."
        )


def _check_movable(data: Dataset, j: int) -> None:
    design, name = data.design.as_declared, data.names[j]
    if not design.term_reach[:, j].any() and not design.offset_uses[j]:
        raise OptionError(f"{name!r} is not in the formula, so the model gives it no effect.")
    if data.aliased[design.column_uses[:, j]].all() and data.aliased.any():
        return  # its effects come out as NaN, with a warning
    refuse_ties(data, j)


def _cautions(name: str, chosen: Array, observed: Array, estimates: Array) -> list[Note]:
    notes, low, high = [], observed.min(), observed.max()
    if (beyond := chosen[(chosen < low) | (chosen > high)]).size:
        text = (
            f"{name} = {listing(map(value_text, beyond), 3)} is outside the data, which run from "
            f"{low:g} to {high:g}."
        )
        notes.append(Note(text, "beyond-data"))
    if np.isnan(estimates).any():
        text = (
            f"Some rows are NaN, because the data cannot tell what that value of {name} does there."
        )
        notes.append(Note(text, "inestimable-value"))
    return notes


def _rug(variable: Variable, observed: Array) -> Array | None:
    if variable.categorical or len(np.unique(observed)) <= _FEW_VALUES:
        return None
    shares = np.linspace(0, 1, min(len(observed), _RUG_POINTS))
    return np.quantile(observed, shares, method="nearest")


def standardised_effects(
    found: Found,
    spec: Specification,
    variable: object,
    values: object,
    by: object,
    scale: str | None,
) -> Effects:
    data = spec.rows_used
    j, k = _position(data, "variable", variable), None if by is None else _position(data, "by", by)
    if scale != SCALES[3]:
        spec.dependence.require_risks(f"scale={scale!r}" if scale else "risks")
    own, column = data.variables[j], data.people[:, j]
    observed = column[~np.isnan(column)]
    _check_movable(data, j)
    if scale == SCALES[3] and not spec.link.gives_odds_ratios:
        raise OptionError("A conditional odds ratio needs link='logit'. Use scale='odds_ratio'.")
    chosen = (
        _default_values(data, j, observed, bool(scale))
        if values is None
        else _read_values(own, values, 1 + bool(scale))
    )
    groups = np.zeros(1)
    if k is not None:
        groups = groups_of(found, data, j, k)
        _check_known(data, j, k)
    levels = chosen if own.categorical else None
    comparable = spec.dependence.comparable(data, data.values[:, j], levels)
    asked = Standardising(found, j, chosen, k, groups, scale, spec.outcomes(), comparable)
    quantities = found.evaluate(asked)
    labels = [own.label(value) for value in chosen[bool(scale) :]]
    index = pd.Index(labels, name=own.name, tupleize_cols=False)
    notes, test = _notes(asked, spec), None
    if k is not None:
        names = [data.variables[k].label(g) for g in groups]
        index = pd.MultiIndex.from_product([names, index], names=[data.names[k], own.name])
        if scale and isinstance(test := _heterogeneity(asked, quantities), str):
            notes, test = [*notes, test], None
    warn_once(loud := _cautions(own.name, chosen, observed, quantities.values))
    return Effects(
        own.name,
        None if k is None else data.names[k],
        scale,
        own.label(chosen[0]) if scale else None,
        cast(HypothesisTest | None, test),
        _rug(own, observed),
        (*(note.text for note in loud), *notes),
        found.coefficients.rule.estimates(index, quantities),
        f"{data.outcome.name} = {data.outcome.event}",
        data.labels,
    )
