"""A table as a journal sets it: three rules, indented levels, and footnotes."""

import csv
import html
import io
import os
import textwrap
from collections.abc import Sequence
from functools import partial
from pathlib import Path

import pandas as pd

from misslogit.exceptions import OptionError
from misslogit.rendering.display import Displayed
from misslogit.rendering.escaping import latex, markdown, spreadsheet
from misslogit.rendering.layout import Layout
from misslogit.rendering.office import write_excel, write_word
from misslogit.storage.files import write_atomically

_LATEX_WIDTH = 75  # characters, beyond which a table is scaled to the line
_SUFFIXES = (".docx", ".xlsx", ".csv", ".html", ".tex", ".md", ".txt")


class PaperTable(Displayed):
    """A table for a paper, from ``misslogit.tables`` or from a result's ``as_table``.

    Jupyter displays it, and ``save`` writes it for Word, Excel or LaTeX. Your names and levels stay
    plain text in every format.

    Examples
    --------
    >>> from misslogit import datasets, tables
    >>> data = datasets.load_nhanes()
    >>> table = tables.baseline(data, variables=["age", "bmi"])
    >>> table
    Characteristics of the participants
    ---------------------------------------
    Characteristic      Overall (N = 5,098)
    ---------------------------------------
    age, mean (SD)              51.2 (17.7)
    bmi, median (IQR)   28.6 (24.8 to 33.5)
      Missing, n                         88
    ---------------------------------------
    SD, standard deviation; IQR, interquartile range.
    Percentages leave out any missing values.
    """

    def __init__(self, layout: Layout) -> None:
        self._layout = layout

    @property
    def notes(self) -> list[str]:
        """The footnotes."""
        return list(self._layout.notes)

    def to_frame(self) -> pd.DataFrame:
        """Give the cells of the table as a data frame.

        Returns
        -------
        DataFrame
            The cells, as formatted text. The first column holds the variables and their levels.

        Examples
        --------
        >>> from misslogit import datasets, tables
        >>> data = datasets.load_nhanes()
        >>> table = tables.baseline(data, variables=["age", "bmi"])
        >>> table.to_frame()
              Characteristic  Overall (N = 5,098)
        0     age, mean (SD)          51.2 (17.7)
        1  bmi, median (IQR)  28.6 (24.8 to 33.5)
        2         Missing, n                   88
        """
        return pd.DataFrame(self._layout.indented("  "), columns=self._layout.flat_headings)

    def as_text(self) -> str:
        """Give the table as plain text.

        Returns
        -------
        str
            The title, the table and its footnotes, as ``print`` shows them.

        Examples
        --------
        >>> from misslogit import datasets, tables
        >>> data = datasets.load_nhanes()
        >>> table = tables.baseline(data, variables=["age", "bmi"])
        >>> print(table.as_text())
        Characteristics of the participants
        ---------------------------------------
        Characteristic      Overall (N = 5,098)
        ---------------------------------------
        age, mean (SD)              51.2 (17.7)
        bmi, median (IQR)   28.6 (24.8 to 33.5)
          Missing, n                         88
        ---------------------------------------
        SD, standard deviation; IQR, interquartile range.
        Percentages leave out any missing values.
        """
        layout = self._layout
        grid = [
            list(layout.headings),
            *layout.indented("  ", lambda text: " ".join(text.splitlines())),
        ]
        sizes = [max(map(len, column)) for column in zip(*grid, strict=True)]
        upper = []
        for name, start, width in layout.spans:
            sizes[start] += max(len(name) - sum(sizes[start : start + width]) - 3 * (width - 1), 0)
            upper.append(name.center(sum(sizes[start : start + width]) + 3 * (width - 1)))
        head, *body = [
            "   ".join([row[0].ljust(sizes[0]), *map(str.rjust, row[1:], sizes[1:])]).rstrip()
            for row in grid
        ]
        rule = "-" * (sum(sizes) + 3 * (len(sizes) - 1))
        notes = [textwrap.fill(note, max(len(rule), 60)) for note in layout.notes]
        return "\n".join(
            [
                layout.title,
                rule,
                *["   ".join(upper).rstrip()] * bool(upper),
                head,
                rule,
                *body,
                rule,
                *notes,
            ]
        )

    def as_markdown(self) -> str:
        """Give the table as Markdown.

        Returns
        -------
        str
            The title, a pipe table and its footnotes.

        Examples
        --------
        >>> from misslogit import datasets, tables
        >>> data = datasets.load_nhanes()
        >>> table = tables.baseline(data, variables=["age", "bmi"])
        >>> print(table.as_markdown())
        **Characteristics of the participants**
        <BLANKLINE>
        | Characteristic | Overall (N = 5,098) |
        | :-- | --: |
        | age, mean (SD) | 51.2 (17.7) |
        | bmi, median (IQR) | 28.6 (24.8 to 33.5) |
        | &emsp;Missing, n | 88 |
        <BLANKLINE>
        SD, standard deviation; IQR, interquartile range. Percentages leave out any missing values.
        """
        layout = self._layout
        rows = [
            [*map(markdown, layout.flat_headings)],
            [":--", *["--:"] * (len(layout.headings) - 1)],
            *layout.indented("&emsp;", markdown),
        ]
        table = "\n".join(f"| {' | '.join(row)} |" for row in rows)
        return (
            "\n\n".join([f"**{markdown(layout.title)}**", table, *map(markdown, layout.notes)])
            + "\n"
        )

    def as_html(self) -> str:
        """Give the table as HTML.

        Returns
        -------
        str
            A fragment to put in a page, with its styles inline.

        Examples
        --------
        >>> from misslogit import datasets, tables
        >>> data = datasets.load_nhanes()
        >>> table = tables.baseline(data, variables=["age", "bmi"])
        >>> page = f"<h1>Results</h1>{table.as_html()}"
        """
        layout, rule = self._layout, "1px solid currentColor"

        def cell(tag: str, text: str, style: str, span: int = 1) -> str:
            return (
                f'<{tag} colspan="{span}" style="padding:0.2em 0.7em;white-space:nowrap;{style}">'
                f"{html.escape(text)}</{tag}>"
            )

        def line(tag: str, row: Sequence[str], depth: int = 0) -> str:
            indent = 0.7 + 1.2 * depth
            stub = cell(
                tag, row[0], f"text-align:left;white-space:normal;padding-left:{indent:g}em"
            )
            return (
                f"<tr>{stub}{''.join(cell(tag, text, 'text-align:right') for text in row[1:])}</tr>"
            )

        upper = "".join(
            cell("th", name, "text-align:center" + f";border-bottom:{rule}" * bool(name), width)
            for name, _, width in layout.spans
        )
        lines = [
            '<div class="tex2jax_ignore mathjax_ignore" style="overflow-x:auto;font-size:0.9em">',
            f'<table style="border-collapse:collapse;border-top:{rule};border-bottom:{rule}">',
            (
                '<caption style="caption-side:top;text-align:left;font-weight:bold">'
                f"{html.escape(layout.title)}</caption>"
            ),
            (
                f'<thead style="border-bottom:{rule}">'
                f"{f'<tr>{upper}</tr>' * bool(upper)}{line('th', layout.headings)}</thead>"
            ),
            "<tbody>",
            *(
                line("td", row, depth)
                for row, depth in zip(layout.rows, layout.depths, strict=True)
            ),
            "</tbody></table>",
            *(
                (
                    '<p style="font-size:smaller;max-width:60em;margin:0.3em 0">'
                    f"{html.escape(note)}</p>"
                )
                for note in layout.notes
            ),
        ]
        return "\n".join([*lines, "</div>"])

    def as_latex(self) -> str:
        """Give the table as LaTeX.

        Returns
        -------
        str
            A ``table`` environment, which needs the packages booktabs and graphicx.

        Examples
        --------
        >>> from misslogit import datasets, tables
        >>> data = datasets.load_nhanes()
        >>> table = tables.baseline(data, variables=["age", "bmi"])
        >>> print(table.as_latex())
        \\begin{table}[htbp]
        \\caption{Characteristics of the participants}
        ...
        \\end{table}
        """
        layout, spans = self._layout, self._layout.spans
        upper = " & ".join(
            rf"\multicolumn{{{width}}}{{c}}{{{latex(name)}}}" for name, _, width in spans
        )
        rules = "".join(
            rf"\cmidrule(lr){{{start + 1}-{start + width}}}" for name, start, width in spans if name
        )
        tabular = [
            rf"\begin{{tabular}}{{l{'r' * (len(layout.headings) - 1)}}}",
            r"\toprule",
            *[rf"{upper} \\ {rules}"] * bool(spans),
            " & ".join(map(latex, layout.headings)) + r" \\",
            r"\midrule",
            *(" & ".join(row) + r" \\" for row in layout.indented(r"\quad ", latex)),
            r"\bottomrule",
            r"\end{tabular}",
        ]
        if len(self.as_text().split("\n")[1]) > _LATEX_WIDTH:
            tabular = [r"\resizebox{\linewidth}{!}{%", *tabular[:-1], r"\end{tabular}}"]
        notes = [rf"{latex(note)}\par" for note in layout.notes]
        opening = [
            r"\begin{table}[htbp]",
            rf"\caption{{{latex(layout.title)}}}",
            r"\centering\small\setlength{\tabcolsep}{4pt}",
        ]
        return "\n".join(
            [
                *opening,
                *tabular,
                r"\par\smallskip\raggedright\footnotesize",
                *notes,
                r"\end{table}",
                "",
            ]
        )

    def _as_csv(self) -> str:
        layout, file = self._layout, io.StringIO()
        rows = [
            layout.flat_headings,
            *layout.indented("  "),
            [],
            *([note] for note in layout.notes),
        ]
        csv.writer(file).writerows([*map(spreadsheet, row)] for row in rows)
        return "\ufeff" + file.getvalue()  # Excel takes the mark for UTF-8

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the table to a file, in the format that its suffix names.

        Word and Excel files need the extra ``tables``. In a CSV file, a cell that a spreadsheet
        would run as a formula starts with an apostrophe.

        Parameters
        ----------
        path : str or path-like
            The file, whose name ends in .docx, .xlsx, .csv, .html, .tex, .md or .txt.

        Examples
        --------
        >>> from misslogit import datasets, tables
        >>> data = datasets.load_nhanes()
        >>> table = tables.baseline(data, variables=["age", "bmi"])
        >>> table.save("table1.docx")
        """
        target = Path(path).expanduser().resolve()
        if (suffix := target.suffix.lower()) not in _SUFFIXES:
            raise OptionError(
                f"The file's name must end in one of {', '.join(_SUFFIXES)}, not {suffix!r}."
            )
        if suffix in (".docx", ".xlsx"):
            word, excel = partial(write_word, [self._layout]), partial(write_excel, self._layout)
            write_atomically(target, word if suffix == ".docx" else excel)
            return
        page = (
            '<!DOCTYPE html>\n<meta charset="utf-8">\n<title>'
            f"{html.escape(self._layout.title)}</title>\n"
        )
        texts = {
            ".csv": self._as_csv,
            ".html": lambda: page + self.as_html(),
            ".tex": self.as_latex,
            ".md": self.as_markdown,
            ".txt": self.as_text,
        }
        write_atomically(target, lambda file: file.write(texts[suffix]().encode()))


def layout_of(table: PaperTable) -> Layout:
    return table._layout  # noqa: SLF001 (the one door from a table to its cells)


class Tabled:
    """A result that is also a table for a paper."""

    def _paper_layout(self) -> Layout:
        raise NotImplementedError

    def as_table(self) -> PaperTable:
        """Give this as a table for a paper, with its notes.

        Returns
        -------
        PaperTable
            Print it, convert it, or save it.

        Examples
        --------
        >>> import misslogit
        >>> pooled = misslogit.pool([[0.5], [0.7]], [[0.04], [0.04]])
        >>> pooled.as_table().to_frame().iloc[0, 1]
        '0.6000'
        """
        return PaperTable(self._paper_layout())

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write this as a table for a paper, in the format that the file's suffix names.

        Parameters
        ----------
        path : str or path-like
            A file that ends in .docx, .xlsx, .csv, .html, .tex, .md or .txt.

        Examples
        --------
        >>> import misslogit
        >>> misslogit.pool([[0.5], [0.7]], [[0.04], [0.04]]).save("pooled.html")
        """
        self.as_table().save(path)
