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
    """Base class of every error about what the caller supplied."""


class DataError(MissLogitError):
    """A column or a value cannot be used as it is."""


class FormulaError(MissLogitError):
    """The formula cannot be parsed or evaluated."""


class OptionError(MissLogitError, TypeError):
    """An option is unknown, has an invalid value, or does not apply to this method."""


class StorageError(MissLogitError):
    """A result cannot be saved, or a file cannot be loaded."""


class MissLogitWarning(sm_exceptions.ModelWarning):
    """Base class of every warning."""


class SeparationWarning(MissLogitWarning, sm_exceptions.PerfectSeparationWarning):
    """The maximum-likelihood estimate does not exist, so a penalised one is given."""


class CollinearityWarning(MissLogitWarning, sm_exceptions.CollinearityWarning):
    """A design column is a linear combination of the others."""


class ConvergenceWarning(MissLogitWarning, sm_exceptions.ConvergenceWarning):
    """An iteration stopped before it met its tolerance."""
