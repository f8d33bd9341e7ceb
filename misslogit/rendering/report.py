"""A table with its caveats, which displays well in a terminal and in Jupyter."""

import html
from dataclasses import dataclass
from typing import ClassVar

import numpy as np
import pandas as pd

from misslogit.rendering.layout import Layout
from misslogit.rendering.paper import Tabled
from misslogit.rendering.text import number, p_value

_HEADINGS = {
    "coef": "Coefficient",
    "estimate": "Estimate",
    "std err": "SE",
    "P>|t|": "p",
    "pvalue": "p",
    "ci_lower": "CI, lower",
    "ci_upper": "CI, upper",
}


@dataclass(frozen=True, eq=False, repr=False)
class Report(Tabled):
    """A table with notes.

    Attributes
    ----------
    table : DataFrame
        The figures.
    notes : tuple of str
        What they rest on.
    """

    table: pd.DataFrame
    notes: tuple[str, ...]

    _title: ClassVar[str] = "Results"

    def _paper_layout(self) -> Layout:
        def text(cell: object) -> str:
            if isinstance(cell, bool | np.bool_):
                return "yes" if cell else "no"
            return number(cell, 3).replace("nan", "") if isinstance(cell, float) else str(cell)

        cells = self._cells().astype(object).map(text)
        return Layout.of(self._title, cells.rename(columns=_HEADINGS), self.notes)

    def _shown(self) -> pd.DataFrame:
        return self.table

    def _cells(self) -> pd.DataFrame:
        shown = self._shown()
        tests = [name for name in shown if str(name).startswith(("P>", "pvalue"))]
        return shown.assign(**{name: shown[name].map(p_value) for name in tests})

    def __repr__(self) -> str:
        shown = self._cells().to_string(float_format="{:.3f}".format, max_rows=60)
        return "\n".join([shown, *self.notes])

    def _repr_html_(self) -> str:
        shown = self._cells().to_html(float_format="{:.3f}".format, max_rows=60, border=0)
        notes = "".join(f'<p style="max-width:50em">{html.escape(note)}</p>' for note in self.notes)
        return f'<div class="tex2jax_ignore mathjax_ignore">{shown}{notes}</div>'
