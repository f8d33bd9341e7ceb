"""Plots of risks, effects and odds ratios, for a paper."""

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from misslogit.data.options import check_made_by
from misslogit.inference.effects.answers import TITLES, Effects
from misslogit.rendering.plotting import (
    GREY,
    footnotes,
    intervals,
    label_rows,
    legend,
    panels,
    plain,
    ratio_axis,
    row_layout,
    series_style,
)
from misslogit.rendering.text import Label, level_text, p_value, value_text, with_interval
from misslogit.rendering.words import Level, labeller, labels_of
from misslogit.results.base import fit_of
from misslogit.results.coefficient_fit import CoefficientFit
from misslogit.results.coefficients import NoRandomIntercept
from misslogit.results.layout import (
    Column,
    adjusted_column,
    crude_column,
    differing_events,
    held_fixed,
    merged_rows,
    named_fits,
)
from misslogit.results.subgroups import Subgroups, subgroup_rows

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_CURVE_POINTS = 6  # from which a number is drawn as a curve
_NAMED_CLUSTERS = 40
_BOUNDS = ["estimate", "ci_lower", "ci_upper"]


def _by_group(effects: Effects, alpha: float, label: Label) -> dict[str, pd.DataFrame]:
    """Each group's estimates by value, with the reference among them."""
    table = effects.summary_frame(alpha)[_BOUNDS]
    groups = {"": table}
    if effects.by is not None:
        groups = {
            f"{label(effects.by)} = {label(Level(effects.by, k))}": table.xs(k)
            for k in table.index.unique(0)
        }
    if effects.scale is None:
        return groups
    null = pd.DataFrame(float(effects.scale != "difference"), [effects.reference], _BOUNDS)
    return {name: pd.concat([null, own]) for name, own in groups.items()}


def plot_effects(
    effects: Effects,
    *,
    alpha: float = 0.05,
    labels: object = None,
    ax: "Axes | None" = None,
) -> "Axes":
    """Draw standardised risks or effects, with their confidence intervals.

    Levels are drawn as points. A number that has more than eight values in the data, and was set to
    six or more, is drawn as a curve, with a band and a rug. Ratios are on a log axis.

    Parameters
    ----------
    effects : Effects
        What a result's ``risks`` or ``effects`` returns.
    alpha : float, default 0.05
        One minus the confidence level, so that 0.05 gives 95% intervals.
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
    >>> results = MissLogit.from_formula("diabetes ~ age + ns(bmi, 3)", data, method="cc").fit()
    >>> ax = diagnostics.plot_effects(results.risks("bmi"), labels={"bmi": "Body mass index"})
    """
    check_made_by("a result's risks or effects", effects, Effects)
    label, ratios = labeller(labels_of(effects), labels), effects.scale not in (None, "difference")
    groups = _by_group(effects, alpha, label)
    title = f"{TITLES[effects.scale]} ({level_text(alpha)} CI)"
    values, handles = next(iter(groups.values())).index, []
    curve = effects.observed is not None and len(values) >= _CURVE_POINTS
    if effects.observed is not None and curve:
        (ax,) = panels(ax, 1, (5.8, 4.2))
        for k, own in enumerate(table.sort_index() for table in groups.values()):
            colour = series_style(k)["color"]
            ax.fill_between(
                own.index, own["ci_lower"], own["ci_upper"], color=colour, alpha=0.18, linewidth=0
            )
            handles += ax.plot(
                own["estimate"], color=colour, linestyle=("-", "--", "-.", ":")[k % 4]
            )
        rug = effects.observed[
            (effects.observed >= values.min()) & (effects.observed <= values.max())
        ]
        ax.vlines(
            rug,
            0,
            0.025,
            transform=ax.get_xaxis_transform(),
            color="black",
            alpha=0.3,
            linewidth=0.6,
        )
        against = f"\nagainst {value_text(effects.reference)}" if effects.scale else ""
        ax.set(xlabel=plain(label(effects.variable), 60), ylabel=title + against)
    else:
        texts = [
            label(Level(effects.variable, v)) + " (reference)" * (v == effects.reference)
            for v in values
        ]
        names, height, margin = row_layout(texts, 0.16 * len(groups) + 0.2)
        (ax,) = panels(ax, 1, (4.8, height + 0.3), margin=margin)
        for k, own in enumerate(groups.values()):
            rows = np.arange(len(own)) + 0.6 * ((k + 0.5) / len(groups) - 0.5)
            handles.append(intervals(ax, rows, *own.to_numpy().T, **series_style(k)))
        label_rows(ax, names)
        ax.set_xlabel(title)
        ax.set_title(plain(label(effects.variable), 50), fontsize="medium", loc="left")
    if effects.scale:
        (ax.axhline if curve else ax.axvline)(
            float(ratios), color=GREY, linestyle="--", linewidth=1
        )
    else:
        (ax.set_ylim if curve else ax.set_xlim)(0)
    if ratios:
        ratio_axis(ax, "y" if curve else "x")
    if effects.by is not None:
        legend(ax, handles, groups)
    return ax


def _forest_frame(
    ax: "Axes", names: list[str], depths: list[int], width: float, texts: dict[float, str]
) -> None:
    """Names on the left, in bold for a heading, and figures on the right."""
    label_rows(ax, names)
    for text, depth in zip(ax.get_yticklabels(), depths, strict=True):
        text.set(
            horizontalalignment="left", fontweight="normal" if depth else "bold", fontsize="small"
        )
    ax.tick_params(axis="y", length=0, pad=72 * width)
    figures = ax.secondary_yaxis("right")
    figures.set_yticks(list(texts), list(texts.values()), fontsize="small")
    figures.tick_params(length=0)
    figures.spines[:].set_visible(False)
    ax.spines["left"].set_visible(False)


def _plot_subgroups(subgroups: Subgroups, alpha: float, label: Label, ax: "Axes | None") -> "Axes":
    rows, ratios = list(subgroup_rows(subgroups, alpha, label)), subgroups.scale != "difference"
    names = ["    " * depth + plain(text, 44, 1) for text, depth, _ in rows]
    width, texts, points = 0.085 * max(map(len, names)), dict[float, str](), []
    (ax,) = panels(ax, 1, (5.6, 1.1 + 0.26 * len(rows)), margin=width)
    for place, (_, depth, row) in enumerate(rows):
        if depth:
            texts[place] = with_interval(*row[_BOUNDS])
            points.append([place, *(row[_BOUNDS].clip(1e-9, 1e9) if ratios else row[_BOUNDS])])
        elif not np.isnan(p := row["interaction_pvalue"]):
            texts[place] = f"Interaction: p {'= ' * bool(p >= 0.001)}{p_value(p)}"
    intervals(ax, *np.transpose(points), **series_style(0))
    ax.axvline(float(ratios), color=GREY, linestyle="--", linewidth=1, zorder=0)
    if ratios:
        ratio_axis(ax)
    _forest_frame(ax, names, [depth for _, depth, _ in rows], width, texts)
    title = f"{TITLES[subgroups.scale]} of {label(subgroups.variable)} ({level_text(alpha)} CI)"
    ax.set_xlabel(plain(title, 50))
    return ax


def plot_forest(
    results: object,
    *,
    crude: bool = False,
    alpha: float = 0.05,
    labels: object = None,
    ax: "Axes | None" = None,
) -> "Axes":
    """Draw a model's odds ratios as a forest plot, with their figures beside it.

    Parameters
    ----------
    results : Results, dict or Effects
        One result, or a dict of them by name. What ``risks`` or ``effects`` returns is passed on to
        ``plot_effects``.
    crude : bool, default False
        Add the unadjusted odds ratios.
    alpha : float, default 0.05
        One minus the confidence level, so that 0.05 gives 95% intervals.
    labels : dict, optional
        What to call the variables, as in ``{"bmi": "Body mass index"}``.
    ax : matplotlib.axes.Axes, optional
        The axes to draw on. By default a new figure is made.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that were drawn on.

    See Also
    --------
    misslogit.tables.odds_ratios : The same rows as a table.

    Examples
    --------
    >>> from misslogit import MissLogit, datasets, diagnostics
    >>> data = datasets.load_nhanes()
    >>> results = MissLogit.from_formula("diabetes ~ age + health", data, method="cc").fit()
    >>> ax = diagnostics.plot_forest(results, crude=True)
    """
    if isinstance(results, Effects):
        return plot_effects(results, alpha=alpha, labels=labels, ax=ax)
    if isinstance(results, Subgroups):
        return _plot_subgroups(results, alpha, labeller(labels_of(results), labels), ax)
    fits, columns = named_fits(results, "plot_forest"), dict[str, Column]()
    label = labeller(*(fit.data.labels for fit in fits.values()), labels)
    for name, fit in fits.items():
        columns |= {f"{name} crude".strip(): crude_column(fit, label)} if crude else {}
        columns[f"{name} adjusted".strip() if crude else name] = adjusted_column(fit, label)
    rows = [row for row in merged_rows(columns.values()) if row.key[1:2] not in (("",), (":",))]
    names = ["    " * row.depth + plain(row.text, 44, 1) for row in rows]
    step = max(0.26, 0.17 * len(columns) + 0.06)
    width = 0.085 * max(map(len, names), default=0)
    (ax,) = panels(ax, 1, (5.4, 1.1 + 0.2 * (len(columns) > 1) + step * len(rows)), margin=width)
    handles, texts = [], dict[float, str]()
    for k, column in enumerate(columns.values()):
        shift, points = 0.9 * ((k + 0.5) / len(columns) - 0.5), []
        for place, row in (
            (place, column[row.key]) for place, row in enumerate(rows) if row.key in column
        ):
            if row.reference:
                shared = all(own[row.key].reference for own in columns.values() if row.key in own)
                at, colour = (place, GREY) if shared else (place + shift, series_style(k)["color"])
                ax.plot(1, at, "o", markersize=4, color=colour, markerfacecolor="white", zorder=3)
                texts[at] = "1 (reference)"
            elif row.estimate is not None:
                bounds = row.estimate.frame(alpha, exponentiate=True).iloc[0, [0, 4, 5]]
                points.append([place + shift, *bounds.clip(1e-9, 1e9)])
                texts[place + shift] = with_interval(*bounds)
        handles.append(intervals(ax, *np.reshape(points, (-1, 4)).T, **series_style(k)))
    ax.axvline(1, color=GREY, linestyle="--", linewidth=1, zorder=0)
    ratio_axis(ax)
    _forest_frame(ax, names, [row.depth for row in rows], width, texts)
    ax.set_xlabel(f"Odds ratio ({level_text(alpha)} CI)")
    if len(columns) > 1:
        legend(ax, handles, columns)
    footnotes(ax, [*differing_events(fits, label), *held_fixed(fits.values(), label)])
    return ax


def plot_random_effects(
    results: object, *, labels: object = None, ax: "Axes | None" = None
) -> "Axes":
    """Draw each cluster's effect with its 95% interval, from the highest to the lowest.

    Parameters
    ----------
    results : Results
        A fit with a random intercept.
    labels : dict, optional
        Names to print in place of the data's.
    ax : matplotlib.axes.Axes, optional
        The axes to draw on. By default a new figure is made.

    Returns
    -------
    matplotlib.axes.Axes
        The clusters are named if there are at most 40.

    Examples
    --------
    >>> from misslogit import MissLogit, diagnostics, simulation
    >>> world = simulation.RandomWorld(1, clusters=30, cluster_size=40)
    >>> model = MissLogit.from_formula("y ~ a + (1 | cluster)", world.sample(rng=0).complete, "cc")
    >>> ax = diagnostics.plot_random_effects(model.fit())
    """
    fit = fit_of(results, "plot_random_effects")
    if not isinstance(fit, CoefficientFit) or fit.intercepts is None:
        raise NoRandomIntercept
    table = fit.intercepts.table(0.05)[_BOUNDS].sort_values("estimate", ascending=False)
    ratios, named = fit.spec.link.gives_odds_ratios, len(table) <= _NAMED_CLUSTERS
    names, height, margin = row_layout(map(value_text, table.index)) if named else ([], 4.5, 0.3)
    (ax,) = panels(ax, 1, (4.8, height), margin=margin)
    bounds = np.exp(table.to_numpy().T) if ratios else table.to_numpy().T
    points = intervals(ax, np.arange(len(table)), *bounds, **series_style(0))
    ax.axvline(float(ratios), color=GREY, linestyle="--", linewidth=1)
    cluster = plain(labeller(fit.data.labels, labels)(str(table.index.name)))
    if named:
        label_rows(ax, names)
    else:
        points.set(markersize=1.5, color="black")
        ax.collections[-1].set(alpha=0.3, linewidth=0.6)
        ax.invert_yaxis()
    ax.set_ylabel(cluster if named else f"Rank of {cluster}")
    ax.set_xlabel(f"{'Odds ratio' if ratios else 'Effect'} against a typical cluster (95% CI)")
    if ratios:
        ratio_axis(ax)
    return ax
