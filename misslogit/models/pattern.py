"""Pattern by pattern: one model for each missingness pattern."""

import copy
import dataclasses
from collections.abc import Mapping
from typing import Any

import numpy as np

from misslogit._notes import Note, listing
from misslogit._options import check_count
from misslogit._parallel import checkpoint
from misslogit._records import Array
from misslogit.exceptions import OptionError
from misslogit.models.base import MissLogit
from misslogit.models.complete_case import CompleteCaseLogit
from misslogit.models.control import Control
from misslogit.models.mean import MeanImputeLogit
from misslogit.models.shrinking import fit_shrunk
from misslogit.results.by_pattern import ByPatternResults
from misslogit.results.pattern import PatternFit, PatternResults
from misslogit.results.single import MeanImputeResults
from misslogit.results.summary import shorten

_ROWS_PER_COLUMN = 10
_NOTED_PATTERNS = 3


class PatternLogit(MissLogit[Any], method="pbp"):
    """Fit each missingness pattern on its own rows and its observed terms.

    A pattern that is unseen or too small is served by one ridge mean-imputation model with
    indicators.

    Parameters
    ----------
    min_size : int, optional
        The rows that a pattern needs for its own fit; it also needs both outcomes. By default
        it needs ten rows, and one of the rarer outcome, for each coefficient.
    shrink_to : str or dict, optional
        Another method, such as "em" or ``{"method": "mice", "imputer": "rf"}``. Each pattern's
        model is then shrunk toward that method's predictions, by an amount estimated from the
        data, and ``penalty`` is that method's. This is an extension of the paper's method.
    **options
        Those of :class:`MissLogit`.
    """

    def __init__(
        self,
        endog: Any,
        exog: Any = None,
        *,
        min_size: int | None = None,
        shrink_to: str | Mapping[str, Any] | None = None,
        **options: Any,
    ) -> None:
        if min_size is not None and shrink_to is not None:
            raise OptionError("min_size does not apply with shrink_to, which fits every pattern.")
        self._options = {
            "min_size": None if min_size is None else check_count("min_size", min_size),
            "shrink_to": copy.deepcopy(shrink_to),
        }
        super().__init__(endog, exog, **options)
        self._base = None if shrink_to is None else self._inner_model(shrink_to, "shrink_to")

    @property
    def _has_sandwich(self) -> bool:
        return self._base is None

    @property
    def _overfits(self) -> bool:
        return True

    def _trusted(self) -> Array:
        """Marks the patterns that get their own fit."""
        data, min_size = self._data, self._options["min_size"]
        patterns = data.patterns
        events = patterns.totals(data.y)
        rarer = np.minimum(events, patterns.counts - events)
        uses = data.design.column_uses.T.astype(np.float32)
        columns = (patterns.masks.astype(np.float32) @ uses == 0).sum(axis=1)
        if min_size is not None:
            return (patterns.counts >= min_size) & (rarer > 0) & (columns > 0)
        if len(patterns.masks) == 1:  # the fallback would have no further rows to draw on
            return np.array([True])
        return (patterns.counts >= _ROWS_PER_COLUMN * columns) & (rarer >= columns) & (columns > 0)

    def _fit_pattern(self, pattern: int, control: Control) -> PatternFit:
        checkpoint()
        data = self._data
        mask, rows = data.patterns.masks[pattern], data.patterns.rows[pattern]
        observed = np.flatnonzero(~data.design.term_uses[:, mask].any(axis=1))
        own = dataclasses.replace(
            data.take(rows),
            design=data.design.with_terms(observed.tolist()),
            auxiliary=tuple(data.design.names(mask)),
        )
        model = CompleteCaseLogit(own, link=self.link, penalty=self.penalty)
        fit = model._estimate(control.take(rows))
        return PatternFit(mask, model._results(fit, control.cov_type), fit.null)

    def _pattern_notes(self, trusted: Array, fits: list[PatternFit]) -> list[Note]:
        """The repairs within patterns: the first few of each kind in full, then a count."""
        by_kind: dict[str, list[tuple[int, Note]]] = {}
        for pattern, fit in zip(np.flatnonzero(trusted).tolist(), fits, strict=True):
            for note in fit.results._notes:
                by_kind.setdefault(note.kind, []).append((pattern, note))
        notes = []
        for kind, found in by_kind.items():
            for pattern, note in found[:_NOTED_PATTERNS]:
                label = shorten(self._data.patterns.label(pattern), 40)
                notes.append(Note(f"Pattern {pattern + 1} ({label}). {note.text}", kind))
            if rest := [pattern + 1 for pattern, _ in found[_NOTED_PATTERNS:]]:
                text = f"Likewise in pattern(s) {listing(rest)}; see pattern_results."
                notes.append(Note(text, kind))
        return notes

    def _fallback_notes(self, trusted: Array, fallback: MeanImputeResults) -> list[Note]:
        if trusted.all():
            return []
        text = (
            f"{(~trusted).sum():,} pattern(s) with {self._data.patterns.counts[~trusted].sum():,} "
            "rows are too small, or have too few of one outcome, for their own fit. They and "
            "unseen patterns use the fallback: mean imputation with indicators and a ridge."
        )
        # Coinciding indicators are routine there, and harmless under the ridge.
        repairs = [
            note for note in fallback._notes if note.kind != "collinearity" or not trusted.any()
        ]
        return [Note(text), *(Note(f"Fallback. {note.text}", note.kind) for note in repairs)]

    def _fit(self, control: Control) -> ByPatternResults:
        if self._base is not None:
            return fit_shrunk(self, self._base, control)
        data, trusted = self._data, self._trusted()
        fits = [self._fit_pattern(pattern, control) for pattern in np.flatnonzero(trusted).tolist()]
        pooled = MeanImputeLogit(data, indicators=True, link=self.link)
        ridge = self.penalty if isinstance(self.penalty, float) else "evidence"
        fallback = pooled._fit_with(control, ridge)
        notes = (*self._pattern_notes(trusted, fits), *self._fallback_notes(trusted, fallback))
        converged = fallback.converged and all(fit.results.converged for fit in fits)
        return PatternResults(self, converged, notes, fallback, tuple(fits))
