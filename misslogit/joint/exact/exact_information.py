"""Louis' information in closed form, from the cumulants of the missing numbers."""

from functools import partial

import numpy as np
from scipy import linalg

from misslogit.arrays import Array
from misslogit.joint.covariates import Parameters
from misslogit.joint.exact.em import ExactModel, Posterior
from misslogit.joint.information import Covariance, invert
from misslogit.joint.nuisance import Nuisance, symmetrised
from misslogit.joint.row_blocks import Block

MAX_EXACT_NUISANCE = 1500


def _posterior_moments(nuisance: Nuisance, now: Posterior, block: Block) -> list[Array]:
    """Var(statistics | observed), and the derivative of their mean in the slopes on w.

    Only the statistics that hold a number with a gap in this block vary. Rows are sorted by
    pattern, so in a large sample those are few.
    """
    (i, j), x, w = nuisance.pairs, now.x, now.w
    variance, cross = np.zeros((len(i), len(i))), np.zeros((len(i), len(w)))
    active = np.flatnonzero(block.lacking[nuisance.space.continuous])
    if not (f := len(active)):
        return [variance, cross]
    # Positions among those numbers, with everything else at a last one that stays zero.
    place = np.full(x.stop, f)
    place[x.start + active] = np.arange(f)
    touched = np.flatnonzero(np.minimum(place[i], place[j]) < f)
    i, j = i[touched], j[touched]
    both = np.flatnonzero(np.maximum(place[i], place[j]) < f)
    a, b = place[i[both]], place[j[both]]
    cell = np.full((f + 1, f + 1), len(both))
    cell[a, b] = cell[b, a] = np.arange(len(both))

    _, g1, g2, g3, g4 = now.g
    u = np.zeros_like(w)
    u[x] = now.u
    mu = w[: x.stop] + g1 * u[: x.stop]
    v = now.conditional.entries(active[a], active[b])
    uu, mixed = u[i[both]] * u[j[both]], mu[i] * u[j] + u[i] * mu[j]
    c = v + g2 * uu
    weighted = c * now.weights
    products = np.pad(weighted @ c.T, (0, 1))  # Σ Cᵢₖ Cⱼₘ
    means = np.zeros((len(both) + 1, x.stop, x.stop))  # Σ Cⱼₘ μ μᵀ
    for total, shares in zip(means, weighted, strict=False):
        rows = np.flatnonzero(shares != 0)
        own = mu.take(rows, axis=1)
        total[:] = own * shares.take(rows) @ own.T

    def entry(i: Array, k: Array, j: Array, m: Array) -> Array:
        pair = cell[place[j], place[m]]
        return means[pair, i, k] + products[cell[place[i], place[k]], pair] / 2

    g1, g2, g3, g4, second, third = now.weights * np.array([g1, g2, g3, g4, *now.by_variance[1:]])
    higher = np.zeros((len(i), len(i)))
    higher[both] = uu * g3 @ mixed.T
    higher[np.ix_(both, both)] += uu * (g4 / 2) @ uu.T
    variance[np.ix_(touched, touched)] = higher + higher.T + symmetrised(entry, i, j)

    slope = mixed @ (g2 * w + second * u).T
    slope[both] += uu @ (g3 * w + third * u).T
    leverage = np.pad((g1 * mu + g2 * u[: x.stop]) @ v.T, [(0, 0), (0, 1)])[:, cell[:, :f]]
    slope[:, x.start + active] += leverage[j, place[i]] + leverage[i, place[j]]
    cross[touched] = slope
    return [variance, cross]


def _scores(model: ExactModel, nuisance: Nuisance | None, parameters: Parameters) -> Array:
    problem, p = model.problem, len(parameters.gamma)
    scores = np.empty((len(problem.sign), p + (nuisance.size if nuisance else 0)))

    def write(block: Block) -> None:
        now = Posterior.of(problem, parameters, block)
        x, u, (_, g1, g2, _, _) = now.x, now.u, now.g
        slopes = g1 * now.w
        slopes[x] += now.by_variance[0] * u
        scores[block.rows, :p] = slopes.T @ problem.lift
        if nuisance is not None and nuisance.size:
            mu, (i, j) = now.w[: x.stop].copy(), nuisance.pairs
            mu[x] += g1 * u
            # To the products of the posterior means, add the posterior covariances.
            own, both = nuisance.scores(mu, parameters), np.flatnonzero(nuisance.responses[i])
            a, b = i[both] - x.start, j[both] - x.start
            own[both] += now.conditional.entries(a, b) + g2 * u[a] * u[b]
            scores[block.rows, p:] = own.T

    problem.work.map(write, model.blocks)
    return scores


def exact_covariance(model: ExactModel, parameters: Parameters) -> Covariance:
    """For a problem without obstacles."""
    problem, nuisance = model.problem, Nuisance.of(model.problem)
    covered, lift, ridge = nuisance.size <= MAX_EXACT_NUISANCE, problem.lift, np.diag(problem.ridge)

    def measure(block: Block) -> list[Array]:
        now = Posterior.of(problem, parameters, block)
        return now.informations() + (_posterior_moments(nuisance, now, block) if covered else [])

    sums = problem.work.total(measure, model.blocks, "Standard errors")
    observed, complete = (lift.T @ total @ lift + ridge for total in sums[:2])
    if covered and nuisance.size:
        gaussian = nuisance.gaussian_information(model.gram, parameters, problem.prior)
        variance, cross = sums[2], sums[3] @ lift
        complete = linalg.block_diag(complete, gaussian)
        observed = np.block([[observed, -cross.T], [-cross, gaussian - variance]])
    matrix, doubtful = invert(complete, observed, 1e-7, len(parameters.gamma))
    known = nuisance if covered else None
    return Covariance(matrix, known, doubtful, partial(_scores, model, known, parameters))
