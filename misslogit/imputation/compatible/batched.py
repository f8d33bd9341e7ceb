"""Minimising several similar convex functions at once, one for each chain.

At a thousand rows most of numpy's time is overhead, which chains that run together share.
Points are chains × parameters.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from misslogit.arrays import Array
from misslogit.numerics.linear import inverse_positive, row_variances
from misslogit.numerics.regression.solvers import dot, lbfgs_direction
from misslogit.runtime.tasks import checkpoint

Loss = Callable[[Array], tuple[Array, Array]]  # each chain's value and gradient

# A tolerance, for each parameter, that a posterior draw meets at the mode if the data are alike.
ONE_STEP = 4.0

_MEMORY = 12
_HARMLESS = 3.0


class Curvature(NamedTuple):
    """An approximate Hessian, in the parts that ``Preconditioner`` describes."""

    places: Array
    blocks: Array
    diagonal: Array = np.empty(0)
    cross: Array | None = None


@dataclass(frozen=True, eq=False)
class Preconditioner:
    """The inverse of an approximate Hessian, as equal blocks along the diagonal."""

    index: Array  # blocks × size: the parameters of each block
    inverses: Array  # blocks × size × size
    effects: Array  # the inverse diagonal for any further parameters, the effects of clusters
    carry: Array | None  # their cross terms with a single block, over their diagonal

    @classmethod
    def of(cls, curvature: Curvature, ridge: Array) -> "Preconditioner":
        (index, blocks, diagonal, cross), carry = curvature, None
        effects = 1 / (diagonal + ridge[index.size :])
        if cross is not None:  # by the Schur complement, so thousands of clusters cost little
            carry = cross * effects
            blocks = blocks - carry @ cross.T
        ridged = (block + np.diag(ridge[own]) for own, block in zip(index, blocks, strict=True))
        return cls(index, np.array([inverse_positive(block) for block in ridged]), effects, carry)

    def __call__(self, gradient: Array) -> Array:
        step, size = np.empty_like(gradient), self.index.size
        own = (
            gradient[:, :size]
            if self.carry is None
            else gradient[:, :size] - gradient[:, size:] @ self.carry.T
        )
        step[:, self.index] = (own[:, self.index].swapaxes(0, 1) @ self.inverses).swapaxes(0, 1)
        step[:, size:] = gradient[:, size:] * self.effects
        if self.carry is not None:
            step[:, size:] -= step[:, :size] @ self.carry
        return step

    @property
    def variances(self) -> Array:
        variances = np.empty(self.index.size)
        variances[self.index] = np.einsum("bjj->bj", self.inverses)
        carried = 0.0 if self.carry is None else row_variances(self.carry.T, self.inverses[0])
        return np.append(variances, self.effects + carried)


def _ratio(top: Array, bottom: Array, otherwise: Array | float) -> Array:
    return np.divide(top, bottom, out=otherwise + np.zeros_like(bottom), where=bottom > 1e-9)


def minimise(
    loss: Loss,
    start: Array,
    precondition: Callable[[Array], Array],
    tol: float,
    trials: int = 25,
    plausible: float = np.inf,
    reach: Callable[[Array], Array] = np.abs,
) -> Array:
    """Step until every Newton decrement is below ``tol``, and then once more.

    The preconditioner is stale by design, so a step is tried before it is taken, or chains would
    run away. Even a small decrement does not vouch for a step where the loss is nearly flat. Only
    a last step is taken on trust, if its ``reach`` on the scale of log odds is short. A first step
    is cut down to a ``plausible`` decrement.
    """
    point, (value, gradient) = start, loss(start)
    history: list[tuple[Array, Array, Array]] = []
    scale = length = np.ones((len(start), 1))
    for count in range(trials + 1):
        checkpoint()
        step = lbfgs_direction(gradient, lambda g: scale * precondition(g), history)  # noqa: B023 (it is called at once)
        decrement = dot(gradient, step)
        if not count:
            length = np.minimum(_ratio(np.full_like(decrement, plausible), decrement, 1.0), 1)
        near, step, decrement = decrement <= tol * scale, length * step, length * decrement
        if near.all() and reach(step).max() < _HARMLESS:
            return point - step
        if count == trials:
            break
        trial, slope = loss(point - step)
        # The slack is for the rounding of losses that are computed in single precision.
        better = (trial <= value + 1e-6 * np.abs(value))[:, None]
        if np.all(near & better):
            return point - step
        change, rise = np.where(better, gradient - slope, 0), (trial - value)[:, None]
        if better.any():
            curvature = dot(step, change)
            history = [*history[-_MEMORY:], (step, change, _ratio(better, curvature, 0.0))]
            # Where the preconditioner was too bold, it probably is in other directions too.
            scale = np.clip(_ratio(curvature, dot(change, precondition(change)), scale), 0.2, 1)
        parabola = np.clip(_ratio(decrement, 2 * (rise + decrement), 0.0), 0.01, 0.5)
        length = np.where(better, np.minimum(4 * length, 1), parabola * length)
        point, gradient = np.where(better, point - step, point), gradient - change
        value = np.where(better[:, 0], trial, value)
    return point
