"""Binary regression by Newton's method, with Firth and ridge penalties.

For a design X (n × p) and outcomes y in {0, 1}, the objective is Σ wᵢ log F(±(xᵢᵀβ + oᵢ)) plus
nothing, ½ log det I(β) (Firth), or −½ λ Σ (βⱼ sdⱼ)² (ridge, without the intercept). The work is
done on standardised columns, so the result does not depend on their units.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from misslogit.arrays import Array
from misslogit.numerics.fixed_point import accelerate
from misslogit.numerics.kernels.rows import products
from misslogit.numerics.linear import (
    HIGH_INFLATION,
    Standardised,
    at_least,
    inverse_positive,
    row_variances,
    solve_positive,
    standardise,
    weighted_gram,
)
from misslogit.numerics.regression.links import LINKS, Link
from misslogit.numerics.regression.solvers import climb, mackay
from misslogit.numerics.regression.spread import Spread
from misslogit.numerics.variance.estimators import MODEL_BASED, Scored, Variance
from misslogit.runtime.blocks import Blocks, spans
from misslogit.runtime.tasks import checkpoint

Penalty = float | str | None

_REFIT_COLUMNS = 150  # beyond which the products of all pairs of columns take too much memory
_REFIT_STEPS = 10  # from so good a start, a replicate that needs more is separated
_RIDGE_GUESS = np.array([0.1])  # the variance of a standardised slope: an odds ratio near 1.4


@dataclass(frozen=True, eq=False)
class GLMFit:
    """Estimates on the scale of X. The masks have one entry per column."""

    params: Array  # NaN where a column was aliased or dropped
    cov: Array
    llf: float  # without the penalty
    converged: bool
    penalty: Penalty  # as applied, which is "firth" after separation
    separated: Array
    collinear: Array  # estimated, though nearly determined by the other columns
    null: Array  # a row x is estimable when x @ null is zero
    collapsed: Array  # whose robust variance cannot be believed
    spread: Spread | None = None  # of a random intercept
    absorbed: Array | bool = False  # by matched sets, within which they are constant


@dataclass(frozen=True)
class _Outcomes:
    link: Link
    sign: Array
    weights: Array | None = None
    offset: Array | float = 0.0

    def at(self, eta: Array) -> tuple[float, Array, Array]:
        """The log-likelihood, and each row's weighted residual and curvature."""
        eta = eta + self.offset if np.any(self.offset) else eta
        return self.link.log_likelihood(eta, self.sign, self.weights)

    @property
    def counts(self) -> Array | float:
        return 1.0 if self.weights is None else self.weights

    def expected(self, eta: Array) -> tuple[Array, Array]:
        """Each row's weighted Fisher information, and the slope of its log."""
        weight, slope = self.link.fisher_weight(eta + self.offset)
        return self.counts * weight, slope


@dataclass(frozen=True)
class _Solution:
    gamma: Array
    converged: bool
    diverging: Array | None = None


def _newton(
    z: Array, y: _Outcomes, ridge: Array, gamma: Array, tol: float, maxiter: int
) -> _Solution:
    """Maximise until the Newton decrement, twice the gain still to be had, is below ``tol``.

    Under separation the decrement vanishes too, but every step still moves some linear
    predictor by about one, along the diverging columns. At a true maximum the steps shrink
    quadratically, so even a far outlier stops moving within two more.
    """

    def evaluate(gamma: Array) -> tuple[float, Array, Array]:
        value, residual, weight = y.at(z @ gamma)
        return value - 0.5 * ridge @ gamma**2, residual, weight

    (value, residual, weight), drifting = evaluate(gamma), 0
    for _ in range(maxiter):
        checkpoint()
        score = z.T @ residual - ridge * gamma
        step = solve_positive(products(z.T, weight) + np.diag(ridge), score)
        decrement = score @ step
        if decrement < tol and (ridge.any() or np.max(np.abs(z @ step)) < 0.01):
            return _Solution(gamma + step, True)
        drifting = drifting + 1 if decrement < 1e-7 and np.max(np.abs(z @ step)) >= 0.01 else 0
        if drifting > 3 and not ridge.any():
            return _Solution(gamma, False, np.abs(step) > 0.01 * np.max(np.abs(step)))
        gamma, (value, residual, weight) = climb(evaluate, gamma, step, value)
    return _Solution(gamma, False)


def _firth(z: Array, y: _Outcomes, tol: float, maxiter: int) -> _Solution:
    """Maximise the likelihood times Jeffreys' prior by accelerated scoring.

    An outlier makes a second maximum near zero, where it alone supplies the information. So
    with one, the search also starts from the unpenalised fit, and keeps the higher.
    """

    def step(gamma: Array) -> tuple[float, Array]:
        eta = z @ gamma
        weight, weight_slope = y.expected(eta)
        information = weighted_gram(z, weight)
        positive, log_det = np.linalg.slogdet(information)
        if positive <= 0:
            return -np.inf, gamma
        leverage = weight * row_variances(z, inverse_positive(information))
        value, residual, _ = y.at(eta)
        score = z.T @ (residual + 0.5 * leverage * weight_slope)
        move = solve_positive(weighted_gram(z, weight * (1 + leverage / y.counts)), score)
        # The weights are stale after a long move, and the objective is not concave.
        move /= max(1.0, np.max(np.abs(z @ move)) / (5 + np.max(np.abs(eta))))
        return value + 0.5 * log_det, gamma + move

    starts = [np.zeros(z.shape[1])]
    low, high = np.quantile(z, [0.25, 0.75], axis=0)
    if np.any((high > low) & (np.ptp(z, axis=0) > 15 * (high - low))):
        starts.append(_newton(z, y, starts[0], starts[0], 1e-6, 200).gamma)
    found = [accelerate(step, start, tol=tol, maxiter=maxiter) for start in starts]
    gamma, converged, _ = max(found, key=lambda each: step(each[0])[0])
    return _Solution(gamma, converged)


def _evidence_ridge(design: Standardised, y: _Outcomes) -> tuple[float, Array]:
    """The ridge strength that maximises the Laplace marginal likelihood (MacKay's update)."""
    z, penalised = design.z, design.penalised
    strength, gamma = 1.0, np.zeros(z.shape[1])
    for _ in range(30):
        ridge = strength * penalised
        gamma = _newton(z, y, ridge, gamma, 1e-2, 50).gamma
        weight = y.at(z @ gamma)[2]
        variance = np.diag(inverse_positive(products(z.T, weight) + np.diag(ridge)))
        slopes, determined = gamma[penalised], (1 - ridge * variance)[penalised]
        prior = mackay(slopes, determined, np.zeros(len(slopes), int), _RIDGE_GUESS, 0.2)
        previous, strength = strength, 1 / prior[0]
        if abs(np.log(strength / previous)) < 0.05 or strength < 1e-3 * weight.sum():
            break
    return float(strength), gamma


def _refitted(
    z: Array, y: _Outcomes, ridge: Array, gamma: Array, factors: Array, moves: Array
) -> Array:
    """How far the estimate moves under each column of factors, or NaN if there is no maximum.

    Newton's method runs for all at once, so that its sums over the rows are matrix products.
    """
    moves, active, (first, second) = (
        moves.copy(),
        np.arange(len(moves)),
        np.triu_indices(len(gamma)),
    )
    offset, counts = np.zeros(len(z)) + y.offset, np.zeros(len(z)) + y.counts

    def sums(rows: slice) -> list[Array]:
        own, points = z[rows], gamma + moves[active]
        eta, weights = points @ own.T + offset[rows], factors[rows, active].T * counts[rows]
        _, residuals, curvatures = y.link.log_likelihood(
            eta.ravel(), np.tile(y.sign[rows], len(eta)), weights.ravel()
        )
        return [
            residuals.reshape(eta.shape) @ own,
            curvatures.reshape(eta.shape) @ (own[:, first] * own[:, second]),
        ]

    for _ in range(_REFIT_STEPS):
        checkpoint()
        scores, halves = Blocks(lambda rows: rows, spans(len(z), len(active) + len(first))).totals(
            sums
        )
        information = np.empty((len(active), len(gamma), len(gamma)))
        information[:, first, second] = information[:, second, first] = halves
        scores -= ridge * (gamma + moves[active])
        steps = np.linalg.solve(information + np.diag(ridge + 1e-10), scores[..., None])[..., 0]
        moves[active] += steps.clip(-2, 2)
        # A step leaves an error of about its square.
        if not len(active := active[np.abs(steps).max(axis=1) > 2e-4]):
            break
    moves[active] = np.nan
    return moves


def fit_glm(
    x: Array,
    y: Array,
    *,
    link: str = "logit",
    penalty: Penalty = None,
    drop: Array | None = None,
    blocks: Sequence[slice] = (),
    weights: Array | None = None,
    offset: Array | float = 0.0,
    variance: Variance = MODEL_BASED,
    tol: float | None = None,
    maxiter: int | None = None,
    overwrite: bool = False,
) -> GLMFit:
    """Fit a binary regression, falling back on Firth's penalty if the data are separated.

    ``penalty`` is None, "firth", a ridge strength, or "evidence" for a ridge strength chosen
    by marginal likelihood. The covariance is the inverse of the observed information, plus
    the ridge if any; for Firth's estimate, and under a survey as in R, of the expected information.
    A ridge takes each of the ``blocks`` of columns as a whole, whatever their coding.
    ``overwrite`` lets the fit work in the memory of x.
    """
    outcomes = _Outcomes(LINKS[link], 2.0 * y - 1, weights, offset)
    design = standardise(
        x, drop=drop, keep_aliased=penalty not in (None, "firth"), overwrite=overwrite
    )
    design = design.whitened(blocks)
    z = design.z
    gamma, separated = np.zeros(z.shape[1]), np.zeros(x.shape[1], bool)
    if np.any(offset) and not design.penalised.all():  # start with the offset centred
        gamma[np.argmin(design.penalised)] = -np.mean(offset)
    if penalty == "evidence":
        penalty, gamma = _evidence_ridge(design, outcomes)
    ridge = design.penalised * (0.0 if penalty is None or penalty == "firth" else float(penalty))
    if not z.shape[1]:
        solution = _Solution(gamma, True)
    elif penalty != "firth":
        solution = _newton(z, outcomes, ridge, gamma, tol or 1e-9, maxiter or 200)
        if solution.diverging is not None:
            slopes = solution.diverging & design.penalised
            separated[design.kept] = slopes if slopes.any() else solution.diverging
            penalty = "firth"
    if penalty == "firth" and z.shape[1]:
        solution = _firth(z, outcomes, tol or 1e-9, maxiter or 1000)
    eta = z @ solution.gamma
    llf, residual, weight = outcomes.at(eta)
    if penalty == "firth" or variance.is_survey:
        weight = outcomes.expected(eta)[0]
    cov = inverse_positive(products(z.T, weight) + np.diag(ridge))
    collapsed = np.zeros(x.shape[1], bool)
    if variance.is_robust:
        refit = partial(_refitted, z, outcomes, ridge, solution.gamma)
        refits = penalty != "firth" and 0 < z.shape[1] <= _REFIT_COLUMNS
        scored = Scored(cov, z * residual[:, None], z, weight, weights, refit if refits else None)
        cov = variance.covariance(scored)
        if separated.any() or (penalty and separating_columns(z, y).any()):
            # Separated rows have residuals near zero, so the sandwich would collapse.
            cov = at_least(cov, scored.bread)
        collapsed = variance.collapsed(scored, cov, design.basis)
    params, cov = design.restore(solution.gamma, cov)
    collinear = design.kept & (design.inflation > HIGH_INFLATION)
    return GLMFit(
        params,
        cov,
        llf,
        solution.converged,
        penalty,
        separated,
        collinear,
        design.null,
        collapsed,
    )


def separating_columns(x: Array, y: Array) -> Array:
    """Mark the columns along which the likelihood increases without bound."""
    design = standardise(x)
    zeros, separated = np.zeros(design.z.shape[1]), np.zeros(x.shape[1], bool)
    if len(zeros):
        found = _newton(
            design.z, _Outcomes(LINKS["logit"], 2.0 * y - 1), zeros, zeros, 1e-6, 200
        ).diverging
        if found is not None:
            separated[design.kept] = found & design.penalised
    return separated


def log_likelihood(
    x: Array, y: Array, params: Array, link: str, offset: Array | float = 0.0
) -> float:
    """The log-likelihood at given coefficients, of which NaNs count as zero."""
    return float(LINKS[link].log_cdf((2.0 * y - 1) * (x @ np.nan_to_num(params) + offset)).sum())


def is_estimable(x: Array, null: Array) -> Array:
    """Mark the rows whose linear predictor does not depend on an aliased coefficient."""
    return np.all(np.abs(x @ null) <= 1e-4 + 1e-9 * (np.abs(x) @ np.abs(null)), axis=1)
