"""The imputers by name, with all that other code needs to know of each."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from misslogit.imputation.chained.base import ROWS_PER_PREDICTOR, Equation
from misslogit.imputation.chained.forest import fit_forest
from misslogit.imputation.chained.logistic import fit_logistic
from misslogit.imputation.chained.matching import fit_matching
from misslogit.imputation.chained.normal import fit_normal

COMPATIBLE = "compatible"
EXTERNAL = "external"  # for imputations that were made elsewhere

_LOGISTIC_WORK = 4e7  # rows × levels × predictors², the cost of one step
_LOGISTIC_PREDICTORS = 25  # allowed whatever they cost


def _by_rows(rows: int, levels: int) -> float:
    return rows / ROWS_PER_PREDICTOR


def _by_rows_and_work(rows: int, levels: int) -> float:
    affordable = max(np.sqrt(_LOGISTIC_WORK / (rows * levels)), _LOGISTIC_PREDICTORS)
    return min(_by_rows(rows, levels), affordable)


@dataclass(frozen=True, kw_only=True)
class Imputer:
    words: str  # for a paper's methods
    for_numbers: Equation | None = None
    for_categories: Equation | None = None
    copies_donors: bool = False  # a few observed values are all that a row can get
    is_continuous: bool = False  # its draws may be any number, even one that was never observed
    overfits: bool = False  # its predictions for the training rows are too good to build on
    # The number of predictor columns that it can bear, from those of observed rows and of levels.
    budget: Callable[[int, int], float] = _by_rows

    def equation(self, categorical: bool) -> Equation | None:
        return self.for_categories if categorical else self.for_numbers


IMPUTERS = {
    COMPATIBLE: Imputer(
        words="a semiparametric model for each variable that is compatible with the analysis model "
        "(Chen, 2004; Bartlett and others, 2015)"
    ),
    EXTERNAL: Imputer(words="other software"),
    "pmm": Imputer(words="predictive mean matching", for_numbers=fit_matching, copies_donors=True),
    "norm": Imputer(words="Bayesian linear regression", for_numbers=fit_normal, is_continuous=True),
    "logistic": Imputer(
        words="logistic or multinomial regression",
        for_categories=fit_logistic,
        budget=_by_rows_and_work,
    ),
    "rf": Imputer(
        words="random forests",
        for_numbers=fit_forest,
        for_categories=fit_forest,
        copies_donors=True,
        overfits=True,
        budget=lambda rows, levels: np.inf,
    ),
}


def choices(categorical: bool) -> list[str]:
    """The names of the chained equations for a kind of variable."""
    return [name for name, imputer in IMPUTERS.items() if imputer.equation(categorical)]


def chained(name: str, categorical: bool) -> str:
    """The imputer itself if it has an equation for such a variable, and otherwise the usual one."""
    return name if IMPUTERS[name].equation(categorical) else "logistic" if categorical else "pmm"
