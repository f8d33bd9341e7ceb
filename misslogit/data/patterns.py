"""Missingness patterns: which variables each row lacks."""

import ast
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from misslogit.arrays import Array
from misslogit.numerics.gaussian import group_rows, rows_by_group

COMPLETE = "complete"

_PLAIN_NAME = re.compile(f"(?!{COMPLETE}$)[^,'\"]+")


def pattern_label(names: Sequence[str], mask: Array) -> str:
    """The missing variables joined by commas. A name that could mislead is quoted."""
    missing = [names[j] for j in np.flatnonzero(mask).tolist()]
    return (
        ", ".join(name if _PLAIN_NAME.fullmatch(name) else repr(name) for name in missing)
        or COMPLETE
    )


def pattern_variables(label: str) -> list[str]:
    """The names in a label."""
    found = re.findall(r"""('(?:[^'\\]|\\.)*'|"(?:[^"\\]|\\.)*"|[^,]+)(?:, |$)""", label)
    names = [ast.literal_eval(name) if name[0] in "'\"" else name for name in found]
    return [] if label == COMPLETE else names


@dataclass(frozen=True)
class Patterns:
    """The patterns of some rows, the most frequent first."""

    names: tuple[str, ...]
    masks: Array  # patterns × variables, True for missing
    of_row: Array
    counts: Array

    @classmethod
    def of(cls, mask: Array, names: Sequence[str]) -> "Patterns":
        masks, inverse = group_rows(mask)
        counts = np.bincount(inverse, minlength=len(masks))
        order = np.lexsort((masks.sum(axis=1), -counts))
        return cls(tuple(names), masks[order], np.argsort(order)[inverse], counts[order])

    def label(self, pattern: int) -> str:
        return pattern_label(self.names, self.masks[pattern])

    @cached_property
    def labels(self) -> pd.Index:
        return pd.Index([self.label(k) for k in range(len(self.masks))], name="pattern")

    @cached_property
    def rows(self) -> list[Array]:
        """The row numbers of each pattern."""
        return rows_by_group(self.of_row, len(self.masks))[: len(self.masks)]

    def totals(self, values: Array) -> Array:
        return np.bincount(self.of_row, values, len(self.masks))

    def table(self, y: Array | None = None, frequencies: Array | None = None) -> pd.DataFrame:
        counts = self.counts if frequencies is None else self.totals(frequencies).astype(int)
        columns = {"n_missing": self.masks.sum(axis=1), "rows": counts}
        if y is not None:
            events = y if frequencies is None else y * frequencies
            columns["events"] = self.totals(events).astype(int)
        columns["share"] = counts / counts.sum()
        columns["coverage"] = np.cumsum(counts) / counts.sum()
        return pd.DataFrame(columns, index=self.labels)


def match_patterns(known: Array, mask: Array) -> Array:
    """For each row of a mask, its position among the known patterns, or -1."""
    distinct, inverse = group_rows(np.vstack([known, mask]))
    position = np.full(len(distinct), -1)
    position[inverse[: len(known)]] = np.arange(len(known))
    return position[inverse[len(known) :]]


def pattern_text(label: str, rename: Callable[[object], str]) -> str:
    """A pattern's label with other names for its variables."""
    names = pattern_variables(label)
    return label if names == [*map(rename, names)] else ", ".join(map(rename, names))
