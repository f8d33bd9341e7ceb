"""A regression whose groups of columns each get their own ridge, chosen by marginal likelihood.

A group's prior variance is pulled toward that of all the groups of its kind. So one strong
variable can escape the ridge that many weak ones need, and a small sample has few free choices.
"""

from functools import lru_cache

import numpy as np

from misslogit.arrays import Array
from misslogit.numerics.linear import inverse_positive
from misslogit.numerics.newton import Evaluated, maximise, with_prior
from misslogit.numerics.regression.solvers import mackay
from misslogit.outcome.independent import Independent

_ROUNDS = 12
_POOLED = 1.0  # the coefficients' worth of data that a group's kind counts as
_MAX_VARIANCE = 400.0
_FLAT = 0.01  # the precision of the intercept


def fit_additive(
    model: Independent, x: Array, groups: Array, guesses: Array, least: Array | float = 0.0
) -> tuple[Array, Array]:
    """The coefficients and their posterior covariance. The first column holds the ones.

    ``groups`` gives each further column's group. ``guesses`` has a prior variance for each group,
    and groups with the same guess are of one kind. ``least`` is the least precision of each further
    column.
    """
    start, kinds = np.unique(guesses, return_inverse=True)
    beta, variances = np.zeros(x.shape[1]), guesses
    beta[0] = -np.mean(model.offset)

    @lru_cache(1)  # each round starts where the last one ended
    def evaluate(point: bytes) -> Evaluated:
        return model.evaluate(x, np.frombuffer(point))

    for count in range(_ROUNDS):
        precision = np.append(_FLAT, np.maximum(1 / variances[groups], least))
        objective = with_prior(lambda point: evaluate(point.tobytes()), np.diag(precision))
        maximum = maximise(objective, beta, tol=0.01, maxiter=1)
        beta, cov = maximum.point, inverse_positive(maximum.at.information)
        if count < _ROUNDS - 2:
            determined = (1 - np.diag(cov) * precision)[1:]
            pooled = mackay(beta[1:], determined, kinds[groups], start)
            variances = mackay(beta[1:], determined, groups, pooled[kinds], _POOLED)
            variances = np.minimum(variances, _MAX_VARIANCE)
    return beta, cov
