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
from misslogit.inference.rules import Rule
from misslogit.numerics.linear import independent_columns
from misslogit.numerics.variance.rubin import Rubin, total_covariance
from misslogit.rendering.text import listing


@dataclass(frozen=True, eq=False)
class Coefficients:
    """The coefficients and covariance of each of m fits. An aliased coefficient is NaN."""

    labels: pd.Index
    all_params: Array
    all_covs: Array
    rule: Rule

    @cached_property
    def estimates(self) -> Estimates:
        return self.rule.estimates(self.labels, self.all_params, self.all_covs)

    @property
    def params(self) -> Array:
        return self.estimates.values

    @cached_property
    def cov(self) -> Array:
        return total_covariance(self.all_params, self.all_covs)

    @property
    def rubin(self) -> Rubin:
        return self.rule.rubin(self.all_params, self.all_covs)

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

    def _contrasts(self, r: Array, jointly: bool = True) -> tuple[Array, Array]:
        used = r != 0
        pairs = np.outer(*[used.any(axis=0)] * 2) if jointly else used.T @ used
        if (
            pairs
            & np.isnan(self.cov)
            & ~np.eye(len(pairs), dtype=bool)
            & np.isfinite(np.add.outer(*[np.diag(self.cov)] * 2))
        ).any():
            raise OptionError("This test needs covariances, but pool() was given only variances.")
        return np.nan_to_num(self.all_params) @ r.T, r @ np.nan_to_num(self.all_covs) @ r.T

    def contrast(self, r: Array) -> Estimates:
        """Rβ, row by row."""
        return self.rule.estimates(pd.RangeIndex(len(r)), *self._contrasts(r, False))

    def joint_test(self, r: Array, q: Array, name: str = "The hypothesis") -> HypothesisTest:
        """A constraint that the others imply is dropped. No other ever is."""
        scaled = r * np.nan_to_num(self.estimates.errors)
        distinct = independent_columns(scaled @ scaled.T, 1e-13)
        implied = np.linalg.lstsq(scaled[distinct].T, scaled.T, rcond=None)[0].T @ q[distinct]
        if not np.allclose(implied, q, atol=1e-8 * np.abs(q).max()):
            raise OptionError("The constraints of the hypothesis contradict one another.")
        values, covs = self._contrasts(r[distinct])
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
        return self.rule.wald(values - q[distinct], covs)
