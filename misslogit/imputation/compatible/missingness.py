"""The odds that a value is missing, by which the observed rows stand for the gaps."""

import dataclasses
from dataclasses import dataclass

import numpy as np
from scipy import special

from misslogit.arrays import Array
from misslogit.imputation.compatible.law import Observed, OddsRatioLaw
from misslogit.imputation.compatible.priors import MISSINGNESS, Role
from misslogit.numerics.kernels.imputers import gather
from misslogit.numerics.linear import some_rows
from misslogit.runtime.blocks import spans
from misslogit.runtime.tasks import map_blocks

_SAMPLE_ROWS = 20_000  # of the gaps, and as many observed ones
_ROUGH_ROWS = 1000
# This many rows' worth of even weight is added. A small sample is then fitted nearly unweighted,
# which wastes fewer of its rows, and in a large one it vanishes.
_EVEN_ROWS = 50
_PLAIN = 3.5  # the z that a product needs, or Bonferroni's if there are over a hundred
_MAX_PAIRS = 4
_CERTAIN = 1e-6  # the least residual, which keeps its powers clear of slow subnormal numbers
_REFINEMENTS = 50  # curves and products with the outcome, as many as a dozen numbers have
_TWO_BINS = np.array([[-0.5], [0.5]], np.float32)


@dataclass(frozen=True, eq=False)
class Crossed:
    """A linear function of some predictors, of some times the outcome, and of some pairs."""

    plain: Array  # predictors
    crossed: Array
    outcome: int  # the predictor that it is
    pairs: tuple[tuple[int, int], ...] = ()

    def matrix(self, predictors: Array, rows: Array) -> Array:
        firsts, seconds = np.reshape(self.pairs, (-1, 2)).astype(np.intp).T
        matrix = gather(predictors, np.concatenate([self.plain, self.crossed, firsts]), rows)
        ends = np.cumsum([len(self.plain), len(self.crossed)])
        matrix[ends[0] : ends[1]] *= predictors[self.outcome].take(rows)
        matrix[ends[1] :] *= gather(predictors, seconds, rows)
        return matrix

    def __call__(self, coefs: Array, predictors: Array, n_jobs: int | None = None) -> Array:
        """At all rows, from coefs whose last axis has the columns of ``matrix``."""
        plain, crossed = np.zeros((2, *coefs.shape[:-1], len(predictors)), np.float32)
        first, last = len(self.plain), len(self.plain) + len(self.crossed)
        plain[..., self.plain] = coefs[..., :first]
        crossed[..., self.crossed] = coefs[..., first:last]

        def block(span: slice) -> Array:
            own = predictors[:, span]
            if own.dtype != np.float32:
                own = gather(predictors, np.arange(len(own)), np.arange(span.start, span.stop))
            found = plain @ own + crossed @ own * own[self.outcome]
            for place, (one, other) in enumerate(self.pairs, last):
                found += coefs[..., place, None] * (own[one] * own[other])
            return found

        blocks = spans(predictors.shape[1], len(predictors) / 2)
        return np.concatenate(map_blocks(block, blocks, n_jobs), axis=-1)


class Missingness:
    """A ridge logistic regression of being a gap, against being observed.

    ``units`` is how many independent ones the rows are worth.
    """

    def __init__(
        self, form: Crossed, roles: Array, redundancy: Array, units: float, owners: Array
    ) -> None:
        self._roles, self._redundancy, self._units, self._owners = roles, redundancy, units, owners
        self._take(form)
        self._intercept, self._coefs = 0.0, np.zeros(0)
        # The usual bound of about √n (Gruber and others, 2022): no row counts for more than the
        # standard error of the sum that it is in.
        self.cap = max(np.sqrt(units) / 2, 2.0)
        self._even = 0.0

    def _take(self, form: Crossed) -> None:
        added = [Role.CONTEXT] * len(form.crossed) + [Role.STRAIGHT] * len(form.pairs)
        roles = np.append(self._roles[form.plain], added).astype(int)
        redundancy = np.append(self._redundancy[form.plain], np.ones(len(added)))
        law = OddsRatioLaw(_TWO_BINS, roles[None], MISSINGNESS, np.empty((0, 0)), redundancy)
        self._form, self._law, self._tuning = form, law, law.first_guess(np.ones(2))

    def _ration(self, predictors: Array, taken: list[Array]) -> None:
        """Keep every straight predictor, and the refinements in which the gaps differ most."""
        form, curved = self._form, self._roles[self._form.plain] == Role.CURVED
        refinements = np.flatnonzero(np.append(curved, np.ones(len(form.crossed), bool)))
        if len(refinements) <= _REFINEMENTS:
            return
        seen, lacking = (form.matrix(predictors, rows)[refinements] for rows in taken)
        spread = seen.var(axis=1) / seen.shape[1] + lacking.var(axis=1) / lacking.shape[1]
        tests = (seen.mean(axis=1) - lacking.mean(axis=1)) ** 2 / (spread + 1e-9)
        kept = np.ones(len(form.plain) + len(form.crossed), bool)
        kept[refinements[np.argsort(-tests)[_REFINEMENTS:]]] = False
        plain, crossed = np.split(kept, [len(form.plain)])
        self._take(Crossed(form.plain[plain], form.crossed[crossed], form.outcome))

    def _add(self, pair: tuple[int, int]) -> None:
        """Its coefficient is the last, and starts from zero."""
        mode, variances = self._tuning.mode, self._tuning.variances
        self._take(dataclasses.replace(self._form, pairs=(*self._form.pairs, pair)))
        self._tuning = dataclasses.replace(
            self._tuning, mode=np.append(mode, 0), variances=variances
        )

    def _lacking_pair(self, predictors: Array, taken: list[Array]) -> tuple[int, int] | None:
        """The product of two variables that a score test shows most plainly to be needed."""
        plain = self._form.plain
        places = plain[(self._roles[plain] == Role.STRAIGHT) & (self._owners[plain] >= 0)]
        (scores, variances), base = np.zeros((2, len(places), len(places))), self._tuning.mode
        for sign, rows in zip((-1, 1), taken, strict=True):
            logs = self._coefs @ self._form.matrix(predictors, rows) + np.float32(base[1] - base[0])
            own = gather(predictors, places, rows)
            own *= np.sqrt(special.expit(-sign * logs).clip(_CERTAIN))  # the residual's size
            scores += sign * (own @ own.T)
            own *= own
            variances += own @ own.T
        tests = scores**2 / (variances + 1) / self._redundancy[places].max(initial=1)
        tests *= (tried := self._owners[places, None] < self._owners[places])
        if tests.max(initial=0) < max(_PLAIN, -special.ndtri(0.025 / (tried.sum() + 1))) ** 2:
            return None
        first, second = np.unravel_index(tests.argmax(), tests.shape)
        return int(places[first]), int(places[second])

    def tune(self, predictors: Array, gaps: Array, observed: Array, rough: bool) -> None:
        """A ``rough`` one takes fewer rows, and looks for no pairs."""
        taken = [rows[some_rows(len(rows), _SAMPLE_ROWS)] for rows in (observed, gaps)]
        self._ration(predictors, taken)
        if rough:
            taken = [rows[some_rows(len(rows), _ROUGH_ROWS)] for rows in taken]
        self._fit(predictors, taken)
        while (
            not rough
            and len(self._form.pairs) < _MAX_PAIRS
            and (pair := self._lacking_pair(predictors, taken))
        ):
            self._add(pair)
            self._fit(predictors, taken)
        base, shares = self._tuning.mode, [len(taken[0]) / len(observed), len(taken[1]) / len(gaps)]
        self._intercept = base[1] - base[0] + np.log(shares[0] / shares[1])
        # The gaps beyond the cap have no rows like them, and to extrapolate takes all the others.
        odds = self._odds(self._coefs @ self._form.matrix(predictors, taken[1]))
        beyond = np.mean(np.maximum(1 - self.cap / odds, 0))
        self._even = (_EVEN_ROWS / self._units + beyond**2) * len(gaps) / len(observed)

    def _fit(self, predictors: Array, taken: list[Array]) -> None:
        """To some observed rows, and some gaps."""
        matrix, sizes = self._form.matrix(predictors, np.concatenate(taken)), [*map(len, taken)]
        n, bins = sum(sizes), np.repeat(np.arange(2, dtype=np.uint8), sizes)
        block = Observed(matrix, bins, np.ones(n, np.float32))
        self._tuning = self._law.tune_on(block, self._tuning)
        self._coefs = self._law.parts(self._tuning.mode)[1][0]

    def _odds(self, linear: Array) -> Array:
        linear += np.float32(self._intercept)
        return np.exp(np.clip(linear, -30, 30, out=linear), out=linear)

    def odds(self, predictors: Array, rows: Array, n_jobs: int | None = None) -> Array:
        """To go through all rows is quicker than to gather most of them."""
        return self._odds(self._form(self._coefs, predictors, n_jobs).take(rows))

    def weights(
        self, predictors: Array, rows: Array, sampling: Array | None, n_jobs: int | None
    ) -> Array:
        """Of the observed rows, scaled so that their sum is what they are worth as a sample."""
        weights = np.minimum(self.odds(predictors, rows, n_jobs), np.float32(self.cap))
        weights += np.float32(self._even)
        if sampling is not None:
            weights *= sampling
        weights /= weights.max()
        return weights * (weights.sum() / (weights @ weights))
