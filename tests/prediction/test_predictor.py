"""A predictor gives the result's probabilities, and holds no row."""

import json
import pickle
import re
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import special

import misslogit
from misslogit import MeanImputeLogit, MissLogit, Predictor
from misslogit.exceptions import DataError, OptionError, StorageError
from tests.helpers import FORMULA, blank, fit, make_frame, mean_gap, predict, quietly, warns
from tests.saved.make import DRAWING

SAVED = Path(__file__).parents[1] / "saved"
EXACT = ("cc", "mean", "pbp", "em", "saem")
ROWS = make_frame(200, seed=1).assign(c=lambda r: blank(r["c"], 30), g=lambda r: blank(r["g"], 20))


def shared(results, path, **options):
    with quietly():
        results.predictor().save(path / "model")
    return Predictor.load(path / "model", **options)


def test_it_predicts_as_the_result_does_and_holds_no_row(method, frame, tmp_path):
    frame.index = [f"patient-{k}" for k in range(300)]
    frame["g"] = pd.Categorical(frame["g"], ["high", "low", "mid", "patient-unused"])
    results = fit(method, frame, "y ~ a + b + ns(c, 3) + g")
    loaded = shared(results, tmp_path)
    found, expected = predict(loaded, ROWS), predict(results, ROWS)
    assert found.isna().equals(expected.isna())
    gaps = (found - expected).abs()
    assert gaps.max() < 1e-10 if method in EXACT else gaps.mean() < 0.005
    pd.testing.assert_series_equal(predict(pickle.loads(pickle.dumps(loaded)), ROWS), found)
    with zipfile.ZipFile(tmp_path / "model") as archive:
        text, numbers = archive.read("predictor.json"), archive.read("numbers.bin")
    assert b"patient" not in text
    values = frame[["a", "b", "c"]].stack().dropna()
    held = [v for v in values if np.float64(v).tobytes() in numbers or repr(v).encode() in text]
    assert set(held) <= {frame["c"].min(), frame["c"].max()}  # the spline's outer knots


@pytest.mark.parametrize("method", ["em", "mice", "pmm", "pbp"])
def test_its_file_does_not_grow_with_the_rows(method, tmp_path):
    sizes = []
    for n in (2000, 20_000):
        shared(fit(method, make_frame(n), "y ~ a + b"), tmp_path)
        sizes.append((tmp_path / "model").stat().st_size)
    assert sizes[1] < 1.25 * sizes[0]


def test_a_pattern_of_one_row_keeps_no_slope_that_would_reveal_it(frame):
    frame["y"] = frame["y"].where(frame["b"].notna(), frame["c"] < 3).astype(int)
    frame.loc[frame.dropna().index[0], "c"] = np.nan
    with quietly():
        results = MissLogit.from_formula(FORMULA, frame, "pbp", shrink_to="mean").fit()
        predictor = results.predictor()
    rows = pd.DataFrame({"a": [-1.0, 1.0], "b": 0.0, "c": np.nan, "g": "low"})
    base = special.logit(results.base.predict(rows))
    assert np.ptp(special.logit(results.predict(rows)) - base) > 1e-4
    assert np.ptp(special.logit(predictor.predict(rows)) - base) < 1e-10


LIMIT, KNOTS = 0.5, np.array([2.0, 3.0])


@pytest.mark.parametrize(
    "terms",
    [
        "center(a) + standardize(b) + poly(c, 3)",
        "bs(log(c), df=5) + cr(a, df=3, constraints='center') + rcs(b, 4)",
        "ns(c, knots=KNOTS) * relevel(g, 'mid') + bs(a, df=2, degree=0)",
        "I(a > LIMIT) + I((a > 0) & ~(b < -1)) + C((a > 1) + (b > 1)) + I(-c**-2)",
        "pd.cut(c, [-np.inf, 2, 3, np.inf]) + np.where(g == 'low', a, 0) + abs(b)",
        "special.expit(a) + b.clip(upper=1) + I(g.isin(['low']) * c) + c.between(2, 3).astype(int)",
        "np.clip(a, a_min=0, a_max=1) + offset(np.log1p(c)) + g.str.startswith('l')",
    ],
)
def test_terms_keep_their_values_also_beyond_the_data(terms, frame, tmp_path):
    with quietly():
        results = MissLogit.from_formula(f"y ~ {terms}", frame, "mean").fit()
    rows = make_frame(100, seed=2).assign(a=lambda r: 2 * r["a"], c=lambda r: r["c"] ** 2 / 3)
    found = predict(shared(results, tmp_path), rows)
    np.testing.assert_allclose(found, predict(results, rows), atol=1e-9)


def test_options_of_imputation_go_with_it(frame, tmp_path):
    options = {
        "derived": {"d": "a * c"},
        "auxiliary": ["b"],
        "delta": {"a": 1},
        "na_values": [pd.NaT, -99],
    }
    results, rows = fit("mice", frame, "y ~ a + d", **options), ROWS[["a", "c"]].fillna(-99)
    assert mean_gap(predict(shared(results, tmp_path), rows), predict(results, rows)) < 0.002


def test_arrays_are_read_by_position(frame, tmp_path):
    x = frame[["a", "b"]].to_numpy()
    results = MeanImputeLogit(frame["y"], x).fit()
    np.testing.assert_allclose(shared(results, tmp_path).predict(x), results.predict(x))


def test_a_function_of_the_caller_s_is_named_and_taken_back(frame, tmp_path):
    def capped(x, top):
        return x.clip(upper=top)

    results = MissLogit.from_formula("y ~ capped(a, top=1)", frame, "mean").fit()
    with warns("own-functions", "'capped': capped"):
        results.predictor().save(tmp_path / "model")
    with pytest.raises(StorageError, match="needs the function 'capped'"):
        Predictor.load(tmp_path / "model")
    loaded = Predictor.load(tmp_path / "model", functions={"capped": capped})
    np.testing.assert_allclose(loaded.predict(frame), results.predict(frame))


@pytest.mark.parametrize("term", ["cc(c, df=3)", "special.erf(c)", "c.map(np.sqrt)"])
def test_a_term_that_it_cannot_hold_is_refused_by_name(term, frame):
    with quietly():
        results = MissLogit.from_formula(f"y ~ {term}", frame, "cc").fit()
    with pytest.raises(OptionError, match=re.escape(term)):
        results.predictor()


def test_new_rows_are_checked_as_the_result_checks_them(frame, tmp_path):
    loaded, row = shared(fit("em", frame), tmp_path), frame.iloc[0].to_dict()
    assert (loaded.variables, loaded.event) == (["a", "b", "c", "g"], "y = 1")
    assert loaded.predict(frame[:0]).empty
    with pytest.raises(DataError, match="unseen"):
        loaded.predict(row | {"g": "huge"})
    with warns("unfamiliar-rows"):
        loaded.predict(row | {"a": 100})


def test_each_loader_points_to_the_other(frame, tmp_path):
    results = fit("cc", frame)
    results.save(tmp_path / "whole")
    shared(results, tmp_path)
    with pytest.raises(StorageError, match=r"misslogit\.load"):
        Predictor.load(tmp_path / "whole")
    with pytest.raises(StorageError, match=r"Predictor\.load"):
        misslogit.load(tmp_path / "model")


@pytest.mark.parametrize(
    "path", sorted(SAVED.glob("v*/*.predictor")), ids=lambda p: f"{p.parent.name}-{p.stem}"
)
def test_a_saved_predictor_keeps_its_probabilities(path):
    """A risk model in use must not move with an upgrade, even if it averages over draws."""
    everything = json.loads((path.parent / "expected.json").read_text())
    tolerance = 1e-5 if path.stem in DRAWING else 1e-8
    expected = np.array(everything[path.stem]["predictor"], float)
    found = predict(Predictor.load(path), everything["rows"])
    np.testing.assert_allclose(found, expected, rtol=0, atol=tolerance)
