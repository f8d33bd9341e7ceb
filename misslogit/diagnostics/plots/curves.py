"""Plots of the ROC, calibration and decision curves."""

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from misslogit.data.options import check_made_by
from misslogit.rendering.plotting import (
    GREY,
    add_curve,
    curve_legend,
    curves_on,
    panels,
    series_style,
)
from misslogit.rendering.text import level_text

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def plot_roc_curve(
    curve: pd.DataFrame, *, label: str | None = None, ax: "Axes | None" = None
) -> "Axes":
    """Draw a receiver operating characteristic (ROC) curve, with its area in the legend.

    Parameters
    ----------
    curve : DataFrame
        What ``roc_curve`` returns.
    label : str, optional
        The model's name in the legend. To compare models, draw each on the same axes.
    ax : matplotlib.axes.Axes, optional
        The axes to draw on. By default a new figure is made.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that were drawn on.

    Examples
    --------
    >>> from misslogit import MissLogit, datasets, diagnostics
    >>> data = datasets.load_nhanes()
    >>> results = MissLogit.from_formula("diabetes ~ age + bmi", data, method="em").fit()
    >>> y, p = data["diabetes"], results.predict()
    >>> ax = diagnostics.plot_roc_curve(diagnostics.roc_curve(y, p))
    """
    check_made_by("roc_curve", curve, ["sensitivity", "specificity"])
    (ax,) = panels(ax, 1, (4.6, 4.8))
    area = f", AUC {curve.attrs['auc']:.3f}" if "auc" in curve.attrs else ""
    add_curve(ax, 1 - curve["specificity"], curve["sensitivity"], label, area)
    (diagonal,) = ax.plot([0, 1], [0, 1], color=GREY, linestyle="--", linewidth=1)
    ax.set(xlim=(-0.02, 1.02), ylim=(-0.02, 1.02), xlabel="1 − specificity", ylabel="Sensitivity")
    curve_legend(ax, {"Chance": diagonal})
    return ax


def plot_smooth_calibration(
    curve: pd.DataFrame, *, label: str | None = None, ax: "Axes | None" = None
) -> "Axes":
    """Draw a smooth calibration curve with its band, over a histogram of the predictions.

    Parameters
    ----------
    curve : DataFrame
        What ``smooth_calibration`` returns.
    label : str, optional
        The model's name in the legend. To compare models, draw each on the same axes.
    ax : matplotlib.axes.Axes, optional
        The axes to draw on. By default a new figure is made.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that were drawn on.

    Examples
    --------
    >>> from misslogit import MissLogit, datasets, diagnostics
    >>> data = datasets.load_nhanes()
    >>> results = MissLogit.from_formula("diabetes ~ age + bmi", data, method="em").fit()
    >>> y, p = data["diabetes"], results.predict()
    >>> ax = diagnostics.plot_smooth_calibration(diagnostics.smooth_calibration(y, p))
    """
    check_made_by("smooth_calibration", curve, ["observed", "rows"])
    (ax,) = panels(ax, 1, (4.8, 5.2))
    top = min(1.05 * max(curve.index.max(), curve["ci_upper"].max()), 1.0)
    grid, earlier = curve.index, curves_on(ax)
    top = max(top, ax.get_xlim()[1] / 1.02) if earlier else top
    colour = series_style(len(earlier))["color"]
    heights = top * (0.1 * curve["rows"] / curve["rows"].max() - 0.13)
    bars = ax.fill_between(
        grid, -0.13 * top, heights, step="mid", color=colour, alpha=0.4, linewidth=0
    )
    bounds = curve["ci_lower"], curve["ci_upper"]
    band = ax.fill_between(grid, *bounds, color=colour, alpha=0.2, linewidth=0)
    (diagonal,) = ax.plot([0, top], [0, top], color=GREY, linestyle="--", linewidth=1)
    ax.set(xlim=(-0.02 * top, 1.02 * top), ylim=(-0.13 * top, 1.02 * top))
    ax.set_yticks([tick for tick in ax.get_yticks() if 0 <= tick <= 1.02 * top])
    ax.set(xlabel="Predicted risk", ylabel="Observed risk")
    index = f", ICI {curve.attrs['ici']:.3f}" if "ici" in curve.attrs else ""
    level = level_text(curve.attrs["alpha"]) + " " if "alpha" in curve.attrs else ""
    add_curve(ax, grid, curve["observed"], label, index)
    curve_legend(ax, {f"{level}CI": band, "Perfect calibration": diagonal, "Predictions": bars}, 2)
    return ax


def plot_decision_curve(
    curve: pd.DataFrame, *, label: str | None = None, ax: "Axes | None" = None
) -> "Axes":
    """Draw a model's net benefit, beside those of treating everybody and nobody.

    Parameters
    ----------
    curve : DataFrame
        What ``decision_curve`` returns.
    label : str, optional
        The model's name in the legend. To compare models, draw each on the same axes.
    ax : matplotlib.axes.Axes, optional
        The axes to draw on. By default a new figure is made.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that were drawn on.

    Examples
    --------
    >>> from misslogit import MissLogit, datasets, diagnostics
    >>> data = datasets.load_nhanes()
    >>> results = MissLogit.from_formula("diabetes ~ age + bmi", data, method="em").fit()
    >>> y, p = data["diabetes"], results.predict()
    >>> ax = diagnostics.plot_decision_curve(diagnostics.decision_curve(y, p))
    """
    check_made_by("decision_curve", curve, ["net_benefit", "treat_all", "treat_none"])
    (ax,) = panels(ax, 1, (5.4, 4.2))
    curve, top = curve.sort_index(), max(float(np.max(curve)), 0.01)
    top = max(top, ax.get_ylim()[1] / 1.08) if curves_on(ax) else top
    add_curve(ax, curve.index, curve["net_benefit"], label)
    (everyone,) = ax.plot(curve["treat_all"], color=GREY, linestyle="--")
    (nobody,) = ax.plot(curve["treat_none"], color=GREY, linestyle=":")
    ax.set(ylim=(-0.2 * top, 1.08 * top), xlabel="Threshold of risk", ylabel="Net benefit")
    curve_legend(ax, {"Treat all": everyone, "Treat none": nobody})
    return ax
