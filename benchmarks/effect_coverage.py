"""How often the 95% intervals of risks and effects cover, with values missing at random.

The exposure e is confounded by x, which acts through a spline, and a third of x is missing. The
truth is the mean of the true risks over two million rows.
"""

import warnings
from functools import partial

import numpy as np
import pandas as pd
from common import arguments, report
from coverage_common import COLUMNS, replicates
from scipy.interpolate import CubicSpline
from scipy.special import expit

from misslogit import MissLogit, Survey

KNOTS, POINT = [-2.0, 0.0, 2.0], 1.0
FORMULA = "y ~ e + z + ns(x, knots=[0], Boundary.knots=[-2, 2])"
DESIGN = Survey(weights="weight", strata="stratum", psu="unit")
SETTINGS = {
    "mice": {},
    "saem": {"method": "saem"},
    "no gaps": {"method": "cc"},
    "mice, survey": {"survey": DESIGN},
    "no gaps, survey": {"method": "cc", "survey": DESIGN},
}
TERMS = ["risk difference", "risk ratio", "point on a spline"]


def risk(rows: pd.DataFrame) -> pd.Series:
    curve, inside = CubicSpline(KNOTS, [-0.6, -0.5, 1.2], bc_type="natural"), rows["x"].clip(-2, 2)
    bent = curve(inside) + curve(inside, 1) * (rows["x"] - inside)
    return expit(-0.6 + 0.7 * rows["e"] + 0.5 * rows["z"] + bent)


def draw(rng: np.random.Generator, units: int, surveyed: bool) -> pd.DataFrame:
    """Units of 25 rows. In a survey they differ in z, and a class with higher z weighs more."""
    unit, n = np.repeat(np.arange(units), 25), 25 * units
    heavy, z = rng.random(n) < 0.4, rng.normal(size=n)
    z += surveyed * (0.8 * heavy + rng.normal(0, 0.5, units)[unit])
    e = (rng.random(n) < expit(0.5 * z)).astype(int)
    x = 0.4 * z + 0.5 * e - 0.25 + 0.8 * rng.normal(size=n)
    weight = 1 + 3.0 * heavy * surveyed
    rows = pd.DataFrame({"e": e, "z": z, "x": x, "unit": unit, "weight": weight})
    return rows.assign(y=(rng.random(n) < risk(rows)).astype(int), stratum=unit // 4)


def truth(surveyed: bool) -> list[float]:
    rows = draw(np.random.default_rng(0), 80_000, surveyed)
    low, high, point = (
        np.average(risk(rows.assign(**setting)), weights=rows["weight"])
        for setting in ({"e": 0}, {"e": 1}, {"x": POINT})
    )
    return [high - low, high / low, point]


def replicate(setting: str, number: int) -> pd.DataFrame:
    rng, surveyed = np.random.default_rng([1, number]), "survey" in SETTINGS[setting]
    data = draw(rng, 40, surveyed)
    hidden = rng.random(len(data)) < expit(-1.3 + data["y"] + 0.4 * data["z"])
    data["x"] = data["x"].mask(hidden & ("no gaps" not in setting))
    with warnings.catch_warnings(action="ignore"):
        results = MissLogit.from_formula(FORMULA, data, **SETTINGS[setting]).fit(rng=rng)
    asked = (
        results.effects("e"),
        results.effects("e", scale="ratio"),
        results.risks("x", values=[POINT]),
    )
    table = pd.concat([each.summary_frame()[COLUMNS] for each in asked], ignore_index=True)
    return table.assign(term=TERMS)


def main() -> None:
    parser = arguments(__doc__)
    parser.add_argument("--samples", type=int, default=500)
    parser.add_argument("--settings", nargs="+", default=list(SETTINGS))
    options, rows = parser.parse_args(), {}
    for setting in options.settings:
        file = options.cells and options.cells / f"effects-{setting}.csv"
        count = 3 if options.quick else options.samples
        found = replicates(partial(replicate, setting), count, options.jobs, file)
        true = dict(zip(TERMS, truth("survey" in SETTINGS[setting]), strict=True))
        covered = found["term"].map(true).between(found["ci_lower"], found["ci_upper"])
        shares = covered.groupby(found["term"], sort=False).mean().map("{:.1%}".format)
        rows[setting] = {"samples": count, **shares}
        print(setting, *rows[setting].values(), flush=True)
    report(pd.DataFrame(rows).T.rename_axis("method"), "effect_coverage", options.save)


if __name__ == "__main__":
    main()
