"""A table of counts gives what its people would, had each of them a row."""

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

from misslogit import MissLogit, diagnostics, tables
from tests.helpers import quietly

RIGHT = "center(x) + bs(dose, df=4) + arm * g"
DESIGNS = {
    "independent": ("", {}),
    "probit": ("", {"link": "probit"}),
    "firth": ("", {"penalty": "firth"}),
    "ridge": ("", {"penalty": 20.0}),
    "clustered": ("", {"groups": "site"}),
    "intercept": (" + (1 | site)", {}),
    "sets": (" + strata(site)", {}),
}
CASES = [
    (method, design)
    for design in DESIGNS
    for method in ("cc", "mice", "mean", "em")
    if method == "cc" or design == "independent" or (method, design) == ("mice", "intercept")
]


def counted_and_expanded(seed=0, n=70):
    rng = np.random.default_rng(seed)
    table = pd.DataFrame(
        {
            "x": rng.normal(50, 10, n),
            "dose": rng.exponential(size=n),
            "arm": rng.integers(2, size=n),
            "g": rng.choice(["a", "b", "c"], n),
            "site": rng.integers(12, size=n),
        }
    )
    sizes = 1 + rng.geometric(1 / (3 + 10 * table["dose"]))
    eta = 0.03 * (table["x"] - 50) + 0.5 * table["arm"] + rng.normal(0, 0.8, 12)[table["site"]]
    table["events"] = rng.binomial(sizes, expit(eta))
    table["others"] = sizes - table["events"]
    people = table.loc[table.index.repeat(sizes)]
    people["y"] = 1 * (people.groupby(level=0).cumcount() < people["events"])
    return table, people.reset_index(drop=True)


def both_fits(method, design):
    table, people = counted_and_expanded()
    term, options = DESIGNS[design]
    with quietly():  # the sites are few
        fits = [
            MissLogit.from_formula(f"{left} ~ {RIGHT}{term}", data, method, **options).fit(rng=0)
            for left, data in (("cbind(events, others)", table), ("y", people))
        ]
    return fits, (table, people)


def assert_same(ask, *pairs):
    counted, expanded = (ask(*given) for given in zip(*pairs, strict=True))
    if isinstance(counted, pd.DataFrame):
        pd.testing.assert_frame_equal(counted, expanded, rtol=1e-4, atol=1e-6)
    else:
        np.testing.assert_allclose(counted, expanded, rtol=1e-4, atol=1e-6)


@pytest.mark.parametrize(("method", "design"), CASES)
def test_every_estimate_and_table_is_that_of_the_people(method, design):
    fits, frames = both_fits(method, design)
    rows, scale = frames[0][:20], "conditional_odds_ratio" if design == "sets" else "ratio"
    assert_same(lambda fit: fit.summary_frame(), fits)
    assert_same(lambda fit: [fit.nobs, fit.wald_test("arm = 0").pvalue], fits)
    assert_same(lambda fit: fit.effects("arm", by="g", scale=scale).summary_frame(), fits)
    assert_same(lambda fit: fit.effects("dose", scale=scale).summary_frame(), fits)
    assert_same(lambda fit: fit.subgroups("arm", by="g", scale=scale).summary_frame(), fits)
    if method != "mice":
        assert_same(lambda fit: [fit.llf, fit.aic, fit.bic], fits)
    if design != "probit":
        assert_same(lambda fit: tables.odds_ratios(fit).to_frame(), fits)
    if design != "sets":
        assert_same(lambda fit: fit.get_prediction(rows).summary_frame(), fits)
        assert_same(lambda fit: fit.predictor().predict(rows), fits)
        assert_same(lambda fit: fit.get_margeff().summary_frame(), fits)
        assert_same(lambda fit: fit.get_margeff(at="median").summary_frame(), fits)
        assert_same(lambda fit: fit.risks("g").summary_frame(), fits)
        with quietly():
            assert_same(lambda fit: diagnostics.evaluate(fit).table, fits)
            assert_same(lambda fit, data: diagnostics.evaluate(fit, data).table, fits, frames)


@pytest.mark.parametrize("design", ["independent", "clustered", "intercept"])
def test_a_bootstrap_resamples_people_or_clusters(design):
    with quietly():
        counted, expanded = (
            diagnostics.validate(fit, n_boot=40, rng=0).table for fit in both_fits("cc", design)[0]
        )
    np.testing.assert_allclose(counted["apparent"], expanded["apparent"], atol=1e-6)
    # Rows and people are drawn from other random numbers.
    assert counted.loc["auc", "optimism"] == pytest.approx(
        expanded.loc["auc", "optimism"], abs=0.012
    )


def test_the_analyses_of_imputations_count_people():
    fits, frames = both_fits("mice", "independent")
    assert len(fits[0].imputations[0]) == len(frames[1])
    assert_same(lambda fit: fit.refit(subset="x > 42").summary_frame(), fits)
    assert_same(lambda fit: [fit.refit(subset="x > 42").nobs], fits)
    assert_same(lambda fit: tables.baseline(fit, by="g", variables=["x", "arm"]).to_frame(), fits)


@pytest.mark.parametrize("term", ["", " + (1 | site)", " + strata(site)"])
@pytest.mark.parametrize("method", ["cc", "mice"])
def test_billions_of_people_are_never_written_out(method, term):
    """No machine would hold their rows. So many make the estimate that of the true model."""
    table = counted_and_expanded()[0]
    risk = expit(0.03 * (table["x"] - 50) + 0.5 * table["arm"] + bool(term) * np.sin(table["site"]))
    table["events"] = np.round(1e8 * risk)
    table["others"] = 1e8 - table["events"]
    with quietly():
        fit = MissLogit.from_formula(f"cbind(events, others) ~ x + arm{term}", table, method).fit()
    assert fit.converged
    assert fit.nobs == 70 * 10**8
    np.testing.assert_allclose(fit.params[["x", "arm"]], [0.03, 0.5], rtol=1e-6)


CELLS = pd.DataFrame(
    {"x": [0, 0, 1, 1], "z": [0, 1, 0, 1], "e": [900, 150, 600, 6300], "o": [8100, 850, 400, 2700]}
)


@pytest.mark.parametrize("imputer", ["compatible", "pmm", "rf"])
def test_a_new_row_that_lacks_a_value_is_averaged_over_people(imputer):
    fit = MissLogit.from_formula("cbind(e, o) ~ x + z", CELLS, imputer=imputer).fit(rng=0)
    prediction = fit.get_prediction({"x": [np.nan, np.nan], "z": [0, 1]}).summary_frame()
    np.testing.assert_allclose(prediction.iloc[:, 0], [0.15, 0.645], atol=0.02)
    assert imputer != "compatible" or prediction.iloc[:, 1].max() < 0.015


@pytest.mark.parametrize("method", ["mean", "mice"])
def test_a_model_that_imputes_is_compared_with_one_that_need_not(method):
    table = pd.concat([CELLS // [1, 1, 50, 50], CELLS[:1].assign(x=np.nan, e=3, o=5)])

    def test(left, data):
        larger, smaller = (
            MissLogit.from_formula(f"{left} ~ {right}", data, method).fit(rng=0)
            for right in ("x + z", "z")
        )
        return larger.compare_lr_test(smaller).statistic

    people = table.melt(["x", "z"]).pipe(
        lambda cells: cells.loc[cells.index.repeat(cells["value"])]
    )
    people["y"] = people["variable"] == "e"
    assert test("cbind(e, o)", table) == pytest.approx(test("y", people), rel=0.1)
