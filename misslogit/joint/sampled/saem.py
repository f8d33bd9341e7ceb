"""Stochastic approximation EM.

Each step draws the missing values, then moves the Gaussian's sufficient statistics, and the
coefficients of the regression and of the logits along their scores. The estimate is the
average of the later iterates, and ``stopping`` says when that is good enough.
"""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from misslogit.arrays import Array
from misslogit.joint.covariates import Parameters
from misslogit.joint.maximum import Maximum, maximum_of
from misslogit.joint.nuisance import Nuisance
from misslogit.joint.problem import DIVERGED, Problem
from misslogit.joint.sampled.complete_data import Draws, penalised_scores, prior_precisions
from misslogit.joint.sampled.sampler import Sampler
from misslogit.joint.sampled.stopping import ROUGH_EFFORT, Yardstick
from misslogit.numerics.linear import inverse_positive
from misslogit.storage.records import fields_of

_TOL = 0.05
_BATCH = 25  # steps between checks
_MIN_BATCHES = 5
_RECKONING = 20  # the batches after which the full standard errors are worth their cost
_DISCARDED = 0.2  # of the batches after the burn-in
_DECAY_STEPS = 10  # for each chain, since a step that is less noisy can be longer
_ROWS_PER_STEP = 4000  # below which numpy's overhead dominates, so more chains are free
_MAX_CHAINS = 50
_WORK = 1e9  # the default limit, in about the cells that the sweeps touch
_STEP_LIMITS = 500, 3000
_OVERTIME = 3  # times the default limit, for a run that is on course to converge by then
_ROUGH_STEPS = 50


@dataclass(frozen=True)
class Schedule:
    burn_in: int
    step_exponent: float
    n_draws: int | None

    def step_size(self, step: int, chains: int) -> float:
        return (1 + max(step - self.burn_in, 0) / (_DECAY_STEPS * chains)) ** -self.step_exponent

    def chains(self, problem: Problem) -> int:
        rows = max(int(problem.incomplete.sum()), 1)
        return self.n_draws or 2 * int(np.clip(_ROWS_PER_STEP // rows, 2, _MAX_CHAINS) // 2)


def _capped(move: Array, limit: float) -> Array:
    """A rare level's score is lumpy, and would throw its coefficient far off."""
    return move / max(1.0, np.max(np.abs(move), initial=0.0) / limit)


class _Approximation:
    """The running statistics of the algorithm."""

    def __init__(self, sampler: Sampler, schedule: Schedule) -> None:
        self._sampler, self._schedule, problem = sampler, schedule, sampler.problem
        z = np.empty((len(problem.sign), problem.space.q))

        def first(draws: Draws) -> list[Array]:
            z[draws.rows] = draws.w[: z.shape[1], :: draws.chains].T
            return [draws.gram]

        (self._gram,) = sampler.total(first)
        self._nuisance = Nuisance.of(problem)
        self._curvatures: list[Array] = []
        self._inverses: list[Array] = []
        logits = problem.prior.fit_logits(z, problem.weights)
        self.parameters = Parameters(problem.start, logits, *problem.prior.maximise(self._gram))

    @property
    def z_moments(self) -> Array:
        q = self._sampler.problem.space.q
        return self._gram[:q, :q] / self._gram[0, 0]

    def _refresh_curvature(self, current: list[Array], keep: float) -> None:
        earlier = self._curvatures or current
        self._curvatures = [
            keep * a + (1 - keep) * b for a, b in zip(earlier, current, strict=True)
        ]
        pairs = zip(self._curvatures, prior_precisions(self._sampler.problem), strict=True)
        self._inverses = [inverse_positive(matrix + np.diag(prior)) for matrix, prior in pairs]

    def advance(self, step: int) -> Array:
        """Take a step. Returns the score that drove it, ordered like the information."""
        sampler, problem, now = self._sampler, self._sampler.problem, self.parameters
        burning = step <= self._schedule.burn_in
        gram, *sums = sampler.sweep(now, lambda d: [d.gram, *d.scores(now)], learn=burning)
        if step <= 6 or step & (step - 1) == 0 or step % (4 * _BATCH) == 0:
            current = sampler.total(lambda draws: draws.informations(now))
            self._refresh_curvature(current, 0.0 if burning else 0.5)
        size = self._schedule.step_size(step, sampler.chains)
        self._gram = self._gram + size * (gram - self._gram)
        scores = penalised_scores(problem, now, sums)
        moves = [
            size * (inverse @ score) for inverse, score in zip(self._inverses, scores, strict=True)
        ]
        logits = now.logits.copy()
        for own, move in zip(
            problem.space.dummies[problem.first_incomplete :], moves[1:], strict=True
        ):
            logits[: own.start, own] += _capped(move, 1.0).reshape((own.start, -1), order="F")
        gamma = now.gamma + _capped(moves[0], 2.0)
        self.parameters = Parameters(gamma, logits, *problem.prior.maximise(self._gram))
        return np.concatenate([*scores, self._nuisance.gaussian_score(gram, now, problem.prior)])


def _average(steps: list[tuple[Parameters, Array]]) -> tuple[Parameters, Array]:
    columns = zip(*((*fields_of(each).values(), score) for each, score in steps), strict=True)
    *fields, score = (np.mean(column, axis=0) for column in columns)
    return Parameters(*fields), score


def _default_steps(sampler: Sampler) -> int:
    """Fewer steps are allowed where each costs more."""
    problem = sampler.problem
    cells = sampler.chains * problem.incomplete.sum() * len(problem.lift)
    return int(np.clip(_WORK / cells, *_STEP_LIMITS))


def run_saem(
    problem: Problem,
    schedule: Schedule,
    rng: np.random.Generator,
    tol: float | None,
    maxiter: int | None,
    effort: float = 1.0,
) -> Maximum:
    """``effort`` scales the sampling of the information.

    A run that creeps would take too long, so exact EM takes over from it where that applies.
    """
    sampler = Sampler(problem, schedule.chains(problem), rng)
    state, yardstick = _Approximation(sampler, schedule), Yardstick(sampler, tol or _TOL, effort)
    trace: list[Array] = []
    batch: list[tuple[Parameters, Array]] = []  # iterates and their scores
    batches: list[tuple[Parameters, Array]] = []
    estimate, averaged, converged, creeping = None, 1, False, False
    usual = limit = maxiter or schedule.burn_in + _default_steps(sampler)
    expected = schedule.burn_in + _MIN_BATCHES * _BATCH
    with problem.work.steps("SAEM steps") as report:
        while not converged and (step := len(trace) + 1) <= limit:
            score = state.advance(step)
            trace.append(state.parameters.gamma)
            report(max(min(expected, limit) - step, 0))
            if not problem.penalty and np.max(np.abs(trace[-1]), initial=0.0) > DIVERGED:
                estimate, averaged = None, 1
                break
            batch += [(state.parameters, score)] * (step > schedule.burn_in)
            if len(batch) < _BATCH:
                continue
            batches, batch = [*batches, _average(batch)], []
            kept = batches[int(_DISCARDED * len(batches)) :]
            (estimate, score), averaged = _average(kept), _BATCH * len(kept)
            if len(batches) < _MIN_BATCHES:
                continue
            refresh = len(batches) == _RECKONING or (step + _BATCH > limit)
            verdict = yardstick.judge(estimate, np.array(trace[-averaged:]), score, refresh)
            converged = verdict.shortfall <= 1
            expected = step + _BATCH * int(np.ceil(len(batches) * min(verdict.shortfall - 1, 1e9)))
            if (creeping := verdict.creeping) and yardstick.exact is not None:
                break
            if maxiter is None and step + _BATCH > usual and expected <= _OVERTIME * usual:
                limit = _OVERTIME * usual
    if creeping and yardstick.exact is not None:
        return replace(maximum_of(yardstick.exact), n_iter=len(trace), trace=np.array(trace))
    estimate = estimate or state.parameters
    covariance = partial(yardstick.covariance, estimate)
    return Maximum(
        estimate, converged, len(trace), state.z_moments, covariance, np.array(trace), averaged
    )


def run_briefly(
    problem: Problem,
    schedule: Schedule,
    rng: np.random.Generator,
    tol: float | None,
    maxiter: int | None,
) -> Maximum:
    """For a fit that only feeds another: a few steps, with a quarter of the default chains."""
    lighter = replace(
        schedule, n_draws=schedule.n_draws or 2 * max(schedule.chains(problem) // 8, 1)
    )
    steps = maxiter or schedule.burn_in + _ROUGH_STEPS
    found = run_saem(problem, lighter, rng, tol, steps, ROUGH_EFFORT)
    return replace(found, converged=found.converged or (not maxiter and found.n_iter == steps))
