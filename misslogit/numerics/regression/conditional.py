"""Logistic regression within matched sets, by the exact conditional likelihood.

A set with d cases has the likelihood exp(Σ η over its cases) / Σ exp(Σ η over any d of its rows).
The denominator is built up one row at a time (Gail, Lubin and Rubinstein, 1981), here as a log
together with the mean and the covariance of the chosen rows' sum of x, so that nothing can
overflow.
"""

from collections.abc import Iterator
from functools import partial

import numpy as np
from scipy import special

from misslogit.arrays import Array
from misslogit.numerics.linear import HIGH_INFLATION, inverse_positive, standardise, weighted_gram
from misslogit.numerics.regression.glm import GLMFit, Penalty
from misslogit.numerics.regression.grouped import (
    SEPARATED_RIDGE,
    Evaluated,
    Maximum,
    Regression,
    maximise,
)
from misslogit.runtime.blocks import spans
from misslogit.runtime.tasks import checkpoint


def _alike(rows: Regression) -> Iterator[tuple[Array, int, float]]:
    """Sets of one size and count of cases, as sets × rows with the rarer outcome first.

    With them come the count of that outcome, and -1 if it is the controls.
    """
    sizes, cases = np.bincount(rows.codes), np.bincount(rows.codes, rows.y).astype(np.intp)
    order, starts = np.lexsort((-rows.y, rows.codes)), np.cumsum(sizes) - sizes
    for size, count in np.unique(np.column_stack([sizes, cases]), axis=0).tolist():
        if 0 < count < size:
            members = order[starts[(sizes == size) & (cases == count), None] + np.arange(size)]
            way = 1 if 2 * count <= size else -1
            yield members[:, ::way], min(count, size - count), way


def _denominators(eta: Array, z: Array, count: int) -> Evaluated:
    """Summed over sets × rows: the log, and the mean and covariance of the chosen rows' sum."""
    (sets, size, p), flat = z.shape, z.reshape(eta.size, z.shape[2])
    if count == 1:
        chances = special.softmax(eta, axis=1)
        means = np.einsum("sn,snp->sp", chances, z)
        covariance = weighted_gram(flat, chances.ravel()) - means.T @ means
        return Evaluated(special.logsumexp(eta, axis=1).sum(), means.sum(axis=0), covariance)
    logs, means = np.full((sets, count + 1), -np.inf), np.zeros((sets, count + 1, p))
    logs[:, 0], covs = 0.0, np.zeros((sets, count + 1, p, p))
    for i in range(size):
        checkpoint()
        # The numbers chosen so far that can still reach the count, with row i and without it.
        low, high = max(count - (size - 1 - i), 1), min(i + 1, count) + 1
        own, fewer = np.s_[:, low:high], np.s_[:, low - 1 : high - 1]
        taken = logs[fewer] + eta[:, i, None]
        logs[own] = np.logaddexp(logs[own], taken)
        chance = np.exp(taken - logs[own])[..., None]
        gap = means[fewer] + z[:, i, None] - means[own]
        mixing = ((1 - chance) * gap)[..., None] * gap[..., None, :]
        covs[own] += chance[..., None] * (covs[fewer] - covs[own] + mixing)
        means[own] += chance * gap
    return Evaluated(logs[:, -1].sum(), means[:, -1].sum(axis=0), covs[:, -1].sum(axis=0))


class ConditionalLikelihood:
    def __init__(self, rows: Regression) -> None:
        self._offset, self._alike = rows.offset, list(_alike(rows))

    def __call__(self, z: Array, gamma: Array) -> Evaluated:
        eta, p = z @ gamma + self._offset, len(gamma)
        value, score, information = 0.0, np.zeros(p), np.zeros((p, p))
        for members, count, way in self._alike:
            for span in spans(len(members), max(members.shape[1], count * p) * p):
                own, x = way * eta[members[span]], way * z[members[span]]
                total = _denominators(own, x, count)
                value += own[:, :count].sum() - total.value
                score += x[:, :count].sum(axis=(0, 1)) - total.score
                information += total.information
        return Evaluated(value, score, information)


def fit_conditional(
    rows: Regression, penalty: Penalty, drop: Array | None, tol: float | None, maxiter: int | None
) -> GLMFit:
    """``penalty`` is None, or a ridge on the columns as they vary within sets."""
    sizes, cases = np.bincount(rows.codes), np.bincount(rows.codes, rows.y)
    within = rows.x - (rows.sums(rows.x) / sizes[:, None])[rows.codes]
    within[~((cases > 0) & (cases < sizes))[rows.codes]] = 0.0
    absorbed = np.abs(within).max(axis=0) <= 1e-11 * np.abs(rows.x).max(axis=0)
    within[:, absorbed] = 0.0
    dropped = absorbed if drop is None else absorbed | drop
    design = standardise(within, drop=dropped, keep_aliased=bool(penalty))
    likelihood, zeros = ConditionalLikelihood(rows), np.zeros(design.z.shape[1])

    def solve(ridge: float) -> Maximum:
        evaluate = partial(likelihood, design.z)
        return maximise(evaluate, zeros, zeros + ridge, tol or 1e-13, maxiter or 200)

    found, separated = solve(float(penalty or 0)), np.zeros(len(absorbed), bool)
    if not penalty and found.converged and np.abs(design.z @ found.step).max() > 1e-3:
        separated[design.kept] = np.abs(found.step) > 0.01 * np.abs(found.step).max()
        found = solve(penalty := SEPARATED_RIDGE)
    cov = inverse_positive(found.at.information + np.diag(zeros + float(penalty or 0)))
    return GLMFit(
        *design.restore(found.point, cov),
        found.at.value,
        found.converged,
        penalty,
        separated,
        design.kept & (design.inflation > HIGH_INFLATION),
        design.null,
        np.zeros(len(absorbed), bool),
        absorbed=absorbed,
    )
