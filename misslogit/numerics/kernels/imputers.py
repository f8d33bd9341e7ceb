"""The loops of the imputers. Rows are last, and most of the arithmetic is in single precision.

A row's odds of bin k are exp(base[k] + shapes[k] · slopes), times what its outcome says of the bin.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from types import ModuleType
from typing import NamedTuple

import numpy as np

from misslogit.arrays import Array
from misslogit.numerics.kernels.twins import Kernel, double, moderate, single

_FLOOR = -50  # of an exponent, which keeps clear of slow subnormal numbers


@Kernel
def gather(matrix: Array, columns: Array, rows: Array) -> Array:
    """Some columns of some rows of a finite matrix, in single precision."""
    return matrix.take(rows, axis=1).take(columns, axis=0).astype(np.float32, copy=False)


@gather.twin
def _(c: ModuleType, matrix: Array, columns: Array, rows: Array) -> Array | None:
    if matrix.dtype not in (np.float16, np.float32) or not matrix.flags.c_contiguous:
        return None
    out = np.empty((len(columns), len(rows)), np.float32)
    places = (np.ascontiguousarray(each, np.int64) for each in (columns, rows))
    c.gather(matrix.shape, matrix.itemsize == 2, matrix, *places, out)
    return out


class Linear(NamedTuple):
    """Some linear functions of the rows, in single precision."""

    coefs: Array  # functions × columns
    free: Array  # marks the coefs that are parameters. The others are zero
    matrix: Array  # columns × rows, all finite and of moderate size

    @property
    def values(self) -> Array:
        return self.coefs @ self.matrix

    def derivatives(self, by_value: Array) -> Array:
        """In the free coefs, from those in the values."""
        return (by_value @ self.matrix.T)[self.free]


_NO_PART = Linear(*(np.empty((0, 0), kind) for kind in (np.float32, bool, np.float32)))


def logistic(z: Array) -> Array:
    """1 / (1 + exp(−z)), kept above zero and written over z."""
    np.exp(np.clip(np.negative(z, out=z), -30, 30, out=z), out=z)
    z += 1
    return np.reciprocal(z, out=z)


@dataclass(frozen=True, eq=False)
class Candidates:
    """What the outcomes of some rows say of one candidate value in each bin.

    ``eta`` is each row's linear predictor, with its sign turned for a non-event, and then its slope
    in each of the variable's own columns.
    """

    own: Array  # own columns × bins × sets. Row i has the set i modulo their number
    now: Array  # own columns × rows, at the rows' present values
    eta: Array  # (1 + own columns) × rows
    # F and the derivative of its log, if the link is not the logit.
    link: Callable[[Array], tuple[Array, Array]] | None = None

    @cached_property
    def for_c(self) -> list[Array] | None:
        """The arrays, if the C can take them."""
        arrays, sets = (self.own, self.now, self.eta), self.own.shape[2]
        fits = sets % 32 == 0 or sets >= self.now.shape[1]
        return single(*arrays) if fits and self.link is None and moderate(*arrays) else None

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


class Tilted(NamedTuple):
    """The same two parts as ``Candidates.eta`` has, with ε in place of β."""

    given: Candidates
    level: Linear
    slopes: Linear

    @property
    def line(self) -> Array:
        return np.vstack([self.level.values, self.slopes.values])


def _odds(
    shapes: Array, base: Array, slopes: Array, tilted: Tilted | None
) -> tuple[Array, Array, Array | None, Array | None]:
    """The odds, the log of what they were divided by, and the candidates' residuals and moves."""
    logits = shapes.astype(slopes.dtype) @ slopes + base.astype(slopes.dtype)[:, None]
    chance, residual, moves = None, None, None
    if tilted is not None:
        given = tilted.given
        chance, residual = given.chances(along(given.eta, moves := given.moves))
        logits += residual * along(tilted.line, moves)
    top = logits.max(axis=0)
    odds = np.exp(np.maximum(logits - top, _FLOOR))
    return odds if chance is None else odds * chance, top, residual, moves


def _arguments(
    shapes: Array, base: Array, slopes: Linear, tilted: Tilted | None
) -> list[object] | None:
    """For the C, if it can take them."""
    parts = [slopes, *(tilted[1:] if tilted else (_NO_PART, _NO_PART))]
    given = tilted.given.for_c if tilted else single(None, None, None)
    if given is None or not (shapes.size and moderate(shapes, base, *(t.coefs for t in parts))):
        return None
    own, _, sets = tilted.given.own.shape if tilted else (-1, 0, 32)
    return [
        (*shapes.shape, slopes.matrix.shape[1], own, sets),
        *(each for t in parts for each in (t.coefs.shape, *map(np.ascontiguousarray, t))),
        *single(shapes, base),
        *given,
    ]


@Kernel
def bin_odds(shapes: Array, base: Array, slopes: Linear, tilted: Tilted | None) -> Array:
    """bins × rows, each row up to a constant."""
    return _odds(shapes, base, slopes.values, tilted)[0]


@bin_odds.twin
def _(
    c: ModuleType, shapes: Array, base: Array, slopes: Linear, tilted: Tilted | None
) -> Array | None:
    if (arguments := _arguments(shapes, base, slopes, tilted)) is None:
        return None
    c.odds(*arguments, out := np.empty((len(base), slopes.matrix.shape[1]), np.float32))
    return out


class Deviance(NamedTuple):
    """Minus a weighted log-likelihood, and its derivatives in the base and the free coefs."""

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
    shapes: Array, base: Array, slopes: Linear, tilted: Tilted | None, bins: Array, weights: Array
) -> Deviance:
    """Of rows whose present values are real, and lie in these bins."""
    odds, top, residual, moves = _odds(shapes, base, values := slopes.values, tilted)
    value, by_base, by_slope, chances = deviance_of(odds, top, shapes, base, values, bins, weights)
    found = Deviance(value, by_base, slopes.derivatives(by_slope), np.empty(0))
    if tilted is None or residual is None or moves is None:
        return found
    real, expected = tilted.given.chances(tilted.given.eta[0])[1] * weights, chances * residual
    by_tilt = np.append(
        tilted.level.derivatives(expected.sum(axis=0, keepdims=True) - real),
        tilted.slopes.derivatives(np.einsum("kn,akn->an", expected, moves)),
    )
    value -= np.sum(real * tilted.level.values[0], dtype=float)
    return found._replace(value=value, tilt=by_tilt)


@bin_deviance.twin
def _(
    c: ModuleType,
    shapes: Array,
    base: Array,
    slopes: Linear,
    tilted: Tilted | None,
    bins: Array,
    weights: Array,
) -> Deviance | None:
    if (arguments := _arguments(shapes, base, slopes, tilted)) is None or not moderate(weights):
        return None
    free = np.concatenate([t.free.ravel() for t in (slopes, *(tilted[1:] if tilted else ()))])
    sums = np.zeros((first := 1 + len(base)) + len(free))
    c.deviance(*arguments, np.ascontiguousarray(bins, np.uint8), *single(weights), sums)
    by_coefs, count = sums[first:][free], np.count_nonzero(slopes.free)
    return Deviance(sums[0], sums[1:first], by_coefs[:count], by_coefs[count:])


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
