"""Shrunk pattern-by-pattern and the stack, with β and the pattern laws drawn afresh."""

from common import arguments, report
from paper_tables import OURS

from misslogit.simulation import SCENARIOS, Scenario, run_study, summarize_study

# Between them these hold the best of the paper's methods in every cell of its table. EM stands
# in for SAEM, whose estimate it is.
RIVALS = ["PbP", "em", "Mean.IMP", "MICE.100.IMP", "MICE.RF.10.Y.IMP", "MICE.RF.10.Y.M.IMP.M"]


def main() -> None:
    parser = arguments(__doc__)
    parser.add_argument("--draws", type=int, default=3, help="of each scenario")
    options = parser.parse_args()
    sizes, draws, rows = (
        ([100], 1, 1000) if options.quick else ([100, 1000, 5000], options.draws, 3000)
    )
    fresh = {
        f"{name} {k}": Scenario(name, rng=1000 + k) for k in range(draws) for name in SCENARIOS
    }
    methods = OURS | {name: name for name in RIVALS}
    shared = {"rng": 0, "n_jobs": options.jobs, "folder": options.cells, "test_size": rows}
    study = run_study(fresh, sizes, methods, replicates=1, **shared)
    study["scenario"] = study["scenario"].str.split().str[0]
    mae = summarize_study(study)["mae_bayes"].unstack("method").swaplevel()
    table = mae[list(OURS)].assign(**{"best of the others": mae[RIVALS].min(axis=1)})
    table = table.map("{:.3f}".format).assign(which=mae[RIVALS].idxmin(axis=1))
    report(table.sort_index(), "extensions_fresh", options.save)


if __name__ == "__main__":
    main()
