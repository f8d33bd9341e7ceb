"""Speed beside statsmodels, scikit-learn, R's mice and smcfcs, and misaem; and of everyday calls.

Run it on an otherwise idle machine. A peer that is not installed is skipped. R's slow imputers
make one imputation, and their time is multiplied up.
"""

import subprocess
import tempfile
import warnings
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import statsmodels.api as sm
import statsmodels.formula.api as smf
from common import (
    arguments,
    has_misaem,
    has_r,
    ignore_repairs,
    registry,
    report,
    three_digits,
    timed,
)
from interval_coverage import run_r

from misslogit import MissLogit, diagnostics
from misslogit.datasets import load_nhanes
from misslogit.simulation import Scenario, sample_world

IMPUTATIONS = 10
README = "diabetes ~ age + sex * bmi + cholesterol"
ONE_ROW = {
    "cc": {"method": "cc"},
    "mean": {"method": "mean"},
    "pbp": {"method": "pbp"},
    "em": {"method": "em"},
    "saem": {"method": "saem"},
    "the default": {},
    "matching": {"imputer": "pmm"},
    "forests": {"imputer": "rf", "n_iter": 2},
}

Row = tuple[str, str, float, str, float]  # the data, our method, its seconds, the peer, its seconds


def fit(data: pd.DataFrame, jobs: int | None, formula: str = "y ~ .", **options: Any) -> Any:
    results = MissLogit.from_formula(formula, data, **options).fit(rng=0, n_jobs=jobs)
    getattr(results, "llf", None)
    return results


def size(data: pd.DataFrame) -> str:
    return f"{len(data):,} × {data.shape[1] - 1}"


def against_statsmodels(data: pd.DataFrame) -> Iterator[Row]:
    def loop() -> list[Any]:
        groups = data.groupby(data.isna().to_numpy() @ 2 ** np.arange(data.shape[1]))
        parts = (rows.dropna(axis=1) for _, rows in groups)
        return [sm.Logit(p["y"], sm.add_constant(p.drop(columns="y"))).fit(disp=0) for p in parts]

    formula = f"y ~ {' + '.join(data.columns.drop('y'))}"
    for method, name, peer in [
        ("cc", "smf.logit", lambda: smf.logit(formula, data).fit(disp=0)),
        ("pbp", "a loop of sm.Logit", loop),
    ]:
        ours = timed(partial(fit, data, None, method=method), 9)[0]
        with warnings.catch_warnings(action="ignore"):
            yield size(data), method, ours, name, timed(peer, 9)[0]


def r_mice(data: pd.DataFrame, method: str, imputations: int) -> float:
    with tempfile.TemporaryDirectory() as folder:
        data.to_csv(path := Path(folder) / "data.csv", index=False)
        command = [Path(__file__).with_name("peer_mice.R"), path, method, str(imputations)]
        seconds = subprocess.check_output(["Rscript", *command]).split()[-1]
    return float(seconds) * IMPUTATIONS / imputations


def against_mice(data: pd.DataFrame, wide: pd.DataFrame, jobs: int) -> Iterator[Row]:
    """Matching and forests have five iterations, as in R. The default has its own ten."""
    if not has_r("mice", "ranger"):
        return
    chained = partial(fit, n_imputations=IMPUTATIONS, n_iter=5)
    ours = timed(partial(chained, data, jobs, imputer="pmm"), 5)[0]
    yield size(data), "matching", ours, "R mice", r_mice(data, "pmm", IMPUTATIONS)
    ours = timed(partial(chained, data, jobs, imputer="rf"))[0]
    yield size(data), "forests", ours, "R mice's forests", r_mice(data, "rf", 1)
    theirs = r_mice(wide, "pmm", 1)
    yield (
        size(wide),
        "matching",
        timed(partial(chained, wide, jobs, imputer="pmm"))[0],
        "R mice",
        theirs,
    )
    ours = timed(partial(fit, wide, jobs, n_imputations=IMPUTATIONS), 3)[0]
    yield size(wide), "the default", ours, "R mice", theirs


def against_smcfcs(n: int, jobs: int) -> Iterator[Row]:
    if not has_r("mice", "smcfcs"):
        return
    sample = sample_world("interaction", n, rng=0)
    ours = timed(partial(fit, sample.data, jobs, sample.formula, n_imputations=IMPUTATIONS), 5)[0]
    for package, count in (("mice", IMPUTATIONS), ("smcfcs", 2)):
        theirs = float(run_r({0: sample}, package, count)[0][1]) * IMPUTATIONS / count
        yield f"{size(sample.data)}, an interaction", "the default", ours, f"R {package}", theirs


def against_scikit_learn(data: pd.DataFrame, jobs: int) -> Iterator[Row]:
    """Five imputations, each with a logit. The two take turns, since a machine's speed drifts."""
    from sklearn.experimental import enable_iterative_imputer  # noqa: F401
    from sklearn.impute import IterativeImputer

    def peer(seed: int) -> None:
        x = IterativeImputer(sample_posterior=True, random_state=seed).fit_transform(data)
        sm.Logit(data["y"], sm.add_constant(x[:, 1:])).fit(disp=0)

    own = partial(fit, data, jobs, n_imputations=5)
    ours, theirs = np.transpose([(timed(own)[0], timed(partial(peer, k))[0]) for k in range(5)])
    yield (
        f"{size(data)}, 5 imputations",
        "the default",
        ours.mean(),
        "IterativeImputer",
        theirs.sum(),
    )


def against_misaem(data: pd.DataFrame, jobs: int) -> Iterator[Row]:
    """Both give standard errors and the likelihood."""
    if not has_misaem():
        return
    from misaem import SAEMLogisticRegression

    model = SAEMLogisticRegression(var_cal=True, ll_obs_cal=True, random_state=0)
    x, y = data.drop(columns="y").to_numpy(), data["y"].to_numpy()
    with warnings.catch_warnings(action="ignore"):
        theirs = timed(partial(model.fit, x, y, progress_bar=False))[0]
    for method in ("saem", "em"):
        yield (
            size(data),
            method,
            timed(partial(fit, data, jobs, method=method), 5)[0],
            "misaem",
            theirs,
        )


def peers(options: Any) -> None:
    share, rows = 25 if options.quick else 1, list[Row]()
    data = Scenario("gpmm_mcar").sample(50_000 // share, rng=0).data
    wide = registry(300, 6, 2) if options.quick else registry(5000, 40, 10)
    for part in (
        against_scikit_learn(registry(100_000 // share, 10), options.jobs),
        against_smcfcs(20_000 // share, options.jobs),
        against_mice(data, wide, options.jobs),
        against_misaem(data, options.jobs),
        against_statsmodels(data),
    ):
        for row in part:
            print(*row, flush=True)
            rows.append(row)
    table = pd.DataFrame(rows, columns=["data", "method", "seconds", "peer", "its seconds"])
    ratio = (table["its seconds"] / table["seconds"]).map(three_digits)
    table[["seconds", "its seconds"]] = table[["seconds", "its seconds"]].map(three_digits)
    report(table.assign(**{"times faster": ratio}).set_index("data"), "peers", options.save)


def everyday(options: Any) -> None:
    data, seconds = load_nhanes()[: 500 if options.quick else None], {}
    seconds["The README's fit, on one core"], results = timed(partial(fit, data, None, README), 3)
    seconds["effects after it"] = timed(lambda: results.effects("sex"), 3)[0]
    validated = partial(diagnostics.validate, results, 2 if options.quick else 200, 0, options.jobs)
    seconds["validate with 200 resamples after it"] = timed(validated)[0]
    grid, small = np.linspace(18, 45, 50), Scenario("gpmm_mcar").sample(1000, rng=0).data
    seconds["A curve of 50 risks after it"] = timed(lambda: results.risks("bmi", values=grid), 3)[0]
    seconds["The stack at 1,000 × 5"] = timed(partial(fit, small, options.jobs, method="stack"))[0]
    table = pd.Series(seconds, name="seconds").rename_axis("task").map(three_digits)
    report(table.to_frame(), "everyday", options.save)
    formula, gaps = (
        "diabetes ~ age + sex + bmi + cholesterol + systolic",
        ["bmi", "cholesterol", "systolic"],
    )
    first, milliseconds = data.dropna().iloc[:1], {}
    rows = {f"{k} missing": first.assign(**dict.fromkeys(gaps[:k], np.nan)) for k in (0, 1, 3)}
    for name, method in ONE_ROW.items():
        predict = fit(data[:1500], options.jobs, formula, **method).predict
        milliseconds[name] = {k: 1e3 * timed(partial(predict, r), 21)[0] for k, r in rows.items()}
    report(pd.DataFrame(milliseconds).T.rename_axis("method").round(1), "one_row", options.save)


def main() -> None:
    parser = arguments(__doc__)
    parser.add_argument("--only", choices=["peers", "everyday"])
    options = parser.parse_args()
    ignore_repairs()
    for part in (peers, everyday):
        if options.only in (None, part.__name__):
            part(options)


if __name__ == "__main__":
    main()
