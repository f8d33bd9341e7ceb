"""A normal random intercept for each cluster, by adaptive quadrature.

A cluster's likelihood is ∫ exp f(u) du, where f(u) = Σᵢ ℓᵢ(ηᵢ + σu) + log φ(u). The sign of σ does
not matter. At a large σ the integrand is a normal curve with one side cut off, for which
Gauss–Hermite nodes fail. So the rule is the trapezoidal one, between the points where the integrand
has vanished. Its error falls exponentially with the number of nodes (Trefethen and Weideman, 2014),
and they are doubled until the integral has settled.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from misslogit.arrays import Array
from misslogit.numerics.gaussian import LOG_SQRT_2PI
from misslogit.numerics.linear import Standardised, covariance_root, inverse_positive, weighted_gram
from misslogit.numerics.newton import Evaluated, Maximum, maximise, with_prior
from misslogit.numerics.variance.estimators import Variance
from misslogit.outcome.grouped import Grouped
from misslogit.outcome.independent import Independent
from misslogit.outcome.model import Penalty, Uncertainty, ridge_of
from misslogit.outcome.spread import Spread

LARGEST_SD = 100.0  # at which the outcome all but never varies within a cluster

_FALL = 20.0  # of f from its mode, at the ends of the integral. A billionth of it lies beyond
_FIRST_INTERVALS = 10  # which one doubling makes ample for a normal curve
_DOUBLINGS = 8  # enough for the largest sd
_SETTLED = 1e-3  # a relative change by a doubling, after which the error is about its square
_UPPER_START = 1.5  # an sd above that of most studies
_ROUGHLY = 0.03  # standard errors, to which rival maxima are found before they are compared
_TIED = 1e-8  # a gain in log-likelihood over an sd of zero that is put down to rounding


class Posterior(NamedTuple):
    """Each cluster's mode of f with its height and curvature, and each row's curvature there."""

    modes: Array
    peaks: Array
    precisions: Array
    curvatures: Array


class RandomIntercept(Grouped):
    initial = (1.0,)

    def posterior(self, eta: Array, sd: float, tol: float = 1e-6) -> Posterior:
        maxima = self.modes(eta, scale=sd, precision=1.0, tol=tol)
        curvatures = self.at_intercepts(eta, sd * maxima.point)[2][:, 0]
        precisions = maxima.at.information[:, 0, 0]
        return Posterior(maxima.point[:, 0], maxima.at.value, precisions, curvatures)

    def _integrand(self, eta: Array, sd: float, nodes: Array) -> tuple[Array, Array, Array]:
        """f without its constant at clusters × nodes, and the rows' scores and curvatures."""
        logs, scores, curvatures = self.at_intercepts(eta, sd * nodes)
        return self.groups.sums(logs) - nodes**2 / 2, scores, curvatures

    def _ends(self, eta: Array, sd: float, posterior: Posterior) -> Array:
        """The clusters × 2 points where f has fallen far enough, which its concavity makes easy."""
        modes, longest = posterior.modes[:, None], np.sqrt(2 * _FALL)
        ends = modes + [-longest, longest] / np.sqrt(posterior.precisions)[:, None]
        for _ in range(100):
            logs, scores, _ = self._integrand(eta, sd, ends)
            excess = posterior.peaks[:, None] - logs - _FALL
            ends = ends + excess / (sd * self.groups.sums(scores) - ends)
            ends = ends.clip(modes - longest, modes + longest)
            if np.all(np.abs(excess) < _FALL / 2):  # a tangent never falls short of the end
                break
        return ends

    def _quadrature(self, eta: Array, sd: float, posterior: Posterior) -> list[Array]:
        """The clusters × nodes of u and of their parts of the integral, and ``_integrand``'s rest.

        The parts are relative to the integrand at its mode.
        """
        ends, intervals = self._ends(eta, sd, posterior), _FIRST_INTERVALS
        width, places = np.diff(ends), np.arange(1, intervals) / intervals
        levels: list[tuple[Array, ...]] = []
        total = np.zeros(len(ends))
        for _ in range(1 + _DOUBLINGS):
            nodes = ends[:, :1] + width * places
            logs, scores, curvatures = self._integrand(eta, sd, nodes)
            heights = np.exp(logs - posterior.peaks[:, None])
            levels.append((nodes, heights, scores, curvatures))
            earlier, total = total, total + heights.sum(axis=1)
            if np.all(np.abs(total - 2 * earlier) < _SETTLED * total):
                break
            places, intervals = (np.arange(intervals) + 0.5) / intervals, 2 * intervals
        nodes, heights, *by_row = map(np.hstack, zip(*levels, strict=True))
        return [nodes, heights * width / (nodes.shape[1] + 1), *by_row]

    def evaluate_block(self, z: Array, point: Array) -> Evaluated:
        """The score is the posterior mean of that of f, and the information is Louis's (1982).

        His is the mean information of f less the variance of its score, and in a large cluster the
        two nearly cancel. Letting u follow its mode as the point moves leaves the integral as it
        is, and takes that common part out of both.
        """
        groups, sd, eta = self.groups, point[-1], z @ point[:-1] + self.offset
        if abs(sd) > LARGEST_SD:
            return Evaluated(-np.inf, 0 * point, np.eye(len(point)))
        posterior = self.posterior(eta, sd, _ROUGHLY)
        nodes, parts, scores, curvatures = self._quadrature(eta, sd, posterior)
        shares = parts / parts.sum(axis=1, keepdims=True)
        deviations, residuals = nodes - posterior.modes[:, None], groups.sums(scores)

        columns = np.column_stack([z, posterior.modes[groups.codes]])
        drift = groups.sums(columns * posterior.curvatures[:, None])
        drift *= -sd / posterior.precisions[:, None]
        columns += sd * drift[groups.codes]
        by_node = groups.products(columns, scores) - drift[:, :, None] * nodes[:, None]
        by_node[:, -1] += residuals * deviations
        means = np.einsum("gpk,gk->gp", by_node, shares)

        moments = [
            np.einsum("nk,nk->n", curvatures, (shares * deviations**power)[groups.codes])
            for power in range(3)
        ]
        information = weighted_gram(columns, moments[0]) + drift.T @ drift
        with_sd = moments[1] @ columns - np.sum(shares * residuals, axis=1) @ drift
        information[-1] += with_sd
        information[:, -1] += with_sd
        information[-1, -1] += moments[2].sum()
        centred = (by_node - means[:, :, None]).swapaxes(1, 2).reshape(-1, len(point))
        information -= weighted_gram(centred, shares.ravel())
        value = np.sum(posterior.peaks + np.log(parts.sum(axis=1)) - LOG_SQRT_2PI)
        return Evaluated(float(value), means.sum(axis=0), information)

    def maximum(self, design: Standardised, penalty: Penalty, tol: float, maxiter: int) -> Maximum:
        """The highest of an sd of zero, and of searches from below and from above.

        Where the clusters differ in size the likelihood can have a maximum at each.
        """
        z, plain = design.z, Independent(self.family, self.y, self.weights, self.offset)
        boundary = plain.maximum(design, penalty, tol, maxiter)
        residuals, curvatures = map(self.groups.sums, plain.rows(z, boundary.point)[1:])
        # One step of Fisher's scoring for σ², from zero.
        variance = np.sum(residuals**2 - curvatures) / np.sum(curvatures**2)
        sds = [_UPPER_START, *np.sqrt([variance] if 0 < variance < 1 else [])]
        boundary = boundary._replace(point=np.append(boundary.point, 0.0))
        if boundary.diverged:
            return boundary
        search: Callable[..., Maximum] = partial(
            maximise,
            with_prior(partial(self.evaluate, z), np.pad(ridge_of(design, penalty), (0, 1))),
            maxiter=maxiter,
        )
        rivals = [search(np.append(boundary.point[:-1], sd), tol=_ROUGHLY) for sd in sds]
        best = max(rivals, key=lambda rival: rival.at.value)
        best = search(best.point, tol=tol) if best.converged else best
        if best.at.value < boundary.at.value + _TIED + 1e-14 * abs(boundary.at.value):
            return boundary._replace(converged=boundary.converged and best.converged)
        signs = np.append(np.ones(z.shape[1]), np.copysign(1, best.point[-1]))
        at = best.at._replace(information=best.at.information * np.outer(signs, signs))
        best = best._replace(point=best.point * signs, at=at)
        # The sd grows without bound if the covariates separate the outcomes within clusters.
        return best._replace(diverged=not penalty and best.point[-1] > 0.99 * LARGEST_SD)

    def uncertainty(
        self, design: Standardised, maximum: Maximum, penalty: Penalty, variance: Variance
    ) -> Uncertainty:
        """The information is split into that within clusters and that between them.

        The split takes each cluster's own rows as a normal estimate of its intercept.
        """
        z, p, sd = design.z, design.z.shape[1], maximum.point[-1]
        joint = np.pad(inverse_positive(maximum.at.information), (0, int(sd == 0)))
        curvatures = self.posterior(z @ maximum.point[:-1] + self.offset, sd).curvatures
        totals, within = self.groups.sums(curvatures), self.groups.centred(z, curvatures)
        between = weighted_gram(z - within, curvatures / (1 + sd**2 * totals[self.groups.codes]))
        inverse = inverse_positive(
            between + weighted_gram(within, curvatures) + ridge_of(design, penalty)
        )
        spread = Spread.single(
            sds=sd,
            covs=np.append(design.basis @ joint[:p, p], joint[p, p]),
            # At zero it comes from the expected information.
            square_variances=4 * sd**2 * joint[p, p] if sd else 2 / (totals @ totals),
            noises=1 / totals.mean(),
            within_roots=design.basis @ covariance_root(inverse - inverse @ between @ inverse),
            between_dfs=max(self.groups.count - round(np.trace(inverse @ between)), 1),
        )
        return Uncertainty(joint, np.zeros_like(design.kept), spread)

    def given_others(self, z: Array, point: Array, rng: np.random.Generator) -> tuple[Array, Array]:
        """The clusters' effects are drawn, from the normal approximation to their posterior."""
        eta, sd = z @ point[:-1].astype(z.dtype) + self.offset, point[-1]
        maxima = self.modes(eta.astype(float), scale=sd, precision=1.0, tol=_ROUGHLY)
        u = rng.normal((maxima.point + maxima.step)[:, 0], maxima.at.information[:, 0, 0] ** -0.5)
        return z, sd * u[self.groups.codes]

    def attenuation(self, point: Array) -> float:
        return float(self.family.link.attenuation(point[-1] ** 2))
