"""Data and shortcuts that the tests share."""

import json
import warnings
from contextlib import contextmanager
from functools import cache, lru_cache
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

from misslogit import MissLogit
from misslogit.exceptions import MissLogitWarning

FORMULA = "y ~ a + b + c + g"

# A new method inherits the contract suite by an entry here: (model options, fit options).
QUICK = {
    "cc": ({"method": "cc"}, {}),
    "mean": ({"method": "mean"}, {}),
    "mice": ({"method": "mice", "n_imputations": 3, "n_iter": 3}, {}),
    "pmm": ({"method": "mice", "imputer": "pmm", "n_imputations": 3, "n_iter": 3}, {}),
    "saem": ({"method": "saem", "n_draws": 8}, {"tol": 0.2}),
    "em": ({"method": "em"}, {}),
    "pbp": ({"method": "pbp"}, {}),
    "shrunk": ({"method": "pbp", "shrink_to": "MICE.2.Y.IMP", "penalty": 1.0}, {}),
    "stack": (
        {
            "method": "stack",
            "penalty": 1.0,
            "candidates": [
                {"method": "pbp", "shrink_to": "mean"},
                {"method": "mice", "imputer": "rf", "n_imputations": 2, "n_iter": 1},
            ],
        },
        {},
    ),
}


def make_frame(n=300, seed=0, missing=0.15):
    """Correlated a and b, which are incomplete; a positive c and a category g, which are not."""
    rng = np.random.default_rng(seed)
    a = rng.normal(size=n)
    b = 0.6 * a + 0.8 * rng.normal(size=n)
    c = np.exp(1 + 0.4 * a + 0.2 * rng.normal(size=n))
    g = rng.choice(["high", "low", "mid"], n)
    eta = a - 0.7 * b + 0.5 * (c - 3) + 0.6 * (g == "low")
    y = (rng.random(n) < expit(eta)).astype(int)
    frame = pd.DataFrame({"y": y, "a": a, "b": b, "c": c, "g": pd.Series(g, dtype=object)})
    frame[["a", "b"]] = frame[["a", "b"]].mask(rng.random((n, 2)) < missing)
    return frame


def blank(column, every=7, start=0):
    """The column with every few values missing."""
    return column.mask(np.arange(len(column)) % every == start)


def build(method, data, formula=FORMULA, **options):
    return MissLogit.from_formula(formula, data, **QUICK[method][0], **options)


def fit(method, data, formula=FORMULA, **options):
    return build(method, data, formula, **options).fit(rng=0, **QUICK[method][1])


@cache
def plain_fit(method):
    """Of the usual frame and formula. A result is read-only, so tests can share it."""
    return fit(method, make_frame())


@contextmanager
def quietly():
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", MissLogitWarning)
        yield


@contextmanager
def warns(code, match=None):
    """Expect a warning with this code. ``match`` is for a name or a remedy that it must give."""
    with pytest.warns(MissLogitWarning, match=match) as caught:
        yield caught
    assert any(code in getattr(warning.message, "codes", ()) for warning in caught)


def predict(results, data=None):
    """Predictions, without the warning of complete cases about incomplete rows."""
    with quietly():
        return results.predict(data)


_remembered = lru_cache(4)(predict)


def assert_same_fit(first, second, rtol=1e-9):
    found = predict(first)
    np.testing.assert_allclose(found, _remembered(second), rtol=rtol, atol=rtol)
    assert first.nobs == second.nobs
    assert found.notna().any()


def mean_gap(found, expected):
    """Between two sets of predictions, which must be NaN in the same rows."""
    assert found.isna().equals(expected.isna())
    return (found - expected).abs().mean()


def imputed(results, frame, name):
    """imputations × missing cells."""
    return np.array([done.loc[frame[name].isna(), name] for done in results.imputations])


def reference(name):
    return json.loads((Path(__file__).parent / "reference" / f"{name}.json").read_text())


def r_names(labels):
    """Our column names as R spells them."""
    return [
        "(Intercept)" if name == "Intercept" else name.replace("[T.", "").replace("]", "")
        for name in labels
    ]


def numerical_gradient(function, point, step=1e-5):
    moves = step * np.eye(len(point))
    return np.array([(function(point + m) - function(point - m)) / (2 * step) for m in moves])


def numerical_hessian(function, point, step=1e-4):
    return numerical_gradient(lambda x: numerical_gradient(function, x, step), point, step)
