"""Complete-case analysis."""

from misslogit.inference.analysis import fit_rows
from misslogit.inference.control import Control
from misslogit.inference.found import Completion
from misslogit.inference.repairs import glm_notes
from misslogit.inference.specification import Specification
from misslogit.models.base import MissLogit
from misslogit.models.options import Options
from misslogit.outcome.fitting import RegressionFit
from misslogit.results.complete_case import CompleteCaseFit, CompleteCaseResults
from misslogit.storage.records import record


@record("cc_options", kw_only=True)
class CompleteCaseOptions(Options):
    name = "cc"
    complete_only = True
    takes_grouping = True

    def fit(self, spec: Specification, control: Control) -> CompleteCaseFit:
        return fit_complete_cases(spec, control)[0]


def fit_complete_cases(
    spec: Specification, control: Control
) -> tuple[CompleteCaseFit, RegressionFit]:
    data, rows = spec.data, slice(None) if spec.used.all() else spec.used
    glm = fit_rows(
        spec,
        Completion(data.values[rows], data.mask[rows], data.weights[rows]),
        control,
        spec.method.penalty,
    )
    return CompleteCaseFit.of(spec, glm, control, glm_notes([glm], data.design.labels)), glm


class CompleteCaseLogit(MissLogit[CompleteCaseResults], options=CompleteCaseOptions):
    """Logistic regression on the complete rows alone (``method="cc"``).

    Every row that lacks a variable of the formula is dropped, as R's ``glm`` does. That is valid if
    being complete does not depend on the outcome, given the covariates. Levels and centres come
    from the complete rows too, but the knots of ``ns`` and ``rcs`` come from all rows, as in R. The
    model cannot predict for an incomplete row.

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
    na_values, event, subset, offset, freq_weights, groups, time, survey, labels : optional
        The codes for a missing value, the level that is the event, the rows to analyse, an offset,
        counts of rows, clusters, the order of visits, a survey's design, and names in print.
        ``from_formula`` describes each.

    See Also
    --------
    misslogit.results.CompleteCaseResults : What ``fit`` returns.
    MICELogit : Multiple imputation, which keeps the incomplete rows.

    Examples
    --------
    >>> from misslogit import CompleteCaseLogit, datasets
    >>> data = datasets.load_nhanes()
    >>> results = CompleteCaseLogit.from_formula("diabetes ~ age + bmi", data).fit()
    >>> len(data), results.nobs
    (5098, 5010)
    >>> results.params.round(3)
    Intercept   -7.243
    age          0.061
    bmi          0.069
    dtype: float64
    """
