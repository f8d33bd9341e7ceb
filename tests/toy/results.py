"""Results of a fit to data that were filled with a quantile."""

import numpy as np

from misslogit.results.single import SingleFit
from misslogit.storage.records import record


@record("quantile_results")
class QuantileFit(SingleFit):
    fills: np.ndarray

    def description(self):
        return self.described_as("Quantile imputation", "This is a toy.")
