"""A bootstrap sample of rows, of clusters, or of a survey's units."""

import dataclasses

import numpy as np
import pandas as pd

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
    if sampling.grouping and sampling.groups is not None:  # but in a likelihood each is its own
        copies = np.arange(len(rows)) - np.repeat(np.cumsum(times) - times, times)
        groups = np.unique(sampling.groups * times.max() + copies, return_inverse=True)[1]
        grouping = dataclasses.replace(sampling.grouping, labels=pd.RangeIndex(groups.max() + 1))
        sampling = dataclasses.replace(sampling, groups=groups, grouping=grouping)
    return dataclasses.replace(taken, sampling=sampling), weights * times
