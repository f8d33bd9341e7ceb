"""Fitting a covariate model: which parameters it needs, their priors, and draws of them.

A slope's *kind* is the order of its basis function and the role of its predictor, and the
fluctuation is one more kind. A kind enters the model only when the data show a need for it. The
slopes of one kind on one variable are a *group*, whose prior variance is estimated by marginal
likelihood, and pulled toward that of its kind.
"""

import dataclasses
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from misslogit.arrays import Array
from misslogit.imputation.compatible import settings
from misslogit.imputation.compatible.covariate_model import FLUCTUATION, CovariateModel, Rows
from misslogit.imputation.compatible.settings import Role
from misslogit.numerics.linear import solve_positive
from misslogit.numerics.quasi_newton import Inverse, minimise
from misslogit.numerics.regression.solvers import student_variances
from misslogit.runtime.blocks import Blocks

# The rows to fit some model to, and a sample that can stand for them in its Hessian.
Source = Callable[[CovariateModel], tuple[Blocks[Rows], Blocks[Rows]]]

_ROUNDS = 10  # of which three or four are usual
_SETTLED = 0.3  # a change of a variance's log that is too small to follow
_VARIANCES = np.geomspace(1e-4, 16, 25)  # that are tried for a kind that is not yet in the model


@dataclass(frozen=True, eq=False)
class Posterior:
    """What the pilot has learnt of a model. The arrays have every parameter that could enter."""

    widest: CovariateModel
    guesses: Array  # at the variance of each kind, or zero if it is not in the model
    owners: Array  # the variable that each parameter's predictor is of
    theta: Array
    variances: Array
    floors: Array  # of the variances
    inverse: Inverse | None = None  # of the penalised Hessian, at the mode

    @classmethod
    def start(
        cls, widest: CovariateModel, counts: Array, owners: Array, floors: Array | float = 0.0
    ) -> "Posterior":
        """From the number of rows in each bin. The other arrays are by predictor."""
        guesses = np.zeros(FLUCTUATION + 1)
        guesses[[Role.STRAIGHT, Role.CONTEXT, Role.MEMBERS]] = (
            settings.MODEST,
            settings.MODEST,
            settings.FREE,
        )
        kinds = widest.by_parameter(-1, widest.kinds, FLUCTUATION)
        theta = np.append(np.log(counts + 0.1), np.zeros(len(kinds) - len(counts)))
        floors = widest.by_parameter(0, np.asarray(floors), 0)
        return cls(
            widest,
            guesses,
            widest.by_parameter(-1, owners, -1),
            theta,
            np.where(kinds < 0, settings.FLAT, np.maximum(guesses[kinds], floors)),
            floors,
        )

    @cached_property
    def _kinds(self) -> Array:
        return self.widest.by_parameter(-1, self.widest.kinds, FLUCTUATION)

    @cached_property
    def _used(self) -> Array:
        return (self._kinds < 0) | (self.guesses[self._kinds] > 0)

    @cached_property
    def model(self) -> CovariateModel:
        return self.widest.restricted(self.guesses > 0)

    @cached_property
    def mode(self) -> Array:
        return self.theta[self._used]

    @cached_property
    def _precision(self) -> Array:
        return 1 / self.variances[self._used]

    @cached_property
    def _prior_sd(self) -> Array:
        return np.sqrt(self.variances[self._used])

    def _mode_under(
        self, rows: Blocks[Rows], start: Array, precision: Array, centre: Array, inverse: Inverse
    ) -> Array:
        """λ has no prior. Its pull toward the start only keeps an empty bin's finite."""
        centre[: len(self.model.shapes)] = start[: len(self.model.shapes)]

        def loss(theta: Array) -> tuple[float, Array]:
            value, gradient = self.model.loss(theta, rows)
            pull = precision * (theta - centre)
            return value + pull @ (theta - centre) / 2, gradient + pull

        determined = len(start) - precision.dot(inverse.diagonal)
        return minimise(loss, start, inverse, settings.TOLERANCE * max(determined, 1))

    def draw(self, rows: Blocks[Rows], rng: np.random.Generator) -> Array:
        """The mode under the rows' bootstrap weights, and a prior centred on a draw from itself.

        The weights give the spread that the rows leave, and the centre that which the prior does
        (Newton, Polson and Xu, 2021). Unlike a draw from the normal approximation, this cannot
        reverse a perfect prediction.
        """
        assert self.inverse is not None
        centre = self._prior_sd * rng.standard_normal(len(self.mode))
        return self._mode_under(rows, self.mode, self._precision, centre, self.inverse)

    def _estimated(self, theta: Array, determined: Array) -> Array:
        """Each parameter's variance, by one step toward that of the marginal likelihood."""
        count, kinds = len(self.model.shapes), self._kinds[self._used]
        pairs = (kinds + (FLUCTUATION + 1) * (self.owners[self._used] + 1))[count:]
        pairs, groups = np.unique(pairs, return_inverse=True)
        coefs, determined = theta[count:], np.maximum(determined[count:], 0)
        squares, determined = np.bincount(groups, coefs**2), np.bincount(groups, determined)
        of_groups = student_variances(
            squares, determined, pairs % (FLUCTUATION + 1), self.guesses, settings.POOLING
        )
        variances = np.append(np.full(count, settings.FLAT), of_groups[groups])
        ceilings = np.where(kinds == FLUCTUATION, settings.WIDEST_FLUCTUATION, settings.FLAT)
        return np.clip(variances, self.floors[self._used], ceilings)

    def refitted(self, source: Source) -> "Posterior":
        """The mode and the variances, each in turn until they agree."""
        (rows, sample), model, theta = source(self.model), self.model, self.mode
        variances = self.variances[self._used]
        information, at = model.information(theta, sample), theta
        inverse = Inverse.of(model.places, information, 1 / variances)
        for _ in range(_ROUNDS):
            theta = self._mode_under(rows, theta, 1 / variances, 0 * theta, inverse)
            # The Hessian serves until the mode has moved further than a draw would.
            moves = zip(((theta - at)[place] for place in model.places), information, strict=True)
            stale = sum(move @ block @ move for move, block in moves) > 2 * len(theta)
            if stale:
                information, at = model.information(theta, sample), theta
                inverse = Inverse.of(model.places, information, 1 / variances)
            estimated = self._estimated(theta, 1 - inverse.diagonal / variances)
            if not stale and np.abs(np.log(estimated / variances)).max() < _SETTLED:
                break
            variances = estimated
            inverse = Inverse.of(model.places, information, 1 / variances)
        all_theta, all_variances = self.theta.copy(), self.variances.copy()
        all_theta[self._used], all_variances[self._used] = theta, variances
        return dataclasses.replace(self, theta=all_theta, variances=all_variances, inverse=inverse)

    def widened(self, source: Source, kinds: Sequence[int], relevant: float = 0.0) -> "Posterior":
        """With any of these kinds that the data show a need for, or else this very object.

        In a normal approximation at the mode, a kind's parameters have a score g and an information
        S given the other parameters. A variance v raises the log of the marginal likelihood by
        ½ gᵀ(S + I/v)⁻¹g − ½ log|I + vS|, and the best v decides. The fluctuation's correction of
        the score, S(S + I/v)⁻¹g, must also be longer than ``relevant``.
        """
        tried = [k for k in kinds if not self.guesses[k] and k in self._kinds]
        if not tried:
            return self
        kept = (self.guesses > 0) | np.isin(np.arange(len(self.guesses)), tried)
        model, chosen = self.widest.restricted(kept), self._used | kept[self._kinds]
        (rows, sample), theta = source(model), self.theta[chosen]
        kind_of, used = self._kinds[chosen], self._used[chosen]
        score, precision = model.loss(theta, rows)[1], np.zeros(len(theta))
        precision[used] = self._precision
        score += precision * theta * (kind_of >= 0)
        gains, corrections = np.zeros((2, len(self.guesses), len(_VARIANCES)))
        for place, information in zip(model.places, model.information(theta, sample), strict=True):
            old = used[place]
            penalised = information[np.ix_(old, old)] + np.diag(precision[place][old])
            slopes = solve_positive(penalised, information[np.ix_(old, ~old)]).T
            given = information[np.ix_(~old, ~old)] - slopes @ information[np.ix_(old, ~old)]
            new, scores = place[~old], score[place][~old] - slopes @ score[place][old]
            for kind in np.unique(kind_of[new]):
                marks = kind_of[new] == kind
                sizes, directions = np.linalg.eigh(given[np.ix_(marks, marks)])
                spread = 1 + np.outer(_VARIANCES, np.maximum(sizes, 0))
                squares = np.outer(_VARIANCES, (scores[marks] @ directions) ** 2)
                corrections[kind] += np.sum(
                    squares * _VARIANCES[:, None] * (sizes / spread) ** 2, axis=1
                )
                gains[kind] += np.sum(squares / spread - np.log(spread), axis=1) / 2
        needed = gains.max(axis=1) > settings.REFINING
        needed[-1] = (
            gains[-1].max() > settings.TARGETING
            and corrections[-1, gains[-1].argmax()] >= relevant**2
        )
        needed &= np.isin(np.arange(len(needed)), tried)
        if not needed.any():
            return self
        guesses = np.where(needed, _VARIANCES[gains.argmax(axis=1)], self.guesses)
        variances = np.where(self._used, self.variances, guesses[self._kinds])
        return dataclasses.replace(self, guesses=guesses, variances=variances, inverse=None)

    def refined(self, source: Source) -> "Posterior":
        """Refitted, with any kinds of slope that are needed."""
        fitted = self.refitted(source)
        wider = fitted.widened(source, range(FLUCTUATION))
        return fitted if wider is fitted else wider.refitted(source)
