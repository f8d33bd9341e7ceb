"""Clusters in two spellings, and variables that each cluster has once."""

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

from misslogit import Survey
from tests.helpers import build, fit, make_frame, warns

SITES = np.arange(300) // 6


@pytest.mark.parametrize(
    "spellings", [("Clinic {}", "clinic {}"), ("A {}", "A  {}"), ("{}", "{:03d}")]
)
@pytest.mark.parametrize(
    ("term", "options"),
    [
        ("+ (1 | site)", {}),
        ("+ strata(site)", {}),
        ("", {"groups": "site"}),
        ("", {"survey": Survey(weights="c", psu="site")}),
        ("", {"survey": Survey(weights="c", strata="site")}),
    ],
)
def test_two_spellings_of_a_label_are_warned_of(term, options, spellings, frame):
    frame["site"] = [spellings[row % 2].format(site) for row, site in enumerate(SITES)]
    with warns("similar-levels", "'site'"):
        fit("cc", frame, f"y ~ c {term}", **options)


def test_so_are_those_of_a_sandwich(frame):
    labels = [f"{'Aa'[row % 2]}{site}" for row, site in enumerate(SITES)]
    with warns("similar-levels"):
        build("cc", frame).fit(cov_type="cluster", cov_kwds={"groups": labels})


@pytest.mark.parametrize(
    ("known", "new"), [("{:03d}", 7), ("{}", "7.0"), ("{}", "007"), ("Ward {}", "ward 7")]
)
def test_a_new_row_in_another_spelling_is_warned_of(known, new):
    results = fit("cc", make_frame().assign(site=[*map(known.format, SITES)]), "y ~ c + (1 | site)")
    for model in (results, results.predictor()):
        model.predict({"c": [3, 3], "site": [known.format(7), known.format(70)]})
        with warns("similar-levels", repr(new)):
            model.predict({"c": 3, "site": new})


def visits(size, seen_at):
    rng, n = np.random.default_rng(size), 1200
    data = pd.DataFrame({"id": np.arange(n) // size, "visit": np.arange(n) % size})
    x = rng.normal(size=n)
    data["y"] = 1 * (rng.random(n) < expit(x))
    return data.assign(x=np.where(data["visit"] == seen_at(rng, size)[data["id"]], x, np.nan))


@pytest.mark.parametrize("size", [2, 4])
def test_a_value_on_no_fixed_row_is_an_ordinary_incomplete_one(size):
    data = visits(size, lambda rng, size: rng.integers(size, size=1200))
    imputed, complete = (
        fit(method, data, "y ~ x + visit", groups="id") for method in ("mice", "cc")
    )
    assert abs(imputed.params["x"] - complete.params["x"]) < 1.5 * complete.bse["x"]
    assert imputed.imputations[0].groupby(data["id"])["x"].nunique().mean() > 1.5


@pytest.mark.parametrize(("formula", "shuffled"), [("y ~ x", False), ("y ~ x + visit", True)])
@pytest.mark.parametrize("visit", [0, 3])
def test_a_value_at_one_visit_holds_for_the_others(visit, formula, shuffled):
    data = visits(4, lambda rng, size: np.full(1200, visit))
    data = data.sample(frac=1, random_state=0) if shuffled else data
    completed = fit("mice", data, formula, groups="id").imputations[0]
    assert completed.groupby(data["id"])["x"].nunique().max() == 1
