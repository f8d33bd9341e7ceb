"""How often 95% intervals cover the full data's value, in worlds that nobody chose.

Each world gives one sample, and each method sees the same one. Standard errors are robust, since
the formula may be wrong. Seeds below 1,000 were used while the imputer was developed, and the
figures in the manual are from fresh ones.
"""

import subprocess
import tempfile
import warnings
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from common import arguments, has_r, report
from coverage_common import COLUMNS, replicates, world_figures

from misslogit import MICELogit, MissLogit
from misslogit.exceptions import DataError
from misslogit.simulation import RandomWorld

IMPUTATIONS = 10
METHODS = ["no gaps", "default", "pmm", "complete cases", "R mice"]


def world_of(seed: int, folder: Path | None) -> RandomWorld:
    """With a folder, it is made of the first file in a random order that has suitable columns."""
    if folder is None:
        return RandomWorld(seed)
    for path in np.random.default_rng(seed).permutation(sorted(folder.glob("*.csv"))):
        try:
            return RandomWorld(seed, rows=pd.read_csv(path))
        except DataError:
            continue
    raise SystemExit(f"No file in {folder} has suitable columns.")


def by_r(data: pd.DataFrame, script: str, *options: str) -> pd.DataFrame:
    """R's imputations, as one long frame."""
    with tempfile.TemporaryDirectory() as folder:
        data.to_csv(path := Path(folder) / "data.csv", index=False)
        subprocess.run(["Rscript", Path(__file__).with_name(script), path, *options], check=True)
        return pd.read_csv(path)


def replicate(n: int, folder: Path | None, methods: list[str], seed: int) -> pd.DataFrame:
    world, tables = world_of(seed, folder), []
    sample = world.sample(n, rng=seed)
    options = {"auxiliary": world.auxiliary, "n_imputations": IMPUTATIONS}
    models = {
        "no gaps": (sample.complete, {"method": "cc"}),
        "complete cases": (sample.data, {"method": "cc"}),
        "default": (sample.data, options),
        "pmm": (sample.data, options | {"imputer": "pmm", "n_iter": 5}),
    }
    for method in methods:
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            if method == "R mice":
                long = by_r(sample.data, "peer_imputations.R", "mice")
                results = MICELogit.from_imputations(world.formula, long, cov_type="HC0")
            else:
                data, own = models[method]
                results = MissLogit.from_formula(world.formula, data, **own).fit(
                    rng=seed, cov_type="HC0"
                )
        codes = " ".join(code for each in caught for code in getattr(each.message, "codes", ()))
        table = results.summary_frame().rename(columns={"coef": "estimate"})[COLUMNS]
        table = table.assign(truth=sample.truth.to_numpy(), method=method, warned=codes)
        tables.append(table.rename_axis("term").reset_index())
    return pd.concat(tables)


def main() -> None:
    parser = arguments(__doc__)
    parser.add_argument("--real", type=Path, help="CSV files whose outcome is the column y")
    parser.add_argument("--worlds", type=int, default=200)
    parser.add_argument("--peer-worlds", type=int, default=8, help="for R, which is slow")
    parser.add_argument("--rows", type=int, default=20_000)
    parser.add_argument("--first", type=int, default=1000, help="the first seed")
    parser.add_argument("--methods", nargs="+", default=METHODS, choices=METHODS)
    options = parser.parse_args()
    name, found = "random_worlds" + "_real" * bool(options.real), []
    ours = [method for method in options.methods if method != "R mice"]
    peers = ["R mice"] if "R mice" in options.methods and has_r("mice") else []
    for methods, count in ((ours, options.worlds), (peers, options.peer_worlds)):
        if methods:
            run = partial(replicate, options.rows, options.real, methods)
            file = options.cells and options.cells / f"{name}-{options.rows}-{methods[0]}.csv"
            count = 2 if options.quick else count
            found.append(replicates(run, count, options.jobs, file, options.first))
    rows = pd.concat(found)
    table = {method: world_figures(rows, method) for method in rows["method"].unique()}
    report(pd.DataFrame(table).T.rename_axis("method"), name, options.save)


if __name__ == "__main__":
    main()
