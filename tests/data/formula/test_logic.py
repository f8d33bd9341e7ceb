"""Three-valued logic, against pandas' nullable booleans, which follow R's rules."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from misslogit import MissLogit, diagnostics, load
from misslogit.exceptions import FormulaError
from tests.helpers import assert_same_fit, fit, make_frame, predict, quietly, warns

conditions = st.recursive(
    st.sampled_from(["(a > 0)", "(b < 0.5)", "(a + b > 0)", "(g == 'low')", "flag"]),
    lambda inner: st.one_of(
        st.tuples(inner, st.sampled_from("|&"), inner).map(lambda parts: f"({' '.join(parts)})"),
        inner.map("(~{})".format),
    ),
    max_leaves=4,
)


def incomplete_frame():
    data, rng = make_frame(400, missing=0.3), np.random.default_rng(1)
    data["flag"] = pd.array(rng.random(400) < 0.5, "boolean")
    data[["g", "flag"]] = data[["g", "flag"]].mask(rng.random((400, 2)) < 0.3)
    return data


def by_pandas(condition, data):
    return eval(
        condition, dict(data.astype({"a": "Float64", "b": "Float64", "g": "string[python]"}))
    )


@given(conditions)
def test_an_outcome_or_a_term_is_known_where_r_knows_it(condition):
    data = incomplete_frame()
    data["known"] = by_pandas(condition, data)
    if data["known"].nunique() < 2:
        return
    for formula in ("I({}) ~ c", "y ~ c + I({})", "y ~ c + I(c * {})"):
        with quietly():
            ours, wanted = (fit("cc", data, formula.format(text)) for text in (condition, "known"))
        assert_same_fit(ours, wanted)


def trial(lost=0.0):
    rng, data = np.random.default_rng(0), make_frame(600)
    data["death"], data["mi"] = 1.0 * (rng.random((2, 600)) < 0.25)
    data["either"] = data[["death", "mi"]].max(axis=1)
    return data.assign(mi=data["mi"].mask((data["death"] == 1) | (rng.random(600) < lost)))


def test_the_dead_keep_their_outcome_under_every_method(method):
    data = trial()
    with quietly():
        ours = fit(method, data, "I((death == 1) | (mi == 1)) ~ a + c")
        assert_same_fit(ours, fit(method, data, "either ~ a + c"))
        assert diagnostics.evaluate(ours, data).table.equals(diagnostics.evaluate(ours).table)


def test_only_an_unknown_outcome_is_imputed_and_that_is_warned_of():
    data = trial(lost=0.2)
    with warns("composite-outcome", f"In {(data['mi'].isna() & (data['death'] == 0)).sum()} row"):
        results = fit("mice", data, "I((death == 1) | (mi == 1)) ~ c", impute_outcome=True)
    for completed in results.imputations:
        assert completed.iloc[:, 0][data["death"] == 1].all()


def test_a_branch_that_is_not_taken_may_be_missing(tmp_path):
    """Only smokers are asked how much, and one level occurs only among the others."""
    data = make_frame(missing=0)
    data["smokes"] = 1 * ((data["b"] > 0) & (data["g"] != "mid"))
    data["packs"] = data["c"].where(data["smokes"] == 1)
    with quietly():
        ours = fit("cc", data, "y ~ g + np.where(smokes == 1, log(packs), 0)")
    filled = data.assign(packs=data["packs"].fillna(1))
    assert_same_fit(ours, fit("cc", filled, "y ~ g + log(packs)"))
    ours.save(tmp_path / "fit.zip")
    for model in (ours, ours.predictor(), load(tmp_path / "fit.zip")):
        np.testing.assert_allclose(predict(model, data[:20]), predict(ours)[:20])


@pytest.mark.parametrize(
    "right",
    [
        "a + a**2",
        "a:a",
        "a * a",
        "b:a:b",
        "(a:b)**2",
        "log(c)**2",
        ". + a**3",
        "b * a**2",
        "(a - 1)**2",
    ],
)
def test_a_power_that_would_vanish_is_refused(right, frame):
    with pytest.raises(FormulaError, match=r"with itself.*I\(x\*\*2\)"):
        MissLogit.from_formula(f"y ~ {right}", frame)


@pytest.mark.parametrize("right", ["(a + b)**2", "(a * b)**2", ".**2", "a * (a + b)", "a * b"])
def test_a_power_of_several_terms_gives_their_interactions(right, frame):
    names = MissLogit.from_formula(f"y ~ {right}", frame[["y", "a", "b"]]).exog_names
    assert names == ["Intercept", "a", "b", "a:b"]


@pytest.mark.parametrize(
    "term",
    [
        "np.nan_to_num(a)",
        "np.nansum([a, b], 0)",
        "a.ffill()",
        "np.fmax(a, 0)",
        "a.replace(np.nan, 0)",
    ],
)
def test_a_function_that_would_fill_nothing_is_refused(term, frame):
    with pytest.raises(FormulaError, match="never sees a missing value"):
        MissLogit.from_formula(f"y ~ {term}", frame)
    MissLogit.from_formula(f"y ~ {term}", frame.dropna())


@pytest.mark.parametrize(
    "outcome", ["I(death + mi > 0)", "np.any([death, mi], axis=0)", "mi.mask(death == 1, 1)"]
)
def test_another_spelling_that_loses_the_dead_is_warned_of(outcome):
    with warns("composite-outcome", "seem to settle it"):
        fit("cc", trial(), f"{outcome} ~ c")


def test_an_outcome_that_no_other_value_would_settle_is_just_missing(frame):
    outcome = "np.where(g == 'low', a < 0, a < 0.5)"
    with quietly():
        results = fit("cc", frame, f"{outcome} ~ c")
        assert_same_fit(
            *(fit("cc", trial(), f"{k} ~ c") for k in ("np.logical_or(death, mi)", "either"))
        )
    assert results.nobs == frame["a"].count()
    assert not any("settle" in note for note in results.notes)
