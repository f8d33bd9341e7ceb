"""Deciding, once for all chains, how each variable is imputed and from what."""

from collections.abc import Sequence

import numpy as np

from misslogit._records import Array, record
from misslogit.data.aliasing import pairwise_correlations
from misslogit.data.dataset import Dataset
from misslogit.data.encoding import Encoder, level_counts
from misslogit.imputation.base import Imputer
from misslogit.imputation.forest import fit_forest
from misslogit.imputation.logistic import fit_logistic
from misslogit.imputation.normal import fit_normal
from misslogit.imputation.pmm import fit_matching

FOR_NUMBERS: dict[str, Imputer] = {"pmm": fit_matching, "norm": fit_normal, "rf": fit_forest}
FOR_CATEGORIES: dict[str, Imputer] = {"logistic": fit_logistic, "rf": fit_forest}

_ROWS_PER_PREDICTOR = 3
_LOGISTIC_WORK = 4e7  # rows × levels × predictors², the cost of one step
_LOGISTIC_PREDICTORS = 25  # allowed whatever they cost
_TWIN_CORRELATION = 0.995
_SAMPLE_ROWS = 10_000


@record("step")
class Step:
    """How one variable is imputed.

    Twins are variables that all but determine this one. Where none of them is observed, each
    would copy the other's starting value for ever, so the first is imputed without the rest.
    """

    imputer: str
    predictors: Array  # columns
    selected: bool  # whether some variables had to be left out
    twins: Array  # variables
    without_twins: Array | None  # columns, if a twin comes later
    shift: float
    limits: Array


@record("plan")
class Plan:
    """The imputation model. Its variables are the data's, then the outcome, then the masks."""

    encoder: Encoder
    steps: tuple[Step, ...]  # for the data's variables
    use_response: bool
    masked: Array  # the variables whose mask is a predictor

    def augment(self, values: Array, y: Array) -> Array:
        return _augment(values, y if self.use_response else None, self.masked)


def _augment(values: Array, y: Array | None, masked: Array) -> Array:
    outcome = [] if y is None else [y[:, None]]
    return np.asfortranarray(np.hstack([values, *outcome, np.isnan(values[:, masked])]))


def _associations(encoder: Encoder, values: Array) -> Array:
    """variables × variables: the largest squared correlation of their columns, less chance."""
    sample = values[:: 1 + len(values) // _SAMPLE_ROWS]
    columns = np.where(encoder.expand(np.isnan(sample)), np.nan, encoder.encode(sample)[:, 1:])
    correlations, counts = pairwise_correlations(columns)
    unexplained = (1 - correlations**2) * counts / np.maximum(counts - 2, 1)
    owners, strength = encoder.owners[1:], np.zeros((values.shape[1],) * 2)
    np.maximum.at(strength, (owners[:, None], owners), np.where(counts >= 10, 1 - unexplained, 0))
    return strength


def _budget(imputer: str, rows: int, levels: int) -> float:
    """The number of predictor columns that a conditional model can bear."""
    if imputer == "rf":
        return np.inf
    affordable = np.inf
    if imputer == "logistic":
        affordable = max(np.sqrt(_LOGISTIC_WORK / (rows * levels)), _LOGISTIC_PREDICTORS)
    return min(rows / _ROWS_PER_PREDICTOR, affordable)


def make_plan(
    data: Dataset, imputers: Sequence[str], shifts: Array, use_response: bool, use_mask: bool
) -> Plan:
    count = len(data.variables)
    masked = np.flatnonzero(data.incomplete & use_mask)
    values = _augment(data.values, data.y if use_response else None, masked)
    levels = level_counts(data.variables) + [2] * (values.shape[1] - count)
    encoder = Encoder.learn(levels, values)
    strength, steps = _associations(encoder, values), []
    everything = np.arange(values.shape[1])

    def columns_of(variables: Array) -> Array:
        return np.flatnonzero(np.isin(encoder.owners, [-1, *variables]))

    for j in range(count):
        own_mask = count + use_response + np.flatnonzero(masked == j)
        others = np.setdiff1d(everything, [j, *own_mask])
        # Without the outcome as a predictor β is attenuated, so it comes before the rest.
        priority = strength[j, others] + 2 * (use_response & (others == count))
        ranked = others[np.argsort(-priority, kind="stable")]
        budget = _budget(imputers[j], int(np.sum(~np.isnan(values[:, j]))), levels[j])
        chosen = ranked[np.cumsum(encoder.widths[ranked]) <= budget]
        twins = chosen[(chosen < count) & (strength[j, chosen] > _TWIN_CORRELATION**2)]
        later = twins[twins > j]
        steps.append(
            Step(
                imputers[j],
                columns_of(chosen),
                len(chosen) < len(ranked),
                twins,
                columns_of(np.setdiff1d(chosen, later)) if len(later) else None,
                float(shifts[j]),
                data.design.limits[:, j],
            )
        )
    return Plan(encoder, tuple(steps), use_response, masked)
