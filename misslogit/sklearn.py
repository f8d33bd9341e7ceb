"""A scikit-learn classifier around any method."""

import dataclasses
from collections.abc import Mapping
from typing import Any, Self, cast

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator, ClassifierMixin
from sklearn.utils import Tags, check_consistent_length, column_or_1d
from sklearn.utils.multiclass import check_classification_targets, type_of_target
from sklearn.utils.validation import check_is_fitted, validate_data

from misslogit.arrays import Array
from misslogit.data.checks.identification import unfamiliar_rows
from misslogit.data.options import check_choice
from misslogit.data.reading.frames import as_frame
from misslogit.exceptions import DataError, OptionError
from misslogit.models.options import read_options, resolve_method, specify
from misslogit.rendering.notes import Note, warn_once
from misslogit.results.base import Model, fit_of
from misslogit.runtime.tasks import single_threaded

__all__ = ["MissLogitClassifier"]


class MissLogitClassifier(ClassifierMixin, BaseEstimator):
    """A scikit-learn classifier that takes missing values and categorical columns.

    It is a binary logistic regression by any of the package's methods, for use in pipelines and
    searches. Categories must be columns of a data frame.

    Parameters
    ----------
    method : {"mice", "mean", "saem", "em", "pbp", "stack"}, default "mice"
        How to handle missing values, as in ``MissLogit.from_formula``. "cc" is refused, because it
        cannot predict for incomplete rows.
    terms : str, default "."
        The right side of the formula; the dot stands for every column. The columns of an array are
        called x0, x1 and so on. It cannot use your own functions or constants.
    link : {"logit", "probit"}, default "logit"
        The link function.
    penalty : {"firth", "auto"} or float, optional
        Firth's penalty, a ridge whose strength is chosen from the data, or a ridge of this
        strength.
    options : dict, optional
        The method's own options, such as ``{"n_imputations": 5}``.
    handle_unknown : {"error", "missing"}, default "error"
        Whether a level that was not seen in training is an error, or counts as missing. The same
        goes for a number at which a term is undefined, such as zero under ``log``.
    random_state : int or numpy.random.RandomState, optional
        The seed. None draws fresh entropy, and leaves numpy's global state alone.
    n_jobs : int, optional
        The number of parallel workers, as in joblib; -1 uses every core.

    Attributes
    ----------
    results_ : Results
        The fit, with its ``summary()``. Its outcome is 1 for ``classes_[1]``, and else 0.
    classes_ : ndarray
        The two labels, sorted.

    Examples
    --------
    >>> from sklearn.model_selection import cross_val_score
    >>> from misslogit.datasets import load_nhanes
    >>> from misslogit.sklearn import MissLogitClassifier
    >>> data = load_nhanes()
    >>> X, y = data[["age", "bmi", "health"]], data["diabetes"]
    >>> cross_val_score(MissLogitClassifier("mean"), X, y, cv=3, scoring="roc_auc").round(2)
    array([0.79, 0.79, 0.8 ])
    """

    def __init__(
        self,
        method: str = "mice",
        *,
        terms: str = ".",
        link: str = "logit",
        penalty: float | str | None = None,
        options: dict[str, object] | None = None,
        handle_unknown: str = "error",
        random_state: int | np.random.RandomState | None = None,
        n_jobs: int | None = None,
    ) -> None:
        self.method = method
        self.terms = terms
        self.link = link
        self.penalty = penalty
        self.options = options
        self.handle_unknown = handle_unknown
        self.random_state = random_state
        self.n_jobs = n_jobs

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = True
        tags.classifier_tags.multi_class = False
        return tags

    def _frame(self, x: object, *, reset: bool) -> pd.DataFrame:
        if hasattr(x, "columns"):
            validate_data(self, x, reset=reset, skip_check_array=True)
            frame = as_frame(x, "X")
        else:
            frame = pd.DataFrame(validate_data(self, x, reset=reset, ensure_all_finite="allow-nan"))
        unnamed = [f"x{j}" for j in range(frame.shape[1])]
        return frame.set_axis(list(getattr(self, "feature_names_in_", unnamed)), axis=1)

    def fit(self, X: object, y: Any) -> Self:
        """Fit the model.

        Parameters
        ----------
        X : DataFrame or array_like of shape (n_samples, n_features)
            The covariates, with NaN where a value is missing.
        y : array_like of shape (n_samples,)
            The outcome, with two classes and none missing.

        Returns
        -------
        MissLogitClassifier
            This classifier, fitted.

        Examples
        --------
        >>> from misslogit.datasets import load_nhanes
        >>> from misslogit.sklearn import MissLogitClassifier
        >>> data = load_nhanes()
        >>> X, y = data[["age", "bmi"]], data["diabetes"]
        >>> classifier = MissLogitClassifier("em").fit(X, y)
        >>> classifier.results_.params.round(2)
        Intercept   -7.17
        age          0.06
        bmi          0.07
        dtype: float64
        """
        check_choice("handle_unknown", self.handle_unknown, ("error", "missing"))
        cls, implied = resolve_method(self.method)
        if cls.complete_only:
            raise OptionError("method='cc' cannot predict for incomplete rows. Choose another.")
        if (self.options or {}).get("event") is not None:
            raise OptionError("options cannot set event, which is always classes_[1].")
        frame = self._frame(X, reset=True)
        if y is None:
            raise DataError(
                "MissLogitClassifier requires y to be passed, but the target y is None."
            )
        y = column_or_1d(y, warn=True)
        check_consistent_length(frame, y)
        if pd.isna(y).any() or (y.dtype.kind == "f" and np.isinf(y).any()):
            raise DataError("y contains NaN or infinity. Drop those rows first.")
        check_classification_targets(y)
        if (kind := type_of_target(y, input_name="y")) != "binary":
            raise DataError(f"Only binary classification is supported. The target is {kind}.")
        classes, events = np.unique(y, return_inverse=True)
        if len(classes) < 2:
            raise DataError(f"y has one class, {classes[0]!r}, but two are needed.")
        outcome = "y"
        while outcome in frame.columns:
            outcome += "_"
        options = implied | {"link": self.link, "penalty": self.penalty} | (self.options or {})
        formula = f"{outcome} ~ {self.terms}"
        if not isinstance(codes := options.get("na_values"), Mapping | None):  # 0 is not for y
            design = read_options(cls, options)[1].design_columns
            options["na_values"] = {name: codes for name in frame.columns if name not in design}
        frame = frame.assign(**{outcome: events})
        spec = specify(options | {"method": cls.name}, formula, frame, {})
        spec.dependence.require_risks("MissLogitClassifier")
        if classes.tolist() != [0, 1]:
            note = Note(
                f"Here {outcome} is 1 for the class {classes.tolist()[1]!r}, and else 0.",
                "class-coding",
            )
            data = dataclasses.replace(spec.data, notes=(note, *spec.data.notes))
            spec = dataclasses.replace(spec, data=data)
        rng = self.random_state
        if isinstance(rng, np.random.RandomState):
            rng = rng.randint(2**31 - 1)
        self.results_ = cast(Model, spec.method.model(spec)).fit(
            rng=rng, n_jobs=self.n_jobs, progress=False
        )
        self.classes_ = classes
        return self

    def predict_proba(self, X: object) -> Array:
        """Predict the probability of each class.

        Parameters
        ----------
        X : DataFrame or array_like of shape (n_samples, n_features)
            New rows, with NaN where a value is missing.

        Returns
        -------
        ndarray of shape (n_samples, 2)
            A column for each class, in the order of ``classes_``.

        Examples
        --------
        >>> from misslogit.datasets import load_nhanes
        >>> from misslogit.sklearn import MissLogitClassifier
        >>> data = load_nhanes()
        >>> X, y = data[["age", "bmi"]], data["diabetes"]
        >>> classifier = MissLogitClassifier("em").fit(X, y)
        >>> classifier.predict_proba(X.head(2)).round(2)
        array([[0.73, 0.27],
               [0.49, 0.51]])
        """
        check_is_fitted(self, "results_")
        frame = self._frame(X, reset=False)
        forgive = self.handle_unknown == "missing"
        fit = fit_of(self.results_, "predict_proba")
        values = fit.data.reader.read(frame, forgive=forgive)[0]
        warn_once(unfamiliar_rows(fit.data.design, values))
        with single_threaded():
            p = fit.probabilities(values, None, fit.data.read_limits(frame))
        return np.column_stack([1 - p, p])

    def predict(self, X: object) -> Array:
        """Predict the more probable class.

        Parameters
        ----------
        X : DataFrame or array_like of shape (n_samples, n_features)
            New rows, with NaN where a value is missing.

        Returns
        -------
        ndarray of shape (n_samples,)
            One of ``classes_`` for each row.

        Examples
        --------
        >>> from misslogit.datasets import load_nhanes
        >>> from misslogit.sklearn import MissLogitClassifier
        >>> data = load_nhanes()
        >>> X, y = data[["age", "bmi"]], data["diabetes"]
        >>> classifier = MissLogitClassifier("em").fit(X, y)
        >>> classifier.predict(X.head(3))
        array([0, 1, 0])
        """
        likelier = self.predict_proba(X).argmax(axis=1)
        return self.classes_[likelier]
