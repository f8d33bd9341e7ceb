"""Each method's time and memory as the rows and the variables grow. speed.py runs it."""

import multiprocessing
import re
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from common import ignore_repairs, report

from misslogit import MissLogit
from misslogit.simulation import Scenario

METHODS: dict[str, dict[str, Any]] = {
    "cc": {"method": "cc"},
    "mean": {"method": "mean"},
    "pbp": {"method": "pbp"},
    "em": {"method": "em"},
    "shrunk to em": {"method": "pbp", "shrink_to": "em", "penalty": 1.0},
    "saem": {"method": "saem"},
    "MICE.10.Y.IMP": {"method": "MICE.10.Y.IMP"},
    "MICE.RF.10.Y.IMP": {"method": "MICE.RF.10.Y.IMP"},
    "stack": {"method": "stack"},
}
WIDTHS = 5, 50
REPEAT_SECONDS = 5


def write_sample(path: Path, n: int, d: int) -> None:
    """Five variables are incomplete at any width, or a wide sample would have no complete row."""
    beta = np.resize(Scenario("gpmm_mcar").beta, d) * (5 / d) ** 0.5
    values = Scenario("gpmm_mcar", beta=beta).sample(n, rng=0).complete.to_numpy(float, copy=True)
    values[:, 1:6][np.random.default_rng(1).random((n, 5)) < 0.25] = np.nan
    np.save(path, np.asfortranarray(values))


def megabytes(field: str) -> float:
    """Resident memory, now (VmRSS) or at its peak (VmHWM). NaN except on Linux.

    getrusage would not do, because a new process inherits its parent's peak.
    """
    status = Path("/proc/self/status")
    found = status.exists() and re.search(rf"{field}:\s*(\d+) kB", status.read_text())
    return int(found[1]) * 1024 / 1e6 if found else np.nan


def measure(options: dict[str, Any], path: Path, jobs: int) -> dict[str, float]:
    """The median seconds of a fit, and the memory that it adds. It needs a new process."""
    ignore_repairs()
    data = pd.DataFrame(np.load(path), copy=False).add_prefix("x").rename(columns={"x0": "y"})
    MissLogit.from_formula("y ~ x1", data[:200], **options).fit(rng=0)  # for the lazy imports
    before, seconds, peaks = megabytes("VmRSS"), [], []
    while sum(seconds) < REPEAT_SECONDS:
        started = time.perf_counter()
        MissLogit.from_formula("y ~ .", data, **options).fit(rng=0, n_jobs=jobs)
        seconds.append(time.perf_counter() - started)
        peaks.append(megabytes("VmHWM"))
    return {"seconds": float(np.median(seconds)), "memory": peaks[0] - before}


def _three_digits(value: float) -> str:
    return f"{value:,.0f}" if value >= 100 else f"{value:.3g}"


def scaling(options: Any) -> None:
    small, large = (1000, 10_000) if options.quick else (50_000, 500_000)
    names = options.methods or list(METHODS)[: 4 if options.quick else None]
    context, found = multiprocessing.get_context("spawn"), {}
    with tempfile.TemporaryDirectory() as folder:
        for d, n in ((d, n) for d in WIDTHS for n in (small, large)):
            write_sample(path := Path(folder) / "sample.npy", n, d)
            for name in names:
                with ProcessPoolExecutor(1, context) as pool:
                    task = pool.submit(measure, METHODS[name], path, options.jobs)
                    found[name, d, n] = task.result()
                print(f"{name}, {n:,} × {d}: {found[name, d, n]}", flush=True)
    tabulate(found, small, large, options.save)


def tabulate(found: dict[Any, Any], small: int, large: int, folder: Path | None) -> None:
    for quantity, values in pd.DataFrame(found).iterrows():
        columns, shown = {}, _three_digits if quantity == "seconds" else "{:,.0f}".format
        for d in WIDTHS:
            cells = {n: values[:, d, n] for n in (small, large)}
            columns |= {f"{n:,} × {d}": cell.map(shown) for n, cell in cells.items()}
            columns[f"ratio at {d}"] = (cells[large] / cells[small]).round(1)
        report(pd.DataFrame(columns).rename_axis("method"), f"scaling_{quantity}", folder)
