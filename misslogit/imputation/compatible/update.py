"""Steps 3 to 5: the update of one variable's missing values."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from misslogit.arrays import Array
from misslogit.imputation.compatible import accelerated, settings
from misslogit.imputation.compatible.bins import Bins
from misslogit.imputation.compatible.candidates import Offer
from misslogit.imputation.compatible.covariate_model import CovariateModel, Rows, Scores
from misslogit.imputation.compatible.posterior import Posterior, Source
from misslogit.imputation.compatible.predictors import State
from misslogit.imputation.compatible.weights import Missingness
from misslogit.numerics.kernels.imputers import gather, invert_cdf
from misslogit.runtime.blocks import Blocks, spans
from misslogit.runtime.tasks import map_blocks

_HARDLY = 20  # the odds of being missing, from which a value is hardly ever observed
_REGION = 10  # independent units, from which it is no chance that they all lack a value
_OUT_OF_BOUNDS = -1e4  # the log probability of a bin that has no donor within the bounds


class Iteration(NamedTuple):
    """Of one chain. The pilot has no bootstrap."""

    state: State
    beta: Array
    rng: np.random.Generator
    n_jobs: int | None
    bootstrap: Array | None = None  # a weight for each row


@dataclass(frozen=True, kw_only=True)
class Incomplete:
    """A variable to impute."""

    j: int
    bins: Bins
    bounds: Array | None
    likelihood: Callable[[State, Offer], tuple[Array, Scores | None]] | None  # if in the formula
    usable: Array  # marks the predictors of its missingness
    informative: Array  # and those of its value
    sampling: Array | None  # a survey's weights
    overrelaxation: Array  # by row
    censored: bool  # so that some observed values change between iterations


class Update:
    """Missing values that share a model. The pilot tunes it, and the chains only read it.

    The units are independent rows. ``clusters.py`` has the others.
    """

    missingness: Missingness

    def __init__(
        self,
        variable: Incomplete,
        state: State,
        missing: Array,
        observed: Array,
    ) -> None:
        """The marks are by unit."""
        self.variable, self.missing, self.observed = variable, missing, observed
        bins, layout, units = variable.bins, state.layout, np.flatnonzero(observed)
        self._bins, self._starts = self._bins_now(state), bins.within(variable.bounds)
        self._strengths = self._of_units(variable.overrelaxation)[missing]
        self.redrawn = accelerated.redrawn(self._strengths)
        kinds, floors = layout.kinds(variable.informative, bins.orders), 0.0 * layout.roles
        straight = layout.roles == settings.Role.STRAIGHT
        if variable.j == layout.outcome:
            # The outcome's offset is fitted to its imputed values too, so its slopes must be free
            # to undo that. Otherwise a chain would be slow to forget them.
            floors[straight] = settings.FREE
        else:
            targets = bins.shapes[:, bins.orders == 0].T.take(self._bins[units], axis=1)
            kinds = accelerated.screened(kinds, layout, self.predictors(state), units, targets)
        self.is_screened = bool(np.any((kinds[0] < 0) & variable.informative & straight))
        whitening = state.model.whitening if variable.likelihood else np.empty((0, 0))
        self.posterior = Posterior.start(
            CovariateModel(bins.shapes, kinds, whitening),
            np.bincount(self._bins[units], None, len(bins)),
            layout.owners,
            floors,
        )

    @property
    def columns(self) -> list[int]:
        """The predictors that a chain reads."""
        columns = self.posterior.model.columns.tolist()
        if self.posterior.model.is_targeted:
            columns += [*self.missingness.plain.tolist(), *self.missingness.pairs.ravel().tolist()]
        return columns

    # What the units of clusters.py do otherwise.

    def rows(self, units: Array) -> Array:
        return units

    def _of_units(self, by_row: Array) -> Array:
        return by_row

    def _set(self, state: State, units: Array, values: Array) -> None:
        state.set(self.variable.j, units, values)

    def predictors(self, state: State) -> Array:
        """Of all the units, with those that this update writes for itself."""
        if self.variable.j == state.layout.outcome:
            state.multiply()
        return state.predictors

    def _condition(self, iteration: Iteration) -> None:
        """Let the analysis model take in the other rows as they are now."""
        state, beta = iteration.state, iteration.beta
        if self.variable.j == state.layout.outcome:
            state.condition(state.model.averaged(beta))
        elif self.variable.likelihood:
            state.condition(beta, state.model.given_others(beta, state.x, state.y, iteration.rng))

    def _likelihood(self, state: State, offer: Offer) -> tuple[Array | None, Scores | None]:
        return self.variable.likelihood(state, offer) if self.variable.likelihood else (None, None)

    def _spans(self, count: int) -> list[slice]:
        return spans(count, len(self.variable.bins))

    def _missingness_correlation(self) -> float:
        """Within clusters, of being missing."""
        return 0.0

    def _uniforms(self, units: Array, rng: np.random.Generator) -> Array:
        return rng.random(len(units))

    def _turns(self, units: Array) -> list[Array | slice]:
        """The positions of those that are drawn together, in their order."""
        return [slice(None)]

    # The steps.

    def _bins_now(self, state: State, units: Array | slice = slice(None)) -> Array:
        values = self._of_units(state.values[:, self.variable.j])[units]
        return self.variable.bins.of(values).astype(np.uint8)

    def _weights(self, predictors: Array, units: Array, targeted: bool) -> Array:
        """Step 3. They are scaled to add up to their effective sample size."""
        weights = self.missingness.weights(predictors, units) if targeted else None
        if self.variable.sampling is not None:
            sampling = self._of_units(self.variable.sampling).take(units)
            weights = sampling if weights is None else weights * sampling
        if weights is None:
            return np.ones(len(units), np.float32)
        weights /= weights.max()
        return weights * (weights.sum() / (weights @ weights))

    def _blocks(
        self,
        iteration: Iteration,
        predictors: Array,
        model: CovariateModel,
        units: Array,
        weights: Array,
        testing: bool = False,
    ) -> Blocks[Rows]:
        """Of some observed units.

        The test for targeting is made in the unweighted model, and so the inverse probability
        weights multiply the scores instead. They are then scaled to a mean of about one.
        """
        state, variable = iteration.state, self.variable
        donors = variable.bins.candidates(variable.bins.starts, len(units), iteration.rng)
        bins = self._bins_now(state, units) if variable.censored else self._bins.take(units)

        def block(span: slice) -> Rows:
            offer = Offer(units[span], donors, bins[span], model.is_targeted)
            offset, scores = self._likelihood(state, offer)
            if testing and scores is not None:
                odds = self.missingness.weights(predictors, offer.rows) / self.missingness.mean_odds
                scores = scores._replace(vectors=scores.vectors * odds)
            gathered = gather(predictors, model.columns, offer.rows)
            return Rows(gathered, offset, scores, offer.bins, weights[span])

        return Blocks(block, self._spans(len(units)), iteration.n_jobs)

    def fit_missingness(self, state: State) -> None:
        self.missingness = Missingness.fit(
            state.layout,
            self.predictors(state),
            self.variable.usable,
            np.flatnonzero(self.missing),
            np.flatnonzero(self.observed),
            self._missingness_correlation(),
        )

    def tune(self, iteration: Iteration, rarity: Array, tried: Sequence[int]) -> None:
        """Fit the model, and add any of the ``tried`` kinds of parameter that it needs."""
        self._condition(iteration)
        predictors, units = self.predictors(iteration.state), np.flatnonzero(self.observed)

        def source(testing: bool) -> Source:
            weights = self._weights(predictors, units, self.posterior.model.is_targeted)
            sampled = accelerated.subsample(
                self._of_units(rarity)[units], self._bins[units], weights
            )

            def blocks(model: CovariateModel) -> tuple[Blocks[Rows], Blocks[Rows]]:
                rows = self._blocks(iteration, predictors, model, units, weights, testing)
                if sampled is None:
                    return rows, rows
                chosen, counts = sampled
                return rows, self._blocks(
                    iteration, predictors, model, units[chosen], counts, testing
                )

            return blocks

        fitted = self.posterior.refitted(source(testing=False))
        # A shift of the missing units' total score by its standard deviation moves β by one
        # standard error, and the observed units' total is larger by their number.
        relevant = settings.RELEVANT * np.sqrt(iteration.state.model.information)
        relevant *= len(units) / np.count_nonzero(self.missing)
        self.posterior = fitted.widened(source(testing=True), tried, relevant)
        if self.posterior is not fitted:
            self.posterior = self.posterior.refitted(source(testing=False))

    def draw_parameters(self, iteration: Iteration) -> Array:
        """Step 4: fit the model to the observed units, under the iteration's bootstrap."""
        if iteration.bootstrap is None:
            return self.posterior.mode
        bootstrap, model = self._of_units(iteration.bootstrap), self.posterior.model
        units = np.flatnonzero(self.observed & (bootstrap > 0))
        if not len(units):  # a half of the rows may have none of a scarce variable's
            return self.posterior.mode
        self._condition(iteration)
        predictors = self.predictors(iteration.state)
        weights = self._weights(predictors, units, model.is_targeted) * bootstrap.take(units)
        rows = self._blocks(iteration, predictors, model, units, weights)
        return self.posterior.draw(rows, iteration.rng)

    def _probabilities(
        self, state: State, predictors: Array, theta: Array, units: Array, donors: Array
    ) -> Array:
        model, bins = self.posterior.model, self.variable.bins
        if self.variable.bounds is not None:  # a bin counts for the share of its donors within them
            shares, theta = np.diff(self._starts) / np.diff(bins.starts), theta.copy()
            theta[: len(bins)] += np.log(
                shares, np.full(len(bins), _OUT_OF_BOUNDS), where=shares > 0
            )
        offset, scores = self._likelihood(state, Offer(units, donors, None, model.is_targeted))
        return model.probabilities(
            theta, Rows(gather(predictors, model.columns, units), offset, scores)
        )

    def probabilities(self, iteration: Iteration, theta: Array, units: Array) -> Array:
        """levels × the rows of some units, for a category."""
        state, donors = (
            iteration.state,
            self.variable.bins.candidates(self._starts, 1, iteration.rng),
        )
        self._condition(iteration)
        return self._probabilities(state, self.predictors(state), theta, units, donors)

    def _draw(self, iteration: Iteration, theta: Array, units: Array, strengths: Array) -> None:
        state, rng, bins = iteration.state, iteration.rng, self.variable.bins
        self._condition(iteration)
        predictors, values = self.predictors(state), np.empty(len(units))
        donors, uniforms = (
            bins.candidates(self._starts, len(units), rng),
            self._uniforms(units, rng),
        )
        within = rng.random(len(units)) if strengths.any() else None

        def draw(span: slice) -> None:
            p, levels = (
                self._probabilities(state, predictors, theta, units[span], donors),
                uniforms[span],
            )
            if within is not None:
                now = self._bins_now(state, units[span])
                levels = accelerated.overrelaxed(p, now, within[span], levels, strengths[span])
            drawn = invert_cdf(p, np.clip(levels, 1e-7, 1 - 1e-6))
            values[span] = bins.donors[donors[drawn, np.arange(len(drawn)) % donors.shape[1]]]

        map_blocks(draw, self._spans(len(units)), iteration.n_jobs)
        self._set(state, units, values)

    def draw_values(self, iteration: Iteration, theta: Array, chosen: Array | None = None) -> None:
        """Step 5: give all or some of the missing values one of their candidates."""
        units, strengths = np.flatnonzero(self.missing), self._strengths
        if chosen is not None:
            units, strengths = units[chosen], strengths[chosen]
        for turn in self._turns(units):
            self._draw(iteration, theta, units[turn], strengths[turn])

    def unsupported(self, state: State) -> Array:
        """The rows, observed or not, whose odds of being missing are beyond the weights' cap."""
        units = np.flatnonzero(self.missing | self.observed)
        odds = self.missingness.odds(self.predictors(state), units)
        region = units[odds > max(self.missingness.cap, _HARDLY)]
        # A few clusters that lack a variable by chance can always be told from the others.
        return self.rows(
            region if len(region) >= _REGION * self.missingness.design_effect else region[:0]
        )
