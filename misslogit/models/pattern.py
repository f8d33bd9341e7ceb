"""Pattern by pattern: one model for each missingness pattern."""

import copy
import dataclasses
from typing import Any

import numpy as np

from misslogit.arrays import Array
from misslogit.data.dataset import Dataset
from misslogit.data.options import check_count
from misslogit.exceptions import OptionError
from misslogit.inference.control import Control
from misslogit.inference.specification import Fit, Specification
from misslogit.models.base import MissLogit
from misslogit.models.complete_case import CompleteCaseOptions, fit_complete_cases
from misslogit.models.mean import fit_ridge_mean
from misslogit.models.options import MethodChoice, Options
from misslogit.models.shrinking import fit_shrunk
from misslogit.rendering.notes import Note
from misslogit.rendering.text import listing, shorten
from misslogit.results.mean import MeanImputeFit
from misslogit.results.predictive.pattern import OwnFit, PatternFit
from misslogit.runtime.tasks import checkpoint
from misslogit.storage.records import record

_ROWS_PER_COLUMN = 10
_NOTED_PATTERNS = 3


@record("pbp_options", kw_only=True)
class PatternOptions(Options):
    name = "pbp"
    needs_people = True

    min_size: int | None = None
    shrink_to: MethodChoice | None = None

    def checked(self) -> dict[str, object]:
        min_size, shrink_to = self.min_size, self.shrink_to
        if min_size is not None and shrink_to is not None:
            raise OptionError("min_size does not apply with shrink_to, which fits every pattern.")
        return super().checked() | {
            "min_size": None if min_size is None else check_count("min_size", min_size),
            "shrink_to": copy.deepcopy(shrink_to),
        }

    @property
    def base(self) -> Options | None:
        return None if self.shrink_to is None else self.inner(self.shrink_to, "shrink_to")

    def check(self, data: Dataset) -> None:
        if self.base is not None:
            self.base.check(data)

    @property
    def has_sandwich(self) -> bool:
        return self.shrink_to is None

    def overfits(self, data: Dataset) -> bool:
        return True

    def _trusted(self, data: Dataset) -> Array:
        """Marks the patterns that get their own fit."""
        patterns, min_size = data.patterns, self.min_size
        events = patterns.totals(data.y)
        rarer = np.minimum(events, patterns.counts - events)
        uses = data.design.column_uses.T.astype(np.float32)
        columns = (patterns.masks.astype(np.float32) @ uses == 0).sum(axis=1)
        if min_size is not None:
            return (patterns.counts >= min_size) & (rarer > 0) & (columns > 0)
        if len(patterns.masks) == 1:  # the fallback would have no further rows to draw on
            return np.array([True])
        return (patterns.counts >= _ROWS_PER_COLUMN * columns) & (rarer >= columns) & (columns > 0)

    def _fit_pattern(self, data: Dataset, pattern: int, control: Control) -> OwnFit:
        checkpoint()
        mask, rows = data.patterns.masks[pattern], data.patterns.rows[pattern]
        observed = np.flatnonzero(~data.design.term_uses[:, mask].any(axis=1))
        own = dataclasses.replace(
            data.take(rows),
            design=data.design.with_terms(observed.tolist()),
            auxiliary=tuple(data.design.names(mask)),
        )
        spec = Specification(own, CompleteCaseOptions(link=self.link, penalty=self.penalty))
        fit, glm = fit_complete_cases(spec, control.take(rows))
        return OwnFit(mask, fit, glm.null)

    def fit(self, spec: Specification, control: Control) -> Fit:
        if self.base is not None:
            return fit_shrunk(spec, self.base, control)
        data, trusted = spec.data, self._trusted(spec.data)
        fits = [
            self._fit_pattern(data, pattern, control)
            for pattern in np.flatnonzero(trusted).tolist()
        ]
        ridge = self.penalty if isinstance(self.penalty, float) else "evidence"
        fallback = fit_ridge_mean(data, self.link, True, control, ridge).guessing()
        notes = (*_pattern_notes(data, trusted, fits), *_fallback_notes(data, trusted, fallback))
        converged = fallback.converged and all(own.fit.converged for own in fits)
        return PatternFit(spec, converged, notes, fallback, tuple(fits))


def _pattern_notes(data: Dataset, trusted: Array, fits: list[OwnFit]) -> list[Note]:
    """The repairs within patterns: the first few of each code in full, then a count."""
    by_code: dict[str, list[tuple[int, Note]]] = {}
    for pattern, own in zip(np.flatnonzero(trusted).tolist(), fits, strict=True):
        for note in own.fit.notes:
            by_code.setdefault(note.code, []).append((pattern, note))
    notes = []
    for code, found in by_code.items():
        for pattern, note in found[:_NOTED_PATTERNS]:
            label = shorten(data.patterns.label(pattern), 40)
            notes.append(note.headed(f"Pattern {pattern + 1} ({label})."))
        if rest := [pattern + 1 for pattern, _ in found[_NOTED_PATTERNS:]]:
            text = f"Likewise in pattern(s) {listing(rest)}; see pattern_results."
            notes.append(Note(text, code))
    return notes


def _fallback_notes(data: Dataset, trusted: Array, fallback: MeanImputeFit) -> list[Note]:
    if trusted.all():
        return []
    text = (
        f"{(~trusted).sum():,} pattern(s) with {data.patterns.counts[~trusted].sum():,} "
        "rows are too small, or have too few of one outcome, for their own fit. They and "
        "unseen patterns use the fallback: mean imputation with indicators and a ridge."
    )
    # Coinciding indicators are routine there, and harmless under the ridge.
    repairs = [note for note in fallback.notes if note.code != "collinear" or not trusted.any()]
    return [Note(text, "fallback"), *(note.headed("Fallback.") for note in repairs)]


class PatternLogit(MissLogit[Any], options=PatternOptions):
    """One regression for each pattern of missing variables (``method="pbp"``).

    The pattern-by-pattern (PbP) method fits each pattern on its own rows, with the terms that are
    observed there. It is meant for prediction, and does not assume that values are missing at
    random. A pattern that is unseen or too small is served by a fallback: one ridge regression with
    mean imputation and missingness indicators.

    Parameters
    ----------
    endog : array_like
        The binary outcome. Rows where it is missing are dropped.
    exog : DataFrame or array_like
        The covariates, with NaN where a value is missing. No intercept is added. To give a formula
        instead of these two, call ``from_formula``, which takes the same options.
    min_size : int, optional
        The number of rows that a pattern needs for its own fit; it also needs both outcomes. By
        default it needs ten rows, and one of the rarer outcome, for each coefficient.
    shrink_to : str or dict, optional
        Another method, such as "em" or ``{"method": "mice", "imputer": "rf"}``. Each pattern's
        model is then shrunk toward that method's predictions, by an amount estimated from the data,
        and ``penalty`` is that method's. It cannot be combined with ``min_size``.
    link : {"logit", "probit"}, default "logit"
        The link function. Odds ratios need the logit.
    penalty : {"firth", "auto"} or float, optional
        Firth's penalty, a ridge whose strength is chosen from the data, or a ridge of this
        strength.
    na_values, event, subset, offset, freq_weights, groups, time, survey, labels : optional
        The codes for a missing value, the level that is the event, the rows to analyse, an offset,
        counts of rows, clusters, the order of visits, a survey's design, and names in print.
        ``from_formula`` describes each.

    See Also
    --------
    misslogit.results.PatternResults : What ``fit`` returns.
    misslogit.results.ShrunkPatternResults : What it returns with ``shrink_to``.

    Examples
    --------
    >>> from misslogit import PatternLogit, datasets
    >>> data = datasets.load_nhanes()
    >>> results = PatternLogit.from_formula("diabetes ~ age + bmi", data).fit()
    >>> results.params.round(2)
              Intercept   age   bmi
    pattern
    complete      -7.24  0.06  0.07
    bmi           -2.42  0.02   NaN
    """
