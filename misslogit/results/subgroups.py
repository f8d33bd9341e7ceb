"""One variable's effect within the groups of several others, one at a time."""

import dataclasses
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import cast

import numpy as np
import pandas as pd

from misslogit.data.dataset import Dataset
from misslogit.data.formula.resolving import spelling
from misslogit.data.formula.scope import caller_namespace
from misslogit.data.rereading import reformulate
from misslogit.exceptions import OptionError
from misslogit.inference.control import Control
from misslogit.inference.effects.answers import TITLES, Effects
from misslogit.inference.effects.risks import groups_of, standardised_effects
from misslogit.inference.specification import Specification
from misslogit.rendering.layout import Layout
from misslogit.rendering.notes import warn_once
from misslogit.rendering.paper import Tabled
from misslogit.rendering.text import listing, p_value, with_interval
from misslogit.rendering.words import Labels, Level, labeller
from misslogit.results.coefficient_fit import CoefficientFit
from misslogit.results.mice_fit import MICEFit
from misslogit.results.refitting import refitted

_MAX_ARMS = 8


@dataclass(frozen=True, eq=False, repr=False)
class Subgroups(Tabled):
    """An effect in each level of several variables, from a result's ``subgroups``.

    Attributes
    ----------
    variable : str
        The variable whose effect this is.
    scale : str
        The scale of the effects.
    notes : tuple of str
        What the figures rest on.

    See Also
    --------
    misslogit.diagnostics.plot_forest : Draw them.

    Examples
    --------
    >>> from misslogit import MissLogit, datasets
    >>> data = datasets.load_toenail()
    >>> results = MissLogit.from_formula("month3 ~ arm * month0", data, "cc").fit()
    >>> results.subgroups("arm", by="month0").scale
    'conditional_odds_ratio'
    """

    variable: str
    scale: str
    notes: tuple[str, ...]
    _blocks: tuple[Effects, ...]
    _counts: pd.DataFrame  # by variable and level: the events and the rows of each arm
    _arms: tuple[object, ...]
    _labels: Labels

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """Give the effects as a table of numbers.

        Parameters
        ----------
        alpha : float, default 0.05
            One minus the confidence level, so that 0.05 gives 95% intervals.

        Returns
        -------
        DataFrame
            A row for each variable and level, and with more than two arms for each arm. It has the
            columns of an effect, ``interaction_pvalue``, and the events and rows of each arm.

        Examples
        --------
        >>> from misslogit import MissLogit, datasets
        >>> data = datasets.load_toenail()
        >>> results = MissLogit.from_formula("month3 ~ arm * month0", data, "cc").fit()
        >>> results.subgroups("arm", by="month0").summary_frame().index.tolist()
        [('month0', 0), ('month0', 1)]
        """
        parts = {
            own.by: own.summary_frame(alpha).assign(
                interaction_pvalue=np.nan if own.heterogeneity is None else own.heterogeneity.pvalue
            )
            for own in self._blocks
        }
        keys = [(by, *key) for by, part in parts.items() for key in part.index]
        frame = pd.concat(parts.values(), ignore_index=True)
        frame = frame.join(
            self._counts.iloc[[[*self._counts.index].index(key[:2]) for key in keys]].reset_index(
                drop=True
            )
        )
        frame.index = pd.MultiIndex.from_tuples(keys, names=["variable", "level", "value"])
        return (
            frame.droplevel("value")
            if len(self._blocks[0].summary_frame().index.unique(1)) == 1
            else frame
        )

    def _paper_layout(self) -> Layout:
        label, arms = labeller(self._labels), [Level(self.variable, arm) for arm in self._arms]
        rows, depths = [], []
        for text, depth, row in subgroup_rows(self, 0.05, label):
            cells = [""] * (len(arms) + 2)
            if depth:
                counts = row.iloc[6:].to_numpy().reshape(-1, 2)
                cells[:-2] = [f"{events:,.0f} / {total:,.0f}" for events, total in counts]
                cells[-2] = with_interval(*row[["estimate", "ci_lower", "ci_upper"]])
            elif not np.isnan(row["interaction_pvalue"]):
                cells[-1] = p_value(row["interaction_pvalue"])
            rows.append([text, *cells])
            depths.append(depth)
        against = label(Level(self.variable, self._blocks[0].reference))
        return Layout(
            f"Effect of {label(self.variable)} against {against}, by subgroup",
            ["", *["Events / N"] * len(arms), "", ""],
            ["Subgroup", *map(label, arms), f"{TITLES[self.scale]} (95% CI)", "p for interaction"],
            rows,
            depths,
            self.notes,
        )

    def __repr__(self) -> str:
        return self.as_table().as_text()

    def _repr_html_(self) -> str:
        return self.as_table().as_html()


def subgroup_rows(
    subgroups: Subgroups, alpha: float, label: Callable[[object], str]
) -> Iterator[tuple[str, int, pd.Series]]:
    """The text, the depth and the figures of each heading, and of each row under it."""
    last = None
    for (by, level, *arm), row in subgroups.summary_frame(alpha).iterrows():
        if by != last:
            yield label(last := by), 0, row
        words = [label(Level(by, level)), *(label(Level(subgroups.variable, k)) for k in arm)]
        yield ": ".join(words), 1, row


def _is_trend(data: Dataset, k: int) -> bool:
    """Whether the formula takes a variable with several levels as a number."""
    return (
        not data.variables[k].categorical and len(np.unique(data.values[~data.mask[:, k], k])) > 2
    )


def _with_interaction(fit: CoefficientFit, j: int, k: int) -> CoefficientFit:
    """The fit, or if it has no interaction of two variables, that of its formula with one."""
    data = fit.data
    if np.any(data.design.term_reach[:, j] & data.design.term_reach[:, k]):
        return fit
    # Each in the words of the formula, so that a factor is not added a second time.
    names = [
        next(
            (f.name for f in data.design.factors if f.variables == (own,)),
            spelling(data.names[own]),
        )
        for own in (j, k)
    ]
    if data.formula is None or not fit.spec.method.takes_grouping:  # a joint model takes neither
        raise OptionError(
            f"The model has no interaction {' * '.join(names)}. Add it, and fit again."
        )
    formula = f"{data.formula} + {' * '.join(names)}"
    if _is_trend(data, k):  # each level must have an effect of its own
        formula = f"{data.formula} - {names[1]} + {names[0]} * C({spelling(data.names[k])})"
    if isinstance(fit, MICEFit) and not (fit.is_pooled and fit.is_repeatable):
        wider: CoefficientFit = refitted(fit, formula, None)
    else:
        # Imputations that were made without the interaction would pull its effects together.
        rng, variance = np.random.default_rng(0), fit.variance
        control = fit.control if isinstance(fit, MICEFit) else Control(rng, variance=variance)
        spec = Specification(
            reformulate(data, formula, caller_namespace(), data.design), fit.spec.method
        )
        wider = cast(CoefficientFit, spec.fit(control))
    known = {note.text for note in fit.notes}
    return dataclasses.replace(
        wider, notes=tuple(note for note in wider.notes if note.text not in known)
    )


def _counts(
    data: Dataset, j: int, k: int, arms: dict[object, float]
) -> dict[tuple[str, object], dict[str, int]]:
    found = {}
    for value in np.unique(data.values[~data.mask[:, k], k]):
        own = found[data.names[k], data.variables[k].label(value)] = dict[str, int]()
        for arm, code in arms.items():
            rows = data.counts * (
                (data.values[:, k] == value) & (data.values[:, j] == code) & ~data.lost
            )
            own[f"events ({Level('', arm)})"], own[f"rows ({Level('', arm)})"] = (
                int(rows @ data.events),
                int(rows.sum()),
            )
    return found


def subgroups_of(
    fit: CoefficientFit, variable: str, by: Sequence[str], values: object, scale: str
) -> Subgroups:
    fit.require_fixed_rows("subgroups")
    data, label = fit.spec.rows_used, labeller(fit.data.labels)
    (j,), places = (
        data.by_variable("variable", {variable: None}),
        data.by_variable("by", dict.fromkeys(by)),
    )
    codes = np.unique(data.values[~data.mask[:, j], j])
    if not places or j in places:
        raise OptionError("by must name one or more other variables.")
    if len(codes) > _MAX_ARMS and values is None:
        raise OptionError(f"{variable!r} has many values. Choose those to compare, with values=.")
    arms = {data.variables[j].label(code): code for code in codes if len(codes) <= _MAX_ARMS}
    for k in places:  # a refusal must not wait for a fit with a level for each row
        groups_of(fit.found, data, j, k)
    fits = {k: _with_interaction(fit, j, k) for k in places}
    cautions = [
        note for own in fits.values() if own is not fit for note in own.notes if note.is_loud
    ]
    warn_once(cautions)
    blocks = tuple(
        standardised_effects(own.found, own.spec, variable, values, data.names[k], scale)
        for k, own in fits.items()
    )
    added = [label(data.names[k]) for k, own in fits.items() if own is not fit]
    trends = [label(data.names[k]) for k, own in fits.items() if own is fit and _is_trend(data, k)]
    notes = [
        "Each effect is adjusted for the model's other variables, and averaged over the subgroup's "
        "own rows. The p-value tests that it is the same in every level, on this scale. Events and "
        "rows are counted by the observed values.",
        *[f"The interactions with {listing(added)} were each added to the model in turn."]
        * bool(added),
        *[
            f"The model takes {listing(trends)} as a number, so the effects follow a trend over "
            "its levels. Write it in C() to give each level its own."
        ]
        * bool(trends),
        *filter(
            None, [fit.spec.dependence.ratio_note if scale == "conditional_odds_ratio" else ""]
        ),
        *fit.spec.remarks_on_rows(),
        *[fit.approach(label)] * fit.data.lacks_values,
        *fit.cautions,
        *(note.text for note in cautions),
    ]
    counts = {key: own for k in places for key, own in _counts(data, j, k, arms).items()}
    table = pd.DataFrame([*counts.values()], pd.Index([*counts], tupleize_cols=False))
    return Subgroups(
        str(variable), scale, tuple(notes), blocks, table, tuple(arms), fit.data.labels
    )
