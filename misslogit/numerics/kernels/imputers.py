"""The loops of the imputers. Rows are last, and most of the arithmetic is in single precision.

A row's odds of bin k are exp(base[k] + shapes[k] · slopes), times what its outcome says of the bin.
"""

from collections.abc import Callable
from types import ModuleType
from typing import NamedTuple

import numpy as np

from misslogit.arrays import Array
from misslogit.numerics.kernels.twins import Kernel, double, moderate, single

_FLOOR = -50  # of an exponent, which keeps clear of slow subnormal numbers
_SPARSE = 24  # rows of a matrix for each that is wanted, beyond which numpy's gathering is quicker


def _is_dense(matrix: Array, rows: Array) -> bool:
    plain = matrix.dtype == np.float32 and matrix.flags.c_contiguous and matrix.size > 0
    return plain and 0 < len(rows) > abs(rows[-1] - rows[0]) / _SPARSE


@Kernel
def combine(coefs: Array, matrix: Array, rows: Array) -> Array:
    """``coefs @ matrix[:, rows]``, for a finite matrix. Most coefs may be zero."""
    return coefs.astype(np.float32) @ matrix.take(rows, axis=1)


@combine.twin
def _(c: ModuleType, coefs: Array, matrix: Array, rows: Array) -> Array | None:
    if not (_is_dense(matrix, rows) and moderate(coefs)):
        return None
    out, chosen = (
        np.empty((len(coefs), len(rows)), np.float32),
        np.ascontiguousarray(rows, np.int64),
    )
    c.combine((len(coefs), *matrix.shape, len(rows)), *single(coefs), matrix, chosen, out)
    return out


@Kernel
def cross(residuals: Array, matrix: Array, rows: Array, wanted: Array) -> Array:
    """``residuals @ matrix[:, rows].T`` where it is wanted, and zero elsewhere."""
    return np.where(wanted, residuals @ matrix.take(rows, axis=1).T, 0.0)


@cross.twin
def _(c: ModuleType, residuals: Array, matrix: Array, rows: Array, wanted: Array) -> Array | None:
    if not _is_dense(matrix, rows):
        return None
    out, chosen = np.empty(wanted.shape), np.ascontiguousarray(rows, np.int64)
    sizes = len(wanted), *matrix.shape, len(rows)
    c.cross(sizes, *single(wanted), matrix, chosen, *single(residuals), out)
    return out if np.isfinite(out).all() else None


def logistic(z: Array) -> Array:
    """1 / (1 + exp(−z)), kept above zero and written over z."""
    np.exp(np.clip(np.negative(z, out=z), -30, 30, out=z), out=z)
    z += 1
    return np.reciprocal(z, out=z)


class Candidates(NamedTuple):
    """What the outcomes of some rows say of one candidate value in each bin.

    ``eta`` is each row's linear predictor, with its sign turned for a non-event, and then its slope
    in each of the variable's own columns. ``tilt`` is the same with ε in place of β.
    """

    own: Array  # own columns × bins × sets. Row i has the set i modulo their number
    now: Array  # own columns × rows, at the rows' present values
    eta: Array  # (1 + own columns) × rows
    tilt: Array
    # F and the derivative of its log, if the link is not the logit.
    link: Callable[[Array], tuple[Array, Array]] | None = None

    @property
    def moves(self) -> Array:
        """own columns × bins × rows."""
        sets = np.arange(self.now.shape[1]) % self.own.shape[2]
        return self.own.take(sets, axis=2) - self.now[:, None]

    def chances(self, z: Array) -> tuple[Array, Array]:
        if self.link is not None:
            return self.link(z)
        chance = logistic(z.copy())
        return chance, 1 - chance


def along(line: Array, moves: Array) -> Array:
    """bins × rows: a value and its slopes, at the candidates."""
    return line[0] + np.einsum("an,akn->kn", line[1:], moves)


def _odds(
    shapes: Array, base: Array, slopes: Array, given: Candidates | None
) -> tuple[Array, Array, Array | None, Array | None]:
    """The odds, the log of what they were divided by, and the candidates' residuals and moves."""
    logits = shapes.astype(slopes.dtype) @ slopes + base.astype(slopes.dtype)[:, None]
    chance, residual, moves = None, None, None
    if given is not None:
        chance, residual = given.chances(along(given.eta, moves := given.moves))
        logits += residual * along(given.tilt, moves)
    top = logits.max(axis=0)
    odds = np.exp(np.maximum(logits - top, _FLOOR))
    return odds if chance is None else odds * chance, top, residual, moves


def _arguments(
    shapes: Array, base: Array, slopes: Array, given: Candidates | None
) -> list[object] | None:
    """For the C, if it can take them."""
    arrays = given[:4] if given else (None,) * 4
    own, _, sets = given.own.shape if given else (-1, 0, 32)
    fits = sets % 32 == 0 or sets >= slopes.shape[1]
    if (given and given.link) or not (fits and slopes.dtype == np.float32 and shapes.size):
        return None
    if not moderate(shapes, base, slopes, *arrays):
        return None
    return [(*shapes.shape, slopes.shape[1], own, sets), *single(shapes, base, slopes, *arrays)]


@Kernel
def bin_odds(shapes: Array, base: Array, slopes: Array, given: Candidates | None) -> Array:
    """bins × rows, each row up to a constant."""
    return _odds(shapes, base, slopes, given)[0]


@bin_odds.twin
def _(
    c: ModuleType, shapes: Array, base: Array, slopes: Array, given: Candidates | None
) -> Array | None:
    if (arguments := _arguments(shapes, base, slopes, given)) is None:
        return None
    c.odds(*arguments, out := np.empty((len(base), slopes.shape[1]), np.float32))
    return out


class Deviance(NamedTuple):
    """Minus a weighted log-likelihood, and its derivatives in the inputs of ``bin_odds``."""

    value: float
    base: Array
    slopes: Array
    tilt: Array


def deviance_of(
    odds: Array, top: Array, shapes: Array, base: Array, slopes: Array, bins: Array, weights: Array
) -> tuple[float, Array, Array, Array]:
    """The first three parts of a ``Deviance``, but for any tilt; and the weighted chances."""
    totals, seen = odds.sum(axis=0), shapes.T.astype(slopes.dtype).take(bins, axis=1)
    logs = np.log(totals) + top - (seen * slopes).sum(axis=0) - base.take(bins)
    chances = odds * (weights / totals)
    by_base = chances.sum(axis=1, dtype=float) - np.bincount(bins, weights, len(base))
    by_slope = shapes.T.astype(slopes.dtype) @ chances - seen * weights
    return float(weights @ logs), by_base, by_slope, chances


@Kernel
def bin_deviance(
    shapes: Array, base: Array, slopes: Array, given: Candidates | None, bins: Array, weights: Array
) -> Deviance:
    """Of rows whose present values are real, and lie in these bins."""
    odds, top, residual, moves = _odds(shapes, base, slopes, given)
    value, *parts, chances = deviance_of(odds, top, shapes, base, slopes, bins, weights)
    if given is None or residual is None or moves is None:
        return Deviance(value, parts[0], parts[1], np.empty((0, len(bins)), np.float32))
    real, expected = given.chances(given.eta[0])[1] * weights, chances * residual
    by_tilt = np.vstack([expected.sum(axis=0) - real, np.einsum("kn,akn->an", expected, moves)])
    return Deviance(value - np.sum(real * given.tilt[0], dtype=float), parts[0], parts[1], by_tilt)


@bin_deviance.twin
def _(
    c: ModuleType,
    shapes: Array,
    base: Array,
    slopes: Array,
    given: Candidates | None,
    bins: Array,
    weights: Array,
) -> Deviance | None:
    if (arguments := _arguments(shapes, base, slopes, given)) is None or not moderate(weights):
        return None
    sums, by_slope = np.empty(1 + len(base)), np.empty(slopes.shape, np.float32)
    by_tilt = np.empty((len(given.tilt) if given else 0, len(bins)), np.float32)
    c.deviance(
        *arguments, np.ascontiguousarray(bins, np.uint8), *single(weights), sums, by_slope, by_tilt
    )
    return Deviance(sums[0], sums[1:], by_slope, by_tilt)


def running_sums(weights: Array) -> Array:
    """Over the bins."""
    if weights[0].size < 300:
        return np.cumsum(weights, axis=0)
    running = weights.copy()  # cumsum would go through one row at a time
    for k in range(1, len(weights)):
        running[k] += running[k - 1]
    return running


def invert_cdf(weights: Array, uniforms: Array) -> Array:
    """The bin of each uniform. ``weights`` has the bins first, and need not sum to one."""
    running = running_sums(weights)
    level = uniforms.astype(weights.dtype) * running[-1]
    return (running[:-1] <= level).sum(axis=0, dtype=np.int16).astype(np.intp)


@Kernel
def draw_bins(shapes: Array, base: Array, slopes: Array, uniforms: Array) -> Array:
    """Bins without an outcome, in double precision. All but the shapes have the chains first."""
    logits = shapes @ slopes + base[:, :, None]
    odds = np.exp(np.maximum(logits - logits.max(axis=1, keepdims=True), _FLOOR))
    return invert_cdf(odds.swapaxes(0, 1), uniforms)


@draw_bins.twin
def _(c: ModuleType, shapes: Array, base: Array, slopes: Array, uniforms: Array) -> Array | None:
    if not shapes.size or not moderate(shapes, base, slopes):
        return None
    out, sizes = np.empty(uniforms.shape, np.int64), (len(base), *shapes.shape, slopes.shape[2])
    c.draw(sizes, *double(shapes.T, base, slopes, uniforms), out)
    return out


@Kernel
def search(ordered: Array, values: Array) -> Array:
    """``np.searchsorted``, which is slow for values in no order."""
    return np.searchsorted(ordered, values)


@search.twin
def _(c: ModuleType, ordered: Array, values: Array) -> Array | None:
    if not (np.isfinite(ordered[:1] + ordered[-1:]).all() and np.isfinite(values).all()):
        return None
    out = np.empty(values.shape, np.int64)
    c.search(*double(ordered, values), out)
    return out
