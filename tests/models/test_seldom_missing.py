"""A variable that few training rows lack is predicted for much as if none did."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy.special import expit

from misslogit import MissLogit
from tests import plain
from tests.helpers import quietly

METHODS = {
    "pbp": {"method": "pbp"},
    "shrunk": {"method": "pbp", "shrink_to": {"method": "mean", "indicators": True}},
    "stack": {"method": "stack", "candidates": ["pbp", {"method": "mean", "indicators": True}]},
    "indicators": {"method": "mean", "indicators": True},
    "constant": {"method": "mean", "indicators": True, "fill": -999},
    "splines": {"method": "stack"},
    "firth": {"method": "mean", "indicators": True, "penalty": "firth"},
    "ridge": {"method": "mean", "indicators": True, "penalty": "auto"},
    "mice": {"indicators": True, "n_imputations": 5, "n_iter": 2},
}


def study(seed, n=1000):
    """The variable c matters, and a says much about it."""
    rng = np.random.default_rng(seed)
    data = pd.DataFrame({"a": rng.normal(size=n)})
    data["c"] = 0.8 * data["a"] + 0.6 * rng.normal(size=n)
    return data.assign(y=1 * (rng.random(n) < expit(-2.2 + 0.4 * data["a"] + data["c"])))


def risks(data, rows, **options):
    with quietly():
        lacking = data.assign(c=data["c"].mask(data.index.isin(rows)))
        results = MissLogit.from_formula("y ~ a + c", lacking, **options).fit(rng=0)
    return results.predict(study(99, 300).assign(c=np.nan))


@pytest.mark.parametrize("count", [1, 2])
@pytest.mark.parametrize("method", METHODS)
def test_the_most_surprising_events_hardly_move_a_risk(method, count):
    data = study(0)
    rows = data[data["y"] == 1].nsmallest(count, "a").index
    usual = {"fill": "mean"} if method == "constant" else {}
    change = risks(data, rows, **METHODS[method]) - risks(data, [], **METHODS[method] | usual)
    assert change.abs().mean() < 0.025


@pytest.mark.parametrize("seed", range(4))
def test_a_risk_moves_smoothly_with_the_rows_that_lack_it(seed):
    data, counts = study(seed), [0, 1, 2, 3, 5, 7, 9, 10, 13]
    path = np.array([risks(data, range(count), method="pbp") for count in counts])
    assert np.abs(np.diff(path, axis=0)).mean(axis=1).max() < 0.04


def test_ten_rows_leave_the_ordinary_estimate_and_fewer_get_a_note():
    data = study(1)
    lacking = data.assign(c=data["c"].mask(data.index < 10))
    results = MissLogit.from_formula("y ~ a + c", lacking, "mean", indicators=True).fit()
    x = sm.add_constant(
        lacking[["a", "c"]].fillna(lacking["c"].mean()).assign(m=1 * (data.index < 10))
    )
    np.testing.assert_allclose(results.params, sm.Logit(data["y"], x).fit(disp=0).params, atol=1e-6)
    assert not results.notes
    results = MissLogit.from_formula("y ~ a + c", lacking[1:], "mean", indicators=True).fit()
    assert "lack c" in results.notes[0]


def test_a_panel_that_two_rows_lack_counts_once():
    data = study(0)
    panel = pd.DataFrame(np.random.default_rng(1).normal(size=(1000, 10))).add_prefix("p")
    panel.loc[data[data["y"] == 1].index[:2]] = np.nan
    results = MissLogit.from_formula("y ~ .", data.join(panel), "pbp").fit()
    assert results.predict(data.join(panel * np.nan)).mean() < 1.15 * data["y"].mean()


@pytest.mark.parametrize("seed", range(30))
def test_the_fit_maximises_the_likelihood_with_the_prior_that_the_manual_gives(seed):
    rng = np.random.default_rng(seed)
    data = study(seed, n=rng.integers(200, 800))
    ridge, fill = rng.choice([0, 0.5, 5]), rng.choice([0, -3, 8])
    count = rng.integers(1, 40 if ridge else 10)
    lacking = 1.0 * (data.index < count)
    data["c"] = data["c"].mask(lacking == 1)
    x = np.column_stack([np.ones(len(data)), data["a"], data["c"].fillna(fill), lacking])
    precision = 40 * (1 / count - (0 if ridge else 1 / 10))

    def objective(beta):
        absence = beta[3] + beta[2] * (fill - data["c"].mean())
        penalty = precision * absence**2 + ridge * np.sum((beta * x.std(axis=0)) ** 2)
        return -np.logaddexp(0, (1 - 2 * data["y"].to_numpy()) * (x @ beta)).sum() - penalty / 2

    options = {"indicators": True, "fill": float(fill), "penalty": float(ridge)}
    results = MissLogit.from_formula("y ~ a + c", data, "mean", **options).fit()
    point = plain.highest(objective, [np.zeros(4)])[1]
    np.testing.assert_allclose((results.params - point) / results.bse, 0, atol=1e-3)
    cov = plain.covariance(objective, point, 1e-3 * np.eye(4))
    np.testing.assert_allclose(results.bse, np.sqrt(np.diag(cov)), rtol=1e-3)
