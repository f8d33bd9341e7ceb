"""Whole fits with the C beside the same fits without it, and without each kernel in turn.

Each figure is the time as a multiple of that with all the C. A kernel stays only if some fit is
clearly slower without it. Run it on an otherwise idle machine.
"""

from collections.abc import Callable
from functools import partial
from unittest import mock

import pandas as pd
from common import arguments, ignore_repairs, registry, report, timed

from misslogit import MissLogit
from misslogit.numerics.kernels import twins


def jobs(rows: int) -> dict[str, Callable[[], object]]:
    def fit(n: int, **options: object) -> Callable[[], object]:
        return partial(MissLogit.from_formula("y ~ .", registry(n, 6), **options).fit, rng=0)

    few = {"n_imputations": 2, "n_iter": 4}
    predictor = fit(rows // 5, n_imputations=10)().predictor()
    return {
        "cc": fit(20 * rows, method="cc"),
        "em": fit(2 * rows, method="em"),
        "saem": fit(rows // 2, method="saem"),
        "default": fit(rows, **few),
        "matching": fit(4 * rows, imputer="pmm", **few),
        "forests": fit(rows // 4, imputer="rf", **few),
        "predict": partial(predictor.predict, registry(rows // 10, 6)),
    }


def called_by(job: Callable[[], object]) -> list[str]:
    spies = {name: mock.Mock(wraps=kernel.compiled) for name, kernel in twins.KERNELS.items()}
    for name, kernel in twins.KERNELS.items():
        mock.patch.object(kernel, "compiled", spies[name]).start()
    job()
    mock.patch.stopall()
    return [name for name, spy in spies.items() if spy.called]


def main() -> None:
    given = arguments(__doc__).parse_args()
    ignore_repairs()
    table, repeats = {}, 1 if given.quick else 3
    for title, job in jobs(2000 if given.quick else 20_000).items():
        used = called_by(job)
        usual = timed(job, repeats)[0]
        with mock.patch.object(twins, "library", None):
            table[title] = {"seconds": usual, "no C": timed(job, repeats)[0] / usual}
        for name in used:
            with mock.patch.object(twins.KERNELS[name], "compiled", None):
                table[title][name] = timed(job, repeats)[0] / usual
    report(pd.DataFrame(table).round(2).rename_axis("without"), "kernels", given.save)


if __name__ == "__main__":
    main()
