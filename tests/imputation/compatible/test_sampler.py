"""The default imputer: right where the others are not."""

import re

import numpy as np
import pandas as pd
import pytest
from scipy import signal, stats
from scipy.special import expit

from misslogit import MissLogit, diagnostics
from misslogit.exceptions import OptionError
from misslogit.imputation.mixing import apart, drifting, second_half
from misslogit.simulation.worlds import sample_world
from tests.helpers import FORMULA, blank, make_frame

HARD = ["interaction", "square", "spline", "cut_off", "subgroup", "ratio", "log_normal"]
HARD += ["u_shaped", "unequal_spread", "heap_at_zero", "ordered"]


def gaps(world, n=8000, **options):
    """How far each estimate is from that of the full data, in the latter's standard errors."""
    sample, link = sample_world(world, n, rng=0), options.get("link", "logit")
    full = MissLogit.from_formula(sample.formula, sample.complete, "cc", link=link).fit()
    model = MissLogit.from_formula(
        sample.formula, sample.data, n_imputations=5, n_iter=3, **options
    )
    return ((model.fit(rng=0).params - full.params) / full.bse).abs().fillna(np.inf)


@pytest.mark.parametrize("world", HARD)
def test_estimates_stay_near_those_of_the_full_data(world):
    assert gaps(world).max() < 2.5


@pytest.mark.parametrize("world", ["interaction", "square"])
def test_matching_does_not(world):
    assert gaps(world, imputer="pmm").max() > 6


def test_the_probit_link():
    assert gaps("interaction", link="probit").max() < 2.5


def test_standard_errors_agree_with_maximum_likelihood():
    sample = sample_world("linear", 2000, rng=0)
    em = MissLogit.from_formula(sample.formula, sample.data, "em").fit()
    ours = MissLogit.from_formula(sample.formula, sample.data, n_imputations=80, n_iter=4).fit(
        rng=0
    )
    np.testing.assert_allclose(ours.bse, em.bse, rtol=0.1)
    assert (np.abs(ours.params - em.params) < 0.8 * em.bse).all()


def test_an_incomplete_category_in_an_interaction():
    frame, rng = make_frame(6000, missing=0), np.random.default_rng(1)
    frame["y"] = (
        rng.logistic(size=6000) < frame["a"] * frame["g"].map({"low": -1, "mid": 0, "high": 1.5})
    ).astype(int)
    full = MissLogit.from_formula("y ~ a * g", frame, "cc").fit()
    hidden = frame.assign(g=frame["g"].mask(rng.random(6000) < 0.2 + 0.3 * frame["y"]))
    ours = MissLogit.from_formula("y ~ a * g", hidden, n_imputations=4, n_iter=3).fit(rng=0)
    assert (np.abs(ours.params - full.params) < 2.5 * full.bse).all()


def test_weak_predictors_do_not_reuse_a_few_donors():
    rng = np.random.default_rng(0)
    x, z = rng.normal(size=(2, 2000))
    frame = pd.DataFrame(
        {"y": rng.logistic(size=2000) < 0.55 * x - 1, "x": blank(pd.Series(x), 2), "z": z}
    )
    done = MissLogit.from_formula("y ~ x + z", frame, n_imputations=2).fit(rng=0).imputations[0]
    assert done["x"][::2].value_counts().iloc[:10].sum() < 60


def test_bmi_beside_waist_mixes(nhanes):
    results = MissLogit.from_formula("diabetes ~ age + bmi + waist", nhanes).fit(rng=0)
    assert results.converged
    assert diagnostics.rhat(results).to_numpy().max() < 1.25


def test_no_chain_runs_away_with_a_close_and_skewed_auxiliary(nhanes):
    formula = "diabetes ~ I(waist / 10) * sex + ns(age, df=3) + income_ratio"
    results = MissLogit.from_formula(formula, nhanes, auxiliary=["bmi"], n_imputations=4).fit(rng=0)
    assert results.traces.query("variable == 'bmi'")["mean"].between(26, 33).all()


def test_the_burn_in_leaves_no_drift_in_a_large_sample():
    sample = sample_world("interaction", 30_000, rng=0)
    results = MissLogit.from_formula(sample.formula, sample.data, n_imputations=10).fit(rng=0)
    assert results.converged
    assert (np.abs(results.params - sample.truth) < 3 * results.bse).all()


def test_the_prior_gives_way_to_the_huge_slope_of_a_skewed_variable():
    shifts = []
    for seed in range(12):
        rng = np.random.default_rng(seed)
        z = rng.normal(size=1000)
        x = np.exp(z + 1.7 * rng.normal(size=1000))
        y = (rng.logistic(size=1000) < -1.5 + 0.6 * x + 0.5 * z).astype(int)
        full = pd.DataFrame({"y": y, "x": x, "z": z})
        data = full.assign(x=full["x"].mask(rng.logistic(size=1000) < y - 1 + 0.5 * z))
        results = MissLogit.from_formula("y ~ x + z", data, n_imputations=10).fit(rng=seed)
        known = MissLogit.from_formula("y ~ x + z", full, "cc").fit().params
        shifts.append(((results.params - known) / results.bse)["x"])
    assert abs(np.mean(shifts)) < 0.3


def test_the_default_depends_on_whether_the_outcome_is_used(frame):
    for options, name in [
        ({}, "compatible"),
        ({"use_response": False}, "pmm"),
        ({"imputer": {"a": "pmm"}}, "pmm"),
    ]:
        results = MissLogit.from_formula(FORMULA, frame, n_imputations=2, n_iter=1, **options).fit(
            rng=0
        )
        assert re.search(rf"Imputers: +{name}\n", str(results.summary()))
    with pytest.raises(OptionError, match="another imputer for b"):
        MissLogit.from_formula(FORMULA, frame, imputer={"a": "compatible", "b": "rf"})


@pytest.mark.parametrize(
    "options",
    [
        {"use_mask": True, "indicators": True},
        {"penalty": "firth"},
        {"penalty": 2.0},
        {"use_response": False},
    ],
    ids=str,
)
def test_other_options_give_what_matching_gives_on_a_linear_model(options):
    frame = make_frame(1500)
    frame["g"] = blank(frame["g"], 9)
    ours, matched = (
        MissLogit.from_formula(
            "y ~ a + b + log(c) + g", frame, imputer=name, n_imputations=6, n_iter=3, **options
        ).fit(rng=0)
        for name in ("compatible", "pmm")
    )
    assert (np.abs(ours.params - matched.params) < matched.bse).all()
    assert (
        ours.predict(frame[:200]) - matched.predict(frame[:200])
    ).abs().to_numpy().mean() < 0.015


def test_new_rows_follow_a_curved_relation():
    sample = sample_world("u_shaped", 6000, rng=0)
    results = MissLogit.from_formula(sample.formula, sample.data, n_imputations=5, n_iter=2).fit(
        rng=0
    )
    z, noise = np.linspace(-2, 2, 9), stats.norm.ppf((np.arange(500) + 0.5) / 500)
    intercept, of_x, of_z = results.params
    truth = expit(
        intercept + of_x * (0.7 * (z[:, None] ** 2 - 1) + 0.5 * noise) + of_z * z[:, None]
    )
    np.testing.assert_allclose(
        results.predict({"x": [None] * 9, "z": z}), truth.mean(axis=1), atol=0.03
    )


def test_a_seed_fixes_the_result_on_any_number_of_workers(frame):
    model = MissLogit.from_formula(FORMULA, frame, n_iter=2)
    pd.testing.assert_series_equal(
        model.fit(rng=0).bse, model.fit(rng=0, n_jobs=2).bse, check_exact=True
    )


@pytest.mark.parametrize("n_iter", [4, 5, 8, 10])
def test_short_chains_are_apart_only_if_they_forget_their_start_slowly(n_iter):
    noise = np.random.default_rng(0).normal(size=(2000, 60, 1))
    quick, slow = (signal.lfilter([1], [1, -r], noise, axis=1)[:, -n_iter:] for r in (0.45, 0.6))
    assert (apart(second_half(quick)).any(), apart(second_half(slow)).all()) == (False, True)


def test_drift_is_seen_although_the_chains_agree():
    noise = np.random.default_rng(0).normal(size=(20, 10, 1))[:, 5:]
    assert not (apart(noise) | drifting(noise)).any()
    sliding = noise + np.arange(5)[:, None]
    assert (drifting(sliding).all(), apart(sliding).any()) == (True, False)
