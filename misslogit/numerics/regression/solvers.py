"""The steps that several fitters share. Each also takes a batch of problems, on leading axes."""

from collections.abc import Callable, Sequence

import numpy as np

from misslogit.arrays import Array

_SCALE_STEPS = 11  # which leave a scale right to a few per cent


def mackay(
    coefs: Array, determined: Array, groups: Array, guesses: Array, weight: float = 1.0
) -> Array:
    """Each group's prior variance, by one step toward the marginal likelihood's (MacKay, 1992).

    ``determined`` is each coefficient's 1 − posterior variance / prior variance. A group's guess
    counts as ``weight`` coefficients' worth of data, which keeps its variance finite.
    """
    squares, freedom = (np.bincount(groups, each, len(guesses)) for each in (coefs**2, determined))
    return (squares + weight * guesses) / (freedom + weight)


def student_variances(
    squares: Array, determined: Array, kinds: Array, guesses: Array, freedom: float
) -> Array:
    """The same step where each group's variance is drawn around that of its kind.

    The first three arrays are by group. The coefficients then have a t prior with so many degrees
    of freedom, whose scale is the harmonic mean of its groups' variances and of the kind's guess.
    """
    counts = np.bincount(kinds, None, len(guesses))[kinds] + 1
    scales = (np.bincount(kinds, squares)[kinds] + guesses[kinds]) / (
        np.bincount(kinds, determined)[kinds] + 1
    )
    for _ in range(_SCALE_STEPS):
        variances = (squares + freedom * scales) / (determined + freedom)
        scales = counts / (np.bincount(kinds, 1 / variances)[kinds] + 1 / guesses[kinds])
    return variances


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
