"""Reading what the caller asks of each variable: its imputer, its shift and its bounds."""

import dataclasses
from collections.abc import Hashable, Mapping
from numbers import Real

import numpy as np

from misslogit.data.dataset import Dataset
from misslogit.data.options import check_choice, is_number
from misslogit.data.reading.cells import plain
from misslogit.data.reading.variables import two_codes
from misslogit.exceptions import OptionError
from misslogit.imputation.imputers import COMPATIBLE, IMPUTERS, chained, choices
from misslogit.imputation.plan import Request
from misslogit.rendering.text import listing

Delta = Mapping[str, float | Mapping[Hashable, float]]
Bounds = Mapping[str, tuple[float | None, float | None]]


def choose_imputers(data: Dataset, imputer: str | Mapping[str, str]) -> list[str]:
    own = data.by_variable("imputer", imputer) if isinstance(imputer, Mapping) else {}
    if imputer == COMPATIBLE or COMPATIBLE in own.values():
        if others := {data.names[j] for j, name in own.items() if name != COMPATIBLE}:
            raise OptionError(
                "imputer='compatible' imputes all the variables together, so it cannot be "
                f"combined with another imputer for {listing(sorted(others))}."
            )
        return [COMPATIBLE] * len(data.variables)
    usual, chosen = "pmm" if isinstance(imputer, Mapping) else imputer, []
    for j, variable in enumerate(data.variables):
        kind = "categorical" if variable.categorical else "numeric"
        name = own.get(j, chained(usual, variable.categorical))
        known = choices(variable.categorical)
        chosen.append(check_choice(f"The imputer of the {kind} {variable.name!r}", name, known))
    return chosen


def levels_of(data: Dataset, j: int) -> dict[Hashable, float]:
    """The value of each level of a category or a 0/1 variable; empty for any other number."""
    if data.variables[j].categorical:
        return {level: float(k) for k, level in enumerate(data.variables[j].levels)}
    codes = two_codes(data.values[:, j])
    return {} if codes is None else {plain(code): code for code in codes}


def _check_drawn(data: Dataset, j: int, option: str) -> None:
    if data.design.is_derived[j]:
        sources = data.design.names(data.design.depends[j] & ~data.design.is_derived)
        raise OptionError(
            f"{option} names {data.names[j]!r}, which is computed from {listing(sources)} and "
            "never imputed. Name those instead."
        )


def check_shiftable(data: Dataset, j: int, imputer: str) -> None:
    _check_drawn(data, j, "delta")
    if not data.incomplete[j]:
        raise OptionError(f"delta names {data.names[j]!r}, which has no missing value to shift.")
    if levels_of(data, j) and IMPUTERS[imputer].is_continuous:
        raise OptionError(
            f"{data.names[j]!r} has two values, so delta shifts its log odds, which "
            f"imputer={imputer!r} does not have. Use another imputer for it."
        )


def _with_shift(request: Request, data: Dataset, j: int, shift: object) -> Request:
    name, levels = data.names[j], levels_of(data, j)
    check_shiftable(data, j, request.imputer)
    if not levels:
        if not is_number(shift):
            raise OptionError(f"delta for {name!r} must be a number, not {shift!r}.")
        return dataclasses.replace(request, shift=float(shift))
    if is_number(shift) and len(levels) == 2:
        shift = {list(levels)[1]: shift}
    if not isinstance(shift, Mapping) or not all(map(is_number, shift.values())):
        raise OptionError(
            f"{name!r} is categorical, so its delta is a shift of the log odds by level, such as "
            f"{{{name!r}: {{{list(levels)[-1]!r}: 0.7}}}}, not {shift!r}."
        )
    if unknown := [level for level in shift if level not in levels]:
        raise OptionError(
            f"delta for {name!r} names {unknown[0]!r}, which is not one of its levels: "
            f"{listing(map(repr, levels))}."
        )
    shifts = np.array([shift.get(level, 0.0) for level in levels], float)
    if not shifts.any():
        return request
    return dataclasses.replace(
        request, level_shifts=shifts, level_values=np.array([*levels.values()])
    )


def _with_bounds(request: Request, data: Dataset, j: int, bounds: object) -> Request:
    name, values = data.names[j], data.values[:, j]
    _check_drawn(data, j, "bounds")
    if data.variables[j].categorical:
        raise OptionError(f"bounds limits numbers, but {name!r} is categorical.")
    pair = list(bounds) if isinstance(bounds, tuple | list | np.ndarray) else []
    if len(pair) != 2 or not all(end is None or isinstance(end, Real) for end in pair):
        raise OptionError(f"bounds for {name!r} must be a pair such as (0, None), not {bounds!r}.")
    low, high = (
        far if end is None else float(end) for end, far in zip(pair, (-np.inf, np.inf), strict=True)
    )
    if not low < high:
        raise OptionError(f"bounds for {name!r} must have the lower one first, not {bounds!r}.")
    if not IMPUTERS[request.imputer].is_continuous and not np.any(
        (values >= low) & (values <= high)
    ):
        raise OptionError(
            f"No observed value of {name!r} lies within its bounds {bounds!r}, and imputed values "
            "are observed ones. Check the units. For values beyond a detection limit, use "
            f"censored={{{name!r}: {bounds!r}}} instead."
        )
    # These move a draw to the bound, so it must be a real value.
    if IMPUTERS[request.imputer].copies_donors:
        low = values[values >= low].min() if np.any(values < low) else low
        high = values[values <= high].max() if np.any(values > high) else high
    return dataclasses.replace(request, bounds=np.array([low, high]))


def read_requests(
    data: Dataset, imputer: str | Mapping[str, str], delta: Delta, bounds: Bounds
) -> list[Request]:
    requests = [Request(name) for name in choose_imputers(data, imputer)]
    for j, shift in data.by_variable("delta", delta).items():
        requests[j] = _with_shift(requests[j], data, j, shift)
    for j, pair in data.by_variable("bounds", bounds).items():
        requests[j] = _with_bounds(requests[j], data, j, pair)
    return requests
