"""Checking what the joint model assumes, above all that the incomplete numbers are Gaussian.

The bias from a departure grows with its size, the share of values that are missing, and, in
standard errors, the square root of the rows. So each check needs a departure that is plain and
beyond chance, and then that product to pass a limit.
"""

from collections.abc import Collection, Iterator

import numpy as np
from scipy import special, stats

from misslogit.arrays import Array
from misslogit.joint.covariates import Parameters
from misslogit.joint.problem import Problem
from misslogit.joint.sampled.draws import posterior_draws
from misslogit.numerics.linear import solve_positive, some_rows
from misslogit.numerics.splines import natural_basis
from misslogit.numerics.variance.estimators import Variance
from misslogit.outcome.fitting import fit_regression
from misslogit.rendering.notes import Note
from misslogit.rendering.text import listing

_SAMPLE_ROWS = 20_000
_MIN_ROWS = 40
_CHANCE = 1e-4
_OUTLYING = 5.0  # robust standard deviations, which a normal value exceeds once in a million
_FEW_OUTLIERS = 3
_RELATED = 0.005  # the false alarms of the test of auxiliary variables
# For each kind: the least departure that is reported, and the limit on the product at 1,000 rows.
_SKEW, _BOUND, _HEAP, _CURVE, _SPREAD = (
    (1.0, 0.25),
    (0.06, 0.02),
    (0.15, 0.04),
    (0.1, 0.08),
    (0.08, 0.025),
)


def _residuals(target: Array, columns: Array) -> Array:
    """Of least squares, by the normal equations. ``columns`` has a row for each regressor."""
    gram = columns @ columns.T
    scales = np.sqrt(np.maximum(np.diag(gram), 1e-300))
    scaled = np.linalg.lstsq(gram / np.outer(scales, scales), columns @ target / scales, rcond=None)
    return target - scaled[0] / scales @ columns


def _explained(target: Array, columns: Array, known: int) -> tuple[float, Array]:
    """The share of what the first columns leave that the others explain, and the residuals.

    The share is 0 if it is within chance.
    """
    before, after = _residuals(target, columns[:known]), _residuals(target, columns)
    k, spare = len(columns) - known, len(target) - len(columns)
    share = 1 - after @ after / (before @ before) if before.any() else 0.0
    return share * (share > 1 - special.betaincinv(spare / 2, k / 2, _CHANCE)), after


def _shape(
    x: Array, fitted: Array, residuals: Array
) -> Iterator[tuple[str, float, tuple[float, float]]]:
    n, (values, counts) = len(x), np.unique(x, return_counts=True)
    if len(values) == 2:
        yield "has only two values, so write it in C()", 1.0, _HEAP
    top = int(counts.argmax())
    beside = max(counts[max(top - 1, 0) : top].sum(), counts[top + 1 : top + 2].sum())
    if counts[top] > max(3 * beside, beside + 5 * np.sqrt(counts[top])):
        yield "has a heap at one value", counts[top] / n, _HEAP
    skew = abs(float(stats.skew(residuals)))
    if skew > stats.norm.isf(_CHANCE) * np.sqrt(6 / n):
        far = np.abs(residuals) > _OUTLYING * stats.median_abs_deviation(residuals, scale="normal")
        if 0 < far.sum() <= _FEW_OUTLIERS and abs(stats.skew(residuals[~far])) < _SKEW[0] / 2:
            yield f"has {far.sum()} outlying value(s), which may be errors", skew, _SKEW
        yield "is skewed", skew, _SKEW
    half = np.diff(values).min() / 2
    beyond = special.ndtr(
        np.array([values[0] - half - fitted, fitted - values[-1] - half]) / residuals.std()
    )
    if (mass := beyond.mean(axis=1).max()) * n > -np.log(_CHANCE):
        yield "stops at a bound", mass, _BOUND


def _departures(problem: Problem, k: int) -> Iterator[tuple[str, float, tuple[float, float]]]:
    """Each departure and its size. A curve comes first, since it can cause the others."""
    space = problem.space
    seen = np.flatnonzero(~np.isnan(problem.values[:, space.continuous[k]]))
    seen = seen[some_rows(len(seen), _SAMPLE_ROWS)]
    rows = space.encode(problem.working(seen))
    x, others = rows.x[:, k], np.delete(np.arange(rows.x.shape[1]), k)
    given = np.vstack([rows.z.T, rows.x.T[others], problem.sign[seen]]).T
    if len(seen) < _MIN_ROWS + 2 * given.shape[1]:
        given = given[:, [0, -1]]
    fitted = given @ solve_positive(given.T @ given + 1e-8 * np.eye(given.shape[1]), given.T @ x)
    if len(seen) < _MIN_ROWS or np.ptp(x) == 0 or (residuals := x - fitted).std() < 1e-3:
        return
    spreads = []
    for other in others:
        both = np.flatnonzero(~rows.x_missing[:, other])
        v, name = rows.x[:, other].take(both), space.name(space.continuous[other])
        knots = (
            np.unique(np.quantile(np.sort(v), [0.05, 0.35, 0.65, 0.95]))
            if len(v) >= _MIN_ROWS
            else v[:0]
        )
        if len(knots) >= 3:
            curve = np.vstack([np.ones(len(v)), v, natural_basis(v, knots).T])
            bend, left = _explained(residuals.take(both), curve, 2)
            yield f"has a curved relation with {name}", bend, _CURVE
            spread = _explained(np.abs(left), curve, 1)[0]
            spreads.append((f"has a spread that changes with {name}", spread, _SPREAD))
    yield from _shape(x, fitted, residuals)
    yield from spreads


def gaussian_notes(problem: Problem) -> list[Note]:
    shares = problem.missing[problem.space.continuous] / len(problem.sign)
    exposures = shares * np.clip(np.sqrt(len(problem.sign) / 1000), 0.3, 3)

    def first(k: int) -> str | None:
        for what, size, (least, limit) in _departures(problem, k):
            if size >= least and exposures[k] * size >= limit:
                return f"{problem.space.name(problem.space.continuous[k])} {what}"
        return None

    found = list(filter(None, problem.work.map(first, np.flatnonzero(exposures > 0.02).tolist())))
    text = (
        f"Maximum likelihood (method='saem' or 'em') takes the incomplete numbers as Gaussian, "
        f"but {listing(found, 5)}. The estimates may be biased. The default, "
        "method='mice', makes no such assumption."
    )
    return [Note(text, "not-gaussian")] if found else []


def auxiliary_notes(
    problem: Problem, parameters: Parameters, names: Collection[str], variance: Variance
) -> list[Note]:
    """The model takes an auxiliary variable as unrelated to the outcome, given the formula.

    Each is tested in rows that are completed under that model, which can only hide a relation.
    """
    space, found = problem.space, []
    if not names or not problem.incomplete.any():
        return []
    values = posterior_draws(problem, parameters, 1, np.random.default_rng(0))[0]
    x, most = space.design.matrix(values), variance.rank
    for j in (j for j, variable in enumerate(space.design.variables) if variable.name in names):
        own = values[:, j, None]
        if space.design.variables[j].categorical:
            own = space.encoder.encode_one(j, values[:, j])
        fit = fit_regression(problem.outcomes, np.hstack([x, own]), variance=variance)
        tested = x.shape[1] + np.flatnonzero(np.isfinite(fit.params[x.shape[1] :]))
        if 0 < (k := len(tested)) <= most:
            wald = fit.params[tested] @ solve_positive(
                fit.cov[np.ix_(tested, tested)], fit.params[tested]
            )
            chance = stats.f.sf(wald / k * (1 - (k - 1) / most), k, min(most - k + 1, 1e6))
            found += [space.name(j)] * bool(chance < _RELATED / len(names))
    text = (
        "This method takes an auxiliary variable as unrelated to the outcome, given the formula, "
        f"but the data contradict that for {listing(found)}. The estimates may be biased. Put it "
        "in the formula, or use method='mice', which makes no such assumption."
    )
    return [Note(text, "auxiliary-predicts")] if found else []
