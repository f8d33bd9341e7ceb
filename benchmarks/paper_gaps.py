"""Why a cell is worse than the paper's. It reads the paper_worse.csv of paper_tables.py.

The paper's own software is run on the very same samples: R's mice and glm, or misaem. Where it
is no better than we are, the samples are the cause, and otherwise the method is. Cells of
nonlinear_mnar are also run with empty rows redrawn, as the paper's figures imply.
"""

import subprocess
import tempfile
import warnings
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from common import arguments, has_mice, has_misaem, ignore_repairs, report
from joblib import Memory, Parallel, delayed

from misslogit import MissLogit
from misslogit._records import spawn_seeds
from misslogit.models.labels import expand_label
from misslogit.simulation import Sample, Scenario, run_study, summarize_study
from misslogit.simulation.study import _Cell, _prediction_metrics

# R imputes the test rows together with the training rows, and is slow at it.
TEST_ROWS = {100: 2000, 50_000: 15_000}
R_WORK = 500_000  # rows × imputations, where a forest counts thirty times


def r_arguments(label: str, n: int) -> list[str] | None:
    """Those of peer_predict.R, or None for a method that it lacks or would be too slow at."""
    name, options = expand_label(label)
    imputer, count = options.get("imputer", options.get("fill")), options.get("n_imputations", 1)
    if name not in ("mean", "mice") or n * count * (30 if imputer == "rf" else 1) > R_WORK:
        return None
    flags = (options.get(key, False) for key in ("use_response", "use_mask", "indicators"))
    return [imputer, str(count), *(str(flag).upper() for flag in flags)]


def by_r(training: Sample, test: Sample, method: str) -> list[np.ndarray]:
    """The slopes and the test rows' probabilities."""
    with tempfile.TemporaryDirectory() as folder:
        paths = Path(folder) / "training.csv", Path(folder) / "test.csv"
        for sample, path in zip((training, test), paths, strict=True):
            sample.data.to_csv(path, index=False)
        command = ["Rscript", Path(__file__).with_name("peer_predict.R"), *paths]
        command += r_arguments(method, len(training.data))
        output = subprocess.run(command, capture_output=True, check=True, text=True).stdout
    return np.split(np.array(output.splitlines()[-1].split(), float), [len(training.beta)])


def by_misaem(training: Sample, test: Sample) -> list[np.ndarray]:
    from misaem import SAEMLogisticRegression

    x, new = (sample.data.iloc[:, 1:].to_numpy() for sample in (training, test))
    model = SAEMLogisticRegression(var_cal=False, ll_obs_cal=False, random_state=0)
    with warnings.catch_warnings(action="ignore"):
        model.fit(x, training.data["y"].to_numpy(), progress_bar=False)
    return [np.ravel(model.coef_), model.predict_proba(new)[:, 1]]


def both_scores(scenario: str, n: int, method: str, replicate: int) -> pd.DataFrame:
    ignore_repairs()
    seed = spawn_seeds(np.random.default_rng(0), 1)[0]  # as run_study derives it from rng=0
    cell = _Cell(Scenario(scenario), n, method, replicate, TEST_ROWS[n], seed)
    training, test = cell.training_sample(), cell.test_sample()
    truth, y = training.beta, test.data["y"].to_numpy(float)
    ours = MissLogit.from_formula("y ~ .", training.data, method).fit(rng=cell.rng(3))
    fits = {
        "ours": (ours.params[truth.index], ours.predict(test.data).to_numpy()),
        "peer": by_misaem(training, test) if method == "SAEM" else by_r(training, test, method),
    }
    return pd.DataFrame(
        {
            who: _prediction_metrics(y, p, test.bayes.to_numpy())
            | {"mse_params": np.mean((slopes - truth) ** 2)}
            for who, (slopes, p) in fits.items()
        }
    )


def on_the_same_samples(worse: pd.DataFrame, options: Any) -> None:
    mice, misaem = has_mice(), has_misaem()
    scores, rows = Memory(options.cells, verbose=0).cache(both_scores), {}
    for (n, scenario, method), cells in worse.groupby(["n", "scenario", "method"], sort=False):
        if not (misaem if method == "SAEM" else mice and r_arguments(method, n)):
            continue
        found = Parallel(options.jobs)(
            delayed(scores)(scenario, int(n), method, r) for r in range(2 if options.quick else 10)
        )
        for cell in cells.itertuples():
            pairs = pd.DataFrame([each.loc[cell.metric] for each in found])
            gaps = pairs["ours"] - pairs["peer"]
            rows[n, scenario, method, cell.metric] = {
                "paper": cell.paper,
                **pairs.mean().map("{:.4f}".format),
                "se of the gap": f"{gaps.sem():.4f}",
            }
        if options.quick:
            break
    if rows:
        table = pd.DataFrame(rows).T.rename_axis(["n", "scenario", "method", "metric"])
        report(table, "paper_same_samples", options.save)


def with_empty_rows_redrawn(worse: pd.DataFrame, options: Any) -> None:
    cells = worse.query("scenario == 'nonlinear_mnar' and n == 50_000")
    if cells.empty:
        return
    study = run_study(
        Scenario("nonlinear_mnar", redraw_empty=True),
        [500 if options.quick else 50_000],
        cells["method"].unique()[: 1 if options.quick else None],
        replicates=3,
        rng=0,
        n_jobs=options.jobs,
        folder=options.cells,
    )
    summary = summarize_study(study).droplevel(["scenario", "n"])
    table = cells.set_index(["method", "metric"])[["paper", "ours"]]
    table = table.join(summary.stack().rename_axis(table.index.names).rename("redrawn").round(4))
    report(table.dropna(), "paper_redrawn", options.save)


def main() -> None:
    parser = arguments(__doc__)
    parser.add_argument("worse", type=Path, help="paper_worse.csv")
    parser.add_argument("--cells", type=Path, help="a folder for finished cells, to resume from")
    options = parser.parse_args()
    worse = pd.read_csv(options.worse, dtype={"paper": str})
    on_the_same_samples(worse, options)
    with_empty_rows_redrawn(worse, options)


if __name__ == "__main__":
    main()
