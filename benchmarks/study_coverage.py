"""How often 95% intervals cover in trials, matched studies, censored data and replicated surveys.

Values are missing at random. The rows "half the limit" put that in place of each censored value.

Each fit has 10 imputations.
"""

import warnings
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from common import arguments, report
from coverage_common import COLUMNS, coverage, replicates
from scipy.special import expit, gammaincinv, ndtr, ndtri, softmax

from misslogit import MissLogit, Survey


class Study(NamedTuple):
    formula: str
    complete: pd.DataFrame
    data: pd.DataFrame
    truth: dict[str, float]
    options: dict[str, Any]  # for the imputation
    design: dict[str, Any] | None = None  # for the fit without gaps too


def matched(controls: int, sets: int, rng: np.random.Generator) -> Study:
    shape = sets, controls + 1
    z = rng.normal(size=(sets, 1)) + rng.normal(size=shape)
    x = rng.normal(size=(sets, 1)) + 0.3 * z + rng.normal(size=shape)
    chances = softmax(0.6 * x + 0.3 * z + 0.3 * x * z, axis=1)
    y = rng.multinomial(1, chances)
    frame = pd.DataFrame({"y": y.ravel(), "x": x.ravel(), "z": z.ravel()})
    frame["set"] = frame.index // (controls + 1)
    lost = rng.random(len(frame)) < expit(-1.2 + 0.6 * frame["y"] + 0.4 * frame["z"])
    truth = {"x": 0.6, "z": 0.3, "x:z": 0.3}
    return Study("y ~ x * z + strata(set)", frame, frame.assign(x=frame["x"].mask(lost)), truth, {})


def risk_difference(eta: np.ndarray, effect: float) -> float:
    return float(np.mean(expit(eta + effect) - expit(eta)))


NORMAL = ndtri((np.arange(10_000) + 0.5) / 10_000)


def trial(kind: str, n: int, rng: np.random.Generator) -> Study:
    """Dropout depends on an interim measurement, and differs by arm."""
    arm, (x, noise) = np.arange(n) % 2, rng.normal(size=(2, n))
    y = 1.0 * (rng.logistic(size=n) < -0.5 + 0.6 * arm + 0.6 * x)
    early = np.where((arm == 0) & (kind == "crossed"), 0.3, 1.6) * y + 0.4 * x + noise
    frame = pd.DataFrame({"y": y, "arm": arm, "x": x, "early": early})
    lost = rng.random(n) < expit(np.where(arm == 1, 0.9 * early - 1.6, -0.4 * early - 1.2))
    data = frame.assign(y=frame["y"].mask(lost))
    if kind == "incomplete":
        data["x"] = data["x"].mask(rng.random(n) < expit(0.5 * early - 1.4))
    truth = {"arm": 0.6, "difference": risk_difference(0.6 * NORMAL - 0.5, 0.6)}
    return Study(
        "y ~ arm + x", frame, data, truth, {"impute_outcome": True, "auxiliary": ["early"]}
    )


def visits(n: int, rng: np.random.Generator) -> Study:
    """Four visits. A person leaves for good, more often after an event, and more so if treated."""
    shape, arm = (n // 4, 4), np.arange(n // 4)[:, None] % 2
    eta = -0.5 + 0.6 * arm + 0.1 * np.arange(4)
    latent = 0.7 * rng.normal(size=(n // 4, 1)) + 0.51**0.5 * rng.normal(size=shape)
    y = 1.0 * (ndtr(latent) < expit(eta))  # so that the logistic model holds marginally
    leaves = rng.random(shape) < expit(-2.4 + (0.6 + 1.2 * arm) * np.roll(y, 1, axis=1))
    lost = np.maximum.accumulate(leaves & (np.arange(4) > 0), axis=1)
    frame = pd.DataFrame({"y": y.ravel(), "arm": arm.repeat(4), "visit": np.arange(n) % 4})
    frame["id"] = frame.index // 4
    truth = {"arm": 0.6, "difference": risk_difference(eta[0], 0.6)}
    data = frame.assign(y=frame["y"].mask(lost.ravel()))
    return Study("y ~ arm + visit", frame, data, truth, {"impute_outcome": True}, {"groups": "id"})


def assays(share: float, gamma: bool, halved: bool, rng: np.random.Generator) -> Study:
    """Three batches have their own limits, and a tenth of the values are ordinary gaps."""
    n = 1000
    z, noise = rng.normal(size=(2, n))
    latent = 0.6 * z + 0.8 * noise
    limits = ndtri(share) + np.array([-0.3, 0, 0.3])[np.arange(n) % 3]
    x, limits = (gammaincinv(2, ndtr(each)) if gamma else np.exp(each) for each in (latent, limits))
    y = 1 * (rng.logistic(size=n) < 0.7 * np.log(x) + 0.4 * z - 0.5)
    frame, lost = pd.DataFrame({"y": y, "x": x, "z": z}), rng.random(n) < expit(0.5 * y - 2.4)
    limits = np.where((x < limits) & ~lost, limits, np.nan)
    data = frame.assign(x=frame["x"].mask(lost).mask(x < limits, limits / 2 if halved else np.nan))
    options = {} if halved else {"censored": {"x": (None, "limit")}}
    return Study(
        "y ~ log(x) + z", frame, data.assign(limit=limits), {"log(x)": 0.7, "z": 0.4}, options
    )


def bands(rng: np.random.Generator) -> Study:
    """Most ages are known only to within 15 years, and the last band is open."""
    n = 1000
    age = 20 + 70 * rng.beta(1.5, 2, n)
    z = (age - 50) / 30 + rng.normal(size=n)
    frame = pd.DataFrame(
        {"y": 1 * (rng.logistic(size=n) < 0.05 * (age - 55) + 0.4 * z), "age": age, "z": z}
    )
    low = np.minimum(20 + (age - 20) // 15 * 15, 65)
    data = frame.assign(
        age=frame["age"].where(rng.random(n) < 0.2),
        low=low,
        high=np.where(low < 65, low + 15, np.nan),
    )
    data["z"] = data["z"].mask(rng.random(n) < expit(0.5 * frame["y"] - 2))
    return Study(
        "y ~ age + z", frame, data, {"age": 0.05, "z": 0.4}, {"censored": {"age": ("low", "high")}}
    )


def replicated(rng: np.random.Generator, size: int = 12) -> Study:
    """Forty strata of two units, with 80 jackknife replicates."""
    unit = np.arange(80).repeat(size)
    x, z, latent = 0.3 * rng.normal(size=(3, 80))[:, unit] + 0.91**0.5 * rng.normal(
        size=(3, len(unit))
    )
    x += 0.5 * z
    frame = pd.DataFrame({"y": 1 * (ndtr(latent) < expit(0.6 * x + 0.4 * z - 0.5)), "x": x, "z": z})
    frame = frame.assign(
        w=np.exp(0.3 * z + 0.3 * rng.normal(size=len(unit))), unit=unit, stratum=unit // 2
    )
    factors = 1.0 - (unit[:, None] == np.arange(80)) + (unit[:, None] == np.arange(80) ^ 1)
    survey = Survey(weights="w", replicates=factors * frame[["w"]].to_numpy(), method="jkn")
    data = frame.assign(
        x=frame["x"].mask(rng.random(len(unit)) < expit(0.6 * frame["y"] + 0.4 * z - 1.2))
    )
    return Study("y ~ x + z", frame, data, {"x": 0.6, "z": 0.4}, {}, {"survey": survey})


STUDIES: dict[str, Callable[[np.random.Generator], Study]] = {
    "matched 1:1": partial(matched, 1, 500),
    "matched 1:4": partial(matched, 4, 250),
    **{
        f"trial, {kind}, {n}": partial(visits, n) if kind == "visits" else partial(trial, kind, n)
        for kind in ("complete", "incomplete", "crossed", "visits")
        for n in (200, 2000)
    },
    "log-normal, 20% censored": partial(assays, 0.2, False, False),
    "log-normal, 50% censored": partial(assays, 0.5, False, False),
    "log-normal, 50%, half the limit": partial(assays, 0.5, False, True),
    "gamma, 50% censored": partial(assays, 0.5, True, False),
    "gamma, 50%, half the limit": partial(assays, 0.5, True, True),
    "age in bands": bands,
    "replicate weights": replicated,
}


def estimates(results: Any, study: Study) -> pd.DataFrame:
    table = results.summary_frame().rename(columns={"coef": "estimate"})
    if "difference" in study.truth:
        table.loc["difference"] = results.effects("arm").summary_frame().iloc[0]
    return table.loc[[*study.truth], COLUMNS]


def replicate(name: str, number: int) -> pd.DataFrame:
    study = STUDIES[name](np.random.default_rng([number, *name.encode()]))
    design, options = study.design or {}, {"n_imputations": 10} | study.options
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        results = MissLogit.from_formula(study.formula, study.data, **design, **options).fit(
            rng=number
        )
    full = MissLogit.from_formula(study.formula, study.complete, "cc", **design).fit()
    table = estimates(results, study).assign(truth=pd.Series(study.truth), warned=bool(caught))
    return table.assign(full=estimates(full, study)["estimate"]).rename_axis("term").reset_index()


def main() -> None:
    parser = arguments(__doc__)
    parser.add_argument("--samples", type=int, default=200)
    parser.add_argument("--studies", nargs="+", default=[*STUDIES], choices=STUDIES)
    options, rows = parser.parse_args(), {}
    for name in options.studies:
        file = options.cells and options.cells / f"study-{name}.csv"
        count = 2 if options.quick else options.samples
        found = replicates(partial(replicate, name), count, options.jobs, file)
        rows[name] = coverage(found) | {"warned": f"{found['warned'].mean():.0%}"}
        print(name, *rows[name].values(), flush=True)
    report(pd.DataFrame(rows).T.rename_axis("study"), "studies", options.save)


if __name__ == "__main__":
    main()
