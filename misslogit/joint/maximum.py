"""Maximising the joint likelihood, with a weak ridge where it has no maximum."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from misslogit.arrays import Array
from misslogit.joint.covariates import Parameters
from misslogit.joint.exact.em import ExactModel
from misslogit.joint.exact.exact_information import exact_covariance
from misslogit.joint.information import Covariance
from misslogit.joint.integration import Integrator
from misslogit.joint.problem import DIVERGED, Problem, regularise, separation_note
from misslogit.rendering.notes import Note


@dataclass(frozen=True)
class Maximum:
    """An estimate, and the means to finish it. The last two fields are for sampled ones."""

    parameters: Parameters
    converged: bool
    n_iter: int
    z_moments: Array
    covariance: Callable[[], Covariance]
    trace: Array | None = None  # of γ
    averaged: int = 0  # none, if the estimate is exact


def maximum_of(model: ExactModel, tol: float | None = None, maxiter: int | None = None) -> Maximum:
    parameters, converged, n_iter = model.maximise(tol, maxiter)
    return Maximum(
        parameters, converged, n_iter, model.z_moments, lambda: exact_covariance(model, parameters)
    )


def maximise_exactly(
    problem: Problem, tol: float | None = None, maxiter: int | None = None
) -> Maximum:
    return maximum_of(ExactModel(problem, problem.blocks()), tol, maxiter)


def joint_likelihood(problem: Problem, parameters: Parameters) -> float:
    integrator = Integrator(problem.space, parameters, problem.basis, problem.link)
    return integrator.log_likelihoods(problem.values, problem.sign)[0]


def maximise_regularised(
    problem: Problem, maximise: Callable[[Problem], Maximum]
) -> tuple[Problem, Maximum, list[Note]]:
    problem, notes = regularise(problem)
    found = maximise(problem)
    sizes = np.abs(found.parameters.gamma) * problem.standardised.penalised
    if not problem.penalty and not found.converged and sizes.max(initial=0.0) > DIVERGED:
        diverging = problem.standardised.kept.copy()
        diverging[diverging] = sizes > DIVERGED / 10
        problem, notes = problem.with_weak_ridge(), [separation_note(problem, diverging)]
        found = maximise(problem)
    return problem, found, notes
