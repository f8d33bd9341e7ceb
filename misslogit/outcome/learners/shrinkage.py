"""Regressions for many groups of rows, shrunk toward an offset by empirical Bayes.

In group m the linear predictor is offset + xᵀγₘ, with γₘ ~ N(0, τ²I). The one τ maximises the
Laplace approximation to the marginal likelihood of all the groups.
"""

from dataclasses import dataclass

import numpy as np

from misslogit.arrays import Array
from misslogit.numerics.newton import Evaluated, maximise_each, with_prior
from misslogit.outcome.independent import Independent
from misslogit.runtime.tasks import checkpoint

_GRID = 2.0 ** np.arange(-8, 3)  # of τ
_PADDED_ROWS = 64  # below which groups are padded to a power of two, and solved together
_BATCH_CELLS = 2_000_000


@dataclass(frozen=True)
class Shrinkage:
    tau: float
    gamma: Array  # groups × columns
    errors: Array  # their posterior sds
    mean_errors: Array  # by group: the posterior sd of the mean of xᵀγ
    freedom: Array  # by group: the effective number of parameters
    held_out: Array  # by row: its linear predictor if it were left out, to first order


class _Batch:
    """Groups of at most r rows. With fewer rows than columns, γ lies in the span of the rows."""

    def __init__(self, model: Independent, x: Array, groups: Array, rows: Array) -> None:
        self.groups, self.rows, self.real = groups, rows, rows >= 0
        self.model = model.take(rows)
        self.weights = model.counts[rows] * self.real
        self.x, self.span = x[rows] * self.real[:, :, None], None
        if rows.shape[1] < x.shape[1]:
            self.span, triangle = np.linalg.qr(self.x.swapaxes(1, 2))
            self.x = triangle.swapaxes(1, 2)
        self.coefs = np.zeros((len(rows), self.x.shape[2]))

    def by_row(self, coefs: Array) -> list[Array]:
        """Each row's linear predictor, and its weighted log-likelihood, residual and curvature."""
        eta = self.model.offset + (self.x @ coefs[:, :, None])[:, :, 0]
        terms = self.model.family.derivatives(eta, self.model.y)
        return [eta, *(self.weights * term for term in terms)]

    def _evaluate(self, coefs: Array) -> Evaluated:
        _, logs, residuals, curvatures = self.by_row(coefs)
        information = (self.x * curvatures[:, :, None]).swapaxes(1, 2) @ self.x
        return Evaluated(logs.sum(axis=1), (residuals[:, None, :] @ self.x)[:, 0], information)

    def evidence(self, tau: float) -> float:
        """Move to the posterior mode, and return the log marginal likelihood."""
        posterior = with_prior(self._evaluate, np.eye(self.x.shape[2]) / tau**2)
        maxima = maximise_each(posterior, self.coefs, tol=1e-4)
        self.coefs, self.information = maxima.point, maxima.at.information
        return float(np.sum(maxima.at.value - np.linalg.slogdet(tau**2 * self.information)[1] / 2))


def _batches(model: Independent, x: Array, groups: list[Array]) -> list[_Batch]:
    sizes = np.array([len(rows) for rows in groups])
    padded = np.where(sizes < _PADDED_ROWS, 2 ** np.ceil(np.log2(sizes)).astype(int), sizes)
    batches = []
    for size in np.unique(padded):
        members = np.flatnonzero(padded == size)
        parts = min(1 + len(members) * size * x.shape[1] // _BATCH_CELLS, len(members))
        for part in np.array_split(members, parts):
            rows = np.full((len(part), size), -1)
            rows[np.arange(size) < sizes[part, None]] = np.concatenate([groups[g] for g in part])
            batches.append(_Batch(model, x, part, rows))
    return batches


def _best_tau(evidence: Array, at_zero: float) -> float:
    """The top of a parabola in log τ through the best point of the grid and its neighbours."""
    best = int(np.argmax(evidence))
    if evidence[best] <= at_zero + 1e-6:
        return 0.0
    if best in (0, len(_GRID) - 1):
        return float(_GRID[best])
    left, middle, right = evidence[best - 1 : best + 2]
    return float(_GRID[best] * 2 ** ((right - left) / (2 * (2 * middle - left - right))))


def fit_shrinkage(model: Independent, x: Array, groups: list[Array]) -> Shrinkage:
    """``groups`` holds each group's rows. A column that a group lacks should be zero there."""
    evidence, offset = np.full(len(_GRID), -np.inf), model.offset + np.zeros(len(x))
    batches = _batches(model, x, groups)
    for position, tau in enumerate(_GRID):
        checkpoint()
        evidence[position] = sum(batch.evidence(tau) for batch in batches)
        if evidence[position] < evidence.max() - 50:
            break
    tau = _best_tau(evidence, model.family.total(offset, model.y, model.weights)[0])
    gamma, errors = np.zeros((2, len(groups), x.shape[1]))
    (mean_errors, freedom), held_out = np.zeros((2, len(groups))), offset.copy()
    for batch in batches if tau else ():
        batch.evidence(tau)
        eta, _, residual, weight = batch.by_row(batch.coefs)
        cov, own = np.linalg.inv(batch.information), batch.groups
        leverage = np.sum((batch.x @ cov) * batch.x, axis=2)
        held_out[batch.rows[batch.real]] = (eta - residual * leverage / (1 - weight * leverage))[
            batch.real
        ]
        freedom[own] = np.sum(weight * leverage, axis=1)
        mean = batch.x.sum(axis=1) / batch.real.sum(axis=1)[:, None]
        mean_errors[own] = np.sqrt(np.einsum("gi,gij,gj->g", mean, cov, mean))
        span = np.eye(x.shape[1])[None] if batch.span is None else batch.span
        gamma[own] = (span @ batch.coefs[:, :, None])[:, :, 0]
        learnt = tau**2 * np.eye(cov.shape[1]) - cov
        errors[own] = np.sqrt(np.maximum(tau**2 - np.sum((span @ learnt) * span, axis=2), 0))
    return Shrinkage(tau, gamma, errors, mean_errors, freedom, held_out)
