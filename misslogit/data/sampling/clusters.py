"""Variables that belong to a cluster, such as a school's size, and not to its rows."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from scipy import stats

from misslogit.arrays import Array
from misslogit.data.sampling.sampling import Sampling
from misslogit.rendering.notes import Note
from misslogit.rendering.text import listing

_EVIDENCE = 5.0  # disagreements, or second values, that a variable of the rows would have shown
_FIXED = 0.9  # of the clusters, that must have a value on the same row. Pairs have 0.5 by chance
_TYPOS = 0.02  # of those disagreements, up to which they are taken as errors. One always is


def _usual(values: Array, clusters: Array) -> Array:
    """The commonest observed value of each cluster, or NaN."""
    found, seen = np.full(clusters.max() + 1, np.nan), ~np.isnan(values)
    distinct, codes = np.unique(values[seen], return_inverse=True)
    pairs, counts = np.unique(clusters[seen] * len(distinct) + codes, return_counts=True)
    cluster, code = np.divmod(pairs[np.argsort(counts, kind="stable")], len(distinct))
    found[cluster] = distinct[code]
    return found


def _disagreements(values: Array, clusters: Array) -> tuple[int, float]:
    """The rows that differ from their cluster's usual value, and about how many would by chance."""
    seen, usual = ~np.isnan(values), _usual(values, clusters)
    shares = np.unique(values[seen], return_counts=True)[1] / seen.sum()
    chance = (seen.sum() - np.sum(~np.isnan(usual))) * (1 - shares.max())
    return int(np.sum(usual[clusters[seen]] != values[seen])), chance


def is_cluster_level(values: Array, sampling: Sampling) -> bool:
    """Whether the observed values agree within clusters, but for typos, and not by chance."""
    if sampling.clusters is None:
        return False
    found, chance = _disagreements(values[sampling.firsts], sampling.clusters[sampling.firsts])
    return chance >= _EVIDENCE * (1 + min(found, 3)) and found <= max(_TYPOS * chance, 1)


def _is_on_fixed_row(j: int, values: Array, sampling: Sampling) -> bool:
    """Whether the rows with variable j have one place in their clusters, or are one visit."""
    values, clusters = values[sampling.firsts], np.asarray(sampling.clusters)[sampling.firsts]
    seen, values = ~np.isnan(values[:, j]), values[:, ~np.isnan(values).any(axis=0)]
    rows = pd.Series(clusters).groupby(clusters)
    for place in (rows.cumcount().to_numpy(), rows.cumcount(ascending=False).to_numpy(), *values.T):
        usual = place == stats.mode(place[seen]).mode
        agreeing = np.bincount(clusters, usual != seen)[clusters[seen]] == 0
        if agreeing[rows.size().to_numpy()[clusters[seen]] > 1].mean() >= _FIXED:
            return True
    return False


def _is_typed_once(j: int, values: Array, y: Array, sampling: Sampling) -> bool:
    """Whether no cluster has a second value, and neither by chance nor because of the outcome."""
    rows = sampling.firsts
    seen, clusters = ~np.isnan(values[rows, j]), np.asarray(sampling.clusters)[rows]
    sizes = np.bincount(clusters)
    pairs = sizes @ (sizes - 1) / 2 * seen.mean() ** 2
    once = np.bincount(clusters, seen).max() == 1 and np.any(sizes[clusters[seen]] > 1)
    return bool(once and pairs >= 2 * _EVIDENCE and {0.0, 1.0} <= {*np.unique(y[rows][seen])})


def fill_from_clusters(
    names: Sequence[str], values: Array, y: Array, sampling: Sampling
) -> list[Note]:
    """Give a row, in place, the cluster-level values that other rows of its cluster have."""
    constant, once, typos, clusters = list[str](), list[str](), list[str](), sampling.clusters
    unfixed = list[str]()
    for j, (name, column) in enumerate(zip(names, values.T, strict=True)):
        if clusters is None or not (gaps := np.isnan(column)).any():
            continue
        typed_once = _is_typed_once(j, values, y, sampling)
        if typed_once and not _is_on_fixed_row(j, values, sampling):
            unfixed.append(name)
        elif typed_once or is_cluster_level(column, sampling):
            if count := _disagreements(column, clusters)[0]:
                typos.append(f"{name} in {count:,} row(s)")
            column[gaps] = _usual(column, clusters)[clusters[gaps]]
            if count := int(np.sum(gaps & ~np.isnan(column))):
                (once if typed_once else constant).append(f"{name} in {count:,} row(s)")
    notes = [
        (
            unfixed,
            "These variables were recorded once in each cluster, but on no fixed row, so they were "
            "taken to vary within it: {}. If one holds for a whole cluster, copy it to every row.",
            "unfixed-row",
        ),
        (
            constant,
            "Missing values of variables that are constant within clusters were first taken from "
            "the cluster's other rows: {}.",
            "filled-from-cluster",
        ),
        (
            once,
            "Variables that were recorded only once in each cluster, on the same row, were taken "
            "to hold for all its rows: {}.",
            "filled-from-cluster",
        ),
        (
            typos,
            "These variables are imputed as constant within clusters, but a few values differ from "
            "their cluster's: {}. Those were left as they are, so check them.",
            "cluster-typo",
        ),
    ]
    return [Note(text.format(listing(found)), code) for found, text, code in notes if found]
