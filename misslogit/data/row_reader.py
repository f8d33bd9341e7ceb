"""Reading new rows to match a model's variables."""

import math
from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from misslogit.arrays import Array
from misslogit.data.checks.identification import unfamiliar_rows
from misslogit.data.formula.design import Design
from misslogit.data.reading.cells import typed_decimals
from misslogit.data.reading.frames import Columns, as_frame
from misslogit.data.reading.limits import Censored, with_placeholders
from misslogit.data.reading.variables import read_new_values
from misslogit.exceptions import DataError
from misslogit.rendering.notes import Note, warn_once
from misslogit.rendering.text import listing
from misslogit.storage.records import record

_FEW_ROWS = 20


def _is_gap(cell: object) -> bool:
    return cell is None or (type(cell) is float and math.isnan(cell))


@record("row_reader")
class RowReader:
    design: Design
    formula: str | None
    columns: tuple[Hashable, ...]  # the labels of the columns read in training, in their order
    modelled: Array  # marks the variables that are not auxiliary
    na_values: object
    censored: Censored | None = None

    @property
    def names(self) -> list[str]:
        return [variable.name for variable in self.design.variables]

    def _new_frame(self, data: Any) -> pd.DataFrame:
        if isinstance(data, pd.Series) and self.names == [str(data.name)]:  # a column, not a row
            return data.to_frame()
        positional = isinstance(data, np.ndarray | list | tuple) and not (
            getattr(getattr(data, "dtype", None), "names", None)
            or (len(data) and isinstance(data[0], Mapping))
        )
        if not positional:
            return as_frame(data)
        if self.formula is not None:
            raise DataError(
                "A model from a formula needs new rows with column names: a data frame, a Series "
                f"or a dict with {listing(map(repr, self.names))}."
            )
        frame = as_frame(data)
        if frame.shape[1] == 1 and len(self.columns) > 1 and np.ndim(data) == 1:
            frame = frame.T
        if frame.shape[1] != len(self.columns):
            raise DataError(
                f"The new rows have {frame.shape[1]} columns, but exog had {len(self.columns)}."
            )
        return frame.set_axis(list(self.columns), axis=1)

    def columns_of(self, data: object) -> Columns:
        return Columns(self._new_frame(data))

    def limits_of(self, data: object) -> Array | None:
        return with_placeholders(self.columns_of(data), self.censored, self.na_values, new=True)[1]

    def _check_ones(self, columns: Columns) -> None:
        """Anything else in exog's column of ones means that the columns are out of order."""
        for term in self.design.terms if self.formula is None else ():
            given = not term.factors and term.name in columns.positions
            if given and not columns[term.name].dropna().isin([1]).all():
                raise DataError(
                    f"{term.name!r} is the column of ones, but the new rows have other values "
                    "there. Check the order of their columns."
                )

    def _read_plain(self, columns: Columns, values: Array) -> Array:
        """Fill in, and mark, the variables of a few rows that need no interpreting.

        For one patient, taking the columns out of pandas one by one would be most of the time.
        """
        done = np.zeros(len(self.names), bool)
        if len(values) > _FEW_ROWS or self.na_values is not None:
            return done
        cells, dtypes = columns.frame.to_numpy(object).T, columns.frame.dtypes.tolist()
        for j, variable in enumerate(self.design.variables):
            if len(places := columns.positions.get(variable.name, [])) != 1:
                continue
            own = cells[places[0]]
            if variable.categorical:
                known = {k: code for code, k in enumerate(variable.levels) if type(k) is str}
                if all(k in known if type(k) is str else _is_gap(k) for k in own):
                    values[:, j], done[j] = [known.get(k, np.nan) for k in own], True
            elif str(dtypes[places[0]]) in ("float64", "int64"):
                values[:, j], done[j] = own, True
        values[:] = typed_decimals(values.ravel(), float).reshape(values.shape)
        return done & ~np.isinf(values).any(axis=0)

    def read(
        self, data: object, *, complete_only: bool = False, forgive: bool = False
    ) -> tuple[Array, pd.Index]:
        """The values of new rows, and their index. ``forgive`` makes an unseen level missing."""
        columns = with_placeholders(self.columns_of(data), self.censored, self.na_values, new=True)[
            0
        ]
        values = np.full((len(columns.frame), len(self.design.variables)), np.nan, order="F")
        if absent := [
            n for n in self.design.names(self.design.offset_uses) if n not in columns.positions
        ]:
            raise DataError(
                f"The model has an offset, so the new rows need a column {absent[0]!r}."
            )
        done = self._read_plain(columns, values)
        lacking = np.array([name not in columns.positions for name in self.names], bool)
        computable = ~np.any(self.design.depends & ~self.design.is_derived & lacking, axis=1)
        for j in np.flatnonzero(~done & (~lacking | (self.modelled & ~computable))):
            variable = self.design.variables[j]
            column = columns[variable.name]
            values[:, j] = read_new_values(column, variable, self.na_values, forgive=forgive)
        self._check_ones(columns)
        self.design.derive(values, np.isnan(values))
        if forgive:
            self.forgive(values)
        checked = values[self.design.is_complete(values)] if complete_only else values
        self.design.check_defined(checked, "new row(s)")
        self.design.check_offsets(checked, "new rows")
        return values, columns.frame.index

    def forgive(self, values: Array) -> None:
        """Make missing, in place, the values at which a term is undefined or an unseen level."""
        for factor, rows in self.design.undefined(values):
            values[np.flatnonzero(rows)[:, None], factor.variables] = np.nan

    def warn_about(self, values: Array, *, complete_only: bool, new: bool) -> None:
        """Of rows that will get no prediction, or an extrapolated one."""
        notes = unfamiliar_rows(self.design, values) if new else []
        if complete_only and (incomplete := int((~self.design.is_complete(values)).sum())):
            text = (
                f"A complete-case model cannot predict for the {incomplete} row(s) with missing "
                "values, which get NaN. Every other method predicts for them."
            )
            notes.insert(0, Note(text, "no-prediction"))
        warn_once(notes)
