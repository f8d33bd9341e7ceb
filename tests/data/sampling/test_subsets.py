"""A query sees the missing values that the model sees, and never takes one for true."""

import numpy as np
import pandas as pd
import pytest

from misslogit import MissLogit, Survey, tables
from misslogit.exceptions import DataError, OptionError
from tests.helpers import make_frame

ROWS = np.arange(300)
SMOKE = pd.Series(np.array(["never", "former", "now"])[ROWS % 3], dtype=object).mask(ROWS % 5 == 0)
AGE = pd.Series(20.0 + ROWS % 50).mask(ROWS % 4 == 0)
SMOKERS, OLD, YOUNG = SMOKE.isin(["former", "now"]), AGE > 40, AGE <= 40


def chosen(data, query, **options):
    results = MissLogit.from_formula("y ~ c", data, "cc", subset=query, **options).fit()
    return results.predict().index.tolist()


@pytest.mark.parametrize(
    "smoke",
    [
        SMOKE,
        SMOKE.astype("string"),
        SMOKE.astype("category"),
        SMOKE.fillna(" "),
        SMOKE.fillna("").map(str.encode),
        SMOKE.fillna("refused"),
    ],
)
@pytest.mark.parametrize(
    "query",
    [
        "smoke != 'never'",
        "smoke not in ['never']",
        "~(smoke == 'never')",
        "not smoke.isin(['never'])",
        "smoke.notna() & ~smoke.str.startswith('nev')",
    ],
)
def test_unknown_text_is_in_no_group(frame, smoke, query):
    found = chosen(frame.assign(smoke=smoke), query, na_values={"smoke": "refused"})
    assert found == ROWS[SMOKERS].tolist()


@pytest.mark.parametrize(
    "age",
    [
        AGE,
        AGE.astype("Int64"),
        AGE.astype(object),
        AGE.fillna(999).astype(int),
        AGE.fillna(999).astype(str),
    ],
)
@pytest.mark.parametrize(
    ("query", "expected"),
    [
        ("~(age <= 40)", OLD),
        ("age != @code", AGE.notna()),
        ("age > 40 or smoke != 'never'", OLD | SMOKERS),
        ("not (age > 40 and smoke != 'never')", YOUNG | (SMOKE == "never")),
        ("age.isna() | age > 40", ~YOUNG),
        ("c > age.mean() / 20", make_frame()["c"] > AGE.mean() / 20),
        ("~(20 < age <= 40) & `smoke` == 'now'", (OLD | (AGE == 20)) & (SMOKE == "now")),
    ],
)
def test_logic_has_three_values_for_every_dtype(frame, age, query, expected):
    code = 999  # noqa: F841
    data = frame.assign(age=age, smoke=SMOKE)
    results = MissLogit.from_formula("y ~ c", data, "cc", subset=query, na_values=999).fit()
    assert results.predict().index.tolist() == ROWS[expected].tolist()


def test_a_flag_with_gaps_and_names_from_r(frame):
    data = frame.assign(**{"is.old": OLD.mask(AGE.isna()), "bdi.2m": AGE, "Solar.R": AGE})
    for query in ("not is.old", "bdi.2m <= 40", "Solar.R.between(0, 40)"):
        assert chosen(data, query) == ROWS[YOUNG].tolist()


def test_table_1_and_the_summary_count_the_undecided(frame):
    data, query = frame.assign(smoke=SMOKE), "smoke != 'never'"
    table = " ".join(str(tables.baseline(data, variables=["c"], subset=query)).split())
    assert f"N = {SMOKERS.sum()}" in table
    assert "A further 60 lacked a value that defines the subset" in table
    summary = MissLogit.from_formula("y ~ c", data, "cc", subset=query).fit().summary()
    assert "60 of 300 rows were dropped because a value that the subset" in str(summary)


def test_an_empty_subset_shows_what_there_is(frame):
    with pytest.raises(DataError, match=r"selects no rows. 'g' has the level.s. 'high', 'low'"):
        chosen(frame, "g == 'High'")
    with pytest.raises(DataError, match="selects no rows"):
        chosen(frame, ROWS < 0)
    with pytest.raises(OptionError, match="True or False"):
        chosen(frame, "c + 1")


def test_a_subsample_needs_no_weights_outside_it_and_strata_combine(frame):
    data = frame.assign(w=1.0 + ROWS % 3, cycle=ROWS % 2, stratum=ROWS % 3, psu=ROWS % 24)
    data["both"] = 10 * data["cycle"] + data["stratum"]

    def errors(table, strata):
        survey = Survey(weights="w", strata=strata, psu="psu")
        return MissLogit.from_formula("y ~ c", table, "cc", survey=survey, subset="c < 3").fit().bse

    lacking = data.assign(w=data["w"].where(data["c"] < 3))
    np.testing.assert_allclose(errors(lacking, ["cycle", "stratum"]), errors(data, "both"))
    with pytest.raises(DataError, match="missing"):
        errors(data.assign(w=data["w"].where(data["c"] > 2)), "both")
