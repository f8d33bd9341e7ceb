"""Imputation by a quantile."""

import numpy as np

from misslogit import MissLogit
from misslogit.data.options import check_between
from misslogit.inference.analysis import fit_rows
from misslogit.inference.found import Completion
from misslogit.models.options import Options
from misslogit.storage.records import record
from tests.toy.results import QuantileFit


@record("quantile_options", kw_only=True)
class QuantileOptions(Options):
    name = "quantile"

    share: float = 0.5

    def checked(self):
        return super().checked() | {"share": check_between("share", self.share)}

    def fit(self, spec, control):
        data = spec.data
        fills = np.nanquantile(data.values, self.share, axis=0, method="lower")
        rows = Completion(np.where(data.mask, fills, data.values), data.mask, data.weights)
        glm = fit_rows(spec, rows, control, self.penalty)
        return QuantileFit.of(spec, glm, control, (), fills=fills)


class QuantileLogit(MissLogit, options=QuantileOptions):
    """Replace each missing value by a quantile, then fit once."""
