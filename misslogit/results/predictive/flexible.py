"""Results of the stack's non-linear candidates."""

from typing import NoReturn

import numpy as np

from misslogit.arrays import Array
from misslogit.exceptions import OptionError
from misslogit.inference.specification import Fit
from misslogit.numerics.linear import row_variances
from misslogit.prediction.flexible import Flexible
from misslogit.rendering.summary import Summary
from misslogit.results.base import Results
from misslogit.storage.records import record


@record("flexible_results")
class FlexibleFit(Fit):
    model: Flexible
    cov: Array  # of the additive part

    def link_errors(self, values: Array, clusters: Array) -> tuple[Array, None]:
        """Those of the additive part, which takes the trees as known."""
        return np.sqrt(row_variances(self.model.columns(values)[0], self.cov)), None

    def forecast(self, lacking: Array | None) -> Flexible:
        return self.model

    @property
    def whole_recipe(self) -> NoReturn:
        raise OptionError("This candidate exists only within its stack, so validate the stack.")


class FlexibleResults(Results, of=FlexibleFit):
    """A candidate of the stack. It predicts, and has no coefficients to report."""

    _fit: FlexibleFit
    _shows_terms = False

    def summary(self) -> Summary:
        """Its size."""
        model = self._fit.model
        trees = 0 if model.trees is None else len(model.trees.roots)
        right = [("Curves:", str(len(model.columns.ranks))), ("Trees:", str(trees))]
        remarks = ["This is a candidate of a stack, and is for prediction only."]
        return self._summarise(
            "Boosted trees" if trees else "Additive splines", [], right, [], remarks
        )
