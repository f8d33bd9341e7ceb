"""What a random intercept and matched sets share: each group's likelihood is one integral."""

from abc import abstractmethod
from dataclasses import dataclass, field

import numpy as np

from misslogit.arrays import Array
from misslogit.numerics.newton import Evaluated, Maximum, maximise_each
from misslogit.outcome.groups import Groups
from misslogit.outcome.model import OutcomeModel


@dataclass(frozen=True, eq=False)
class Grouped(OutcomeModel):
    """Rows in independent groups."""

    groups: Groups = field(kw_only=True)

    @abstractmethod
    def evaluate_block(self, z: Array, point: Array) -> Evaluated:
        """``evaluate``, for rows that are few enough to be held at every node at once."""

    def evaluate(self, z: Array, point: Array) -> Evaluated:
        parts = [
            self.take(rows, groups).evaluate_block(z[rows].astype(float, copy=False), point)
            for rows, groups in self.groups.blocks
        ]
        return Evaluated(*(np.sum(terms, axis=0) for terms in zip(*parts, strict=True)))

    def at_intercepts(self, eta: Array, intercepts: Array) -> tuple[Array, Array, Array]:
        """The rows × k weighted derivatives of the family, from groups × k intercepts."""
        shifted = eta[:, None] + intercepts.take(self.groups.codes, axis=0)
        logs, scores, curvatures = self.family.derivatives(shifted, self.y[:, None])
        if self.weights is None:
            return logs, scores, curvatures
        weights = self.weights[:, None]
        return weights * logs, weights * scores, weights * curvatures

    def modes(self, eta: Array, scale: float, precision: float, tol: float) -> Maximum:
        """For each group, the u that maximises Σᵢ ℓᵢ(ηᵢ + scale · u) − precision · u² / 2."""

        def evaluate(u: Array) -> Evaluated:
            terms = self.at_intercepts(eta, scale * u)
            logs, scores, curvatures = (self.groups.sums(term[:, 0]) for term in terms)
            return Evaluated(
                logs - precision * u[:, 0] ** 2 / 2,
                scale * scores[:, None] - precision * u,
                scale**2 * curvatures[:, None, None] + precision,
            )

        return maximise_each(evaluate, np.zeros((self.groups.count, 1)), tol=tol)
