"""Options of the study designs in combination, where a wrong number would be easy to miss."""

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

from misslogit import MICELogit, MissLogit, Shift, Survey, diagnostics, tables
from misslogit.datasets import load_endometrial
from misslogit.exceptions import DataError, MissLogitWarning, OptionError
from tests.helpers import blank


def fit(formula, data, method="mice", **options):
    options |= {"n_imputations": 3, "n_iter": 3} if method == "mice" else {}
    return MissLogit.from_formula(formula, data, method, **options).fit(rng=0)


def trial(n=600):
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"arm": np.arange(n) % 2, "x": rng.normal(size=n), "one": 1})
    data["stage"], data["f"] = rng.integers(1, 4, (2, n))
    data["score"] = rng.logistic(data["arm"] + 0.5 * data["x"])
    return data.assign(y=1.0 * (data["score"] > 0))


def with_dropout(**options):
    data = trial()
    data = data.assign(y=blank(data["y"], 3), ax=data["arm"] * data["x"])
    return fit(options.pop("formula", "y ~ arm + x"), data, impute_outcome=True, **options)


# Repeated rows are no sign that one variable is a function of another.


@pytest.mark.filterwarnings("ignore:There are only 20 clusters")
@pytest.mark.parametrize("design", ["counts", "visits", "undeclared visits", "centres"])
def test_effects_with_repeated_rows(design):
    data, options = trial(200), {}
    if design == "counts":
        options = {"freq_weights": data["f"] + 2}
    else:
        people, visits = (20, 30) if design == "centres" else (150, 4)
        data = data.loc[np.arange(people).repeat(visits)].reset_index(names="id")
        data["y"] = trial(len(data))["y"]
        options = {} if design == "undeclared visits" else {"groups": "id"}
    results = fit("y ~ arm + x", data, "mean", **options)
    assert np.isfinite(results.effects("arm").summary_frame()["estimate"]).all()


@pytest.mark.parametrize("source", ["packs", "age"])
def test_a_flag_for_a_heap_or_a_short_tail_is_still_tied(source):
    data, rng = trial(), np.random.default_rng(1)
    data["packs"], data["age"] = rng.gamma(2, 10, 600) * data["arm"], rng.integers(18, 68, 600)
    data["flag"] = 1 * (data[source] > {"packs": 0, "age": 64}[source])
    with pytest.raises(OptionError, match=f"'flag' cannot change while {source} stays"):
        fit(f"y ~ flag + {source}", data, "cc").effects("flag")


def test_levels_are_not_crowded_in_millions_of_counted_people():
    data = trial(80).assign(site=np.arange(80) // 4, k=lambda rows: 20_000 * rows["f"], m=50_000)
    assert not any(
        "exaggerates" in note for note in fit("cbind(k, m) ~ arm + C(site)", data, "cc").notes
    )


def test_counts_do_not_make_an_auxiliary_known_to_the_model():
    data = trial().assign(x=lambda rows: blank(rows["x"]), f=4)
    with pytest.raises(OptionError, match="by='arm' is not in the formula"):
        fit("y ~ x", data, auxiliary=["arm"], freq_weights="f").risks("x", [0], by="arm")


@pytest.mark.parametrize("method", ["cc", "mice"])
def test_subgroups_by_a_number_give_each_level_its_own_effect(method):
    data, rng = trial(1500), np.random.default_rng(1)
    data["y"] = 1 * (rng.random(1500) < expit(1.5 * data["arm"] * (data["stage"] == 2)))
    found, wanted = (
        fit(formula, data, method).subgroups("arm", by="stage").summary_frame()
        for formula in ("y ~ arm + stage", "y ~ arm * C(stage)")
    )
    np.testing.assert_allclose(found["estimate"], wanted["estimate"], rtol=1e-5)
    assert "trend" in str(fit("y ~ arm * stage", data, method).subgroups("arm", by="stage"))


# Shifts.


def test_a_jump_to_reference_does_not_depend_on_the_level():
    event, other = (
        with_dropout(delta=[Shift("y", reference={"arm": 0}, level=level)]) for level in (1, 0)
    )
    pd.testing.assert_series_equal(event.params, other.params)
    assert event.params["arm"] < with_dropout().params["arm"] - 0.15


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"formula": "y ~ arm + x + ax"}, "'arm' cannot change while ax stays fixed"),
        ({"delta": [Shift("y", reference={"arm": 0})] * 2}, "apply to the same rows"),
        ({"formula": "x > 0 ~ arm", "delta": [Shift("x", 5)]}, "whose name is 'x > 0'"),
    ],
)
def test_shifts_that_would_mislead_are_refused(options, message):
    with pytest.raises(OptionError, match=message):
        with_dropout(**{"delta": [Shift("y", reference={"arm": 0})]} | options)


def test_where_cannot_pass_over_the_rows_that_it_cannot_decide():
    data = trial().assign(x=lambda rows: blank(rows["x"], 2), y=lambda rows: blank(rows["y"], 3))
    with pytest.raises(OptionError, match="can name only variables of the model"):
        fit(
            "y ~ arm + x",
            data,
            impute_outcome=True,
            delta=[Shift("y", 1, where="x > 0 and one == 1")],
        )


def test_a_tipping_point_replaces_the_fit_s_own_shift_and_names_the_others():
    data = trial().assign(x=lambda rows: blank(rows["x"], 3), y=lambda rows: blank(rows["y"], 5))
    plain, shifted = (
        fit("y ~ arm + x", data, impute_outcome=True, delta=delta)
        for delta in (None, [Shift("x", 2)])
    )
    tipping = diagnostics.tipping_point(shifted, "x", [0])
    assert tipping.table["coef"].item() == pytest.approx(plain.params["x"])
    assert "(x +2)" in str(diagnostics.tipping_point(shifted, "y", [0], term="arm"))


def test_the_score_behind_a_lost_outcome_cannot_impute_it():
    data = trial().assign(y=lambda rows: blank(rows["y"]), score=lambda rows: blank(rows["score"]))
    with pytest.raises(DataError, match="'score' decides the outcome"):
        fit("y ~ arm", data, impute_outcome=True, auxiliary=["score"])


def test_imputing_no_outcome_warns():
    with pytest.warns(MissLogitWarning, match="No outcome is missing"):
        fit("y ~ arm", trial(), impute_outcome=True)


# Matched sets.


def test_frequencies_of_matched_sets_are_refused():
    with pytest.raises(OptionError, match=r"freq_weights= cannot be combined with strata\(set\)"):
        fit("cancer ~ oestrogen + strata(set)", load_endometrial(), "cc", freq_weights="age")


def test_a_paper_counts_the_sets_that_are_left():
    results = fit("cancer ~ obesity + strata(set)", load_endometrial(), "cc")
    rows = load_endometrial().dropna(subset="obesity").groupby("set")["cancer"]
    used = int((rows.nunique() == 2).sum())
    for text in tables.methods_text(results), " ".join(str(tables.odds_ratios(results)).split()):
        assert f"rest on {used} matched sets" in text
        assert f"{63 - used} more had no case" in text


def test_a_tipping_point_by_case_status():
    formula, data = "cancer ~ obesity + strata(set)", load_endometrial()
    grid = diagnostics.tipping_point(fit(formula, data), "obesity", {0: [-2], 1: [2]}, by="cancer")
    shifts = [Shift("obesity", -2, where="cancer == 0"), Shift("obesity", 2, where="cancer == 1")]
    wanted = fit(formula, data, delta=shifts).params.item()
    assert grid.table["coef"].item() == pytest.approx(wanted)


# Censored values.


def assays(low=0.5, high=4.0, n=1500):
    rng = np.random.default_rng(0)
    v = rng.lognormal(size=n) if high < np.inf else rng.normal(0.5, 1.5, n)
    cells = pd.Series(v.round(4).astype(str)).mask(v < low, f"<{low}").mask(v > high, f">{high}")
    return pd.DataFrame({"y": 1 * (rng.logistic(size=n) < 0.7 * v - 1), "v": cells, "true": v})


@pytest.mark.filterwarnings("ignore:The observed values of v are not normal")
def test_a_subset_takes_a_censored_value_by_its_limits():
    data = assays()
    outer = fit("y ~ log(v)", data, censored=["v"], subset="v > 4 or v < 1")
    assert outer.nobs == np.sum((data["true"] > 4) | (data["true"] < 1))
    above = fit("y ~ log(v)", data, censored=["v"], subset="v > 0.2")
    assert above.nobs == np.sum(data["true"] >= 0.5)
    assert f"{np.sum(data['true'] < 0.5)}" in str(above.summary())


def test_a_tail_on_its_own_scale_may_be_negative():
    data = assays(0.2, np.inf, 3000)
    full, results = fit("y ~ true", data, "cc"), fit("y ~ v", data, censored=["v"])
    assert results.params["v"] == pytest.approx(full.params["true"], abs=2 * full.bse["true"])


@pytest.mark.filterwarnings("ignore:The observed values of v are not normal")
def test_censored_values_keep_their_bounds():
    drawn = fit("y ~ log(v)", assays(), censored=["v"], bounds={"v": (0.4, 10)}).imputations[0]["v"]
    assert 0.4 <= drawn.min() < 0.5
    assert 4 < drawn.max() <= 10
    with pytest.raises(OptionError, match="leave no room"):
        fit("y ~ log(v)", assays(), censored=["v"], bounds={"v": (0.6, 10)})


# Clusters and replicates.


def test_the_original_is_no_imputation_where_a_cluster_lacks_a_value():
    data = trial(400).assign(site=np.arange(400) // 5)
    data["size"] = data["x"].groupby(data["site"]).transform("first").mask(data["site"] == 0)
    frames = [data, *(data.fillna({"size": value}) for value in (-1, 0, 1))]
    results = MICELogit.from_imputations("y ~ arm + size + (1 | site)", frames)
    assert len(results.imputations) == 3


def test_replicates_that_move_little_still_show_their_units():
    data, signs = trial(400).assign(w=1.0), np.random.default_rng(0).choice([-1, 1], (40, 16))
    survey = Survey(weights="w", replicates=1 + 0.15 * signs.repeat(10, 0), method="fay", rho=0.85)
    validation = diagnostics.validate(fit("y ~ arm + x", data, "cc", survey=survey), 5, rng=0)
    assert validation.resamples["auc"].std() > 0.005


def test_a_stratified_jackknife_in_a_domain_that_lacks_a_unit():
    data, unit = trial(400).assign(w=1.0), np.arange(400) // 20
    same, own = unit[:, None] // 2 == np.arange(20) // 2, unit[:, None] == np.arange(20)
    design = {"weights": "w", "replicates": np.where(own, 0.0, 1.0 + same), "method": "jkn"}
    found, wanted = (
        fit("y ~ arm + x", data, "cc", subset=unit != 1, survey=Survey(**design, scale=scale))
        for scale in (None, 0.5)
    )
    pd.testing.assert_series_equal(found.bse, wanted.bse)


# What is printed.


@pytest.mark.parametrize(
    ("term", "printed"),
    [
        ("Income", " Income"),
        ("C(g == 'hi')", "[g = hi]"),
        ("(g == 'hi')", "hi"),
        ("C(g)", "[g = lo]"),
        ("I((-x)**2)", "(−x)²"),
    ],
)
def test_an_equation_says_what_to_compute(term, printed):
    data = trial().assign(Income=lambda rows: rows["x"], g=["hi", "lo", "mid"] * 200)
    assert printed in str(tables.equation(fit(f"y ~ {term}", data, "cc")))


def test_an_equation_s_latex_has_no_raw_subscripts():
    latex = tables.equation(fit("y ~ rcs(x, 3) + np.log2(f)", trial(), "cc")).as_latex()
    assert not {*"₊₂"} & {*latex}


def test_a_colon_in_a_label_is_no_interaction():
    results = fit("y ~ x * arm", trial(), "cc", labels={"x": "Waist:hip ratio"})
    assert "the term Waist:hip ratio × arm." in tables.methods_text(results)


@pytest.mark.parametrize("dtype", [object, "category", "string"])
def test_a_space_around_a_label_makes_no_other_set(dtype):
    data = load_endometrial().astype({"set": str})
    typed = data["set"].mask(data.index % 7 == 0, data["set"] + "\xa0").astype(dtype)
    found, wanted = (
        fit("cancer ~ oestrogen + strata(set)", each, "cc")
        for each in (data.assign(set=typed), data)
    )
    pd.testing.assert_series_equal(found.params, wanted.params)


def test_whatever_is_computed_from_a_shifted_fit_says_so():
    shifted, plain = with_dropout(delta=[Shift("y", -1, where="arm == 1")]), with_dropout()
    for show in (
        lambda results: results.effects("arm").notes,
        lambda results: results.risks("arm").notes,
        lambda results: str(tables.baseline(results)).split("\n"),
    ):
        assert "(log odds of y = 1 -1 where arm = 1)" in " ".join(show(shifted))
        assert "shift" not in " ".join(show(plain))


def test_a_table_of_visits_does_not_pass_for_one_of_people():
    data = trial().assign(person=np.arange(600) // 3, x=lambda data: blank(data["x"], 5))
    results = fit("y ~ arm + x + (1 | person)", data)
    for table in (tables.baseline(results), tables.baseline(data, by=results)):
        assert "come from 200 clusters" in " ".join(str(table).split())
    assert "clusters" not in str(tables.baseline(fit("y ~ arm + x", data)))
