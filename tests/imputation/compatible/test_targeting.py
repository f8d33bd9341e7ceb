"""The estimate is right when the imputation model is wrong, and every pass is a sound draw."""

import numpy as np
import pandas as pd
import pytest
from scipy import special
from scipy.special import expit

from misslogit import MissLogit, simulation
from misslogit.exceptions import DataError, OptionError
from misslogit.imputation.compatible.missingness import Crossed, Missingness
from misslogit.imputation.compatible.priors import Role
from tests.helpers import fit, warns

FEW = {"n_imputations": 5, "n_iter": 4}


@pytest.mark.parametrize("at_random", [False, True], ids=["MCAR", "MAR"])
@pytest.mark.parametrize("link", ["logit", "probit"])
def test_a_relation_that_differs_between_groups_makes_no_interaction(at_random, link):
    rng, n = np.random.default_rng(5), 12_000
    g, (z, noise) = rng.integers(2, size=n), rng.normal(size=(2, n))
    x = (2 * g - 1) * z + 0.6 * noise
    y = (rng.logistic(size=n) < 0.9 * x + 0.3 * z).astype(int)
    full, formula = pd.DataFrame({"y": y, "x": x, "z": z, "g": g}), "y ~ x * g + z * g + x:z"
    gaps = rng.random(n) < special.expit(at_random * (y + 0.5 * z - 0.5))
    results = fit("mice", full.assign(x=full["x"].mask(gaps)), formula, link=link)
    expected = fit("cc", full, formula, link=link).params
    assert ((results.params - expected).abs() < 2.5 * results.bse).all()


def test_every_pass_has_the_spread_of_the_hidden_values():
    rng, n = np.random.default_rng(0), 4000
    age, noise, other = rng.normal(size=(3, n))
    level = np.exp(0.1 * age + 0.2 * noise + 2 * (rng.random(n) < 0.02) * rng.random(n))
    data = pd.DataFrame({"age": age, "level": level, "light": level * np.exp(0.3 * other)})
    data["y"] = (rng.logistic(size=n) < age + np.log(level) - 1).astype(int)
    gaps = rng.random(n) < special.expit(-1.5 - 0.7 * age)
    results = MissLogit.from_formula(
        "y ~ age + ns(log(level), df=3)",
        data.assign(level=data["level"].mask(gaps)),
        auxiliary=["light"],
        n_imputations=6,
    ).fit(rng=0)
    spreads = np.mean([chain.trace[:, 0, 1] for chain in results._fit.chains], axis=0)
    assert spreads.max() < 1.6 * spreads.min()


def test_a_region_where_a_variable_is_hardly_observed_is_named():
    rng, n = np.random.default_rng(0), 6000
    z, noise = rng.normal(size=(2, n))
    data = pd.DataFrame({"x": z + noise, "z": z, "y": rng.logistic(size=n) < z + noise})
    data["x"] = data["x"].mask(rng.random(n) < special.expit(8 * (z - 0.3)))
    with warns("hardly-observed", r"'x'.*z > 0\.") as caught:
        MissLogit.from_formula("y ~ x", data, auxiliary=["z"], **FEW).fit(rng=0)
    assert "hardly-observed" in caught[0].message.codes


def test_a_seed_fixes_a_random_world_whose_truth_is_its_formulas():
    world, again = simulation.RandomWorld(7), simulation.RandomWorld(7)
    sample = world.sample(30_000, rng=0)
    pd.testing.assert_frame_equal(sample.data, again.sample(30_000, rng=0).data)
    assert sample.data.isna().any(axis=None)
    assert sample.complete.notna().all(axis=None)
    results = fit("cc", sample.complete, world.formula)
    assert ((results.params - sample.truth).abs() < 4 * results.bse).all()
    assert repr(world) != repr(simulation.RandomWorld(8))


def test_a_random_world_refuses_what_it_cannot_use():
    with pytest.raises(DataError, match="column 'y'"):
        simulation.RandomWorld(0, rows=pd.DataFrame({"a": [1, 2]}))
    with pytest.raises(OptionError, match="leave out n"):
        simulation.RandomWorld(0, clusters=20).sample(100)


def test_wide_data_keep_the_curve_that_decides_who_is_missing():
    rng, n, count = np.random.default_rng(0), 20_000, 120
    predictors = rng.normal(size=(count + 1, n)).astype(np.float32)
    gap = rng.random(n) < expit(predictors[97] - 1)
    roles, form = np.full(count + 1, Role.CURVED), Crossed(np.arange(count), np.arange(0), count)
    model = Missingness(form, roles, np.ones(count + 1), n, np.arange(count + 1))
    model.tune(predictors, np.flatnonzero(gap), np.flatnonzero(~gap), False)
    errors = np.log(model.odds(predictors, np.arange(n))) - (predictors[97] - 1)
    assert np.sqrt(np.mean(errors**2)) < 0.2
