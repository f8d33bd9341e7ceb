"""Fitting the model to one or several completed versions of its rows."""

import dataclasses
from collections.abc import Callable, Sequence

import numpy as np

from misslogit.arrays import Array
from misslogit.inference.control import Control
from misslogit.inference.found import Completion
from misslogit.inference.specification import Specification
from misslogit.outcome.fitting import RegressionFit, fit_regression
from misslogit.outcome.model import OutcomeModel, Penalty
from misslogit.outcome.spread import Spread
from misslogit.runtime.blocks import TALL
from misslogit.runtime.tasks import run_tasks


def regression_of(spec: Specification, rows: Completion) -> tuple[OutcomeModel, Array]:
    """The model and the design of the rows that a method uses, less any that have no weight."""
    model = spec.outcomes()
    model = dataclasses.replace(
        model,
        y=model.y if rows.y is None else rows.y,
        weights=None if np.all(rows.weights == 1) else rows.weights,
        offset=spec.data.design.offset(rows.values),
    )
    x, kept = spec.regressors.matrix(rows.values, rows.mask), rows.weights > 0
    return (model, x) if kept.all() else (model.take(kept), x[kept])


def fit_rows(
    spec: Specification,
    rows: Completion,
    control: Control,
    penalty: Penalty,
    drop: Array | None = None,
) -> RegressionFit:
    """Fit the regression to the rows that a method uses, with their weights and any offset."""
    control = control if (kept := rows.weights > 0).all() else control.take(kept)
    # The ridge that we choose ourselves must not depend on which level is the reference.
    slices = spec.data.design.slices if penalty == "evidence" else ()
    blocks = [own for own in slices if own.stop - own.start > 1]
    model, x = regression_of(spec, rows)
    spec.dependence.check_outcomes(model)
    return fit_regression(
        model,
        x,
        penalty=penalty,
        drop=drop,
        blocks=blocks,
        counts=None if spec.data.sampling.is_survey else model.weights,
        prior=spec.regressors.prior(spec.data, penalty not in (None, "firth"), rows.typical, x),
        variance=control.variance,
        tol=control.tol,
        maxiter=control.maxiter,
        overwrite=True,
    )


def stacked(fits: Sequence[RegressionFit]) -> tuple[Array, Array, Array, Spread | None]:
    """The coefficients, covariances, roots and spreads of several fits, with the fits first."""
    params, covs, roots = map(
        np.array, zip(*((f.params, f.cov, f.root) for f in fits), strict=True)
    )
    return params, covs, roots, Spread.of([fit.spread for fit in fits])


def _fit_one(
    spec: Specification,
    completion: Callable[[int], Completion],
    k: int,
    control: Control,
    penalty: Penalty,
    drop: Array,
) -> RegressionFit:
    return fit_rows(spec, completion(k), control, penalty, drop)


def fit_completions(
    spec: Specification, completion: Callable[[int], Completion], count: int, control: Control
) -> list[RegressionFit]:
    """Fit each. A repair that one needs is made in all, so that they can pool."""

    def analyse(penalty: Penalty, drop: Array) -> list[RegressionFit]:
        tasks = [(spec, completion, k, control, penalty, drop) for k in range(count)]
        return run_tasks(
            _fit_one,
            tasks,
            n_jobs=control.n_jobs,
            progress=False,
            label="",
            prefer="threads",
            in_turn=len(spec.data.y) >= TALL,
        )

    drop = np.append(spec.data.aliased, np.zeros(len(spec.regressors.indicators), bool))
    fits = analyse(spec.method.penalty, drop)
    aliased = np.array([np.isnan(fit.params) for fit in fits])
    penalties = {fit.penalty for fit in fits}
    if len(penalties) == 1 and (aliased == aliased[0]).all():
        return fits
    separated = np.any([fit.separated for fit in fits], axis=0)
    repair = next((fit.penalty for fit in fits if fit.separated.any()), spec.method.penalty)
    fits = analyse(repair, np.any(aliased, axis=0))
    return [dataclasses.replace(fit, separated=fit.separated | separated) for fit in fits]
