"""Notes on automatic repairs, and the single warning that a call gives about them.

The code goes by a note's code and never by its words. Codes are saved with results, so none is ever
renamed. ``docs/warnings.rst`` explains each that is warned about.
"""

import dataclasses
import inspect
import os
import warnings
from collections.abc import Hashable, Iterable, Sequence
from enum import Enum

from misslogit.exceptions import (
    CollinearityWarning,
    ConvergenceWarning,
    MissLogitWarning,
    SeparationWarning,
)
from misslogit.storage.records import record


class Kind(Enum):
    """What a note means for the reader, with its codes."""

    SEPARATION = "separation forecasts-separate"
    ALIASING = "aliased aliased-where-observed constant-factor"
    CONVERGENCE = "not-converged not-mixed little-not-converged smaller-not-converged"
    WARNING = """
        auxiliary-predicts beyond-data bounds-as-limit candidate-failed certain-forecasts collapsed
        composite-outcome limit-as-missing limit-unclear nothing-censored replicates-misfit
        counted-as-observed derived-differs design-ignored event-reversed few-clusters
        forecast-reversed groups-matching hardly-observed inestimable-value left-out-of-table
        level-for-few-rows little-information missing-code missing-mark never-observed no-prediction
        not-gaussian nothing-lost one-imputation one-outcome outcome-not-rowwise outcomes-dropped
        own-functions partial-information pooled-subset predictor-differs reference-absent
        reference-lost relation-stuck resamples-failed row-names saved-warning shift-held-back
        shift-of-auxiliary shift-of-nothing shift-without-donors similar-levels tail-shape
        unfamiliar-rows unknown-terms
    """
    # A step of the analysis, which a paper's methods must report.
    METHOD = """
        censored-law filled-from-cluster original-absent rare-indicator ridge-chosen
        saved-method
        selection-on-complete-cases stepwise
    """
    REMARK = """
        attenuated-terms class-coding cluster-typo clusters-not-imputed collinear
        constant-within-sets covariance-prior crowded-categories derived-kept event-is-2 fallback
        idle-option read-as-missing time-guessed unfixed-row
        fewer-predictors held-in-range importance-sampled joint-left-out level-lost more-imputations
        no-answer-level relation-found saem-to-em saved-remark sd-at-zero shift-bounded
        shift-negative text-as-numbers weak-ridge
    """


KINDS = {code: kind for kind in Kind for code in kind.value.split()}

# In order of precedence: the first kind present gives the warning its class.
_CATEGORIES = {
    Kind.SEPARATION: SeparationWarning,
    Kind.ALIASING: CollinearityWarning,
    Kind.CONVERGENCE: ConvergenceWarning,
    Kind.WARNING: MissLogitWarning,
}


@record("note")
class Note:
    """A sentence for the summary. The kinds in ``_CATEGORIES`` are also warned about."""

    text: str
    code: str
    about: tuple[Hashable, ...] = ()  # the cells or names in the text, if other code needs them

    @property
    def kind(self) -> Kind:
        return KINDS[self.code]

    @property
    def is_loud(self) -> bool:
        return self.kind in _CATEGORIES

    def headed(self, heading: str) -> "Note":
        return dataclasses.replace(self, text=f"{heading} {self.text}")


def distinct(notes: Iterable[Note]) -> tuple[Note, ...]:
    """Each text once, in the order in which it first came."""
    return tuple({note.text: note for note in notes}.values())


def of_kind(notes: Iterable[Note], *kinds: Kind) -> list[Note]:
    return [note for note in notes if note.kind in kinds]


def warn_once(notes: Sequence[Note]) -> None:
    """Give one warning for all the loud notes, pointing at the first caller outside the package."""
    if not (loud := [note for note in notes if note.is_loud]):
        return
    category = next(each for kind, each in _CATEGORIES.items() if of_kind(loud, kind))
    warning = category(" ".join(note.text for note in loud))
    warning.codes = tuple(dict.fromkeys(note.code for note in loud))
    package = os.path.dirname(os.path.dirname(__file__)) + os.sep
    frame, level = inspect.currentframe(), 1
    while frame is not None and frame.f_code.co_filename.startswith(package):
        frame, level = frame.f_back, level + 1
    warnings.warn(warning, stacklevel=level)


def warn(text: str, code: str) -> None:
    warn_once([Note(text, code)])
