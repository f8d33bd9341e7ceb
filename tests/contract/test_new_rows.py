"""Prediction for new rows, and the rules on randomness, for every method."""

import copy
import dataclasses
import pickle

import numpy as np
import pandas as pd
import pytest

from misslogit.exceptions import DataError
from tests.helpers import QUICK, build, fit, make_frame, plain_fit, predict, quietly, warns


@pytest.fixture
def results(method):
    return plain_fit(method)


@pytest.fixture
def rows():
    rows = make_frame(40, seed=1, missing=0.3).drop(columns="y")
    rows.loc[::5, "g"], rows.loc[::7, "c"] = None, np.nan
    return rows


def test_a_prediction_is_a_function_of_its_row(results, rows):
    whole = predict(results, rows)
    pd.testing.assert_series_equal(predict(results, rows), whole, check_exact=True)
    np.testing.assert_allclose(predict(results, rows[::-1])[::-1], whole, rtol=1e-12)
    np.testing.assert_allclose(predict(results, rows[10:25]), whole[10:25], rtol=1e-12)
    for row in (0, 3, 7):
        np.testing.assert_allclose(predict(results, rows.iloc[[row]]), whole[row], rtol=1e-12)


def test_the_outcome_of_a_new_row_is_not_used(results, rows):
    np.testing.assert_array_equal(predict(results, rows.assign(y=1)), predict(results, rows))
    np.testing.assert_array_equal(predict(results, make_frame()), predict(results))


def test_shapes_of_new_rows(results):
    row = {"a": 0.5, "b": -1.0, "c": 3.0, "g": "low"}
    expected = results.predict(pd.DataFrame([row])).iloc[0]
    assert 0.5 < expected < 1
    reordered = pd.DataFrame([{"other": None, **dict(reversed(row.items()))}])
    fewer = pd.DataFrame([row]).astype({"g": pd.CategoricalDtype(["mid", "low"])})
    for given in (row, pd.Series(row), [row], reordered, fewer):
        assert results.predict(given).tolist() == [expected]
    assert results.predict(pd.DataFrame([row]).iloc[:0]).empty
    assert results.get_prediction(pd.DataFrame(columns=list(row))).summary_frame().empty


def test_only_complete_cases_give_nan(method, results, rows):
    if method == "cc":
        with warns("no-prediction"):
            assert results.predict(rows).isna().equals(rows.isna().any(axis=1))
    else:
        assert results.predict(rows).between(0, 1).all()


def test_a_column_that_is_all_missing(results, rows):
    for name in ("a", "g"):
        expected = predict(results, rows.assign(**{name: np.nan}))
        for empty in (None, pd.NA, ""):
            np.testing.assert_array_equal(predict(results, rows.assign(**{name: empty})), expected)


def test_unseen_levels_and_absent_columns_are_errors(results, rows):
    with pytest.raises(DataError, match=r"'g' has the level.*'other'"):
        results.predict(rows.assign(g="other"))
    with pytest.raises(DataError, match="no column 'b'"):
        results.predict(rows.drop(columns="b"))
    with pytest.raises(DataError, match=r"'a' is numeric.*'high'"):
        results.predict(rows.assign(a="high"))
    with pytest.raises(DataError, match="'a' has 40 infinite"):
        results.predict(rows.assign(a=np.inf))


@pytest.mark.parametrize("name", sorted(set(QUICK) - {"cc", "mean"}))
def test_a_variable_missing_only_now_uses_its_correlates(name):
    rng = np.random.default_rng(0)
    x = rng.normal(size=1500)
    proxy = x + 0.4 * rng.normal(size=1500)
    frame = pd.DataFrame({"y": rng.logistic(size=1500) < 2 * x, "x": x, "proxy": proxy})
    new = pd.DataFrame({"x": np.nan, "proxy": [-1.5, 1.5]})
    low, high = fit(name, frame, "y ~ x + proxy").predict(new)
    assert low < 0.2
    assert high > 0.8


def test_values_beyond_a_spline_get_a_probability(method, frame):
    with quietly():
        results = fit(method, frame, "y ~ a + bs(c, df=4)")
    with warns("unfamiliar-rows"):
        assert results.predict(pd.DataFrame({"a": 0.0, "c": [-5.0, 50.0]})).between(0, 1).all()


def test_intervals_surround_the_prediction(results, rows):
    with quietly():
        table = results.get_prediction(rows[:12]).summary_frame().dropna()
    np.testing.assert_array_equal(table["predicted"], predict(results, rows[:12]).dropna())
    assert (table["ci_lower"] < table["predicted"]).all()
    assert (table["predicted"] < table["ci_upper"]).all()
    assert table["se"].between(0.001, 0.25).all()


def test_a_seed_fixes_the_result_and_global_state_is_untouched(method, results, frame):
    state = np.random.get_state()  # noqa: NPY002
    parallel = build(method, frame).fit(rng=0, n_jobs=2, **QUICK[method][1])
    np.testing.assert_array_equal(predict(parallel), predict(results))
    np.testing.assert_equal(np.random.get_state(), state)  # noqa: NPY002


def test_results_are_read_only(results):
    with pytest.raises(dataclasses.FrozenInstanceError):
        results.converged = False
    before = str(results.summary())
    results.notes.append("extra")
    table = results.patterns
    table["rows"] = 0
    assert str(results.summary()) == before


def test_results_pickle_and_copy(method, frame, rows):
    with quietly():
        results = fit(method, frame, "y ~ center(a) + b + bs(c, df=4) + g")
    for clone in (pickle.loads(pickle.dumps(results)), copy.deepcopy(results)):
        assert str(clone.summary()) == str(results.summary())
        np.testing.assert_array_equal(predict(clone, rows), predict(results, rows))


def test_the_summary_counts_rows_and_states_its_assumptions(results):
    text = " ".join(str(results.summary()).split())
    assert f"No. Observations: {results.nobs}" in text
    assert f"Incomplete rows: {make_frame().isna().any(axis=1).sum()}" in text
    assert f"Dropped rows: {300 - results.nobs}" in text
    assert "standard errors" in text.lower()
