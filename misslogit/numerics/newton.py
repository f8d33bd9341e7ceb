"""Newton's method: the one maximiser, and its variant for many small problems at once.

With score g and information H, the step is H⁻¹g. Its length in standard errors is the square root
of the decrement gᵀH⁻¹g, so a tolerance on that does not depend on the units of the parameters.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import numpy as np
from scipy import linalg

from misslogit.arrays import Array
from misslogit.runtime.tasks import checkpoint

_E = TypeVar("_E", bound=tuple[Any, ...])

TOLERANCE = 1e-9  # standard errors
MAX_ITERATIONS = 200

_HALVINGS = 30  # which leave a billionth of a step
_REACH = 2.0  # by which a step may exceed the point's largest coordinate, on a standardised scale
_SUFFICIENT = 0.01  # of the gain that the score promises, which a step must deliver (Armijo's rule)
# A fall of the log-likelihood that is put down to rounding or to quadrature. It is far too small to
# matter, and only the score decides when to stop.
_NOISE, _RELATIVE_NOISE = 1e-5, 1e-12
_FLAT = 1e-7  # a decrement from which the log-likelihood has nothing left to gain
_MOVING = 0.01  # the change of a linear predictor that shows a step to be still under way
# Near a true maximum the steps shrink quadratically, so even a far outlier stops within three.
_DRIFTING_STEPS = 4


class Evaluated(NamedTuple):
    """A log-likelihood, its gradient and minus its Hessian. A batch has its problems first."""

    value: Any
    score: Array
    information: Array


class Maximum(NamedTuple):
    """Where a search ended. ``at`` and ``step`` are those of that very point, with any prior."""

    point: Array
    at: Evaluated
    step: Array
    converged: Any
    diverged: bool = False  # the maximum is at infinity, in the direction of the step


def with_prior(
    evaluate: Callable[[Array], Evaluated], precision: Array, centre: Array | float = 0.0
) -> Callable[[Array], Evaluated]:
    """Add the log density of a normal prior, without its constant, to a log-likelihood."""

    def penalised(point: Array) -> Evaluated:
        value, score, information = evaluate(point)
        pull = (point - centre) @ precision
        penalty = np.sum(pull * (point - centre), axis=-1) / 2
        return Evaluated(value - penalty, score - pull, information + precision)

    return penalised if precision.any() else evaluate


def climb(
    evaluate: Callable[[Array], _E], point: Array, step: Array, floor: Any, gain: Any = 0.0
) -> tuple[Array, _E, Any]:
    """Halve a step until the objective exceeds ``floor`` by that share of ``gain``.

    The objective is the first thing that ``evaluate`` returns. The result is the point that is
    reached, its evaluation, and whether it is high enough.
    """
    share = np.ones(np.shape(floor))
    for _ in range(_HALVINGS):
        reached = point + share[..., None] * step
        trial = evaluate(reached)
        high_enough = trial[0] >= floor + share * gain
        if np.all(high_enough):
            break
        share = np.where(high_enough, share, share / 2)
    return reached, trial, high_enough


def _advance(
    evaluate: Callable[[Array], Evaluated], point: Array, at: Evaluated, step: Array
) -> tuple[Array, Evaluated, Any]:
    reach = _REACH + np.abs(point).max(axis=-1, keepdims=True)
    step = step / np.maximum(np.abs(step).max(axis=-1, keepdims=True) / reach, 1)
    floor = at.value - _NOISE - _RELATIVE_NOISE * np.abs(at.value)
    return climb(evaluate, point, step, floor, _SUFFICIENT * np.sum(at.score * step, axis=-1))


def _direction(at: Evaluated) -> tuple[Array, bool]:
    """An uphill step, and whether the information is positive definite."""
    factor, failed = linalg.lapack.dpotrf(at.information, lower=True)
    if not failed:
        return linalg.lapack.dpotrs(factor, at.score, lower=True)[0], True
    curvatures, directions = np.linalg.eigh(at.information)
    rounding = 1e-14 * max(np.abs(curvatures).max(), 1.0)
    slopes, sizes = at.score @ directions, np.maximum(np.abs(curvatures), rounding)
    lengths = slopes / sizes
    # At a saddle the score vanishes, so go at least a standard error along any upward curve.
    least = np.where(curvatures < -1e3 * rounding, sizes**-0.5, 0.0)
    return directions @ np.copysign(np.maximum(np.abs(lengths), least), lengths), False


def maximise(
    evaluate: Callable[[Array], Evaluated],
    start: Array,
    *,
    tol: float = TOLERANCE,
    maxiter: int = MAX_ITERATIONS,
    movement: Callable[[Array], float] | None = None,
) -> Maximum:
    """Find a local maximum, to within ``tol`` standard errors or as near as rounding allows.

    It has converged only if, at the point that it returns, the score is that small and the
    information is positive definite. Outside its domain, ``evaluate`` gives a value of -inf.

    ``movement`` gives a step's largest change of a linear predictor, where the maximum may be at
    infinity. Under separation the score vanishes too, but each step still moves one by about 1.
    """
    point, at = start, evaluate(start)
    if not len(start):
        return Maximum(point, at, start, converged=True)
    previous, drifting = np.inf, 0
    for iteration in range(maxiter + 1):
        checkpoint()
        step, definite = _direction(at)
        decrement = float(at.score @ step)
        flat = decrement < _FLAT + _RELATIVE_NOISE * abs(at.value)
        small = decrement < tol**2 or (flat and decrement >= previous)
        moving = (flat or small) and movement is not None and movement(step) > _MOVING
        if small and definite and not moving:
            return Maximum(point, at, step, converged=True)
        previous, drifting = decrement, drifting + 1 if flat and moving else 0
        if drifting == _DRIFTING_STEPS or iteration == maxiter:
            break
        reached, trial, climbed = _advance(evaluate, point, at, step)
        if not climbed:
            break
        point, at = reached, trial
    return Maximum(point, at, step, converged=False, diverged=drifting == _DRIFTING_STEPS)


def maximise_each(
    evaluate: Callable[[Array], Evaluated],
    starts: Array,
    *,
    tol: float,
    maxiter: int = MAX_ITERATIONS,
) -> Maximum:
    """``maximise`` for problems × parameters, where every problem is strictly concave."""
    points, at = starts, evaluate(starts)
    for iteration in range(maxiter + 1):
        checkpoint()
        if starts.shape[1] == 1:  # LAPACK would be called once for each problem
            steps = at.score / at.information[..., 0]
        else:
            steps = np.linalg.solve(at.information, at.score[..., None])[..., 0]
        converged = np.sum(at.score * steps, axis=1) < tol**2
        if converged.all() or iteration == maxiter:
            break
        points, at, _ = _advance(evaluate, points, at, steps)
    return Maximum(points, at, steps, converged)
