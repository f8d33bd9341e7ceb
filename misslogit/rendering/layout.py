"""The cells of a table for a paper, before any format."""

import itertools
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from misslogit.rendering.text import value_text


@dataclass(frozen=True)
class Layout:
    title: str
    groups: Sequence[str]  # a heading above each column's own; equal neighbours share it
    headings: Sequence[str]
    rows: Sequence[Sequence[str]]
    depths: Sequence[int]
    notes: Sequence[str]

    @classmethod
    def of(cls, title: str, cells: pd.DataFrame, notes: Sequence[str]) -> "Layout":
        """From a frame of text. Each level of its index becomes a column."""
        stubs = cells.index.to_frame(index=False).map(value_text)
        headings = [*(str(name or "") for name in cells.index.names), *map(str, cells.columns)]
        rows = np.hstack([stubs.to_numpy(str), cells.to_numpy(str)]).tolist()
        return cls(title, [""] * len(headings), headings, rows, [0] * len(rows), notes)

    @property
    def spans(self) -> list[tuple[str, int, int]]:
        """Each upper heading, with its first column and its width. Empty if there are none."""
        widths = [(name, len(list(run))) for name, run in itertools.groupby(self.groups)]
        starts = itertools.accumulate((width for _, width in widths), initial=0)
        return [
            (name, start, width) for (name, width), start in zip(widths, starts, strict=False)
        ] * any(self.groups)

    @property
    def flat_headings(self) -> list[str]:
        return [
            f"{group}: {own}" if group else own
            for group, own in zip(self.groups, self.headings, strict=True)
        ]

    def indented(self, indent: str, escape: Callable[[str], str] = str) -> list[list[str]]:
        return [
            [indent * depth + escape(stub), *map(escape, cells)]
            for depth, (stub, *cells) in zip(self.depths, self.rows, strict=True)
        ]
