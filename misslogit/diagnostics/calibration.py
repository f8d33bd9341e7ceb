"""The calibration of any probabilities: whether events happen as often as they say."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import optimize, special

from misslogit.arrays import Array
from misslogit.data.options import (
    MAX_REPEATS,
    Seed,
    check_between,
    check_count,
    check_flag,
    check_rng,
)
from misslogit.diagnostics.forecasts import read_forecasts, read_weighted
from misslogit.exceptions import DataError
from misslogit.inference.estimates import Estimates, HypothesisTest
from misslogit.numerics.variance.estimators import MODEL_BASED, Linearised, Scored
from misslogit.outcome.fitting import fit_regression, logistic
from misslogit.rendering.notes import warn

_BAND_POINTS = 2000


def _pool_ties(y: Array, p: Array, weights: Array | None = None) -> tuple[Array, Array, Array]:
    """Each distinct forecast in order, with its number of rows and of events."""
    forecasts, position = np.unique(p, return_inverse=True)
    return (
        forecasts,
        np.bincount(position, weights),
        np.bincount(position, y if weights is None else y * weights),
    )


def _recalibrate(counts: Array, events: Array) -> Array:
    return optimize.isotonic_regression(events / counts, weights=counts).x


@dataclass(frozen=True)
class BrierDecomposition:
    """The Brier score and its parts: ``score = mcb - dsc + unc``.

    Attributes
    ----------
    score : float
        The mean squared difference between outcome and probability.
    mcb : float
        Miscalibration: what the best monotone recalibration would gain.
    dsc : float
        Discrimination: what the recalibrated forecasts gain over a constant.
    unc : float
        Uncertainty: the score of the best constant.

    Examples
    --------
    >>> from misslogit import diagnostics
    >>> parts = diagnostics.brier_decomposition([0, 1, 1, 1], [0.5, 0.5, 0.5, 0.5])
    >>> parts.score, parts.mcb - parts.dsc + parts.unc
    (0.25, 0.25)
    """

    score: float
    mcb: float
    dsc: float
    unc: float


def decompose(y: Array, p: Array, weights: Array | None = None) -> BrierDecomposition:
    _, counts, events = _pool_ties(y, p, weights)
    calibrated, rate = _recalibrate(counts, events), events.sum() / counts.sum()
    best = float(
        (events @ (1 - calibrated) ** 2 + (counts - events) @ calibrated**2) / counts.sum()
    )
    score = float(np.average((y - p) ** 2, weights=weights))
    unc = float(rate * (1 - rate))
    return BrierDecomposition(score, max(score - best, 0.0), max(unc - best, 0.0), unc)


def brier_decomposition(y: object, p: object) -> BrierDecomposition:
    """Split the Brier score into miscalibration, discrimination and uncertainty.

    This is the CORP decomposition of Dimitriadis, Gneiting and Jordan (2021), which recalibrates
    the probabilities by isotonic regression and so needs no bins. Tied probabilities are pooled, so
    the order of the rows does not matter.

    Parameters
    ----------
    y : array_like
        The outcomes, as 0 and 1 or as two labels, with none missing.
    p : array_like
        The predicted probability of the event for each of them.

    Returns
    -------
    BrierDecomposition
        The ``score``, and its parts ``mcb``, ``dsc`` and ``unc``.

    Examples
    --------
    >>> from misslogit import diagnostics
    >>> diagnostics.brier_decomposition([0, 1, 1, 1], [0.5, 0.5, 0.5, 0.5])
    BrierDecomposition(score=0.25, mcb=0.0625, dsc=0.0, unc=0.1875)
    """
    return decompose(*read_forecasts(y, p))


def reliability_curve(
    y: object, p: object, *, level: float = 0.9, n_resamples: int = 1000, rng: Seed = None
) -> pd.DataFrame:
    """Estimate the event rate at each predicted probability, by isotonic regression.

    This is the CORP reliability curve. Its band shows where the curve would lie if the
    probabilities were calibrated, and comes from outcomes that are simulated so.

    Parameters
    ----------
    y : array_like
        The outcomes, as 0 and 1 or as two labels, with none missing.
    p : array_like
        The predicted probability of the event for each of them.
    level : float, default 0.9
        The pointwise probability of the band.
    n_resamples : int, default 1000
        The number of simulations behind the band, at least 20.
    rng : int or numpy.random.Generator, optional
        A seed, which makes the result reproducible.

    Returns
    -------
    DataFrame
        A row for each distinct probability, with its ``rows`` and ``events``, the estimated event
        rate ``calibrated``, and the band from ``lower`` to ``upper``.

    See Also
    --------
    plot_reliability : Draw the curve.
    smooth_calibration : A smooth curve with a confidence band.

    Examples
    --------
    >>> from misslogit import diagnostics
    >>> y, p = [0, 0, 1, 0, 1, 1], [0.2, 0.2, 0.2, 0.7, 0.7, 0.7]
    >>> diagnostics.reliability_curve(y, p, rng=0).round(2)
              rows  events  calibrated  lower  upper
    forecast
    0.2          3       1        0.33   0.00   0.67
    0.7          3       2        0.67   0.33   1.00
    """
    forecasts, counts, events = _pool_ties(*read_forecasts(y, p))
    tail, generator = (1 - check_between("level", level)) / 2, check_rng(rng)
    # Neighbours share a point of the band when there are many; the fit pools them anyway.
    group = np.arange(len(counts))
    if len(counts) > _BAND_POINTS:
        group = np.unique(np.cumsum(counts) * _BAND_POINTS // counts.sum(), return_inverse=True)[1]
    sizes = np.bincount(group, counts).astype(int)
    chances = np.minimum(np.bincount(group, counts * forecasts) / sizes, 1.0)
    curves = [
        _recalibrate(sizes, generator.binomial(sizes, chances))
        for _ in range(check_count("n_resamples", n_resamples, 20, MAX_REPEATS))
    ]
    columns = {
        "rows": counts,
        "events": events.astype(int),
        "calibrated": _recalibrate(counts, events),
        "lower": np.quantile(curves, tail, axis=0, method="lower")[group],
        "upper": np.quantile(curves, 1 - tail, axis=0, method="higher")[group],
    }
    curve = pd.DataFrame(columns, pd.Index(forecasts, name="forecast"))
    curve.attrs["alpha"] = 1 - level
    return curve


def calibration_shift(y: Array, p: Array, weights: Array) -> float:
    """What must be added to every log odds for the forecasts to be right on average."""
    if not 0 < y.sum() < len(y):
        return np.nan
    eta = np.clip(special.logit(p), -750, 750)
    return optimize.brentq(lambda c: weights @ (y - special.expit(eta + c)), -800, 800, xtol=1e-12)


def calibration_line(
    y: object, p: object, *, alpha: float = 0.05, weights: object = None
) -> pd.DataFrame:
    """Estimate the calibration intercept and slope, and test them against 0 and 1.

    The slope is that of a logistic regression of the outcome on the predicted log odds; below 1,
    the predictions are too extreme. The intercept is fitted with the slope held at 1; above 0, they
    are too low.

    Parameters
    ----------
    y : array_like
        The outcomes, as 0 and 1 or as two labels, with none missing.
    p : array_like
        The predicted probability of the event for each of them.
    alpha : float, default 0.05
        One minus the confidence level, so that 0.05 gives 95% intervals.
    weights : array_like, optional
        Sampling weights. The standard errors are then robust, and take the rows as independent.

    Returns
    -------
    DataFrame
        The rows ``intercept`` and ``slope``, with the columns ``coef``, ``std err``, ``z``,
        ``P>|z|``, ``ci_lower`` and ``ci_upper``.

    Examples
    --------
    >>> from misslogit import MissLogit, datasets, diagnostics
    >>> data = datasets.load_nhanes()
    >>> train, test = data.iloc[:3000], data.iloc[3000:]
    >>> results = MissLogit.from_formula("diabetes ~ age + bmi", train, method="em").fit()
    >>> diagnostics.calibration_line(test["diabetes"], results.predict(test)).round(2)
               coef  std err     z  P>|z|  ci_lower  ci_upper
    intercept -0.02     0.06 -0.32   0.75     -0.15      0.10
    slope      1.03     0.07  0.42   0.68      0.89      1.17
    """
    events, chances, own = read_weighted(y, p, weights, both=False)
    if (certain := (chances == 0) | (chances == 1)).any():
        warn(
            f"{certain.sum()} forecast(s) of exactly 0 or 1 have no log odds, and were left out.",
            "certain-forecasts",
        )
    events, own, eta = events[~certain], own[~certain], special.logit(chances[~certain])
    if len(np.unique(events)) < 2 or np.ptp(eta) == 0:
        raise DataError("A calibration line needs both outcomes, and forecasts that vary.")
    variance = (
        MODEL_BASED
        if weights is None
        else Linearised(np.arange(len(eta)), np.zeros(len(eta), int), np.zeros(1))
    )
    line = fit_regression(
        logistic(events, own), np.column_stack([np.ones(len(eta)), eta]), variance=variance
    )
    if line.separated.any():
        warn("The forecasts separate the outcomes, so the slope is Firth's.", "forecasts-separate")
    shift = calibration_shift(events, chances[~certain], own)
    fitted = special.expit(eta + shift)
    bread = np.array([[1 / (own @ (fitted * (1 - fitted)))]])
    scored = Scored(bread, (own * (events - fitted))[:, None], np.ones((len(eta), 1)), fitted)
    errors = np.sqrt([variance.covariance(scored).item(), line.cov[1, 1]])
    ideal = np.array([0.0, 1.0])
    departures = np.array([shift, line.params[1]]) - ideal
    table = Estimates(pd.Index(["intercept", "slope"]), departures, errors).frame(alpha)
    table[["coef", "ci_lower", "ci_upper"]] += ideal[:, None]
    return table


def hosmer_lemeshow(
    y: object, p: object, *, groups: int = 10, in_sample: bool = True
) -> HypothesisTest:
    """Test calibration by the method of Hosmer and Lemeshow.

    The rows are grouped at quantiles of the predicted probability, and ties stay together.

    Parameters
    ----------
    y : array_like
        The outcomes, as 0 and 1 or as two labels, with none missing.
    p : array_like
        The predicted probability of the event for each of them.
    groups : int, default 10
        The number of groups, at least 3.
    in_sample : bool, default True
        Whether the model was fitted to these rows. The test then has two degrees of freedom fewer
        than groups, and otherwise as many.

    Returns
    -------
    HypothesisTest
        A small p-value says that the probabilities are not calibrated.

    Examples
    --------
    >>> from misslogit import MissLogit, datasets, diagnostics
    >>> data = datasets.load_nhanes()
    >>> results = MissLogit.from_formula("diabetes ~ age + bmi", data, method="em").fit()
    >>> y, p = data["diabetes"], results.predict()
    >>> diagnostics.hosmer_lemeshow(y, p)
    Hosmer–Lemeshow, for fitted rows (in_sample=True): chi2(8) = 37.960, p = 7.66e-06
    """
    events, chances = read_forecasts(y, p)
    cuts = np.quantile(chances, np.linspace(0, 1, check_count("groups", groups, 3) + 1)[1:-1])
    group = np.unique(np.searchsorted(cuts, chances), return_inverse=True)[1]
    counts, observed, expected = (np.bincount(group, w) for w in (None, events, chances))
    df = len(counts) - 2 * check_flag("in_sample", in_sample)
    if df < 1:
        raise DataError(f"p has too few distinct values for the test: {len(counts)} group(s).")
    squares = (observed - expected) ** 2
    variances = expected * (1 - expected / counts)
    with np.errstate(divide="ignore"):
        statistic = np.sum(squares[squares > 0] / variances[squares > 0])
    rows = "fitted rows (in_sample=True)" if in_sample else "new rows"
    return HypothesisTest(f"Hosmer–Lemeshow, for {rows}", float(statistic), df)
