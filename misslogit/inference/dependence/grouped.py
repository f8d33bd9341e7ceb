"""A random intercept for each cluster, and matched sets."""

from collections.abc import Callable, Sequence

import numpy as np

from misslogit.arrays import Array
from misslogit.data.formula.grouping import MATCHED, RANDOM, Grouping
from misslogit.data.sampling.rows import is_contrasted
from misslogit.exceptions import DataError, OptionError
from misslogit.inference.control import Control
from misslogit.inference.dependence.base import Dependence
from misslogit.numerics.regression.conditional import ConditionalLikelihood, fit_conditional
from misslogit.numerics.regression.glm import GLMFit, Penalty
from misslogit.numerics.regression.grouped import Regression
from misslogit.numerics.regression.links import Link
from misslogit.numerics.regression.mixed import POINTS, MixedLikelihood, fit_mixed
from misslogit.rendering.summary import Header
from misslogit.rendering.text import Label


class _Grouped(Dependence):
    _fitter: Callable[..., GLMFit]

    def __init__(self, grouping: Grouping) -> None:
        self._grouping = grouping

    def check(self, link: Link, penalty: Penalty) -> None:
        if isinstance(penalty, str):
            raise OptionError(
                f"penalty={penalty!r} is not defined with {self._grouping.term}. Pass a ridge "
                "strength, such as penalty=1.0."
            )

    def fit(
        self,
        rows: Regression,
        control: Control,
        penalty: Penalty = None,
        drop: Array | None = None,
        blocks: Sequence[slice] = (),
    ) -> GLMFit:
        if not is_contrasted(rows.codes, rows.y).any():
            raise DataError(
                f"No group of {self._grouping.term} has both values of the outcome in the rows "
                "that are used."
            )
        return self._fitter(rows, penalty, drop, control.tol, control.maxiter)


class RandomIntercept(_Grouped):
    _fitter = staticmethod(fit_mixed)
    parameters = 1
    ratio_note = (
        "The odds ratios are conditional on the cluster: they compare people of the same cluster, "
        "and are further from 1 than population-averaged ones."
    )

    def log_likelihood(self, rows: Regression, fitted: Array) -> float:
        return MixedLikelihood(rows)(rows.x, np.nan_to_num(fitted)).value

    def title(self, link: str) -> str:
        return f"Mixed {link.capitalize()}"

    def model_words(self, link: Link, label: Label) -> tuple[str, str]:
        return f"a {link.model} regression", (
            f", with a normal random intercept for {label(self._grouping.name)}, by adaptive "
            f"Gauss–Hermite quadrature with {POINTS} points"
        )


class MatchedSets(_Grouped):
    _fitter = staticmethod(fit_conditional)
    constants = 0
    ratio_note = "The odds ratios compare members of the same matched set."

    def check(self, link: Link, penalty: Penalty) -> None:
        super().check(link, penalty)
        if not link.gives_odds_ratios:
            raise OptionError(f"{self._grouping.term} needs link='logit'.")

    def log_likelihood(self, rows: Regression, fitted: Array) -> float:
        return ConditionalLikelihood(rows)(rows.x, np.nan_to_num(fitted)).value

    def require_risks(self, task: str) -> None:
        raise OptionError(
            f"{task} needs absolute risks, which {self._grouping.term} does not estimate: the "
            "matching fixes the number of cases in each set. Use the odds ratios, as in "
            "tables.odds_ratios or effects(..., scale='conditional_odds_ratio')."
        )

    def title(self, link: str) -> str:
        return "Conditional Logit"

    def _counted(self, y: Array, groups: Array | None) -> tuple[Array, int, int]:
        """Marks the rows of the sets that count. Also how many sets do, and how many do not."""
        groups = np.asarray(groups)
        used = len(np.unique(groups[useful := is_contrasted(groups, y)]))
        return useful, used, len(self._grouping.keys) - used

    def header(self, y: Array, groups: Array | None) -> tuple[Header, list[str]]:
        _, used, idle = self._counted(y, groups)
        text = f"{idle:,} set(s) have no case or no control among the rows used, and add nothing."
        return [("Matched sets:", str(used))], [text] * (idle > 0)

    def size_sentence(self, y: Array, groups: Array | None) -> str:
        useful, used, idle = self._counted(y, groups)
        cases = int(y[useful].sum())
        return (
            f"The estimates rest on {used:,} matched sets, with {cases:,} cases and "
            f"{useful.sum() - cases:,} controls"
            + f"; {idle:,} more had no case or no control left" * (idle > 0)
            + "."
        )

    def model_words(self, link: Link, label: Label) -> tuple[str, str]:
        sets = label(self._grouping.name)
        return "a conditional logistic regression", f", within the matched sets ({sets})"


def dependence_of(grouping: Grouping | None) -> Dependence:
    kinds = {RANDOM: RandomIntercept, MATCHED: MatchedSets}
    return Dependence() if grouping is None else kinds[grouping.kind](grouping)
