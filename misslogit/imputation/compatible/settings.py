"""The constants that define the default imputer, each with its reason.

Priors are normal around zero, and are given by their variances. Predictors and basis functions have
a variance of about one, and coefficients are log odds. ``benchmarks/mechanisms.py`` measures what
is lost when a mechanism is switched off.
"""

from enum import IntEnum


class Role(IntEnum):
    """Of a predictor."""

    STRAIGHT = 0  # a variable, its normal score, a level, or a term of the formula
    CURVED = 1  # what a spline adds to those
    CONTEXT = 2  # a stratum, a cluster's mean, or a product of two predictors
    MEMBERS = 3  # what the cluster's other members say of the same variable


# Sixteen bins leave under 2% of a normal variable's variance within them. There are more where the
# other variables leave little of it unexplained.
BINS = 16
MOST_BINS = 80

FLAT = 100.0  # of an intercept, and the widest prior of a slope
FREE = 4.0  # hardly shrinks the log odds ratio of 2.2 between variables that correlate by 0.8
MODEST = 0.25  # an odds ratio of up to about e, as most effects in epidemiology are
SLIGHT = 0.02  # of a censored variable's curves, which then take a few hundred rows to show
# Where the fluctuation and the slopes nearly cancel, both would otherwise grow into the hundreds.
# They then cancel at one β only, and the draws at any other made intervals five times too wide.
WIDEST_FLUCTUATION = 16.0
# The guess at the variance of the analysis model's linear predictor, which puts most risks between
# 2% and 98%.
LINEAR_PREDICTOR = 3.5
# The coefficients' worth of data that a kind's variance counts as, in that of one of its groups.
# It is the degrees of freedom of a t prior, whose heavy tail lets a strong effect escape shrinkage.
POOLING = 2.0

# The gain in log marginal likelihood from which curves, or other basis functions, enter a model.
# They are shrunk once they are in, so a weak test is enough.
REFINING = 1.0
# The same for targeting, whose weights cost precision. It is about a test at the 2% level.
TARGETING = 2.0
# The bias, in standard errors, that targeting must also promise to remove. A smaller one costs an
# interval less than a point of coverage.
RELEVANT = 0.3

# A product enters the model of missingness from this z, or from Bonferroni's if that is higher.
PRODUCT_Z = 3.3
MOST_PRODUCTS = 8
CAP = 0.5  # on a weight, times √n. Gruber and others (2022) propose a bound of that order

DENSE_STRATA = 60  # of a survey, beyond which a slope for each would cost too much
PILOT_ITERATIONS = 12  # at most, in a round. With 70% missing they leave 1% of the way to go
BOOTSTRAPPED_CLUSTERS = 8  # with fewer, a bootstrap of clusters says too little, and rows are drawn

# Those that are only for speed.

# Of the Newton decrement, for each parameter that the rows determine. A draw's own is about one.
# A last step follows, so what is left is well under 1% of the draw's variance.
TOLERANCE = 0.01
HALVED_UNITS = 4000  # rows or clusters, from which half of them is still a large sample
HESSIAN_ROWS = 6000  # which leave the Hessian of 60 parameters right to about a tenth
WHOLE_HESSIAN = 500  # parameters, beyond which each level of a category has a block of its own
# A model that could have more slopes is screened. It keeps at least so many variables, and any more
# whose z is high. Leaving out one with a z of 3 moves a typical coefficient by about a tenth of its
# standard error. Only the closest variables may then have more than a straight slope.
ALL_SLOPES = 250
LEAST_VARIABLES = 15
SCREENING_Z = 3.0
CLOSEST = 6
# The partial R² of a missing value on its row's other missing values, from which it is overrelaxed.
# It is then drawn again until that autocorrelation is left, but at most so many times.
COUPLED = 0.4
MIXED = 0.3
REDRAWS = 4
