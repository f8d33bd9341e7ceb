"""The term of a formula that says which rows belong together: (1 | site), or strata(set)."""

import re
from collections.abc import Hashable, Iterable

import numpy as np
import pandas as pd

from misslogit.arrays import Array
from misslogit.data.reading.cells import plain
from misslogit.data.reading.frames import Columns
from misslogit.data.reading.suspects import similar_notes, spelling_key
from misslogit.rendering.notes import Note, warn
from misslogit.rendering.text import listing
from misslogit.storage.records import record

RANDOM, MATCHED = "random", "matched"


def label_key(label: Hashable) -> str:
    """The same for 7, 7.0 and "7", since files differ in how they deliver a label."""
    label = plain(label)
    return str(int(label) if isinstance(label, float) and label.is_integer() else label).strip()


def _loose_key(label: Hashable) -> str:
    """The same for "Clinic 7" and "clinic7", for "c1" and "c01", and for 7, "007" and "7.0"."""
    text = re.sub(r"(?<=\D) | (?=\D)", "", spelling_key(label_key(label)))
    return re.sub(r"(?<![\d.])0+(?=\d)|(?<=\d)\.0*$", "", text)


def label_notes(name: str, labels: Iterable[Hashable]) -> list[Note]:
    """On labels of clusters that may be one cluster in two spellings."""
    groups: dict[str, list[Hashable]] = {}
    for label in labels:
        groups.setdefault(_loose_key(label), []).append(plain(label))
    return similar_notes(name, groups.values())


def cluster_codes(keys: Iterable[str], column: str, columns: Columns) -> Array:
    """The position of each new row's cluster among the keys, or -1 if it is unknown."""
    if column not in columns.positions:
        return np.full(len(columns.frame), -1)
    known, (codes, labels) = {key: k for k, key in enumerate(keys)}, pd.factorize(columns[column])
    unknown = {_loose_key(label): label for label in labels if label_key(label) not in known}
    spelt = {_loose_key(key): key for key in known} if unknown else {}
    if pairs := [f"{plain(unknown[k])!r} for {spelt[k]!r}" for k in unknown if k in spelt]:
        warn(
            f"The new rows may spell a known cluster of {column!r} in another way: "
            f"{listing(pairs, 5)}. They were predicted as new clusters. If they are the known "
            "ones, write them as in the fit.",
            "similar-levels",
        )
    return np.array([*(known.get(label_key(label), -1) for label in labels), -1])[codes]


@record("grouping")
class Grouping:
    kind: str
    columns: tuple[str, ...]
    labels: pd.Index | None = None  # of the groups, once the data have been read

    @property
    def name(self) -> str:
        return ", ".join(self.columns)

    @property
    def term(self) -> str:
        return f"(1 | {self.name})" if self.kind == RANDOM else f"strata({self.name})"

    @property
    def keys(self) -> tuple[str, ...]:
        return tuple(map(label_key, () if self.labels is None else self.labels))
