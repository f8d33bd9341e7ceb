"""What each method needs in order to predict: coefficients and summaries, and no row."""

import dataclasses
from abc import ABC, abstractmethod
from collections.abc import Iterator

import numpy as np
import pandas as pd

from misslogit.arrays import Array
from misslogit.data.dataset import Dataset
from misslogit.data.encoding import LinearFill
from misslogit.data.formula.design import Design
from misslogit.data.formula.grouping import cluster_codes
from misslogit.data.patterns import match_patterns
from misslogit.data.reading.frames import Columns
from misslogit.data.regressors import Regressors
from misslogit.joint.covariates import Parameters
from misslogit.joint.integration import Integrator
from misslogit.joint.space import Space
from misslogit.numerics.linear import is_estimable
from misslogit.outcome.links import LINKS
from misslogit.prediction.censored import CensoredFill
from misslogit.prediction.clusters import ClusterEffects
from misslogit.storage.records import record


class Forecast(ABC):
    """Its values are laid out like those of the data set that was fitted."""

    clusters: ClusterEffects | None = None

    @abstractmethod
    def probabilities(self, values: Array, clusters: Array) -> Array:
        """``clusters`` has each row's place among a random intercept's clusters, or -1."""

    def rough_probabilities(self, values: Array, clusters: Array) -> Array:
        """The same with more noise in each row, if that is quicker."""
        return self.probabilities(values, clusters)

    def predict(
        self,
        values: Array,
        clusters: Array | None = None,
        limits: Array | None = None,
        censored: CensoredFill | None = None,
        *,
        rough: bool = False,
    ) -> Array:
        """The probabilities, averaged over the values that any censored cell may have."""
        predict = self.rough_probabilities if rough else self.probabilities
        clusters = or_unknown(clusters, values)
        if censored is None or limits is None:
            return predict(values, clusters)
        return censored.averaged(predict, values, clusters, limits)

    def read_clusters(self, columns: Columns) -> Array | None:
        own = self.clusters
        return None if own is None else cluster_codes(own.keys, own.column, columns)

    def guessing(self) -> "Forecast":
        """With a variable that training seldom lacked guessed from the others, if it is not yet."""
        return self


@record("guess")
class Guess:
    """Fills by regression the variables that were complete in training, or nearly."""

    fill: LinearFill
    complete: Array  # for each variable, the share of the way from its constant to its guess
    limits: Array

    def __call__(self, values: Array, constants: Array, categorical: Array) -> Array:
        shares = np.where(categorical, np.round(1.0 * self.complete), self.complete)
        if not np.any(np.isnan(values) & (shares > 0)):
            return constants
        return shares * np.clip(self.fill.fill(values), *self.limits) + (1 - shares) * constants


def or_unknown(clusters: Array | None, values: Array) -> Array:
    """The rows' clusters, which are all unknown unless they are given."""
    return np.full(len(values), -1) if clusters is None else clusters


@record("linear_forecast")
class Linear(Forecast):
    """One regression. Without ``fills``, an incomplete row gets NaN."""

    design: Design
    link: str
    params: Array
    fills: Array | None = None
    indicators: tuple[int, ...] = ()
    guess: Guess | None = None
    clusters: ClusterEffects | None = None
    guesses: bool = False

    def matrix(self, values: Array) -> Array:
        if self.fills is None:
            return self.design.matrix(values)
        mask, fills = np.isnan(values), self.fills
        if self.guesses and self.guess is not None:
            fills = self.guess(
                values, fills, np.array([v.categorical for v in self.design.variables])
            )
        filled = np.where(mask, fills, values)
        return Regressors(self.design, self.indicators).matrix(filled, mask)

    def risks(self, values: Array, clusters: Array) -> Array:
        """The probabilities, and under a random intercept the slopes of ``ClusterEffects.risks``.

        An aliased coefficient counts as zero.
        """
        eta = (self.matrix(values) * np.nan_to_num(self.params)).sum(axis=1)
        eta = eta[None] + self.design.offset(values)
        if self.clusters is None:
            return LINKS[self.link].cdf(eta)
        return self.clusters.risks(LINKS[self.link], slice(1), eta, clusters)[:, 0]

    def probabilities(self, values: Array, clusters: Array) -> Array:
        return self.risks(values, clusters)[0]

    def guessing(self) -> "Linear":
        return dataclasses.replace(self, guesses=True)


@record("pattern_forecast")
class ByPattern(Forecast):
    masks: Array
    own: tuple[Linear, ...]
    nulls: tuple[Array, ...]
    fallback: Linear

    def served(self, values: Array) -> Iterator[tuple[int, Array]]:
        """Each pattern's position, with the rows that its own fit serves.

        Last comes -1, for the fallback.
        """
        position, left = match_patterns(self.masks, np.isnan(values)), np.ones(len(values), bool)
        for k in np.unique(position[position >= 0]).tolist():
            rows = np.flatnonzero(position == k)
            if self.nulls[k].size:  # for example, a level that this pattern never had
                rows = rows[is_estimable(self.own[k].matrix(values[rows]), self.nulls[k])]
            left[rows] = False
            yield k, rows
        if left.any():
            yield -1, np.flatnonzero(left)

    def probabilities(self, values: Array, clusters: Array) -> Array:
        probabilities, servers = np.empty(len(values)), (*self.own, self.fallback.guessing())
        for k, rows in self.served(values):
            probabilities[rows] = servers[k].probabilities(values[rows], clusters[rows])
        return probabilities


@record("joint_forecast")
class Integrated(Forecast):
    space: Space
    parameters: Parameters
    basis: Array
    link: str

    def probabilities(self, values: Array, clusters: Array) -> Array:
        integrator = Integrator(self.space, self.parameters, self.basis, self.link)
        return integrator.predict(values)


@record("departure_columns")
class DepartureColumns:
    """A one, then the design's columns that vary: standardised, and zero where missing."""

    design: Design
    varying: Array
    centres: Array
    scales: Array

    @classmethod
    def learn(cls, data: Dataset) -> "DepartureColumns":
        x = np.ma.masked_invalid(data.design.matrix(data.values))
        varying = np.ma.filled(x.max(axis=0) > x.min(axis=0), False)
        moments = x[:, varying].mean(axis=0), x[:, varying].std(axis=0)
        return cls(data.design, varying, *map(np.asarray, moments))

    @property
    def labels(self) -> pd.Index:
        return pd.Index(["Intercept", *self.design.labels[self.varying]])

    def matrix(self, values: Array) -> Array:
        scaled = (self.design.matrix(values)[:, self.varying] - self.centres) / self.scales
        return np.column_stack([np.ones(len(values)), np.nan_to_num(scaled)])

    def observed(self, masks: Array) -> Array:
        """patterns × columns: whether a pattern observes a column."""
        lacking = masks.astype(np.float32) @ self.design.column_uses[self.varying].T > 0
        return np.column_stack([np.ones(len(masks), bool), ~lacking])


@record("departures")
class Departures:
    columns: DepartureColumns
    masks: Array
    gamma: Array  # patterns × columns

    def __call__(self, values: Array) -> tuple[Array, Array, Array]:
        """Each row's pattern (-1 if unseen), its columns, and its departure from the base."""
        position = match_patterns(self.masks, np.isnan(values))
        x = self.columns.matrix(values)
        return position, x, np.sum(x * self.gamma[position], axis=1) * (position >= 0)


@record("shrunk_forecast")
class Shrunk(Forecast):
    base: Forecast
    link: str
    departures: Departures

    def probabilities(self, values: Array, clusters: Array) -> Array:
        base = self.base.guessing().probabilities(values, clusters)
        link, moves = LINKS[self.link], self.departures(values)[2]
        return np.where(moves == 0, base, link.cdf(link.linear_predictor(base) + moves))


@record("mixture_forecast")
class Mixture(Forecast):
    parts: tuple[Forecast, ...]
    weights: Array

    def probabilities(self, values: Array, clusters: Array) -> Array:
        pairs = zip(self.weights, self.parts, strict=True)
        total = np.sum([weight * part.probabilities(values, clusters) for weight, part in pairs], 0)
        return np.minimum(total, 1.0)  # which rounding could exceed
