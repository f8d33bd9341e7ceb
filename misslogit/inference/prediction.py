"""Predicted probabilities with confidence intervals."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from misslogit.arrays import Array
from misslogit.inference.estimates import critical_value
from misslogit.outcome.links import Link


@dataclass(frozen=True, eq=False, repr=False)
class Prediction:
    """Predicted probabilities with their uncertainty, from a result's ``get_prediction``.

    Examples
    --------
    >>> from misslogit import MissLogit, datasets
    >>> data = datasets.load_nhanes()
    >>> results = MissLogit.from_formula("diabetes ~ age + bmi", data, method="em").fit()
    >>> prediction = results.get_prediction({"age": [40, 60], "bmi": [25, None]})
    >>> prediction.summary_frame().round(3)
       predicted     se  ci_lower  ci_upper
    0      0.046  0.004     0.039     0.054
    1      0.193  0.006     0.181     0.205
    """

    _index: pd.Index
    _link: Link
    _probabilities: Array
    _link_errors: Array
    _df: Array | None

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """Give each probability with its standard error and confidence interval.

        Parameters
        ----------
        alpha : float, default 0.05
            One minus the confidence level, so that 0.05 gives 95% intervals.

        Returns
        -------
        DataFrame
            The columns ``predicted``, ``se``, ``ci_lower`` and ``ci_upper``, on the index of the
            rows. The interval is built on the scale of the link, so it stays between 0 and 1.

        Examples
        --------
        >>> from misslogit import MissLogit, datasets
        >>> data = datasets.load_nhanes()
        >>> results = MissLogit.from_formula("diabetes ~ age + bmi", data, method="em").fit()
        >>> results.get_prediction({"age": 62, "bmi": 31.5}).summary_frame(alpha=0.1).round(3)
           predicted     se  ci_lower  ci_upper
        0      0.219  0.007     0.208     0.231
        """
        eta = self._link.linear_predictor(self._probabilities)
        margin = critical_value(alpha, self._df) * self._link_errors
        with np.errstate(invalid="ignore"):
            columns = {
                "predicted": self._probabilities,
                "se": self._link.pdf(eta) * self._link_errors,
                "ci_lower": np.minimum(self._link.cdf(eta - margin), self._probabilities),
                "ci_upper": np.maximum(self._link.cdf(eta + margin), self._probabilities),
            }
        return pd.DataFrame(columns, index=self._index, copy=True)

    def __repr__(self) -> str:
        return repr(self.summary_frame())
