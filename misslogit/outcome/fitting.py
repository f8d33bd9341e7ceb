"""Fitting any model of the outcome: aliasing, penalties, separation and the covariance.

The objective is the log-likelihood plus nothing, ½ log det I(β) (Firth), or −½ λ Σ (βⱼ sdⱼ)² (a
ridge, without the intercept). The work is done on standardised columns, so the result does not
depend on their units.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy import linalg

from misslogit.arrays import Array
from misslogit.numerics.linear import (
    HIGH_INFLATION,
    Standardised,
    covariance_root,
    inverse_positive,
    standardise,
)
from misslogit.numerics.newton import MAX_ITERATIONS, TOLERANCE, Maximum, maximise, with_prior
from misslogit.numerics.regression.solvers import mackay
from misslogit.numerics.variance.estimators import MODEL_BASED, Variance
from misslogit.outcome.families import Binomial
from misslogit.outcome.independent import Independent
from misslogit.outcome.links import LOGIT
from misslogit.outcome.model import OutcomeModel, Penalty, ridge_of
from misslogit.outcome.spread import Spread

_FIRTH_ITERATIONS = 1000  # since it converges only linearly
_RIDGE_GUESS = np.array([0.1])  # the variance of a standardised slope: an odds ratio near 1.4


@dataclass(frozen=True, eq=False)
class RegressionFit:
    """Estimates on the scale of X. The masks have one entry per column."""

    params: Array  # NaN where a column was aliased or dropped
    cov: Array
    root: Array  # R, where RRᵀ is that covariance with any parameters of the dependence added
    llf: float  # without the penalty
    converged: bool
    penalty: Penalty  # as applied, which after separation is not the one that was asked for
    separated: Array
    collinear: Array  # estimated, though nearly determined by the other columns
    absorbed: Array  # by matched sets, within which they are constant
    null: Array  # a row x is estimable when x @ null is zero
    collapsed: Array  # whose robust variance cannot be believed
    spread: Spread | None  # of a random intercept


def _evidence_ridge(model: OutcomeModel, design: Standardised) -> float:
    """The ridge strength that maximises the Laplace marginal likelihood (MacKay's update)."""
    penalised, strength = design.penalised, 1.0
    gamma = np.zeros(len(penalised))
    for _ in range(30):
        ridge = ridge_of(design, strength)
        maximum = maximise(with_prior(partial(model.evaluate, design.z), ridge), gamma, tol=0.1)
        gamma, information = maximum.point + maximum.step, maximum.at.information
        determined = (1 - np.diag(ridge @ inverse_positive(information)))[penalised]
        kinds = np.zeros(len(determined), int)
        prior = mackay(gamma[penalised], determined, kinds, _RIDGE_GUESS, 0.2)
        previous, strength = strength, 1 / prior[0]
        negligible = strength < 1e-3 * np.diag(information).min(initial=np.inf)
        if abs(np.log(strength / previous)) < 0.05 or negligible:
            break
    return float(strength)


def fit_regression(
    model: OutcomeModel,
    x: Array,
    *,
    penalty: Penalty = None,
    drop: Array | None = None,
    blocks: Sequence[slice] = (),
    counts: Array | None = None,
    prior: Array | None = None,
    variance: Variance = MODEL_BASED,
    tol: float | None = None,
    maxiter: int | None = None,
    overwrite: bool = False,
) -> RegressionFit:
    """Fit a model to a design, falling back on a penalty if the data are separated.

    ``penalty`` is None, "firth", a ridge strength, or "evidence" for a ridge strength chosen by
    marginal likelihood. A ridge takes each of the ``blocks`` of columns as a whole, whatever their
    coding, and its standard deviations take each row ``counts`` times. Each row of ``prior`` is a
    combination of the coefficients that gets a standard normal prior. ``overwrite`` lets the fit
    work in the memory of x.
    """
    informative, nowhere = model.informative(x), np.zeros(x.shape[1], bool)
    absorbed = nowhere if informative is x else np.ptp(informative, axis=0) == 0
    design = standardise(
        informative,
        counts=counts,
        drop=drop,
        keep_aliased=penalty not in (None, "firth"),
        overwrite=overwrite,
    ).whitened(blocks, counts)
    if prior is not None:
        design = replace(design, prior=(prior @ design.basis).T @ (prior @ design.basis))
    if penalty == "evidence":
        penalty = _evidence_ridge(model, design)

    def search(penalty: Penalty) -> Maximum:
        usual = _FIRTH_ITERATIONS if penalty == "firth" else MAX_ITERATIONS
        return model.maximum(design, penalty, tol or TOLERANCE, maxiter or usual)

    maximum, separated, p = search(penalty), nowhere.copy(), design.z.shape[1]
    if maximum.diverged:
        separated[design.kept] = _diverging(design, maximum.step[:p])
        penalty = model.separated_penalty
        maximum = search(penalty)
    uncertainty = model.uncertainty(design, maximum, penalty, variance)
    params, cov = design.restore(maximum.point[:p], uncertainty.cov[:p, :p])
    basis = linalg.block_diag(design.basis, np.eye(len(model.initial)))
    is_penalised = penalty or np.any(design.prior)
    return RegressionFit(
        params=params,
        cov=cov,
        root=basis @ covariance_root(uncertainty.cov),
        llf=float((model.evaluate(design.z, maximum.point) if is_penalised else maximum.at).value),
        converged=bool(maximum.converged),
        penalty=penalty,
        separated=separated,
        collinear=design.kept & (design.inflation > HIGH_INFLATION),
        absorbed=absorbed,
        null=design.null,
        collapsed=uncertainty.collapsed,
        spread=uncertainty.spread,
    )


def _diverging(design: Standardised, step: Array) -> Array:
    """Mark the slopes that a step toward infinity moves, or the intercept if it moves no slope."""
    moved = np.abs(step) > 0.01 * np.abs(step).max()
    return moved & design.penalised if np.any(moved & design.penalised) else moved


def logistic(y: Array, weights: Array | None = None) -> Independent:
    """The ordinary logistic model of some outcomes."""
    return Independent(Binomial(LOGIT), y, weights)


def separating_columns(x: Array, y: Array) -> Array:
    """Mark the slopes along which the likelihood increases without bound."""
    design, separated = standardise(x), np.zeros(x.shape[1], bool)
    maximum = logistic(y).maximum(design, None, 1e-3, MAX_ITERATIONS)
    if maximum.diverged:
        separated[design.kept] = _diverging(design, maximum.step) & design.penalised
    return separated
