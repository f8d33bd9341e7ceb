"""Plots of coefficients across models, patterns and shifts."""

from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from misslogit.arrays import Array
from misslogit.data.options import check_made_by
from misslogit.data.patterns import pattern_text
from misslogit.diagnostics.comparison import Comparison
from misslogit.diagnostics.sensitivity import TippingPoint
from misslogit.exceptions import OptionError
from misslogit.inference.effects.answers import TITLES
from misslogit.outcome.links import LINKS
from misslogit.rendering.plotting import (
    BLUE,
    GREY,
    ORANGE,
    footnotes,
    intervals,
    label_rows,
    legend,
    panels,
    plain,
    ratio_axis,
    row_layout,
    series_style,
    share_rows,
)
from misslogit.rendering.text import level_text
from misslogit.rendering.words import is_basis, labeller, labels_of

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_ESTIMATE = ["ci_lower", "ci_upper"]


def _chosen_terms(
    table: pd.DataFrame, terms: str | Sequence[str] | None, default: list[str]
) -> list[str]:
    known = table.index.unique("term")
    default = [term for term in default if not is_basis(term)]
    chosen = default if terms is None else [terms] if isinstance(terms, str) else list(terms)
    if any(map(is_basis, chosen or known)):
        raise OptionError(
            "A spline's own coefficients are not odds ratios of anything. Draw the curve with "
            "plot_forest or plot_effects."
        )
    if not chosen or not set(chosen) <= set(known):
        raise OptionError(f"terms must name some of {known.tolist()}, not {chosen}.")
    return chosen


def plot_comparison(
    comparison: Comparison,
    *,
    terms: str | Sequence[str] | None = None,
    labels: object = None,
    ax: "Axes | None" = None,
) -> "Axes":
    """Draw the odds ratios of several fits as a forest plot.

    Probit coefficients are drawn as they are.

    Parameters
    ----------
    comparison : Comparison
        What ``compare`` returns.
    terms : str or list of str, optional
        The coefficients to draw. The default is all but the intercept.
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
    >>> from misslogit import MissLogit, datasets, diagnostics
    >>> data = datasets.load_nhanes()
    >>> fits = [MissLogit.from_formula("diabetes ~ sex + bmi", data, m).fit() for m in ("cc", "em")]
    >>> ax = diagnostics.plot_comparison(diagnostics.compare(fits))
    """
    check_made_by("compare", comparison, Comparison)
    table, models = comparison.table, list(comparison.nobs)
    slopes = [term for term in table.index.unique("term") if term not in ("Intercept", "const")]
    terms, scale = _chosen_terms(table, terms, slopes), table.columns[0]
    names, height, margin = row_layout(
        map(labeller(labels_of(comparison), labels), terms), 0.12 * len(models) + 0.14
    )
    (ax,) = panels(ax, 1, (5.0, height + 0.2 * len(models) ** 0.5), margin=margin)
    values = table[[scale, *_ESTIMATE]]
    values = np.exp(values.clip(-30, 30)) if scale == "coef" else values
    handles = []
    for k, model in enumerate(models):
        own = values.xs(model, level="model").reindex(terms)
        rows = np.arange(len(terms)) + 0.7 * ((k + 0.5) / len(models) - 0.5)
        handles.append(intervals(ax, rows, *own.to_numpy().T, **series_style(k)))
    for row in range(0, len(terms), 2):
        ax.axhspan(row - 0.5, row + 0.5, color="#F3F3F3", linewidth=0, zorder=0)
    ratios = scale != "probit coef"
    ax.axvline(float(ratios), color=GREY, linestyle="--", linewidth=1)
    if ratios:
        ratio_axis(ax)
    ax.set_xlabel(
        f"{'Odds ratio' if ratios else 'Probit coefficient'} ({level_text(comparison.alpha)} CI)"
    )
    label_rows(ax, names)
    legend(ax, handles, models)
    curves = ["Splines are left out. plot_forest shows them."] * any(map(is_basis, slopes))
    footnotes(ax, [*comparison.notes[1:], *curves])
    return ax


def plot_pattern_coefficients(
    table: pd.DataFrame,
    *,
    terms: str | Sequence[str] | None = None,
    max_patterns: int = 30,
    labels: object = None,
    axes: "Iterable[Axes] | None" = None,
) -> Array:
    """Draw the coefficients of a pattern-by-pattern fit, with a panel for each term.

    The dashed line is at zero, or at one for odds ratios.

    Parameters
    ----------
    table : DataFrame
        The ``summary_frame()`` of a fit by ``method="pbp"``.
    terms : str or list of str, optional
        The coefficients to draw. The default is the first 12.
    max_patterns : int, default 30
        The number of patterns to draw, from the most frequent.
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
    >>> results = MissLogit.from_formula("diabetes ~ age + bmi", data, method="pbp").fit()
    >>> axes = diagnostics.plot_pattern_coefficients(results.summary_frame(), terms="age")
    """
    if not isinstance(table, pd.DataFrame) or table.index.names != ["pattern", "term"]:
        raise OptionError("Pass results.summary_frame() of a fit by method='pbp'.")
    if table.empty:
        raise OptionError("No pattern has its own fit, so there is nothing to draw.")
    terms = _chosen_terms(table, terms, table.index.unique("term")[:12].tolist())
    patterns = table.index.unique("pattern")[:max_patterns]
    scale = table.columns[0]
    names, height, margin = row_layout(
        pattern_text(pattern, labeller(labels)) for pattern in patterns
    )
    columns = -(-len(terms) // -(-len(terms) // 6))
    axes = panels(axes, len(terms), (1.9, height), columns=columns, sharey=True, margin=margin)
    for ax, term in zip(axes, terms, strict=True):
        own = table.xs(term, level="term").reindex(patterns)[[scale, *_ESTIMATE]]
        ax.axvline(float(scale == "odds ratio"), color=GREY, linestyle="--", linewidth=1)
        intervals(ax, range(len(patterns)), *own.to_numpy().T, color=BLUE, marker="o")
        ax.set_title(plain(labeller(labels)(term), 20, 3), fontsize="medium")
        level = f" ({level_text(table.attrs['alpha'])} CI)" if "alpha" in table.attrs else ""
        what = "Odds ratio" if scale == "odds ratio" else "Coefficient"
        ax.set_xlabel(what + level + "\nbeyond the base, per SD" * ("departures" in table.attrs))
        if scale == "odds ratio":
            ratio_axis(ax)
        else:
            ax.locator_params(axis="x", nbins=3)
    for ax in axes[::columns]:
        label_rows(ax, names)
        ax.set_ylabel("Missing variables")
    share_rows(axes)
    return np.array(axes)


def _tipping_grid(
    ax: "Axes", tipping: TippingPoint, estimates: pd.Series, title: str, shifted: str
) -> "Axes":
    """The estimate in each cell, shaded where it is significant."""
    from matplotlib import colors, patches

    if estimates.index.nlevels != 2:
        raise OptionError("A grid can be drawn for two groups only. Its table has all of them.")
    values, significant = estimates.unstack(0), tipping.table["significant"].unstack(0)
    shades = [colors.to_rgba("white"), colors.to_rgba(BLUE, 0.35)]
    ax.pcolormesh(
        significant.to_numpy(float),
        cmap=colors.ListedColormap(shades),
        vmin=0,
        vmax=1,
        edgecolors="lightgrey",
        linewidth=0.5,
    )
    for (row, column), value in np.ndenumerate(
        values if max(values.shape) <= 13 else np.empty((0, 0))
    ):
        ax.text(
            column + 0.5,
            row + 0.5,
            f"{value:.{3 if tipping.scale == 'difference' else 2}f}",
            ha="center",
            va="center",
            fontsize="x-small",
        )
    for axis, own in (ax.xaxis, values.columns), (ax.yaxis, values.index):
        axis.set_ticks(np.arange(len(own)) + 0.5, [f"{shift:.3g}" for shift in own])
        axis.set_label_text(plain(f"Shift where {own.name}"))
    ax.set_title(plain(f"{title}, by the shift of the imputed {shifted}", 55), fontsize="medium")
    handles = [patches.Patch(facecolor=shade, edgecolor="lightgrey") for shade in shades]
    legend(ax, handles, [f"p ≥ {tipping.alpha:g}", f"p < {tipping.alpha:g}"])
    return ax


def plot_tipping_point(
    tipping: TippingPoint, *, labels: object = None, ax: "Axes | None" = None
) -> "Axes":
    """Draw an odds ratio and its interval against the shift of the imputed values.

    Parameters
    ----------
    tipping : TippingPoint
        What ``tipping_point`` returns.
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
    >>> from misslogit import MissLogit, datasets, diagnostics
    >>> data = datasets.load_nhanes()
    >>> results = MissLogit.from_formula("diabetes ~ age + bmi", data, n_imputations=3).fit(rng=0)
    >>> tipping = diagnostics.tipping_point(results, "bmi", deltas=[-5, 0, 5])
    >>> ax = diagnostics.plot_tipping_point(tipping)
    """
    check_made_by("tipping_point", tipping, TippingPoint)
    (ax,) = panels(ax, 1, (5.8, 4.2 + bool(tipping.by)))
    label, table = (
        labeller(labels_of(tipping), labels),
        tipping.table.iloc[:, [0, 3, 4]].set_axis(["coef", *_ESTIMATE], axis=1),
    )
    ratios, title = tipping.scale != "difference", TITLES[tipping.scale]
    if tipping.scale is None:
        ratios = LINKS[tipping.link].gives_odds_ratios
        table, title = (
            (np.exp(table.clip(-30, 30)), "Odds ratio") if ratios else (table, "Coefficient")
        )
    title, shifted = f"{title} of {label(tipping.term)}", label(tipping.variable)
    shifted = shifted if tipping.level is None else f"log odds of {shifted} = {tipping.level}"
    if tipping.by is not None:
        return _tipping_grid(ax, tipping, table["coef"], title, shifted)
    table = table[np.isfinite(table.index)]
    ax.axhline(float(ratios), color=GREY, linestyle="--", linewidth=1)
    band = ax.fill_between(
        table.index, *table[_ESTIMATE].to_numpy().T, color=BLUE, alpha=0.2, linewidth=0
    )
    line = ax.plot(table["coef"], color=BLUE, marker="o")[0]
    handles = {"Estimate": line, f"{level_text(tipping.alpha)} CI": band}
    for point in tipping.points:
        handles["Tipping point"] = ax.axvline(point, color=ORANGE, linestyle=":")
    ax.set_xlabel(plain(f"Shift of the imputed {shifted}", 60))
    ax.set_ylabel(plain(title, 40))
    if ratios:
        ratio_axis(ax, "y")
    legend(ax, list(handles.values()), handles)
    return ax
