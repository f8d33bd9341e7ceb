"""Scores of probabilities against outcomes."""

import numpy as np
from scipy import optimize

from misslogit.arrays import Array
from misslogit.data.sampling.sampling import Sampling
from misslogit.diagnostics.calibration import decompose
from misslogit.inference.rules import Quantities, Rule
from misslogit.numerics.linear import weighted_gram
from misslogit.outcome.fitting import fit_regression, logistic
from misslogit.outcome.links import LOGIT

_PLAIN = Sampling()
_DELONG_ROWS = 20  # of each outcome

# Each score, and whether higher is better.
SCORES = {"auc": True, "brier": False, "log_loss": False, "misclassification": False, "mcb": False}


def _placements(y: Array, p: Array, weights: Array) -> Array:
    """For each row, the share of the other outcome's rows that it is ranked rightly against."""
    position = np.unique(p, return_inverse=True)[1]
    events, others = (
        np.bincount(position, weights * each) / (weights @ each) for each in (y, 1 - y)
    )
    return np.where(
        y == 1,
        (np.cumsum(others) - others / 2)[position],
        1 - (np.cumsum(events) - events / 2)[position],
    )


def auc_with_error(y: Array, p: Array, sampling: Sampling = _PLAIN) -> tuple[float, float]:
    """The area under the ROC curve and its standard error; NaN without both outcomes.

    The error is DeLong's, or its linearised form under clusters and surveys.
    """
    weights = np.ones(len(y)) if sampling.weights is None else sampling.weights
    if not 0 < y.sum() < len(y):
        return np.nan, np.nan
    placements = _placements(y, p, weights)
    totals = np.where(y == 1, weights @ y, weights @ (1 - y))
    auc = float(np.clip(np.average(placements, weights=weights * y), 0, 1).round(14))
    if min(y.sum(), len(y) - y.sum()) < 2:
        return auc, np.nan
    if sampling.variance.is_robust:
        parts = (weights * (placements - auc) / totals)[:, None]
        return auc, float(np.sqrt(sampling.variance.of_total(parts)[0, 0]))
    return auc, float(np.sqrt(np.sum(weights * (placements - auc) ** 2 / (totals * (totals - 1)))))


def area_under_curve(y: Array, p: Array, weights: Array) -> float:
    """The area under the ROC curve; NaN without both outcomes."""
    if not 0 < y.sum() < len(y):
        return np.nan
    return float(np.average(_placements(y, p, weights), weights=weights * y))


def score(y: Array, p: Array, weights: Array | None = None) -> dict[str, float]:
    parts = decompose(y, p, weights)
    likelihoods = np.maximum(np.where(y == 1, p, 1 - p), 1e-15)
    return {
        "auc": area_under_curve(y, p, np.ones(len(y)) if weights is None else weights),
        "brier": parts.score,
        "log_loss": float(np.average(-np.log(likelihoods), weights=weights)),
        "misclassification": float(np.average((p >= 0.5) != y, weights=weights)),
        "mcb": parts.mcb,
    }


def recalibration(y: Array, p: Array, weights: Array) -> tuple[float, float]:
    """The intercept and the slope of one logistic regression of y on logit p."""
    if not 0 < y.sum() < len(y) or np.ptp(p) < 1e-12:
        return np.nan, np.nan
    x = np.column_stack([np.ones(len(p)), LOGIT.linear_predictor(p)])
    intercept, slope = fit_regression(logistic(y, weights), x).params
    return float(intercept), float(slope)


def calibration_pvalue(y: Array, p: Array, sampling: Sampling = _PLAIN) -> float:
    """The score test of calibration intercept 0 and slope 1, where its chi-squared law holds."""
    weights = np.ones(len(y)) if sampling.weights is None else sampling.weights
    variance = sampling.variance
    variances, eta = weights * p * (1 - p), LOGIT.linear_predictor(p)
    if variances.sum() < 5 or variance.rank < 5:
        return np.nan
    directions = np.column_stack([np.ones(len(p)), eta - np.average(eta, weights=variances)])
    directions = directions[:, : 1 + (np.ptp(eta) > 1e-9)]
    parts = directions * (weights * (y - p))[:, None]
    if not variance.is_robust:
        cov = weighted_gram(directions, variances)
    else:
        cov = variance.of_total(parts - np.outer(weights, parts.sum(axis=0)) / weights.sum())
    return Rule.under(variance).wald(Quantities(parts.sum(axis=0)[None], cov[None])).pvalue


def auc_interval(
    y: Array, p: Array, critical: float, sampling: Sampling = _PLAIN
) -> tuple[float, float, float]:
    """The AUC with its Wald interval, or Newcombe's (2006) where that would collapse."""
    auc, error = auc_with_error(y, p, sampling)
    weights = np.ones(len(y)) if sampling.weights is None else sampling.weights
    counts = np.ones(len(y)) if sampling.is_survey else weights
    lower = auc - critical * error
    upper = auc + critical * error
    m = float(counts @ y)
    n = float(counts @ (1 - y))
    if np.isnan(auc) or (min(m, n) >= _DELONG_ROWS and 0 < lower < upper < 1):
        return auc, lower, upper

    if sampling.variance.is_robust:  # count only what the rows are worth under the design
        plain, clusters = auc_with_error(y, p)[1], sampling.clusters
        effect = len(y) * np.sum(weights**2) / weights.sum() ** 2 if sampling.is_survey else 1.0
        effect *= 1.0 if clusters is None else counts.sum() / len(np.unique(clusters))
        effect = max((error / plain) ** 2, 1.0) if error > 0 and plain > 0 else effect
        m, n = max(m / effect, 1.0), max(n / effect, 1.0)

    def outside(a: float) -> float:
        variance = (
            a * (1 - a) * (1 + ((m + n) / 2 - 1) * ((1 - a) / (2 - a) + a / (1 + a))) / (m * n)
        )
        return abs(a - auc) - critical * np.sqrt(variance)

    inner = np.clip(auc, 1e-12, 1 - 1e-12)
    lower, upper = (
        end if end == auc else optimize.brentq(outside, end, inner) for end in (0.0, 1.0)
    )
    return auc, lower, upper
