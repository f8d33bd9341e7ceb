"""What the likelihoods of grouped rows share: their inputs, and Newton's method."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from misslogit.arrays import Array
from misslogit.runtime.blocks import sum_by
from misslogit.runtime.tasks import checkpoint

# The ridge of a separated fit: a normal prior with an sd of 2.5 on the log odds per sd of a column,
# as Gelman and others (2008) propose.
SEPARATED_RIDGE = 1 / 2.5**2
_HALVINGS = 20


@dataclass(frozen=True, eq=False)
class Regression:
    """A design and its outcomes, with nothing missing."""

    x: Array
    y: Array
    link: str = "logit"
    weights: Array | None = None
    offset: Array | float = 0.0
    groups: Array | None = None

    @cached_property
    def codes(self) -> Array:
        """Of the groups that have rows, from 0."""
        return np.unique(np.asarray(self.groups), return_inverse=True)[1]

    def sums(self, values: Array) -> Array:
        """groups × columns, from rows × columns."""
        return sum_by(self.codes, values, self.codes.max() + 1)


class Evaluated(NamedTuple):
    value: float
    score: Array
    information: Array


class Maximum(NamedTuple):
    point: Array
    at: Evaluated  # without the ridge
    converged: bool
    step: Array  # the last, which is long only where the maximum is at infinity


def maximise(
    evaluate: Callable[[Array], Evaluated], point: Array, ridge: Array, tol: float, maxiter: int
) -> Maximum:
    """By Newton's method. Where the objective is not concave, its curvature is turned over."""
    at, step = evaluate(point), 0 * point
    for _ in range(maxiter):
        checkpoint()
        value, score = at.value - ridge @ point**2 / 2, at.score - ridge * point
        sizes, directions = np.linalg.eigh(at.information + np.diag(ridge))
        step = directions @ (score @ directions / np.maximum(np.abs(sizes), 1e-12))
        if (decrement := score @ step) < tol:
            if np.all(sizes > -1e-9 * sizes.max(initial=0)):
                return Maximum(point, at, True, step)
            # A saddle, such as an sd of zero, whose score vanishes by symmetry. Leave it uphill.
            step, decrement = directions[:, 0] / np.sqrt(-sizes[0]), 1.0
        move = step / max(1, np.abs(step).max() / (1 + np.abs(point).max()))
        for _halving in range(_HALVINGS):
            trial = evaluate(point + move)
            # Near the maximum, the error of a quadrature can exceed what a step gains.
            if decrement < 1e-3 or trial.value - ridge @ (point + move) ** 2 / 2 >= value:
                break
            move = move / 2
        else:
            return Maximum(point, at, bool(decrement < 0.1), step)
        point, at = point + move, trial
    return Maximum(point, at, False, step)
