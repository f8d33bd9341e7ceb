"""Departures from missing at random in some rows, which are applied to finished chains."""

import dataclasses
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import KW_ONLY
from numbers import Real
from typing import NamedTuple

import numpy as np
import pandas as pd

from misslogit.arrays import Array
from misslogit.data.dataset import Dataset
from misslogit.data.reading.cells import plain
from misslogit.data.reading.variables import read_new_values
from misslogit.data.sampling.clusters import is_cluster_level
from misslogit.exceptions import OptionError
from misslogit.imputation.chain import Chain
from misslogit.imputation.levels import position_in_cdf, within_levels
from misslogit.imputation.plan import Plan
from misslogit.imputation.requests import check_shiftable, levels_of
from misslogit.numerics.kernels.imputers import invert_cdf
from misslogit.rendering.text import listing
from misslogit.storage.records import record

_CERTAIN = 200.0  # log odds, which stand for infinity


@record("shift")
class Shift:
    """How missing values differ from what missing at random would give, for the option ``delta``.

    Parameters
    ----------
    variable : str
        An incomplete covariate, or the outcome if it is imputed.
    delta : float, default 0.0
        For a number, what is added to its imputed values. For the outcome, a category or a 0/1
        variable, what is added to the log odds of ``level``. Then ``np.inf`` makes every missing
        value that level, and ``-np.inf`` none.
    where : str or array of bool, optional
        The rows to shift, as a query such as ``"arm == 1"`` or a mask. By default, all. Where the
        query needs a value that is imputed, it uses each imputation's own. It can then name only
        the model's variables and the auxiliary ones.
    level : scalar, optional
        The level whose log odds are shifted. For the outcome the default is the event, and for any
        other variable with two values the second.
    reference : dict, optional
        For the outcome, jump to reference: ``{"arm": "placebo"}`` takes away from each lost outcome
        the effect of its own arm against that one.

    See Also
    --------
    misslogit.diagnostics.tipping_point : Try many shifts.

    Examples
    --------
    >>> from misslogit import MissLogit, Shift, datasets
    >>> data = datasets.load_nhanes()
    >>> heavier = Shift("bmi", 3, where="diabetes == 1")
    >>> model = MissLogit.from_formula("diabetes ~ age + bmi", data, delta=[heavier])
    >>> heavier
    Shift('bmi', 3, where='diabetes == 1')
    """

    variable: str
    delta: float = 0.0
    _: KW_ONLY
    where: object = None
    level: Hashable = None
    reference: Mapping[str, Hashable] | None = None

    def __post_init__(self) -> None:
        if isinstance(self.delta, bool) or not isinstance(self.delta, Real) or np.isnan(self.delta):
            raise OptionError(
                f"The shift of {self.variable!r} must be a number, not {self.delta!r}."
            )
        if not (self.reference is None or (isinstance(self.reference, Mapping) and self.reference)):
            raise OptionError(
                f"reference must be a dict such as {{'arm': 'placebo'}}, not {self.reference!r}."
            )

    def __repr__(self) -> str:
        where = self.where if isinstance(self.where, str | None) else ...
        given = {"where": where, "level": self.level, "reference": self.reference}
        options = "".join(f", {name}={own!r}" for name, own in given.items() if own is not None)
        return f"Shift({self.variable!r}, {self.delta:g}{options})"


class Move(NamedTuple):
    """A shift, as read for some data."""

    j: int  # the place of a variable, or of the outcome
    delta: float
    level: float | None  # its value, unless the variable is a number
    reference: dict[int, float]


def outcome_level(data: Dataset, level: Hashable) -> float:
    levels = data.outcome.variable.levels
    if level is not None and plain(level) not in levels:
        raise OptionError(
            f"level={level!r} is not a value of {data.outcome.name!r}: "
            f"{listing(map(repr, levels))}."
        )
    return 1.0 if level is None else float(levels.index(plain(level)))


def _reference(data: Dataset, shift: Shift) -> dict[int, float]:
    found = {}
    for j, level in data.by_variable("reference", shift.reference or {}).items():
        (found[j],) = read_new_values(pd.Series([level]), data.variables[j], None)
        if not data.modelled[j] or found[j] not in data.values[:, j]:
            raise OptionError(
                f"reference needs a variable of the formula and a value that it has, which "
                f"{data.names[j]} = {level!r} is not."
            )
    return found


def read_shift(data: Dataset, shift: Shift, imputers: Sequence[str]) -> Move:
    j = data.place("delta", name := str(shift.variable))
    if j == data.outcome_place:
        if not data.lost.any():
            raise OptionError(
                f"No value of the outcome {name!r} is imputed, so none can be shifted. If some are "
                "missing, pass impute_outcome=True."
            )
        level = outcome_level(data, shift.level)
        return Move(j, shift.delta, level, _reference(data, shift))
    check_shiftable(data, j, imputers[j])
    if shift.reference is not None:
        raise OptionError(f"reference applies to the outcome, which {name!r} is not.")
    if not (levels := levels_of(data, j)):
        if shift.level is not None or np.isinf(shift.delta):
            raise OptionError(f"{name!r} is a number, so its shift is finite and has no level.")
        return Move(j, shift.delta, None, {})
    chosen = [*levels][1] if shift.level is None and len(levels) == 2 else shift.level
    if chosen not in levels:
        raise OptionError(
            f"Choose the level of {name!r} to shift with level=: {listing(map(repr, levels))}."
        )
    return Move(j, shift.delta, levels[chosen], {})


def watched(data: Dataset, moves: Sequence[Move]) -> tuple[int, ...]:
    """The categories whose odds the chains must keep."""
    return tuple(
        {move.j for move in moves if move.level is not None and move.j < data.outcome_place}
    )


def uniforms_of(data: Dataset, seed: int, j: int) -> Array:
    """For the gaps of a category. A cluster has one for all its rows if it has one value."""
    gaps, clusters = data.mask[:, j], data.sampling.clusters
    if clusters is not None and is_cluster_level(data.values[:, j], data.sampling):
        return within_levels(seed, j, clusters.max() + 1)[clusters[gaps]]
    return within_levels(seed, j, gaps.sum())


def moved(data: Dataset, plan: Plan, chain: Chain, move: Move, amounts: Array) -> Chain:
    """``amounts`` is the shift of each row. Shifts add up, and share the chain's random numbers."""
    j, log_odds = move.j, np.clip(amounts, -_CERTAIN, _CERTAIN)
    if j == data.outcome_place and chain.outcomes is not None:
        margins = chain.outcomes.margins + log_odds[data.lost] * (1 if move.level else -1)
        return dataclasses.replace(
            chain, outcomes=dataclasses.replace(chain.outcomes, margins=margins)
        )
    values, gaps = chain.complete(data.values), data.mask[:, j]
    odds, positions = chain.odds, chain.positions
    if move.level is None:
        own = gaps & (amounts != 0)
        values[own, j] = np.clip(values[own, j] + amounts[own], *plan.steps[j].range)
    else:
        levels, before = np.unique(data.values[~gaps, j]), odds[j].astype(float) + 1e-30
        now = np.searchsorted(levels, values[gaps, j])
        if (position := positions.get(j)) is None:
            position = position_in_cdf(before, now, uniforms_of(data, chain.seed, j))
        after = before * np.exp(np.outer(levels == move.level, log_odds[gaps]))
        drawn = levels[invert_cdf(after, position)]
        values[gaps, j] = np.where(log_odds[gaps] == 0, values[gaps, j], drawn)
        odds, positions = odds | {j: after / after.sum(axis=0)}, positions | {j: position}
    plan.augmentation.design.derive(values, data.mask)
    return dataclasses.replace(chain, imputed=values.T[data.mask.T], odds=odds, positions=positions)
