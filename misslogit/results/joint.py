"""Results of maximum likelihood under the joint model."""

from collections.abc import Iterable
from functools import cached_property
from typing import Any, Self

import numpy as np
import pandas as pd

from misslogit._parallel import single_threaded
from misslogit._records import Array, record
from misslogit.exceptions import OptionError
from misslogit.joint.covariates import Parameters
from misslogit.joint.integration import Integrator
from misslogit.joint.nuisance import Nuisance
from misslogit.joint.problem import Problem
from misslogit.joint.saem import mean_error
from misslogit.joint.sampler import posterior_draws
from misslogit.joint.space import Space
from misslogit.results.coefficients import CoefficientResults
from misslogit.results.covariates import CovariateModel, implied_coefficients
from misslogit.results.estimates import HypothesisTest
from misslogit.results.nesting import check_comparable, embedding, refuse_penalised, shared_values
from misslogit.results.single import penalty_remarks, penalty_rows
from misslogit.results.summary import Header

_DRAWN_ROWS = 50_000  # for averages over the missing values of the training rows
_MAX_DRAWS = 50


@record("joint_results")
class JointResults(CoefficientResults):
    """The result of ``method="saem"`` or ``"em"``.

    Attributes
    ----------
    n_iter : int
        The number of iterations run.
    """

    n_iter: int
    _space: Space
    _parameters: Parameters
    _basis: Array
    _penalty: float
    _full_cov: Array  # of γ, and then of the nuisance parameters if there are any
    _nuisance: Nuisance | None
    _z_moments: Array
    _trace: Array | None  # of β
    _averaged: int  # how many of its last steps make the estimate
    _seed: int

    @cached_property
    def _integrator(self) -> Integrator:
        return Integrator(self._space, self._parameters, self._basis, self.model.link)

    @cached_property
    def _problem(self) -> Problem:
        return self.model._problem().within(self._basis)

    @cached_property
    def llf(self) -> float:
        """The observed-data log-likelihood of the outcome and the covariates together.

        It can be compared only between fits with the same covariate model.
        """
        with single_threaded():
            rows = self._space.read(self._data.values)
            return self._integrator.log_likelihood(rows, 2 * self._data.y - 1)

    @property
    def _parameter_count(self) -> int:
        everything = Nuisance(self._space, 0, np.ones(len(self._space.continuous), bool))
        return self._rank + everything.size

    @property
    def aic(self) -> float:
        """Akaike's information criterion, counting the covariate model's parameters."""
        return -2 * self.llf + 2 * self._parameter_count

    @property
    def bic(self) -> float:
        """The Bayesian information criterion, counting the covariate model's parameters."""
        return -2 * self.llf + float(np.log(self.nobs)) * self._parameter_count

    @property
    def mc_error(self) -> pd.Series:
        """The Monte Carlo standard error of each coefficient; zero if nothing was sampled."""
        errors = (
            0 * self._params if self._trace is None else mean_error(self._trace[-self._averaged :])
        )
        return self._estimates().series(errors + 0.0)

    @property
    def traces(self) -> pd.DataFrame:
        """The coefficients after each step of SAEM. Empty if nothing was sampled."""
        trace = np.empty((0, len(self._params))) if self._trace is None else self._trace
        index = pd.RangeIndex(1, len(trace) + 1, name="iteration")
        return pd.DataFrame(trace, index, self._regressors.labels, copy=True)

    @property
    def covariate_model(self) -> CovariateModel:
        """The fitted law of the covariates: ``.mean``, ``.cov`` and more."""
        return CovariateModel(self._space, self._parameters, self._z_moments)

    @property
    def pattern_params(self) -> pd.DataFrame:
        """The coefficients that the model implies for each pattern, shaped like those of PbP.

        They are exact for the probit link, and give probabilities within 0.036 for the logit.
        A pattern is left out if it lacks a categorical or a variable of a non-linear term.
        """
        return implied_coefficients(self._data, self._problem, self._parameters)

    def _probabilities(self, values: Array) -> Array:
        return self._integrator.predict(self._space.read(values))

    def _link_errors(self, values: Array) -> tuple[Array, None]:
        rows = self._space.read(values)
        return self._integrator.link_errors(rows, self._full_cov, self._nuisance), None

    def _draws(self) -> Array:
        """draws × rows × variables: working values, completed given the outcome."""
        count = int(np.clip(_DRAWN_ROWS // self.nobs, 1, _MAX_DRAWS))
        return posterior_draws(
            self._problem, self._parameters, count, np.random.default_rng(self._seed)
        )

    def _completed_fits(self) -> Iterable[tuple[Array, Array, Array]]:
        return [
            (self._space.design.matrix(np.vstack(list(self._draws()))), self._params, self._cov)
        ]

    def compare_lr_test(self, restricted: Any) -> HypothesisTest:
        """The likelihood-ratio test of a smaller formula against this one.

        The smaller model is fitted again under this one's covariate model, so it may have
        fewer variables.
        """
        check_comparable(self, restricted)
        refuse_penalised(self._penalty > 0)
        data, small = self._data, restricted._data
        # Any completion shows which columns span which, so observed values are recycled.
        rng, completed = np.random.default_rng(0), np.array(data.values, order="F")
        for column, gaps in zip(completed.T, data.mask.T, strict=True):
            column[gaps] = rng.choice(column[~gaps], gaps.sum())
        x, x_small = (
            data.design.matrix(completed),
            small.design.matrix(shared_values(data, small, completed)),
        )
        defined = np.all(np.isfinite(np.hstack([x, x_small])), axis=1)
        basis = embedding(self, x[defined], restricted, x_small[defined])
        with single_threaded():
            larger, smaller = self.model._nested_likelihoods(self, basis)
        return HypothesisTest(
            "Likelihood ratio", max(2 * (larger - smaller), 0.0), self._rank - basis.shape[1]
        )

    def stepwise(
        self,
        criterion: str = "bic",
        *,
        keep: Iterable[str] = (),
        n_jobs: int | None = None,
        progress: bool | str = "auto",
    ) -> Self:
        """Select terms by BIC or AIC, and return the fit of the chosen model.

        Starting from this formula, each step drops or restores the term that improves the
        criterion most. A term stays while an interaction of it does. Every candidate has this
        fit's covariate model, in which a dropped variable remains as an auxiliary one.

        Parameters
        ----------
        criterion : {"bic", "aic"}
        keep : list of str
            Terms that are never dropped.
        n_jobs, progress
            As in ``fit``.
        """
        if self.model.penalty:
            raise OptionError("Stepwise selection needs a fit without penalty=.")
        return self.model._stepwise(self, criterion, keep, n_jobs, progress)

    def _description(self) -> tuple[str, Header, Header, list[str]]:
        left = [("Iterations:", str(self.n_iter)), *penalty_rows(self._penalty or None)]
        if self._trace is not None:
            share = np.max(np.nan_to_num(self.mc_error / self.bse), initial=0.0)
            left.append(("Max. MC error / se:", f"{share:.3f}"))
        right = [
            ("Joint Log-Likelihood:", f"{self.llf:.2f}"),
            ("AIC:", f"{self.aic:.2f}"),
            ("BIC:", f"{self.bic:.2f}"),
        ]
        remarks = [
            "Standard errors come from the observed information. They assume independent rows, "
            "values missing at random, and continuous covariates that are Gaussian given the "
            "categorical ones.",
            "The likelihood includes the covariates. To compare formulas with different "
            "variables, use compare_lr_test or stepwise, not these AIC and BIC.",
            *penalty_remarks(self._penalty or None),
        ]
        if self._data.auxiliary:
            remarks.append(f"Auxiliary variables: {', '.join(self._data.auxiliary)}.")
        return self.model._method.upper(), left, right, remarks
