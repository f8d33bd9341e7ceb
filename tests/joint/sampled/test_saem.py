"""SAEM, against exact EM and against likelihoods written out by brute force."""

import dataclasses

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, special, stats

from misslogit import EMLogit, SAEMLogit
from misslogit.datasets import load_colic
from misslogit.exceptions import ConvergenceWarning, OptionError
from misslogit.joint import integration
from misslogit.joint.sampled import chains
from misslogit.joint.sampled.saem import Schedule, _Approximation
from misslogit.joint.sampled.sampled_information import sampled_covariance
from misslogit.joint.sampled.sampler import Sampler
from misslogit.joint.sampled.stopping import mean_error
from tests.helpers import FORMULA, blank, make_frame, numerical_hessian, quietly

NODES, WEIGHTS = np.polynomial.hermite_e.hermegauss(40)
WEIGHTS = WEIGHTS / WEIGHTS.sum()


@pytest.mark.parametrize(
    "options", [{}, {"link": "probit"}, {"penalty": 5.0}, {"n_draws": 3, "step_exponent": 0.8}]
)
def test_saem_lands_beside_em(options):
    frame = make_frame(1000, missing=0.3)
    shared = {key: options[key] for key in ("link", "penalty") if key in options}
    exact = EMLogit.from_formula(FORMULA, frame, **shared).fit()
    results = SAEMLogit.from_formula(FORMULA, frame, **options).fit(rng=1)
    assert ((results.params - exact.params).abs() < 0.2 * exact.bse).all()
    assert (results.mc_error < 0.06 * results.bse).all()
    np.testing.assert_allclose(results.bse, exact.bse, rtol=0.02)
    assert results.llf_joint == pytest.approx(exact.llf_joint, abs=0.05)
    assert results.traces.shape == (results.n_iter, 6)
    assert results.traces["a"].iloc[-50:].std() > 0


def test_sampled_information_matches_the_closed_form():
    exact = EMLogit.from_formula(FORMULA, make_frame(600, missing=0.35)).fit()
    problem = exact._fit.problem
    sampler = Sampler(problem, 8, np.random.default_rng(0))
    sampled = sampled_covariance(sampler, exact._fit.parameters).matrix
    np.testing.assert_allclose(np.diag(sampled), np.diag(exact._fit.full_cov), rtol=0.04)


def mixed_sample(interaction):
    rng = np.random.default_rng(3)
    g = rng.choice(3, 500, p=[0.4, 0.35, 0.25])
    h = (rng.random(500) < np.array([0.3, 0.5, 0.8])[g]).astype(int)
    x = np.array([0, 1, -0.5])[g] + 0.5 * h + rng.normal(size=500)
    eta = np.array([-0.5, 0.5, 0])[g] - 0.6 * h + x - interaction * x * h
    frame = pd.DataFrame({"g": np.array(list("ABC"), object)[g], "h": h, "x": x})
    frame = frame.mask(rng.random((500, 3)) < [0.2, 0.35, 0.3])
    return frame.assign(y=(rng.random(500) < special.expit(eta)).astype(int))


def mixed_likelihoods(theta, frame, interaction):
    """Each row's density of its observed covariates, with y = 0 and with y = 1."""
    beta = theta[: 5 + interaction]
    by_g, logit_h, mean_x, sd = np.split(theta[5 + interaction :], [2, 5, 9])
    g_codes = frame["g"].map({"A": 0, "B": 1, "C": 2}).to_numpy(float)
    x, h_codes = frame["x"].to_numpy(), frame["h"].to_numpy()
    seen, chances = ~np.isnan(x), special.softmax([0, *by_g])
    total = np.zeros((2, len(frame)))
    for g in range(3):
        for h in range(2):
            z = np.array([1, g == 1, g == 2, h])
            chance = chances[g] * special.expit((2 * h - 1) * z[:3] @ logit_h)
            fits = (np.isnan(g_codes) | (g_codes == g)) & (np.isnan(h_codes) | (h_codes == h))
            slope, mean = beta[4] + interaction * h * beta[-1], z @ mean_x
            averaged = special.expit(z @ beta[:4] + slope * (mean + sd * NODES)) @ WEIGHTS
            event = np.where(seen, special.expit(z @ beta[:4] + slope * x), averaged)
            density = np.where(
                seen, np.exp(-0.5 * ((x - mean) / sd) ** 2) / (sd * (2 * np.pi) ** 0.5), 1
            )
            total += fits * chance * density * np.array([1 - event, event])
    return total


@pytest.mark.slow
@pytest.mark.parametrize("interaction", [0, 1])
def test_incomplete_categories_match_brute_force(interaction):
    frame = mixed_sample(interaction)

    def loss(theta):
        return -np.log(np.choose(frame["y"], mixed_likelihoods(theta, frame, interaction))).sum()

    best = optimize.minimize(loss, np.append(np.zeros(14 + interaction), 1.0))
    errors = np.sqrt(np.diag(np.linalg.inv(numerical_hessian(loss, best.x))))[: 5 + interaction]
    results = SAEMLogit.from_formula("y ~ g + h + x" + " + h:x" * interaction, frame).fit(rng=0)
    assert (np.abs(results.params - best.x[: 5 + interaction]) < 0.2 * errors).all()
    np.testing.assert_allclose(results.bse, errors, rtol=0.03)
    assert results.llf_joint == pytest.approx(-best.fun, abs=0.15)
    assert results.aic == pytest.approx(-2 * results.llf + 2 * len(results.params))
    both = mixed_likelihoods(best.x, frame, interaction)
    np.testing.assert_allclose(results.predict(), both[1] / both.sum(axis=0), atol=0.015)


def test_importance_sampling_agrees_with_enumeration(monkeypatch):
    with quietly():
        model = SAEMLogit.from_formula("y ~ g + h * x", mixed_sample(1), n_draws=2)
        results = model.fit(rng=0, maxiter=20)
    expected, rows = results.predict(), results._fit.data.values
    llf = results.llf
    monkeypatch.setattr(integration, "_MAX_COMBINATIONS", 1)
    assert results._fit.integrator.sampled_rows(rows) > 200
    np.testing.assert_allclose(results.predict(), expected, atol=0.02)
    assert results._fit.integrator.log_likelihoods(rows, 2 * results._fit.data.y - 1)[
        1
    ] == pytest.approx(llf, abs=1)


@pytest.mark.slow
def test_a_curve_in_an_incomplete_variable_is_not_attenuated():
    rng = np.random.default_rng(0)
    x = rng.normal(size=3000)
    frame = pd.DataFrame({"x": blank(pd.Series(x), 2), "w": x + rng.normal(size=3000)})
    frame["y"] = rng.logistic(size=3000) < x**2 - 1
    square = SAEMLogit.from_formula("y ~ w + x + I(x**2)", frame).fit(rng=0)
    assert abs(square.params["I(x ** 2)"] - 1) < 2.5 * square.bse["I(x ** 2)"]
    spline = SAEMLogit.from_formula("y ~ w + bs(x, df=4)", frame).fit(rng=0, tol=0.1)
    grid = pd.DataFrame({"x": np.linspace(-2, 2, 9), "w": 0.0})
    np.testing.assert_allclose(spline.predict(grid), special.expit(grid["x"] ** 2 - 1), atol=0.06)
    line = SAEMLogit.from_formula("y ~ w + x", frame).fit(rng=0)
    test = square.compare_lr_test(line)
    assert test.statistic == pytest.approx(2 * (square.llf_joint - line.llf_joint), abs=1)
    assert spline.compare_lr_test(line).df == 3


def test_a_term_that_is_undefined_for_some_draws(frame):
    frame["top"] = blank(frame["c"] + np.random.default_rng(0).exponential(size=300))
    frame["c"] = blank(frame["c"], 5)
    with quietly():
        results = SAEMLogit.from_formula("y ~ a + log(top - c)", frame, n_draws=8).fit(
            rng=0, tol=0.2
        )
    assert results.predict().between(0, 1).all()


@pytest.mark.slow
def test_real_data_with_few_complete_rows():
    formula = "surgical_lesion ~ pain + distension + fluid + pulse + reflux_ph"
    with quietly():
        results = SAEMLogit.from_formula(formula, load_colic(), n_draws=8).fit(rng=0, maxiter=200)
    assert results.bse.between(0, 5).all()
    assert stats.pointbiserialr(load_colic()["surgical_lesion"], results.predict())[0] > 0.45


def test_stopping_early_warns(frame):
    with pytest.warns(ConvergenceWarning, match="Monte Carlo error"):
        results = SAEMLogit.from_formula(FORMULA, frame, n_draws=2).fit(
            rng=0, tol=1e-4, maxiter=180
        )
    assert not results.converged
    assert results.n_iter == 180
    with pytest.raises(OptionError, match="step_exponent"):
        SAEMLogit.from_formula(FORMULA, frame, step_exponent=0.5)


def test_the_default_limit_yields_only_to_a_run_that_is_on_course(frame, monkeypatch):
    monkeypatch.setattr("misslogit.joint.sampled.saem._STEP_LIMITS", (150, 150))
    model = SAEMLogit.from_formula(FORMULA, frame, n_draws=2)
    with quietly():
        hopeless = model.fit(rng=0, tol=1e-4)
        near, capped = (model.fit(rng=0, tol=0.012, maxiter=m) for m in (None, 180))
    assert (hopeless.n_iter, capped.n_iter, capped.converged) == (180, 180, False)
    assert near.converged
    assert 180 < near.n_iter <= 3 * 180


def test_the_error_of_a_mean_allows_for_autocorrelation():
    noise = np.random.default_rng(0).normal(size=(2000, 200))
    series = np.zeros_like(noise)
    for step in range(1, 2000):
        series[step] = 0.8 * series[step - 1] + noise[step]
    assert mean_error(series).mean() == pytest.approx(5 / np.sqrt(2000), rel=0.1)


def test_the_progress_bar(frame, capsys):
    with quietly():
        SAEMLogit.from_formula(FORMULA, frame, n_draws=2).fit(rng=0, maxiter=5, progress=True)
    assert "SAEM steps" in capsys.readouterr().err


@pytest.mark.parametrize("together", [True, False])
def test_each_kind_of_move_draws_from_the_posterior(together, monkeypatch):
    """The mean of the draws is compared with a sum over the nodes of the integrator."""
    frame = mixed_sample(1)[:120]
    with quietly():
        fit = SAEMLogit.from_formula("y ~ g + h * x", frame, n_draws=2).fit(rng=0, maxiter=20)._fit
    monkeypatch.setattr(chains, "_STICKY", 2.0 if together else -1.0)
    if not together:
        monkeypatch.setattr(chains.Chains, "_propose_levels", lambda *_: None)
    sampler, means = Sampler(fit.problem, 100, np.random.default_rng(0)), []
    for step in range(60):
        sampler.sweep(fit.parameters, learn=step < 10)
        means.append(sampler.values().mean(axis=0))
    (nodes,) = fit.integrator._chunks(fit.data.values, sample_all=True)
    weights = nodes.weights() * special.expit(fit.problem.sign[nodes.owner] * nodes.a)
    sums = np.add.reduceat(weights[:, None] * nodes.completed.values, nodes.starts)
    expected = sums / np.add.reduceat(weights, nodes.starts)[:, None]
    assert np.sqrt(np.mean((np.mean(means[20:], axis=0) - expected) ** 2)) < 0.012


@pytest.mark.slow
def test_many_related_categories_in_few_rows_converge_to_one_estimate(monkeypatch):
    monkeypatch.setattr("misslogit.joint.sampled.sampled_information._SCORE_PAIRS", 20_000)
    rng = np.random.default_rng(0)
    trait = rng.normal(size=(120, 1))
    codes = np.digitize(trait + rng.normal(size=(120, 8)), [-0.6, 0.6])
    frame = pd.DataFrame(np.array(list("ABC"), object)[codes]).add_prefix("g")
    frame = frame.mask(rng.random((120, 8)) < 0.3).assign(y=rng.logistic(size=120) < trait[:, 0])
    with quietly():
        one, two = (SAEMLogit.from_formula("y ~ .", frame).fit(rng=s, tol=0.1) for s in (0, 1))
    assert one.converged
    assert any("stronger prior" in note for note in one.notes)
    assert one._fit.nuisance is not None
    assert (one.mc_error <= 0.1 * one.bse).all()
    assert ((one.params - two.params).abs() < 0.35 * one.bse).all()


@pytest.fixture(scope="module")
def extrapolated():
    """x is observed only at one end of t, so nearly all the information on its trend is lost."""
    rng = np.random.default_rng(0)
    t = np.linspace(-1, 1, 600)
    x = 3 * t + rng.normal(size=600)
    y = rng.logistic(size=600) < x / 2
    return pd.DataFrame({"y": y, "t": t, "x": np.where(t > 0.7, x, np.nan)})


def test_creeping_is_not_taken_for_convergence(extrapolated):
    with quietly():
        exact = EMLogit.from_formula("y ~ t + x", extrapolated).fit()
        results = SAEMLogit.from_formula("y ~ t + x", extrapolated).fit(rng=0)
    assert results.converged
    assert any("exact EM" in note for note in results.notes)
    assert (results.mc_error == 0).all()
    np.testing.assert_allclose(results.params, exact.params, rtol=1e-4)
    assert "MC error" in str(results.summary())


def test_creeping_warns_where_exact_em_does_not_apply(extrapolated):
    frame = extrapolated.assign(flag=blank(pd.Series(np.arange(600) % 2), 50))
    with quietly():
        results = SAEMLogit.from_formula("y ~ t + x + flag", frame).fit(rng=0, maxiter=155)
    assert any("reached the maximum" in note for note in results.notes)


def test_the_sampled_score_points_to_the_maximum(frame):
    """Near the maximum, Newton's step with the mean score of SAEM's steps leads back to it."""
    with quietly():
        fit = EMLogit.from_formula(FORMULA, frame).fit()._fit
    best = fit.parameters
    away = dataclasses.replace(best, gamma=best.gamma + 0.02, coefs=best.coefs + 0.03)
    state = _Approximation(Sampler(fit.problem, 40, np.random.default_rng(0)), Schedule(0, 1, None))
    scores = []
    for step in range(1, 60):
        state.parameters = away
        scores.append(state.advance(step))
    move = fit.full_cov[: len(best.gamma)] @ np.mean(scores[10:], axis=0)
    np.testing.assert_allclose(move, -0.02, atol=0.007)
