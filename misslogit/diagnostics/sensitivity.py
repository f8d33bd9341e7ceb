"""How far the missing values must depart from missing at random to change a conclusion."""

import dataclasses
import itertools
import math
from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence, Sized
from dataclasses import dataclass
from functools import cache
from numbers import Real
from typing import cast

import numpy as np
import pandas as pd

from misslogit.arrays import Array
from misslogit.data.dataset import Dataset
from misslogit.data.reading.frames import suggestion
from misslogit.diagnostics.imputation import imputed_fit
from misslogit.exceptions import OptionError
from misslogit.imputation.imputers import COMPATIBLE
from misslogit.imputation.limits import SHIFT_CODES
from misslogit.imputation.requests import levels_of
from misslogit.imputation.shifts import Move, Shift, outcome_level, read_shift, watched
from misslogit.imputation.wording import lost_outcomes
from misslogit.inference.control import Control
from misslogit.inference.effects.answers import TITLES, Effects
from misslogit.inference.specification import Specification
from misslogit.models.mice import MICEOptions
from misslogit.rendering.notes import Note, warn_once
from misslogit.rendering.report import Report
from misslogit.rendering.text import listing
from misslogit.rendering.words import Labels, Level, labeller
from misslogit.results.base import present
from misslogit.results.joint import JointFit, JointResults
from misslogit.results.mice import MICEResults
from misslogit.results.mice_fit import MICEFit
from misslogit.results.remarks import interaction_remarks
from misslogit.results.shifting import Where, shifted_fit
from misslogit.runtime.tasks import run_tasks, spawn_seeds

_COLUMNS = ["coef", "std err", "P>|t|", "ci_lower", "ci_upper"]
_MAX_ARMS = 3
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
    by : str or None
        The variable whose groups have a shift each. The table then has a row for each combination,
        and there are no ``points``.
    scale : str or None
        The scale of an effect that is followed. The table then has ``estimate`` and ``pvalue``.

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
    by: str | None = None
    scale: str | None = None
    _labels: Labels = dataclasses.field(default_factory=dict)
    _title = "Sensitivity to a shift of the imputed values"


Follow = Callable[[MICEResults], Effects]
Cell = Sequence[tuple[Move, Where]]


def _cell(
    fit: MICEFit, cell: Cell, followed: str | Follow, term: object, alpha: float
) -> tuple[pd.Series, Sequence[Note], Effects | None]:
    fit = shifted_fit(fit, cell)
    if isinstance(followed, str):
        return fit.coefficients.estimates.frame(alpha).loc[followed, _COLUMNS], fit.notes, None
    effects = followed(cast(MICEResults, present(fit)))
    if not isinstance(effects, Effects) or effects.scale is None:
        raise OptionError(
            "follow must return a result's effects, as in lambda r: r.effects('arm')."
        )
    frame = effects.summary_frame(alpha)
    if (term is None and len(frame) > 1) or (term is not None and term not in frame.index):
        raise OptionError(
            f"Choose one of the effects with term=: {listing(map(repr, frame.index))}."
        )
    row = frame.iloc[0] if term is None else frame.loc[term]
    return row[["estimate", "std err", "pvalue", "ci_lower", "ci_upper"]], fit.notes, effects


def _shifted_level(data: Dataset, j: int, level: Hashable, term: str | None) -> Hashable:
    """The level whose log odds are shifted, or None for a number."""
    if j == data.outcome_place:
        return data.outcome.variable.label(outcome_level(data, level))
    levels, name = list(levels_of(data, j)), data.names[j]
    if not levels and level is not None:
        raise OptionError(f"level applies to a category, but {name!r} is a number.")
    if not levels or level is not None:
        return level
    named = levels[1:] if len(levels) == 2 else [k for k in levels if term == f"{name}[T.{k}]"]
    return named[0] if named else None


def _followed_term(
    data: Dataset, j: int, level: Hashable, term: str | None, labels: pd.Index
) -> str:
    """By default the variable's own coefficient, or that of the level."""
    if term is not None and term not in labels:
        raise OptionError(
            f"term names {term!r}, which is no coefficient. {suggestion(term, labels)}"
        )
    if j == data.outcome_place:  # the outcome has no coefficient, so it is any that is alone
        own = data.design.labels[data.design.column_uses.any(axis=1)]
        if term is None and len(own) != 1:
            raise OptionError(
                f"Choose what to follow with follow=, or term=: {listing(map(repr, own))}."
            )
        return own[0] if term is None else term
    own = data.design.labels[data.design.term_reach[data.design.term_of, j]]
    own = [label for label in own if label == f"{data.names[j]}[T.{level}]"] or own
    if term is None and len(own) != 1:
        choices = f", from {listing(map(repr, own))}" * bool(len(own))
        raise OptionError(
            f"{data.names[j]!r} has {len(own)} coefficients. Choose one with term={choices}."
        )
    return own[0] if term is None else term


def _grid(deltas: object, unit: float) -> list[float]:
    grid = np.linspace(-2, 2, 9) * unit if deltas is None else deltas
    if not isinstance(grid, Iterable) or not (shifts := list(grid)):
        raise OptionError(f"deltas must be a list of shifts, not {deltas!r}.")
    if wrong := [shift for shift in shifts if not isinstance(shift, Real) or math.isnan(shift)]:
        raise OptionError(f"Each delta must be a number, not {wrong[0]!r}.")
    return sorted(set(shifts))


def _arms(data: Dataset, by: str) -> tuple[int, dict[Hashable, float]]:
    column = data.column(k := data.place("by", by))
    values, variable = np.unique(column[~np.isnan(column)]).tolist(), data.variables_and_outcome[k]
    if not 2 <= len(values) <= _MAX_ARMS:
        raise OptionError(f"by needs from 2 to {_MAX_ARMS} groups, but {by!r} has {len(values):,}.")
    return k, {variable.label(value): value for value in values}


def _in_arm(fit: MICEFit, k: int, value: float) -> Where:
    def rows(chain: int) -> Array:
        own = fit.completion(chain)
        if k == fit.data.outcome_place:
            return (fit.data.y if own.y is None else own.y) == value
        return own.values[:, k] == value

    return cache(rows)


def _by_imputation(fit: MICEFit | JointFit) -> tuple[Specification, Control]:
    """What imputes as a fit did, or for a joint model with the defaults."""
    if isinstance(fit, MICEFit):
        return fit.spec, fit.control
    method, rng = fit.spec.method, np.random.default_rng(fit.seed)
    options = MICEOptions(link=method.link, penalty=method.penalty, auxiliary=fit.data.auxiliary)
    control = Control(rng, variance=fit.variance, seeds=spawn_seeds(rng, 20))
    return Specification(fit.data, options), control


def _unshifted(fit: MICEFit | JointFit, move: Move, name: str) -> MICEFit:
    """The fit without its own shifts of this variable, and with any odds that a shift needs."""
    spec, control = _by_imputation(fit)
    delta, kept = cast(MICEOptions, spec.method).delta, watched(fit.data, [move])
    if isinstance(delta, Mapping):
        others: Sized = {k: own for k, own in delta.items() if k != name}
    else:
        delta = cast(tuple[Shift, ...], delta or ())
        others = tuple(each for each in delta if str(each.variable) != name)
    replaced = len(others) < len(delta)
    if isinstance(fit, MICEFit):
        if fit.plan.is_external and move.j == fit.data.outcome_place:
            raise OptionError(
                "Imported outcomes have no log odds to shift. Use impute_outcome=True."
            )
        if not (replaced or kept):
            return fit
        if not fit.is_repeatable and (kept or not isinstance(delta, Mapping)):
            raise OptionError(
                "Shifting a category, or replacing a Shift, means imputing again, so it needs the "
                "result of fit, not of refit or from_imputations."
            )
    if replaced:
        spec = spec.changed(delta=others or None)
    return cast(MICEFit, spec.fit(dataclasses.replace(control, watched=kept)))


def _verdict(table: pd.DataFrame, term: str, points: Sequence[float]) -> str:
    if points:
        shifts = " and ".join(f"{point:.3g}" for point in points)
        return f"The conclusion on {term} changes at a shift of about {shifts}."
    if table["significant"].nunique() > 1:
        return (
            f"The conclusion on {term} depends on the shifts: it is significant at "
            f"{table['significant'].sum()} of these {len(table)}."
        )
    which = "all" if table["significant"].all() else "none"
    return f"The conclusion on {term} holds: it is significant at {which} of these shifts."


def _crossings(bound: pd.Series) -> list[float]:
    bound = bound[np.isfinite(bound.index)]
    x, y = bound.index.to_numpy(), bound.to_numpy()
    steps = np.flatnonzero((y[:-1] > 0) != (y[1:] > 0))
    return (x[steps] - y[steps] * np.diff(x)[steps] / np.diff(y)[steps]).tolist()


def tipping_point(
    results: MICEResults | JointResults,
    variable: str,
    deltas: Iterable[float] | Mapping[Hashable, Iterable[float]] | None = None,
    *,
    by: str | None = None,
    follow: Follow | None = None,
    term: str | None = None,
    level: Hashable = None,
    alpha: float = 0.05,
    n_jobs: int | None = None,
    progress: bool | str = "auto",
) -> TippingPoint:
    """Find how far the missing values must differ from the imputed ones to change a conclusion.

    This is a sensitivity analysis for values that are missing not at random. The model is fitted
    again by multiple imputation, with the imputed values of one variable shifted by each delta.
    They replace any shift that the fit itself gave that variable.
    Every refit uses the same random numbers, so a shift of zero gives the result of "mice" back. A
    joint model has no shift, so after "saem" or "em" the refits are by "mice" with its defaults.

    Parameters
    ----------
    results : MICEResults or JointResults
        A fit by "mice", "saem" or "em".
    variable : str
        An incomplete variable, or an imputed outcome.
    deltas : list of float or dict, optional
        The shifts. For a number they are in its units, and by default nine shifts up to two
        standard deviations either way. For a category or a 0/1 variable they are in log odds, and
        by default from -2 to 2. With ``by``, a dict may give each group its own list.
    by : str, optional
        A variable of the model with two or three groups, such as a trial's arm, or the outcome in a
        case-control study. Each group gets its own shift, and every combination is tried.
    follow : callable, optional
        A function from a result to an effect, such as ``lambda r: r.effects("arm")``, to follow in
        place of a coefficient.
    term : str, optional
        The coefficient to follow. The default is the variable's own, if it has just one, or that of
        the level. For the outcome it is that of ``by``. With ``follow``, it chooses among several
        effects.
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
    names = [each.name for each in data.variables_and_outcome]
    j = data.place("variable", variable)
    is_outcome = j == data.outcome_place
    level = _shifted_level(data, j, level, term)
    steps = fit.plan.steps if isinstance(fit, MICEFit) else ()
    imputers = [step.imputer for step in steps] or [COMPATIBLE] * len(names)
    move = read_shift(data, Shift(variable, level=level), imputers)
    k, arms = (j, {None: 0.0}) if by is None else _arms(data, by)
    if by is not None and j == k:
        raise OptionError(f"by must name another variable than {variable!r}.")
    followed = follow or _followed_term(
        data, k if is_outcome else j, level, term, results.params.index
    )
    unit = float(np.nanstd(data.values[:, j])) if level is None else 1.0
    if isinstance(deltas, Mapping) and not {*deltas} <= {*arms}:
        raise OptionError(
            f"A dict of deltas needs by=, and its groups as keys: {listing(map(repr, arms))}."
        )
    grids = [
        _grid(deltas.get(arm, [0]) if isinstance(deltas, Mapping) else deltas, unit) for arm in arms
    ]
    for shift in {shift for grid in grids for shift in grid}:
        read_shift(data, Shift(variable, shift, level=level), imputers)
    base, everyone = _unshifted(fit, move, names[j]), np.ones(len(data.y), bool)
    rows = [(lambda _: everyone) if by is None else _in_arm(base, k, own) for own in arms.values()]
    cells = list(itertools.product(*grids))
    moves = ([(move._replace(delta=s), own) for s, own in zip(c, rows, strict=True)] for c in cells)
    tasks = [(base, cell, followed, term, alpha) for cell in moves]
    found = run_tasks(
        _cell, tasks, n_jobs=n_jobs, progress=progress, label="Shifts", prefer="threads"
    )
    label = labeller(data.labels)
    index = pd.Index(grids[0], float, name="delta")
    if by is not None:
        index = pd.MultiIndex.from_tuples(
            cells, names=[f"{label(by)} = {label(Level(by, arm))}" for arm in arms]
        )
    table, effects = pd.DataFrame([row for row, _, _ in found], index), found[0][2]
    table = table.assign(significant=table.iloc[:, 2] < alpha)
    null = float(effects is not None and effects.scale != "difference")
    bounds = () if by else ("ci_lower", "ci_upper")
    points = tuple(sorted(point for bound in bounds for point in _crossings(table[bound] - null)))
    subject = (
        str(followed)
        if effects is None
        else f"the {TITLES[effects.scale].lower()} of {effects.variable}"
        + f" at {term}" * (term is not None)
    )
    # Of each kind of caution, that of the smallest shift is enough.
    largest_first = (note for c in np.argsort(-np.abs(cells).max(axis=1)) for note in found[c][1])
    cautions = [*{note.code: note for note in largest_first if note.code in SHIFT_CODES}.values()]
    warn_once(cautions)
    shifted = f"the imputed values of {label(names[j])}"
    if level is not None:
        chosen = f"{label(names[j])} = {label(Level(names[j], level))}"
        shifted = f"the log odds that {chosen} where it is missing"
    kept = base.shifts_text(label)
    notes = [
        _verdict(table, subject, points),
        f"The shifts are of {shifted}{f', in each group of {label(by)}' * (by is not None)}.",
        *[_BY_MICE] * isinstance(fit, JointFit),
        *[f"Other values are missing at random{kept}."] * bool(kept),
        *(note.text for note in cautions),
        *(interaction_remarks(data.design, subject) if effects is None else ()),
        *lost_outcomes(data, [Shift(variable, where=by)], label),
        *data.flow.remarks(),
    ]
    link, scale = fit.spec.method.link, None if effects is None else effects.scale
    term = subject if effects is None else effects.variable
    return TippingPoint(
        table, tuple(notes), variable, term, points, level, alpha, link, by, scale, data.labels
    )
