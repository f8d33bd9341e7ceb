"""The odds ratios of one or several results, matched row by row."""

import dataclasses
import itertools
from collections.abc import Collection, Iterable, Mapping, Sequence
from functools import cache
from typing import TypeVar, cast

import numpy as np
import pandas as pd

from misslogit.exceptions import OptionError
from misslogit.inference.effects.odds_ratios import Row, Unit, held_notes, unit_rows, units_of
from misslogit.inference.specification import Fit
from misslogit.rendering.text import Label
from misslogit.results.base import fit_of
from misslogit.results.coefficient_fit import CoefficientFit
from misslogit.results.coefficients import check_odds_ratios

Column = dict[tuple[str, ...], Row]
_R = TypeVar("_R")


def by_method(results: Sequence[_R], purpose: str) -> dict[str, _R]:
    """Name results after their methods, and by position too where they share one."""
    methods = [fit_of(each, purpose).spec.method.name for each in results]
    names = [m if methods.count(m) == 1 else f"{m} ({k})" for k, m in enumerate(methods, 1)]
    return dict(zip(names, results, strict=True))


def named_fits(results: object, purpose: str) -> dict[str, CoefficientFit]:
    """One result gets an empty name, and a list is named by method."""
    if isinstance(results, list | tuple):
        results = by_method(results, purpose)
    given = results if isinstance(results, Mapping) and results else {"": results}
    fits = {}
    for name, each in given.items():
        fit = fits[str(name)] = fit_of(each, purpose)
        if not isinstance(fit, CoefficientFit):
            raise OptionError(
                f"{purpose} needs one coefficient vector, which method={fit.spec.method.name!r} "
                "does not have. After 'pbp', pass its pattern_results."
            )
        check_odds_ratios(fit.spec.method.link, True, purpose)
    return cast(dict[str, CoefficientFit], fits)


def differing_events(fits: Mapping[str, Fit], label: Label = str) -> list[str]:
    """A note, if fits that are shown together are not of the same event."""
    outcomes = {name: fit.data.outcome for name, fit in fits.items()}
    events = {name: f"{label(each.name)} = {each.event}" for name, each in outcomes.items()}
    listed = "; ".join(f"{event} in {name}" for name, event in events.items())
    return [f"The events differ: {listed}."] * (len(set(events.values())) > 1)


def held_fixed(fits: Iterable[Fit], label: Label) -> list[str]:
    """The notes of several fits on what their odds ratios hold fixed, each once."""
    return [*dict.fromkeys(n for f in fits for n in held_notes(f.data.design, "odds ratio", label))]


def _units(fit: CoefficientFit) -> list[Unit]:
    """Counts are of the rows used, but a curve is shown at the same values under any method."""
    return units_of(fit.spec, fit.data.people)


def _column(fit: CoefficientFit, rows: Iterable[Row]) -> Column:
    """Without counts if the rows differ between imputations."""
    if fit.rows_vary:
        rows = (dataclasses.replace(row, counts=None) for row in rows if row.key[1:2] != ("",))
    return {row.key: row for row in rows}


def adjusted_column(fit: CoefficientFit, label: Label) -> Column:
    units, design = _units(fit), fit.data.design
    rows = (r for unit in units for r in unit_rows(unit, units, design, fit.coefficients, label))
    return _column(fit, rows)


def crude_column(fit: CoefficientFit, label: Label) -> Column:
    """Each variable alone, or with whatever it interacts with."""
    units, terms, column = _units(fit), fit.data.design.terms, Column()
    unadjusted = cache(fit.unadjusted)
    for unit in units:
        partners = {
            f for term in terms if set(term.factors) & set(unit.factors) for f in term.factors
        }
        partners = {f for other in units if partners & set(other.factors) for f in other.factors}
        kept = frozenset(t for t, term in enumerate(terms) if set(term.factors) <= partners)
        for u, t in itertools.product(kept, set(range(len(terms))) - kept):
            if fit.data.design.leans_on(u, t, kept):
                raise OptionError(
                    f"{terms[u].name} has no crude odds ratio, because its coding rests on "
                    f"{terms[t].name}. Put what they share in the formula as a term of its own."
                )
        design, coefficients = unadjusted(kept)
        column |= _column(fit, unit_rows(unit, units, design, coefficients, label))
    return column


def merged_rows(columns: Collection[Column]) -> list[Row]:
    """Every row once, with each variable's together and its missing values last."""
    rows: Column = {}
    for column in columns:
        # A straight line's "per unit" must show, though another model has a curve there.
        rows |= {
            k: r for k, r in column.items() if k not in rows or len(r.text) > len(rows[k].text)
        }
    seen = dict.fromkeys(key[:end] for key in rows for end in range(1, len(key) + 1))
    ranks: dict[tuple[str, ...], float] = {key: k for k, key in enumerate(seen)}
    for parent in dict.fromkeys(key[:-1] for key in rows if len(key) > 1):
        # Curves that were shown at different values are put in order.
        points = [key for key in rows if key[:-1] == parent]
        values = pd.to_numeric([key[-1] for key in points], "coerce")
        if np.isfinite(values).all() and not any(set(points) <= set(own) for own in columns):
            ranks |= zip(points, values, strict=True)

    def place(key: tuple[str, ...]) -> list[float]:
        last = key[1:2] == ("",), key[1:2] == (":",)  # interactions, and then missing values
        return [ranks[key[:1]], *last, *(ranks[key[:end]] for end in range(2, len(key) + 1))]

    return [rows[key] for key in sorted(rows, key=place)]
