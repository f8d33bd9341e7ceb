"""A fitted model that predicts without its training rows, and can be shared."""

import dataclasses
import os
from collections.abc import Callable, Mapping

import numpy as np
import pandas as pd

from misslogit.arrays import Array
from misslogit.data.reading.variables import missing_markers
from misslogit.data.row_reader import RowReader
from misslogit.exceptions import MissLogitError, StorageError
from misslogit.numerics.linear import some_rows
from misslogit.prediction.censored import CensoredFill
from misslogit.prediction.checks import new_checks
from misslogit.prediction.forecasts import Forecast
from misslogit.prediction.freezing import with_frozen_designs
from misslogit.prediction.frozen import FrozenDesign
from misslogit.rendering.notes import warn
from misslogit.rendering.text import listing
from misslogit.runtime.tasks import single_threaded
from misslogit.storage.guarded import MALFORMED, read_guarded, write_guarded
from misslogit.storage.records import record

_CLOSE = 0.005  # the mean difference from the result's probabilities, beyond which it warns
_COMPARED_ROWS = 500


@record("predictor")
class Contents:
    reader: RowReader
    forecast: Forecast
    event: str
    method: str
    complete_only: bool
    censored: CensoredFill | None = None


class Predictor:
    """A prediction model that holds no training row, so that it can be shared.

    It comes from a result's ``predictor()``, or from ``Predictor.load``.

    Examples
    --------
    >>> from misslogit import MissLogit, datasets
    >>> data = datasets.load_nhanes()
    >>> results = MissLogit.from_formula("diabetes ~ age + bmi", data, method="em").fit()
    >>> predictor = results.predictor()
    >>> predictor.event, predictor.variables
    ('diabetes = 1', ['age', 'bmi'])
    """

    def __init__(self, contents: Contents) -> None:
        self._contents = contents

    @property
    def variables(self) -> list[str]:
        """The columns that it reads from new rows. Auxiliary ones may be left out."""
        return self._contents.reader.names

    @property
    def event(self) -> str:
        """What it gives the probability of, such as "diabetes = 1"."""
        return self._contents.event

    def predict(self, data: object) -> pd.Series:
        """Predict the probability of the event, for complete and incomplete rows.

        Parameters
        ----------
        data : DataFrame, Series or dict
            New rows, or one row as a Series or a dict. Every variable of the formula needs a
            column, with NaN or None where its value is not known.

        Returns
        -------
        Series
            The probabilities, on the index of ``data``. A complete-case model gives NaN for an
            incomplete row.

        Examples
        --------
        >>> from misslogit import MissLogit, datasets
        >>> data = datasets.load_nhanes()
        >>> results = MissLogit.from_formula("diabetes ~ age + bmi", data, method="em").fit()
        >>> results.predictor().predict({"age": [62, 62], "bmi": [38.0, None]}).round(2)
        0    0.30
        1    0.21
        dtype: float64
        """
        own = self._contents
        try:
            with single_threaded(), np.errstate(all="ignore"):
                values, index = own.reader.read(data, complete_only=own.complete_only)
                own.reader.warn_about(values, complete_only=own.complete_only, new=True)
                clusters = own.forecast.read_clusters(own.reader.columns_of(data))
                limits = own.reader.limits_of(data) if own.censored else None
                probabilities = own.forecast.predict(values, clusters, limits, own.censored)
                found = pd.Series(probabilities, index, float)
                answered = (
                    own.reader.design.is_complete(values) if own.complete_only else slice(None)
                )
                if not found[answered].between(0, 1).all():
                    raise ValueError("it gives values that are not probabilities")
        except MissLogitError:
            raise
        except MALFORMED as error:
            raise StorageError(f"This predictor is damaged ({error!r:.200}).") from error
        return found

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the model to a file that has coefficients and summaries, and no row of the data.

        Parameters
        ----------
        path : str or path-like
            The file, which ``Predictor.load`` opens in this release and in later ones.

        Examples
        --------
        >>> from misslogit import MissLogit, datasets
        >>> data = datasets.load_nhanes()
        >>> results = MissLogit.from_formula("diabetes ~ age + bmi", data, method="em").fit()
        >>> results.predictor().save("diabetes_model.zip")
        """
        if needs := write_guarded(self._contents, new_checks(), path):
            example = ", ".join(f"{name!r}: {name}" for name in needs)
            warn(
                f"The formula uses your own {listing(needs)}, which a file cannot hold. "
                f"Load it with Predictor.load(path, functions={{{example}}}).",
                "own-functions",
            )

    @classmethod
    def load(
        cls,
        path: str | os.PathLike[str],
        *,
        functions: Mapping[str, Callable[..., object]] | None = None,
    ) -> "Predictor":
        """Open a saved predictor.

        It runs no code from the file, so the file may come from a stranger.

        Parameters
        ----------
        path : str or path-like
            The file that ``save`` wrote.
        functions : dict, optional
            The author's own functions that the formula calls, by name. The file can call these with
            any arguments, so pass only functions of numbers. Nothing checks that they are the
            functions that the model was fitted with.

        Returns
        -------
        Predictor
            The model.

        Examples
        --------
        >>> from misslogit import MissLogit, Predictor, datasets
        >>> data = datasets.load_nhanes()
        >>> results = MissLogit.from_formula("diabetes ~ age + bmi", data, method="em").fit()
        >>> results.predictor().save("diabetes_model.zip")
        >>> Predictor.load("diabetes_model.zip").predict({"age": 62, "bmi": None}).round(2)
        0    0.21
        dtype: float64
        """
        own = read_guarded(path, new_checks(), functions or {})
        if not (
            isinstance(own, Contents)
            and isinstance(own.reader, RowReader)
            and isinstance(own.reader.design, FrozenDesign)
            and isinstance(own.forecast, Forecast)
            and all(isinstance(text, str) for text in (own.event, own.method))
        ):
            raise StorageError(f"{os.fspath(path)!r} was refused: it holds no predictor.")
        return cls(own)

    def __repr__(self) -> str:
        return f"<Predictor of {self.event!r}, by {self._contents.method!r}>"


def make_predictor(contents: Contents, values: Array, exact: Callable[[Array], Array]) -> Predictor:
    """Freeze it, and compare it with the fit's own probabilities on some training values."""
    marks = {
        name: missing_markers(contents.reader.na_values, name) for name in contents.reader.names
    }
    plain = {k: [mark for mark in own if not pd.isna(mark)] for k, own in marks.items() if own}
    contents = dataclasses.replace(
        contents, reader=dataclasses.replace(contents.reader, na_values=plain)
    )
    contents = with_frozen_designs(contents)
    rows = values[some_rows(len(values), _COMPARED_ROWS)]
    rows = rows[contents.reader.design.is_complete(rows)] if contents.complete_only else rows
    gaps = np.abs(contents.forecast.predict(rows) - exact(rows))
    if gaps.sum() > _CLOSE * len(gaps):
        warn(
            f"The predictor's probabilities differ from the result's by {gaps.mean():.3f} on "
            "average over the training rows, because it has summaries in place of single rows.",
            "predictor-differs",
        )
    return Predictor(contents)


def contents_of(predictor: Predictor) -> Contents:
    return predictor._contents  # noqa: SLF001 (the one door from a predictor to its state)
