"""Fitting the stack's non-linear candidates, with their out-of-sample predictions."""

from collections.abc import Sequence

import numpy as np

from misslogit.arrays import Array
from misslogit.forecasting.flexible import Flexible, FlexibleColumns
from misslogit.inference.control import Control
from misslogit.inference.specification import Specification
from misslogit.models.folds import CrossFit, Fold
from misslogit.numerics.regression.additive import fit_additive
from misslogit.numerics.regression.boosting import LARGE, SMALL, Trees, boost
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
    (x, split), sign = columns(data.values), 2 * data.y - 1
    offset = np.zeros(len(sign)) + data.design.offset(data.values)

    def fit(rows: Array | slice) -> tuple[Array, Array]:
        own = x[rows], sign[rows], data.weights[rows], offset[rows]
        return fit_additive(*own, link, columns.groups, columns.guesses)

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
    betas, held_out = np.array([beta for beta, _ in parts]), np.empty(len(sign))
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
        if found := boost(split, sign, data.weights, link, folds, starts, seed, size):
            gain = data.weights @ (link.log_cdf(sign * found[1]) - link.log_cdf(sign * held_out))
            if gain > best:
                fits[BOOSTED], best = candidate(betas.mean(axis=0), *found), gain
        if best <= max(_CLEAR * len(sign), _PRICE):
            break
    return fits
