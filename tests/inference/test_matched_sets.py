"""y ~ x + strata(set), against R's clogit."""

import numpy as np
import pandas as pd
import pytest

from misslogit import MissLogit, diagnostics, load, tables
from misslogit.exceptions import OptionError
from tests.helpers import QUICK, blank, fit, quietly, reference, warns

R = reference("grouped")
DATA, FORMULA = pd.DataFrame(R["data"]), "y ~ g + x + x:level + offset(o) + strata(site)"
GAPS = DATA.assign(x=blank(DATA["x"], 4))


@pytest.mark.parametrize("method", ["cc", "mean", "mice"])
@pytest.mark.parametrize("name", ["sets", "large_sets"])
def test_complete_data_give_what_clogit_gives(method, name):
    given = (DATA, FORMULA) if name == "sets" else (pd.DataFrame(R["large"]), "y ~ . + strata(set)")
    results, theirs = fit(method, *given), R[name]
    np.testing.assert_allclose(results.params, theirs["params"], atol=1e-7)
    np.testing.assert_allclose(results.bse, theirs["bse"], atol=1e-7)
    if method != "mice":
        assert (results.llf, results.llnull) == pytest.approx((theirs["llf"], theirs["llnull"]))


def test_sets_without_a_contrast_are_counted():
    idle = DATA.groupby("site")["y"].transform("nunique") == 1
    results = fit("cc", DATA, FORMULA)
    assert 0 < idle.sum() == len(DATA) - results.nobs
    assert f"{idle.sum()} of {len(DATA)} rows were dropped because their" in str(results.summary())


def test_a_variable_that_is_constant_within_sets_gets_a_note_and_may_interact():
    results = fit("mice", GAPS, "y ~ x * level + strata(site)")
    assert results.params.isna().tolist() == [False, True, False]
    assert any("Constant within every matched set" in note for note in results.notes)
    assert "Interaction with level" in str(tables.odds_ratios(results))


@pytest.mark.parametrize("method", ["cc", "mean", "mice"])
def test_odds_ratios_work_and_risks_are_refused(method, tmp_path):
    results = fit(method, GAPS, "y ~ g + x + strata(site)")
    ratio = results.effects("x", [0, 1], scale="conditional_odds_ratio").summary_frame()
    expected = results.summary_frame(exponentiate=True).loc["x", ["ci_lower", "ci_upper"]]
    np.testing.assert_allclose(ratio[expected.index].iloc[0], expected)
    assert "conditional logistic" in tables.methods_text(results)
    assert "same matched set" in " ".join(str(tables.odds_ratios(results, crude=True)).split())
    assert results.compare_lr_test(fit(method, GAPS, "y ~ x + strata(site)")).df == 2
    results.save(tmp_path / "fit")
    assert str(load(tmp_path / "fit").summary()) == str(results.summary())
    for task in (
        results.predict,
        results.predictor,
        results.get_margeff,
        lambda: results.risks("g"),
        lambda: results.effects("g"),
        lambda: diagnostics.validate(results),
        lambda: diagnostics.evaluate(results),
    ):
        with pytest.raises(OptionError, match=r"absolute risks, which strata\(site\)"):
            task()


def test_the_default_keeps_what_a_pair_shares():
    rng, pairs = np.random.default_rng(0), 3000
    x, z = 1.2 * rng.normal(size=(2, pairs, 1)) + rng.normal(size=(2, pairs, 2))
    eta = 0.7 * x + 0.3 * x * z
    first = rng.logistic(size=pairs) < eta[:, 0] - eta[:, 1]
    full = pd.DataFrame({"y": np.c_[first, ~first].ravel(), "x": x.ravel(), "z": z.ravel()})
    full, formula = full.assign(pair=full.index // 2), "y ~ x * z + strata(pair)"
    results = fit("mice", full.assign(x=blank(full["x"], 3)), formula)
    assert ((results.params - fit("cc", full, formula).params).abs() < 2 * results.bse).all()
    assert (
        diagnostics.tipping_point(results, "x", [-1, 0, 1], term="x").table["coef"].nunique() == 3
    )


def test_separation_and_a_dummy_for_each_pair_are_warned_of():
    with warns("separation"):
        fit("cc", DATA.assign(flag=DATA["y"] * (DATA["x"] > 1)), "y ~ x + flag + strata(site)")
    pairs = DATA[:200].assign(pair=np.arange(200) // 2, y=np.arange(200) % 2)
    with warns("level-for-few-rows", r"strata\(pair\)"):
        fit("cc", pairs, "y ~ x + C(pair)")


def test_what_cannot_go_with_it():
    for method in {*QUICK} - {"cc", "mean", "mice", "pmm"}:
        with pytest.raises(OptionError, match=r"cannot fit strata\(site\)"):
            fit(method, DATA, FORMULA)
    with pytest.raises(OptionError, match="needs link='logit'"):
        MissLogit.from_formula(FORMULA, DATA, link="probit")


def pairs_matched_on_region(seed=0, pairs=400):
    """North and east are matched together, and south apart. So is the year of birth."""
    rng = np.random.default_rng(seed)
    data = pd.DataFrame({"pair": np.repeat(np.arange(pairs), 2), "case": np.tile([1, 0], pairs)})
    south = np.repeat(rng.random(pairs) < 0.4, 2)
    data["region"] = np.where(south, "south", rng.choice(["east", "north"], 2 * pairs))
    data["born"] = np.repeat(rng.integers(1940, 1980, pairs), 2) - 1960.0
    data["smokes"] = 1 * (rng.random(2 * pairs) < 0.3 + 0.15 * data["case"])
    data["age"] = rng.normal(60, 5, 2 * pairs)
    return data.assign(year=data["born"] + data["age"])


@pytest.mark.parametrize("method", ["cc", "mice"])
@pytest.mark.parametrize(
    "right",
    [
        "smokes * region + smokes * born",
        "smokes + smokes:region + smokes:born",
        "region + smokes:region + smokes:born",
    ],
)
def test_what_the_sets_share_has_no_odds_ratio_however_it_is_spelt(method, right):
    data = pairs_matched_on_region()
    data["age"] = data["age"].mask(data.index % 9 == 0)
    with quietly():
        fit = MissLogit.from_formula(f"case ~ {right} + age + strata(pair)", data, method).fit(
            rng=0
        )
        effects = {
            name: fit.effects(name, scale="conditional_odds_ratio").summary_frame().iloc[:, 0]
            for name in ("region", "born", "smokes")
        }
        table = tables.odds_ratios(fit).to_frame()
    assert effects["region"].isna().to_dict() == {"north": False, "south": True}
    assert effects["born"].isna().all()
    assert effects["smokes"].notna().all()
    shown = table.set_index(table["Variable"].str.strip())["OR (95% CI)"]
    assert set(shown["south"]) == {"not estimable"}
    assert "not estimable" not in set(shown["north"])


@pytest.mark.parametrize("right", ["age + year", "year + age"])
def test_variables_that_move_together_within_sets_have_no_odds_ratio(right):
    data = pairs_matched_on_region()
    with quietly():
        fit = MissLogit.from_formula(f"case ~ smokes + {right} + strata(pair)", data, "cc").fit()
        effect = fit.effects("age", values=[55, 65], scale="conditional_odds_ratio")
        table = tables.odds_ratios(fit).to_frame().set_index("Variable")["OR (95% CI)"]
    assert effect.summary_frame().iloc[:, 0].isna().all()
    assert table["age, per unit"] == table["year, per unit"] == "not estimable"


def test_one_set_gives_the_interval_of_its_coefficient():
    data = pairs_matched_on_region(pairs=60).assign(pair=0)
    fit = MissLogit.from_formula("case ~ smokes + age + strata(pair)", data, "cc").fit()
    effect = fit.effects("smokes", scale="conditional_odds_ratio").summary_frame()
    wanted = np.exp(fit.conf_int().loc["smokes"])
    np.testing.assert_allclose(effect[["ci_lower", "ci_upper"]].iloc[0], wanted)
