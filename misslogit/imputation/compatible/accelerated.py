"""What is done only for speed. The tests hold each of these to the plain definition."""

import numpy as np
from scipy import special

from misslogit.arrays import Array
from misslogit.data.dataset import Dataset
from misslogit.imputation.chain import run_chain
from misslogit.imputation.compatible import settings
from misslogit.imputation.compatible.basis import SAMPLE_ROWS
from misslogit.imputation.compatible.covariate_model import CovariateModel, Rows
from misslogit.imputation.compatible.posterior import Source
from misslogit.imputation.compatible.predictors import Predictors
from misslogit.imputation.levels import position_in_cdf
from misslogit.imputation.plan import Plan
from misslogit.numerics.gaussian import Conditional, MissingCells
from misslogit.numerics.kernels.imputers import gather
from misslogit.numerics.linear import solve_positive, some_rows
from misslogit.runtime.blocks import Blocks, return_memory, spans
from misslogit.runtime.tasks import map_blocks, spawn_seeds

_TELLING_ROWS = 30  # of a rare bin or level, which a subsample keeps
_COLLINEAR = 1e-4  # of a column's variance, below which what is left of it is rounding
_LEAST_LEFT = 0.005  # of a variance, which keeps an overrelaxed draw from being a mere reflection
_SHARD_ROWS = 30_000
_LENT_ROWS = 50  # in which a scarce variable is observed, so that no shard is without them


def bootstrap_weights(count: int, rng: np.random.Generator) -> Array:
    """Those of the Bayesian bootstrap, or in a large sample a random half that counts twice.

    Both have a mean and a variance of one, and the half is half the work.
    """
    if count >= settings.HALVED_UNITS:
        return np.float32(2) * rng.integers(2, size=count, dtype=bool)
    return rng.standard_exponential(count, np.float32)


def rarity(predictors: Array) -> Array:
    """Each row's largest share of any predictor's sum of squares, if a subsample needs it."""
    shares = np.zeros(predictors.shape[1], np.float32)
    for column in predictors if len(shares) >= 2 * settings.HESSIAN_ROWS else ():
        squares = np.square(column, dtype=np.float32)
        np.maximum(shares, squares / max(squares.sum(), 1e-6), out=shares)
    return shares


def subsample(rare: Array, bins: Array, weights: Array) -> tuple[Array, Array] | None:
    """The positions and weights of some rows that can stand for many in a Hessian.

    A plain sample would miss a rare bin or level, and find no curvature there. So the inclusion
    probability rises with a row's weight, and with its ``rarity`` or that of its bin.
    """
    if len(bins) < 2 * settings.HESSIAN_ROWS:
        return None
    rare = np.maximum(rare, 1 / np.bincount(bins).clip(1).astype(np.float32).take(bins))
    probabilities = np.clip(
        _TELLING_ROWS * rare, settings.HESSIAN_ROWS * weights / weights.sum(), 1
    )
    chosen = np.flatnonzero(np.random.default_rng(0).random(len(bins), np.float32) < probabilities)
    return chosen, (weights[chosen] / probabilities[chosen]).astype(np.float32)


def source_of(predictors: Array, bins: Array) -> Source:
    """For rows that are fitted without weights or an outcome."""
    ones = np.ones(len(bins), np.float32)
    sampled = subsample(rarity(predictors), bins, ones)

    def source(model: CovariateModel) -> tuple[Blocks[Rows], Blocks[Rows]]:
        rows = sample = Rows(predictors[model.columns], bins=bins, weights=ones)
        if sampled is not None:
            chosen, weights = sampled
            sample = Rows(rows.predictors.take(chosen, axis=1), bins=bins[chosen], weights=weights)
        return Blocks.of(rows), Blocks.of(sample)

    return source


def screened(
    kinds: Array, layout: Predictors, predictors: Array, rows: Array, targets: Array
) -> Array:
    """The kinds of a model's slopes, without the weakest variables' if there are very many.

    Variables are ranked by forward selection in a regression of ``targets`` on their splines. Those
    are some functions × these rows. A variable's test counts only for the share in which it is
    observed. The first few keep all their slopes, and the next their straight ones.
    """
    columns = np.flatnonzero(kinds[0, : len(layout.basis.owners)] >= 0)
    if np.sum(kinds >= 0) <= settings.ALL_SLOPES or not len(columns):
        return kinds
    sample, owners, ranked = some_rows(len(rows), SAMPLE_ROWS), layout.owners[columns], list[int]()
    both = np.vstack(
        [gather(predictors, columns, rows[sample]), targets[:, sample]], dtype=np.float32
    )
    both -= both.mean(axis=1, keepdims=True)
    cov = (both @ both.T).astype(float) / both.shape[1]
    floors, count = _COLLINEAR * cov.diagonal() + 1e-12, len(columns)
    while len(ranked) < len(np.unique(owners)):
        left = np.maximum(cov.diagonal(), floors)
        shares = np.max(cov[count:, :count] ** 2 / left[count:, None], axis=0) / left[:count]
        tests = np.where(np.isin(owners, ranked), -1, len(rows) * layout.observed[owners] * shares)
        if len(ranked) >= settings.LEAST_VARIABLES and tests.max() < settings.SCREENING_Z**2:
            break
        ranked.append(owners[tests.argmax()])
        added = np.flatnonzero(owners == ranked[-1])
        cov -= cov[added].T @ solve_positive(
            cov[np.ix_(added, added)] + np.diag(floors[added]), cov[added]
        )
    always = [-1, layout.outcome]
    refined = np.isin(layout.owners, [*always, *ranked[: settings.CLOSEST]])
    return np.where(refined | (np.isin(layout.owners, ranked) & (kinds == 0)), kinds, -1)


def overrelaxation(layout: Predictors, mask: Array) -> Array:
    """rows × variables: Adler's (1981) strength for each missing value, which is mostly zero.

    Values that all but decide one another would hardly move in plain draws. The strength is the
    best for a normal pair with the partial R² of a value on its row's other missing values.
    """
    free = np.flatnonzero(~layout.basis.design.is_derived)
    strengths, precision = (
        np.zeros(mask.shape, np.float16, "F"),
        layout.precision[np.ix_(free, free)],
    )
    for span in spans(len(mask), len(free)):
        several = span.start + np.flatnonzero(mask[span, free].sum(axis=1) > 1)
        cells = MissingCells(mask[np.ix_(several, free)])
        left = 1 / (Conditional(cells, precision).variances() * np.diag(precision)[cells.columns])
        coupled = 1 - left > settings.COUPLED
        root = np.sqrt(np.maximum(left[coupled], _LEAST_LEFT))
        strengths[several[cells.rows[coupled]], free[cells.columns[coupled]]] = (1 - root) / (
            1 + root
        )
    return strengths


def redrawn(strengths: Array) -> list[Array]:
    """The positions of the values in each redraw. One draw's autocorrelation is its strength."""
    floors = settings.MIXED ** (1 / np.arange(1, settings.REDRAWS + 1))
    return [np.flatnonzero(strengths > floor) for floor in floors if np.any(strengths > floor)]


def overrelaxed(p: Array, now: Array, within: Array, uniforms: Array, strengths: Array) -> Array:
    """Uniforms that lean to the other side of the median from the present bins.

    They are still uniform if those bins follow the probabilities, which are bins × rows.
    """
    moved, uniforms = np.flatnonzero(strengths), uniforms.copy()
    present = special.ndtri(position_in_cdf(p[:, moved], now[moved], within[moved]))
    strength, fresh = strengths[moved].astype(float), special.ndtri(uniforms[moved])
    uniforms[moved] = special.ndtr(np.sqrt(1 - strength**2) * fresh - strength * present)
    return uniforms


def starting_values(plan: Plan, data: Dataset, seed: int, n_jobs: int | None) -> Array:
    """The completed values and then the outcome, from one iteration of plain chained equations.

    They need only be near the truth, so many rows are imputed in random shards.
    """
    plain, n, rng = plan.for_starting(), len(data.y), np.random.default_rng(seed)
    count = -(-n // _SHARD_ROWS)
    shards, completed = rng.permutation(n), np.empty((n, len(data.names) + 1), order="F")
    scarce = (mask for mask in data.mask.T if count > 1 and np.sum(~mask) < _LENT_ROWS * count)
    lent = [rng.permutation(np.flatnonzero(~mask))[:_LENT_ROWS] for mask in scarce]

    def impute(task: tuple[int, int]) -> None:
        shard = np.sort(shards[task[0] :: count])
        rows = np.concatenate([shard, *lent])
        values = data.values.T.take(rows, axis=1).T
        chain = run_chain(plain, values, data.y[rows], task[1], 1)
        completed[shard, :-1] = chain.complete(values)[: len(shard)]
        completed[shard, -1] = chain.outcome(data.y[rows])[: len(shard)]

    return_memory(n)
    map_blocks(impute, list(enumerate(spawn_seeds(rng, count))), n_jobs)
    return_memory(n)
    return completed
