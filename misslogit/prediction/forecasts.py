"""What each method needs in order to predict: coefficients and summaries, and no row."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence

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
from misslogit.outcome.links import LINKS, Link
from misslogit.prediction.clusters import ClusterEffects
from misslogit.storage.records import record


class Forecast(ABC):
    """Its values are laid out like those of the data set that was fitted."""

    clusters: ClusterEffects | None = None

    @abstractmethod
    def probabilities(self, values: Array) -> Array: ...

    def in_clusters(self, values: Array, clusters: Array | None) -> Array:
        """The probabilities, given each row's place among a random intercept's clusters, or -1."""
        return self.probabilities(values)

    def read_clusters(self, columns: Columns) -> Array | None:
        own = self.clusters
        return None if own is None else cluster_codes(own.keys, own.column, columns)

    def with_guesses(self, values: Array) -> Array:
        """The values with any gap filled that the fit could learn nothing from."""
        return values


@record("guess")
class Guess:
    """Fills by regression the variables that were complete in training."""

    fill: LinearFill
    complete: Array
    limits: Array

    def __call__(self, values: Array) -> Array:
        fresh = np.isnan(values) & self.complete
        if not fresh.any():
            return values
        return np.where(fresh, np.clip(self.fill.fill(values), *self.limits), values)


def or_unknown(clusters: Array | None, values: Array) -> Array:
    """The rows' clusters, which are all unknown unless they are given."""
    return np.full(len(values), -1) if clusters is None else clusters


def regression(link: Link, x: Array, params: Array, offset: Array | float) -> Array:
    """The probabilities of one regression. An aliased coefficient counts as zero."""
    return link.cdf((x * np.nan_to_num(params)).sum(axis=1) + offset)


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

    def probabilities(self, values: Array) -> Array:
        return self.in_clusters(values, None)

    def in_clusters(self, values: Array, clusters: Array | None) -> Array:
        if self.fills is None:
            x = self.design.matrix(values)
        else:
            mask = np.isnan(values)
            regressors = Regressors(self.design, self.indicators)
            x = regressors.matrix(np.where(mask, self.fills, values), mask)
        if self.clusters is None:
            return regression(LINKS[self.link], x, self.params, self.design.offset(values))
        eta = (x * np.nan_to_num(self.params)).sum(axis=1) + self.design.offset(values)
        return self.clusters.risks(
            LINKS[self.link], slice(1), eta[None], or_unknown(clusters, values)
        )[0, 0]

    def with_guesses(self, values: Array) -> Array:
        return values if self.guess is None else self.guess(values)


def served_rows(
    masks: Array, designs: Sequence[Design], nulls: Sequence[Array], values: Array
) -> Iterator[tuple[int, Array]]:
    """Each pattern's position with the rows that its own fit can serve, then -1 with the rest."""
    position = match_patterns(masks, np.isnan(values))
    left = np.ones(len(values), bool)
    for k in np.unique(position[position >= 0]).tolist():
        rows = np.flatnonzero(position == k)
        if nulls[k].size:  # for example, a level that this pattern never had
            rows = rows[is_estimable(designs[k].matrix(values[rows]), nulls[k])]
        left[rows] = False
        yield k, rows
    yield -1, np.flatnonzero(left)


@record("pattern_forecast")
class ByPattern(Forecast):
    masks: Array
    own: tuple[Linear, ...]
    nulls: tuple[Array, ...]
    fallback: Linear

    def probabilities(self, values: Array) -> Array:
        found, designs = np.empty(len(values)), [own.design for own in self.own]
        for k, rows in served_rows(self.masks, designs, self.nulls, values):
            server = self.own[k] if k >= 0 else self.fallback
            found[rows] = server.probabilities(server.with_guesses(values[rows]))
        return found


@record("joint_forecast")
class Integrated(Forecast):
    space: Space
    parameters: Parameters
    basis: Array
    link: str

    def probabilities(self, values: Array) -> Array:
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

    def applied(self, base: Array, link: Link, values: Array) -> Array:
        moves = self(values)[2]
        return np.where(moves == 0, base, link.cdf(link.linear_predictor(base) + moves))


@record("shrunk_forecast")
class Shrunk(Forecast):
    base: Forecast
    link: str
    departures: Departures

    def probabilities(self, values: Array) -> Array:
        base = self.base.probabilities(self.base.with_guesses(values))
        return self.departures.applied(base, LINKS[self.link], values)


def mixed(weights: Array, probabilities: Sequence[Array]) -> Array:
    """The weighted average of several forecasts, which rounding must not take above one."""
    parts = [weight * own for weight, own in zip(weights, probabilities, strict=True)]
    return np.minimum(np.sum(parts, axis=0), 1.0)


@record("mixture_forecast")
class Mixture(Forecast):
    parts: tuple[Forecast, ...]
    weights: Array

    def probabilities(self, values: Array) -> Array:
        return mixed(self.weights, [part.probabilities(values) for part in self.parts])
