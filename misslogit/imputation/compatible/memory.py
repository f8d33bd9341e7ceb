"""How much of its past a chain keeps after one pass, and so how many it needs of its own.

In a large sample the past lives on in three places. A gap remembers its last value through the
other gaps of its row. A law remembers its last parameters through the values that were imputed in
the rows that it is fitted to. And β remembers the starting values. Each is measured as an
autocorrelation.
"""

from collections.abc import Sequence

import numpy as np
from scipy import special

from misslogit.arrays import Array
from misslogit.imputation.compatible.basis import SAMPLE_ROWS
from misslogit.imputation.mixing import OWN_PASSES
from misslogit.numerics.linear import some_rows

_FORGOTTEN = 0.05  # of a chain's start, which costs its square of the variance between chains
LASTING = _FORGOTTEN ** (1 / 9)  # a memory that leaves none of the usual ten passes to share
# About what is left where the other gaps of a row all but decide a gap, after step 6. Such gaps are
# often too few for it to be measured.
COUPLED_MEMORY = 0.5
_BY_CHANCE = 0.05


def own_passes(memory: float, n_iter: int) -> int:
    """How many of a chain's last passes cannot be shared."""
    tried = range(OWN_PASSES, n_iter)
    return next((n for n in tried if max(memory, 0) ** n < _FORGOTTEN), n_iter)


def memory_of_moves(moves: Sequence[Array], information: Array) -> float | None:
    """From the moves of β in the pilot's rounds, or None if it is still on its way.

    It has settled once a move is no larger than two samples would differ by, or goes back on the
    one before.
    """
    last, earlier = moves[-1], moves[-2] if len(moves) > 1 else None
    turned = earlier is not None and last @ information @ earlier < 0
    if not turned and last @ information @ last > 2 * special.chdtri(len(last), _BY_CHANCE):
        return None
    if earlier is None:
        return 0.0
    first, second = moves[:2]  # the largest, in which chance has the least share
    return float(second @ information @ first / (first @ information @ first))


def memory_of_values(first: Array, second: Array, third: Array) -> float:
    """From the same gaps in three passes running, under fixed parameters.

    At an autocorrelation of ρ, the mean squared move is 1 + ρ times as large over two passes as
    over one. The standard error is taken off, or a variable with few gaps would decide by chance.
    """
    first, second, third = np.array([first, second, third], float)
    far, near = (third - first) ** 2, ((third - second) ** 2 + (second - first) ** 2) / 2
    if not near.any():
        return 0.0  # the other variables decide these values, which the passes cannot change
    ratio = far.mean() / near.mean()
    error = np.std(far - ratio * near) / near.mean() / np.sqrt(len(far))
    return float(ratio - 1 - 2 * error)


def memory_of_pairs(mask: Array) -> float:
    """Of the association between the two variables that are least often observed together.

    Each one's law learns it partly from the other's imputed values, so a pass keeps the product of
    those two shares.
    """
    seen = (~mask[some_rows(len(mask), SAMPLE_ROWS)]).astype(np.float32)
    together = seen.T @ seen
    imputed = 1 - together / np.maximum(together.diagonal(), 1)
    return float(np.max(imputed * imputed.T))
