"""What all plots share. matplotlib is optional, and is imported on first use."""

import re
import textwrap
from collections.abc import Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, TypedDict, cast

import numpy as np
from numpy.typing import ArrayLike

from misslogit.exceptions import OptionError

if TYPE_CHECKING:
    from matplotlib.artist import Artist
    from matplotlib.axes import Axes
    from matplotlib.lines import Line2D

# Okabe and Ito's palette, which stays distinct under colour blindness.
BLUE, ORANGE, GREY = "#0072B2", "#D55E00", "#777777"
_COLOURS = (BLUE, ORANGE, "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
_MARKERS = "osD^vPX*<>hp"
_OURS = "misslogit"  # marks the figures that were made here


class Style(TypedDict):
    color: str
    marker: str


def series_style(position: int) -> Style:
    """A colour and a marker, so that series differ in greyscale too."""
    return {
        "color": _COLOURS[position % len(_COLOURS)],
        "marker": _MARKERS[position % len(_MARKERS)],
    }


def plain(text: object, width: int = 40, lines: int = 2) -> str:
    """A user's name as a label: wrapped at separators, cut short, and not read as mathematics."""
    rest, wrapped = str(text), list[str]()
    while len(rest) > width and len(wrapped) < lines - 1:
        found = re.match(rf".{{{width // 3},{width - 1}}}[ _:](?!,)", rest)
        end = found.end() if found else width
        rest, wrapped = rest[end:], [*wrapped, rest[:end].rstrip()]
    if len(rest) > width:  # keep both ends, since long names tend to differ at the last
        rest = f"{rest[: width // 2]}…{rest[1 - width // 2 :]}"
    return "\n".join([*wrapped, rest]).replace("$", r"\$")


def panels(
    given: Any,
    count: int,
    size: tuple[float, float],
    *,
    columns: int = 1,
    margin: float = 0.0,
    sharey: bool = False,
) -> list["Axes"]:
    """The caller's axes, or a new figure of ``count`` panels that each have ``size`` inches."""
    try:
        from matplotlib import pyplot
    except ImportError as error:
        raise ImportError(
            "Plots need matplotlib. Install it with: pip install matplotlib"
        ) from error
    if given is not None:
        axes = np.ravel(given).tolist()
        if len(axes) != count:
            raise OptionError(f"This plot needs {count} axes, but {len(axes)} were given.")
        return axes
    columns = min(columns, count)
    rows = -(-count // columns)
    figsize = size[0] * columns + margin, size[1] * rows
    figure, grid = pyplot.subplots(
        rows, columns, figsize=figsize, squeeze=False, layout="constrained", sharey=sharey
    )
    figure.set_gid(_OURS)
    for spare in grid.flat[count:]:
        spare.remove()
    for ax in grid.flat[:count]:
        ax.spines[["top", "right"]].set_visible(False)
    return list(grid.flat[:count])


def row_layout(names: Iterable[object], per_row: float = 0.0) -> tuple[list[str], float, float]:
    """Labels for the rows of a plot, and the height and the width in inches that they need."""
    labels = [plain(name) for name in names]
    lines = [line for label in labels for line in label.split("\n")]
    step = max(0.36 if len(lines) > len(labels) else 0.24, per_row)
    return labels, 1.3 + step * len(labels), 0.085 * max(map(len, lines), default=0)


def label_rows(ax: "Axes", labels: Sequence[str]) -> None:
    ax.set_yticks(range(len(labels)), labels)
    ax.set_ylim(len(labels) - 0.5, -0.5)


def share_rows(axes: Sequence["Axes"]) -> None:
    """Give every panel the rows of the first, which a caller's own axes may not share."""
    for ax in axes[1:]:
        if not ax.get_shared_y_axes().joined(ax, axes[0]):
            label_rows(ax, [text.get_text() for text in axes[0].get_yticklabels()])


def intervals(
    ax: "Axes",
    rows: ArrayLike,
    centre: ArrayLike,
    lower: ArrayLike,
    upper: ArrayLike,
    *,
    color: str,
    marker: str,
) -> "Line2D":
    """Points with horizontal intervals. Returns the handle of the points."""
    ax.hlines(rows, lower, upper, color=color, linewidth=1.2)
    return ax.plot(
        np.asarray(centre), np.asarray(rows), linestyle="", markersize=5, color=color, marker=marker
    )[0]


def legend(
    ax: "Axes", handles: Sequence[object], names: Iterable[object], columns: int = 4
) -> None:
    """A legend under the figure, where it can cover nothing; inside a caller's own layout."""
    labels = [re.sub("^_", " _", plain(name, 30)) for name in names]  # or matplotlib hides it
    figure, shown = ax.figure.figure, cast("list[Artist]", handles)
    if figure.get_gid() != _OURS:
        ax.legend(shown, labels, frameon=False, fontsize="small")
        return
    figure.legends.clear()  # of an earlier plot on these axes
    widest = max(len(line) for label in labels for line in label.split("\n"))
    columns = int(np.clip(figure.get_figwidth() // (0.7 + 0.085 * widest), 1, columns))
    figure.legend(shown, labels, loc="outside lower center", ncols=columns, frameon=False)


def curves_on(ax: "Axes") -> list["Line2D"]:
    """The models' curves that have been drawn there, so that the next gets another colour."""
    return [line for line in ax.lines if line.get_gid() == _OURS]


def add_curve(
    ax: "Axes", x: ArrayLike, y: ArrayLike, label: str | None, figure: str = ""
) -> "Line2D":
    """A model's curve, under its label and any figure that sums it up."""
    count = len(curves_on(ax))
    name = (f"Model {count + 1}" if count else "Model") if label is None else label
    dashes = ("-", "--", "-.")[count % 3]
    colour = series_style(count)["color"]
    return ax.plot(x, y, color=colour, linestyle=dashes, gid=_OURS, label=f"{name}{figure}")[0]


def curve_legend(ax: "Axes", others: Mapping[str, object], columns: int = 4) -> None:
    curves = curves_on(ax)
    names = [*(line.get_label() for line in curves), *others]
    legend(ax, [*curves, *others.values()], names, columns)


def footnotes(ax: "Axes", notes: Iterable[str]) -> None:
    """Under the label of the x axis, so that they go wherever the plot goes."""
    if not (lines := [line for note in notes for line in textwrap.wrap(note, 60)]):
        return
    ax.annotate(
        "\n".join(lines),
        (0.5, 0),
        (0, -6),
        xycoords=ax.xaxis.label,
        textcoords="offset points",
        ha="center",
        va="top",
        fontsize="small",
        parse_math=False,
    )
    if (figure := ax.figure.figure).get_gid() == _OURS:
        figure.set_figheight(figure.get_figheight() + 0.1 + 0.14 * len(lines))


def ratio_axis(ax: "Axes", which: str = "x") -> None:
    """A log axis with plain numbers at round ratios."""
    from matplotlib import ticker

    ax.set(**{f"{which}scale": "log"})
    axis = ax.xaxis if which == "x" else ax.yaxis
    low, high = axis.get_view_interval()
    crowded = which == "x" and ax.get_position().width < 0.3
    locator: ticker.Locator
    if high / low < 5:
        locator = ticker.MaxNLocator(3 if crowded else 6, steps=[1, 2, 5, 10])
    else:
        subs = (1, 2, 5) if high / low < (12 if crowded else 300) else (1,)
        locator = ticker.LogLocator(subs=subs, numticks=4 if crowded else 8)
    axis.set_major_locator(locator)
    axis.set_major_formatter(ticker.StrMethodFormatter("{x:.10g}"))
    axis.set_minor_locator(ticker.NullLocator())
