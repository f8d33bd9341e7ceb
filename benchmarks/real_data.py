"""The paper's AUC table, from a folder of CSV files whose outcome is the column y."""

from pathlib import Path

import pandas as pd
from common import arguments, report
from joblib import Parallel, delayed

from misslogit.diagnostics import cross_validate

VARIANTS = ["IMP", "IMP.M", "Y.M.IMP", "Y.M.IMP.M"]
METHODS = ["05.IMP", "05.IMP.M", "Mean.IMP", "Mean.IMP.M", "PbP", "SAEM"]
METHODS += [f"MICE{imputer}.10.{variant}" for imputer in ("", ".RF") for variant in VARIANTS]
LARGE_CELLS = 500_000


def scores(path: Path, method: str, splits: int, cells: Path | None) -> pd.Series:
    """One method's mean scores on one file. The seed gives every method the same splits."""
    saved = cells and cells / f"{path.stem}-{method}-{splits}.json"
    if saved and saved.exists():
        return pd.read_json(saved, typ="series")
    found = cross_validate("y ~ .", pd.read_csv(path), [method], n_splits=splits, rng=0)
    row = found.table.iloc[0][["auc", "brier", "seconds", "failure"]]
    print(path.stem, method, row.tolist(), flush=True)
    if saved:
        saved.parent.mkdir(parents=True, exist_ok=True)
        row.to_json(saved)
    return row


def main() -> None:
    parser = arguments(__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--paper", type=Path, help="a CSV of the paper's AUCs, to set beside ours")
    parser.add_argument("--cells", type=Path, help="a folder for finished cells, to resume from")
    parser.add_argument("--methods", nargs="+", default=["stack", *METHODS])
    parser.add_argument("--splits", type=int, default=15)
    parser.add_argument(
        "--large-splits", type=int, default=1, help="for files of over 500,000 cells"
    )
    options = parser.parse_args()
    splits = {
        path: options.large_splits if pd.read_csv(path).size > LARGE_CELLS else options.splits
        for path in sorted(options.folder.glob("*.csv"))
    }
    if not splits:
        parser.error(f"{options.folder} has no CSV file.")
    methods = options.methods[2:5] if options.quick else options.methods
    cells = [
        (path, method, 1 if options.quick else splits[path])
        for method in methods
        for path in splits
    ]
    found = Parallel(options.jobs, batch_size=1)(
        delayed(scores)(*cell, options.cells) for cell in cells
    )
    rows = {(path.stem, method): row for (path, method, _), row in zip(cells, found, strict=True)}
    table = pd.DataFrame(rows).T.rename_axis(["dataset", "method"])
    print(f"Failed cells: {table['failure'].astype(bool).sum()}")
    auc, brier = (table[s].astype(float).unstack(sort=False).sort_index() for s in ("auc", "brier"))
    cells = auc.map("{:.2f}".format).replace("nan", "failed")
    if options.paper:
        paper = pd.read_csv(options.paper, index_col="dataset").reindex_like(auc)
        cells += paper.map(" ({:.2f})".format).replace(" (nan)", "")
    for name, columns in {
        "simple": "^(?!MICE)",
        "mice": r"^MICE\.10",
        "forest": r"^MICE\.RF",
    }.items():
        report(cells.filter(regex=columns), f"real_auc_{name}", options.save)
    means = {
        "mean AUC": auc.mean(skipna=False),
        "mean Brier score": brier.mean(skipna=False),
        "largest AUC gap to the best": auc.rsub(auc.max(axis=1), axis=0).max(),
    }
    report(
        pd.DataFrame(means).sort_values("mean AUC", ascending=False).round(4),
        "real_means",
        options.save,
    )


if __name__ == "__main__":
    main()
