"""y ~ x + (1 | site), against lme4 and against integrals done by brute force."""

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

from misslogit import MICELogit, MissLogit, Predictor, Survey, diagnostics, load, tables
from misslogit.exceptions import DataError, FormulaError, MissLogitWarning, OptionError
from tests.helpers import QUICK, blank, fit, quietly, reference

R = reference("grouped")
DATA, FORMULA = pd.DataFrame(R["data"]), "y ~ g + x + level + (1 | site)"
GAPS = DATA.assign(x=blank(DATA["x"], 4))
NODES, WEIGHTS = np.polynomial.hermite_e.hermegauss(80)


def averaged(eta, sd):
    return special.expit(np.add.outer(np.asarray(eta), sd * NODES)) @ WEIGHTS / WEIGHTS.sum()


@pytest.mark.parametrize("method", ["cc", "mean", "mice"])
@pytest.mark.parametrize("link", ["logit", "probit"])
def test_complete_data_give_what_glmer_gives(method, link):
    formula = FORMULA if link == "logit" else "y ~ x + offset(o) + (1|site)"
    results, theirs = fit(method, DATA, formula, link=link), R[link]
    np.testing.assert_allclose(results.params, [*theirs["params"].values()], atol=1e-4)
    np.testing.assert_allclose(results.bse, [*theirs["bse"].values()], atol=1e-3)
    assert results.variance_components.loc["sd", "estimate"] == pytest.approx(
        theirs["sd"], abs=1e-4
    )
    np.testing.assert_allclose(results.random_effects["estimate"], theirs["effects"], atol=1e-3)
    np.testing.assert_allclose(results.predict()[:30], theirs["fitted"], atol=1e-4)
    if method != "mice":
        assert (results.llf, results.aic) == pytest.approx((theirs["llf"], theirs["aic"]), abs=1e-4)
    if link == "logit":
        errors = results.random_effects["std err"]
        np.testing.assert_allclose(errors, theirs["effect_sds"], atol=1e-3)


def test_the_components_are_functions_of_the_sd():
    sd, icc, ratio = fit("mice", GAPS, FORMULA).variance_components.to_numpy()
    assert sd[1] < sd[0] < sd[2]
    np.testing.assert_allclose(icc, sd**2 / (sd**2 + np.pi**2 / 3))
    np.testing.assert_allclose(ratio, np.exp(0.9539 * sd), rtol=1e-3)


def test_risks_integrate_and_their_errors_include_the_sd():
    results = fit("cc", DATA, "y ~ x + (1 | site)")
    cov = results._fit.spread.joint_covs(results.cov_params().to_numpy()[None])[0]
    point = np.append(results.params, results.variance_components.loc["sd", "estimate"])
    risk = averaged(point[0] + 2 * point[1], point[2])
    moved = [averaged(p[0] + 2 * p[1], p[2]) for p in point + 1e-6 * np.eye(3)]
    gradient = (np.array(moved) - risk) / 1e-6
    expected = [risk, np.sqrt(gradient @ cov @ gradient)]
    np.testing.assert_allclose(results.risks("x", [2]).summary_frame().iloc[0, :2], expected, 1e-3)
    for row in {"x": 2}, {"x": 2, "site": "elsewhere"}, {"x": 2, "site": None}:
        found = results.get_prediction(row).summary_frame().iloc[0, :2]
        np.testing.assert_allclose(found, expected, rtol=1e-3)
    eta = point[0] + point[1] * DATA["x"]
    slope = (averaged(eta + 1e-5, point[2]) - averaged(eta, point[2])).mean() * point[1] / 1e-5
    assert results.get_margeff().margeff["x"] == pytest.approx(slope, rel=1e-3)


@pytest.mark.parametrize("method", ["cc", "mean", "mice"])
def test_everything_follows_a_fit_with_gaps(method, tmp_path):
    results = fit(method, GAPS, FORMULA)
    rows = DATA[::50].assign(site=lambda d: d["site"].astype(float).mask(d.index % 100 == 0))
    results.save(tmp_path / "fit")
    results.predictor().save(tmp_path / "predictor")
    again = load(tmp_path / "fit")
    assert str(again.summary()) == str(results.summary())
    for other in again, Predictor.load(tmp_path / "predictor"):
        np.testing.assert_allclose(other.predict(rows), results.predict(rows), atol=1e-9)
    assert (results.predict(rows) != results.predict(rows.drop(columns="site"))).any()
    for text in (
        results.summary(),
        tables.methods_text(results),
        tables.odds_ratios(results, crude=True),
    ):
        assert "conditional on the cluster" in " ".join(str(text).split())
    smaller = "y ~ g + x + (1 | site)"
    test = results.compare_lr_test(fit(method, GAPS, smaller))
    assert test.statistic == pytest.approx(results.tvalues["level"] ** 2, abs=0.25)
    assert "level" not in results.stepwise().params
    assert (
        diagnostics.validate(results, 2, rng=0).table.loc["auc", "apparent"]
        < (diagnostics.evaluate(results).overall["auc"])
    )
    assert len(diagnostics.plot_random_effects(results).get_yticks()) == 40


def test_imputations_can_be_refitted_and_imported():
    results = fit("mice", GAPS, FORMULA)
    imported = MICELogit.from_imputations(FORMULA, results.completed(GAPS))
    pd.testing.assert_frame_equal(imported.variance_components, results.variance_components)
    assert len(results.refit("y ~ x + (1 | site)", "level > -2").params) == 2
    with pytest.raises(FormulaError, match=r"must keep \(1 \| site\)"):
        results.refit("y ~ x")


def test_an_sd_at_zero_is_an_answer():
    even = DATA.sort_values(["y", "x"]).assign(site=np.arange(len(DATA)) % 35)
    results, plain = fit("cc", even, "y ~ x + (1 | site)"), fit("cc", even, "y ~ x")
    sd = results.variance_components.loc["sd"]
    assert sd["estimate"] == sd["ci_lower"] == 0 < sd["ci_upper"]
    assert results.converged
    assert "estimated as zero" in results.notes[0]
    pd.testing.assert_frame_equal(results.summary_frame(), plain.summary_frame(), atol=1e-4)
    np.testing.assert_allclose(results.predict(), plain.predict(), atol=1e-5)


@pytest.mark.parametrize("method", ["cc", "mice"])
def test_a_small_sd_in_large_clusters_is_not_taken_for_zero(method):
    for seed in range(4):
        rng, site = np.random.default_rng(seed), np.arange(100).repeat(50)
        x = rng.normal(size=len(site))
        y = rng.logistic(size=len(site)) < -0.7 + 0.5 * x + rng.normal(0, 0.3, 100)[site]
        data = pd.DataFrame({"y": y, "x": blank(pd.Series(x), 5), "site": site})
        components = fit(method, data, "y ~ x + (1 | site)").variance_components
        assert components.loc["sd", "estimate"] == pytest.approx(0.3, abs=0.15)


def test_separation_and_few_clusters_are_warned_of():
    rows = DATA[DATA["site"] <= 12].assign(flag=lambda d: d["y"] * (d["x"] > 1))
    with pytest.warns(MissLogitWarning) as caught:
        results = fit("cc", rows, "y ~ flag + (1 | site)")
    assert {"separation", "few-clusters"} <= {*caught[0].message.codes}
    assert "t" in results.summary_frame()
    assert 1 < results.params["flag"] < 20


@pytest.mark.parametrize("method", sorted({*QUICK} - {"cc", "mean", "mice", "pmm"}))
def test_other_methods_refuse_it_by_name(method):
    with pytest.raises(OptionError, match=r"cannot fit \(1 \| site\)"):
        fit(method, DATA, FORMULA)


@pytest.mark.parametrize(
    "term",
    ["(x | site)", "(1 + x | site)", "(0 + x | site)", "(1 | site/g)", "(1 | site) + (1 | g)"],
)
def test_other_random_terms_say_what_is_supported(term):
    with pytest.raises(FormulaError, match=r"as in \(1 \| site\)"):
        MissLogit.from_formula(f"y ~ x + {term}", DATA)


def test_what_cannot_go_with_it():
    for options in {"groups": "site"}, {"survey": Survey(weights="o")}, {"penalty": "firth"}:
        with pytest.raises(OptionError, match=r"\(1 \| site\)"):
            MissLogit.from_formula(FORMULA, DATA, **options)
    with pytest.raises(OptionError, match="come from its likelihood"):
        MissLogit.from_formula(FORMULA, DATA).fit(cov_type="HC0")
    with pytest.raises(DataError, match="never varies within a cluster"):
        MissLogit.from_formula(FORMULA, DATA.assign(y=DATA["site"] % 2))
    assert not hasattr(fit("cc", DATA, "y ~ x"), "variance_components")


@pytest.mark.parametrize("method", ["cc", "mice"])
@pytest.mark.parametrize("centres", [4, 8, 20])
def test_only_what_varies_between_centres_loses_degrees_of_freedom(method, centres):
    rng, site = np.random.default_rng(centres), np.arange(1600) % centres
    data = pd.DataFrame({"site": site, "arm": rng.integers(2, size=1600), "urban": site % 2})
    data["age"] = blank(pd.Series(rng.normal(size=1600)), 10)
    data["y"] = 1 * (rng.logistic(size=1600) < np.linspace(-1.5, 1.5, centres)[site])
    with quietly():
        results = fit(method, data, "y ~ arm + urban + age + (1 | site)")

    def is_student(estimate, error, pvalue, df):
        return pvalue == pytest.approx(2 * stats.t.sf(abs(estimate / error), df), rel=0.02)

    between = centres - 2
    if method == "mice":  # Barnard and Rubin's, where little information is missing
        between *= (between + 1) / (between + 3)
    for name, df in {"arm": np.inf, "urban": between}.items():
        assert is_student(results.params[name], results.bse[name], results.pvalues[name], df)
        assert results.wald_test(f"{name} = 0").pvalue == pytest.approx(results.pvalues[name])
        effect = results.effects(name).summary_frame().iloc[0]
        assert is_student(effect["estimate"], effect["std err"], effect["pvalue"], df)
