"""Checking that one fitted model lies within another, for a likelihood-ratio test."""

from collections.abc import Iterable
from dataclasses import replace
from typing import TypeVar, cast

import numpy as np

from misslogit.arrays import Array
from misslogit.data.dataset import Dataset
from misslogit.exceptions import OptionError
from misslogit.inference.coefficients import Coefficients
from misslogit.inference.estimates import Likelihood
from misslogit.inference.specification import Fit, Specification
from misslogit.numerics.linear import standardise
from misslogit.rendering.text import listing

_F = TypeVar("_F", bound=Fit)


class NoLikelihood(OptionError, AttributeError):
    """An AttributeError too, so that packages which look for ``llf`` pass over it."""

    def __init__(self, *_: object) -> None:
        super().__init__(
            "A weighted fit to a survey has no likelihood, and so no llf, AIC, BIC or "
            "likelihood-ratio test. Use the Wald test: wald_test or wald_test_terms."
        )


def require_likelihood(data: Dataset) -> None:
    if data.sampling.is_survey:
        raise NoLikelihood


def likelihood_of(data: Dataset, llf: float, parameters: int, rows: int) -> Likelihood:
    require_likelihood(data)
    return Likelihood(llf, parameters, rows)


def comparable(larger: _F, smaller: Fit) -> tuple[_F, _F]:
    """Two fits with the same rows. One may have written out its counts, to impute each person."""
    fits: list[Fit] = [larger, smaller]
    if (larger.data.sampling.counts is None) != (smaller.data.sampling.counts is None):
        fits = [replace(fit, spec=replace(fit.spec, data=fit.data.apart())) for fit in fits]
    _check_comparable(fits[0].spec, fits[1].spec)
    return cast(tuple[_F, _F], tuple(fits))


def _check_comparable(full: Specification, restricted: Specification) -> None:
    if restricted.method.name != full.method.name:
        raise OptionError(
            f"compare_lr_test needs a result of the same method, {full.method.name!r}."
        )
    if restricted.link is not full.link:
        raise OptionError("The two models have different links, so they are not nested.")
    if len({(own := each.data.sampling.grouping) and own.term for each in (full, restricted)}) > 1:
        raise OptionError(
            "The two models must have the same random intercept or strata(). For the clusters' "
            "standard deviation, see the interval in variance_components."
        )
    if full.data.sampling.is_survey or restricted.data.sampling.is_survey:
        raise NoLikelihood
    offsets = [
        np.zeros(1) + each.data.design.offset(each.data.values[each.used])
        for each in (full, restricted)
    ]
    rows = [np.array([each.data.y, each.data.weights])[:, each.used] for each in (full, restricted)]
    if not np.array_equal(rows[0], rows[1], equal_nan=True):
        raise OptionError(
            f"The two models were not fitted to the same rows and outcome ({full.used.sum()} and "
            f"{restricted.used.sum()} rows). Fit both to the rows that the larger model uses."
        )
    if not np.allclose(offsets[0], offsets[1]):
        raise OptionError("The two models have different offsets, so they are not nested.")


def refuse_penalised(penalised: bool) -> None:
    if penalised:
        raise OptionError(
            "A likelihood-ratio test needs maximum-likelihood fits with the classical "
            "covariance, but here a penalty or a sandwich applies (see the summary). "
            "Use wald_test."
        )


def shared_values(full: Dataset, restricted: Dataset, completed: Array) -> Array:
    """The larger model's completed values, laid out as the smaller model's variables."""
    values = np.array(restricted.values, order="F")
    for j in np.flatnonzero(restricted.modelled):
        variable = restricted.variables[j]
        if variable.name not in full.names:
            raise _not_nested([variable.name])
        source = full.names.index(variable.name)
        columns = np.concatenate([full.values[:, source], completed[:, source]])
        # A code may be a category in one formula, C(x), and a number in the other.
        if full.variables[source].kind == "code" and not variable.categorical:
            seen = ~np.isnan(columns)
            columns[seen] = full.variables[source].as_series(columns[seen])
        if not np.array_equal(columns[: len(values)], values[:, j], equal_nan=True):
            raise OptionError(f"The two models have different data for {variable.name!r}.")
        values[:, j] = columns[len(values) :]
    return values


def _not_nested(names: Iterable[object]) -> OptionError:
    return OptionError(
        f"The models are not nested: this one cannot represent {listing(names)}. Call "
        "compare_lr_test on the larger model, with the smaller as its argument."
    )


def embedding(
    full: Coefficients, x_full: Array, restricted: Coefficients, x_restricted: Array
) -> Array:
    """The matrix A for which x_full @ A spans the smaller model's estimated columns."""
    larger = standardise(x_full, drop=np.isnan(full.params), keep_aliased=True)
    smaller = standardise(x_restricted, drop=np.isnan(restricted.params), keep_aliased=True)
    solution = np.linalg.lstsq(larger.z, smaller.z, rcond=None)[0]
    outside = np.abs(larger.z @ solution - smaller.z).max(axis=0) > 1e-5
    if outside.any():
        raise _not_nested(restricted.labels[smaller.kept][outside])
    if smaller.z.shape[1] >= larger.z.shape[1]:
        raise OptionError("The two models span the same columns, so there is nothing to test.")
    return larger.basis @ solution
