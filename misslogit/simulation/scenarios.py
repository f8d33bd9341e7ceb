"""The paper's five ways of generating incomplete data with a known truth."""

import hashlib
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import linalg

from misslogit.arrays import Array
from misslogit.data.options import Seed, check_choice, check_count, check_flag, check_rng
from misslogit.exceptions import OptionError
from misslogit.numerics.gaussian import group_rows, rows_by_group
from misslogit.numerics.linear import is_positive
from misslogit.runtime.tasks import spawn_seeds
from misslogit.simulation import nonlinear, paper_values
from misslogit.simulation.theory import PatternTheory, pattern_theory

SCENARIOS = ("gpmm_mcar", "gpmm_mar", "gpmm_mnar", "nonlinear_mcar", "nonlinear_mnar")

_RHO = 0.65
_MISSING = 0.25


def _toeplitz(rho: float, size: int) -> Array:
    return linalg.toeplitz(float(rho) ** np.arange(size)).reshape(size, size)


def _key(missing: Array) -> str:
    return "".join("01"[bit] for bit in missing.tolist())


def _read_law(key: str, law: Any, size: int) -> tuple[Array, Array]:
    try:
        mean = np.array(law["mean"], float)
        cov = (
            np.array(law["cov"], float)
            if "cov" in law
            else law["variance"] * _toeplitz(law["rho"], size)
        )
    except (KeyError, TypeError, ValueError) as error:
        raise OptionError(
            f"The law of {key!r} needs 'mean', and 'cov' or 'rho' and 'variance'."
        ) from error
    if mean.shape != (size,) or cov.shape != (size, size) or not is_positive(cov):
        raise OptionError(
            f"The law of {key!r} needs {size} means and a positive definite covariance."
        )
    return mean, cov


class Scenario:
    """A way of simulating covariates, their missing values and a logistic outcome.

    These are the five scenarios of Muller, Scornet and Josse. By default each has the slopes and
    the distributions that they published. The outcome has no intercept.

    Parameters
    ----------
    name : str
        One of ``SCENARIOS``. "gpmm" stands for a Gaussian pattern mixture model, and the endings
        for missing completely at random, at random, and not at random.

        - "gpmm_mcar": one normal distribution, with each value missing with chance 0.25.
        - "gpmm_mar": x1 and x2 are always observed, and their distribution depends on the pattern.
        - "gpmm_mnar": the distribution of all the covariates depends on the pattern.
        - "nonlinear_mcar": x3, x4 and x5 are transformed.
        - "nonlinear_mnar": the same, and large values are more often missing.
    beta : array_like, optional
        The true slopes.
    laws : dict, optional
        The distribution in each pattern, by a key such as "00101" with 1 for missing. Each is a
        dict of "mean" and either "cov", or "rho" and "variance" for the covariance
        ``variance * rho ** abs(i - j)``. In "gpmm_mar" it covers x1 and x2. In the scenarios with
        one distribution, the key is "all".
    dimension : int, optional
        The number of covariates. The default is the length of ``beta``, or five. The non-linear
        scenarios always have five.
    redraw_empty : bool, default False
        In "nonlinear_mnar", draw a row's pattern again if it hides every value, as the other
        scenarios always do. The paper's text has no such step there, but its figures agree with
        one.
    rng : int or numpy.random.Generator, optional
        A seed with which to draw whatever is not given, instead of taking the published values.

    See Also
    --------
    run_study : Compare methods on scenarios.
    sample_world : Data with interactions, splines and skewed covariates.

    Examples
    --------
    >>> from misslogit import simulation
    >>> scenario = simulation.Scenario("gpmm_mcar", beta=[1.0, -0.5, 0.0])
    >>> scenario.sample(500, rng=0).data.head(3).round(2)
       y    x1    x2    x3
    0  0  0.71  0.85   NaN
    1  0   NaN -0.44  0.64
    2  1 -1.36 -0.13 -0.10
    """

    def __init__(
        self,
        name: str,
        *,
        beta: ArrayLike | None = None,
        laws: Mapping[str, object] | None = None,
        dimension: int | None = None,
        redraw_empty: bool = False,
        rng: Seed = None,
    ) -> None:
        self._name = check_choice("name", name, SCENARIOS)
        self._redraw_empty = check_flag("redraw_empty", redraw_empty) and name == "nonlinear_mnar"
        if dimension is None:
            dimension = 5 if beta is None else np.size(beta)
        d = check_count("dimension", dimension, 3 if name == "gpmm_mar" else 2)
        if name.startswith("nonlinear") and d != 5:
            raise OptionError(f"{name} has five covariates, not {d}.")
        self._seed = None if rng is None else spawn_seeds(check_rng(rng), 1)[0]
        if beta is None and self._seed is None and d != 5:
            raise OptionError(
                f"The paper's β has five slopes. For {d}, pass beta, or rng to draw it."
            )
        if beta is None:
            beta = (
                paper_values.BETA
                if self._seed is None
                else np.random.default_rng(self._seed).normal(size=d)
            )
        self._beta = np.array(beta, float)
        if self._beta.shape != (d,) or not np.isfinite(self._beta).all():
            raise OptionError(f"beta must be {d} finite numbers, not {beta!r}.")
        if laws is None and self._seed is None and d == 5:
            published = paper_values.LAWS.get(name, {})
            laws = {k: {"rho": r, "variance": v, "mean": m} for k, (r, v, m) in published.items()}
        self._varying = {"gpmm_mar": 2, "gpmm_mnar": d}.get(name, 0)
        for key in laws or {}:
            is_mask = isinstance(key, str) and len(key) == d and set(key) <= {"0", "1"}
            if not (is_mask if self._varying else key == "all"):
                expected = f"masks of {d} digits" if self._varying else "'all' alone"
                raise OptionError(f"The keys of laws in {name} are {expected}, not {key!r}.")
        self._laws = {k: _read_law(k, law, self._varying or d) for k, law in (laws or {}).items()}

    @property
    def name(self) -> str:
        """The name of the scenario, which is one of ``SCENARIOS``."""
        return self._name

    @property
    def beta(self) -> pd.Series:
        """The true slopes."""
        return pd.Series(self._beta, [f"x{j + 1}" for j in range(len(self._beta))], copy=True)

    @cached_property
    def _fingerprint(self) -> str:
        laws = sorted((key, mean.tolist(), cov.tolist()) for key, (mean, cov) in self._laws.items())
        name = f"{self._name}, redrawn" if self._redraw_empty else self._name
        return hashlib.sha256(
            repr((name, self._beta.tolist(), laws, self._seed)).encode()
        ).hexdigest()

    def _law(self, missing: Array) -> tuple[Array, Array]:
        """The mean and covariance of the Gaussian, latent or not, on one pattern."""
        d, varying, key = len(self._beta), self._varying, _key(missing)
        if not varying:
            rho = nonlinear.RHO if self._name.startswith("nonlinear") else _RHO
            return self._laws.get("all") or (np.zeros(d), _toeplitz(rho, d))
        if key in self._laws:
            mean, cov = self._laws[key]
        elif self._seed is None:
            raise OptionError(
                f"laws has no law for the pattern {key!r}. Add it, or pass rng to draw it."
            )
        else:
            rng = np.random.default_rng([self._seed, int(f"1{key}", 2)])
            mean = rng.normal(0, 0.5**0.5, varying)
            cov = rng.uniform(0, 1) * _toeplitz(rng.uniform(-1, 1), varying)
        rest = d - varying
        return np.append(mean, np.zeros(rest)), linalg.block_diag(cov, _toeplitz(_RHO, rest))

    def theory(self, missing: ArrayLike) -> PatternTheory:
        """Derive the true regression on one pattern of a "gpmm" scenario.

        Parameters
        ----------
        missing : array_like of bool
            True for each variable that the pattern lacks.

        Returns
        -------
        PatternTheory
            The pattern's own intercept and slopes, and the probabilities that they imply.

        Examples
        --------
        >>> from misslogit import simulation
        >>> simulation.Scenario("gpmm_mcar", beta=[1.0, 1.0]).theory([False, True]).slopes
        array([1.65])
        """
        missing = np.asarray(missing, bool)
        if self._name.startswith("nonlinear") or missing.shape != self._beta.shape:
            raise OptionError(f"theory needs a Gaussian scenario and {len(self._beta)} flags.")
        return pattern_theory(self._beta, *self._law(missing), missing)

    def _mask(self, n: int, rng: np.random.Generator) -> Array:
        d = len(self._beta)
        mask, empty = np.ones((n, d), bool), np.ones(n, bool)
        while empty.any():  # the paper redraws the rows that lack everything
            mask[empty] = rng.random((empty.sum(), d)) < _MISSING
            if self._name == "gpmm_mar":
                mask[:, :2] = False
            empty = np.all(mask, axis=1)
        return mask

    def sample(self, n: int, *, rng: Seed = None) -> "Sample":
        """Draw a sample from the scenario.

        Parameters
        ----------
        n : int
            The number of rows.
        rng : int or numpy.random.Generator, optional
            A seed, which makes the result reproducible.

        Returns
        -------
        Sample
            The rows with and without their missing values, and their true probabilities.

        Examples
        --------
        >>> from misslogit import simulation
        >>> simulation.Scenario("gpmm_mar").sample(500, rng=0).data.head(3).round(2)
           y    x1    x2    x3    x4    x5
        0  1  1.01 -0.05   NaN   NaN  0.01
        1  0 -0.83 -0.07 -0.57 -0.75 -0.09
        2  0 -0.78  1.44  0.01   NaN -0.12
        """
        generator, d = check_rng(rng), len(self._beta)
        mask = self._mask(check_count("n", n), generator)
        latent = generator.standard_normal((n, d))
        for missing, rows in _patterns(mask) if self._varying else [(mask[0], np.arange(n))]:
            mean, cov = self._law(missing)
            latent[rows] = mean + latent[rows] @ np.linalg.cholesky(cov).T
        x = latent
        if self._name.startswith("nonlinear"):
            x = np.column_stack([nonlinear.transform(j, latent[:, j]) for j in range(d)])
        if self._name == "nonlinear_mnar":
            mask = nonlinear.self_mask(x, self._redraw_empty, generator)
        y = (generator.logistic(size=n) < x @ self._beta).astype(int)
        complete = pd.DataFrame({"y": y, **dict(zip(self.beta.index, x.T, strict=True))})
        data = complete.mask(np.column_stack([np.zeros(n, bool), mask]))
        return Sample(data, complete, self, self._bayes, latent, mask)

    def _bayes(self, latent: Array, missing: Array) -> Array:
        if self._name.startswith("gpmm"):
            return self.theory(missing).logistic_probability(latent[:, ~missing])
        law, self_masked = self._law(missing), self._name == "nonlinear_mnar"
        return nonlinear.bayes_probability(
            latent, missing, self._beta, *law, self_masked, self._redraw_empty
        )

    def __repr__(self) -> str:
        redrawn = ", redraw_empty=True" if self._redraw_empty else ""
        return f"Scenario({self._name!r}, beta={self._beta.round(3).tolist()}{redrawn})"


def _patterns(mask: Array) -> list[tuple[Array, Array]]:
    distinct, inverse = group_rows(mask)
    return list(zip(distinct, rows_by_group(inverse, len(distinct)), strict=True))


@dataclass(frozen=True, eq=False, repr=False)
class Sample:
    """Rows that were drawn from a scenario, with the truth about them.

    Attributes
    ----------
    data : DataFrame
        The outcome y and the covariates x1, x2 and so on, with their missing values.
    complete : DataFrame
        The same before any value was hidden.

    Examples
    --------
    >>> from misslogit import simulation
    >>> sample = simulation.Scenario("gpmm_mcar").sample(500, rng=0)
    >>> sample.bayes.head(3).round(2)
    0    0.45
    1    0.18
    2    0.88
    Name: bayes, dtype: float64
    """

    data: pd.DataFrame
    complete: pd.DataFrame
    _scenario: Scenario
    _bayes: Callable[[Array, Array], Array]
    _latent: Array
    _mask: Array

    @property
    def beta(self) -> pd.Series:
        """The true slopes."""
        return self._scenario.beta

    @cached_property
    def bayes(self) -> pd.Series:
        """Each row's true probability of the event, given its observed values and its pattern."""
        result = np.empty(len(self._mask))
        for missing, rows in _patterns(self._mask):
            result[rows] = self._bayes(self._latent[rows], missing)
        return pd.Series(result, name="bayes")

    def __repr__(self) -> str:
        return f"<{len(self._mask)} rows of {self._scenario!r}>"
