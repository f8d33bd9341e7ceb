"""The stack's additive splines and boosted trees."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy.special import expit

import misslogit
from misslogit import MissLogit, Predictor
from misslogit.outcome.fitting import logistic
from misslogit.outcome.learners.additive import fit_additive
from misslogit.outcome.learners.boosting import boost
from misslogit.outcome.links import LOGIT
from tests.helpers import blank, quietly


def test_a_strong_column_escapes_the_ridge_that_idle_ones_get():
    rng = np.random.default_rng(0)
    x = sm.add_constant(rng.normal(size=(1500, 21)))
    y = (rng.logistic(size=1500) < 2 * x[:, 1]).astype(float)
    plain = sm.Logit(y, x).fit(disp=False)
    beta, cov = fit_additive(logistic(y), x, np.arange(21), np.full(21, 0.2))
    assert beta[1] == pytest.approx(sm.Logit(y, x[:, :2]).fit(disp=False).params[1], rel=0.03)
    assert np.sqrt(cov[1, 1]) == pytest.approx(plain.bse[1], rel=0.1)
    assert np.sum(beta[2:] ** 2) < np.sum(plain.params[2:] ** 2)


def test_held_out_predictions_of_the_trees_are_as_good_as_new_rows_get():
    rng = np.random.default_rng(0)
    x = rng.normal(size=(6000, 3))
    sign = np.sign(3 * np.sign(x[:, 0] * (x[:, 1] - 0.5)) - rng.logistic(size=6000))
    fold = np.arange(1200) % 3
    folds = [(np.flatnonzero(fold != k), np.flatnonzero(fold == k)) for k in range(3)]
    model = logistic(1.0 * (sign[:1200] > 0))
    trees, held_out = boost(model, x[:1200], folds, np.zeros((3, 1200)), 0)
    new = -LOGIT.log_cdf(sign[1200:] * trees(x[1200:])).mean()
    assert new < 0.25
    assert -LOGIT.log_cdf(sign[:1200] * held_out).mean() == pytest.approx(new, abs=0.04)


def curved(n, seed):
    rng = np.random.default_rng(seed)
    a, b, g = rng.lognormal(size=n), rng.normal(size=n), rng.choice([*"xyz"], n)
    chance = expit(2 * np.cos(2 * np.log(a)) + 3 * (b > 0) * np.where(g == "x", 1, -1))
    data = pd.DataFrame({"y": (rng.random(n) < chance) * 1, "a": a, "b": b, "g": g})
    return data.assign(a=blank(data["a"], 20)), chance


@cache
def stack():
    with quietly():
        return MissLogit.from_formula("y ~ a + b + g", curved(800, 0)[0], "stack").fit(rng=0)


def test_the_default_stack_learns_curves_and_interactions():
    rows, chance = curved(500, 1)
    with quietly():
        errors = {
            k: (r.predict(rows) - chance).abs().mean(skipna=False)
            for k, r in stack().candidates.items()
        }
        assert (stack().predict(rows) - chance).abs().mean(skipna=False) < 0.1
    assert errors.pop("Boosted trees") < errors.pop("Additive splines") < min(errors.values())
    assert "Trees:" in str(stack().candidates["Boosted trees"].summary())


def test_they_are_saved_and_shared_without_pickle(tmp_path):
    rows = curved(50, 1)[0].query("not a > 10").assign(g=lambda each: blank(each["g"]))
    stack().save(tmp_path / "whole")
    stack().predictor().save(tmp_path / "shared")
    table = stack().get_prediction(rows).summary_frame()
    assert (table["ci_lower"] < table["ci_upper"]).all()
    np.testing.assert_allclose(misslogit.load(tmp_path / "whole").predict(rows), table["predicted"])
    shared = Predictor.load(tmp_path / "shared").predict(rows)
    np.testing.assert_allclose(shared, table["predicted"], atol=0.005)
