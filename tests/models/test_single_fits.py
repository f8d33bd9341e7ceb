"""Complete cases and constant imputation, against statsmodels and R."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf

from misslogit import CompleteCaseLogit, MeanImputeLogit, MissLogit
from misslogit.datasets import load_nhanes
from misslogit.exceptions import DataError, OptionError, SeparationWarning
from tests.helpers import r_names, reference, warns

FORMULA = "diabetes ~ sex + health + age + np.log(bmi) + cholesterol"
USED = ["diabetes", "sex", "health", "age", "bmi", "cholesterol"]
R = reference("glm")


def close(ours, theirs, rtol=1e-6):
    np.testing.assert_allclose(ours, theirs, rtol=rtol, atol=1e-300)


def prepared(data, method):
    if method == "cc":
        return data.dropna(subset=USED)
    means = data[["bmi", "cholesterol"]].mean().to_dict()
    return data.fillna(means | {"health": data["health"].mode()[0]})


@pytest.fixture(params=["cc logit", "mean logit", "cc probit"], scope="module")
def pair(request):
    (method, link), nhanes = request.param.split(), load_nhanes()
    ours = MissLogit.from_formula(FORMULA, nhanes, method, link=link).fit()
    return ours, getattr(smf, link)(FORMULA, prepared(nhanes, method)).fit(disp=0, tol=1e-12)


def test_estimates_match_statsmodels(pair):
    ours, theirs = pair
    assert ours.params.index.equals(theirs.params.index)
    names = "params bse tvalues pvalues llf aic bic nobs df_model df_resid llnull prsquared"
    for name in names.split():
        close(getattr(ours, name), getattr(theirs, name))
    close(ours.conf_int(0.1), theirs.conf_int(0.1))
    close(ours.cov_params(), theirs.cov_params())


def test_tests_match_statsmodels(pair):
    ours, theirs = pair
    hypothesis = "age = 0.05, health[T.Poor] - health[T.Fair] = 0"
    close(ours.t_test(hypothesis).summary_frame(), theirs.t_test(hypothesis).summary_frame())
    for given in (hypothesis, np.eye(9)[2:6], (np.eye(9)[1:2], [0.3])):
        wald = theirs.wald_test(given, scalar=True)
        close(ours.wald_test(given).statistic, wald.statistic)
        close(ours.wald_test(given).pvalue, wald.pvalue)
    table = theirs.wald_test_terms(scalar=True).table
    assert ours.wald_test_terms().table.index.equals(table.index)
    close(ours.wald_test_terms().table, table.astype(float))


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"at": "mean", "dummy": True},
        {"at": "median"},
        {"method": "dyex"},
        {"at": "zero"},
        {"method": "eyex"},
        {"method": "eydx"},
        {"dummy": True},
        {"at": "mean", "atexog": {6: 50.0}},
    ],
)
def test_marginal_effects_match_statsmodels(pair, options):
    ours, theirs = (results.get_margeff(**options) for results in pair)
    # statsmodels switches one dummy of a factor on without switching the others off.
    same = ~(ours.margeff.index.str.startswith("health") & options.get("dummy", False))
    close(ours.margeff[same], theirs.margeff[same])
    close(ours.margeff_se[same], theirs.margeff_se[same])
    close(ours.summary_frame()[same], theirs.summary_frame()[same], 1e-4)


def test_prediction_intervals_match_statsmodels(pair, nhanes):
    rows = nhanes.dropna()[:20]
    close(*(results.get_prediction(rows).summary_frame(alpha=0.1) for results in pair))


@pytest.mark.parametrize("method", ["cc", "mean"])
def test_estimates_match_r(nhanes, method):
    results = MissLogit.from_formula(FORMULA.replace("np.", ""), nhanes, method).fit()
    assert r_names(results.params.index) == R[method]["terms"]
    for name in ("params", "bse", "llf", "aic", "bic", "nobs"):
        close(getattr(results, name), R[method][name])
    close(np.log(results.pvalues), np.log(R[method]["pvalues"]))


def test_probit_estimates_match_r(nhanes):
    # R's standard errors use the expected information; ours, like statsmodels', the observed.
    results = CompleteCaseLogit.from_formula(FORMULA, nhanes, link="probit").fit()
    close(results.params, R["probit"]["params"])


@pytest.mark.parametrize("link", ["logit", "probit"])
def test_firth_matches_brglm2(nhanes, link):
    results = CompleteCaseLogit.from_formula(FORMULA, nhanes[:80], link=link, penalty="firth").fit()
    close(results.params, R[f"firth_{link}"]["params"], 1e-5)
    close(results.bse, R[f"firth_{link}"]["bse"], 1e-5)


def test_separation_falls_back_on_firth(nhanes):
    with pytest.warns(SeparationWarning, match="health"):
        results = CompleteCaseLogit.from_formula(FORMULA, nhanes[:80]).fit()
    close(results.params, R["firth_logit"]["params"], 1e-5)


def test_sandwiches_match_r_and_statsmodels(nhanes):
    model, complete = CompleteCaseLogit.from_formula(FORMULA, nhanes), prepared(nhanes, "cc")
    close(model.fit(cov_type="HC0").bse, R["hc0"])
    shuffled = nhanes["age"].sample(frac=1, random_state=0)
    for groups in (nhanes["age"], nhanes["age"].to_numpy(), complete["age"], shuffled):
        close(model.fit(cov_type="cluster", cov_kwds={"groups": groups}).bse, R["cluster_by_age"])
    robust = {"cov_type": "cluster", "cov_kwds": {"groups": complete["age"]}}
    close(
        CompleteCaseLogit.from_formula(FORMULA, nhanes, link="probit").fit(**robust).bse,
        smf.probit(FORMULA, complete).fit(disp=0, **robust).bse,
    )
    with pytest.raises(DataError, match="groups has 3 values"):
        model.fit(cov_type="cluster", cov_kwds={"groups": [1, 2, 3]})


def test_likelihood_ratio_matches_r(nhanes):
    smaller = FORMULA + " - health"
    full = CompleteCaseLogit.from_formula(FORMULA, nhanes).fit()
    restricted = CompleteCaseLogit.from_formula(smaller, prepared(nhanes, "cc")).fit()
    expected = R["lr_without_health"]
    close(
        list(full.compare_lr_test(restricted)),
        [expected[k] for k in ("Deviance", "Pr(>Chi)", "Df")],
    )
    with pytest.raises(OptionError, match="same rows"):
        full.compare_lr_test(CompleteCaseLogit.from_formula(smaller, nhanes).fit())
    with pytest.raises(OptionError, match="not nested"):
        restricted.compare_lr_test(full)


@pytest.mark.parametrize(
    "terms",
    [
        "bs(bmi, df=5) + C(health, Treatment('Good')):sex",
        "cr(age, df=3) + standardize(bmi) - 1",
        "sex * C(health, Sum) * center(bmi)",
        "sex / age + I(bmi > 30) + C(health, Poly)",
        "te(cr(age, df=3), cr(bmi, df=3), constraints='center')",
        "pd.cut(age, [0, 40, 60, 90]) + I(sex == 'Male'):bmi",
    ],
)
def test_designs_match_patsy(nhanes, terms):
    complete = prepared(nhanes, "cc")
    ours = CompleteCaseLogit.from_formula(f"diabetes ~ {terms}", complete).fit()
    theirs = smf.logit(f"diabetes ~ {terms}", complete).fit(disp=0)
    names = theirs.params.index.str.replace(
        r"Interval(\(\d+, \d+), closed='right'\)", r"\1]", regex=True
    )
    assert ours.params.index.tolist() == names.tolist()
    close(ours.params, theirs.params)
    close(ours.predict(complete[:9]), theirs.predict(complete[:9]))


def test_a_level_of_incomplete_rows_only_is_not_in_the_complete_case_model(frame):
    frame.loc[frame["a"].isna(), "g"] = "absent"
    with warns("reference-lost", "the reference level is 'high' instead"):
        results = CompleteCaseLogit.from_formula("y ~ a + g", frame).fit()
    assert results.params.index.tolist() == ["Intercept", "g[T.low]", "g[T.mid]", "a"]
    with pytest.raises(DataError, match=r"unseen level.*absent"):
        results.predict({"a": 0.0, "g": "absent"})


def test_fill_rules_and_indicators(nhanes):
    fill = {"bmi": "median", "cholesterol": 200, "health": "Poor"}
    ours = MeanImputeLogit.from_formula(FORMULA, nhanes, fill=fill, indicators=True).fit()
    flags = nhanes[["health", "bmi", "cholesterol"]].isna().astype(int).add_prefix("no_")
    filled = nhanes.fillna(fill | {"bmi": nhanes["bmi"].median()}).join(flags)
    theirs = smf.logit(f"{FORMULA} + {' + '.join(flags)}", filled).fit(disp=0)
    assert ours.params.index[-1] == "missing(cholesterol)"
    assert ours.fill_values["health"] == "Poor"
    close(ours.params, theirs.params)
    close(ours.predict(), theirs.predict())
    assert "biased" in str(ours.summary())
    with pytest.raises(OptionError, match="Did you mean 'bmi'"):
        MeanImputeLogit.from_formula(FORMULA, nhanes, fill={"bmii": 1})
    with pytest.raises(DataError, match="after imputation"):
        MeanImputeLogit.from_formula(FORMULA, nhanes, fill=0).fit()


def test_labels_of_the_paper(frame):
    half = MissLogit.from_formula("y ~ a + b", frame, "05.IMP").fit()
    close(half.params, smf.logit("y ~ a + b", frame.fillna(0.5)).fit(disp=0).params)
    # With indicators, the constant makes no difference.
    flagged = (
        MissLogit.from_formula("y ~ a + b", frame, m).fit() for m in ("05.IMP.M", "Mean.IMP.M")
    )
    close(*(results.predict() for results in flagged))
    assert isinstance(MissLogit.from_formula("y ~ a", frame, "CC"), CompleteCaseLogit)
    with pytest.raises(OptionError, match="Unknown method 'mode'"):
        MissLogit.from_formula("y ~ a", frame, "mode")


def test_frames_get_no_intercept(frame):
    complete = frame.dropna()
    ours = CompleteCaseLogit(frame["y"], frame[["a", "b"]]).fit()
    pd.testing.assert_series_equal(
        ours.params, sm.Logit(complete["y"], complete[["a", "b"]]).fit(disp=0).params
    )
    single = CompleteCaseLogit(frame["y"], frame["c"]).fit()
    pd.testing.assert_series_equal(single.predict(frame["c"]), single.predict())
    with pytest.raises(DataError, match="column of ones"):
        CompleteCaseLogit(frame["y"], sm.add_constant(frame["c"])).fit().predict([[3.0, 1.0]])
    with pytest.raises(DataError, match="different indexes"):
        CompleteCaseLogit(frame["y"][::-1], frame[["a", "b"]])


def test_odds_ratios(nhanes):
    results = CompleteCaseLogit.from_formula(FORMULA, nhanes).fit()
    table = results.summary_frame(exponentiate=True)
    close(table["odds ratio"], np.exp(results.params))
    close(table[["ci_lower", "ci_upper"]], np.exp(results.conf_int()))
    assert f"{table.loc['age', 'odds ratio']:.4f}" in str(results.summary(exponentiate=True))
