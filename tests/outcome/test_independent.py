"""The solver, against other optimisers and the definition of separation."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import linprog, minimize

from misslogit.numerics.gaussian import Conditional, MissingCells, group_rows
from misslogit.outcome.families import Binomial
from misslogit.outcome.fitting import fit_regression
from misslogit.outcome.independent import Independent
from misslogit.outcome.links import LINKS

seeds = st.integers(0, 2**32 - 1)


def fit_glm(x, y, link="logit", **options):
    return fit_regression(Independent(Binomial(LINKS[link]), y), x, **options)


def sample(seed, n, p):
    rng = np.random.default_rng(seed)
    x = np.column_stack([np.ones(n), rng.normal(size=(n, p - 1)), rng.random(n) < 0.15])
    y = (rng.logistic(size=n) < x @ rng.normal(size=p + 1)).astype(float)
    y[:2] = 0, 1
    return x, y


@given(seeds, st.integers(12, 60), st.sampled_from(list(LINKS)))
def test_separation_agrees_with_linear_programming(seed, n, link):
    x, y = sample(seed, n, 3)
    signed = x * (2 * y - 1)[:, None]
    best = linprog(-signed.sum(axis=0), -signed, np.zeros(n), bounds=(-1, 1))
    fit = fit_glm(x, y, link=link)
    assert fit.separated.any() == (-best.fun > 1e-7)
    assert fit.converged


def test_ridge_matches_a_general_optimiser():
    x, y = sample(0, 200, 4)
    x[:, 1] *= 1000
    scale = np.append(1, x[:, 1:].std(axis=0))

    def loss(gamma):
        return (
            np.logaddexp(0, (1 - 2 * y) * (x / scale @ gamma)).sum() + 1.5 * gamma[1:] @ gamma[1:]
        )

    expected = minimize(loss, np.zeros(5), tol=1e-10).x
    np.testing.assert_allclose(fit_glm(x, y, penalty=3.0).params * scale, expected, atol=1e-5)


def test_firth_adds_a_half_to_each_cell_of_a_two_by_two_table():
    x = np.column_stack([np.ones(20), np.repeat([0, 1], 10)])
    y = np.repeat([0, 1, 1], [7, 3, 10]).astype(float)
    odds_ratio = (10.5 / 0.5) / (3.5 / 7.5)
    assert fit_glm(x, y).params[1] == pytest.approx(np.log(odds_ratio), rel=1e-7)


@pytest.mark.parametrize("outlier", [999, 1e6])
def test_a_far_outlier_on_the_right_side_changes_nothing(outlier):
    for seed in range(20):
        rng = np.random.default_rng(seed)
        x = np.column_stack([np.ones(200), rng.normal(size=200)])
        y = (rng.logistic(size=200) < x[:, 1]).astype(float)
        x[0, 1], y[0] = outlier, 1
        # Beyond that, Jeffreys' prior really is highest where the outlier is in play.
        for penalty in (None, "firth") if outlier < 1000 else (None,):
            fit, without = fit_glm(x, y, penalty=penalty), fit_glm(x[1:], y[1:], penalty=penalty)
            assert not fit.separated.any()
            np.testing.assert_allclose(fit.params, without.params, atol=1e-4)


def test_an_unfinished_fit_says_so():
    assert not fit_glm(*sample(0, 200, 4), maxiter=1).converged


@pytest.mark.parametrize("name", list(LINKS))
def test_link_derivatives(name):
    link, z, h = LINKS[name], np.linspace(-30, 8, 39), 1e-5
    value, slope, curvature = link.log_cdf_derivatives(z)
    above, below = link.log_cdf_derivatives(z + h), link.log_cdf_derivatives(z - h)
    np.testing.assert_allclose(value, link.log_cdf(z), atol=1e-15)
    np.testing.assert_allclose(slope, (above[0] - below[0]) / (2 * h), rtol=1e-6, atol=1e-10)
    np.testing.assert_allclose(curvature, (below[1] - above[1]) / (2 * h), rtol=1e-5, atol=1e-10)


@given(seeds, st.integers(0, 130))
def test_rows_are_grouped_at_any_width(seed, width):
    mask = np.random.default_rng(seed).random((50, width)) < 1 / (width + 1)
    distinct, inverse = group_rows(mask)
    np.testing.assert_array_equal(distinct[inverse], mask)
    assert len(distinct) == len({row.tobytes() for row in mask})


@given(seeds)
def test_gaussian_conditioning_matches_the_textbook_formula(seed):
    rng = np.random.default_rng(seed)
    root = rng.normal(size=(4, 6))
    cov, mask = root @ root.T, rng.random((400, 4)) < 0.3
    residuals = np.where(mask, 0, rng.normal(size=(400, 4)))
    conditional = Conditional(MissingCells(mask), np.linalg.inv(cov))
    completed, total = conditional.complete(residuals), np.zeros((4, 4))
    density = conditional.log_density(completed)
    for row, m in enumerate(mask):
        seen, x = cov[np.ix_(~m, ~m)], residuals[row, ~m]
        slopes = np.linalg.solve(seen, cov[np.ix_(~m, m)])
        total[np.ix_(m, m)] += cov[np.ix_(m, m)] - cov[np.ix_(m, ~m)] @ slopes
        expected = -0.5 * (x @ np.linalg.solve(seen, x) + np.linalg.slogdet(2 * np.pi * seen)[1])
        assert np.allclose(completed[row, m], x @ slopes)
        assert np.isclose(density[row], expected)
    np.testing.assert_allclose(conditional.total_covariance(np.ones(400)), total, atol=1e-8)
