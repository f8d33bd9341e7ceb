"""Further analyses of the same imputations, and of imputations from elsewhere."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf

import misslogit
from misslogit import MICELogit, MissLogit, diagnostics, pool, tables
from misslogit.exceptions import DataError, FormulaError, OptionError
from tests.helpers import blank, fit, make_frame, quietly, warns


@pytest.fixture(scope="module")
def data():
    frame = make_frame(400).set_axis(np.arange(400)[::-1])
    return frame.assign(y=blank(frame["y"], 50), note=blank(pd.Series("text", frame.index), 3))


@pytest.fixture(scope="module")
def results(data):
    return MissLogit.from_formula(
        "y ~ g * (a + b)", data, auxiliary="c", n_imputations=4, n_iter=2
    ).fit(rng=0)


def assert_pools(ours, formula, frames):
    fits = [smf.logit(formula, frame).fit(disp=0) for frame in frames]
    pooled = pool(
        [f.params for f in fits],
        [f.cov_params() for f in fits],
        np.mean([f.df_resid for f in fits]),
    )
    pd.testing.assert_frame_equal(ours.summary_frame(), pooled.summary_frame(), rtol=1e-5)
    return pooled


def test_a_smaller_formula_and_an_auxiliary(results):
    smaller = results.refit("y ~ a + b + c")
    pooled = assert_pools(smaller, "y ~ a + b + c", results.imputations)
    assert pooled.wald_test("a = 0, b = 0").pvalue == pytest.approx(
        smaller.wald_test("a = 0, b = 0").pvalue, rel=1e-4
    )
    assert pooled.t_test("a = b").pvalue == pytest.approx(smaller.t_test("a = b").pvalue, rel=1e-4)
    assert 0 < smaller.predict({"a": None, "b": 1, "c": 3}).iloc[0] < 1


def test_a_pool_of_variances_alone_refuses_what_needs_covariances():
    pooled = pool([[1, 2], [1.1, 2.2]], [[1, 1], [1, 1]])
    assert pooled.t_test([1, 0]).effect == pytest.approx(1.05)
    for call in (lambda: pooled.t_test([1, -1]), lambda: pooled.wald_test(np.eye(2))):
        with pytest.raises(OptionError, match="only variances"):
            call()


def test_a_subgroup_that_the_imputations_knew(results, data):
    expected = [done.query("g == 'low'") for done in results.imputations]
    for subset in ("g == 'low'", data["g"] == "low", (data["g"] == "low").to_numpy()):
        assert_pools(results.refit("y ~ a + b", subset), "y ~ a + b", expected)


def test_a_subset_on_an_imputed_variable(results, tmp_path):
    with warns("pooled-subset"):
        ours = results.refit("y ~ a + b", "a > -0.5")
    ours.save(tmp_path / "fit")
    frames = [done.query("a > -0.5") for done in results.imputations]
    assert_pools(misslogit.load(tmp_path / "fit"), "y ~ a + b", frames)
    assert ours.nobs == round(np.mean([*map(len, frames)]))


def test_what_refit_warns_of_and_refuses(results):
    with warns("unknown-terms", r"made without a:b, I\(a \*\* 2\)"):
        results.refit("y ~ a * b + I(a ** 2)")
    with pytest.raises(FormulaError, match="auxiliary="):
        results.refit("y ~ a + note")
    with pytest.raises(FormulaError, match="outcome must stay"):
        results.refit("I(c > 3) ~ a")


def test_the_long_frame_has_every_column_and_row(results, data):
    long = results.completed(data)
    assert long.columns.tolist() == [*data.columns, "imputation"]
    second = long[long["imputation"] == 2].drop(columns="imputation")
    pd.testing.assert_frame_equal(second.mask(data.isna()), data)
    pd.testing.assert_frame_equal(
        second.dropna(subset="y").drop(columns="note"), results.imputations[1]
    )
    with pytest.raises(DataError, match="was fitted to"):
        results.completed(data.assign(a=data["b"]))


def test_imputations_from_elsewhere(results, data):
    formula, long = "y ~ a + b + g", results.completed(data)
    original = data.assign(imputation=0)
    shuffled = [done.sample(frac=1, random_state=k) for k, done in enumerate(results.imputations)]
    for frames in (results.imputations, shuffled, long, pd.concat([original, long])):
        ours = MICELogit.from_imputations(formula, frames)
        assert_pools(ours, formula, results.imputations)
    assert ours.patterns["rows"].tolist() == results.patterns["rows"].tolist()
    assert (ours.predict(data) - results.refit(formula).predict(data.drop(columns="c"))).abs().mean(
        skipna=False
    ) < 0.01


def test_bad_imputations_from_elsewhere(results, data):
    first, second = results.imputations[:2]
    for frames, message in [
        ([first, second[1:]], "same rows"),
        ([first, second.assign(y=1 - second["y"])], "outcome 'y' differs"),
        ([first, second.assign(a=blank(second["a"]))], "missing values of a"),
        (first, "column 'imputation'"),
    ]:
        with pytest.raises(DataError, match=message):
            MICELogit.from_imputations("y ~ a + b", frames)


def test_warnings_that_still_apply_survive_another_analysis(frame):
    frame.loc[frame["g"] == "low", "a"] = np.nan
    with quietly():
        results = fit("mice", frame, "y ~ a + g + c")
        larger = results.refit("y ~ a * c")
    with warns("never-observed"):
        results.refit(subset=np.ones(300, bool))
    with warns("never-observed"):
        MICELogit.from_imputations("y ~ a + g", [frame[["y", "a", "c", "g"]], *results.imputations])
    with warns("unknown-terms"):
        larger.refit(subset=np.ones(300, bool))
    with quietly():
        assert "never observed" not in " ".join(results.refit(subset="g != 'low'").notes)


def test_a_group_s_slope_needs_both_outcomes(frame):
    frame.loc[(frame["g"] == "low") & (frame["y"] == 1), "a"] = np.nan
    with warns("one-outcome", "one value of the outcome: 'a' where g = 'low'"):
        fit("mice", frame, "y ~ a * g")


def test_a_tipping_point_says_when_bounds_block_the_shift(frame):
    results = fit("mice", frame, bounds={"a": (-2, 2)})
    with warns("shift-held-back", "100% of them, so a shift of 6 is not"):
        diagnostics.tipping_point(results, "a", [0, 0.1, 6, 12])


def test_refit_keeps_the_knots_that_all_the_rows_gave(frame):
    df = 3
    formula = "y ~ ns(c, df) + a"
    first = MissLogit.from_formula(formula, frame, subset="c > 2", n_imputations=2).fit(rng=0)
    pd.testing.assert_series_equal(first.refit("y ~ a").refit(formula).params, first.params)
    df = 2
    with warns("unknown-terms"):
        assert len(first.refit(formula).params) == df + 2


def test_imputations_from_elsewhere_leave_out_a_frequency_of_zero():
    frame = make_frame(missing=0).assign(n=np.arange(300) % 2)
    ours = MICELogit.from_imputations("y ~ a", [frame, frame], freq_weights="n")
    np.testing.assert_allclose(ours.params, fit("cc", frame.query("n == 1"), "y ~ a").params)


def test_pool_does_not_take_the_keys_of_a_dict_for_estimates():
    with pytest.raises(DataError, match="not a dict"):
        pool({1: 0.5, 2: 0.6}, {1: 0.01, 2: 0.02})


def test_the_imputed_table_of_a_subset_that_lacks_a_level(frame):
    frame["g"] = blank(frame["g"], 30)
    with quietly():
        results = fit("mice", frame)
        kept = results.refit(subset=np.all([d["g"] != "high" for d in results.imputations], 0))
    assert diagnostics.imputed_table(kept).loc["g"].index.tolist() == ["low", "mid"]


@pytest.mark.parametrize("effect", [0, 2])
def test_selection_by_wald_does_not_depend_on_how_the_constant_is_coded(frame, effect):
    chances = 1.5 + frame["c"] - 3 - effect * (frame["g"] == "low")
    frame["y"] = (np.random.default_rng(1).logistic(size=300) < chances).astype(int)
    for formula in ("y ~ g + center(c)", "y ~ 0 + g + center(c)"):
        results = MissLogit.from_formula(formula, frame, "cc").fit(cov_type="HC0")
        assert (" g " in results.stepwise().model.formula) == bool(effect)


def test_selection_among_complete_cases_reports_the_rows_that_it_left_out(frame):
    results = fit("cc", frame).stepwise()
    assert f"{300 - results.nobs} (31.0%) lacked a variable of the starting" in tables.methods_text(
        results
    )


def test_what_needs_one_set_of_rows_refuses_a_subset_by_imputed_values(frame):
    with quietly():
        results = fit("mice", frame).refit(subset="a > 0")
    for task in (
        diagnostics.evaluate,
        lambda again: tables.baseline(frame, by=again),
        lambda again: diagnostics.tipping_point(again, "a"),
    ):
        with pytest.raises(OptionError, match="differs between imputations"):
            task(results)
