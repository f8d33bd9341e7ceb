"""The covariance of an estimate from its rows' scores: one class for each way of sampling them.

Throughout, B is the inverse of the information (the bread), and sᵢ is row i's weighted score.
The scores are multiplied by B before they are squared, since nearly collinear columns would lose
every digit the other way round.
"""

import dataclasses
from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import cached_property
from typing import ClassVar, NamedTuple, Self

import numpy as np
from scipy import linalg

from misslogit.arrays import Array
from misslogit.numerics.gaussian import rows_by_group
from misslogit.numerics.linear import row_variances, weighted_gram
from misslogit.runtime.blocks import sum_by
from misslogit.storage.records import record

FEW_CLUSTERS = 30  # below which a robust variance is itself too noisy to go without a warning
_COLLAPSED = 0.02  # of the classical variance, below which a robust one is not to be believed
_LEAST_CLUSTERS = 2.2  # in effect, that a coefficient must rest on


class Scored(NamedTuple):
    """A fit, whose first parameters are those of a regression on z."""

    bread: Array
    scores: Array
    z: Array
    curvature: Array  # of each row's weighted log-likelihood in its linear predictor
    counts: Array | None = None  # outside a survey, how many rows each stands for
    # From rows × sets of factors on the weights and a guess at each set's move, the moves
    # themselves.
    refit: Callable[[Array, Array], Array] | None = None


def shared_codes(groups: Array | None) -> Array | None:
    """Codes from 0 for the groups that have rows, or None unless some rows share one."""
    codes = None if groups is None else np.unique(groups, return_inverse=True)[1]
    return codes if codes is not None and codes.max(initial=0) + 1 < len(codes) else None


class Variance(ABC):
    """What holds unless an estimator says otherwise: many rows, each sampled by itself."""

    name: ClassVar[str]  # a result's cov_type
    assumption: ClassVar[str]  # for the summary
    is_robust: ClassVar[bool] = True  # so that the likelihood does not say what the rows are worth
    is_survey: ClassVar[bool] = False
    is_grouped: ClassVar[bool] = False  # whether rows were sampled together
    units: ClassVar[str] = "rows"  # what a bootstrap draws

    @abstractmethod
    def covariance(self, fit: Scored) -> Array: ...

    @abstractmethod
    def sentence(self) -> str:
        """For a paper's methods."""

    def of_total(self, parts: Array) -> Array:
        """The covariance of the sums of rows × k contributions, which sum to about zero."""
        return parts.T @ parts

    def take(self, rows: Array) -> Self:
        return self

    @property
    def rank(self) -> float:
        """The number of constraints that one test can bear."""
        return np.inf

    @property
    def df(self) -> float:
        """Of t and F tests. If it is infinite, they are normal and chi-squared."""
        return np.inf

    def figures(self) -> dict[str, float]:
        """For the head of the summary."""
        return {}

    def collapsed(self, fit: Scored, cov: Array, basis: Array) -> Array:
        """Marks the coefficients, basis @ γ, whose variance cannot be believed."""
        return row_variances(basis, cov) < _COLLAPSED * row_variances(basis, fit.bread)

    def resample(self, n: int, rng: np.random.Generator) -> tuple[Array, Array]:
        """How often each row is in a bootstrap sample, and a factor on its weight."""
        return np.bincount(rng.integers(n, size=n), minlength=n), np.ones(n)


@record("model_based_variance")
class ModelBased(Variance):
    """B."""

    name = "nonrobust"
    assumption = "Standard errors assume independent rows and a correctly specified model."
    is_robust = False

    def covariance(self, fit: Scored) -> Array:
        return fit.bread

    def sentence(self) -> str:
        return ""


@record("robust_variance")
class Robust(Variance):
    """B (Σᵢ sᵢsᵢᵀ) B (White, 1980)."""

    name = "HC0"
    assumption = "Standard errors are robust (HC0), and assume many independent rows."

    def covariance(self, fit: Scored) -> Array:
        counts = np.ones(len(fit.scores)) if fit.counts is None else fit.counts
        return weighted_gram(fit.scores @ fit.bread, 1 / counts)

    def sentence(self) -> str:
        return "Standard errors were robust (sandwich) ones."


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class _Grouped(Variance):
    groups: Array  # of each row, as codes from 0

    is_grouped = True

    def collapsed(self, fit: Scored, cov: Array, basis: Array) -> Array:
        """A cluster that decides a coefficient has a score of zero, whatever its own effect."""
        marked = super().collapsed(fit, cov, basis)
        if (clusters := shared_codes(self.groups)) is not None:
            parts = (fit.z @ (fit.bread @ basis.T)) ** 2 * fit.curvature[:, None]
            shares = sum_by(clusters, parts, clusters.max() + 1)
            marked |= shares.sum(axis=0) ** 2 < _LEAST_CLUSTERS * np.sum(shares**2, axis=0)
        return marked


@record("clustered_variance")
class Clustered(_Grouped):
    """G/(G − 1) · (n − 1)/(n − p) · B (Σ_g s_g s_gᵀ) B, where s_g sums the scores of a cluster.

    With few clusters it is the jackknife's (G − 1)/G · Σ_g d_g d_gᵀ, where d_g is how far the
    estimate moves if cluster g is left out, to one Newton step (Mancl and DeRouen, 2001).
    """

    correction: bool = True
    jackknife_below: int = 0  # clusters
    student_below: float = 0  # clusters, for t and F tests

    name = "cluster"
    assumption = "Standard errors are robust (cluster), and assume many independent clusters."
    units = "clusters"

    @cached_property
    def count(self) -> int:
        return int(self.groups.max(initial=-1)) + 1

    @property
    def _jackknifed(self) -> bool:
        return self.correction and 1 < self.count < self.jackknife_below

    def _summed(self, moves: Array, n: float, p: int) -> Array:
        if self.count < 2:
            return np.full((moves.shape[1],) * 2, np.nan)
        factor = self.count / (self.count - 1) * (n - 1) / max(n - p, 1)
        return (factor if self.correction else 1.0) * moves.T @ moves

    def covariance(self, fit: Scored) -> Array:
        z, count, p = fit.z, self.count, fit.z.shape[1]
        moves = sum_by(self.groups, fit.scores, count) @ fit.bread
        if not self._jackknifed:
            return self._summed(moves, len(z) if fit.counts is None else fit.counts.sum(), p)
        total = weighted_gram(z, fit.curvature) + 1e-9 * np.eye(p)
        for move, rows in zip(moves[:, :p], rows_by_group(self.groups, count), strict=True):
            shares, directions = linalg.eigh(weighted_gram(z[rows], fit.curvature[rows]), total)
            left = np.where(shares < 1 - 1e-6, 1 - shares, np.inf)
            move[:] = directions @ (move @ total @ directions / left)
        return (count - 1) / count * moves.T @ moves

    def of_total(self, parts: Array) -> Array:
        return self._summed(sum_by(self.groups, parts, self.count), len(parts), 1)

    def take(self, rows: Array) -> Self:
        return dataclasses.replace(
            self, groups=np.unique(self.groups[rows], return_inverse=True)[1]
        )

    @property
    def rank(self) -> float:
        return float(max(self.count - 1, 1))

    @property
    def df(self) -> float:
        return self.rank if self.count < self.student_below else np.inf

    def figures(self) -> dict[str, float]:
        return {"Clusters": self.count}

    def sentence(self) -> str:
        correction = ", with a jackknife small-sample correction" * self._jackknifed
        return f"Standard errors allowed for clustering in {self.count:,} clusters{correction}."

    def resample(self, n: int, rng: np.random.Generator) -> tuple[Array, Array]:
        return super().resample(self.count, rng)[0][self.groups], np.ones(n)


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class _InLikelihood(_Grouped):
    """B, of a likelihood whose independent units are groups of rows."""

    name = ModelBased.name
    is_robust = False

    @cached_property
    def _clustered(self) -> Clustered:
        return Clustered(np.unique(self.groups, return_inverse=True)[1])

    @property
    def count(self) -> int:
        return self._clustered.count

    def covariance(self, fit: Scored) -> Array:
        return fit.bread

    def sentence(self) -> str:
        return ""

    def of_total(self, parts: Array) -> Array:
        """A single group cannot show how groups vary, so its covariates are taken as given."""
        return self._clustered.of_total(parts) if self.count > 1 else 0 * parts.T @ parts

    def take(self, rows: Array) -> Self:
        return dataclasses.replace(self, groups=self.groups[rows])

    def resample(self, n: int, rng: np.random.Generator) -> tuple[Array, Array]:
        return self._clustered.resample(n, rng)


@record("random_intercept_variance")
class WithRandomIntercept(_InLikelihood):
    """With few clusters their variance is uncertain, so tests that rest on it are t and F."""

    assumption = (
        "Standard errors assume independent clusters, whose intercepts are normal and unrelated "
        "to the covariates, and a correctly specified model."
    )
    units = "clusters"

    @property
    def rank(self) -> float:
        return self._clustered.rank if self.count < FEW_CLUSTERS else np.inf

    df = rank

    def figures(self) -> dict[str, float]:
        return {"Clusters": self.count}


@record("matched_variance")
class WithinSets(_InLikelihood):
    assumption = "Standard errors assume independent sets and a correctly specified model."
    units = "matched sets"


@record("unsaved_clusters")
class UnsavedClusters(Robust):
    """Of a clustered fit in a file of version 1, which holds the covariance but no clusters."""

    name = Clustered.name
    assumption = Clustered.assumption

    def sentence(self) -> str:
        return "Standard errors allowed for clustering."


@record("linearised_variance")
class Linearised(_Grouped):
    """B (Σₕ (1 − fₕ) nₕ/(nₕ − 1) Σᵤ (sᵤ − s̄ₕ)(sᵤ − s̄ₕ)ᵀ) B (Binder, 1983).

    sᵤ sums the scores of a primary unit. Stratum h has nₕ of them, with or without a row in the
    fit, which are the share fₕ of its population's. A lone unit is centred at zero.
    """

    strata: Array  # of each unit
    fractions: Array

    name = "survey"
    assumption = (
        "Estimates are weighted, and standard errors are linearised under the survey's design."
    )
    is_survey = True
    units = "the survey's units within strata"

    def covariance(self, fit: Scored) -> Array:
        return self.of_total(fit.scores @ fit.bread)

    def of_total(self, parts: Array) -> Array:
        totals, sizes = sum_by(self.groups, parts, len(self.strata)), np.bincount(self.strata)
        means = sum_by(self.strata, totals, len(sizes)) * ((sizes > 1) / sizes)[:, None]
        scales = (1 - self.fractions) * sizes / np.maximum(sizes - 1, 1)
        return weighted_gram(totals - means[self.strata], scales[self.strata])

    def take(self, rows: Array) -> Self:
        return dataclasses.replace(self, groups=self.groups[rows])

    @cached_property
    def _counts(self) -> tuple[int, int]:
        """The units and the strata that have a row."""
        units = np.unique(self.groups)
        return len(units), len(np.unique(self.strata[units]))

    @property
    def rank(self) -> float:
        return float(max(self._counts[0] - self._counts[1], 1))

    df = rank

    def figures(self) -> dict[str, float]:
        return {"Units": self._counts[0], "Strata": self._counts[1], "Design df": self.df}

    def sentence(self) -> str:
        units, strata = self._counts
        layout = f"{units:,} primary sampling units"
        if shared_codes(self.groups) is None:
            layout = "each observation sampled by itself"
        layout += f" in {strata:,} strata" * (strata > 1)
        return (
            "Estimates were weighted, and standard errors allowed for the survey's design "
            f"({layout}; {self.df:,.0f} degrees of freedom) by Taylor linearisation."
        )

    def resample(self, n: int, rng: np.random.Generator) -> tuple[Array, Array]:
        """A stratum of n units gives n − 1 (Rao and Wu, 1988).

        Otherwise, with two units, the resamples would vary half as much as samples do.
        """
        sizes = np.bincount(self.strata)
        drawn = np.maximum(sizes - 1, 1) * (sizes > 0)
        starts = np.repeat(np.cumsum(sizes) - sizes, drawn)
        places = starts + rng.integers(np.repeat(sizes, drawn))
        times = np.bincount(np.argsort(self.strata, kind="stable")[places], None, len(self.strata))
        return times[self.groups], (sizes[self.strata] / drawn[self.strata])[self.groups]


MODEL_BASED = ModelBased()
