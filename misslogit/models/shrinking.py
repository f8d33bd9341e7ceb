"""Pattern by pattern, shrunk toward the predictions of a base model."""

from typing import Any

import numpy as np

from misslogit._notes import Note
from misslogit._records import Array
from misslogit.exceptions import MissLogitError
from misslogit.models.base import MissLogit
from misslogit.models.control import Control
from misslogit.models.folds import CrossFit, cross_fit
from misslogit.numerics.links import LINKS
from misslogit.numerics.shrinkage import fit_shrinkage
from misslogit.results.base import Results
from misslogit.results.shrunk import DepartureColumns, ShrunkPatternResults


def shrink(model: MissLogit[Any], base: Results, probabilities: Array, held_out: bool) -> CrossFit:
    """Fit the departures from a base whose training rows got these probabilities."""
    data, link = model._data, LINKS[model.link]
    columns, offsets = DepartureColumns.learn(data), link.linear_predictor(probabilities)
    x = columns.matrix(data.values)
    fit = fit_shrinkage(x, offsets, data.y, data.patterns.rows, link)
    results = ShrunkPatternResults(
        model,
        base.converged,
        tuple(Note(f"Base model. {note.text}", note.kind) for note in base._notes),
        base,
        fit.tau,
        columns,
        offsets,
        held_out,
        fit.gamma,
        fit.errors,
        np.column_stack([fit.mean_errors, fit.freedom]),
    )
    return CrossFit(results, link.cdf(fit.held_out))


def fit_shrunk(model: MissLogit[Any], base: MissLogit[Any], control: Control) -> Any:
    if not base._overfits:
        results = base._fit(control)
        return shrink(model, results, results._probabilities(model._data.values), False).results
    (fit,) = cross_fit([base], control)
    if isinstance(fit, MissLogitError):
        raise fit
    return shrink(model, fit.results, fit.held_out, True).results
