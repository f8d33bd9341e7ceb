"""How often 95% intervals cover under a survey and in clusters, with values missing at random.

The truth is the coefficient of the whole population, since the formula is not the model that the
rows follow: slopes differ between weight classes, and clusters have effects of their own.
"""

import time
import warnings
from functools import cache, partial

import numpy as np
import pandas as pd
from common import arguments, report
from coverage_common import COLUMNS, coverage, replicates
from scipy.special import expit

from misslogit import MissLogit, Survey

DESIGN = Survey(weights="weight", strata="stratum", psu="unit")


def survey(rng: np.random.Generator, units: int) -> pd.DataFrame:
    """Ten strata of some units of 25 rows. One class is sampled five times as often."""
    unit = np.repeat(np.arange(10 * units), 25)
    stratum, n = unit // units, len(unit)
    heavy, shared = rng.random(n) < 0.4, rng.normal(0, 0.4, (2, 10 * units))[:, unit]
    z = rng.normal(size=n)
    x = 0.5 * z + 0.4 * heavy + 0.1 * (stratum - 4.5) + shared[0] + 0.8 * rng.normal(size=n)
    eta = -0.5 + np.where(heavy, 1.0, 0.0) * x + 0.5 * z + 0.08 * (stratum - 4.5) + shared[1]
    weight = np.where(heavy, 5.0, 1.0) * (1 + stratum % 2 / 2)
    y, inside = (rng.logistic(size=n) < eta).astype(int), rng.random(n) < 0.5
    return pd.DataFrame(
        {
            "y": y,
            "x": x,
            "z": z,
            "weight": weight,
            "stratum": stratum,
            "unit": unit,
            "inside": inside,
        }
    )


def clusters(rng: np.random.Generator, count: int, interaction: float = 0.0) -> pd.DataFrame:
    """Of 30 rows. The exposure e and the confounder w belong to the cluster, and x to the row."""
    unit = np.repeat(np.arange(count), 30)
    e = np.arange(count) % 2
    w, level, effect = rng.normal(size=(3, count))
    w = (w + 0.6 * e)[unit]
    x = (0.5 * e + 0.5 * level)[unit] + 0.2 * w + 0.8 * rng.normal(size=len(unit))
    eta = -1.0 + (0.5 * e + 0.5 * effect)[unit] + (0.6 + interaction * e[unit]) * x + 0.4 * w
    y = (rng.logistic(size=len(unit)) < eta).astype(int)
    return pd.DataFrame({"y": y, "e": e[unit], "x": x, "w": w, "unit": unit})


# How a sample is drawn, its size and that of the population, the formula, and the options.
SETTINGS = {
    "survey": (survey, 4, 4000, "y ~ x + z", {"survey": DESIGN}),
    "domain": (survey, 4, 4000, "y ~ x + z", {"survey": DESIGN, "subset": "inside"}),
    "30 clusters": (clusters, 30, 40_000, "y ~ e + x + w", {"groups": "unit"}),
    "30 clusters, interaction": (
        partial(clusters, interaction=0.7),
        30,
        40_000,
        "y ~ e * x + w",
        {"groups": "unit"},
    ),
    "10 clusters": (clusters, 10, 40_000, "y ~ e + x + w", {"groups": "unit"}),
}


def hide(frame: pd.DataFrame, rng: np.random.Generator) -> pd.DataFrame:
    """A third of x, by the outcome and the weight or exposure; and w in a fifth of the clusters."""
    driver = frame["e"] if "e" in frame else frame["weight"] > 2
    hidden = frame.assign(
        x=frame["x"].mask(rng.random(len(frame)) < expit(-1.4 + frame["y"] + 0.6 * driver))
    )
    if "w" in frame:
        rates = frame.groupby("unit")["y"].mean()
        hidden["w"] = frame["w"].mask(
            (rng.random(len(rates)) < expit(-2.3 + 2 * rates)).to_numpy()[frame["unit"]]
        )
    return hidden


@cache
def truth(setting: str) -> pd.Series:
    draw, _, size, formula, options = SETTINGS[setting]
    return (
        MissLogit.from_formula(formula, draw(np.random.default_rng(0), size), "cc", **options)
        .fit()
        .params
    )


def replicate(setting: str, method: str, number: int) -> pd.DataFrame:
    draw, size, _, formula, options = SETTINGS[setting]
    rng = np.random.default_rng([1 + list(SETTINGS).index(setting), number])
    complete = draw(rng, size)
    with warnings.catch_warnings(action="ignore"):
        full = MissLogit.from_formula(formula, complete, "cc", **options).fit()
        results = (
            full
            if method == "no gaps"
            else MissLogit.from_formula(formula, hide(complete, rng), method, **options).fit(
                rng=rng
            )
        )
    table = results.summary_frame().rename(columns={"coef": "estimate"})[COLUMNS]
    return table.assign(truth=truth(setting), full=full.params).rename_axis("term").reset_index()


def cost() -> pd.DataFrame:
    rng, rows = np.random.default_rng(0), {}
    frame = hide(survey(rng, 20), rng)
    for method in ("cc", "mean", "mice", "pbp", "em", "saem"):
        for name, options in (("plain (s)", {}), ("survey (s)", {"survey": DESIGN})):
            seconds = []
            for _ in range(3):
                started = time.perf_counter()
                MissLogit.from_formula("y ~ x + z", frame, method, **options).fit(rng=0)
                seconds.append(time.perf_counter() - started)
            rows[method, name] = min(seconds)
    table = pd.Series(rows).unstack(sort=False).rename_axis("method")
    return table.assign(ratio=table["survey (s)"] / table["plain (s)"]).round(3)


def main() -> None:
    parser = arguments(__doc__)
    parser.add_argument("--samples", type=int, default=500)
    parser.add_argument("--methods", nargs="+", default=["mice", "no gaps"])
    parser.add_argument("--settings", nargs="+", default=list(SETTINGS))
    parser.add_argument(
        "--cost", action="store_true", help="time a survey fit instead, at 5,000 rows"
    )
    options, rows = parser.parse_args(), {}
    if options.cost:
        report(cost(), "design_cost", options.save)
        return
    for setting in options.settings:
        for method in options.methods:
            file = options.cells and options.cells / f"{setting}-{method}.csv"
            count = 3 if options.quick else options.samples
            rows[setting, method] = coverage(
                replicates(partial(replicate, setting, method), count, options.jobs, file)
            )
            print(setting, method, *rows[setting, method].values(), flush=True)
    report(pd.DataFrame(rows).T.rename_axis(["setting", "method"]), "design_coverage", options.save)


if __name__ == "__main__":
    main()
