"""Missing values of one variable that share a law, and the steps of their update."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import special

from misslogit.arrays import Array
from misslogit.imputation.compatible.basis import SAMPLE_ROWS
from misslogit.imputation.compatible.bins import Bins
from misslogit.imputation.compatible.evidence import Evidence, OwnColumns, OwnOutcome
from misslogit.imputation.compatible.law import Observed, OddsRatioLaw
from misslogit.imputation.compatible.mates import Known, Mates
from misslogit.imputation.compatible.missingness import Crossed, Missingness
from misslogit.imputation.compatible.predictors import StudyPredictors, between_share
from misslogit.imputation.compatible.priors import Role, slope_guesses, tilt_guess
from misslogit.imputation.compatible.state import State
from misslogit.imputation.compatible.thinning import (
    HESSIAN_ROWS,
    rough_rows,
    telling_chances,
    thinned,
)
from misslogit.imputation.levels import position_in_cdf
from misslogit.numerics.kernels.imputers import invert_cdf
from misslogit.numerics.linear import some_rows
from misslogit.runtime.blocks import Blocks, spans
from misslogit.runtime.tasks import map_blocks

_COUPLED = 0.4  # the share of a gap's variance that the row's other gaps explain, to need more
_MIXED = 0.3  # the autocorrelation from pass to pass, down to which a coupled gap is redrawn
_MAX_SWEEPS = 8
_ROUGH_SHARE = 1 / 8  # of the rows, whose law is within about three standard errors of all's
_HARDLY = 20  # the odds of being missing, from which a value is hardly ever observed


def _packed(positions: Array) -> Array:
    """As bits, since the positions of every variable would take as much memory as the data."""
    return np.packbits(np.bincount(positions) > 0)


def _unpacked(bits: Array) -> Array:
    return np.flatnonzero(np.unpackbits(bits).view(bool))


class Turn(NamedTuple):
    """One pass of one chain."""

    state: State
    beta: Array
    rng: np.random.Generator
    n_jobs: int | None
    bootstrap: Array | None = None  # a weight for each row


@dataclass(frozen=True)
class Incomplete:
    """A variable to impute, with what all its gaps share."""

    j: int
    bins: Bins
    bounds: Array | None
    own: OwnColumns | OwnOutcome | None  # None unless it is in the formula
    usable: Array  # marks the predictors of its missingness
    informative: Array  # and those of its law
    sampling: Array | None  # a survey's weights
    censored: bool = False  # so that some observed values change from pass to pass


class Gaps:
    """The units are rows. The pilot tunes it, and after that the chains only read it."""

    def __init__(
        self,
        column: Incomplete,
        state: State,
        missing: Array,
        observed: Array,
        stickiness: Array,
        mates: Mates | None = None,
    ) -> None:
        """``stickiness`` is by row: how much of a gap the row's other gaps would explain."""
        self.column, self.mates = column, mates
        self._missing, self._observed = _packed(missing), _packed(observed)
        bins, layout = column.bins, state.layout
        self._labels = bins.of(self._values(state, observed)).astype(np.uint8)
        self._starts = bins.within(column.bounds)
        self._allowed = (np.diff(self._starts) / np.diff(bins.starts)).astype(np.float32)[:, None]
        from_mates, from_values = (
            np.isin(np.arange(len(layout.roles)), layout.mates[:count])
            for count in ((mates.width, mates.values) if mates else (0, 0))
        )
        self._missingness = self._missingness_model(layout, column.usable | from_values)
        alone = mates is not None and mates.known is Known.NONE
        between = (
            mates.model.between / (mates.model.between + mates.model.within)
            if mates and alone
            else 0.0
        )
        law = OddsRatioLaw(
            bins.shapes,
            layout.groups(column.j, column.informative | from_mates, bins.orders),
            slope_guesses().ravel(),
            state.model.whitening if column.own else np.empty((0, 0)),
            layout.redundancy(between),
            tilt_guess(len(observed), layout.event_rate),
        )
        self.tuning = law.first_guess(np.bincount(self._labels, None, len(bins)))
        # Adler's (1981) overrelaxation, at the strength that is best for a Gaussian pair.
        sticky = self._of_units(stickiness, missing)
        free = np.sqrt(1 - np.minimum(sticky, 0.995))
        self._overshoot = np.where(sticky > _COUPLED, (1 - free) / (1 + free), 0).astype(np.float16)
        floors = _MIXED ** (1 / np.arange(1, _MAX_SWEEPS + 1))
        self.coupled = [
            each for floor in floors if len(each := np.flatnonzero(self._overshoot > floor))
        ]

    @property
    def missing(self) -> Array:
        return _unpacked(self._missing)

    @property
    def observed(self) -> Array:
        return _unpacked(self._observed)

    def _missingness_model(self, layout: StudyPredictors, usable: Array) -> Missingness:
        crossed = usable & (layout.roles == Role.STRAIGHT) & (layout.owners >= 0) & usable[layout.y]
        form = Crossed(np.flatnonzero(usable), np.flatnonzero(crossed), layout.y)
        rows, between = np.append(self.missing, self.observed), 0.0
        if self.mates is not None:
            gap = np.arange(len(rows)) < len(self.missing)
            between = between_share(gap[None], self.mates.model.clusters[rows])[0]
        units = len(rows) / (1 + (layout.cluster_size - 1) * between)
        return Missingness(form, layout.roles, layout.redundancy(between), units, layout.owners)

    # How the units relate to the rows, which ClusterGaps changes.

    def rows(self, units: Array) -> Array:
        return units

    def _of_units(self, by_row: Array, units: Array) -> Array:
        return by_row.take(units)

    def _values(self, state: State, units: Array) -> Array:
        return state.values[:, self.column.j].take(units)

    def _set(self, state: State, units: Array, values: Array) -> None:
        state.set(self.column.j, units, values)

    def predictors(self, state: State) -> Array:
        """Of all units, with those that this update writes for itself."""
        if self.column.j == state.layout.outcome:
            state.multiply()
        if self.mates is not None:
            self.mates.write(state)
        return state.predictors

    def _prepared(self, turn: Turn) -> Array:
        """The predictors, once the analysis model has taken in the other rows as they are now."""
        if isinstance(self.column.own, OwnColumns):
            beta, model = turn.beta, turn.state.model
            if self.mates is not None and self.mates.known is Known.NONE:
                # A cluster's effect must not tell the law what the mates' values are.
                beta = beta.copy()
                beta[model.columns_of(model.terms_with[self.column.j])] = 0.0
            turn.state.condition(beta, turn.rng)
        return self.predictors(turn.state)

    def _evidence(self, turn: Turn, units: Array, candidates: Array) -> Evidence:
        own = self.column.own
        return own.at(turn.state, turn.beta, units, candidates) if own else Evidence()

    def _spans(self, count: int) -> list[slice]:
        return spans(count, len(self.column.bins))

    # The steps.

    def _weights(self, turn: Turn, predictors: Array, observed: Array) -> Array:
        """Step 3: each observed unit stands for the gaps that are like it."""
        sampling = self.column.sampling
        own = None if sampling is None else self._of_units(sampling, observed)
        return self._missingness.weights(predictors, observed, own, turn.n_jobs)

    def _blocks(
        self, turn: Turn, predictors: Array, units: Array, labels: Array, weights: Array
    ) -> Blocks[Observed]:
        bins = self.column.bins
        if self.column.censored:
            labels = bins.of(self._values(turn.state, units)).astype(np.uint8)
        candidates = bins.candidates(bins.starts, len(units), turn.rng)

        def block(span: slice) -> Observed:
            gathered = self.tuning.law.gathered(predictors, units[span])
            evidence = self._evidence(turn, units[span], candidates)
            return Observed(gathered, labels[span], weights[span], evidence)

        return Blocks(block, self._spans(len(units)), turn.n_jobs)

    def tune(self, turn: Turn, rough: bool) -> None:
        """Fit the odds of being missing, and find the law's mode, ridges and Hessian.

        For a ``rough`` law, which only starts the passes, some of the rows are enough.
        """
        predictors, law, observed = self._prepared(turn), self.tuning.law, self.observed
        self._missingness.tune(predictors, self.missing, observed, rough)
        weights = self._weights(turn, predictors, observed)
        size = rough_rows(len(self.tuning.mode)) if rough else HESSIAN_ROWS
        chances = telling_chances(
            predictors, law.columns, observed, self._labels, weights, size, turn.n_jobs
        )

        def sampled(chances: Array) -> Blocks[Observed]:
            chosen, counts = thinned(chances)
            own = observed[chosen], self._labels[chosen], weights[chosen] * counts
            return self._blocks(turn, predictors, *own)

        fitted = sample = sampled(chances)
        if chances.min() < 1:
            fitted = sampled(np.maximum(chances, _ROUGH_SHARE if rough else 1))
        self.tuning = law.tune(fitted, sample, self.tuning)

    def draw_parameters(self, turn: Turn, normal: bool) -> Array:
        """Step 4: fit the law to the observed units, under the pass's bootstrap."""
        predictors, units, labels = self._prepared(turn), self.observed, self._labels
        weights = self._weights(turn, predictors, units)
        worth = weights.sum()
        if turn.bootstrap is not None:
            weights *= self._of_units(turn.bootstrap, units)
            if len(drawn := np.flatnonzero(weights > 0)):
                units, labels, weights = (each.take(drawn) for each in (units, labels, weights))
        rows = self._blocks(turn, predictors, units, labels, weights)
        return self.tuning.draw(rows, worth, turn.rng, normal)

    def some_bins(self, state: State) -> Array:
        """Those of some gaps' present values."""
        missing = self.missing
        units = missing[some_rows(len(missing), SAMPLE_ROWS)]
        return self.column.bins.of(self._values(state, units)).astype(np.int16)

    def _odds(
        self, turn: Turn, theta: Array, predictors: Array, units: Array, candidates: Array
    ) -> Array:
        law, evidence = self.tuning.law, self._evidence(turn, units, candidates)
        odds = law.odds(theta, law.gathered(predictors, units), evidence)
        return odds if self.column.bounds is None else odds * self._allowed

    def odds(self, turn: Turn, theta: Array, units: Array | None = None) -> Array:
        """levels × the rows of some units, by default the gaps, for a category."""
        units = self.missing if units is None else units
        candidates = self.column.bins.candidates(self._starts, len(units), turn.rng)
        return self._odds(turn, theta, self._prepared(turn), units, candidates)

    def _draw(self, turn: Turn, theta: Array, predictors: Array, chosen: Array | slice) -> None:
        units, overshoot, bins, rng = (
            self.missing[chosen],
            self._overshoot[chosen].astype(np.float32),
            self.column.bins,
            turn.rng,
        )
        candidates, values = bins.candidates(self._starts, len(units), rng), np.empty(len(units))
        normals = self.mates.normals(units, rng) if self.mates else None
        uniforms = rng.random(len(units)) if normals is None else special.ndtr(normals)
        within = rng.random(len(units)) if overshoot.any() else None

        def draw(span: slice) -> None:
            own, level = units[span], uniforms[span]
            odds = self._odds(turn, theta, predictors, own, candidates)
            if within is not None:
                k, strength = (k := np.flatnonzero(overshoot[span])), overshoot[span][k]
                now = position_in_cdf(
                    odds[:, k], bins.of(self._values(turn.state, own[k])), within[span][k]
                )
                fresh = np.sqrt(1 - strength**2) * special.ndtri(level[k])
                level[k] = special.ndtr(fresh - strength * special.ndtri(now))
            drawn = invert_cdf(odds, np.clip(level, 1e-7, 1 - 1e-6))
            values[span] = bins.donors[candidates[drawn, np.arange(len(own)) % candidates.shape[1]]]

        map_blocks(draw, self._spans(len(units)), turn.n_jobs)
        self._set(turn.state, units, values)

    def draw_values(self, turn: Turn, theta: Array, chosen: Array | None = None) -> None:
        """Step 5: give all or some of the gaps one of their candidates."""
        turns: Sequence[Array | slice] = [slice(None) if chosen is None else chosen]
        if self.mates is not None:
            places = np.arange(len(missing := self.missing))[turns[0]]
            depths = self.mates.turns(missing[places])
            turns = [places[depths == depth] for depth in np.unique(depths)]
        for own in turns:
            self._draw(turn, theta, self._prepared(turn), own)

    def unsupported(self, state: State) -> Array:
        """The rows, observed or not, whose odds of being missing are beyond the cap."""
        units = np.append(self.missing, self.observed)
        odds = self._missingness.odds(self.predictors(state), units)
        return self.rows(units[odds > max(self._missingness.cap, _HARDLY)])
