"""Independent rows, whose answers hold unless a subclass gives others."""

import numpy as np

from misslogit.arrays import Array
from misslogit.data.dataset import Dataset
from misslogit.outcome.independent import Independent
from misslogit.outcome.links import Link
from misslogit.outcome.model import OutcomeModel, Penalty
from misslogit.rendering.summary import Header
from misslogit.rendering.text import Label


class Dependence:
    model: type[OutcomeModel] = Independent
    constants = 1  # among the coefficients, as statsmodels counts them
    ratio_note = ""  # what its odds ratios compare, if that needs saying

    def check(self, link: Link, penalty: Penalty) -> None:
        """Refuse the options that this likelihood does not have."""

    def check_outcomes(self, model: OutcomeModel) -> None:
        """Refuse rows on which this likelihood is flat."""

    def comparable(self, rows: Dataset, column: Array, levels: Array | None) -> Array:
        """Mark the levels of a column that the rows can compare with the first, under any formula.

        A number has no levels, and gets one mark.
        """
        return np.ones(1 if levels is None else len(levels), bool)

    def require_risks(self, task: str) -> None:
        """Refuse a task that needs absolute risks, if this likelihood gives none."""

    def title(self, link: str) -> str:
        return link.capitalize()

    def header(self, rows: Dataset) -> tuple[Header, list[str]]:
        """Rows for the head of a summary, and remarks for its foot."""
        return [], []

    def size_sentence(self, rows: Dataset) -> str:
        """For a paper, what it counts beyond the rows."""
        return ""

    def model_words(self, link: Link, label: Label) -> tuple[str, str]:
        """What comes before and after "of y on x", in a paper."""
        return f"a {link.model} regression", ""
