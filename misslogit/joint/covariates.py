"""The model of the covariates, and its estimation from complete-data statistics."""

import itertools
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from misslogit.arrays import Array
from misslogit.joint.space import Space
from misslogit.numerics.linear import independent_columns, inverse_positive, solve_positive
from misslogit.numerics.regression.multinomial import fit_multinomial, weak_prior_sd
from misslogit.storage.records import record

_SPARE_ROWS = 5
_MAX_LOG_ODDS = 80.0  # whose exponential fits in single precision
_MEAN_RIDGE = 0.25  # for each pseudo-row of the prior


@record("joint_parameters")
class Parameters:
    """All the parameters of the joint model."""

    gamma: Array
    logits: Array  # q × q: z @ logits gives each dummy's log odds, from earlier categoricals
    coefs: Array  # q × k: z @ coefs is the mean of x
    cov: Array  # k × k

    @cached_property
    def precision(self) -> Array:
        return inverse_positive(self.cov)

    @cached_property
    def residual(self) -> Array:
        """k × (q + k): takes (z, x) to x less its mean."""
        return np.hstack([-self.coefs.T, np.eye(len(self.cov))])

    @cached_property
    def pull(self) -> Array:
        """Takes (z, x) to the gradient in x of the log density."""
        return -self.precision @ self.residual

    def distances(self, w: Array) -> Array:
        """The squared Mahalanobis distance of each column (z, x) from its mean."""
        return -np.einsum("ij,ij->j", self.residual @ w, self.pull @ w)


def _logit_terms(z: Array, logits: Array, space: Space, first: int) -> tuple[Array, Array, Array]:
    """From the ``first`` categorical on: η and exp η by dummy, and 1 + Σ exp η by variable.

    Here and below, z has a column for each row of the data, and sets the precision.
    """
    start = space.dummies[first].start
    eta = logits[:, start:].T.astype(z.dtype) @ z
    odds = np.exp(np.minimum(eta, _MAX_LOG_ODDS, out=eta))
    return eta, odds, 1 + space.members[first:, start:] @ odds


def log_probabilities(z: Array, logits: Array, space: Space, first: int = 0) -> Array:
    """The log probability of each categorical from the ``first`` on, given the earlier."""
    if first >= len(space.dummies):
        return z[:0]
    start = space.dummies[first].start
    eta, _, normalisers = _logit_terms(z, logits, space, first)
    eta *= z[start:]
    return space.members[first:, start:] @ eta - np.log(normalisers)


def level_probabilities(z: Array, logits: Array, space: Space, first: int) -> Array:
    """The probability of each dummy from the ``first`` categorical on, given the earlier."""
    _, odds, normalisers = _logit_terms(z, logits, space, first)
    odds /= np.repeat(normalisers, [own.stop - own.start for own in space.dummies[first:]], axis=0)
    return odds


@dataclass(frozen=True)
class Prior:
    """Normal priors on the logits, and a conjugate one on the Gaussian.

    A model is ``crowded`` if the logits of its incomplete categoricals have more coefficients than
    there are rows. Under the usual prior they then fit every row, and so confirm whatever values
    were drawn: the likelihood has a maximum for each of many completions. So the predictors of
    each variable share the prior variance that one would have alone.
    """

    space: Space
    rows: float  # the Gaussian's prior is worth this many rows of independent standard variables
    crowded: bool

    @classmethod
    def choose(cls, space: Space, gram: Array, missing: Array, n: int) -> "Prior":
        """The Gaussian has none if the complete rows span every direction, which bounds it.

        ``gram`` is their unweighted Gram matrix of (z, x), and ``missing`` counts gaps by variable.
        """
        regular = gram[0, 0] >= len(gram) + _SPARE_ROWS and independent_columns(gram, 1e-6).all()
        incomplete = itertools.compress(space.dummies, missing[space.discrete])
        crowded = sum(own.start * (own.stop - own.start) for own in incomplete) > n
        return cls(space, 0.0 if regular or not len(space.continuous) else 1.0, crowded)

    @cached_property
    def logit_precisions(self) -> Array:
        """Laid out like the logits."""
        precisions = np.zeros((self.space.q,) * 2)
        for earlier, own in enumerate(self.space.dummies):
            precisions[: own.start, own] = weak_prior_sd(own.start)[:, None] ** -2
            precisions[1:, own] *= earlier if self.crowded else 1
        return precisions

    def fit_logits(self, z: Array, weights: Array) -> Array:
        """The sequence of multinomial logits, for complete dummies."""
        logits = np.zeros((z.shape[1],) * 2)
        for own in self.space.dummies:
            start = np.zeros((own.start, own.stop - own.start))
            counts = z[:, own].sum(axis=0)
            start[0] = np.log((counts + 0.5) / (len(z) - counts.sum() + 0.5))
            precision = self.logit_precisions[: own.start, own.start]
            logits[: own.start, own] = fit_multinomial(
                z[:, : own.start], z[:, own], weights, precision, 0 * start, start, tol=1e-5
            )
        return logits

    @cached_property
    def gram(self) -> Array:
        """What the prior adds to the Gram matrix of (z, x)."""
        space = self.space
        ridge = _MEAN_RIDGE * (len(space.dummies) if self.crowded else 1)
        gram = np.diag([0.0] + [ridge] * (space.q - 1) + [1.0] * len(space.continuous))
        for own in space.dummies:  # levels shrink toward their mean, and not toward the first
            gram[own, own] -= ridge / (own.stop - own.start + 1)
        return self.rows * gram

    def maximise(self, gram: Array) -> tuple[Array, Array]:
        """The mean's coefficients and the covariance, from the expected Gram matrix of (z, x)."""
        total, q = gram + self.gram, self.space.q
        coefs = solve_positive(total[:q, :q], total[:q, q:])
        scatter = total[q:, q:] - total[q:, :q] @ coefs
        return coefs, (scatter + scatter.T) / (2 * (gram[0, 0] + self.rows))

    def log_density(self, parameters: Parameters) -> float:
        spread = -np.sum(parameters.residual @ self.gram * parameters.pull)
        return float(self.rows * np.linalg.slogdet(parameters.precision)[1] - spread) / 2
