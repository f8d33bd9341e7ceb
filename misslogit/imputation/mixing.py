"""Whether chains have mixed, from their traces (chains × iterations × quantities)."""

import itertools
from collections.abc import Sequence

import numpy as np
from scipy import stats

from misslogit.arrays import Array
from misslogit.data.dataset import Dataset
from misslogit.imputation.chain import Chain
from misslogit.rendering.notes import Note
from misslogit.rendering.text import listing

MIN_ITERATIONS = 4
_OWN_ITERATIONS = 3  # the fewest that a chain must not share, for the check to see them

_LIMIT = 1.2  # of R-hat
_HARMLESS = 0.5  # an autocorrelation, at which five iterations leave 3% of the start
_FALSE_ALARMS = 1e-3  # for each of the two tests, over all the quantities


def scale_reduction(chains: Array) -> Array:
    """Gelman and Rubin's R-hat; NaN for a quantity that never varies."""
    n, within = chains.shape[1], chains.var(axis=1, ddof=1).mean(axis=0)
    with np.errstate(divide="ignore", invalid="ignore"):
        between = chains.mean(axis=1).var(axis=0, ddof=1)
        still = np.ptp(chains, axis=(0, 1)) <= 1e-12 * np.abs(chains).max(axis=(0, 1))
        return np.where(still, np.nan, np.sqrt((n - 1) / n + between / within))


def second_half(traces: Array) -> Array:
    """Without any iterations that the chains share, as those of files before version 0.4 may."""
    shared = (traces == traces[0]).all(axis=0).reshape(traces.shape[1], -1).all(axis=1)
    n = traces.shape[1]  # a few values may also agree by chance
    return traces[:, max(n // 2, min(shared.argmin(), n - _OWN_ITERATIONS)) :]


def _limit(n: int) -> float:
    """For chains of n draws. Below five, harmless autocorrelation would exceed the usual one."""
    if n >= 5:
        return _LIMIT
    between = np.mean(_HARMLESS ** np.abs(np.subtract.outer(range(n), range(n))))
    return float(np.sqrt((n - 1) / n / (1 - between)))


def apart(chains: Array) -> Array:
    """Marks where R-hat is above its limit, and by more than chance gives with few chains."""
    (m, n), rhat = chains.shape[:2], np.nan_to_num(scale_reduction(chains), posinf=1e9)
    chance = stats.f.isf(_FALSE_ALARMS / max(rhat.size, 1), m - 1, m * (n - 1))
    return (rhat > _limit(n)) & (n * rhat**2 - (n - 1) > chance)


def drifting(chains: Array) -> Array:
    """Marks where the chains are still moving the same way, which R-hat does not see."""
    m, moves = len(chains), chains[:, -1] - chains[:, 0]
    chance = stats.t.isf(_FALSE_ALARMS / max(2 * moves[0].size, 1), m - 1) / np.sqrt(m)
    rounding = 1e-12 * np.abs(chains).max(axis=(0, 1))
    return np.abs(moves.mean(axis=0)) > max(chance, 1.0) * moves.std(axis=0, ddof=1) + rounding


def mixing_notes(data: Dataset, chains: Sequence[Chain]) -> list[Note]:
    traces = np.array([chain.trace for chain in chains])
    if len(chains) < 2 or traces.shape[1] < MIN_ITERATIONS:
        return []
    unmixed = np.any(apart(half := second_half(traces)) | drifting(half), axis=1)
    names = list(itertools.compress(data.incomplete_names, unmixed))
    # β is drawn from the imputations of the iteration before, so its second half starts one later.
    betas = [chain.coefficients for chain in chains if chain.coefficients is not None]
    if betas and drifting(second_half(np.array(betas))[:, 1:]).any():
        names.append("the coefficients")
    text = (
        f"The chains have not mixed for {listing(names)}, so the estimates and their standard "
        f"errors may be wrong. Raise n_iter above {traces.shape[1]}, and see diagnostics.rhat. If "
        "a variable is computed from others, say so with derived=."
    )
    return [Note(text, "not-mixed")] if names else []
