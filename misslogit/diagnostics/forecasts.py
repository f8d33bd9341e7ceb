"""Reading outcomes and their forecast probabilities."""

import numpy as np
import pandas as pd

from misslogit.arrays import Array
from misslogit.data.formula.outcome import read_labels
from misslogit.data.reading.alignment import aligned
from misslogit.data.reading.frames import as_series
from misslogit.data.reading.suspects import event_notes
from misslogit.data.reading.variables import is_missing
from misslogit.exceptions import DataError
from misslogit.rendering.notes import warn
from misslogit.rendering.text import listing


def _refuse_missing(values: Array, name: str) -> None:
    if (missing := np.isnan(values)).any():
        raise DataError(
            f"{name} has {missing.sum()} missing value(s) (NaN), the first at position "
            f"{np.argmax(missing)}. Drop those rows from both y and p."
        )


def _outcomes(column: pd.Series) -> Array:
    if column.dtype.kind in "bfiu":
        values = column.to_numpy(float, na_value=np.nan)
        if np.all((values == 0) | (values == 1) | np.isnan(values)):
            return values
    levels = column[~is_missing(column, "y", None)].unique()
    if len(levels) != 2:
        raise DataError(
            f"y must be 0 or 1, or have two labels, but its values are {listing(levels, 5)}. "
            "The outcomes come first and the probabilities second."
        )
    variable, values = read_labels(column, "y")
    if any(note.code == "event-reversed" for note in event_notes("y", variable.levels)):
        warn(
            f"p is taken as the chance of {variable.levels[1]!r}. For the opposite, pass y == "
            f"{variable.levels[0]!r}.",
            "forecast-reversed",
        )
    return values


def read_forecasts(y: object, p: object) -> tuple[Array, Array]:
    """Outcomes as 0 or 1, and probabilities, checked against each other."""
    outcomes, forecasts = as_series(y, "y"), as_series(p, "p")
    if len(outcomes) != len(forecasts):
        raise DataError(f"y and p differ in length: {len(outcomes)} and {len(forecasts)}.")
    if not len(outcomes):
        raise DataError("y and p are empty.")
    labelled = all(isinstance(given, pd.Series | pd.DataFrame) for given in (y, p))
    if labelled and not outcomes.index.equals(forecasts.index):
        raise DataError(
            "y and p have different indexes, so their rows may not match. Align them with "
            "p.reindex(y.index), or pass arrays to match them by position."
        )
    try:
        chances = forecasts.to_numpy(float, na_value=np.nan)
    except (TypeError, ValueError) as error:
        raise DataError(f"p must hold numbers: {error}.") from error
    _refuse_missing(chances, "p")
    if chances.min() < 0 or chances.max() > 1:
        raise DataError(
            f"p must hold probabilities in [0, 1], but runs from {chances.min():g} to "
            f"{chances.max():g}."
        )
    events = _outcomes(outcomes)
    _refuse_missing(events, "y")
    return events, chances


def read_weighted(
    y: object, p: object, weights: object, both: bool = True
) -> tuple[Array, Array, Array]:
    """The weights have a mean of one."""
    events, chances = read_forecasts(y, p)
    own = np.ones(len(events))
    if weights is not None:
        indexes = [each.index for each in (y, p) if isinstance(each, pd.Series | pd.DataFrame)]
        index = indexes[0] if indexes else pd.RangeIndex(len(events))
        own = pd.to_numeric(aligned(weights, index, bool(indexes), "weights"), "coerce").to_numpy(
            float
        )
        if not (np.all(np.isfinite(own) & (own >= 0)) and own.any()):
            raise DataError("weights must be numbers that are neither missing nor negative.")
    events, chances, own = events[own > 0], chances[own > 0], own[own > 0]
    if both and np.ptp(events) == 0:
        raise DataError("y must have both events and non-events.")
    return events, chances, own / own.mean()
