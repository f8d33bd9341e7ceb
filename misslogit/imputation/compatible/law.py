"""The law of a variable's bins: the odds-ratio model of Chen (2004), tilted along the score.

    p(bin k | row i) ∝ exp(λₖ + φₖᵀ Γ ψᵢ) · p(yᵢ | candidate k; β) · exp(εᵀ sᵢ(k))

φ (bins × d) holds the shapes, ψ the predictors, and s the score. The parameters θ are the base λ,
the slopes of Γ that are in use, and the tilt ε of uncorrelated columns. All but the base fall into
groups, each with a normal prior whose variance is estimated.

θ minimises a weighted deviance, which is convex. Its gradient in ε is Σ wᵢ (E sᵢ − sᵢ), with the
real score sᵢ of each observed row. So at the minimum, the weighted scores match.
"""

from dataclasses import dataclass
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from misslogit.arrays import Array
from misslogit.imputation.compatible.evidence import Evidence
from misslogit.imputation.compatible.minimising import TOLERANCE, Inverse, Loss, minimise
from misslogit.imputation.compatible.priors import FLAT, WIDEST_TILT
from misslogit.imputation.compatible.thinning import rough_rows, telling_chances, thinned
from misslogit.numerics.kernels.imputers import Linear, gather
from misslogit.numerics.linear import weighted_gram
from misslogit.numerics.regression.solvers import mackay
from misslogit.runtime.blocks import Blocks

_FULL_HESSIAN = 500  # parameters, beyond which each level of a category gets a block of its own
_ROUNDING = 1e-5  # added to a Hessian's diagonal, as a share of it, for single precision
_ROUNDS = 8
_UPDATES = 3  # of the variances, in a round
_SETTLED = 0.2  # a change of a variance's log that is too small to follow
# A step that moves a typical row's log odds by the root of this is taken at once: a parabola holds.
_QUADRATIC = 0.01
_LIKELY = 2.0  # twice the Newton decrement, for each parameter, that a bootstrap gives on average
_FAR = 3.0  # a move of a parameter that needs a pass over the rows


class Observed(NamedTuple):
    """A block of the rows that a law is fitted to."""

    predictors: Array  # those that the law uses × these rows
    bins: Array
    weights: Array
    evidence: Evidence = Evidence()


@dataclass(frozen=True, eq=False)
class OddsRatioLaw:
    shapes: Array
    groups: Array  # d × predictors: the group of each slope, or -1 if it is held at zero
    guesses: Array  # of each group's variance
    whitening: Array  # the analysis model's columns × tilts, of which there may be none
    redundancy: Array  # of each predictor, by which its prior weighs more against the rows
    tilt: float = 1.0  # the guess at its variance, as one more group

    @cached_property
    def used(self) -> Array:
        return self.groups >= 0

    @cached_property
    def _slopes(self) -> slice:
        return slice(len(self.shapes), len(self.shapes) + int(self.used.sum()))

    @cached_property
    def group(self) -> Array:
        """Of each parameter after the base."""
        tilts = np.full(self.whitening.shape[1], len(self.guesses))
        return np.append(self.groups[self.used], tilts)

    @cached_property
    def columns(self) -> Array:
        """The predictors that any slope uses."""
        return np.flatnonzero(self.used.any(axis=0))

    @cached_property
    def free(self) -> Array:
        """d × those: marks the slopes that are parameters."""
        return self.used.take(self.columns, axis=1)

    def gathered(self, predictors: Array, rows: Array) -> Array:
        """The predictors of some rows, as the other methods take them."""
        return gather(predictors, self.columns, rows)

    def parts(self, theta: Array) -> tuple[Array, Array, Array]:
        """λ, Γ, and ε on the analysis model's columns."""
        gamma = np.zeros(self.free.shape, np.float32)
        gamma[self.free] = theta[self._slopes]
        return theta[: len(self.shapes)], gamma, self.whitening @ theta[self._slopes.stop :]

    def odds(self, theta: Array, predictors: Array, evidence: Evidence) -> Array:
        """bins × rows, each row up to a constant."""
        base, gamma, tilt = self.parts(theta)
        return evidence.odds(self.shapes, base, Linear(gamma, self.free, predictors), tilt)

    def _deviance(self, base: Array, gamma: Array, tilt: Array, block: Observed) -> list[Array]:
        slopes = Linear(gamma, self.free, block.predictors)
        found = block.evidence.deviance(self.shapes, base, slopes, tilt, block.bins, block.weights)
        by_tilt = found.tilt @ self.whitening
        return [np.concatenate([[found.value], found.base, found.slopes, by_tilt])]

    def loss(self, rows: Blocks[Observed], precision: Array, centre: Array | float) -> Loss:
        """Minus the log posterior."""

        def evaluate(theta: Array) -> tuple[float, Array]:
            (total,) = rows.totals(partial(self._deviance, *self.parts(theta)))
            pull = precision * (theta - centre)
            return total[0] + pull @ (theta - centre) / 2, total[1:] + pull

        return evaluate

    @cached_property
    def places(self) -> list[Array]:
        """The parameters in each block of the Hessian."""
        count, size = len(self.shapes), len(self.shapes) + len(self.group)
        if size <= _FULL_HESSIAN or count != len(self.groups):
            return [np.arange(size)]
        level = np.concatenate([np.arange(count), np.nonzero(self.used)[0]])
        tilts = [np.arange(len(level), size)] if size > len(level) else []
        return [*(np.flatnonzero(level == k) for k in range(count)), *tilts]

    def _information(self, theta: Array, block: Observed) -> list[Array]:
        """Each parameter multiplies a function of the candidate by a vector over the rows."""
        chances = self.odds(theta, block.predictors, block.evidence).astype(np.float32, copy=False)
        chances /= chances.sum(axis=0)
        weights, (shape_of, column_of) = block.weights, np.nonzero(self.free)
        scores, by_level = block.evidence.scores(), len(self.places) > 1
        own = block.predictors
        if by_level:
            ones = np.ones((1, len(weights)), np.float32)
            blocks = [
                weighted_gram(np.vstack([ones, own[used]]).T, weights * p * (1 - p))
                for used, p in zip(self.free, chances, strict=True)
            ]
            if scores is None:
                return blocks
            shape_of = column_of = shape_of[:0]
        shapes = self.shapes.T[: 0 if by_level else None, :, None]
        functions, vectors, function_of = (
            np.broadcast_to(shapes, (len(shapes), *chances.shape)),
            own[column_of],
            shape_of,
        )
        to_theta = np.zeros((0, 0))
        if scores is not None:
            function_of = np.append(function_of, len(functions) + scores.function_of)
            functions = np.concatenate([functions, scores.functions])
            vectors, to_theta = (
                np.vstack([vectors, scores.vectors]),
                self.whitening[scores.column_of],
            )
        centred = functions - np.einsum("fkn,kn->fn", functions, chances)[:, None]
        count, first = len(chances), len(chances) + len(shape_of)
        total = np.zeros((count + len(vectors),) * 2)
        total[:count, :count] = np.diag(chances @ weights) - weighted_gram(chances.T, weights)
        for f in np.unique(function_of):
            mine, later = np.flatnonzero(function_of == f), np.flatnonzero(function_of > f)
            weighted, own = centred[f] * chances * weights, vectors[mine]
            covariances = np.einsum("kn,fkn->fn", weighted, centred[f:])
            total[np.ix_(count + mine, count + mine)] = weighted_gram(own.T, covariances[0])
            others = covariances[function_of[later] - f] * vectors[later]
            rows = np.hstack([own @ weighted.T, own @ others.T])
            columns = np.append(np.arange(count), count + later)
            total[np.ix_(count + mine, columns)], total[np.ix_(columns, count + mine)] = (
                rows,
                rows.T,
            )
        total = np.hstack([total[:, :first], total[:, first:] @ to_theta])
        total = np.vstack([total[:first], to_theta.T @ total[first:]])
        return [*blocks, total[first:, first:]] if by_level else [total]

    def hessian(self, theta: Array, rows: Blocks[Observed]) -> list[Array]:
        blocks = rows.totals(partial(self._information, theta))
        return [block + _ROUNDING * np.diag(np.abs(block.diagonal())) for block in blocks]

    def precision(self, variances: Array) -> Array:
        """Of each parameter's prior."""
        redundancy = np.broadcast_to(self.redundancy, self.groups.shape)[self.used]
        redundancy = np.append(redundancy, np.ones(self.whitening.shape[1]))
        return np.append(np.zeros(len(self.shapes)), redundancy / variances[self.group])

    def first_guess(self, counts: Array) -> "Tuning":
        """From the weight of the rows in each bin."""
        theta = np.append(np.log(counts + 0.1), np.zeros(len(self.group)))
        return Tuning(self, theta, np.append(self.guesses, self.tilt), Inverse([], []))

    def tune(self, rows: Blocks[Observed], sample: Blocks[Observed], start: "Tuning") -> "Tuning":
        """The mode, with the variances by marginal likelihood. A sample gives the Hessian."""
        count, theta, variances = len(self.shapes), start.mode, start.variances
        flat, precision = (np.arange(len(theta)) < count) / FLAT, self.precision(variances)
        for _ in range(_ROUNDS):
            hessian, before, far = self.hessian(theta, sample), theta, False
            inverse = Inverse.of(self.places, hessian, precision + flat)
            theta = minimise(self.loss(rows, precision, 0.0), theta, inverse, TOLERANCE / 5, 8)
            for _ in range(_UPDATES):  # the mode follows the variances without a pass over the rows
                determined = np.maximum(1 - precision * inverse.diagonal, 0)[count:]
                following = mackay(
                    theta[count:], determined, self.group, np.append(self.guesses, self.tilt)
                )
                following[-1] = min(following[-1], WIDEST_TILT)
                if np.abs(np.log(following / variances)).max() < _SETTLED:
                    break
                earlier, variances, precision = precision, following, self.precision(following)
                inverse = Inverse.of(self.places, hessian, precision + flat)
                step = inverse((precision - earlier) * theta)
                if far := np.abs(step).max() > _FAR:
                    break
                theta = theta - step
            moves = ((theta - before)[own] for own in self.places)
            if not far and sum(m @ h @ m for m, h in zip(moves, hessian, strict=True)) < 2 * len(
                theta
            ):
                break
        return Tuning(self, theta, variances, inverse)

    def tune_on(self, rows: Observed, start: "Tuning") -> "Tuning":
        """The same for one block, without an outcome."""
        columns, places = map(np.arange, rows.predictors.shape)
        size = rough_rows(len(start.mode))
        chosen, counts = thinned(
            telling_chances(rows.predictors, columns, places, rows.bins, rows.weights, size)
        )
        sample = Observed(
            rows.predictors[:, chosen], rows.bins[chosen], rows.weights[chosen] * counts
        )
        return self.tune(Blocks.of(rows), Blocks.of(sample), start)


@dataclass(frozen=True, eq=False)
class Tuning:
    """What the pilot has learnt of a law, from which any chain can draw its parameters quickly."""

    law: OddsRatioLaw
    mode: Array
    variances: Array
    inverse: Inverse

    @cached_property
    def _precision(self) -> Array:
        return self.law.precision(self.variances)

    @cached_property
    def _prior_sd(self) -> Array:
        return np.sqrt(np.append(np.zeros(len(self.law.shapes)), self.variances[self.law.group]))

    def draw(
        self, rows: Blocks[Observed], worth: float, rng: np.random.Generator, normal: bool = False
    ) -> Array:
        """The mode under the weights of a bootstrap, and a prior centred on a draw from itself.

        Unlike a draw from the normal approximation, this cannot reverse a perfect prediction, and a
        stale Hessian makes it slower but no less right. ``worth`` is the sum of the weights.

        If the draws are near enough to ``normal``, one that lies where they should is taken after
        a single Newton step.
        """
        centre = self._prior_sd * rng.standard_normal(len(self.mode))
        loss = self.law.loss(rows, self._precision, centre)
        tolerance = max(_LIKELY if normal else TOLERANCE, _QUADRATIC * worth / len(centre))
        return minimise(loss, self.mode, self.inverse, tolerance)
