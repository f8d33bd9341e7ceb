"""Derived variables, exact relations, bounds, shifts, and the number of imputations."""

import numpy as np
import pandas as pd
import pytest
from scipy import special

import misslogit
from misslogit import MissLogit, diagnostics
from misslogit.exceptions import MissLogitError, OptionError
from misslogit.simulation.worlds import sample_world
from tests.helpers import FORMULA, blank, imputed, make_frame, quietly, warns

IMPUTERS = ["compatible", "pmm", "rf"]
BMI = {"bmi": "weight / height ** 2"}


def mice(formula, frame, **options):
    return MissLogit.from_formula(
        formula, frame, **{"n_imputations": 4, "n_iter": 3} | options
    ).fit(rng=0)


@pytest.fixture
def body():
    rng = np.random.default_rng(0)
    height, bmi = rng.normal(1.7, 0.1, 3000), rng.lognormal(3.25, 0.17, 3000)
    frame = pd.DataFrame({"height": height, "weight": bmi * height**2, "bmi": bmi})
    frame["y"] = (rng.logistic(size=3000) < 0.2 * bmi - 5.5).astype(int)
    frame[["height", "weight"]] = frame[["height", "weight"]].mask(
        rng.random((3000, 2)) < 0.1 + 0.2 * frame[["y"]].to_numpy()
    )
    return frame.assign(bmi=frame["weight"] / frame["height"] ** 2)


@pytest.mark.parametrize("imputer", IMPUTERS)
def test_a_derived_variable_is_computed_and_never_imputed(body, imputer, tmp_path):
    results = mice("y ~ bmi", body, derived=BMI, imputer=imputer)
    done = results.imputations[1]
    np.testing.assert_allclose(done["bmi"], done["weight"] / done["height"] ** 2)
    assert results.params["bmi"] == pytest.approx(
        0.2, abs=0.025 if imputer == "compatible" else 0.05
    )
    absent = mice("y ~ bmi", body.drop(columns="bmi"), derived=BMI, imputer=imputer)
    np.testing.assert_allclose(absent.params, results.params)
    results.save(tmp_path / "fit")
    predict = misslogit.load(tmp_path / "fit").predict
    assert predict({"weight": 120, "height": 2}).iloc[0] == predict({"bmi": 30}).iloc[0]
    assert predict({"weight": 120, "height": None}).iloc[0] > 0.7


def test_a_derived_variable_that_a_draw_leaves_undefined(frame, monkeypatch):
    full = make_frame(missing=0).assign(top=lambda d: d["c"] + np.exp(d["a"] - 1))
    derived = {"room": "np.log(top - c)"}
    with quietly():
        results = mice("y ~ a + c", full.assign(a=frame["a"]), derived=derived, auxiliary="room")
    row = {"a": None, "c": 6.0, "top": None}
    expected = results.predict(row)
    monkeypatch.setattr("misslogit.numerics.kernels.twins.library", None)
    np.testing.assert_allclose(results.predict(row), expected, atol=1e-3)
    gaps = full.assign(c=blank(full["c"], 3), top=blank(full["top"], 4))
    with pytest.raises(MissLogitError, match="room cannot be computed"), quietly():
        mice("y ~ room", gaps, derived=derived, imputer="norm")


def test_derived_variables_chain_and_may_be_categories(body):
    done = mice("y ~ obese", body, derived={"obese": "bmi > 30", **BMI}).imputations[0]
    assert (done["obese"] == (done["weight"] / done["height"] ** 2 > 30)).all()


def test_a_recipe_that_the_data_contradict_warns(body):
    with warns("derived-differs", "'bmi' differs from"):
        mice("y ~ bmi", body.assign(height=100 * body["height"]), derived=BMI)


def test_a_rounded_ratio_beside_its_parts_points_to_derived(body):
    with warns("relation-stuck", r"\(bmi, height, weight\).*derived="):
        mice("y ~ bmi", body.round({"bmi": 1}), auxiliary=["height", "weight"])


def test_a_total_beside_its_items_is_honoured():
    rng = np.random.default_rng(0)
    items = pd.DataFrame(
        np.clip(
            (1.5 + 0.6 * rng.normal(size=(4000, 1)) + 0.8 * rng.normal(size=(4000, 4))).round(),
            0,
            3,
        )
    ).add_prefix("q")
    seen = items.mask(rng.random(items.shape) < 0.15)
    frame = seen.assign(
        y=rng.logistic(size=4000) < 0.3 * items.sum(axis=1) - 2,
        total=seen.sum(axis=1, skipna=False),
    )
    beside = mice("y ~ total", frame, auxiliary=list(items))
    done = beside.imputations[0]
    assert (done["total"] == done[list(items)].sum(axis=1)).all()
    assert beside.params["total"] == pytest.approx(
        mice("y ~ I(q0 + q1 + q2 + q3)", frame).params.iloc[1], abs=0.01
    )
    assert "exact linear function of q0, q1, q2, q3" in beside.notes[0]


@pytest.mark.parametrize("imputer", [*IMPUTERS, "norm"])
def test_bounds(frame, imputer):
    drawn = imputed(mice(FORMULA, frame, imputer=imputer, bounds={"b": (-0.5, None)}), frame, "b")
    assert drawn.min() >= -0.5
    assert drawn.max() > 1
    if imputer in ("compatible", "norm"):  # these truncate, and the others clip
        assert np.mean(drawn == drawn.min()) < 0.05


@pytest.mark.parametrize("imputer", [*IMPUTERS, "norm"])
def test_a_shift_does_not_come_back_through_a_correlated_variable(imputer):
    frame = make_frame(500, missing=0.4).assign(b=lambda d: d["a"] + 0.3 * d["b"])
    plain, shifted = (
        mice("y ~ a", frame, auxiliary="b", imputer=imputer, delta=d) for d in (None, {"a": 2})
    )
    np.testing.assert_allclose(imputed(shifted, frame, "a") - imputed(plain, frame, "a"), 2)
    assert "a +2" in " ".join(str(shifted.summary()).split())
    row = {"a": None, "b": None}
    logits = special.logit(shifted.predict([row, {"a": 0, "b": None}]))
    assert (logits[0] - logits[1]) / shifted.params["a"] == pytest.approx(2, abs=0.5)


@pytest.mark.parametrize("imputer", IMPUTERS)
@pytest.mark.parametrize("binary", [False, True])
def test_a_shift_of_the_log_odds(imputer, binary):
    frame = make_frame(4000, missing=0)
    frame["g"] = blank((frame["g"] == "low") * 1.0 if binary else frame["g"], 2)
    level, delta = (1, 0.7) if binary else ("low", {"low": 0.7})
    with quietly():  # donors can fall short, but here every row has both levels among them
        plain, shifted = (
            mice("y ~ g", frame, imputer=imputer, delta=d) for d in (None, {"g": delta})
        )
    before, after = (imputed(each, frame, "g") for each in (plain, shifted))
    assert set(after.ravel()) == set(frame["g"].dropna())
    moved = special.logit(np.mean(after == level)) - special.logit(np.mean(before == level))
    assert moved == pytest.approx(0.7, abs=0.15)
    assert f"log odds of g = {level} +0.7" in " ".join(str(shifted.summary()).split())
    risks = shifted.predict({"g": [level, 0 if binary else "mid", None]})
    assert (risks[2] - risks[1]) / (risks[0] - risks[1]) == pytest.approx(0.5, abs=0.13)


def test_a_tipping_point_for_a_category(frame):
    frame["g"] = blank(frame["g"], 3)
    results = mice(FORMULA, frame)
    tipping = diagnostics.tipping_point(results, "g", [-1, 0, 1], level="low")
    assert tipping.term == "g[T.low]"
    shifted = mice(FORMULA, frame, delta={"g": {"low": 1}})
    assert tipping.table["coef"][[0, 1]].tolist() == pytest.approx(
        [results.params["g[T.low]"], shifted.params["g[T.low]"]]
    )
    with pytest.raises(OptionError, match="level="):
        diagnostics.tipping_point(results, "g")


def test_auto_makes_the_standard_errors_reproducible():
    sample = sample_world("mostly_missing", 300, rng=0)
    model = MissLogit.from_formula(sample.formula, sample.data, n_imputations="auto", n_iter=2)
    results = model.fit(rng=0)
    assert results.lambda_.max() / np.sqrt(2 * (len(results.imputations) - 1)) < 0.05
    assert len(results.imputations) > 60
    assert len(mice(FORMULA, make_frame(missing=0.01), n_imputations="auto").imputations) == 20


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"delta": {"g": 1}}, "by level"),
        ({"delta": {"g": {"lo": 1}}}, "not one of its levels"),
        ({"bounds": {"g": (0, 1)}}, "categorical"),
        ({"bounds": {"a": 0}}, "must be a pair"),
        ({"bounds": {"a": (1, 0)}}, "lower one first"),
        ({"bounds": {"a": (50, 60)}}, "No observed value"),
        ({"derived": {"d": "a + e", "e": "d"}}, "from itself"),
        ({"derived": {"d": "a + aa"}}, "'aa'"),
        ({"derived": {"d": "a * y"}}, "outcome"),
        ({"derived": {"d": "log(a)"}}, "infinite|undefined"),
        ({"derived": {"d": "a * b"}, "delta": {"d": 1}}, "never imputed"),
        ({"n_imputations": "many"}, "'auto'"),
    ],
)
def test_bad_requests(frame, options, message):
    with pytest.raises(MissLogitError, match=message):
        MissLogit.from_formula(FORMULA, frame.assign(g=blank(frame["g"])), **options)
