"""A pooled fit again, after its imputations have been shifted in some rows."""

import dataclasses
from collections.abc import Callable, Sequence

import numpy as np
from scipy import special

from misslogit.arrays import Array
from misslogit.data.reading.frames import Columns
from misslogit.data.sampling.subsets import read_subset
from misslogit.exceptions import DataError, OptionError
from misslogit.imputation.chain import Chain
from misslogit.imputation.limits import shift_notes
from misslogit.imputation.shifts import Move, moved
from misslogit.rendering.notes import Note, distinct
from misslogit.results.mice_fit import MICEFit

Where = Callable[[int], Array]  # marks the rows to shift in the k-th imputation


def marked_rows(fit: MICEFit, marks: Array, query: object) -> Where:
    """A row that a missing value leaves undecided is decided by its imputed values."""

    def rows(k: int) -> Array:
        if not np.isnan(marks).any():
            return marks == 1
        own = fit.completion(k)
        try:
            inside = read_subset(query, Columns(fit.data.frame(own.values, own.y)), {}).inside
        except DataError:  # it selects no rows of this imputation
            return marks == 1
        except OptionError:
            raise OptionError(
                f"where={query!r} depends on missing values in {np.isnan(marks).sum():,} row(s), "
                "so it can name only variables of the model, and no @ values. Add any others to "
                "auxiliary=, and write the values out."
            ) from None
        return np.where(np.isnan(marks), inside, marks == 1)

    return rows


def _to_reference(fit: MICEFit, k: int, chain: Chain, reference: dict[int, float]) -> Array:
    """The shift that takes away each row's effect against the reference, under missing at random.

    The imputation model knows more than the formula, so its log odds must move further to change
    the risk as much: by the ratio of the two models' mean p(1 − p).
    """
    rows, design = fit.completion(k), fit.data.design
    rng, cov = np.random.default_rng([chain.seed, 2]), np.nan_to_num(fit.all_covs[k])
    beta = rng.multivariate_normal(np.nan_to_num(fit.all_params[k]), cov, check_valid="ignore")
    link = fit.found.distribution(k)
    other = rows.values.copy(order="F")
    for j, value in reference.items():
        other[:, j] = value
        follows = design.depends[:, j] & (np.arange(other.shape[1]) != j)
        design.derive(other, np.broadcast_to(follows, other.shape), j)
    own, there = (
        link.cdf(fit.spec.regressors.matrix(each, rows.mask) @ beta + design.offset(each)).clip(
            1e-9, 1 - 1e-9
        )
        for each in (rows.values, other)
    )
    sharper = np.mean(own * (1 - own)) / chain.outcomes.variance if chain.outcomes else 1.0
    return (special.logit(there) - special.logit(own)) * sharper


def _cautions(fit: MICEFit, move: Move, chain: Chain, where: Where) -> list[Note]:
    data, j = fit.data, move.j
    name, rows = data.variables_and_outcome[j].name, where(0) & np.isnan(data.column(j))
    if not rows.any():
        text = f"A shift of {name} changes nothing, because none of its rows has a missing value."
        return [Note(text, "shift-of-nothing")]
    if j == data.outcome_place or not move.delta:
        return []
    steps = [dataclasses.replace(step, shift=0.0, level_shifts=None) for step in fit.plan.steps]
    size = {"shift": move.delta} if move.level is None else {"level_shifts": np.ones(1)}
    steps[j] = dataclasses.replace(steps[j], **size)  # type: ignore[arg-type]
    return shift_notes(data, dataclasses.replace(fit.plan, steps=tuple(steps)), chain)


def shifted_fit(
    fit: MICEFit, moves: Sequence[tuple[Move, Where]], notes: Sequence[Note] = ()
) -> MICEFit:
    """``notes`` are those on the imputing."""
    chains = list(fit.chains)
    for k in range(len(chains)):
        jumped = np.zeros(len(fit.data.y), bool)
        for move, where in moves:
            rows, amounts = where(k), np.full(len(jumped), float(move.delta))
            if move.reference:
                if np.any(jumped & rows & fit.data.lost):
                    raise OptionError("Two shifts with reference= apply to the same rows.")
                jump, jumped = _to_reference(fit, k, chains[k], move.reference), jumped | rows
                amounts += jump if move.level else -jump  # the jump is in the event's log odds
            chains[k] = moved(fit.data, fit.plan, chains[k], move, np.where(rows, amounts, 0.0))
    cautions = (note for move, where in moves for note in _cautions(fit, move, chains[0], where))
    return MICEFit.of(
        fit.spec, fit.plan, chains, fit.control, distinct([*notes, *cautions]), fit.selected
    )
