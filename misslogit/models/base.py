"""The base class of the estimators, and the choice of one by name."""

import inspect
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar, Generic, Self, TypeVar

import numpy as np

from misslogit._notes import listing, warn_once
from misslogit._options import check_choice, is_number
from misslogit._parallel import single_threaded
from misslogit._records import RECORDS, Array
from misslogit.data.dataset import Dataset
from misslogit.data.frames import suggestion
from misslogit.data.reading import Reading, read_arrays, read_formula
from misslogit.data.regressors import Regressors
from misslogit.data.scope import caller_namespace
from misslogit.exceptions import OptionError
from misslogit.models.control import Control, read_sandwich
from misslogit.models.labels import expand_label
from misslogit.numerics.glm import Penalty
from misslogit.numerics.links import LINKS
from misslogit.results.base import Results

_R = TypeVar("_R", bound=Results)

METHODS: dict[str, type["MissLogit[Any]"]] = {}


@dataclass(frozen=True)
class FormulaInput:
    """Stands in for ``endog`` when a model is built from a formula."""

    formula: str
    data: Any
    namespace: Mapping[str, Any]


def resolve_method(method: Any) -> tuple[type["MissLogit[Any]"], dict[str, Any]]:
    """The class and options of a name, a paper's label, or a dict ``{"method": ..., ...}``."""
    options = dict(method) if isinstance(method, Mapping) else {"method": method}
    label = options.pop("method", None)
    name, implied = expand_label(label) if isinstance(label, str) else (None, {})
    if name not in METHODS:
        raise OptionError(
            f"Unknown method {label!r}. The methods are {listing(map(repr, sorted(METHODS)))}, "
            "or a label such as 'Mean.IMP.M' or 'MICE.RF.10.Y.IMP'."
        )
    return METHODS[name], implied | options


def named_methods(methods: Any) -> dict[str, Any]:
    """Check a list of methods, or a dict of them by name, before any is fitted."""
    if not isinstance(methods, Mapping):
        listed = [methods] if isinstance(methods, str) else list(methods)
        methods = {_method_name(method): method for method in listed}
        if len(methods) < len(listed):
            raise OptionError("A method is listed twice.")
    if not methods or "method" in methods:
        raise OptionError("Give a list of methods, or a dict from your own names to methods.")
    for method in methods.values():
        cls, options = resolve_method(method)
        _refuse_unknown(options, cls.__name__, cls._option_names())
    return {str(name): method for name, method in methods.items()}


def _method_name(method: Any) -> str:
    if not isinstance(method, Mapping):
        return str(method)
    options = ", ".join(f"{key}={value!r}" for key, value in method.items() if key != "method")
    return f"{method.get('method')}({options})" if options else str(method.get("method"))


def _keywords(*functions: Any) -> list[str]:
    parameters = (p for f in functions for p in inspect.signature(f).parameters.values())
    return list(dict.fromkeys(p.name for p in parameters if p.kind is p.KEYWORD_ONLY))


def _refuse_unknown(given: Mapping[str, Any], owner: str, known: list[str]) -> None:
    for name in given:
        if name not in known:
            hint = suggestion(name, known)
            raise OptionError(
                f"{owner} has no option {name!r}. {hint + ' ' if hint.endswith('?') else ''}"
                f"Its options are {', '.join(known)}."
            )


def _check_penalty(penalty: Any) -> Penalty:
    if penalty is None or (isinstance(penalty, str) and penalty == "firth"):
        return penalty
    if not is_number(penalty) or penalty < 0:
        raise OptionError(
            f"penalty must be None, 'firth' or a non-negative ridge strength, not {penalty!r}."
        )
    return float(penalty) or None


class MissLogit(Generic[_R]):
    """Logistic regression with missing covariates: the base class of every method.

    Build a model with :meth:`from_formula`, or call a method's class with arrays or frames.

    Parameters
    ----------
    endog : array_like
        The binary outcome. Rows where it is missing are dropped.
    exog : array_like or DataFrame
        The covariates, with NaN where missing. No intercept is added.
    link : {"logit", "probit"}
    penalty : None, "firth" or float
        A number λ subtracts λ/2 times the squared coefficients of the standardised columns,
        without the intercept, from the log-likelihood.
    na_values : scalar, list or dict by column, optional
        Further values that mean missing, in training and in new rows.

    Examples
    --------
    >>> from misslogit.datasets import load_nhanes
    >>> model = MissLogit.from_formula("diabetes ~ age + bmi", load_nhanes(), method="cc")
    >>> model.fit().params.index.tolist()
    ['Intercept', 'age', 'bmi']
    """

    _method: ClassVar[str]
    _complete_only: ClassVar[bool] = False
    _options: dict[str, Any]  # a subclass sets its own before it calls __init__ here

    def __init_subclass__(cls, method: str | None = None) -> None:
        super().__init_subclass__()
        if method is not None:
            cls._method, METHODS[method] = method, cls

    def __init__(
        self,
        endog: Any,
        exog: Any = None,
        *,
        link: str = "logit",
        penalty: float | str | None = None,
        na_values: Any = None,
        **unknown: Any,
    ) -> None:
        if not hasattr(self, "_method"):
            classes = listing(sorted(cls.__name__ for cls in METHODS.values()))
            raise OptionError(f"Use MissLogit.from_formula, or a method's class: {classes}.")
        _refuse_unknown(unknown, type(self).__name__, self._option_names())
        self._options = getattr(self, "_options", {}) | {
            "link": check_choice("link", link, LINKS),
            "penalty": _check_penalty(penalty),
        }
        reading = Reading(na_values, self._options.get("auxiliary", ()), self._complete_only)
        if isinstance(endog, Dataset):
            self._data = endog
        elif isinstance(endog, FormulaInput):
            self._data = read_formula(endog.formula, endog.data, endog.namespace, reading)
        elif isinstance(endog, str) or exog is None:
            raise OptionError(
                f"{type(self).__name__} takes (endog, exog). For a formula, call from_formula."
            )
        else:
            self._data = read_arrays(endog, exog, reading)

    @classmethod
    def _option_names(cls) -> list[str]:
        return _keywords(*(c.__init__ for c in cls.__mro__ if issubclass(c, MissLogit)))

    @classmethod
    def from_formula(
        cls, formula: str, data: Any, method: str | None = None, **options: Any
    ) -> Self:
        """Build a model from a formula and a data frame with missing values.

        Parameters
        ----------
        formula : str
            In patsy's language, with ``.`` for all other columns.
        data : DataFrame
            Also a polars frame or a dict of columns. It is copied, and never modified.
        method : str
            "mice" (the default), "cc", "mean", "saem", "em", "pbp", "stack", or one of the
            paper's labels such as "MICE.RF.10.Y.IMP". A method's own class needs none.
        **options
            The options of the method's class.
        """
        chosen, implied = resolve_method(
            getattr(cls, "_method", "mice") if method is None else method
        )
        if cls is not MissLogit and not issubclass(cls, chosen):
            raise OptionError(
                f"method={method!r} belongs to {chosen.__name__}, not {cls.__name__}."
            )
        build: Any = chosen if cls is MissLogit else cls
        return build(FormulaInput(formula, data, caller_namespace()), **(implied | options))

    def fit(
        self,
        *,
        rng: Any = None,
        n_jobs: int | None = None,
        progress: bool | str = "auto",
        maxiter: int | None = None,
        tol: float | None = None,
        cov_type: str = "nonrobust",
        cov_kwds: Mapping[str, Any] | None = None,
        **unknown: Any,
    ) -> _R:
        """Fit the model. Any repair gives one warning, and a note on the result.

        Parameters
        ----------
        rng : int or numpy.random.Generator, optional
            A seed fixes the result, whatever ``n_jobs`` or the joblib backend.
        n_jobs : int, optional
            Workers, as in joblib; -1 uses every core.
        progress : bool or "auto"
            "auto" shows a bar for a slow fit in a terminal or a notebook.
        maxiter, tol : optional
            The limit and the tolerance of the method's main iteration.
        cov_type : {"nonrobust", "HC0", "cluster"}
            The sandwiches apply to "cc", "mean", "mice" and plain "pbp".
        cov_kwds : dict, optional
            For clusters, ``{"groups": labels}``, and optionally ``"use_correction"``.
        """
        _refuse_unknown(unknown, "fit", _keywords(self.fit))
        if cov_type != "nonrobust" and not self._has_sandwich:
            raise OptionError(
                f"cov_type={cov_type!r} is not defined for this {type(self).__name__}. It applies "
                "to method='cc', 'mean', 'mice' and 'pbp' without shrinkage."
            )
        sandwich = read_sandwich(cov_type, cov_kwds, self._data, self._used)
        control = Control.checked(rng, n_jobs, progress, maxiter, tol, sandwich)
        with single_threaded():
            results = self._fit(control)
        warn_once([*self._data.notes, *results._notes])
        return results

    def _fit(self, control: Control) -> _R:
        """Estimate, without warning: repairs go into the notes."""
        raise NotImplementedError

    @property
    def _has_sandwich(self) -> bool:
        return True

    @property
    def _overfits(self) -> bool:
        """Whether its predictions for its own training rows are too good to build on."""
        return False

    def _inner_model(self, method: Any, option: str) -> "MissLogit[Any]":
        """Another method on the same data. It takes this link, and this penalty by default."""
        cls, options = resolve_method(method)
        if cls._complete_only:
            raise OptionError(
                f"{option} needs a method that predicts for incomplete rows, not 'cc'."
            )
        if shared := {"link", "na_values", "auxiliary"} & set(options):
            raise OptionError(
                f"A method in {option} cannot have its own {listing(sorted(shared))}."
            )
        return cls(self._data, **{"link": self.link, "penalty": self.penalty} | options)

    def _on(self, data: Dataset) -> Self:
        """The same method and options on other rows."""
        return type(self)(data, **self._options)

    @cached_property
    def _used(self) -> Array:
        data = self._data
        return data.is_complete(data.values) if self._complete_only else np.ones(len(data.y), bool)

    @cached_property
    def _regressors(self) -> Regressors:
        return Regressors.of(self._data, self._options.get("indicators", False))

    @property
    def formula(self) -> str | None:
        """The formula, or None for a model built from arrays."""
        return self._data.formula

    @property
    def link(self) -> str:
        """The name of the link."""
        return self._options["link"]

    @property
    def penalty(self) -> float | str | None:
        """The penalty that was asked for."""
        return self._options["penalty"]

    @property
    def endog_names(self) -> str:
        """The name of the outcome."""
        return self._data.outcome.name

    @property
    def exog_names(self) -> list[Any]:
        """The names of the design's columns."""
        return self._regressors.labels.tolist()

    @property
    def _stored_fields(self) -> dict[str, Any]:
        """A model is saved in terms of the public API, which later releases keep."""
        return {"method": self._method, "data": self._data, "options": self._options}

    @staticmethod
    def _from_stored(method: str, data: Dataset, options: dict[str, Any]) -> "MissLogit[Any]":
        return METHODS[method](data, **options)

    def __repr__(self) -> str:
        return f"{type(self).__name__}({self.formula or self.endog_names!r})"


RECORDS["model"] = MissLogit
