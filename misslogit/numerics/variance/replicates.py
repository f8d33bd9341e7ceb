"""The covariance from a survey's replicate weights."""

import dataclasses
from functools import cached_property
from typing import Self

import numpy as np

from misslogit.arrays import Array
from misslogit.numerics.linear import independent_columns, weighted_gram
from misslogit.numerics.variance.estimators import Clustered, Scored, Variance
from misslogit.storage.records import record

METHODS = {
    "jk1": "the jackknife",
    "jk2": "the paired jackknife",
    "jkn": "the stratified jackknife",
    "brr": "balanced repeated replication",
    "fay": "Fay's balanced repeated replication",
    "bootstrap": "the bootstrap",
    "sdr": "successive difference replication",
}
_CHANGED = 0.2  # a factor this far from one is the design's doing, and not a calibration's
_CERTAIN = 0.1  # of the largest variance of a weight, below which only calibration moves one


def shared_units(factors: Array) -> Array:
    """Codes for the rows that every replicate treats alike, which were sampled together."""
    moves = np.abs(factors - 1).max(axis=1)  # Fay's method may move no weight as far as that
    changed = min(_CHANGED, np.median(moves[moves > 0]) / 2) if moves.any() else _CHANGED
    marks = np.packbits(np.hstack([factors < 1 - changed, factors > 1 + changed]), axis=1)
    return np.unique(np.ascontiguousarray(marks).view(f"V{marks.shape[1]}"), return_inverse=True)[
        1
    ].ravel()


@record("replicated_variance")
class Replicated(Variance):
    """Σᵣ cᵣ (θᵣ − θ̄)(θᵣ − θ̄)ᵀ, where θᵣ is the estimate under the r-th replicate's weights.

    θ̄ is their mean, or with ``mse`` the whole sample's estimate. A regression is fitted again for
    each θᵣ. Any other estimate moves by its first-order change.
    """

    factors: Array  # rows × replicates, on each row's own weight
    scales: Array  # c
    mse: bool
    method: str

    name = "survey"
    assumption = "Estimates are weighted, and standard errors come from the replicate weights."
    is_survey = is_grouped = True
    units = "the units that the replicate weights show"

    def _spread(self, moves: Array) -> Array:
        centre = 0.0 if self.mse else moves[self.scales > 0].mean(axis=0)
        return weighted_gram(moves - centre, self.scales)

    def covariance(self, fit: Scored) -> Array:
        moves = (self.factors.T @ fit.scores - fit.scores.sum(axis=0)) @ fit.bread
        if fit.refit is not None:  # a replicate that is separated keeps its first-order move
            exact = fit.refit(self.factors, moves)
            moves = np.where(np.isnan(exact), moves, exact)
        return self._spread(moves)

    def collapsed(self, fit: Scored, cov: Array, basis: Array) -> Array:
        return Clustered(shared_units(self.factors)).collapsed(fit, cov, basis)

    @property
    def lone_variance(self) -> float:
        """The variance of a typical row's own weight, as a share of its square.

        Every method is scaled to make this about one. Rows that were sampled with certainty have
        none, and are left out.
        """
        variances = (self.factors - 1) ** 2 @ self.scales
        return float(variances[variances >= _CERTAIN * variances.max()].mean())

    def of_total(self, parts: Array) -> Array:
        return self._spread(self.factors.T @ parts - parts.sum(axis=0))

    def take(self, rows: Array) -> Self:
        return dataclasses.replace(self, factors=self.factors[rows])

    @cached_property
    def rank(self) -> float:
        """That of the replicate weights, less one."""
        return float(max(independent_columns(self.factors.T @ self.factors).sum() - 1, 1))

    @property
    def df(self) -> float:
        return self.rank

    def figures(self) -> dict[str, float]:
        return {"Replicates": len(self.scales), "Design df": self.df}

    def sentence(self) -> str:
        return (
            f"Estimates were weighted, and standard errors came from {len(self.scales):,} "
            f"replicate weights, by {METHODS[self.method]} ({self.df:,.0f} degrees of freedom)."
        )

    def resample(self, n: int, rng: np.random.Generator) -> tuple[Array, Array]:
        return Clustered(shared_units(self.factors)).resample(n, rng)
