"""Checks on option values, with errors that name the option."""

import math
from collections.abc import Collection, Iterable, Sequence
from numbers import Integral, Real
from typing import TypeGuard

import numpy as np

from misslogit.exceptions import OptionError
from misslogit.rendering.text import listing

Seed = int | Sequence[int] | np.random.Generator | np.random.SeedSequence | None

# Far beyond what any study needs, so that a slip of the finger is refused and does not run on.
MAX_CHAINS = 10_000
MAX_REPEATS = 100_000


def is_number(value: object) -> TypeGuard[float]:
    """Whether a value is a finite real number, and not a bool."""
    return isinstance(value, Real) and not isinstance(value, bool) and math.isfinite(value)


def check_choice(name: str, value: object, choices: Collection[str]) -> str:
    if not isinstance(value, str) or value not in choices:
        raise OptionError(f"{name} must be one of {listing(map(repr, choices))}, not {value!r}.")
    return value


def check_count(name: str, value: object, minimum: int = 1, most: float = math.inf) -> int:
    if not isinstance(value, Integral) or isinstance(value, bool) or int(value) < minimum:
        raise OptionError(f"{name} must be a whole number of at least {minimum}, not {value!r}.")
    if int(value) > most:
        raise OptionError(f"{name} can be at most {most:,}, not {int(value):,}.")
    return int(value)


def check_flag(name: str, value: object) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise OptionError(f"{name} must be True or False, not {value!r}.")
    return bool(value)


def check_between(name: str, value: object, low: float = 0.0, high: float = 1.0) -> float:
    """Check that a number lies strictly between two bounds."""
    if not is_number(value) or not low < value < high:
        raise OptionError(f"{name} must be a number between {low:g} and {high:g}, not {value!r}.")
    return float(value)


def check_names(name: str, value: object) -> tuple[str, ...]:
    """Check for one column name or several."""
    if isinstance(value, str):
        return (value,)
    if not isinstance(value, Iterable):
        raise OptionError(f"{name} must be a list of column names, not {value!r}.")
    return tuple(dict.fromkeys(map(str, value)))


def check_made_by(maker: str, value: object, kind: type | Collection[str]) -> None:
    """Check for what another function returns: an instance of a class, or a table's columns."""
    if isinstance(kind, type):
        fits = isinstance(value, kind)
    else:
        fits = set(kind) <= set(getattr(value, "columns", ()))
    if not fits:
        raise OptionError(f"This takes what {maker} returns, so call that first and pass it on.")


def check_rng(rng: Seed) -> np.random.Generator:
    try:
        return np.random.default_rng(rng)
    except (TypeError, ValueError) as error:
        raise OptionError(
            f"rng must be None, a non-negative integer or a numpy Generator, not {rng!r}."
        ) from error
