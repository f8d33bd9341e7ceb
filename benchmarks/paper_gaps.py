"""Why a cell is worse than the paper's. It reads the paper_worse.csv of paper_tables.py.

The paper's own software is run on the very same samples: R's mice and glm, or misaem. Where it
is no better than we are, the samples are the cause, and otherwise the method is. Cells of
nonlinear_mnar are also run with empty rows redrawn, as the paper's figures imply.
"""

import re
import subprocess
import tempfile
import warnings
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from common import arguments, has_misaem, has_r, report
from joblib import Memory, Parallel, delayed

from misslogit.diagnostics import brier_decomposition
from misslogit.simulation import Sample, Scenario, run_study, study_samples, summarize_study

# R imputes the test rows together with the training rows, and is slow at it.
TEST_ROWS = {100: 2000, 50_000: 15_000}
R_WORK = 500_000  # rows × imputations, where a forest counts thirty times


def r_arguments(label: str, n: int) -> list[str] | None:
    """Those of peer_predict.R, or None for a method that it lacks or would be too slow at."""
    found = re.fullmatch(r"(Mean|MICE)(\.RF)?(?:\.(\d+))?(\.Y)?(\.M)?\.IMP(\.M)?", label)
    if found is None:
        return None
    name, forest, count, *flags = found.groups()
    if n * int(count or 1) * (30 if forest else 1) > R_WORK:
        return None
    imputer = "mean" if name == "Mean" else "rf" if forest else "pmm"
    return [imputer, count or "1", *(str(bool(flag)).upper() for flag in flags)]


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


def peer_scores(scenario: str, n: int, method: str, replicate: int) -> dict[str, float]:
    training, test = study_samples(scenario, n, replicate, test_size=TEST_ROWS[n], rng=0)
    slopes, p = by_misaem(training, test) if method == "SAEM" else by_r(training, test, method)
    y, bayes = test.data["y"].to_numpy(), test.bayes.to_numpy()
    return {
        "excess_misclassification": np.mean((p >= 0.5) != y) - np.mean((bayes >= 0.5) != y),
        "mae_bayes": np.abs(p - bayes).mean(),
        "excess_mcb": brier_decomposition(y, p).mcb - brier_decomposition(y, bayes).mcb,
        "mse_params": np.mean((slopes - training.beta) ** 2),
    }


def on_the_same_samples(worse: pd.DataFrame, options: Any) -> None:
    mice, misaem = has_r("mice", "ranger"), has_misaem()
    scores, rows = Memory(options.cells, verbose=0).cache(peer_scores), {}
    for (n, scenario, method), cells in worse.groupby(["n", "scenario", "method"], sort=False):
        if not (misaem if method == "SAEM" else mice and r_arguments(method, n)):
            continue
        count = 2 if options.quick else 10
        found = Parallel(options.jobs)(
            delayed(scores)(scenario, int(n), method, r) for r in range(count)
        )
        study = run_study(
            scenario,
            [n],
            [method],
            replicates=count,
            test_size=TEST_ROWS[n],
            rng=0,
            n_jobs=options.jobs,
            folder=options.cells,
        )
        ours = study.query("pattern == '(overall)'").set_index("replicate")
        for cell in cells.itertuples():
            pairs = pd.DataFrame(
                {"ours": ours[cell.metric], "peer": [f[cell.metric] for f in found]}
            )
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
    options = parser.parse_args()
    worse = pd.read_csv(options.worse, dtype={"paper": str})
    on_the_same_samples(worse, options)
    with_empty_rows_redrawn(worse, options)


if __name__ == "__main__":
    main()
