"""Making values of a complete frame missing, by a known mechanism."""

from collections.abc import Iterable

import numpy as np
import pandas as pd
from scipy import optimize, special

from misslogit.arrays import Array
from misslogit.data.options import (
    Seed,
    check_between,
    check_choice,
    check_names,
    check_rng,
    is_number,
)
from misslogit.data.reading.frames import Columns
from misslogit.data.reading.variables import read_variable
from misslogit.exceptions import DataError, OptionError


def _standardised(values: Array) -> Array:
    return (values - values.mean()) / (values.std() or 1.0)


def _driver(columns: Columns, name: str) -> Array:
    values = read_variable(columns[name], name)[1]
    if np.isnan(values).any():
        raise DataError(f"{name!r} already has missing values, so it cannot drive the mechanism.")
    return _standardised(values)


def chances_of_missing(score: Array, share: float) -> Array:
    """Logistic in the score, with the intercept that gives the wanted share."""
    reach = np.abs(score).max() + 40
    shift = optimize.brentq(lambda c: special.expit(score + c).mean() - share, -reach, reach)
    return special.expit(score + shift)


def ampute(
    data: object,
    columns: Iterable[str],
    mechanism: str = "mcar",
    *,
    share: float = 0.25,
    drivers: Iterable[str] | None = None,
    strength: float = 1.0,
    rng: Seed = None,
) -> pd.DataFrame:
    """Make some values of a data set missing, by a mechanism that you choose.

    Parameters
    ----------
    data : DataFrame
        The data, which are not modified.
    columns : list of str
        The columns that lose values, independently of one another given the data.
    mechanism : {"mcar", "mar", "mnar"}, default "mcar"
        Missing completely at random, at random, or not at random. The log odds of being missing are
        constant, or rise with the standardised sum of the standardised drivers, or rise with the
        value itself. A category counts by the position of its level.
    share : float, default 0.25
        The expected share of each column that goes missing.
    drivers : list of str, optional
        Under "mar", the complete columns that missingness depends on. The default is all that keep
        their values.
    strength : float, default 1.0
        The change in those log odds per standard deviation. It may be negative.
    rng : int or numpy.random.Generator, optional
        A seed, which makes the result reproducible.

    Returns
    -------
    DataFrame
        A copy of the data, with the new missing values.

    Examples
    --------
    >>> from misslogit import datasets, simulation
    >>> data = datasets.load_nhanes()
    >>> holed = simulation.ampute(data, ["age"], "mar", drivers=["diabetes"], rng=0)
    >>> holed["age"].isna().groupby(holed["diabetes"]).mean().round(1)
    diabetes
    0    0.2
    1    0.7
    Name: age, dtype: float64
    """
    table = Columns(data)
    names = check_names("columns", columns)
    generator = check_rng(rng)
    check_choice("mechanism", mechanism := str(mechanism).lower(), ("mcar", "mar", "mnar"))
    share, n = check_between("share", share), len(table.frame)
    if not is_number(strength):
        raise OptionError(f"strength must be a number, not {strength!r}.")
    score = np.zeros(n)
    if mechanism == "mar":
        others = [name for name in table.positions if name not in names]
        used = others if drivers is None else check_names("drivers", drivers)
        if not used or set(used) & set(names):
            raise OptionError("mechanism='mar' needs drivers, and they must keep their values.")
        score = _standardised(np.sum([_driver(table, name) for name in used], axis=0))
    elif drivers is not None:
        raise OptionError(f"drivers apply to mechanism='mar', not {mechanism!r}.")
    result = table.frame.copy()
    for name in names:
        column = table[name].astype("boolean") if table[name].dtype == bool else table[name]
        own = _driver(table, name) if mechanism == "mnar" else score
        hidden = generator.random(n) < chances_of_missing(strength * own, share)
        result.isetitem(table.positions[name][0], column.mask(hidden))
    return result
