"""What the coverage benchmarks share: running replicates, keeping them, and summarising them."""

from collections.abc import Callable
from pathlib import Path

import numpy as np
import pandas as pd
from joblib import Parallel, delayed

COLUMNS = ["estimate", "std err", "ci_lower", "ci_upper"]
_BATCH = 20


def replicates(
    run: Callable[[int], pd.DataFrame], count: int, jobs: int, file: Path | None, first: int = 0
) -> pd.DataFrame:
    """``run(sample)`` for each sample. Finished ones are kept in the file, and not run again."""
    parts = [pd.read_csv(file)] if file and file.exists() else []
    done = set(parts[0]["sample"]) if parts else set()
    pending = [sample for sample in range(first, first + count) if sample not in done]
    for start in range(0, len(pending), _BATCH):
        batch = pending[start : start + _BATCH]
        found = Parallel(jobs)(delayed(run)(sample) for sample in batch)
        parts += [table.assign(sample=k) for k, table in zip(batch, found, strict=True)]
        if file:
            file.parent.mkdir(parents=True, exist_ok=True)
            pd.concat(parts).to_csv(file, index=False)
    return pd.concat(parts).query("@first <= sample < @first + @count")


def coverage(rows: pd.DataFrame) -> dict[str, object]:
    """Figures over the samples, from COLUMNS, term, truth and full (the fit without gaps)."""
    rows = rows.assign(
        covered=rows["truth"].between(rows["ci_lower"], rows["ci_upper"]),
        beyond=rows["estimate"] - rows["full"],
        width=rows["ci_upper"] - rows["ci_lower"],
    )
    terms = rows.groupby("term")
    covered, errors = terms["covered"].mean(), terms["std err"].mean()
    return {
        "samples": rows["sample"].nunique(),
        "lowest coverage": f"{covered.min():.1%}",
        "highest coverage": f"{covered.max():.1%}",
        "largest bias / se": f"{(terms['beyond'].mean() / errors).abs().max():.2f}",
        "mean width": f"{np.exp(np.log(terms['width'].mean()).mean()):.3f}",
    }


def world_figures(rows: pd.DataFrame, method: str) -> dict[str, object]:
    """Over the coefficients of many worlds, from COLUMNS, term, truth, method and warned."""
    keyed = rows.dropna(subset="estimate").set_index(["sample", "term"])
    own, full = (keyed[keyed["method"] == each] for each in (method, "no gaps"))
    covered = own["truth"].between(own["ci_lower"], own["ci_upper"]).groupby("sample")
    # The coefficients of one world rise and fall together, so the error is between worlds.
    error = np.std(covered.sum() - covered.size() * covered.sum().sum() / len(own))
    errors = ((own["estimate"] - own["truth"]) / own["std err"]).abs()
    widths = [each["ci_upper"] - each["ci_lower"] for each in (own, full)]
    silent = own["warned"].fillna("") == ""
    return {
        "worlds": covered.ngroups,
        "coverage": f"{covered.sum().sum() / len(own):.1%}",
        "its error": f"{error * np.sqrt(covered.ngroups) / len(own):.1%}",
        "worst silent error / se": f"{errors[silent].max():.1f}",
        "width / no gaps": f"{np.exp(np.log(widths[0] / widths[1]).mean()):.2f}",
        "warned": f"{1 - silent.groupby('sample').all().mean():.0%}",
    }
