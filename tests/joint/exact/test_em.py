"""Exact EM, against a likelihood written out by brute force."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from scipy import optimize, special, stats

from misslogit import EMLogit, PatternLogit
from misslogit.exceptions import ConvergenceWarning, OptionError, SeparationWarning
from tests.helpers import blank, make_frame, numerical_gradient, numerical_hessian, quietly

GRID = np.linspace(-7, 7, 141)
WEIGHTS = stats.norm.pdf(GRID) / stats.norm.pdf(GRID).sum()
LOWER = np.tril_indices(2)
CDFS = {"logit": special.expit, "probit": special.ndtr}


def simulate(n, slopes, link="logit", seed=0):
    """Two incomplete numbers whose means depend on a complete number w."""
    rng = np.random.default_rng(seed)
    w = rng.normal(size=n)
    x = rng.multivariate_normal([1, -1], [[1, 0.5], [0.5, 2]], n) + 0.5 * w[:, None]
    y = rng.random(n) < CDFS[link](-slopes[0] + slopes[1] + x @ slopes + 0.5 * w)
    x[rng.random((n, 2)) < 0.3] = np.nan
    return pd.DataFrame({"y": y.astype(int), "a": x[:, 0], "b": x[:, 1], "w": w})


def brute_force(theta, frame, link):
    """Each row's P(y = 1 | observed) and log density of its observed (a, b) given w."""
    beta, slopes, root = theta[:4], theta[4:8].reshape(2, 2), np.zeros((2, 2))
    root[LOWER] = theta[8:]
    x, w = np.hsplit(frame.to_numpy()[:, 1:], [2])
    cov, mean = root @ root.T, slopes[0] + w * slopes[1]
    chance, density = np.zeros((2, len(frame)))
    for gaps in map(np.array, [(False, False), (True, False), (False, True), (True, True)]):
        rows = (np.isnan(x) == gaps).all(axis=1)
        seen, away = cov[np.ix_(~gaps, ~gaps)], (x - mean)[rows][:, ~gaps]
        regression = np.linalg.solve(seen, cov[np.ix_(~gaps, gaps)])
        left = cov[np.ix_(gaps, gaps)] - cov[np.ix_(gaps, ~gaps)] @ regression
        filled = x[rows]
        filled[:, gaps] = mean[rows][:, gaps] + away @ regression
        eta = beta[0] + filled @ beta[1:3] + beta[3] * w[rows, 0]
        sd = np.sqrt(beta[1:3][gaps] @ left @ beta[1:3][gaps])
        chance[rows] = CDFS[link](eta[:, None] + sd * GRID) @ WEIGHTS if sd else CDFS[link](eta)
        distance = np.sum(away @ np.linalg.inv(seen) * away, axis=1)
        density[rows] = -0.5 * (distance + np.linalg.slogdet(2 * np.pi * seen)[1])
    return chance, density


@pytest.mark.slow
@pytest.mark.parametrize(
    ("link", "slopes"), [("logit", [1, -0.7]), ("logit", [6, -3]), ("probit", [1.5, -0.7])]
)
def test_em_matches_brute_force(link, slopes):
    frame = simulate(400, np.array(slopes), link)

    def loss(theta):
        chance, density = brute_force(theta, frame, link)
        return -np.sum(np.log(np.where(frame["y"], chance, 1 - chance)) + density)

    start = np.array([slopes[1] - slopes[0], *slopes, 0.5, 1, -1, 0.5, 0.5, 1, 0.5, 1.3])
    best = optimize.minimize(loss, start, jac=lambda t: numerical_gradient(loss, t), tol=1e-4)
    cov = np.linalg.inv(numerical_hessian(loss, best.x, 1e-3))
    results = EMLogit.from_formula("y ~ a + b + w", frame, link=link).fit()
    assert not results.notes
    assert abs(results.params["a"]) > 5 or slopes[0] < 5
    np.testing.assert_allclose(results.params, best.x[:4], atol=2e-4)
    np.testing.assert_allclose(results.cov_params(), cov[:4, :4], rtol=1e-3, atol=1e-6)
    own = stats.norm.logpdf(frame["w"], frame["w"].mean(), frame["w"].std(ddof=0)).sum()
    assert results.llf_joint == pytest.approx(own - best.fun, abs=1e-5)
    assert results.bic == pytest.approx(-2 * results.llf + len(results.params) * np.log(400))

    rows = frame[:40]
    table = results.get_prediction(rows).summary_frame()
    gradient = numerical_gradient(lambda theta: brute_force(theta, rows, link)[0], best.x)
    np.testing.assert_allclose(table["predicted"], brute_force(best.x, rows, link)[0], atol=1e-5)
    errors = np.sqrt(np.einsum("ir,ij,jr->r", gradient, cov, gradient))
    np.testing.assert_allclose(table["se"], errors, rtol=0.1, atol=1e-3)


def test_the_covariate_model_of_complete_data_is_the_sample_moments():
    frame = make_frame(2000, missing=0)
    model = EMLogit.from_formula("y ~ a + b + log(c) + g", frame).fit().covariate_model
    numbers = frame[["a", "b"]].assign(**{"log(c)": np.log(frame["c"])})
    pd.testing.assert_series_equal(model.mean, numbers.mean())
    pd.testing.assert_frame_equal(model.cov, numbers.cov(ddof=0))
    np.testing.assert_allclose(model.mean_params["b"], smf.ols("b ~ g", frame).fit().params)
    within = numbers - numbers.groupby(frame["g"]).transform("mean")
    pd.testing.assert_frame_equal(model.residual_cov, within.cov(ddof=0))
    shares = frame["g"].value_counts(normalize=True)
    np.testing.assert_allclose(model.level_probabilities["g"][shares.index], shares)


@pytest.mark.parametrize(("link", "bound"), [("probit", 1e-9), ("logit", 0.036)])
@pytest.mark.parametrize("terms", ["a + b + log(c) + g", "g + a + center(b) - 1"])
def test_implied_pattern_coefficients_reproduce_the_predictions(link, bound, terms):
    frame = make_frame(1500, missing=0.3)
    frame["c"] = blank(frame["c"])
    results = EMLogit.from_formula(f"y ~ {terms}", frame, link=link).fit()
    with quietly():
        separate = PatternLogit.from_formula(f"y ~ {terms}", frame, link=link).fit().params
    assert results.pattern_params.loc[separate.index].isna().equals(separate.isna())
    x = np.nan_to_num(results._fit.data.design.matrix(results._fit.data.values))
    coefs = results.pattern_params.fillna(0).to_numpy()[results._fit.data.patterns.of_row]
    assert (
        np.abs(CDFS[link](np.sum(x * coefs, axis=1)) - results.predict()).max(skipna=False) < bound
    )


def test_likelihood_ratio_on_the_same_covariate_model(frame):
    full = EMLogit.from_formula("y ~ a + b + c + g", frame).fit()
    test = full.compare_lr_test(EMLogit.from_formula("y ~ a + c", frame).fit())
    same_covariates = EMLogit.from_formula("y ~ a + c", frame, auxiliary=["b", "g"]).fit()
    assert test.df == 3
    assert test.statistic == pytest.approx(2 * (full.llf_joint - same_covariates.llf_joint))
    assert test.statistic == pytest.approx(full.wald_test(np.eye(6)[[1, 2, 4]]).statistic, rel=0.2)


def test_stepwise_finds_the_true_terms():
    frame = make_frame(2500)
    frame["noise"] = blank(pd.Series(np.random.default_rng(6).normal(size=2500)))
    full = EMLogit.from_formula("y ~ a + b + noise + c * g", frame).fit()
    chosen = full.stepwise()
    assert chosen.model.formula == "y ~ g + a + b + c"
    assert chosen.bic < full.bic
    assert chosen.predict(frame.drop(columns="noise")).between(0, 1).all()
    assert "noise" in full.stepwise("aic", keep=["noise"]).params


def test_ridge_on_complete_data_is_the_ordinary_ridge():
    frame = make_frame(missing=0)
    joint, plain = (
        c.from_formula("y ~ a + g", frame, penalty=20.0).fit() for c in (EMLogit, PatternLogit)
    )
    np.testing.assert_allclose(joint.params, plain.params.iloc[0], rtol=1e-6)
    np.testing.assert_allclose(joint.bse, plain.bse.iloc[0], rtol=1e-6)


@pytest.mark.parametrize("n", [6, 12, 25])
def test_a_tiny_sample_is_regularised_with_a_note(n):
    rng = np.random.default_rng(n)
    frame = pd.DataFrame(rng.normal(size=(n, 8))).add_prefix("x").mask(rng.random((n, 8)) < 0.2)
    with quietly():
        results = EMLogit.from_formula("y ~ .", frame.assign(y=np.arange(n) % 2)).fit()
    assert any("regularised" in note for note in results.notes)
    assert results.params.abs().max() < 10
    assert results.predict().between(0, 1).all()


def test_separation_by_a_sum_of_incomplete_variables(frame):
    full = make_frame(missing=0)
    frame["y"] = (full["a"] + full["b"] > 0).astype(int)
    with pytest.warns(SeparationWarning, match="a, b"):
        assert EMLogit.from_formula("y ~ a + b", frame).fit().params.abs().max() < 20


def test_what_em_refuses(frame):
    frame["flag"] = blank((frame["c"] > 3).astype(float))
    for terms, message in [("a * c", "'a' in an interaction"), ("a + flag", "'flag' categorical")]:
        with pytest.raises(OptionError, match=f"{message}.*saem"):
            EMLogit.from_formula(f"y ~ {terms}", frame).fit()
    with pytest.raises(OptionError, match="firth"):
        EMLogit.from_formula("y ~ a", frame, penalty="firth")
    with pytest.warns(ConvergenceWarning):
        assert not EMLogit.from_formula("y ~ a + b", frame).fit(maxiter=2).converged


def test_marginal_effects_average_over_the_missing_values():
    full = make_frame(6000, missing=0)
    expected = smf.logit("y ~ a + b + c", full).fit(disp=0).get_margeff()
    effects = EMLogit.from_formula("y ~ a + b + c", make_frame(6000)).fit().get_margeff()
    assert (np.abs(effects.margeff - expected.margeff) < 1.5 * effects.margeff_se).all()
    assert (effects.margeff_se / expected.margeff_se).between(1, 1.4).all()


def test_a_trend_that_is_observed_at_one_end_only():
    """The outcome is noise, so the trend must be about that of the rows that observe it."""
    rng = np.random.default_rng(0)
    t = np.linspace(0, 1, 1000)
    x = np.where(t > 0.85, 20 * t + rng.normal(size=1000), np.nan)
    frame = pd.DataFrame({"y": rng.random(1000) < 0.5, "t": t, "x": x})
    with quietly():
        results = EMLogit.from_formula("y ~ t + x", frame).fit()
    cov = results.covariate_model.cov
    assert results.converged
    expected = smf.ols("x ~ t", frame).fit().params["t"]
    assert cov.loc["x", "t"] / cov.loc["t", "t"] == pytest.approx(expected, rel=0.01)
