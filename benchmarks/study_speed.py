"""The time of a random intercept beside lme4, of a tipping grid, and of replicate weights."""

import subprocess
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
from common import arguments, has_r, ignore_repairs, report, three_digits, timed
from study_coverage import replicated, trial

from misslogit import MissLogit, Survey, diagnostics

GLMER = """d <- read.csv(commandArgs(TRUE)); library(lme4)
cat(system.time(glmer(y ~ a + b + c + (1 | site), d, binomial, nAGQ = 25))[["elapsed"]])"""


def random_intercept(n: int) -> tuple[float, float]:
    rng, site = np.random.default_rng(0), np.arange(n) // 50
    data = pd.DataFrame(rng.normal(size=(n, 3)), columns=[*"abc"]).assign(site=site)
    data["y"] = 1 * (rng.logistic(size=n) < 0.5 * data["a"] + rng.normal(size=n)[site])
    ours = timed(MissLogit.from_formula("y ~ a + b + c + (1 | site)", data, "cc").fit, 3)[0]
    if not has_r("lme4"):
        return ours, np.nan
    with tempfile.TemporaryDirectory() as folder:
        data.to_csv(path := Path(folder) / "data.csv", index=False)
        command = ["Rscript", "-e", GLMER, str(path)]
        return ours, float(subprocess.check_output(command, stderr=subprocess.DEVNULL))


def grid(n: int) -> tuple[float, float]:
    study = trial("incomplete", n, np.random.default_rng(0))
    results = MissLogit.from_formula(study.formula, study.data, **study.options).fit(rng=0)
    return timed(lambda: diagnostics.tipping_point(results, "y", by="arm"))[0], np.nan


def replicates(n: int) -> list[float]:
    study = replicated(np.random.default_rng(0), n // 80)
    designs = study.design or {}, {"survey": Survey(weights="w", strata="stratum", psu="unit")}
    models = [MissLogit.from_formula(study.formula, study.data, **each) for each in designs]
    return [timed(lambda model=model: model.fit(rng=0))[0] for model in models]


def main() -> None:
    options = arguments(__doc__).parse_args()
    ignore_repairs()
    share = 10 if options.quick else 1
    rows = {
        "A random intercept, 50,000 rows in 1,000 clusters; lme4": random_intercept(
            50_000 // share
        ),
        "A 9 × 9 tipping grid, 1,000 rows": grid(1000 // share),
        "80 replicate weights, 8,000 rows; the linearised fit": replicates(8000 // share),
    }
    table = pd.DataFrame(rows, ["seconds", "seconds of the other"]).T.rename_axis("job")
    report(table.map(three_digits).replace("nan", ""), "study_speed", options.save)


if __name__ == "__main__":
    main()
