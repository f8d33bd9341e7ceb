"""The maximiser checks its answer, and its batched variant agrees with it."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from misslogit.numerics.newton import Evaluated, maximise, maximise_each, with_prior
from misslogit.outcome.fitting import logistic

seeds = st.integers(0, 2**32 - 1)


def two_peaks(point):
    """Even in its one parameter, with maxima at ±1 and a score of zero at the trough between."""
    (x,) = point
    return Evaluated(
        -((x**2 - 1) ** 2), np.array([4 * x * (1 - x**2)]), np.array([[12 * x**2 - 4]])
    )


@pytest.mark.parametrize("start", [0.0, 1e-12, -0.3, 3**-0.5, 40.0])
def test_it_never_stops_where_only_the_score_vanishes(start):
    maximum = maximise(two_peaks, np.array([start]))
    assert maximum.converged
    assert abs(maximum.point[0]) == pytest.approx(1)


@given(st.floats(-50, 50), st.integers(0, 12))
def test_its_verdict_is_of_the_point_that_it_returns(start, maxiter):
    maximum = maximise(two_peaks, np.array([start]), tol=1e-3, maxiter=maxiter)
    value, (score,), ((information,),) = two_peaks(maximum.point)
    assert maximum.at.value == value
    assert maximum.converged == (information > 0 and score**2 < 1e-6 * information)


def random_regressions(seed, count):
    rng = np.random.default_rng(seed)
    n, p = rng.integers(60, 200), rng.integers(1, 5)
    z = rng.normal(size=(n, p)) * rng.uniform(0.3, 2, p)
    y = 1.0 * (rng.logistic(size=n) < z @ rng.normal(0, 0.4, p))
    return z, y, rng.exponential(size=(count, n)), np.eye(p)


@given(seeds)
def test_a_batch_is_its_problems_one_by_one(seed):
    z, y, weights, ridge = random_regressions(seed, 5)
    objectives = [
        with_prior(lambda point, w=w: logistic(y, w).evaluate(z, point), ridge) for w in weights
    ]

    def together(points):
        parts = (objective(point) for objective, point in zip(objectives, points, strict=True))
        return Evaluated(*map(np.array, zip(*parts, strict=True)))

    starts = np.random.default_rng(seed).normal(0, 5, (5, z.shape[1]))
    batch = maximise_each(together, starts, tol=1e-7)
    assert batch.converged.all()
    alone = [maximise(objective, np.zeros(z.shape[1])).point for objective in objectives]
    np.testing.assert_allclose(batch.point, alone, atol=1e-6)


@given(seeds)
def test_replicates_fitted_at_once_are_those_fitted_in_turn(seed):
    z, y, factors, ridge = random_regressions(seed, 5)

    def fitted(weights):
        objective = with_prior(lambda point: logistic(y, weights).evaluate(z, point), ridge)
        return maximise(objective, np.zeros(z.shape[1])).point

    whole = fitted(None)
    moves = logistic(y).refitted(z, ridge, whole, factors.T, np.zeros((5, len(whole))))
    np.testing.assert_allclose(whole + moves, [*map(fitted, factors)], atol=1e-5)
