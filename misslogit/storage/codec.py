"""Fitted state as JSON and plain arrays, and back.

A JSON scalar or list stands for itself. Anything else is an object ``{"type": ..., ...}``.
Records and arrays are written once and referred to by position, since they are shared.
"""

import datetime
import decimal
import math
import uuid
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from misslogit.arrays import Array
from misslogit.exceptions import StorageError
from misslogit.storage.migrations import Fields, build_record
from misslogit.storage.records import RECORDS, CallerObject, fields_of

# Labels that are written as text: the class, and how the text is read.
_TEXTUAL: dict[str, tuple[type, Callable[[str], object]]] = {
    "timestamp": (datetime.datetime, pd.Timestamp),
    "date": (datetime.date, datetime.date.fromisoformat),
    "time": (datetime.time, datetime.time.fromisoformat),
    "timedelta": (datetime.timedelta, pd.Timedelta),
    "decimal": (decimal.Decimal, decimal.Decimal),
    "uuid": (uuid.UUID, uuid.UUID),
}
_SINGLETONS = {"NA": pd.NA, "NaT": pd.NaT}


def _tag(value: object) -> str | None:
    tags = {cls: tag for tag, cls in RECORDS.items()}
    return next((tags[cls] for cls in type(value).__mro__ if cls in tags), None)


class Writer:
    """Collects ``records`` and ``arrays``, and the names of the objects that a file cannot hold."""

    def __init__(self) -> None:
        self.records: list[dict[str, object]] = []
        self.arrays: list[Array] = []
        self.caller_objects: dict[str, object] = {}
        # Holding each value keeps its id from being reused.
        self._written: dict[int, tuple[object, dict[str, object]]] = {}

    def write(self, value: object) -> object:
        if isinstance(value, np.generic) and value.dtype.kind in "biufU":
            value = value.item()
        if isinstance(value, float) and not math.isfinite(value):
            return {"type": "float", "value": repr(value)}
        if value is None or isinstance(value, bool | int | float | str):
            return value
        if isinstance(value, list):
            return [self.write(item) for item in value]
        if id(value) not in self._written:
            self._written[id(value)] = value, self._write_object(value)
        return self._written[id(value)][1]

    def _node(self, kind: str, **parts: object) -> dict[str, object]:
        return {"type": kind, **{name: self.write(part) for name, part in parts.items()}}

    def _write_object(self, value: object) -> dict[str, object]:
        if isinstance(value, CallerObject):
            self.caller_objects[value.name] = value.value
            return self._node("caller_object", name=value.name)
        if isinstance(value, np.ndarray) and value.dtype.kind != "O":
            self.arrays.append(value)
            return self._node("array", position=len(self.arrays) - 1)
        if (tag := _tag(value)) is not None:
            written = {name: self.write(field) for name, field in fields_of(value).items()}
            self.records.append({"tag": tag, "fields": written})
            return self._node("record", position=len(self.records) - 1)
        if isinstance(value, Mapping):
            return self._node("dict", keys=list(value), values=list(value.values()))
        if isinstance(value, pd.Index):
            return self._write_index(value)
        if isinstance(value, tuple | set | frozenset | range | np.ndarray | pd.Series):
            return self._node("tuple", items=list(value))
        if isinstance(value, pd.CategoricalDtype):
            return self._node("categories", categories=value.categories, ordered=value.ordered)
        if isinstance(value, np.dtype | pd.api.extensions.ExtensionDtype):
            return self._node("dtype", name=str(value))
        return self._write_label(value)

    def _write_label(self, value: object) -> dict[str, object]:
        if isinstance(value, pd.Interval):
            return self._node("interval", left=value.left, right=value.right, closed=value.closed)
        if isinstance(value, pd.Period):
            return self._node("period", value=str(value), freq=value.freqstr)
        if isinstance(value, bytes):
            return self._node("bytes", value=value.hex())
        for kind, singleton in _SINGLETONS.items():
            if value is singleton:
                return self._node(kind)
        for kind, (cls, _) in _TEXTUAL.items():
            if isinstance(value, cls):
                return self._node(kind, value=str(value))
        raise StorageError(
            f"A file cannot hold {value!r}, a {type(value).__name__} among the data's labels or "
            "the options. Use numbers or strings there, and fit again."
        )

    def _write_index(self, index: pd.Index) -> dict[str, object]:
        if isinstance(index, pd.RangeIndex):
            return self._node(
                "range_index", bounds=[index.start, index.stop, index.step], name=index.name
            )
        if isinstance(index, pd.MultiIndex):
            return self._node(
                "multi_index", levels=[index.get_level_values(k) for k in range(index.nlevels)]
            )
        plain = isinstance(index.dtype, np.dtype) and index.dtype.kind != "O"
        values = index.to_numpy() if plain else index.tolist()
        return self._node("index", values=values, dtype=index.dtype, name=index.name)


def _dtype(name: str) -> object:
    """Object for a dtype that this installation lacks, such as Arrow's, or str before pandas 3."""
    try:
        dtype = pd.api.types.pandas_dtype(name)
    except (TypeError, ValueError, ImportError, NameError, NotImplementedError):
        return np.dtype(object)
    return np.dtype(object) if isinstance(dtype, np.dtype) and dtype.kind == "U" else dtype


_BUILDERS: dict[str, Callable[..., object]] = {
    "float": lambda value: float(value),
    "bytes": lambda value: bytes.fromhex(value),
    "dict": lambda keys, values: dict(zip(keys, values, strict=True)),
    "tuple": lambda items: tuple(items),
    "categories": pd.CategoricalDtype,
    "dtype": _dtype,
    "interval": pd.Interval,
    "period": pd.Period,
    "range_index": lambda bounds, name: pd.RangeIndex(*bounds, name=name),
    "multi_index": lambda levels: pd.MultiIndex.from_arrays(levels),
    "index": lambda values, dtype, name: pd.Index(values, dtype, name=name, tupleize_cols=False),
}


class Reader:
    """Rebuilds the records in order; each refers only to earlier ones."""

    def build(self, version: int, tag: str, fields: Fields) -> object:
        return build_record(version, tag, fields)

    def __init__(
        self,
        version: int,
        records: list[Fields],
        arrays: list[Array],
        objects: Mapping[str, object],
    ) -> None:
        self._objects = objects
        self._shared: dict[str, list[object]] = {"array": [*arrays], "record": []}
        for record in records:
            fields = {name: self.read(field) for name, field in record["fields"].items()}
            self._shared["record"].append(self.build(version, record["tag"], fields))

    def read(self, node: object) -> Any:
        if isinstance(node, list):
            return [self.read(item) for item in node]
        if not isinstance(node, dict):
            return node
        kind = node["type"]
        parts = {k: self.read(v) for k, v in node.items() if k != "type"}
        if kind in self._shared:
            return self._shared[kind][parts["position"]]
        if kind == "caller_object":
            return CallerObject(parts["name"], self._objects[parts["name"]])
        if kind in _TEXTUAL:
            return _TEXTUAL[kind][1](parts["value"])
        return _SINGLETONS[kind] if kind in _SINGLETONS else _BUILDERS[kind](**parts)
