"""Harrell's bootstrap: how much better a model does on its own rows than on new ones."""

import dataclasses
from dataclasses import dataclass
from typing import cast

import numpy as np
import pandas as pd
from scipy import special

from misslogit.arrays import Array
from misslogit.data.options import MAX_REPEATS, Seed, check_count
from misslogit.data.sampling.resampling import resample
from misslogit.diagnostics.cross_validation import failure
from misslogit.diagnostics.scores import area_under_curve, recalibration
from misslogit.exceptions import DataError, MissLogitError, OptionError
from misslogit.inference.control import Control
from misslogit.inference.specification import Recipe, Specification
from misslogit.rendering.notes import warn
from misslogit.rendering.report import Report
from misslogit.results.base import Results, fit_of
from misslogit.results.coefficient_fit import CoefficientFit
from misslogit.runtime.tasks import run_tasks, single_threaded, spawn_seeds

_MEASURES = ["auc", "brier", "slope", "intercept"]
_TOLERATED = 0.1  # the share of failed resamples, beyond which the rest may not be typical


@dataclass(frozen=True, eq=False, repr=False)
class Validation(Report):
    """A model's performance before and after correction for overfitting, from ``validate``.

    Attributes
    ----------
    table : DataFrame
        The rows are ``auc``, ``brier``, ``slope`` and ``intercept``. The columns are ``apparent``,
        ``optimism``, ``corrected``, which is the first less the second, and the limits of its 95%
        interval, ``ci_lower`` and ``ci_upper``.
    notes : tuple of str
        What was resampled, and how many resamples could not be fitted.
    resamples : DataFrame
        The optimism of each measure in each resample that could be fitted.

    Examples
    --------
    >>> from misslogit import MissLogit, datasets, diagnostics
    >>> data = datasets.load_nhanes()
    >>> results = MissLogit.from_formula("diabetes ~ age + bmi", data, method="mean").fit()
    >>> validation = diagnostics.validate(results, n_boot=10, rng=0)
    >>> validation.table["apparent"].round(2).loc[["auc", "brier"]]
    auc      0.77
    brier    0.12
    Name: apparent, dtype: float64
    """

    resamples: pd.DataFrame
    _title = "Performance, corrected for overfitting"


def _measures(y: Array, p: Array, weights: Array) -> Array:
    kept = (weights > 0) & ~np.isnan(p) & ~np.isnan(y)
    y, p, weights = y[kept], p[kept], weights[kept]
    brier = np.average((y - p) ** 2, weights=weights)
    intercept, slope = recalibration(y, p, weights)
    return np.array([area_under_curve(y, p, weights), brier, slope, intercept])


def _optimism(recipe: Recipe, control: Control, seed: int) -> Array | str:
    """One resample's own performance less that on the data, or why it has none."""
    data = recipe.spec.data
    rng = np.random.default_rng(seed)
    variance = control.variance
    try:
        drawn, weights = resample(data, variance, rng)
        own = variance.take(cast(Array, drawn.sampling.copy_of))
        fit = recipe.follow(drawn, dataclasses.replace(control, rng=rng, variance=own))
        values = fit.data.recoded(data, np.arange(len(data.y)))
        p = fit.probabilities(values, None, data.limits, rough=True)
    except (MissLogitError, np.linalg.LinAlgError) as error:
        return failure(error)
    return _measures(data.y, p, weights) - _measures(data.y, p, data.weights)


def validate(
    result: Results,
    n_boot: int = 200,
    rng: Seed = None,
    n_jobs: int | None = None,
    *,
    progress: bool | str = "auto",
) -> Validation:
    """Correct a model's performance for overfitting, by Harrell's bootstrap.

    The whole analysis is repeated in each resample: the imputation, the choice of a penalty, and
    any stepwise selection. Clusters or a survey's units are resampled where there are any. Every
    row is predicted as a new row would be, without its outcome.

    Parameters
    ----------
    result : Results
        The fit of any method, but not one from ``refit`` or ``from_imputations``.
    n_boot : int, default 200
        The number of bootstrap resamples.
    rng : int or numpy.random.Generator, optional
        A seed, which makes the result reproducible.
    n_jobs : int, optional
        The number of parallel workers, as in joblib; -1 uses every core.
    progress : bool or "auto", default "auto"
        Whether to show a progress bar. "auto" shows one for slow work in a terminal or a notebook.

    Returns
    -------
    Validation
        Its ``table`` has the area under the ROC curve (``auc``), the Brier score, and the
        calibration slope and intercept, before and after correction. As in R's rms, the last two
        come from one regression of the outcome on the predicted log odds.

    See Also
    --------
    cross_validate : Compare methods on held-out rows.
    evaluate : Score a model on new data.

    Examples
    --------
    >>> from misslogit import MissLogit, datasets, diagnostics
    >>> data = datasets.load_nhanes()
    >>> results = MissLogit.from_formula("diabetes ~ age + bmi", data, method="mean").fit()
    >>> validation = diagnostics.validate(results, n_boot=20, rng=0)
    >>> validation.table.loc[["auc", "brier"], ["apparent", "corrected"]].round(2)
           apparent  corrected
    auc        0.77       0.77
    brier      0.12       0.12
    """
    fit = fit_of(result, "validate")
    fit.spec.dependence.require_risks("validate")
    control = Control.checked(rng, n_jobs, progress)
    seeds = spawn_seeds(control.rng, check_count("n_boot", n_boot, most=MAX_REPEATS))
    recipe = fit.whole_recipe
    if recipe is None:
        raise OptionError(
            "validate repeats every step from the raw data, which it cannot do after refit or "
            "from_imputations, or for a selection that an earlier release saved. Use fit again."
        )
    whole, variance = recipe.spec, fit.variance
    data = whole.rows_used
    recipe = dataclasses.replace(recipe, spec=Specification(data, whole.method))
    shared = Control(control.rng, variance=variance, rough=True)
    with single_threaded():
        if recipe.selections and variance.is_grouped:
            full = cast(CoefficientFit, recipe.spec.fit(shared))
            shared = dataclasses.replace(shared, yardstick=full.yardstick)
        apparent = _measures(
            data.y, fit.probabilities(data.values, None, data.limits), data.weights
        )
    found = run_tasks(
        _optimism,
        [(recipe, shared, seed) for seed in seeds],
        n_jobs=n_jobs,
        progress=progress,
        label="Resamples",
    )
    failures = [each for each in found if isinstance(each, str)]
    if len(failures) == len(found):
        raise DataError(f"No resample could be fitted. {failures[0]}")
    resamples = pd.DataFrame([e for e in found if not isinstance(e, str)], columns=_MEASURES)
    table = pd.DataFrame({"apparent": apparent, "optimism": resamples.mean()}, _MEASURES)
    notes = [
        f"{len(resamples)} bootstrap resamples of {variance.units}, each with every step "
        f"repeated. The Monte Carlo error of the corrected AUC is {resamples['auc'].sem():.4f}."
    ]
    notes += whole.data.flow.remarks()
    notes += ["Only observed outcomes are scored."] * bool(data.lost.any())
    if fit.spread:
        notes.append("Risks are averaged over the random intercept, as they are in a new cluster.")
    if not whole.used.all():
        notes.append(f"Only the {int(data.counts.sum()):,} complete rows are scored.")
    if failures:
        notes.append(f"{len(failures)} resample(s) could not be fitted. {failures[0]}")
    if len(failures) > _TOLERATED * len(found):
        warn(f"{notes[-1]} The optimism of the rest may be too small.", "resamples-failed")
    corrected = table["apparent"] - table["optimism"]
    # The corrected figure misses the true one as a resample's optimism misses the mean optimism.
    margin = special.ndtri(0.975) * resamples.std()
    table = table.assign(
        corrected=corrected, ci_lower=corrected - margin, ci_upper=corrected + margin
    )
    table.loc[["auc", "brier"], "ci_lower":] = table.loc[["auc", "brier"], "ci_lower":].clip(0, 1)
    notes.append("The 95% intervals are from the spread of the optimism over the resamples.")
    return Validation(table, tuple(notes), resamples)
