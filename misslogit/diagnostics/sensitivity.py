"""How far the missing values must depart from missing at random to change a conclusion."""

from collections.abc import Callable, Hashable, Iterable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import cast

import numpy as np
import pandas as pd

from misslogit.data.dataset import Dataset
from misslogit.data.reading.frames import suggestion
from misslogit.diagnostics.imputation import imputed_fit
from misslogit.exceptions import OptionError
from misslogit.imputation.limits import SHIFT_CODES
from misslogit.imputation.requests import levels_of
from misslogit.inference.control import Control
from misslogit.inference.specification import Fit, Specification
from misslogit.models.mice import MICEOptions
from misslogit.rendering.notes import Note, warn_once
from misslogit.rendering.report import Report
from misslogit.rendering.text import listing
from misslogit.results.joint import JointFit, JointResults
from misslogit.results.mice import MICEResults
from misslogit.results.mice_fit import MICEFit
from misslogit.results.remarks import interaction_remarks
from misslogit.runtime.tasks import run_tasks, spawn_seeds

_BY_MICE = "The refits are by MICE, because a joint model has no shift."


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


def _row(refit: Callable[[], Fit], term: str, alpha: float) -> tuple[pd.Series, Sequence[Note]]:
    fit = cast(MICEFit, refit())
    return fit.coefficients.estimates.frame(alpha).loc[term], fit.notes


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


def _followed_term(
    data: Dataset, j: int, level: Hashable, term: str | None, labels: pd.Index
) -> str:
    """By default the variable's own coefficient, or that of the level."""
    if term is not None and term not in labels:
        raise OptionError(
            f"term names {term!r}, which is no coefficient. {suggestion(term, labels)}"
        )
    own = data.design.labels[data.design.term_reach[data.design.term_of, j]]
    own = [label for label in own if label == f"{data.names[j]}[T.{level}]"] or own
    if term is None and len(own) != 1:
        choices = f", from {listing(map(repr, own))}" * bool(len(own))
        raise OptionError(
            f"{data.names[j]!r} has {len(own)} coefficients. Choose one with term={choices}."
        )
    return own[0] if term is None else term


def _grid(deltas: Iterable[float] | None, unit: float) -> list[float]:
    grid = np.linspace(-2, 2, 9) * unit if deltas is None else deltas
    if not isinstance(grid, Iterable) or not (shifts := sorted(set(grid))):
        raise OptionError(f"deltas must be a list of shifts, not {deltas!r}.")
    return shifts


def _by_imputation(fit: MICEFit | JointFit) -> tuple[Specification, Control]:
    """What imputes as a fit did, or for a joint model with the defaults."""
    if isinstance(fit, MICEFit):
        return fit.spec, fit.control
    method, rng = fit.spec.method, np.random.default_rng(fit.seed)
    options = MICEOptions(link=method.link, penalty=method.penalty, auxiliary=fit.data.auxiliary)
    control = Control(rng, variance=fit.variance, seeds=spawn_seeds(rng, 20))
    return Specification(fit.data, options), control


def _refits(
    fit: MICEFit | JointFit, j: int, level: Hashable, shifts: Sequence[float]
) -> list[Callable[[], Fit]]:
    """A number's imputations are moved, and a category's are made again."""
    (spec, control), name = _by_imputation(fit), fit.data.names[j]
    others = dict(cast(MICEOptions, spec.method).delta or {})
    deltas = [others | {name: s if level is None else {level: s}} for s in shifts]
    specs = [spec.changed(delta=delta) for delta in deltas]  # which checks them
    if level is not None:
        if isinstance(fit, MICEFit) and not fit.is_repeatable:
            raise OptionError(
                "Shifting a category means imputing again, so it needs the result of fit, not of "
                "refit or from_imputations."
            )
        return [partial(each.fit, control) for each in specs]
    if others.pop(name, None) or not isinstance(fit, MICEFit):
        fit = cast(MICEFit, spec.changed(delta=others).fit(control))
    return [partial(fit.with_shift, j, shift) for shift in shifts]


def _verdict(table: pd.DataFrame, term: str, points: Sequence[float]) -> str:
    if points:
        shifts = " and ".join(f"{point:.3g}" for point in points)
        return f"The conclusion on {term} changes at a shift of about {shifts}."
    which = "all" if table["significant"].all() else "none"
    return f"The conclusion on {term} holds: it is significant at {which} of these shifts."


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
    data = fit.data
    (j,) = data.by_variable("variable", {variable: None})
    level = _shifted_level(data, j, level, term)
    term = _followed_term(data, j, level, term, results.params.index)
    shifts = _grid(deltas, float(np.nanstd(data.values[:, j])) if level is None else 1.0)
    tasks = [(refit, term, alpha) for refit in _refits(fit, j, level, shifts)]
    found = run_tasks(
        _row, tasks, n_jobs=n_jobs, progress=progress, label="Shifts", prefer="threads"
    )
    table = pd.DataFrame([row for row, _ in found], pd.Index(shifts, float, name="delta"))
    table = table[["coef", "std err", "P>|t|", "ci_lower", "ci_upper"]]
    table = table.assign(significant=table["P>|t|"] < alpha)
    points = tuple(sorted(_crossings(table["ci_lower"]) + _crossings(table["ci_upper"])))
    # Of each kind of caution, that of the smallest shift is enough.
    largest_first = (note for k in np.argsort(-np.abs(shifts)) for note in found[k][1])
    cautions = [*{note.code: note for note in largest_first if note.code in SHIFT_CODES}.values()]
    warn_once(cautions)
    notes = [
        _verdict(table, term, points),
        *[_BY_MICE] * isinstance(fit, JointFit),
        *(note.text for note in cautions),
        *interaction_remarks(data.design, term),
        *data.flow.remarks(),
    ]
    return TippingPoint(
        table, tuple(notes), variable, term, points, level, alpha, fit.spec.method.link
    )
