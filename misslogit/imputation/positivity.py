"""Violations of positivity: regions of the other variables where one is hardly ever observed."""

from collections.abc import Iterable, Iterator, Sequence

import numpy as np

from misslogit.arrays import Array
from misslogit.data.dataset import Dataset
from misslogit.data.reading.variables import Variable
from misslogit.numerics.linear import some_rows
from misslogit.rendering.notes import Note
from misslogit.rendering.text import listing, round_values

_LEAST_ROWS = 20
_LEAST_SHARE = 0.04  # of all rows, below which a wrong guess there moves no estimate by much
_OBSERVED = 0.025  # the share of the region's values, up to which they are too few to go by
_SAMPLE_ROWS = 20_000
_CUTS = np.linspace(0.01, 0.99, 50)

_Condition = tuple[str, Array]


def _conditions(variable: Variable, values: Array) -> Iterator[_Condition]:
    distinct = np.unique(values)
    if variable.categorical or len(distinct) <= 2:
        for value in distinct:
            yield f"{variable.name} = {variable.label(value)!r}", values == value
            yield f"{variable.name} is not {variable.label(value)!r}", values != value
        return
    for cut in np.unique(round_values(np.quantile(values, _CUTS), values.std())):
        yield f"{variable.name} > {cut:g}", values > cut
        yield f"{variable.name} < {cut:g}", values < cut


def _described(variables: Sequence[Variable], values: Array, region: Array) -> str:
    """By the one or two conditions that overlap most with it."""
    texts, inside, best = [], np.ones(len(region), bool), 0.0
    for _ in range(2):
        options = (
            each for pair in zip(variables, values.T, strict=True) for each in _conditions(*pair)
        )
        overlap, text, rows = max(
            (
                (np.sum(rows & inside & region) / np.sum(rows & inside | region), text, rows)
                for text, rows in options
            ),
            key=lambda option: option[0],
            default=(0.0, "", inside),
        )
        if overlap > best + 0.1:
            texts.append(text)
            inside, best = inside & rows, overlap
    return (
        " and ".join(texts)
        if best > 0.7
        else f"roughly {' and '.join(texts) or 'a mix of the others is extreme'}"
    )


def positivity_notes(
    data: Dataset, values: Array, regions: Iterable[tuple[int, Array]]
) -> list[Note]:
    """``values`` are completed, and each region is a variable and the rows that seldom have it."""
    known = {name for note in data.notes if note.code == "never-observed" for name in note.about}
    variables, sample, parts = data.variables_and_outcome, some_rows(len(data.y), _SAMPLE_ROWS), {}
    for j, rows in regions:
        seen, enough = (
            int(np.sum(~data.mask_and_lost[rows, j])),
            max(_LEAST_ROWS, _LEAST_SHARE * len(data.y)),
        )
        if (
            variables[j].name in known
            or j in parts
            or len(rows) < enough
            or seen > _OBSERVED * len(rows)
        ):
            continue
        region = np.bincount(rows, minlength=len(data.y)) > 0
        depends = np.append(data.design.depends[:, j], False) if j < data.outcome_place else False
        others = np.flatnonzero(~(depends | (np.arange(len(variables)) == j)))
        where = _described(
            [variables[k] for k in others], values[sample][:, others], region[sample]
        )
        parts[j] = (
            f"{variables[j].name!r} is hardly ever observed where {where} "
            f"(in {seen:,} of {len(rows):,} rows)"
        )
    text = (
        f"{listing(parts.values(), 4)}. Its imputations there are extrapolated, and the standard "
        "errors do not show how wrong they may be. Consider leaving those rows out with subset=, "
        "and compare with complete cases."
    )
    return [Note(text, "hardly-observed")] if parts else []
