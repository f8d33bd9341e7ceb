"""The splines, polynomials and factors that R users write, with R's columns.

The classes are stateful transforms: patsy shows them the training values, then calls ``transform``.
"""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from numbers import Integral
from typing import Any, cast

import numpy as np
import patsy
from numpy.typing import ArrayLike
from scipy import interpolate

from misslogit.arrays import Array
from misslogit.numerics.splines import natural_basis


def natural_knots(
    x: Array,
    df: int | None = None,
    knots: ArrayLike | None = None,
    intercept: bool = False,
    boundary_knots: ArrayLike | None = None,
) -> Array:
    """Where R's ``ns`` puts its knots, the two outer ones included."""
    low, high = (x.min(), x.max()) if boundary_knots is None else np.sort(boundary_knots)
    if knots is None:
        count = 0 if df is None else df - 1 - intercept
        if count < 0:
            raise ValueError(f"df must be at least {1 + intercept}")
        knots = np.quantile(x[(x >= low) & (x <= high)], np.linspace(0, 1, count + 2)[1:-1])
    inner = np.sort(np.atleast_1d(knots))
    if len(inner) and not low < inner[0] <= inner[-1] < high:
        raise ValueError("a knot falls on the smallest or largest value; lower df, or give knots=")
    return np.array([low, *inner, high], float)


def restricted_knots(x: Array, parms: ArrayLike = 5) -> Array:
    """Where rms's ``rcs`` puts its knots: at Harrell's quantiles, and inside any heap at an end."""
    if np.size(parms) > 1:
        return np.unique(np.asarray(parms, float))
    count = int(np.ravel(parms)[0])
    values, counts = np.unique(x, return_counts=True)
    if len(values) - 2 <= count:
        return values[1:-1]
    outer = 0.1 if count <= 3 else 0.05 if count <= 6 else 0.025
    heaps = counts >= 0.05 * len(x)
    fixed = [values[k] for k, end in ((1, 0), (-2, -1)) if heaps[end] and not heaps[1:-1].any()]
    low, high = (
        values[k] if values[k] in fixed else far for k, far in ((1, -np.inf), (-2, np.inf))
    )
    rest, free = np.sort(x[(x > low) & (x < high)]), count - len(fixed)
    knots = np.quantile(rest, np.linspace(0.5 if free <= 2 else outer, 1 - outer, max(free, 0)))
    if len(rest) < 100 and free > 1:
        knots[0] = knots[0] if np.isfinite(low) else rest[4]
        knots[-1] = knots[-1] if np.isfinite(high) else rest[-5]
    return np.unique([*fixed, *knots])


class Learnt:
    pieces: tuple[Array, int]  # the knots, and the degree of the polynomials between them

    def memorize_chunk(self, x: ArrayLike, *args: Any, **options: Any) -> None:
        self.learn(np.asarray(x, float), *args, **options)

    def memorize_finish(self) -> None:
        pass

    def learn(self, *args: Any, **options: Any) -> None:
        raise NotImplementedError

    def columns(self, x: Array) -> Array:
        raise NotImplementedError

    def transform(self, x: ArrayLike, *args: object, **options: object) -> Array:
        return self.columns(np.asarray(x, float))


class NaturalSpline(Learnt):
    """``ns``: the B-splines whose second derivative is zero at both ends, straight beyond them."""

    def learn(
        self,
        x: Array,
        df: int | None = None,
        knots: ArrayLike | None = None,
        intercept: bool = False,
        boundary_knots: ArrayLike | None = None,
    ) -> None:
        found = natural_knots(x, df, knots, intercept, boundary_knots)
        self.pieces = np.unique(found), 3
        padded, self._ends = np.pad(found, 3, "edge"), found[[0, -1]]
        basis = np.eye(len(padded) - 4)[:, 0 if intercept else 1 :]
        bends = interpolate.BSpline(padded, basis, 3)(self._ends, 2)
        self._spline = interpolate.BSpline(
            padded, basis @ np.linalg.qr(bends.T, "complete")[0][:, 2:], 3
        )

    def columns(self, x: Array) -> Array:
        inside = np.clip(x, *self._ends)
        return (
            self._spline(inside)
            + (x - inside)[:, None] * self._spline(self._ends, 1)[(x > inside).astype(int)]
        )


class RestrictedSpline(Learnt):
    """``rcs``: the variable itself, and Harrell's restricted cubics."""

    def learn(self, x: Array, parms: ArrayLike = 5) -> None:
        self._knots = restricted_knots(x, parms)
        self.pieces = self._knots, 3
        if len(self._knots) < 3:
            raise ValueError("it needs three distinct knots; give them as a list, or use C()")

    def columns(self, x: Array) -> Array:
        return np.column_stack([x, natural_basis(x, self._knots)])


class Polynomial(Learnt):
    """``poly``: powers that are orthonormal over the training values, unless ``raw``."""

    _degree: int
    _centre: float
    _scale: float
    _mix: Array

    def learn(self, x: Array, degree: int = 1, raw: bool = False) -> None:
        if not isinstance(degree, Integral) or not 1 <= degree < len(np.unique(x)):
            raise ValueError(
                "its degree must be a whole number below the number of distinct values"
            )
        self._degree, self._centre, self._scale = int(degree), 0.0, 1.0
        self._mix, self.pieces = np.eye(degree + 1), (np.empty(0), int(degree))
        if not raw:
            self._centre, self._scale = float(x.mean()), float(x.std())
            triangle = np.linalg.qr(self._powers(x), "r")
            self._mix = np.linalg.inv(triangle) * np.sign(np.diag(triangle))

    def _powers(self, x: Array) -> Array:
        return np.vander((x - self._centre) / self._scale, self._degree + 1, increasing=True)

    def columns(self, x: Array) -> Array:
        return self._powers(x) @ self._mix[:, 1:]


@dataclass(frozen=True)
class Reference:
    """Treatment contrasts against a level that is named as in ``relevel``, or counted from 1."""

    ref: Hashable

    def _treatment(self, levels: Sequence[Hashable]) -> patsy.Treatment:
        named = [level for level in levels if str(level) == str(self.ref)]
        counted = isinstance(self.ref, int) and 1 <= self.ref <= len(levels)
        return patsy.Treatment(
            named[0] if named else levels[cast(int, self.ref) - 1] if counted else str(self.ref)
        )

    def code_with_intercept(self, levels: Sequence[Hashable]) -> patsy.ContrastMatrix:
        return self._treatment(levels).code_with_intercept(levels)

    def code_without_intercept(self, levels: Sequence[Hashable]) -> patsy.ContrastMatrix:
        return self._treatment(levels).code_without_intercept(levels)


R_TERMS: dict[str, object] = {
    "ns": patsy.stateful_transform(NaturalSpline),
    "rcs": patsy.stateful_transform(RestrictedSpline),
    "poly": patsy.stateful_transform(Polynomial),
    "_relevel": Reference,
}
