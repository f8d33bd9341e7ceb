"""The options of ``fit``, checked once and passed down together."""

import dataclasses
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd

from misslogit.arrays import Array
from misslogit.data.dataset import Dataset
from misslogit.data.options import (
    Seed,
    check_between,
    check_choice,
    check_count,
    check_flag,
    check_rng,
)
from misslogit.exceptions import OptionError
from misslogit.numerics.variance.estimators import (
    FEW_CLUSTERS,
    MODEL_BASED,
    Clustered,
    Robust,
    Variance,
)
from misslogit.runtime.progress import check_progress


@dataclass(frozen=True)
class Control:
    rng: np.random.Generator
    n_jobs: int | None = None
    progress: bool | str = False
    maxiter: int | None = None
    tol: float | None = None
    variance: Variance = MODEL_BASED
    rough: bool = False  # the fit only feeds another, so SAEM runs briefly, or gives way to EM
    seeds: Sequence[int] = ()  # of an earlier fit's chains, to repeat its random numbers
    watched: Sequence[int] = ()  # categories whose odds the chains are to keep
    # In a resample of clusters, whose own would be wrong: the covariance and the rows to select by.
    yardstick: tuple[pd.DataFrame, int] | None = None

    @classmethod
    def checked(
        cls,
        rng: Seed,
        n_jobs: int | None,
        progress: bool | str,
        maxiter: int | None = None,
        tol: float | None = None,
        variance: Variance = MODEL_BASED,
    ) -> "Control":
        if n_jobs is not None and (not isinstance(n_jobs, Integral) or n_jobs == 0):
            raise OptionError(f"n_jobs must be None or a non-zero integer, not {n_jobs!r}.")
        return cls(
            check_rng(rng),
            None if n_jobs is None else int(n_jobs),
            check_progress(progress),
            None if maxiter is None else check_count("maxiter", maxiter),
            None if tol is None else check_between("tol", tol, 0, np.inf),
            variance,
        )

    def take(self, rows: Array) -> "Control":
        """The same options for some of the rows."""
        return dataclasses.replace(self, variance=self.variance.take(rows))


def read_variance(cov_type: str, cov_kwds: Any, data: Dataset, used: Array) -> Variance:
    """The covariance that statsmodels' ``cov_type`` and ``cov_kwds`` ask for."""
    check_choice("cov_type", cov_type, ("nonrobust", "HC0", "cluster"))
    if (grouping := data.sampling.grouping) and (cov_type != "nonrobust" or cov_kwds):
        raise OptionError(
            f"cov_type={cov_type!r} cannot be combined with {grouping.term}, whose standard errors "
            "come from its likelihood."
        )
    if (own := data.sampling.variance).is_robust or grouping:
        if cov_type not in ("nonrobust", own.name) or cov_kwds:
            raise OptionError(
                f"cov_type={cov_type!r} cannot be combined with "
                f"{'survey' if own.is_survey else 'groups'}=, which sets the covariance already."
            )
        return own.take(used)
    if cov_type != "cluster":
        if cov_kwds:
            raise OptionError("cov_kwds applies only with cov_type='cluster'.")
        return Robust() if cov_type == "HC0" else MODEL_BASED
    given = set(cov_kwds) if isinstance(cov_kwds, Mapping) else set()
    if not {"groups"} <= given <= {"groups", "use_correction"}:
        raise OptionError(
            "cov_type='cluster' needs cov_kwds={'groups': one label for each row}, and takes no "
            "other key but 'use_correction'."
        )
    correction = check_flag("use_correction", cov_kwds.get("use_correction", True))
    groups = data.read_groups(cov_kwds["groups"], used)
    return Clustered(groups, correction, jackknife_below=FEW_CLUSTERS, student_below=FEW_CLUSTERS)
