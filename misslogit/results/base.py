"""What every result offers: its data, its notes, prediction, a summary and saving."""

import os
from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable
from dataclasses import dataclass
from typing import ClassVar, Protocol, cast

import pandas as pd

from misslogit.arrays import Array
from misslogit.data.fingerprint import design_sample
from misslogit.exceptions import OptionError
from misslogit.inference.effects.risks import reference_levels
from misslogit.inference.prediction import Prediction
from misslogit.inference.specification import Fit
from misslogit.outcome.model import Penalty
from misslogit.prediction.forecasts import or_unknown
from misslogit.prediction.predictor import Contents, Predictor, make_predictor
from misslogit.rendering.notes import warn
from misslogit.rendering.summary import Header, Summary, Table
from misslogit.rendering.text import listing, shorten
from misslogit.results.remarks import ratio_note, survey_rows
from misslogit.runtime.tasks import single_threaded
from misslogit.storage.archive import write_archive

_FACES: dict[type[Fit], type["Results"]] = {}


class Model(Protocol):
    """What a result's ``model`` offers. It is a :class:`misslogit.MissLogit`."""

    @property
    def formula(self) -> str | None: ...
    @property
    def link(self) -> str: ...
    @property
    def penalty(self) -> Penalty: ...
    @property
    def endog_names(self) -> str: ...
    @property
    def exog_names(self) -> list[Hashable]: ...
    @property
    def fit(self) -> Callable[..., "Results"]: ...


@dataclass(frozen=True, eq=False, repr=False)
class Results(ABC):
    """What the result of every method offers: prediction, a summary, notes and saving.

    Results are read-only. They come from a model's ``fit``, or from ``misslogit.load``.

    Attributes
    ----------
    model : MissLogit
        The model that was fitted.

    Examples
    --------
    >>> from misslogit import MissLogit, datasets
    >>> data = datasets.load_nhanes()
    >>> results = MissLogit.from_formula("diabetes ~ age + bmi", data, method="em").fit()
    >>> results.patterns.round(3)
              n_missing  rows  events  share  coverage
    pattern
    complete          0  5010     815  0.983     0.983
    bmi               1    88      21  0.017     1.000
    """

    model: Model
    _fit: Fit
    _shows_terms: ClassVar[bool] = True

    def __init_subclass__(cls, of: type[Fit] | None = None) -> None:
        """``of`` is the state that the class is the public face of."""
        super().__init_subclass__()
        dataclass(frozen=True, eq=False, repr=False)(cls)
        if of is not None:
            _FACES[of] = cls

    @property
    def converged(self) -> bool:
        """Whether every iteration met its tolerance."""
        return self._fit.converged

    @property
    def nobs(self) -> int:
        """The number of rows used."""
        return self._fit.nobs

    @property
    def notes(self) -> list[str]:
        """The automatic repairs and cautions of the fit, which the summary prints too."""
        return [note.text for note in (*self._fit.data.notes, *self._fit.notes)]

    @property
    def patterns(self) -> pd.DataFrame:
        """A table of the patterns of missing variables, with the most frequent first.

        Each row is labelled by its missing variables. The columns are ``n_missing`` (the number of
        those), ``rows``, ``events``, ``share`` of all rows, and ``coverage``, the cumulative share.
        """
        return self._fit.data.patterns.table(self._fit.data.events, self._fit.data.counts)

    def predict(self, data: object = None) -> pd.Series:
        """Predict the probability of the event, for complete and incomplete rows.

        With a random intercept, a row of a cluster that the fit saw gets that cluster's effect, and
        any other is averaged over the clusters.

        A row's outcome is never used. A complete-case model gives NaN for an incomplete row, with a
        warning.

        Parameters
        ----------
        data : DataFrame, Series or dict, optional
            New rows, or one row as a Series or a dict. Every variable of the formula needs a
            column, with NaN or None where its value is not known. The default is the training rows
            that have an outcome.

        Returns
        -------
        Series
            One probability for each row, on the index of the data.

        See Also
        --------
        get_prediction : The same probabilities with confidence intervals.

        Examples
        --------
        >>> from misslogit import MissLogit, datasets
        >>> data = datasets.load_nhanes()
        >>> results = MissLogit.from_formula("diabetes ~ age + bmi", data, method="em").fit()
        >>> results.predict({"age": [62, 62], "bmi": [38.0, None]}).round(2)
        0    0.30
        1    0.21
        dtype: float64
        """
        values, clusters, index = self._read(data, "predict")
        with single_threaded():
            return pd.Series(
                self._fit.probabilities(values, clusters, self._fit.data.read_limits(data)),
                index=index,
            )

    def get_prediction(self, data: object = None) -> Prediction:
        """Predict the probability of the event, with standard errors and confidence intervals.

        Parameters
        ----------
        data : DataFrame, Series or dict, optional
            New rows, or one row as a Series or a dict. Every variable of the formula needs a
            column, with NaN or None where its value is not known. The default is the training rows
            that have an outcome.

        Returns
        -------
        Prediction
            Its ``summary_frame()`` has the columns ``predicted``, ``se``, ``ci_lower`` and
            ``ci_upper``.

        Examples
        --------
        >>> from misslogit import MissLogit, datasets
        >>> data = datasets.load_nhanes()
        >>> results = MissLogit.from_formula("diabetes ~ age + bmi", data, method="em").fit()
        >>> results.get_prediction({"age": 62, "bmi": None}).summary_frame().round(3)
           predicted     se  ci_lower  ci_upper
        0      0.211  0.007     0.198     0.225
        """
        values, clusters, index = self._read(data, "get_prediction")
        with single_threaded():
            errors, df = self._fit.link_errors(values, or_unknown(clusters, values))
            return Prediction(
                index,
                self._fit.spec.link,
                self._fit.probabilities(values, clusters, self._fit.data.read_limits(data)),
                errors,
                df,
            )

    def predictor(self) -> Predictor:
        """Make a copy of the model that holds no training row, to share with others.

        With a random intercept it holds each cluster's label and effect. If the clusters are
        people, guard it like the data.

        Returns
        -------
        Predictor
            It predicts as this result does, also for incomplete rows, and can be saved.

        See Also
        --------
        save : Save the whole result, with its training rows.

        Examples
        --------
        >>> from misslogit import MissLogit, datasets
        >>> data = datasets.load_nhanes()
        >>> results = MissLogit.from_formula("diabetes ~ age + bmi", data, method="em").fit()
        >>> results.predictor().predict({"age": 62, "bmi": None}).round(2)
        0    0.21
        dtype: float64
        """
        fit, data, method = self._fit, self._fit.data, self._fit.spec.method
        fit.spec.dependence.require_risks("predictor")
        event = f"{data.outcome.name} = {data.outcome.event}"
        with single_threaded():
            own = Contents(
                data.reader,
                fit.forecast(None),
                event,
                method.name,
                method.complete_only,
                fit.censored_fill,
            )
            return make_predictor(own, data.values, fit.probabilities)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the result to a file that ``misslogit.load`` opens, in later releases too.

        The file holds the training rows of the model's variables, so guard it like the data. To
        share a model, save its ``predictor()`` instead.

        Parameters
        ----------
        path : str or path-like
            The file to write. It is a zip archive, whatever its suffix.

        Examples
        --------
        >>> from misslogit import MissLogit, datasets, load
        >>> data = datasets.load_nhanes()
        >>> results = MissLogit.from_formula("diabetes ~ age + bmi", data, method="cc").fit()
        >>> results.save("diabetes.zip")
        >>> load("diabetes.zip").nobs
        5010
        """
        if needs := write_archive(self._fit, design_sample(self._fit.data), path):
            example = ", ".join(f"{name!r}: {name}" for name in needs)
            warn(
                f"The formula uses your own {listing(needs)}, which a file cannot hold. "
                f"Load it with misslogit.load(path, functions={{{example}}}).",
                "own-functions",
            )

    def _read(self, data: object, task: str) -> tuple[Array, Array | None, pd.Index]:
        self._fit.spec.dependence.require_risks(task)
        training = self._fit.data
        complete_only = self._fit.spec.method.complete_only
        values, index = training.read_rows(data, complete_only=complete_only)
        training.reader.warn_about(values, complete_only=complete_only, new=data is not None)
        return values, training.read_clusters(data), index

    @abstractmethod
    def summary(self) -> Summary:
        """Summarise the fit: the rows that it used, its estimates and its notes.

        Returns
        -------
        Summary
            Print it, or let Jupyter display it.

        Examples
        --------
        >>> from misslogit import MissLogit, datasets
        >>> data = datasets.load_nhanes()
        >>> results = MissLogit.from_formula("diabetes ~ age + bmi", data, method="cc").fit()
        >>> print(results.summary())
                                   Logit Regression Results
        ==============================================================================
        Dep. Variable:               diabetes   No. Observations:                 5010
        Event:                              1   Events:                            815
        Model:                          Logit   Incomplete rows:             88 (1.7%)
        Method:                Complete cases   Dropped rows:                       88
        Converged:                       True   Log-Likelihood:               -1883.88
        Covariance Type:            nonrobust   Pseudo R-squ.:                  0.1533
        Df Model:                           2   AIC:                           3773.75
                                                BIC:                           3793.31
        ==============================================================================
                            coef    std err          z     P>|z|     [0.025     0.975]
        ------------------------------------------------------------------------------
        Intercept        -7.2429     0.2810    -25.771    <0.001    -7.7938    -6.6921
        age               0.0614     0.0029     21.003    <0.001     0.0557     0.0671
        bmi               0.0688     0.0055     12.582    <0.001     0.0581     0.0795
        ==============================================================================
        [1] Standard errors assume independent rows and a correctly specified model.
        [2] 88 incomplete rows were dropped. That is valid if being complete does not
            depend on the outcome, given the covariates.
        """

    def _summarise(
        self, method: str, left: Header, right: Header, tables: list[Table], remarks: list[str]
    ) -> Summary:
        """The one summary builder. ``remarks`` say what the standard errors assume."""
        data = self._fit.data
        rows = int(data.counts.sum())
        unused, dropped = sum(data.flow.left_out.values()), rows - self.nobs
        counted = [("Dropped rows:", str(unused + dropped))]
        if unused and data.sampling.origin is not None:  # such a row is any number of people
            counted = [("Dropped rows:", str(dropped)), ("Unused rows of counts:", str(unused))]
        incomplete = int(data.counts @ ~data.is_complete(data.values))
        spec = self._fit.spec
        link = spec.dependence.title(self.model.link)
        sets, idle = spec.dependence.header(spec.rows_used)
        top_left = [
            ("Dep. Variable:", shorten(data.outcome.name, 40)),
            ("Event:", shorten(str(data.outcome.event), 40)),
            ("Model:", link),
            ("Method:", method),
            ("Converged:", str(self.converged)),
        ]
        top_right = [
            ("No. Observations:", str(self.nobs)),
            ("Events:", str(self._fit.events)),
            ("Incomplete rows:", f"{incomplete} ({incomplete / rows:.1%})"),
            *[("Imputed outcomes:", f"{data.counts @ data.lost:.0f}")] * bool(data.lost.any()),
            *counted,
            *survey_rows(spec),
            *sets,
        ]
        remarks = [*remarks, *filter(None, [ratio_note(self._fit)]), *data.flow.remarks(), *idle]
        if data.sampling.origin is not None:
            remarks.append(f"{data.flow.kept.sum()} rows of counts stand for {rows} observations.")
        if data.design.offsets:
            sources = listing(data.design.names(data.design.offset_uses))
            remarks.append(f"The offset is from {sources}.")
        references = [text for text, present in reference_levels(data) if present]
        if references and self._shows_terms:
            remarks = [f"Reference levels: {listing(references, 30)}.", *remarks]
        title = f"{link} Regression Results"
        notes = [*remarks, *self.notes]
        return Summary(title, [*top_left, *left], [*top_right, *right], tables, notes)

    def __repr__(self) -> str:
        return f"<{type(self).__name__} of {self.model!r}; see summary()>"


def present(fit: Fit, model: Model | None = None) -> Results:
    """The public face of a fit."""
    face = next(_FACES[cls] for cls in type(fit).__mro__ if cls in _FACES)
    return face(model or cast(Model, fit.spec.method.model(fit.spec)), fit)


def fit_of(results: object, purpose: str) -> Fit:
    """The state behind a result that the caller passed to some function."""
    if not isinstance(results, Results):
        raise OptionError(f"{purpose} needs the result of a fit, not {type(results).__name__}.")
    return results._fit  # noqa: SLF001 (the one door from a result to its state)
