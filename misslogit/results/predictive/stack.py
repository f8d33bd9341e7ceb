"""Results of a convex combination of models."""

from collections.abc import Mapping
from types import MappingProxyType
from typing import NoReturn

import numpy as np
import pandas as pd

from misslogit.arrays import Array
from misslogit.exceptions import OptionError
from misslogit.inference.specification import Fit
from misslogit.prediction.forecasts import Forecast, Mixture
from misslogit.rendering.summary import Summary, Table
from misslogit.rendering.text import Label, shorten
from misslogit.results.base import Results, present
from misslogit.results.remarks import independence_sentence
from misslogit.storage.records import record

_FOR_COEFFICIENTS = (
    "A stack is for prediction, and has no coefficients or standard errors for them. For those, "
    "use method='mice' or 'saem'."
)


class _NoCoefficients(OptionError, AttributeError):
    """An AttributeError too, so that ``hasattr(results, "params")`` is False."""


@record("stacked_results")
class StackedFit(Fit):
    candidates: dict[str, Fit]
    weights: Array
    scores: Array  # out-of-sample log loss and Brier score: each candidate's, then the stack's
    folds: int

    def approach(self, label: Label) -> str:
        return (
            f"The predictions of {len(self.candidates)} methods for missing values were averaged, "
            f"with weights chosen by {self.folds}-fold cross-validation."
        )

    def variance_sentence(self) -> str:
        return independence_sentence(self.variance)

    def forecast(self, lacking: Array | None) -> Forecast:
        return Mixture(
            tuple(fit.forecast(lacking) for fit in self.candidates.values()), self.weights
        )

    def link_errors(self, values: Array, clusters: Array) -> tuple[Array, None]:
        """As if the candidates' errors were perfectly correlated, and the weights known."""
        link, (total, errors) = self.spec.link, np.zeros((2, len(values)))
        for weight, fit in zip(self.weights, self.candidates.values(), strict=True):
            chance = fit.probabilities(values)
            total += weight * chance
            errors += (
                weight
                * link.pdf(link.linear_predictor(chance))
                * fit.link_errors(values, clusters)[0]
            )
        return errors / link.pdf(link.linear_predictor(total)), None


class StackedResults(Results, of=StackedFit):
    """The result of a stack of methods (``method="stack"``).

    It predicts, and has no coefficients. Asking it for ``params``, a test or an effect raises an
    error.

    See Also
    --------
    misslogit.StackedLogit : The model and its options.

    Examples
    --------
    >>> from misslogit import MissLogit, datasets
    >>> data = datasets.load_nhanes()
    >>> results = MissLogit.from_formula(
    ...     "diabetes ~ age + bmi", data, method="stack", candidates=["mean", "pbp"]
    ... ).fit(rng=0)
    >>> results.predict({"age": 62, "bmi": 31.5}).round(2)
    0    0.22
    dtype: float64
    """

    _fit: StackedFit
    _shows_terms = False

    @property
    def candidates(self) -> Mapping[str, Results]:
        """Each candidate's fit to all the rows."""
        return MappingProxyType({name: present(fit) for name, fit in self._fit.candidates.items()})

    @property
    def weights(self) -> pd.Series:
        """Each candidate's share in the predicted probability."""
        return pd.Series(self._fit.weights, list(self._fit.candidates), copy=True)

    def summary_frame(self) -> pd.DataFrame:
        """Give the weight and the cross-validated scores of each candidate.

        Returns
        -------
        DataFrame
            A row for each candidate and a last one for the stack, with the columns ``weight``,
            ``log_loss`` and ``brier``. Lower scores are better.

        Examples
        --------
        >>> from misslogit import MissLogit, datasets
        >>> data = datasets.load_nhanes()
        >>> results = MissLogit.from_formula(
        ...     "diabetes ~ age + bmi", data, method="stack", candidates=["mean", "pbp"]
        ... ).fit(rng=0)
        >>> results.summary_frame()[["log_loss", "brier"]].round(2)
                 log_loss  brier
        mean         0.38   0.12
        pbp          0.38   0.12
        (stack)      0.38   0.12
        """
        values = np.column_stack([[*self._fit.weights, 1.0], self._fit.scores])
        return pd.DataFrame(
            values, [*self._fit.candidates, "(stack)"], ["weight", "log_loss", "brier"]
        )

    @property
    def params(self) -> NoReturn:
        """Not defined: a stack has no β."""
        raise _NoCoefficients(_FOR_COEFFICIENTS)

    bse = tvalues = pvalues = conf_int = cov_params = params
    t_test = wald_test = wald_test_terms = compare_lr_test = get_margeff = params
    risks = effects = stepwise = params

    def summary(self) -> Summary:
        """Summarise the stack: the rows that it used, and each candidate's weight and scores.

        Returns
        -------
        Summary
            Print it, or let Jupyter display it.

        Examples
        --------
        >>> from misslogit import MissLogit, datasets
        >>> data = datasets.load_nhanes()
        >>> results = MissLogit.from_formula(
        ...     "diabetes ~ age + bmi", data, method="stack", candidates=["mean", "pbp"]
        ... ).fit(rng=0)
        >>> print(results.summary())
                                   Logit Regression Results
        ...
                                                      weight      log_loss       brier
        ...
        """
        cells = self.summary_frame().map("{:.4f}".format).rename(index=lambda n: shorten(n, 70))
        remarks = [
            _FOR_COEFFICIENTS,
            "The scores are out of sample. The stack's own is a little optimistic, because its "
            "weights were chosen on the same predictions.",
        ]
        right = [("Candidates:", str(len(self._fit.weights))), ("Folds:", str(self._fit.folds))]
        return self._summarise("Stack", [], right, [Table(cells)], remarks)
