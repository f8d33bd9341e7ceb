"""How often 95% intervals cover the true coefficients, in the worlds of misslogit.simulation.

Every method sees the same samples. The slow ones see only the first hundred.
"""

import subprocess
import tempfile
import warnings
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from common import arguments, has_r, report
from coverage_common import COLUMNS, coverage, replicates
from scipy import stats

from misslogit import MissLogit
from misslogit.simulation import WORLDS, WorldSample, sample_world

OURS = {
    "default": {},
    "pmm": {"imputer": "pmm"},
    "saem": {"method": "saem"},
    "em": {"method": "em"},
}
PEERS = {"R mice": "mice", "R smcfcs": "smcfcs"}
HARD = ["interaction", "square", "cut_off", "log_normal", "u_shaped", "unequal_spread"]
R_IMPUTATIONS = {"mice": 5, "smcfcs": 3}  # smcfcs takes about a second for each


def draw(world: str, n: int | None, sample: int) -> WorldSample:
    return sample_world(world, n, rng=[WORLDS.index(world), n or 0, sample])


def beside_the_truth(sample: WorldSample, table: pd.DataFrame) -> pd.DataFrame:
    full = MissLogit.from_formula(sample.formula, sample.complete, "cc").fit().params
    return table.assign(truth=sample.truth, full=full).rename_axis("term").reset_index()


def ours(world: str, n: int | None, method: str, number: int) -> pd.DataFrame:
    sample = draw(world, n, number)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        results = MissLogit.from_formula(sample.formula, sample.data, **OURS[method]).fit(
            rng=number
        )
        table = results.summary_frame().rename(columns={"coef": "estimate"})[COLUMNS]
        return beside_the_truth(sample, table.assign(warned=bool(caught)))


def run_r(samples: dict[int, WorldSample], package: str, imputations: int) -> list[list[str]]:
    terms = next(iter(samples.values())).formula.partition("~")[2]
    terms = "0 + cardinal(x) + z" if "cr(" in terms else terms.replace("**", "^")
    with tempfile.TemporaryDirectory() as folder:
        path, script = Path(folder) / "samples.csv", Path(__file__).with_name("peer_coverage.R")
        pd.concat(s.data.assign(sample=k) for k, s in samples.items()).to_csv(path, index=False)
        output = subprocess.check_output(
            ["Rscript", script, path, package, terms, str(imputations)], text=True
        )
    return [line.split() for line in output.splitlines()]


def peer(world: str, package: str, count: int, file: Path | None) -> pd.DataFrame:
    """A sample on which R fails is left out, which the column "samples" shows."""
    tables = [pd.read_csv(file)] if file and file.exists() else []
    first = tables[0]["sample"].max() + 1 if tables else 0
    samples = {k: draw(world, None, k) for k in range(first, count)}
    for number, _, *cells in run_r(samples, package, R_IMPUTATIONS[package]) if samples else ():
        sample = samples[int(number)]
        estimate, error, df = np.array(cells).reshape(4, -1)[1:].astype(float)
        margin = stats.t.isf(0.025, df) * error
        labels = sorted(sample.truth.index, key=lambda label: ":" in label)  # R's order
        values = np.column_stack([estimate, error, estimate - margin, estimate + margin])
        table = pd.DataFrame(values, labels, COLUMNS).assign(sample=int(number))
        with warnings.catch_warnings(action="ignore"):
            tables.append(beside_the_truth(sample, table))
    if file and tables:
        file.parent.mkdir(parents=True, exist_ok=True)
        pd.concat(tables).to_csv(file, index=False)
    return pd.concat(tables) if tables else pd.DataFrame()


def main() -> None:
    parser = arguments(__doc__)
    parser.add_argument("--methods", nargs="+", default=[*OURS, *PEERS])
    parser.add_argument("--worlds", nargs="+", choices=WORLDS)
    parser.add_argument("--large", action="store_true", help="the hard worlds, at 10,000 rows")
    parser.add_argument("--samples", type=int, default=500, help="for the default and EM")
    parser.add_argument("--peer-samples", type=int, default=100, help="for the other methods")
    options = parser.parse_args()
    n, rows = 10_000 if options.large else None, {}
    methods = [m for m in options.methods if m in OURS or (not n and has_r("mice", "smcfcs"))]
    for world in options.worlds or (HARD if n else WORLDS):
        for method in (m for m in methods if m != "em" or world in ("linear", "rare_outcome")):
            count = options.samples if method in ("default", "em") else options.peer_samples
            count = 2 if options.quick else count
            file = options.cells and options.cells / f"{world}-{n or 'usual'}-{method}.csv"
            if method in PEERS:
                found = peer(world, PEERS[method], count, file)
            else:
                found = replicates(partial(ours, world, n, method), count, options.jobs, file)
            rows[world, method] = coverage(found) if len(found) else {"samples": 0}
            if "warned" in found:
                rows[world, method]["warned"] = f"{found['warned'].mean():.0%}"
            print(world, method, *rows[world, method].values(), flush=True)
    table = pd.DataFrame(rows).T.rename_axis(["world", "method"])
    name = "coverage_large" if n else "coverage"
    if "default" in methods:
        report(table, name, options.save)
    lowest: dict[str, dict[str, str]] = {}
    for (world, method), row in rows.items():
        if method not in ("default", "em") and row["samples"]:
            lowest.setdefault(world, {})[method] = f"{row['lowest coverage']} of {row['samples']}"
    if lowest:
        report(pd.DataFrame(lowest).T.rename_axis("world"), f"{name}_lowest", options.save)


if __name__ == "__main__":
    main()
