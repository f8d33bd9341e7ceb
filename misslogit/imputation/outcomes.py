"""Imputed outcomes, kept so that a shift of their log odds needs no new chain."""

import numpy as np
from scipy import special

from misslogit.arrays import Array
from misslogit.outcome.fitting import fit_regression, logistic
from misslogit.outcome.model import SEPARATED_RIDGE
from misslogit.storage.records import record


@record("imputed_outcomes")
class Outcomes:
    """An outcome is the event if its margin is positive.

    A margin is the log odds of the event plus a logistic error, so a shift is simply added to it.
    Those of imported imputations are only ±1.
    """

    margins: Array
    variance: float = 0.0  # the mean of p(1 − p) over all the rows, under the imputation model

    def complete(self, y: Array) -> Array:
        completed = y.copy()
        completed[np.isnan(y)] = self.margins > 0
        return completed


def margins_of(chances: Array, drawn: Array, rng: np.random.Generator) -> Array:
    """Margins that would have given some outcomes."""
    chances, uniforms = np.clip(chances, 1e-7, 1 - 1e-7), rng.uniform(1e-6, 1 - 1e-6, len(drawn))
    levels = np.where(drawn == 1, chances * uniforms, chances + (1 - chances) * uniforms)
    return special.logit(chances) - special.logit(levels)


def at_random(y: Array, rng: np.random.Generator) -> Array:
    """With the missing ones drawn from the observed, to start from."""
    if not (lost := np.isnan(y)).any():
        return y
    return Outcomes(np.nanmean(y) - rng.random(lost.sum())).complete(y)


def by_regression(x: Array, y: Array, rng: np.random.Generator) -> Outcomes:
    """A logistic regression under a Bayesian bootstrap, with a weak ridge against separation."""
    seen = ~np.isnan(y)
    weights = rng.standard_exponential(seen.sum())
    model = logistic(y[seen], weights)
    beta = fit_regression(model, x[seen], penalty=SEPARATED_RIDGE, tol=0.01).params
    eta = x @ np.nan_to_num(beta)
    variance = float(np.mean(special.expit(eta) * special.expit(-eta)))
    return Outcomes(eta[~seen] + rng.logistic(size=np.sum(~seen)), variance)
