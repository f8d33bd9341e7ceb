"""How the rows of a data set were sampled."""

import dataclasses
from functools import cached_property
from typing import Any

import numpy as np

from misslogit.arrays import Array
from misslogit.data.formula.grouping import MATCHED, Grouping
from misslogit.numerics.variance.estimators import (
    MODEL_BASED,
    Variance,
    shared_codes,
)
from misslogit.storage.records import fields_of, record


@record("sampling")
class Sampling:
    """The arrays have an entry for each row of a data set."""

    weights: Array | None = None  # a survey's, scaled to a mean of one, or else frequencies
    scale: float = 1.0  # which gives back a survey's own weights
    variance: Variance = MODEL_BASED
    groups: Array | None = None  # the cluster, or a survey's unit
    strata: Array | None = None  # of a survey
    origin: Array | None = None  # the supplied row, if any of those counts several people
    asked: dict[str, object] | None = None  # the options, if new rows can be read by their names
    copy_of: Array | None = None  # in a resample, the row that each is a copy of
    grouping: Grouping | None = (
        None  # if the formula names the groups, which are its labels' places
    )

    times: Array | None = None  # ranks, which give the order of a cluster's rows

    @property
    def is_survey(self) -> bool:
        return self.variance.is_survey

    @property
    def is_matched(self) -> bool:
        return self.grouping is not None and self.grouping.kind == MATCHED

    @property
    def counts(self) -> Array | None:
        """How many people each row is, unless each is one."""
        return None if self.is_survey else self.weights

    @cached_property
    def clusters(self) -> Array | None:
        return shared_codes(self.groups)

    def take(self, rows: Array) -> "Sampling":
        arrays: dict[str, Any] = {
            k: v[rows] for k, v in fields_of(self).items() if isinstance(v, np.ndarray)
        }
        return dataclasses.replace(self, variance=self.variance.take(rows), **arrays)

    @cached_property
    def firsts(self) -> Array | slice:
        """The first of the rows that each supplied row became."""
        return slice(None) if self.origin is None else np.unique(self.origin, return_index=True)[1]

    def units(self, n: int) -> Array:
        """Codes from 0 for what a split must keep together: clusters, or the copies of a row."""
        if self.clusters is not None:
            return self.clusters
        copies = np.arange(n) if self.copy_of is None else self.copy_of
        return np.unique(copies, return_inverse=True)[1]
