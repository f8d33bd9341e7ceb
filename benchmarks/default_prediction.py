"""The default imputer's predictions beside matching's, in the paper's five scenarios."""

import pandas as pd
from common import arguments, ignore_repairs, report

from misslogit.simulation import SCENARIOS, run_study

METHODS = {
    "default": {"method": "mice", "n_imputations": 10},
    "pmm": {"method": "mice", "n_imputations": 10, "imputer": "pmm"},
}


def main() -> None:
    parser = arguments(__doc__)
    parser.add_argument("--replicates", type=int, nargs=2, default=[20, 3], help="for each size")
    options = parser.parse_args()
    ignore_repairs()
    runs = [(100, 2)] if options.quick else zip((100, 5000), options.replicates, strict=True)
    shared = {"test_size": 1000, "rng": 0, "n_jobs": options.jobs}
    study = pd.concat(
        run_study(SCENARIOS, [n], METHODS, replicates=count, **shared) for n, count in runs
    )
    errors = study.query("pattern == '(overall)'").pivot_table(
        "mae_bayes", ["n", "scenario", "replicate"], "method"
    )
    cells = errors.assign(gap=errors["default"] - errors["pmm"]).groupby(["n", "scenario"])
    table = cells.mean().assign(**{"se of the gap": cells["gap"].sem()})
    report(table.map("{:.4f}".format), "default_prediction", options.save)


if __name__ == "__main__":
    main()
