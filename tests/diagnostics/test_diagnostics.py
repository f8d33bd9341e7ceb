"""The tables before and after a fit."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from scipy.special import expit
from sklearn import metrics

from misslogit import MICELogit, MissLogit, diagnostics
from misslogit.data.patterns import pattern_label, pattern_variables
from misslogit.exceptions import ConvergenceWarning, DataError, OptionError
from tests.helpers import FORMULA, blank, fit, make_frame, predict, reference, warns


def test_tables_of_missing_values():
    frame = pd.DataFrame(
        {
            "a": [1, -9, 3, 4, np.nan],
            "b": ["x", " ", "y", None, "x"],
            "when": pd.to_datetime(["2020-01-01"] * 5),
        }
    )
    table = diagnostics.pattern_table(frame, na_values=-9)
    assert table["rows"].to_dict() == {"complete": 2, "b": 1, "a": 1, "a, b": 1}
    assert table["coverage"].tolist() == [0.4, 0.6, 0.8, 1.0]
    assert diagnostics.variable_table(frame).loc["b"].tolist() == [2, 0.4, 2]
    summary = diagnostics.missingness_summary(frame, na_values=-9).iloc[0]
    assert summary[["patterns", "coverage_3", "coverage_10"]].tolist() == [4, 0.8, 1]


@given(st.lists(st.text("ab,' \"\\") | st.just("complete"), max_size=4, unique=True))
def test_a_label_determines_its_variables(names):
    assert pattern_variables(pattern_label(names, np.ones(len(names), bool))) == names


def test_little_matches_naniar_on_airquality():
    test = diagnostics.little_test(reference("calibration")["airquality"])
    assert (round(test.statistic, 3), test.df, round(test.pvalue, 5)) == (35.106, 14, 0.00142)


@pytest.mark.slow
def test_little_holds_its_level_and_has_power():
    pvalues = [
        diagnostics.little_test(make_frame(seed=seed).drop(columns="c")).pvalue
        for seed in range(300)
    ]
    assert np.mean(np.array(pvalues) < 0.05) == pytest.approx(0.05, abs=0.03)
    assert stats.kstest(pvalues, "uniform").pvalue > 0.01
    frame = make_frame()
    assert diagnostics.little_test(frame.assign(a=frame["a"].mask(frame["c"] > 4))).pvalue < 1e-4
    with pytest.raises(DataError, match="needs missing values"):
        diagnostics.little_test(frame.dropna())
    with pytest.raises(DataError, match="determine twice"):
        diagnostics.little_test(frame.assign(twice=2 * frame["c"]))


def test_evaluate_matches_scikit_learn(method, frame):
    results, test = fit(method, frame), make_frame(400, seed=1)
    test.loc[:4, "y"] = np.nan
    evaluation, p = diagnostics.evaluate(results, test), predict(results, test)
    groups = {"(overall)": test["y"].notna() & p.notna()}
    if method != "cc":
        groups["a"] = groups["(overall)"] & test["a"].isna() & test["b"].notna()
    for label, rows in groups.items():
        y, row = test["y"][rows], evaluation.table.loc[label]
        assert row["auc"] == pytest.approx(metrics.roc_auc_score(y, p[rows]))
        assert row["brier"] == pytest.approx(metrics.brier_score_loss(y, p[rows]))
        assert row["log_loss"] == pytest.approx(metrics.log_loss(y, p[rows]))
        assert row["misclassification"] == pytest.approx(metrics.zero_one_loss(y, p[rows] >= 0.5))
    assert not evaluation.in_sample
    assert "5 row(s) have no outcome" in repr(evaluation)


def test_evaluate_says_when_it_is_in_sample(frame):
    results = fit("mean", frame)
    for rows in (None, frame, frame.sample(100, random_state=0).reset_index(drop=True)):
        assert "In-sample" in repr(diagnostics.evaluate(results, rows))
    coarse = fit("mean", frame[:200], "y ~ g")
    assert diagnostics.evaluate(coarse, frame[:200]).in_sample
    assert not diagnostics.evaluate(coarse, frame[200:]).in_sample


def test_a_bad_pattern_stands_out_and_one_class_has_no_auc():
    results, test = fit("em", make_frame(3000), "y ~ a + b + log(c) + g"), make_frame(3000, seed=1)
    test.loc[test["a"].isna() & test["b"].isna(), "y"] = 1
    table = diagnostics.evaluate(results, test).by_pattern
    assert table.index[table["miscalibrated"]].tolist() == ["a, b"]
    assert table["auc"].isna().tolist() == [False, False, False, True]


def test_compare(frame):
    fits = [fit("cc", frame), fit("mice", frame, "y ~ a + `b`")]
    comparison = diagnostics.compare(fits, exponentiate=True)
    np.testing.assert_allclose(
        comparison.table.loc["mice", "ci_upper"], np.exp(fits[1].conf_int()[1])
    )
    cells = comparison.side_by_side()
    assert cells.loc["a", "cc"].startswith(f"{np.exp(fits[0].params['a']):.3f} (")
    assert cells.loc["c", "mice"] == ""
    assert "&lt;b&gt;" in diagnostics.compare({"<b>": fits[0]})._repr_html_()
    with pytest.raises(OptionError, match="pattern_results"):
        diagnostics.compare([fit("pbp", frame)])


def test_cross_validation_reports_failures_and_survives_rare_levels(frame):
    frame.loc[:1, "g"] = ["rare", "rarer"]
    methods = ["cc", "mean", {"method": "mean", "penalty": 1e6}, "em"]
    validation = diagnostics.cross_validate(FORMULA, frame, methods, rng=0)
    table, scores = validation.table, validation.scores
    assert len(scores) == 60
    assert table["failure"].map(bool).tolist() == [True, False, False, False]
    assert table.loc["cc", ["auc", "brier"]].isna().all()
    assert "no prediction" in repr(validation)
    briers = scores.pivot(index="split", columns="method", values="brier")
    gaps = briers["mean(penalty=1000000.0)"] - briers[table["brier"].idxmin()]
    inflation = np.sqrt(1 + 15 * 60 / 240)
    expected = 2 * stats.t.sf(stats.ttest_1samp(gaps, 0).statistic / inflation, 14)
    assert table.loc["mean(penalty=1000000.0)", "brier_p"] == pytest.approx(expected)
    assert table.loc["mean", "brier_se"] == pytest.approx(briers["mean"].sem() * inflation)
    alone = diagnostics.cross_validate(FORMULA, frame, ["mean"], rng=0)
    assert alone.scores["brier"].tolist() == briers["mean"].tolist()


def test_cross_validation_does_not_leak_the_outcome():
    rng = np.random.default_rng(0)
    frame = (
        pd.DataFrame(rng.normal(size=(200, 12))).add_prefix("x").mask(rng.random((200, 12)) < 0.5)
    )
    frame["y"] = rng.integers(2, size=200)
    table = diagnostics.cross_validate("y ~ .", frame, "MICE.2.Y.IMP", n_splits=8, rng=0).table
    assert table["auc"].iloc[0] == pytest.approx(0.5, abs=0.1)
    with pytest.raises(OptionError, match="no option 'fil'"):
        diagnostics.cross_validate("y ~ .", frame, [{"method": "mean", "fil": 0}])


def test_rhat_tells_mixing_from_stuck_chains(frame):
    mixed = MICELogit.from_formula(FORMULA, frame, n_iter=20).fit(rng=0)
    assert diagnostics.rhat(mixed).to_numpy().max() < 1.1
    last = mixed.traces.query("variable == 'a' and iteration > 10").groupby("chain")["mean"]
    expected = np.sqrt(0.9 + last.mean().var() / last.var().mean())
    assert diagnostics.rhat(mixed).loc["a", "mean"] == pytest.approx(expected)
    frame["total"] = frame["a"] + frame["c"] + np.random.default_rng(1).normal(size=300)
    frame["rest"] = frame["total"] - frame["a"] + 0.05 * np.sin(np.arange(300))
    model = MICELogit.from_formula("y ~ a", frame, imputer="norm", auxiliary=["total", "rest"])
    with pytest.warns(ConvergenceWarning, match="have not mixed for a"):
        stuck = model.fit(rng=0)
    assert mixed.converged
    assert not stuck.converged
    assert diagnostics.rhat(stuck).loc["a", "mean"] > 1.5
    assert diagnostics.rhat(fit("saem", make_frame()))["rhat"].between(0.95, 1.5).all()
    with pytest.raises(OptionError, match="'mice' or 'saem'"):
        diagnostics.rhat(fit("mean", frame))


@pytest.mark.parametrize("name", ["mice", "saem"])
def test_observed_against_imputed(name):
    frame = make_frame(1000, missing=0)
    frame = frame.assign(a=frame["a"].mask(frame["c"] > 4), g=blank(frame["g"]))
    with warns("never-observed", "'a' is never observed where c > 3.9"):
        table = diagnostics.imputed_table(fit(name, frame, "y ~ a + log(c) + g"))
    np.testing.assert_allclose(table.groupby("variable")[["observed", "imputed"]].sum(), 1)
    shares = frame["g"].value_counts(normalize=True)
    np.testing.assert_allclose(table.loc["g", "observed"][shares.index], shares)
    middle = (table.loc["a", "left"] + table.loc["a", "right"]) / 2
    assert middle @ table.loc["a", "imputed"] > middle @ table.loc["a", "observed"] + 1


def test_tipping_point():
    frame = make_frame(600)
    frame["b"] = frame["b"].mask((frame["y"] == 1) & (np.arange(600) % 2 == 0))
    results = fit("mice", frame)
    tipping = diagnostics.tipping_point(results, "b", [2, 0, 0.25, 0.5, 1])
    assert tipping.table.loc[0, "coef"] == results.params["b"]
    assert tipping.table.loc[2, "coef"] == fit("mice", frame, delta={"b": 2}).params["b"]
    assert tipping.table["coef"].is_monotonic_increasing
    crossing = np.interp(tipping.points[0], tipping.table.index, tipping.table["ci_upper"])
    assert crossing == pytest.approx(0, abs=1e-12)
    assert "by MICE" in repr(diagnostics.tipping_point(fit("em", frame), "b", [0], term="a"))
    with pytest.raises(OptionError, match="no missing value"):
        diagnostics.tipping_point(results, "c")


def test_copies_of_rows_in_a_cluster_do_not_narrow_the_interval_of_a_high_auc():
    rng = np.random.default_rng(3)
    x = rng.normal(size=40)
    data = pd.DataFrame({"x": x, "y": (rng.random(40) < expit(3.5 * x)) * 1, "unit": range(40)})
    single = diagnostics.evaluate(fit("cc", data, "y ~ x")).overall
    copied = diagnostics.evaluate(fit("cc", pd.concat([data] * 10), "y ~ x", groups="unit")).overall
    assert copied["auc_lower"] == pytest.approx(single["auc_lower"], abs=0.01)


@pytest.mark.parametrize("name", ["variable_table", "pattern_table", "missingness_summary"])
def test_descriptions_warn_of_codes_that_they_count_as_observed(frame, name):
    first, describe = np.arange(len(frame)) < 30, getattr(diagnostics, name)
    raw = frame.assign(day=pd.Timestamp("2020-01-01"))
    for coded in (frame["a"].mask(first, 999), frame["a"].astype(object).mask(first, ".")):
        with warns("counted-as-observed", r"'a' .*pass na_values=\S.*[]}]\.$"):
            describe(raw.assign(a=coded))
        found = describe(raw.assign(a=coded), na_values=[999, "."])
        pd.testing.assert_frame_equal(found, describe(raw.assign(a=frame["a"].mask(first))))


def test_rows_that_agree_by_chance_are_not_in_sample():
    rng = np.random.default_rng(0)
    x = np.where(rng.random(2000) < 0.08, rng.integers(15, size=2000), rng.uniform(0, 15, 2000))
    data = pd.DataFrame({"y": rng.integers(2, size=2000), "x": x})
    results = MissLogit.from_formula("y ~ x", data[:700], method="cc").fit()
    assert "In-sample" not in str(diagnostics.evaluate(results, data[700:]).notes)
    assert "In-sample: 100%" in str(diagnostics.evaluate(results, data[:300]).notes)


def test_a_shift_that_is_held_back_or_impossible_is_reported(frame):
    data = frame.assign(a=np.exp(frame["a"]))
    options = {"delta": {"a": -1.0}, "n_imputations": 2, "n_iter": 2}
    with warns("shift-held-back", r"holds back \d+% of them"):
        MissLogit.from_formula("y ~ log(a)", data, **options).fit(rng=0)
    notes = MissLogit.from_formula("y ~ a", data, **options).fit(rng=0).notes
    assert "of the imputed values of a negative" in " ".join(notes)
