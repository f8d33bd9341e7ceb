"""The odds-ratio model, and the solver that fits it for several chains at once."""

import dataclasses

import numpy as np
import pytest
import statsmodels.api as sm
from scipy import special

from misslogit.imputation.compatible.batched import Preconditioner, minimise
from misslogit.imputation.compatible.odds_ratio import OddsRatioModel
from misslogit.imputation.levels import shift_levels
from misslogit.numerics.kernels.imputers import BinnedRows, invert_cdf
from misslogit.runtime.blocks import Blocks
from tests.helpers import numerical_gradient, numerical_hessian

RNG = np.random.default_rng(0)


def problem(scores, n=200):
    rng, (count, d) = np.random.default_rng(1), scores.shape
    groups = np.zeros((d, 3), int)
    model = OddsRatioModel(scores, groups, np.array([4.0]))
    rows = BinnedRows(
        rng.normal(size=(1, 3, n)),
        rng.integers(count, size=(1, n)),
        rng.uniform(0.1, 1, (1, count, n)),
    )
    return model, rows, 0.3 * rng.normal(size=(1, model.size))


@pytest.mark.parametrize("scores", [RNG.normal(size=(5, 2)), np.eye(3)], ids=["number", "category"])
def test_the_loss_and_its_derivatives(scores):
    model, rows, theta = problem(scores)
    count, zeros = len(scores), np.zeros(model.size)

    def by_hand(point):
        logits = point[:count, None] + scores @ point[count:].reshape(-1, 3) @ rows.psi[0]
        chosen = logits[rows.bins[0], np.arange(200)]
        return np.sum(special.logsumexp(logits, axis=0, b=rows.factor[0]) - chosen)

    value, gradient = model.loss(Blocks.of(rows), zeros, zeros)(theta)
    assert value[0] == pytest.approx(by_hand(theta[0]), rel=1e-6)
    np.testing.assert_allclose(gradient[0], numerical_gradient(by_hand, theta[0]), atol=1e-4)
    np.testing.assert_allclose(
        model.hessian(theta, Blocks.of(rows)).blocks[0],
        numerical_hessian(by_hand, theta[0]),
        atol=1e-3,
        rtol=2e-5,
    )


def test_draws_have_the_mean_and_spread_of_logistic_regression():
    rng = np.random.default_rng(0)
    x = rng.normal(size=(2, 2000))
    y = (rng.logistic(size=2000) < x[0] - 0.5 * x[1]).astype(int)
    model = OddsRatioModel(np.array([[-0.5], [0.5]]), np.zeros((1, 2), int), np.array([4.0]))
    rows = Blocks.of(BinnedRows(x[None], y[None], None))
    tuning = model.tune(rows, rows, *model.first_guess(np.bincount(y)))
    weights = rng.exponential(size=(400, 2000))
    copies = BinnedRows(np.repeat(x[None], 400, axis=0), y[None], None, None, weights)
    draws = tuning.draw(Blocks.of(copies), 400, rng)[:, 2:]
    expected = sm.Logit(y, sm.add_constant(x.T)).fit(disp=0)
    np.testing.assert_allclose(draws.mean(axis=0), expected.params[1:], atol=0.015)
    np.testing.assert_allclose(draws.std(axis=0), expected.bse[1:], rtol=0.12)


def test_a_bad_preconditioner_does_not_make_a_chain_run_away():
    centres = np.array([[3.0, -2.0], [0.1, 0.2]])

    def loss(points):
        return np.logaddexp(points - centres, centres - points).sum(axis=1), np.tanh(
            points - centres
        )

    found = minimise(loss, np.zeros((2, 2)), lambda gradient: 50 * gradient, 1e-10, 100)
    np.testing.assert_allclose(found, centres, atol=1e-3)


def test_a_last_step_is_not_trusted_where_the_loss_is_flat():
    def loss(points):
        return (np.exp(points) - 0.01 * points)[:, 0], np.exp(points) - 0.01

    start = np.array([[-12.0]])
    found = minimise(loss, start, lambda gradient: 3000 * gradient, 1.0)
    assert loss(found)[0] < loss(start)[0]


def test_shifted_levels_have_the_shifted_law_and_move_one_way():
    rng, weights = np.random.default_rng(0), np.broadcast_to([[2.0], [1.0], [1.0]], (1, 3, 40_000))
    now = invert_cdf(weights, rng.random((1, 40_000)))
    moved = shift_levels(weights, now, np.log([1, 1, 5]), rng.random(now.shape))
    np.testing.assert_allclose(np.bincount(moved[0]) / 40_000, [2 / 8, 1 / 8, 5 / 8], atol=0.01)
    assert (moved >= now).all()


def test_cluster_effects_are_solved_for_exactly_without_dense_columns():
    model, rows, _ = problem(RNG.normal(size=(5, 2)))
    model = dataclasses.replace(model, guesses=np.array([4.0, 0.3]), effects=(1, 7))
    rows, theta = (
        rows._replace(clusters=np.arange(200) % 7),
        0.3 * RNG.normal(size=(1, model.size)),
    )
    ridge = np.ones(model.size)
    loss = model.loss(Blocks.of(rows), ridge, 0 * ridge)
    gradient = loss(theta)[1]
    np.testing.assert_allclose(
        gradient[0], numerical_gradient(lambda x: loss(x[None])[0][0], theta[0]), atol=1e-4
    )
    inverse = np.linalg.inv(numerical_gradient(lambda x: loss(x[None])[1][0], theta[0]))
    precondition = Preconditioner.of(model.hessian(theta, Blocks.of(rows)), ridge)
    np.testing.assert_allclose(precondition(gradient), gradient @ inverse, atol=3e-4)
    np.testing.assert_allclose(precondition.variances, np.diag(inverse), rtol=1e-3)
