"""Minimising a convex loss again and again, with the inverse Hessian that the pilot found."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from misslogit.arrays import Array
from misslogit.numerics.linear import inverse_positive
from misslogit.numerics.regression.solvers import dot, lbfgs_direction
from misslogit.runtime.tasks import checkpoint

Loss = Callable[[Array], tuple[float, Array]]  # the value and the gradient

# Of the Newton decrement, for each parameter. A last step follows, which leaves a few per cent of a
# draw's variance.
TOLERANCE = 0.3
_MEMORY = 12
_HARMLESS = 1.0  # the largest change of a parameter that is taken on trust
_REACH = 20.0  # and the largest that is tried, since odds of e²⁰ are as good as certain


@dataclass(frozen=True, eq=False)
class Inverse:
    """Of a matrix that is taken as blocks along its diagonal."""

    places: list[Array]
    blocks: list[Array]

    @classmethod
    def of(cls, places: list[Array], blocks: list[Array], ridge: Array) -> "Inverse":
        pairs = zip(places, blocks, strict=True)
        return cls(places, [inverse_positive(block + np.diag(ridge[own])) for own, block in pairs])

    def __call__(self, gradient: Array) -> Array:
        step = np.empty_like(gradient)
        for own, block in zip(self.places, self.blocks, strict=True):
            step[own] = block @ gradient[own]
        return step

    @property
    def diagonal(self) -> Array:
        found = np.concatenate([block.diagonal() for block in self.blocks])
        return found[np.argsort(np.concatenate(self.places))]


def minimise(
    loss: Loss, start: Array, inverse: Inverse, tolerance: float = TOLERANCE, trials: int = 30
) -> Array:
    """By L-BFGS, until the Newton decrement is below the tolerance, and then one step more.

    The Hessian is that of other rows and weights, so a step is tried before it is taken. Even a
    small decrement does not vouch for a long step, since the loss may be nearly flat there.
    """
    point, (value, gradient) = start, loss(start)
    history: list[tuple[Array, Array, Array]] = []
    length = 1.0
    for _ in range(trials):
        checkpoint()
        step = lbfgs_direction(gradient, inverse, history)
        decrement = float(gradient @ step)
        near = decrement <= tolerance * len(step)
        longest = float(np.abs(step).max(initial=_HARMLESS / 2))
        length = min(length, _REACH / longest)
        step = step * length
        if near and length * longest < _HARMLESS:
            return point - step
        trial, slope = loss(point - step)
        # The slack is for the rounding of losses that are computed in single precision.
        if not trial <= value + 1e-6 * abs(value):
            descent = gradient @ step  # the next trial is at the foot of a parabola
            length *= float(
                np.clip(np.nan_to_num(descent / (2 * (trial - value + descent))), 0.02, 0.5)
            )
            continue
        if near:
            return point - step
        change = gradient - slope
        if (curvature := dot(step, change)) > 1e-9:
            history = [*history[-_MEMORY:], (step, change, 1 / curvature)]
        point, value, gradient, length = point - step, trial, slope, min(4 * length, 1.0)
    return point
