"""A covariate model's likelihood and its draws are those of the plain definition."""

import numpy as np
import pandas as pd
import pytest
from scipy import special

from misslogit import MissLogit
from misslogit.imputation.compatible import accelerated, settings
from misslogit.imputation.compatible.covariate_model import FLUCTUATION, CovariateModel, Rows
from misslogit.imputation.compatible.posterior import Posterior
from misslogit.imputation.compatible.update import Update
from misslogit.runtime.blocks import Blocks
from tests.reference import imputer as plain

FORMULAS = [
    "y ~ x + z",
    "y ~ x * z + w",
    "y ~ x * g + I(x ** 2)",
    "y ~ ns(x, df=3) * z",
    "y ~ I(x > 0.5) + I(x * w) + g",
    "y ~ g * z + x",
]


def frame(rng, n):
    z, w, noise = rng.normal(size=(3, n))
    g = pd.Categorical.from_codes(np.digitize(z + rng.normal(size=n), [-0.5, 0.7]), [*"abc"])
    x = 0.5 * z + noise
    return pd.DataFrame({"y": 1 * (rng.logistic(size=n) < x - z), "x": x, "z": z, "w": w, "g": g})


@pytest.mark.parametrize("lacking", ["x", "g"])
@pytest.mark.parametrize("formula", FORMULAS)
def test_the_likelihood_is_that_of_a_whole_design_for_each_candidate(monkeypatch, formula, lacking):
    rng, seen, blocks = np.random.default_rng(len(formula)), [], Update._blocks

    def watched(update, iteration, predictors, model, units, weights, testing=False):
        rows = blocks(update, iteration, predictors, model, units, weights, testing)
        if iteration.bootstrap is not None:
            state = iteration.state
            seen.append((update, state, state.values.copy(), iteration.beta, units, rows._block(0)))
        return rows

    def candidates(bins, starts, rows, rng):
        return ((starts[:-1] + starts[1:]) // 2)[:, None]

    monkeypatch.setattr(Update, "_blocks", watched)
    monkeypatch.setattr("misslogit.imputation.compatible.bins.Bins.candidates", candidates)
    for name in "REFINING", "TARGETING", "RELEVANT":  # so that every kind of parameter enters
        monkeypatch.setattr(settings, name, -1e9 * (name != "RELEVANT"))
    data = frame(rng, 300)
    data[lacking] = data[lacking].mask(rng.random(300) < 0.3)
    formula += f" + {lacking}" if lacking not in formula else ""
    MissLogit.from_formula(formula, data, n_imputations=2, n_iter=1).fit(rng=0)
    update, state, values, beta, units, rows = seen[-1]
    model, bins, j = update.posterior.model, update.variable.bins, update.variable.j
    offered = np.tile(bins.donors[candidates(bins, bins.starts, 1, rng)[:, 0]], (len(units), 1))
    offered[np.arange(len(units)), rows.bins] = values[units, j]
    tried = np.repeat(values[units, :-1], len(bins), axis=0)
    tried[:, j] = offered.ravel()
    x = (state.model.design.matrix(tried) - state.model.centres) * state.model.scales
    x = np.column_stack([x, np.ones(len(x))]).reshape(*offered.shape, -1)
    offset, scores = plain.outcome_terms(x, values[units, -1], beta)
    features = plain.features_of(model.shapes, rows.predictors.T, scores @ model.whitening)
    used = np.concatenate([np.ones(len(bins)), model.free.ravel(), np.ones(len(model.whitening.T))])
    features, theta = features[..., used > 0], 0.1 * rng.normal(size=int(used.sum()))
    value, score = plain.log_likelihood(features, offset, rows.bins, rows.weights, theta)
    loss, gradient = model.loss(theta, Blocks.of(rows))
    assert model.is_targeted
    assert loss == pytest.approx(-value, rel=1e-4)  # the C's exponential is good to 1e-4
    np.testing.assert_allclose(gradient, -score, atol=0.02)
    (information,) = model.information(theta, Blocks.of(rows))
    expected = plain.information(features, offset, rows.weights, theta)
    np.testing.assert_allclose(information, expected, atol=0.02, rtol=1e-3)


def problem(seed, n):
    """Bins that follow some predictors, of which one is rare and one may be very strong."""
    rng = np.random.default_rng(seed)
    count, categorical = rng.integers(2, 9), rng.random() < 0.5
    phi = np.eye(count) if categorical else np.linspace(-1.5, 1.5, count)[:, None]
    psi = rng.normal(size=(n, 4)) + rng.normal(size=(n, 1)) * rng.uniform(0, 2)
    psi[:, 0] = rng.random(n) < max(0.01, 15 / n)
    features, offset = plain.features_of(phi, psi), 0.5 * rng.normal(size=(n, count))
    theta = rng.normal(size=features.shape[2]) * rng.choice([0.2, 1.0])
    bins = np.argmax(features @ theta + offset + rng.gumbel(size=offset.shape), axis=1)
    model = CovariateModel(np.float32(phi), np.zeros((phi.shape[1], 4), int), np.empty((0, 0)))
    return (
        model,
        features,
        Rows(np.float32(psi.T), np.float32(offset.T), None, bins, np.ones(n, "f")),
    )


def fitted(model, rows, sample=None):
    counts = np.bincount(rows.bins, None, len(model.shapes))
    start = Posterior.start(model, counts, np.arange(4))
    return start.refitted(lambda model: (Blocks.of(rows), Blocks.of(sample or rows)))


@pytest.mark.parametrize("economy", ["tolerance", "blocks", "subsample"])
@pytest.mark.parametrize("seed", range(6))
def test_a_draw_is_the_exact_mode_whatever_the_hessian(monkeypatch, seed, economy):
    """The error is measured against the draws' own spread, in every direction that has one."""
    monkeypatch.setattr(settings, "WHOLE_HESSIAN", 0 if economy == "blocks" else 500)
    monkeypatch.setattr(settings, "HESSIAN_ROWS", 200)
    model, features, rows = problem(seed, 1500 if economy == "subsample" else 250)
    sample = None
    if economy == "subsample":
        chosen, weights = accelerated.subsample(accelerated.rarity(rows.predictors), *rows[3:])
        sample = Rows(*(a[:, chosen] for a in rows[:2]), None, rows.bins[chosen], weights)
    posterior, count, ours, exact = fitted(model, rows, sample), len(model.shapes), [], []
    for k in range(25):
        weights = np.random.default_rng([k, 1]).exponential(size=len(rows.bins))
        resampled = Blocks.of(rows._replace(weights=np.float32(weights)))
        ours.append(posterior.draw(resampled, np.random.default_rng(k)))
        centre = np.random.default_rng(k).normal(0, np.sqrt(posterior.variances))
        centre[:count] = posterior.mode[:count]
        given = features, rows.offset.T, rows.bins, weights, posterior.variances, centre
        exact.append(plain.conditional_logit(*given, posterior.mode))
    ours, exact = (np.array(draws) - posterior.mode for draws in (ours, exact))
    information = plain.information(features, rows.offset.T, rows.weights, posterior.mode)
    assert np.sum((ours - exact) @ information * (ours - exact)) < 0.01 * np.sum(
        exact @ information * exact
    )
    logits = (features[:20] @ (posterior.mode + draws).T for draws in (ours, exact))
    spreads = [special.softmax(rows, axis=1).std(axis=2) for rows in logits]
    np.testing.assert_allclose(*spreads, rtol=0.08, atol=0.002)  # of some rows' probabilities


def test_a_kind_is_tested_by_its_marginal_likelihood():
    """A curve that the rows have enters, and one that they have not mostly stays out."""
    kinds, entered = np.array([[0, 1, 1]]), {0.0: [], 0.4: []}
    model = CovariateModel(np.float32([[-0.5], [0.5]]), kinds, np.empty((0, 0)))
    for seed in range(40):
        for size, results in entered.items():
            rng = np.random.default_rng(seed)
            psi = rng.standard_normal((3, 500), np.float32)
            psi[1] += psi[0]  # so that the test must allow for what is in the model
            bins = np.uint8(rng.random(500) < special.expit(psi[0] + size * psi[1]))
            start = Posterior.start(model, np.bincount(bins), np.arange(3))
            posterior = start.refined(accelerated.source_of(psi, bins))
            results.append(len(posterior.model.columns) == 3)
            assert not posterior.guesses[FLUCTUATION]
    assert np.mean(entered[0.0]) <= 0.15
    assert np.mean(entered[0.4]) >= 0.85
