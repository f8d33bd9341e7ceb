"""The one-dimensional integral, against adaptive quadrature."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate, stats

from misslogit.outcome.links import LINKS

links = st.sampled_from(list(LINKS))


def at(link, a, v):
    return LINKS[link].log_integral(np.array([a]), np.array([v]), derivatives=True)[:, 0]


@given(links, st.floats(-25, 25), st.floats(0.01, 12))
def test_relative_accuracy_far_into_the_tails(link, a, s):
    ours = at(link, a, s * s)[0]

    def integrand(t):
        return np.exp(LINKS[link].log_cdf(a + s * t) + stats.norm.logpdf(t) - ours)

    assert integrate.trapezoid(integrand(np.linspace(-30, 30, 12001)), dx=0.005) == pytest.approx(
        1, 1e-6
    )


@given(links, st.floats(-8, 8), st.floats(0.1, 8))
def test_derivatives_and_the_heat_equation(link, a, s):
    v, h = s * s, 1e-3
    here = at(link, a, v)
    np.testing.assert_allclose(
        here[1:], (at(link, a + h, v) - at(link, a - h, v))[:4] / (2 * h), atol=2e-4
    )
    by_variance = (at(link, a, v + h) - at(link, a, v - h))[0] / (2 * h)
    assert by_variance == pytest.approx((here[2] + here[1] ** 2) / 2, abs=2e-4)
