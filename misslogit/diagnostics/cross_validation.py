"""Comparing methods out of sample."""

import time
from collections.abc import Iterable, Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import stats

from misslogit.arrays import Array
from misslogit.data.formula.derived import Recipes
from misslogit.data.formula.parsing import parse_derived
from misslogit.data.formula.scope import caller_namespace
from misslogit.data.options import MAX_REPEATS, Seed, check_between, check_count
from misslogit.data.reading.alignment import option_column
from misslogit.data.reading.frames import Columns
from misslogit.diagnostics.calibration import calibration_shift
from misslogit.diagnostics.scores import SCORES, recalibration, score
from misslogit.exceptions import DataError, MissLogitError, OptionError
from misslogit.inference.control import Control
from misslogit.inference.specification import Specification
from misslogit.models.options import (
    READING_OPTIONS,
    MethodChoice,
    named_methods,
    refuse_unknown,
    resolve_method,
    specify,
)
from misslogit.rendering.notes import distinct, warn_once
from misslogit.rendering.report import Report
from misslogit.rendering.text import listing
from misslogit.runtime.tasks import run_tasks, spawn_seeds


@dataclass(frozen=True, eq=False, repr=False)
class CrossValidation(Report):
    """The performance of several methods on held-out rows, from ``cross_validate``.

    Attributes
    ----------
    table : DataFrame
        A row for each method. For each of the scores ``auc``, ``brier``, ``log_loss``,
        ``misclassification`` and ``mcb`` (miscalibration) it has the mean, its standard error
        (``auc_se`` and so on) and the p-value of a paired test against the best method (``auc_p``).
        They are NaN for a method that failed in any split, and ``failure`` gives the reason.
        ``seconds`` is the mean time of a split.
    notes : tuple of str
        How the rows were split, and any failures.
    scores : DataFrame
        One row for each method and split, with its scores, test rows and events.
    by_group : DataFrame or None
        If each group was left out in turn, those scores by method and group. They include the
        calibration ``intercept`` and ``slope``, as ``calibration_line`` defines them.

    Examples
    --------
    >>> from misslogit import datasets, diagnostics
    >>> data = datasets.load_nhanes()
    >>> validation = diagnostics.cross_validate(
    ...     "diabetes ~ age + bmi", data, methods=["mean", "pbp"], n_splits=3, rng=0
    ... )
    >>> validation.scores[["method", "split", "rows", "auc"]].round(2)
      method  split  rows   auc
    0   mean      0  1020  0.78
    1   mean      1  1020  0.80
    2   mean      2  1020  0.80
    3    pbp      0  1020  0.77
    4    pbp      1  1020  0.80
    5    pbp      2  1020  0.80
    """

    scores: pd.DataFrame
    by_group: pd.DataFrame | None = None
    _title = "Performance on held-out rows"

    def _shown(self) -> pd.DataFrame:
        def cell(row: pd.Series, name: str) -> str:
            if row["failure"]:
                return "failed"
            mark = "*" if row[f"{name}_p"] < 0.05 else ""
            return f"{row[name]:.3f} ({row[f'{name}_se']:.3f}){mark}"

        cells = {name: [cell(row, name) for _, row in self.table.iterrows()] for name in SCORES}
        return pd.DataFrame(cells, self.table.index).assign(seconds=self.table["seconds"])


def failure(error: Exception) -> str:
    return f"{type(error).__name__}: {error}"


def _run_split(
    spec: Specification | str, test: Array, seed: int, centre: bool
) -> dict[str, object]:
    """``spec`` is the failure instead, if the method could not even read the data."""
    started = time.perf_counter()
    if isinstance(spec, str):
        return {**dict.fromkeys(SCORES, np.nan), "failure": spec, "seconds": 0.0}
    try:
        fit = spec.changed(rows=np.flatnonzero(~test)).fit(Control(np.random.default_rng(seed)))
        p = fit.probabilities(fit.data.recoded(spec.data, test))
        if np.isnan(p).any():
            raise DataError(
                f"It gives no prediction for {np.isnan(p).sum()} incomplete test row(s)."
            )
        scored = spec.data.y[test], p, spec.data.weights[test]
        outcome = score(*scored) | {"failure": ""}
        if centre:
            outcome |= {"intercept": calibration_shift(*scored), "slope": recalibration(*scored)[1]}
    except Exception as error:  # a method that fails is a finding, and must not end the rest
        outcome = dict.fromkeys(SCORES, np.nan) | {"failure": failure(error)}
    return outcome | {"seconds": time.perf_counter() - started}


def _summarise(scores: pd.DataFrame, overlap: float) -> pd.DataFrame:
    """``overlap`` is test rows over training rows, which Nadeau and Bengio add to 1/K."""
    groups = scores.groupby("method", sort=False)
    failures = groups["failure"].agg(lambda reasons: next(filter(None, reasons), ""))

    def error(values: pd.DataFrame) -> pd.Series:
        return np.sqrt(values.var() * (1 / values.count() + overlap))

    columns = {}
    for name, higher in SCORES.items():
        values = scores.pivot(index="split", columns="method", values=name)[
            failures.index[failures == ""]
        ]
        means = values.mean()
        columns[name], columns[f"{name}_se"] = means, error(values)
        columns[f"{name}_p"] = means * np.nan
        if means.notna().any():
            gaps = values.sub(values[means.idxmax() if higher else means.idxmin()], axis=0)
            statistics = (gaps.mean() / error(gaps)).abs().to_numpy()
            columns[f"{name}_p"] = pd.Series(
                2 * stats.t.sf(statistics, gaps.count() - 1), means.index
            )
    table = pd.DataFrame(columns, index=failures.index, dtype=float)
    return table.assign(seconds=groups["seconds"].mean(), failure=failures)


def cross_validate(
    formula: str,
    data: object,
    methods: Iterable[MethodChoice] | Mapping[str, MethodChoice] = ("mean", "mice", "saem", "pbp"),
    *,
    n_splits: int = 15,
    test_size: float = 0.2,
    na_values: object = None,
    rng: Seed = None,
    n_jobs: int | None = None,
    progress: bool | str = "auto",
    **options: object,
) -> CrossValidation:
    """Compare methods by their predictions for held-out rows, on the same random splits.

    Everything but the knots of ``ns`` and ``rcs``, imputation included, is fitted inside the
    training part. A level that the training part lacks counts as missing in the test part. Standard
    errors and tests allow for the overlap of the splits, as Nadeau and Bengio (2003) propose.

    Parameters
    ----------
    formula : str
        The model, as in ``MissLogit.from_formula``.
    data : DataFrame
        The data, with their missing values.
    methods : list or dict, default ("mean", "mice", "saem", "pbp")
        Each is a method's name, or a dict with its options such as
        ``{"method": "em", "penalty": 1.0}``. A dict of them gives them your own names.
    n_splits : int, default 15
        The number of random splits.
    test_size : float, default 0.2
        The share of the rows, or of the clusters, that each split holds out.
    na_values : scalar, list or dict, optional
        Further values that mean missing, for every column or by column.
    rng : int or numpy.random.Generator, optional
        A seed. It gives the same splits whatever the methods.
    n_jobs : int, optional
        The number of parallel workers, as in joblib; -1 uses every core.
    progress : bool or "auto", default "auto"
        Whether to show a progress bar. "auto" shows one for slow work in a terminal or a notebook.
    **options
        Any of ``event``, ``subset``, ``offset``, ``freq_weights``, ``groups`` and ``survey``, as in
        ``MissLogit.from_formula``, for every method. A cluster or a survey's unit is never split,
        and scores are weighted. If there are no more ``groups`` than ``n_splits``, each is left out
        in turn, as centres are in an internal-external validation.

    Returns
    -------
    CrossValidation
        Print it, or take each method's mean scores from its ``table``.

    See Also
    --------
    plot_cross_validation : Draw one score.
    validate : Correct one model's performance by the bootstrap.

    Examples
    --------
    >>> from misslogit import datasets, diagnostics
    >>> data = datasets.load_nhanes()
    >>> validation = diagnostics.cross_validate(
    ...     "diabetes ~ age + bmi", data, methods=["mean", "pbp"], n_splits=3, rng=0
    ... )
    >>> validation.table[["auc", "auc_se", "brier"]].round(2)
             auc  auc_se  brier
    method
    mean    0.79    0.01   0.11
    pbp     0.79    0.01   0.11
    """
    named, columns = named_methods(methods), Columns(data)
    control = Control.checked(rng, n_jobs, progress)
    refuse_unknown(options, "cross_validate", list(READING_OPTIONS))
    for method in named.values():
        if own := set(resolve_method(method)[1]) & set(READING_OPTIONS) - {"na_values", "offset"}:
            raise OptionError(
                f"Give {listing(sorted(own))} to cross_validate, since all methods share the rows."
            )
        for name in {"impute_outcome", "censored"} & {
            k for k, v in resolve_method(method)[1].items() if v
        }:
            raise OptionError(
                f"cross_validate cannot take {name}=, since all methods share the rows. Use "
                "validate."
            )
    namespace, options = caller_namespace(), options | {"na_values": na_values}
    derived = [resolve_method(method)[1].get("derived") for method in named.values()]
    for own_rules in (each for each in derived if isinstance(each, Mapping)):
        recipes = Recipes(*parse_derived(own_rules, columns.positions, namespace))
        columns = recipes.with_columns(columns, na_values)
    plainest = specify("mean", formula, columns, namespace, needs_people=True, **options)
    plainest.dependence.require_risks("cross_validate")
    whole, grouping = plainest.data, plainest.data.sampling.grouping
    groups = grouping.name if grouping else options.get("groups")
    clusters = whole.sampling.clusters
    units = whole.sampling.units(len(whole.y))
    n = int(units.max()) + 1
    held_out = int(np.clip(round(check_between("test_size", test_size) * n), 1, n - 1))
    splits = range(check_count("n_splits", n_splits, most=MAX_REPEATS))
    if in_turn := groups is not None and n <= len(splits):
        held_out, splits = 1, range(n)
    tests = [
        units == k if in_turn else (control.rng.permutation(n) < held_out)[units] for k in splits
    ]
    seeds = spawn_seeds(control.rng, len(tests))
    cells = [(name, split) for name in named for split in splits]

    def specified(method: MethodChoice) -> Specification | str:
        try:
            return specify(method, formula, columns, namespace, needs_people=True, **options)
        except MissLogitError as error:
            return failure(error)

    specs = {name: specified(method) for name, method in named.items()}
    read = [spec.data for spec in specs.values() if not isinstance(spec, str)]
    warn_once(distinct(note for each in read for note in each.notes))
    outcomes = run_tasks(
        _run_split,
        [(specs[m], tests[s], seeds[s], in_turn) for m, s in cells],
        n_jobs=n_jobs,
        progress=progress,
        label="Cross-validation",
    )
    scores = pd.DataFrame(cells, columns=["method", "split"]).join(pd.DataFrame(outcomes))
    sizes = [(int(whole.counts @ t), int(whole.counts @ (t * whole.y))) for t in tests]
    scores = scores.join(pd.DataFrame(sizes, columns=["rows", "events"]), "split")
    by_group = None
    if in_turn:
        labels = option_column(groups, columns, "groups").iloc[whole.origin]
        scores["group"] = labels.iloc[np.unique(units, return_index=True)[1][scores["split"]]].array
        shown = ["rows", "events", "auc", "brier", "log_loss", "intercept", "slope", "failure"]
        by_group = scores.set_index(["method", "group"]).reindex(columns=shown)
    table = _summarise(scores, held_out / (n - held_out))
    failed = scores[scores["failure"] != ""].groupby("method", sort=False)["failure"]
    notes = [
        f"Mean (standard error) over {len(splits)} splits with {held_out} of {n} "
        f"{'rows' if clusters is None else 'clusters'} held out.",
        *["Each group was left out in turn; see by_group."] * in_turn,
        "* Worse than the best in a paired test at 5%, without correction for multiplicity.",
        *(f"{name} failed in {len(why)} split(s). {why.iloc[0]}" for name, why in failed),
        *whole.flow.remarks(),
    ]
    return CrossValidation(table, tuple(notes), scores, by_group)
