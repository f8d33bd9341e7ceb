"""Weights, clusters, subsets and offsets, through every method and all that follows a fit."""

import warnings

import numpy as np
import pandas as pd
import pytest
from scipy import special
from sklearn.metrics import roc_auc_score

import misslogit
from misslogit import MissLogit, Survey, diagnostics, tables
from misslogit.exceptions import DataError, MissLogitError, OptionError
from misslogit.results.coefficients import CoefficientResults
from tests.helpers import (
    FORMULA,
    QUICK,
    assert_same_fit,
    blank,
    build,
    fit,
    make_frame,
    mean_gap,
    plain_fit,
    predict,
    quietly,
    warns,
)

DESIGN = Survey(weights="w", strata="stratum", psu="unit")
OPTIONS = {
    "survey": {"survey": DESIGN},
    "domain": {"survey": DESIGN, "subset": "c < 4"},
    "groups": {"groups": "unit"},
    "frequencies": {"freq_weights": "count"},
    "offset": {"offset": "exposure", "event": 0},
}


@pytest.fixture
def frame():
    frame, row = make_frame(), np.arange(300)
    return frame.assign(
        w=1.0 + row % 4, stratum=row // 60, unit=row // 6, count=row % 3, exposure=np.sin(row)
    )


def fit_with(method, data, formula=FORMULA, **options):
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*This imputer ignores the weights")
        return fit(method, data, formula, **options)


def check_reports(results, data):
    rows = data.dropna()[:20]
    with quietly():
        shared = results.predictor()
    np.testing.assert_allclose(predict(shared, rows), predict(results, rows), atol=0.01)
    assert 0.65 < diagnostics.validate(results, 1, rng=0).table.loc["auc", "corrected"] < 0.92
    assert f"{results.nobs:,} " in tables.methods_text(results)
    assert "Incomplete" in tables.baseline(data, by=results).as_text()
    if not isinstance(results, CoefficientResults):
        for ask in (
            lambda: results.risks("g"),
            lambda: results.stepwise(),
            lambda: tables.odds_ratios(results),
        ):
            with pytest.raises(MissLogitError, match=r"coefficient"):
                ask()
        return
    ratio = results.effects("a", values=[0, 1], scale="conditional_odds_ratio").summary_frame()
    assert np.log(ratio["estimate"].item()) == pytest.approx(results.params["a"])
    assert (ratio["std err"] / ratio["estimate"]).item() == pytest.approx(results.bse["a"], 1e-3)
    risks = results.risks("a", values=[0, 1], by="g").summary_frame()
    assert (risks["ci_lower"] < risks["estimate"]).all()
    assert (risks["estimate"] < risks["ci_upper"]).all()
    table = tables.odds_ratios(results, crude=True).to_frame().set_index("Variable")
    shown = table.loc["a, per unit", "Adjusted OR (95% CI)"]
    assert float(shown.split()[0]) == pytest.approx(ratio["estimate"].item(), abs=0.006)
    crude = table.loc["a, per unit"].filter(regex="^(Crude|Unadjusted) OR").item()
    assert np.sign(np.log(float(crude.split()[0]))) == np.sign(results.params["a"])


def test_a_plain_fit_goes_through_effects_and_tables(method, frame):
    check_reports(plain_fit(method), frame)


@pytest.mark.slow
@pytest.mark.parametrize("name", OPTIONS)
def test_every_option_goes_through_prediction_diagnostics_tables_and_saving(
    method, frame, name, tmp_path
):
    results = fit_with(method, frame, **OPTIONS[name])
    results.save(tmp_path / "fit")
    loaded = misslogit.load(tmp_path / "fit")
    assert str(loaded.summary()) == str(results.summary())
    new = frame.dropna()[:5].drop(columns=["w", "stratum", "unit", "count"])
    table = loaded.get_prediction(new).summary_frame()
    np.testing.assert_allclose(table["predicted"], results.predict(new))
    assert (table["ci_lower"] < table["ci_upper"]).all()
    if name == "offset":
        raised = loaded.predict(new.assign(exposure=new["exposure"] + 1))
        shifts = special.logit(raised) - special.logit(table["predicted"])
        np.testing.assert_allclose(shifts, 1, atol=0.01)
    assert 0.7 < diagnostics.evaluate(loaded).overall["auc"] < 0.9
    if isinstance(results, CoefficientResults):
        assert np.sign(loaded.get_margeff().margeff["a"]) == (-1 if name == "offset" else 1)
        assert loaded.wald_test_terms().table.loc["a", "statistic"] == pytest.approx(
            results.tvalues["a"] ** 2
        )
    check_reports(loaded, frame)


def test_frequencies_are_repeated_rows(method, frame):
    repeated, weighted = (
        fit(method, frame.loc[frame.index.repeat(frame["count"])]),
        fit(method, frame, freq_weights="count"),
    )
    np.testing.assert_allclose(
        predict(weighted, frame[:40]), predict(repeated, frame[:40]), rtol=1e-9
    )
    assert weighted.nobs == repeated.nobs
    assert predict(weighted).index.equals(frame.index[frame["count"] > 0])


def test_a_subset_is_those_rows(method, frame):
    limit = 4  # noqa: F841
    results = MissLogit.from_formula(FORMULA, frame, **QUICK[method][0], subset="c < @limit").fit(
        rng=0, **QUICK[method][1]
    )
    assert_same_fit(results, fit(method, frame[frame["c"] < 4]))


def test_an_offset_moves_its_own_coefficient_alone(method, frame):
    moved, plain = fit(method, frame, FORMULA + " + offset(0.3 * c + 5)"), plain_fit(method)
    exact = method in ("cc", "mean", "em")
    gap = mean_gap(predict(moved, frame[:60]), predict(plain, frame[:60]))
    assert gap < (1e-6 if exact else 0.03)
    if isinstance(plain, CoefficientResults):
        assert plain.params["c"] - moved.params["c"] == pytest.approx(
            0.3, abs=1e-5 if exact else 0.1
        )
    with pytest.raises(
        DataError,
        match="offset needs a, which is missing" if method != "cc" else "need a column 'offset'",
    ):
        fit(method, frame, "y ~ b + offset(a)") if method != "cc" else fit(
            method, frame, offset=frame["c"]
        ).predict(frame)


def test_the_scale_of_survey_weights_does_not_matter(method, frame):
    first, second = (
        fit_with(method, data, survey=DESIGN) for data in (frame, frame.assign(w=frame["w"] * 4096))
    )
    pd.testing.assert_frame_equal(first.summary_frame(), second.summary_frame())


def test_a_weight_of_zero_is_a_domain(method, frame):
    inside = frame["unit"] % 10 > 0
    zeroed = fit_with(method, frame.assign(w=frame["w"] * inside), survey=DESIGN)
    pd.testing.assert_frame_equal(
        zeroed.summary_frame(),
        fit_with(method, frame, survey=DESIGN, subset=inside).summary_frame(),
    )


def test_weights_decide_the_estimate(method):
    """The slope is 2 in the heavy rows and -2 in the light ones."""
    rng = np.random.default_rng(0)
    a, heavy = rng.normal(size=900), np.arange(900) % 2
    frame = pd.DataFrame(
        {
            "y": rng.logistic(size=900) < a * (4 * heavy - 2),
            "a": blank(pd.Series(a), 3),
            "w": 1 + 29.0 * heavy,
        }
    )
    results = fit_with(method, frame, "y ~ a", survey=Survey(weights="w"))
    slope = special.logit(results.predict({"a": [0, 1]})).diff().iloc[1]
    assert slope > (0.7 if method in ("pmm", "shrunk", "stack") else 1.3)


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        ({"w": -1.0}, {"survey": DESIGN}, "weights='w' is negative"),
        ({"w": np.inf}, {"survey": DESIGN}, "weights='w' is infinite"),
        ({"w": np.nan}, {"survey": DESIGN}, "weights='w' is missing"),
        ({"w": 1.5}, {"freq_weights": "w"}, "fractional.*Survey"),
        ({"stratum": np.nan}, {"survey": DESIGN}, "strata='stratum' is missing"),
        ({"unit": np.nan}, {"survey": DESIGN}, "psu='unit' is missing"),
        ({"unit": np.nan}, {"groups": "unit"}, "groups='unit' is missing"),
        ({"stratum": 99}, {"survey": DESIGN}, "Stratum 99 has only one unit"),
        ({}, {"survey": DESIGN, "groups": "unit"}, "psu="),
        ({}, {"survey": DESIGN, "freq_weights": "count"}, "cannot be combined with freq_weights"),
        ({}, {"groups": "units"}, "Did you mean 'unit'"),
        ({}, {"groups": [1, 2]}, "groups has 2 values"),
        ({}, {"subset": "unit"}, "True or False"),
        ({}, {"subset": "y == 1"}, "both values of 'y'"),
    ],
)
def test_bad_designs(frame, change, options, message):
    for name, value in change.items():
        frame[name] = frame[name].astype(float).mask(frame.index == 7, value)
    with pytest.raises(MissLogitError, match=message):
        build("mice", frame, **options)


@pytest.mark.parametrize("name", ["cc", "mean", "mice", "em", "pbp"])
def test_a_survey_has_no_likelihood(name, frame):
    results = fit(name, frame, survey=DESIGN)
    calls = [lambda: results.llf, lambda: results.aic] * (name != "mice")
    calls += [
        results.homogeneity_test if name == "pbp" else lambda: results.compare_lr_test(results)
    ]
    for call in calls:
        with pytest.raises(OptionError, match="Wald test"):
            call()
    with pytest.raises(OptionError, match="cannot be combined with survey="):
        results.model.fit(cov_type="HC0")


def test_few_groups(method, frame):
    with warns("few-clusters", "only 5 clusters"):
        fit(method, frame, groups="stratum")


def test_a_dot_leaves_out_the_designs_columns(frame):
    model = build("cc", frame.drop(columns="count"), "y ~ .", survey=DESIGN, offset="exposure")
    assert model.exog_names == build("cc", frame).exog_names


@pytest.mark.filterwarnings("ignore:site has 50 levels")
def test_scores_are_weighted_and_splits_keep_clusters_whole(frame):
    results = fit("mean", frame, survey=DESIGN)
    for data in (None, frame):
        overall = diagnostics.evaluate(results, data).overall
        assert overall["auc"] == pytest.approx(
            roc_auc_score(frame["y"], results.predict(), sample_weight=frame["w"])
        )
        assert overall["brier"] == pytest.approx(
            np.average((frame["y"] - results.predict()) ** 2, weights=frame["w"])
        )
    # The outcome is the cluster's, so only a split within clusters can predict it.
    frame["y"], frame["site"] = frame["unit"] % 2, frame["unit"].astype(str) + "s"
    method = [{"method": "mean", "penalty": 1.0}]
    split, whole = (
        diagnostics.cross_validate("y ~ site", frame, method, n_splits=3, rng=0, **options)
        .table["auc"]
        .item()
        for options in ({}, {"groups": "unit"})
    )
    assert (split > 0.95, whole) == (True, 0.5)
