"""A user's program, written against release cff8e2b. Lines are added, and never changed.

``python -m tests.released.program_cff8e2b`` printed ``cff8e2b.txt`` with that release.
"""

import tempfile
import warnings
from pathlib import Path

import matplotlib
import numpy as np
import pandas as pd

from misslogit import MissLogit, Shift, Survey, datasets, diagnostics, simulation, tables


def last(table):
    return table.summary_frame().iloc[-1, :4]


def clusters():
    data = datasets.load_nhanes().sort_values("age", kind="stable").iloc[::2]
    data["site"] = np.arange(len(data)) // 40
    for method in ("cc", "mean", "mice"):
        formula = "diabetes ~ sex + bmi + (1 | site)"
        res = MissLogit.from_formula(formula, data, method).fit(rng=0)
        yield f"{method} mixed", res.params["bmi"], res.bse["bmi"]
        yield f"{method} components", *res.variance_components["estimate"]
        yield f"{method} random effect", *res.random_effects.iloc[0, :2]
        yield f"{method} cluster risks", *res.predict({"sex": "Male", "bmi": 30, "site": [0, -1]})
        yield f"{method} averaged", *last(res.risks("bmi", [30]))[:2]
        diagnostics.plot_random_effects(res, labels={"site": "Site"})
    counts = data.groupby(["site", "sex"], observed=True)["diabetes"].agg(a="sum", n="count")
    for term in ("(1 | site)", "strata(site)"):
        formula = f"cbind(a, n - a) ~ sex + {term}"
        res = MissLogit.from_formula(formula, counts.reset_index(), "cc").fit()
        yield f"counts {term}", res.params.iloc[-1], res.bse.iloc[-1], res.llf, res.nobs
    world = simulation.RandomWorld(1, clusters=40, cluster_size=25).sample(rng=0)
    yield "random world rows", len(world.data)


def matched():
    formula = "cancer ~ gallbladder + oestrogen + obesity + strata(set)"
    for method in ("cc", "mean"):
        res = MissLogit.from_formula(formula, datasets.load_endometrial(), method).fit()
        yield f"{method} matched", *res.params, *res.bse, res.llf, res.llnull
        ratio = res.effects("obesity", scale="conditional_odds_ratio")
        yield f"{method} matched ratio", *last(ratio)


def replicates():
    data = datasets.load_cholesterol()
    unit = pd.factorize(data["stratum"] * 10 + data["psu"])[0]
    names = [f"r{k}" for k in range(unit.max() + 1)]
    data[names] = (unit[:, None] != np.arange(len(names))) * data[["weight"]].to_numpy()
    survey = Survey(weights="weight", replicates=names, method="jk1", mse=True)
    res = MissLogit.from_formula("high ~ age + sex", data, "cc", survey=survey).fit()
    yield "replicates", res.params.iloc[-1], res.bse.iloc[-1], *last(res.effects("sex"))


def trial():
    data, formula = datasets.load_toenail(), "month12 ~ arm + month0"
    options = {"impute_outcome": True, "auxiliary": ["month3"], "labels": {"arm": "Treatment"}}
    res = MissLogit.from_formula(formula, data, n_imputations=50, **options).fit(rng=0)
    yield "mice outcomes", res.params["Intercept"]
    shifts = [
        Shift("month12", reference={"arm": "itraconazole"}),
        Shift("month12", 0.5, where="arm == 'itraconazole'"),
    ]
    shifted = MissLogit.from_formula(formula, data, delta=shifts, n_imputations=50, **options)
    yield "mice shifted", shifted.fit(rng=0).params["Intercept"]
    grid = diagnostics.tipping_point(
        res, "month12", [-1, 1], by="arm", follow=lambda each: each.effects("arm")
    )
    yield "tipping rows", len(grid.table)
    complete = MissLogit.from_formula(formula, data, "cc").fit()
    groups = complete.subgroups("arm", "month0", scale="difference")
    yield "subgroups", *last(groups)
    yield "equation rows", len(tables.equation(complete).to_frame())
    with tempfile.TemporaryDirectory() as folder:
        for k, table in enumerate([groups, grid, res.effects("arm"), tables.supplement(res)]):
            table.save(Path(folder) / f"{k}.html")


def censored():
    rng = np.random.default_rng(0)
    crp = rng.lognormal(size=2000)
    data = pd.DataFrame({"y": rng.logistic(size=2000) < np.log(crp), "crp": crp.round(2)})
    data["crp"] = data["crp"].astype(str).mask(crp < 0.5, "<0.5")
    res = MissLogit.from_formula("y ~ log(crp)", data, censored=["crp"]).fit(rng=0)
    yield "mice censored", res.params.iloc[-1], *res.predict({"crp": ["<0.5", 0.5]})
    yield "censored rows", len(diagnostics.variable_table(data, censored=["crp"]))


def run():
    matplotlib.use("Agg")
    with warnings.catch_warnings(action="ignore"):
        for part in (clusters, matched, replicates, trial, censored):
            for name, *values in part():
                yield name, [float(value) for value in values]


if __name__ == "__main__":
    for name, values in run():
        print(f"{name}:", *(f"{value:.6g}" for value in values))
