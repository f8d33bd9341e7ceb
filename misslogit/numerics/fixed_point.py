"""Anderson acceleration of an iteration that climbs an objective."""

from collections.abc import Callable

import numpy as np

from misslogit.arrays import Array
from misslogit.runtime.tasks import checkpoint

_MEMORY = 10
_RETREATS = 3


def _steps_left(sizes: list[float], tol: float, most: int) -> int | None:
    """If the moves go on shrinking at their recent rate."""
    if sizes and sizes[-1] <= tol:
        return 0
    if not sizes or sizes[-1] >= sizes[0]:
        return None
    rate = np.log(sizes[0] / sizes[-1]) / (len(sizes) - 1)
    return int(min(np.ceil(np.log(sizes[-1] / tol) / rate), most))


def accelerate(
    step: Callable[[Array], tuple[float, Array]],
    start: Array,
    *,
    tol: float,
    maxiter: int,
    report: Callable[[int | None], None] | None = None,
) -> tuple[Array, bool, int]:
    """Iterate to a fixed point. Returns it, whether it converged, and the steps taken.

    ``step(x)`` gives the objective at x (-inf outside its domain) and the next plain iterate.
    Each point is extrapolated from the last few moves. One that lowers the objective retreats
    toward the plain iterate, since on a long ridge those moves are worth keeping. Then it gives way
    to the plain iterate, and to halves of that. The iteration stops when a plain step would move no
    coordinate by more than ``tol``. After each step, ``report`` is told how many more are to be
    expected, if that can be said yet.
    """
    best, anchor, move = -np.inf, start, np.zeros_like(start)
    targets: list[Array] = []
    moves: list[Array] = []
    sizes: list[float] = []
    point, fraction, retreats = start, 1.0, 0
    for count in range(1, maxiter + 1):
        checkpoint()
        value, target = step(point)
        climbed = value >= best - 1e-11 * (1 + abs(best)) and np.isfinite(value)
        sizes += [np.max(np.abs(target - point), initial=0.0)] if climbed else sizes[-1:]
        if report is not None:
            report(_steps_left(sizes[-_MEMORY:], tol, maxiter - count))
        if not climbed and len(moves) > 1 and retreats < _RETREATS:
            point, retreats = targets[-1] + (point - targets[-1]) / 4, retreats + 1
            continue
        if not climbed:
            fraction = 1.0 if len(moves) > 1 else fraction / 2
            targets, moves = [], []
            point = anchor + fraction * move
            continue
        best, anchor, move, fraction, retreats = value, point, target - point, 1.0, 0
        if sizes[-1] <= tol:
            return target, True, count
        targets, moves = [*targets[-_MEMORY:], target], [*moves[-_MEMORY:], move]
        point = target
        if len(moves) > 1:
            weights = np.linalg.lstsq(np.diff(moves, axis=0).T, move, rcond=1e-10)[0]
            point = target - weights @ np.diff(targets, axis=0)
    return anchor, False, maxiter
