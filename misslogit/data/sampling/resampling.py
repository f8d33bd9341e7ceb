"""A bootstrap sample of rows, of clusters, or of a survey's units."""

import dataclasses

import numpy as np

from misslogit.arrays import Array
from misslogit.data.dataset import Dataset
from misslogit.numerics.variance.estimators import Variance


def resample(data: Dataset, variance: Variance, rng: np.random.Generator) -> tuple[Dataset, Array]:
    """The resample, and the weight that each row of the data has in it."""
    n, weights = len(data.y), data.weights
    if data.sampling.weights is not None and not variance.is_grouped:  # they are frequencies
        weights = rng.multinomial(round(weights.sum()), weights / weights.sum()).astype(float)
        times = (weights > 0).astype(np.intp)
    else:
        times, factors = variance.resample(n, rng)
        weights = weights * factors
        if variance.is_survey:
            weights = weights * times.sum() / np.sum(weights * times)
    rows = np.repeat(np.arange(n), times)
    taken = data.take(rows)
    own = None if data.sampling.weights is None else weights[rows]
    # Copies of a cluster count as one, so that no fold of a stack is tested on its own rows.
    sampling = dataclasses.replace(taken.sampling, weights=own, copy_of=rows)
    return dataclasses.replace(taken, sampling=sampling), weights * times
