"""The bootstrap, selection, the chosen ridge and centres, against R and against fits by hand."""

import joblib
import numpy as np
import pandas as pd
import pytest
from sklearn.metrics import roc_auc_score

from misslogit import MICELogit, MissLogit, Survey, diagnostics
from misslogit.data.sampling.resampling import resample
from misslogit.datasets import load_cholesterol, load_nhanes
from misslogit.exceptions import OptionError
from misslogit.results.base import fit_of
from tests.helpers import FORMULA, QUICK, blank, fit, make_frame, quietly, reference

R = reference("validate")
SEVEN = "diabetes ~ age + sex + bmi + waist + systolic + cholesterol + income_ratio"


def noise(n=150, columns=10, seed=0):
    rng = np.random.default_rng(seed)
    data = pd.DataFrame(rng.normal(size=(n, columns))).add_prefix("x")
    return data.assign(y=rng.integers(2, size=n))


def test_on_complete_data_it_agrees_with_rms():
    found = diagnostics.validate(fit("cc", load_nhanes().dropna()[:400], SEVEN), 200, rng=0)
    expected = pd.DataFrame(R["validate"], ["apparent", "optimism"]).T
    assert list(found.table) == ["apparent", "optimism", "corrected", "ci_lower", "ci_upper"]
    np.testing.assert_allclose(found.table["apparent"], expected["apparent"], atol=1e-3)
    gaps = (found.table["optimism"] - expected["optimism"]) / found.resamples.sem()
    assert gaps.abs().max(skipna=False) < 3


@pytest.mark.parametrize("method", ["cc", "mean", "mice", "em"])
@pytest.mark.parametrize("criterion", ["aic", "bic"])
def test_on_complete_data_selection_is_r_s(method, criterion):
    chosen = fit(method, load_nhanes().dropna()[:400], SEVEN).stepwise(criterion)
    assert set(chosen.model.formula.split("~ ")[1].split(" + ")) == set(R[criterion])


def test_selection_after_mice_keeps_the_imputations_and_predicts_without_what_it_dropped(frame):
    frame["idle"] = blank(pd.Series(np.random.default_rng(1).normal(size=300)))
    full = fit("mice", frame, "y ~ a + idle + g")
    chosen = full.stepwise(keep=["g"])
    pd.testing.assert_series_equal(chosen.params, full.refit("y ~ g + a").params)
    assert chosen.predict({"a": None, "g": "low"}).between(0, 1).all()


def test_complete_cases_are_selected_on_the_same_rows(frame):
    frame["idle"] = blank(pd.Series(np.random.default_rng(1).normal(size=300)))
    full = fit("cc", frame, "y ~ a + idle")
    assert (full.stepwise().model.formula, full.stepwise().nobs) == ("y ~ a", full.nobs)


def test_selection_is_repeated_in_each_resample():
    data = noise(columns=12)
    chosen = fit("mice", data, "y ~ .").stepwise("aic")
    honest, naive = (
        diagnostics.validate(results, 15, rng=0).table.loc["auc", "optimism"]
        for results in (chosen, fit("cc", data, chosen.model.formula))
    )
    assert honest > naive + 0.03


def test_a_validated_prediction_never_sees_its_outcome():
    """Imputed with the outcome, a strong variable that is mostly missing would give it away."""
    rng = np.random.default_rng(0)
    x = rng.normal(size=4000)
    y = (rng.logistic(size=4000) < 3 * x).astype(int)
    data = pd.DataFrame({"y": y, "x": np.where(rng.random(4000) < 0.7, np.nan, x)})
    results = fit("mice", data[:600], "y ~ x")
    fresh = roc_auc_score(y[600:], results.predict(data[600:]))
    corrected = diagnostics.validate(results, 5, rng=0).table.loc["auc", "corrected"]
    assert corrected == pytest.approx(fresh, abs=0.05)


def test_copies_of_a_row_are_resampled_together():
    data = noise(60, 5)
    copies = pd.concat([data.assign(person=range(60))] * 5)
    with quietly():
        fits = (
            fit("cc", data, "y ~ ."),
            fit("cc", copies, "y ~ . - person", groups="person"),
            MissLogit.from_formula("y ~ . - person", copies, "cc").fit(
                cov_type="cluster", cov_kwds={"groups": copies["person"]}
            ),
        )
    first, *others = (diagnostics.validate(each, 10, rng=0).table for each in fits)
    for table in others:
        pd.testing.assert_frame_equal(table, first)


def test_a_survey_s_resamples_vary_as_its_design_says(frame):
    row = np.arange(300)
    design = Survey(weights=1.0 + row % 3, strata=row // 20, psu=row // 10)
    results = fit("cc", frame, "y ~ 1", survey=design)
    state, rng = fit_of(results, "a test"), np.random.default_rng(0)
    weights = [resample(state.data, state.variance, rng)[1] for _ in range(600)]
    rates = np.array([np.average(frame["y"], weights=own) for own in weights])
    assert np.log(rates / (1 - rates)).std() == pytest.approx(results.bse.item(), rel=0.1)


def test_a_seed_fixes_the_result_on_any_backend(frame):
    results = fit("pmm", frame)
    with joblib.parallel_config("threading"):
        spread = diagnostics.validate(results, 4, rng=0, n_jobs=2)
    pd.testing.assert_frame_equal(spread.table, diagnostics.validate(results, 4, rng=0).table)


def test_what_cannot_be_repeated_is_refused(frame):
    results = fit("mice", frame)
    external = MICELogit.from_imputations(FORMULA, results.imputations)
    for each in (results.refit("y ~ a"), external, external.stepwise()):
        with pytest.raises(OptionError, match="after refit or from_imputations"):
            diagnostics.validate(each)


def test_the_chosen_ridge_is_strong_for_noise_and_is_chosen_again_in_each_resample():
    data = noise()
    strong = data.assign(y=(data["x0"] - data["x1"] + noise(seed=1)["x0"] > 0) * 1)
    fits = [fit("cc", each, "y ~ .", penalty="auto") for each in (data, strong)]
    ridges = [fit_of(each, "a test").penalty for each in fits]
    assert ridges[0] > 20 * ridges[1]
    fixed = fit("cc", data, "y ~ .", penalty=ridges[0])
    pd.testing.assert_series_equal(fixed.params, fits[0].params)
    again, held = (diagnostics.validate(each, 10, rng=0).table for each in (fits[0], fixed))
    assert again.loc["brier", "optimism"] < held.loc["brier", "optimism"] - 0.002


def test_every_method_takes_a_chosen_ridge(method, frame):
    options = {**QUICK[method][0], "penalty": "auto"}
    results = MissLogit.from_formula(FORMULA, frame, **options).fit(rng=0, **QUICK[method][1])
    assert results.model.penalty == "auto"
    assert method == "stack" or "chosen by marginal likelihood" in " ".join(results.notes)
    assert roc_auc_score(frame.dropna()["y"], results.predict(frame.dropna())) > 0.75


def test_each_centre_is_left_out_in_turn():
    data = make_frame(400).assign(centre=np.resize(["Oslo", "Bern", "Graz", "Cork"], 400))
    found = diagnostics.cross_validate(FORMULA, data, ["mean"], groups="centre").by_group
    assert len(found) == 4
    inside = data["centre"] == "Graz"
    y, p = data["y"][inside], fit("mean", data[~inside]).predict(data[inside])
    expected = [100, y.sum(), roc_auc_score(y, p), *diagnostics.calibration_line(y, p)["coef"]]
    shown = found.loc[("mean", "Graz"), ["rows", "events", "auc", "intercept", "slope"]]
    np.testing.assert_allclose(shown.astype(float), expected, rtol=1e-6)
    fewer = diagnostics.cross_validate(FORMULA, data, ["mean"], groups="centre", n_splits=3, rng=0)
    assert fewer.by_group is None
    assert set(fewer.scores["rows"]) == {100}


def test_clusters_do_not_make_the_repeated_selection_stricter():
    data = noise(200, 8)
    plain, clustered = (
        diagnostics.validate(fit("cc", data, "y ~ .", **options).stepwise("aic"), 8, rng=0).table
        for options in ({}, {"groups": np.arange(200)})
    )
    np.testing.assert_allclose(*(t["optimism"][:2] for t in (plain, clustered)), atol=0.006)


def test_a_selection_is_validated_with_two_units_in_each_stratum():
    design = Survey(weights="weight", strata="stratum", psu="psu")
    chosen = fit("cc", load_cholesterol(), "high ~ race + age + sex", survey=design).stepwise()
    assert len(diagnostics.validate(chosen, 2, rng=0).resamples) == 2


def test_a_refit_of_the_full_formula_is_validated_without_the_selection():
    full = fit("mice", noise(columns=4), "y ~ .")
    again = full.stepwise().refit("y ~ x0 + x1 + x2 + x3")
    pd.testing.assert_frame_equal(*(diagnostics.validate(r, 2, rng=0).table for r in (full, again)))


def test_selection_keeps_a_term_that_another_s_coding_leans_on():
    data = make_frame(600, missing=0).assign(h=lambda d: np.where(d["b"] > 0, "p", "q"))
    data["y"] = (
        np.random.default_rng(1).logistic(size=600) < 3 * (data["h"] == "q") * data["a"]
    ) * 1
    chosen = fit("cc", data, "y ~ g:a + h:a").stepwise()
    assert chosen.model.formula == "y ~ g:a + h:a"
