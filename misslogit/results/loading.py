"""Opening a saved result."""

import os
from collections.abc import Mapping
from typing import Any

import numpy as np

from misslogit.data.fingerprint import design_sample
from misslogit.exceptions import StorageError
from misslogit.inference.specification import Fit
from misslogit.results.base import present
from misslogit.storage.archive import read_archive


def load(path: str | os.PathLike[str], *, functions: Mapping[str, object] | None = None) -> Any:
    """Load a result that ``save`` wrote, with this release or an earlier one.

    A loaded result evaluates its formula as Python code, so load only files that you trust.

    Parameters
    ----------
    path : str or path-like
        The file to read.
    functions : dict, optional
        Your own functions or objects that the formula uses, by name. ``save`` lists them in a
        warning.

    Returns
    -------
    Results
        The result, in the class that it had when it was saved.

    See Also
    --------
    misslogit.Predictor.load : Load a model that was saved without its training rows.

    Examples
    --------
    >>> from misslogit import MissLogit, datasets, load
    >>> data = datasets.load_nhanes()
    >>> results = MissLogit.from_formula("diabetes ~ age + bmi", data, method="cc").fit()
    >>> results.save("diabetes.zip")
    >>> load("diabetes.zip").params.round(3)
    Intercept   -7.243
    age          0.061
    bmi          0.069
    dtype: float64
    """
    fit, saved = read_archive(path, functions or {})
    name = repr(os.fspath(path))
    if not isinstance(fit, Fit):
        raise StorageError(f"{name} is damaged: it holds no result.")
    try:
        rebuilt = design_sample(fit.data)[: len(saved), : saved.shape[1]]
        scale = np.nan_to_num(np.abs(saved)).max(axis=0) + 1e-300
        same = np.allclose(rebuilt / scale, saved / scale, atol=1e-7, equal_nan=True)
    except (ValueError, LookupError) as error:
        raise StorageError(f"The formula in {name} can no longer be evaluated: {error}") from error
    if not same:
        raise StorageError(
            f"The formula in {name} no longer gives the design that was fitted. What was passed "
            "in functions=, or what a library now provides, is not the function it had then."
        )
    return present(fit)
