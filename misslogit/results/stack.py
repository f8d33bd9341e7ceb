"""Results of a convex combination of models."""

from collections.abc import Iterator, Mapping
from types import MappingProxyType
from typing import NoReturn

import numpy as np
import pandas as pd

from misslogit._records import Array, record
from misslogit.exceptions import OptionError
from misslogit.results.base import Results
from misslogit.results.summary import Summary, Table, shorten

_FOR_COEFFICIENTS = (
    "A stack is for prediction, and has no coefficients or standard errors for them. For those, "
    "use method='mice' or 'saem'."
)


class _NoCoefficients(OptionError, AttributeError):
    """An AttributeError too, so that ``hasattr(results, "params")`` is False."""


@record("stacked_results")
class StackedResults(Results):
    """The result of ``method="stack"``. It predicts, and has no coefficients."""

    _candidates: dict[str, Results]
    _weights: Array
    _scores: Array  # out-of-sample log loss and Brier score: each candidate's, then the stack's
    _folds: int

    @property
    def candidates(self) -> Mapping[str, Results]:
        """Each candidate's fit to all the rows."""
        return MappingProxyType(self._candidates)

    @property
    def weights(self) -> pd.Series:
        """Each candidate's share in the predicted probability."""
        return pd.Series(self._weights, list(self._candidates), copy=True)

    def summary_frame(self) -> pd.DataFrame:
        """The weights, and the out-of-sample scores of each candidate and of the stack."""
        values = np.column_stack([[*self._weights, 1.0], self._scores])
        return pd.DataFrame(values, [*self._candidates, "(stack)"], ["weight", "log_loss", "brier"])

    @property
    def params(self) -> NoReturn:
        """Not defined: a stack has no β."""
        raise _NoCoefficients(_FOR_COEFFICIENTS)

    bse = tvalues = pvalues = conf_int = cov_params = params
    t_test = wald_test = wald_test_terms = compare_lr_test = get_margeff = params

    def _weighted(self) -> Iterator[tuple[float, Results]]:
        return zip(self._weights, self._candidates.values(), strict=True)

    def _probabilities(self, values: Array) -> Array:
        parts = [weight * fit._probabilities(values) for weight, fit in self._weighted()]
        return np.minimum(np.sum(parts, axis=0), 1.0)

    def _link_errors(self, values: Array) -> tuple[Array, None]:
        """As if the candidates' errors were perfectly correlated, and the weights known."""
        link, (total, errors) = self._link, np.zeros((2, len(values)))
        for weight, fit in self._weighted():
            chance = fit._probabilities(values)
            total += weight * chance
            errors += weight * link.pdf(link.linear_predictor(chance)) * fit._link_errors(values)[0]
        return errors / link.pdf(link.linear_predictor(total)), None

    def summary(self) -> Summary:
        """The weights and each candidate's score."""
        cells = self.summary_frame().map("{:.4f}".format).rename(index=lambda n: shorten(n, 70))
        remarks = [
            _FOR_COEFFICIENTS,
            "The scores are out of sample. The stack's own is a little optimistic, because its "
            "weights were chosen on the same predictions.",
        ]
        right = [("Candidates:", str(len(self._weights))), ("Folds:", str(self._folds))]
        return self._summarise("Stack", [], right, [Table(cells)], remarks)
