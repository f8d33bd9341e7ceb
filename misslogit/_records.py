"""Frozen dataclasses for fitted state, registered under the tags that saved files use.

A tag and its field names are part of the file format. Classes may move or be renamed
freely; changing a tag or a field needs a new format version and a migration.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, TypeVar, dataclass_transform

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]

RECORDS: dict[str, type] = {}

_T = TypeVar("_T")


def fields_of(instance: Any) -> dict[str, Any]:
    """The fields of a record, without anything that it has cached."""
    return {field.name: getattr(instance, field.name) for field in dataclasses.fields(instance)}


@dataclass_transform(frozen_default=True, eq_default=False)
def record(tag: str) -> Callable[[type[_T]], type[_T]]:
    """Make a class a frozen dataclass that pickles and saves as its fields alone."""

    def register(cls: type[_T]) -> type[_T]:
        cls.__getstate__ = fields_of  # type: ignore[method-assign,assignment]
        RECORDS[tag] = dataclasses.dataclass(frozen=True, eq=False, repr=False)(cls)
        return cls

    return register


def spawn_seeds(rng: np.random.Generator, count: int) -> list[int]:
    """Seeds for independent tasks, drawn up front so that scheduling cannot change them."""
    return rng.integers(2**63, size=count).tolist()
