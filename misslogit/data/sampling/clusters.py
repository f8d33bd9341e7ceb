"""Variables that belong to a cluster, such as a school's size, and not to its rows."""

from collections.abc import Sequence

import numpy as np

from misslogit.arrays import Array
from misslogit.data.sampling.rows import Sampling
from misslogit.rendering.notes import Note
from misslogit.rendering.text import listing

_EVIDENCE = 5.0  # disagreements that a variable of the rows would have shown


def _by_cluster(values: Array, clusters: Array) -> Array:
    """An observed value of each cluster, or NaN."""
    found, seen = np.full(clusters.max() + 1, np.nan), ~np.isnan(values)
    found[clusters[seen]] = values[seen]
    return found


def is_cluster_level(values: Array, sampling: Sampling) -> bool:
    """Whether the observed values agree within every cluster, and not by chance or as copies."""
    if sampling.clusters is None:
        return False
    values, clusters = values[sampling.firsts], sampling.clusters[sampling.firsts]
    seen, own = ~np.isnan(values), _by_cluster(values, clusters)
    if np.any(own[clusters[seen]] != values[seen]):
        return False
    shares = np.unique(values[seen], return_counts=True)[1] / seen.sum()
    return bool((seen.sum() - np.sum(~np.isnan(own))) * (1 - shares @ shares) >= _EVIDENCE)


def fill_from_clusters(names: Sequence[str], values: Array, sampling: Sampling) -> list[Note]:
    """Give a row, in place, the cluster-level values that other rows of its cluster have."""
    filled, clusters = [], sampling.clusters
    for name, column in zip(names, values.T, strict=True):
        gaps = np.isnan(column)
        if clusters is not None and gaps.any() and is_cluster_level(column, sampling):
            column[gaps] = _by_cluster(column, clusters)[clusters[gaps]]
            if count := int(np.sum(gaps & ~np.isnan(column))):
                filled.append(f"{name} in {count:,} row(s)")
    text = (
        "Missing values of variables that are constant within clusters were first taken from the "
        f"cluster's other rows: {listing(filled)}."
    )
    return [Note(text, "filled-from-cluster")] if filled else []
