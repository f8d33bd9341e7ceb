"""Awkward data frames, which every method must read the same way."""

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import statsmodels.formula.api as smf

from misslogit.exceptions import DataError, SeparationWarning
from tests.helpers import (
    FORMULA,
    QUICK,
    assert_same_fit,
    blank,
    build,
    fit,
    make_frame,
    plain_fit,
    predict,
    quietly,
    warns,
)


def term_names(results):
    return results.model.exog_names


def test_dtypes_and_containers_give_the_same_fit(method, frame):
    frame["a"] = (frame["a"] * 64).round() / 64  # exact in float32
    frame["b"] = (frame["b"] * 10).round()
    frame["flag"] = frame["c"] > 3
    formula = FORMULA + " + flag"
    plain = fit(method, frame, formula)
    arrow = {"a": pd.ArrowDtype(pa.float64()), "g": pd.ArrowDtype(pa.string())}
    with_none = frame["a"].astype(object).where(frame["a"].notna(), None)
    with_na = frame["b"].astype(object).where(frame["b"].notna(), pd.NA)
    columns = {name: frame[name].to_numpy() for name in frame}
    variants = [
        frame.astype({"a": "Float64", "b": "Int64", "g": "string", "flag": "boolean"}),
        frame.astype({"a": "float32", "g": "category", "y": "Int8"}),
        frame.astype(arrow),
        frame.assign(a=with_none, b=with_na, g=frame["g"].astype(str)),
        pl.from_pandas(frame),
        columns | {"a": np.ma.array(frame["a"].fillna(99.0), mask=frame["a"].isna())},
    ]
    for variant in variants:
        other = fit(method, variant, formula)
        assert term_names(other) == term_names(plain)
        assert_same_fit(other, plain)


@pytest.mark.parametrize("cell", ["?", ".", "n/a"])
def test_text_among_numbers_is_quoted(method, frame, cell):
    frame["a"] = [cell if np.isnan(value) else repr(value) for value in frame["a"]]
    with pytest.raises(DataError, match="na_values") as error:
        build(method, frame)
    assert repr(cell) in str(error.value)
    assert "'a'" in str(error.value)


def test_na_values_apply_to_training_and_new_rows(method, frame):
    text = frame.assign(
        a=["?" if np.isnan(value) else repr(value) for value in frame["a"]],
        b=frame["b"].fillna(-999),
    )
    results, plain = fit(method, text, na_values=["?", -999]), plain_fit(method)
    np.testing.assert_array_equal(predict(results, text), predict(plain))


def test_decimal_commas_point_to_read_csv(method, frame):
    frame["c"] = [f"{value:.2f}".replace(".", ",") for value in frame["c"]]
    with pytest.raises(DataError, match=r"'c'.*decimal"):
        build(method, frame)


def test_wrapping_in_c_overrides_the_check_on_text(method, frame):
    frame["g"] = frame["g"].map({"low": "1", "mid": "2", "high": "?"})
    assert "C(g)[T.?]" in term_names(fit(method, frame, "y ~ a + C(g)"))


def test_blank_strings_are_missing(method, frame):
    gaps = frame.assign(g=blank(frame["g"]))
    blanks = gaps.assign(g=gaps["g"].fillna(pd.Series(["", "  "] * 150)))
    if method == "em":
        with pytest.raises(ValueError, match="saem"):
            fit(method, blanks)
    else:
        assert_same_fit(fit(method, blanks), fit(method, gaps))


def test_lookalike_levels_are_listed(method, frame):
    frame["g"] = frame["g"].replace({"mid": "Low "})
    with warns("similar-levels", "'Low ' / 'low'"):
        fit(method, frame)


def test_outcome_codings_name_the_event(method, frame):
    plain, y = plain_fit(method), frame["y"]
    labels = y.map({0: "well", 1: "ill"})
    codings = {
        "True": y.astype(bool),
        "1": y.astype(float),
        "2": y + 1,
        "Yes": y.map({0: "no", 1: "Yes"}),
        "ill": pd.Categorical(labels, ["unused", "well", "ill"]),
    }
    for event, outcome in codings.items():
        results = fit(method, frame.assign(y=outcome))
        assert_same_fit(results, plain)
        assert results.summary().tables[0].set_index(0).loc["Event:", 1] == event
        assert any("event=1" in note for note in results.notes) == (event == "2")


def test_outcome_needs_two_values(method, frame):
    with pytest.raises(DataError, match="'y' has only one value"):
        build(method, frame.assign(y=1))
    with pytest.raises(DataError, match="'y' has 3 values"):
        build(method, frame.assign(y=np.arange(300) % 3))


def test_rows_without_outcome_are_dropped_and_counted(method, frame):
    frame["y"] = blank(frame["y"], 10)
    frame.loc[frame["y"].isna(), "g"] = "absent"  # would be the reference
    results = fit(method, frame)
    assert_same_fit(results, fit(method, frame.dropna(subset="y")))
    assert "30 of 300 rows were dropped" in " ".join(str(results.summary()).split())
    assert [name for name in term_names(results) if "g[" in name] == ["g[T.low]", "g[T.mid]"]


def test_unused_levels_make_no_column(method, frame):
    frame["g"] = pd.Categorical(frame["g"], ["none", "mid", "spare", "low", "high"])
    names = term_names(fit(method, frame))
    assert [name for name in names if "g[" in name] == ["g[T.low]", "g[T.high]"]


def test_a_variable_that_is_all_missing_is_an_error(method, frame):
    for empty in (np.nan, None):
        with pytest.raises(DataError, match="'b' is missing in every row"):
            build(method, frame.assign(b=empty))


def test_a_row_with_nothing_observed_is_kept(method, frame):
    frame.loc[0, ["a", "b"]] = np.nan
    results = fit(method, frame, "y ~ a + b")
    assert np.isnan(predict(results)[0]) == (method == "cc")
    assert results.nobs == (len(frame.dropna()) if method == "cc" else 300)


def test_a_variable_observed_only_among_events(method, frame):
    frame["b"] = frame["b"].where(frame["y"] == 1)
    if method == "cc":
        with pytest.raises(DataError, match="only one value in the"):
            build(method, frame)
    else:
        with warns("one-outcome", "only one value of 'y': b"):
            fit(method, frame)


def test_no_complete_row(method):
    frame = make_frame(missing=0)
    frame = frame.assign(a=blank(frame["a"], 2), b=blank(frame["b"], 2, start=1))
    if method == "cc":
        with pytest.raises(DataError, match=r"No row is complete.*mice"):
            build(method, frame)
    else:
        with quietly():
            assert predict(fit(method, frame)).between(0, 1).all()


@pytest.mark.parametrize("link", ["logit", "probit"])
@pytest.mark.parametrize("name", ["cc", "mean", "mice", "saem", "em", "pbp"])
def test_nothing_missing_gives_statsmodels(name, link):
    frame = make_frame(missing=0)
    results, expected = fit(name, frame, link=link), getattr(smf, link)(FORMULA, frame).fit(disp=0)
    np.testing.assert_allclose(np.ravel(results.params), expected.params, rtol=1e-6)
    np.testing.assert_allclose(np.ravel(results.bse), expected.bse, rtol=1e-6)
    np.testing.assert_allclose(results.predict(), expected.predict(), rtol=1e-6)


def test_infinite_and_undefined_values_are_errors(method, frame):
    with pytest.raises(DataError, match="'a' has 1 infinite"):
        build(method, frame.assign(a=[-np.inf, *frame["a"][1:]]))
    with pytest.raises(DataError, match=r"log\(a\) is undefined"):
        build(method, frame, "y ~ log(a)")


@pytest.mark.parametrize("kind", ["constant", "duplicate", "staggered", "nearly", "one level"])
def test_redundant_columns_give_a_fit_with_a_note(method, frame, kind):
    full = make_frame(missing=0)
    frame["extra"] = {
        "constant": blank(pd.Series(np.full(300, 0.1))) if method != "cc" else 0.1,
        "duplicate": frame["a"],
        "staggered": blank(3 * full["a"] + 1),
        "nearly": frame["a"] + 1e-4 * np.random.default_rng(1).normal(size=300),
        "one level": "same",
    }[kind]
    with quietly():
        results = fit(method, frame, FORMULA + " + extra")
    assert any("extra" in note for note in results.notes)
    probabilities = predict(results)
    assert probabilities.notna().all() or method == "cc"
    assert np.corrcoef(probabilities.fillna(0.5), frame["y"])[0, 1] > 0.3


@pytest.mark.parametrize("name", ["cc", "mean", "mice", "saem", "em"])
def test_an_aliased_column_gets_nan_and_one_warning(name, frame):
    with warns("aliased") as caught:
        results = fit(name, frame.assign(twice=2 * frame["c"]), FORMULA + " + twice")
    assert len(caught) == 1
    assert results.params.isna().tolist() == [name == "twice" for name in results.params.index]
    assert results.bse.drop("twice").between(0, 2).all()


@pytest.mark.parametrize("kind", ["complete", "quasi"])
def test_separation_gives_finite_estimates_and_one_warning(method, frame, kind):
    if kind == "complete":
        frame["marker"] = frame["y"] + np.linspace(0, 0.5, 300)
    else:
        frame["marker"] = frame["y"] * (np.arange(300) % 4 == 0)
    if method in ("shrunk", "stack"):  # penalised throughout, so there is nothing to repair
        results = fit(method, frame, "y ~ a + marker")
    else:
        with pytest.warns(SeparationWarning, match="marker") as caught:
            results = fit(method, frame, "y ~ a + marker")
        assert len(caught) == 1
        assert any("marker" in note for note in results.notes)
        assert np.nanmax(np.abs(np.ravel(results.params))) < 50
    assert predict(results).between(0, 1, inclusive="neither").sum() == results.nobs


def test_units_do_not_matter(method, frame):
    scaled = frame.assign(a=frame["a"] * 1e-8, b=frame["b"] * 1e8, c=frame["c"] * 1e6 + 1.7e9)
    assert_same_fit(fit(method, scaled), plain_fit(method), rtol=1e-6)


def test_datetimes_are_errors(method, frame):
    days = pd.date_range("2020-01-01", periods=300)
    for column in (days, days.tz_localize("UTC"), days.date, days - days[0]):
        with pytest.raises(DataError, match="'c' holds dates"):
            build(method, frame.assign(c=column))


def test_output_follows_any_index(method, frame):
    plain = plain_fit(method)
    for index in (
        pd.Index(np.arange(300) % 7),
        pd.Index(np.random.default_rng(0).permutation(300)),
        pd.MultiIndex.from_product([range(100), list("xyz")]),
    ):
        results = fit(method, frame.set_axis(index))
        assert_same_fit(results, plain)
        assert predict(results).index.equals(index)


def test_duplicate_names_matter_only_in_use(method, frame):
    with pytest.raises(DataError, match="'a' is a duplicate"):
        build(method, pd.concat([frame, frame[["a"]]], axis=1))
    assert build(method, pd.concat([frame, frame[["a"]]], axis=1), "y ~ b").exog_names[1] == "b"


def test_arrays_and_integer_labels(method, frame):
    model = build(method, frame, "y ~ a + b")
    options = {k: v for k, v in QUICK[method][0].items() if k != "method"}
    exog = np.column_stack([np.ones(300), frame[["a", "b"]]])
    expected = predict(fit(method, frame, "y ~ a + b"))
    for given, names in ((exog, ["const", "x1", "x2"]), (pd.DataFrame(exog), [0, 1, 2])):
        results = type(model)(frame["y"], given, **options).fit(rng=0, **QUICK[method][1])
        assert term_names(results) == names
        np.testing.assert_allclose(predict(results, given), expected, rtol=1e-9)


def test_unused_columns_are_ignored(method, frame):
    wider = frame.assign(when=pd.NaT, lists=[[1]] * 300, junk=blank(frame["c"]) * np.inf)
    results, plain = fit(method, wider), plain_fit(method)
    assert_same_fit(results, plain)
    pd.testing.assert_frame_equal(results.patterns, plain.patterns)


def test_the_callers_frame_is_neither_changed_nor_shared(method, frame):
    original = frame.copy(deep=True)
    results = fit(method, frame)
    pd.testing.assert_frame_equal(frame, original)
    before = predict(results), str(results.summary())
    frame.iloc[:, 1:4] = 0.0
    frame.loc[:, "y"] = 0
    pd.testing.assert_series_equal(predict(results), before[0])
    assert str(results.summary()) == before[1]


def test_limits(method):
    frame = make_frame(5000)
    frame["id"] = [f"p{row}" for row in range(5000)]
    frame["site"] = blank(pd.Series([f"s{row % 201}" for row in range(5000)]), 997)
    frame["u"], frame["v"] = np.arange(5000) % 61, np.arange(5000) % 59
    with pytest.raises(DataError, match="'id' has 5,000 levels"):
        build(method, frame, "y ~ a + id")
    with pytest.raises(DataError, match="'site' is incomplete and has 201 levels"):
        build(method, frame, "y ~ a + site")
    with pytest.raises(DataError, match=r"widest term is C\(u\):C\(v\)"):
        build(method, frame, "y ~ C(u) * C(v)")


def test_patterns_stay_apart_beyond_64_variables(method):
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(rng.normal(size=(900, 70))).add_prefix("x")
    frame["y"] = rng.integers(2, size=900)
    frame.loc[:9, "x0"], frame.loc[10:29, "x64"], frame.loc[30:59, "x69"] = np.nan, np.nan, np.nan
    with quietly():
        rows = fit(method, frame, "y ~ .").patterns["rows"]
    assert rows.to_dict() == {"complete": 840, "x69": 30, "x64": 20, "x0": 10}
