"""Accepting the containers that data come in."""

import difflib
import re
from collections.abc import Hashable, Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from misslogit.exceptions import DataError
from misslogit.rendering.text import listing


def _unmask(values: Any) -> Any:
    if not isinstance(values, np.ma.MaskedArray):
        return values
    if values.dtype.names:
        return {name: _unmask(values[name]) for name in values.dtype.names}
    if values.dtype.kind in "fiu":
        return np.ma.filled(values.astype(float), np.nan)
    return np.where(np.ma.getmaskarray(values), np.nan, values.data.astype(object))


def _from_polars(column: Any) -> pd.Series:
    """Convert through lists or numpy, because polars' own conversion needs pyarrow."""
    kind = type(column.dtype).__name__
    if kind == "Enum":
        return pd.Series(pd.Categorical(column.to_list(), column.dtype.categories.to_list()))
    return pd.Series(column.to_numpy() if column.dtype.is_numeric() else column.to_list())


def _is_polars(data: object) -> bool:
    return type(data).__module__.partition(".")[0] == "polars"


def as_frame(data: Any, argument: str = "data") -> pd.DataFrame:
    """View any table as a pandas frame. A Series or a dict of scalars is one row."""
    data = _unmask(data)
    if isinstance(data, pd.DataFrame):
        return data
    if isinstance(data, pd.Series):
        return pd.DataFrame([data.to_dict()], index=[0 if data.name is None else data.name])
    if _is_polars(data) and hasattr(data, "get_columns"):
        return pd.DataFrame({column.name: _from_polars(column) for column in data.get_columns()})
    if hasattr(data, "to_pandas"):
        return data.to_pandas()
    try:
        if isinstance(data, Mapping):
            columns = {name: _unmask(column) for name, column in data.items()}
            if not any(pd.api.types.is_list_like(column) for column in columns.values()):
                return pd.DataFrame([columns])
            return pd.DataFrame(columns)
        if isinstance(data, np.ndarray | list | tuple):
            return pd.DataFrame(data)
    except ValueError as error:
        raise DataError(f"{argument} cannot be read as a table: {error}.") from error
    raise DataError(
        f"{argument} must be a data frame or a dict of columns, not {type(data).__name__}."
    )


def as_series(data: Any, argument: str) -> pd.Series:
    """View a single column as a Series."""
    data = _unmask(data)
    if isinstance(data, pd.Series):
        return data
    if _is_polars(data) and hasattr(data, "to_list"):
        return _from_polars(data).rename(data.name or None)
    if np.ndim(data) == 2 and np.shape(data)[1] == 1:
        column = as_frame(data, argument).iloc[:, 0]
        return column if hasattr(data, "columns") else column.rename(None)
    if np.ndim(data) != 1:
        raise DataError(f"{argument} must be one column, but its shape is {np.shape(data)}.")
    return pd.Series(data)


def suggestion(name: str, known: Iterable[Hashable]) -> str:
    """The end of an error message: the nearest known name, or else all of them."""
    names = {str(candidate).casefold(): str(candidate) for candidate in known}
    nearest = difflib.get_close_matches(name.casefold(), names, n=1, cutoff=0.5)
    if nearest and names[nearest[0]] != name:
        return f"Did you mean {names[nearest[0]]!r}?"
    return f"The choices are {listing(map(repr, names.values()))}."


def has_labels(data: object) -> bool:
    """Whether the rows have an index of their own, and not the one that ``as_frame`` makes up."""
    if isinstance(data, Columns):
        return data.labelled
    parts = data.values() if isinstance(data, Mapping) else [data]
    return any(isinstance(part, pd.Series | pd.DataFrame) for part in parts)


class Columns:
    """The columns of a frame, looked up by the text of their labels."""

    def __init__(self, data: object, *, labelled: bool | None = None) -> None:
        """``data`` is any table. ``labelled`` is whether its index is the caller's own."""
        self.frame: pd.DataFrame = data.frame if isinstance(data, Columns) else as_frame(data)
        self.labelled: bool = has_labels(data) if labelled is None else labelled
        self.positions: dict[str, list[int]] = {}
        for position, label in enumerate(self.frame.columns):
            self.positions.setdefault(str(label), []).append(position)

    def with_column(self, name: str, values: object) -> "Columns":
        return Columns(self.frame.assign(**{name: values}), labelled=self.labelled)

    def header_hint(self, formula: str) -> str:
        """The end of an error message, if the names in a formula seem to be in the first rows."""
        top = self.frame.iloc[:10, :200]
        words = set(re.findall(r"[^\W\d]\w*", formula)) - set(self.positions)
        for row, (label, cells) in enumerate(
            zip(top.index, top.itertuples(index=False), strict=True), 1
        ):
            found = words & {str(cell).strip() for cell in (*cells, *np.atleast_1d(label))}
            if len(found) > 1 or (
                found and any(name.startswith("Unnamed:") for name in self.positions)
            ):
                return (
                    f" The names are in row {row} of the data, so a title was read as the header. "
                    f"Read the file with skiprows={row}, plus any blank lines."
                )
        return ""

    def __getitem__(self, name: str) -> pd.Series:
        found = self.positions.get(name, [])
        if not found:
            raise DataError(
                f"The data have no column {name!r}. {suggestion(name, self.positions)} "
                "A covariate that is missing in every row needs a column of NaN."
            )
        if len(found) > 1:
            raise DataError(
                f"The column name {name!r} is a duplicate: it appears {len(found)} times. "
                "Rename or drop all but one."
            )
        return self.frame.iloc[:, found[0]]
