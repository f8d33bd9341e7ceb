"""The odds that a value is missing, by which the observed rows stand for the gaps."""

from dataclasses import dataclass

import numpy as np

from misslogit.arrays import Array
from misslogit.imputation.compatible.law import Observed, OddsRatioLaw, telling_sample
from misslogit.imputation.compatible.priors import MISSINGNESS, Role
from misslogit.numerics.kernels.imputers import combine
from misslogit.numerics.linear import some_rows
from misslogit.runtime.blocks import Blocks

_SAMPLE_ROWS = 20_000  # of the gaps, and as many observed ones
# This many rows' worth of even weight is added. A small sample is then fitted nearly unweighted,
# which wastes fewer of its rows, and in a large one it vanishes.
_EVEN_ROWS = 50
_TWO_BINS = np.array([[-0.5], [0.5]], np.float32)


@dataclass(frozen=True, eq=False)
class Crossed:
    """A linear function of some predictors, and of some of them times the outcome."""

    plain: Array  # predictors
    crossed: Array
    outcome: int  # the predictor that it is

    def matrix(self, predictors: Array, rows: Array) -> Array:
        own = predictors.take(rows, axis=1)
        return np.vstack([own[self.plain], own[self.crossed] * own[self.outcome]])

    def __call__(self, coefs: Array, predictors: Array, rows: Array) -> Array:
        """functions × rows, from functions × the columns of ``matrix``."""
        both = np.zeros((2, len(coefs), len(predictors)), np.float32)
        both[0][:, self.plain], both[1][:, self.crossed] = np.split(coefs, [len(self.plain)], 1)
        found = combine(both.reshape(-1, len(predictors)), predictors, rows)
        return found[: len(coefs)] + found[len(coefs) :] * predictors[self.outcome].take(rows)


class Missingness:
    """A ridge logistic regression of being a gap, against being observed.

    ``units`` is how many independent ones the rows are worth.
    """

    def __init__(self, form: Crossed, roles: Array, redundancy: Array, units: float) -> None:
        roles = np.append(roles[form.plain], np.full(len(form.crossed), Role.CONTEXT))
        redundancy = np.append(redundancy[form.plain], np.ones(len(form.crossed)))
        self._form, self._units = form, units
        self._law = OddsRatioLaw(_TWO_BINS, roles[None], MISSINGNESS, np.empty((0, 0)), redundancy)
        self._tuning = self._law.first_guess(np.ones(2))
        self._intercept, self._coefs = 0.0, np.zeros((1, len(roles)))
        # The usual bound of about √n (Gruber and others, 2022): no row counts for more than the
        # standard error of the sum that it is in.
        self.cap = max(np.sqrt(units) / 2, 2.0)
        self._even = 0.0

    def tune(self, predictors: Array, gaps: Array, observed: Array) -> None:
        taken = [rows[some_rows(len(rows), _SAMPLE_ROWS)] for rows in (observed, gaps)]
        matrix, sizes = self._form.matrix(predictors, np.concatenate(taken)), [*map(len, taken)]
        n, bins = sum(sizes), np.repeat(np.arange(2, dtype=np.uint8), sizes)
        block = Observed(matrix, np.arange(n), bins, np.ones(n, np.float32))
        chosen, chances = telling_sample(
            matrix, np.arange(n), bins, block.weights, np.ones(len(matrix), bool)
        )
        sample = Observed(matrix, chosen, bins[chosen], 1 / chances)
        self._tuning = self._law.tune(Blocks.of(block), Blocks.of(sample), self._tuning)
        base, self._coefs, _ = self._law.parts(self._tuning.mode)
        self._intercept = (
            base[1] - base[0] + np.log(len(gaps) / sizes[1] * sizes[0] / len(observed))
        )
        # The gaps beyond the cap have no rows like them, and to extrapolate takes all the others.
        odds = self.odds(predictors, taken[1])
        beyond = np.mean(np.maximum(1 - self.cap / odds, 0))
        self._even = (_EVEN_ROWS / self._units + beyond**2) * len(gaps) / len(observed)

    def odds(self, predictors: Array, rows: Array) -> Array:
        log_odds = self._form(self._coefs, predictors, rows)[0] + np.float32(self._intercept)
        return np.exp(np.clip(log_odds, -30, 30, out=log_odds), out=log_odds)

    def weights(self, predictors: Array, rows: Array, sampling: Array | None) -> Array:
        """Of the observed rows, scaled so that their sum is what they are worth as a sample."""
        weights = np.minimum(self.odds(predictors, rows), np.float32(self.cap))
        weights += np.float32(self._even)
        if sampling is not None:
            weights *= sampling
        weights /= weights.max()
        return weights * (weights.sum() / (weights @ weights))
