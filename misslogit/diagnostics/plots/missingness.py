"""Plots of where values are missing."""

from collections import Counter
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from misslogit.data.options import check_made_by
from misslogit.data.patterns import pattern_variables
from misslogit.rendering.plotting import BLUE, ORANGE, label_rows, legend, panels, plain, row_layout
from misslogit.rendering.words import labeller

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def plot_patterns(
    table: pd.DataFrame,
    *,
    max_patterns: int = 30,
    labels: object = None,
    ax: "Axes | None" = None,
) -> "Axes":
    """Draw the patterns of missing values as a grid, with the number of rows in each.

    Parameters
    ----------
    table : DataFrame
        What ``pattern_table`` returns, or a result's ``patterns``.
    max_patterns : int, default 30
        The number of patterns to draw, from the most frequent.
    labels : dict, optional
        What to call the variables, as in ``{"bmi": "Body mass index"}``.
    ax : matplotlib.axes.Axes, optional
        The axes to draw on. By default a new figure is made.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that were drawn on.

    Examples
    --------
    >>> from misslogit import datasets, diagnostics
    >>> data = datasets.load_nhanes()
    >>> ax = diagnostics.plot_patterns(diagnostics.pattern_table(data), max_patterns=10)
    """
    check_made_by("pattern_table", table, ["n_missing", "rows", "coverage"])
    shown, totals = table.iloc[:max_patterns], Counter[str]()
    missing = [pattern_variables(label) for label in shown.index]
    for names, rows in zip(missing, shown["rows"], strict=True):
        totals.update(dict.fromkeys(names, rows))
    variables = [name for name, _ in totals.most_common()] or ["(nothing missing)"]
    shown_names = [plain(labeller(labels)(name), 40, 1) for name in variables]
    height = 1.5 + 0.22 * len(shown) + 0.075 * max(map(len, shown_names))
    (ax,) = panels(ax, 1, (max(2.4 + 0.24 * len(variables), 4.0), height))
    from matplotlib import colors, patches

    palette = ["#E8E8E8", ORANGE]
    grid = np.array([[name in names for name in variables] for names in missing], float)
    edges = np.arange(len(variables) + 1) - 0.5, np.arange(len(shown) + 1) - 0.5
    ax.pcolormesh(
        *edges, grid, cmap=colors.ListedColormap(palette), vmin=0, vmax=1, edgecolors="white"
    )
    ax.set_xticks(range(len(variables)), shown_names, rotation=90)
    label_rows(ax, [f"{rows:,}" for rows in shown["rows"]])
    ax.set_ylabel("Rows")
    right = ax.secondary_yaxis("right")
    right.set_yticks(range(len(shown)), [f"{share:.1%}" for share in shown["coverage"]])
    right.set_ylabel("Cumulative share")
    for axis in (ax, right):
        axis.spines[:].set_visible(False)
        axis.tick_params(length=0)
    if len(shown) < len(table):
        ax.set_title(f"The {len(shown)} largest of {len(table):,} patterns", fontsize="medium")
    legend(ax, [patches.Patch(color=colour) for colour in palette], ["Observed", "Missing"])
    return ax


def plot_variables(
    table: pd.DataFrame, *, labels: object = None, ax: "Axes | None" = None
) -> "Axes":
    """Draw the percentage of each variable that is missing, as bars.

    Parameters
    ----------
    table : DataFrame
        What ``variable_table`` returns.
    labels : dict, optional
        What to call the variables, as in ``{"bmi": "Body mass index"}``.
    ax : matplotlib.axes.Axes, optional
        The axes to draw on. By default a new figure is made.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that were drawn on.

    Examples
    --------
    >>> from misslogit import datasets, diagnostics
    >>> data = datasets.load_nhanes()
    >>> ax = diagnostics.plot_variables(diagnostics.variable_table(data))
    """
    check_made_by("variable_table", table, ["missing", "share"])
    shares = 100 * table["share"].sort_values(ascending=False, kind="stable")
    names, height, margin = row_layout(map(labeller(labels), shares.index))
    (ax,) = panels(ax, 1, (4.5, height), margin=margin)
    ax.bar_label(ax.barh(range(len(shares)), shares, color=BLUE), fmt="%.1f", padding=3)
    label_rows(ax, names)
    ax.set(xlabel="Missing (%)", xlim=(0, max(1.15 * shares.max(), 1)))
    return ax
