"""The loops over rows that take most of an imputer's time.

Each is written here in numpy. ``_loops.h`` does the same several times faster, if there was a C
compiler when the package was installed. Most of its arithmetic is in single precision.

``scores`` is bins × d. The other arrays have a leading axis of chains, and a last one of rows.
"""

import importlib
from types import ModuleType
from typing import NamedTuple

import numpy as np

from misslogit.storage.records import Array

compiled: ModuleType | None
try:
    compiled = importlib.import_module("misslogit.numerics._kernels")
except ImportError:
    compiled = None

PADDING = np.zeros(2**16, np.float32)  # so that no code can reach beyond a table
_NONE = np.empty(0, np.float32)


def _single(*arrays: Array | None) -> list[Array]:
    """As the compiled code takes them."""
    return [_NONE if each is None else np.ascontiguousarray(each, np.float32) for each in arrays]


def double(*arrays: Array) -> list[Array]:
    return [np.ascontiguousarray(each, float) for each in arrays]


def _shape(scores: Array, columns: Array) -> tuple[int, ...]:
    return len(columns), *scores.shape, columns.shape[2]


def logistic(z: Array) -> Array:
    """1 / (1 + exp(−z)), kept above zero and written over z."""
    np.exp(np.clip(np.negative(z, out=z), -30, 30, out=z), out=z)
    z += 1
    return np.reciprocal(z, out=z)


def logistic_of_product(scores: Array, columns: Array) -> Array:
    """``logistic(scores @ columns)``."""
    if compiled is None or columns.dtype != np.float32:
        return logistic(scores @ columns)
    out = np.empty((len(columns), len(scores), columns.shape[2]), np.float32)
    compiled.logistic(_shape(scores, columns), *_single(scores, columns), out)
    return out


def _odds(scores: Array, levels: Array, tilts: Array, factor: Array | None) -> tuple[Array, Array]:
    logits = scores.astype(tilts.dtype) @ tilts
    logits += levels.astype(tilts.dtype)[:, :, None]
    top = logits.max(axis=1, keepdims=True)
    logits -= top
    # The floor keeps clear of subnormal numbers, which are slow.
    np.exp(np.maximum(logits, -50, out=logits), out=logits)
    return logits if factor is None else np.multiply(logits, factor, out=logits), top


def bin_odds(scores: Array, levels: Array, tilts: Array, factor: Array | None) -> Array:
    """exp(levels + scores @ tilts − top) · factor, where top is each row's largest exponent."""
    if compiled is None or tilts.dtype != np.float32:
        return _odds(scores, levels, tilts, factor)[0]
    out = np.empty((*levels.shape, tilts.shape[2]), np.float32)
    compiled.odds(_shape(scores, tilts), *_single(scores, levels, tilts, factor), out)
    return out


class BinnedRows(NamedTuple):
    """A block of the rows that an odds-ratio model is fitted to."""

    psi: Array  # chains × q × n
    bins: Array  # chains (or 1) × n
    factor: Array | None  # chains × bins × n
    clusters: Array | None = None  # n
    weights: Array | None = None  # chains × n


def ragged_product(gamma: Array, shared: int, psi: Array) -> Array:
    """``gamma @ psi``, where only the first score has predictors beyond the ``shared`` ones."""
    tilts = gamma[:, :, :shared] @ psi[:, :shared]
    if shared < psi.shape[1]:
        tilts[:, :1] += gamma[:, :1, shared:] @ psi[:, shared:]
    return tilts


def bin_deviance(
    scores: Array, levels: Array, gamma: Array, shared: int, shifts: Array | None, rows: BinnedRows
) -> tuple[Array, Array, Array, Array]:
    """Minus the log-likelihood of the rows' bins, less the part that is the factor's own.

    The tilts are ``ragged_product`` plus any shifts. Its gradients follow it: in the levels, in
    those entries of gamma that count, and in the shifts.
    """
    psi, (chains, _, n), count = rows.psi, rows.psi.shape, len(scores)
    weights = np.ones((chains, n), psi.dtype) if rows.weights is None else rows.weights
    if compiled is not None and psi.dtype == np.float32:
        residuals = np.empty((chains, scores.shape[1], n), np.float32)
        sums = np.empty((chains, 1 + count + gamma[0].size))
        compiled.deviance(
            (*_shape(scores, psi), psi.shape[1], shared),
            *_single(scores, levels, gamma, psi.swapaxes(0, 1), shifts, rows.factor, weights),
            np.ascontiguousarray(rows.bins, np.int64),
            residuals,
            sums,
        )
        cross = sums[:, 1 + count :].reshape(gamma.shape)
        return sums[:, 0], sums[:, 1 : 1 + count], cross, residuals
    tilts, own = ragged_product(gamma, shared, psi), scores.T.astype(psi.dtype)
    if shifts is not None:
        tilts += shifts
    odds, top = _odds(scores, levels, tilts, rows.factor)
    totals, seen = odds.sum(axis=1), own.take(rows.bins, axis=1).swapaxes(0, 1)
    pairs = zip(np.broadcast_to(rows.bins, weights.shape), weights, strict=True)
    counts = np.array([np.bincount(bins, each, count) for bins, each in pairs])
    logs = np.log(totals) + top[:, 0] - (seen * tilts).sum(axis=1)
    value = (weights * logs).sum(axis=1, dtype=float) - (counts * levels).sum(axis=1)
    residuals = (own @ odds / totals[:, None] - seen) * weights[:, None]
    cross = np.zeros(gamma.shape)
    cross[:, :, :shared] = residuals @ psi[:, :shared].swapaxes(1, 2)
    cross[:, :1, shared:] = residuals[:, :1] @ psi[:, shared:].swapaxes(1, 2)
    return value, (odds @ (weights / totals)[:, :, None])[:, :, 0] - counts, cross, residuals


def running_sums(weights: Array) -> Array:
    """Over the bins."""
    if weights[:, 0].size < 300:
        return np.cumsum(weights, axis=1)
    running = weights.copy()  # cumsum would go through one row at a time
    for k in range(1, weights.shape[1]):
        running[:, k] += running[:, k - 1]
    return running


def invert_cdf(weights: Array, uniforms: Array) -> Array:
    """The bin of each uniform. ``weights`` is chains × bins × rows, and need not sum to one."""
    if compiled is not None and weights.dtype == np.float32:
        out = np.empty(uniforms.shape, np.int64)
        compiled.invert(weights.shape, *_single(weights, uniforms), out)
        return out
    running = running_sums(weights)
    level = (uniforms * running[:, -1]).astype(weights.dtype)
    return (running[:, :-1] <= level[:, None]).sum(axis=1, dtype=np.int16).astype(np.intp)


def draw_bins(scores: Array, levels: Array, tilts: Array, uniforms: Array) -> Array:
    """``invert_cdf`` of ``bin_odds``, in double precision."""
    if compiled is None or not scores.size:
        return invert_cdf(_odds(scores, levels, tilts.astype(float), None)[0], uniforms)
    out = np.empty(uniforms.shape, np.int64)
    compiled.draw(_shape(scores, tilts), *double(scores.T, levels, tilts, uniforms), out)
    return out


def _coded(table: Array, where: Array, codes: Array, rows: Array) -> list[object]:
    shape = codes.shape[1], len(codes), len(where), len(rows), codes.shape[2]
    where, rows = np.ascontiguousarray(where, np.int64), np.ascontiguousarray(rows, np.int64)
    return [shape, table, where, codes, rows]


def look_up(table: Array, where: Array, codes: Array, rows: Array) -> Array:
    """columns × chains × rows, from two-byte codes of variables × chains × all rows.

    ``where`` gives each column's variable, and its start and length in a table that ends with
    ``PADDING``.
    """
    if compiled is None or not len(where):
        return table.take(codes.take(rows, axis=2)[where[:, 0]] + where[:, 1, None, None])
    out = np.empty((len(where), codes.shape[1], len(rows)), np.float32)
    compiled.look_up(*_coded(table, where, codes, rows), out)
    return out


def look_up_product(gamma: Array, table: Array, where: Array, codes: Array, rows: Array) -> Array:
    """chains × d × rows: gamma times those columns, without the time to look up each."""
    if compiled is None or not len(where):
        return gamma @ look_up(table, where, codes, rows).swapaxes(0, 1)
    out = np.empty((*gamma.shape[:2], len(rows)), np.float32)
    compiled.look_up_product(*_coded(table, where, codes, rows), out.shape[1], *_single(gamma), out)
    return out


def search(ordered: Array, values: Array) -> Array:
    """``np.searchsorted``, which is slow for values in no order."""
    if compiled is None:
        return np.searchsorted(ordered, values)
    out = np.empty(values.shape, np.int64)
    compiled.search(*double(ordered, values), out)
    return out


def descend(feature: Array, threshold: Array, children: Array, x: Array, nodes: Array) -> Array:
    """The leaf that each row of x reaches from its node. A leaf is its own child."""
    leaves, rows = nodes.astype(np.int64), np.arange(len(nodes))
    if compiled is not None:
        tree = zip((feature, threshold, children), (np.int32, float, np.int32), strict=True)
        arrays = [np.ascontiguousarray(*each) for each in tree]
        compiled.descend((len(feature), *x.shape), *arrays, *_single(x), leaves)
        return leaves
    flat, offsets = x.ravel(), rows * x.shape[1]
    while len(rows):
        for _ in range(4):
            right = flat.take(offsets + feature.take(nodes)) > threshold.take(nodes)
            nodes = children.take(2 * nodes + right)
        leaves[rows] = nodes
        inner = children.take(2 * nodes) != nodes
        rows, nodes, offsets = rows[inner], nodes[inner], offsets[inner]
    return leaves
