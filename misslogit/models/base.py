"""The base class of the estimators: the public face of a specification."""

import functools
import inspect
from collections.abc import Callable, Hashable, Mapping
from typing import Any, ClassVar, Generic, ParamSpec, Self, TypeVar, cast

from misslogit.data.assembly import read_arrays
from misslogit.data.formula.scope import caller_namespace
from misslogit.data.options import Seed
from misslogit.data.sampling.survey import Survey
from misslogit.exceptions import OptionError
from misslogit.inference.control import Control, read_variance
from misslogit.inference.specification import Specification
from misslogit.models.options import (
    METHODS,
    Options,
    option_parameters,
    read_options,
    refuse_unknown,
    resolve_method,
    specify,
)
from misslogit.rendering.notes import warn_once
from misslogit.rendering.text import listing
from misslogit.results.base import Results, present
from misslogit.runtime.tasks import single_threaded

_R = TypeVar("_R", bound=Results)
_P = ParamSpec("_P")


def _explaining_keywords(method: Callable[_P, _R]) -> Callable[_P, _R]:
    """Answer an unknown keyword with the options that exist, not with Python's TypeError."""
    known = [*inspect.signature(method).parameters][1:]

    @functools.wraps(method)
    def checked(*args: _P.args, **given: _P.kwargs) -> _R:
        refuse_unknown(given, method.__name__, known)
        return method(*args, **given)

    return checked


class MissLogit(Generic[_R]):
    """Logistic regression with missing covariates, by any of the package's methods.

    Start with ``MissLogit.from_formula(formula, data)``, and call ``fit`` on the model that it
    returns. This class is also the base of each method's own class, such as ``MICELogit``. Only
    those classes can be called with arrays.

    Parameters
    ----------
    endog : array_like
        The binary outcome. Rows where it is missing are dropped.
    exog : DataFrame or array_like
        The covariates, with NaN where a value is missing. No intercept is added. To give a formula
        instead of these two, call ``from_formula``, which takes the same options.
    link : {"logit", "probit"}, default "logit"
        The link function. Odds ratios need the logit.
    penalty : {"firth", "auto"} or float, optional
        Firth's penalty, a ridge whose strength is chosen from the data, or a ridge of this
        strength.
    na_values : scalar, list or dict, optional
        Further values that mean missing, for every column or by column.
    **options
        The other options of ``from_formula``: ``event``, ``subset``, ``offset``, ``freq_weights``,
        ``groups``, ``time``, ``survey``, ``labels``, and those of the method.

    See Also
    --------
    MICELogit : Multiple imputation, which is the default method.
    SAEMLogit : Maximum likelihood under a joint model of the covariates and the outcome.
    CompleteCaseLogit : The analysis of the complete rows alone.
    StackedLogit : A combination of methods, for prediction.

    Examples
    --------
    >>> from misslogit import MissLogit, datasets
    >>> data = datasets.load_nhanes()
    >>> results = MissLogit.from_formula("diabetes ~ age + bmi", data, method="em").fit()
    >>> results.summary_frame(exponentiate=True)[["odds ratio", "ci_lower", "ci_upper"]].round(3)
               odds ratio  ci_lower  ci_upper
    Intercept       0.001     0.000     0.001
    age             1.062     1.056     1.068
    bmi             1.071     1.060     1.082
    """

    _options: ClassVar[type[Options] | None] = None
    _spec: Specification

    def __init_subclass__(cls, options: type[Options] | None = None) -> None:
        """Register a method, and show its options in the signature of its class."""
        super().__init_subclass__()
        if options is None:
            return
        cls._options, METHODS[options.name] = options, (options, cls._around)

        def __init__(self: Self, *arrays: object, **given: Any) -> None:
            MissLogit.__init__(self, *arrays, **given)

        inherited = inspect.signature(MissLogit.__init__)
        shown = [*list(inherited.parameters.values())[:3], *option_parameters(options)]
        vars(__init__)["__signature__"] = inherited.replace(parameters=shown)
        cls.__init__ = __init__  # type: ignore[method-assign,assignment]

    def __init__(
        self,
        endog: object,
        exog: object = None,
        *,
        link: str = "logit",
        penalty: float | str | None = None,
        na_values: object = None,
        **options: object,
    ) -> None:
        name = type(self).__name__
        if self._options is None:
            classes = listing(sorted(cls.__name__ for cls in MissLogit.__subclasses__()))
            raise OptionError(f"Use MissLogit.from_formula, or a method's class: {classes}.")
        shared = {"link": link, "penalty": penalty, "na_values": na_values}
        method, reading = read_options(self._options, shared | options, name)
        if isinstance(endog, str) or exog is None:
            raise OptionError(f"{name} takes (endog, exog). For a formula, call from_formula.")
        self._spec = Specification(read_arrays(endog, exog, reading), method)
        method.check(self._spec.data)

    @classmethod
    def _around(cls, spec: Specification) -> Self:
        model = cls.__new__(cls)
        model._spec = spec  # noqa: SLF001 (a second constructor, of this very class)
        return model

    @classmethod
    def from_formula(
        cls,
        formula: str,
        data: object,
        method: str | None = None,
        *,
        link: str = "logit",
        penalty: float | str | None = None,
        na_values: object = None,
        event: Hashable = None,
        subset: object = None,
        offset: object = None,
        freq_weights: object = None,
        groups: object = None,
        time: object = None,
        survey: Survey | None = None,
        labels: object = None,
        **options: object,
    ) -> Self:
        """Build a model from a formula and a data frame with missing values.

        Parameters
        ----------
        formula : str
            The model, as in ``"diabetes ~ age + sex * bmi"``. The language is patsy's, with ``.``
            for all other columns, and with R's ``ns``, ``rcs``, ``poly``, ``factor`` and
            ``relevel``. ``(1 | site)`` adds a random intercept, and ``strata(set)`` gives matched
            sets.
        data : DataFrame
            A pandas or polars frame, or a dict of columns. It is never modified. Rows whose outcome
            is missing are dropped, unless "mice" is given ``impute_outcome=True``.
        method : {"mice", "cc", "mean", "saem", "em", "pbp", "stack"}, optional
            How to handle the missing values. The default is "mice", or the class's own method when
            this is called on a class such as ``EMLogit``.

            - "mice": multiple imputation by chained equations.
            - "cc": complete cases only.
            - "mean": imputation by a constant.
            - "saem": maximum likelihood, by stochastic approximation expectation–maximisation.
            - "em": the same estimate without random draws, for continuous linear terms.
            - "pbp": pattern by pattern, with one model for each set of missing variables.
            - "stack": a weighted average of several methods' predictions.

            A label of Muller, Scornet and Josse, such as "MICE.RF.10.Y.IMP", is accepted too.
        link : {"logit", "probit"}, default "logit"
            The link function. Odds ratios need the logit.
        penalty : {"firth", "auto"} or float, optional
            Firth's penalty, or a ridge. A number λ subtracts λ/2 times the sum of the squared
            standardised coefficients, without the intercept, from the log-likelihood. "auto"
            chooses λ by marginal likelihood. "saem" and "em" do not take "firth".
        na_values : scalar, list or dict, optional
            Further values that mean missing, such as ``[-9, 999]`` or ``{"bmi": 999}``, or ranges
            such as ``{"days": [{"lo": 8, "hi": 9}]}``. They apply to new rows too.
        event : scalar, optional
            The value of the outcome that is the event. By default it is True, 1 or the second
            level.
        subset : str or array of bool, optional
            The rows to analyse, as a mask or a query such as ``"age >= 40"``. Under a survey it is
            a domain (a subpopulation), so the other rows stay in the design.
        offset : str or array_like, optional
            A known part of the linear predictor, as a column's name or one value for each row. The
            formula may have ``offset(...)`` instead.
        freq_weights : str or array_like, optional
            How many people each row stands for. The formula may have ``cbind(events, others)`` as
            its outcome instead. Sampling weights belong in ``survey``.
        groups : str or array_like, optional
            The cluster of each row, such as its hospital. The default imputer respects the
            clusters, and the standard errors are cluster-robust.
        time : str or array_like, optional
            The order of a person's rows in long data, as numbers, dates or an ordered category. The
            default imputer draws the values after a dropout in that order. Without it, it guesses.
        survey : Survey, optional
            The weights, strata and sampling units of a survey. The estimates are then weighted, and
            the standard errors follow the design.
        labels : dict, optional
            Names in print, for every later table, plot and paragraph. A value is a label, a dict of
            labels for the levels, or both, as in ``{"smoker": ("Smoker", {0: "No", 1: "Yes"})}``.
            pyreadstat's metadata, or a list of its dicts, will do too.
        **options
            The method's own options, shown here with their defaults. Its class describes each.

            - "mice" (:class:`MICELogit`): ``n_imputations=20``, ``n_iter=10``, ``imputer=None``,
              ``use_response=True``, ``use_mask=False``, ``indicators=False``, ``auxiliary=()``,
              ``delta=None``, ``derived=None``, ``bounds=None``, ``censored=None``,
              ``impute_outcome=False``.
            - "mean" (:class:`MeanImputeLogit`): ``fill="mean"``, ``indicators=False``.
            - "saem" (:class:`SAEMLogit`): ``auxiliary=()``, ``burn_in=30``, ``step_exponent=0.6``,
              ``n_draws=None``.
            - "em" (:class:`EMLogit`): ``auxiliary=()``.
            - "pbp" (:class:`PatternLogit`): ``min_size=None``, ``shrink_to=None``.
            - "stack" (:class:`StackedLogit`): ``candidates=None``.

        Returns
        -------
        MissLogit
            A model of the method's class, ready for ``fit``.

        Examples
        --------
        >>> from misslogit import MissLogit, datasets
        >>> data = datasets.load_nhanes()
        >>> MissLogit.from_formula("diabetes ~ age + sex * bmi", data, auxiliary=["waist"])
        MICELogit('diabetes ~ age + sex * bmi')
        >>> MissLogit.from_formula("diabetes ~ age + bmi", data, method="cc", subset="age >= 40")
        CompleteCaseLogit('diabetes ~ age + bmi')
        """
        own = cls._options
        chosen, implied = resolve_method(
            (own.name if own else "mice") if method is None else method
        )
        if own not in (None, chosen):
            raise OptionError(f"method={method!r} does not belong to {cls.__name__}.")
        shared = {
            "link": link,
            "penalty": penalty,
            "na_values": na_values,
            "event": event,
            "subset": subset,
            "offset": offset,
            "freq_weights": freq_weights,
            "groups": groups,
            "time": time,
            "survey": survey,
            "labels": labels,
        }
        given = {name: value for name, value in shared.items() if value is not None}
        if link == Options.link:  # a default must not override what a method given as a dict holds
            del given["link"]
        choice = {**implied, **given, **options, "method": chosen.name}
        spec = specify(choice, formula, data, caller_namespace())
        return cls._around(spec) if own else cast(Self, spec.method.model(spec))

    @_explaining_keywords
    def fit(
        self,
        *,
        rng: Seed = None,
        n_jobs: int | None = None,
        progress: bool | str = "auto",
        maxiter: int | None = None,
        tol: float | None = None,
        cov_type: str = "nonrobust",
        cov_kwds: Mapping[str, object] | None = None,
    ) -> _R:
        """Fit the model.

        If the fit needs a repair, as under separation, it gives one warning and keeps the details
        in the result's ``notes``.

        Parameters
        ----------
        rng : int or numpy.random.Generator, optional
            A seed. It fixes the result, whatever the number of workers.
        n_jobs : int, optional
            The number of parallel workers, as in joblib; -1 uses every core.
        progress : bool or "auto", default "auto"
            Whether to show a progress bar. "auto" shows one for slow work in a terminal or a
            notebook.
        maxiter : int, optional
            The most iterations allowed. The default is 200 for an ordinary regression, 1,000 for
            Firth's and for "em", and chosen from the size of the problem for "saem". The passes of
            multiple imputation are set by the model's ``n_iter`` instead.
        tol : float, optional
            The tolerance for convergence. For a regression it is the distance from the maximum in
            standard errors (default 1e-9), and for "em" the size of a step (1e-6). For "saem" it
            is the Monte Carlo error allowed in a coefficient, in standard errors (0.05).
        cov_type : {"nonrobust", "HC0", "cluster"}, default "nonrobust"
            Model-based, robust or cluster-robust standard errors. A stack, and "pbp" with
            ``shrink_to``, take only the first. For clusters, prefer the model's option ``groups``,
            which the imputation respects too.
        cov_kwds : dict, optional
            With ``cov_type="cluster"``, ``{"groups": labels}``. Add ``"use_correction": False`` to
            leave out the small-sample correction.

        Returns
        -------
        Results
            The fit, in the method's own class of results, such as ``MICEResults``. Start with its
            ``summary()``.

        Examples
        --------
        >>> from misslogit import MissLogit, datasets
        >>> data = datasets.load_nhanes()
        >>> model = MissLogit.from_formula("diabetes ~ age + bmi", data, n_imputations=5)
        >>> results = model.fit(rng=0)
        >>> results.nobs
        5098
        """
        spec = self._spec
        variance = read_variance(cov_type, cov_kwds, spec.data, spec.used)
        asked = variance.name != spec.variance.name
        if asked and not cast(Options, spec.method).has_sandwich:
            raise OptionError(
                f"cov_type={cov_type!r} is not defined for this {type(self).__name__}. It applies "
                "to every method but the stack and shrunk 'pbp'."
            )
        control = Control.checked(rng, n_jobs, progress, maxiter, tol, variance)
        with single_threaded():
            fit = spec.fit(control)
        warn_once([*spec.data.notes, *fit.notes])
        return cast(_R, present(fit, self))

    @property
    def formula(self) -> str | None:
        """The formula, or None for a model built from arrays."""
        return self._spec.data.formula

    @property
    def link(self) -> str:
        """The name of the link."""
        return self._spec.method.link

    @property
    def penalty(self) -> float | str | None:
        """The penalty that was asked for."""
        return self._spec.method.penalty

    @property
    def endog_names(self) -> str:
        """The name of the outcome."""
        return self._spec.data.outcome.name

    @property
    def exog_names(self) -> list[Hashable]:
        """The names of the design's columns."""
        return self._spec.regressors.labels.tolist()

    def __repr__(self) -> str:
        return f"{type(self).__name__}({self.formula or self.endog_names!r})"
