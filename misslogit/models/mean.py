"""Imputation by a constant."""

from collections.abc import Hashable, Mapping
from typing import cast

import numpy as np

from misslogit.arrays import Array
from misslogit.data.dataset import Dataset
from misslogit.data.options import check_flag, is_number
from misslogit.data.reading.variables import Variable
from misslogit.data.regressors import Regressors
from misslogit.exceptions import OptionError
from misslogit.inference.analysis import fit_rows
from misslogit.inference.control import Control
from misslogit.inference.found import Completion
from misslogit.inference.repairs import glm_notes
from misslogit.inference.specification import Specification
from misslogit.models.base import MissLogit
from misslogit.models.idle import idle_notes, indicator_notes
from misslogit.models.options import Options
from misslogit.numerics.linear import weighted_quantiles
from misslogit.outcome.model import Penalty
from misslogit.rendering.notes import Note
from misslogit.rendering.text import listing
from misslogit.results.mean import MeanImputeFit, MeanImputeResults, fill_constants
from misslogit.storage.records import record


def _is_rule(fill: object) -> bool:
    return is_number(fill) or (isinstance(fill, str) and fill in ("mean", "median"))


def _fill_value(
    variable: Variable, values: Array, weights: Array, fill: Hashable, own: bool
) -> float:
    """One variable's constant. ``own`` says that ``fill`` was given for this variable."""
    observed, weights = values[~np.isnan(values)], weights[~np.isnan(values)]
    if variable.categorical:
        if own and fill in variable.levels:
            return variable.levels.index(fill)
        if own and fill not in ("mean", "median", "mode"):
            raise OptionError(
                f"fill for {variable.name!r} must be one of its levels, "
                f"{listing(map(repr, variable.levels))}, not {fill!r}."
            )
        codes = observed.astype(np.intp)
        counts = np.bincount(codes, weights)
        # A tie goes to the first in the data.
        return float(observed[np.argmax(counts[codes] == counts.max())])
    if not _is_rule(fill):
        raise OptionError(
            f"fill for {variable.name!r} must be 'mean', 'median' or a number, not {fill!r}."
        )
    if isinstance(fill, str):
        # Rounding must not move the mean of a constant off it.
        mean = np.clip(np.average(observed, weights=weights), observed.min(), observed.max())
        return (
            float(mean) if fill == "mean" else weighted_quantiles(observed, weights, [0.5]).item()
        )
    return float(cast(float, fill))


@record("mean_options", kw_only=True)
class MeanImputeOptions(Options):
    name = "mean"
    takes_grouping = True

    fill: str | float | Mapping[str, Hashable] = "mean"
    indicators: bool = False

    def checked(self) -> dict[str, object]:
        fill = self.fill
        if not (_is_rule(fill) or isinstance(fill, Mapping)):
            raise OptionError(f"fill must be 'mean', 'median', a number or a dict, not {fill!r}.")
        return super().checked() | {
            "fill": dict(fill) if isinstance(fill, Mapping) else fill,
            "indicators": check_flag("indicators", self.indicators),
        }

    def constants(self, data: Dataset) -> Array:
        own = data.by_variable("fill", self.fill) if isinstance(self.fill, Mapping) else {}
        default = "mean" if isinstance(self.fill, Mapping) else self.fill
        return np.array(
            [
                _fill_value(
                    variable, data.values[:, j], data.weights, own.get(j, default), j in own
                )
                for j, variable in enumerate(data.variables)
            ]
        )

    def check(self, data: Dataset) -> None:
        self.constants(data)

    def remarks(self, data: Dataset) -> list[Note]:
        named = self.fill if isinstance(self.fill, Mapping) else {}
        notes = idle_notes(data, {"fill": named}) + indicator_notes(data, self.indicators)
        categories = [
            v.name for v in data.variables if v.categorical and v.name in data.incomplete_names
        ]
        if is_number(self.fill) and categories:
            text = (
                f"fill={self.fill!r} is for numbers, so {listing(categories)} got the most "
                "frequent level. To choose a level, give fill= as a dict."
            )
            notes.append(Note(text, "idle-option"))
        return notes

    def regressors(self, data: Dataset) -> Regressors:
        return Regressors.of(data, self.indicators)

    def fit(self, spec: Specification, control: Control) -> MeanImputeFit:
        return self.fit_with(spec, control, self.penalty)

    def fit_with(self, spec: Specification, control: Control, penalty: Penalty) -> MeanImputeFit:
        data = spec.data
        labels = spec.regressors.labels
        fills = self.constants(spec.data)
        typical = None if self.fill == "mean" else MeanImputeOptions().constants(data)
        rows = Completion(
            fill_constants(data.values, fills), data.mask, data.weights, None, typical
        )
        fit = fit_rows(spec, rows, control, penalty)
        notes = glm_notes([fit], labels)
        hidden = data.aliased & np.isfinite(fit.params[: len(data.aliased)])
        if hidden.any():
            text = (
                "Collinear with earlier columns wherever they are observed, so that only the "
                f"filled values tell them apart: {listing(data.design.labels[hidden])}."
            )
            notes.append(Note(text, "aliased-where-observed"))
        rule = self.fill if isinstance(self.fill, str) else "constant"
        return MeanImputeFit.of(spec, fit, control, notes, fills=fills, rule=rule)


def fit_ridge_mean(
    data: Dataset, link: str, indicators: bool, control: Control, ridge: Penalty = "evidence"
) -> MeanImputeFit:
    """Mean imputation with a ridge, by default the one that the marginal likelihood chooses."""
    options = MeanImputeOptions(link=link, indicators=indicators)
    return options.fit_with(Specification(data, options), control, ridge)


class MeanImputeLogit(MissLogit[MeanImputeResults], options=MeanImputeOptions):
    """Logistic regression after imputation by a constant (``method="mean"``).

    It is a quick baseline for prediction. Its coefficients are biased, and its standard errors
    treat the filled values as observed.

    Parameters
    ----------
    endog : array_like
        The binary outcome. Rows where it is missing are dropped.
    exog : DataFrame or array_like
        The covariates, with NaN where a value is missing. No intercept is added. To give a formula
        instead of these two, call ``from_formula``, which takes the same options.
    fill : {"mean", "median"}, float or dict, default "mean"
        What replaces a missing number. A category gets its most frequent level. A dict gives a
        rule, a number or a level for each variable that it names, and the default for the rest.
    indicators : bool, default False
        Add a column ``missing(x)`` to the model for each incomplete variable.
    link : {"logit", "probit"}, default "logit"
        The link function. Odds ratios need the logit.
    penalty : {"firth", "auto"} or float, optional
        Firth's penalty, a ridge whose strength is chosen from the data, or a ridge of this
        strength.
    na_values, event, subset, offset, freq_weights, groups, time, survey, labels : optional
        The codes for a missing value, the level that is the event, the rows to analyse, an offset,
        counts of rows, clusters, the order of visits, a survey's design, and names in print.
        ``from_formula`` describes each.

    See Also
    --------
    misslogit.results.MeanImputeResults : What ``fit`` returns.
    MICELogit : Multiple imputation, for estimates and intervals that can be reported.

    Examples
    --------
    >>> from misslogit import MeanImputeLogit, datasets
    >>> data = datasets.load_nhanes()
    >>> model = MeanImputeLogit.from_formula("diabetes ~ age + bmi", data, indicators=True)
    >>> model.fit().params.round(2)
    Intercept      -7.15
    age             0.06
    bmi             0.07
    missing(bmi)   -0.01
    dtype: float64
    """
