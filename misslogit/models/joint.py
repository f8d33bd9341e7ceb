"""What the two ways of maximising the joint likelihood share."""

import dataclasses
from abc import abstractmethod
from collections.abc import Iterable
from dataclasses import dataclass
from functools import partial

import numpy as np

from misslogit.arrays import Array
from misslogit.data.assembly import Reading
from misslogit.data.dataset import Dataset
from misslogit.data.options import check_names
from misslogit.exceptions import OptionError
from misslogit.inference.control import Control
from misslogit.inference.repairs import aliasing_notes, collapse_notes, collinearity_notes
from misslogit.inference.specification import Specification
from misslogit.joint.assumptions import auxiliary_notes, gaussian_notes
from misslogit.joint.covariates import Parameters
from misslogit.joint.information import Covariance
from misslogit.joint.integration import Integrator
from misslogit.joint.maximum import Maximum, maximise_exactly, maximise_regularised
from misslogit.joint.nuisance import Nuisance
from misslogit.joint.problem import Problem
from misslogit.joint.row_blocks import Work
from misslogit.models import idle
from misslogit.models.options import Options
from misslogit.numerics.linear import HIGH_INFLATION, at_least, inverse_positive
from misslogit.numerics.variance.estimators import Scored, Variance
from misslogit.rendering.notes import Note
from misslogit.rendering.text import listing
from misslogit.results.joint import JointFit, joint_problem
from misslogit.runtime.tasks import spawn_seeds


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class JointOptions(Options):
    auxiliary: Iterable[str] = ()

    needs_people = True

    def checked(self) -> dict[str, object]:
        if self.penalty == "firth":
            raise OptionError(
                "penalty='firth' is not defined for the joint model. Pass a ridge strength, such "
                "as penalty=1.0, or use method='mice'."
            )
        return super().checked() | {"auxiliary": check_names("auxiliary", self.auxiliary)}

    def remarks(self, data: Dataset) -> list[Note]:
        return idle.auxiliary_notes(data, self.auxiliary)

    def reading(self, asked: Reading) -> Reading:
        return dataclasses.replace(super().reading(asked), auxiliary=tuple(self.auxiliary))

    @abstractmethod
    def maximise(self, problem: Problem, control: Control) -> Maximum: ...

    def maximise_quickly(self, problem: Problem, control: Control) -> Maximum:
        return self.maximise(problem, control) if problem.obstacles else maximise_exactly(problem)

    def fit(self, spec: Specification, control: Control) -> JointFit:
        maximise = partial(self.maximise, control=control)
        work = Work(control.n_jobs, control.progress)
        problem = dataclasses.replace(joint_problem(spec), work=work)
        problem, found, notes = maximise_regularised(problem, maximise)
        if not control.rough:
            notes += gaussian_notes(problem)
            notes += auxiliary_notes(problem, found.parameters, [*self.auxiliary], control.variance)
        covariance, scaled, p = found.covariance(), problem.standardised, problem.basis.shape[1]
        matrix = covariance.matrix
        if control.variance.is_robust:
            matrix, collapsed = _robust(
                problem, found, covariance, control.variance, bool(self.penalty)
            )
            notes += collapse_notes(spec.regressors.labels, collapsed)
        params, cov = scaled.restore(found.parameters.gamma, matrix[:p, :p])
        trace = None if found.trace is None else found.trace @ problem.basis.T + 0 * params
        return JointFit(
            spec,
            found.converged,
            (*notes, *_describe_repairs(problem, found, covariance)),
            self,
            params,
            cov,
            found.n_iter,
            problem.space,
            found.parameters,
            problem.basis,
            problem.penalty,
            matrix,
            covariance.nuisance,
            found.z_moments,
            trace,
            found.averaged,
            spawn_seeds(control.rng if trace is not None else np.random.default_rng(0), 1)[0],
            variance=control.variance,
        )


def _robust(
    problem: Problem, found: Maximum, covariance: Covariance, variance: Variance, asked: bool
) -> tuple[Array, Array]:
    """The sandwich of the observed-data scores, and the coefficients for which it collapses.

    ``asked`` says that any ridge is the caller's own.
    """
    z = problem.space.design.matrix(problem.completion()) @ problem.basis
    eta = z @ found.parameters.gamma + problem.offset
    curvature = problem.outcomes.family.expected_information(eta)[0]
    scores = covariance.scores() * problem.weights[:, None]
    scored = Scored(covariance.matrix, scores, z, curvature * problem.weights)
    matrix, p = variance.covariance(scored), z.shape[1]
    if problem.penalty and not asked:  # the data are all but separated
        matrix[:p, :p] = at_least(matrix[:p, :p], covariance.matrix[:p, :p])
    own = scored._replace(bread=covariance.matrix[:p, :p])
    return matrix, variance.collapsed(own, matrix[:p, :p], problem.basis)


def _describe_repairs(problem: Problem, found: Maximum, covariance: Covariance) -> list[Note]:
    labels, scaled = problem.space.design.labels, problem.standardised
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
        notes.append(Note(text + _dependent_numbers(problem, found.parameters), "covariance-prior"))
    if problem.prior.crowded:
        text = (
            "The model of the incomplete categories has more coefficients than there are rows, "
            "so a stronger prior shrinks the relations between the covariates."
        )
        notes.append(Note(text, "crowded-categories"))
    if covariance.nuisance is None:
        text = (
            f"The covariate model has {Nuisance.of(problem).size:,} parameters, too many for "
            "the full information. The standard errors take them as known, and may be "
            "too small."
        )
        notes.append(Note(text, "partial-information"))
    if covariance.doubtful.any():
        text = (
            "The observed data say almost nothing about these terms, whose standard errors "
            f"are only lower bounds: {listing(labels[scaled.kept][covariance.doubtful])}."
        )
        if problem.obstacles:  # Newton's step, which shows creeping, is then too short as well
            text += " SAEM cannot tell whether their estimates have reached the maximum."
        notes.append(Note(text, "little-information"))
    integrator = Integrator(problem.space, found.parameters, problem.basis, problem.link)
    if sampled := integrator.sampled_rows(problem.values):
        text = (
            f"{sampled:,} row(s) lack too many categories to sum over, so their part of the "
            "likelihood, and predictions for such rows, are importance-sampled."
        )
        notes.append(Note(text, "importance-sampled"))
    if found.trace is not None and not found.averaged:
        text = "SAEM approached the maximum too slowly, so the estimate is that of exact EM."
        notes.append(Note(text, "saem-to-em"))
    if not found.converged:
        cause = ": its Monte Carlo error or its drift is above tol" * bool(found.averaged)
        text = f"The fit did not converge in {found.n_iter} iterations{cause}. Raise maxiter."
        if found.trace is not None and not found.averaged:
            text = "Exact EM did not converge either. Use method='em', and raise maxiter."
        notes.append(Note(text, "not-converged"))
    return notes


def _dependent_numbers(problem: Problem, parameters: Parameters) -> str:
    """A sentence naming the numbers whose residual variance is mostly the prior's."""
    space, floor = problem.space, 10 * problem.prior.rows / len(problem.sign)
    found = space.continuous[1 / np.diag(parameters.precision) < min(floor, 0.05)]
    return f" The others all but determine {listing(map(space.name, found))}." if len(found) else ""
