"""Variances that must not collapse, and tests that must be the ones asked for."""

import re

import numpy as np
import pandas as pd
import patsy
import pytest
from scipy import stats
from scipy.special import expit

from misslogit import MissLogit, Survey, diagnostics
from misslogit.diagnostics.scores import auc_interval
from misslogit.exceptions import OptionError
from misslogit.simulation.worlds import sample_world
from tests.helpers import FORMULA, build, fit, make_frame, numerical_gradient, quietly, warns

SEPARATED = pd.DataFrame({"g": [1] * 20 + [0] * 500, "y": [0] * 20 + [1] * 50 + [0] * 450})


def clustered(method, frame, count, formula=FORMULA):
    groups = np.arange(len(frame)) % count
    return build(method, frame, formula).fit(rng=0, cov_type="cluster", cov_kwds={"groups": groups})


@pytest.mark.parametrize("penalty", [None, "firth", 0.05])
@pytest.mark.parametrize(
    "options",
    [{"cov_type": "HC0"}, {"cov_type": "cluster", "cov_kwds": {"groups": np.arange(520) % 52}}],
    ids=["HC0", "cluster"],
)
def test_a_sandwich_after_separation(penalty, options):
    model = MissLogit.from_formula("y ~ g", SEPARATED, "cc", penalty=penalty)
    with quietly():
        robust, classical = model.fit(**options), model.fit()
    assert robust.bse["g"] == pytest.approx(classical.bse["g"], rel=0.2)


@pytest.mark.parametrize("name", ["cc", "mean", "mice", "pbp"])
def test_few_clusters_are_counted_and_get_t_intervals(name, frame):
    with warns("few-clusters", "only 3 clusters"):
        results = clustered(name, frame, 3)
    assert re.search(r"Clusters: +3", str(results.summary()))
    table = results.summary_frame()
    assert (
        (table["ci_upper"] - table["coef"]) / table["std err"] > stats.t.isf(0.025, 2) - 1e-9
    ).all()
    results = results.pattern_results["complete"] if name == "pbp" else results
    with pytest.raises(OptionError, match="3 constraints, but the clusters can bear only 2"):
        results.wald_test("a = 0, b = 0, c = 0")
    assert results.wald_test("a = 0, b = 0").df_num == 2


def test_the_small_sample_correction_is_near_the_jackknife():
    frame = make_frame(2000, missing=0)
    with quietly():
        results = clustered("cc", frame, 8)
    left_out = np.array([fit("cc", frame[frame.index % 8 != k]).params for k in range(8)])
    expected = np.sqrt(7 / 8 * ((left_out - results.params.to_numpy()) ** 2).sum(axis=0))
    np.testing.assert_allclose(results.bse, expected, rtol=0.03)


def test_clusters_that_are_also_a_covariate():
    frame = make_frame(2000, missing=0).assign(site=lambda d: d.index % 40)
    with warns("collapsed", r"C\(site\).*collapsed"):
        clustered("cc", frame, 40, "y ~ C(site)")


def test_only_redundant_constraints_are_dropped(frame):
    results = fit("cc", frame)
    assert (
        results.wald_test("a = 0, b = 0, a + b = 0").pvalue
        == results.wald_test("a = 0, b = 0").pvalue
    )
    with pytest.raises(OptionError, match="contradict"):
        results.wald_test("a = 0, a = 1")


@pytest.mark.parametrize("name", ["cc", "mice", "em"])
def test_a_contrast_is_matched_by_label(name, frame):
    results = fit(name, frame)
    expected = results.t_test("b - a = 0").pvalue
    backward = pd.Series(0, results.params.index[::-1]).add(
        pd.Series({"b": 1, "a": -1}), fill_value=0
    )
    for given in (
        backward,
        pd.Series({"b": 1, "a": -1}),
        backward.to_frame().T,
        (backward, 0),
        [backward],
    ):
        assert results.t_test(given).pvalue == expected
    with pytest.raises(OptionError, match="'bb', which is no coefficient"):
        results.wald_test(pd.Series({"bb": 1}))


@pytest.mark.parametrize("formula", ["y ~ c + g", "y ~ 0 + g + c"])
def test_the_margin_of_a_level_is_from_the_reference(frame, formula):
    results = fit("cc", frame, formula)
    x = {
        level: patsy.dmatrix(formula[3:], pd.concat([frame, frame.assign(g=level)]))[300:]
        for level in ("high", "mid")
    }

    def difference(beta):
        return np.mean(expit(x["mid"] @ beta) - expit(x["high"] @ beta))

    margins, gradient = (
        results.get_margeff(dummy=True),
        numerical_gradient(difference, results.params.to_numpy()),
    )
    assert margins.margeff.filter(like="mid").item() == pytest.approx(
        difference(results.params.to_numpy())
    )
    assert margins.margeff_se.filter(like="mid").item() == pytest.approx(
        np.sqrt(gradient @ results.cov_params() @ gradient)
    )


def test_the_monte_carlo_error_is_on_the_scale_of_its_estimate(frame):
    results = fit("mice", frame)
    odds = results.summary_frame(exponentiate=True)
    np.testing.assert_allclose(odds["mc_error"] / odds["std err"], results.mc_error / results.bse)


def test_a_main_effect_under_an_interaction_has_a_note(frame):
    results = fit("cc", frame, "y ~ a * g + c")
    for shown in (results.wald_test_terms(), results.summary()):
        assert "the test of g, a hold only where" in " ".join(str(shown).split())
    assert not fit("cc", frame).wald_test_terms().notes


def test_an_auc_interval_from_few_rows_does_not_collapse():
    auc, lower, upper = auc_interval(np.array([0, 0, 0, 1, 1.0]), np.arange(5) / 5, 1.96)
    assert (auc, upper) == (1, 1)
    assert 0.3 < lower < 0.6
    rng, y, truth = (
        np.random.default_rng(0),
        np.repeat([0.0, 1.0], [8, 4]),
        stats.norm.cdf(1.8 / 2**0.5),
    )
    bounds = np.array(
        [auc_interval(y, rng.normal(size=12) + 1.8 * y, 1.96)[1:] for _ in range(400)]
    )
    assert np.mean((bounds[:, 0] <= truth) & (truth <= bounds[:, 1])) > 0.93


def test_littles_test_with_rare_levels():
    rng = np.random.default_rng(0)

    def pvalue():
        data = pd.DataFrame(rng.normal(size=(300, 5))).mask(rng.random((300, 5)) < 0.1)
        return diagnostics.little_test(
            data.assign(g=rng.choice(list("abcd"), 300, p=[0.01, 0.08, 0.01, 0.9]))
        ).pvalue

    pvalues = np.array([pvalue() for _ in range(120)])
    assert np.mean(pvalues < 0.005) < 0.02
    assert 0.35 < pvalues.mean() < 0.6


def test_rhat_after_saem_is_quiet_unless_the_run_drifts(frame):
    assert diagnostics.rhat(fit("saem", frame))["rhat"].max(skipna=False) < 1.05
    sample = sample_world("mostly_missing", rng=0)
    with quietly():
        short = MissLogit.from_formula(sample.formula, sample.data, "saem", burn_in=0).fit(
            rng=0, maxiter=25
        )
    assert diagnostics.rhat(short)["rhat"].max() > 1.2


@pytest.mark.parametrize("method", ["cc", "em"])
@pytest.mark.parametrize(
    "design", [{"groups": "unit"}, {"survey": Survey(weights="w", psu="unit")}]
)
def test_a_coefficient_that_rests_on_one_cluster_warns(method, design):
    rng, unit = np.random.default_rng(0), np.repeat(np.arange(40), 20)
    y = (rng.logistic(size=800) < 0.8 * rng.normal(size=40)[unit]).astype(int)
    data = pd.DataFrame({"y": y, "unit": unit, "treated": (unit == 0) * 1, "w": 1.0})
    with warns("collapsed"):
        fit(method, data, "y ~ treated", **design)
    assert not fit(method, data.assign(treated=(unit < 5) * 1), "y ~ treated", **design).notes


def test_clusters_are_matched_by_label_when_rows_are_repeated(frame):
    frame = frame.assign(n=1 + np.arange(300) % 3, unit=np.arange(300) % 61)
    model = MissLogit.from_formula("y ~ a + c", frame, "cc", freq_weights="n")
    ordered, shuffled = (
        model.fit(cov_type="cluster", cov_kwds={"groups": units}).bse
        for units in (frame["unit"], frame["unit"].sort_values())
    )
    np.testing.assert_allclose(shuffled, ordered)
