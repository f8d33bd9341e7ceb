"""The imputers, the variants of MICE, and its predictions."""

import gc

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.special import expit

from misslogit import MICELogit, MissLogit
from misslogit.datasets import load_colic, load_nhanes
from misslogit.exceptions import OptionError
from misslogit.imputation.chain import _State
from misslogit.imputation.chained import new_rows
from misslogit.imputation.chained.matching import MatchingLaw
from misslogit.numerics.regression.multinomial import fit_multinomial, information, probabilities
from tests.helpers import (
    FORMULA,
    blank,
    imputed,
    make_frame,
    numerical_hessian,
    quietly,
    r_names,
    reference,
)

IMPUTERS = ["compatible", "pmm", "norm", "rf"]


def mice(frame, formula=FORMULA, *, rng=0, **options):
    options = {"n_imputations": 5, "n_iter": 4, "imputer": "pmm"} | options
    return MICELogit.from_formula(formula, frame, **options).fit(rng=rng)


@pytest.mark.parametrize(
    ("name", "formula", "ours", "theirs"),
    [
        ("nhanes", "diabetes ~ sex + health + age + bmi + cholesterol", 30, 50),
        ("colic", "surgical_lesion ~ distension + fluid + pulse + temperature", 100, 200),
    ],
)
def test_own_imputations_agree_with_r_within_monte_carlo_error(name, formula, ours, theirs):
    data = load_nhanes() if name == "nhanes" else load_colic()
    with quietly():
        results = mice(data, formula, n_imputations=ours, n_iter=6)
    expected = pd.DataFrame(reference("mice")[name])
    assert r_names(results.params.index) == expected["term"].tolist()
    between = expected["b"].to_numpy()
    error = np.sqrt(results.mc_error**2 + between / theirs)
    assert (np.abs(results.params - expected["estimate"].to_numpy()) < 3.5 * error).all()
    # R does not draw the parameters of its multinomial imputer, so its standard errors are too
    # small for fluid, which is 55% missing. Maximum likelihood sides with ours there.
    ratio = results.bse / np.sqrt(expected["t"].to_numpy())
    assert ratio.between(0.93, np.where(ratio.index.str.startswith("fluid"), 1.35, 1.12)).all()


@pytest.mark.parametrize("imputer", [*IMPUTERS, "logistic"])
def test_imputers_are_proper(imputer):
    """With half of a variable missing, its imputed mean must vary twice as much as iid draws."""
    rng = np.random.default_rng(1)
    y = rng.integers(2, size=400)
    x = rng.choice(list("uv"), 400) if imputer == "logistic" else rng.normal(size=400) + 2 * y
    frame = pd.DataFrame({"y": y, "x": blank(pd.Series(x), 2)})
    results = mice(frame, "y ~ x", n_imputations=300, n_iter=1, imputer={"x": imputer})
    cells = imputed(results, frame, "x")
    cells = cells == "v" if imputer == "logistic" else cells
    cells = cells - 2 * y[::2] * (imputer != "logistic")
    assert cells.mean(axis=1).var() / (cells.var() / 200) == pytest.approx(2, rel=0.25)


@pytest.mark.parametrize("imputer", IMPUTERS)
def test_coefficients_are_recovered_when_missingness_depends_on_the_outcome(imputer):
    frame = make_frame(6000, missing=0)
    full = MissLogit.from_formula(FORMULA, frame, "cc").fit()
    chance = expit(-1.5 + 2 * frame["y"] * (frame["c"] > 3))
    rng = np.random.default_rng(1)
    for name in ("b", "g"):
        frame[name] = frame[name].mask(rng.random(6000) < chance)
    results = mice(frame, imputer=imputer)
    assert (np.abs(results.params - full.params) < 2 * results.bse).all()
    assert results.params["b"] < mice(frame, imputer=imputer, use_response=False).params["b"] - 0.1


def test_matching_draws_evenly_from_the_five_nearest():
    scores = np.sort(np.random.default_rng(0).normal(size=50))
    law = MatchingLaw(np.ones(1), 5, scores, np.arange(50.0), None)
    for score in (-9, -0.3, 0.01, 1.2, 9):
        drawn = law.draw(np.full((5, 1), score), (np.arange(5) + 0.5) / 5)
        assert sorted(drawn) == sorted(np.argsort(np.abs(scores - score))[:5])


def test_discrete_predictors_do_not_reuse_five_donors():
    frame = make_frame(2000)
    assert len(np.unique(imputed(mice(frame, "y ~ a + g"), frame, "a")[0])) > 150


def test_a_finished_chain_lets_go_of_its_rows_without_the_garbage_collector(frame):
    gc.collect()
    gc.disable()
    try:
        mice(frame)
        assert not [each for each in gc.get_objects() if type(each) is _State]
    finally:
        gc.enable()


def test_a_forest_follows_a_steep_curve_in_a_small_sample():
    a = np.linspace(-2, 2, 60)
    frame = pd.DataFrame({"y": np.arange(60) % 2, "a": a, "b": blank(pd.Series(a**3), 4)})
    with quietly():
        results = mice(frame, "y ~ a + b", imputer="rf", n_imputations=30, use_response=False)
    mean = np.mean([completed["b"] for completed in results.imputations], axis=0)
    # The curve runs from -8 to 8, and moves by 0.3 from one row to the next on average.
    assert np.abs(mean - a**3)[frame["b"].isna()].mean() < 0.3


@pytest.mark.parametrize("imputer", ["compatible", "logistic", "rf"])
def test_perfect_prediction_is_respected(imputer):
    frame = make_frame(600)
    frame["band"] = blank(pd.Series(np.where(frame["g"] == "low", "L", frame["g"] + "!")), 4)
    results = mice(frame, "y ~ a + g", auxiliary=["band"], imputer={"band": imputer})
    truth = np.where(frame["g"] == "low", "L", frame["g"] + "!")[frame["band"].isna()]
    assert (imputed(results, frame, "band") == truth).mean() > 0.95


def test_the_multinomial_solver():
    rng = np.random.default_rng(0)
    x, weights = rng.normal(size=(300, 3)), rng.exponential(size=300)
    dummies = np.eye(4)[rng.integers(4, size=300)][:, 1:]

    def loss(flat):
        chances = probabilities(x @ flat.reshape((3, 3), order="F"))
        chosen = np.where(
            dummies.any(axis=1), (chances * dummies).sum(axis=1), 1 - chances.sum(axis=1)
        )
        return -weights @ np.log(chosen)

    zeros = np.zeros((3, 3))
    coefs = fit_multinomial(x, dummies, weights, np.zeros(3), zeros, zeros + 1, tol=1e-6)
    chances = probabilities(x @ coefs)
    assert np.abs(x.T @ (weights[:, None] * (dummies - chances))).max() < 1e-4
    expected = numerical_hessian(loss, coefs.ravel(order="F"))
    np.testing.assert_allclose(information(x, chances, weights), expected, atol=1e-3)


@pytest.mark.parametrize("imputer", ["compatible", "pmm"])
def test_imputations_keep_dtypes_index_and_observed_values(imputer):
    frame = make_frame().set_axis(np.arange(300)[::-1] // 2)
    frame = frame.assign(
        b=(frame["b"] * 10).round().astype("Int64"),
        c=frame["c"].astype("float32"),
        g=blank(frame["g"]).astype(
            pd.CategoricalDtype(["mid", "none", "low", "high"], ordered=True)
        ),
        flag=blank((frame["a"] > 0).astype("boolean"), 5),
        text=blank(frame["g"].astype("string").str[0].replace("m", "h"), 11).iloc[::-1].array,
        y=frame["y"].map({0: "no", 1: "yes"}),
    )
    with quietly():  # the flag is a function of a
        results = mice(frame, "y ~ .", imputer=imputer)
    assert len(results.imputations) == 5
    for done in results.imputations[:2]:
        assert done.notna().all(axis=None)
        pd.testing.assert_frame_equal(done.mask(frame.isna().to_numpy()), frame)
    assert set(imputed(results, frame, "a").ravel()) <= set(frame["a"])


def test_traces_end_at_the_imputations(frame):
    results = mice(frame)
    last = results.traces.query("iteration == 4 and variable == 'b'")
    np.testing.assert_allclose(last["mean"], imputed(results, frame, "b").mean(axis=1))
    np.testing.assert_allclose(last["sd"], imputed(results, frame, "b").std(axis=1))


def test_labels_set_the_options(frame):
    labelled = MissLogit.from_formula(FORMULA, frame, "MICE.RF.2.Y.M.IMP.M").fit(rng=0)
    explicit = mice(frame, imputer="rf", n_imputations=2, n_iter=5, use_mask=True, indicators=True)
    pd.testing.assert_series_equal(labelled.params, explicit.params)
    assert labelled.params.index[-2:].tolist() == ["missing(a)", "missing(b)"]
    assert "biased" in str(
        MissLogit.from_formula(FORMULA, frame, "MICE.2.IMP").fit(rng=0).summary()
    )
    assert isinstance(MissLogit.from_formula(FORMULA, frame), MICELogit)


def test_the_mask_informs_the_imputation():
    frame = make_frame(2000, missing=0)
    frame["b"] = frame["b"].mask(frame["a"] > 0.5)
    truth, frame["a"] = frame["a"], blank(frame["a"], 4)

    def error(use_mask):
        with quietly():  # b is never observed where a is high
            cells = imputed(mice(frame, "y ~ a + b", use_mask=use_mask), frame, "a")
        return np.mean((cells - truth[frame["a"].isna()].to_numpy()) ** 2)

    assert error(True) < 0.7 * error(False)


def test_auxiliary_variables_recover_information_and_are_optional_later():
    frame = make_frame(1000, missing=0)
    frame["proxy"] = blank(frame["b"] + 0.2 * np.random.default_rng(1).normal(size=1000), 30, 1)
    frame["b"] = blank(frame["b"], 2)
    helped = mice(frame, "y ~ .", auxiliary="proxy", n_imputations=20)
    assert "proxy" not in helped.params.index
    assert helped.patterns.index.tolist() == ["complete", "b"]
    assert helped.fmi["b"] < 0.5 * mice(frame, n_imputations=20).fmi["b"]
    row = {"a": 0.0, "b": np.nan, "c": 3.0, "g": "mid"}
    low, high = (helped.predict(row | {"proxy": value}).iloc[0] for value in (2, -2))
    assert low + 0.1 < helped.predict(row).iloc[0] < high - 0.1


def test_draws_stay_where_their_terms_are_defined(frame):
    frame["c"] = blank(frame["c"] - frame["c"].min() + 0.01, 3)
    results = mice(frame, "y ~ log(c)", imputer="norm")
    assert imputed(results, frame, "c").min() == frame["c"].min()
    assert any("observed range" in note for note in results.notes)


@pytest.mark.parametrize(
    ("partner", "imputer"),
    [("copy", None), ("close", None), ("total", None), ("copy", "pmm"), ("staggered", "pmm")],
)
def test_correlated_variables_missing_together_do_not_hold_the_chain_back(partner, imputer):
    rng = np.random.default_rng(0)
    a, b, noise = rng.normal(size=(3, 3000))
    frame = pd.DataFrame(
        {"y": rng.logistic(size=3000) < a + b, "a": blank(pd.Series(a), 2), "b": b}
    )
    frame["w"] = {
        "copy": frame["a"],
        "close": frame["a"] + 0.3 * noise,
        "staggered": pd.Series(a + 0.1 * noise).mask(np.arange(3000) % 4 < 2),
        "total": frame["a"] + b,
    }[partner]
    expected = mice(frame, "y ~ a + b", n_imputations=10).params["a"]
    with quietly():  # w itself may still be moving after so few passes
        helped = mice(frame, "y ~ a + b", auxiliary="w", n_imputations=10, imputer=imputer)
    assert helped.params["a"] == pytest.approx(expected, abs=0.1)


@pytest.mark.parametrize("incomplete", [False, True])
def test_imputation_adjusts_for_the_formulas_transforms(incomplete):
    rng = np.random.default_rng(0)
    z = rng.normal(size=4000)
    x = blank(pd.Series(z + 0.6 * rng.normal(size=4000)), 2)
    income = blank(pd.Series(np.exp(z)), 19) if incomplete else np.exp(z)
    frame = pd.DataFrame({"y": rng.logistic(size=4000) < z, "x": x, "income": income})
    results = mice(frame, "y ~ x + log(income)")
    assert abs(results.params["x"]) < 2 * results.bse["x"] < 0.25
    new = pd.DataFrame({"x": [-1.5, 1.5, np.nan], "income": np.nan})
    np.testing.assert_allclose(results.predict(new), [0.27, 0.73, 0.5], atol=0.07)


def test_a_wide_auxiliary_does_not_displace_the_models_variables():
    frame = make_frame(200)
    frame["site"] = (frame["a"].fillna(0).rank() // 3).astype(int).astype(str) + "x"
    results = mice(frame, auxiliary="site")
    used = results._fit.plan.encoder.owners[results._fit.plan.steps[0].predictors]
    assert set(used) == {-1, 1, 2, 3, 5}  # the ones, b, c, g and the outcome


def test_a_chance_agreement_of_rare_dummies_is_not_aliasing():
    frame = make_frame(1000).assign(rare=0.0, common=0.0)
    frame.loc[1, ["rare", "common"]], frame.loc[600:, "rare"], frame.loc[600:660, "common"] = (
        1,
        np.nan,
        1,
    )
    with quietly():
        assert mice(frame, "y ~ rare + common + c").params.notna().all()


def test_notes(frame):
    assert any("a:b" in note and "compatible" in note for note in mice(frame, "y ~ a * b").notes)
    assert not any("compatible" in note for note in mice(frame, "y ~ a + c * g").notes)
    assert any("More imputations" in note for note in mice(frame).notes)
    assert not mice(frame, n_imputations=60, n_iter=2).notes
    frame["rare"] = frame["c"].sample(frac=1, random_state=0).to_numpy()
    frame.loc[8:, "rare"] = np.nan
    results = mice(frame, "y ~ a + b + g", auxiliary=["rare", "c"])
    assert any("rare were imputed from" in note for note in results.notes)


def test_unseeded_fits_differ(frame):
    assert not mice(frame, rng=None).params.equals(mice(frame, rng=None).params)


def test_clusters_set_the_degrees_of_freedom(frame):
    model = MICELogit.from_formula(FORMULA, frame, n_imputations=3, n_iter=1)
    results = model.fit(rng=0, cov_type="cluster", cov_kwds={"groups": np.arange(300) // 10})
    assert (results.df < 29).all()
    assert not np.allclose(results.bse, model.fit(rng=0).bse)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"imputer": "cart"}, "'compatible', 'pmm', 'norm', 'rf'"),
        ({"imputer": {"g": "norm"}}, "categorical 'g'"),
        ({"imputer": {"aa": "rf"}}, "Did you mean 'a'"),
        ({"delta": {"a": {"u": 1}}}, "must be a number"),
        ({"delta": {"c": 1}}, "no missing value"),
        ({"auxiliary": ["y"]}, "outcome"),
        ({"n_imputations": 0}, "at least 1"),
    ],
)
def test_bad_options(frame, options, message):
    with pytest.raises(OptionError, match=message):
        MICELogit.from_formula(FORMULA, frame, **options)


@pytest.mark.parametrize(
    ("imputer", "bound"), [("compatible", 0.015), ("pmm", 0.035), ("norm", 0.02), ("rf", 0.05)]
)
def test_predictions_approach_the_bayes_probability(imputer, bound):
    rng = np.random.default_rng(0)
    x1 = rng.normal(size=8000)
    x2 = 0.6 * x1 + 0.8 * rng.normal(size=8000)
    frame = pd.DataFrame({"y": rng.logistic(size=8000) < x1 + 3 * x2, "x1": x1})
    results = mice(
        frame.assign(x2=blank(pd.Series(x2), 3)), "y ~ .", imputer=imputer, n_imputations=10
    )
    grid, nodes = np.linspace(-1.5, 1.5, 40), stats.norm.ppf((np.arange(2000) + 0.5) / 2000)
    bayes = expit(2.8 * grid[:, None] + 2.4 * nodes).mean(axis=1)
    predicted = results.predict(pd.DataFrame({"x1": grid, "x2": np.nan}))
    assert np.abs(predicted.to_numpy() - bayes).mean() < bound
    assert np.abs(expit(2.8 * grid) - bayes).mean() > 0.07  # what plugging in the mean gives


@pytest.mark.parametrize("imputer", ["pmm", "rf", "norm"])
@pytest.mark.parametrize("formula", [FORMULA, "y ~ a + g"])
def test_chains_that_draw_together_draw_what_they_would_alone(frame, monkeypatch, imputer, formula):
    frame = frame.assign(g=blank(frame["g"], 7), a=frame["a"].round())
    options = {"imputer": imputer, "n_imputations": 3, "n_iter": 1, "delta": {"g": {"mid": 1}}}
    with quietly():
        results = MissLogit.from_formula(formula, frame, **options).fit(rng=0)
    together = results.predict(frame[:60])
    monkeypatch.setattr(new_rows, "_CELLS", 1)
    np.testing.assert_allclose(results.predict(frame[:60]), together, rtol=1e-12)


@pytest.mark.parametrize("imputer", ["compatible", "norm"])
def test_the_noise_of_coupled_draws_stays_out_of_a_predictions_interval(imputer):
    rng = np.random.default_rng(0)
    z, a, noise = rng.normal(size=(3, 3000))
    full = pd.DataFrame({"a": a, "b": 0.8 * a + 0.6 * noise, "z": z})
    full["y"] = (rng.logistic(size=3000) < full.sum(axis=1) - 2).astype(int)
    frame = full.assign(a=blank(full["a"], 50), b=blank(full["b"], 50, 1))
    results = mice(frame, "y ~ a + b + z", imputer=imputer, n_imputations=30, n_iter=2)
    found = results.get_prediction({"a": None, "b": None, "z": 0.0}).summary_frame()
    # A row without a and b has the risk that the regression on z alone estimates.
    alone = mice(full, "y ~ z", n_imputations=2).get_prediction({"z": 0.0}).summary_frame()
    assert found["se"].item() < 3 * alone["se"].item()
    assert found["predicted"].item() == pytest.approx(alone["predicted"].item(), abs=0.03)
