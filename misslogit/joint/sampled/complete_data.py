"""Complete-data statistics of a block, averaged over its chains.

The coefficients come in groups: γ, then the logit of each incomplete categorical.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from misslogit.arrays import Array
from misslogit.joint.covariates import Parameters, level_probabilities
from misslogit.joint.problem import Problem
from misslogit.numerics.kernels.rows import products
from misslogit.numerics.regression.multinomial import information
from misslogit.outcome.links import LINKS


@dataclass(frozen=True, eq=False)
class Draws:
    """A block without gaps, in which each row has a column of w for each of its chains."""

    problem: Problem
    rows: Array  # their positions in the data
    w: Array
    sign: Array
    weights: Array  # of a row, shared out among its chains
    offset: Array

    @property
    def chains(self) -> int:
        return len(self.sign) // len(self.rows)

    @cached_property
    def gram(self) -> Array:
        """Of (z, x)."""
        return products(self.w[: self.problem.layout.x.stop], self.weights)

    def _margins(self, parameters: Parameters) -> Array:
        return self.sign * (self.problem.lift @ parameters.gamma @ self.w + self.offset)

    def residuals(self, parameters: Parameters) -> Array:
        """The slope of each outcome's log-likelihood in its linear predictor."""
        return self.sign * LINKS[self.problem.link].rough_slope(self._margins(parameters))

    def scores(self, parameters: Parameters) -> list[Array]:
        """In γ, and in the columns of the logits from the first incomplete categorical on."""
        problem, space, first = self.problem, self.problem.space, self.problem.first_incomplete
        scores = [self.w @ (self.weights * self.residuals(parameters)) @ problem.lift]
        if dummies := space.dummies[first:]:
            z = self.w[: space.q].astype(np.float32)
            residuals = level_probabilities(z, parameters.logits, space, first)
            residuals -= z[dummies[0].start :]
            residuals *= (self.weights / self.weights.max()).astype(np.float32)
            scores.append(-self.weights.max() * (z @ residuals.T).astype(float))
        return scores

    def regression_information(self, parameters: Parameters) -> Array:
        link, lift = LINKS[self.problem.link], self.problem.lift
        curvature = link.log_cdf_derivatives(self._margins(parameters))[2]
        return lift.T @ products(self.w, self.weights * curvature) @ lift

    def informations(self, parameters: Parameters) -> list[Array]:
        space, first = self.problem.space, self.problem.first_incomplete
        groups, z = [self.regression_information(parameters)], self.w[: space.q]
        if dummies := space.dummies[first:]:
            chances, start = (
                level_probabilities(z, parameters.logits, space, first),
                dummies[0].start,
            )
            for own in dummies:
                levels = chances[own.start - start : own.stop - start]
                groups.append(information(z[: own.start].T, levels.T, self.weights))
        return groups


def penalised_scores(problem: Problem, parameters: Parameters, scores: list[Array]) -> list[Array]:
    """The sums of ``Draws.scores``, with the priors' part, by group."""
    groups = [scores[0] - problem.ridge * parameters.gamma]
    if dummies := problem.space.dummies[problem.first_incomplete :]:
        cross = -problem.prior.logit_precisions * parameters.logits
        cross[:, dummies[0].start :] += scores[1]
        groups += [cross[: own.start, own].ravel(order="F") for own in dummies]
    return groups


def prior_precisions(problem: Problem) -> list[Array]:
    """What the priors add to the diagonal of each group's information."""
    dummies = problem.space.dummies[problem.first_incomplete :]
    logits = [problem.prior.logit_precisions[: own.start, own].ravel(order="F") for own in dummies]
    return [problem.ridge, *logits]
