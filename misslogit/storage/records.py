"""Frozen dataclasses for fitted state, registered under the tags that saved files use.

A tag and its field names are part of the file format. Classes may move or be renamed
freely; changing a tag or a field needs a new format version and a migration.
"""

import dataclasses
from collections.abc import Callable
from typing import TypeVar, dataclass_transform

RECORDS: dict[str, type] = {}

_T = TypeVar("_T")


def fields_of(instance: object) -> dict[str, object]:
    """The fields of a record, without anything that it has cached."""
    assert dataclasses.is_dataclass(instance)
    return {field.name: getattr(instance, field.name) for field in dataclasses.fields(instance)}


@dataclass_transform(frozen_default=True, eq_default=False)
def record(tag: str, *, kw_only: bool = False) -> Callable[[type[_T]], type[_T]]:
    """Make a class a frozen dataclass that pickles and saves as its fields alone."""

    def register(cls: type[_T]) -> type[_T]:
        cls.__getstate__ = fields_of  # type: ignore[method-assign,assignment]
        frozen = dataclasses.dataclass(frozen=True, eq=False, repr=False, kw_only=kw_only)
        RECORDS[tag] = frozen(cls)
        return cls

    return register


@record("caller_object")
class CallerObject:
    """A function or object of the caller's, which a file can name but not hold."""

    name: str
    value: object
