"""Independent tasks through joblib, with progress, one BLAS thread and prompt cancellation."""

import os
import threading
import uuid
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor, wait
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, replace
from functools import cache, partial
from typing import Generic, TypeVar

import joblib
import numpy as np
from threadpoolctl import ThreadpoolController

from misslogit.runtime.progress import Meter, progress_bar

_S = TypeVar("_S")
_T = TypeVar("_T")


@dataclass(frozen=True)
class _Task:
    """What the code that runs in a thread needs to know of its callers."""

    runs: tuple[str, ...] = ()  # that it is a part of, the outermost first
    crowded: bool = False  # whether other tasks of theirs are using the cores
    meter: Callable[[float], None] | None = None


_lock = threading.Lock()
_limits: list[Callable[[], None] | None] = []
_cancelled: set[str] = set()
_meters: dict[str, Meter] = {}  # of the runs that this process started
_current = ContextVar("task", default=_Task())  # noqa: B039 (it is frozen)


@cache
def _controller() -> ThreadpoolController:
    return ThreadpoolController()


@contextmanager
def single_threaded() -> Iterator[None]:
    """Hold BLAS at one thread, since its rounding depends on how many it uses.

    The limit is process-wide, so the first thread in sets it and the last one out lifts it.
    """
    with _lock:
        _limits.append(
            None
            if _limits
            else _controller().limit(limits=1, user_api="blas").restore_original_limits
        )
    try:
        yield
    finally:
        with _lock:
            if (restore := _limits.pop()) is not None:
                restore()


def checkpoint() -> None:
    """End the calling task if its run was interrupted: Ctrl-C reaches the main thread only."""
    if _cancelled and not _cancelled.isdisjoint(_current.get().runs):
        raise RuntimeError("The run that this task belongs to was interrupted.")


def advance(share: float) -> None:
    """Tell the progress bar that a further share of the calling task is done."""
    if meter := _current.get().meter:
        meter(share)


def spawn_seeds(rng: np.random.Generator, count: int) -> list[int]:
    """Seeds for independent tasks, drawn up front so that scheduling cannot change them."""
    return rng.integers(2**63, size=count).tolist()


def backend_streams() -> bool:
    """Whether results can come as they finish. This and the next use joblib's private API."""
    return getattr(joblib.parallel.get_active_backend()[0], "supports_return_generator", False)


def backend_shares_memory() -> bool:
    """Whether tasks that prefer threads would get them."""
    return getattr(joblib.parallel.get_active_backend("threads")[0], "uses_threads", False)


def _within(task: _Task, function: Callable[..., _T], *arguments: object) -> _T:
    token = _current.set(task)
    try:
        checkpoint()
        return function(*arguments)
    finally:
        _current.reset(token)


@dataclass(frozen=True, eq=False)
class _Shared(Generic[_T]):
    """A function, and the arguments that are the same in all its tasks."""

    run: str
    outer: tuple[str, ...]
    crowded: bool
    function: Callable[..., _T]
    arguments: dict[int, object]

    def __sizeof__(self) -> int:
        """Dask sends an argument that looks large once, and not with every task."""
        return 10**6


def _run_task(shared: _Shared[_T], position: int, own: dict[int, object]) -> tuple[int, _T]:
    meter, given = _meters.get(shared.run), shared.arguments | own
    task = _Task(
        (*shared.outer, shared.run), shared.crowded, partial(meter, position) if meter else None
    )
    with single_threaded():
        return position, _within(task, shared.function, *(given[k] for k in range(len(given))))


def run_tasks(
    function: Callable[..., _T],
    tasks: Sequence[tuple[object, ...]],
    *,
    n_jobs: int | None,
    progress: bool | str,
    label: str,
    prefer: str | None = None,
    in_turn: bool = False,
    finished: Callable[[int, _T], None] | None = None,
) -> list[_T]:
    """Call ``function(*task)`` for each task, and return the results in order.

    Tasks that go ``in_turn`` run side by side only in other processes, never on threads.
    ``finished`` is called in this process with each task's position and result, as they come.
    """
    run, outer, results = uuid.uuid4().hex, _current.get(), {}
    workers = joblib.effective_n_jobs(n_jobs)
    if prefer == "threads" and backend_shares_memory() and (in_turn or len(tasks) < 2):
        n_jobs = workers = 1
    same = {
        k: first
        for k, (first, *rest) in enumerate(zip(*tasks, strict=True))
        if all(each is first for each in rest)
    }
    shared = _Shared(run, outer.runs, outer.crowded or workers > 1, function, same)
    calls = (
        joblib.delayed(_run_task)(
            shared, position, {k: task[k] for k in range(len(task)) - same.keys()}
        )
        for position, task in enumerate(tasks)
    )
    parallel = joblib.Parallel(
        n_jobs, prefer=prefer, return_as="generator_unordered" if backend_streams() else "list"
    )
    with progress_bar(progress, len(tasks), label) as bar:
        meter = _meters[run] = Meter(bar, len(tasks))
        try:
            for position, result in parallel(calls):
                results[position] = result
                if finished is not None:
                    finished(position, result)
                meter(position, 1.0)
        except BaseException:
            _cancelled.add(run)
            raise
        finally:
            del _meters[run]
    return [results[position] for position in range(len(tasks))]


@contextmanager
def metered(progress: bool | str, label: str) -> Iterator[None]:
    """A progress bar for one task in this thread, which calls ``advance``."""
    with progress_bar(progress, 1, label) as bar:
        meter = partial(Meter(bar, 1), 0)
        token = _current.set(replace(_current.get(), meter=meter))
        try:
            yield
            meter(1.0)
        finally:
            _current.reset(token)


@cache
def _pool(workers: int, process: int) -> ThreadPoolExecutor:
    """One for each process, since a fork does not inherit threads."""
    return ThreadPoolExecutor(workers, "misslogit")


def map_blocks(function: Callable[[_S], _T], items: Sequence[_S], n_jobs: int | None) -> list[_T]:
    """``[function(item) for item in items]``, on threads that are kept for the next call.

    It is for the blocks of rows inside one step of a fit, where joblib would take too long to
    start. Among other tasks that run at once, it uses its own thread alone.
    """
    outer = _current.get()
    workers = 1 if outer.crowded or len(items) < 2 else joblib.effective_n_jobs(n_jobs)
    if workers == 1:
        return [_within(outer, function, item) for item in items]
    run, pool = uuid.uuid4().hex, _pool(min(workers, joblib.cpu_count()), os.getpid())
    task = _Task((*outer.runs, run), True, outer.meter)
    futures: list[Future[_T]] = []
    try:
        futures.extend(pool.submit(_within, task, function, item) for item in items)
        return [future.result() for future in futures]
    except BaseException:
        _cancelled.add(run)
        wait([future for future in futures if not future.cancel()])
        raise
