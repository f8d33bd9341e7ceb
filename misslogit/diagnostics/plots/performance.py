"""Plots of how well probabilities do."""

from collections.abc import Iterable
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from misslogit.arrays import Array
from misslogit.data.options import check_choice, check_made_by
from misslogit.data.patterns import pattern_text
from misslogit.diagnostics.cross_validation import CrossValidation
from misslogit.diagnostics.evaluation import Evaluation
from misslogit.diagnostics.scores import SCORES
from misslogit.rendering.plotting import (
    BLUE,
    GREY,
    ORANGE,
    add_curve,
    curve_legend,
    curves_on,
    intervals,
    label_rows,
    legend,
    panels,
    row_layout,
    series_style,
    share_rows,
)
from misslogit.rendering.text import Label, level_text, value_text
from misslogit.rendering.words import labeller, labels_of

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_TITLES = {
    "auc": "AUC",
    "brier": "Brier score",
    "log_loss": "Log loss",
    "misclassification": "Misclassification rate",
    "mcb": "Miscalibration (MCB)",
}


def plot_reliability(
    curve: pd.DataFrame, *, label: str | None = None, ax: "Axes | None" = None
) -> "Axes":
    """Draw a reliability curve with its band, over a histogram of the predictions.

    Parameters
    ----------
    curve : DataFrame
        What ``reliability_curve`` returns.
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
    >>> curve = diagnostics.reliability_curve(y, p, n_resamples=100, rng=0)
    >>> ax = diagnostics.plot_reliability(curve)
    """
    check_made_by("reliability_curve", curve, ["rows", "calibrated"])
    (ax,) = panels(ax, 1, (4.8, 5.2))
    colour = series_style(len(curves_on(ax)))["color"]
    counts, edges = np.histogram(curve.index, 40, (0, 1), weights=curve["rows"])
    bars = ax.stairs(
        0.1 * counts / counts.max() - 0.13,
        edges,
        baseline=-0.13,
        fill=True,
        color=colour,
        alpha=0.4,
    )
    # Only the ends of each flat stretch matter, which keeps a vector file small.
    changes = curve[["calibrated", "lower", "upper"]].diff().ne(0).any(axis=1)
    shown = curve[changes | changes.shift(-1, fill_value=True)]
    band = ax.fill_between(
        shown.index, shown["lower"], shown["upper"], color=colour, alpha=0.2, linewidth=0
    )
    (diagonal,) = ax.plot([0, 1], [0, 1], color=GREY, linestyle="--", linewidth=1)
    marker = "o" if len(curve) <= 30 else ""
    add_curve(ax, shown.index, shown["calibrated"], label).set(marker=marker, markersize=4)
    ax.set(xlim=(-0.02, 1.02), ylim=(-0.13, 1.02), yticks=np.linspace(0, 1, 6))
    ax.set(xlabel="Forecast probability", ylabel="Observed event rate")
    level = (
        f"{level_text(curve.attrs['alpha'])} consistency"
        if "alpha" in curve.attrs
        else "Consistency"
    )
    curve_legend(ax, {f"{level} band": band, "Perfect calibration": diagonal, "Forecasts": bars}, 2)
    return ax


def plot_evaluation(
    evaluation: Evaluation,
    *,
    max_patterns: int = 30,
    labels: object = None,
    axes: "Iterable[Axes] | None" = None,
) -> Array:
    """Draw a model's performance in each pattern of missing values, against the overall figures.

    The three panels show the area under the ROC curve, the Brier score, and the observed less the
    predicted event rate.

    Parameters
    ----------
    evaluation : Evaluation
        What ``evaluate`` returns.
    max_patterns : int, default 30
        The number of patterns to draw, from the most frequent. Every miscalibrated pattern is drawn
        as well.
    labels : dict, optional
        What to call the variables, as in ``{"bmi": "Body mass index"}``.
    axes : list of matplotlib.axes.Axes, optional
        The axes to draw on, one for each panel. By default a new figure is made.

    Returns
    -------
    ndarray of matplotlib.axes.Axes
        The panels.

    Examples
    --------
    >>> from misslogit import MissLogit, datasets, diagnostics
    >>> data = datasets.load_nhanes()
    >>> results = MissLogit.from_formula("diabetes ~ age + bmi", data, method="em").fit()
    >>> axes = diagnostics.plot_evaluation(diagnostics.evaluate(results))
    """
    check_made_by("evaluate", evaluation, Evaluation)
    table = evaluation.table
    table = table[(np.arange(len(table)) <= max_patterns) | table["miscalibrated"]]
    names, height, margin = row_layout(
        f"{pattern_text(label, labeller(labels_of(evaluation), labels))} (n={rows:,})"
        for label, rows in table["rows"].items()
    )
    axes = panels(axes, 3, (2.5, height + 0.5), columns=3, sharey=True, margin=margin)
    gap = table["observed"] - table["predicted"]
    views = {
        f"AUC ({level_text(evaluation.alpha)} CI)": (
            table["auc"],
            table["auc_lower"],
            table["auc_upper"],
        ),
        "Brier score": (table["brier"],) * 3,
        "Observed − predicted rate": (gap,) * 3,
    }
    styles = {False: {"color": BLUE, "marker": "o"}, True: {"color": ORANGE, "marker": "D"}}
    handles = {}
    for ax, (title, columns) in zip(axes, views.items(), strict=True):
        line = ax.axvline(columns[0].iloc[0], color=GREY, linestyle="--", linewidth=1)
        handles["All rows"] = line
        for flagged, style in styles.items():
            rows = np.flatnonzero(table["miscalibrated"] == flagged)
            if len(rows):
                handle = intervals(ax, rows, *(column.iloc[rows] for column in columns), **style)
                handles["Miscalibrated" if flagged else "Pattern, by missing variables"] = handle
        ax.set_xlabel(title)
        ax.locator_params(axis="x", nbins=4)
    label_rows(axes[0], names)
    share_rows(axes)
    if evaluation.in_sample:
        axes[1].set_title("In-sample", fontsize="medium")
    legend(axes[0], list(handles.values()), handles)
    return np.array(axes)


def _plot_centres(scores: pd.DataFrame, name: str, label: Label, ax: "Axes | None") -> "Axes":
    """Each centre's own score, when it was the one left out."""
    table = scores.pivot(index="split", columns="method", values=name)[scores["method"].unique()]
    centres = scores.drop_duplicates("split").sort_values("split")
    texts = (
        f"{value_text(k)} (n={n:,})" for k, n in zip(centres["group"], centres["rows"], strict=True)
    )
    names, height, margin = row_layout(texts)
    (ax,) = panels(ax, 1, (4.8, height + 0.3), margin=margin)
    handles = [
        ax.plot(own, np.arange(len(own)), linestyle="", **series_style(k))[0]
        for k, (_, own) in enumerate(table.items())
    ]
    ax.grid(axis="y", linewidth=0.4)
    label_rows(ax, names)
    ax.set_xlabel(f"{_TITLES[name]}, in the centre that was left out")
    legend(ax, handles, map(label, table.columns))
    return ax


def plot_cross_validation(
    validation: CrossValidation,
    score: str = "auc",
    *,
    labels: object = None,
    ax: "Axes | None" = None,
) -> "Axes":
    """Draw each method's cross-validated score: every split, and the mean with its error.

    The bars reach one standard error either way.

    Parameters
    ----------
    validation : CrossValidation
        What ``cross_validate`` returns.
    score : {"auc", "brier", "log_loss", "misclassification", "mcb"}, default "auc"
        The score to draw.
    labels : dict, optional
        What to call the methods.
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
    >>> validation = diagnostics.cross_validate(
    ...     "diabetes ~ age + bmi", data, methods=["mean", "pbp"], n_splits=3, rng=0
    ... )
    >>> ax = diagnostics.plot_cross_validation(validation, score="brier")
    """
    check_made_by("cross_validate", validation, CrossValidation)
    table, name = validation.table, check_choice("score", score, SCORES)
    if validation.by_group is not None:
        return _plot_centres(validation.scores, name, labeller(labels), ax)
    names, height, margin = row_layout(
        (
            labeller(labels)(method) + " (failed)" * bool(failure)
            for method, failure in table["failure"].items()
        ),
        0.35,
    )
    (ax,) = panels(ax, 1, (4.8, height + 0.3), margin=margin)
    rows = table.index.get_indexer(validation.scores["method"])
    scores = validation.scores[name]
    (splits,) = ax.plot(scores, rows + 0.22, "|", color=GREY, markersize=5)
    centre, error = table[name], table[f"{name}_se"]
    means = intervals(
        ax, range(len(table)), centre, centre - error, centre + error, color=BLUE, marker="o"
    )
    label_rows(ax, names)
    ax.set_xlabel(f"{_TITLES[name]}, out of sample")
    legend(ax, [means, splits], ["Mean ± standard error", "One split"])
    return ax
