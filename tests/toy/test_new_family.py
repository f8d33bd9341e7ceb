"""A link that is not symmetric, and a family that is not binary, need nothing but themselves."""

import numpy as np
import pytest
import statsmodels.api as sm
from scipy import special

from misslogit.outcome.families import Binomial, Family
from misslogit.outcome.fitting import fit_regression
from misslogit.outcome.groups import Groups
from misslogit.outcome.independent import Independent
from misslogit.outcome.links import Distribution
from misslogit.outcome.random_intercept import RandomIntercept
from tests import plain


class LogLog(Distribution):
    def cdf(self, eta):
        return np.exp(-np.exp(-eta))

    def log_cdf_derivatives(self, z):
        return -np.exp(-z), np.exp(-z), np.exp(-z)

    def log_pdf_slope(self, eta):
        return np.expm1(-eta)


class ComplementaryLogLog(Distribution):
    is_compiled = False
    reflected = LogLog()

    def cdf(self, eta):
        return -np.expm1(-np.exp(eta))

    def log_cdf_derivatives(self, z):
        hazard = np.exp(np.minimum(z, 6))
        slope = hazard / np.expm1(hazard)
        return np.log(self.cdf(z)), slope, slope * (slope + hazard - 1)

    def log_pdf_slope(self, eta):
        return -np.expm1(eta)


class Poisson(Family):
    def derivatives(self, eta, y):
        return y * eta - np.exp(eta) - special.gammaln(y + 1), y - np.exp(eta), np.exp(eta)

    def expected_information(self, eta):
        return np.exp(eta), np.ones_like(eta)


FAMILIES = {
    "cloglog": (Binomial(ComplementaryLogLog()), sm.families.Binomial(sm.families.links.CLogLog())),
    "poisson": (Poisson(None), sm.families.Poisson()),
}


def sample(name, seed):
    rng = np.random.default_rng(seed)
    x, groups = sm.add_constant(rng.normal(size=(240, 2))), np.arange(240) // 8
    counts = rng.poisson(np.exp(x @ rng.normal(0, 0.4, 3) + rng.normal(0, 0.7, 30)[groups]))
    return x, 1.0 * (counts if name == "poisson" else counts > 0), groups


@pytest.mark.parametrize("seed", range(5))
@pytest.mark.parametrize("name", FAMILIES)
def test_independent_rows_agree_with_statsmodels(name, seed):
    (ours, theirs), (x, y, _) = FAMILIES[name], sample(name, seed)
    fit, wanted = fit_regression(Independent(ours, y), x), sm.GLM(y, x, theirs).fit(method="newton")
    np.testing.assert_allclose(fit.params, wanted.params, atol=1e-6)
    np.testing.assert_allclose(fit.cov, wanted.cov_params(), atol=1e-7)
    assert fit.llf == pytest.approx(wanted.llf)


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize("name", FAMILIES)
def test_either_takes_a_random_intercept(name, seed):
    (ours, theirs), (x, y, groups) = FAMILIES[name], sample(name, seed)
    u = np.linspace(-6, 6, 121)

    def likelihood(point):
        means = theirs.fitted((x @ point[:-1])[:, None] + point[-1] * u)
        logs = theirs.loglike_obs(y[:, None], means).reshape(30, 8, -1).sum(axis=1)
        return special.logsumexp(logs - u**2 / 2, b=0.1 / np.sqrt(2 * np.pi), axis=1).sum()

    fit = fit_regression(RandomIntercept(ours, y, groups=Groups(groups)), x)
    best, point = plain.highest(likelihood, [np.array([0, 0, 0, 1.0])])
    assert fit.llf == pytest.approx(best, abs=1e-5)
    np.testing.assert_allclose(fit.params, point[:-1], atol=1e-4)
