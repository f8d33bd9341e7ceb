"""Pattern by pattern, shrunk toward the predictions of a base model."""

import numpy as np

from misslogit.arrays import Array
from misslogit.exceptions import MissLogitError
from misslogit.inference.control import Control
from misslogit.inference.specification import Fit, Specification
from misslogit.models.folds import CrossFit, cross_fit, make_folds
from misslogit.models.options import Options
from misslogit.outcome.independent import Independent
from misslogit.outcome.learners.shrinkage import fit_shrinkage
from misslogit.prediction.forecasts import DepartureColumns
from misslogit.results.predictive.shrunk import ShrunkPatternFit


def shrink(spec: Specification, base: Fit, probabilities: Array, held_out: bool) -> CrossFit:
    """Fit the departures from a base whose training rows got these probabilities."""
    data, link = spec.data, spec.link
    columns = DepartureColumns.learn(data)
    offsets = link.linear_predictor(probabilities)
    x = columns.matrix(data.values)
    fit = fit_shrinkage(
        Independent(spec.family, data.y, data.weights, offsets), x, data.patterns.rows
    )
    results = ShrunkPatternFit(
        spec,
        base.converged,
        tuple(note.headed("Base model.") for note in base.notes),
        base,
        fit.tau,
        columns,
        offsets,
        held_out,
        fit.gamma,
        fit.errors,
        np.column_stack([fit.mean_errors, fit.freedom]),
        variance=spec.variance,
    )
    return CrossFit(results, link.cdf(fit.held_out))


def fit_shrunk(spec: Specification, method: Options, control: Control) -> Fit:
    base = Specification(spec.data, method)
    if not method.overfits(spec.data):
        fit = base.fit(control).guessing()
        return shrink(spec, fit, fit.probabilities(spec.data.values), False).fit
    (crossed,) = cross_fit([base], make_folds(spec.data, control.rng), control)
    if isinstance(crossed, MissLogitError):
        raise crossed
    return shrink(spec, crossed.fit, crossed.held_out, True).fit
