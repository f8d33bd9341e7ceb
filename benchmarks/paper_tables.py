"""The paper's four summary tables: its methods and two of ours, in five scenarios and two sizes."""

from pathlib import Path

import numpy as np
import pandas as pd
from common import arguments, report

from misslogit.simulation import SCENARIOS, run_study, summarize_study

VARIANTS = ["IMP", "Y.IMP", "Y.M.IMP.M"]
FORESTS = [f"MICE.RF.10.{variant}" for variant in VARIANTS]
OTHERS = ["CC", "PbP", "SAEM", "Mean.IMP", "Mean.IMP.M"]
OTHERS += [f"MICE.{count}.{variant}" for count in (1, 100) for variant in VARIANTS]
OURS = {"shrunk to em": {"method": "pbp", "shrink_to": "em", "penalty": 1.0}, "stack": "stack"}
METRICS = ["excess_misclassification", "mae_bayes", "excess_mcb", "mse_params"]


def read_paper(path: Path) -> pd.DataFrame:
    """The paper's figures as printed, as numbers, and half of their last digit."""
    paper = pd.read_csv(path, dtype={"value": str}).rename(
        columns={"n_train": "n", "value": "printed"}
    )
    paper["paper"] = pd.to_numeric(paper["printed"].str.lstrip(">"), errors="coerce")
    paper["rounding"] = 0.5 * 10.0 ** -paper["printed"].str.partition(".")[2].str.len()
    return paper.set_index(["metric", "scenario", "n", "method"])


def main() -> None:
    parser = arguments(__doc__)
    parser.add_argument(
        "--paper", type=Path, help="a CSV of the paper's figures, to set beside ours"
    )
    parser.add_argument("--replicates", type=int, nargs=2, default=[10, 10], help="for each size")
    parser.add_argument("--test-size", type=int, default=15_000)
    options = parser.parse_args()
    methods = {name: name for name in OTHERS + FORESTS} | OURS
    runs, rows = zip((100, 50_000), options.replicates, strict=True), options.test_size
    if options.quick:
        methods = {name: name for name in OTHERS[:6]}
        runs, rows = zip((100, 2000), (2, 2), strict=True), 1000
    shared = {"rng": 0, "n_jobs": options.jobs, "folder": options.cells, "test_size": rows}
    study = pd.concat(
        run_study(SCENARIOS, [n], methods, replicates=count, **shared) for n, count in runs
    )
    summary, paper = summarize_study(study), options.paper and read_paper(options.paper)
    print(
        f"Failed fits: {summary['failures'].sum()}. Not converged: {(~study['converged']).sum()}."
    )
    worse = {}
    for metric in METRICS:
        ours = summary[[metric, f"{metric}_se"]].set_axis(["ours", "se"], axis=1)
        ours = ours.dropna(subset="ours")
        cells = ours["ours"].map("{:.3f}".format)
        if options.paper:
            both = ours.join(paper.loc[metric])
            cells += (" (" + both["printed"] + ")").fillna("")
            large = (metric == "mae_bayes") & (both.index.get_level_values("n") > 100)
            allowed = np.where(large, 0.01, 2 * both["se"].fillna(0) + both["rounding"])
            worse[metric] = both[both["ours"] > both["paper"] + allowed]
        table = cells.unstack("scenario").reindex(cells.index.droplevel("scenario").unique())
        report(table[list(SCENARIOS)], f"paper_{metric}", options.save)
    if options.paper:
        listed = pd.concat(worse, names=["metric"])[["ours", "se", "printed"]].round(4)
        report(listed.rename(columns={"printed": "paper"}), "paper_worse", options.save)


if __name__ == "__main__":
    main()
