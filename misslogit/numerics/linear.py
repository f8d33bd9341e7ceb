"""Standardising a design, finding its aliased columns, and scale-free linear algebra."""

import dataclasses
from collections.abc import Sequence
from dataclasses import dataclass
from functools import reduce
from operator import add

import numpy as np
from scipy import linalg

from misslogit.arrays import Array
from misslogit.runtime.blocks import spans

# A column is aliased when earlier ones leave less than this share of its variance.
ALIAS_TOLERANCE = 1e-10
# The variance inflation from which columns are reported as nearly collinear.
HIGH_INFLATION = 1e3


def independent_factor(gram: Array, tolerance: float) -> tuple[Array, Array]:
    """Mark the columns that earlier ones do not determine, and give their Cholesky factor."""
    diagonal = gram.diagonal()
    factor, failed = linalg.lapack.dpotrf(gram, lower=True) if len(gram) else (gram, False)
    if not failed and (kept := factor.diagonal() ** 2 > tolerance * diagonal).all():
        return kept, factor
    factor = np.zeros_like(gram)
    kept = np.zeros(len(gram), bool)
    for j in range(len(gram)):
        residual = gram[j:, j] - factor[j:, :j] @ factor[j, :j]
        if diagonal[j] > 0 and residual[0] > tolerance * diagonal[j]:
            kept[j] = True
            factor[j:, j] = residual / np.sqrt(residual[0])
    return kept, factor[np.ix_(kept, kept)]


def independent_columns(gram: Array, tolerance: float = ALIAS_TOLERANCE) -> Array:
    """Mark the columns that earlier ones do not determine, so later ones give way as in R."""
    return independent_factor(gram, tolerance)[0]


def is_positive(matrix: Array) -> bool:
    try:
        return bool(np.isfinite(np.linalg.cholesky(matrix)).all())
    except np.linalg.LinAlgError:
        return False


def solve_positive(matrix: Array, right: Array) -> Array:
    """Solve with a positive semi-definite matrix, by least squares if it is singular."""
    if len(matrix) == 0:
        return np.zeros_like(right)
    factor, failed = linalg.lapack.dpotrf(matrix, lower=True)
    if failed:
        return np.linalg.lstsq(matrix, right, rcond=None)[0]
    return linalg.lapack.dpotrs(factor, right, lower=True)[0]


def inverse_positive(matrix: Array) -> Array:
    """The inverse of a positive semi-definite matrix, or its pseudo-inverse if it is singular."""
    factor, failed = linalg.lapack.dpotrf(matrix, lower=True) if len(matrix) else (matrix, True)
    if failed:
        inverse = solve_positive(matrix, np.eye(len(matrix)))
        return (inverse + inverse.T) / 2
    lower = linalg.lapack.dpotri(factor, lower=True, overwrite_c=True)[0]
    inverse = np.add(lower, lower.T, order="C")
    np.fill_diagonal(inverse, lower.diagonal())
    return inverse


def weighted_gram(x: Array, weights: Array) -> Array:
    """Xᵀ diag(w) X for non-negative weights."""
    parts = (x[rows] * np.sqrt(weights[rows])[:, None] for rows in spans(*x.shape))
    return reduce(add, (scaled.T @ scaled for scaled in parts))


def row_variances(x: Array, covariance: Array) -> Array:
    """The diagonal of X V Xᵀ."""
    return np.maximum(np.einsum("ij,ij->i", x @ covariance, x), 0)


def covariance_root(cov: Array) -> Array:
    """A square matrix R with RRᵀ = cov, which may be singular. NaN stays NaN."""
    factor, failed = linalg.lapack.dpotrf(cov, lower=True) if len(cov) else (cov, False)
    if not failed or not np.isfinite(cov).all():
        return factor + 0 * cov
    sds = np.sqrt(np.where(cov.diagonal() > 0, cov.diagonal(), 1))
    variances, directions = np.linalg.eigh(cov / np.outer(sds, sds))
    return (sds * (cov.diagonal() > 0))[:, None] * directions * np.sqrt(np.maximum(variances, 0))


def is_estimable(x: Array, null: Array) -> Array:
    """Mark the rows whose linear predictor does not depend on an aliased coefficient."""
    return np.all(np.abs(x @ null) <= 1e-4 + 1e-9 * (np.abs(x) @ np.abs(null)), axis=1)


@dataclass(frozen=True)
class Standardised:
    """A design X on a well-conditioned scale: ``z = X @ basis``, so that β = basis @ γ."""

    z: Array
    basis: Array
    kept: Array  # per column of X
    penalised: Array  # per column of z: all but the intercept
    null: Array  # directions v with X v = 0, one for each aliased column
    inflation: Array  # per column of X: the variance inflation factor, infinite if aliased
    prior: Array | float = 0.0  # a precision matrix of γ, which is added to any penalty's

    def whitened(self, blocks: Sequence[slice], counts: Array | None) -> "Standardised":
        """With the columns of each block uncorrelated."""
        z, basis, place = (
            self.z.copy(order="F") if blocks else self.z,
            self.basis.copy(),
            np.cumsum(self.kept) - 1,
        )
        for own in (place[block][self.kept[block]] for block in blocks):
            sizes, directions = np.linalg.eigh(_mean_products(z[:, own], counts))
            root = directions / np.sqrt(np.where(sizes > 1e-9, sizes, 1)) @ directions.T
            z[:, own], basis[:, own] = z[:, own] @ root, basis[:, own] @ root
        return dataclasses.replace(self, z=z, basis=basis)

    def restore(self, gamma: Array, covariance: Array) -> tuple[Array, Array]:
        """Coefficients and covariance on the scale of X, with NaN for dropped columns."""
        params = np.where(self.kept, self.basis @ gamma, np.nan)
        both = np.outer(self.kept, self.kept)
        return params, np.where(both, self.basis @ covariance @ self.basis.T, np.nan)


def _mean_products(z: Array, counts: Array | None) -> Array:
    return z.T @ z / len(z) if counts is None else weighted_gram(z, counts / counts.sum())


def standardise(
    x: Array,
    *,
    counts: Array | None = None,
    drop: Array | None = None,
    keep_aliased: bool = False,
    overwrite: bool = False,
) -> Standardised:
    """Scale the columns, centre them if one is an intercept, and leave out aliased ones.

    Each row is taken ``counts`` times. ``drop`` marks columns to leave out regardless.
    ``keep_aliased`` keeps dependent columns other than constants, for a ridge penalty to share the
    effect among them.
    """
    n, p = x.shape
    mean = np.average(x, axis=0, weights=counts)
    z = np.asfortranarray(x, float) if overwrite else np.array(x, float, order="F")
    z -= mean
    squares = np.einsum("ij,ij->j", z, z) / n if counts is None else counts @ z**2 / counts.sum()
    spread = np.sqrt(squares)
    constant = spread <= 1e-13 * np.abs(mean)
    allowed = np.ones(p, bool) if drop is None else ~drop
    intercept = np.flatnonzero(constant & (mean != 0) & allowed)[:1]
    scale = np.where(constant, np.where(mean != 0, mean, 1.0), spread)
    basis = np.diag(1 / scale)
    if len(intercept):
        z /= scale
        z[:, constant] = 0.0
        z[:, intercept] = 1.0
        basis[intercept] = -mean / scale / mean[intercept]
        basis[intercept, intercept] = 1 / mean[intercept]
    else:
        z += mean
        z /= scale
    gram = _mean_products(z, counts)
    independent = np.zeros(p, bool)
    independent[allowed] = independent_columns(gram[np.ix_(allowed, allowed)])
    inverse = inverse_positive(gram[np.ix_(independent, independent)])
    inflation = np.full(p, np.inf)
    inflation[independent] = np.diag(inverse)
    kept = independent | (keep_aliased & allowed & ~constant)
    aliased = ~kept & allowed
    null = basis[:, aliased] - basis[:, independent] @ inverse @ gram[np.ix_(independent, aliased)]
    return Standardised(
        z if kept.all() else z[:, kept], basis[:, kept], kept, ~constant[kept], null, inflation
    )


def column_scales(x: Array) -> tuple[Array, Array]:
    """The mean and the inverse sd of each column's finite values. A constant gets a scale of 0."""
    finite = np.isfinite(x)
    counts = np.maximum(finite.sum(axis=0), 1)
    centres = np.where(finite, x, 0).sum(axis=0) / counts
    spread = np.sqrt((np.where(finite, x - centres, 0) ** 2).sum(axis=0) / counts)
    varies = spread > 1e-13 * np.abs(centres)
    return centres, varies / np.where(varies, spread, 1)


def some_rows(n: int, limit: int) -> Array | slice:
    """All rows, or a fixed sample of them. Every k-th would miss what recurs every k rows."""
    return slice(None) if n <= limit else np.sort(np.random.default_rng(0).choice(n, limit, False))


def in_proportion(counts: Array | None, limit: int = 2_000_000) -> Array | slice:
    """Each row as often as it counts, or about in that proportion if they exceed a limit.

    Every row stays, so that no level is lost. The limit rises for those to be at most a tenth.
    """
    if counts is None:
        return slice(None)
    times = np.ceil(counts * min(max(limit, 10 * len(counts)) / counts.sum(), 1))
    return np.repeat(np.arange(len(counts)), times.astype(np.intp))


def weighted_quantiles(values: Array, weights: Array, shares: Sequence[float]) -> Array:
    """Each is midway between two values where those split the weight exactly so."""
    order = np.argsort(values)
    below = np.cumsum(weights[order]) / weights.sum()
    return values[order[np.searchsorted(below, np.add.outer(shares, [-1e-11, 1e-11]))]].mean(axis=1)


def at_least(cov: Array, floor: Array) -> Array:
    """A covariance, raised to another in every direction where it is below it."""
    if not np.isfinite(cov).all():
        return cov
    ratios, directions = linalg.eigh(cov, floor)
    back = floor @ directions
    return back * np.maximum(ratios, 1) @ back.T
