"""The standard deviation of a random intercept, in one fit or in several."""

from collections.abc import Sequence
from typing import Self

import numpy as np

from misslogit.arrays import Array
from misslogit.storage.records import fields_of, record


@record("spread")
class Spread:
    """Each array has the fits first."""

    sds: Array
    covs: Array  # of the sd with each coefficient, and then with itself. They are zero where it is
    square_variances: Array  # the sampling variance of sd², which is not
    noises: Array  # the variance with which a typical cluster's own rows would give its effect
    # A root of the part of the coefficients' covariance that comparisons within clusters give, and
    # the clusters less the coefficients that rest on them. Files before version 4 lack both.
    within_roots: Array | None = None
    between_dfs: Array | None = None

    @classmethod
    def single(cls, **of_one_fit: Array | float) -> Self:
        return cls(**{name: np.array([value]) for name, value in of_one_fit.items()})

    @classmethod
    def of(cls, spreads: Sequence["Spread | None"]) -> Self | None:
        fields = [fields_of(spread) for spread in spreads if spread]
        names = fields[0] if fields else {}
        joined = {name: np.concatenate([np.array(f[name]) for f in fields]) for name in names}
        return cls(**joined) if fields else None

    @property
    def within_covs(self) -> Array | float:
        roots = self.within_roots
        return 0.0 if roots is None else roots @ roots.swapaxes(1, 2)

    def joint_covs(self, covs: Array) -> Array:
        """Each fit's covariance of the coefficients, with the sd added after them."""
        joint = np.pad(covs, ((0, 0), (0, 1), (0, 1)))
        joint[:, -1] = joint[:, :, -1] = self.covs
        return joint

    def stabilised(self) -> tuple[Array, Array]:
        """log(sd² + noise) in each fit, and its variance.

        As for the mean square of an analysis of variance, that log is nearly normal, with the same
        variance whatever the sd. Unlike log sd, it is finite at zero.
        """
        totals = self.sds**2 + self.noises.mean()
        return np.log(totals), self.square_variances / totals**2

    def restored(self, logs: Array) -> Array:
        squares = np.exp(logs) - self.noises.mean()
        return np.sqrt(np.where(squares > 1e-12 * self.noises.mean(), squares, 0.0))
