"""Normal regression of values that are known only to lie in intervals."""

import numpy as np
from scipy import special

from misslogit.arrays import Array
from misslogit.numerics.gaussian import LOG_SQRT_2PI
from misslogit.numerics.linear import weighted_gram
from misslogit.numerics.newton import Evaluated, maximise, with_prior

_FAR = 30.0  # standard deviations, which stand for infinity


def _lower_side(low: Array, high: Array) -> tuple[Array, Array, Array]:
    """An interval, mirrored if need be into the lower tail, where Φ is accurate."""
    low, high = np.clip(low, -_FAR - 1, _FAR), np.clip(high, -_FAR, _FAR + 1)
    sides = np.where(low + high > 0, -1.0, 1.0)
    return np.minimum(sides * low, sides * high), np.maximum(sides * low, sides * high), sides


def normal_between(low: Array, high: Array, uniforms: Array) -> Array:
    """The quantiles of a standard normal distribution within some intervals."""
    first, last, sides = _lower_side(low, high)
    levels = special.ndtr(first) + uniforms * (special.ndtr(last) - special.ndtr(first))
    return sides * np.clip(special.ndtri(levels), first, last)


def _evaluate(x: Array, limits: Array, weights: Array, point: Array) -> Evaluated:
    """In Olsen's (1978) parameters, β / σ and 1 / σ, where it is concave."""
    eta, precision, exact = x @ point[:-1], point[-1], limits[:, 0] == limits[:, 1]
    if precision <= 0:
        return Evaluated(-np.inf, 0 * point, np.eye(len(point)))
    own, w = np.column_stack([-x[exact], limits[exact, 0]]), weights[exact]
    z = own @ point
    value = w @ (np.log(precision) - z**2 / 2 - LOG_SQRT_2PI)
    score, information = -(w * z) @ own, weighted_gram(own, w)
    score[-1] += w.sum() / precision
    information[-1, -1] += w.sum() / precision**2
    ends, w = limits[~exact].T, weights[~exact]
    z = np.clip(precision * ends - eta[~exact], -_FAR - 1, _FAR + 1)
    first, last, _ = _lower_side(*z)
    logs = np.log(np.maximum(special.ndtr(last) - special.ndtr(first), 1e-300))
    ratios = np.exp(-(z**2) / 2 - LOG_SQRT_2PI - logs) * [[-1], [1]] * np.isfinite(ends)
    slopes = [np.column_stack([-x[~exact], np.where(np.isfinite(end), end, 0)]) for end in ends]
    scores = ratios[0, :, None] * slopes[0] + ratios[1, :, None] * slopes[1]
    information += weighted_gram(scores, w)
    for own, bend in zip(slopes, ratios * z * w, strict=True):
        information += own.T @ (own * bend[:, None])
    return Evaluated(float(value + w @ logs), score + w @ scores, information)


def censored_logs(x: Array, limits: Array, point: Array) -> Array:
    """Each row's log-likelihood."""
    z = point[-1] * limits.T - x @ point[:-1]
    first, last, _ = _lower_side(*z)
    within = np.log(np.maximum(special.ndtr(last) - special.ndtr(first), 1e-300))
    return np.where(z[0] == z[1], np.log(point[-1]) - z[0] ** 2 / 2 - LOG_SQRT_2PI, within)


def fit_censored(
    x: Array, limits: Array, weights: Array, ridge: Array, start: Array, pull: Array | None = None
) -> Array:
    """Olsen's parameters. An exact value is an interval of no width.

    ``pull`` is the score of any further factor of the likelihood, which is taken as constant.
    """
    added = np.zeros(len(start)) if pull is None else pull

    def evaluate(point: Array) -> Evaluated:
        value, score, information = _evaluate(x, limits, weights, point)
        return Evaluated(value + added @ point, score + added, information)

    maximum = maximise(with_prior(evaluate, np.diag(ridge)), start, tol=0.15)
    return maximum.point + maximum.step * maximum.converged
