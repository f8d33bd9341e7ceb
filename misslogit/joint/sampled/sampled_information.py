"""Louis' information by Monte Carlo, continuing a sampler at fixed parameters.

A row's score variance is half the expected squared difference between two of its chains.
Unlike the variance along one chain, that is unbiased however slowly the chains mix.
"""

from functools import partial

import numpy as np
from scipy import linalg

from misslogit.arrays import Array
from misslogit.joint.covariates import Parameters
from misslogit.joint.information import Covariance, invert
from misslogit.joint.nuisance import Nuisance
from misslogit.joint.sampled.complete_data import Draws, prior_precisions
from misslogit.joint.sampled.sampler import Sampler
from misslogit.numerics.linear import weighted_gram
from misslogit.runtime.blocks import spans_of
from misslogit.runtime.tasks import checkpoint

MAX_SAMPLED_NUISANCE = 2500

_CHUNK_CELLS = 1_000_000
_SCORE_PAIRS = 300_000
_WORK = 1e11  # pairs times the parameters squared, from which there are fewer pairs
_SCORE_DRAWS = 64
_SWEEP_LIMITS = 10, 200
_UNPAIRING_SWEEPS = 8
_PARAMETERS_PER_SWEEP = 400  # many make the scores dear, so the chains move further between them


def _scores(
    draws: Draws, nuisance: Nuisance | None, parameters: Parameters, slope: Array, columns: Array
) -> Array:
    w, problem = draws.w.take(columns, axis=1), draws.problem
    own = problem.lift.T @ w * slope.take(columns)
    if nuisance is None:
        return own
    return np.vstack([own, nuisance.scores(w[: problem.layout.x.stop], parameters)])


def _missing_information(
    draws: Draws, nuisance: Nuisance | None, parameters: Parameters, size: int
) -> Array:
    total, chains, pairs = np.zeros((size, size)), draws.chains, draws.chains // 2
    first = (chains * np.arange(len(draws.rows))[:, None] + np.arange(pairs)).ravel()
    scores = partial(_scores, draws, nuisance, parameters, draws.residuals(parameters))
    for span in spans_of(len(first), _CHUNK_CELLS // max(size, 1)):
        checkpoint()
        difference = scores(first[span]) - scores(first[span] + pairs)
        total += weighted_gram(difference.T, draws.weights[first[span]] * chains / (2 * pairs))
    return total


def _observed_scores(
    sampler: Sampler, nuisance: Nuisance | None, parameters: Parameters, size: int
) -> Array:
    """An incomplete row's is the mean of its complete-data score over further draws."""
    total, rounds = np.zeros((len(sampler.problem.sign), size)), -(-_SCORE_DRAWS // sampler.chains)

    def add(draws: Draws) -> list[Array]:
        slope = draws.residuals(parameters)
        for columns in np.arange(len(slope)).reshape(-1, draws.chains).T:
            scores = _scores(draws, nuisance, parameters, slope, columns)
            total[draws.rows] += scores.T / (rounds * draws.chains)
        return []

    for _ in range(rounds):
        sampler.sweep(parameters, add)
    return total


def sampled_covariance(
    sampler: Sampler, parameters: Parameters, effort: float = 1.0, *, alone: bool = False
) -> Covariance:
    """If ``alone``, or if it has too many parameters, the covariate model is taken as known."""
    problem, p = sampler.problem, len(parameters.gamma)
    whole = Nuisance.of(problem)
    nuisance = None if alone or whole.size > MAX_SAMPLED_NUISANCE else whole
    size = p + (nuisance.size if nuisance else 0)
    pairs = int(problem.incomplete.sum()) * (sampler.chains // 2)
    wanted = min(_SCORE_PAIRS, _WORK / max(size, 1) ** 2)
    sweeps = int(np.ceil(effort * np.clip(wanted / pairs, *_SWEEP_LIMITS)))

    def measure(draws: Draws) -> list[Array]:
        missing = _missing_information(draws, nuisance, parameters, size)
        if nuisance is None:
            return [missing, draws.gram, draws.regression_information(parameters)]
        return [missing, draws.gram, *draws.informations(parameters)]

    for _ in range(_UNPAIRING_SWEEPS):
        sampler.sweep(parameters, paired=False)
    sums: list[Array] = []
    with problem.work.steps("" if alone else "Standard errors") as report:
        for left in reversed(range(sweeps)):
            for _ in range(size // _PARAMETERS_PER_SWEEP):
                sampler.sweep(parameters, paired=False)
            found = sampler.sweep(parameters, measure, paired=False)
            sums = [a + b for a, b in zip(sums, found, strict=True)] if sums else found
            report(left)
    missing, gram, *groups = (total / sweeps for total in sums)
    groups = [a + np.diag(b) for a, b in zip(groups, prior_precisions(problem), strict=False)]
    if nuisance is not None:
        groups.append(nuisance.gaussian_information(gram, parameters, problem.prior))
    complete = linalg.block_diag(*groups)
    noise = float(np.clip(np.sqrt(size / (pairs * sweeps)), 0.005, 0.05))
    matrix, doubtful = invert(complete, complete - missing, noise, p)
    scores = partial(_observed_scores, sampler, nuisance, parameters, size)
    return Covariance(matrix, nuisance, doubtful, scores)
