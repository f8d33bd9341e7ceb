"""Fitting the stack's non-linear candidates, with their out-of-sample predictions."""

from collections.abc import Sequence

import numpy as np

from misslogit.arrays import Array
from misslogit.data.regressors import indicator_precisions
from misslogit.inference.control import Control
from misslogit.inference.specification import Specification
from misslogit.models.folds import CrossFit, Fold
from misslogit.outcome.independent import Independent
from misslogit.outcome.learners.additive import fit_additive
from misslogit.outcome.learners.boosting import LARGE, SMALL, Trees, boost
from misslogit.prediction.flexible import Flexible, FlexibleColumns
from misslogit.results.predictive.flexible import FlexibleFit
from misslogit.runtime.tasks import run_tasks

ADDITIVE, BOOSTED = "Additive splines", "Boosted trees"

_START = 0.5  # the share of the splines' slopes that the trees start from
_CLEAR = (
    0.02  # of log loss: a lead of small trees over the splines, from which large ones are tried
)
_PRICE = 2.0  # in log-likelihood, of having chosen the rounds on the same held-out rows


def flexible_fits(
    spec: Specification, folds: Sequence[Fold], control: Control
) -> dict[str, CrossFit]:
    """The trees are left out where they do no better than the splines."""
    data, link, columns = spec.data, spec.link, FlexibleColumns.learn(spec.data)
    (x, split), n = columns(data.values), len(data.y)
    offset = np.zeros(n) + data.design.offset(data.values)
    outcomes = Independent(spec.family, data.y, data.weights, offset)

    precisions = indicator_precisions(data, columns.flagged.tolist(), has_ridge=True)
    least = np.append(np.zeros(len(columns.groups) - len(precisions)), precisions)

    def fit(rows: Array | slice) -> tuple[Array, Array]:
        return fit_additive(outcomes.take(rows), x[rows], columns.groups, columns.guesses, least)

    def log_likelihood(eta: Array) -> float:
        return spec.family.total(eta, data.y, data.weights)[0]

    def candidate(beta: Array, trees: Trees | None, held_out: Array) -> CrossFit:
        model = Flexible(columns, spec.method.link, beta, trees)
        return CrossFit(FlexibleFit(spec, True, (), model, cov), link.cdf(held_out))

    (whole, cov), *parts = run_tasks(
        fit,
        [(slice(None),), *((training,) for training, _ in folds)],
        n_jobs=control.n_jobs,
        progress=control.progress,
        label="Splines",
        prefer="threads",
    )
    betas, held_out = np.array([beta for beta, _ in parts]), np.empty(n)
    for beta, (_, test) in zip(betas, folds, strict=True):
        held_out[test] = x[test] @ beta + offset[test]
    fits = {ADDITIVE: candidate(whole, None, held_out)}
    seed = int(control.rng.integers(2**32))
    # From the splines' full strength, trees could not undo their confident mistakes.
    betas[:, 0] += (1 - _START) * betas[:, 1:] @ x[:, 1:].mean(axis=0)
    betas[:, 1:] *= _START
    starts = betas @ x.T + offset
    best = _PRICE
    for size in (SMALL, LARGE) if split.size else ():
        if found := boost(outcomes, split, folds, starts, seed, size):
            gain = log_likelihood(found[1]) - log_likelihood(held_out)
            if gain > best:
                fits[BOOSTED], best = candidate(betas.mean(axis=0), *found), gain
        if best <= max(_CLEAR * n, _PRICE):
            break
    return fits
