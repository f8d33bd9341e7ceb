"""What the benchmarks share: their arguments, finding the peers, and reporting a table."""

import argparse
import importlib.util
import shutil
import subprocess
import time
import warnings
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from misslogit.exceptions import MissLogitWarning


def arguments(description: str | None) -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--quick", action="store_true", help="a small run, to see that it works")
    parser.add_argument("--jobs", type=int, default=2, help="workers (default 2)")
    parser.add_argument("--save", type=Path, help="a folder to write the tables to, as CSV")
    parser.add_argument("--cells", type=Path, help="a folder for finished samples, to resume from")
    return parser


@cache
def has_r(*packages: str) -> bool:
    check = ["Rscript", "-e", "; ".join(f"library({package})" for package in packages)]
    if shutil.which("Rscript") and not subprocess.run(check, capture_output=True).returncode:
        return True
    print(f"Skipping R: it needs Rscript with the packages {', '.join(packages)}.")
    return False


def has_misaem() -> bool:
    if importlib.util.find_spec("misaem"):
        return True
    print("Skipping misaem: it is not installed.")
    return False


def ignore_repairs() -> None:
    warnings.simplefilter("ignore", MissLogitWarning)


def timed(function: Callable[[], Any], repeats: int = 1) -> tuple[float, Any]:
    """The median seconds, and the last result."""
    seconds = []
    for _ in range(repeats):
        started = time.perf_counter()
        result = function()
        seconds.append(time.perf_counter() - started)
    return float(np.median(seconds)), result


def registry(n: int, d: int, categories: int = 0) -> pd.DataFrame:
    """Correlated covariates that are each 20% missing, and y. The first few have four levels."""
    rng, columns = np.random.default_rng(0), dict[str, Any]()
    shared, eta = rng.standard_normal(n), np.zeros(n)
    for j in range(d):
        x, gaps = (shared + 1.5 * rng.standard_normal(n)) / 1.8, rng.random(n) < 0.2
        eta += (-1) ** j * 1.5 / d**0.5 * x
        codes = np.where(gaps, -1, np.digitize(x, [-0.7, 0, 0.7])) if j < categories else None
        x[gaps] = np.nan
        columns[f"x{j + 1}"] = x if codes is None else pd.Categorical.from_codes(codes, [*"abcd"])
    return pd.DataFrame({"y": (rng.logistic(size=n) < eta).astype(float), **columns}, copy=False)


def three_digits(value: float) -> str:
    return f"{value:,.0f}" if value >= 100 else f"{value:.3g}"


def report(table: pd.DataFrame, name: str, folder: Path | None) -> None:
    print(f"\n{name}\n{table.to_string()}", flush=True)
    if folder is not None:
        folder.mkdir(parents=True, exist_ok=True)
        table.to_csv(folder / f"{name}.csv")
