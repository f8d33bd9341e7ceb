"""The Bayes probabilities of a Gaussian pattern mixture (Theorems 3.3 and 3.5 of the paper)."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from misslogit.arrays import Array
from misslogit.exceptions import DataError
from misslogit.numerics.linear import is_positive
from misslogit.outcome.links import LOGIT, PROBIT


@dataclass(frozen=True, eq=False)
class PatternTheory:
    """What the true model implies for one pattern of missing variables.

    Given the observed values x, the complete-data linear predictor is normal, with the mean
    ``intercept + slopes @ x`` and a constant variance. It comes from ``pattern_theory`` or
    ``Scenario.theory``.

    Attributes
    ----------
    intercept : float
        The intercept of that mean, α₀.
    slopes : ndarray
        Its slopes α, for the observed variables in order.
    variance : float
        The variance σ̃² that the missing variables leave.

    Examples
    --------
    >>> from misslogit import simulation
    >>> theory = simulation.pattern_theory([1, 2], [0, 0], [[1, 0.5], [0.5, 1]], [False, True])
    >>> theory.slopes, theory.variance
    (array([2.]), 3.0)
    """

    intercept: float
    slopes: Array
    variance: float

    def _mean(self, observed: ArrayLike) -> Array:
        x = np.atleast_2d(np.asarray(observed, float))
        if x.shape[1:] != self.slopes.shape:
            raise DataError(
                f"The pattern observes {len(self.slopes)} variable(s), not {x.shape[1]}."
            )
        return self.intercept + x @ self.slopes

    def probit_probability(self, observed: ArrayLike) -> Array:
        """Give the exact probability of the event if the complete data follow a probit model.

        This is Theorem 3.3 of Muller, Scornet and Josse.

        Parameters
        ----------
        observed : array_like
            The values of the observed variables, in order: one row, or a matrix of rows.

        Returns
        -------
        ndarray
            One probability for each row.

        Examples
        --------
        >>> from misslogit import simulation
        >>> theory = simulation.pattern_theory([1, 2], [0, 0], [[1, 0.5], [0.5, 1]], [False, True])
        >>> theory.probit_probability([[0.0], [1.0]]).round(3)
        array([0.5  , 0.841])
        """
        return special.ndtr(self._mean(observed) / PROBIT.attenuation(self.variance))

    def logistic_approximation(self, observed: ArrayLike) -> Array:
        """Give the logistic curve that is within 0.036 of ``logistic_probability``.

        This is Theorem 3.5 of Muller, Scornet and Josse.

        Parameters
        ----------
        observed : array_like
            The values of the observed variables, in order: one row, or a matrix of rows.

        Returns
        -------
        ndarray
            One probability for each row.

        Examples
        --------
        >>> from misslogit import simulation
        >>> theory = simulation.pattern_theory([1, 2], [0, 0], [[1, 0.5], [0.5, 1]], [False, True])
        >>> theory.logistic_approximation([[0.0], [1.0]]).round(3)
        array([0.5  , 0.795])
        """
        return special.expit(self._mean(observed) / LOGIT.attenuation(self.variance))

    def logistic_probability(self, observed: ArrayLike) -> Array:
        """Give the exact probability of the event if the complete data follow a logistic model.

        Parameters
        ----------
        observed : array_like
            The values of the observed variables, in order: one row, or a matrix of rows.

        Returns
        -------
        ndarray
            One probability for each row.

        Examples
        --------
        >>> from misslogit import simulation
        >>> theory = simulation.pattern_theory([1, 2], [0, 0], [[1, 0.5], [0.5, 1]], [False, True])
        >>> theory.logistic_probability([[0.0], [1.0]]).round(3)
        array([0.5  , 0.794])
        """
        mean = self._mean(observed)
        return np.exp(LOGIT.log_integral(mean, np.full(len(mean), self.variance))[0])


def condition(cov: Array, missing: Array) -> tuple[Array, Array]:
    """The regression of the missing variables on the observed ones, and its residual covariance."""
    cross = cov[~missing][:, missing]
    regression = np.linalg.solve(cov[~missing][:, ~missing], cross)
    return regression, cov[missing][:, missing] - cross.T @ regression


def pattern_theory(
    beta: ArrayLike, mean: ArrayLike, cov: ArrayLike, missing: ArrayLike, *, intercept: float = 0.0
) -> PatternTheory:
    """Derive the true regression on one pattern of missing variables, for normal covariates.

    Parameters
    ----------
    beta : array_like
        The complete-data slopes.
    mean : array_like
        The mean of the covariates in this pattern, missing ones included.
    cov : array_like
        Their covariance matrix.
    missing : array_like of bool
        True for each variable that the pattern lacks.
    intercept : float, default 0.0
        The complete-data intercept.

    Returns
    -------
    PatternTheory
        The pattern's own intercept and slopes, and the probabilities that they imply.

    Examples
    --------
    >>> from misslogit import simulation
    >>> theory = simulation.pattern_theory([1, 2], [0, 0], [[1, 0.5], [0.5, 1]], [False, True])
    >>> theory
    PatternTheory(intercept=0.0, slopes=array([2.]), variance=3.0)
    """
    beta, mean, cov = (np.asarray(given, float) for given in (beta, mean, cov))
    missing, d = np.asarray(missing, bool), beta.size
    if not (beta.shape == mean.shape == missing.shape == (d,) and cov.shape == (d, d)):
        raise DataError(
            f"beta has {d} slopes, so mean and missing need {d} values and cov {d} × {d}."
        )
    if not np.allclose(cov, cov.T) or not is_positive(cov):
        raise DataError("cov must be symmetric and positive definite.")
    regression, residual = condition(cov, missing)
    hidden = beta[missing]
    shift = hidden @ (mean[missing] - mean[~missing] @ regression)
    return PatternTheory(
        float(intercept + shift),
        beta[~missing] + regression @ hidden,
        float(hidden @ residual @ hidden),
    )
