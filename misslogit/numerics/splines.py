"""Natural cubic splines, which are straight beyond their outer knots."""

import numpy as np

from misslogit.arrays import Array


def natural_basis(x: Array, knots: Array) -> Array:
    """The columns that, with 1 and x, span the splines on these knots, in Harrell's scaling."""
    # A row for each knot, since numpy is slow along a short last axis.
    beyond = np.maximum((x - knots[:, None]) / (knots[-1] - knots[0]), 0)
    cubes = beyond * beyond * beyond
    share = (knots[-1] - knots[:-2, None]) / (knots[-1] - knots[-2])
    return ((cubes[:-2] - cubes[-2] * share + cubes[-1] * (share - 1)) * (knots[-1] - knots[0])).T


def rounded_knots(knots: Array) -> Array:
    """Increasing values, to no more decimals than keep each near its place among its neighbours."""
    gaps = np.diff(knots, prepend=-np.inf, append=np.inf)
    room = np.minimum(gaps[:-1], gaps[1:])
    return np.array(
        [
            round(knot, int(np.ceil(-np.log10(near / 5)))) if 0 < near < np.inf else knot
            for knot, near in zip(knots.tolist(), room.tolist(), strict=True)
        ]
    )
