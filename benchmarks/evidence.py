"""Measure the tables of the manual's page of evidence, and record the commit beside each.

It can be stopped and run again. A table that was measured at the package's last commit is skipped,
and so are the finished samples of one that was not.
"""

import shlex
import subprocess
import sys
from pathlib import Path

import pandas as pd
from common import arguments

HERE = Path(__file__).parent
FIGURES = HERE.parent / "docs" / "figures"
COMMANDS = {
    "centre_size": "centre_size.py",
    "against_r": "against_r.py",
    "everyday_studies": "everyday_studies.py",
    "mechanisms_rows": "mechanisms.py rows",
    "mechanisms_clusters": "mechanisms.py clusters --studies 60",
    "mechanisms_corners": "mechanisms.py corners --studies 40",
    "mechanisms_speed": "mechanisms.py speed",
    "random_worlds": "random_worlds.py",
    "random_worlds_real": "random_worlds.py --real {folder} --first 2000 --worlds 100",
    "clusters": "cluster_coverage.py --first 2000 --worlds 60 --peer-worlds 4",
    "studies": "study_coverage.py --samples 100",
    "coverage": "interval_coverage.py --methods default em --samples 60",
    "coverage_lowest": "interval_coverage.py --methods pmm saem 'R mice' 'R smcfcs' "
    "--worlds linear interaction log_normal u_shaped --peer-samples 60",
    "effect_coverage": "effect_coverage.py --samples 200",
    "real_rows": "real_rows.py {folder}",
    "default_prediction": "default_prediction.py",
    "real_peers": "real_data.py {folder} --peers --splits 2",
    "optimism": "optimism.py --methods em --samples 150 --resamples 5",
    "real_fits": "real_fits.py {folder}",
    "study_speed": "study_speed.py",
    "peers": "speed.py --only peers",
    "everyday": "speed.py --only everyday",
    "scale_memory": "scale.py memory",
    "scale_tall": "scale.py tall",
}


def main() -> None:
    parser = arguments(__doc__)
    parser.add_argument("folder", type=Path, help="CSV files whose outcome is the column y")
    parser.add_argument("--only", nargs="+", default=[*COMMANDS], choices=COMMANDS)
    options = parser.parse_args()
    latest = ["git", "-C", HERE.parent, "log", "-1", "--format=%h", "--", "misslogit"]
    commit = subprocess.check_output(latest, text=True).strip()
    figures = options.save or FIGURES
    log = figures / "commits.csv"
    done = pd.read_csv(log, index_col=0, dtype=str)["commit"].to_dict() if log.exists() else {}
    shared = ["--save", figures, "--jobs", str(options.jobs), *["--quick"] * options.quick]
    shared += ["--cells", options.cells / commit] if options.cells else []
    for name in (name for name in options.only if done.get(name) != commit):
        script, *own = (word.format(folder=options.folder) for word in shlex.split(COMMANDS[name]))
        subprocess.run([sys.executable, HERE / script, *own, *shared], check=True)
        done[name] = commit
        pd.Series(done, name="commit").rename_axis("table").to_csv(log)


if __name__ == "__main__":
    main()
