"""Results of a fit to data that were filled with constants."""

import dataclasses
import itertools
from functools import cached_property

import numpy as np
import pandas as pd

from misslogit.arrays import Array
from misslogit.data.encoding import Encoder, LinearFill, level_counts
from misslogit.prediction.forecasts import Guess, Linear
from misslogit.rendering.text import Label
from misslogit.results.coefficient_fit import Description
from misslogit.results.single import SingleFit, SingleFitResults
from misslogit.storage.records import record

# The rows that must lack a variable before a fallback trusts its constant alone. With fewer, it
# moves smoothly toward the guess that a complete variable gets.
_LEARNT_ROWS = 50


def fill_constants(values: Array, fills: Array) -> Array:
    return np.where(np.isnan(values), fills, values)


@record("mean_impute_results")
class MeanImputeFit(SingleFit):
    fills: Array
    rule: str  # "mean", "median" or "constant"
    guessed: Array | None = None  # as ``Guess.complete``, if this is a fallback or a base

    def guessing(self) -> "MeanImputeFit":
        lacking = self.data.counts @ self.data.mask
        shares = np.maximum(1 - lacking / _LEARNT_ROWS, 0) ** 2
        if self.rule == "constant":  # then an indicator has made up for the constant already
            shares[list(self.spec.regressors.indicators)] = 0.0
        return dataclasses.replace(self, guessed=shares)

    @cached_property
    def _shares(self) -> Array:
        """A fallback in a file before version 4 guesses only the complete variables."""
        return ~self.data.incomplete if self.guessed is None else self.guessed

    @cached_property
    def _guess(self) -> Guess:
        data = self.data
        encoder = Encoder.learn(level_counts(data.variables), data.values)
        fill = LinearFill.learn(encoder, fill_constants(data.values, self.fills))
        return Guess(fill, self._shares, data.design.limits)

    def forecast(self, lacking: Array | None) -> Linear:
        """It can fill by regression the variables that training never lacked, or seldom.

        The fit has learnt little of their absence, so this is what PbP gives a fallback.
        """
        if lacking is not None and not np.any(lacking & (self._shares > 0)):
            return self.linear
        return dataclasses.replace(self.linear, guess=self._guess, guesses=self.guessed is not None)

    def approach(self, label: Label) -> str:
        filler = "a constant" if self.rule == "constant" else f"the {self.rule}"
        kinds = {
            v.categorical for v in itertools.compress(self.data.variables, self.data.incomplete)
        }
        fills = [f"numbers were replaced by {filler}"] * (False in kinds)
        fills += ["categories were replaced by one level"] * (True in kinds)
        return (
            f"Missing {' and missing '.join(fills)}{self.spec.regressors.clause}. This biases the "
            "coefficients, and the standard errors ignore it."
        )

    def description(self) -> Description:
        remark = (
            "Constant imputation gives biased coefficients, and these standard errors treat "
            "the filled values as observed. For inference use method='mice' or 'saem'."
        )
        suffix = " + indicators" if self.spec.regressors.indicators else ""
        return self.described_as(f"{self.rule.capitalize()} imputation{suffix}", remark)


class MeanImputeResults(SingleFitResults, of=MeanImputeFit):
    """The result of a fit after imputation by a constant (``method="mean"``).

    See Also
    --------
    misslogit.MeanImputeLogit : The model and its options.

    Examples
    --------
    >>> from misslogit import MissLogit, datasets
    >>> data = datasets.load_nhanes()
    >>> results = MissLogit.from_formula("diabetes ~ bmi + cholesterol", data, method="mean").fit()
    >>> results.fill_values.round(1)
    bmi             29.8
    cholesterol    188.0
    dtype: float64
    """

    _fit: MeanImputeFit

    @property
    def fill_values(self) -> pd.Series:
        """The value that replaces each variable where it is missing."""
        pairs = zip(self._fit.data.variables, self._fit.fills.tolist(), strict=True)
        return pd.Series({v.name: v.levels[int(x)] if v.categorical else x for v, x in pairs})
