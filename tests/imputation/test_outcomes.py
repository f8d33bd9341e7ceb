"""Imputed outcomes, and shifts of them."""

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

from misslogit import MICELogit, MissLogit, Shift, Survey, diagnostics, load, tables
from misslogit.exceptions import OptionError
from tests.helpers import QUICK, blank, fit, warns

FORMULA = "y ~ arm + x"


def trial(n=600, seed=0, effect=0.5):
    """In the treated arm, those who do badly at an interim visit drop out."""
    rng = np.random.default_rng(seed)
    arm, (x, noise) = np.arange(n) % 2, rng.normal(size=(2, n))
    y = 1.0 * (rng.logistic(size=n) < effect * arm + 0.5 * x - 0.3)
    full = pd.DataFrame({"y": y, "arm": arm, "x": x, "early": 2 * y + noise})
    lost = rng.random(n) < np.where(arm == 1, expit(1.2 * full["early"] - 2), 0.15)
    return full, full.assign(y=full["y"].mask(lost), site=np.arange(n) // 20, w=1 + arm * 0.5)


def imputed(data, formula=FORMULA, **options):
    usual = {"impute_outcome": True, "auxiliary": ["early"], "n_imputations": 5, "n_iter": 3}
    return MissLogit.from_formula(formula, data, **usual | options).fit(rng=0)


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"imputer": "pmm"},
        {"imputer": "norm"},
        {"imputer": "rf"},
        {"groups": "site"},
        {"survey": Survey(weights="w", psu="site")},
        {"formula": f"{FORMULA} + (1 | site)"},
    ],
    ids=str,
)
def test_an_auxiliary_removes_the_bias_of_dropout(options):
    full, data = trial(4000)
    results = imputed(data.assign(x=blank(data["x"], 5)), **options)
    expected = fit("cc", full, FORMULA).params["arm"]
    with warns("outcomes-dropped", "impute_outcome=True"):
        dropped = fit("mice", data, FORMULA, auxiliary=["early"])
    assert abs(results.params["arm"] - expected) < 0.15 < 0.5 < expected - dropped.params["arm"]
    assert results.nobs == 4000


def test_without_auxiliaries_it_agrees_with_dropping_the_rows():
    data = trial()[1].assign(y=lambda d: blank(d["y"], 5))
    results = imputed(data, auxiliary=(), n_imputations=200, n_iter=1)
    dropped = MissLogit.from_formula(FORMULA, data.dropna(), "cc").fit()
    assert ((results.params - dropped.params).abs() < 3 * results.mc_error + 0.005).all()
    np.testing.assert_allclose(results.bse, dropped.bse, rtol=0.08)


def test_a_persons_other_visits_inform_the_lost_ones():
    rng, person = np.random.default_rng(0), np.arange(4000) // 4
    y = 1.0 * (rng.logistic(size=4000) < 3 * rng.normal(size=1000)[person])
    full = pd.DataFrame({"y": y, "visit": np.arange(4000) % 4, "id": person})
    leaves = (rng.random(4000) < 0.4 * np.roll(y, 1)) & (full["visit"] > 0)
    data = full.assign(y=full["y"].mask(leaves.groupby(person).cummax()))
    results = imputed(data, "y ~ visit", auxiliary=(), groups="id")
    assert fit("cc", data.dropna(), "y ~ visit").params["visit"] < -0.15
    assert abs(results.params["visit"] - fit("cc", full, "y ~ visit").params["visit"]) < 0.05


@pytest.mark.parametrize("imputer", [None, "pmm"])
def test_the_known_shift_recovers_the_truth(imputer):
    full = trial(12_000)[0]
    # The odds of being lost are e^1.5 times as high after an event, in the treated arm.
    chance = expit(-1.5 + 1.5 * full["y"] * full["arm"])
    data = full.assign(y=full["y"].mask(np.random.default_rng(1).random(len(full)) < chance))
    options = {"auxiliary": (), "imputer": imputer, "n_iter": 1}
    shifted = imputed(data, delta=[Shift("y", 1.5, where="arm == 1")], **options)
    expected = fit("cc", full, FORMULA).params["arm"]
    assert abs(shifted.params["arm"] - expected) < 0.06
    assert imputed(data, **options).params["arm"] < expected - 0.35


def test_the_extremes_are_the_best_and_the_worst_case():
    data = trial()[1]
    worst = [Shift("y", -np.inf, where="arm == 1"), Shift("y", np.inf, where=data["arm"] == 0)]
    results, filled = imputed(data, delta=worst), data["y"].fillna(1 - data["arm"])
    expected = fit("cc", data.assign(y=filled), FORMULA)
    np.testing.assert_allclose([results.params, results.bse], [expected.params, expected.bse])
    assert "y never taken as 1 where arm = 1" in tables.methods_text(results)
    failure = imputed(data, delta=Shift("y", np.inf, level=0))
    assert failure.imputations[0]["y"].equals(data["y"].fillna(0))


def test_a_jump_to_reference_takes_away_the_effect_in_those_who_were_lost():
    full = trial(12_000, effect=1.0)[0]
    data = full.assign(y=full["y"].mask((full["arm"] == 1) & (full.index % 4 == 1)))
    results = imputed(data, delta=[Shift("y", reference={"arm": 0})])
    lost = np.mean([each["y"][data["y"].isna()] for each in results.imputations])
    assert lost == pytest.approx(full["y"][full["arm"] == 0].mean(), abs=0.03)
    assert "a jump of y to the reference, arm = 0" in tables.methods_text(results)


@pytest.mark.parametrize("imputer", [None, "pmm"])
def test_a_covariate_is_shifted_in_some_rows_only(imputer):
    data = trial()[1].assign(x=lambda d: blank(d["x"], 5), g=blank(pd.Series([*"abc"] * 200), 4))
    shifts = [Shift("x", 2, where="y == 1"), Shift("g", np.inf, level="b", where="site < 10")]
    plain, moved = (
        imputed(data, f"{FORMULA} + g", imputer=imputer, delta=each).imputations[0]
        for each in (None, shifts)
    )
    np.testing.assert_allclose(moved["x"] - plain["x"], 2 * (data["x"].isna() & (plain["y"] == 1)))
    assert moved["g"].equals(plain["g"].mask(data["g"].isna() & (data["site"] < 10), "b"))


def test_a_grid_has_in_each_cell_the_fit_with_those_shifts():
    data = trial()[1]
    results = imputed(data)
    grid = diagnostics.tipping_point(results, "y", [-2, 0, 2], by="arm")
    shifts = [Shift("y", 2, where="arm == 0"), Shift("y", -2, where="arm == 1")]
    own = imputed(data, delta=shifts)
    assert len(grid.table) == 9
    assert grid.table.loc[(2, -2), "coef"] == pytest.approx(own.params["arm"])
    assert grid.table.loc[(0, 0), "coef"] == pytest.approx(results.params["arm"])
    followed = diagnostics.tipping_point(
        results, "y", {0: [2], 1: [-2, 0]}, by="arm", follow=lambda each: each.effects("arm")
    )
    expected = own.effects("arm").summary_frame().iloc[0]
    np.testing.assert_allclose(followed.table.loc[(2, -2), expected.index].astype(float), expected)
    assert len(diagnostics.plot_tipping_point(grid).texts) == 9


@pytest.mark.parametrize("imputer", [None, "pmm"])
def test_only_observed_outcomes_are_counted_and_scored(imputer, tmp_path):
    data = trial()[1].assign(x=lambda d: blank(d["x"], 5))
    results, seen = imputed(data, imputer=imputer, delta={"y": 0.5}, n_iter=4), data["y"].dropna()
    by_arm = data["y"].isna().groupby(data["arm"]).sum()
    for text in (
        results.summary(),
        tables.odds_ratios(results, crude=True),
        tables.methods_text(results),
    ):
        text = " ".join(str(text).split())
        assert f"{by_arm[1]} of 300 ({by_arm[1] / 300:.1%}) with arm = 1" in text
        assert "log odds of y = 1 +0.5" in text
    overall = diagnostics.evaluate(results).overall
    assert (overall["rows"], overall["events"]) == (len(seen), seen.sum())
    assert results.patterns["events"].sum() == seen.sum()
    assert diagnostics.validate(results, 2, rng=0).table.loc["auc", "apparent"] == pytest.approx(
        overall["auc"]
    )
    assert "y" in diagnostics.rhat(results).index
    assert "y" in diagnostics.imputed_table(results).index
    assert results.refit("y ~ arm", "x > -9").nobs == 600
    test = results.compare_lr_test(results.refit("y ~ arm"))
    assert test.statistic == pytest.approx(results.tvalues["x"] ** 2, rel=0.3)
    results.save(tmp_path / "fit")
    assert str(load(tmp_path / "fit").summary()) == str(results.summary())


@pytest.mark.parametrize("original", [False, True])
def test_imputed_outcomes_can_be_imported(original):
    data = trial()[1]
    results = imputed(data)
    frames = [data[["y", "arm", "x", "early"]], *results.imputations]
    imported = MICELogit.from_imputations(FORMULA, frames if original else results.completed(data))
    pd.testing.assert_frame_equal(imported.summary_frame(), results.summary_frame())


def test_what_is_refused():
    data = trial()[1]
    for method in {*QUICK} - {"mice", "pmm"}:
        with pytest.raises(OptionError, match="cannot take impute_outcome="):
            fit(method, data, FORMULA, impute_outcome=True)
    with pytest.raises(OptionError, match="pass impute_outcome=True"):
        MissLogit.from_formula(FORMULA, data, delta=[Shift("y", 1)])
    with pytest.raises(OptionError, match="'treated'"):
        imputed(data, delta=[Shift("y", 1, where="treated == 1")])
    with pytest.raises(OptionError, match="must be a number"):
        Shift("y", "high")


@pytest.mark.parametrize("imputer", ["compatible", "pmm"])
@pytest.mark.parametrize(
    ("formula", "unseen"),
    [
        ("y ~ arm + a", "arm == 1"),
        ("y ~ arm + c", "arm == 0"),
        ("y ~ arm * g + c", "arm == 1 and g == 'low'"),
    ],
)
def test_a_group_without_any_outcome_has_no_effect(formula, unseen, imputer, frame):
    frame["arm"] = frame.index % 2
    frame["y"] = frame["y"].mask(frame.eval(unseen))
    options = {"impute_outcome": True, "imputer": imputer, "n_imputations": 3}
    with warns("aliased", "arm"):
        results = MissLogit.from_formula(formula, frame, **options).fit(rng=0)
    with warns("inestimable-value"):
        assert results.effects("arm").summary_frame()["estimate"].isna().all()
