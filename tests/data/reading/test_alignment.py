"""Options must reach the rows that they were meant for, and see the values that the model sees."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm

from misslogit import CompleteCaseLogit, MICELogit, MissLogit, Survey, diagnostics
from misslogit.exceptions import DataError, FormulaError, OptionError
from tests.helpers import blank, make_frame, warns

FEW = {"n_imputations": 2, "n_iter": 1}


@pytest.fixture
def data():
    data = make_frame(200, missing=0)
    age = np.random.default_rng(0).integers(20, 80, 200).astype(float)
    return data.assign(w=1 + 3 * data["y"], site=np.arange(200) // 5, age=age)


def cc(formula, data, **options):
    return MissLogit.from_formula(formula, data, "cc", **options).fit()


def assert_same(one, other):
    np.testing.assert_allclose([one.params, one.bse], [other.params, other.bse])


@pytest.mark.parametrize(
    "option",
    [
        lambda rows: {"freq_weights": rows["w"]},
        lambda rows: {"groups": rows["site"]},
        lambda rows: {"offset": rows["b"]},
        lambda rows: {"subset": rows["age"] > 40},
        lambda rows: {"survey": Survey(weights=rows["w"], psu=rows["site"])},
    ],
)
def test_beside_arrays_a_series_is_matched_by_position(data, option):
    rows = data.sort_values("c")
    y, x = rows["y"].to_numpy(), sm.add_constant(rows["a"].to_numpy())
    expected = cc("y ~ a", rows, **option(rows))
    assert_same(CompleteCaseLogit(y, x, **option(rows)).fit(), expected)
    assert_same(cc("y ~ a", {"y": y, "a": x[:, 1]}, **option(rows)), expected)


def test_clusters_that_are_given_to_fit(data):
    rows = data.sort_values("c")
    model = CompleteCaseLogit(rows["y"].to_numpy(), sm.add_constant(rows["a"].to_numpy()))
    found, expected = (
        model.fit(cov_type="cluster", cov_kwds={"groups": groups})
        for groups in (rows["site"], rows["site"].to_numpy())
    )
    assert_same(found, expected)
    twice = data.set_axis(np.arange(200) % 100)
    with warns("groups-matching"):
        MissLogit.from_formula("y ~ a", twice, "cc").fit(
            cov_type="cluster", cov_kwds={"groups": twice.sort_values("c")["site"]}
        )


def test_a_series_that_could_mean_its_labels_or_its_order(data):
    with pytest.raises(DataError, match="another index"):
        cc("y ~ a", data.sample(frac=1, replace=True, random_state=0), offset=data["b"])


def test_clusters_of_more_rows_than_the_arrays_have(data):
    model = CompleteCaseLogit(
        data["y"].to_numpy()[:160], sm.add_constant(data["a"].to_numpy()[:160])
    )
    with warns("groups-matching"):
        found = model.fit(cov_type="cluster", cov_kwds={"groups": data["site"]})
    assert_same(found, model.fit(cov_type="cluster", cov_kwds={"groups": data["site"][:160]}))


def test_cross_validating_rows_without_an_index(data):
    rows = data.sort_values("c")
    found, expected = (
        diagnostics.cross_validate("y ~ a", given, ["mean"], n_splits=2, rng=0, offset=rows["b"])
        for given in (rows.to_dict("list"), rows)
    )
    assert found.table["auc"].item() == expected.table["auc"].item()


def test_the_weights_of_a_curve(data):
    rows = data.sort_values("c")
    y, p = rows["y"], cc("y ~ a", rows).predict(rows)
    expected = diagnostics.roc_curve(y, p, weights=rows["site"].to_numpy()).attrs["auc"]
    for pair in ((y.to_numpy(), p), (y.to_numpy(), p.to_numpy()), (rows[["y"]], p)):
        assert diagnostics.roc_curve(*pair, weights=rows["site"]).attrs["auc"] == expected
    with pytest.raises(DataError, match="two labels"):
        diagnostics.roc_curve(["yes", "", "yes"], [0.1, 0.2, 0.3])


@pytest.mark.parametrize("rule", ["a - a.mean()", "a > a.median()"])
def test_a_derived_variable_depends_on_its_own_row(data, rule):
    with pytest.raises(FormulaError, match="not a function of one row"):
        MissLogit.from_formula("y ~ u", data, derived={"u": rule})


def test_an_outcome_that_depends_on_other_rows(data):
    with warns("outcome-not-rowwise"):
        diagnostics.evaluate(cc("I(age > age.median()) ~ a", data), data[data["age"] > 50])
    total = data["w"] + 1  # noqa: F841 (the formula uses it)
    with pytest.raises(FormulaError, match="not a function of one row"):
        MissLogit.from_formula("cbind(y, total - y) ~ a", data.sort_values("c"), "cc")


def test_a_suspect_code_is_reported_wherever_it_is_read(data):
    data["age"] = blank(data["age"], 4).fillna(999)
    with warns("missing-code"):
        cc("I(age > 60) ~ a", data)
    with warns("missing-code"):
        diagnostics.cross_validate("y ~ age", data, ["mean"], n_splits=2, rng=0)
    assert not cc("I(age > 60) ~ a", data, subset="age != 999").notes
    assert not cc("I(age == 999) ~ a", data).notes
    diagnostics.cross_validate("y ~ age", data, [{"method": "mean", "na_values": 999}], n_splits=2)


@pytest.mark.parametrize(
    "options", [{"freq_weights": "w"}, {"groups": "w"}, {"survey": Survey(weights="w")}]
)
def test_a_code_in_the_weights_or_clusters(data, options):
    data.loc[3, "w"] = 999
    with pytest.raises(DataError, match="missing in 1 row"):
        cc("y ~ a", data, na_values={"w": 999}, **options)


def test_a_query_sees_only_the_code_that_it_names(data):
    known = data.assign(age=blank(data["age"], 4))
    coded, older = known.fillna({"age": 999}), (known["age"] > 50).sum()
    expected = {"age > 50 and b != 999": older, "age > 50 & b > -9": older, "age == 999": 50}
    for query, count in expected.items():
        assert cc("y ~ a", coded, subset=query, na_values=[-9, 999]).nobs == count


def test_a_query_is_not_split_inside_quotation_marks(data):
    data["R&D"] = blank(data["g"], 4).fillna("this or that")
    assert cc("y ~ a", data, subset="`R&D` != 'this or that'", na_values="this or that").nobs == 150


def test_a_query_keeps_the_order_of_a_derived_category(data):
    rule = {"band": "pd.cut(a, [-9, -0.5, 0.5, 9], labels=['low', 'mid', 'high'])"}
    data["a"] = blank(data["a"])
    model = MissLogit.from_formula("y ~ b", data, derived=rule, subset="band >= 'mid'", **FEW)
    assert model.fit(rng=0).nobs == (data["a"] > -0.5).sum()


def test_a_query_sees_derived_and_single_precision_values(data):
    data["u"] = blank(2 * data["a"], 2)
    model = MissLogit.from_formula("y ~ u", data, derived={"u": "2 * a"}, subset="u > 0", **FEW)
    assert model.fit(rng=0).nobs == (data["a"] > 0).sum()
    data["h"] = np.tile(np.float32([6.0, 6.1]), 100).astype(float)
    assert cc("y ~ a", data, subset="h >= 6.1").nobs == 100
    low = np.float32(6.1)  # noqa: F841 (the query uses it)
    assert MissLogit.from_formula("y ~ a", data, "cc", subset="h == @low").fit().nobs == 100


def test_an_outcome_needs_two_values_only_within_the_subset(data):
    data["y"] = data["y"].mask(data["age"] > 60, 2)
    assert_same(cc("y ~ a", data, subset="y < 2"), cc("y ~ a", data[data["y"] < 2]))


def test_imputations_from_elsewhere_share_their_rows_and_weights(data):
    frames = [
        data.assign(a=blank(data["a"]).fillna(k), w=data["w"] + k * data["y"]) for k in (-1, 1)
    ]
    with pytest.raises(DataError, match="'w' differs between the frames"):
        MICELogit.from_imputations("y ~ a", frames, survey=Survey(weights="w"))
    with pytest.raises(OptionError, match="subset= differs"):
        MICELogit.from_imputations("y ~ a", frames, subset="a > 0")
    coded = [frame.assign(age=blank(data["age"], 4).fillna(999)) for frame in frames]
    found = MICELogit.from_imputations("y ~ a", coded, subset="age > 50", na_values=999)
    assert found.nobs == (blank(data["age"], 4) > 50).sum()
    found = MICELogit.from_imputations(
        "y ~ b", [coded[0], data, data], subset="age > 50", na_values=999
    )
    assert found.nobs == (data["age"] > 50).sum()


def test_a_method_as_a_dict_keeps_its_options(data):
    options = {"link": "probit", "penalty": 5.0, "subset": "age > 50"}
    found = MissLogit.from_formula("y ~ a", data, {"method": "cc", **options}).fit()
    assert_same(found, cc("y ~ a", data, **options))


@pytest.mark.parametrize("removed", ["pat.id", "`pat.id`", 'Q("pat.id")', "(pat.id + pat.id:a)"])
def test_a_dotted_name_can_be_taken_from_the_dot(data, removed):
    data = data[["y", "a", "b"]].rename(columns={"b": "pat.id"})
    assert cc(f"y ~ . - {removed}", data).params.index.tolist() == ["Intercept", "a"]


def test_a_number_is_not_compared_with_text(data):
    data["k"] = (data["site"] % 3).astype(str)
    with pytest.raises(FormulaError, match="compares 'k' with text"):
        cc("y ~ I((k == '1') | (a > 0))", data)


def test_offsets_by_the_name_of_the_option(data):
    data = data[["y", "a"]].assign(offset=data["b"])
    assert cc("y ~ a", data, offset=data["offset"]).predict(data).notna().all()
    results = MissLogit.from_formula(
        "y ~ a", data.assign(a=blank(data["a"])), offset="offset", **FEW
    )
    assert results.fit(rng=0).refit("y ~ .").params.index.tolist() == ["Intercept", "a"]


def test_copies_of_a_row_do_not_make_a_variable_one_of_its_cluster(data):
    data = data.assign(a=blank(data["a"], 2), pair=np.arange(200) // 2, w=2)
    results = MissLogit.from_formula("y ~ a", data, groups="pair", freq_weights="w", **FEW).fit(
        rng=0
    )
    assert "constant within clusters" not in str(results.summary())


def test_scoring_one_new_cluster(data):
    new = make_frame(100, seed=1, missing=0).assign(site=99)
    found = diagnostics.evaluate(cc("y ~ a", data, groups="site"), new).table
    pd.testing.assert_frame_equal(found, diagnostics.evaluate(cc("y ~ a", data), new).table)


def test_rows_that_agree_by_chance_are_not_called_in_sample(data):
    results = cc("y ~ g", data)
    assert "In-sample" not in str(diagnostics.evaluate(results, make_frame(200, seed=1)).notes)
    assert diagnostics.evaluate(results, data[:100]).in_sample
    assert not diagnostics.evaluate(results, data.set_index(["site", "age"])).in_sample
    mixed = pd.concat([data[:100], make_frame(200, seed=1)[100:]])
    assert "In-sample" in str(diagnostics.evaluate(results, mixed).notes)


def test_cross_validating_a_column_that_a_method_derives(data):
    method = {"method": "mice", "derived": {"u": "a * c"}, **FEW}
    found = diagnostics.cross_validate("y ~ u", data, [method], n_splits=2, rng=0)
    assert found.table["auc"].item() > 0.6
