"""Averaging a prediction over the values that a censored cell may have."""

from collections.abc import Callable

import numpy as np

from misslogit.arrays import Array
from misslogit.data.encoding import Encoder
from misslogit.numerics.gaussian import Conditional, MissingCells
from misslogit.numerics.linear import inverse_positive
from misslogit.numerics.regression.censored import normal_between
from misslogit.numerics.scales import Scale
from misslogit.storage.records import record

_POINTS = 17  # a prime, so that each of several censored variables can take them in its own order


@record("censored_fill")
class CensoredFill:
    """A normal law of the encoded variables, with each censored one on its scale."""

    variables: tuple[int, ...]
    scales: tuple[Scale, ...]
    encoder: Encoder
    mean: Array
    precision: Array

    @classmethod
    def learn(
        cls,
        variables: tuple[int, ...],
        scales: tuple[Scale, ...],
        levels: list[int],
        completed: Array,
    ) -> "CensoredFill":
        for j, scale in zip(variables, scales, strict=True):
            completed[:, j] = scale(completed[:, j])
        encoder = Encoder.learn(levels, completed)
        x = np.nan_to_num(encoder.encode(completed)[:, 1:])
        cov = np.atleast_2d(np.cov(x.T)) + 1e-6 * np.eye(x.shape[1])
        return cls(variables, scales, encoder, x.mean(axis=0), inverse_positive(cov))

    def _copies(self, values: Array, limits: Array) -> Array:
        """points × rows × variables."""
        censored, scaled = ~np.isnan(limits[:, :, 0]), values.copy()
        for j, scale, own in zip(self.variables, self.scales, censored.T, strict=True):
            scaled[:, j] = np.where(own, np.nan, scale(values[:, j]))
        mask = self.encoder.expand(np.isnan(scaled))
        law, sds = Conditional(cells := MissingCells(mask), self.precision), np.ones(mask.shape)
        means = self.mean + law.complete(
            np.where(mask, 0.0, self.encoder.encode(scaled)[:, 1:] - self.mean)
        )
        sds[cells.rows, cells.columns] = np.sqrt(law.variances())
        copies = np.repeat(values[None], _POINTS, axis=0)
        for k, (j, scale, own) in enumerate(
            zip(self.variables, self.scales, censored.T, strict=True)
        ):
            column, (zero, one) = (
                self.encoder.slices[j].start - 1,
                self.encoder.encode_one(j, np.array([0.0, 1.0])).ravel(),
            )
            mean, sd = (means[own, column] - zero) / (one - zero), sds[own, column] / (one - zero)
            levels = (np.arange(_POINTS) * (1 + 4 * k) % _POINTS + 0.5)[:, None] / _POINTS
            low, high = (scale(limits[own, k].T) - mean) / sd
            drawn = scale.inverse(mean + sd * normal_between(low, high, levels))
            copies[:, own, j] = np.clip(drawn, *limits[own, k].T)
        return copies

    def averaged(
        self,
        predict: Callable[[Array, Array], Array],
        values: Array,
        clusters: Array,
        limits: Array,
    ) -> Array:
        """``predict`` takes values and their clusters."""
        probabilities = predict(values, clusters)
        if len(rows := np.flatnonzero(np.isfinite(limits).any(axis=(1, 2)))):
            copies = self._copies(values[rows], limits[rows]).reshape(-1, values.shape[1])
            of_copies = predict(copies, np.tile(clusters[rows], _POINTS))
            probabilities[rows] = of_copies.reshape(_POINTS, -1).mean(axis=0)
        return probabilities
