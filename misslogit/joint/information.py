"""The observed information by Louis' identity: the complete information less the missing.

The missing information is the variance of the complete-data score given the observed data.
Parameters are ordered as γ and then those of the Nuisance.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import linalg

from misslogit.arrays import Array
from misslogit.joint.nuisance import Nuisance


@dataclass(frozen=True)
class Covariance:
    matrix: Array
    nuisance: Nuisance | None  # None if the matrix is for γ alone
    doubtful: Array  # marks the γ whose information could not be told from zero
    scores: Callable[[], Array]  # rows × parameters, of the observed data and unweighted


def invert(complete: Array, observed: Array, floor: float, p: int) -> tuple[Array, Array]:
    """The inverse, holding each direction to at least ``floor`` of its complete information."""
    scale = np.sqrt(np.maximum(np.diag(complete), 1e-300))
    unit = np.outer(scale, scale)
    shares, directions = linalg.eigh(observed / unit, complete / unit + 1e-12 * np.eye(len(scale)))
    held = directions / scale[:, None] / np.sqrt(np.maximum(shares, floor))
    parts = held[:p] ** 2
    return held @ held.T, parts[:, shares < floor].sum(axis=1) > 0.2 * parts.sum(axis=1)
