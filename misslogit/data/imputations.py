"""Completed data sets that come from elsewhere, and ours as one long frame."""

import dataclasses
from collections.abc import Iterable, Mapping

import numpy as np
import pandas as pd

from misslogit.arrays import Array
from misslogit.data.assembly import Reading, read_formula
from misslogit.data.dataset import Dataset
from misslogit.data.reading.alignment import aligned
from misslogit.data.reading.exports import NUMBER, listed_frames
from misslogit.data.reading.frames import Columns
from misslogit.data.reading.limits import with_placeholders
from misslogit.data.reading.variables import missing_markers, read_new_values
from misslogit.data.sampling.subsets import read_subset, without_codes
from misslogit.exceptions import DataError, OptionError
from misslogit.rendering.notes import Note
from misslogit.rendering.text import listing

_OF_ONE_FRAME = "outcomes-dropped", "replicates-misfit", "similar-levels"  # which knows the design
_MOVED = 0.2  # of the rows. A few may differ by rounding, or by being computed from imputed values


def _gaps(frame: pd.DataFrame, na_values: object) -> int:
    codes = {name: missing_markers(na_values, name) for name in frame if isinstance(name, str)}
    return int(without_codes(frame, codes).isna().to_numpy().sum())


def _check_shared(completed: list[pd.DataFrame], subsets: list[Array], reading: Reading) -> None:
    """One set of rows, weights and clusters serves every imputation."""
    if np.ptp(np.array(subsets, int), axis=0).any():
        raise OptionError(
            "subset= differs between the frames. Pass it to the result's refit instead."
        )
    for name in (*reading.design_columns, *(reading.grouping.columns if reading.grouping else ())):
        cells = np.concatenate([Columns(frame)[name].to_numpy(object) for frame in completed])
        if np.ptp(pd.factorize(cells)[0].reshape(len(completed), -1), axis=0).any():
            raise DataError(
                f"{name!r} differs between the frames, but weights and clusters must be the same "
                "in all. If only the order of the rows differs, sort them. Otherwise fit each "
                "frame with method='cc', and combine the fits with pool."
            )


def _are_aligned(frames: list[pd.DataFrame], names: list[str]) -> bool:
    """Whether some covariate varies, and is the same in every frame."""
    columns = [Columns(frame) for frame in frames]
    own = (
        [each[name].to_numpy(object) for each in columns]
        for name in names
        if name in columns[0].positions
    )
    return any(
        len({*each[0]}) > 1 and all(np.array_equal(each[0], k) for k in each) for each in own
    )


def read_imputations(
    formula: str, frames: object, namespace: Mapping[str, object], reading: Reading
) -> tuple[Dataset, list[Array], Array]:
    """The data with the imputed cells missing, and each version's values and outcomes."""
    listed = listed_frames(frames)
    n, index = len(listed[0]), listed[0].index
    subsets = [
        read_subset(reading.subset, Columns(f), namespace, reading.na_values) for f in listed
    ]
    first = read_formula(
        formula,
        listed[-1],
        namespace,
        dataclasses.replace(reading, derived=None, subset=subsets[-1]),
    )
    if first.sampling.origin is not None:
        raise OptionError(
            "from_imputations takes one row for each person, not freq_weights= or cbind()."
        )
    # Read together, they share their levels and knots.
    offset = reading.offset
    if not isinstance(offset, str | None):
        offset = np.tile(aligned(offset, index, True, "offset"), len(listed))
    weighted = reading.survey is not None or reading.freq_weights is not None
    whole = np.tile(first.flow.kept if weighted else subsets[-1].inside, len(listed))
    shared = Reading(
        na_values=reading.na_values,
        event=reading.event,
        offset=offset,
        subset=whole,
        stacked=True,
        reserved=reading.not_terms,
        labels=reading.labels,
        impute_outcome=reading.impute_outcome,
    )
    if grouping := first.sampling.grouping:
        reading = dataclasses.replace(reading, grouping=grouping)
    # Before the outcomes are compared, since other sets would leave out other rows.
    skipped = _gaps(listed[0], reading.na_values) > _gaps(listed[-1], reading.na_values)
    _check_shared(listed[skipped:], [each.inside for each in subsets[skipped:]], reading)
    stacked = read_formula(formula, pd.concat(listed, ignore_index=True), namespace, shared)
    outcomes = np.full(len(stacked.index), -1.0)
    outcomes[stacked.flow.kept] = stacked.y
    if (
        not reading.impute_outcome
        and (differing := np.ptp(outcomes.reshape(-1, n), axis=0) > 0).any()
    ):
        if not _are_aligned(listed, stacked.names):
            raise DataError(
                f"The outcome {stacked.outcome.name!r} differs between the frames in "
                f"{differing.sum()} row(s). Put their rows in the same order. If the outcome was "
                "imputed, pass impute_outcome=True."
            )
        reading = dataclasses.replace(reading, impute_outcome=True)
        return read_imputations(formula, frames, namespace, reading)
    versions = np.split(np.column_stack([stacked.values, stacked.y]), len(listed))
    names = np.array([*stacked.names, stacked.outcome.name], object)
    given = len(versions) > 1 and bool(np.isnan(versions[0]).any())
    original = versions.pop(0) if given else versions[0]
    if (unfilled := np.isnan(np.vstack(versions)).sum(axis=0) > 0).any():
        raise DataError(f"The frames still have missing values of {listing(names[unfilled])}.")
    values = np.asfortranarray(
        np.where(np.all(np.equal(versions, original), axis=0), original, np.nan)
    )
    if (unseen := np.all(np.isnan(values), axis=0)).any():
        raise DataError(
            f"{listing(names[unseen])} differs between the frames in every row. "
            "Put their rows in the same order."
        )
    if given and (moved := np.mean(np.isnan(values) & ~np.isnan(original), axis=0) > _MOVED).any():
        raise DataError(
            f"Many observed values of {listing(names[moved])} differ between the "
            "frames. Put their rows in the same order, or give them a column that identifies each."
        )
    notes = [note for note in stacked.notes if note.code not in _OF_ONE_FRAME]
    notes += [note for note in first.notes if note.code in _OF_ONE_FRAME]
    if not given:
        text = (
            "The original data were not supplied, so a value counts as missing only if it differs "
            "between the imputations. The numbers missing may be too low."
        )
        notes.append(Note(text, "original-absent"))
    data = dataclasses.replace(
        stacked,
        values=values[:, :-1],
        y=values[:, -1],
        notes=tuple(notes),
        index=index.copy(deep=True),
        flow=first.flow,
        sampling=first.sampling,
    )
    return data.checked_again(), [each[:, :-1] for each in versions], np.array(versions)[:, :, -1]


def long_frame(
    data: Dataset, given: object, completions: Iterable[tuple[Array, Array]]
) -> pd.DataFrame:
    """Every column of the caller's table, once for each completion, with the gaps filled in."""
    if data.sampling.origin is not None:
        raise OptionError(
            "completed needs one row for each person. After freq_weights= or cbind(), use "
            "imputations."
        )
    columns = with_placeholders(Columns(given), data.censored, data.na_values)[0]
    frame, filled = columns.frame, []
    if NUMBER in columns.positions:
        raise DataError(f"The data already have a column {NUMBER!r}. Rename it first.")
    for j, variable in enumerate(data.variables):
        if variable.name in columns.positions and frame.index.equals(data.index):
            recorded = read_new_values(
                columns[variable.name].iloc[data.origin], variable, data.na_values
            )
            same = np.all(np.isnan(recorded) | (recorded == data.values[:, j]))
        else:  # it may have been derived, or given as an offset
            recorded = data.values[:, j]
            same = (
                frame.index.equals(data.index)
                and (data.design.is_derived | data.design.offset_uses)[j]
            )
        if not same:
            raise DataError(
                "completed needs the data that the model was fitted to, with the same rows in "
                "order."
            )
        if np.isnan(recorded).any() or data.design.is_derived[j] or j in data.censored_limits:
            filled.append(j)
    # Rows that were not fitted stay as they were.
    source = np.append(data.origin, np.flatnonzero(~data.flow.kept))
    order, parts = np.argsort(source, kind="stable"), []
    for number, (values, y) in enumerate(completions, 1):
        part, own = frame.copy(), [(data.variables[j], values[:, j]) for j in filled]
        for variable, completed in own + [(data.outcome.variable, y)] * bool(data.lost.any()):
            name, column = variable.name, variable.restore(completed)
            if (
                name in columns.positions
                and (rest := columns[name].iloc[source[len(column) :]]).notna().any()
            ):
                column = pd.concat([column, rest], ignore_index=True)
            label = frame.columns[columns.positions[name][0]] if name in columns.positions else name
            part[label] = column.reindex(order).array
        parts.append(part.assign(**{NUMBER: number}))
    return pd.concat(parts)
