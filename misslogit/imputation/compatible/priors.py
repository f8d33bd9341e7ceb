"""Every prior of the default imputer, as the variance of a normal law around zero.

Predictors and shapes have a variance of about one, and the coefficients are log odds. Each value
here is only a first guess for a group of coefficients, and counts as one coefficient's worth of
data: the pilot then estimates the group's variance by marginal likelihood. So the guesses matter in
small samples alone, which ``benchmarks/interval_coverage.py --worlds small_sample`` checks.
"""

from enum import IntEnum

import numpy as np

from misslogit.arrays import Array


class Role(IntEnum):
    """Of a predictor."""

    STRAIGHT = 0  # a variable, its normal score, a level, or a term of the formula
    CURVED = 1  # what a spline adds to those
    CONTEXT = 2  # a stratum, a cluster's mean, or a product of two predictors
    MATES = 3  # what the cluster's other values of the same variable say


# Two normal variables that correlate by 0.8 have a log odds ratio of 2.2. This hardly shrinks that.
FREE = 4.0
# An odds ratio of up to about e, as most effects in epidemiology are.
MODEST = 0.25
# A tenth of a log odds. It takes a few hundred rows to show, so a small sample gets straight lines.
SLIGHT = 0.01

_BY_ROLE = {Role.STRAIGHT: FREE, Role.CURVED: SLIGHT, Role.CONTEXT: MODEST, Role.MATES: FREE}


def slope_guesses() -> Array:
    """By the order of a shape, and the role of a predictor.

    A shape of order 0 moves a variable, one of order 1 bends it, and one of order 2 spreads it.
    Each order is a step less plausible, down to a third of slight.
    """
    steps = (MODEST / FREE) ** np.arange(3)
    return np.maximum(np.outer(steps, [_BY_ROLE[role] for role in Role]), SLIGHT / 3)


FREE_TILT = 1.0  # a guess from which the rows, and not the prior, decide the tilt
# Where the tilt and the first factor nearly cancel, both would otherwise grow into the hundreds.
# They then cancel at one β only, and the draws at any other made intervals five times too wide.
WIDEST_TILT = 16.0


def tilt_guess(observed: int, event_rate: float) -> float:
    """Of the tilt, along each of the analysis model's uncorrelated columns.

    It fades in a small sample, where a free tilt made the errors a tenth larger at 100 rows. From a
    few hundred observed rows it must be all but free: it is nearly collinear with the first factor,
    so it can need to be large, and a variance of 0.05 left 0.6 standard errors of bias in
    ``benchmarks/real_rows.py``.
    """
    worth = observed * 4 * event_rate * (1 - event_rate)  # a rare outcome makes a small sample
    return min((worth / 270) ** 2, WIDEST_TILT)


# Of the odds that a value is missing, by role. Drift from missing completely at random must be
# shown.
MISSINGNESS = np.array([MODEST, SLIGHT, SLIGHT, MODEST])

# Of the analysis model's linear predictor, which puts most risks between 2% and 98%. It keeps a
# separated fit finite. With a flat prior, the noise in β would add to the bias of small samples.
LINEAR_PREDICTOR = 3.5
# Of an intercept or a base: flat, but enough to keep a matrix invertible.
FLAT = 100.0
