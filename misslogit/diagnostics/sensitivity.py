"""How far the missing values must depart from missing at random to change a conclusion."""

from collections.abc import Callable, Hashable, Iterable
from dataclasses import dataclass
from functools import partial
from typing import cast

import numpy as np
import pandas as pd

from misslogit.data.dataset import Dataset
from misslogit.data.frames import suggestion
from misslogit.diagnostics.imputation import imputed_fit
from misslogit.exceptions import OptionError
from misslogit.imputation.limits import shift_notes
from misslogit.imputation.plan import COMPATIBLE
from misslogit.imputation.requests import levels_of
from misslogit.inference.control import Control
from misslogit.inference.specification import Specification
from misslogit.models.mice import MICEOptions
from misslogit.numerics.parallel import run_tasks, spawn_seeds
from misslogit.rendering.notes import warn, warn_once
from misslogit.rendering.report import Report
from misslogit.rendering.text import listing
from misslogit.results.joint import JointResults
from misslogit.results.mice import MICEResults
from misslogit.results.mice_fit import MICEFit
from misslogit.results.remarks import interaction_remarks


@dataclass(frozen=True, eq=False, repr=False)
class TippingPoint(Report):
    """A coefficient under departures from missing at random, from ``tipping_point``.

    Attributes
    ----------
    table : DataFrame
        A row for each shift, with the columns ``coef``, ``std err``, ``P>|t|``, ``ci_lower``,
        ``ci_upper`` and ``significant``. The estimates are on the scale of the link.
    notes : tuple of str
        The conclusion in a sentence, and any cautions.
    variable : str
        The variable whose imputed values were shifted.
    term : str
        The coefficient that is followed.
    points : tuple of float
        The shifts, interpolated, at which an end of the interval crosses zero.
    level : object
        The level whose log odds were shifted, or None for a number.
    alpha : float
        One minus the confidence level of the intervals.
    link : str
        The model's link.

    Examples
    --------
    >>> from misslogit import MissLogit, datasets, diagnostics
    >>> data = datasets.load_nhanes()
    >>> results = MissLogit.from_formula("diabetes ~ age + bmi", data, n_imputations=3).fit(rng=0)
    >>> diagnostics.tipping_point(results, "bmi", deltas=[-5, 0, 5]).notes[0]
    'The conclusion on bmi holds: it is significant at all of these shifts.'
    """

    variable: str
    term: str
    points: tuple[float, ...]
    level: Hashable = None
    alpha: float = 0.05
    link: str = "logit"


def _refit(spec: Specification, control: Control) -> MICEFit:
    return cast(MICEFit, spec.fit(control))


def _row(refit: Callable[[], MICEFit], term: str, alpha: float) -> pd.Series:
    return refit().coefficients.estimates.frame(alpha).loc[term]


def _shifted_level(data: Dataset, j: int, level: Hashable, term: str | None) -> Hashable:
    """The level whose log odds are shifted, or None for a number."""
    levels, name = list(levels_of(data, j)), data.names[j]
    if not levels and level is not None:
        raise OptionError(f"level applies to a category, but {name!r} is a number.")
    if not levels or level is not None:
        return level
    named = levels[1:] if len(levels) == 2 else [k for k in levels if term == f"{name}[T.{k}]"]
    if not named:
        raise OptionError(
            f"Choose the level of {name!r} to shift with level=: {listing(map(repr, levels))}."
        )
    return named[0]


def _crossings(bound: pd.Series) -> list[float]:
    x, y = bound.index.to_numpy(), bound.to_numpy()
    steps = np.flatnonzero((y[:-1] > 0) != (y[1:] > 0))
    return (x[steps] - y[steps] * np.diff(x)[steps] / np.diff(y)[steps]).tolist()


def tipping_point(
    results: MICEResults | JointResults,
    variable: str,
    deltas: Iterable[float] | None = None,
    *,
    term: str | None = None,
    level: Hashable = None,
    alpha: float = 0.05,
    n_jobs: int | None = None,
    progress: bool | str = "auto",
) -> TippingPoint:
    """Find how far the missing values must differ from the imputed ones to change a conclusion.

    This is a sensitivity analysis for values that are missing not at random. The model is fitted
    again by multiple imputation, with the imputed values of one variable shifted by each delta.
    Every refit uses the same random numbers, so a shift of zero gives the result of "mice" back. A
    joint model has no shift, so after "saem" or "em" the refits are by "mice" with its defaults.

    Parameters
    ----------
    results : MICEResults or JointResults
        A fit by "mice", "saem" or "em".
    variable : str
        An incomplete variable.
    deltas : list of float, optional
        The shifts. For a number they are in its units, and by default nine shifts up to two
        standard deviations either way. For a category or a 0/1 variable they are in log odds, and
        by default from -2 to 2.
    term : str, optional
        The coefficient to follow. The default is the variable's own, if it has just one, or that of
        the level.
    level : scalar, optional
        The level of a category whose log odds are shifted. With two levels the default is the
        second.
    alpha : float, default 0.05
        The level at which the coefficient counts as significant.
    n_jobs : int, optional
        The number of parallel workers, as in joblib; -1 uses every core.
    progress : bool or "auto", default "auto"
        Whether to show a progress bar. "auto" shows one for slow work in a terminal or a notebook.

    Returns
    -------
    TippingPoint
        Print it, or take the estimate at each shift from its ``table``. Its ``points`` are the
        shifts at which the conclusion changes.

    See Also
    --------
    plot_tipping_point : Draw the odds ratio against the shift.

    Examples
    --------
    >>> from misslogit import MissLogit, datasets, diagnostics
    >>> data = datasets.load_nhanes()
    >>> results = MissLogit.from_formula("diabetes ~ age + bmi", data, n_imputations=3).fit(rng=0)
    >>> tipping = diagnostics.tipping_point(results, "bmi", deltas=[-5, 0, 5])
    >>> tipping.table[["significant"]]
           significant
    delta
    -5.0          True
     0.0          True
     5.0          True
    """
    fit = imputed_fit(results, "tipping_point")
    fit.require_fixed_rows("tipping_point")
    data, labels = fit.data, results.params.index
    (j,) = data.by_variable("variable", {variable: None})
    level = _shifted_level(data, j, level, term)
    if term is None:
        own = data.design.labels[data.design.term_reach[data.design.term_of, j]]
        own = [label for label in own if label == f"{variable}[T.{level}]"] or own
        if len(own) != 1:
            choices = f", from {listing(map(repr, own))}" * bool(len(own))
            raise OptionError(
                f"{variable!r} has {len(own)} coefficients. Choose one with term={choices}."
            )
        term = own[0]
    if term not in labels:
        raise OptionError(
            f"term names {term!r}, which is no coefficient. {suggestion(term, labels)}"
        )
    unit = np.nanstd(data.values[:, j]) if level is None else 1.0
    grid = np.linspace(-2, 2, 9) * unit if deltas is None else deltas
    shifts = sorted(set(grid)) if isinstance(grid, Iterable) else []
    if not shifts:
        raise OptionError(f"deltas must be a list of shifts, not {deltas!r}.")
    notes = []
    method = fit.spec.method
    if isinstance(fit, MICEFit):
        control = fit.control
    else:
        method = MICEOptions(link=method.link, penalty=method.penalty, auxiliary=data.auxiliary)
        rng = np.random.default_rng(fit.seed)
        control = Control(rng, sandwich=fit.sandwich, seeds=spawn_seeds(rng, 20))
        notes.append("The refits are by MICE, because a joint model has no shift.")
    spec = Specification(data, method)
    others = dict(cast(MICEOptions, method).delta or {})
    specs = [
        spec.changed(delta=others | {variable: s if level is None else {level: s}}) for s in shifts
    ]
    imputer = fit.plan.steps[j].imputer if isinstance(fit, MICEFit) else COMPATIBLE
    warn_once(limits := shift_notes(data, j, imputer, level is not None))
    notes += [note.text for note in limits]
    if level is not None:
        if isinstance(fit, MICEFit) and not fit.is_repeatable:
            raise OptionError(
                "Shifting a category means imputing again, so it needs the result of fit, not of "
                "refit or from_imputations."
            )
        refits = [partial(_refit, each, control) for each in specs]
    else:
        earlier = others.pop(variable, None)
        if not isinstance(fit, MICEFit) or earlier:
            fit = _refit(spec.changed(delta=others), control)
        refits = [partial(fit.with_shift, j, shift) for shift in shifts]
        imputed = fit.completion(0).values[data.mask[:, j], j]
        for shift in sorted(shifts, key=abs) if len(imputed) else ():
            moved = np.mean(np.clip(imputed + shift, *fit.plan.steps[j].range) - imputed)
            if abs(moved) < 0.9 * abs(shift):
                notes.append(
                    f"Shifted values of {variable} stop at its bounds, or where a term would be "
                    f"undefined. A shift of {shift:.3g} moves them by only {moved:.3g} on average, "
                    "and larger ones are not applied in full either."
                )
                warn(notes[-1])
                break
    rows = run_tasks(
        _row,
        [(refit, term, alpha) for refit in refits],
        n_jobs=n_jobs,
        progress=progress,
        label="Shifts",
        prefer="threads",
    )
    table = pd.DataFrame(rows).set_axis(pd.Index(shifts, float, name="delta"))
    table = table[["coef", "std err", "P>|t|", "ci_lower", "ci_upper"]]
    table = table.assign(significant=table["P>|t|"] < alpha)
    points = tuple(sorted(_crossings(table["ci_lower"]) + _crossings(table["ci_upper"])))
    where = f"changes at a shift of about {' and '.join(f'{p:.3g}' for p in points)}"
    always = (
        f"holds: it is significant at {'all' if table['significant'].all() else 'none'} of these "
        "shifts"
    )
    verdict = f"The conclusion on {term} {where if points else always}."
    notes += interaction_remarks(data.design)
    return TippingPoint(table, (verdict, *notes), variable, term, points, level, alpha, method.link)
