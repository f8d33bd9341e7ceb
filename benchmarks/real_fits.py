"""The default and SAEM on real files: whether they finish, agree, and which checks speak up."""

import json
import warnings
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from common import arguments, report

from misslogit import MissLogit

# A phrase of each warning, by what it is about.
CHECKS = {
    "never observed in a group": "is never observed where",
    "exact relation": "all but exact function",
    "not mixed": "not mixed",
    "missing code": "na_values",
    "separation": "eparat",
    "not Gaussian": "numbers as Gaussian",
}


def fitted(data: pd.DataFrame, jobs: int, **options: Any) -> tuple[Any, list[str]]:
    """The result, and the checks that warned."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        results = MissLogit.from_formula("y ~ .", data, **options).fit(rng=0, n_jobs=jobs)
        text = " ".join(str(warning.message) for warning in caught)
        if not results.predict(data[:20]).between(0, 1).all():
            raise RuntimeError(f"A row got no probability under {options}.")
    return results, [name for name, phrase in CHECKS.items() if phrase in text]


def compare(data: pd.DataFrame, jobs: int) -> dict[str, str]:
    default, spoken = fitted(data, jobs, n_imputations=10)
    saem, its_own = fitted(data, jobs, method="saem")
    low, middle, high = np.nanquantile(saem.bse / default.bse, [0.1, 0.5, 0.9])
    return {
        "size": f"{len(data):,} × {data.shape[1] - 1}",
        "the default warns of": ", ".join(spoken),
        "SAEM converges": "yes" if saem.converged else "no",
        "SAEM's Gaussian check": "warns" * ("not Gaussian" in its_own),
        "SAEM's standard errors over the default's": f"{middle:.2f} ({low:.2f} to {high:.2f})",
    }


def main() -> None:
    parser = arguments(__doc__)
    parser.add_argument("folder", type=Path, help="CSV files whose outcome is the column y")
    options, rows = parser.parse_args(), {}
    paths = sorted(options.folder.glob("*.csv"), key=lambda path: path.stat().st_size)
    for path in paths[: 1 if options.quick else None]:
        saved = options.cells and options.cells / f"{path.stem}-fits.json"
        if saved and saved.exists():
            rows[path.stem] = json.loads(saved.read_text())
            continue
        rows[path.stem] = compare(pd.read_csv(path), options.jobs)
        print(path.stem, *rows[path.stem].values(), sep=" | ", flush=True)
        if saved:
            saved.parent.mkdir(parents=True, exist_ok=True)
            saved.write_text(json.dumps(rows[path.stem]))
    report(pd.DataFrame(rows).T.sort_index().rename_axis("file"), "real_fits", options.save)


if __name__ == "__main__":
    main()
