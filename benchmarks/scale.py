"""Time and memory with millions of rows, in which every column is incomplete.

Run it on an otherwise idle machine. Memory is measured on Linux only.
"""

import json
import multiprocessing
import re
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from common import arguments, ignore_repairs, registry, report, three_digits, timed

from misslogit import MissLogit

METHODS: dict[str, dict[str, Any]] = {
    **{name: {"method": name} for name in ("cc", "mean", "pbp", "em", "saem")},
    "the default": {"n_imputations": 5},
    "matching": {"n_imputations": 5, "imputer": "pmm"},
}


def resident(field: str) -> float:
    """Bytes of memory, now (VmRSS) or at the peak (VmHWM)."""
    status = Path("/proc/self/status")
    found = status.exists() and re.search(rf"{field}:\s*(\d+) kB", status.read_text())
    return int(found[1]) * 1024 if found else np.nan


def measure(
    load: Callable[[], pd.DataFrame], method: dict[str, Any], jobs: int
) -> dict[str, float]:
    """One fit. It needs a new process, since a peak of memory is never forgotten."""
    ignore_repairs()
    MissLogit.from_formula("y ~ .", registry(200, 2), **method).fit(rng=0)  # for the lazy imports
    data = load()
    before = resident("VmRSS")
    seconds = timed(
        lambda: MissLogit.from_formula("y ~ .", data, **method).fit(rng=0, n_jobs=jobs)
    )[0]
    frames = (resident("VmHWM") - before) / data.memory_usage().sum()
    return {"seconds": seconds, "frames": frames, "gigabytes": resident("VmHWM") / 1e9}


def cell(
    name: str, load: Callable[[], pd.DataFrame], method: dict[str, Any], options: Any
) -> dict[str, float]:
    file = options.cells and options.cells / f"{name}.json"
    if file and file.exists():
        return json.loads(file.read_text())
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        found = pool.submit(measure, load, method, options.jobs).result()
    print(name, found, flush=True)
    if file:
        file.parent.mkdir(parents=True, exist_ok=True)
        file.write_text(json.dumps(found))
    return found


def simulated(method: str, n: int, d: int, options: Any) -> dict[str, float]:
    n //= 200 if options.quick else 1
    return cell(f"{method}-{n}-{d}", partial(registry, n, d), METHODS[method], options)


def chosen(options: Any, *methods: str) -> list[str]:
    return [method for method in methods if method in options.methods]


def memory(options: Any) -> pd.DataFrame:
    methods = chosen(options, "the default", "matching", "em", "saem")
    frames = [simulated(method, 500_000, 12, options)["frames"] for method in methods]
    return pd.DataFrame({"peak memory beyond the frame, in frames": frames}, methods).round(1)


def tall(options: Any) -> pd.DataFrame:
    rows = {}
    for method in chosen(options, "cc", "mean", "pbp", "em", "the default"):
        small, large = (simulated(method, n, 10, options) for n in (10**6, 10**7))
        rows[method] = {
            "seconds for 1 million": three_digits(small["seconds"]),
            "seconds for 10 million": three_digits(large["seconds"]),
            "ratio": f"{large['seconds'] / small['seconds']:.1f}",
            "peak GB, the frame included": f"{large['gigabytes']:.1f}",
        }
    return pd.DataFrame(rows).T


def main() -> None:
    parser, parts = arguments(__doc__), {part.__name__: part for part in (memory, tall)}
    parser.add_argument("part", choices=parts)
    parser.add_argument("--methods", nargs="+", choices=METHODS, default=[*METHODS])
    options = parser.parse_args()
    table = parts[options.part](options).rename_axis("method")
    report(table, f"scale_{options.part}", options.save)


if __name__ == "__main__":
    main()
