"""Ordinary kinds of data with known coefficients, for measuring the coverage of intervals."""

import re
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pandas as pd
import patsy

from misslogit.arrays import Array
from misslogit.data.options import Seed, check_choice, check_count, check_rng
from misslogit.simulation.amputation import chances_of_missing

# Every world has a standard normal z, which stays complete.


def _gaussian(n: int, rng: np.random.Generator) -> dict[str, Array]:
    """x, w and z, with correlations of 0.5."""
    normals = (rng.standard_normal(n) + rng.standard_normal((3, n))) / np.sqrt(2)
    return dict(zip("xwz", normals, strict=True))


def _two_groups(n: int, rng: np.random.Generator) -> dict[str, Array]:
    columns, g = _gaussian(n, rng), rng.integers(2, size=n)
    return columns | {"x": columns["x"] + 0.4 * g, "g": g}


def _log_normal(n: int, rng: np.random.Generator) -> dict[str, Array]:
    columns = _two_groups(n, rng)
    return columns | {"x": np.exp(0.7 * columns["x"])}


def _positive_pair(n: int, rng: np.random.Generator) -> dict[str, Array]:
    columns = _gaussian(n, rng)
    return columns | {name: np.exp(0.35 * columns[name]) for name in "xw"}


def _u_shaped(n: int, rng: np.random.Generator) -> dict[str, Array]:
    z, noise = rng.standard_normal((2, n))
    return {"x": 0.7 * (z**2 - 1) + 0.5 * noise, "z": z}


def _unequal_spread(n: int, rng: np.random.Generator) -> dict[str, Array]:
    z, noise = rng.standard_normal((2, n))
    return {"x": 0.4 * z + 0.8 * np.exp(0.5 * z) * noise, "z": z}


def _heap(n: int, rng: np.random.Generator) -> dict[str, Array]:
    z = rng.standard_normal(n)
    return {"x": (rng.logistic(size=n) < z) * rng.gamma(2, 0.7 * np.exp(0.2 * z)), "z": z}


def _ordered(n: int, rng: np.random.Generator) -> dict[str, Array]:
    columns = _gaussian(n, rng)
    codes = np.digitize(columns["x"], [-0.6, 0.2, 0.9])
    return columns | {"x": pd.Categorical.from_codes(codes, list("abcd"), ordered=True)}


@dataclass(frozen=True)
class _Law:
    terms: str
    beta: tuple[float, ...]  # in the order of patsy's columns
    covariates: Callable[[int, np.random.Generator], dict[str, Array]] = _gaussian
    share: float = 1 / 3
    n: int = 1000


_LINEAR = "x + w + z", (-0.5, 0.8, -0.6, 0.5)
_SPLINE = "0 + cr(x, knots=[-0.6, 0.6], lower_bound=-2, upper_bound=2) + z"
_LAWS = {
    "linear": _Law(*_LINEAR),
    "interaction": _Law("x * w + z", (-0.5, 0.6, -0.5, 0.7, 0.4)),
    "square": _Law("x + I(x ** 2) + z", (-1.0, 0.4, 0.6, 0.4)),
    "spline": _Law(_SPLINE, (0.8, -1.2, 0.0, 0.3, 0.4)),
    "cut_off": _Law("I(x > 0.5) + z", (-1.0, 1.3, 0.4)),
    "subgroup": _Law("x * g + z", (-0.5, 0.0, -0.4, 1.1, 0.4), _two_groups),
    "ratio": _Law("I(x / w) + z", (-2.3, 1.7, 0.4), _positive_pair),
    "log_normal": _Law("x * g + z", (-0.7, 0.0, -1.0, 0.9, 0.4), _log_normal),
    "u_shaped": _Law("x + z", (-0.5, 0.8, 0.4), _u_shaped),
    "unequal_spread": _Law("x + z", (-0.5, 0.9, 0.4), _unequal_spread),
    "heap_at_zero": _Law("x + z", (-1.0, 0.7, 0.4), _heap),
    "ordered": _Law("x + w + z", (-1.0, 0.4, 0.9, 1.5, -0.5, 0.4), _ordered),
    "rare_outcome": _Law("x + w + z", (-3.3, 0.8, -0.6, 0.5)),
    "mostly_missing": _Law(*_LINEAR, share=0.6),
    "small_sample": _Law(*_LINEAR, n=100),
}
WORLDS = tuple(_LAWS)


@dataclass(frozen=True, eq=False, repr=False)
class WorldSample:
    """Rows drawn by :func:`sample_world`.

    Attributes
    ----------
    formula : str
        The model that the outcome follows.
    truth : Series
        Its coefficients.
    data : DataFrame
        The outcome y and the covariates, with their missing values.
    complete : DataFrame
        The same before any value was hidden.

    Examples
    --------
    >>> from misslogit import MissLogit, simulation
    >>> sample = simulation.sample_world("linear", rng=0)
    >>> results = MissLogit.from_formula(sample.formula, sample.data, method="em").fit()
    >>> (results.params - sample.truth).round(1)
    Intercept    0.0
    x           -0.1
    w            0.1
    z            0.0
    dtype: float64
    """

    formula: str
    truth: pd.Series
    data: pd.DataFrame
    complete: pd.DataFrame


def sample_world(name: str, n: int | None = None, *, rng: Seed = None) -> WorldSample:
    """Draw data of an ordinary kind, with values that are missing at random.

    The covariate x, and w where there is one, each lose a third of their values, or 60% in
    "mostly_missing". The log odds of a gap are a constant plus y + z/2 + yz/2, so the complete
    cases are biased.

    Parameters
    ----------
    name : str
        The kind of data, from ``WORLDS``:

        - for the form of the model, "linear", "interaction", "square", "spline", "cut_off",
          "subgroup" or "ratio";
        - for the distribution of x, "log_normal", "u_shaped", "unequal_spread", "heap_at_zero" or
          "ordered";
        - for little information, "rare_outcome", "mostly_missing" or "small_sample".
    n : int, optional
        The number of rows. The default is 1,000, and 100 in "small_sample".
    rng : int or numpy.random.Generator, optional
        A seed, which makes the result reproducible.

    Returns
    -------
    WorldSample
        The data, with the formula and the coefficients that they follow.

    Examples
    --------
    >>> from misslogit import simulation
    >>> sample = simulation.sample_world("interaction", rng=0)
    >>> sample.formula
    'y ~ x * w + z'
    >>> sample.truth
    Intercept   -0.5
    x            0.6
    w           -0.5
    x:w          0.7
    z            0.4
    dtype: float64
    """
    law, generator = _LAWS[check_choice("name", name, WORLDS)], check_rng(rng)
    n = law.n if n is None else check_count("n", n, 2)
    frame = pd.DataFrame(law.covariates(n, generator))
    frame = frame[[name for name in frame if re.search(rf"\b{name}\b", law.terms)]]
    design = patsy.dmatrix(law.terms, frame, return_type="dataframe")
    truth = pd.Series(law.beta, design.columns)
    y = (generator.logistic(size=n) < design @ truth).astype(int)
    chances = chances_of_missing((y + (1 + y) * frame["z"] / 2).to_numpy(), law.share)
    complete = frame.assign(y=y)
    hidden = {v: frame[v].mask(generator.random(n) < chances) for v in "xw" if v in frame}
    return WorldSample(f"y ~ {law.terms}", truth, complete.assign(**hidden), complete)
