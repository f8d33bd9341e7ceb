"""Effects and tables where a coefficient is aliased, variables are linked, or rows are counts."""

import re

import numpy as np
import pandas as pd
import pytest

from misslogit import MissLogit, Survey, pool, tables
from misslogit.exceptions import OptionError
from tests.helpers import blank, fit, make_frame, quietly, warns


@pytest.fixture
def data():
    data = make_frame(missing=0)
    return data.assign(h=np.where(data["b"] > 0, "u", "v"), site=np.arange(300) // 6)


def words(table):
    return " ".join(str(table).split())


def test_crude_odds_ratios_of_a_joint_model_with_an_empty_cell(data):
    data = data[(data["g"] != "mid") | (data["h"] == "v")]
    with quietly():
        whole = fit("cc", data, "y ~ c + g * h")
        joint = fit("em", data.assign(c=blank(data["c"])), "y ~ c + g * h")
        found, expected = (
            # Each level of g and h, with its counts and its crude odds ratio.
            re.findall(r"^    (\w+ +\d+ +\d+ +\S+)", str(table), re.MULTILINE)
            for table in (tables.odds_ratios(each, crude=True) for each in (joint, whole))
        )
    assert [line.split() for line in found] == [line.split() for line in expected]
    assert ["mid", "0", "0", "not"] in [line.split() for line in found]


def test_robust_risks_from_millions_of_counted_rows(data):
    few, many = (
        MissLogit.from_formula("y ~ a + h", data.assign(n=n), "cc", freq_weights="n").fit(
            cov_type="HC0"
        )
        for n in (1, 10_000)
    )
    for asked in ("risks", "effects"):
        small, large = (
            getattr(each, asked)("h").summary_frame()["std err"] for each in (few, many)
        )
        np.testing.assert_allclose(100 * large, small, rtol=1e-6)


def test_a_likelihood_ratio_needs_the_same_frequencies(data):
    counted = fit("cc", data.assign(n=10_000), "y ~ a + b", freq_weights="n")
    with pytest.raises(OptionError, match="same rows"):
        counted.compare_lr_test(fit("cc", data, "y ~ a"))


def test_a_filled_in_mean_leaves_a_variable_binary(data):
    results = fit("mean", data.assign(k=blank(1.0 * (data["a"] > 0))), "y ~ k + b")
    expected = results.effects("k").summary_frame()["estimate"].item()
    assert results.get_margeff(dummy=True).margeff["k"] == pytest.approx(expected)


def test_an_effect_that_differs_in_one_group_alone(data):
    results = fit("cc", data, "y ~ g + a + a:I(1 * (g == 'mid'))")
    found = results.effects("a", [0, 1], by="g", scale="conditional_odds_ratio").heterogeneity
    assert (found.df, found.pvalue) == (1, pytest.approx(results.pvalues.iloc[-1]))


def test_what_is_computed_from_a_variable_is_said_to_be_held(data):
    results = fit("mice", data, "y ~ c + square + offset(log(c))", derived={"square": "c ** 2"})
    for each in (tables.odds_ratios(results), results.get_margeff()):
        assert "of c holds fixed what is computed from it: square, the offset." in words(each)


def test_a_term_whose_coding_rests_on_another_has_no_crude_odds_ratio(data):
    with pytest.raises(OptionError, match="no crude odds ratio"):
        tables.odds_ratios(fit("cc", data, "y ~ g:a + h:a"), crude=True)


def test_an_aliased_variable_has_no_effect_after_em(data):
    with quietly():
        results = fit(
            "em", data.assign(a=blank(data["a"]), twice=2 * blank(data["a"])), "y ~ a + twice"
        )
    with warns("inestimable-value"):
        assert results.effects("twice", [0, 1]).summary_frame()["estimate"].isna().all()


def test_an_aliased_indicator_leaves_the_levels_estimable(data):
    data.loc[(data["g"] == "mid") | (data.index % 6 == 0), ["a", "b"]] = np.nan
    with quietly():
        results = fit("mean", data, "y ~ a + b + g", indicators=True)
    assert "not estimable" not in words(tables.odds_ratios(results))


def test_a_refit_keeps_the_limits_of_its_imputer(data):
    data = data.assign(a=blank(data["a"]), w=1 + data["y"])
    with quietly():
        results = fit("pmm", data, "y ~ a * c + b", survey=Survey(weights="w", psu="site"))
    with warns("design-ignored"):
        assert "attenuates" in str(results.refit("y ~ a * c").notes)
    assert "(weighted)" in tables.methods_text(results)


def test_a_subset_without_the_reference_level(data):
    results = fit("mice", data, "y ~ a + g")
    with warns("reference-absent", "observed at the reference level g = high"):
        part = results.refit(subset="g != 'high'")
    assert "Reference levels" not in words(part.summary())
    expected = fit("cc", data, "y ~ a + g", subset="g != 'high'").get_margeff(dummy=True)
    found = part.get_margeff(dummy=True).margeff["g[T.low]"]
    assert found == pytest.approx(-expected.margeff["g[T.mid]"])


def test_a_subset_by_an_imputed_variable_has_its_own_rows():
    results = fit("mice", make_frame())
    with quietly():
        part = results.refit(subset="a > 0")
    assert all((frame["a"] > 0).all() for frame in part.imputations)
    assert words(tables.odds_ratios({"all": results, "part": part})).count("Events N") == 2


def test_the_words_on_penalties_and_clusters(data):
    data["a"] = blank(data["a"])
    assert "ridge penalty of 2" in tables.methods_text(fit("pbp", data, penalty=2.0))
    assert "posterior" not in words(fit("cc", data, penalty=2.0, groups="site").summary())
    shrunk = MissLogit.from_formula("y ~ a", data, "pbp", shrink_to="mean", groups="site").fit(
        rng=0
    )
    assert "took the rows as independent" in tables.methods_text(shrunk)


def test_a_line_beside_a_curve_is_still_per_unit(data):
    fits = {"curve": fit("cc", data, "y ~ a + I(a**2)"), "line": fit("cc", data, "y ~ a")}
    assert "a, per unit" in words(tables.odds_ratios(fits))


def test_long_codes_stay_apart(data):
    table = words(
        tables.odds_ratios(fit("cc", data.assign(t=20230101.0 + (data["a"] > 0)), "y ~ t"))
    )
    assert "20230101" in table
    assert "20230102" in table


def test_a_baseline_of_a_skewed_marker():
    marker = pd.DataFrame({"m": np.exp(np.linspace(-12, 4, 101))})
    assert f"{np.exp(-4):.2f}" in words(tables.baseline(marker))
    counted = pd.DataFrame({"m": [1.0, 2, 3, 4, 5], "n": [200, 20, 5, 2, 1]})
    expanded = counted.loc[counted.index.repeat(counted["n"]), ["m"]]
    assert str(tables.baseline(counted, freq_weights="n")) == str(tables.baseline(expanded))


def test_a_wald_test_without_variance_between_imputations():
    pooled = pool([[1, 0.5], [1, 0.7]], [0.1 * np.eye(2)] * 2)
    assert pooled.wald_test([1, 0]).pvalue == pytest.approx(pooled.pvalues.iloc[0], rel=1e-3)


def test_a_summary_does_not_add_rows_of_counts_to_people():
    rows = pd.DataFrame({"y": [0, 1, 0, 1, 1, None], "a": [0, 0, 1, 1, None, 1], "n": 7})
    text = words(MissLogit.from_formula("y ~ a", rows, "cc", freq_weights="n").fit().summary())
    assert "Dropped rows: 7 " in text
    assert "Unused rows of counts: 1 " in text
