"""What the observed values cannot tell, however small a standard error imputation gives it."""

import itertools
from collections.abc import Iterator, Sequence

import numpy as np

from misslogit.arrays import Array
from misslogit.data.formula.design import Design
from misslogit.data.formula.logic import has_logic
from misslogit.data.formula.outcome import Outcome
from misslogit.data.reading.cells import plain
from misslogit.data.reading.variables import Variable, two_codes
from misslogit.numerics.linear import some_rows
from misslogit.rendering.notes import Note
from misslogit.rendering.text import listing

IDENTIFICATION_CODES = ("one-outcome", "never-observed")

_CHANCE = 1e-4  # of so many gaps in one group, if values were missing completely at random
_MANY_LEVELS = 15
_ROWS_PER_LEVEL = 10  # at which a log odds ratio is still about a tenth too large
_MIN_ROWS = 10
_TAIL_SHARE = 0.05
_FEW_VALUES = 6
_SAMPLE_ROWS = 200_000


def _one_outcome_notes(outcome: Outcome, names: Sequence[str], seen: Array, y: Array) -> list[Note]:
    """Imputation would spread such a variable over both outcomes, and find a confident null."""
    events, counts = np.sum(seen & (y > 0)[:, None], axis=0), seen.sum(axis=0)
    lopsided = [name for name, e, n in zip(names, events, counts, strict=True) if e in (0, n)]
    text = (
        f"Observed at only one value of {outcome.name!r}: {listing(lopsided)}. The data say "
        "nothing about its association with the outcome, whatever its standard error."
    )
    return [Note(text, "one-outcome")] if lopsided else []


def level_losses(design: Design) -> list[Note]:
    """Categories that are constant, or that lose a level with the incomplete rows."""
    notes = []
    for factor in (f for f in design.factors if f.levels is not None):
        levels = factor.levels or ()
        variable = design.variables[factor.variables[0]]
        if len(levels) == 1:
            notes.append(
                Note(
                    f"{factor.name} is constant, with one observed level, and has no effect.",
                    "constant-factor",
                )
            )
        elif factor.table is not None and (lost := np.isnan(factor.table[:, 0])).any():
            absent = listing(map(repr, itertools.compress(variable.levels, lost)))
            text = f"No complete row has {variable.name} = {absent}"
            moved = lost[0] and "Treatment" not in factor.code and "relevel" not in factor.code
            effect = (
                f"the reference level is {levels[0]!r} instead"
                if moved
                else "the model says nothing of it"
            )
            notes.append(Note(f"{text}, so {effect}.", "reference-lost" if moved else "level-lost"))
    return notes


def crowded_factors(design: Design, rows: int) -> list[Note]:
    """A coefficient for every few rows biases all the others away from zero (Breslow, 1981)."""
    used, notes = {f for term in design.terms for f in term.factors}, []
    for factor in (design.factors[f] for f in sorted(used)):
        count = len(factor.levels or ())
        if count >= _MANY_LEVELS and rows < _ROWS_PER_LEVEL * count:
            name = design.variables[factor.variables[0]].name
            text = (
                f"{factor.name} has {count:,} levels for {rows:,} rows, which exaggerates the "
                f"other odds ratios. For matched sets write strata({name}), and for clusters (1 | "
                f"{name})."
            )
            notes.append(Note(text, "level-for-few-rows"))
    return notes


def _empty_groups(variable: Variable, values: Array, seen: Array) -> Iterator[tuple[str, int]]:
    """For each column of ``seen``, in turn: the largest group of rows in which it is never seen."""
    known = ~np.isnan(values)
    distinct, codes = np.unique(values[known], return_inverse=True)
    counts = np.bincount(codes)
    for own in seen[known].T:
        empty = np.bincount(codes, own, len(counts)) == 0
        if empty.all():
            yield f"{variable.name} is", int(known.sum())
        elif variable.categorical or len(distinct) <= _FEW_VALUES:
            labels = [variable.label(v) for v in distinct[empty & (counts >= _MIN_ROWS)]]
            yield (
                f"{variable.name} = {listing(map(repr, labels), 4)}",
                int(counts[empty].max(initial=0)),
            )
        else:
            yield max(
                _empty_tail(
                    variable.name,
                    side,
                    distinct[::way],
                    counts[::way],
                    np.bincount(codes, own)[::way],
                )
                for side, way in (("<", 1), (">", -1))
            )[::-1]


def _empty_tail(name: str, side: str, values: Array, counts: Array, seen: Array) -> tuple[int, str]:
    """The rows before the first that is seen, if they end abruptly. A gradual rise is no group."""
    first = int(np.argmax(seen > 0))
    rows = int(counts[:first].sum())
    beside = first + 1 + int(np.searchsorted(np.cumsum(counts[first:]), rows))
    rate = 1 - seen[first:beside].sum() / counts[first:beside].sum()
    abrupt = rows >= _TAIL_SHARE * counts.sum() and rate**rows < _CHANCE**2
    return rows * abrupt, f"{name} {side} {values[first]:g}"


def _cells(design: Design, values: Array) -> Iterator[tuple[Variable, Array]]:
    """Each interaction of categories, as one category."""
    for used in {tuple(np.flatnonzero(row)) for row in design.term_uses if row.sum() > 1}:
        variables = [design.variables[j] for j in used]
        if all(
            v.categorical or two_codes(values[:, j]) is not None
            for j, v in zip(used, variables, strict=True)
        ):
            known = ~np.isnan(values[:, used]).any(axis=1)
            codes = np.full(len(values), np.nan)
            cells, inverse = np.unique(values[known][:, used], axis=0, return_inverse=True)
            codes[known] = inverse.ravel()
            labels = tuple(
                tuple(v.label(x) for v, x in zip(variables, cell, strict=True)) for cell in cells
            )
            yield (
                Variable(
                    f"({', '.join(v.name for v in variables)})", "factor", labels, np.dtype(object)
                ),
                codes,
            )


def _unobserved_groups(design: Design, values: Array, modelled: Array) -> list[Note]:
    """Variables of the model that are never observed in some group that the model tells apart."""
    values = values[some_rows(len(values), _SAMPLE_ROWS)]
    gaps = np.isnan(values).sum(axis=0)
    incomplete = np.flatnonzero(modelled & (gaps >= _MIN_ROWS) & (gaps < len(values)))
    if not len(incomplete):
        return []
    seen = ~np.isnan(values[:, incomplete])
    found: dict[int, str] = {}
    groupings = sorted(np.flatnonzero(modelled), key=lambda j: not design.variables[j].categorical)
    singles = ((j, design.variables[j], values[:, j]) for j in groupings)
    crossed = ((-1, *cell) for cell in _cells(design, values))
    for own, variable, column in itertools.chain(singles, crossed):
        if not variable.categorical and not _ends_are_empty(column, seen):
            continue
        for j, (where, rows) in zip(incomplete, _empty_groups(variable, column, seen), strict=True):
            chance = (
                (gaps[j] / len(values)) ** rows
                * len(incomplete)
                * len(groupings)
                * max(len(variable.levels), 2)
            )
            if j != own and rows >= _MIN_ROWS and chance < _CHANCE:
                found.setdefault(
                    int(j), f"{design.variables[j].name!r} is never observed where {where}"
                )
    text = (
        f"{listing(found.values(), 4)}. The data cannot tell the effect of such a variable from "
        "that of the group, whatever the standard errors say. If it does not apply there, as "
        "when only smokers are asked how much, fill in the zeros or other known values. If it "
        "was not measured there, leave out those rows or that variable."
    )
    return (
        [Note(text, "never-observed", tuple(design.variables[j].name for j in found))]
        if found
        else []
    )


def _one_outcome_in_group(design: Design, values: Array, y: Array) -> list[Note]:
    """A group's own slope needs the variable to be observed at both outcomes there."""
    found = {}
    for term in (term for term in design.terms if len(term.factors) > 1):
        used = sorted({j for f in term.factors for j in design.factors[f].variables})
        for j, g in itertools.permutations(used, 2):
            group, gaps = design.variables[g], np.isnan(values[:, j])
            if not gaps.any() or not (group.categorical or two_codes(values[:, g]) is not None):
                continue
            known = ~np.isnan(values[:, g])
            levels, codes = np.unique(values[known, g], return_inverse=True)
            cells = 2 * codes + y[known].astype(np.intp)
            rows, seen = (
                np.bincount(cells, w, 2 * len(levels)).reshape(-1, 2) for w in (None, ~gaps[known])
            )
            lopsided = np.any((rows >= _MIN_ROWS) & (seen == 0), axis=1) & seen.any(axis=1)
            for level in levels[lopsided]:
                found[j] = (
                    f"{design.variables[j].name!r} where {group.name} = {group.label(level)!r}"
                )
    text = (
        f"Observed at only one value of the outcome: {listing(found.values(), 4)}. The data "
        "cannot tell its effect in that group, whatever the standard errors say."
    )
    return [Note(text, "one-outcome")] if found else []


def identification_notes(outcome: Outcome, design: Design, values: Array, y: Array) -> list[Note]:
    """All that the gaps in these rows leave the formula unable to estimate."""
    used = ~np.isin([variable.name for variable in design.variables], design.unused)
    known = ~np.isnan(y) if np.isnan(y).any() else slice(None)
    if any(has_logic(f.code) for f in design.factors) and design.is_complete(values).all():
        return []  # no term needs the missing values
    return [
        *_one_outcome_notes(
            outcome, design.names(used), ~np.isnan(values[known])[:, used], y[known]
        ),
        *_unobserved_groups(design, values, used),
        *_one_outcome_in_group(design, values[known], y[known]),
    ]


def _ends_are_empty(values: Array, seen: Array) -> bool:
    """A quick screen of a number: whether it has few values, or something is unseen at an end."""
    known = ~np.isnan(values)
    if len(np.unique(values[:2000][known[:2000]])) <= _FEW_VALUES:
        return True
    ends = np.quantile(values[known], [_TAIL_SHARE / 2, 1 - _TAIL_SHARE / 2])
    return not all(seen[rows].any(axis=0).all() for rows in (values <= ends[0], values >= ends[1]))


def unfamiliar_rows(design: Design, values: Array) -> list[Note]:
    """New rows that the model can only extrapolate to."""
    texts, used = [], np.any(design.term_reach, axis=0)
    for j in (j for j, v in enumerate(design.variables) if used[j] and not v.categorical):
        low, high = design.ranges[:, j]
        far = np.abs(values[:, j] - (low + high) / 2) > high - low
        if far.any() and high > low:
            texts.append(
                f"{design.variables[j].name} is far outside its training range of {low:g} to "
                f"{high:g} in {far.sum():,} row(s), such as {values[far, j][0]:g}"
            )
    for term, factors, known in design.cells:
        cells = np.hstack([design.evaluate(f, values) for f in factors])
        cells = cells[~np.isnan(cells).any(axis=1)]
        if new := [cell for cell in map(tuple, np.unique(cells, axis=0)) if cell not in known]:
            levels = (design.factors[f].levels for f in factors)
            shown = [
                plain(x) if own is None else own[int(x)]
                for own, x in zip(levels, new[0], strict=True)
            ]
            texts.append(
                f"{term} has the combination ({listing(map(repr, shown))}), which training never "
                "saw"
            )
    text = f"{'; '.join(texts)}. Check the data: those predictions are extrapolated."
    return [Note(text, "unfamiliar-rows")] if texts else []
