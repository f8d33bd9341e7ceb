"""The loops of the imputers. Rows are last, and most of the arithmetic is in single precision.

A row's odds of bin k are exp(base[k] + shapes[k] · slopes), times the exponential of any offset.
"""

from types import ModuleType
from typing import NamedTuple

import numpy as np

from misslogit.arrays import Array
from misslogit.numerics.kernels.twins import Kernel, double, moderate, single

_FLOOR = -25  # of an exponent, which keeps clear of slow subnormal numbers
_LANES = 32  # rows that the C takes at once
_MOST_BINS = 256  # that the C can tell apart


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


def logistic(z: Array) -> Array:
    """1 / (1 + exp(−z)), kept above zero and written over z."""
    np.exp(np.clip(np.negative(z, out=z), -30, 30, out=z), out=z)
    z += 1
    return np.reciprocal(z, out=z)


class Residuals(NamedTuple):
    """Minus a weighted log-likelihood, and its derivatives."""

    value: float
    by_logit: Array  # bins × rows: the weight times the probability less the bin's indicator
    by_base: Array
    by_slope: Array


@Kernel
def bin_residuals(
    shapes: Array,
    base: Array,
    slopes: Array,
    offset: Array | None,
    bins: Array | None,
    weights: Array | None,
) -> Residuals:
    """Of rows in these bins. Without bins and weights, ``by_logit`` holds the probabilities."""
    logits = shapes @ slopes + base[:, None] + (0 if offset is None else offset)
    logits -= logits.max(axis=0)
    by_logit = np.exp(np.maximum(logits, _FLOOR))
    totals, value = by_logit.sum(axis=0), 0.0
    by_logit /= totals
    if bins is not None:
        real = bins, np.arange(len(bins))
        value = np.sum(weights * (np.log(totals) - logits[real]), dtype=float)
        by_logit[real] -= 1
        by_logit *= weights
    return Residuals(value, by_logit, by_logit.sum(axis=1, dtype=float), shapes.T @ by_logit)


@bin_residuals.twin
def _(
    c: ModuleType,
    shapes: Array,
    base: Array,
    slopes: Array,
    offset: Array | None,
    bins: Array | None,
    weights: Array | None,
) -> Residuals | None:
    if not shapes.size or len(base) > _MOST_BINS or not moderate(base, slopes, offset):
        return None
    sums, by_slope = np.zeros(1 + len(base)), np.empty(slopes.shape, np.float32)
    by_logit = np.empty((len(base), slopes.shape[1]), np.float32)
    labels = b"" if bins is None else np.ascontiguousarray(bins, np.uint8)
    arrays = single(shapes, base, slopes, offset, weights)
    c.residuals((*shapes.shape, slopes.shape[1]), *arrays, labels, sums, by_logit, by_slope)
    return Residuals(sums[0], by_logit, sums[1:], by_slope)


def in_turn(by_set: Array, rows: int) -> Array:
    """With the sets of the last axis given to so many rows in turn."""
    repeated = by_set[..., None, :].repeat(-(-rows // by_set.shape[-1]), axis=-2)
    return repeated.reshape(*by_set.shape[:-1], repeated.shape[-2] * by_set.shape[-1])[..., :rows]


@Kernel
def candidate_logs(table: Array, slopes: Array, level: Array) -> Array:
    """log expit(level + Σₐ slopes[a] · table[a]), as bins × rows.

    The table is columns × bins × sets, and the rows take its sets in turn.
    """
    z = level + np.einsum("akn,an->kn", in_turn(table, len(level)), slopes)
    return np.minimum(z, 0) - np.log1p(np.exp(-np.abs(z)))


@candidate_logs.twin
def _(c: ModuleType, table: Array, slopes: Array, level: Array) -> Array | None:
    if not moderate(table, slopes, level):
        return None
    (own, count, sets), out = table.shape, np.empty((table.shape[1], len(level)), np.float32)
    c.logs(
        (count, own, len(level), sets), *single(in_turn(table, sets + _LANES), slopes, level), out
    )
    return out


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
