"""Reading one column as a numeric or categorical variable, and writing it back."""

import dataclasses
import datetime
import decimal
import itertools
import re
from collections.abc import Hashable, Iterable, Mapping
from numbers import Real
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from pandas.api import types

from misslogit.arrays import Array
from misslogit.data.reading.cells import (
    factorise,
    is_stata_missing,
    plain,
    typed_decimals,
    without_stata_objects,
)
from misslogit.data.reading.suspects import (
    as_text,
    blanked_limit_notes,
    check_labelled,
    check_text,
    code_notes,
    level_notes,
)
from misslogit.exceptions import DataError, OptionError
from misslogit.rendering.notes import Note
from misslogit.rendering.text import listing
from misslogit.storage.records import record

Levels = tuple[Hashable, ...]
Dtype: TypeAlias = "np.dtype | pd.api.extensions.ExtensionDtype"

MAX_COLUMNS = 2000
MAX_INCOMPLETE_LEVELS = 200

_IDENTIFIERS = 10 * MAX_COLUMNS  # distinct words, which are refused without reading them all

_TIMES = (datetime.date, datetime.time, datetime.timedelta, np.datetime64, pd.Period)


@record("variable")
class Variable:
    """A raw variable. ``kind`` says what a formula's expressions see.

    It is "number", "factor" (labels), "boolean", or "code" (numbers that the formula wraps
    in ``C``). All but the first are categorical and have levels.
    """

    name: str
    kind: str
    levels: Levels
    dtype: Dtype  # of the caller's column

    @property
    def categorical(self) -> bool:
        return self.kind != "number"

    def label(self, value: float) -> Hashable:
        return self.levels[int(value)] if self.categorical else plain(value)

    def as_series(self, values: Array) -> pd.Series:
        """Observed values as a formula's expressions see them."""
        if self.kind == "number":
            return pd.Series(values, copy=True)
        codes = values.astype(np.intp)
        if self.kind == "factor":
            ordered = getattr(self.dtype, "ordered", False)
            return pd.Series(pd.Categorical.from_codes(codes, list(self.levels), ordered=ordered))
        return pd.Series(np.array(self.levels)[codes])

    def restore(self, values: Array) -> pd.Series:
        """Complete values in the dtype of the caller's column, where that can hold them."""
        if self.categorical and (gaps := np.isnan(values)).any():
            known = self.restore(values[~gaps]).set_axis(np.flatnonzero(~gaps))
            return known.reindex(range(len(values)))
        column = self.as_series(values)
        if self.kind == "factor":
            column = column.astype(object)
        elif types.is_string_dtype(self.dtype) and not types.is_object_dtype(self.dtype):
            return column
        elif types.is_integer_dtype(self.dtype) and np.any(column % 1 != 0):
            return column.astype("Float64")
        declared = self.dtype if isinstance(self.dtype, pd.CategoricalDtype) else None
        if declared and not set(self.levels) <= set(declared.categories):  # as bytes, say
            return column.astype(pd.CategoricalDtype(list(self.levels), declared.ordered))
        try:
            return column.astype(self.dtype)
        except (TypeError, ValueError, NotImplementedError):  # such as a decimal with few digits
            return column


def sorted_levels(labels: Iterable[Hashable]) -> list[Hashable]:
    """Numbers in numeric order, then the rest in the order of their text."""
    return sorted(labels, key=lambda v: (0, v, "") if isinstance(v, Real) else (1, 0, str(v)))


def _marker(given: Any, name: str) -> Any:
    """A value, or a dict for all the numbers from one to another."""
    if isinstance(given, Mapping) and set(given) == {"lo", "hi"}:  # as pyreadstat gives them
        low, high = plain(given["lo"]), plain(given["hi"])
        if low == high:
            return low
        if isinstance(low, Real) and isinstance(high, Real) and low < high:
            return {"lo": float(low), "hi": float(high)}
    if types.is_scalar(given):
        return plain(given)
    raise OptionError(
        f"na_values for {name!r} must be single values, or ranges such as {{'lo': 8, 'hi': 9}}, "
        f"not {given!r:.100}."
    )


def missing_markers(na_values: Any, name: str) -> list[Hashable]:
    if isinstance(na_values, Mapping):
        na_values = {str(key): value for key, value in na_values.items()}.get(name)
    if na_values is None:
        return []
    is_several = types.is_list_like(na_values) and not isinstance(na_values, Mapping)
    return [_marker(given, name) for given in (na_values if is_several else [na_values])]


def _is_marked(numbers: Array, markers: list[Any]) -> Array:
    marked = np.isin(numbers, _as_numbers(markers))
    for span in (marker for marker in markers if isinstance(marker, dict)):
        marked |= (numbers >= span["lo"]) & (numbers <= span["hi"])
    return marked


def _as_numbers(labels: Array | list[Any]) -> Array:
    """Each label as a float, or NaN if it is not a number."""
    numbers = np.full(len(labels), np.nan)
    for position, label in enumerate(labels):
        try:
            numbers[position] = np.nan if "_" in str(label) else float(label)
        except (TypeError, ValueError):
            continue
    return numbers


def _refuse_times(name: str, cells: str = "") -> DataError:
    return DataError(
        f"{name!r} holds dates or times{cells}, which a formula cannot use. Convert the datetime "
        "column to a number first, such as the days since a fixed date."
    )


def _refuse_levels(name: str, count: int) -> DataError:
    return DataError(
        f"{name!r} has {count:,} levels, and a design can have at most {MAX_COLUMNS:,} columns. "
        "If it is an identifier, leave it out of the formula; otherwise group its levels."
    )


def _labels_of(distinct: pd.Index) -> Array:
    if isinstance(distinct.dtype, pd.CategoricalDtype):
        distinct = distinct.astype(distinct.dtype.categories.dtype)
    if distinct.dtype.kind == "f":
        return typed_decimals(distinct.to_numpy(float), distinct.dtype).astype(object)
    return np.asarray(distinct.astype(object))


def _factorise(column: pd.Series, name: str) -> tuple[Array, Array]:
    """Codes (-1 for missing) and the distinct labels."""
    try:
        codes, uniques = factorise(without_stata_objects(column))
    except (TypeError, NotImplementedError) as error:
        raise DataError(f"{name!r} holds lists or other containers, not single values.") from error
    labels = _labels_of(uniques)
    if len(labels) > _IDENTIFIERS and not any(re.match(r"\W*\d", str(k)) for k in labels[:200]):
        raise _refuse_levels(name, len(labels))
    if times := [label for label in labels if isinstance(label, _TIMES)]:
        raise _refuse_times(name, f", such as {listing(times, 3)}")
    # Labels that were stored differently may be the same.
    merged, distinct = factorise(pd.Series(map(plain, labels), dtype=object))
    return np.append(merged, -1)[codes], distinct.to_numpy()


def _without_markers(codes: Array, labels: Array, markers: list[Hashable]) -> tuple[Array, Array]:
    """Treat blank strings, Stata's .a to .z and the caller's ``na_values`` as missing."""
    absent = as_text(labels).isin(["", *(str(marker).strip() for marker in markers)]).to_numpy()
    absent = absent | np.array([is_stata_missing(label) for label in labels], bool)
    if markers:
        absent = absent | _is_marked(_as_numbers(labels), markers)
    renumbered = np.append(np.where(absent, -1, np.cumsum(~absent) - 1), -1)
    return renumbered[codes], labels[~absent]


def _expand(per_label: ArrayLike, codes: Array) -> Array:
    return np.append(np.asarray(per_label, float), np.nan)[codes]


def _is_numeric(column: pd.Series, name: str) -> bool:
    if column.dtype.kind in "mM":
        raise _refuse_times(name)
    if column.dtype.kind == "c":
        raise DataError(f"{name!r} holds complex numbers. Use its real part or its modulus.")
    return column.dtype.kind in "fiu"


def _finite(values: Array, name: str) -> Array:
    infinite = np.isinf(values)
    if infinite.any():
        raise DataError(
            f"{name!r} has {infinite.sum()} infinite value(s), the first in row "
            f"{np.argmax(infinite)} (counting from 0). Correct them, or set them to NaN if "
            "they are missing."
        )
    return values


def _numeric_values(column: pd.Series, name: str, markers: list[Hashable]) -> Array:
    values = typed_decimals(column.to_numpy(dtype=float, na_value=np.nan), column.dtype)
    if markers:
        values = np.where(_is_marked(values, markers), np.nan, values)
    return _finite(values, name)


def _text_as_numbers(labels: Array, codes: Array, name: str) -> Array | None:
    """The numbers that a text column holds, None if it holds labels, or an error if both."""
    numbers = _as_numbers(labels)
    if not np.isnan(numbers).any():
        zero_padded = as_text(labels).str.fullmatch(r"0\d+").any()
        return None if zero_padded else numbers
    check_text(
        name, labels, np.bincount(codes[codes >= 0], minlength=len(labels)), ~np.isnan(numbers)
    )
    return None


def _number(
    name: str, dtype: Dtype, values: Array, *notes: Note
) -> tuple[Variable, Array, list[Note]]:
    values = _finite(typed_decimals(values, dtype), name)
    return Variable(name, "number", (), dtype), values, [*notes, *code_notes(name, values)]


def read_variable(
    column: pd.Series, name: str, *, na_values: object = None, as_category: bool = False
) -> tuple[Variable, Array, list[Note]]:
    """Decide what a training column is. Returns the variable, its values and any notes."""
    markers = missing_markers(na_values, name)
    variable, values, notes = _read_variable(column, name, markers, as_category)
    words = [marker for marker in markers if isinstance(marker, str)]
    if words and not variable.categorical and column.dtype.kind not in "fiu":
        cells = as_text(column[np.isnan(values)].dropna().unique())
        notes += blanked_limit_notes(name, cells[cells.isin(as_text(words))].to_numpy(), values)
    return variable, values, notes


def _read_variable(
    column: pd.Series, name: str, markers: list[Hashable], as_category: bool
) -> tuple[Variable, Array, list[Note]]:
    dtype = column.dtype
    if _is_numeric(column, name):
        values = _numeric_values(column, name, markers)
        if not as_category:
            return Variable(name, "number", (), dtype), values, code_notes(name, values)
        column = pd.Series(values)
    codes, labels = _factorise(column, name)
    declared = isinstance(dtype, pd.CategoricalDtype)
    codes, labels = _without_markers(codes, labels, markers)
    numbers = np.array([isinstance(v, Real | decimal.Decimal) for v in labels], bool)
    kind = "factor"
    if not declared and len(labels) and all(isinstance(v, bool) for v in labels):
        kind = "boolean"
    elif not declared and numbers.all():
        labels, kind = _finite(labels.astype(float), name), "code"
        if not as_category:
            return _number(name, dtype, _expand(labels, codes))
    elif not declared and not as_category:
        if (read := _text_as_numbers(labels, codes, name)) is not None:
            note = Note(
                f"The text in {name!r} was read as numbers; C({name}) makes it a category.",
                "text-as-numbers",
            )
            return _number(name, dtype, _expand(read, codes), note)
    elif not as_category and numbers.any() and any(isinstance(v, str) for v in dtype.categories):
        if numbers.all():
            return _number(name, np.dtype(float), _expand(labels, codes))
        check_labelled(name, labels, numbers)
    if len(labels) > MAX_COLUMNS:
        raise _refuse_levels(name, len(labels))
    found = [plain(label) for label in labels]
    present = set(found)
    order = dict.fromkeys(
        map(plain, _labels_of(dtype.categories)) if declared else sorted_levels(found)
    )
    position = {level: j for j, level in enumerate(v for v in order if v in present)}
    values = _expand([position[label] for label in found], codes)
    levels = tuple(position)
    return Variable(name, kind, levels, dtype), values, level_notes(name, levels, as_category)


def check_imputable(variable: Variable, values: Array) -> None:
    """Refuse a variable with nothing observed, or with too many levels to model."""
    missing = np.isnan(values)
    if missing.all():
        raise DataError(
            f"{variable.name!r} is missing in every row used, so it carries no information. "
            "Leave it out."
        )
    if missing.any() and len(variable.levels) > MAX_INCOMPLETE_LEVELS:
        raise DataError(
            f"{variable.name!r} is incomplete and has {len(variable.levels):,} levels; the limit "
            f"is {MAX_INCOMPLETE_LEVELS}. Group its rare levels, or leave it out."
        )


def is_missing(column: pd.Series, name: str, na_values: object) -> Array:
    """Mark the missing cells of a column of any type."""
    missing = column.isna().to_numpy(bool)
    markers = missing_markers(na_values, name)
    if column.dtype.kind in "fiu":
        values = typed_decimals(column.to_numpy(float, na_value=np.nan), column.dtype)
        return missing | _is_marked(values, markers)
    column = without_stata_objects(column).astype(object)
    missing = missing | column.isna().to_numpy(bool)
    codes, labels = pd.factorize(column.map(lambda cell: str(plain(cell))))
    return missing | (_without_markers(codes, np.asarray(labels, object), markers)[0] < 0)


def read_new_values(
    column: pd.Series, variable: Variable, na_values: object, *, forgive: bool = False
) -> Array:
    """Read new rows of a known variable. ``forgive`` makes an unseen level missing."""
    name = variable.name
    markers = missing_markers(na_values, name)
    if column.isna().all():
        return np.full(len(column), np.nan)
    if _is_numeric(column, name) and not variable.categorical:
        return _numeric_values(column, name, markers)
    codes, labels = _without_markers(*_factorise(column, name), markers)
    if not variable.categorical:
        numbers = _as_numbers(labels)
        if np.isnan(numbers).any():
            cells = listing(map(repr, labels[np.isnan(numbers)]), 5)
            raise DataError(
                f"{name!r} is numeric in the model, but the new rows have the text {cells}. "
                "Replace it by a number, or by NaN if it is missing. A value beyond a detection "
                "limit is not missing, and needs a model that was fitted with censored=."
            )
        return _finite(typed_decimals(_expand(numbers, codes), float), name)
    position = {plain(level): j for j, level in enumerate(variable.levels)}
    unseen = [plain(label) for label in labels if label not in position]
    if unseen and not forgive:
        raise DataError(
            f"{name!r} has the level(s) {listing(map(repr, unseen), 5)}, unseen in training, "
            f"where it had {listing(map(repr, variable.levels))}. Recode them, or set them to "
            "NaN to treat them as missing."
        )
    return _expand([position.get(label, np.nan) for label in labels], codes)


def without_unused_levels(variable: Variable, values: Array) -> tuple[Variable, Array]:
    """The variable as these values alone would have given it, and their codes then."""
    if not variable.categorical:
        return variable, values
    codes = np.nan_to_num(values, nan=-1).astype(np.intp)
    used = np.isin(np.arange(len(variable.levels)), codes)
    levels = tuple(itertools.compress(variable.levels, used))
    return dataclasses.replace(variable, levels=levels), _expand(np.cumsum(used) - 1, codes)


def two_codes(column: Array, whole: bool = False) -> Array | None:
    """The two values of a number that is really binary, such as 0/1, or if not ``whole`` ±0.5."""
    low, high = np.nanmin(column), np.nanmax(column)
    counts = np.sum(column == low), np.sum(column == high)
    binary = low < high and sum(counts) == np.sum(~np.isnan(column)) >= 4
    return np.array([low, high]) if binary and (not whole or low % 1 == high % 1 == 0) else None
