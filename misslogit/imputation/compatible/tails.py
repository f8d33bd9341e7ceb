"""The censored values of one variable.

Beyond a detection limit there are no donors, so here the first factor is a normal law on a suitable
scale, fitted by the censored likelihood. It is multiplied by the outcome's likelihood as usual
(Boss and others, 2019). There is no tilt, since no row like these is ever observed.
"""

import numpy as np
from scipy import special, stats

from misslogit.arrays import Array
from misslogit.data.dataset import Dataset
from misslogit.exceptions import OptionError
from misslogit.imputation.compatible.gaps import Turn
from misslogit.imputation.compatible.priors import FLAT, MODEST, Role
from misslogit.imputation.compatible.state import State
from misslogit.imputation.plan import Step
from misslogit.numerics.kernels.imputers import invert_cdf
from misslogit.numerics.linear import solve_positive
from misslogit.numerics.regression.censored import fit_censored, normal_between
from misslogit.numerics.scales import Scale, scales_of
from misslogit.rendering.notes import Note
from misslogit.runtime.blocks import spans

_CANDIDATES = 24
# The gain in log-likelihood that another power needs over the log, which most concentrations
# follow. It is a test at the 1% level. Chosen freely, the power would add noise that no interval
# shows.
_BETTER = 3.3
_MISFIT = 0.04  # Kolmogorov's distance, from which a shape that is wrong beyond chance matters


class Tail:
    """The pilot tunes it, and after that the chains only read it."""

    def __init__(self, data: Dataset, state: State, step: Step, j: int) -> None:
        limits = data.censored_limits[j]
        self.j, self.rows, self._name = j, np.flatnonzero(~np.isnan(limits[:, 0])), data.names[j]
        self._limits, layout = limits[self.rows], state.layout
        usable = layout.usable(j) & ~layout.sources[:, -1] & (layout.roles != Role.CURVED)
        self._terms = state.model.terms_with[j]
        usable[layout.y] = not len(self._terms)
        self._places = np.flatnonzero(usable)
        self._auxiliary = np.any(layout.sources[self._places, :-1] & ~data.modelled, axis=1)
        self._scales = scales_of(data.values[:, j], limits, bool(np.isinf(step.range[0])))
        self._ranges = self._limits if step.bounds is None else np.clip(self._limits, *step.bounds)
        if count := np.sum(self._ranges[:, 0] >= self._ranges[:, 1]):
            raise OptionError(
                f"The bounds of {self._name!r} leave no room for {count:,} of its censored values."
            )
        self.scale = self._scales[0]
        slopes = len(self._places) + (layout.clusters is not None)
        self._ridge = np.array([1 / FLAT, *[MODEST] * slopes, 0.0])
        self._mode = np.append(np.zeros(1 + slopes), 1.0)

    def _design(self, state: State, scaled: Array) -> Array:
        x, clusters = state.predictors[self._places].T.astype(float), state.layout.clusters
        if len(self._terms) and self._auxiliary.any():
            # The second factor has the outcome, so what an auxiliary owes to it must not count
            # twice.
            known = np.column_stack([state.y, np.ones(len(x)), scaled, x[:, ~self._auxiliary]])
            gram = known.T @ known + 1e-6 * np.eye(known.shape[1])
            x[:, self._auxiliary] -= np.outer(
                state.y - state.y.mean(), solve_positive(gram, known.T @ x[:, self._auxiliary])[0]
            )
        if clusters is not None:  # the mean of a row's mates
            sums, sizes = np.bincount(clusters, scaled), np.bincount(clusters)
            x = np.column_stack([x, (sums[clusters] - scaled) / sizes[clusters]])
        return np.column_stack([np.ones(len(x)), x])

    def _fit(self, state: State, scale: Scale, weights: Array) -> tuple[Array, Array, float]:
        """The design, Olsen's parameters, and the log-likelihood on the variable's own scale."""
        values = state.values[:, self.j]
        x, limits = self._design(state, scale(values)), np.repeat(scale(values)[:, None], 2, axis=1)
        limits[self.rows] = np.where(self._limits > scale.least, scale(self._limits), -np.inf)
        point, value = fit_censored(x, limits, weights, self._ridge, self._mode)
        return x, point, value + scale.log_slopes(np.delete(values, self.rows)).sum()

    def tune(self, state: State) -> None:
        fits = [self._fit(state, scale, np.ones(len(state.y))) for scale in self._scales]
        best = int(np.argmax([value + _BETTER * (k == 0) for k, (_, _, value) in enumerate(fits)]))
        self.scale, self._mode = self._scales[best], fits[best][1]

    def _likelihoods(self, turn: Turn, rows: Array, candidates: Array) -> Array:
        """Of the outcomes, at candidates × rows."""
        state, model = turn.state, turn.state.model
        table = np.asfortranarray(np.tile(state.values[rows, :-1], (len(candidates), 1)))
        table[:, self.j], own = candidates.ravel(), model.columns_of(self._terms)
        x = model.design.matrix(table, self._terms).T
        moves = (turn.beta[own] @ model.standardised(x, own)).reshape(candidates.shape)
        eta = model.linear(turn.beta, state.x, rows) - turn.beta[own] @ state.x[own[:, None], rows]
        eta += 0 if state.others is None else state.others[rows]
        defined = np.isfinite(x).all(axis=0).reshape(candidates.shape)
        return model.link.cdf(np.maximum(state.sign[rows] * (eta + moves), -30)) * defined + 1e-300

    def draw(self, turn: Turn) -> None:
        """Fit the law under the pass's bootstrap, and give each value one of its candidates."""
        state, rng = turn.state, turn.rng
        weights = np.ones(len(state.y)) if turn.bootstrap is None else turn.bootstrap.astype(float)
        x, point, _ = self._fit(state, self.scale, weights)
        means, values = x[self.rows] @ point[:-1], np.empty(len(self.rows))
        state.condition(turn.beta, rng)
        for span in spans(len(self.rows), _CANDIDATES * len(state.x)):
            low, high = self.scale(self._ranges[span].T) * point[-1] - means[span]
            uniforms = (np.arange(_CANDIDATES)[:, None] + rng.random(len(low))) / _CANDIDATES
            scaled = (means[span] + normal_between(low, high, uniforms)) / point[-1]
            candidates = np.clip(self.scale.inverse(scaled), *self._ranges[span].T)
            odds = (
                self._likelihoods(turn, self.rows[span], candidates)
                if len(self._terms)
                else np.ones(candidates.shape)
            )
            values[span] = candidates[invert_cdf(odds, rng.random(len(low))), np.arange(len(low))]
        state.set(self.j, self.rows, values)

    def notes(self, state: State) -> list[Note]:
        """The assumption, and whether the observed values contradict it."""
        name, scale = self._name, self.scale.name
        text = (
            f"Censored values of {name} were drawn within their limits, assuming that it is normal "
            f"on {scale} given the other variables."
        )
        values, open_ended = (
            state.values[:, self.j],
            ~np.isfinite(self.scale(self._limits)) | (self._limits <= self.scale.least),
        )
        if not open_ended.any():
            return [Note(text, "censored-law")]
        notes = [
            Note(
                f"{text} The data cannot show the shape of a tail beyond a limit.",
                "censored-law",
            )
        ]
        x, point, _ = self._fit(state, self.scale, np.ones(len(values)))
        test = stats.kstest(self.scale(values) * point[-1] - x @ point[:-1], special.ndtr)
        text = (
            f"The observed values of {name} are not normal on any scale that was tried, so its "
            "values beyond the limits may be far from those imputed. Compare with an analysis "
            "that groups the variable, with all the censored values in one group."
        )
        return notes + [Note(text, "tail-shape")] * bool(
            test.statistic > _MISFIT and test.pvalue < 0.05
        )
