"""The compiled loops and numpy's, against the mathematics."""

import os

import numpy as np
import pytest
from scipy import special

from misslogit import MissLogit
from misslogit.numerics.kernels import imputers, joint, twins
from misslogit.numerics.kernels.rows import products
from misslogit.numerics.regression.links import LINKS
from tests.helpers import FORMULA


@pytest.fixture(params=["compiled", "numpy"])
def either(request, monkeypatch):
    if request.param == "numpy":
        monkeypatch.setattr(twins, "library", None)
    elif twins.library is None:
        assert not os.environ.get("CI"), "the kernels were not compiled"
        pytest.skip("installed without a C compiler")


def normals(*shapes):
    rng = np.random.default_rng(0)
    return [(3 * rng.normal(size=shape)).astype(np.float32) for shape in shapes]


@pytest.mark.parametrize("n", [1, 32, 77])
@pytest.mark.parametrize("scaled", [False, True])
def test_odds(either, n, scaled):
    scores, levels, tilts, z = normals((7, 3), (2, 7), (2, 3, n), (2, 7, n))
    factor = special.expit(z) if scaled else None
    logits = (scores @ tilts + levels[:, :, None]).astype(float) + np.log(factor if scaled else 1)
    odds = imputers.bin_odds(scores, levels, tilts, factor)
    chances = special.softmax(logits, axis=1)
    np.testing.assert_allclose(odds / odds.sum(axis=1, keepdims=True), chances, atol=1e-4)


@pytest.mark.parametrize("n", [1, 32, 77])
@pytest.mark.parametrize("shared", [0, 2, 4])
@pytest.mark.parametrize("plain", [False, True])
def test_the_deviance_and_its_gradients(either, n, shared, plain):
    shapes = (7, 3), (2, 7), (2, 3, 4), (2, 4, n), (2, 3, n), (2, 7, n), (2, n)
    scores, levels, gamma, psi, shifts, z, weights = (each / 4 for each in normals(*shapes))
    bins = np.random.default_rng(1).integers(7, size=(1 if plain else 2, n))
    counted = (np.arange(3)[:, None] == 0) | (np.arange(4) < shared)
    rows = imputers.BinnedRows(psi, bins, special.expit(z), None, np.abs(weights))
    if plain:
        rows, shifts = imputers.BinnedRows(psi, bins, None), None
    value, by_level, by_gamma, by_shift = imputers.bin_deviance(
        scores, levels, gamma, shared, shifts, rows
    )
    tilts = (gamma * counted).astype(float) @ psi + (0 if plain else shifts)
    logits, seen = scores @ tilts + levels[:, :, None], bins[:, None] == np.arange(7)[:, None]
    whole, weights = (logits, 1) if plain else (logits + np.log(rows.factor), rows.weights[:, None])
    logs = special.logsumexp(whole, axis=1, keepdims=True)
    residuals = weights * (np.exp(whole - logs) - seen)
    np.testing.assert_allclose(value, np.sum(weights * seen * (logs - logits), (1, 2)), atol=5e-3)
    np.testing.assert_allclose(by_level, residuals.sum(axis=2), atol=2e-3)
    np.testing.assert_allclose(by_shift, scores.T @ residuals, atol=1e-3)
    expected = scores.T @ residuals @ psi.swapaxes(1, 2)
    np.testing.assert_allclose(by_gamma * counted, expected * counted, atol=2e-3)


@pytest.mark.parametrize("n", [1, 32, 277])
def test_inverting_a_distribution_function(either, n):
    rng = np.random.default_rng(0)
    weights, uniforms = rng.integers(3, size=(2, 9, n)).astype(np.float32), rng.random((2, n))
    bins = imputers.invert_cdf(weights, uniforms)
    for c, i in np.ndindex(2, n):
        running = np.cumsum(weights[c, :, i])
        assert bins[c, i] == np.searchsorted(running, uniforms[c, i] * running[-1], "right")


@pytest.mark.parametrize("n", [1, 77])
def test_drawing_bins(either, n):
    scores, levels, tilts = (each.astype(float) / 2 for each in normals((7, 3), (2, 7), (2, 3, n)))
    uniforms = np.random.default_rng(1).random((2, n))
    running = special.softmax(scores @ tilts + levels[:, :, None], axis=1).cumsum(axis=1)
    expected = (running < uniforms[:, None]).sum(axis=1)
    np.testing.assert_array_equal(imputers.draw_bins(scores, levels, tilts, uniforms), expected)


@pytest.mark.parametrize("size", [0, 1, 2, 7, 64])
def test_searching(either, size):
    ordered = np.sort(np.random.default_rng(0).integers(20, size=size)).astype(float)
    values = np.arange(-2, 43).reshape(3, 15) / 2
    below = (ordered < values[..., None]).sum(axis=-1)
    np.testing.assert_array_equal(imputers.search(ordered, values), below)


@pytest.mark.parametrize("scale", [0, 1e-200, 1, 1e200])
@pytest.mark.parametrize("count", [3, 2000])
def test_searching_among_ties_and_outliers(either, scale, count):
    rng = np.random.default_rng(0)
    ordered = np.sort(scale * rng.standard_cauchy(500).round(1))
    values = np.append(rng.choice(ordered, count), scale * rng.standard_cauchy(count) ** 3)
    values[:2] = -np.inf, np.inf
    np.testing.assert_array_equal(
        imputers.search(ordered, values), np.searchsorted(ordered, values)
    )


def test_descending_a_tree(either):
    feature, threshold = np.array([1, 0, 0, 0, 0]), np.array([0.5, 0, 2.0, 0, 0])
    children = np.array([[1, 2], [1, 1], [3, 4], [3, 3], [4, 4]])
    x = np.array([[9, 0.5], [2, 0.6], [2.1, 0.6], [0, 0]], np.float32)
    leaves = imputers.descend(feature, threshold, children, x, np.array([0, 0, 0, 2]))
    assert leaves.tolist() == [1, 3, 4, 3]


def test_the_logistic_function_stays_above_zero(either):
    scores, columns = normals((5, 2), (3, 2, 45))
    columns[0, 0, :2] = -1e30, 1e30
    expected = special.expit(np.clip((scores @ columns).astype(float), -30, 30))
    np.testing.assert_allclose(imputers.logistic_of_product(scores, columns), expected, rtol=2e-4)


def test_looking_up(either):
    table = np.append(np.arange(100, dtype=np.float32), imputers.PADDING)
    codes = np.random.default_rng(0).integers(10, size=(2, 3, 8)).astype(np.uint16)
    where, rows = np.array([[1, 0, 10], [1, 10, 10], [0, 50, 10]]), np.array([7, 0, 7])
    expected = [codes[j][:, rows] + start for j, start, _ in where]
    np.testing.assert_array_equal(imputers.look_up(table, where, codes, rows), expected)
    (gamma,) = normals((3, 2, 3))
    gamma[:, 1, :2] = 0
    product = imputers.look_up_product(gamma, table, where, codes, rows)
    np.testing.assert_allclose(product, gamma @ np.swapaxes(expected, 0, 1), rtol=1e-5)
    with pytest.raises((ValueError, IndexError)):
        imputers.look_up(table, where, codes, np.array([8]))


def test_a_fit_without_a_compiler(frame, monkeypatch):
    model = MissLogit.from_formula(FORMULA, frame, n_imputations=10, n_iter=2)
    usual = model.fit(rng=0)
    monkeypatch.setattr(twins, "library", None)
    assert (np.abs(model.fit(rng=0).params - usual.params) < 0.5 * usual.bse).all()


@pytest.mark.parametrize("n", [0, 1, 32, 77])
def test_a_mixture_of_normals_and_its_derivatives(either, n):
    rng, variances, weights = np.random.default_rng(0), np.array([0.3, 4.0]), np.array([0.4, 0.6])
    a, v = 8 * rng.normal(size=n), rng.exponential(size=n) ** 3
    found = joint.normal_mixture(variances, weights, a, v)
    expected = weights @ special.ndtr(a / np.sqrt(variances[:, None] + v))
    np.testing.assert_allclose(found[0], expected, rtol=1e-11)
    up, down = (joint.normal_mixture(variances, weights, a + h, v) for h in (1e-5, -1e-5))
    np.testing.assert_allclose(found[1:], (up - down)[:-1] / 2e-5, atol=1e-7)


@pytest.mark.parametrize("shape", [(3, 0), (0, 5), (4, 7), (5, 600), (20, 40)])
def test_weighted_products(either, shape):
    rng = np.random.default_rng(0)
    left, weights = rng.normal(size=shape), rng.random(shape[1])
    for right in (None, left, left[:2], rng.normal(size=shape)):
        expected = np.einsum("ai,i,bi->ab", left, weights, left if right is None else right)
        found = products(left, weights, right)
        np.testing.assert_allclose(found, expected, atol=1e-11)
    np.testing.assert_allclose(products(left), left @ left.T, atol=1e-11)


@pytest.mark.parametrize("n", [0, 1, 32, 277])
@pytest.mark.parametrize("weighted", [False, True])
def test_the_logit_likelihood(either, n, weighted):
    rng = np.random.default_rng(0)
    eta, sign = rng.normal(size=n) * 10.0 ** rng.integers(-3, 3, n), rng.choice([-1.0, 1.0], n)
    weights = rng.exponential(size=n) if weighted else np.ones(n)
    total, residual, weight = LINKS["logit"].log_likelihood(
        eta, sign, weights if weighted else None
    )
    assert total == pytest.approx(weights @ special.log_expit(sign * eta), rel=1e-13)
    np.testing.assert_allclose(residual, weights * sign * special.expit(-sign * eta), rtol=1e-13)
    curvature = special.expit(eta) * special.expit(-eta)
    np.testing.assert_allclose(weight, weights * curvature, rtol=1e-13)


def test_an_undefined_linear_predictor_has_no_likelihood(either):
    assert np.isnan(LINKS["logit"].log_likelihood(np.array([0, np.nan]), np.ones(2), None)[0])


@pytest.mark.parametrize("name", LINKS)
def test_rough_log_likelihoods(either, name):
    z = np.append(np.linspace(-9, 9, 301), [-200, 200])
    log_cdf, slope, _ = LINKS[name].log_cdf_derivatives(z)
    np.testing.assert_allclose(LINKS[name].rough_log_cdf(z), log_cdf, rtol=1e-6, atol=1e-4)
    np.testing.assert_allclose(LINKS[name].rough_slope(z), slope, atol=1e-4)
