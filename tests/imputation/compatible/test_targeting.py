"""The estimate is right when the imputation model is wrong, and every iteration is a sound draw."""

import numpy as np
import pandas as pd
import pytest
from scipy import special

from misslogit import MissLogit, simulation, tables
from misslogit.exceptions import DataError, OptionError
from misslogit.imputation.compatible.bins import cut_offs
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


def test_every_iteration_has_the_spread_of_the_hidden_values():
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


def test_targeting_is_left_out_unless_it_is_needed_and_the_methods_say_which():
    def fitted(seed, product):
        rng, n = np.random.default_rng(seed), 5000
        g, (z, noise) = rng.integers(2, size=n), rng.normal(size=(2, n))
        x = (0.5 + product * (2 * g - 1)) * z + 0.7 * noise
        data = pd.DataFrame({"y": rng.logistic(size=n) < x - z, "x": x, "z": z, "g": g})
        return fit("mice", data.assign(x=data["x"].mask(rng.random(n) < 0.4)), "y ~ x * g + z")

    right, wrong = ([fitted(seed, product) for seed in range(6)] for product in (0, 1))
    assert sum(bool(results._fit.chains[0].targeted) for results in right) <= 1
    assert all(results._fit.chains[0].targeted for results in wrong)
    assert "None showed one" in tables.methods_text(right[0])
    assert "That of x showed one, and was fitted with inverse" in tables.methods_text(wrong[0])


@pytest.mark.parametrize("seed", range(3))
def test_the_weights_protect_a_wrong_formula(seed):
    """The outcome has a product that the formula lacks, and the missingness has curves."""
    rng, n = np.random.default_rng(seed), 20_000
    z, noise = rng.normal(size=(2, n))
    x = 0.5 * z + noise
    y = 1 * (rng.logistic(size=n) < 0.5 * x + 0.3 * z + x * z - 0.5)
    missing = rng.logistic(size=n) < -1 + (2 * y - 1) * 0.5 * (np.minimum(z**2, 4) - 1)
    full = pd.DataFrame({"y": y, "x": x, "z": z})
    results = fit("mice", full.assign(x=full["x"].mask(missing)), "y ~ x + z")
    assert ((results.params - fit("cc", full, "y ~ x + z").params).abs() < 1.5 * results.bse).all()


def test_a_cut_off_is_not_weakened_by_the_bins():
    """With a bin across the cut-off, it lost three standard errors at this size."""
    sample = simulation.sample_world("cut_off", 60_000, rng=1)
    results = fit("mice", sample.data, sample.formula)
    cuts = cut_offs(results._fit.data.design, 0, results._fit.completion(0).values)
    np.testing.assert_allclose(cuts, [0.5], atol=1e-3)
    errors = results.params - fit("cc", sample.complete, sample.formula).params
    assert (errors.abs() < 2 * results.bse).all()


def test_a_strong_effect_among_many_null_ones_is_not_shrunk():
    shifts = []
    for seed in range(25):
        rng = np.random.default_rng(seed)
        full = pd.DataFrame(rng.normal(size=(400, 12))).add_prefix("x")
        full["y"] = 1 * (rng.logistic(size=400) < 0.7 * full["x0"])
        results = fit("mice", full.assign(x0=full["x0"].mask(rng.random(400) < 0.5)), "y ~ .")
        shifts.append(((results.params - fit("cc", full, "y ~ .").params) / results.bse)["x0"])
    assert abs(np.mean(shifts)) < 0.45
