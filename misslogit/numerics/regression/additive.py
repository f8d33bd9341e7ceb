"""A regression whose groups of columns each get their own ridge, chosen by marginal likelihood.

A group's prior variance is pulled toward that of all the groups of its kind. So one strong
variable can escape the ridge that many weak ones need, and a small sample has few free choices.
"""

from functools import partial

import numpy as np

from misslogit.arrays import Array
from misslogit.numerics.linear import inverse_positive, weighted_gram
from misslogit.numerics.regression.links import Link
from misslogit.numerics.regression.solvers import climb, mackay
from misslogit.runtime.tasks import checkpoint

_ROUNDS = 12
_POOLED = 1.0  # the coefficients' worth of data that a group's kind counts as
_MAX_VARIANCE = 400.0
_FLAT = 0.01  # the precision of the intercept


def fit_additive(
    x: Array, sign: Array, weights: Array, offset: Array, link: Link, groups: Array, guesses: Array
) -> tuple[Array, Array]:
    """The coefficients and their posterior covariance. The first column holds the ones.

    ``groups`` gives each further column's group. ``guesses`` has a prior variance for each group,
    and groups with the same guess are of one kind.
    """
    start, kinds = np.unique(guesses, return_inverse=True)
    beta, variances = np.zeros(x.shape[1]), guesses
    beta[0] = -offset.mean()

    def evaluate(precision: Array, at: Array) -> tuple[float, Array, Array]:
        value, residual, curvature = link.log_likelihood(x @ at + offset, sign, weights)
        return value - precision @ at**2 / 2, residual, curvature

    for count in range(_ROUNDS):
        checkpoint()
        precision = np.append(_FLAT, 1 / variances[groups])
        value, residual, curvature = evaluate(precision, beta)
        cov = inverse_positive(weighted_gram(x, curvature) + np.diag(precision))
        step = cov @ (residual @ x - precision * beta)
        beta = climb(partial(evaluate, precision), beta, step, value)[0]
        if count < _ROUNDS - 2:
            determined = (1 - np.diag(cov) * precision)[1:]
            pooled = mackay(beta[1:], determined, kinds[groups], start)
            variances = mackay(beta[1:], determined, groups, pooled[kinds], _POOLED)
            variances = np.minimum(variances, _MAX_VARIANCE)
    return beta, cov
