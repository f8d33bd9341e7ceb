"""The figures in a paper's tables, against statsmodels, pandas and sums by hand."""

import re

import numpy as np
import pytest
import statsmodels.formula.api as smf

from misslogit import MICELogit, MissLogit, Survey, tables
from misslogit.exceptions import DataError, OptionError
from tests.helpers import FORMULA, blank, fit, make_frame, warns


def cells(table):
    frame = table.to_frame()
    return frame.set_index(frame.iloc[:, 0].str.strip())


def interval(results, name):
    ratio, (low, high) = np.exp(results.params[name]), np.exp(results.conf_int().loc[name])
    return f"{ratio:.2f} ({low:.2f} to {high:.2f})"


def test_crude_and_adjusted_odds_ratios_are_statsmodels():
    data = make_frame(missing=0)
    table = cells(tables.odds_ratios(fit("cc", data), crude=True, labels={"g": "Group"}))
    crude, adjusted = (smf.logit(f, data).fit(disp=False) for f in ("y ~ g", FORMULA))
    assert table.loc["low", "Crude OR (95% CI)"] == interval(crude, "g[T.low]")
    assert table.loc["low", "Adjusted OR (95% CI)"] == interval(adjusted, "g[T.low]")
    assert table.loc["high", "Adjusted OR (95% CI)"] == "1 (reference)"
    whole = adjusted.wald_test_terms(scalar=True).table.loc["g", "pvalue"]
    assert (table.loc["Group", "p"], table.loc["low", "p"]) == (f"{whole:.3f}", "")
    low = data.loc[data["g"] == "low", "y"]
    assert table.loc["low", ["Events", "N"]].tolist() == [str(low.sum()), str(len(low))]
    assert table.loc["a, per unit", "Crude p"] == "<0.001"


def test_an_interaction_is_shown_in_each_group_and_a_spline_at_values():
    data = make_frame(600, missing=0)
    results = fit("cc", data, "y ~ a * g + ns(b, 3)")
    table = cells(tables.odds_ratios(results))
    assert not table.index.str.contains(r"\[|ns\(").any()
    moved = smf.logit("y ~ a * C(g, Treatment('low'))", data).fit(disp=False)
    simple = cells(tables.odds_ratios(fit("cc", data, "y ~ a * g")))
    assert simple.loc["g = low", "OR (95% CI)"] == interval(moved, "a")
    curve = table.iloc[table.index.get_loc("b") + 1 :][:5]["OR (95% CI)"]
    assert curve.iloc[2] == "1 (reference)"
    values = curve.index.astype(float)[[2, 0]]
    expected = results.effects("b", values=values, scale="conditional_odds_ratio").summary_frame()
    assert curve.iloc[0].startswith(f"{expected['estimate'].item():.2f} (")


def test_methods_side_by_side_keep_their_own_counts_and_footnotes(frame):
    table = tables.odds_ratios({"Complete": fit("cc", frame), "Imputed": fit("mice", frame)})
    counts = cells(table).loc["c, per unit"].filter(regex=r"\bN$")
    assert counts.tolist() == [str(len(frame.dropna())), "300"]
    assert "complete cases" in table.notes[-2]
    assert "3 imputations" in table.notes[-1]


def test_a_probit_has_no_odds_ratios(frame):
    with pytest.raises(OptionError, match="logit"):
        tables.odds_ratios(fit("cc", frame, link="probit"))


def test_baseline_has_pandas_figures(frame):
    frame["g"] = blank(frame["g"])
    table = cells(tables.baseline(frame, by="y", medians=["c"]))
    events, others = frame[frame["y"] == 1], frame[frame["y"] == 0]
    column = table[f"y = 1 (N = {len(events)})"]
    assert column["a, mean (SD)"] == f"{events['a'].mean():.2f} ({events['a'].std():.2f})"
    quartiles = events["c"].quantile([0.5, 0.25, 0.75])
    assert column["c, median (IQR)"] == "{:.2f} ({:.2f} to {:.2f})".format(*quartiles)
    low = (events["g"] == "low").sum()
    assert column["low"] == f"{low} ({100 * low / events['g'].count():.1f})"
    assert column["Missing, n"].tolist() == events[["a", "b", "g"]].isna().sum().map(str).tolist()
    spread = np.sqrt((events["a"].var() + others["a"].var()) / 2)
    gap = abs(events["a"].mean() - others["a"].mean())
    assert table.loc["a, mean (SD)", "SMD"] == f"{gap / spread:.2f}"


def test_a_result_brings_its_weights_to_the_baseline(frame):
    frame["w"] = np.where(frame["c"] > 3, 9.0, 1.0)
    results = fit("cc", frame, survey=Survey(weights="w"))
    table, whole = cells(tables.baseline(frame, by=results, medians=[])), frame.dropna()
    column = table[f"Complete (N = {len(whole)})"]
    assert column["c, mean (SD)"].startswith(f"{np.average(whole['c'], weights=whole['w']):.2f} (")
    low = whole["g"] == "low"
    assert column["low"] == f"{low.sum()} ({100 * np.average(low, weights=whole['w']):.1f})"
    with pytest.raises(DataError, match="same rows"):
        tables.baseline(frame[1:], by=results)


def test_an_identifier_is_left_out_of_the_baseline_with_a_warning(frame):
    with warns("left-out-of-table", "'id'"):
        table = tables.baseline(frame.assign(id=[f"p{k}" for k in range(300)]))
    assert "p1" not in table.as_text()


def test_the_methods_text_states_the_fit_s_own_facts(frame):
    frame["y"] = frame["y"].mask(frame.index < 6)
    options = {"auxiliary": ["b"], "delta": {"a": 0.5}, "n_imputations": 4, "n_iter": 1}
    results = MissLogit.from_formula("y ~ a * g", frame, **options).fit(rng=0)
    text, lacking = tables.methods_text(results, labels={"a": "age"}), frame["a"][6:].isna().sum()
    for fact in ("6 (2.0%) had no outcome", f"age in {lacking} (", "4 imputations", "(age +0.5)"):
        assert fact in text
    assert "(age +0.5)" in " ".join(
        tables.odds_ratios(results, labels={"a": "age"}).as_text().split()
    )
    assert "auxiliary variable b" in text
    assert "preserved the interactions" in text
    assert "did not fully" in tables.methods_text(fit("pmm", make_frame(), "y ~ a * g"))


def test_the_summary_shows_events_and_references_and_no_zero_p_value(frame):
    text = str(fit("cc", frame, "y ~ a + g").summary())
    assert "g = high" in text
    assert "<0.001" in text
    assert "0.000" not in text
    assert re.search(rf"Events: +{frame.dropna(subset='a')['y'].sum()}\n", text)


@pytest.mark.parametrize("formula", ["y ~ g + g:a", "y ~ 0 + g + g:a", "y ~ C(g, Sum) * a"])
def test_p_values_do_not_depend_on_the_coding(formula):
    data = make_frame(missing=0)
    table, plain = cells(tables.odds_ratios(fit("cc", data, formula))), smf.logit("y ~ g * a", data)
    both = plain.fit(disp=False).wald_test_terms(combine_terms=["g"], scalar=True).table["pvalue"]
    assert table.loc["Interaction with a", "p"] == f"{both['g:a']:.3f}"
    assert table.loc["g", "p"] == f"{both.iloc[-1]:.3f}"


def test_terms_that_share_a_variable_are_refused(frame):
    with pytest.raises(OptionError, match=r"I\(a \* c\) both change with a"):
        tables.odds_ratios(fit("cc", frame, "y ~ a + c + I(a * c)"))


def test_a_subset_without_the_reference_level_gets_another(frame):
    with warns("aliased"):
        results = fit("mice", frame, "y ~ g * a").refit("y ~ g", subset="g != 'high'")
    table = cells(tables.odds_ratios(results))["OR (95% CI)"]
    direct = smf.logit("y ~ g", frame.query("g != 'high'")).fit(disp=False)
    assert table.index.tolist() == ["g", "low", "mid"]
    assert table["mid"].startswith(f"{np.exp(direct.params.iloc[1]):.2f} (")


def test_a_subset_of_imputed_values_has_average_counts(frame):
    whole = fit("mice", frame)
    with warns("pooled-subset"):
        results = whole.refit("y ~ g", subset="a > 0.5")
    events = np.mean([each.query("a > 0.5")["y"].sum() for each in whole.imputations])
    table = tables.odds_ratios(results)
    assert f"on average {results.nobs} observations, {events:.0f} events" in table.notes[-1]
    assert set(table.to_frame()["N"]) == {""}
    assert "were complete" not in tables.methods_text(results)


def test_the_methods_text_reports_every_step(frame):
    assert "indicator" in tables.methods_text(fit("mice", frame, indicators=True))
    assert "Stepwise" in tables.methods_text(fit("em", frame).stepwise())
    external = MICELogit.from_imputations(FORMULA, fit("mice", frame).imputations)
    assert "may be too low" in tables.methods_text(external)
    frame["unit"] = np.arange(300) // 6
    frame["size"] = blank(np.sin(frame["unit"]))
    assert "size in 43 row" in tables.methods_text(fit("mice", frame, "y ~ size", groups="unit"))


def test_a_subset_counts_only_its_own_missing_outcomes_and_levels(frame):
    data = frame.assign(y=frame["y"].mask(frame.index < 40))
    inside = data["g"] != "low"
    results = MissLogit.from_formula("y ~ a", data, "mean", subset=inside).fit()
    text, unknown = tables.methods_text(results), int(inside[:40].sum())
    assert f"records, {unknown} (" in text
    assert f"A further {(~inside).sum()} were outside" in text
    rows = tables.baseline(data, variables=["g"], subset=inside).as_text()
    assert "mid" in rows
    assert "low" not in rows


def test_a_label_can_give_the_unit(frame):
    results = MissLogit.from_formula("y ~ I(a / 10) + b", frame, "cc").fit()
    text = tables.odds_ratios(results, labels={"I(a / 10)": "Waist, per 10 cm"}).as_text()
    assert text.count("per unit") == text.count("Waist, per 10 cm") == 1


def test_the_methods_name_only_the_curves_of_this_analysis(frame):
    model = MissLogit.from_formula("y ~ I(a / 10) * g + b", frame, n_imputations=2, n_iter=1)
    results = model.fit(rng=0)
    assert "of the analysis (a / 10 × g)." in tables.methods_text(results)
    assert "interactions" not in tables.methods_text(results.refit("y ~ I(a / 10) + g"))


def test_whole_numbers_can_have_fractional_quartiles():
    table = tables.baseline({"x": [100, 201, 302, 900]}, medians=["x"])
    assert "251.5 (175.8 to 451.5)" in table.as_text()


def test_labels_reach_terms_however_they_are_spaced(frame):
    results = MissLogit.from_formula("y ~ I(a/10) + log(c)", frame, "cc").fit()
    labels = {"I(a/10)": "Age, per decade", "c": "Copper"}
    text = tables.odds_ratios(results, labels=labels).as_text()
    assert "Age, per decade" in text
    assert "log Copper" in text
    assert "terms Age, per decade; log Copper." in tables.methods_text(results, labels=labels)
