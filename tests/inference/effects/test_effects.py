"""Risks and effects, against R, closed forms, the bootstrap and standardisation by hand."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy.special import expit, logit

from misslogit import MissLogit, Survey
from misslogit.datasets import load_cholesterol, load_nhanes
from misslogit.exceptions import DataError, OptionError
from tests.helpers import blank, fit, make_frame, reference, warns

R = reference("effects")
FORMULA = "diabetes ~ age + health + sex * ns(bmi, 3)"
VALUES = [22, 30, 40]


@cache
def complete(link="logit"):
    data = load_nhanes().dropna(subset=["bmi", "health"])
    return MissLogit.from_formula(FORMULA, data, "cc", link=link).fit()


def estimates(effects):
    return effects.summary_frame()["estimate"]


@pytest.mark.parametrize(("link", "name"), [("logit", "health"), ("probit", "probit")])
def test_risks_equal_standardisation_in_r(link, name):
    np.testing.assert_allclose(estimates(complete(link).risks("health")), R[name], rtol=1e-6)


@pytest.mark.parametrize(
    ("scale", "compare"),
    [
        ("difference", np.subtract),
        ("ratio", np.divide),
        ("odds_ratio", lambda p, q: np.exp(logit(p) - logit(q))),
    ],
)
def test_each_group_is_standardised_to_its_own_rows(scale, compare):
    risks = np.array(R["bmi_by_sex"])
    table = complete().effects("bmi", values=VALUES, scale=scale, by="sex").summary_frame()
    assert table.index.tolist() == [(sex, v) for sex in ("Female", "Male") for v in VALUES[1:]]
    assert list(table) == ["estimate", "std err", "ci_lower", "ci_upper", "pvalue"]
    np.testing.assert_allclose(table["estimate"], compare(risks[:, 1:], risks[:, :1]).ravel(), 1e-6)


def test_conditional_odds_ratios_equal_emmeans():
    effects = complete().effects("bmi", values=VALUES, scale="conditional_odds_ratio", by="sex")
    table = effects.summary_frame()
    np.testing.assert_allclose(np.log(table["estimate"]), R["conditional"]["estimate"], 1e-6)
    np.testing.assert_allclose(table["std err"] / table["estimate"], R["conditional"]["se"], 1e-5)


def test_under_a_survey_risks_equal_r_and_a_saturated_model_gives_the_design_s_errors():
    data, design = load_cholesterol(), Survey(weights="weight", strata="stratum", psu="psu")
    adjusted, alone = (
        MissLogit.from_formula(formula, data, "cc", survey=design).fit().risks("race")
        for formula in ("high ~ race + age + sex", "high ~ race")
    )
    np.testing.assert_allclose(estimates(adjusted), R["survey"], rtol=1e-6)
    np.testing.assert_allclose(estimates(alone), R["shares"]["estimate"], rtol=1e-6)
    np.testing.assert_allclose(alone.summary_frame()["std err"], R["shares"]["se"], rtol=1e-5)


def test_standard_errors_agree_with_a_bootstrap_where_the_covariates_matter():
    """With so strong a covariate, most of a risk's variance comes from sampling it."""
    rng, n = np.random.default_rng(0), 600
    z, e = rng.normal(size=n), rng.integers(2, size=n)
    y = (rng.logistic(size=n) < 5 * z + e - 3 * e * z).astype(int)
    results = MissLogit.from_formula(
        "y ~ e * z", pd.DataFrame({"y": y, "e": e, "z": z}), "cc"
    ).fit()
    draws = []
    for rows in rng.integers(n, size=(500, n)):
        x = [np.column_stack([np.ones(n), v + 0 * z, z, v * z])[rows] for v in (e, 0, 1)]
        beta = sm.Logit(y[rows], x[0]).fit(results.params.to_numpy(), disp=False).params
        low, high = (expit(each @ beta).mean() for each in x[1:])
        draws.append([low, high, high - low, high / low])
    asked = (results.risks("e"), results.effects("e"), results.effects("e", scale="ratio"))
    errors = np.concatenate([each.summary_frame()["std err"] for each in asked])
    np.testing.assert_allclose(errors, np.std(draws, axis=0), rtol=0.1)


def test_after_mice_ratios_are_pooled_on_the_log_scale_and_by_may_be_incomplete():
    data, formula = make_frame(500), "y ~ a * g + b"
    results = fit("mice", data.assign(g=blank(data["g"])), formula)
    asked = {"values": [0, 1], "scale": "ratio", "by": "g"}
    each = [
        fit("cc", frame, formula).effects("a", **asked).summary_frame()
        for _, frame in results.completed(data.assign(g=blank(data["g"]))).groupby("imputation")
    ]
    logs = np.log([table["estimate"] for table in each])
    within = np.mean([(table["std err"] / table["estimate"]) ** 2 for table in each], axis=0)
    table = results.effects("a", **asked).summary_frame()
    np.testing.assert_allclose(np.log(table["estimate"]), logs.mean(axis=0), rtol=1e-6)
    total = within + (1 + 1 / 3) * logs.var(axis=0, ddof=1)
    np.testing.assert_allclose(table["std err"] / table["estimate"], np.sqrt(total), rtol=1e-5)


@pytest.mark.parametrize("method", ["em", "saem"])
def test_joint_models_integrate_the_missing_values_out(method):
    """Complete rows alone would give risks that are far too low."""
    rng, n = np.random.default_rng(1), 6000
    e, x = rng.integers(2, size=n), rng.normal(size=n)
    y = (rng.logistic(size=n) < -1 + e + 2 * x).astype(int)
    data = pd.DataFrame({"y": y, "e": e, "x": x})
    full = estimates(fit("cc", data, "y ~ e + x").risks("e"))
    data["x"] = data["x"].mask(rng.random(n) < 0.1 + 0.6 * y)
    np.testing.assert_allclose(
        estimates(fit(method, data, "y ~ e + x").risks("e")), full, atol=0.015
    )


def test_the_test_of_equal_odds_ratios_is_that_of_the_interaction():
    results = fit("cc", make_frame(missing=0), "y ~ a * g + b")
    effects = results.effects("a", values=[0, 1, 2], scale="conditional_odds_ratio", by="g")
    expected = results.wald_test_terms().table.loc["a:g", "pvalue"]
    assert effects.heterogeneity.pvalue == pytest.approx(expected)
    assert "equal effect" in str(effects.summary())


def test_without_an_interaction_equal_odds_ratios_are_not_tested():
    effects = fit("cc", make_frame(missing=0)).effects("a", scale="conditional_odds_ratio", by="g")
    assert effects.heterogeneity is None
    assert "add an interaction" in " ".join(effects.notes)


def test_derived_variables_and_offsets_follow_the_variable():
    data = make_frame(missing=0).assign(d=lambda frame: frame["a"] * frame["c"])
    results = fit("mice", data, "y ~ a + d + offset(0.2 * a)", derived={"d": "a * c"})
    expected = [results.predict(data.assign(a=v, d=v * data["c"])).mean() for v in (0, 1)]
    np.testing.assert_allclose(estimates(results.risks("a", values=[0, 1])), expected)


def test_effects_are_against_the_formula_s_reference_and_a_grid_covers_the_bulk():
    data = make_frame(missing=0)
    results = fit("cc", data, "y ~ c + relevel(g, 'mid')")
    assert results.effects("g").reference == "mid"
    grid = results.risks("c").summary_frame().index
    assert len(grid) >= 10
    assert 0.85 < data["c"].between(grid.min(), grid.max()).mean() < 0.97


def test_a_cell_with_no_rows_and_a_value_beyond_the_data_warn():
    data = make_frame(missing=0).assign(h=lambda frame: np.where(frame["b"] > 0, "up", "down"))
    with warns("aliased"):
        results = fit("cc", data.query("g != 'low' or h != 'up'"), "y ~ a + g * h")
    with warns("inestimable-value"):
        risks = estimates(results.risks("g"))
    assert risks.isna().tolist() == [False, True, False]
    with warns("beyond-data", "a = 40 is outside the data"):
        results.risks("a", values=[40], by="g")


@pytest.mark.parametrize(
    ("variable", "options", "message"),
    [
        ("np.log(c)", {}, "not a term"),
        ("g", {"values": ["low", "huge"]}, "huge"),
        ("a", {"values": [1]}, "two or more"),
        ("a", {"scale": "or"}, "scale"),
        ("a", {"by": "c"}, "'c'"),
        ("c", {"values": [1, -1]}, "not defined at c = -1"),
    ],
)
def test_a_bad_request_is_named(variable, options, message):
    results = fit("cc", make_frame(missing=0), "y ~ a + g + np.log(c)")
    with pytest.raises((OptionError, DataError), match=message):
        results.effects(variable, **options)


def test_a_relation_that_was_only_found_does_not_move_with_the_variable(frame):
    frame["total"] = frame["a"] + frame["b"]
    results = fit("mice", frame, "y ~ total + a", auxiliary=["b"])
    assert any("exact linear" in note for note in results.notes)
    ratio = estimates(results.effects("a", values=[0, 1], scale="conditional_odds_ratio"))
    assert np.log(ratio.item()) == pytest.approx(results.params["a"])
