"""A survey's design, by strata and units or by replicate weights."""

import itertools
from typing import Any, cast

import numpy as np
import pandas as pd

from misslogit.arrays import Array
from misslogit.data.options import check_between, check_choice, check_flag
from misslogit.data.reading.cells import plain
from misslogit.data.reading.frames import Columns
from misslogit.data.sampling.columns import has_label, read_amounts, read_codes, several_names
from misslogit.data.sampling.sampling import Sampling
from misslogit.exceptions import DataError, OptionError
from misslogit.numerics.variance.estimators import Linearised
from misslogit.numerics.variance.replicates import METHODS, Replicated, shared_units
from misslogit.rendering.notes import Note
from misslogit.rendering.text import listing
from misslogit.storage.records import fields_of, record

_MISFIT = 1.25  # times the standard errors. Calibration or a finite population seldom does so much
_LONELY = ("error", "centre", "center")


@record("survey", kw_only=True)
class Survey:
    """The design of a sample survey, for the option ``survey=`` of any model.

    Each of the first four arguments is a column's name, or an array as long as the data.

    Parameters
    ----------
    weights : str or array_like
        The sampling weights. A row with a weight of zero stays in the design, but is not fitted.
        Outside a model's ``subset`` a weight may be missing, as in a survey's subsample.
    strata : str, list of str or array_like, optional
        The stratum of each row. Several columns, as of pooled cycles, give their combinations.
    psu : str or array_like, optional
        The primary sampling units, which are taken as nested in the strata. By default each row is
        its own unit.
    fpc : str or array_like, optional
        The finite population correction: the number of units in the stratum's population, or the
        share of them that was sampled.
    lonely : {"error", "centre"}, default "error"
        What to do about a stratum with one unit. "centre" measures it from the overall mean, as R's
        ``survey.lonely.psu = "adjust"`` does.
    replicates : list of str or array_like, optional
        Columns of replicate weights, in place of ``strata``, ``psu`` and ``fpc``. Each is a whole
        weight, and not a factor on ``weights``.
    method : {"jk1", "jk2", "jkn", "brr", "fay", "bootstrap", "sdr"}, optional
        How the replicates were made, as the survey's documentation says. It has no default. "jk2"
        is the paired jackknife, with one replicate for each stratum.
    rho : float, optional
        For "fay", the factor on the weights of the half that is left out.
    scale : float or list of float, optional
        What multiplies the squared deviation of each replicate, or of all. The default is that of
        R's survey package. For "jkn" it is read from the weights, unless they were calibrated.
    mse : bool, default False
        Measure the replicates from the whole sample's estimate, and not from their own mean.

    Examples
    --------
    >>> from misslogit import MissLogit, Survey, datasets
    >>> data = datasets.load_cholesterol()
    >>> design = Survey(weights="weight", strata="stratum", psu="psu")
    >>> results = MissLogit.from_formula("high ~ age + sex", data, method="cc", survey=design).fit()
    >>> results.summary_frame(exponentiate=True)[["odds ratio", "ci_lower", "ci_upper"]].round(2)
                   odds ratio  ci_lower  ci_upper
    Intercept            0.01      0.00      0.01
    age[T.20-39]         9.78      4.86     19.68
    age[T.40-59]        24.83     11.63     52.99
    age[T.60+]          20.82      9.91     43.72
    sex[T.Female]        1.23      1.02      1.47
    """

    weights: object
    strata: object = None
    psu: object = None
    fpc: object = None
    lonely: str = "error"
    replicates: object = None
    method: str | None = None
    rho: float | None = None
    scale: object = None
    mse: bool = False

    def __post_init__(self) -> None:
        check_choice("lonely", self.lonely, _LONELY)
        own = ["method", "rho", "scale"] if self.replicates is None else ["strata", "psu", "fpc"]
        given = [name for name in own if getattr(self, name) is not None]
        if given := given + ["mse"] * (check_flag("mse", self.mse) and self.replicates is None):
            clash = "applies only with" if self.replicates is None else "cannot be combined with"
            raise OptionError(f"A survey's {given[0]}= {clash} replicates=.")
        if self.replicates is not None:
            check_choice("method", self.method, METHODS)
            if (self.method == "fay") != (self.rho is not None):
                raise OptionError("method='fay' needs rho=, and no other method takes it.")
            if self.rho:
                check_between("rho", self.rho)

    def __repr__(self) -> str:
        given = {
            k: v if isinstance(v, str | int | float) or several_names(v) else ...
            for k, v in fields_of(self).items()
            if v is not None and v is not False
        }
        return f"Survey({', '.join(f'{name}={value!r}' for name, value in given.items())})"


def replicate_columns(survey: Survey) -> list[object]:
    given: Any = survey.replicates
    if given is None or isinstance(given, str):
        return [given] * (given is not None)
    if isinstance(given, pd.DataFrame):
        return [given.iloc[:, j] for j in range(given.shape[1])]
    array = given if isinstance(given, np.ndarray) else np.array([*given], dtype=object)
    return [*array.T] if array.ndim == 2 else array.tolist()


def _replicate_scales(survey: Survey, factors: Array) -> Array:
    count = factors.shape[1]
    if survey.scale is not None:
        scales = pd.to_numeric(np.ravel(cast(Array, survey.scale)), errors="coerce").astype(float)
        if len(scales) not in (1, count) or not (np.all(scales >= 0) and scales.any()):
            raise OptionError(
                f"scale must be a positive number, or one for each of the {count} replicates."
            )
        return scales * np.ones(count)
    if survey.method == "jkn":  # the rest of the stratum is raised by n / (n − 1)
        raised = factors.max(axis=0)
        if np.any((raised <= 1) & (factors.min(axis=0) < 1)) or not np.all(
            np.min([np.abs(factors - own) for own in (0, 1, raised)], axis=0) < 1e-3
        ):
            raise OptionError(
                "These 'jkn' weights do not show the sizes of their strata. Pass the scale= "
                "that the survey's documentation gives. It is (n − 1) / n if a stratum of n units "
                "has n replicates. If each has only one, use method='jk2'."
            )
        moved = np.packbits(np.abs(factors - 1) > 1e-3, axis=0)
        _, strata, counts = np.unique(moved, axis=1, return_inverse=True, return_counts=True)
        if np.any((raised > 1 + 1e-3) & (counts[strata.ravel()] * (1 - 1 / raised) < 0.9)):
            raise OptionError(
                "These are not 'jkn' weights, which have a replicate for every unit of a stratum. "
                "If each stratum has one, use method='jk2'. Otherwise pass the scale= that the "
                "survey's documentation gives."
            )
        return 1 / raised
    own = {"jk1": count - 1, "jk2": count, "bootstrap": count / (count - 1), "sdr": 4}.get(
        str(survey.method)
    )
    return np.full(count, (own or 1 / (1 - (survey.rho or 0)) ** 2) / count)


def _read_replicates(survey: Survey, columns: Columns, weights: Array, inside: Array) -> Sampling:
    if len(given := replicate_columns(survey)) < 2:
        raise OptionError("replicates must name at least two columns of weights.")
    # Rows outside a domain still show how the replicates were made.
    known = inside | np.all([has_label(own, columns, "replicates") for own in given], axis=0)
    rows, factors = np.flatnonzero(known & (weights > 0)), np.ones((len(weights), len(given)))
    for column, own in zip(factors.T, given, strict=True):
        column[rows] = read_amounts(own, columns, "replicates", rows, signed=True) / weights[rows]
    if (
        inside[rows].any()
        and (empty := np.flatnonzero(~factors[rows[inside[rows]]].any(axis=0))).size
    ):
        name = repr(given[empty[0]]) if isinstance(given[empty[0]], str) else empty[0] + 1
        raise DataError(
            f"The replicate weight {name} is zero in every row that is analysed, so it gives no "
            "estimate. Check the file. A subgroup must have rows in several sampling units."
        )
    if (
        len(rows)
        and not 0.5 < (ratio := np.average(factors[rows].mean(axis=1), weights=weights[rows])) < 2
    ):
        raise DataError(
            f"The replicate weights are on average {ratio:.3g} times the weights. If they are "
            "factors, multiply each by the weights first."
        )
    variance = Replicated(
        factors, _replicate_scales(survey, factors), survey.mse, str(survey.method)
    )
    return Sampling(weights, 1.0, variance, shared_units(factors))


def replicate_notes(survey: Survey, sampling: Sampling) -> list[Note]:
    """Where the weights vary much more or less than their method has them do."""
    if not isinstance(sampling.variance, Replicated) or survey.scale is not None:
        return []
    ratio = np.sqrt(sampling.variance.lone_variance)
    text = (
        f"The replicate weights do not vary as those of method={survey.method!r} do, so the "
        f"standard errors may be about {ratio:.2g} times what they should be. Check method= and "
        "rho= against the survey's documentation, or pass the scale= that it gives."
    )
    return [] if 1 / _MISFIT < ratio < _MISFIT else [Note(text, "replicates-misfit")]


def read_survey(survey: Survey, columns: Columns, inside: Array) -> Sampling:
    """Of every supplied row. One outside the subset needs no weight, and without its place in the
    design it is left out of that too.
    """
    n, placed = len(inside), np.ones(len(inside), bool)
    for option in ("strata", "psu", "fpc"):
        if (given := getattr(survey, option)) is not None:
            placed &= inside | has_label(given, columns, option)
    weights, every = np.zeros(n), np.flatnonzero(placed)
    weighed = np.flatnonzero(inside | has_label(survey.weights, columns, "weights"))
    weights[weighed] = read_amounts(survey.weights, columns, "weights", weighed)
    if survey.replicates is not None:
        return _read_replicates(survey, columns, weights, inside)
    strata, labels = (
        (0 * every, ["the whole sample"])
        if survey.strata is None
        else read_codes(survey.strata, columns, "strata", every)
    )
    units = every if survey.psu is None else read_codes(survey.psu, columns, "psu", every)[0]
    _, first, units = np.unique(
        strata * (units.max() + 1) + units, return_index=True, return_inverse=True
    )
    sizes = np.bincount(strata[first])
    fractions = np.zeros(len(sizes))
    if survey.fpc is not None:
        given = read_amounts(survey.fpc, columns, "fpc", every)
        fractions[strata] = given
        if (uneven := ~np.isclose(fractions[strata], given)).any():
            raise DataError(
                "fpc must be the same within a stratum, but varies in "
                f"{plain(labels[strata[uneven][0]])!r}."
            )
        if given.max() > 1:
            if (small := fractions < sizes).any():
                raise DataError(
                    f"fpc gives stratum {plain(labels[small.argmax()])!r} fewer units than were "
                    "sampled. Give every stratum's number of units, or every stratum's share."
                )
            fractions = sizes / fractions
    lonely = (sizes == 1) & (fractions < 1)
    if len(first) < 2 or (lonely.any() and survey.lonely == "error"):
        raise DataError(
            f"Stratum {listing(repr(plain(k)) for k in itertools.compress(labels, sizes == 1))} "
            "has only one unit, so its variance cannot be estimated. Merge it with a similar "
            "stratum, or pass Survey(..., lonely='centre'). For a subgroup, pass the whole "
            "survey with subset=."
        )
    place = np.maximum(np.cumsum(placed) - 1, 0)  # the others borrow one, and are never taken
    variance = Linearised(units[place], strata[first], fractions)
    return Sampling(weights, 1.0, variance, units[place], strata[place])
