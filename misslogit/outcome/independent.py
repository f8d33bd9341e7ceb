"""Independent rows, whose log-likelihood is Σᵢ wᵢ ℓ(zᵢᵀγ + oᵢ, yᵢ)."""

from functools import partial

import numpy as np

from misslogit.arrays import Array
from misslogit.numerics.kernels.rows import products
from misslogit.numerics.linear import (
    Standardised,
    at_least,
    inverse_positive,
    row_variances,
    weighted_gram,
)
from misslogit.numerics.newton import (
    MAX_ITERATIONS,
    Evaluated,
    Maximum,
    maximise,
    maximise_each,
    with_prior,
)
from misslogit.numerics.variance.estimators import Scored, Variance
from misslogit.outcome.model import OutcomeModel, Penalty, Uncertainty, ridge_of
from misslogit.runtime.blocks import Blocks, spans

_OUTLYING = 15  # interquartile ranges, over which a column with an outlier stretches
_REFIT_COLUMNS = 150  # beyond which the products of all pairs of columns take too much memory
_REFIT_STEPS = 8  # from so good a start, a replicate that needs more is separated
_REFIT_TOLERANCE = 0.003  # standard errors. One more step follows, which leaves about the square


class Independent(OutcomeModel):
    separated_penalty = "firth"
    is_rowwise = True

    def rows(self, z: Array, gamma: Array) -> tuple[float, Array, Array]:
        """The log-likelihood, and each row's weighted score and information on its predictor."""
        return self.family.total(z @ gamma + self.offset, self.y, self.weights)

    def evaluate(self, z: Array, point: Array) -> Evaluated:
        """The imputer's columns are in single precision, and are widened a block at a time."""

        def sums(model: Independent, block: Array) -> list[Array]:
            value, scores, curvatures = model.rows(block, point)
            return [np.array(value), scores @ block, products(block.T, curvatures)]

        if z.dtype == float:
            value, score, information = sums(self, z)
        else:
            blocks = Blocks(lambda rows: rows, spans(len(z), 4 + z.shape[1]), self.n_jobs)
            value, score, information = blocks.totals(
                lambda rows: sums(self.take(rows), np.asfortranarray(z[rows], float))
            )
        return Evaluated(float(value), score, information)

    def _firth(self, z: Array, gamma: Array) -> Evaluated:
        """The log-likelihood plus half the log determinant of the expected information.

        The exact Hessian would cost p times as much. The matrix that stands for it is exact in a
        saturated logistic model, and otherwise too large, so that the steps err on the short side.
        """
        weights, slopes = self.family.expected_information(z @ gamma + self.offset)
        information = weighted_gram(z, self.counts * weights)
        sign, log_determinant = np.linalg.slogdet(information)
        if sign <= 0:
            return Evaluated(-np.inf, gamma, information)
        leverages = self.counts * weights * row_variances(z, inverse_positive(information))
        value, scores, _ = self.rows(z, gamma)
        return Evaluated(
            value + log_determinant / 2,
            (scores + leverages * slopes / 2) @ z,
            information + weighted_gram(z, weights * leverages),
        )

    def maximum(self, design: Standardised, penalty: Penalty, tol: float, maxiter: int) -> Maximum:
        """Under Firth's penalty an outlier makes a second maximum, near zero.

        There it alone supplies the information. So with one, the search also starts from the
        unpenalised fit, and keeps the higher.
        """
        if penalty != "firth":
            return super().maximum(design, penalty, tol, maxiter)
        z, starts = design.z, [super().maximum(design, None, tol, maxiter=0).point]
        low, high = np.quantile(z, [0.25, 0.75], axis=0)
        if np.any((high > low) & (np.ptp(z, axis=0) > _OUTLYING * (high - low))):
            starts.append(super().maximum(design, None, 1e-3, MAX_ITERATIONS).point)
        objective = with_prior(partial(self._firth, z), ridge_of(design, penalty))
        search = partial(maximise, objective, tol=tol, maxiter=maxiter)
        return max(map(search, starts), key=lambda maximum: maximum.at.value)

    def refitted(self, z: Array, ridge: Array, gamma: Array, factors: Array, moves: Array) -> Array:
        """How far the estimate moves under each column of factors, or NaN if there is no maximum.

        ``moves`` holds a guess at each. All are fitted at once, so that their sums over the rows
        are matrix products.
        """
        first, second = np.triu_indices(len(gamma))

        def sums(points: Array, rows: slice) -> list[Array]:
            model, block = self.take(rows), z[rows]
            terms = self.family.derivatives(points @ block.T + model.offset, model.y)
            logs, scores, curvatures = (term * factors[rows].T * model.counts for term in terms)
            pairs = block[:, first] * block[:, second]
            return [logs.sum(axis=1), scores @ block, curvatures @ pairs]

        def evaluate(points: Array) -> Evaluated:
            blocks = Blocks(lambda rows: rows, spans(len(z), 8 * len(points) + len(first)))
            values, scores, halves = blocks.totals(partial(sums, points))
            information = np.empty((len(points), len(gamma), len(gamma)))
            information[:, first, second] = information[:, second, first] = halves
            return Evaluated(values, scores, information)

        # The tiny ridge is for a column that a replicate has no row of.
        penalised = with_prior(with_prior(evaluate, ridge), 1e-10 * np.eye(len(gamma)), gamma)
        maxima = maximise_each(penalised, gamma + moves, tol=_REFIT_TOLERANCE, maxiter=_REFIT_STEPS)
        return np.where(maxima.converged[:, None], maxima.point + maxima.step - gamma, np.nan)

    def uncertainty(
        self, design: Standardised, maximum: Maximum, penalty: Penalty, variance: Variance
    ) -> Uncertainty:
        """For Firth's estimate, and under a survey as in R, the information is the expected one."""
        if not variance.is_robust and penalty != "firth":
            return super().uncertainty(design, maximum, penalty, variance)
        z, gamma, ridge = design.z, maximum.point, ridge_of(design, penalty)
        _, scores, curvatures = self.rows(z, gamma)
        if penalty == "firth" or variance.is_survey:
            curvatures = self.counts * self.family.expected_information(z @ gamma + self.offset)[0]
        bread = inverse_positive(products(z.T, curvatures) + ridge)
        refits = penalty != "firth" and 0 < len(gamma) <= _REFIT_COLUMNS
        refit = partial(self.refitted, z, ridge, gamma) if refits else None
        scored = Scored(bread, z * scores[:, None], z, curvatures, self.weights, refit)
        cov = variance.covariance(scored)
        if variance.is_robust and penalty and self.maximum(design, None, 1e-3, 200).diverged:
            # Separated rows have residuals near zero, so the sandwich would collapse.
            cov = at_least(cov, bread)
        return Uncertainty(cov, variance.collapsed(scored, cov, design.basis))
