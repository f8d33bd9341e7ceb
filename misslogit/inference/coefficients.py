"""A coefficient vector from one or more fits, and linear hypotheses about it."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
import patsy

from misslogit.arrays import Array
from misslogit.data.reading.frames import suggestion
from misslogit.exceptions import OptionError
from misslogit.inference.estimates import Estimates, HypothesisTest
from misslogit.inference.rules import Quantities, Rule
from misslogit.numerics.linear import covariance_root, independent_columns
from misslogit.numerics.variance.rubin import Rubin, total_covariance
from misslogit.outcome.spread import Spread
from misslogit.rendering.text import listing


@dataclass(frozen=True, eq=False)
class Coefficients:
    """The coefficients and covariance of each of m fits. An aliased coefficient is NaN."""

    labels: pd.Index
    all_params: Array
    all_covs: Array
    rule: Rule
    known_roots: Array | None = None
    spread: Spread | None = None

    @cached_property
    def roots(self) -> Array:
        """For each fit, R with RRᵀ the covariance of the coefficients and then of any sd.

        The variance of a contrast g is taken as |gR|². If a column is far from zero, gᵀVg would be
        a difference of huge numbers.
        """
        if self.known_roots is not None:
            return self.known_roots
        covs = np.nan_to_num(self.all_covs)
        joint = covs if self.spread is None else self.spread.joint_covs(covs)
        return np.array([covariance_root(cov) for cov in joint])

    @cached_property
    def _within_roots(self) -> Array:
        if self.spread is None or self.spread.within_roots is None:
            return np.zeros((*self.all_params.shape, 0))
        return self.spread.within_roots

    def deviations(self, k: int, gradients: Array) -> tuple[Array, Array]:
        """Roots of the covariance of some quantities in one fit, and of its part within clusters.

        ``gradients`` has a row for each, in the coefficients and perhaps then in the sd.
        """
        within = gradients[:, : len(self.labels)] @ self._within_roots[k]
        return gradients @ self.roots[k, : gradients.shape[1]], within

    def variances(self, k: int, gradients: Array) -> Array:
        """The 2 × rows diagonals of those two covariances."""
        return np.array([np.sum(root**2, axis=1) for root in self.deviations(k, gradients)])

    @property
    def _quantities(self) -> Quantities:
        within = 0.0 if self.spread is None else self.spread.within_covs
        return Quantities(self.all_params, self.all_covs, within)

    @cached_property
    def estimates(self) -> Estimates:
        return self.rule.estimates(self.labels, self._quantities)

    @property
    def params(self) -> Array:
        return self.estimates.values

    @cached_property
    def cov(self) -> Array:
        return total_covariance(self.all_params, self.all_covs)

    @property
    def rubin(self) -> Rubin:
        return self.rule.rubin(self._quantities)

    @property
    def rank(self) -> int:
        return int(np.isfinite(self.params).sum())

    def _by_label(self, r: object) -> object:
        """A Series or a frame as a matrix. Coefficients that it does not name get zeros."""
        if isinstance(r, list) and r and all(isinstance(row, pd.Series) for row in r):
            r = pd.DataFrame(r).fillna(0)
        r = r.to_frame().T if isinstance(r, pd.Series) else r
        if not isinstance(r, pd.DataFrame):
            return r
        if (
            r.columns.equals(pd.RangeIndex(len(self.labels)))
            and not r.columns.isin(self.labels).all()
        ):
            return r.to_numpy()
        if len(unknown := r.columns[~r.columns.isin(self.labels)]):
            hint = suggestion(str(unknown[0]), self.labels)
            raise OptionError(
                f"The hypothesis names {unknown[0]!r}, which is no coefficient. {hint}"
            )
        return r.reindex(columns=self.labels, fill_value=0).to_numpy(float)

    def constraints(self, r_matrix: object) -> tuple[Array, Array]:
        """R and q of a hypothesis Rβ = q, as the caller wrote it."""
        names = [str(label) for label in self.labels]
        if isinstance(r_matrix, tuple) and len(r_matrix) == 2:
            r, q = r_matrix
            if (
                isinstance(r, pd.DataFrame)
                and isinstance(q, pd.Series)
                and set(q.index) == set(r.index)
            ):
                q = q[r.index]
            r_matrix = self._by_label(r), q
        else:
            r_matrix = self._by_label(r_matrix)
        try:
            constraint = patsy.DesignInfo(names).linear_constraint(r_matrix)
        except (patsy.PatsyError, ValueError) as error:
            raise OptionError(
                f"The hypothesis cannot be read: {error}\nThe coefficients are {listing(names)}."
            ) from None
        if not constraint.coefs.any(axis=1).all():
            raise OptionError("A row of the hypothesis is all zeros, and so tests nothing.")
        aliased = np.isnan(self.params) & constraint.coefs.any(axis=0)
        if aliased.any():
            raise OptionError(
                f"The hypothesis involves {listing(np.array(names)[aliased])}, which is aliased "
                "and has no estimate."
            )
        return constraint.coefs, constraint.constants.ravel()

    def _contrasts(self, r: Array, jointly: bool = True) -> Quantities:
        used = r != 0
        pairs = np.outer(*[used.any(axis=0)] * 2) if jointly else used.T @ used
        if (
            pairs
            & np.isnan(self.cov)
            & ~np.eye(len(pairs), dtype=bool)
            & np.isfinite(np.add.outer(*[np.diag(self.cov)] * 2))
        ).any():
            raise OptionError("This test needs covariances, but pool() was given only variances.")
        roots = zip(*(self.deviations(k, r) for k in range(len(self.all_params))), strict=True)
        covs, within = (np.array([root @ root.T for root in kind]) for kind in roots)
        return Quantities(np.nan_to_num(self.all_params) @ r.T, covs, within)

    def contrast(self, r: Array) -> Estimates:
        """Rβ, row by row."""
        return self.rule.estimates(pd.RangeIndex(len(r)), self._contrasts(r, False))

    def joint_test(self, r: Array, q: Array, name: str = "The hypothesis") -> HypothesisTest:
        """A constraint that the others imply is dropped. No other ever is."""
        scaled = r * np.nan_to_num(self.estimates.errors)
        distinct = independent_columns(scaled @ scaled.T, 1e-13)
        implied = np.linalg.lstsq(scaled[distinct].T, scaled.T, rcond=None)[0].T @ q[distinct]
        if not np.allclose(implied, q, atol=1e-8 * np.abs(q).max()):
            raise OptionError("The constraints of the hypothesis contradict one another.")
        values, covs, within = self._contrasts(r[distinct])
        k, most = values.shape[1], self.rule.constraints
        if k > most or not independent_columns(covs.mean(axis=0), 1e-14).all():
            cause = (
                f"the clusters can bear only {most:g}"
                if k > most
                else "their covariance is singular"
            )
            raise OptionError(
                f"{name} has {k} constraints, but {cause}. Test fewer at once, with wald_test."
            )
        return self.rule.wald(Quantities(values - q[distinct], covs, within))
