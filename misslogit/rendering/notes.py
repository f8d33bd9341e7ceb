"""Notes on automatic repairs, and the single warning that a fit gives about them."""

import inspect
import os
import warnings
from collections.abc import Iterable, Sequence

from misslogit.exceptions import (
    CollinearityWarning,
    ConvergenceWarning,
    MissLogitWarning,
    SeparationWarning,
)
from misslogit.storage.records import record

# In order of precedence: the first kind present gives the warning its class.
_CATEGORIES = {
    "separation": SeparationWarning,
    "aliasing": CollinearityWarning,
    "convergence": ConvergenceWarning,
    "warning": MissLogitWarning,
}


@record("note")
class Note:
    """A sentence for the summary. The kinds in ``_CATEGORIES`` are also warned about.

    The kind "method" is a step of the analysis, which a paper's methods must report.
    """

    text: str
    kind: str = "info"

    @property
    def is_loud(self) -> bool:
        return self.kind in _CATEGORIES


def distinct(notes: Iterable[Note]) -> tuple[Note, ...]:
    """Each text once, in the order in which it first came."""
    return tuple({note.text: note for note in notes}.values())


def warn(message: str, category: type[Warning] = MissLogitWarning) -> None:
    """Warn, pointing at the first caller outside this package."""
    package = os.path.dirname(os.path.dirname(__file__)) + os.sep
    frame, level = inspect.currentframe(), 1
    while frame is not None and frame.f_code.co_filename.startswith(package):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


def warn_once(notes: Sequence[Note]) -> None:
    """Give one warning that holds every note worth warning about."""
    loud = [note for note in notes if note.is_loud]
    for kind, category in _CATEGORIES.items():
        if any(note.kind == kind for note in loud):
            warn(" ".join(note.text for note in loud), category)
            return
