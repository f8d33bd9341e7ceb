"""The parameters of the covariate model that the information must cover besides γ.

These are the logits of the incomplete categoricals, and the natural parameters of the Gaussian.
Write w = (z, x). The Gaussian's sufficient statistics are then the products wᵢwⱼ with j in x.
If no categorical is incomplete, the complete numbers count as regressors like z: their own law
factors out of the likelihood.
"""

from collections.abc import Callable
from functools import cached_property

import numpy as np

from misslogit.arrays import Array
from misslogit.joint.covariates import Parameters, Prior, level_probabilities
from misslogit.joint.problem import Problem
from misslogit.joint.space import Rows, Space
from misslogit.numerics.linear import inverse_positive
from misslogit.storage.records import record


@record("joint_nuisance")
class Nuisance:
    space: Space
    first: int  # the first categorical whose logit counts
    free: Array  # marks the x that are responses rather than regressors

    @classmethod
    def of(cls, problem: Problem) -> "Nuisance":
        free = problem.missing[problem.space.continuous] > 0
        first = problem.first_incomplete
        return cls(problem.space, first, free | (first < len(problem.space.discrete)))

    @cached_property
    def responses(self) -> Array:
        """The free x, as a mask over w."""
        return np.append(np.zeros(self.space.q, bool), self.free)

    @cached_property
    def pairs(self) -> tuple[Array, Array]:
        """Positions (i, j) in w of each sufficient statistic. Every j is a response."""
        positions = np.arange(len(self.responses))
        earlier = ~self.responses[:, None] | (positions[:, None] <= positions)
        i, j = np.nonzero(earlier & self.responses)
        return i, j

    @property
    def size(self) -> int:
        logits = sum(own.start * (own.stop - own.start) for own in self.space.dummies[self.first :])
        free = int(self.free.sum())
        return logits + free * (len(self.responses) - free) + free * (free + 1) // 2

    def _regression(self, parameters: Parameters) -> tuple[Array, Array]:
        """Over w: the map to its mean given the regressors, and its covariance given them."""
        width, free = len(self.responses), self.responses
        cov = np.zeros((width, width))
        cov[np.ix_(free, free)] = inverse_positive(
            parameters.precision[np.ix_(self.free, self.free)]
        )
        mean = np.eye(width) + parameters.pull[self.free].T @ cov[free]
        return mean, cov

    def scores(self, w: Array, parameters: Parameters) -> Array:
        """The score of each complete row. Both have a column for each row."""
        scores, z, end = np.empty((self.size, w.shape[1])), w[: self.space.q], 0
        if dummies := self.space.dummies[self.first :]:
            start = dummies[0].start
            residuals = z[start:] - level_probabilities(
                z, parameters.logits, self.space, self.first
            )
            for own in dummies:
                for level in residuals[own.start - start : own.stop - start]:
                    np.multiply(level, z[: own.start], out=scores[end : (end := end + own.start)])
        (i, j), (to_mean, cov) = self.pairs, self._regression(parameters)
        mean = to_mean.T @ w
        scores[end:] = w[i] * w[j] - mean[i] * mean[j] - cov[i, j, None]
        return scores

    def row_scores(self, rows: Rows, parameters: Parameters) -> Array:
        """The same, with a row for each row."""
        return self.scores(np.vstack([rows.z.T, rows.x.T]), parameters).T

    def gaussian_score(self, gram: Array, parameters: Parameters, prior: Prior) -> Array:
        """The sum of the Gaussian's scores and its prior's, from the Gram matrix of w."""
        (to_mean, cov), total = self._regression(parameters), gram + prior.gram
        return (total - to_mean.T @ total @ to_mean - (gram[0, 0] + prior.rows) * cov)[self.pairs]

    def gaussian_information(self, gram: Array, parameters: Parameters, prior: Prior) -> Array:
        """The variance of the statistics given the regressors, summed over the rows."""
        to_mean, cov = self._regression(parameters)
        means = to_mean.T @ (gram + prior.gram) @ to_mean
        outer = means + (gram[0, 0] + prior.rows) / 2 * cov
        return symmetrised(lambda i, k, j, m: outer[i, k] * cov[j, m], *self.pairs)


def symmetrised(entry: Callable[[Array, Array, Array, Array], Array], k: Array, m: Array) -> Array:
    """Cov(wᵢwⱼ, wₖwₘ) for Gaussians, from entry(i, k, j, m) = (μᵢμₖ + ½ Cᵢₖ) Cⱼₘ."""
    i, j = k[:, None], m[:, None]
    return entry(i, k, j, m) + entry(j, m, i, k) + entry(i, m, j, k) + entry(j, k, i, m)
