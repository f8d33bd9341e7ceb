"""How often 95% intervals cover in matched studies, with values missing at random."""

import warnings
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from common import arguments, report
from coverage_common import COLUMNS, coverage, replicates
from scipy.special import expit, softmax

from misslogit import MissLogit


class Study(NamedTuple):
    formula: str
    complete: pd.DataFrame
    data: pd.DataFrame
    truth: dict[str, float]
    options: dict[str, Any]


def matched(controls: int, sets: int, rng: np.random.Generator) -> Study:
    shape = sets, controls + 1
    z = rng.normal(size=(sets, 1)) + rng.normal(size=shape)
    x = rng.normal(size=(sets, 1)) + 0.3 * z + rng.normal(size=shape)
    chances = softmax(0.6 * x + 0.3 * z + 0.3 * x * z, axis=1)
    y = rng.multinomial(1, chances)
    frame = pd.DataFrame({"y": y.ravel(), "x": x.ravel(), "z": z.ravel()})
    frame["set"] = frame.index // (controls + 1)
    lost = rng.random(len(frame)) < expit(-1.2 + 0.6 * frame["y"] + 0.4 * frame["z"])
    truth = {"x": 0.6, "z": 0.3, "x:z": 0.3}
    return Study("y ~ x * z + strata(set)", frame, frame.assign(x=frame["x"].mask(lost)), truth, {})


STUDIES: dict[str, Callable[[np.random.Generator], Study]] = {
    "matched 1:1": partial(matched, 1, 500),
    "matched 1:4": partial(matched, 4, 250),
    "matched 1:1, large": partial(matched, 1, 5000),
}


def replicate(name: str, number: int) -> pd.DataFrame:
    study = STUDIES[name](np.random.default_rng([number, *name.encode()]))
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        model = MissLogit.from_formula(
            study.formula, study.data, n_imputations=5, n_iter=5, **study.options
        )
        table = model.fit(rng=number).summary_frame().rename(columns={"coef": "estimate"})
    full = MissLogit.from_formula(study.formula, study.complete, "cc").fit().params
    table = table.loc[[*study.truth], COLUMNS].assign(truth=pd.Series(study.truth), full=full)
    return table.assign(warned=bool(caught)).rename_axis("term").reset_index()


def main() -> None:
    parser = arguments(__doc__)
    parser.add_argument("--samples", type=int, default=200)
    parser.add_argument("--studies", nargs="+", default=[*STUDIES], choices=STUDIES)
    options, rows = parser.parse_args(), {}
    for name in options.studies:
        file = options.cells and options.cells / f"study-{name}.csv"
        count = 2 if options.quick else options.samples
        found = replicates(partial(replicate, name), count, options.jobs, file)
        rows[name] = coverage(found) | {"warned": f"{found['warned'].mean():.0%}"}
        print(name, *rows[name].values(), flush=True)
    report(pd.DataFrame(rows).T.rename_axis("study"), "studies", options.save)


if __name__ == "__main__":
    main()
