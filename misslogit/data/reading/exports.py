"""Imputations as R, Stata, SPSS and SAS export them, as frames with the same rows in order."""

import contextlib
from collections.abc import Hashable, Iterable, Mapping

import numpy as np
import pandas as pd

from misslogit.data.reading.frames import as_frame
from misslogit.exceptions import DataError
from misslogit.rendering.text import listing

NUMBER = "imputation"
# In lower case: ours, R's, Stata's mi and ice, SPSS's, and SAS's.
_NUMBERINGS = (NUMBER, ".imp", "_mi_m", "_mj", "imputation_", "_imputation_")
_IDS = (".id", "_mi_id", "_mi")
_BOOKKEEPING = ("_mi_miss", *_IDS)


def _named(frame: pd.DataFrame, names: Iterable[str]) -> list[Hashable]:
    return [label for name in names for label in frame.columns if str(label).lower() == name]


def _split(long: pd.DataFrame) -> list[pd.DataFrame]:
    if not (found := _named(long, _NUMBERINGS)):
        wide = " For Stata's wide style, run mi convert flong first." * ("_mi_miss" in long)
        raise DataError(
            f"frames must be a list of data frames, or one with a column {NUMBER!r}.{wide}"
        )
    labels = long[found[0]].astype(object)
    if labels.isna().any():
        raise DataError(f"{found[0]!r} is missing in {labels.isna().sum():,} row(s) of frames.")
    # SPSS labels its 0 "Original data", in the user's language.
    numbers = pd.to_numeric(labels, errors="coerce")
    keys = numbers.fillna(0) if labels[numbers.isna()].nunique() <= 1 else labels
    return [part.drop(columns=found[0]) for _, part in long.groupby(keys.to_numpy())]


def _identifier(frames: list[pd.DataFrame]) -> Hashable | None:
    """A column that has the same values, each once, in every frame."""
    first = frames[0]
    for label in first.columns if first.columns.is_unique else ():
        own = [frame[label] for frame in frames if label in frame]
        with contextlib.suppress(TypeError):  # cells that cannot be compared identify nothing
            if len(own) == len(frames) and all(
                c.is_unique and c.notna().all() and c.isin(own[0]).all() for c in own
            ):
                return label
    return None


def _in_order_of(first: pd.DataFrame, frame: pd.DataFrame, label: Hashable) -> pd.DataFrame:
    """A row that the frame lacks is the first frame's, as in Stata's style mlong."""
    if not frame[label].is_unique or not frame[label].isin(first[label]).all():
        raise DataError(f"{label!r} must identify the same rows in every imputation, each once.")
    places = pd.Index(frame[label]).get_indexer(first[label])
    if (places < 0).any():
        frame = pd.concat([frame, first[places < 0]])
        places[places < 0] = np.arange(len(frame) - np.sum(places < 0), len(frame))
    return frame.iloc[places].set_axis(first.index)


def listed_frames(given: object) -> list[pd.DataFrame]:
    if isinstance(given, Mapping) and all(hasattr(each, "columns") for each in given.values()):
        given = list(given.values())
    if isinstance(given, Iterable) and not (
        hasattr(given, "columns") or isinstance(given, Mapping)
    ):
        frames = [as_frame(each, "frames") for each in given]
    else:
        frames = _split(as_frame(given, "frames"))
    first = frames[0] if frames else pd.DataFrame()
    ids = [label for label in _named(first, _IDS) if all(label in frame for frame in frames)]
    if len({len(frame) for frame in frames}) != 1 and "_mi_id" not in ids:
        raise DataError(
            f"frames must have the same rows, but has {listing(map(len, frames)) or 'none'}."
        )
    if (label := ids[0] if ids else _identifier(frames)) is not None:
        frames = [_in_order_of(first, frame, label) for frame in frames]
    elif first.index.is_unique:  # the same labels in another order are the same rows
        frames = [
            f.reindex(first.index) if f.index.is_unique and f.index.isin(first.index).all() else f
            for f in frames
        ]
    return [frame.drop(columns=_named(frame, _BOOKKEEPING)) for frame in frames]
