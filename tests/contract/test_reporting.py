"""Every count that is printed is the data's, and every interval agrees with its p-value."""

import re

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.special import expit

from misslogit import MICELogit, MissLogit, Survey, tables
from misslogit.exceptions import OptionError
from misslogit.results import CoefficientResults
from tests.helpers import fit, make_frame, quietly, warns

ROWS = np.arange(300)
DESIGNS = {
    "plain": {},
    "clusters": {"groups": "unit"},
    "weights": {"survey": Survey(weights="w")},
    "survey": {"survey": Survey(weights="w", strata="stratum", psu="unit")},
    "frequencies": {"freq_weights": "times"},
}


def flat(thing):
    return " ".join(str(thing).split())


def number(pattern, text):
    """The count that a text gives, or 0 if it gives none."""
    found = re.search(pattern.replace("#", r"(\d[\d,]*)"), text)
    return int(found[1].replace(",", "")) if found else 0


def study(seed, lost):
    rng = np.random.default_rng(seed)
    data = make_frame(seed=seed).assign(unit=ROWS // 15, stratum=ROWS // 60, times=1 + ROWS % 2)
    data["w"] = rng.uniform(1, 3, 300) * (ROWS % 41 > 0)
    data["site"] = pd.Series(rng.choice(["in", "out"], 300, p=[0.85, 0.15])).mask(ROWS % 19 == 0)
    return data.assign(y=data["y"].mask(rng.random(300) < lost))


@settings(max_examples=40)
@given(
    st.integers(0, 10**6),
    st.sampled_from(["cc", "mean", "mice", "pmm", "em", "pbp", "shrunk"]),
    st.sampled_from(list(DESIGNS)),
    st.sampled_from([None, "site != 'out'"]),
    st.sampled_from([0.0, 0.2]),
    st.sampled_from([None, "stepwise", "refit", "import"]),
)
@quietly()
def test_every_count_is_that_of_the_data(seed, method, design, subset, lost, step):
    data, options = study(seed, lost), {**DESIGNS[design], "subset": subset}
    results = fit(method, data, **options)
    undecided = data["site"].isna() & bool(subset)
    outside = (data["site"] == "out") & bool(subset)
    weightless = ~undecided & ~outside & (data["w"] == 0) & ("survey" in options)
    no_outcome = ~undecided & ~outside & ~weightless & data["y"].isna()
    kept = ~(undecided | outside | weightless | no_outcome)
    complete, unselected = data[["a", "b"]].notna().all(axis=1), kept & False
    imputed = method in ("mice", "pmm")
    if step == "stepwise" and isinstance(results, CoefficientResults):
        results = results.stepwise("aic", keep=["a", "b"])
        unselected = kept & ~complete & (method == "cc")
    elif step == "refit" and imputed:
        results = results.refit("y ~ a + b", subset="c < 4")
        outside |= kept & (data["c"] >= 4)
    elif step == "import" and imputed and design != "frequencies":
        long = pd.concat([data.assign(imputation=0), results.completed(data)])
        shuffled = long.sample(frac=1, random_state=0, ignore_index=True)
        results = MICELogit.from_imputations("y ~ a + b + c + g", shuffled, **options)
    kept &= ~outside & ~unselected
    people = data["times"] if design == "frequencies" else pd.Series(1, data.index)
    used = kept & (complete | (method != "cc"))
    size, events = people[used].sum(), (people * data["y"])[used].sum()

    summary, paragraph = flat(results.summary()), tables.methods_text(results)
    assert results.nobs == number("No. Observations: #", summary) == size
    assert number("Events: #", summary) == events
    assert number("Incomplete rows: #", summary) == people[kept & ~complete].sum()
    assert number(r"# \(\S+\) lacked at least one", paragraph) == people[kept & ~complete].sum()
    assert (
        number(r"a in #", paragraph.replace("of a in", "")) == people[kept & data["a"].isna()].sum()
    )
    papers, summaries = [paragraph], [summary]
    if isinstance(results, CoefficientResults):
        table = tables.odds_ratios(results, crude=True)
        papers.append(flat(table))
        summaries.append(flat(results.risks("a", [0]).summary()))
        assert number("# observations, [\\d,]+ events", papers[1]) == size
        assert number("observations, # events", papers[1]) == events
        frame = results.summary_frame()
        assert ((frame["ci_lower"] * frame["ci_upper"] > 0) == (frame.iloc[:, 3] < 0.05)).all()
        cells = table.to_frame()
        own = cells[cells.iloc[:, 0] == "a, per unit"].iloc[0]
        assert int(own["N"]) == people[used & data["a"].notna()].sum()
        assert own.iloc[-1] == "<0.001" or abs(float(own.iloc[-1]) - results.pvalues["a"]) < 6e-4
        assert results.wald_test("a = 0").pvalue == pytest.approx(results.pvalues["a"], abs=1e-9)
    for rows, in_paper, in_summary in [
        (no_outcome, "had no outcome", "were dropped because their outcome"),
        (outside, "were outside the subset", "are outside the subset"),
        (undecided, "lacked a value that defines", "were dropped because a value"),
        (weightless, "had a weight", "have a weight"),
        (unselected, "lacked a variable of the starting", "were dropped because they lack"),
    ]:
        assert {number(rf"# (?:\(\S+\) )?{in_paper}", text) for text in papers} == {rows.sum()}
        assert {number(f"# of 300 rows {in_summary}", text) for text in summaries} == {rows.sum()}


def dropout(n=1500, explained=True):
    rng = np.random.default_rng(0)
    arm, early = rng.integers(2, size=n), rng.normal(size=n)
    lost = rng.random(n) < (expit(-1 + arm) if explained else 0.3)
    return pd.DataFrame(
        {"y": np.where(lost, np.nan, rng.random(n) < 0.4), "arm": arm, "early": early}
    )


def test_dropped_outcomes_warn_if_the_rows_differ(method):
    with warns("outcomes-dropped") as caught:
        fit(method, dropout(), "y ~ arm + early")
    assert [each.message.codes for each in caught] == [("outcomes-dropped",)]


def test_dropped_outcomes_warn_of_an_idle_auxiliary_and_not_otherwise():
    data = dropout(explained=False)
    assert not fit("mice", data, "y ~ arm").notes
    with warns("outcomes-dropped"):
        results = fit("mice", data, "y ~ arm", auxiliary=["early"])
    lost = data["y"].isna().sum()
    assert "Rubin" not in str(results.summary()) + tables.methods_text(results)
    assert "were complete" not in flat(tables.odds_ratios(results))
    assert "over all rows" not in flat(results.risks("arm"))
    assert f"Incomplete (N = {lost})" in tables.baseline(data, by=results).to_frame().columns


@pytest.mark.parametrize("design", DESIGNS)
@quietly()
def test_with_nothing_imputed_the_default_is_the_ordinary_fit(design):
    data = study(0, 0)
    ours = fit("mice", data, "y ~ c + g", auxiliary=["a"], **DESIGNS[design])
    plain = fit("cc", data, "y ~ c + g", **DESIGNS[design])
    np.testing.assert_allclose(ours.summary_frame().iloc[:, :6], plain.summary_frame(), rtol=1e-7)
    assert not ours.fmi.any()
    for read in (
        lambda r: r.wald_test_terms().table["pvalue"],
        lambda r: r.effects("g").summary_frame(),
        lambda r: r.get_prediction(data.head()).summary_frame(),
    ):
        np.testing.assert_allclose(read(ours), read(plain), rtol=1e-6)


@quietly()
def test_the_paragraph_names_only_the_parts_that_a_design_has():
    text = tables.methods_text(fit("mice", study(0, 0), **DESIGNS["weights"]))
    assert "the survey's weights." in text
    assert "strata" not in text
    assert "units" not in text


@pytest.mark.parametrize("survey", [None, Survey(weights="w")])
def test_a_constant_has_no_standardised_difference(survey):
    table = tables.baseline(study(0, 0).assign(dose=0.1), "g", variables=["dose"], survey=survey)
    assert table.to_frame().iloc[0, [1, -1]].tolist() == ["0.1 (0.0)", "0.00"]


@pytest.mark.parametrize("method", ["em", "saem"])
def test_a_crude_odds_ratio_remembers_what_made_the_values_missing(method):
    rng, n = np.random.default_rng(0), 8000
    z = rng.normal(size=n)
    full = pd.DataFrame(
        {"y": rng.random(n) < expit(1.5 * z), "x": 0.6 * z + 0.8 * rng.normal(size=n), "z": z}
    )
    gaps = full.assign(x=full["x"].mask(rng.random(n) < expit(2.5 * z)))

    def crude(results):
        cells = tables.odds_ratios(results, crude=True).to_frame().iloc[[0, -1], 3]
        return np.log([[*map(float, re.findall(r"[\d.]+", cell))] for cell in cells])

    found, whole = crude(fit(method, gaps, "y ~ x + z")), crude(fit("cc", full, "y ~ x + z"))
    by_mice = crude(
        MissLogit.from_formula("y ~ x + z", gaps, imputer="norm", n_imputations=60).fit(rng=0)
    )
    assert found[0, 1] < whole[0, 0] < found[0, 2]
    assert np.ptp(found[0]) == pytest.approx(np.ptp(by_mice[0]), rel=0.2)
    np.testing.assert_array_equal(found[1], whole[1])


def test_groups_outside_the_formula_are_refused_unless_they_regroup_it(frame):
    results = fit("mice", frame.assign(big=frame["c"] > 3), "y ~ a + c", auxiliary=["g", "big"])
    with pytest.raises(OptionError, match=r"by='g' is not in the formula.*a \* g"):
        results.risks("a", [0], by="g")
    assert len(results.risks("a", [0], by="big").summary_frame()) == 2


@pytest.mark.parametrize(
    "column",
    [
        lambda d: d["c"] ** 2,
        lambda d: ((d["c"] - 3) ** 2).round(2),
        lambda d: np.log(d["c"]).round(3),
        lambda d: pd.qcut(d["c"], 3, labels=[*"xyz"]),
        lambda d: d["c"] * d["b"],
        lambda d: d["c"] * (d["g"] == "low"),
        lambda d: d["size"] / d["c"] ** 2,
    ],
)
@pytest.mark.parametrize("rounded", [False, True])
@quietly()
def test_a_variable_is_not_moved_without_what_was_computed_from_it(frame, column, rounded):
    data = frame.assign(size=np.random.default_rng(1).uniform(1, 2, 300))
    data["c"] = data["c"].round(1) if rounded else data["c"]
    results = fit("cc", data.assign(u=column(data)), "y ~ a + b + c + g + size + u")
    with pytest.raises(OptionError, match=r"'c' cannot change while .*u.*derived="):
        results.risks("c")
    assert results.risks("a").summary_frame().notna().all(axis=None)
