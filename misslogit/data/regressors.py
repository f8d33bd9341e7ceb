"""The columns of a fitted model: the design, then any missingness indicators."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from misslogit.arrays import Array
from misslogit.data.dataset import Dataset
from misslogit.data.formula.design import Design

FEW_ROWS = 10  # the least for a coefficient of their own, by the usual rule of thumb
# The precision for one row. Two rows then move the log odds by 0.1 at most, and twenty get a prior
# sd of 0.7, which is a usual size of such a coefficient.
_ONE_ROW = 40.0


def indicator_precisions(data: Dataset, variables: Sequence[int], has_ridge: bool) -> Array:
    """A prior for the indicators of some variables, which fades with the people who lack each.

    An indicator moves the risk of every new row that lacks its variable, yet only those people
    inform it. A ridge does not help, since it is per standard deviation. Without a ridge the prior
    vanishes at ``FEW_ROWS``, which leaves the ordinary estimate. Indicators of the same rows share
    one prior, and a survey's heavy rows count no more than others.
    """
    mask = data.mask.T[list(variables)].astype(float)
    together = (mask * data.counts) @ mask.T
    lacking = np.maximum(np.diag(together), 1)
    alike = np.sum(together**2 / np.outer(lacking, lacking), axis=1)
    fading = np.maximum(1 / lacking - (0 if has_ridge else 1 / FEW_ROWS), 0)
    return _ONE_ROW * fading * alike * (mask @ data.weights) / lacking


@dataclass(frozen=True, eq=False)
class Regressors:
    design: Design
    indicators: tuple[int, ...]  # variables

    @classmethod
    def of(cls, data: Dataset, indicators: bool) -> "Regressors":
        flagged = np.flatnonzero(data.incomplete & data.modelled).tolist() if indicators else []
        return cls(data.design, tuple(flagged))

    @cached_property
    def _indicator_names(self) -> list[str]:
        return [f"missing({self.design.variables[j].name})" for j in self.indicators]

    @cached_property
    def labels(self) -> pd.Index:
        return pd.Index([*self.design.labels, *self._indicator_names])

    @cached_property
    def term_columns(self) -> dict[str, slice]:
        terms = {t.name: s for t, s in zip(self.design.terms, self.design.slices, strict=True)}
        extra = enumerate(self._indicator_names, len(self.design.labels))
        return terms | {name: slice(j, j + 1) for j, name in extra}

    @property
    def clause(self) -> str:
        """For a sentence on how missing values were handled."""
        return ", with an indicator of each variable's missingness in the model" * bool(
            self.indicators
        )

    def prior(
        self, data: Dataset, has_ridge: bool, typical: Array | None, x: Array
    ) -> Array | None:
        """Rows that each stand for a prior of N(0, 1) on a combination of the coefficients.

        Each is on what lacking a variable does to the log odds. If ``x`` was filled with odd
        constants, its indicator must first make up for the distance to the ``typical`` values.
        """
        if not self.indicators:
            return None
        rows = np.eye(len(self.labels))[len(self.design.labels) :]
        if typical is not None:
            for row, j in zip(rows, self.indicators, strict=True):
                lacking, columns = data.mask[:, j], np.flatnonzero(self.design.column_uses[:, j])
                usual = np.where(data.mask[lacking], typical, data.values[lacking])
                distances = x[lacking][:, columns] - self.design.matrix(usual)[:, columns]
                row[columns] = np.nan_to_num(distances.mean(axis=0))
        return rows * np.sqrt(indicator_precisions(data, self.indicators, has_ridge))[:, None]

    def matrix(self, completed: Array, mask: Array) -> Array:
        """The columns for completed values, given where they were missing."""
        x = self.design.completed_matrix(completed)
        if not self.indicators:
            return x
        wider = np.empty((len(x), len(self.labels)), order="F")
        return np.concatenate([x, mask[:, self.indicators]], axis=1, out=wider)
