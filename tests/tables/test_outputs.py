"""Subgroups, the equation, the supplement, and words in place of code."""

import re
from types import SimpleNamespace

import docx
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy.special import expit, logit

from misslogit import Survey, diagnostics, pool, tables
from misslogit.exceptions import OptionError
from tests.helpers import QUICK, blank, fit, make_frame

HOSTILE = "<b>&_%=1"


def trial(n=600):
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"arm": rng.choice([*"CT"], n), "site": rng.choice([*"ABC"], n)})
    data = data.assign(
        old=rng.integers(2, size=n), age=rng.uniform(20, 80, n), t=rng.uniform(1, 2, n)
    )
    eta = (data["arm"] == "T") * data["old"] + np.sin(data["age"] / 15)
    return data.assign(y=1 * (rng.logistic(size=n) < eta - 0.5), income=rng.lognormal(10, 0.8, n))


def test_a_subgroup_without_adjustment_is_its_own_two_by_two_table():
    data = trial()
    found = fit("cc", data, "y ~ arm * site").subgroups("arm", "site").summary_frame()
    for site, rows in data.groupby("site"):
        counts, row = pd.crosstab(rows["arm"], rows["y"]), found.loc["site", site]
        assert row["estimate"] == pytest.approx(sm.stats.Table2x2(counts.to_numpy()).oddsratio)
        assert (row["events (T)"], row["rows (C)"]) == (counts.loc["T", 1], counts.loc["C"].sum())


def test_subgroups_are_never_crossed_and_the_table_of_odds_ratios_agrees():
    results = fit("cc", trial(), "y ~ arm * (site + old)")
    subgroups = results.subgroups("arm", ["site", "old"])
    found, table = subgroups.summary_frame(), tables.odds_ratios(results).to_frame()
    assert len(found) == 5
    assert not table["Variable"].str.contains("site = .*old = ").any()
    shown = table["OR (95% CI)"][table["Variable"] == "    T"]
    np.testing.assert_allclose(
        shown.str.split().str[0].astype(float), found["estimate"], atol=0.006
    )
    assert len(diagnostics.plot_forest(subgroups).get_yticks()) == 7


def test_a_lacking_interaction_is_added_and_the_imputations_are_made_again():
    data = trial()
    added = fit("cc", data, "y ~ arm + site + old").subgroups("arm", "old", scale="difference")
    direct = fit("cc", data, "y ~ arm * old + site").effects("arm", by="old")
    np.testing.assert_allclose(
        added.summary_frame()["estimate"], direct.summary_frame()["estimate"]
    )
    assert added.summary_frame()["interaction_pvalue"].iloc[0] == pytest.approx(
        direct.heterogeneity.pvalue
    )
    for lacking, options in ("old", {}), ("y", {"impute_outcome": True}):
        holed = data.assign(**{lacking: blank(data[lacking])})
        added = fit("mice", holed, "y ~ arm + old", **options).subgroups("arm", "old")
        direct = fit("mice", holed, "y ~ arm * old", **options).subgroups("arm", "old")
        pd.testing.assert_frame_equal(added.summary_frame(), direct.summary_frame())


def by_hand(table, row):
    """Only what is printed is used."""
    total = 0.0
    for text, coef in table.to_frame().iloc[:-1, :2].to_numpy():
        text = re.sub(r"\[(\w+) = ([A-Z])\]", r"(\1 == '\2')", text.removesuffix(" (offset)"))
        text = re.sub(r"log (\w+)", r"log(\1)", text)
        text = re.sub(r"(\((?:[^()]|\((?:[^()]|\([^()]*\))*\))*\))₊", r"max(\1, 0)", text)
        for old, new in zip("×−²³≥[]", ["*", "-", "**2", "**3", ">=", "(", ")"], strict=True):
            text = text.replace(old, new)
        total += float(coef) * eval(text, {"Intercept": 1, "log": np.log, **row})
    return expit(total)


@pytest.mark.parametrize(
    "formula",
    [
        "y ~ arm * rcs(age, 4) + offset(log(t))",
        "y ~ ns(log(income), df=3) + C(site, Sum) * arm",
        "y ~ bs(age, df=5) * old + I(t >= 1.5)",
        "y ~ 0 + site + poly(age, 2) + center(t) + I(income / 1000)",
    ],
)
def test_a_risk_by_hand_from_the_equation_is_the_prediction(formula):
    data = trial()
    results = fit("cc", data, formula)
    table = tables.equation(results)
    found = [by_hand(table, row) for row in data[:40].to_dict("records")]
    np.testing.assert_allclose(found, results.predict(data[:40]), atol=1e-4)
    example = re.search(r"with (.*), L is .* risk is (.*)\.", table.notes[1])
    row = {
        k: v if v.isalpha() else float(v) for k, v in re.findall(r"(\w+) = ([\w.]+)", example[1])
    }
    assert float(example[2]) == pytest.approx(results.predict(row).item(), abs=1e-4)


def test_labels_are_given_once_and_code_becomes_words():
    data = trial().assign(**{"BN+": np.arange(600) % 2})
    meta = SimpleNamespace(
        column_names_to_labels={"age": "Age", "income": "Income", "old": "Elderly", "t": None},
        variable_value_labels={"old": {0.0: "No", 1.0: "Yes"}},
    )
    formula = "y ~ old + I(age >= 60) + ns(log(t), df=2) + `BN+` + income"
    results = fit("cc", data, formula, labels=meta)
    rows = tables.odds_ratios(results).to_frame()["Variable"].str.strip().tolist()
    assert {"Elderly", "Yes", "Age ≥ 60", "BN+", "Income, per 10,000"} <= {*rows}
    text = tables.methods_text(results)
    assert "log t, as a natural spline with knots at" in text
    assert not re.search(r"\b[IQ]\(", text + "".join(rows))
    assert "  Yes" in tables.baseline(data, by=results).to_frame()["Characteristic"].tolist()
    assert diagnostics.plot_effects(results.risks("old")).get_yticklabels()[1].get_text() == "Yes"
    shown = tables.odds_ratios(results).to_frame().set_index("Variable")["OR (95% CI)"]
    expected = np.exp(10_000 * results.params["income"])
    assert float(shown["Income, per 10,000"].split()[0]) == pytest.approx(expected, abs=0.006)


def test_every_result_is_a_table_that_can_be_saved(tmp_path):
    results = fit("mice", make_frame(), "y ~ a + g", labels={"g": (HOSTILE, {"low": HOSTILE})})
    for each, cell in [
        (results.risks("g"), f"{results.risks('g').summary_frame().iloc[0, 0]:.2f}"),
        (results.effects("g"), HOSTILE),
        (results.get_margeff(), "g[T.low]"),
        (diagnostics.validate(results, 3, rng=0), "auc"),
        (diagnostics.tipping_point(results, "a", [0, 1]), f"{results.params['a']:.3f}"),
        (pool([[0.5], [0.7]], [[0.04], [0.04]]), "0.6000"),
    ]:
        each.save(tmp_path / "table.docx")
        (table,) = docx.Document(tmp_path / "table.docx").tables
        assert any(own.text.startswith(cell) for row in table.rows for own in row.cells)
        assert "<b>" not in each.as_table().as_html()


def test_table_one_from_the_imputations_averages_them():
    results = fit("mice", make_frame(), "y ~ a + g")
    table = tables.baseline(results, by="g", variables=["a"], medians=[]).to_frame()
    mean = np.mean([each["a"].mean() for each in results.imputations])
    assert table.columns[1] == "Overall (N = 300)"
    assert float(table.iloc[0, 1].split()[0]) == pytest.approx(mean, abs=0.006)
    assert len(table) == 1


@pytest.mark.slow
@pytest.mark.parametrize("method", QUICK)
def test_the_supplement_of_every_method(method, tmp_path):
    frame = make_frame()
    results = fit(
        method,
        frame if method == "em" else frame.assign(g=blank(frame["g"], 15)),
        labels={"a": HOSTILE},
    )
    imputes = method in ("mice", "pmm")
    others = {HOSTILE: diagnostics.tipping_point(results, "a", [0, 1])} if imputes else None
    supplement = tables.supplement(results, sensitivity=others)
    for name in "s.docx", "s.html":
        supplement.save(tmp_path / name)
    document, page = docx.Document(tmp_path / "s.docx"), (tmp_path / "s.html").read_text()
    assert len(document.inline_shapes) == page.count("<img") == 3 * imputes
    assert len(document.tables) == page.count("<table") >= 4
    assert document.tables[1].cell(2, 0).text == HOSTILE
    assert HOSTILE not in page


def test_a_predictor_is_scored_as_its_result_is():
    results, rows = fit("em", make_frame()), make_frame(seed=1)
    ours, theirs = (
        diagnostics.evaluate(each, rows).table for each in (results.predictor(), results)
    )
    pd.testing.assert_frame_equal(ours, theirs, atol=1e-6)


def test_a_weighted_calibration_line_is_that_of_a_survey():
    data = trial().assign(p=lambda d: expit(d["age"] / 50 - 1))
    found = diagnostics.calibration_line(data["y"], data["p"], weights=data["t"])
    line = fit("cc", data.assign(eta=logit(data["p"])), "y ~ eta", survey=Survey(weights="t"))
    expected = line.summary_frame().loc["eta", ["coef", "std err"]]
    np.testing.assert_allclose(found.loc["slope", ["coef", "std err"]], expected)


@pytest.mark.parametrize("name", ["roc_curve", "smooth_calibration", "decision_curve"])
def test_two_curves_get_two_colours_and_one_legend(name):
    data, ax = trial(), None
    for label, p in ("Age", expit(data["age"] / 50 - 1)), ("Time", data["t"] / 3):
        curve = getattr(diagnostics, name)(data["y"], p)
        ax = getattr(diagnostics, f"plot_{name}")(curve, label=label, ax=ax)
    (legend,) = ax.figure.legends
    assert [text.get_text()[:3] for text in legend.get_texts()[:2]] == ["Age", "Tim"]
    assert len({line.get_color() for line in legend.get_lines()[:2]}) == 2


def test_centres_are_named_and_a_basis_is_never_drawn():
    data = trial()
    left_out = diagnostics.cross_validate("y ~ age", data, ["mean"], groups="site", rng=0)
    labels = diagnostics.plot_cross_validation(left_out).get_yticklabels()
    assert sorted(text.get_text()[0] for text in labels) == [*"ABC"]
    comparison = diagnostics.compare([fit("cc", data, "y ~ old + ns(age, df=3)")])
    assert len(diagnostics.plot_comparison(comparison).get_yticks()) == 1
    with pytest.raises(OptionError, match="not odds ratios of anything"):
        diagnostics.plot_comparison(comparison, terms="ns(age, df=3)[0]")


@pytest.mark.parametrize(("origin", "span"), [(2000, 20), (1.7e9, 6e5), (-500, 3)])
@pytest.mark.parametrize(
    "right", ["bs(t, df=6)", "poly(t, 4)", "rcs(t, 5) * x", "cr(t, df=4) - 1", "t + I(t**2)"]
)
def test_the_printed_digits_give_the_risks_far_from_zero(right, origin, span):
    rng = np.random.default_rng(0)
    share, x = rng.random(1500), rng.normal(size=1500)
    data = pd.DataFrame({"t": origin + span * share, "x": x})
    data["y"] = rng.logistic(size=1500) < np.cos(7 * share)
    results, eta = fit("cc", data, f"y ~ {right}"), 0.0
    for term, coef in tables.equation(results).to_frame().iloc[:-1, :2].to_numpy():
        code = re.sub(r"\(([^()]*)\)₊", r"np.maximum(\1, 0)", term)
        for printed, python in {"−": "-", "²": "**2", "³": "**3", "^": "**", "×": "*"}.items():
            code = code.replace(printed, python)
        eta += float(coef) * eval(code, {"np": np, "Intercept": 1.0, **data})
    np.testing.assert_allclose(1 / (1 + np.exp(-eta)), results.predict(), atol=2e-5)
