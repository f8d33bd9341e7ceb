"""The loops of the imputers. Most of their arithmetic is in single precision.

``scores`` is bins × d. The other arrays have a leading axis of chains, and a last one of rows.
"""

from types import ModuleType
from typing import NamedTuple

import numpy as np

from misslogit.arrays import Array
from misslogit.numerics.kernels.twins import Kernel, double, moderate, single

PADDING = np.zeros(2**16, np.float32)  # so that no code can reach beyond a table


def _shape(scores: Array, columns: Array) -> tuple[int, ...]:
    return len(columns), *scores.shape, columns.shape[2]


def logistic(z: Array) -> Array:
    """1 / (1 + exp(−z)), kept above zero and written over z."""
    np.exp(np.clip(np.negative(z, out=z), -30, 30, out=z), out=z)
    z += 1
    return np.reciprocal(z, out=z)


@Kernel
def logistic_of_product(scores: Array, columns: Array) -> Array:
    """``logistic(scores @ columns)``."""
    return logistic(scores @ columns)


@logistic_of_product.twin
def _(c: ModuleType, scores: Array, columns: Array) -> Array | None:
    if columns.dtype != np.float32 or not moderate(scores, columns):
        return None
    out = np.empty((len(columns), len(scores), columns.shape[2]), np.float32)
    c.logistic(_shape(scores, columns), *single(scores, columns), out)
    return out


def _odds(scores: Array, levels: Array, tilts: Array, factor: Array | None) -> tuple[Array, Array]:
    logits = scores.astype(tilts.dtype) @ tilts
    logits += levels.astype(tilts.dtype)[:, :, None]
    top = logits.max(axis=1, keepdims=True)
    logits -= top
    # The floor keeps clear of subnormal numbers, which are slow.
    np.exp(np.maximum(logits, -50, out=logits), out=logits)
    return logits if factor is None else np.multiply(logits, factor, out=logits), top


@Kernel
def bin_odds(scores: Array, levels: Array, tilts: Array, factor: Array | None) -> Array:
    """exp(levels + scores @ tilts − top) · factor, where top is each row's largest exponent."""
    return _odds(scores, levels, tilts, factor)[0]


@bin_odds.twin
def _(
    c: ModuleType, scores: Array, levels: Array, tilts: Array, factor: Array | None
) -> Array | None:
    if tilts.dtype != np.float32 or not moderate(scores, levels, tilts):
        return None
    out = np.empty((*levels.shape, tilts.shape[2]), np.float32)
    c.odds(_shape(scores, tilts), *single(scores, levels, tilts, factor), out)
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


@Kernel
def bin_deviance(
    scores: Array, levels: Array, gamma: Array, shared: int, shifts: Array | None, rows: BinnedRows
) -> tuple[Array, Array, Array, Array]:
    """Minus the log-likelihood of the rows' bins, less the part that is the factor's own.

    The tilts are ``ragged_product`` plus any shifts. Its gradients follow it: in the levels, in
    those entries of gamma that count, and in the shifts.
    """
    psi, (chains, _, n), count = rows.psi, rows.psi.shape, len(scores)
    weights = np.ones((chains, n), psi.dtype) if rows.weights is None else rows.weights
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


@bin_deviance.twin
def _(
    c: ModuleType,
    scores: Array,
    levels: Array,
    gamma: Array,
    shared: int,
    shifts: Array | None,
    rows: BinnedRows,
) -> tuple[Array, Array, Array, Array] | None:
    psi, (chains, q, n), count = rows.psi, rows.psi.shape, len(scores)
    if psi.dtype != np.float32 or not moderate(scores, levels, gamma, shifts, psi):
        return None
    weights = np.ones((chains, n), psi.dtype) if rows.weights is None else rows.weights
    residuals = np.empty((chains, scores.shape[1], n), np.float32)
    sums = np.empty((chains, 1 + count + gamma[0].size))
    c.deviance(
        (*_shape(scores, psi), q, shared),
        *single(scores, levels, gamma, psi.swapaxes(0, 1), shifts, rows.factor, weights),
        np.ascontiguousarray(rows.bins, np.int64),
        residuals,
        sums,
    )
    if not moderate(sums):  # which are far quicker to check than the rows
        return None
    return sums[:, 0], sums[:, 1 : 1 + count], sums[:, 1 + count :].reshape(gamma.shape), residuals


def running_sums(weights: Array) -> Array:
    """Over the bins."""
    if weights[:, 0].size < 300:
        return np.cumsum(weights, axis=1)
    running = weights.copy()  # cumsum would go through one row at a time
    for k in range(1, weights.shape[1]):
        running[:, k] += running[:, k - 1]
    return running


@Kernel
def invert_cdf(weights: Array, uniforms: Array) -> Array:
    """The bin of each uniform. ``weights`` is chains × bins × rows, and need not sum to one."""
    running = running_sums(weights)
    level = uniforms.astype(weights.dtype) * running[:, -1]
    return (running[:, :-1] <= level[:, None]).sum(axis=1, dtype=np.int16).astype(np.intp)


@invert_cdf.twin
def _(c: ModuleType, weights: Array, uniforms: Array) -> Array | None:
    if weights.dtype != np.float32:
        return None
    out = np.empty(uniforms.shape, np.int64)
    c.invert(weights.shape, *single(weights, uniforms), out)
    return out


@Kernel
def draw_bins(scores: Array, levels: Array, tilts: Array, uniforms: Array) -> Array:
    """``invert_cdf`` of ``bin_odds``, in double precision."""
    return invert_cdf(_odds(scores, levels, tilts.astype(float), None)[0], uniforms)


@draw_bins.twin
def _(c: ModuleType, scores: Array, levels: Array, tilts: Array, uniforms: Array) -> Array | None:
    if not scores.size or not moderate(scores, levels, tilts):
        return None
    out = np.empty(uniforms.shape, np.int64)
    c.draw(_shape(scores, tilts), *double(scores.T, levels, tilts, uniforms), out)
    return out


def _coded(table: Array, where: Array, codes: Array, rows: Array) -> list[object]:
    shape = codes.shape[1], len(codes), len(where), len(rows), codes.shape[2]
    where, rows = np.ascontiguousarray(where, np.int64), np.ascontiguousarray(rows, np.int64)
    return [shape, table, where, codes, rows]


@Kernel
def look_up(table: Array, where: Array, codes: Array, rows: Array) -> Array:
    """columns × chains × rows, from two-byte codes of variables × chains × all rows.

    ``where`` gives each column's variable, and its start and length in a table that ends with
    ``PADDING``.
    """
    return table.take(codes.take(rows, axis=2)[where[:, 0]] + where[:, 1, None, None])


@look_up.twin
def _(c: ModuleType, table: Array, where: Array, codes: Array, rows: Array) -> Array | None:
    if not len(where):
        return None
    out = np.empty((len(where), codes.shape[1], len(rows)), np.float32)
    c.look_up(*_coded(table, where, codes, rows), out)
    return out


@Kernel
def look_up_product(gamma: Array, table: Array, where: Array, codes: Array, rows: Array) -> Array:
    """chains × d × rows: gamma times those columns, without the time to look up each."""
    return gamma @ look_up(table, where, codes, rows).swapaxes(0, 1)


@look_up_product.twin
def _(
    c: ModuleType, gamma: Array, table: Array, where: Array, codes: Array, rows: Array
) -> Array | None:
    if not len(where) or not moderate(gamma):
        return None
    out = np.empty((*gamma.shape[:2], len(rows)), np.float32)
    c.look_up_product(*_coded(table, where, codes, rows), out.shape[1], *single(gamma), out)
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


@Kernel
def descend(feature: Array, threshold: Array, children: Array, x: Array, nodes: Array) -> Array:
    """The leaf that each row of x reaches from its node. A leaf is its own child."""
    leaves, rows = nodes.astype(np.int64), np.arange(len(nodes))
    flat, offsets = x.ravel(), rows * x.shape[1]
    while len(rows):
        for _step in range(4):
            right = flat.take(offsets + feature.take(nodes)) > threshold.take(nodes)
            nodes = children.take(2 * nodes + right)
        leaves[rows] = nodes
        inner = children.take(2 * nodes) != nodes
        rows, nodes, offsets = rows[inner], nodes[inner], offsets[inner]
    return leaves


@descend.twin
def _(
    c: ModuleType, feature: Array, threshold: Array, children: Array, x: Array, nodes: Array
) -> Array | None:
    if not moderate(x):
        return None
    tree = zip((feature, threshold, children), (np.int32, float, np.int32), strict=True)
    arrays, leaves = [np.ascontiguousarray(*each) for each in tree], nodes.astype(np.int64)
    c.descend((len(feature), *x.shape), *arrays, *single(x), leaves)
    return leaves
