"""A random intercept for each cluster, and matched sets."""

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import connected_components

from misslogit.arrays import Array
from misslogit.data.dataset import Dataset
from misslogit.data.formula.grouping import MATCHED, RANDOM, Grouping
from misslogit.data.sampling.rows import is_contrasted
from misslogit.exceptions import DataError, OptionError
from misslogit.inference.dependence.base import Dependence
from misslogit.outcome import random_intercept
from misslogit.outcome.conditional import Conditional
from misslogit.outcome.links import Link
from misslogit.outcome.model import OutcomeModel, Penalty
from misslogit.rendering.summary import Header
from misslogit.rendering.text import Label


class _Grouped(Dependence):
    def __init__(self, grouping: Grouping) -> None:
        self._grouping = grouping

    def check(self, link: Link, penalty: Penalty) -> None:
        if isinstance(penalty, str):
            raise OptionError(
                f"penalty={penalty!r} is not defined with {self._grouping.term}. Pass a ridge "
                "strength, such as penalty=1.0."
            )

    def check_outcomes(self, model: OutcomeModel) -> None:
        if model.groups and not is_contrasted(model.groups.codes, model.y).any():
            raise DataError(
                f"No group of {self._grouping.term} has both values of the outcome in the rows "
                "that are used."
            )


class RandomIntercept(_Grouped):
    model = random_intercept.RandomIntercept
    ratio_note = (
        "The odds ratios are conditional on the cluster: they compare people of the same cluster."
    )

    def title(self, link: str) -> str:
        return f"Mixed {link.capitalize()}"

    def model_words(self, link: Link, label: Label) -> tuple[str, str]:
        return f"a {link.model} regression", (
            f", with a normal random intercept for {label(self._grouping.name)}, by adaptive "
            "quadrature"
        )


class MatchedSets(_Grouped):
    model = Conditional
    constants = 0
    ratio_note = "The odds ratios compare members of the same matched set."

    def check(self, link: Link, penalty: Penalty) -> None:
        super().check(link, penalty)
        if not link.gives_odds_ratios:
            raise OptionError(f"{self._grouping.term} needs link='logit'.")

    def comparable(self, rows: Dataset, column: Array, levels: Array | None) -> Array:
        """A set's intercept absorbs whatever its members share, whether or not that is a term.

        So two levels can be compared only if a chain of sets leads from one to the other.
        """
        known = np.flatnonzero(~np.isnan(column))
        sets = np.asarray(rows.sampling.groups)[known]
        useful = is_contrasted(sets, rows.y[known])
        sets, values = sets[useful], column[known[useful]]
        _, firsts, places = np.unique(sets, return_index=True, return_inverse=True)
        if levels is None:
            return np.any(values != values[firsts][places], keepdims=True)
        distinct, codes = np.unique(np.append(levels, values), return_inverse=True)
        asked, codes = codes[: len(levels)], codes[len(levels) :]
        links = np.ones(len(codes)), (codes, codes[firsts][places])
        chains = connected_components(csr_array(links, (len(distinct),) * 2), directed=False)[1]
        return chains[asked] == chains[asked[0]]

    def require_risks(self, task: str) -> None:
        raise OptionError(
            f"{task} needs absolute risks, which {self._grouping.term} does not estimate: the "
            "matching fixes the number of cases in each set. Use the odds ratios, as in "
            "tables.odds_ratios or effects(..., scale='conditional_odds_ratio')."
        )

    def title(self, link: str) -> str:
        return "Conditional Logit"

    def _counted(self, rows: Dataset) -> tuple[Array, int, int]:
        """Each row's people in a set that counts. Also how many sets do, and how many do not."""
        groups = np.asarray(rows.sampling.groups)
        useful = is_contrasted(groups, rows.y)
        used = len(np.unique(groups[useful]))
        return rows.counts * useful, used, len(self._grouping.keys) - used

    def header(self, rows: Dataset) -> tuple[Header, list[str]]:
        _, used, idle = self._counted(rows)
        text = f"{idle:,} set(s) have no case or no control among the rows used, and add nothing."
        return [("Matched sets:", str(used))], [text] * (idle > 0)

    def size_sentence(self, rows: Dataset) -> str:
        people, used, idle = self._counted(rows)
        cases = int(people @ rows.y)
        return (
            f"The estimates rest on {used:,} matched sets, with {cases:,} cases and "
            f"{int(people.sum()) - cases:,} controls"
            + f"; {idle:,} more had no case or no control left" * (idle > 0)
            + "."
        )

    def model_words(self, link: Link, label: Label) -> tuple[str, str]:
        sets = label(self._grouping.name)
        return "a conditional logistic regression", f", within the matched sets ({sets})"


def dependence_of(grouping: Grouping | None) -> Dependence:
    kinds = {RANDOM: RandomIntercept, MATCHED: MatchedSets}
    return Dependence() if grouping is None else kinds[grouping.kind](grouping)
