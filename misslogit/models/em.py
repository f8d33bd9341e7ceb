"""The joint maximum-likelihood estimate, without Monte Carlo."""

from misslogit.exceptions import OptionError
from misslogit.inference.control import Control
from misslogit.joint.maximum import Maximum, maximise_exactly
from misslogit.joint.problem import Problem
from misslogit.models.base import MissLogit
from misslogit.models.joint import JointOptions
from misslogit.results.joint import JointResults
from misslogit.storage.records import record


@record("em_options", kw_only=True)
class EMOptions(JointOptions):
    name = "em"

    def maximise(self, problem: Problem, control: Control) -> Maximum:
        if problem.obstacles:
            raise OptionError(
                "method='em' needs every incomplete variable to be continuous and to enter "
                f"linearly, but finds {' and '.join(problem.obstacles)}. Use method='saem'."
            )
        return maximise_exactly(problem, control.tol, control.maxiter)


class EMLogit(MissLogit[JointResults], options=EMOptions):
    """Maximum likelihood by exact expectation–maximisation (``method="em"``).

    It fits the joint model of ``SAEMLogit`` without random draws. Every incomplete variable must be
    continuous and enter linearly, perhaps after one transform such as ``log(x)``. Complete
    variables may be of any kind, and any variable may be missing in new rows.

    Parameters
    ----------
    endog : array_like
        The binary outcome. Rows where it is missing are dropped.
    exog : DataFrame or array_like
        The covariates, with NaN where a value is missing. No intercept is added. To give a formula
        instead of these two, call ``from_formula``, which takes the same options.
    auxiliary : list of str, optional
        Columns that inform the missing values but are not in the regression. They are taken to be
        unrelated to the outcome, given the formula.
    link : {"logit", "probit"}, default "logit"
        The link function. Odds ratios need the logit.
    penalty : "auto" or float, optional
        A ridge whose strength is chosen from the data, or a ridge of this strength. The joint model
        does not take Firth's penalty.
    na_values, event, subset, offset, freq_weights, groups, time, survey, labels : optional
        The codes for a missing value, the level that is the event, the rows to analyse, an offset,
        counts of rows, clusters, the order of visits, a survey's design, and names in print.
        ``from_formula`` describes each.

    See Also
    --------
    misslogit.results.JointResults : What ``fit`` returns.
    SAEMLogit : The same model with incomplete categories, interactions or splines.

    Examples
    --------
    >>> from misslogit import EMLogit, datasets
    >>> data = datasets.load_nhanes()
    >>> results = EMLogit.from_formula("diabetes ~ age + log(bmi)", data).fit()
    >>> results.params.round(2)
    Intercept   -13.25
    age           0.06
    log(bmi)      2.41
    dtype: float64
    """
