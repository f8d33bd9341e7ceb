"""Minimising a convex loss of many parameters by L-BFGS, from a Hessian that is known roughly."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from misslogit.arrays import Array
from misslogit.numerics.linear import inverse_positive
from misslogit.runtime.tasks import checkpoint

_TRIALS = 60
_HARMLESS = 1.0  # the largest change of a parameter that is taken without a trial
_REACH = 20.0  # and the largest that is tried, since odds of e²⁰ are as good as certain
_ROUNDING = 1e-6  # of a loss that is computed in single precision


@dataclass(frozen=True, eq=False)
class Inverse:
    """Of a matrix that is taken as blocks along its diagonal."""

    places: list[Array]
    blocks: list[Array]

    @classmethod
    def of(cls, places: list[Array], blocks: list[Array], ridge: Array) -> "Inverse":
        pairs = zip(places, blocks, strict=True)
        return cls(places, [inverse_positive(block + np.diag(ridge[at])) for at, block in pairs])

    def __call__(self, gradient: Array) -> Array:
        step = np.empty_like(gradient)
        for place, block in zip(self.places, self.blocks, strict=True):
            step[place] = block @ gradient[place]
        return step

    @cached_property
    def diagonal(self) -> Array:
        diagonals = np.concatenate([block.diagonal() for block in self.blocks])
        return diagonals[np.argsort(np.concatenate(self.places))]


def _direction(
    gradient: Array, inverse: Inverse, history: list[tuple[Array, Array, float]]
) -> Array:
    """The two loops of L-BFGS, over past steps, changes of the gradient, and their products."""
    shares = []
    for step, change, curvature in reversed(history):
        shares.append(step.dot(gradient) / curvature)
        gradient = gradient - shares[-1] * change
    direction = inverse(gradient)
    for (step, change, curvature), share in zip(history, reversed(shares), strict=True):
        direction += (share - change.dot(direction) / curvature) * step
    return direction


def minimise(
    loss: Callable[[Array], tuple[float, Array]], start: Array, inverse: Inverse, tolerance: float
) -> Array:
    """Search until the Newton decrement is below the tolerance, and then take one step more.

    ``loss`` gives the value and the gradient. Even a small decrement does not vouch for a long
    step, since the loss may be nearly flat there, so such a step is tried before it is taken.
    """
    point, (value, gradient) = start, loss(start)
    history: list[tuple[Array, Array, float]] = []
    length = 1.0
    for _ in range(_TRIALS):
        checkpoint()
        step = _direction(gradient, inverse, history)
        near, longest = gradient.dot(step) <= tolerance, np.abs(step).max()
        if near and length * longest < _HARMLESS:
            return point - length * step
        length = min(length, _REACH / longest)
        step *= length
        trial, slope = loss(point - step)
        if not trial <= value + _ROUNDING * abs(value):
            descent = gradient.dot(step)  # the next trial is at the foot of a parabola
            length *= min(max(0.02, descent / (2 * (trial - value + descent))), 0.5)
            continue
        if near:
            return point - step
        change = gradient - slope
        if step.dot(change) > 0:
            history.append((step, change, step.dot(change)))
        point, value, gradient, length = point - step, trial, slope, min(4 * length, 1.0)
    return point
