"""What a fit with a random intercept found of its clusters."""

from collections.abc import Iterable
from functools import cached_property

import numpy as np
import pandas as pd
from scipy import special

from misslogit.arrays import Array
from misslogit.data.formula.grouping import Grouping
from misslogit.inference.coefficients import Coefficients
from misslogit.inference.rules import Quantities
from misslogit.outcome.links import Link
from misslogit.outcome.model import OutcomeModel
from misslogit.outcome.random_intercept import RandomIntercept
from misslogit.outcome.spread import Spread
from misslogit.prediction.clusters import ClusterEffects


def variance_components(
    spread: Spread, fits: Coefficients, link: Link, alpha: float
) -> pd.DataFrame:
    """All three are functions of the sd, so they share its interval."""
    logs, variances = spread.stabilised()
    pooled = fits.rule.estimates(
        pd.RangeIndex(1), Quantities(logs[:, None], variances[:, None, None])
    )
    sd = spread.restored(np.append(pooled.values, pooled.conf_int(alpha).clip(upper=50)))
    rows = {"sd": sd, "icc": sd**2 / (sd**2 + link.variance)}
    if link.gives_odds_ratios:  # between two clusters taken at random (Larsen and others, 2000)
        rows["median odds ratio"] = np.exp(np.minimum(np.sqrt(2) * special.ndtri(0.75) * sd, 700))
    return pd.DataFrame(rows, ["estimate", "ci_lower", "ci_upper"]).T


class Intercepts:
    """Each cluster's posterior mode and its variance, in each of some fits."""

    def __init__(
        self,
        grouping: Grouping,
        spread: Spread,
        fits: Coefficients,
        rows: Iterable[tuple[OutcomeModel, Array]],
    ) -> None:
        self._grouping, self._spread, self._fits = grouping, spread, fits
        shape = len(spread.sds), len(grouping.keys)
        self._modes, self._variances = np.full((2, *shape), np.nan)
        self._slopes = np.zeros((*shape, spread.covs.shape[1]))  # of a mode, in β and the sd
        for k, (model, x) in enumerate(rows):
            assert isinstance(model, RandomIntercept)
            sd, seen = spread.sds[k], model.groups.labels
            eta = x @ np.nan_to_num(fits.all_params[k]) + model.offset
            u, _, precisions, curvatures = model.posterior(eta, sd)
            self._modes[k, seen], self._variances[k, seen] = sd * u, sd**2 / precisions
            by_beta = -(sd**2) * model.groups.sums(x * curvatures[:, None])
            self._slopes[k, seen] = np.column_stack([by_beta, 2 * u]) / precisions[:, None]

    @cached_property
    def effects(self) -> ClusterEffects:
        return ClusterEffects(
            self._grouping.name, self._grouping.keys, self._spread.sds, self._modes
        )

    def table(self, alpha: float) -> pd.DataFrame:
        """The variance between any imputations is added to that within them."""
        seen = ~np.isnan(self._modes).all(axis=0)
        modes, m = self._modes[:, seen], len(self._modes)
        between = np.nanvar(modes, axis=0) * (m + 1) / max(m - 1, 1)
        errors = np.sqrt(np.nanmean(self._variances[:, seen], axis=0) + between)
        centres, margins = np.nanmean(modes, axis=0), special.ndtri(1 - alpha / 2) * errors
        table = pd.DataFrame(
            np.column_stack([centres, errors, centres - margins, centres + margins]),
            pd.Index(self._grouping.labels)[seen],
            ["estimate", "std err", "ci_lower", "ci_upper"],
        )
        try:
            return table.sort_index()
        except TypeError:  # labels of mixed types
            return table

    def variances(self, k: int, gradient: Array, clusters: Array) -> Array:
        """``Coefficients.variances`` of predictions, from the slopes of ``ClusterEffects.risks``.

        A known cluster's effect is uncertain itself, and moves with β (Booth and Hobert, 1998).
        """
        own = np.where(clusters >= 0, self._variances[k, clusters], np.nan)
        seen, last = ~np.isnan(own), gradient[:, -1]
        whole = gradient.copy()
        whole[seen, -1] = 0.0
        whole[seen] += last[seen, None] * self._slopes[k, clusters[seen]]
        return self._fits.variances(k, whole) + last**2 * np.nan_to_num(own)
