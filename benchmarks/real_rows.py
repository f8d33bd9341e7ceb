"""How far imputation moves the estimates when real complete rows are the population.

Each sample draws 1,000 rows with replacement, and hides a third of two variables, by the outcome
and a third variable. The formula is only roughly right, so standard errors are sandwiches.
"""

import warnings
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from common import arguments, report
from coverage_common import COLUMNS, replicates
from scipy.special import expit

from misslogit import MissLogit

FORMULA = "y ~ a * b + c"
IMPUTERS = {"default": {}, "pmm": {"imputer": "pmm"}}


def population(path: Path) -> pd.DataFrame | None:
    """The three numbers that go most with y, without nearly deciding it or each other."""
    frame, chosen = pd.read_csv(path), []
    numbers = frame.select_dtypes("number").drop(columns="y")
    numbers = numbers.loc[:, (numbers.nunique() > 10) & (numbers.notna().mean() > 0.7)]
    strength = numbers.corrwith(frame["y"]).abs().sort_values(ascending=False)
    for name in strength.index[strength < 0.6]:
        if all(abs(numbers[name].corr(numbers[other])) < 0.8 for other in chosen):
            chosen.append(name)
    if len(chosen) < 3:
        return None
    rows = numbers[chosen[:3]].set_axis([*"abc"], axis=1).dropna()
    return ((rows - rows.mean()) / rows.std()).assign(y=frame["y"])


def replicate(rows: pd.DataFrame, imputer: str, number: int) -> pd.DataFrame:
    rng = np.random.default_rng(number)
    complete = rows.sample(1000, replace=True, random_state=rng, ignore_index=True)
    chance = expit(-1.2 + complete["y"] + 0.5 * complete["c"].clip(-2, 2)).to_numpy()
    data = complete.copy()
    data[["a", "b"]] = data[["a", "b"]].mask(rng.random((1000, 2)) < chance[:, None])
    with warnings.catch_warnings(action="ignore"):
        full = MissLogit.from_formula(FORMULA, complete, "cc").fit(cov_type="HC0")
        results = MissLogit.from_formula(FORMULA, data, **IMPUTERS[imputer]).fit(
            rng=rng, cov_type="HC0"
        )
    table = results.summary_frame().rename(columns={"coef": "estimate"})[COLUMNS]
    return table.assign(full=full.params).rename_axis("term").reset_index()


def main() -> None:
    parser = arguments(__doc__)
    parser.add_argument("folder", type=Path, help="CSV files whose outcome is the column y")
    parser.add_argument("--samples", type=int, default=40)
    parser.add_argument("--imputers", nargs="+", default=[*IMPUTERS], choices=IMPUTERS)
    options, gaps = parser.parse_args(), {}
    for path in sorted(options.folder.glob("*.csv")):
        if (rows := population(path)) is None:
            continue
        for imputer in options.imputers:
            count = 2 if options.quick else options.samples
            found = replicates(partial(replicate, rows, imputer), count, options.jobs, None)
            means = found.groupby("term").mean()
            gap = ((means["estimate"] - means["full"]) / means["std err"]).abs().max()
            gaps[path.stem, imputer] = gap
            print(path.stem, imputer, f"{gap:.2f}", flush=True)
    table = pd.Series(gaps).unstack(sort=False).rename_axis("file")
    report(table.round(2), "real_rows", options.save)


if __name__ == "__main__":
    main()
