"""Binary regression with a random intercept, by adaptive Gauss–Hermite quadrature.

A cluster's likelihood is ∫ Πᵢ F(±(xᵢᵀβ + σu)) φ(u) du. The nodes are centred on the integrand's
mode and scaled by its curvature there (Liu and Pierce, 1994). The score is the posterior mean of
the score given u, and the information follows from Louis's (1982) identity.
"""

import dataclasses
from typing import NamedTuple

import numpy as np

from misslogit.arrays import Array
from misslogit.numerics.linear import inverse_positive, standardise, weighted_gram
from misslogit.numerics.regression.glm import GLMFit, Penalty, fit_glm
from misslogit.numerics.regression.grouped import SEPARATED_RIDGE, Evaluated, Regression, maximise
from misslogit.numerics.regression.links import LINKS, LOG_SQRT_2PI
from misslogit.numerics.regression.spread import Spread

POINTS = 25
_NODES, _WEIGHTS = np.polynomial.hermite_e.hermegauss(POINTS)
_LOG_WEIGHTS = np.log(_WEIGHTS) + _NODES**2 / 2 - LOG_SQRT_2PI
_ZERO = 1e-3  # an sd that is taken as zero
_UNBOUNDED = 30.0  # and one at which the outcome all but never varies within a cluster


class Modes(NamedTuple):
    """Of each cluster's posterior, for u."""

    centres: Array
    precisions: Array
    curvatures: Array  # of each row's log-likelihood there


class MixedLikelihood:
    def __init__(self, rows: Regression) -> None:
        self._rows, self._link, self._sign = rows, LINKS[rows.link], 2.0 * rows.y - 1
        self._centres = np.zeros(rows.codes.max() + 1)  # the last modes, to start the next from

    def _by_row(self, eta: Array, effects: Array) -> tuple[Array, Array, Array]:
        """Each row's log-likelihood, residual and curvature."""
        z = self._sign * (eta + effects.take(self._rows.codes))
        logs, slopes, curvatures = self._link.log_cdf_derivatives(z)
        return logs, self._sign * slopes, curvatures

    def modes(self, eta: Array, sd: float) -> Modes:
        codes, u = self._rows.codes, self._centres
        # Newton's method can swing about a logistic mode, so each turn halves the longest step.
        step, longest = 0 * u, np.full(len(u), 2 / max(abs(sd), 1e-9))
        for _ in range(100):
            _, residuals, curvatures = self._by_row(eta, sd * u)
            precisions = 1 + sd**2 * np.bincount(codes, curvatures)
            wanted = (sd * np.bincount(codes, residuals) - u) / precisions
            longest = np.where(wanted * step < 0, longest / 2, longest)
            u = u + (step := np.clip(wanted, -longest, longest))
            if np.max(wanted**2 * precisions) < 1e-12:
                break
        self._centres = u
        return Modes(u, precisions, curvatures)

    def __call__(self, z: Array, point: Array) -> Evaluated:
        """At the coefficients of z, and then σ, whose sign does not matter."""
        rows, sd, eta = self._rows, point[-1], z @ point[:-1] + self._rows.offset
        centres, precisions, _ = self.modes(eta, sd)
        nodes = centres + _NODES[:, None] / np.sqrt(precisions)
        logs = _LOG_WEIGHTS[:, None] - nodes**2 / 2 - np.log(precisions) / 2
        scores = np.empty((*nodes.shape, len(point)))
        curvatures = np.empty((POINTS, len(eta)), np.float32)
        columns = np.ascontiguousarray(np.column_stack([z, np.ones(len(z))]))
        for k, u in enumerate(nodes):
            own, residuals, curvatures[k] = self._by_row(eta, sd * u)
            logs[k] += np.bincount(rows.codes, own)
            scores[k] = rows.sums(columns * residuals[:, None])
            scores[k, :, -1] *= u
        shares = np.exp(logs - (top := logs.max(axis=0)))
        shares /= (totals := shares.sum(axis=0))
        means = np.einsum("kg,kgp->gp", shares, scores)
        moments = [
            np.einsum("kn,kn->n", curvatures, (shares * nodes**power).take(rows.codes, axis=1))
            for power in range(3)
        ]
        information = weighted_gram(columns, moments[0])
        information[-1] = information[:, -1] = np.append(moments[1] @ z, moments[2].sum())
        information -= weighted_gram((scores - means).reshape(-1, len(point)), shares.ravel())
        return Evaluated(float(np.sum(np.log(totals) + top)), means.sum(axis=0), information)


def fit_mixed(
    rows: Regression, penalty: Penalty, drop: Array | None, tol: float | None, maxiter: int | None
) -> GLMFit:
    """``penalty`` is a ridge or None. The covariance is the inverse of the observed information."""
    plain = fit_glm(rows.x, rows.y, link=rows.link, penalty=penalty, drop=drop, offset=rows.offset)
    penalty = SEPARATED_RIDGE if plain.separated.any() else penalty
    design = standardise(rows.x, drop=np.isnan(plain.params), keep_aliased=True)
    ridge, likelihood = np.append(design.penalised * float(penalty or 0), 0), MixedLikelihood(rows)
    start = np.linalg.lstsq(design.basis, np.nan_to_num(plain.params), rcond=None)[0]
    start = np.append(start * LINKS[rows.link].attenuation(1.0), 1.0)
    found = maximise(lambda at: likelihood(design.z, at), start, ridge, tol or 1e-9, maxiter or 200)
    gamma, sd = found.point[:-1], abs(found.point[-1]) * (abs(found.point[-1]) > _ZERO)
    information, joint = found.at.information + np.diag(ridge), np.zeros((len(ridge),) * 2)
    free = slice(len(gamma) + (sd > 0))
    joint[free, free] = inverse_positive(information[free, free])
    covs = np.append(design.basis @ joint[:-1, -1] * np.sign(found.point[-1]), joint[-1, -1])
    curvatures = likelihood.modes(design.z @ gamma + rows.offset, found.point[-1]).curvatures
    own = np.bincount(rows.codes, curvatures)
    square_variance = 4 * sd**2 * covs[-1] if sd else 2 / (own @ own)  # the expected one, at zero
    params, cov = design.restore(gamma, joint[:-1, :-1])
    return dataclasses.replace(
        plain,
        params=params,
        cov=cov,
        llf=found.at.value,
        converged=found.converged and sd < _UNBOUNDED,
        penalty=penalty,
        spread=Spread(*(np.array([each]) for each in (sd, covs, square_variance, 1 / own.mean()))),
    )
