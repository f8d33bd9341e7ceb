"""Surveys, offsets and frequencies, against R's survey, mitools and glm."""

import numpy as np
import pytest

from misslogit import MICELogit, MissLogit, Survey
from misslogit.datasets import load_cholesterol
from misslogit.exceptions import DataError
from tests.helpers import blank, build, fit, reference

R = reference("survey")
F = "high ~ race + age + sex"
NAMES = {"weights": "weight", "strata": "stratum", "psu": "psu"}
DESIGN = Survey(**NAMES)


@pytest.fixture(scope="module")
def data():
    data = load_cholesterol()
    return data.assign(units=3 + data["stratum"] % 4, time=1 + data.index % 7, count=data.index % 3)


def assert_matches(results, name):
    np.testing.assert_allclose(np.ravel(results.params), R[name]["params"], rtol=1e-6)
    np.testing.assert_allclose(np.ravel(results.bse), R[name]["bse"], rtol=1e-6)


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("full", {}),
        ("probit", {"link": "probit"}),
        ("weights_only", {"survey": Survey(weights="weight")}),
        ("strata_only", {"survey": Survey(weights="weight", strata="stratum")}),
        ("fpc", {"survey": Survey(**NAMES, fpc="units")}),
        (
            "domain",
            {"subset": "race != 'Other' and stratum > 77 and not (stratum == 80 and psu == 1)"},
        ),
    ],
)
def test_svyglm(data, name, options):
    results = MissLogit.from_formula(F, data, "cc", **{"survey": DESIGN} | options).fit()
    assert_matches(results, name)
    assert results.t_test("Intercept = 0").df_denom == R[name]["df"]


@pytest.mark.parametrize("name", ["mean", "mice", "em", "saem", "pbp"])
def test_every_method_gives_svyglm_when_nothing_is_missing(data, name):
    assert_matches(fit(name, data, F + " + offset(log(time))", survey=DESIGN), "survey_offset")


def test_incomplete_rows_stay_in_the_design(data):
    assert_matches(
        fit("cc", data.assign(race=blank(data["race"], 5)), F, survey=DESIGN), "incomplete"
    )


def test_a_lonely_unit(data):
    data = data.query("not (stratum == 75 and psu == 1)")
    with pytest.raises(DataError, match=r"Stratum 75 has only one unit.*lonely='centre'"):
        build("cc", data, F, survey=DESIGN)
    assert_matches(fit("cc", data, F, survey=Survey(**NAMES, lonely="centre")), "lonely")


def test_fpc_as_a_share(data):
    share = data.groupby("stratum")["psu"].transform("nunique") / data["units"]
    assert_matches(fit("cc", data, F, survey=Survey(**NAMES, fpc=share)), "fpc")


def test_pooling_matches_mitools(data):
    row, levels = np.arange(len(data)), data["race"].cat.categories
    frames = [
        data.assign(race=data["race"].where(row % 5 > 0, levels[(row * k + k) // 7 % 4]))
        for k in (1, 2, 3)
    ]
    results = MICELogit.from_imputations(F, frames, survey=DESIGN)
    assert_matches(results, "pooled")
    assert (results.df < 16).all()


def test_offsets_match_glm(data):
    for formula, options in [
        (F + " + offset(log(time))", {}),
        (F, {"offset": np.log(data["time"])}),
    ]:
        results = fit("cc", data, formula, **options)
        assert_matches(results, "offset")
        assert [results.llf, results.llnull] == pytest.approx(
            [R["offset"]["llf"], R["offset"]["llnull"]]
        )


def test_frequencies_match_glm(data):
    assert_matches(fit("cc", data, F, freq_weights="count"), "frequencies")
    counts = (
        data.groupby(["race", "age", "sex"], observed=True)["high"]
        .agg(events="sum", people="count")
        .reset_index()
    )
    formula = "cbind(events, people - events) ~ race + age + sex"
    results = fit("cc", counts, formula)
    assert_matches(results, "counts")
    assert (results.nobs, len(results.predict())) == (data["high"].count(), len(counts))
    # A whole population is not written out row by row.
    many = fit(
        "cc",
        counts.assign(events=counts["events"] * 10**6, people=counts["people"] * 10**6),
        formula,
    )
    np.testing.assert_allclose(many.bse * 1000, results.bse, rtol=1e-6)
    assert (many.nobs, many.llf / 1e6) == (results.nobs * 10**6, pytest.approx(results.llf))


def test_the_summary_states_the_design(data):
    text = " ".join(str(fit("cc", data, F, survey=DESIGN).summary()).split())
    total = data.loc[data["high"].notna(), "weight"].sum()
    assert all(
        part in text
        for part in ("Units: 31", "Strata: 15", "Design df: 16", f"Sum of weights: {total:,.0f}")
    )


@pytest.mark.parametrize("query", ["c > 0", "c != 999", "c.notna()"])
def test_a_subset_does_not_take_a_missing_code_for_a_value(frame, query):
    coded = frame.assign(c=frame["c"].fillna(1).mask(frame.index < 50, 999))
    model = MissLogit.from_formula("y ~ c", coded, "mean", subset=query, na_values={"c": 999})
    assert model.fit().nobs == len(frame) - 50
