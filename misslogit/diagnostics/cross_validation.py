"""Comparing methods out of sample."""

import time
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

from misslogit._options import check_between, check_count
from misslogit._parallel import run_tasks
from misslogit._records import Array, spawn_seeds
from misslogit.data.frames import as_frame
from misslogit.data.reading import Reading, read_formula
from misslogit.data.scope import Scope, caller_namespace
from misslogit.diagnostics.report import Report
from misslogit.diagnostics.scores import SCORES, score
from misslogit.exceptions import DataError
from misslogit.models.base import FormulaInput, named_methods, resolve_method
from misslogit.models.control import Control


@dataclass(frozen=True, eq=False, repr=False)
class CrossValidation(Report):
    """What :func:`cross_validate` returns.

    Its ``table`` has, for each method and score, the mean, its standard error (``_se``) and
    the p-value of a paired test against the best method (``_p``). They are NaN for a method
    that failed in any split, and ``failure`` gives the reason.

    Attributes
    ----------
    scores : DataFrame
        One row for each method and split.
    """

    scores: pd.DataFrame

    def _shown(self) -> pd.DataFrame:
        def cell(row: pd.Series, name: str) -> str:
            if row["failure"]:
                return "failed"
            mark = "*" if row[f"{name}_p"] < 0.05 else ""
            return f"{row[name]:.3f} ({row[f'{name}_se']:.3f}){mark}"

        cells = {name: [cell(row, name) for _, row in self.table.iterrows()] for name in SCORES}
        return pd.DataFrame(cells, self.table.index).assign(seconds=self.table["seconds"])


def _run_split(
    source: FormulaInput, scope: Scope, method: Any, test: Array, seed: int
) -> dict[str, Any]:
    started, (cls, options) = time.perf_counter(), resolve_method(method)
    training = FormulaInput(source.formula, source.data.iloc[~test], scope.namespace())
    try:
        results = cls(training, **options)._fit(Control(np.random.default_rng(seed)))
        rows = source.data.iloc[test]
        p = results._probabilities(results._data.read_rows(rows, forgive=True)[0])
        if np.isnan(p).any():
            raise DataError(
                f"It gives no prediction for {np.isnan(p).sum()} incomplete test row(s)."
            )
        outcome = score(results._data.read_outcomes(rows), p) | {"failure": ""}
    except Exception as error:  # a method that fails is a finding, and must not end the rest
        outcome = dict.fromkeys(SCORES, np.nan) | {"failure": f"{type(error).__name__}: {error}"}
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
    data: Any,
    methods: Any = ("mean", "mice", "saem", "pbp"),
    *,
    n_splits: int = 15,
    test_size: float = 0.2,
    na_values: Any = None,
    rng: Any = None,
    n_jobs: int | None = None,
    progress: bool | str = "auto",
) -> CrossValidation:
    """Score methods on the same random splits, by default the paper's 15 of 80/20.

    Everything, imputation included, is fitted inside the training part. A level that the
    training part lacks counts as missing in the test part. Standard errors and tests allow
    for the overlap of the splits, as Nadeau and Bengio (2003) propose.

    Parameters
    ----------
    methods : list or dict
        Each is a name, a paper's label, or a dict such as ``{"method": "em", "penalty": 1.0}``.
        A dict of them gives them your own names.
    rng, n_jobs, progress
        As in ``fit``. A seed gives the same splits whatever the methods.
    """
    named, frame = named_methods(methods), as_frame(data)
    control = Control.checked(rng, n_jobs, progress, None, None, None)
    whole = read_formula(formula, frame, caller_namespace(), Reading(na_values))
    source, n = FormulaInput(formula, frame.iloc[whole.has_outcome], {}), len(whole.y)
    held_out = int(np.clip(round(check_between("test_size", test_size) * n), 1, n - 1))
    splits = range(check_count("n_splits", n_splits))
    tests = [control.rng.permutation(n) < held_out for _ in splits]
    seeds = spawn_seeds(control.rng, len(tests))
    cells = [(name, split) for name in named for split in splits]

    def with_na_values(method: Any) -> dict[str, Any]:
        return {"na_values": na_values} | (
            dict(method) if isinstance(method, Mapping) else {"method": method}
        )

    outcomes = run_tasks(
        _run_split,
        [
            (source, whole.design.scope, with_na_values(named[m]), tests[s], seeds[s])
            for m, s in cells
        ],
        n_jobs=n_jobs,
        progress=progress,
        label="Cross-validation",
    )
    scores = pd.DataFrame(cells, columns=["method", "split"]).join(pd.DataFrame(outcomes))
    table = _summarise(scores, held_out / (n - held_out))
    failed = scores[scores["failure"] != ""].groupby("method", sort=False)["failure"]
    notes = [
        f"Mean (standard error) over {len(splits)} splits with {held_out} of {n} rows held out.",
        "* Worse than the best in a paired test at 5%, without correction for multiplicity.",
        *(f"{name} failed in {len(why)} split(s). {why.iloc[0]}" for name, why in failed),
    ]
    return CrossValidation(table, tuple(notes), scores)
