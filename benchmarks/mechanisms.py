"""What the default imputer loses when each of its mechanisms is switched off in turn.

Each part gives the slopes' distance from the full data's fit, as a multiple of that with every
mechanism, and then their coverage, in the studies that the imputer was developed on. But "speed"
gives the time of a whole fit as such a multiple, so run it on an otherwise idle machine.
"""

import warnings
from collections.abc import Callable
from contextlib import ExitStack
from functools import partial
from pathlib import Path
from unittest import mock

import numpy as np
import pandas as pd
from cluster_coverage import conditional_truth, shape_of
from common import arguments, ignore_repairs, registry, report, timed
from coverage_common import replicates
from everyday_studies import compared, ratio
from populations import close_pair_study, everyday_study, unmeasured_site_study, wrong_formula_study
from study_coverage import matched, visits

from misslogit import MissLogit
from misslogit.imputation.compatible import analysis_model, clusters, posterior, settings
from misslogit.imputation.compatible.predictors import StudyPredictors
from misslogit.imputation.compatible.weights import Missingness
from misslogit.numerics.kernels import twins
from misslogit.simulation import RandomWorld, WorldSample

ALL = "nothing"


def _free(squares: np.ndarray, *_: object) -> np.ndarray:
    return np.full(len(squares), settings.FREE)


def _even(model: Missingness, predictors: np.ndarray, rows: np.ndarray) -> np.ndarray:
    return np.full(len(rows), model.mean_odds, np.float32)


def _without(slots: str):
    usable = StudyPredictors.usable

    def fewer(layout: StudyPredictors, j: int) -> np.ndarray:
        return usable(layout, j) & ~np.isin(np.arange(len(layout.roles)), getattr(layout, slots))

    return fewer


# Each is a list of what to replace: an object, its attribute, and the new value.
OF_ROWS = {
    ALL: [],
    "targeting": [(settings, "TARGETING", np.inf)],
    "the test for targeting": [(settings, "TARGETING", -np.inf), (settings, "RELEVANT", 0.0)],
    "inverse probability weights": [(Missingness, "weights", _even)],
    "products in the missingness": [(settings, "MOST_PRODUCTS", 0)],
    "curves, and further basis functions": [(settings, "REFINING", np.inf)],
    "the estimated prior of β": [(analysis_model, "student_variances", _free)],
    "the estimated priors of Γ and ε": [(posterior, "student_variances", _free)],
    "the priors' heavy tails": [(settings, "POOLING", 1e6)],
    "the priors' random centres": [(posterior.Posterior, "_prior_sd", 0.0)],
    "more than 16 bins": [(settings, "MOST_BINS", settings.BINS)],
}
# Those that the usual studies do not show a need for.
_DOUBTFUL = (
    "products in the missingness",
    "the estimated priors of Γ and ε",
    "the priors' random centres",
    "more than 16 bins",
)
OF_CORNERS = {name: OF_ROWS[name] for name in (ALL, *_DOUBTFUL)}
OF_CLUSTERS = {
    ALL: [],
    "the clusters' means": [(StudyPredictors, "usable", _without("means"))],
    "the other members": [(clusters, "_sums", lambda values, *_: 0 * values)],
    "correlated random numbers": [(clusters.ClusterEffects, "correlation", lambda _, k: 0 * k)],
}
OF_SPEED = {
    "half samples": ("long", [(settings, "HALVED_UNITS", np.inf)]),
    "subsampled Hessians": ("tall", [(settings, "HESSIAN_ROWS", 10**9)]),
    "the compiled loops": ("tall", [(twins, "library", None)]),
    "the tolerance": ("long", [(settings, "TOLERANCE", 1e-5)]),
    "a Hessian in blocks": ("levels", [(settings, "WHOLE_HESSIAN", np.inf)]),
    "screening": ("wide", [(settings, "ALL_SLOPES", np.inf)]),
    "overrelaxation": ("close", [(settings, "COUPLED", 1.0)]),
}


def replaced(changes: list[tuple]) -> ExitStack:
    stack = ExitStack()
    for change in changes:
        stack.enter_context(mock.patch.object(*change))
    return stack


def scenario(seed: int, n: int) -> tuple[WorldSample, dict, dict]:
    world = RandomWorld(seed)
    return world.sample(n, rng=seed), {}, {"auxiliary": world.auxiliary}


def clustered(seed: int, mixed: bool) -> tuple[WorldSample, dict, dict]:
    count, size = shape_of(seed)
    world = RandomWorld(seed, clusters=count, cluster_size=size)
    sample, formula = world.sample(rng=seed), f"{world.formula} + (1 | cluster)"
    if mixed:
        sample = WorldSample(
            formula, conditional_truth(world, formula, count), sample.data, sample.complete
        )
    return sample, {} if mixed else {"groups": "cluster"}, {"auxiliary": world.auxiliary}


def designed(make: Callable, truth: dict[str, float], seed: int) -> tuple[WorldSample, dict, dict]:
    study = make(np.random.default_rng(seed))
    sample = WorldSample(study.formula, pd.Series(truth), study.data, study.complete)
    return sample, study.design or {}, study.options


STUDIES = {
    "rows": {
        "everyday, 300 rows": lambda seed: (everyday_study("development", seed, 300), {}, {}),
        "everyday, 2,000": lambda seed: (everyday_study("development", seed, 2000), {}, {}),
        "random, 20,000": partial(scenario, n=20_000),
        "a close pair, 1,000": lambda seed: (close_pair_study(seed, 1000), {}, {}),
    },
    "corners": {
        "a wrong formula, 20,000": lambda seed: (wrong_formula_study(seed, 20_000), {}, {}),
        "a close pair, 20,000": lambda seed: (close_pair_study(seed, 20_000), {}, {}),
        "a site without x, 4,000": lambda seed: (unmeasured_site_study(seed, 4000), {}, {}),
    },
    "clusters": {
        "groups": partial(clustered, mixed=False),
        "a random intercept": partial(clustered, mixed=True),
        "dropout": partial(
            designed, partial(visits, 4000), {"Intercept": -0.5, "arm": 0.6, "visit": 0.1}
        ),
        "matched pairs": partial(
            designed, partial(matched, 1, 1000), {"x": 0.6, "z": 0.3, "x:z": 0.3}
        ),
    },
}


def replicate(part: str, study: str, seed: int) -> pd.DataFrame:
    with warnings.catch_warnings(action="ignore"):
        sample, shared, options = STUDIES[part][study](seed)
    tables = []
    for name, changes in {"rows": OF_ROWS, "corners": OF_CORNERS, "clusters": OF_CLUSTERS}[
        part
    ].items():
        with replaced(changes):
            rows = compared(sample, seed, shared, n_imputations=10, n_iter=3, **options)
        tables.append(rows.assign(without=name))
    return pd.concat(tables)


def accuracy(part: str, count: int, jobs: int, folder: Path | None) -> pd.DataFrame:
    table = {}
    for study in STUDIES[part]:
        file = folder and folder / f"mechanisms-{study}.csv"
        rows = dict(
            [
                *replicates(partial(replicate, part, study), count, jobs, file).groupby(
                    "without", sort=False
                )
            ]
        )
        table[study] = {
            name: f"{ratio(without, rows[ALL])[0]:.2f}, {without['covered'].mean():.1%}"
            for name, without in rows.items()
        }
        print(study, table[study], flush=True)
    return pd.DataFrame(table)


def speed(share: float) -> pd.DataFrame:
    levels = registry(int(3000 * share), 12)
    for name in levels.columns[1:11]:
        levels[name] = pd.qcut(levels[name], 12, labels=[*"abcdefghijkl"]).cat.as_unordered()
    few = {"n_imputations": 2}
    fits = {
        "long": ("20,000 × 10", [registry(int(20_000 * share), 10)], {}),
        "tall": ("100,000 × 10", [registry(int(100_000 * share), 10)], few),
        "wide": ("3,000 × 60", [registry(int(3000 * share), 60)], few),
        "levels": ("3,000 × 12, mostly of 12 levels", [levels], few),
        "close": (
            "ten close pairs, 1,000",
            [close_pair_study(k, 1000).data for k in range(10)],
            {},
        ),
    }
    ignore_repairs()

    def seconds(kind: str) -> float:
        _, frames, options = fits[kind]
        models = [MissLogit.from_formula("y ~ .", frame, **options) for frame in frames]
        return timed(lambda: [model.fit(rng=0) for model in models])[0]

    table = {}
    for name, (kind, changes) in OF_SPEED.items():
        usual = seconds(kind)
        with replaced(changes):
            table[name] = {"data": fits[kind][0], "time": f"{seconds(kind) / usual:.1f}"}
        print(name, table[name], flush=True)
    return pd.DataFrame(table).T


def main() -> None:
    parser = arguments(__doc__)
    parser.add_argument("part", choices=[*STUDIES, "speed"])
    parser.add_argument("--studies", type=int, default=100)
    options = parser.parse_args()
    if options.part == "speed":
        table = speed(0.1 if options.quick else 1.0)
    else:
        table = accuracy(
            options.part, 2 if options.quick else options.studies, options.jobs, options.cells
        )
    report(table.rename_axis("without"), f"mechanisms_{options.part}", options.save)


if __name__ == "__main__":
    main()
