"""The law of a variable's bins, its tilt, and the solver that fits it."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import special

from misslogit import MissLogit
from misslogit.imputation.compatible.evidence import Moves, RowEvidence, cluster_evidence
from misslogit.imputation.compatible.law import Observed, OddsRatioLaw
from misslogit.imputation.compatible.minimising import minimise
from misslogit.imputation.levels import shift_levels
from misslogit.numerics.kernels.imputers import Candidates, invert_cdf
from misslogit.runtime.blocks import Blocks
from tests.helpers import numerical_gradient, numerical_hessian

N, BETA = 192, np.array([0.7, -0.4, 0.5, 0.2])


def design(v, z):
    return np.array(np.broadcast_arrays(v, z, v * z, 1.0))


def problem(shapes, size):
    """y ~ v * z, with v to impute, in rows or in clusters of some size. Also its loss by hand."""
    rng, (count, d), units = np.random.default_rng(1), shapes.shape, N // size
    values, bins = np.linspace(-1, 1, count), rng.integers(count, size=units)
    v, z, sign = values[bins].repeat(size), rng.normal(size=N), rng.choice([-1.0, 1.0], N)
    psi, weights, whitening = (
        rng.normal(size=(3, units)),
        rng.random(units),
        rng.normal(size=(4, 4)),
    )
    x, moves = np.float32(design(v, z) * sign), Moves(np.array([0, 2]), np.zeros(2, int), 1)
    multipliers = np.float32([sign, sign * z])
    eta = np.vstack([part.values for part in moves.line(BETA, x, multipliers)])
    given = Candidates(np.float32(np.tile(values[None, :, None], 32)), np.float32([v]), eta)
    evidence = RowEvidence(x, multipliers, moves, given)
    if size > 1:
        evidence = cluster_evidence(evidence, np.arange(0, N, size), np.ones(N, np.float32))
    law = OddsRatioLaw(np.float32(shapes), np.zeros((d, 3), int), np.ones(1), whitening, np.ones(1))
    rows = Observed(np.float32(psi), bins, np.float32(weights), evidence)

    def by_hand(theta):
        tried = design(values[:, None], z)
        chance = special.expit(sign * np.tensordot(BETA, tried, 1))
        tilt = (1 - chance) * sign * np.tensordot(whitening @ theta[-4:], tried, 1)
        tilt, logs = (each.reshape(count, units, size).sum(2) for each in (tilt, np.log(chance)))
        logits = theta[:count, None] + shapes @ theta[count:-4].reshape(d, 3) @ psi + tilt
        return weights @ (special.logsumexp(logits + logs, 0) - logits[bins, np.arange(units)])

    return law, Blocks.of(rows), 0.2 * rng.normal(size=count + 3 * d + 4), by_hand


@pytest.mark.parametrize("size", [1, 4], ids=["rows", "clusters"])
@pytest.mark.parametrize("kind", ["number", "category"])
def test_the_loss_and_its_derivatives(kind, size):
    shapes = np.random.default_rng(0).normal(size=(5, 2)) if kind == "number" else np.eye(3)
    law, rows, theta, by_hand = problem(shapes, size)
    value, gradient = law.loss(rows, 0 * theta, 0.0)(theta)
    # The C's exponential is good to 1e-4 in each of the rows.
    assert value == pytest.approx(by_hand(theta), rel=1e-4)
    np.testing.assert_allclose(gradient, numerical_gradient(by_hand, theta), atol=0.01)
    (hessian,) = law.hessian(theta, rows)
    np.testing.assert_allclose(hessian, numerical_hessian(by_hand, theta), atol=0.01, rtol=1e-3)


def test_draws_have_the_mean_and_spread_of_logistic_regression():
    rng, n = np.random.default_rng(0), 2000
    x = rng.standard_normal((2, n), np.float32)
    y = (rng.logistic(size=n) < x[0] - 0.5 * x[1]).astype(int)
    shapes, groups = np.float32([[-0.5], [0.5]]), np.zeros((1, 2), int)
    law = OddsRatioLaw(shapes, groups, np.array([4.0]), np.empty((0, 0)), np.ones(1))

    def rows(weights):
        return Blocks.of(Observed(x, y, np.float32(weights)))

    tuning = law.tune(rows(np.ones(n)), rows(np.ones(n)), law.first_guess(np.bincount(y)))
    draws = np.array([tuning.draw(rows(rng.exponential(size=n)), n, rng)[2:] for _ in range(400)])
    expected = sm.Logit(y, sm.add_constant(x.T)).fit(disp=0)
    np.testing.assert_allclose(draws.mean(axis=0), expected.params[1:], atol=0.015)
    np.testing.assert_allclose(draws.std(axis=0), expected.bse[1:], rtol=0.12)


def test_a_bad_hessian_does_not_make_a_fit_run_away():
    centre = np.array([3.0, -2.0])

    def loss(point):
        return np.logaddexp(point - centre, centre - point).sum(), np.tanh(point - centre)

    found = minimise(loss, np.zeros(2), lambda gradient: 50 * gradient, 1e-10, 100)
    np.testing.assert_allclose(found, centre, atol=1e-3)


def test_a_start_with_no_curvature_is_left_within_a_few_trials():
    def loss(point):
        return np.logaddexp(point, -point)[0], np.tanh(point)

    found = minimise(loss, np.array([27.0]), lambda gradient: 1e7 * gradient, 1e-3, 8)
    assert abs(found[0]) < 10


def test_the_tilt_does_not_run_away_to_stand_in_for_a_lacking_term(monkeypatch):
    """Unbounded, its variance here reaches tens of thousands, and the draws do not converge."""
    rng, n, found, tune = np.random.default_rng(0), 5000, [], OddsRatioLaw.tune
    z, w = rng.normal(size=(2, n))
    x = np.where(np.arange(n) < 1500, np.nan, rng.logistic(size=n) < 3 * z * w)
    data = pd.DataFrame({"y": rng.logistic(size=n) < 0.3 * w - 2, "x": x, "z": z, "w": w})
    monkeypatch.setattr(
        OddsRatioLaw, "tune", lambda *given: found.append(tune(*given)) or found[-1]
    )
    MissLogit.from_formula("y ~ x * z + w", data, n_imputations=2, n_iter=1).fit(rng=0)
    assert 5 < max(np.abs(tuning.mode).max() for tuning in found) < 150


def test_a_last_step_is_not_trusted_where_the_loss_is_flat():
    def loss(point):
        return (np.exp(point) - 0.01 * point)[0], np.exp(point) - 0.01

    start = np.array([-12.0])
    found = minimise(loss, start, lambda gradient: 3000 * gradient, 1.0)
    assert loss(found)[0] < loss(start)[0]


def test_shifted_levels_have_the_shifted_law_and_move_one_way():
    rng, weights = np.random.default_rng(0), np.broadcast_to([[2.0], [1.0], [1.0]], (3, 40_000))
    now = invert_cdf(weights, rng.random(40_000))
    moved = shift_levels(weights, now, np.log([1, 1, 5]), rng.random(now.shape))
    np.testing.assert_allclose(np.bincount(moved) / 40_000, [2 / 8, 1 / 8, 5 / 8], atol=0.01)
    assert (moved >= now).all()
