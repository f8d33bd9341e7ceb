"""The compiled loops and numpy's, against the mathematics."""

import os

import numpy as np
import pytest
from scipy import special

from misslogit import MissLogit
from misslogit.numerics.kernels import imputers, joint, twins
from misslogit.numerics.kernels.rows import logit_likelihood, products
from misslogit.outcome.links import LINKS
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


@pytest.mark.parametrize("n", [1, 32, 77, 600])
def test_the_probabilities_of_bins_and_their_residuals(either, n):
    shapes, base, slopes, offset, weights = (a / 4 for a in normals((7, 3), 7, (3, n), (7, n), n))
    bins, weights = np.random.default_rng(1).integers(7, size=n), np.abs(weights)
    logs = special.log_softmax((shapes @ slopes + base[:, None] + offset).astype(float), axis=0)
    probabilities = imputers.bin_residuals(shapes, base, slopes, offset, None, None).by_logit
    np.testing.assert_allclose(probabilities, np.exp(logs), atol=2e-4)
    residuals = imputers.bin_residuals(shapes, base, slopes, offset, bins, weights)
    expected = (np.exp(logs) - np.eye(7)[:, bins]) * weights
    assert residuals.value == pytest.approx(-weights @ logs[bins, range(n)], abs=1e-4 * max(n, 50))
    np.testing.assert_allclose(residuals.by_logit, expected, atol=5e-4)
    np.testing.assert_allclose(residuals.by_base, expected.sum(axis=1), atol=5e-3)
    np.testing.assert_allclose(residuals.by_slope, shapes.T @ expected, atol=1e-3)


@pytest.mark.parametrize("n", [1, 77, 600])
@pytest.mark.parametrize("sets", [1, 5, 320])
def test_the_log_likelihood_of_candidates(either, n, sets):
    table, slopes, level = normals((2, 7, sets), (2, n), n)
    eta = [level[i] + slopes[:, i] @ table[:, :, i % sets] for i in range(n)]
    logs = imputers.candidate_logs(table, slopes, level)
    np.testing.assert_allclose(logs.T, special.log_expit(eta), atol=1e-4)


@pytest.mark.parametrize("n", [1, 77, 3000])
def test_gathering(either, n):
    rows = np.flatnonzero(np.random.default_rng(0).random(n) < 0.7)
    (matrix,), columns = normals((6, n)), np.array([5, 0, 2, 2, 1])
    np.testing.assert_array_equal(
        imputers.gather(matrix, columns, rows), matrix[np.ix_(columns, rows)]
    )


def test_gathering_widens_every_finite_half_exactly(either):
    halves = np.arange(2**16, dtype=np.uint16).view(np.float16)
    halves = halves[np.isfinite(halves)][None]
    for rows in (np.arange(1, halves.size), np.arange(halves.size)[::-1]):
        found = imputers.gather(halves, np.array([0]), rows)
        np.testing.assert_array_equal(found, halves[:, rows].astype(np.float32), strict=True)


@pytest.mark.parametrize("n", [1, 32, 377])
def test_inverting_a_distribution_function(n):
    rng = np.random.default_rng(0)
    weights, uniforms = rng.integers(1, 4, size=(9, n)).astype(np.float32), rng.random(n)
    for found, own, level in zip(
        imputers.invert_cdf(weights, uniforms), weights.T, uniforms, strict=True
    ):
        assert found == np.searchsorted(np.cumsum(own), level * own.sum(), "right")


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
    total, residual, weight = logit_likelihood(eta, sign, weights if weighted else None)
    assert total == pytest.approx(weights @ special.log_expit(sign * eta), rel=1e-13)
    np.testing.assert_allclose(residual, weights * sign * special.expit(-sign * eta), rtol=1e-13)
    curvature = special.expit(eta) * special.expit(-eta)
    np.testing.assert_allclose(weight, weights * curvature, rtol=1e-13)


def test_an_undefined_linear_predictor_has_no_likelihood(either):
    assert np.isnan(logit_likelihood(np.array([0, np.nan]), np.ones(2), None)[0])


@pytest.mark.parametrize("name", LINKS)
def test_rough_log_likelihoods(either, name):
    z = np.append(np.linspace(-9, 9, 301), [-200, 200])
    log_cdf, slope, _ = LINKS[name].log_cdf_derivatives(z)
    np.testing.assert_allclose(LINKS[name].rough_log_cdf(z), log_cdf, rtol=1e-6, atol=1e-4)
    np.testing.assert_allclose(LINKS[name].rough_slope(z), slope, atol=1e-4)
