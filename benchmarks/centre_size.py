"""The size of Wald's tests under (1 | site), in random trials with few centres and no effect."""

from typing import Any

import numpy as np
import pandas as pd
from common import arguments, ignore_repairs, report
from joblib import Parallel, delayed

from misslogit import MissLogit


def pvalues(centres: int, seed: int) -> dict[str, Any]:
    ignore_repairs()
    rng = np.random.default_rng([centres, seed])
    sizes = rng.lognormal(0, rng.uniform(0, 1), centres)
    sizes = np.ceil(sizes / sizes.sum() * rng.integers(200, 1200)).astype(int)
    site = np.repeat(np.arange(centres), sizes)
    data = pd.DataFrame({"site": site, "age": rng.normal(size=len(site)), "urban": site % 2})
    data["arm"] = 1 * (rng.random(len(site)) < rng.choice([1 / 2, 2 / 3]))
    eta = rng.uniform(-1.5, 0) + 0.5 * data["age"] + rng.normal(0, rng.uniform(0, 1), centres)[site]
    data["y"] = 1 * (rng.logistic(size=len(site)) < eta)
    results = MissLogit.from_formula("y ~ arm + age + urban + (1 | site)", data, "cc").fit()
    return {
        "Treatment": results.pvalues["arm"],
        "Its risk difference": results.effects("arm").summary_frame()["pvalue"].iloc[0],
        "A covariate of the centres": results.pvalues["urban"],
    }


def main() -> None:
    parser = arguments(__doc__)
    parser.add_argument("--samples", type=int, default=1000)
    options = parser.parse_args()
    sizes = {}
    for centres in (4, 6, 10, 20):
        seeds = range(20 if options.quick else options.samples)
        trials = Parallel(options.jobs)(delayed(pvalues)(centres, seed) for seed in seeds)
        sizes[centres] = (pd.DataFrame(trials) < 0.05).mean().map("{:.1%}".format)
    report(pd.DataFrame(sizes).T.rename_axis("Centres"), "centre_size", options.save)


if __name__ == "__main__":
    main()
