"""What the data cannot tell is said, by every method."""

import numpy as np
import pandas as pd
import pytest

from misslogit import MissLogit
from misslogit.exceptions import MissLogitWarning
from misslogit.imputation.plan import Request, make_plan
from tests.helpers import blank, fit, make_frame, quietly, warns


def test_a_variable_that_one_site_never_measured(method, frame):
    with pytest.warns(
        MissLogitWarning, match="'b' is never observed where g = 'mid'.*leave out those rows"
    ):
        fit(method, frame.assign(b=frame["b"].mask(frame["g"] == "mid")))


def test_a_question_that_only_smokers_were_asked(method, frame):
    frame["smoker"] = (frame["c"] > 3).astype(int)
    frame["b"] = frame["b"].where(frame["smoker"] == 1)
    with pytest.warns(
        MissLogitWarning, match="'b' is never observed where smoker = 0.*fill in the zeros"
    ):
        fit(method, frame, "y ~ smoker + b")


@pytest.mark.parametrize(
    ("formula", "hidden", "where"),
    [
        ("y ~ b + c", "c < 2", "c < 2"),
        ("y ~ a + b", "a == a", "a is"),
        ("y ~ b + g * big", "g == 'low' and big", r"\(g, big\) = \('low', True\)"),
    ],
)
def test_other_kinds_of_group(formula, hidden, where):
    frame = make_frame(600).assign(big=lambda d: d["c"] > 3)
    with warns("never-observed", f"'b' is never observed where {where}"):
        fit("mean", frame.assign(b=frame["b"].mask(frame.eval(hidden))), formula)


def test_a_small_group_may_be_unobserved_by_chance():
    frame = make_frame(600, missing=0.7)
    frame["site"] = (np.arange(600) // 10).astype(str).astype(object) + "s"
    assert not fit("mean", frame, "y ~ a + b + site", penalty=1.0).notes


@pytest.mark.parametrize("imputer", ["compatible", "pmm", "norm"])
def test_an_unmeasured_site_is_not_imputed_as_the_reference(imputer):
    frame = make_frame(1500, missing=0)
    frame["b"] = (frame["b"] + 3 * (frame["g"] == "low")).mask(frame["g"] == "mid")

    def imputed(order):
        data = frame.assign(g=pd.Categorical(frame["g"], order))
        with quietly():
            results = MissLogit.from_formula(
                "y ~ b + g", data, imputer=imputer, n_imputations=5, n_iter=1
            ).fit(rng=0)
        return np.mean([done["b"][frame["g"] == "mid"].mean() for done in results.imputations])

    means = [
        imputed(order)
        for order in (["high", "low", "mid"], ["low", "high", "mid"], ["mid", "low", "high"])
    ]
    assert np.ptp(means) < 0.2


def test_a_reference_level_without_a_complete_row(frame):
    frame = frame[(frame["g"] != "high") | frame["a"].isna()][:150]
    with pytest.warns(
        MissLogitWarning, match="No complete row has g = 'high', so the reference level is 'low'"
    ):
        fit("cc", frame)


def test_new_rows_that_training_does_not_cover(method, frame):
    frame["big"] = (frame["c"] > 3) & (frame["g"] != "mid")
    with quietly():
        results = fit(method, frame, "y ~ c + g * big")
    with warns("unfamiliar-rows", "c is far outside its training range.*such as 300"):
        results.predict({"c": 300, "g": "low", "big": True})
    with warns("unfamiliar-rows", r"g:big has the combination \('mid', True\)"):
        results.get_prediction({"c": 3, "g": "mid", "big": True})
    assert results.predict({"c": frame["c"].max() + 1, "g": "mid", "big": False}).notna().all()


@pytest.mark.parametrize("rows", [30_000, 60])
def test_no_imputation_model_drops_a_variable_of_the_analysis(rows):
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(
        {"y": np.arange(rows) % 2, "site": pd.Categorical(np.arange(rows) // 2 % 30)}
    )
    frame["stage"], frame["x"] = (
        blank(pd.Series(pd.Categorical(rng.integers(6, size=rows))), 3),
        blank(pd.Series(rng.normal(size=rows)), 5),
    )
    data = MissLogit.from_formula("y ~ stage + x + site", frame)._spec.data
    plan = make_plan(data, [Request("logistic"), Request("pmm"), Request("logistic")], True, False)
    for j in (0, 1):
        assert set(plan.encoder.owners[plan.steps[j].predictors]) == {-1, 0, 1, 2, 3} - {j}
