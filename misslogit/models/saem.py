"""The joint maximum-likelihood estimate, by stochastic approximation EM."""

from misslogit.data.options import MAX_CHAINS, check_count, is_number
from misslogit.exceptions import OptionError
from misslogit.inference.control import Control
from misslogit.joint.maximum import Maximum, maximise_exactly
from misslogit.joint.problem import Problem
from misslogit.joint.sampled.saem import Schedule, run_briefly, run_saem
from misslogit.models.base import MissLogit
from misslogit.models.joint import JointOptions
from misslogit.results.joint import JointResults
from misslogit.storage.records import record


@record("saem_options", kw_only=True)
class SAEMOptions(JointOptions):
    name = "saem"

    burn_in: int = 30
    step_exponent: float = 0.6
    n_draws: int | None = None

    def checked(self) -> dict[str, object]:
        burn_in, step_exponent, n_draws = self.burn_in, self.step_exponent, self.n_draws
        if not is_number(step_exponent) or not 0.5 < step_exponent <= 1:
            raise OptionError(
                f"step_exponent must be above 0.5 and at most 1, not {step_exponent!r}."
            )
        return super().checked() | {
            "burn_in": check_count("burn_in", burn_in, 0),
            "step_exponent": float(step_exponent),
            "n_draws": None if n_draws is None else check_count("n_draws", n_draws, 2, MAX_CHAINS),
        }

    def maximise(self, problem: Problem, control: Control) -> Maximum:
        if control.rough and not problem.obstacles:
            return maximise_exactly(problem, control.tol, control.maxiter)
        if not problem.incomplete.any():  # tol is then a share of an error that is zero
            return maximise_exactly(problem)
        schedule = Schedule(self.burn_in, self.step_exponent, self.n_draws)
        if control.rough:
            return run_briefly(problem, schedule, control.rng, control.tol, control.maxiter)
        return run_saem(problem, schedule, control.rng, control.tol, control.maxiter)


class SAEMLogit(MissLogit[JointResults], options=SAEMOptions):
    """Maximum likelihood under a joint model of covariates and outcome (``method="saem"``).

    SAEM is the stochastic approximation of the expectation–maximisation algorithm. It assumes that
    values are missing at random, that the categorical covariates follow a sequence of multinomial
    logits, and that the continuous ones are normal given those. Incomplete variables may enter
    through interactions, transforms and splines.

    In ``fit``, ``tol`` is the Monte Carlo error allowed in each coefficient, as a share of its
    standard error (0.05). ``maxiter`` defaults to between 500 and 3,000 steps, by their cost, and
    to up to three times as many while the run is on course to converge within those.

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
    burn_in : int, default 30
        The number of first steps, which have size one and are not averaged.
    step_exponent : float, default 0.6
        How fast the later steps shrink: the k-th has size
        ``(1 + k / (10 * n_draws)) ** -step_exponent``. It must be above 0.5 and at most 1.
    n_draws : int, optional
        The number of draws for each incomplete row in each step, at least two. By default small
        samples get more.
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
    EMLogit : The same estimate without random draws, for continuous linear terms.
    MICELogit : Multiple imputation, which does not assume normal covariates.

    Examples
    --------
    >>> from misslogit import SAEMLogit, datasets
    >>> data = datasets.load_nhanes()
    >>> results = SAEMLogit.from_formula("diabetes ~ age + log(bmi)", data).fit(rng=0)
    >>> results.converged, results.nobs
    (True, 5098)
    """
