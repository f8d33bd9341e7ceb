"""Scores on a folder of CSV files whose outcome is the column y.

By default it gives the paper's AUC table. With --peers it sets the stack beside scikit-learn.
"""

import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from common import arguments, report
from joblib import Parallel, delayed
from sklearn.ensemble import HistGradientBoostingClassifier
from sklearn.impute import SimpleImputer
from sklearn.linear_model import LogisticRegression
from sklearn.metrics import log_loss
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from threadpoolctl import threadpool_limits

from misslogit import MissLogit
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


def beside_peers(path: Path, split: int, cells: Path | None) -> pd.Series:
    """Log losses on one 80/20 split. The peers get the categories as dummies."""
    saved = cells and cells / f"{path.stem}-peers-{split}.json"
    if saved and saved.exists():
        return pd.read_json(saved, typ="series")
    data = pd.read_csv(path)
    test = np.random.default_rng(split).permutation(len(data)) < len(data) // 5
    x, y = pd.get_dummies(data.drop(columns="y"), dtype=float, dummy_na=True), data["y"]
    ridge = make_pipeline(SimpleImputer(), StandardScaler(), LogisticRegression(max_iter=2000))
    peers = {"ridge": ridge, "boosting": HistGradientBoostingClassifier(random_state=0)}
    with warnings.catch_warnings(action="ignore"), threadpool_limits(1):
        chances = {k: m.fit(x[~test], y[~test]).predict_proba(x[test]) for k, m in peers.items()}
        rows = data[test].copy()
        for name in data.select_dtypes(exclude="number"):  # an unseen level counts as missing
            rows[name] = rows[name].where(rows[name].isin(data.loc[~test, name]))
        stack = MissLogit.from_formula("y ~ .", data[~test], "stack").fit(rng=split)
        chances["stack"] = stack.predict(rows)
    row = pd.Series({k: log_loss(y[test], p, labels=[0, 1]) for k, p in chances.items()})
    print(path.stem, split, row.round(3).tolist(), flush=True)
    if saved:
        saved.parent.mkdir(parents=True, exist_ok=True)
        row.to_json(saved)
    return row


def peer_table(splits: dict[Path, int], jobs: int, cells: Path | None) -> pd.DataFrame:
    keys = [(path, split) for path, count in splits.items() for split in range(count)]
    found = Parallel(jobs, batch_size=1)(delayed(beside_peers)(*key, cells) for key in keys)
    groups = pd.DataFrame(found).groupby([path.stem for path, _ in keys])
    table = groups.mean().rename_axis("dataset")
    table["stack less the better peer"] = table["stack"] - table.drop(columns="stack").min(axis=1)
    return table.round(3).assign(splits=groups.size())


def main() -> None:
    parser = arguments(__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--paper", type=Path, help="a CSV of the paper's AUCs, to set beside ours")
    parser.add_argument("--methods", nargs="+", default=["stack", *METHODS])
    parser.add_argument("--peers", action="store_true", help="the stack beside scikit-learn")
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
    if options.peers:
        report(peer_table(splits, options.jobs, options.cells), "real_peers", options.save)
        return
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
    auc, brier = (table[s].astype(float).unstack()[methods] for s in ("auc", "brier"))
    cells = auc.map("{:.2f}".format).replace("nan", "failed")
    if options.paper:
        paper = pd.read_csv(options.paper, index_col="dataset").reindex_like(auc)
        cells += paper.map(" ({:.2f})".format).replace(" (nan)", "")
    report(cells, "real_auc", options.save)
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
