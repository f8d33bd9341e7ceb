"""Running methods over scenarios, sample sizes and replicates."""

import hashlib
import itertools
import json
import os
import time
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd

from misslogit.arrays import Array
from misslogit.data.options import Seed, check_count, check_made_by, check_rng
from misslogit.diagnostics.calibration import decompose
from misslogit.diagnostics.cross_validation import failure
from misslogit.diagnostics.evaluation import OVERALL
from misslogit.exceptions import OptionError
from misslogit.inference.control import Control
from misslogit.models.options import MethodChoice, named_methods, resolve_method, specify
from misslogit.results.base import present
from misslogit.results.coefficients import CoefficientResults
from misslogit.runtime.tasks import run_tasks, spawn_seeds
from misslogit.simulation.scenarios import Sample, Scenario
from misslogit.storage.files import write_atomically

METRICS = ("excess_misclassification", "mae_bayes", "excess_mcb", "mse_params", "coverage")

_COLUMNS = ["pattern", "rows", *METRICS, "fit_seconds", "predict_seconds", "converged", "failure"]
_MAX_PATTERNS = 100
_last_test: dict[tuple[object, ...], Sample] = {}


@dataclass(frozen=True)
class _Cell:
    scenario: Scenario
    n: int
    method: MethodChoice
    replicate: int
    test_size: int
    seed: int

    @property
    def fingerprint(self) -> str:
        return self.scenario._fingerprint  # noqa: SLF001 (Scenario is public, and this is not)

    @property
    def file_name(self) -> str:
        """Everything that decides the cell's figures, so that a changed study cannot reuse it."""
        cls, options = resolve_method(self.method)
        method = json.dumps([cls.name, options], sort_keys=True, default=repr)
        key = self.fingerprint, self.n, method, self.replicate, self.test_size, self.seed
        return f"{hashlib.sha256(repr(key).encode()).hexdigest()[:24]}.json"

    def rng(self, *purpose: int) -> np.random.Generator:
        scenario = int(self.fingerprint[:15], 16)
        return np.random.default_rng([self.seed, scenario, self.replicate, *purpose])

    def training_sample(self) -> Sample:
        return self.scenario.sample(self.n, rng=self.rng(2, self.n))

    def test_sample(self) -> Sample:
        """Kept from one cell to the next, because its Bayes probabilities are slow to compute."""
        key = self.fingerprint, self.replicate, self.test_size, self.seed
        sample = _last_test.get(key) or self.scenario.sample(self.test_size, rng=self.rng(1))
        _last_test.clear()
        _last_test[key] = sample
        return sample


def _prediction_metrics(y: Array, p: Array, bayes: Array) -> dict[str, float]:
    if np.isnan(p).any():
        return {"rows": len(y)}
    return {
        "rows": len(y),
        "excess_misclassification": float(np.mean((p >= 0.5) != y) - np.mean((bayes >= 0.5) != y)),
        "mae_bayes": float(np.abs(p - bayes).mean()),
        "excess_mcb": decompose(y, p).mcb - decompose(y, bayes).mcb,
    }


def _run_cell(cell: _Cell) -> Sequence[Mapping[str, object]]:
    training, test = cell.training_sample(), cell.test_sample()
    try:
        started = time.perf_counter()
        fit = specify(cell.method, "y ~ .", training.data, {}).fit(Control(cell.rng(3)))
        fitted = time.perf_counter()
        values = fit.data.read_rows(test.data)[0]
        p = fit.probabilities(values)
    except Exception as error:  # a method that fails is a finding, and must not end the rest
        return [{"pattern": OVERALL, "failure": failure(error)}]
    overall = {
        "fit_seconds": fitted - started,
        "predict_seconds": time.perf_counter() - fitted,
        "converged": fit.converged,
    }
    if isinstance(results := present(fit), CoefficientResults):
        truth = training.beta
        bounds = results.conf_int().loc[truth.index]
        overall["mse_params"] = float(
            np.mean((results.params[truth.index] - truth).to_numpy() ** 2)
        )
        overall["coverage"] = float(truth.between(bounds[0], bounds[1]).mean())
    y = test.data["y"].to_numpy(float)
    bayes = test.bayes.to_numpy()
    patterns = fit.data.patterns_of(values)
    rows = [{"pattern": OVERALL} | _prediction_metrics(y, p, bayes) | overall]
    for k, own in enumerate(patterns.rows[:_MAX_PATTERNS]):
        rows.append(
            {"pattern": patterns.label(k)} | _prediction_metrics(y[own], p[own], bayes[own])
        )
    return rows


Scenarios = str | Scenario | Iterable[str | Scenario] | Mapping[str, str | Scenario]


def _named_scenarios(scenarios: Scenarios) -> dict[str, Scenario]:
    listed = [scenarios] if isinstance(scenarios, str | Scenario) else scenarios
    pairs = listed.items() if isinstance(listed, Mapping) else [(None, each) for each in listed]
    named = {}
    for name, given in pairs:
        scenario = given if isinstance(given, Scenario) else Scenario(given)
        if (name := scenario.name if name is None else str(name)) in named:
            raise OptionError(f"Two scenarios are called {name!r}. Pass a dict that names them.")
        named[name] = scenario
    return named


def _study_seed(rng: Seed, control: Control, folder: Path | None) -> int:
    """An unseeded study keeps its seed in its folder, so that it can resume."""
    seed = spawn_seeds(control.rng, 1)[0]
    if folder is None or rng is not None:
        return seed
    if not (folder / "seed").exists():
        write_atomically(folder / "seed", lambda file: file.write(str(seed).encode()))
    return int((folder / "seed").read_text())


def run_study(
    scenarios: Scenarios,
    sizes: Iterable[int],
    methods: Iterable[MethodChoice] | Mapping[str, MethodChoice],
    *,
    replicates: int = 10,
    test_size: int = 15_000,
    folder: str | os.PathLike[str] | None = None,
    rng: Seed = None,
    n_jobs: int | None = None,
    progress: bool | str = "auto",
) -> pd.DataFrame:
    """Fit several methods to the same simulated samples, and score each against the truth.

    The Bayes probabilities are the true chances of the event given what a row has observed, and so
    the best that any method could predict.

    Parameters
    ----------
    scenarios : str, Scenario, list or dict
        Names from ``SCENARIOS``, or ``Scenario`` objects. A dict gives them your own names.
    sizes : list of int
        The numbers of training rows.
    methods : list or dict
        Each is a method's name, or a dict with its options such as
        ``{"method": "em", "penalty": 1.0}``. A dict of them gives them your own names.
    replicates : int, default 10
        The number of samples for each scenario and size.
    test_size : int, default 15000
        The number of test rows.
    folder : str or path-like, optional
        Each finished fit is saved here, and is not run again. So an interrupted study resumes, and
        a study can grow by methods, sizes or replicates. Empty it after an upgrade.
    rng : int or numpy.random.Generator, optional
        A seed, which makes the result reproducible.
    n_jobs : int, optional
        The number of parallel workers, as in joblib; -1 uses every core.
    progress : bool or "auto", default "auto"
        Whether to show a progress bar. "auto" shows one for slow work in a terminal or a notebook.

    Returns
    -------
    DataFrame
        A row for each ``scenario``, ``n``, ``method``, ``replicate`` and ``pattern`` (the 100
        largest), with its test ``rows``. Pattern "(overall)" is all the test rows, and alone has
        the figures of the fit. The other columns are:

        - ``excess_misclassification``, the error rate less that of the Bayes probabilities;
        - ``mae_bayes``, the mean absolute distance from the Bayes probabilities;
        - ``excess_mcb``, the miscalibration less that of the Bayes probabilities;
        - ``mse_params``, the mean squared error of the slopes;
        - ``coverage``, the share of the true slopes that are inside their 95% intervals;
        - ``fit_seconds``, ``predict_seconds`` and ``converged``;
        - ``failure``, the error if the method raised one.

    See Also
    --------
    summarize_study : Average over the replicates.
    plot_learning_curves : Draw a metric against the sample size.

    Examples
    --------
    >>> from misslogit import simulation
    >>> study = simulation.run_study(
    ...     "gpmm_mcar", [200, 800], ["mean"], replicates=2, test_size=200, rng=0
    ... )
    >>> study.query("pattern == '(overall)'")[["n", "replicate", "mae_bayes"]].round(2)
          n  replicate  mae_bayes
    0   200          0       0.12
    28  800          0       0.08
    56  200          1       0.11
    82  800          1       0.08
    """
    named, methods = _named_scenarios(scenarios), named_methods(methods)
    control = Control.checked(rng, n_jobs, progress)
    sizes = [check_count("A size", n, 2) for n in np.ravel(np.asarray(sizes, object))]
    store = None if folder is None else Path(folder)
    if store is not None:
        store.mkdir(parents=True, exist_ok=True)
    seed = _study_seed(rng, control, store)
    test_size = check_count("test_size", test_size)
    grid = itertools.product(named, range(check_count("replicates", replicates)), sizes, methods)
    cells = {
        (s, n, m, r): _Cell(named[s], n, methods[m], r, test_size, seed) for s, r, n, m in grid
    }
    done = {
        key: json.loads((store / cell.file_name).read_text())
        for key, cell in cells.items()
        if store is not None and (store / cell.file_name).exists()
    }
    pending = [key for key in cells if key not in done]

    def finished(position: int, rows: Sequence[Mapping[str, object]]) -> None:
        done[pending[position]] = rows
        if store is not None and "failure" not in rows[0]:
            path = store / cells[pending[position]].file_name
            write_atomically(path, lambda file: file.write(json.dumps(rows).encode()))

    tasks = [(cells[key],) for key in pending]
    run_tasks(_run_cell, tasks, n_jobs=n_jobs, progress=progress, label="Study", finished=finished)
    names = ["scenario", "n", "method", "replicate"]
    rows = [dict(zip(names, key, strict=True)) | row for key in cells for row in done[key]]
    table = pd.DataFrame(rows, columns=[*names, *_COLUMNS])
    return table.astype({"converged": "boolean", "rows": "Int64", "failure": object}).fillna(
        {"failure": ""}
    )


def study_samples(
    scenario: str | Scenario, n: int, replicate: int, *, test_size: int = 15_000, rng: Seed
) -> tuple[Sample, Sample]:
    """Draw the samples that ``run_study`` uses, so that other software can be tried on them.

    Parameters
    ----------
    scenario : str or Scenario
        The scenario.
    n : int
        The number of training rows.
    replicate : int
        Which replicate, counted from 0.
    test_size : int, default 15000
        The number of test rows, as in the study.
    rng : int or numpy.random.Generator
        The seed of the study.

    Returns
    -------
    training : Sample
        The rows that the methods are fitted to.
    test : Sample
        The rows that they are scored on.

    Examples
    --------
    >>> from misslogit import simulation
    >>> training, test = simulation.study_samples("gpmm_mcar", 500, replicate=0, rng=0)
    >>> len(training.data), len(test.data)
    (500, 15000)
    """
    (chosen,) = _named_scenarios(scenario).values()
    seed = spawn_seeds(check_rng(rng), 1)[0]
    cell = _Cell(chosen, n, "", check_count("replicate", replicate, 0), test_size, seed)
    return cell.training_sample(), cell.test_sample()


def summarize_study(study: pd.DataFrame, *, pattern: str = OVERALL) -> pd.DataFrame:
    """Average the metrics of a simulation study over its replicates.

    Parameters
    ----------
    study : DataFrame
        What ``run_study`` returns.
    pattern : str, default "(overall)"
        The pattern whose test rows are scored, such as "complete" or "x1, x3". The default is all
        the rows.

    Returns
    -------
    DataFrame
        A row for each scenario, size and method. Each metric has its mean and its standard error
        (``mae_bayes_se`` and so on). Then come the mean ``fit_seconds`` and ``predict_seconds``,
        and the numbers of ``replicates`` and ``failures``.

    Examples
    --------
    >>> from misslogit import simulation
    >>> study = simulation.run_study(
    ...     "gpmm_mcar", [200, 800], ["mean"], replicates=2, test_size=200, rng=0
    ... )
    >>> simulation.summarize_study(study)[["mae_bayes", "replicates", "failures"]].round(2)
                          mae_bayes  replicates  failures
    scenario  n   method
    gpmm_mcar 200 mean         0.12           2         0
              800 mean         0.08           2         0
    """
    check_made_by("run_study", study, ["pattern", *METRICS])
    rows = study[study["pattern"] == pattern]
    if rows.empty:
        raise OptionError(f"The study has no pattern {pattern!r}.")
    groups = rows.groupby(["scenario", "n", "method"], sort=False)
    columns = {}
    for metric in METRICS:
        columns[metric], columns[f"{metric}_se"] = groups[metric].mean(), groups[metric].sem()
    times = groups[["fit_seconds", "predict_seconds"]].mean()
    failures = groups["failure"].agg(lambda reasons: sum(map(bool, reasons))).astype(int)
    return pd.DataFrame(columns).join(times).assign(replicates=groups.size(), failures=failures)
