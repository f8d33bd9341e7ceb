"""Completions of the training rows given their outcomes, at fixed parameters."""

import numpy as np

from misslogit.arrays import Array
from misslogit.joint.covariates import Parameters
from misslogit.joint.problem import Problem
from misslogit.joint.sampled.sampler import Sampler
from misslogit.numerics.gaussian import Conditional, MissingCells
from misslogit.outcome.links import LINKS
from misslogit.runtime.tasks import checkpoint

_SWEEPS = 30


def _linear_draws(
    problem: Problem, parameters: Parameters, count: int, rng: np.random.Generator
) -> Array:
    """Metropolis–Hastings from the Gaussian conditional, with opposite normals in pairs of chains.

    Exact EM takes no seed, so the effects that it averages over these draws must be the same in
    every release. That fixes the order of the random numbers here, and leaves SAEM's free.
    """
    space, link, beta = problem.space, LINKS[problem.link], problem.basis @ parameters.gamma
    values, rows = space.working(problem.values), np.flatnonzero(problem.incomplete)
    read, slopes, sign = space.encode(values[rows]), space.slopes(beta), problem.sign[rows]
    cells = MissingCells(read.x_missing)
    conditional, variables = (
        Conditional(cells, parameters.precision),
        space.continuous[cells.columns],
    )
    pull = np.hstack([read.z, read.x]) @ parameters.pull.T
    means = conditional.times_covariance(pull.take(cells.flat))
    by_row, x = np.argsort(cells.flat), np.empty((count, len(means)))
    for k, j in enumerate(space.continuous):
        own, observed = by_row[cells.columns[by_row] == k], values[~np.isnan(values[:, j]), j]
        x[:, own] = (rng.choice(observed, (count, len(own))) - space.centres[k]) / space.scales[k]
    values[rows[cells.rows], variables] = space.centres[cells.columns]
    known = space.design.matrix(values[rows]) @ beta + problem.offset[rows]

    def log_likelihoods(x: Array) -> Array:
        parts = [np.bincount(cells.rows, chain, len(rows)) for chain in x * slopes[cells.columns]]
        return link.log_cdf(sign * (known + parts))

    normals = np.empty((len(means), (count + 1) // 2))
    for _ in range(_SWEEPS):
        checkpoint()
        normals[by_row] = rng.standard_normal(normals.shape[::-1]).T
        noise = conditional.noise(normals).T
        proposed = means + np.hstack([noise, -noise]).reshape(-1, len(means))[:count]
        gain = log_likelihoods(proposed) - log_likelihoods(x)
        x = np.where((gain > -rng.standard_exponential(gain.shape))[:, cells.rows], proposed, x)
    draws = np.repeat(values[None], count, axis=0)
    draws[:, rows[cells.rows], variables] = space.to_working(cells.columns, x)
    return draws


def posterior_draws(
    problem: Problem, parameters: Parameters, count: int, rng: np.random.Generator
) -> Array:
    """count × rows × variables: the working values, completed given the outcome."""
    if problem.incomplete.any() and not problem.obstacles:
        return _linear_draws(problem, parameters, count, rng)
    sampler = Sampler(problem, count, rng)
    for _ in range(_SWEEPS):
        sampler.sweep(parameters)
    return sampler.values()
