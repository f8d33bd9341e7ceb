"""Learning curves of a study."""

from collections.abc import Iterable
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from misslogit.arrays import Array
from misslogit.data.options import check_choice
from misslogit.diagnostics.evaluation import OVERALL
from misslogit.rendering.plotting import legend, panels, plain, series_style
from misslogit.rendering.words import labeller
from misslogit.simulation.study import summarize_study

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_TITLES = {
    "excess_misclassification": "Excess misclassification",
    "mae_bayes": "MAE from Bayes probabilities",
    "excess_mcb": "Excess miscalibration",
    "mse_params": "MSE of the slopes",
    "coverage": "Coverage of 95% intervals",
}


def plot_learning_curves(
    study: pd.DataFrame,
    metric: str = "mae_bayes",
    *,
    pattern: str = OVERALL,
    labels: object = None,
    axes: "Iterable[Axes] | None" = None,
) -> Array:
    """Draw a metric of a simulation study against the sample size, with a panel for each scenario.

    The bands reach one standard error either way.

    Parameters
    ----------
    study : DataFrame
        What ``run_study`` returns.
    metric : str, default "mae_bayes"
        One of "excess_misclassification", "mae_bayes", "excess_mcb", "mse_params" and "coverage".
        ``run_study`` defines them.
    pattern : str, default "(overall)"
        The pattern whose test rows are scored, such as "complete" or "x1, x3". The default is all
        the rows.
    labels : dict, optional
        What to call the scenarios and the methods.
    axes : list of matplotlib.axes.Axes, optional
        The axes to draw on, one for each panel. By default a new figure is made.

    Returns
    -------
    ndarray of matplotlib.axes.Axes
        The panels.

    Examples
    --------
    >>> from misslogit import simulation
    >>> study = simulation.run_study(
    ...     "gpmm_mcar", [200, 800], ["mean"], replicates=2, test_size=200, rng=0
    ... )
    >>> axes = simulation.plot_learning_curves(study)
    """
    title = _TITLES[check_choice("metric", metric, _TITLES)]
    table = summarize_study(study, pattern=pattern)
    scenarios = table.index.unique("scenario")
    methods = table.index.unique("method")
    axes, handles = panels(axes, len(scenarios), (3.9, 3.7), columns=3), {}
    for ax, scenario in zip(axes, scenarios, strict=True):
        for method, rows in table.xs(scenario).dropna(subset=metric).groupby("method", sort=False):
            own = rows.droplevel("method").sort_index()
            style = series_style(methods.get_loc(method))
            (handles[method],) = ax.plot(own[metric], markersize=4, linewidth=1.2, **style)
            low, high = (own[metric] + side * own[f"{metric}_se"] for side in (-1, 1))
            ax.fill_between(own.index, low, high, color=style["color"], alpha=0.15, linewidth=0)
        ax.set(xscale="log", xlabel="Training rows", ylabel=title)
        if metric == "mse_params":
            ax.set_yscale("log")
        where = "" if pattern == OVERALL else f", pattern {pattern}"
        ax.set_title(plain(f"{labeller(labels)(scenario)}{where}"), fontsize="medium")
    if handles:
        legend(axes[0], list(handles.values()), map(labeller(labels), handles), 5)
    return np.array(axes)
