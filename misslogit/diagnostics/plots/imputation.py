"""Plots of the sampling behind MICE and SAEM."""

from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from misslogit.arrays import Array
from misslogit.data.options import check_made_by
from misslogit.exceptions import OptionError
from misslogit.rendering.plotting import (
    BLUE,
    GREY,
    ORANGE,
    label_rows,
    legend,
    panels,
    plain,
    series_style,
)
from misslogit.rendering.words import labeller

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MAX_PANELS = 12
_DASHES = ("-", "--", ":")


def _chosen(known: pd.Index, names: str | Sequence[str] | None) -> list[str]:
    chosen = known[:_MAX_PANELS] if names is None else [names] if isinstance(names, str) else names
    if not len(chosen) or not set(chosen) <= set(known):
        raise OptionError(
            f"There is nothing to draw for {list(chosen)}; choose from {known.tolist()}."
        )
    return list(chosen)


def plot_traces(
    traces: pd.DataFrame,
    *,
    names: str | Sequence[str] | None = None,
    labels: object = None,
    axes: "Iterable[Axes] | None" = None,
) -> Array:
    """Draw the course of the imputation chains, to check that they have converged.

    After "mice" it draws the mean and the standard deviation of each chain's imputed values. The
    chains should mingle, without a trend. After "saem" it draws the coefficients.

    Parameters
    ----------
    traces : DataFrame
        The ``traces`` of a fit by "mice" or "saem".
    names : str or list of str, optional
        The variables, or after "saem" the coefficients, to draw. The default is the first 12.
    labels : dict, optional
        What to call the variables, as in ``{"bmi": "Body mass index"}``.
    axes : list of matplotlib.axes.Axes, optional
        The axes to draw on, one for each panel. By default a new figure is made.

    Returns
    -------
    ndarray of matplotlib.axes.Axes
        The panels.

    See Also
    --------
    rhat : Measure convergence by a number.

    Examples
    --------
    >>> from misslogit import MissLogit, datasets, diagnostics
    >>> data = datasets.load_nhanes()
    >>> results = MissLogit.from_formula("diabetes ~ age + bmi", data, n_imputations=3).fit(rng=0)
    >>> axes = diagnostics.plot_traces(results.traces)
    """
    known = isinstance(traces, pd.DataFrame) and "iteration" in [traces.index.name, *traces.columns]
    if not known or traces.empty:
        raise OptionError(
            "Pass results.traces of a fit by 'mice' or 'saem' that had missing values."
        )
    if traces.index.name == "iteration":
        lines = {(name, "Coefficient"): traces[[name]] for name in _chosen(traces.columns, names)}
        columns = 3
    else:
        wide = traces.pivot(index="iteration", columns=["variable", "chain"])
        chosen = _chosen(pd.Index(traces["variable"].unique()), names)
        kinds = {"mean": "Mean imputed", "sd": "SD imputed"}
        lines = {(name, kinds[kind]): wide[kind][name] for name in chosen for kind in kinds}
        columns = 2 if len(chosen) <= 4 else 4
    axes = panels(axes, len(lines), (3.3, 2.2), columns=columns)
    for ax, ((name, quantity), values) in zip(axes, lines.items(), strict=True):
        for k, (_, chain) in enumerate(values.items()):  # seven colours in three kinds of line
            ax.plot(
                chain, color=series_style(k)["color"], linestyle=_DASHES[k // 7 % 3], linewidth=0.9
            )
        ax.set_title(
            plain(labeller(traces.attrs.get("labels"), labels)(name), 34), fontsize="medium"
        )
        ax.set(xlabel="Iteration", ylabel=quantity)
        if quantity != "Coefficient" and len(values) > 1:  # the burn-in, which R-hat leaves out
            end = values.index[len(values) // 2] - 0.5
            ax.axvspan(values.index[0], end, color=GREY, alpha=0.15, linewidth=0)
        ax.locator_params(axis="x", nbins=5, integer=True)
    return np.array(axes)


def plot_imputed(
    table: pd.DataFrame,
    *,
    names: str | Sequence[str] | None = None,
    labels: object = None,
    axes: "Iterable[Axes] | None" = None,
) -> Array:
    """Draw the observed and the imputed distribution of each incomplete variable.

    Parameters
    ----------
    table : DataFrame
        What ``imputed_table`` returns.
    names : str or list of str, optional
        The variables to draw. The default is the first 12.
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
    >>> results = MissLogit.from_formula("diabetes ~ age + bmi", data, n_imputations=3).fit(rng=0)
    >>> axes = diagnostics.plot_imputed(diagnostics.imputed_table(results))
    """
    check_made_by("imputed_table", table, ["left", "observed", "imputed"])
    parts = {name: table.xs(name) for name in _chosen(table.index.unique("variable"), names)}
    levels = max(own["left"].isna().sum() for own in parts.values())
    axes = panels(axes, len(parts), (3.5, max(2.9, 1.2 + 0.24 * levels)), columns=3)
    observed: object
    imputed: object
    for ax, (name, own) in zip(axes, parts.items(), strict=True):
        if own["left"].isna().all():
            rows = np.arange(len(own))
            observed = ax.barh(rows - 0.2, own["observed"], 0.4, color=BLUE, alpha=0.4)
            imputed = ax.barh(
                rows + 0.2, own["imputed"], 0.4, fill=False, edgecolor=ORANGE, linewidth=1.5
            )
            ax.barh(
                rows + 0.2,
                own["highest"] - own["lowest"],
                0.4,
                own["lowest"],
                color=ORANGE,
                alpha=0.2,
            )
            label_rows(ax, [plain(level, 18, 1) for level in own.index])
            ax.set_xlabel("Share")
        else:
            edges = [*own["left"], own["right"].iloc[-1]]
            observed = ax.stairs(own["observed"], edges, fill=True, color=BLUE, alpha=0.4)
            ax.stairs(
                own["highest"], edges, baseline=own["lowest"], fill=True, color=ORANGE, alpha=0.2
            )
            imputed = ax.stairs(own["imputed"], edges, color=ORANGE, linewidth=1.5)
            ax.set(xlabel="Value", ylabel="Share")
        ax.locator_params(axis="x", nbins=5)
        ax.set_title(
            plain(labeller(table.attrs.get("labels"), labels)(name), 30), fontsize="medium"
        )
    from matplotlib.patches import Patch

    handles = [observed, imputed, Patch(color=ORANGE, alpha=0.2, linewidth=0)]
    legend(axes[0], handles, ["Observed", "Imputed", "Range of imputations"])
    return np.array(axes)
