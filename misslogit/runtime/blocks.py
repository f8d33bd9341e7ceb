"""Rows in blocks, so that a pass over millions of them needs little memory and can use threads."""

import ctypes
import mmap
import platform
from collections.abc import Callable, Sequence
from typing import Generic, TypeVar

import joblib
import numpy as np
from scipy import sparse

from misslogit.arrays import Array
from misslogit.runtime.tasks import map_blocks

_T = TypeVar("_T")

TALL = 250_000  # rows, from which threads share the blocks of one task and not the tasks
# Rows, below which the default imputer's arrays are so short that threads only wait for each other.
SHORT = 3000

_BLOCK_CELLS = 400_000
_LEAST_ROWS = 500
_KEPT_BLOCKS = 4  # of the default imputer's, which with a dozen variables take 25 MB
_AT_ONCE = 8  # blocks for each thread, whose parts of a sum are held at once


def return_memory(rows: int) -> None:
    """After a stage of a tall fit. glibc keeps what was freed, but maps large arrays beside it."""
    if rows >= TALL and platform.libc_ver()[0] == "glibc":
        ctypes.CDLL(None).malloc_trim(0)


def lazy_zeros(shape: tuple[int, int], kind: type) -> Array:
    """Zeros whose rows take no memory until they are written. numpy's would share huge pages."""
    if shape[1] < TALL:
        return np.zeros(shape, kind)
    pages = mmap.mmap(-1, shape[0] * shape[1] * np.dtype(kind).itemsize)
    return np.frombuffer(pages, kind).reshape(shape)


def _cut(n: int, count: int) -> list[slice]:
    return [slice(n * k // count, n * (k + 1) // count) for k in range(count)]


def spans(n: int, width: float) -> list[slice]:
    """Equal blocks of n rows, for work on ``width`` cells in each row. There is at least one."""
    return _cut(n, max(min(int(np.ceil(n * width / _BLOCK_CELLS)), n // _LEAST_ROWS), 1))


def spans_of(n: int, most: int = 16_384) -> list[slice]:
    """Equal blocks of n rows, with at most so many in each."""
    return _cut(n, -(-n // most))


def sum_by(codes: Array, values: Array, count: int) -> Array:
    """count × columns, from rows × columns."""
    ones = sparse.csc_array(
        (np.ones(len(codes), values.dtype), codes, np.arange(len(codes) + 1)), (count, len(codes))
    )
    return ones @ values


def totals(
    function: Callable[[_T], Sequence[Array]],
    blocks: Sequence[_T],
    n_jobs: int | None,
    report: Callable[[int], None] = lambda left: None,
) -> list[Array]:
    """The sum over the blocks of each array that a function returns, in a fixed order."""
    sums: list[Array] = []
    size = _AT_ONCE * (joblib.effective_n_jobs(n_jobs) if len(blocks) > _AT_ONCE else 1)
    for span in spans_of(len(blocks), size):
        for done, found in enumerate(map_blocks(function, blocks[span], n_jobs), span.start + 1):
            sums = sums or [np.zeros(part.shape) for part in found]
            for total, part in zip(sums, found, strict=True):
                total += part
            report(len(blocks) - done)
    return sums


class Blocks(Generic[_T]):
    """Blocks that are built at need. They are kept if they are few."""

    def __init__(
        self, build: Callable[[slice], _T], spans: Sequence[slice], n_jobs: int | None = None
    ) -> None:
        self._build, self._spans, self._n_jobs = build, spans, n_jobs
        self._kept: dict[int, _T] = {}
        self._keeps = len(spans) <= _KEPT_BLOCKS

    @classmethod
    def of(cls, whole: _T) -> "Blocks[_T]":
        return cls(lambda span: whole, [slice(None)])

    def _block(self, k: int) -> _T:
        block = self._kept[k] if k in self._kept else self._build(self._spans[k])
        if self._keeps:
            self._kept[k] = block
        return block

    def totals(self, function: Callable[[_T], Sequence[Array]]) -> list[Array]:
        if len(self._spans) == 1:
            return list(function(self._block(0)))
        return totals(lambda k: function(self._block(k)), range(len(self._spans)), self._n_jobs)
