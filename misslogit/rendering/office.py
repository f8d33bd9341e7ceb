"""Tables for Word and Excel. Their libraries are optional, and are imported on first use."""

import importlib
import io
import itertools
from collections.abc import Sequence
from dataclasses import dataclass
from types import ModuleType
from typing import TYPE_CHECKING, Any, BinaryIO

from misslogit.rendering.escaping import office
from misslogit.rendering.layout import Layout

if TYPE_CHECKING:
    from docx.table import _Cell

_LANDSCAPE = 100  # characters across


def _library(module: str, package: str) -> ModuleType:
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise ImportError(
            f"This format needs {package}. Install it with: pip install {package}"
        ) from error


def _widths(layout: Layout) -> list[int]:
    grid = [layout.headings, *layout.indented("  ")]
    return [max(map(len, column)) + 3 for column in zip(*grid, strict=True)]


def _fitted(widths: Sequence[int], line: float) -> tuple[float, list[float]]:
    """The font's size and the columns' lengths, in points. Names may wrap, but figures must not."""
    for size in (9.5, 9.0, 8.5, 8.0, 7.5, 7.0):
        first, *others = (0.62 * size * width for width in widths)
        if sum(others) + min(first, 130) <= line:
            break
    return size, [min(first, max(line - sum(others), 100)), *others]


@dataclass(frozen=True)
class Picture:
    title: str
    png: bytes
    inches: float  # wide


Part = Layout | Picture | str  # of a document. A string is a paragraph


def write_word(parts: Sequence[Part], file: BinaryIO) -> None:
    docx = _library("docx", "python-docx")
    document, points = docx.Document(), docx.shared.Pt
    style, page = document.styles["Normal"], document.sections[0]
    style.font.name, style.font.size = "Times New Roman", points(9.5)
    style.paragraph_format.space_before = style.paragraph_format.space_after = points(1.5)
    style.paragraph_format.line_spacing = 1
    page.left_margin = page.right_margin = points(56)
    if any(isinstance(part, Layout) and sum(_widths(part)) > _LANDSCAPE for part in parts):
        page.orientation = docx.enum.section.WD_ORIENT.LANDSCAPE
        page.page_width, page.page_height = page.page_height, page.page_width
    line = (page.page_width - 2 * page.left_margin) / points(1)
    for count, part in enumerate(parts):
        paragraph = document.add_paragraph()
        paragraph.paragraph_format.space_before = points(14 * bool(count))
        paragraph.paragraph_format.keep_with_next = not isinstance(part, str)
        paragraph.add_run(
            office(part if isinstance(part, str) else part.title)
        ).bold = not isinstance(part, str)
        if isinstance(part, Picture):
            document.add_picture(io.BytesIO(part.png), points(min(72 * part.inches, line)))
        elif isinstance(part, Layout):
            _add_table(docx, document, part, line)
    document.save(file)


def _add_table(docx: ModuleType, document: Any, layout: Layout, line: float) -> None:
    points, element, name = docx.shared.Pt, docx.oxml.OxmlElement, docx.oxml.ns.qn
    widths = _widths(layout)
    above = int(bool(layout.spans))
    table = document.add_table(above + 1 + len(layout.rows), len(widths))
    table.autofit = False
    size, lengths = _fitted(widths, line)
    grid = [list(row.cells) for row in table.rows]
    for k, column in enumerate(table.columns):
        column.width = points(lengths[k])
        for cells in grid:
            cells[k].width = column.width

    def fill(cell: "_Cell", text: str, align: int, bold: bool, rules: Sequence[str]) -> None:
        run = cell.paragraphs[0].add_run(office(text))
        run.bold, run.font.size = bold, points(size)
        cell.paragraphs[0].alignment = docx.enum.text.WD_ALIGN_PARAGRAPH(align)
        borders = element("w:tcBorders")
        borders.extend(
            element(f"w:{side}", {name("w:val"): "single", name("w:sz"): "6"}) for side in rules
        )
        cell._tc.get_or_add_tcPr().append(borders)  # noqa: SLF001 (python-docx has no borders)

    for text, start, width in layout.spans:
        fill(
            grid[0][start].merge(grid[0][start + width - 1]),
            text,
            1,
            True,
            ["top", "bottom"][: 1 + bool(text)],
        )
    for count, row in enumerate([layout.headings, *layout.rows]):
        rules = ["top"] * (not count and not above) + ["bottom"] * (count in (0, len(layout.rows)))
        for k, text in enumerate(row):
            fill(grid[above + count][k], text, 2 * bool(k), not count, rules)
        if count:
            grid[above + count][0].paragraphs[0].paragraph_format.left_indent = points(
                10 * layout.depths[count - 1]
            )
    for row in table.rows[: above + 1]:  # repeated on each page
        row._tr.get_or_add_trPr().append(element("w:tblHeader"))  # noqa: SLF001 (likewise)
    for note in layout.notes:
        document.add_paragraph().add_run(office(note)).font.size = points(min(size, 8.5))


def write_excel(layout: Layout, file: BinaryIO) -> None:
    openpyxl = _library("openpyxl", "openpyxl")
    book, styles, widths = openpyxl.Workbook(), openpyxl.styles, _widths(layout)
    sheet, top = book.active, 2 + bool(layout.spans)

    def put(
        row: int, start: int, width: int, text: str, *, bold: bool = False, **alignment: object
    ) -> None:
        cell = sheet.cell(row, start + 1, office(text) or None)
        if text:  # without this, a level that begins with = would be a formula
            cell.data_type, cell.quotePrefix = "s", text[0] in "=+-@"
        cell.font = styles.Font(bold=bold)
        cell.alignment = styles.Alignment(**alignment)
        cell.number_format = "@"
        if width > 1:
            sheet.merge_cells(None, row, start + 1, row, start + width)

    put(1, 0, len(widths), layout.title, bold=True)
    for text, start, width in layout.spans:
        put(2, start, width, text, bold=True, horizontal="center")
    for count, (row, depth) in enumerate(
        zip([layout.headings, *layout.rows], [0, *layout.depths], strict=True)
    ):
        for k, text in enumerate(row):
            put(
                top + count,
                k,
                1,
                text,
                bold=not count,
                horizontal="right" if k else "left",
                indent=depth * (not k),
            )
    for row_number, k in itertools.product((1, top, top + len(layout.rows)), range(len(widths))):
        sheet.cell(row_number, k + 1).border = styles.Border(bottom=styles.Side("thin"))
    for row_number, note in enumerate(layout.notes, top + len(layout.rows) + 1):
        put(row_number, 0, len(widths), note, wrap_text=True, vertical="top")
        sheet.row_dimensions[row_number].height = 15 * (1 + len(note) // sum(widths))
    for k, width in enumerate(widths, 1):
        sheet.column_dimensions[openpyxl.utils.get_column_letter(k)].width = width
    book.save(file)
