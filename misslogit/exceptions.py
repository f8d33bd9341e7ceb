"""The errors and warnings that misslogit raises."""

from statsmodels.tools import sm_exceptions

__all__ = [
    "CollinearityWarning",
    "ConvergenceWarning",
    "DataError",
    "FormulaError",
    "MissLogitError",
    "MissLogitWarning",
    "OptionError",
    "SeparationWarning",
    "StorageError",
]


class MissLogitError(ValueError):
    """The base class of every error about what you supplied. It is a ``ValueError``.

    Examples
    --------
    >>> from misslogit import MissLogit, datasets, exceptions
    >>> data = datasets.load_nhanes()
    >>> try:
    ...     MissLogit.from_formula("diabetes ~ age", data, method="knn")
    ... except exceptions.MissLogitError as error:
    ...     print(error)
    Unknown method 'knn'. The methods are ...
    """


class DataError(MissLogitError):
    """A column or a value cannot be used as it is.

    Examples
    --------
    >>> from misslogit import MissLogit, datasets
    >>> data = datasets.load_nhanes()
    >>> MissLogit.from_formula("health ~ age", data)
    Traceback (most recent call last):
    misslogit.exceptions.DataError: The outcome 'health' has 5 values ...
    """


class FormulaError(MissLogitError):
    """The formula cannot be parsed or evaluated.

    Examples
    --------
    >>> from misslogit import MissLogit, datasets
    >>> data = datasets.load_nhanes()
    >>> MissLogit.from_formula("diabetes ~ age +", data)
    Traceback (most recent call last):
    misslogit.exceptions.FormulaError: The formula cannot be parsed: ...
    """


class OptionError(MissLogitError, TypeError):
    """An option is unknown, has an invalid value, or does not apply to this method.

    Examples
    --------
    >>> from misslogit import MissLogit, datasets
    >>> data = datasets.load_nhanes()
    >>> MissLogit.from_formula("diabetes ~ bmi", data, m=5)
    Traceback (most recent call last):
    misslogit.exceptions.OptionError: method='mice' has no option 'm'. Here that is n_imputations=.
    """


class StorageError(MissLogitError):
    """A result cannot be saved, or a file cannot be loaded.

    Examples
    --------
    >>> from misslogit import datasets, load
    >>> datasets.load_nhanes().to_csv("nhanes.csv")
    >>> load("nhanes.csv")
    Traceback (most recent call last):
    misslogit.exceptions.StorageError: 'nhanes.csv' is not a result saved by misslogit.
    """


class MissLogitWarning(sm_exceptions.ModelWarning):
    """The base class of every warning, and the class of those that have no narrower one.

    A fit gives at most one warning, and keeps its text in the result's ``notes``.

    Attributes
    ----------
    codes : tuple of str
        A short name for each problem that the warning reports, such as "separation". The manual's
        page of warnings lists them. Unlike the wording, they do not change between releases.

    Examples
    --------
    Make a script stop at any warning of the package:

    >>> import warnings
    >>> from misslogit import MissLogit, datasets, exceptions
    >>> data = datasets.load_nhanes()
    >>> with warnings.catch_warnings(action="error", category=exceptions.MissLogitWarning):
    ...     results = MissLogit.from_formula("diabetes ~ age + bmi", data, method="em").fit()
    """

    codes: tuple[str, ...] = ()


class SeparationWarning(MissLogitWarning, sm_exceptions.PerfectSeparationWarning):
    """The maximum-likelihood estimate does not exist, so a penalised one is given.

    Some covariates predict the outcome perfectly, as when a level has no events. Merge sparse
    levels, or choose a ``penalty`` yourself.

    Examples
    --------
    >>> import warnings
    >>> from misslogit import MissLogit, exceptions
    >>> data = {"died": [0, 0, 0, 1, 1, 1], "dose": [1, 2, 3, 4, 5, 6]}
    >>> with warnings.catch_warnings(action="ignore", category=exceptions.SeparationWarning):
    ...     results = MissLogit.from_formula("died ~ dose", data, method="cc").fit()
    >>> results.params.round(2)
    Intercept   -3.95
    dose         1.13
    dtype: float64
    """


class CollinearityWarning(MissLogitWarning, sm_exceptions.CollinearityWarning):
    """A column of the model is a linear combination of the others.

    Its coefficient is NaN, as in R. Leave one of the terms out of the formula.

    Examples
    --------
    >>> import warnings
    >>> from misslogit import MissLogit, datasets, exceptions
    >>> data = datasets.load_nhanes()
    >>> model = MissLogit.from_formula("diabetes ~ age + I(age / 10)", data, method="cc")
    >>> with warnings.catch_warnings(action="ignore", category=exceptions.CollinearityWarning):
    ...     results = model.fit()
    >>> results.params.round(2)
    Intercept     -4.73
    age            0.05
    I(age / 10)     NaN
    dtype: float64
    """


class ConvergenceWarning(MissLogitWarning, sm_exceptions.ConvergenceWarning):
    """An iteration stopped before it met its tolerance.

    Raise ``maxiter`` in ``fit``, or ``n_iter`` if the chains of multiple imputation did not mix.

    Examples
    --------
    >>> import warnings
    >>> from misslogit import MissLogit, datasets, exceptions
    >>> data = datasets.load_nhanes()
    >>> model = MissLogit.from_formula("diabetes ~ age + bmi", data, method="cc")
    >>> with warnings.catch_warnings(action="ignore", category=exceptions.ConvergenceWarning):
    ...     results = model.fit(maxiter=1)
    >>> results.converged
    False
    """
