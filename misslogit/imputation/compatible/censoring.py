"""The censored values of one variable.

Beyond a detection limit there are no donors. So here the covariate model is a normal regression on
some scale, and it is multiplied by the outcome's likelihood as usual (Boss and others, 2019). There
is no targeting, since no row like these is ever observed.

A censored row's likelihood is P(interval | ψ) · E[p(y | x) | interval, ψ]. Without the second
factor, limits that differ between cases and controls would bias the regression.
"""

from typing import NamedTuple

import numpy as np
from scipy import special, stats

from misslogit.arrays import Array
from misslogit.data.dataset import Dataset
from misslogit.exceptions import OptionError
from misslogit.imputation.compatible import settings
from misslogit.imputation.compatible.predictors import State
from misslogit.imputation.compatible.update import Iteration
from misslogit.imputation.plan import Step
from misslogit.numerics.kernels.imputers import invert_cdf
from misslogit.numerics.linear import solve_positive
from misslogit.numerics.regression.censored import censored_logs, fit_censored, normal_between
from misslogit.numerics.scales import Scale, scales_of
from misslogit.rendering.notes import Note
from misslogit.runtime.blocks import spans

_CANDIDATES = 16  # for each value, one from each of so many equally likely parts of its interval
_REFITS = 2  # with the outcome's factor as a straight line, which is near enough after two
_MISFIT = 0.04  # Kolmogorov's distance, from which a shape that is wrong beyond chance matters


class _Fit(NamedTuple):
    x: Array  # the regression's columns
    limits: Array  # of every row, on the scale
    point: Array  # Olsen's parameters, β / σ and 1 / σ


class Censored:
    """The pilot tunes it, and after that the chains only read it."""

    def __init__(self, data: Dataset, state: State, step: Step, j: int) -> None:
        limits, layout, missing = data.censored_limits[j], state.layout, data.mask[:, j]
        self.j, self.rows, self._name = j, np.flatnonzero(~np.isnan(limits[:, 0])), data.names[j]
        # For the fit, a missing value is one that is censored to the whole line.
        self._unknown, self._weights = np.append(self.rows, np.flatnonzero(missing)), data.weights
        self._limits = np.where(missing[:, None], [-np.inf, np.inf], limits)[self._unknown]
        self._terms, curved = state.model.terms_with[j], layout.roles == settings.Role.CURVED
        auxiliary = np.any(layout.sources[:, :-1] & ~data.modelled, axis=1)
        usable = layout.usable(j) & ~layout.sources[:, -1]
        if len(self._terms):  # the outcome has its own factor, and nothing may stand in for it
            usable[layout.survey] = usable[auxiliary & curved] = False
        usable[layout.y] = not len(self._terms)
        self._places, self._auxiliary = np.flatnonzero(usable), auxiliary[usable]
        self._scales = scales_of(data.values[:, j], limits, bool(np.isinf(step.range[0])))
        self._ranges = self._limits if step.bounds is None else np.clip(self._limits, *step.bounds)
        if count := np.sum(self._ranges[:, 0] >= self._ranges[:, 1]):
            raise OptionError(
                f"The bounds of {self._name!r} leave no room for {count:,} of its censored values."
            )
        variances = [settings.FLAT, *np.where(curved[usable], settings.SLIGHT, settings.FREE)]
        variances += [] if layout.clusters is None else [settings.FREE]
        self._ridge = np.append(1 / np.array(variances), 0.0)
        self._modes = [np.append(np.zeros(len(variances)), 1.0)] * len(self._scales)
        self._logs = np.zeros((len(self._scales), len(limits)), np.float32)  # scales × rows

    def _columns(self, state: State, scaled: Array) -> Array:
        x, clusters = state.predictors[self._places].T.astype(float), state.layout.clusters
        if len(self._terms) and self._auxiliary.any():
            # The outcome has its own factor, so what an auxiliary owes to it must not count twice.
            known = np.column_stack([state.y, np.ones(len(x)), scaled, x[:, ~self._auxiliary]])
            gram = known.T @ known + 1e-6 * np.eye(known.shape[1])
            slopes = solve_positive(gram, known.T @ x[:, self._auxiliary])[0]
            x[:, self._auxiliary] -= np.outer(state.y - state.y.mean(), slopes)
        if clusters is not None:  # the mean of the cluster's other members
            sums, sizes = np.bincount(clusters, scaled), np.bincount(clusters)
            x = np.column_stack([x, (sums[clusters] - scaled) / sizes[clusters]])
        return np.column_stack([np.ones(len(x)), x])

    def _likelihoods(self, state: State, rows: Array, candidates: Array) -> Array:
        """Of the outcomes, at candidates × rows."""
        model, columns = state.model, state.model.columns_of(self._terms)
        table = np.asfortranarray(np.tile(state.values[rows, :-1], (len(candidates), 1)))
        table[:, self.j] = candidates.ravel()
        x = model.design.matrix(table, self._terms).T
        eta = (state.beta[columns] @ model.standardised(x, columns)).reshape(candidates.shape)
        eta += state.eta[rows] - state.beta[columns] @ state.x[columns[:, None], rows]
        logs = np.maximum(model.family.derivatives(eta.astype(float), state.y[rows])[0], -30)
        return np.exp(logs) * np.isfinite(x).all(axis=0).reshape(eta.shape) + 1e-300

    def _candidates(
        self, iteration: Iteration, scale: Scale, fit: _Fit
    ) -> tuple[Array, Array, Array]:
        """Their standardised residuals, values and outcomes' likelihoods, as candidates × rows."""
        means, precision = fit.x[self._unknown] @ fit.point[:-1], fit.point[-1]
        uniforms = (
            np.arange(_CANDIDATES)[:, None] + iteration.rng.random(len(means))
        ) / _CANDIDATES
        low, high = scale(self._ranges.T) * precision - means
        residuals = normal_between(low, high, uniforms)
        values = np.clip(scale.inverse((means + residuals) / precision), *self._ranges.T)
        blocks = spans(len(means), _CANDIDATES * len(iteration.state.x))
        parts = [self._likelihoods(iteration.state, self._unknown[s], values[:, s]) for s in blocks]
        return residuals, values, np.hstack(parts)

    def _start(self, state: State, k: int) -> _Fit:
        """At the pilot's mode, on the k-th scale."""
        scale = self._scales[k]
        scaled = scale(state.values[:, self.j])
        limits = np.column_stack([scaled, scaled])
        # These stop at zero, so a power loses the probability that it would put below that.
        limits[self._unknown] = scale(self._limits)
        return _Fit(self._columns(state, scaled), limits, self._modes[k])

    def _refitted(self, iteration: Iteration, scale: Scale, fit: _Fit, weights: Array) -> _Fit:
        """The score of the outcome's factor is by how much it moves the mean of a value's score."""
        residuals, _, likelihoods = self._candidates(iteration, scale, fit)
        moves = (likelihoods / likelihoods.sum(axis=0) - 1 / _CANDIDATES) * weights[self._unknown]
        x = fit.x[self._unknown]
        scaled = (x @ fit.point[:-1] + residuals) / fit.point[-1]
        pull = np.append(np.sum(moves * residuals, axis=0) @ x, -np.sum(moves * residuals * scaled))
        return fit._replace(
            point=fit_censored(fit.x, fit.limits, weights, self._ridge, fit.point, pull)
        )

    def _condition(self, iteration: Iteration) -> None:
        state, beta = iteration.state, iteration.beta
        state.condition(beta, state.model.given_others(beta, state.x, state.y, iteration.rng))

    def tune(self, iteration: Iteration) -> None:
        """Fit every scale, and keep each row's log-likelihood on the variable's own scale."""
        self._condition(iteration)
        exact = np.delete(np.arange(len(self._weights)), self._unknown)
        for k, scale in enumerate(self._scales):
            fit, weights = self._start(iteration.state, k), self._weights
            fit = fit._replace(
                point=fit_censored(fit.x, fit.limits, weights, self._ridge, fit.point)
            )
            for _ in range(_REFITS):
                fit = self._refitted(iteration, scale, fit, weights)
            # Every scale gets the same random numbers, which would otherwise decide among them.
            same = iteration._replace(rng=np.random.default_rng(0))
            self._modes[k], self._logs[k] = fit.point, censored_logs(*fit)
            self._logs[k, self._unknown] += np.log(
                self._candidates(same, scale, fit)[2].mean(axis=0)
            )
            self._logs[k, exact] += scale.log_slopes(iteration.state.values[exact, self.j])

    def _choice(self, weights: Array) -> int:
        """The scale with the highest weighted likelihood, to first order in the weights."""
        return int(np.argmax(self._logs @ weights))

    def draw(self, iteration: Iteration) -> Scale:
        """Fit the scale and the regression under the bootstrap, and draw each value."""
        state, count = iteration.state, len(self.rows)
        weights = self._weights * (1 if iteration.bootstrap is None else iteration.bootstrap)
        self._condition(iteration)
        k = self._choice(weights)
        scale, fit = self._scales[k], self._start(state, k)
        for _ in range(_REFITS):
            fit = self._refitted(iteration, scale, fit, weights)
        _, values, likelihoods = self._candidates(iteration, scale, fit)
        chosen = invert_cdf(likelihoods[:, :count], iteration.rng.random(count))
        state.set(self.j, self.rows, values[chosen, np.arange(count)])
        return scale

    def notes(self, state: State) -> list[Note]:
        """The assumption, and whether the observed values contradict it."""
        k = self._choice(self._weights)
        fit, scale = self._start(state, k), self._scales[k]
        text = (
            f"Censored values of {self._name} were drawn within their limits, assuming that it is "
            f"normal on {'a Box–Cox scale' if len(self._scales) > 1 else scale.name} given the "
            "other variables."
        )
        if len(self._scales) > 1:
            text += f" The power was drawn with the other parameters, and {scale.name} fitted best."
        limits = self._limits[: len(self.rows)]
        if np.all(np.isfinite(limits) & (limits > scale.least)):
            return [Note(text, "censored-law")]
        notes = [
            Note(f"{text} The data cannot show the shape of a tail beyond a limit.", "censored-law")
        ]
        residuals = scale(state.values[:, self.j]) * fit.point[-1] - fit.x @ fit.point[:-1]
        order, shares = np.argsort(residuals), self._weights / self._weights.sum()
        distance = np.abs(np.cumsum(shares[order]) - special.ndtr(residuals[order])).max()
        if distance > _MISFIT and stats.kstwo.sf(distance, round(1 / (shares @ shares))) < 0.05:
            text = (
                f"The observed values of {self._name} are not normal on any scale that was tried, "
                "so its values beyond the limits may be far from those imputed. Compare with an "
                "analysis that groups the variable, with all the censored values in one group."
            )
            notes.append(Note(text, "tail-shape"))
        return notes
