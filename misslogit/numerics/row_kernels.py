"""The loops over rows that take most of the time of a regression and of the chained equations.

Each is written here in numpy, and again in ``_row_loops.h``; see ``kernels.py``. Rows and
columns are never counted from the end.
"""

import numpy as np

from misslogit.numerics import kernels
from misslogit.numerics.kernels import double
from misslogit.numerics.linear import weighted_gram
from misslogit.storage.records import Array

_NARROW = 16  # columns, up to which BLAS spends most of its time on packing them
_NONE = np.empty(0)


def products(left: Array, weights: Array | None = None, right: Array | None = None) -> Array:
    """``left * weights @ right.T``. ``right`` defaults to left, if no weight is negative."""
    other = left if right is None else right
    if kernels.compiled is not None and len(other) <= _NARROW:
        both = double(left) * 2 if right is None else double(left, right)
        out, own = np.empty((len(left), len(other))), _NONE if weights is None else weights
        kernels.compiled.products((*out.shape, left.shape[1]), *both, *double(own), out)
        return out
    if weights is None:
        return left @ other.T
    return weighted_gram(left.T, weights) if right is None else left * weights @ right.T


def compiled_logit(
    eta: Array, sign: Array, weights: Array | None
) -> tuple[float, Array, Array] | None:
    """``Link.log_likelihood`` of the logit, or None where numpy must do that."""
    if kernels.compiled is None or not np.isfinite(eta).all():
        return None
    out = np.empty(1 + 2 * len(eta))
    kernels.compiled.logit(*double(eta, sign, _NONE if weights is None else weights), out)
    return float(out[0]), out[1 : 1 + len(eta)], out[1 + len(eta) :]


def _is_plain(matrix: Array) -> bool:
    return matrix.dtype == float and matrix.flags.c_contiguous


def _chosen(matrix: Array, rows: Array) -> list[object]:
    return [(*matrix.shape, len(rows)), matrix, np.ascontiguousarray(rows, np.int64)]


def take_rows(matrix: Array, rows: Array) -> Array:
    """``matrix[rows]``. Compiled, it has contiguous columns, which are quicker to work on."""
    if kernels.compiled is None or not _is_plain(matrix):
        return matrix.take(rows, axis=0)
    out = np.empty((matrix.shape[1], len(rows)))
    kernels.compiled.take_rows(*_chosen(matrix, rows), out)
    return out.T


def put_rows(matrix: Array, rows: Array, columns: Array, values: Array) -> None:
    """``matrix[np.ix_(rows, columns)] = values``."""
    if kernels.compiled is None or not _is_plain(matrix):
        for column, own in zip(columns, values.T, strict=True):
            matrix[:, column][rows] = own
    else:
        places = np.ascontiguousarray(columns, np.int64)
        kernels.compiled.put_rows(*_chosen(matrix, rows), places, *double(values.T))


def combine_rows(matrix: Array, rows: Array, coefs: Array) -> Array:
    """``matrix[rows] @ coefs``."""
    if kernels.compiled is None or not _is_plain(matrix):
        few = 2 * len(rows) < len(matrix)
        return matrix.take(rows, axis=0) @ coefs if few else (matrix @ coefs).take(rows)
    out = np.empty(len(rows))
    kernels.compiled.combine_rows(*_chosen(matrix, rows), *double(coefs), out)
    return out
