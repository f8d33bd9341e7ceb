"""What every result offers: its data, its notes, prediction and a summary."""

import os
from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any

import pandas as pd

from misslogit._notes import Note
from misslogit._parallel import single_threaded
from misslogit._records import Array
from misslogit.data.dataset import Dataset
from misslogit.numerics.links import LINKS, Link
from misslogit.results.prediction import Prediction
from misslogit.results.storage import write_results
from misslogit.results.summary import Header, Summary, Table, shorten


@dataclass(frozen=True, eq=False, repr=False)
class Results(ABC):
    """The result of any method. Results are read-only, and come from ``fit`` or ``load``.

    Attributes
    ----------
    model : MissLogit
        The model that was fitted.
    converged : bool
        Whether every iteration met its tolerance.
    """

    model: Any
    converged: bool
    _notes: tuple[Note, ...]

    @property
    def _data(self) -> Dataset:
        return self.model._data

    @property
    def _used(self) -> Array:
        return self.model._used

    @property
    def _link(self) -> Link:
        return LINKS[self.model.link]

    @property
    def nobs(self) -> int:
        """The number of rows used."""
        return int(self._used.sum())

    @property
    def notes(self) -> list[str]:
        """Every automatic repair and caution. The summary prints them too."""
        return [note.text for note in (*self._data.notes, *self._notes)]

    @property
    def patterns(self) -> pd.DataFrame:
        """One row for each missingness pattern, the most frequent first.

        A pattern is labelled by its missing variables. ``coverage`` is the cumulative share.
        """
        return self._data.patterns.table(self._data.y)

    def predict(self, data: Any = None) -> pd.Series:
        """The probability of the event for each row, on the index of ``data``.

        Any variable may be missing. The default is the training rows that have an outcome,
        which is not used.
        """
        values, index = self._read(data)
        with single_threaded():
            return pd.Series(self._probabilities(values), index=index)

    def get_prediction(self, data: Any = None) -> Prediction:
        """Like ``predict``, with confidence intervals from ``.summary_frame()``."""
        values, index = self._read(data)
        with single_threaded():
            errors, df = self._link_errors(values)
            return Prediction(index, self._link, self._probabilities(values), errors, df)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the result to a file that :func:`misslogit.load` opens, in later releases too.

        The file holds the training rows of the model's variables, so guard it like the data.
        """
        write_results(self, path)

    def _read(self, data: Any) -> tuple[Array, pd.Index]:
        return self._data.read_rows(data, complete_only=self.model._complete_only)

    @abstractmethod
    def _probabilities(self, values: Array) -> Array: ...

    @abstractmethod
    def _link_errors(self, values: Array) -> tuple[Array, Array | None]:
        """Standard errors of the predictions on the link scale, and any degrees of freedom."""

    @abstractmethod
    def summary(self) -> Summary:
        """The printable summary."""

    def _summarise(
        self, method: str, left: Header, right: Header, tables: list[Table], remarks: list[str]
    ) -> Summary:
        """The one summary builder. ``remarks`` say what the standard errors assume."""
        data = self._data
        supplied, dropped = len(data.index), len(data.index) - self.nobs
        incomplete = int((~data.is_complete(data.values)).sum())
        link = self.model.link.capitalize()
        top_left = [
            ("Dep. Variable:", shorten(data.outcome.name, 40)),
            ("Event:", shorten(str(data.outcome.event), 40)),
            ("Model:", link),
            ("Method:", method),
            ("Converged:", str(self.converged)),
        ]
        top_right = [
            ("No. Observations:", str(self.nobs)),
            ("Incomplete rows:", f"{incomplete} ({incomplete / len(data.y):.1%})"),
            ("Dropped rows:", str(dropped)),
        ]
        if supplied > len(data.y):
            lacking = f"{supplied - len(data.y)} of {supplied} rows"
            remarks = [*remarks, f"{lacking} were dropped because their outcome is missing."]
        title = f"{link} Regression Results"
        notes = [*remarks, *self.notes]
        return Summary(title, [*top_left, *left], [*top_right, *right], tables, notes)

    def __repr__(self) -> str:
        return f"<{type(self).__name__} of {self.model!r}; see summary()>"
