"""The model of a variable's bins given the other variables: one weighted ridge conditional logit.

    P(bin k | row i) ∝ exp{λₖ + φₖᵀ Γ ψᵢ + ℓᵢₖ + εᵀ sᵢₖ}

λ holds the baseline log probabilities, φ the basis functions of a bin, and ψ the row's predictors.
The offset ℓ and the score s are those of the analysis model at the bin's candidate, and ε is the
fluctuation. The parameters θ are λ, the slopes of Γ that are in use, row by row, and the
fluctuation along uncorrelated columns. Arrays have the rows last, and are in single precision.
"""

import dataclasses
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any, NamedTuple, cast

import numpy as np

from misslogit.arrays import Array
from misslogit.imputation.compatible import settings
from misslogit.numerics.kernels.imputers import Residuals, bin_residuals
from misslogit.numerics.linear import weighted_gram
from misslogit.runtime.blocks import Blocks

FLUCTUATION = 3 * len(settings.Role)  # its kind, after those of the slopes
_ROUNDING = 1e-5  # of a Hessian's diagonal, which is added to it for single precision


class Scores(NamedTuple):
    """Each candidate's score, without an array of columns × bins × rows.

    Part a adds ``functions[function_of[a]] * vectors[a]`` to the column ``column_of[a]``.
    """

    functions: Array  # functions × bins × rows
    vectors: Array  # parts × rows
    function_of: Array
    column_of: Array

    def along(self, fluctuation: Array) -> Array:
        """εᵀs, as bins × rows."""
        marks = self.function_of == np.arange(len(self.functions))[:, None]
        coefs = (marks * fluctuation[self.column_of]).astype(np.float32)
        return np.einsum("fkn,fn->kn", self.functions, coefs @ self.vectors)

    def total(self, weights: Array, columns: int) -> Array:
        """The sum of the scores, under weights of bins × rows."""
        sums = np.einsum("fkn,kn->fn", self.functions, weights) @ self.vectors.T
        parts = sums[self.function_of, np.arange(len(self.vectors))]
        return np.bincount(self.column_of, parts, columns)


class Rows(NamedTuple):
    """A block of rows. Those that a model is fitted to also have their bins and weights."""

    predictors: Array  # the model's columns × rows
    offset: Array | None = None  # bins × rows
    scores: Scores | None = None
    bins: Array | None = None
    weights: Array | None = None


@dataclass(frozen=True, eq=False)
class CovariateModel:
    shapes: Array  # φ, as bins × d
    kinds: Array  # d × all the predictors: the kind of each slope, or -1 if it is held at zero
    whitening: Array  # the analysis model's columns × fluctuations, of which there may be none

    @property
    def is_targeted(self) -> bool:
        return self.whitening.size > 0

    @cached_property
    def columns(self) -> Array:
        """The predictors that any slope uses."""
        return np.flatnonzero((self.kinds >= 0).any(axis=0))

    @cached_property
    def free(self) -> Array:
        """d × those columns: marks the slopes that are parameters."""
        return self.kinds[:, self.columns] >= 0

    def by_parameter(self, base: float, slopes: Array, fluctuation: float) -> Array:
        """A value for each parameter. Those of the slopes broadcast to the shape of ``kinds``."""
        chosen = np.broadcast_to(slopes, self.kinds.shape)[self.kinds >= 0]
        ends = np.full(len(self.shapes), base), np.full(self.whitening.shape[1], fluctuation)
        return np.concatenate([ends[0], chosen, ends[1]])

    def restricted(self, kept: Array) -> "CovariateModel":
        """With only the marked kinds of parameter, and the basis functions that those use."""
        kinds = np.where(kept[self.kinds], self.kinds, -1)
        width = 1 + np.flatnonzero((kinds >= 0).any(axis=1)).max(initial=0)
        whitening = self.whitening if kept[FLUCTUATION] else self.whitening[:, :0]
        return dataclasses.replace(
            self, shapes=self.shapes[:, :width].copy(), kinds=kinds[:width], whitening=whitening
        )

    def _residuals(self, theta: Array, rows: Rows) -> Residuals:
        count, end = len(self.shapes), len(theta) - self.whitening.shape[1]
        gamma, offset = np.zeros(self.free.shape, np.float32), rows.offset
        gamma[self.free] = theta[count:end]
        if rows.scores is not None:
            offset = offset + rows.scores.along(self.whitening @ theta[end:])
        slopes, base = gamma @ rows.predictors, theta[:count].astype(np.float32)
        return bin_residuals(self.shapes, base, slopes, offset, rows.bins, rows.weights)

    def probabilities(self, theta: Array, rows: Rows) -> Array:
        """bins × rows."""
        return self._residuals(theta, Rows(*rows[:3])).by_logit

    def _loss(self, theta: Array, rows: Rows) -> tuple[Any, Array]:
        value, by_logit, by_base, by_slope = self._residuals(theta, rows)
        parts = [by_base, (by_slope @ rows.predictors.T)[self.free]]
        if rows.scores is not None:
            parts.append(rows.scores.total(by_logit, len(self.whitening)) @ self.whitening)
        return np.float64(value), np.concatenate(parts)

    def loss(self, theta: Array, rows: Blocks[Rows]) -> list[Array]:
        """Minus the weighted log-likelihood, and its gradient."""
        return rows.totals(partial(self._loss, theta))

    @cached_property
    def places(self) -> list[Array]:
        """The parameters in each block of the Hessian. A large category has one for each level."""
        count, levels = len(self.shapes), np.arange(len(self.kinds))
        block_of = self.by_parameter(0, levels[:, None], count)
        if len(block_of) <= settings.WHOLE_HESSIAN or count != len(levels):
            return [np.arange(len(block_of))]
        block_of[:count] = levels
        return [np.flatnonzero(block_of == k) for k in np.unique(block_of)]

    def _information(self, theta: Array, rows: Rows) -> list[Array]:
        """The weighted covariance of the features, each a function of the bin times a vector."""
        p, weights, blocks = self.probabilities(theta, rows), cast(Array, rows.weights), []
        functions = np.broadcast_to(self.shapes.T[:, :, None], (len(self.free), *p.shape))
        vectors = [rows.predictors[used] for used in self.free]
        if len(self.places) > 1:
            for used, level in zip(vectors, p, strict=True):
                features = np.vstack([np.ones_like(level), used]).T
                blocks.append(weighted_gram(features, weights * level * (1 - level)))
            functions, vectors = functions[:0], []
        first = len(p) + sum(map(len, vectors))
        if rows.scores is None:
            return blocks or [_covariance(p, weights, functions, vectors)]
        scores = rows.scores
        parts = [scores.function_of == f for f in range(len(scores.functions))]
        vectors += [scores.vectors[part] for part in parts]
        total = _covariance(p, weights, np.concatenate([functions, scores.functions]), vectors)
        whitening = np.vstack([self.whitening[scores.column_of[part]] for part in parts])
        total = np.hstack([total[:, :first], total[:, first:] @ whitening])
        total = np.vstack([total[:first], whitening.T @ total[first:]])
        return [*blocks, total[first:, first:]] if blocks else [total]

    def information(self, theta: Array, rows: Blocks[Rows]) -> list[Array]:
        """The Hessian of the loss, in the blocks of ``places``."""
        blocks = rows.totals(partial(self._information, theta))
        return [block + _ROUNDING * np.diag(np.abs(block.diagonal())) for block in blocks]


def _covariance(p: Array, weights: Array, functions: Array, vectors: list[Array]) -> Array:
    """Σᵢ wᵢ Cov of the bins' indicators, and then of each function times each of its vectors."""
    centred = functions - np.einsum("fkn,kn->fn", functions, p)[:, None]
    ends = np.cumsum([0, len(p), *map(len, vectors)])
    total, weighted = np.zeros((ends[-1], ends[-1])), p * weights
    total[: len(p), : len(p)] = np.diag(weighted.sum(axis=1, dtype=float)) - weighted @ p.T
    for f, vector in enumerate(vectors):
        mine, with_bins = slice(ends[f + 1], ends[f + 2]), centred[f] * weighted
        covariances = np.einsum("kn,fkn->fn", with_bins, centred[: f + 1])
        earlier = [vectors[g] * covariances[g] for g in range(f)]
        total[mine, : mine.start] = vector @ np.vstack([with_bins, *earlier]).T
        total[mine, mine] = weighted_gram(vector.T, np.maximum(covariances[f], 0))
    return np.tril(total) + np.tril(total, -1).T
