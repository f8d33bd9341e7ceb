"""One chain's completed rows, with all that the steps read from them."""

from typing import cast

import numpy as np

from misslogit.arrays import Array
from misslogit.imputation.compatible.analysis_model import AnalysisModel
from misslogit.imputation.compatible.basis import Completed
from misslogit.imputation.compatible.predictors import StudyPredictors
from misslogit.runtime.blocks import TALL, spans


class State(Completed):
    """``values`` has the outcome as its last column, and ``x`` is the analysis model's columns."""

    def __init__(
        self, layout: StudyPredictors, model: AnalysisModel, values: Array, mask: Array
    ) -> None:
        # The predictors take most of a tall fit's memory, and three digits are enough.
        kind = np.float16 if len(values) >= TALL else np.float32
        spare = len(layout.roles) - layout.basis.marker - 1
        super().__init__(layout.basis, values, mask, spare, kind)
        self.layout, self.model = layout, model
        self.y, self.sign = values[:, -1], (2 * values[:, -1] - 1).astype(np.float32)
        self.predictors[layout.y] = self.y - layout.event_rate
        self.predictors[layout.survey] = layout.survey_columns
        self._average(np.arange(len(layout.averaged)))
        self.x = np.empty((len(model.precision), len(values)), np.float32)
        self.x[len(model.scales)] = 1
        self.x[len(model.scales) + 1 :] = mask.T[list(model.indicators)]
        for span in spans(len(values), 2 * len(self.x)):
            self._compute(np.arange(len(model.design.terms)), np.arange(span.start, span.stop))
        self.scored: Array = self.x
        self.others: Array | None = None

    def condition(self, beta: Array, rng: np.random.Generator) -> None:
        """Bring those last two up to date, as ``AnalysisModel.given_others`` describes them."""
        self.scored, self.others = self.model.given_others(beta, self.x, self.y, rng)

    def _average(self, chosen: Array) -> None:
        layout = self.layout
        for k in chosen:
            sums = np.bincount(cast(Array, layout.clusters), self.predictors[layout.averaged[k]])
            means = sums * layout.shrinking * layout.mean_scales[k]
            self.predictors[layout.means[k]] = means[layout.clusters]

    def _compute(self, terms: Array, rows: Array) -> None:
        own = self.model.columns_of(terms)
        x = self.model.standardised(self.columns(terms, rows), own)
        for place, column in zip(own, x, strict=True):
            self.x[place][rows] = column

    def set(self, j: int, rows: Array, values: Array) -> None:
        layout = self.layout
        if j == layout.outcome:
            self.y[rows], self.sign[rows] = values, 2 * values - 1
            self.predictors[layout.y][rows] = values - layout.event_rate
        else:
            super().set(j, rows, values)
            if len(terms := self.model.terms_with[j]):
                self._compute(terms, rows)
        if len(layout.averaged):
            self._average(np.flatnonzero(layout.sources[layout.averaged, j]))

    def multiply(self) -> None:
        """Write the products, which only the outcome's law uses."""
        for place, (first, second) in zip(self.layout.products, self.layout.pairs, strict=True):
            np.multiply(self.predictors[first], self.predictors[second], out=self.predictors[place])
