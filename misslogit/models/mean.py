"""Imputation by a constant."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from misslogit._notes import Note, listing
from misslogit._options import check_flag, is_number
from misslogit._records import Array
from misslogit.data.variables import Variable
from misslogit.exceptions import OptionError
from misslogit.models.base import MissLogit
from misslogit.models.control import Control
from misslogit.models.repairs import glm_notes
from misslogit.numerics.glm import Penalty
from misslogit.results.single import MeanImputeResults, fill_constants


def _is_rule(fill: Any) -> bool:
    return is_number(fill) or (isinstance(fill, str) and fill in ("mean", "median"))


def _fill_value(variable: Variable, values: Array, fill: Any, own: bool) -> float:
    """One variable's constant. ``own`` says that ``fill`` was given for this variable."""
    observed = values[~np.isnan(values)]
    if variable.categorical:
        if own and fill in variable.levels:
            return variable.levels.index(fill)
        if own and fill not in ("mean", "median", "mode"):
            raise OptionError(
                f"fill for {variable.name!r} must be one of its levels, "
                f"{listing(map(repr, variable.levels))}, not {fill!r}."
            )
        return float(np.bincount(observed.astype(np.intp)).argmax())
    if not _is_rule(fill):
        raise OptionError(
            f"fill for {variable.name!r} must be 'mean', 'median' or a number, not {fill!r}."
        )
    if isinstance(fill, str):
        # Rounding must not move the mean of a constant off it.
        mean = np.clip(observed.mean(), observed.min(), observed.max())
        return float(mean if fill == "mean" else np.median(observed))
    return float(fill)


class MeanImputeLogit(MissLogit[MeanImputeResults], method="mean"):
    """Replace each missing value by a constant, then fit once.

    It is a quick baseline for prediction. Its coefficients are biased.

    Parameters
    ----------
    fill : "mean", "median", float or dict
        Categoricals get their most frequent level. A dict gives a rule, a number or a level
        by variable, and the mean for the rest.
    indicators : bool
        Add a column ``missing(x)`` for each incomplete variable.
    **options
        Those of :class:`MissLogit`.
    """

    def __init__(
        self,
        endog: Any,
        exog: Any = None,
        *,
        fill: str | float | Mapping[Any, Any] = "mean",
        indicators: bool = False,
        **options: Any,
    ) -> None:
        if not (_is_rule(fill) or isinstance(fill, Mapping)):
            raise OptionError(f"fill must be 'mean', 'median', a number or a dict, not {fill!r}.")
        self._options = {
            "fill": dict(fill) if isinstance(fill, Mapping) else fill,
            "indicators": check_flag("indicators", indicators),
        }
        super().__init__(endog, exog, **options)
        data = self._data
        own = data.by_variable("fill", fill) if isinstance(fill, Mapping) else {}
        default = "mean" if isinstance(fill, Mapping) else fill
        self._fills = np.array(
            [
                _fill_value(variable, data.values[:, j], own.get(j, default), j in own)
                for j, variable in enumerate(data.variables)
            ]
        )

    def _fit(self, control: Control) -> MeanImputeResults:
        return self._fit_with(control, self.penalty)

    def _fit_with(self, control: Control, penalty: Penalty) -> MeanImputeResults:
        data, labels = self._data, self._regressors.labels
        x = self._regressors.matrix(fill_constants(data.values, self._fills), data.mask)
        fit = control.fit_glm(x, data.y, self.link, penalty)
        notes = glm_notes([fit], labels)
        hidden = data.aliased & np.isfinite(fit.params[: len(data.aliased)])
        if hidden.any():
            text = (
                "Collinear with earlier columns wherever they are observed, so that only the "
                f"filled values tell them apart: {listing(data.design.labels[hidden])}."
            )
            notes.append(Note(text, "aliasing"))
        return MeanImputeResults(
            self,
            fit.converged,
            tuple(notes),
            fit.params,
            fit.cov,
            fit.llf,
            control.cov_type,
            fit.penalty,
            self._fills,
        )
