"""The minimiser of the imputer's covariate models survives a Hessian that is far wrong."""

import numpy as np

from misslogit.numerics.quasi_newton import minimise


def test_a_bad_hessian_does_not_make_a_fit_run_away():
    centre = np.array([3.0, -2.0])

    def loss(point):
        return np.logaddexp(point - centre, centre - point).sum(), np.tanh(point - centre)

    minimum = minimise(loss, np.zeros(2), lambda gradient: 50 * gradient, 1e-10)
    np.testing.assert_allclose(minimum, centre, atol=1e-3)


def test_a_start_with_no_curvature_is_left():
    def loss(point):
        return np.logaddexp(point, -point)[0], np.tanh(point)

    assert abs(minimise(loss, np.array([27.0]), lambda gradient: 1e7 * gradient, 1e-3)[0]) < 0.1


def test_a_last_step_is_not_trusted_where_the_loss_is_flat():
    def loss(point):
        return (np.exp(point) - 0.01 * point)[0], np.exp(point) - 0.01

    start = np.array([-12.0])
    assert loss(minimise(loss, start, lambda gradient: 3000 * gradient, 1.0))[0] < loss(start)[0]
