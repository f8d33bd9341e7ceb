"""Why a cell is worse than the paper's: R's mice and glm, run on the very same samples.

It reads the paper_worse.csv of paper_tables.py. Where R is no better than we are, the samples
are the cause, and otherwise the method is.
"""

import io
import subprocess
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
from common import arguments, has_mice, ignore_repairs, report
from joblib import Memory, Parallel, delayed

from misslogit import MissLogit
from misslogit._records import spawn_seeds
from misslogit.models.labels import expand_label
from misslogit.simulation import Scenario
from misslogit.simulation.study import _Cell, _prediction_metrics

TEST_ROWS = 2000  # R imputes them together with the training rows, and is slow at it
R_WORK = 500_000  # rows × imputations, where a forest counts thirty times


def r_arguments(label: str, n: int) -> list[str] | None:
    """Those of peer_predict.R, or None for a method that it lacks or would be too slow at."""
    name, options = expand_label(label)
    imputer, count = options.get("imputer", options.get("fill")), options.get("n_imputations", 1)
    if name not in ("mean", "mice") or n * count * (30 if imputer == "rf" else 1) > R_WORK:
        return None
    flags = (options.get(key, False) for key in ("use_response", "use_mask", "indicators"))
    return [imputer, str(count), *(str(flag).upper() for flag in flags)]


def both_scores(scenario: str, n: int, method: str, replicate: int) -> pd.DataFrame:
    ignore_repairs()
    seed = spawn_seeds(np.random.default_rng(0), 1)[0]  # as run_study derives it from rng=0
    cell = _Cell(Scenario(scenario), n, method, replicate, TEST_ROWS, seed)
    training, test = cell.training_sample(), cell.test_sample()
    with tempfile.TemporaryDirectory() as folder:
        paths = Path(folder) / "training.csv", Path(folder) / "test.csv"
        for sample, path in zip((training, test), paths, strict=True):
            sample.data.to_csv(path, index=False)
        command = ["Rscript", Path(__file__).with_name("peer_predict.R"), *paths]
        output = subprocess.run(command + r_arguments(method, n), capture_output=True, check=True)
    truth, y = training.beta, test.data["y"].to_numpy(float)
    ours = MissLogit.from_formula("y ~ .", training.data, method).fit(rng=cell.rng(3))
    fits = {
        "ours": (ours.params[truth.index], ours.predict(test.data).to_numpy()),
        "R": np.split(np.loadtxt(io.BytesIO(output.stdout.splitlines()[-1])), [len(truth)]),
    }
    return pd.DataFrame(
        {
            who: _prediction_metrics(y, p, test.bayes.to_numpy())
            | {"mse_params": np.mean((slopes - truth) ** 2)}
            for who, (slopes, p) in fits.items()
        }
    )


def main() -> None:
    parser = arguments(__doc__)
    parser.add_argument("worse", type=Path, help="paper_worse.csv")
    parser.add_argument("--cells", type=Path, help="a folder for finished cells, to resume from")
    options = parser.parse_args()
    if not has_mice():
        return
    worse = pd.read_csv(options.worse, dtype={"paper": str})
    worse = worse[[bool(r_arguments(row.method, row.n)) for row in worse.itertuples()]]
    scores, rows = Memory(options.cells, verbose=0).cache(both_scores), {}
    groups = list(worse.groupby(["n", "scenario", "method"], sort=False))
    for (n, scenario, method), cells in groups[: 1 if options.quick else None]:
        found = Parallel(options.jobs)(
            delayed(scores)(scenario, int(n), method, r) for r in range(2 if options.quick else 10)
        )
        for cell in cells.itertuples():
            pairs = pd.DataFrame([each.loc[cell.metric] for each in found])
            gaps = pairs["ours"] - pairs["R"]
            rows[n, scenario, method, cell.metric] = {
                "paper": cell.paper,
                **pairs.mean().map("{:.3f}".format),
                "ours less R (se)": f"{gaps.mean():z.4f} ({gaps.sem():.4f})",
            }
    table = pd.DataFrame.from_dict(rows, orient="index")
    report(table.rename_axis(["n", "scenario", "method", "metric"]), "paper_gaps", options.save)


if __name__ == "__main__":
    main()
