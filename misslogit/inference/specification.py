"""What was asked, and what any fit to it can do."""

import dataclasses
from abc import ABC, abstractmethod
from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, ClassVar, Self

import numpy as np

from misslogit.arrays import Array
from misslogit.data.dataset import Dataset
from misslogit.data.regressors import Regressors
from misslogit.data.rereading import relearn
from misslogit.exceptions import OptionError
from misslogit.inference.control import Control
from misslogit.inference.dependence.base import Dependence
from misslogit.inference.dependence.grouped import dependence_of
from misslogit.inference.repairs import cluster_notes
from misslogit.numerics.variance.estimators import MODEL_BASED, Variance
from misslogit.outcome.families import Binomial, Family
from misslogit.outcome.groups import Groups
from misslogit.outcome.links import LINKS, Link
from misslogit.outcome.model import OutcomeModel, Penalty
from misslogit.outcome.spread import Spread
from misslogit.prediction.censored import CensoredFill
from misslogit.prediction.forecasts import Forecast
from misslogit.rendering.notes import Note
from misslogit.rendering.text import Label
from misslogit.storage.records import record


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Method(ABC):
    """A method with its options, as far as the layers below the models need to know it."""

    name: ClassVar[str]
    complete_only: ClassVar[bool] = False  # whether it uses and predicts complete rows alone
    takes_grouping: ClassVar[bool] = False  # a random intercept, or matched sets

    link: str = "logit"
    penalty: Penalty = None

    @abstractmethod
    def fit(self, spec: "Specification", control: Control) -> "Fit":
        """Estimate, without warning: repairs go into the notes."""

    @abstractmethod
    def model(self, spec: "Specification") -> object:
        """The public face of a specification."""

    @abstractmethod
    def check(self, data: Dataset) -> None:
        """Refuse options that do not suit the data."""

    @property
    def orders_visits(self) -> bool:
        """Whether it makes any use of the option ``time``."""
        return False

    def remarks(self, data: Dataset) -> list[Note]:
        """On options that do nothing with these data, or less than they say."""
        return []

    def regressors(self, data: Dataset) -> Regressors:
        return Regressors(data.design, ())

    def resolved(self, spec: "Specification", control: Control) -> "Method":
        """With the penalty that the data choose, if that was left to them."""
        return self

    def shifts(self, data: Dataset) -> Sequence[Any]:
        """The departures from missing at random that are made after any chains."""
        return ()

    def for_resamples(self, selects: bool) -> "Method":
        """Without effort that only steadies the standard errors. A selection needs a little."""
        return self


@record("specification")
class Specification:
    """A data set, and the method to fit to it."""

    data: Dataset
    method: Method

    def __post_init__(self) -> None:
        if grouping := self.data.sampling.grouping:
            if not self.method.takes_grouping:
                raise OptionError(
                    f"method={self.method.name!r} cannot fit {grouping.term}. Use 'mice', 'cc' or "
                    "'mean'."
                )
            self.dependence.check(self.link, self.method.penalty)

    @cached_property
    def dependence(self) -> Dependence:
        return dependence_of(self.data.sampling.grouping)

    @property
    def link(self) -> Link:
        return LINKS[self.method.link]

    @property
    def family(self) -> Family:
        return Binomial(self.link)

    def outcomes(self) -> OutcomeModel:
        """The model of the outcomes in the rows that are used, without weights or an offset."""
        groups = self.data.sampling.groups if self.data.sampling.grouping else None
        return self.dependence.model(
            self.family,
            self.data.y[self.used],
            groups=None if groups is None else Groups(groups[self.used]),
        )

    @cached_property
    def used(self) -> Array:
        """Marks the rows that the method uses."""
        data = self.data
        return (
            data.is_complete(data.values)
            if self.method.complete_only
            else np.ones(len(data.y), bool)
        )

    @cached_property
    def rows_used(self) -> Dataset:
        return self.data if self.used.all() else self.data.take(np.flatnonzero(self.used))

    @cached_property
    def variance(self) -> Variance:
        """The one that the sampling of the rows used calls for."""
        return self.data.sampling.variance.take(self.used)

    @cached_property
    def regressors(self) -> Regressors:
        return self.method.regressors(self.data)

    def remarks_on_rows(self) -> list[str]:
        """Which rows were not used, if any."""
        dropped = int(self.data.counts @ ~self.used)
        return self.data.flow.remarks() + [f"{dropped} incomplete rows were dropped."] * (
            dropped > 0
        )

    def changed(
        self, *, rows: Array | None = None, terms: Collection[int] | None = None, **options: Any
    ) -> "Specification":
        """The same question of other rows, with fewer terms, or with other options.

        Other rows bring their own levels, centres and knots. Only those of ``ns`` and ``rcs`` stay,
        since they were placed on all the rows as in R, without the outcome.
        """
        data, method = self.data, dataclasses.replace(self.method, **options)
        if rows is not None:
            data = relearn(data.take(rows), method.complete_only)
        if terms is not None:
            data = data.with_terms(terms)
        method.check(data)
        return Specification(data, method)

    def fit(self, control: Control) -> "Fit":
        if (method := self.method.resolved(self, control)) is not self.method:
            fit = Specification(self.data, method).fit(control)
            text = "The strength of the ridge was chosen by marginal likelihood."
            chosen = [Note(text, "ridge-chosen")] * bool(method.penalty)
            return dataclasses.replace(fit, notes=(*fit.notes, *chosen), recipe=Recipe(self))
        if not control.variance.is_robust:
            control = dataclasses.replace(control, variance=self.variance)
        fit = self.method.fit(self, control)
        notes = (
            []
            if control.rough
            else cluster_notes(control.variance) + self.method.remarks(self.data)
        )
        if self.data.sampling.times is not None and not self.method.orders_visits:
            text = (
                "time= changes nothing, because only the default imputer uses the order of visits."
            )
            notes.append(Note(text, "idle-option"))
        return dataclasses.replace(fit, notes=(*notes, *fit.notes), variance=control.variance)


@record("recipe")
class Recipe:
    """What was asked before the data chose a penalty or the terms."""

    spec: Specification
    selections: tuple[tuple[str, tuple[str, ...]], ...] = ()  # criteria, and the terms to keep

    def follow(self, data: Dataset, control: Control) -> "Fit":
        """Every step again, on a resample."""
        method = self.spec.method.for_resamples(bool(self.selections))
        fit = Specification(relearn(data, method.complete_only), method).fit(control)
        for criterion, keep in self.selections:
            fit = fit.stepwise(criterion, keep, control)
        return fit


@dataclass(frozen=True, eq=False, repr=False)
class Fit(ABC):
    """The frozen state of a fit. Its values are laid out like those of ``data``."""

    spec: Specification
    converged: bool
    notes: tuple[Note, ...]
    recipe: Recipe | None = field(default=None, kw_only=True)  # if it is more than ``spec``
    variance: Variance = field(default=MODEL_BASED, kw_only=True)  # over the rows used
    spread: Spread | None = field(default=None, kw_only=True)  # of a random intercept
    # As in ``Coefficients``. Files before version 4 lack them.
    roots: Array | None = field(default=None, kw_only=True)

    @property
    def data(self) -> Dataset:
        return self.spec.data

    @property
    def counts(self) -> Array:
        """How many people each row is in this fit."""
        return self.data.counts * self.spec.used

    @property
    def rows_vary(self) -> bool:
        """Whether the rows differ between imputations, as in a subset by an imputed variable."""
        return bool(np.any(self.counts % 1))

    def require_fixed_rows(self, task: str) -> None:
        if self.rows_vary:
            raise OptionError(
                f"{task} needs one set of rows, but this subset depends on imputed values, so it "
                "differs between imputations. Use the fit to all the rows, or a subset by a "
                "complete variable."
            )

    @property
    def nobs(self) -> int:
        return round(self.counts.sum())

    @property
    def events(self) -> int:
        return round(float(self.counts @ self.data.events))

    @abstractmethod
    def forecast(self, lacking: Array | None) -> Forecast:
        """What predicts for rows that lack at most the marked variables.

        With None it is for a predictor, and so takes any row and reveals no training row.
        """

    def guessing(self) -> Self:
        """As a fallback or a base, which guesses a seldom missing value from its row."""
        return self

    @property
    def censored_fill(self) -> CensoredFill | None:
        return None

    def probabilities(
        self,
        values: Array,
        clusters: Array | None = None,
        limits: Array | None = None,
        *,
        rough: bool = False,
    ) -> Array:
        """Predict, as ``Forecast.predict`` describes."""
        forecast = self.forecast(np.any(np.isnan(values), axis=0))
        return forecast.predict(values, clusters, limits, self.censored_fill, rough=rough)

    @abstractmethod
    def link_errors(self, values: Array, clusters: Array) -> tuple[Array, Array | None]:
        """Standard errors of the predictions on the link scale, and any degrees of freedom."""

    @property
    def whole_recipe(self) -> Recipe | None:
        """None if this fit cannot be made again from other rows."""
        selected = any(note.code == "stepwise" for note in self.notes)
        return self.recipe or (None if selected else Recipe(self.spec))

    def approach(self, label: Label) -> str:
        """One sentence on what was done about the missing values, for a paper."""
        return f"Missing values were handled by the method {self.spec.method.name!r}."

    def details(self, label: Label) -> Iterable[str]:
        """Further sentences on that, which a table's footnote leaves out."""
        return ()

    def variance_sentence(self) -> str:
        return self.variance.sentence()

    @property
    def reported_penalty(self) -> Penalty:
        return None

    def stepwise(self, criterion: str, keep: tuple[str, ...], control: Control) -> "Fit":
        raise OptionError(f"method={self.spec.method.name!r} has no stepwise selection.")
