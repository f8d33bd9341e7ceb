"""The default on real files with every variable: how long it takes, and which checks speak up."""

import warnings
from functools import partial
from pathlib import Path

import pandas as pd
from common import arguments, report, three_digits, timed

from misslogit import MissLogit

CHECKS = {
    "never-observed": "never observed in a group",
    "hardly-observed": "hardly observed in a region",
    "relation-stuck": "exact relation",
    "not-mixed": "not mixed",
    "missing-code": "missing code",
    "separation": "separation",
}


def seconds_by_matching(data: pd.DataFrame, jobs: int) -> str:
    """With its iterations, if it took more than ten."""
    with warnings.catch_warnings(action="ignore"):
        model = MissLogit.from_formula("y ~ .", data, imputer="pmm", n_imputations=10)
        seconds, results = timed(partial(model.fit, rng=0, n_jobs=jobs))
    iterations = results.traces["iteration"].max()
    return three_digits(seconds) + (f" ({iterations} iterations)" if iterations > 10 else "")


def fitted(data: pd.DataFrame, jobs: int) -> dict[str, object]:
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        model = MissLogit.from_formula("y ~ .", data, n_imputations=10)
        seconds, results = timed(partial(model.fit, rng=0, n_jobs=jobs))
        codes = {code for each in caught for code in getattr(each.message, "codes", ())}
        if not results.predict(data[:20]).between(0, 1).all():
            raise RuntimeError("A row got no probability.")
    return {
        "size": f"{len(data):,} × {data.shape[1] - 1}",
        "seconds": three_digits(seconds),
        "iterations": results.traces["iteration"].max(),
        "seconds by PMM": seconds_by_matching(data, jobs),
        "it warns of": ", ".join(words for code, words in CHECKS.items() if code in codes),
    }


def main() -> None:
    parser = arguments(__doc__)
    parser.add_argument("folder", type=Path, help="CSV files whose outcome is the column y")
    options, rows = parser.parse_args(), {}
    paths = sorted(options.folder.glob("*.csv"), key=lambda path: path.stat().st_size)
    for path in paths[: 1 if options.quick else None]:
        rows[path.stem] = fitted(pd.read_csv(path), options.jobs)
        print(path.stem, *rows[path.stem].values(), sep=" | ", flush=True)
    report(pd.DataFrame(rows).T.sort_index().rename_axis("file"), "real_fits", options.save)


if __name__ == "__main__":
    main()
