"""The steps that several fitters share. Each also takes a batch of problems, on leading axes."""

from collections.abc import Callable, Sequence

import numpy as np

from misslogit.arrays import Array


def mackay(
    coefs: Array, determined: Array, groups: Array, guesses: Array, weight: float = 1.0
) -> Array:
    """Each group's prior variance, by one step toward the marginal likelihood's (MacKay, 1992).

    ``determined`` is each coefficient's 1 − posterior variance / prior variance. A group's guess
    counts as ``weight`` coefficients' worth of data, which keeps its variance finite.
    """
    squares, freedom = (np.bincount(groups, each, len(guesses)) for each in (coefs**2, determined))
    return (squares + weight * guesses) / (freedom + weight)


def dot(a: Array, b: Array) -> Array:
    return np.einsum("...p,...p->...", a, b)[..., None]


def lbfgs_direction(
    gradient: Array,
    precondition: Callable[[Array], Array],
    history: Sequence[tuple[Array, Array, Array]],
) -> Array:
    """The two loops of L-BFGS, over past steps, changes of the gradient, and 1 / their product."""
    parts = []
    for step, change, weight in reversed(history):
        parts.append(weight * dot(step, gradient))
        gradient = gradient - parts[-1] * change
    direction = precondition(gradient)
    for (step, change, weight), part in zip(history, reversed(parts), strict=True):
        direction += (part - weight * dot(change, direction)) * step
    return direction
