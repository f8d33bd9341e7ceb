"""Exact relations between variables, which would stop chained equations from moving.

If a total and one of its items are both missing in a row, each is imputed as exactly what the
other implies, for ever. A linear relation is honoured if one member can always be computed from
the rest. Any other gets a warning.
"""

import graphlib
import itertools
from collections.abc import Sequence

import numpy as np

from misslogit.arrays import Array
from misslogit.data.formula.design import Derivation
from misslogit.data.formula.factors import observed_rows
from misslogit.data.reading.variables import Variable, two_codes
from misslogit.exceptions import DataError
from misslogit.numerics.linear import (
    column_scales,
    independent_columns,
    inverse_positive,
    some_rows,
    weighted_gram,
)
from misslogit.rendering.notes import Note
from misslogit.rendering.text import listing

_SAMPLE_ROWS = 3000
_SPARE_ROWS = 20
_EXACT = 1e-10  # unexplained share of a variable's variance
_ROUNDED = 2e-3
_FIRST_ROWS = 200
_STUCK = 0.05  # a share of rows, from which it matters that their imputations cannot move
_LEVEL_ROWS = 10


def _explained_by(x: Array, target: int, candidates: Array, limit: float) -> Array | None:
    """The fewest candidates that leave less than ``limit`` of a column unexplained, if any do."""
    own = x[:, [*candidates, target]]
    own = own[~np.isnan(own).any(axis=1)]
    if len(own) < len(candidates) + _SPARE_ROWS or not len(candidates):
        return None
    centres, scales = column_scales(own)
    gram = weighted_gram((own - centres) * scales, np.full(len(own), 1 / len(own)))
    kept = np.flatnonzero(independent_columns(gram[:-1, :-1], 1e-8))
    # Rare values agree by chance.
    varied = min(np.sum(own[:, -1] > own[:, -1].min()), np.sum(own[:, -1] < own[:, -1].max()))
    while len(kept) and varied >= _LEVEL_ROWS:
        inverse = inverse_positive(gram[np.ix_(kept, kept)])
        slopes = inverse @ gram[kept, -1]
        left, losses = 1 - slopes @ gram[kept, -1], slopes**2 / np.diag(inverse)
        if left > limit:
            break
        if left + losses.min() > limit:
            return candidates[kept]
        kept = np.delete(kept, losses.argmin())
    return None


def _linear_rule(values: Array, target: int, sources: Array) -> Derivation | None:
    own = observed_rows(values, (*sources, target))
    centres, scales = column_scales(own)
    z = (own - centres) * scales
    slopes = np.linalg.lstsq(z[:, :-1], z[:, -1], rcond=None)[0] * scales[:-1] / scales[-1]
    slopes = np.array([float(f"{slope:.11g}") for slope in slopes])
    rest = own[:, -1] - own[:, :-1] @ slopes
    if np.ptp(rest) * scales[-1] > 1e-4:
        return None
    code = " + ".join(
        [repr(float(np.median(rest))), *(f"{s!r} * _v{k}" for k, s in enumerate(slopes.tolist()))]
    )
    return Derivation(target, code, tuple(sources.tolist()), declared=False)


def _determines(source: Array, target: Array, categorical: bool) -> bool:
    """Whether a category is a grouping of another's levels, or of a number's range."""
    both = ~np.isnan(source) & ~np.isnan(target)
    source, target = source[both], target[both]
    counts = np.unique(target, return_counts=True)[1]
    if np.sum(counts >= _LEVEL_ROWS) < 2:
        return False
    for rows in (slice(_FIRST_ROWS), slice(None)):  # the first few rule out most pairs
        order = np.argsort(source[rows], kind="stable")
        changes, ties = np.diff(target[order]) != 0, np.diff(source[order]) == 0
        if (changes & ties).any() or not (categorical or changes.sum() < len(counts)):
            return False
    return not categorical or ties.mean() > 0.8


def refuse_outcome_twins(variables: Sequence[Variable], values: Array, y: Array) -> None:
    """A score and the outcome that is cut from it would keep each other at their first guesses."""
    lost = np.isnan(y)
    for variable, column in zip(variables, values.T, strict=True):
        together = np.sum(lost & np.isnan(column))
        if together > _STUCK * lost.sum() and _determines(column, y, variable.categorical):
            raise DataError(
                f"{variable.name!r} decides the outcome, and is missing with it in {together:,} "
                "row(s), so neither can be imputed from the other. Leave it out. Its values at "
                "other visits can be auxiliary variables, in columns of their own."
            )


def exact_relations(
    variables: Sequence[Variable], values: Array, known: tuple[Derivation, ...]
) -> tuple[tuple[Derivation, ...], list[Note]]:
    """The known derivations and those that the data show, and notes on every relation."""
    sample = values[some_rows(len(values), _SAMPLE_ROWS)]
    names = [v.name for v in variables]
    mask, rules, notes = np.isnan(sample), list(known), []
    free = ~np.isin(np.arange(len(names)), [rule.target for rule in known])
    numbers = np.array([not variable.categorical for variable in variables], bool)
    together = mask.T.astype(np.float32) @ mask.astype(np.float32)
    entangled = np.flatnonzero(np.any(together * (1 - np.eye(len(names))) > 0, axis=1))
    # The variable that is missing most often is the one that was computed.
    entangled = entangled[np.lexsort((-entangled, -np.diag(together)[entangled]))].tolist()
    with np.errstate(divide="ignore", invalid="ignore"):
        logs = np.log(np.where(np.any(sample <= 0, axis=0), np.nan, sample))
    stuck: list[set[int]] = []
    for j in (j for j in entangled if free[j]):
        others = np.flatnonzero(free & (np.arange(len(names)) != j))
        lacking = (
            mask[~mask[:, j]][:, others].mean(axis=0)
            if not mask[:, j].all()
            else np.ones(len(others))
        )
        nested = others[(lacking == 0) & numbers[others]]
        usual = others[(lacking < 0.3) & numbers[others]]
        found = []
        if numbers[j]:
            sources = _explained_by(sample, j, nested, _EXACT)
            if sources is not None and together[j, sources].any():
                never_alone = not np.any(
                    np.isnan(values[:, sources]).any(axis=1) & ~np.isnan(values[:, j])
                )
                if never_alone and (rule := _linear_rule(values, j, sources)):
                    rules.append(rule)
                    free[j] = False
                    text = (
                        f"{names[j]!r} is an exact linear function of "
                        f"{listing(names[k] for k in sources)}, so it was computed from them and "
                        "not imputed."
                    )
                    notes.append(Note(text, "relation-found"))
                    continue
            for x, candidates in itertools.product((sample, logs), (nested, usual)):
                found.append(
                    _explained_by(
                        x, j, candidates[~np.isnan(x[:, candidates]).all(axis=0)], _ROUNDED
                    )
                )
        if not numbers[j] or two_codes(values[:, j]) is not None:
            partners = others[together[j, others] > 0]
            found += [
                np.array([k])
                for k in partners
                if _determines(sample[:, k], sample[:, j], not numbers[k])
            ]
        for sources in (each for each in found if each is not None):
            members = {j, *sources.tolist()}
            if (
                np.sum(mask[:, list(members)].sum(axis=1) > 1) >= _STUCK * together[j, j]
                and members not in stuck
            ):
                stuck.append(members)
                break
    if stuck:
        groups = listing((f"({listing(names[k] for k in sorted(each))})" for each in stuck), 5)
        text = (
            f"In {groups}, one variable is an exact or all but exact function of the rest. Where "
            "two are missing together their imputations cannot move. Say which one is computed, "
            "as in "
            "derived={'bmi': 'weight / height ** 2'}, or leave it out."
        )
        notes.append(Note(text, "relation-stuck"))
    order = list(graphlib.TopologicalSorter({r.target: r.variables for r in rules}).static_order())
    return tuple(sorted(rules, key=lambda rule: order.index(rule.target))), notes
