"""Results of maximum likelihood under the joint model."""

import dataclasses
from collections.abc import Collection
from functools import cached_property, partial
from typing import Protocol, Self

import numpy as np
import pandas as pd
from scipy import linalg

from misslogit.arrays import Array
from misslogit.data.formula.design import Design
from misslogit.data.regressors import Regressors
from misslogit.exceptions import OptionError
from misslogit.inference.coefficients import Coefficients
from misslogit.inference.control import Control
from misslogit.inference.estimates import HypothesisTest, Likelihood
from misslogit.inference.found import Completion, CovariateLaw, Found
from misslogit.inference.nesting import (
    NoLikelihood,
    embedding,
    likelihood_of,
    refuse_penalised,
    shared_values,
)
from misslogit.inference.selection import Score
from misslogit.inference.specification import Fit, Specification
from misslogit.inference.views import LikelihoodView
from misslogit.joint.covariates import Parameters
from misslogit.joint.integration import Integrator
from misslogit.joint.maximum import Maximum, joint_likelihood, maximise_regularised
from misslogit.joint.nuisance import Nuisance
from misslogit.joint.problem import Problem
from misslogit.joint.sampled.draws import posterior_draws
from misslogit.joint.sampled.stopping import mean_error
from misslogit.joint.space import Space
from misslogit.numerics.linear import covariance_root
from misslogit.numerics.variance.estimators import MODEL_BASED
from misslogit.outcome.fitting import fit_regression
from misslogit.outcome.independent import Independent
from misslogit.prediction.forecasts import Forecast, Integrated
from misslogit.rendering.notes import warn
from misslogit.rendering.text import Label
from misslogit.results.coefficient_fit import CoefficientFit, Description
from misslogit.results.coefficients import CoefficientResults
from misslogit.results.covariates import CovariateModel, implied_coefficients
from misslogit.results.remarks import (
    covariance_remarks,
    covariance_rows,
    criteria_rows,
    penalty_rows,
)
from misslogit.runtime.tasks import single_threaded
from misslogit.storage.records import record

_DRAWN_ROWS = 50_000  # for averages over the missing values of the training rows
_MAX_DRAWS = 50


class Maximiser(Protocol):
    def maximise_quickly(self, problem: Problem, control: Control) -> Maximum:
        """For comparing likelihoods: without Monte Carlo error wherever that is possible."""


def joint_problem(spec: Specification) -> Problem:
    return Problem.build(spec.data, spec.method.link, float(spec.method.penalty or 0.0))


def _criterion(
    spec: Specification, maximiser: Maximiser, name: str, seed: int, terms: frozenset[int]
) -> float:
    maximise = partial(maximiser.maximise_quickly, control=Control(np.random.default_rng(seed)))
    problem, found, _ = maximise_regularised(joint_problem(spec.changed(terms=terms)), maximise)
    llf = joint_likelihood(problem, found.parameters)
    return getattr(Likelihood(llf, problem.basis.shape[1], len(spec.data.y)), name)


@record("joint_results")
class JointFit(CoefficientFit):
    maximiser: Maximiser
    params: Array
    cov: Array
    n_iter: int
    space: Space
    parameters: Parameters
    basis: Array
    penalty: float
    full_cov: Array  # of γ, and then of the nuisance parameters if there are any
    nuisance: Nuisance | None
    z_moments: Array
    trace: Array | None  # of β
    averaged: int  # how many of its last steps make the estimate
    seed: int

    @cached_property
    def coefficients(self) -> Coefficients:
        p = self.basis.shape[1]
        root = self.basis @ covariance_root(self.full_cov[:p, :p])
        return self.laid_out(self.params[None], self.cov[None], root[None])

    @cached_property
    def integrator(self) -> Integrator:
        return Integrator(self.space, self.parameters, self.basis, self.spec.method.link)

    @cached_property
    def problem(self) -> Problem:
        return joint_problem(self.spec).within(self.basis)

    @cached_property
    def log_likelihoods(self) -> tuple[float, float]:
        """With the covariates, and given them."""
        with single_threaded():
            return self.integrator.log_likelihoods(self.data.values, 2 * self.data.y - 1)

    @property
    def likelihood(self) -> Likelihood:
        return likelihood_of(self.data, self.log_likelihoods[1], self.coefficients.rank, self.nobs)

    @property
    def mc_error(self) -> Array:
        if self.trace is None or not self.averaged:
            return 0 * self.params + 0.0
        return mean_error(self.trace[-self.averaged :]) + 0.0

    def forecast(self, lacking: Array | None) -> Forecast:
        return Integrated(self.space, self.parameters, self.basis, self.spec.method.link)

    def link_errors(self, values: Array, clusters: Array) -> tuple[Array, Array | None]:
        errors = self.integrator.link_errors(values, self.full_cov, self.nuisance)
        return errors, np.full(len(values), self.variance.df)

    @cached_property
    def draws(self) -> Array:
        """draws × rows × variables: working values, completed given the outcome."""
        count = (
            int(np.clip(_DRAWN_ROWS // self.nobs, 2, _MAX_DRAWS))
            if self.data.incomplete.any()
            else 1
        )
        return posterior_draws(
            self.problem, self.parameters, count, np.random.default_rng(self.seed)
        )

    def completion(self, k: int) -> Completion:
        draws = self.draws
        values, mask = np.vstack(list(draws)), np.tile(self.data.mask, (len(draws), 1))
        return Completion(values, mask, np.tile(self.data.weights, len(draws)) / len(draws))

    @property
    def found(self) -> Found:
        space, nuisance = self.space, self.nuisance
        basis = linalg.block_diag(self.basis, np.eye(len(self.full_cov) - self.basis.shape[1]))

        def scores(values: Array) -> Array:
            if nuisance is None or not nuisance.size:
                return np.empty((len(values), 0))
            return nuisance.row_scores(space.encode(values), self.parameters)

        def working(j: int, values: Array) -> Array:
            table = np.repeat(values[:, None], len(self.data.names), axis=1)
            return (
                space.original.evaluate(space.rescaled[j], table)[:, 0]
                if j in space.rescaled
                else values
            )

        law = (
            CovariateLaw(basis, self.full_cov, scores, working)
            if self.data.incomplete.any() or space.rescaled
            else None
        )
        return dataclasses.replace(super().found, regressors=Regressors(space.design, ()), law=law)

    def unadjusted(self, terms: Collection[int]) -> tuple[Design, Coefficients]:
        """Fitted to draws from the whole model, which knows what made the values missing."""
        data, found = self.data.with_terms(terms), self.found
        design, labels = found.regressors.design.with_terms(terms), data.design.labels
        fit = next(found.completed())
        draws = len(fit.rows.values) // len(data.y) if data.lacks_covariates else 1
        x = design.matrix(fit.rows.values[: draws * len(data.y)])
        y, weights = np.tile(data.y, draws), np.tile(data.weights, draws) / draws
        model = Independent(self.spec.family, y, weights, fit.offset[: len(x)])
        glm = fit_regression(
            model,
            x,
            penalty=self.spec.method.penalty,
            drop=data.aliased,
            variance=MODEL_BASED if data.lacks_covariates else self.variance,
        )
        cov = glm.cov
        if data.lacks_covariates:  # the estimate moves as a mean of the rows' scores does
            residuals = model.rows(x, np.nan_to_num(glm.params))[1]
            moves = (x * residuals[:, None]) @ np.nan_to_num(cov)
            still = np.zeros((len(cov), len(fit.params)))
            cov = found.with_sampling(fit, still, moves, 0.0) + 0 * cov
        return data.design, Coefficients(
            labels, glm.params[None], cov[None], self.rule_for(data, None)
        )

    def criterion(self, name: str, control: Control) -> Score:
        if self.spec.method.penalty or self.variance.is_robust:
            return super().criterion(name, control)
        return partial(_criterion, self.spec, self.maximiser, name, self.seed)

    def with_terms(self, terms: Collection[int], control: Control) -> Fit:
        rng = np.random.default_rng(self.seed)
        return super().with_terms(terms, dataclasses.replace(control, rng=rng))

    def _highest(self, problem: Problem, control: Control) -> float:
        found = self.maximiser.maximise_quickly(problem, control)
        if not found.converged:
            warn("The smaller model did not converge.", "smaller-not-converged")
        return joint_likelihood(problem, found.parameters)

    def likelihood_ratio(self, restricted: Self) -> HypothesisTest:
        refuse_penalised(self.penalty > 0 or self.variance.is_robust)
        data, small = self.data, restricted.data
        # Any completion shows which columns span which, so observed values are recycled.
        rng, completed = np.random.default_rng(0), np.array(data.values, order="F")
        for column, gaps in zip(completed.T, data.mask.T, strict=True):
            column[gaps] = rng.choice(column[~gaps], gaps.sum())
        x, x_small = (
            data.design.matrix(completed),
            small.design.matrix(shared_values(data, small, completed)),
        )
        defined = np.all(np.isfinite(np.hstack([x, x_small])), axis=1)
        basis = embedding(self.coefficients, x[defined], restricted.coefficients, x_small[defined])
        problem, control = self.problem, Control(np.random.default_rng(self.seed))
        best = problem.obstacles or self.trace is None
        larger = self.log_likelihoods[0] if best else self._highest(problem, control)
        statistic = max(2 * (larger - self._highest(problem.within(basis), control)), 0.0)
        return HypothesisTest(
            "Likelihood ratio", statistic, self.coefficients.rank - basis.shape[1]
        )

    def approach(self, label: Label) -> str:
        algorithm = "a stochastic approximation of " * (self.trace is not None)
        rows = "remaining observations" if self.data.flow.left_out else "observations"
        given = " given the categorical ones" * bool(len(self.space.discrete))
        normal = f" and that continuous covariates were jointly normal{given}" * bool(
            len(self.space.continuous)
        )
        unrelated = ", and that auxiliary variables were unrelated to the outcome given the rest"
        return (
            f"All {self.nobs:,} {rows} were used, by maximum likelihood with {algorithm}the "
            f"EM algorithm, assuming that values were missing at random{normal}"
            f"{unrelated * bool(self.data.auxiliary)}."
        )

    def description(self) -> Description:
        left = [("Iterations:", str(self.n_iter)), *penalty_rows(self.penalty or None)]
        if self.trace is not None:
            share = np.max(
                np.nan_to_num(self.mc_error / self.coefficients.estimates.errors), initial=0.0
            )
            left.append(("Max. MC error / se:", f"{share:.3f}"))
        right = []
        if not self.data.sampling.is_survey:
            right = [
                ("Log-Likelihood:", f"{self.likelihood.llf:.2f}"),
                *criteria_rows(self.likelihood),
            ]
        left += covariance_rows(self.variance) if self.variance.is_robust else []
        remarks = [
            "The fit assumes that values are missing at random, and that continuous covariates "
            "are Gaussian given the categorical ones.",
            *covariance_remarks(self.variance, self.penalty or None),
            *["The likelihood is of the outcome given the observed covariates."] * bool(right),
        ]
        if self.data.auxiliary:
            remarks.append(
                "Auxiliary variables, which are taken as unrelated to the outcome given the "
                f"formula: {', '.join(self.data.auxiliary)}."
            )
        return Description(self.spec.method.name.upper(), left, right, remarks)


class JointResults(CoefficientResults, LikelihoodView, of=JointFit):
    """The result of maximum likelihood under the joint model (``method="saem"`` or ``"em"``).

    ``llf``, ``aic`` and ``bic`` are those of the outcome given the observed covariates, so they
    compare any models of the same rows.

    See Also
    --------
    misslogit.SAEMLogit : The model, fitted by stochastic approximation.
    misslogit.EMLogit : The model, fitted without random draws.

    Examples
    --------
    >>> from misslogit import MissLogit, datasets
    >>> data = datasets.load_nhanes()
    >>> results = MissLogit.from_formula("diabetes ~ age + bmi", data, method="em").fit()
    >>> results.summary_frame()[["coef", "std err"]].round(3)
                coef  std err
    Intercept -7.168    0.278
    age        0.060    0.003
    bmi        0.069    0.005
    """

    _fit: JointFit

    @property
    def _likelihood(self) -> Likelihood:
        return self._fit.likelihood

    @property
    def llf_joint(self) -> float:
        """The log-likelihood of the outcome and the observed covariates together.

        It is what the fit maximises. It changes with the covariates' units.
        """
        if self._fit.data.sampling.is_survey:
            raise NoLikelihood
        return self._fit.log_likelihoods[0]

    @property
    def n_iter(self) -> int:
        """The number of iterations run."""
        return self._fit.n_iter

    @property
    def mc_error(self) -> pd.Series:
        """The Monte Carlo standard error of each coefficient; zero if nothing was sampled."""
        return self._estimates().series(self._fit.mc_error)

    @property
    def traces(self) -> pd.DataFrame:
        """The coefficients after each step of SAEM. Empty if nothing was sampled."""
        trace = np.empty((0, len(self._fit.params))) if self._fit.trace is None else self._fit.trace
        index = pd.RangeIndex(1, len(trace) + 1, name="iteration")
        return pd.DataFrame(trace, index, self._coefficients.labels, copy=True)

    @property
    def covariate_model(self) -> CovariateModel:
        """The fitted distribution of the covariates, as a ``CovariateModel``."""
        return CovariateModel(self._fit.space, self._fit.parameters, self._fit.z_moments)

    @property
    def pattern_params(self) -> pd.DataFrame:
        """The coefficients that the model implies, with a row for each pattern of missing values.

        They are exact for the probit link, and give probabilities within 0.036 for the logit. A
        pattern is left out if it lacks a category or a variable of a non-linear term.
        """
        if self._fit.data.design.offsets:
            raise OptionError("pattern_params is not defined with an offset.")
        return implied_coefficients(self._fit.data, self._fit.problem, self._fit.parameters)
