"""The columns of a fitted model: the design, then any missingness indicators."""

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

    def prior(self, lacking: Array, has_ridge: bool) -> Array | None:
        """The precision of each coefficient, from how many people lack each variable.

        An indicator's coefficient moves the risk of every new row that lacks its variable, yet only
        those people inform it. A ridge does not help, since it is per standard deviation. So each
        indicator has a prior that fades with their number. Without a ridge it vanishes at
        ``FEW_ROWS``, which leaves the ordinary estimate.
        """
        if not self.indicators:
            return None
        shares = 1 / np.maximum(lacking[list(self.indicators)], 1) - (
            0 if has_ridge else 1 / FEW_ROWS
        )
        return np.append(np.zeros(len(self.design.labels)), _ONE_ROW * np.maximum(shares, 0))

    def matrix(self, completed: Array, mask: Array) -> Array:
        """The columns for completed values, given where they were missing."""
        x = self.design.completed_matrix(completed)
        if not self.indicators:
            return x
        wider = np.empty((len(x), len(self.labels)), order="F")
        return np.concatenate([x, mask[:, self.indicators]], axis=1, out=wider)
