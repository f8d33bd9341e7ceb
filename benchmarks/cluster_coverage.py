"""How often 95% intervals cover in random worlds of clusters, under each way of declaring them.

A world has 15 to 1,000 clusters of 2 to 200 rows. The truth under ``groups=`` and a survey is the
ordinary fit to the whole population, and with a random intercept it is that model's fit. The
warning of few clusters is not counted, since it does not depend on the gaps.
"""

import warnings
from functools import partial

import numpy as np
import pandas as pd
from common import arguments, has_r, report
from coverage_common import COLUMNS, replicates, world_figures
from random_worlds import IMPUTATIONS, by_r

from misslogit import MICELogit, MissLogit, Survey
from misslogit.simulation import RandomWorld

LEAST_ROWS, MOST_ROWS = 400, 6000


def shape_of(seed: int) -> tuple[int, int]:
    rng = np.random.default_rng([seed, 1])
    while True:
        count, size = np.exp(rng.uniform(np.log([15, 2]), np.log([1000, 200]))).round()
        if LEAST_ROWS <= count * size <= MOST_ROWS:
            return int(count), int(size)


def conditional_truth(world: RandomWorld, formula: str, count: int) -> pd.Series:
    """From twenty times the clusters, which adds a twentieth to the variance of an error."""
    samples = [world.sample(rng=[k, 1]).complete for k in range(20)]
    rows = pd.concat(
        each.assign(cluster=each["cluster"] + k * count) for k, each in enumerate(samples)
    )
    with warnings.catch_warnings(action="ignore"):
        return MissLogit.from_formula(formula, rows, "cc").fit().params


def replicate(methods: list[str], seed: int) -> pd.DataFrame:
    count, size = shape_of(seed)
    world, tables = RandomWorld(seed, clusters=count, cluster_size=size), []
    sample, mixed = world.sample(rng=seed), f"{world.formula} + (1 | cluster)"
    # The weights are unrelated to the data, so they change the variance and not the truth.
    weights = np.random.default_rng(seed).lognormal(0, 0.4, count * size)
    designs = {
        "groups": (world.formula, {"groups": "cluster"}, sample.truth),
        "survey": (world.formula, {"survey": Survey(weights=weights, psu="cluster")}, sample.truth),
        "random intercept": (mixed, {}, conditional_truth(world, mixed, count)),
    }
    imputing = {"auxiliary": world.auxiliary, "n_imputations": IMPUTATIONS}
    long = by_r(sample.data, "peer_imputations.R", "jomo") if "R jomo" in methods else None
    for design, (formula, options, truth) in designs.items():
        for method in methods:
            with warnings.catch_warnings(record=True) as caught:
                warnings.simplefilter("always")
                if method == "R jomo":
                    results = MICELogit.from_imputations(formula, long, **options)
                elif method == "no gaps":
                    results = MissLogit.from_formula(
                        formula, sample.complete, "cc", **options
                    ).fit()
                else:
                    model = MissLogit.from_formula(formula, sample.data, **options, **imputing)
                    results = model.fit(rng=seed)
            codes = {code for each in caught for code in getattr(each.message, "codes", ())}
            table = results.summary_frame().rename(columns={"coef": "estimate"})[COLUMNS]
            warned = " ".join(sorted(codes - {"few-clusters"}))
            table = table.assign(truth=truth, design=design, method=method, warned=warned)
            tables.append(table.rename_axis("term").reset_index())
    return pd.concat(tables)


def main() -> None:
    parser = arguments(__doc__)
    parser.add_argument("--worlds", type=int, default=100)
    parser.add_argument("--peer-worlds", type=int, default=8, help="for R, which is slow")
    parser.add_argument("--first", type=int, default=1000, help="the first seed")
    options, runs = parser.parse_args(), []
    for methods, count in (
        (["no gaps", "default"], options.worlds),
        (["R jomo"], options.peer_worlds),
    ):
        if count and ("default" in methods or has_r("jomo")):
            file = options.cells and options.cells / f"clusters-{methods[0]}.csv"
            count = 1 if options.quick else count
            run = partial(replicate, methods)
            runs.append(replicates(run, count, options.jobs, file, options.first))
    table = {
        (design, method): world_figures(rows, method)
        for design, rows in pd.concat(runs).groupby("design")
        for method in rows["method"].unique()
    }
    report(pd.DataFrame(table).T.rename_axis(["design", "method"]), "clusters", options.save)


if __name__ == "__main__":
    main()
