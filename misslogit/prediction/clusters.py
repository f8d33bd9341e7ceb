"""What a random intercept does to a prediction."""

import numpy as np

from misslogit.arrays import Array
from misslogit.outcome.links import Link
from misslogit.storage.records import record


@record("cluster_effects")
class ClusterEffects:
    """A row of a known cluster gets its effect, and any other is averaged over the clusters."""

    column: str
    keys: tuple[str, ...]
    sds: Array  # of each fit
    effects: Array  # fits × clusters, and NaN for one that had no row in the fit

    def risks(self, link: Link, fits: slice, eta: Array, clusters: Array) -> Array:
        """3 × fits × rows: the risk, its slope in η, and that in the effect, or else in the sd."""
        effects = np.where(clusters >= 0, self.effects[fits][:, clusters], np.nan)
        sds = np.where(np.isnan(effects), self.sds[fits, None], 0.0)
        eta, found = eta + np.nan_to_num(effects), np.full((3, *eta.shape), np.nan)
        known = np.isfinite(eta)
        logs, first, second = link.log_integral(eta[known], sds[known] ** 2, derivatives=True)[:3]
        last = np.where(np.isnan(effects[known]), sds[known] * (second + first**2), first)
        found[:, known] = np.exp(logs) * [np.ones(len(logs)), first, last]
        return found
