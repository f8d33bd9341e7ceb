"""Whole chains, with every economy, have the means and variances of the plain definition."""

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

from misslogit import MissLogit
from misslogit.imputation.compatible import accelerated, settings
from misslogit.imputation.levels import shift_levels
from misslogit.models import mice
from misslogit.numerics.kernels.imputers import invert_cdf
from misslogit.rendering.notes import Note
from tests.reference import imputer as plain

pytestmark = pytest.mark.filterwarnings("ignore::misslogit.exceptions.MissLogitWarning")

DRAWS = 150  # which leave a standard deviation right to 6%, and a ratio of two to 8%


def study(seed, n, shares, correlation=0.5):
    """a and b lose these shares of their values, more often in cases."""
    rng = np.random.default_rng(seed)
    shared, *apart = rng.normal(size=(4, n))
    a, b = np.sqrt(correlation) * shared + np.sqrt(1 - correlation) * np.array(apart[:2])
    z = 0.4 * shared + apart[2]
    y = 1.0 * (rng.logistic(size=n) < 0.8 * a - 0.6 * b + 0.5 * z)
    turn = special.expit(rng.logistic(size=n) - 0.5 * (y - 0.5))
    data = pd.DataFrame({"y": y, "a": a, "b": b, "z": z})
    return data.assign(**{name: data[name].mask(turn < share) for name, share in shares.items()})


def design(values):
    return np.column_stack([np.ones(len(values)), values])


def slopes(completed, y):
    ones = np.ones(len(y))
    return np.array([plain.logistic(design(values), y, ones, 1e6)[1:] for values in completed])


def assert_same_draws(data, n_iter, spacing, targeted=()):
    """Of the completed-data estimates, whose spread is the variance between imputations."""
    y, values = data["y"].to_numpy(), data[["a", "b", "z"]].to_numpy()
    expected = slopes(
        plain.imputations(values, y, design, DRAWS, spacing=spacing, targeted=targeted), y
    )
    results = MissLogit.from_formula("y ~ a + b + z", data, n_imputations=DRAWS, n_iter=n_iter).fit(
        rng=0
    )
    ours = results._fit.all_params[:, 1:]
    assert results._fit.chains[0].targeted == targeted
    assert (np.abs(ours.mean(axis=0) - expected.mean(axis=0)) < 0.5 * results.bse.iloc[1:]).all()
    np.testing.assert_allclose(ours.std(axis=0) / expected.std(axis=0), 1, atol=0.25)


@pytest.mark.parametrize("halved", [False, True], ids=["bayesian", "halves"])
def test_with_a_third_missing(monkeypatch, halved):
    monkeypatch.setattr(settings, "HALVED_UNITS", 0 if halved else 4000)
    assert_same_draws(study(0, 600, {"a": 0.35, "b": 0.15}), n_iter=3, spacing=1)


def test_with_targeting(monkeypatch):
    monkeypatch.setattr(settings, "TARGETING", -1e9)
    monkeypatch.setattr(settings, "RELEVANT", 0.0)
    assert_same_draws(study(1, 600, {"a": 0.4}), n_iter=3, spacing=1, targeted=(0,))


@pytest.mark.slow
@pytest.mark.parametrize("halved", [False, True], ids=["bayesian", "halves"])
def test_with_nine_tenths_of_the_information_missing(monkeypatch, halved):
    monkeypatch.setattr(settings, "HALVED_UNITS", 0 if halved else 4000)
    monkeypatch.setattr(settings, "HESSIAN_ROWS", 100 if halved else 6000)
    assert_same_draws(study(2, 2500, {"a": 0.9}), n_iter=20, spacing=8)


@pytest.mark.slow
def test_with_close_variables_that_are_missing_together():
    assert_same_draws(study(3, 800, {"a": 0.5, "b": 0.4}, 0.9), n_iter=6, spacing=8)


@pytest.mark.parametrize("share", [0.5, 0.8])
def test_a_large_sample_has_the_errors_of_maximum_likelihood(share):
    """With four in five missing, they would be 40% smaller without a draw of the parameters."""
    data = study(4, 5000, {"a": share})
    results = MissLogit.from_formula("y ~ a + b + z", data, n_imputations=60, n_iter=9).fit(rng=0)
    exact = MissLogit.from_formula("y ~ a + b + z", data, "em").fit()
    np.testing.assert_allclose(results.bse, exact.bse, rtol=0.22)  # three Monte Carlo errors
    assert ((results.params - exact.params).abs() < 0.6 * exact.bse).all()


def test_screening_keeps_what_predicts_and_changes_no_estimate(monkeypatch):
    rng, n = np.random.default_rng(0), 2000
    others = pd.DataFrame(rng.normal(size=(n, 45)) + 0.3 * rng.normal(size=(n, 1))).add_prefix("z")
    x = others.iloc[:, 20:].sum(axis=1) / 5 + rng.normal(size=n)  # more than it keeps unasked
    y = 1 * (rng.logistic(size=n) < 0.8 * (x - others["z30"]))
    data = others.assign(y=y, x=x.mask(rng.random(n) < 0.3 + 0.2 * y))
    model = MissLogit.from_formula("y ~ .", data, n_imputations=40, n_iter=3)
    screened = model.fit(rng=0)
    monkeypatch.setattr(settings, "LEAST_VARIABLES", 99)
    whole = model.fit(rng=0)
    assert (screened._fit.chains[0].screened, whole._fit.chains[0].screened) == ((45,), ())
    assert np.sqrt(np.mean(((screened.params - whole.params) / whole.bse) ** 2)) < 0.15
    assert (screened.bse / whole.bse).mean() == pytest.approx(1, abs=0.02)


def test_an_overrelaxed_draw_keeps_the_distribution_and_crosses_the_median():
    rng, n = np.random.default_rng(0), 40_000
    p = np.broadcast_to([[0.1], [0.4], [0.2], [0.3]], (4, n))
    now = invert_cdf(p, rng.random(n))
    uniforms = accelerated.overrelaxed(p, now, *rng.random((2, n)), np.full(n, 0.7))
    assert stats.kstest(uniforms, "uniform").pvalue > 0.01
    assert np.corrcoef(now, invert_cdf(p, uniforms))[0, 1] < -0.5


def test_shifted_levels_have_the_shifted_distribution_and_move_one_way():
    rng, weights = np.random.default_rng(0), np.broadcast_to([[2.0], [1.0], [1.0]], (3, 40_000))
    now = invert_cdf(weights, rng.random(40_000))
    moved = shift_levels(weights, now, np.log([1, 1, 5]), rng.random(now.shape))
    np.testing.assert_allclose(np.bincount(moved) / 40_000, [2 / 8, 1 / 8, 5 / 8], atol=0.01)
    assert (moved >= now).all()


def iterations(data, **options):
    results = MissLogit.from_formula("y ~ a + b", data, n_imputations=2, **options).fit(rng=0)
    return results.traces["iteration"].nunique()


def test_only_chains_of_the_usual_length_that_can_move_run_on(monkeypatch):
    def unmixed(data, chains):
        return [Note("Not mixed.", "not-mixed")] if len(chains[0].trace) < 12 else []

    monkeypatch.setattr(mice, "mixing_notes", unmixed)
    data = study(0, 300, {"a": 0.15})
    banded = data.assign(band=pd.cut(data["a"], [-9, 0, 9], labels=["low", "high"]))
    assert (iterations(data), iterations(data, n_iter=9)) == (40, 9)
    assert iterations(banded, auxiliary=["band"]) == 10


def test_threads_do_not_change_a_large_samples_result():
    model = MissLogit.from_formula(
        "y ~ a + b", study(0, 5000, {"a": 0.2, "b": 0.1}), n_imputations=3
    )
    pd.testing.assert_frame_equal(
        *(model.fit(rng=0, n_jobs=k).summary_frame() for k in (1, 2)), check_exact=True
    )


def test_screening_keeps_a_u_shaped_predictor():
    rng, n = np.random.default_rng(0), 2000
    others = pd.DataFrame(rng.normal(size=(n, 40))).add_prefix("z")
    x = others["z39"] ** 2 + 0.1 * others.iloc[:, :16].sum(axis=1) + 0.5 * rng.normal(size=n)
    data = others.assign(y=1 * (rng.logistic(size=n) < x - 1), x=x.mask(rng.random(n) < 0.3))
    done = (
        MissLogit.from_formula("y ~ .", data, n_imputations=2, n_iter=1).fit(rng=0).imputations[0]
    )
    assert np.corrcoef(done["x"][data["x"].isna()], x[data["x"].isna()])[0, 1] > 0.75
