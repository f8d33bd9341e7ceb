"""Binary and multinomial logistic regression that survive perfect prediction.

A weak normal prior keeps the coefficients finite. A posterior draw is the mode under
Bayesian-bootstrap weights and a prior centred on a draw from itself. Unlike a draw from the
normal approximation, that cannot reverse a perfect prediction.
"""

import numpy as np

from misslogit.arrays import Array
from misslogit.imputation.chained.base import Sample
from misslogit.numerics.regression.multinomial import (
    draw_levels,
    fit_multinomial,
    probabilities,
    weak_prior_sd,
)
from misslogit.storage.records import record


@record("logistic_law")
class LogisticLaw:
    coefs: Array  # all columns × levels after the first

    def draw(self, encoded: Array, uniforms: Array) -> Array:
        return draw_levels(probabilities(encoded @ self.coefs), uniforms)

    def compact(self) -> "LogisticLaw":
        return self


def fit_logistic(sample: Sample, rng: np.random.Generator) -> LogisticLaw:
    observed = sample.encoded.take(sample.rows, axis=0)
    sums = observed.sum(axis=0)
    # Centred predictors keep the priors on the slopes from bearing on the intercept.
    centres = np.append(0.0, sums[1:] / len(observed))
    varies = np.append(True, np.any(observed != observed[:1], axis=0)[1:])
    used = sample.predictors[varies[sample.predictors]]
    means, x = centres[used], (observed - centres).astype(np.float32).T[used].T
    dummies = observed[:, sample.own]
    coefs = np.zeros((observed.shape[1], dummies.shape[1]))
    start = (sample.previous.coefs if isinstance(sample.previous, LogisticLaw) else coefs)[used]
    start[0] += means @ start
    sd = weak_prior_sd(len(used))
    centre = sd[:, None] * rng.standard_normal(start.shape)
    weights = rng.standard_exponential(len(x))
    tol = 0.03 if sample.final else 0.3
    coefs[used] = fit_multinomial(x, dummies, weights, sd**-2, centre, start, tol)
    coefs[0] -= means @ coefs[used]
    sample.fill_unseen_levels(coefs, sums)
    return LogisticLaw(coefs)
