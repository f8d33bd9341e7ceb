"""Pairing a numpy function with its twin in C."""

import importlib
from collections.abc import Callable
from types import ModuleType
from typing import Concatenate, Generic, ParamSpec, TypeVar

import numpy as np

from misslogit.arrays import Array

_P = ParamSpec("_P")
_T = TypeVar("_T")

library: ModuleType | None
try:
    library = importlib.import_module("misslogit.numerics.kernels._compiled")
except ImportError:
    library = None

KERNELS: dict[str, "Kernel"] = {}

_MODERATE = 1e9  # a sum of products of three such numbers is still finite in single precision


class Kernel(Generic[_P, _T]):
    """A decorator for a numpy function, which is run whenever its twin cannot be."""

    def __init__(self, definition: Callable[_P, _T]) -> None:
        self.definition = definition
        self.compiled: Callable[Concatenate[ModuleType, _P], _T | None] | None = None
        KERNELS[definition.__name__] = self

    def twin(self, compiled: Callable[Concatenate[ModuleType, _P], _T | None]) -> None:
        """A decorator for the call of the C. It returns None for input that the C cannot take."""
        self.compiled = compiled

    def __call__(self, *args: _P.args, **options: _P.kwargs) -> _T:
        found = None
        if library is not None and self.compiled is not None:
            found = self.compiled(library, *args, **options)
        return self.definition(*args, **options) if found is None else found


def moderate(*arrays: Array | None) -> bool:
    """Whether no number is NaN, infinite, or so large that the C could make it so."""
    return all(array is None or np.vdot(array, array) < _MODERATE**2 for array in arrays)


def single(*arrays: Array | None) -> list[Array]:
    """As the C takes them. An array that is not given is empty."""
    return [np.ascontiguousarray(() if each is None else each, np.float32) for each in arrays]


def double(*arrays: Array | None) -> list[Array]:
    return [np.ascontiguousarray(() if each is None else each, float) for each in arrays]
