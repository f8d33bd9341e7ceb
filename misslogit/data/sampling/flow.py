"""The one account of where every supplied row went, which all that is printed reads."""

from enum import IntEnum
from functools import cached_property

import numpy as np

from misslogit.arrays import Array
from misslogit.storage.records import record


class Fate(IntEnum):
    """The numbers are saved with results."""

    KEPT = 0
    NO_OUTCOME = 1
    OUTSIDE = 2
    UNDECIDED = 3
    NO_WEIGHT = 4
    INCOMPLETE = 5
    OUTSIDE_OR_NO_WEIGHT = 6  # earlier releases did not tell these apart
    UNMATCHED = 7


# Why rows were left out: for a summary, and for a paper.
_REASONS = {
    Fate.NO_OUTCOME: (
        "were dropped because their outcome is missing",
        "had no outcome and were excluded",
    ),
    Fate.OUTSIDE: ("are outside the subset", "were outside the subset analysed"),
    Fate.UNDECIDED: (
        "were dropped because a value that the subset depends on is missing",
        "lacked a value that defines the subset, and were excluded",
    ),
    Fate.NO_WEIGHT: ("have a weight or a count of zero", "had a weight or a count of zero"),
    Fate.INCOMPLETE: (
        "were dropped because they lack a variable of the starting formula",
        "lacked a variable of the starting formula, and were excluded",
    ),
    Fate.UNMATCHED: (
        "were dropped because their matched set has no case or no control",
        "were in matched sets without a case or without a control, and were excluded",
    ),
    Fate.OUTSIDE_OR_NO_WEIGHT: (
        "are outside the subset, or have no weight",
        "were outside the subset analysed or had a weight of zero",
    ),
}


_STEPS = {
    Fate.NO_OUTCOME: "no outcome",
    Fate.OUTSIDE: "outside the subset",
    Fate.UNDECIDED: "lacking a value that defines the subset",
    Fate.NO_WEIGHT: "a weight or a count of zero",
    Fate.INCOMPLETE: "lacking a variable of the starting formula",
    Fate.UNMATCHED: "in a set without a case or a control",
    Fate.OUTSIDE_OR_NO_WEIGHT: "outside the subset, or without a weight",
}


@record("flow")
class Flow:
    fates: Array  # of each supplied row
    # Of the rows without an outcome, if they are known to belong with those that were kept: their
    # frequencies, or a survey's own weights.
    lost_weights: Array | None = None

    @classmethod
    def whole(cls, n: int) -> "Flow":
        return cls(np.zeros(n, np.int8))

    @cached_property
    def kept(self) -> Array:
        return self.fates == Fate.KEPT

    def count(self, fate: Fate) -> int:
        return int(np.sum(self.fates == fate))

    @property
    def left_out(self) -> dict[Fate, int]:
        return {fate: count for fate in _REASONS if (count := self.count(fate))}

    def narrowed(self, kept: Array, fate: Fate) -> "Flow":
        """With only the marked rows kept."""
        return Flow(np.where(self.kept & ~kept, fate, self.fates).astype(np.int8))

    def steps(self) -> dict[str, int]:
        """For a table."""
        return {f"Left out: {_STEPS[fate]}": count for fate, count in self.left_out.items()}

    def remarks(self) -> list[str]:
        """For a summary."""
        n = len(self.fates)
        return [f"{count} of {n} rows {_REASONS[k][0]}." for k, count in self.left_out.items()]

    def sentences(self) -> list[str]:
        """For a paper."""
        n, found = len(self.fates), list[str]()
        for fate, count in self.left_out.items():
            first = f"Of {n:,} records, {count:,} ({count / n:.1%})"
            found.append(f"{f'A further {count:,}' if found else first} {_REASONS[fate][1]}.")
        return found
