"""The curves by which a prediction model is judged: ROC, calibration and net benefit."""

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from misslogit.arrays import Array
from misslogit.diagnostics.forecasts import read_weighted
from misslogit.diagnostics.scores import area_under_curve
from misslogit.exceptions import DataError, OptionError
from misslogit.inference.estimates import critical_value
from misslogit.numerics.linear import row_variances
from misslogit.numerics.splines import natural_basis
from misslogit.numerics.variance.estimators import MODEL_BASED, Clustered
from misslogit.outcome.fitting import fit_regression, logistic
from misslogit.outcome.links import LOGIT
from misslogit.rendering.notes import warn

_GRID = 101
_KNOTS = {3: [0.1, 0.5, 0.9], 4: [0.05, 0.35, 0.65, 0.95], 5: [0.05, 0.275, 0.5, 0.725, 0.95]}


def _at_or_above(y: Array, p: Array, weights: Array, thresholds: Array) -> tuple[Array, Array]:
    """The weight of the events, and of the other rows, whose forecast reaches each threshold."""
    order = np.argsort(-p, kind="stable")
    reached = np.searchsorted(-p[order], -thresholds, "right")
    events, others = (np.append(0, np.cumsum((weights * own)[order])) for own in (y, 1 - y))
    return events[reached], others[reached]


def roc_curve(y: object, p: object, *, weights: object = None) -> pd.DataFrame:
    """Compute the receiver operating characteristic (ROC) curve.

    A row is called positive if its probability is at or above the threshold.

    Parameters
    ----------
    y : array_like
        The outcomes, as 0 and 1 or as two labels, with none missing.
    p : array_like
        The predicted probability of the event for each of them.
    weights : array_like, optional
        A sampling weight for each row.

    Returns
    -------
    DataFrame
        The ``sensitivity`` and ``specificity`` at each distinct probability, from the highest,
        after a first row where nobody is positive. ``attrs["auc"]`` is the area under the curve.

    See Also
    --------
    plot_roc_curve : Draw the curve.

    Examples
    --------
    >>> from misslogit import diagnostics
    >>> curve = diagnostics.roc_curve([0, 1, 0, 1], [0.1, 0.3, 0.4, 0.8])
    >>> curve
               sensitivity  specificity
    threshold
    inf                0.0          1.0
    0.8                0.5          1.0
    0.4                0.5          0.5
    0.3                1.0          0.5
    0.1                1.0          0.0
    >>> curve.attrs["auc"]
    0.75
    """
    events, chances, own = read_weighted(y, p, weights)
    thresholds = np.append(np.inf, np.unique(chances)[::-1])
    hits, alarms = _at_or_above(events, chances, own, thresholds)
    columns = {"sensitivity": hits / hits[-1], "specificity": 1 - alarms / alarms[-1]}
    curve = pd.DataFrame(columns, pd.Index(thresholds, name="threshold"))
    curve.attrs["auc"] = area_under_curve(events, chances, own)
    return curve


def smooth_calibration(
    y: object, p: object, *, alpha: float = 0.05, weights: object = None
) -> pd.DataFrame:
    """Estimate the event rate as a smooth function of the predicted probability.

    It is a logistic regression on a natural spline of the predicted log odds, with three knots
    below 50 of the rarer outcome, four below 200, and five from there.

    Parameters
    ----------
    y : array_like
        The outcomes, as 0 and 1 or as two labels, with none missing.
    p : array_like
        The predicted probability of the event for each of them.
    alpha : float, default 0.05
        One minus the confidence level of the pointwise band, which takes the rows as independent.
    weights : array_like, optional
        A sampling weight for each row.

    Returns
    -------
    DataFrame
        The ``observed`` rate with ``ci_lower`` and ``ci_upper``, at 101 points over the range of
        the probabilities, and the number of ``rows`` nearest each point. ``attrs["ici"]`` is the
        integrated calibration index of Austin and Steyerberg (2019), the mean distance of a row's
        probability from the curve. ``attrs["e50"]`` and ``attrs["e90"]`` are the median and the
        90th percentile of that distance.

    See Also
    --------
    plot_smooth_calibration : Draw the curve.

    Examples
    --------
    >>> from misslogit import MissLogit, datasets, diagnostics
    >>> data = datasets.load_nhanes()
    >>> results = MissLogit.from_formula("diabetes ~ age + bmi", data, method="em").fit()
    >>> y, p = data["diabetes"], results.predict()
    >>> round(diagnostics.smooth_calibration(y, p).attrs["ici"], 3)
    0.023
    """
    (events, chances, own), link = read_weighted(y, p, weights), LOGIT
    if np.ptp(chances) == 0:
        raise DataError("A calibration curve needs forecasts that vary.")
    rarer = min(events.sum(), (1 - events).sum())
    eta = link.linear_predictor(chances)
    knots = np.unique(np.quantile(eta, _KNOTS[3 + int(rarer >= 50) + int(rarer >= 200)]))

    def columns(at: Array) -> Array:
        bends = [natural_basis(at, knots)] if len(knots) >= 3 else []
        return np.column_stack([np.ones(len(at)), at, *bends])

    robust = MODEL_BASED if weights is None else Clustered(np.arange(len(eta)), correction=False)
    fit = fit_regression(logistic(events, own), columns(eta), variance=robust)
    if fit.separated.any():
        warn("The forecasts separate the outcomes, so the curve is Firth's.", "forecasts-separate")
    grid = np.linspace(chances.min(), chances.max(), _GRID)
    beta = np.nan_to_num(fit.params)
    x = columns(link.linear_predictor(grid))
    margin = critical_value(alpha, None) * np.sqrt(row_variances(x, np.nan_to_num(fit.cov)))
    curve = pd.DataFrame(
        link.cdf((x @ beta)[:, None] + np.outer(margin, [0, -1, 1])),
        pd.Index(grid, name="forecast"),
        ["observed", "ci_lower", "ci_upper"],
    )
    curve["rows"] = np.bincount(np.searchsorted((grid[1:] + grid[:-1]) / 2, chances), None, _GRID)
    gaps = np.abs(link.cdf(columns(eta) @ beta) - chances)
    order = np.argsort(gaps)
    e50, e90 = gaps[order][np.searchsorted(np.cumsum(own[order]) / own.sum(), [0.5, 0.9])].tolist()
    curve.attrs = {"ici": float(own @ gaps / own.sum()), "e50": e50, "e90": e90, "alpha": alpha}
    return curve


def decision_curve(
    y: object, p: object, *, thresholds: ArrayLike | None = None, weights: object = None
) -> pd.DataFrame:
    """Compute the net benefit of treating those whose risk reaches each threshold.

    The net benefit of Vickers and Elkin (2006) is the share of rows that are true positives, less
    the share that are false positives times the odds of the threshold.

    Parameters
    ----------
    y : array_like
        The outcomes, as 0 and 1 or as two labels, with none missing.
    p : array_like
        The predicted probability of the event for each of them.
    thresholds : array_like, optional
        The risks at which treatment would be worth its harm. The default is 0.01 to 0.99.
    weights : array_like, optional
        A sampling weight for each row.

    Returns
    -------
    DataFrame
        A row for each threshold, with the model's ``net_benefit``, and those of ``treat_all`` and
        ``treat_none``.

    See Also
    --------
    plot_decision_curve : Draw the curve.

    Examples
    --------
    >>> from misslogit import MissLogit, datasets, diagnostics
    >>> data = datasets.load_nhanes()
    >>> results = MissLogit.from_formula("diabetes ~ age + bmi", data, method="em").fit()
    >>> y, p = data["diabetes"], results.predict()
    >>> diagnostics.decision_curve(y, p, thresholds=[0.1, 0.2, 0.3]).round(3)
               net_benefit  treat_all  treat_none
    threshold
    0.1              0.102      0.071         0.0
    0.2              0.051     -0.045         0.0
    0.3              0.014     -0.194         0.0
    """
    events, chances, own = read_weighted(y, p, weights, both=False)
    given = np.arange(1, 100) / 100 if thresholds is None else np.ravel(thresholds)
    if given.dtype.kind not in "fiu" or not len(given) or not np.all((given >= 0) & (given < 1)):
        raise OptionError(f"thresholds must be risks from 0 to below 1, not {thresholds!r}.")
    hits, alarms = _at_or_above(events, chances, own / own.sum(), given)
    odds, rate = given / (1 - given), np.average(events, weights=own)
    columns = {"net_benefit": hits - alarms * odds, "treat_all": rate - (1 - rate) * odds}
    return pd.DataFrame(columns, pd.Index(given, float, name="threshold")).assign(treat_none=0.0)
