"""The default imputer's definition: ``docs/methods/default.rst`` written out, in double precision.

It is for independent rows, continuous or 0/1 variables and the logit. Every candidate gets a whole
row of the design, every fit is by Newton's method to the end, and every bootstrap is Bayesian. It
has no subsample, no screening and no overrelaxation. Which variables are targeted is given, and so
are the variances of the priors, which the package estimates.

``design`` maps rows × variables to the analysis model's columns, of which the first is ones.
"""

from dataclasses import dataclass

import numpy as np
from scipy import special, stats

BINS = 16
FLAT = 100.0


@dataclass(frozen=True)
class Priors:
    """Variances, on standardised columns."""

    beta: float = 4.0
    slopes: float = 4.0
    fluctuation: float = 4.0
    missingness: float = 0.25


def log_probabilities(features, offset, theta):
    """rows × candidates, from features of rows × candidates × parameters."""
    return special.log_softmax(features @ theta + offset, axis=1)


def information(features, offset, weights, theta):
    p = np.exp(log_probabilities(features, offset, theta))
    centred = features - np.einsum("ik,ikf->if", p, features)[:, None]
    root = (centred * np.sqrt(p * weights[:, None])[..., None]).reshape(-1, len(theta))
    return root.T @ root


def log_likelihood(features, offset, chosen, weights, theta):
    """Its value and its gradient."""
    logs, rows = log_probabilities(features, offset, theta), np.arange(len(chosen))
    expected = np.einsum("ik,ikf->if", np.exp(logs), features)
    return weights @ logs[rows, chosen], weights @ (features[rows, chosen] - expected)


def conditional_logit(features, offset, chosen, weights, variances, centre, start=None):
    """The mode of P(k | i) ∝ exp(features[i, k] @ θ + offset[i, k]), under a normal prior."""
    theta = np.zeros(features.shape[2]) if start is None else start

    def evaluate(theta):
        value, score = log_likelihood(features, offset, chosen, weights, theta)
        pull = (theta - centre) / variances
        return value - pull @ (theta - centre) / 2, score - pull

    for _ in range(100):
        value, score = evaluate(theta)
        curvature = information(features, offset, weights, theta) + np.diag(1 / variances)
        step = np.linalg.solve(curvature, score)
        if score @ step < 1e-6:
            return theta + step
        while evaluate(theta + step)[0] < value:
            step /= 2
        theta = theta + step
    raise RuntimeError("The conditional logit did not converge.")


def logistic(x, y, weights, variance, rng=None):
    """The first column is ones. With a generator, the prior is centred on a draw from itself."""
    variances = np.append(FLAT, np.full(x.shape[1] - 1, variance))
    centre = 0.0 if rng is None else rng.normal(0, np.sqrt(variances))
    features = np.stack([np.zeros_like(x), x], axis=1)
    return conditional_logit(features, 0.0, y.astype(int), weights, variances, centre)


def outcome_terms(x, y, beta):
    """The log-likelihood ℓ and the score s, from columns of rows × candidates × coefficients."""
    eta = x @ beta
    residuals = y[:, None] - special.expit(eta)
    return y[:, None] * eta - np.logaddexp(0, eta), residuals[..., None] * x


@dataclass(frozen=True)
class Bins:
    donors: np.ndarray  # in order
    starts: np.ndarray  # of each bin's donors, and then their number

    @classmethod
    def of(cls, observed):
        """They have equal widths in normal scores, and leave four rows in each tail."""
        donors = np.sort(observed)
        reach = -special.ndtri(4 / len(donors))
        cuts = np.quantile(donors, special.ndtr(np.linspace(-reach, reach, BINS - 1)))
        return cls(donors, np.unique([0, *np.searchsorted(donors, cuts), len(donors)]))

    @property
    def basis(self):
        """φ, as bins × 1: the mean normal score of a bin's donors."""
        scores = stats.zscore(special.ndtri(stats.rankdata(self.donors) / (len(self.donors) + 1)))
        return (np.add.reduceat(scores, self.starts[:-1]) / np.diff(self.starts))[:, None]

    def containing(self, values):
        return np.searchsorted(self.donors[self.starts[1:-1]], values, "right")

    def candidates(self, rows, rng):
        shape = rows, len(self.starts) - 1
        return self.donors[rng.integers(self.starts[:-1], self.starts[1:], shape)]


def features_of(phi, psi, scores=None):
    """Those of λ, of Γ and of any ε: a bin's indicator, φ ⊗ ψ, and the score."""
    n, count = len(psi), len(phi)
    parts = [
        np.broadcast_to(np.eye(count), (n, count, count)),
        np.einsum("kd,iq->ikdq", phi, psi).reshape(n, count, -1),
    ]
    return np.concatenate(parts if scores is None else [*parts, scores], axis=2)


def inverse_probability_weights(psi, y, absent, variance):
    """Step 3, for the observed rows. They add up to their effective sample size."""
    x = np.column_stack([np.ones(len(y)), psi, y - y.mean(), psi * (y - y.mean())[:, None]])
    odds = np.exp(x @ logistic(x, absent, np.ones(len(y)), variance))
    weights = np.minimum(odds, np.sqrt(len(y)) / 2)[~absent]
    return weights * weights.sum() / (weights @ weights)


class Chain:
    """Completed values, which ``iterate`` draws again."""

    def __init__(self, data, y, design, targeted, priors, rng):
        self.y, self.targeted, self.priors, self.rng = y, targeted, priors, rng
        self.values, self.missing, self.thetas = data.copy(), np.isnan(data), {}
        self.bins = {
            j: Bins.of(data[~absent, j]) for j, absent in enumerate(self.missing.T) if absent.any()
        }
        for j, bins in self.bins.items():
            self.values[self.missing[:, j], j] = rng.choice(bins.donors, self.missing[:, j].sum())
        start = design(self.values)[:, 1:]
        centres, scales = np.append(0, start.mean(axis=0)), np.append(1, start.std(axis=0))
        self.design = lambda values: (design(values) - centres) / scales

    def iterate(self):
        bootstrap = self.rng.standard_exponential(len(self.y))  # step 1
        x = self.design(self.values)
        beta = logistic(x, self.y, bootstrap, self.priors.beta, self.rng)  # step 2
        for j in self.bins:
            self.update(j, beta, bootstrap)

    def update(self, j, beta, bootstrap):
        values, absent, bins, rng = self.values, self.missing[:, j], self.bins[j], self.rng
        phi, psi, n = bins.basis, stats.zscore(np.delete(values, j, axis=1)), len(self.y)
        # An observed row's own bin holds its real value.
        candidates, real = bins.candidates(n, rng), bins.containing(values[~absent, j])
        candidates[np.flatnonzero(~absent), real] = values[~absent, j]
        tried = np.repeat(values, len(phi), axis=0)
        tried[:, j] = candidates.ravel()
        offset, scores = outcome_terms(self.design(tried).reshape(n, len(phi), -1), self.y, beta)
        weights, variances = bootstrap[~absent], [self.priors.slopes] * psi.shape[1]
        if j in self.targeted:  # step 3
            weights *= inverse_probability_weights(psi, self.y, absent, self.priors.missingness)
            variances += [self.priors.fluctuation] * len(beta)
        # Step 4. The baseline's prior only keeps that of an empty bin finite.
        features = features_of(phi, psi, scores if j in self.targeted else None)
        baseline = self.thetas.get(j, np.log(np.diff(bins.starts)))[: len(phi)]
        centre = np.append(baseline, rng.normal(0, np.sqrt(variances)))
        variances = np.append(np.full(len(phi), FLAT), variances)
        observed = features[~absent], offset[~absent], real, weights
        start = self.thetas.get(j, np.append(baseline, 0 * centre[len(phi) :]))
        self.thetas[j] = conditional_logit(*observed, variances, centre, start)
        # Step 5.
        logs = log_probabilities(features[absent], offset[absent], self.thetas[j])
        values[absent, j] = candidates[
            absent, np.argmax(logs + rng.gumbel(size=logs.shape), axis=1)
        ]


def imputations(data, y, design, count, *, spacing=1, burn_in=20, targeted=(), priors=None, rng=0):
    """Completed copies of rows × variables, from one long chain."""
    chain = Chain(data, y, design, targeted, priors or Priors(), np.random.default_rng(rng))
    for iteration in range(-burn_in, count * spacing):
        chain.iterate()
        if iteration >= 0 and iteration % spacing == 0:
            yield chain.values.copy()
