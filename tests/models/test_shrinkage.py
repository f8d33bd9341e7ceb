"""Shrunk pattern-by-pattern and the stack."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, special

from misslogit import MissLogit, PatternLogit, StackedLogit
from misslogit.exceptions import ConvergenceWarning, OptionError
from misslogit.models.stack import stacking_weights
from misslogit.outcome.fitting import logistic
from misslogit.outcome.learners.shrinkage import fit_shrinkage
from misslogit.simulation import Scenario
from tests.helpers import FORMULA, blank, make_frame, quietly, warns


def posterior(x, offset, y, tau):
    """One group's mode, covariance and Laplace evidence, by a general optimiser."""

    def loss(gamma):
        return np.logaddexp(0, (1 - 2 * y) * (offset + x @ gamma)).sum() + gamma @ gamma / (
            2 * tau**2
        )

    best = optimize.minimize(loss, np.zeros(x.shape[1]), tol=1e-10)
    p = special.expit(offset + x @ best.x)
    hessian = (x.T * p * (1 - p)) @ x + np.eye(x.shape[1]) / tau**2
    return best.x, np.linalg.inv(hessian), -best.fun - np.linalg.slogdet(tau**2 * hessian)[1] / 2


def test_batched_fits_match_separate_ones():
    rng = np.random.default_rng(0)
    group = np.repeat(np.arange(9), [1, 2, 3, 3, 7, 20, 30, 90, 150])
    x, offset = rng.normal(size=(len(group), 4)), rng.normal(size=len(group))
    y = (
        rng.logistic(size=len(x)) < offset + np.sum(x * rng.normal(0, 0.6, (9, 4))[group], axis=1)
    ) * 1.0
    groups = [np.flatnonzero(group == g) for g in range(9)]
    fit = fit_shrinkage(replace(logistic(y), offset=offset), x, groups)
    for g, rows in enumerate(groups):
        mode, cov, _ = posterior(x[rows], offset[rows], y[rows], fit.tau)
        mean = x[rows].mean(axis=0)
        np.testing.assert_allclose(fit.gamma[g], mode, atol=1e-3)
        np.testing.assert_allclose(fit.errors[g], np.sqrt(np.diag(cov)), atol=1e-4)
        assert fit.mean_errors[g] == pytest.approx(np.sqrt(mean @ cov @ mean), abs=1e-4)
        left_out = posterior(x[rows[1:]], offset[rows[1:]], y[rows[1:]], fit.tau)[0]
        assert fit.held_out[rows[0]] == pytest.approx(
            offset[rows[0]] + x[rows[0]] @ left_out, abs=0.05
        )
    best = optimize.minimize_scalar(
        lambda tau: -sum(posterior(x[r], offset[r], y[r], tau)[2] for r in groups), bounds=(0.05, 3)
    )
    assert fit.tau == pytest.approx(best.x, rel=0.05)


def error(results, sample):
    return (results.predict(sample.data) - sample.bayes).abs().mean(skipna=False)


@pytest.mark.parametrize(("name", "departs"), [("gpmm_mcar", False), ("gpmm_mnar", True)])
def test_shrinkage_follows_the_better_of_its_two_ends(name, departs):
    scenario = Scenario(name, rng=7)
    data, test = scenario.sample(8000, rng=0).data, scenario.sample(3000, rng=1)
    with quietly():
        plain = PatternLogit.from_formula("y ~ .", data).fit()
    shrunk = PatternLogit.from_formula("y ~ .", data, shrink_to="em", penalty=1.0).fit()
    assert (shrunk.tau > 0.15) == departs
    assert error(shrunk, test) < min(error(plain, test), error(shrunk.base, test)) + 0.003
    assert shrunk.base.model.penalty == 1.0


def test_an_informative_pattern_shows_and_an_unseen_one_stays_at_the_base():
    frame = make_frame(5000)
    only_b = frame["b"].isna() & frame["a"].notna()
    frame.loc[only_b & (np.arange(5000) % 2 == 0), "y"] = 1
    results = PatternLogit.from_formula(FORMULA, frame, shrink_to="em").fit()
    table = results.patterns
    assert (table["shift"] / table["shift_se"]).idxmax() == "b"
    assert results.params.loc["b"].isna().tolist() == [term == "b" for term in results.params]
    assert "conditional on the fitted base" in " ".join(str(results.summary()).split())
    unseen = frame[:5].assign(c=np.nan)
    np.testing.assert_array_equal(results.predict(unseen), results.base.predict(unseen))


def test_a_forest_base_supplies_out_of_sample_offsets():
    frame = make_frame(missing=0.5).assign(y=np.arange(300) % 2)
    base = {"method": "mice", "imputer": "rf", "n_imputations": 3, "n_iter": 2}
    results = PatternLogit.from_formula(FORMULA, frame, shrink_to=base).fit(rng=0)
    assert np.corrcoef(results.base.predict(), frame["y"])[0, 1] > 0.12
    assert np.corrcoef(results._fit.offsets, frame["y"])[0, 1] < 0.08
    assert "out-of-sample" in str(results.summary())


def test_stacking_weights_maximise_their_objective():
    likelihoods = np.random.default_rng(0).beta([4, 4, 2], 3, size=(500, 3))

    def loss(free):
        weights = special.softmax([0, *free])
        return -np.log(likelihoods @ weights).sum() - np.log(weights) @ [1, 0.25, 2]

    best = special.softmax([0, *optimize.minimize(loss, [0, 0]).x])
    np.testing.assert_allclose(
        stacking_weights(likelihoods, np.array([1, 0.25, 2])), best, atol=1e-5
    )


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "favourite"), [("gpmm_mcar", "joint"), ("nonlinear_mcar", "forest")]
)
def test_the_default_stack_finds_the_right_candidate(name, favourite):
    scenario = Scenario(name)
    results = StackedLogit.from_formula("y ~ .", scenario.sample(2000, rng=0).data).fit(rng=0)
    test = scenario.sample(800, rng=1)
    assert favourite in results.weights.idxmax()
    assert (
        error(results, test) < min(error(fit, test) for fit in results.candidates.values()) + 0.01
    )
    parts = [
        weight * results.candidates[k].predict(test.data[:9])
        for k, weight in results.weights.items()
    ]
    np.testing.assert_allclose(results.predict(test.data[:9]), sum(parts))


def test_the_default_stack_on_a_tiny_mixed_sample():
    frame = make_frame(30)
    frame["g"] = blank(frame["g"])
    frame.loc[1:, "b"] = np.nan
    with quietly():
        results = MissLogit.from_formula(FORMULA, frame, "stack").fit(rng=0)
    assert results.weights.index[:4].str.contains("joint|mean|forest|Additive").all()
    assert results.weights.min() > 0.02
    assert results.predict().between(0.01, 0.99).all()


def test_the_joint_candidate_survives_a_fold_in_which_a_number_is_binary():
    frame = make_frame(120)
    frame["b"] = blank((frame["c"] > 3) * 1.0)
    frame.loc[0, "b"] = 2.0
    results = StackedLogit.from_formula("y ~ a + b", frame).fit(rng=0)
    assert "joint" in results.weights.index[0]


@pytest.mark.slow
def test_the_default_stack_sees_an_indicator_that_many_small_patterns_share():
    rng = np.random.default_rng(0)
    x, hidden = rng.normal(size=(3600, 8)), rng.random((3600, 8)) < 0.3
    chance = special.expit(x[:, 0] * ~hidden[:, 0] + 3 * hidden[:, 1] - 1)
    frame = pd.DataFrame(x).add_prefix("x").mask(hidden).assign(y=rng.random(3600) < chance)
    results = StackedLogit.from_formula("y ~ .", frame[:600]).fit(rng=0)
    assert results.weights.filter(regex="mean|Additive").sum() > 0.7
    assert np.abs(results.predict(frame[600:]) - chance[600:]).mean(skipna=False) < 0.08


def test_a_stack_has_no_beta_and_survives_a_failed_candidate(frame):
    with warns("candidate-failed", "'em' failed"):
        results = StackedLogit.from_formula("y ~ a * b", frame, candidates=["em", "mean"]).fit(
            rng=0
        )
    assert results.weights.to_dict() == {"mean": 1.0}
    assert not hasattr(results, "params")
    with pytest.raises(OptionError, match="'mice' or 'saem'"):
        results.conf_int()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"shrink_to": "cc"}, "incomplete rows"),
        ({"shrink_to": "em", "min_size": 5}, "min_size"),
        ({"shrink_to": {"method": "em", "link": "probit"}}, "its own link"),
    ],
)
def test_bad_options(frame, options, message):
    with pytest.raises(OptionError, match=message):
        PatternLogit.from_formula(FORMULA, frame, **options)


@pytest.mark.parametrize(
    "candidate", ["mean", "em", "saem", {"method": "pbp", "shrink_to": "saem"}]
)
def test_maxiter_and_tol_reach_the_candidates(frame, candidate):
    model = MissLogit.from_formula(FORMULA, frame, "stack", candidates=[candidate], penalty=1.0)
    with pytest.warns(ConvergenceWarning):
        assert not model.fit(rng=0, maxiter=2).converged
    assert model.fit(rng=0, maxiter=2, tol=1e3).converged
