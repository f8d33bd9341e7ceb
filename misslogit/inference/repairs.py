"""Putting the repairs that a fit made into words."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from misslogit.arrays import Array
from misslogit.numerics.variance.estimators import (
    FEW_CLUSTERS,
    Clustered,
    Variance,
    WithRandomIntercept,
)
from misslogit.outcome.fitting import RegressionFit
from misslogit.outcome.random_intercept import LARGEST_SD
from misslogit.rendering.notes import Note
from misslogit.rendering.text import listing


def aliasing_notes(labels: pd.Index, aliased: Array, where: str = "") -> list[Note]:
    if not aliased.any():
        return []
    text = (
        f"Aliased{where}, being constant or collinear with earlier columns, and so not "
        f"estimated (NaN): {listing(labels[aliased])}."
    )
    return [Note(text, "aliased")]


def collinearity_notes(labels: pd.Index, collinear: Array, where: str = "") -> list[Note]:
    if not collinear.any():
        return []
    text = (
        f"Nearly collinear{where} (variance inflation above 1,000), so that their separate "
        f"coefficients are poorly determined: {listing(labels[collinear])}."
    )
    return [Note(text, "collinear")]


def collapse_notes(labels: pd.Index, collapsed: Array, where: str = "") -> list[Note]:
    text = (
        f"The robust standard errors{where} of {listing(labels[collapsed])} have collapsed, "
        "and must not be used. That happens when a coefficient rests on one or two clusters, "
        "as when the clusters are also a covariate."
    )
    return [Note(text, "collapsed")] if collapsed.any() else []


def glm_notes(fits: Sequence[RegressionFit], labels: pd.Index, where: str = "") -> list[Note]:
    """The notes on one or several fits, each kind once. ``where`` is like " in pattern 2"."""
    notes = []
    separated = np.any([fit.separated for fit in fits], axis=0)
    if separated.any():
        repair = (
            "Firth's penalised estimate"
            if any(fit.penalty == "firth" for fit in fits)
            else "that of a ridge"
        )
        text = (
            f"Separation{where} by {listing(labels[separated])}: the maximum-likelihood "
            f"estimate does not exist, so {repair} is given."
        )
        notes.append(Note(text, "separation"))
    absorbed = np.all([fit.absorbed & np.isnan(fit.params) for fit in fits], axis=0)
    if absorbed.any():
        text = (
            f"Constant within every matched set, and so not estimated (NaN): "
            f"{listing(labels[absorbed])}. Such a variable can still be in an interaction."
        )
        notes.append(Note(text, "constant-within-sets"))
    aliased = np.any([np.isnan(fit.params) for fit in fits], axis=0)
    notes += aliasing_notes(labels, aliased & ~absorbed, where)
    notes += collinearity_notes(labels, np.any([fit.collinear for fit in fits], axis=0), where)
    notes += collapse_notes(labels, np.all([fit.collapsed for fit in fits], axis=0), where)
    if fits[0].spread is not None and not any(fit.spread and fit.spread.sds.any() for fit in fits):
        text = (
            "The clusters' standard deviation is estimated as zero: they differ no more than "
            "chance would make them. The coefficients are then those of the ordinary regression."
        )
        notes.append(Note(text, "sd-at-zero"))
    if not all(fit.converged for fit in fits):
        huge = any(fit.spread and fit.spread.sds[0] > 0.99 * LARGEST_SD for fit in fits)
        cause = ", because the outcome hardly ever varies within a cluster. Use groups= instead"
        text = f"The fit{where} did not converge{cause if huge else '; raise maxiter'}."
        notes.append(Note(text, "not-converged"))
    return notes


def cluster_notes(variance: Variance) -> list[Note]:
    if not isinstance(variance, Clustered | WithRandomIntercept) or variance.count >= FEW_CLUSTERS:
        return []
    text = f"There are only {variance.count} clusters. "
    if isinstance(variance, Clustered):
        corrected = "have a small-sample correction" if variance.correction else "are uncorrected"
        text += (
            f"The standard errors {corrected} and the intervals use t with {variance.rank:g} df, "
            "but with so few they are themselves uncertain."
        )
    else:
        text += (
            "What differs between them, such as the intercept, has an uncertain standard error and "
            "few degrees of freedom. Comparisons within clusters are not affected."
        )
    return [Note(text, "few-clusters")]
