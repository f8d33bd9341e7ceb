"""The state of a fit that has one coefficient vector."""

import dataclasses
from abc import abstractmethod
from collections.abc import Collection
from functools import cached_property
from typing import TYPE_CHECKING, NamedTuple, Self

import numpy as np
import pandas as pd

from misslogit.arrays import Array
from misslogit.data.dataset import Dataset
from misslogit.data.formula.design import Design
from misslogit.data.regressors import Regressors
from misslogit.data.sampling.flow import Fate
from misslogit.exceptions import OptionError
from misslogit.inference.analysis import fit_completions, regression_of, stacked
from misslogit.inference.coefficients import Coefficients
from misslogit.inference.control import Control
from misslogit.inference.dependence.intercepts import Intercepts, variance_components
from misslogit.inference.estimates import HypothesisTest
from misslogit.inference.found import Completion, Found
from misslogit.inference.rules import Rule
from misslogit.inference.selection import Score, select_terms, selected, wald_criterion
from misslogit.inference.specification import Fit, Specification
from misslogit.outcome.model import Penalty
from misslogit.outcome.spread import Spread
from misslogit.prediction.clusters import ClusterEffects
from misslogit.rendering.notes import Kind, Note, of_kind
from misslogit.rendering.summary import Header
from misslogit.rendering.text import listing
from misslogit.runtime.tasks import single_threaded


class Description(NamedTuple):
    """What a method adds to the summary."""

    method: str
    left: Header
    right: Header
    remarks: list[str]  # what its standard errors assume


class CoefficientFit(Fit):
    """The state of a fit with one coefficient vector. Tests and effects follow from it."""

    if TYPE_CHECKING:  # each subclass has it as a field, in its own place

        @property
        def penalty(self) -> Penalty: ...

    @property
    def reported_penalty(self) -> Penalty:
        return self.penalty

    @property
    @abstractmethod
    def coefficients(self) -> Coefficients: ...

    @abstractmethod
    def completion(self, k: int) -> Completion:
        """The rows behind the k-th of the coefficients' fits."""

    @property
    def departures(self) -> tuple[str, ...]:
        """From missing at random, as sentences for whatever is computed from the fit."""
        return ()

    @property
    def cautions(self) -> tuple[str, ...]:
        """Any penalty, and what the fit warned of, as sentences for the same purpose."""
        warned = tuple(note.text for note in (*self.data.notes, *self.notes) if note.is_loud)
        if not self.penalty or of_kind(self.notes, Kind.SEPARATION):
            return warned
        kind = "Firth's penalty" if self.penalty == "firth" else f"a ridge of {self.penalty:.3g}"
        return (f"The model was fitted with {kind}.", *warned)

    @property
    def found(self) -> Found:
        spec, y = self.spec, self.data.y[self.spec.used]
        regressors = Regressors(self.data.design.as_declared, spec.regressors.indicators)
        return Found(
            self.coefficients,
            regressors,
            spec.family,
            self.completion,
            y,
            self.variance,
            caveats=(*self.departures, *self.cautions),
        )

    @cached_property
    def intercepts(self) -> Intercepts | None:
        if self.spread is None or (grouping := self.data.sampling.grouping) is None:
            return None
        rows = (regression_of(self.spec, self.completion(k)) for k in range(len(self.spread.sds)))
        return Intercepts(grouping, self.spread, self.coefficients, rows)

    @property
    def cluster_effects(self) -> ClusterEffects | None:
        return None if self.intercepts is None else self.intercepts.effects

    def components(self, alpha: float) -> pd.DataFrame | None:
        if self.spread is None:
            return None
        return variance_components(self.spread, self.coefficients, self.spec.link, alpha)

    def unadjusted(self, terms: Collection[int]) -> tuple[Design, Coefficients]:
        """The fit of some terms alone, to the same rows with the same values filled in."""
        spec = Specification(self.spec.rows_used.with_terms(terms), self.spec.method)
        whole = self.coefficients
        control = Control(np.random.default_rng(0), variance=self.variance)
        fits = fit_completions(spec, self.completion, len(whole.all_params), control)
        params, covs, roots, spread = stacked(fits)
        rule = self.rule_for(spec.data, spread)
        labels = spec.regressors.labels
        return spec.data.design, Coefficients(labels, params, covs, rule, roots, spread)

    def rule_for(self, data: Dataset, spread: Spread | None) -> Rule:
        """What combines this fit's completions, under the formula of some data."""
        return Rule.under(self.variance, spread)

    def laid_out(self, params: Array, covs: Array, roots: Array | None) -> Coefficients:
        rule, labels = self.rule_for(self.data, self.spread), self.spec.regressors.labels
        return Coefficients(labels, params, covs, rule, roots, self.spread)

    @property
    def yardstick(self) -> tuple[pd.DataFrame, int]:
        own = self.coefficients
        if own.rank - 1 > own.rule.constraints:
            raise OptionError("The clusters are too few to select among so many coefficients.")
        return pd.DataFrame(own.cov, own.labels, own.labels), self.nobs

    def criterion(self, name: str, control: Control) -> Score:
        """AIC or BIC as a function of the terms that are kept, up to a constant."""
        yardstick = control.yardstick or self.yardstick
        return wald_criterion(self.spec, self.coefficients, name, *yardstick)

    def with_terms(self, terms: Collection[int], control: Control) -> Fit:
        """The fit of fewer terms to the same rows."""
        data, used = self.data, self.spec.used
        if not used.all():
            lacking = listing(data.design.names(data.incomplete))
            text = (
                f"The starting formula had missing values of {lacking}. Every "
                "model was fitted to its complete cases, assuming that being complete did not "
                "depend on the outcome, given the covariates."
            )
            notes = (*data.notes, Note(text, "selection-on-complete-cases"))
            data = dataclasses.replace(data.within(used, Fate.INCOMPLETE), notes=notes)
        control = dataclasses.replace(control, variance=self.variance)
        return Specification(data.with_terms(terms), self.spec.method).fit(control)

    def stepwise(self, criterion: str, keep: tuple[str, ...], control: Control) -> Fit:
        terms = select_terms(self.data.design, self.criterion(criterion, control), keep, control)
        with single_threaded():
            return selected(self, self.with_terms(terms, control), terms, criterion, keep)

    @abstractmethod
    def description(self) -> Description: ...

    def likelihood_ratio(self, restricted: Self) -> HypothesisTest:
        raise OptionError(
            f"method={self.spec.method.name!r} has no likelihood-ratio test. Use wald_test."
        )
