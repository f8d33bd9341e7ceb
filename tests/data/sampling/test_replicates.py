"""Replicate weights, against R's svrepdesign."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import linalg, optimize
from scipy.special import expit

from misslogit import Survey, diagnostics, load, tables
from misslogit.exceptions import DataError, OptionError
from tests.helpers import QUICK, blank, fit, make_frame, reference, warns

R = reference("replicates")
FORMULA = "y ~ x + arm"


def replicated(method, **options):
    """The reference holds each unit's factors."""
    data = pd.DataFrame(R["data"])
    weights = pd.DataFrame(R[method]["weights"]).take(data["psu"] - 1).set_axis(data.index)
    weights = weights.mul(data["w"], axis=0).add_prefix("r")
    options = {"rho": 0.3} | options if method == "fay" else options
    return data.join(weights), Survey(weights="w", replicates=[*weights], method=method, **options)


@pytest.mark.parametrize("method", ["jk1", "jkn", "brr", "fay", "bootstrap", "sdr"])
@pytest.mark.parametrize("centre", ["mean", "mse"])
def test_each_kind_gives_what_r_gives(method, centre):
    data, survey = replicated(method, mse=centre == "mse")
    results, theirs = fit("cc", data, FORMULA, survey=survey), R[method][centre]
    np.testing.assert_allclose(
        [results.params, results.bse], [theirs["params"], theirs["bse"]], atol=1e-7
    )
    assert results.wald_test("x = 0").df_denom == theirs["df"]


@pytest.mark.filterwarnings("ignore:.*This imputer ignores the weights")
@pytest.mark.parametrize("method", QUICK)
def test_every_method_agrees_with_the_design_that_they_were_made_from(method, tmp_path):
    data, survey = replicated("fay", rho=0.3)
    data = data.assign(x=blank(data["x"]))
    results = fit(method, data, FORMULA, survey=survey)
    linearised = fit(method, data, FORMULA, survey=Survey(weights="w", strata="stratum", psu="psu"))
    np.testing.assert_allclose(
        results.predict(data.dropna()), linearised.predict(data.dropna()), atol=0.1
    )
    if method not in ("pbp", "shrunk", "stack"):
        ours, theirs = (
            each.effects("arm").summary_frame()["std err"] for each in (results, linearised)
        )
        np.testing.assert_allclose(ours, theirs, rtol=0.2)
        assert "8 replicate weights" in tables.methods_text(results)
    results.save(tmp_path / "fit")
    assert str(load(tmp_path / "fit").summary()) == str(results.summary())


def test_table_one_and_scoring_take_them_and_a_dot_leaves_them_out():
    data, survey = replicated("brr")
    data = data.drop(columns=["stratum", "psu"])
    results = fit("cc", data, "y ~ .", survey=survey)
    assert [*results.params.index] == ["Intercept", "x", "arm"]
    expected = tables.baseline(data[["x", "arm", "y", "w"]], survey=Survey(weights="w"))
    assert str(tables.baseline(data, survey=survey)) == str(expected)
    scored = diagnostics.evaluate(results, data).overall
    assert scored["auc_lower"] < scored["auc"] < scored["auc_upper"]


def test_what_is_refused():
    data, survey = replicated("brr")
    for options, text in [
        ({}, "method"),
        ({"method": "fay"}, "needs rho="),
        ({"method": "brr", "psu": "psu"}, "cannot be combined"),
    ]:
        with pytest.raises(OptionError, match=text):
            Survey(weights="w", replicates=["r0", "r1"], **options)
    with pytest.raises(DataError, match="multiply each by the weights"):
        fit("cc", data.assign(w=1000 * data["w"]), FORMULA, survey=survey)
    with pytest.raises(DataError, match="'r3' is missing in"):
        fit("cc", data.assign(r3=blank(data["r3"])), FORMULA, survey=survey)


def paired_survey():
    """Thirty strata of two units, and the factors of each way to replicate them."""
    data, unit = make_frame(600, missing=0), np.arange(600) // 10
    data = data.assign(unit=unit, stratum=unit // 2, w=data["c"])
    signs = linalg.hadamard(32)[1 + unit // 2] * np.where(unit % 2, 1, -1)[:, None]
    each = 1.0 - (unit[:, None] == np.arange(60)) + (unit[:, None] == np.arange(60) ^ 1)
    return data, {"jkn": each, "jk2": each[:, ::2], "brr": 1 + signs, "fay": 1 + 0.5 * signs}


def replicated_fit(data, factors, formula="y ~ a + b", **options):
    survey = Survey(weights="w", replicates=factors * data[["w"]].to_numpy(), **options)
    return fit("cc", data, formula, survey=survey)


def test_the_paired_jackknife_is_no_stratified_one():
    data, factors = paired_survey()
    with pytest.raises(OptionError, match="use method='jk2'"):
        replicated_fit(data, factors["jk2"], method="jkn")
    linearised = fit(
        "cc", data, "y ~ a + b", survey=Survey(weights="w", strata="stratum", psu="unit")
    )
    paired = replicated_fit(data, factors["jk2"], method="jk2", mse=True)
    np.testing.assert_allclose(paired.bse, linearised.bse, rtol=0.05)


@pytest.mark.parametrize(
    ("made", "options"),
    [
        ("fay", {"method": "brr"}),
        ("fay", {"method": "fay", "rho": 0.3}),
        ("brr", {"method": "jk1"}),
        ("jk2", {"method": "bootstrap"}),
        ("jkn", {"method": "jk1"}),
        ("jkn", {"method": "jk2"}),
        ("brr", {"method": "sdr"}),
    ],
)
def test_weights_of_another_method_are_warned_of(made, options):
    data, factors = paired_survey()
    with warns("replicates-misfit"):
        replicated_fit(data, factors[made], **options)


def test_a_replicate_may_be_negative_but_not_empty():
    data, factors = paired_survey()
    changed = factors["fay"].copy()
    changed[:5, 3] = -0.2
    x, weights = sm.add_constant(data[["a", "b"]]).to_numpy(), changed.T * data["w"].to_numpy()
    estimates = [
        optimize.root(lambda beta, w=w: (w * (data["y"] - expit(x @ beta))) @ x, np.zeros(3)).x
        for w in weights
    ]
    results = replicated_fit(data, changed, method="fay", rho=0.5)
    np.testing.assert_allclose(results.bse, 2 * np.std(estimates, axis=0), rtol=1e-4)
    changed[:, 3] = 0
    with pytest.raises(DataError, match="weight 4 is zero in every row"):
        replicated_fit(data, changed, method="fay", rho=0.5)


def test_a_coefficient_that_rests_on_one_unit_is_warned_of():
    data, factors = paired_survey()
    with warns("collapsed"):
        replicated_fit(data, factors["jkn"], "y ~ a + I(unit == 0)", method="jkn")
