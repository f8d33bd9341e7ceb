"""What the two ways of maximising the joint likelihood share."""

import dataclasses
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from misslogit._notes import Note, listing, warn_once
from misslogit._options import check_choice, check_names
from misslogit._parallel import single_threaded
from misslogit._records import Array, spawn_seeds
from misslogit.exceptions import OptionError
from misslogit.joint.covariates import Parameters
from misslogit.joint.exact import ExactModel
from misslogit.joint.information import Covariance, exact_covariance
from misslogit.joint.integration import Integrator
from misslogit.joint.nuisance import Nuisance
from misslogit.joint.problem import DIVERGED, Problem, regularise, separation_note
from misslogit.models.base import MissLogit
from misslogit.models.control import Control
from misslogit.models.repairs import aliasing_notes, collinearity_notes
from misslogit.models.stepwise import select_terms
from misslogit.numerics.linear import HIGH_INFLATION, inverse_positive
from misslogit.results.joint import JointResults


@dataclass(frozen=True)
class Maximum:
    """An estimate, and the means to finish it. The last two fields are for sampled ones."""

    parameters: Parameters
    converged: bool
    n_iter: int
    z_moments: Array
    covariance: Callable[[], Covariance]
    trace: Array | None = None  # of γ
    averaged: int = 0


def maximise_exactly(problem: Problem, control: Control) -> Maximum:
    model, z = ExactModel(problem), problem.rows.z
    parameters, converged, n_iter = model.maximise(control.tol, control.maxiter)
    return Maximum(
        parameters, converged, n_iter, z.T @ z / len(z), lambda: exact_covariance(model, parameters)
    )


def _likelihood(problem: Problem, parameters: Parameters) -> float:
    integrator = Integrator(problem.space, parameters, problem.basis, problem.link)
    return integrator.log_likelihood(problem.rows, problem.sign)


class JointLogit(MissLogit[JointResults]):
    def __init__(
        self, endog: Any, exog: Any = None, *, auxiliary: Iterable[str] = (), **options: Any
    ) -> None:
        own = getattr(self, "_options", {})
        self._options = own | {"auxiliary": check_names("auxiliary", auxiliary)}
        super().__init__(endog, exog, **options)
        if self.penalty == "firth":
            raise OptionError(
                "penalty='firth' is not defined for the joint model. Pass a ridge strength, such "
                "as penalty=1.0, or use method='mice'."
            )

    @property
    def _has_sandwich(self) -> bool:
        return False

    def _problem(self) -> Problem:
        return Problem.build(self._data, self.link, float(self.penalty or 0.0))

    def _maximise(self, problem: Problem, control: Control) -> Maximum:
        raise NotImplementedError

    def _maximise_quickly(self, problem: Problem, control: Control) -> Maximum:
        """For comparing likelihoods: without Monte Carlo error wherever that is possible."""
        return (self._maximise if problem.obstacles else maximise_exactly)(problem, control)

    def _regularised(
        self, maximise: Callable[[Problem, Control], Maximum], control: Control
    ) -> tuple[Problem, Maximum, list[Note]]:
        problem, notes = regularise(self._problem())
        found = maximise(problem, control)
        sizes = np.abs(found.parameters.gamma) * problem.standardised.penalised
        if not problem.penalty and not found.converged and sizes.max(initial=0.0) > DIVERGED:
            diverging = problem.standardised.kept.copy()
            diverging[diverging] = sizes > DIVERGED / 10
            problem, notes = problem.with_weak_ridge(), [separation_note(problem, diverging)]
            found = maximise(problem, control)
        return problem, found, notes

    def _fit(self, control: Control) -> JointResults:
        problem, found, notes = self._regularised(self._maximise, control)
        covariance, scaled, p = found.covariance(), problem.standardised, problem.basis.shape[1]
        params, cov = scaled.restore(found.parameters.gamma, covariance.matrix[:p, :p])
        trace = None if found.trace is None else found.trace @ problem.basis.T + 0 * params
        return JointResults(
            self,
            found.converged,
            (*notes, *self._describe_repairs(problem, found, covariance)),
            params,
            cov,
            found.n_iter,
            problem.space,
            found.parameters,
            problem.basis,
            problem.penalty,
            covariance.matrix,
            covariance.nuisance,
            found.z_moments,
            trace,
            found.averaged,
            spawn_seeds(control.rng if trace is not None else np.random.default_rng(0), 1)[0],
        )

    def _describe_repairs(
        self, problem: Problem, found: Maximum, covariance: Covariance
    ) -> list[Note]:
        labels, scaled = self._data.design.labels, problem.standardised
        notes = aliasing_notes(labels, ~scaled.kept)
        # The arbitrary completion hides collinearity between incomplete columns; the fit shows it.
        p = problem.basis.shape[1]
        cov, inflated = covariance.matrix[:p, :p], scaled.kept & (scaled.inflation > HIGH_INFLATION)
        inflated[scaled.kept] |= np.diag(cov) * np.diag(inverse_positive(cov)) > HIGH_INFLATION
        notes += collinearity_notes(labels, inflated)
        if problem.prior.rows:
            text = (
                "The complete rows are too few, or too nearly singular, to determine the "
                "covariance of the covariates, so it was regularised by a prior worth one row."
            )
            notes.append(Note(text + _dependent_numbers(problem, found.parameters)))
        if covariance.nuisance is None:
            text = (
                f"The covariate model has {Nuisance.of(problem).size:,} parameters, too many for "
                "the full information. The standard errors take them as known, and may be "
                "too small."
            )
            notes.append(Note(text, "warning"))
        if covariance.doubtful.any():
            text = (
                "The observed data say almost nothing about these terms, whose standard errors "
                f"are only lower bounds: {listing(labels[scaled.kept][covariance.doubtful])}."
            )
            notes.append(Note(text, "warning"))
        integrator = Integrator(problem.space, found.parameters, problem.basis, problem.link)
        if sampled := integrator.sampled_rows(problem.rows):
            text = (
                f"{sampled:,} row(s) lack too many categories to sum over, so their part of the "
                "likelihood, and predictions for such rows, are importance-sampled."
            )
            notes.append(Note(text))
        if not found.converged:
            cause = "" if found.trace is None else ": its Monte Carlo error is above tol"
            text = f"The fit did not converge in {found.n_iter} iterations{cause}. Raise maxiter."
            notes.append(Note(text, "convergence"))
        return notes

    def _nested_likelihoods(self, full: JointResults, basis: Array) -> tuple[float, float]:
        """The maximised log-likelihoods of a fit, and of the same with β confined to a span."""
        problem, control = full._problem, Control(np.random.default_rng(full._seed))
        likelihoods = []
        for each in (problem, problem.within(basis)):
            if each is problem and (problem.obstacles or full._trace is None):
                likelihoods.append(full.llf)
                continue
            found = self._maximise_quickly(each, control)
            likelihoods.append(_likelihood(each, found.parameters))
            if not found.converged:
                warn_once([Note("The smaller model did not converge.", "convergence")])
        return likelihoods[0], likelihoods[1]

    def _with_terms(self, terms: frozenset[int]) -> "JointLogit":
        """This model with fewer terms. Variables that drop out stay in the covariate model."""
        data = self._data
        design = data.design.with_terms(terms)
        right = [term.name for term in design.terms if term.factors]
        if all(term.factors for term in design.terms):
            right.insert(0, "0")
        formula = (
            data.formula and f"{data.formula.partition('~')[0].strip()} ~ {' + '.join(right) or 1}"
        )
        auxiliary = tuple(design.names(~np.any(design.term_uses, axis=0)))
        smaller = dataclasses.replace(data, formula=formula, design=design, auxiliary=auxiliary)
        return self._on(smaller)

    def _criterion(self, terms: frozenset[int], weight: float, seed: int) -> float:
        model = self._with_terms(terms)
        control = Control(np.random.default_rng(seed))
        problem, found, _ = model._regularised(model._maximise_quickly, control)
        return -2 * _likelihood(problem, found.parameters) + weight * problem.basis.shape[1]

    def _stepwise(
        self,
        full: JointResults,
        criterion: str,
        keep: Iterable[str],
        n_jobs: int | None,
        progress: bool | str,
    ) -> JointResults:
        control = Control.checked(full._seed, n_jobs, progress, None, None, None)
        weights = {"bic": np.log(full.nobs), "aic": 2.0}
        weight = weights[check_choice("criterion", criterion, weights)]
        design = self._data.design
        score = partial(self._criterion, weight=weight, seed=full._seed)
        terms = select_terms(design, score, check_names("keep", keep), control)
        with single_threaded():
            chosen = self._with_terms(terms)._fit(control)
        dropped = [term.name for t, term in enumerate(design.terms) if t not in terms]
        text = (
            f"Stepwise selection by {criterion.upper()} dropped {listing(dropped) or 'no term'}. "
            "The standard errors and p-values ignore the selection."
        )
        warn_once(chosen._notes)
        return dataclasses.replace(chosen, _notes=(*chosen._notes, Note(text)))


def _dependent_numbers(problem: Problem, parameters: Parameters) -> str:
    """A sentence naming the numbers whose residual variance is mostly the prior's."""
    space, floor = problem.space, 10 * problem.prior.rows / len(problem.sign)
    found = space.continuous[1 / np.diag(parameters.precision) < min(floor, 0.05)]
    return f" The others all but determine {listing(map(space.name, found))}." if len(found) else ""
