"""Worlds that nobody chose: a seed gives the covariates, the outcome, the formula and the gaps."""

import itertools
import re
import warnings
from collections.abc import Callable
from functools import cached_property

import numpy as np
import pandas as pd
import patsy
from scipy import special, stats

from misslogit.arrays import Array
from misslogit.data.options import Seed, check_count, check_rng
from misslogit.data.reading.frames import as_frame
from misslogit.exceptions import DataError, MissLogitWarning, OptionError
from misslogit.models.base import MissLogit
from misslogit.simulation.amputation import chances_of_missing
from misslogit.simulation.worlds import WorldSample

_POPULATION = 100_000  # rows, from which samples are drawn with replacement
_NAMES = "abcdef"
_KINDS = {
    "normal": 0.3,
    "skewed": 0.15,
    "uniform": 0.1,
    "heaped": 0.08,
    "count": 0.07,
    "binary": 0.2,
    "category": 0.1,
}
_CURVES: list[Callable[[Array], Array]] = [np.square, np.abs, np.sin, lambda x: x > 0.5]
_COMMON = 0.05  # the least share of a real category's levels, and of a real outcome's


def _scaled(values: Array) -> Array:
    return (values - values.mean()) / (values.std() or 1.0)


def _signed(rng: np.random.Generator, low: float, high: float) -> float:
    return float(rng.choice([-1, 1]) * rng.uniform(low, high))


def _as_number(column: pd.Series) -> Array:
    """Standardised, and held so that an outlier does not decide what depends on it."""
    values = column.cat.codes if isinstance(column.dtype, pd.CategoricalDtype) else column
    return _scaled(values.to_numpy(float)).clip(-4, 4)


def _relation(columns: list[Array], rng: np.random.Generator, bent: float) -> Array:
    """A function of some columns, which has a product and a curve each with the chance ``bent``."""
    total = (
        sum(_signed(rng, 0.2, 1) * own for own in columns if rng.random() < 0.7) + 0 * columns[0]
    )
    first, second = (columns[k] for k in rng.integers(len(columns), size=2))
    if rng.random() < bent:
        total = total + _signed(rng, 0.4, 1) * _scaled(first * second)
    if rng.random() < bent:
        curve = _CURVES[rng.integers(len(_CURVES))]
        total = total + _signed(rng, 0.4, 1) * _scaled(
            curve(columns[rng.integers(len(columns))] * 1.5)
        )
    return _scaled(total)


def _shaped(latent: Array, kind: str, rng: np.random.Generator) -> object:
    ranks = (stats.rankdata(latent) - 0.5) / len(latent)
    match kind:
        case "skewed":
            return np.exp(rng.uniform(0.3, 0.8) * special.ndtri(ranks))
        case "uniform":
            return 4 * ranks - 2
        case "heaped":
            return np.maximum(latent - np.quantile(latent, rng.uniform(0.2, 0.6)), 0)
        case "count":
            return stats.poisson.ppf(ranks, rng.uniform(0.8, 4))
        case "binary":
            return 1.0 * (ranks > rng.uniform(0.3, 0.8))
        case "category":
            cuts = np.cumsum(rng.dirichlet(np.full(rng.integers(3, 5), 12)))[:-1]
            return pd.Categorical.from_codes(
                np.searchsorted(cuts, ranks), [*"pqrs"][: len(cuts) + 1]
            )
    return latent


class RandomWorld:
    """A population, a formula and a cause of missing values, all drawn from a seed.

    There are three to six covariates of mixed types and shapes, with products and curves among
    their relations. In about two worlds of five the formula lacks a term, or leaves a variable to
    be an auxiliary one. One to three covariates lose 10% to 50% of their values, completely at
    random or by the outcome and the complete covariates.

    Parameters
    ----------
    seed : int
        It fixes the world.
    rows : DataFrame, optional
        Real rows with a binary outcome ``y``. The population is then the complete rows of a few of
        their columns, and the formula is only as right as such a formula happens to be.
    clusters : int, optional
        The number of clusters in a sample. Its column ``cluster`` numbers them, and they share a
        part of each covariate and of the outcome, up to an intraclass correlation of 0.9. Values
        may then be missing in single rows, in whole clusters, or both.
    cluster_size : int, default 10
        The rows of each cluster.

    Attributes
    ----------
    formula : str
        The model to fit.
    auxiliary : list of str
        The covariates that are not in it.
    description : str
        The kinds of covariate, and how their values go missing.

    See Also
    --------
    sample_world : Fifteen worlds with names.

    Examples
    --------
    >>> from misslogit import MissLogit, simulation
    >>> world = simulation.RandomWorld(3)
    >>> sample = world.sample(500, rng=0)
    >>> model = MissLogit.from_formula(world.formula, sample.data, auxiliary=world.auxiliary)
    >>> sample.data.shape[0], list(sample.truth.index) == model.exog_names
    (500, True)
    """

    formula: str
    auxiliary: list[str]
    description: str

    def __init__(
        self, seed: int, *, rows: object = None, clusters: int | None = None, cluster_size: int = 10
    ) -> None:
        rng = check_rng(check_count("seed", seed, 0))
        self._clusters = None if clusters is None else check_count("clusters", clusters, 2)
        self._size = 1 if clusters is None else check_count("cluster_size", cluster_size, 2, 1000)
        if rows is not None and clusters is not None:
            raise OptionError("Real rows have no clusters, so give either rows= or clusters=.")
        self._population, kinds = (
            self._invented(rng) if rows is None else _real(as_frame(rows, "rows"), rng)
        )
        names = [name for name in _NAMES if name in self._population]
        terms = _terms(self._population, names, rng)
        if rows is None:
            self._population["y"] = self._outcome(terms, rng)
        self.auxiliary = []
        if rng.random() < 0.4:  # the analyst's formula lacks something
            lacking = terms[-1] if rng.random() < 0.5 else str(rng.choice(names))
            self.auxiliary = [lacking] if lacking in names else []
            terms = [term for term in terms if lacking not in (term, *re.findall(r"\b\w\b", term))]
        self.formula = f"y ~ {' + '.join(terms)}"
        self._chances, cause = self._mechanism(names, rng)
        self.description = f"{', '.join(kinds)}; {', '.join(self._chances)} missing {cause}"

    def _noise(self, n: int, shared: float, rng: np.random.Generator) -> Array:
        between = np.repeat(rng.standard_normal(n // self._size), self._size)
        return np.sqrt(shared) * between + np.sqrt(1 - shared) * rng.standard_normal(n)

    def _invented(self, rng: np.random.Generator) -> tuple[pd.DataFrame, list[str]]:
        # With clusters there are as many more rows as the clusters need to be many.
        n = self._size * max(_POPULATION // self._size, 2000)
        frame, kinds = pd.DataFrame(index=range(n)), []
        for name in _NAMES[: rng.integers(3, 7)]:
            kinds.append(str(rng.choice([*_KINDS], p=[*_KINDS.values()])))
            latent = self._noise(n, rng.uniform(0, 0.9) * (self._size > 1), rng)
            if earlier := [_as_number(frame[k]) for k in frame]:
                spread = np.exp(0.3 * earlier[0] * (rng.random() < 0.25))
                explained = rng.uniform(0.05, 0.6)
                latent = (
                    np.sqrt(explained) * _relation(earlier, rng, 0.5)
                    + np.sqrt(1 - explained) * latent * spread
                )
            frame[name] = _shaped(latent, kinds[-1], rng)
        return frame, kinds

    def _outcome(self, terms: list[str], rng: np.random.Generator) -> Array:
        x = np.asarray(patsy.dmatrix(" + ".join(terms), self._population))[:, 1:]
        slopes = rng.normal(0, 0.5, x.shape[1]) * (rng.random(x.shape[1]) < 0.8) / x.std(axis=0)
        eta = x @ slopes
        eta = (eta - eta.mean()) / max(eta.std() / 1.6, 1) + rng.uniform(-2, 0.5)
        effects = self._noise(len(eta), 1.0, rng) * rng.uniform(0, 1.2) * (self._size > 1)
        return (rng.logistic(size=len(eta)) < eta + effects).astype(int)

    def _mechanism(
        self, names: list[str], rng: np.random.Generator
    ) -> tuple[dict[str, tuple[Array, float]], str]:
        """For each incomplete variable, each row's chance of a gap, and each cluster's."""
        order = [str(name) for name in rng.permutation(names)]
        order.sort(key=lambda name: name in self.auxiliary)
        count = rng.integers(1, min(len(names), 4))
        y, at_random = _scaled(self._population["y"].to_numpy(float)), rng.random() < 0.7
        known = [y, *(_as_number(self._population[name]) for name in order[count:])]
        whole = rng.choice([0.0, 0.5, 1.0]) * (self._size > 1)
        chances = {}
        for name in sorted(order[:count]):
            score = _relation(known, rng, 0.3) * rng.uniform(0.4, 1.1) * at_random
            share = rng.uniform(0.1, 0.5)
            by_row = chances_of_missing(score, share * (1 - whole)) if whole < 1 else 0 * score
            chances[name] = by_row, share * whole
        rows = "at random" if at_random else "completely at random"
        return chances, {0: rows, 0.5: f"{rows} and in whole clusters", 1: "in whole clusters"}[
            whole
        ]

    @cached_property
    def _truth(self) -> pd.Series:
        with warnings.catch_warnings(action="ignore", category=MissLogitWarning):
            return MissLogit.from_formula(self.formula, self._population, "cc").fit().params

    def sample(self, n: int | None = None, *, rng: Seed = None) -> WorldSample:
        """Draw rows, or clusters, from the population, and hide some of their values.

        Parameters
        ----------
        n : int, optional
            The number of rows, by default 1,000. With clusters, leave it out.
        rng : int or numpy.random.Generator, optional
            A seed, which makes the result reproducible.

        Returns
        -------
        WorldSample
            Its ``truth`` is the formula's fit to the whole population, which is the value that an
            analysis without gaps estimates, even if the formula is wrong.

        Examples
        --------
        >>> from misslogit import simulation
        >>> world = simulation.RandomWorld(0, clusters=20, cluster_size=5)
        >>> int(world.sample(rng=0).data["cluster"].nunique())
        20
        """
        if n is not None and self._clusters:
            raise OptionError("The clusters and their size set the number of rows, so leave out n.")
        generator, size = check_rng(rng), self._size
        count = self._clusters or check_count("n", 1000 if n is None else n, 2)
        units = generator.integers(len(self._population) // size, size=count)
        rows = (units[:, None] * size + np.arange(size)).ravel()
        complete = self._population.iloc[rows].reset_index(drop=True)
        if self._clusters:
            complete["cluster"] = np.repeat(np.arange(count), size)
        hidden = {
            name: complete[name].mask(
                (generator.random(len(rows)) < by_row[rows])
                | np.repeat(generator.random(count) < by_cluster, size)
            )
            for name, (by_row, by_cluster) in self._chances.items()
        }
        return WorldSample(self.formula, self._truth.copy(), complete.assign(**hidden), complete)

    def __repr__(self) -> str:
        return f"<RandomWorld {self.formula!r}: {self.description}>"


def _terms(frame: pd.DataFrame, names: list[str], rng: np.random.Generator) -> list[str]:
    """Main effects, and perhaps an interaction and a square."""
    terms, numbers = [*names], [name for name in names if frame[name].nunique() > 10]
    if rng.random() < 0.6:
        terms.append(":".join(sorted(rng.choice(names, 2, replace=False))))
    if numbers and rng.random() < 0.4:
        terms.append(f"I({rng.choice(numbers)} ** 2)")
    return terms


def _real(frame: pd.DataFrame, rng: np.random.Generator) -> tuple[pd.DataFrame, list[str]]:
    """A few mostly observed columns, which decide neither the outcome nor each other."""
    if "y" not in frame or frame["y"].nunique() != 2:
        raise DataError("rows needs a column 'y' with two values, which is the outcome.")
    chosen = frame[["y"]].dropna().apply(lambda y: pd.factorize(y, sort=True)[0])
    wanted, kinds = rng.integers(3, 6), list[str]()
    for label in rng.permutation(frame.columns.drop("y")):
        column = frame.loc[chosen.index, label].dropna()
        number = column.dtype.kind in "fiu" and column.nunique() > 4
        column = _scaled(column.astype(float)) if number else column.astype(str).astype("category")
        both = chosen.loc[pd.Series(column).index].assign(**{_NAMES[len(kinds)]: column})
        if len(column) >= 0.7 * len(chosen) and _is_ordinary(both):
            chosen = both
            kinds.append(str(label))
        if len(kinds) == wanted:
            break
    if len(kinds) < 3:
        raise DataError("rows needs three covariates that are mostly observed, with no rare level.")
    return chosen.reset_index(drop=True), kinds


def _is_ordinary(frame: pd.DataFrame) -> bool:
    """Whether no pair of categories has a rare cell, and no pair of columns is nearly one."""
    categories = ["y", *frame.select_dtypes("category")]
    for pair in itertools.combinations(categories, 2):
        cells = frame.groupby(list(pair), observed=False).size()
        if len(cells) > 12 or cells.min() < _COMMON * len(frame) / 4:
            return False
    correlations = np.corrcoef([_as_number(frame[name]) for name in frame]) - np.eye(frame.shape[1])
    return bool(np.abs(correlations).max() < 0.8 and frame.shape[1] == frame.nunique().gt(1).sum())
