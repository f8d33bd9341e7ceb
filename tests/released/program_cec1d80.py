"""A user's program, written against release cec1d80. Lines are added, and never changed.

``python -m tests.released.program_cec1d80`` printed ``cec1d80.txt`` with that release.
"""

import tempfile
import warnings
from pathlib import Path

import matplotlib
import numpy as np

from misslogit import MICELogit, MissLogit, Predictor, Survey, diagnostics, simulation, tables
from misslogit.datasets import load_cholesterol, load_nhanes

FORMULA = "diabetes ~ ns(age, df=3) + sex * bmi"
PATIENT = {"age": 62, "sex": "Female", "bmi": None}


def last(table):
    return table.summary_frame().iloc[-1, :4]


def designs(data):
    survey = Survey(weights="weight", strata="stratum", psu="psu", lonely="centre")
    for method in ("cc", "mean", "em", "mice"):
        model = MissLogit.from_formula(
            "high ~ age + sex", load_cholesterol(), method, survey=survey, subset="age != '60+'"
        )
        res = model.fit(rng=0)
        yield f"{method} survey", res.params.iloc[-1], res.bse.iloc[-1]
        yield f"{method} survey rows", res.nobs
    data = data.assign(site=np.arange(len(data)) // 100, times=1 + np.arange(len(data)) % 2)
    for option in ({"groups": "site"}, {"freq_weights": "times"}, {"offset": data["age"] / 20}):
        res = MissLogit.from_formula("diabetes ~ bmi", data, "cc", event=1, **option).fit()
        yield f"cc {next(iter(option))}", res.params["bmi"], res.bse["bmi"], res.nobs
    counts = data.groupby("sex", observed=True)["diabetes"].agg(["sum", "size"]).reset_index()
    formula = "cbind(Q('sum'), Q('size') - Q('sum')) ~ relevel(factor(sex), 'Male')"
    yield "counts", *MissLogit.from_formula(formula, counts, "cc").fit().params
    formula = "diabetes ~ rcs(age, 4) + poly(bmi, 2)"
    yield "r terms", MissLogit.from_formula(formula, data, "cc", penalty="auto").fit().llf


def effects(data):
    for method in ("cc", "em", "mice"):
        formula = "diabetes ~ age + sex + bmi" if method == "em" else FORMULA
        res = MissLogit.from_formula(formula, data, method).fit(rng=0)
        yield f"{method} risks", *last(res.risks("bmi", [25, 30], by="sex"))
        for scale in ("difference", "ratio", "odds_ratio", "conditional_odds_ratio"):
            yield f"{method} {scale}", *last(res.effects("bmi", [25, 30], scale=scale))
        table = tables.odds_ratios(res, crude=True, labels={"bmi": "BMI"}, alpha=0.1)
        yield f"{method} table rows", *table.to_frame().shape
        assert "logistic regression" in tables.methods_text(res, labels={"bmi": "BMI"})
        diagnostics.plot_forest(res)
        diagnostics.plot_effects(res.risks("bmi"))
    first = tables.baseline(data, "sex", variables=["age", "bmi"], medians=["bmi"])
    yield "baseline", *first.to_frame().shape, *tables.baseline(data, by=res).to_frame().shape
    with tempfile.TemporaryDirectory() as folder:
        for suffix in ("docx", "xlsx", "csv", "html", "tex", "md"):
            first.save(Path(folder) / f"table.{suffix}")


def imputing(data):
    options = {"bounds": {"bmi": (15, None)}, "derived": {"ratio": "waist / bmi"}}
    model = MICELogit.from_formula(FORMULA, data, imputer="compatible", n_imputations=5, **options)
    res = model.fit(rng=0)
    smaller = "diabetes ~ age + bmi"
    yield "mice refit", res.refit(smaller, subset="age > 40").params["bmi"]
    yield "mice import", MICELogit.from_imputations(smaller, res.completed(data)).params["bmi"]
    yield "mice stepwise", res.stepwise("aic").params["bmi"]
    auto = MICELogit.from_formula(smaller, data, n_imputations="auto").fit(rng=0)
    yield "mice auto", auto.params["bmi"]
    options = {"delta": {"health": {"Poor": 1.0}}, "n_imputations": 5}
    shifted = MICELogit.from_formula("diabetes ~ health + age", data, **options).fit(rng=0)
    tipping = diagnostics.tipping_point(shifted, "health", [0, 1], term="age", level="Poor")
    yield "mice shifts", shifted.params["age"], tipping.table["coef"].iloc[-1]


def predicting(data):
    res = MissLogit.from_formula("diabetes ~ age + sex + bmi", data, "em").fit()
    with tempfile.TemporaryDirectory() as folder:
        res.predictor().save(Path(folder) / "model")
        yield "predictor", Predictor.load(Path(folder) / "model").predict(PATIENT).iloc[0]
    validation = diagnostics.validate(res, n_boot=3, rng=0)
    yield "apparent", *validation.table["apparent"].iloc[:2]
    y, p = data["diabetes"], res.predict()
    for name in ("roc_curve", "smooth_calibration", "decision_curve"):
        curve = getattr(diagnostics, name)(y, p, weights=data["age"])
        getattr(diagnostics, f"plot_{name}")(curve)
        yield name, *curve.iloc[len(curve) // 2]
    sample = simulation.sample_world(simulation.WORLDS[0], 200, rng=0)
    yield "world", *sample.data.shape


def run():
    matplotlib.use("Agg")
    with warnings.catch_warnings(action="ignore"):
        for part in (designs, effects, imputing, predicting):
            for name, *values in part(load_nhanes()):
                yield name, [float(value) for value in values]


if __name__ == "__main__":
    for name, values in run():
        print(f"{name}:", *(f"{value:.6g}" for value in values))
