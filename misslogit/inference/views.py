"""The public attributes that several kinds of result share, under statsmodels' names."""

import numpy as np
import pandas as pd
from statsmodels.stats.contrast import ContrastResults

from misslogit.arrays import Array
from misslogit.inference.coefficients import Coefficients
from misslogit.inference.estimates import LARGEST_DF, Estimates, Likelihood
from misslogit.numerics.variance.rubin import Rubin
from misslogit.rendering.text import p_value


class _Contrasts(ContrastResults):
    def summary(self, *args: object, **options: object) -> object:
        """statsmodels' table, without a p-value of 0.000."""
        table = super().summary(*args, **options)
        for row, p in zip(table[1:], np.ravel(self.pvalue), strict=True):
            row[4].data = p_value(p)
        return table


class EstimatesView:
    """Labelled copies of a set of estimates."""

    def _estimates(self) -> Estimates:
        raise NotImplementedError

    @property
    def params(self) -> pd.Series:
        """The estimates, as a Series. Under the logit link, coefficients are log odds ratios."""
        estimates = self._estimates()
        return estimates.series(estimates.values)

    @property
    def bse(self) -> pd.Series:
        """The standard error of each estimate."""
        estimates = self._estimates()
        return estimates.series(estimates.errors)

    @property
    def tvalues(self) -> pd.Series:
        """Each estimate divided by its standard error."""
        estimates = self._estimates()
        return estimates.series(estimates.statistics)

    @property
    def pvalues(self) -> pd.Series:
        """The two-sided p-value of the Wald test that each estimate is zero."""
        estimates = self._estimates()
        return estimates.series(estimates.pvalues)

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Give a Wald confidence interval for each estimate.

        Parameters
        ----------
        alpha : float, default 0.05
            One minus the confidence level, so that 0.05 gives 95% intervals.

        Returns
        -------
        DataFrame
            A row for each estimate, with the lower limit in column 0 and the upper in column 1.

        Examples
        --------
        >>> from misslogit import MissLogit, datasets
        >>> data = datasets.load_nhanes()
        >>> results = MissLogit.from_formula("diabetes ~ age + bmi", data, method="cc").fit()
        >>> results.conf_int().round(3)
                       0      1
        Intercept -7.794 -6.692
        age        0.056  0.067
        bmi        0.058  0.080
        """
        return self._estimates().conf_int(alpha)


class CoefficientView(EstimatesView):
    """The covariance of a coefficient vector, and tests of hypotheses about it."""

    @property
    def _coefficients(self) -> Coefficients:
        raise NotImplementedError

    def _estimates(self) -> Estimates:
        return self._coefficients.estimates

    def cov_params(self) -> pd.DataFrame:
        """Give the covariance matrix of the coefficients.

        Returns
        -------
        DataFrame
            A row and a column for each coefficient.

        Examples
        --------
        >>> from misslogit import MissLogit, datasets
        >>> data = datasets.load_nhanes()
        >>> results = MissLogit.from_formula("diabetes ~ age + bmi", data, method="cc").fit()
        >>> results.cov_params().round(6)
                   Intercept       age       bmi
        Intercept   0.078987 -0.000650 -0.001186
        age        -0.000650  0.000009  0.000004
        bmi        -0.001186  0.000004  0.000030
        """
        labels = self._coefficients.labels
        return pd.DataFrame(
            self._coefficients.cov, index=labels.copy(), columns=labels.copy(), copy=True
        )

    def t_test(self, r_matrix: object) -> ContrastResults:
        """Estimate and test linear combinations of the coefficients, one at a time.

        Parameters
        ----------
        r_matrix : str, array_like or tuple
            The hypotheses, as in statsmodels: a string such as ``"age = 0, bmi - waist = 0"``, a
            matrix R for Rβ = 0, or a pair (R, q) for Rβ = q.

        Returns
        -------
        statsmodels.stats.contrast.ContrastResults
            It prints as a table, and has ``effect``, ``sd``, ``pvalue`` and ``conf_int()``.

        See Also
        --------
        wald_test : Test several hypotheses jointly.

        Examples
        --------
        >>> from misslogit import MissLogit, datasets
        >>> data = datasets.load_nhanes()
        >>> results = MissLogit.from_formula("diabetes ~ age + bmi", data, method="cc").fit()
        >>> results.t_test("5 * bmi").effect.round(3)  # the log odds ratio for 5 kg/m²
        array([0.344])
        """
        r, q = self._coefficients.constraints(r_matrix)
        found = self._coefficients.contrast(r)
        effect = found.values
        errors = found.errors
        statistics = (found.values - q) / found.errors
        if found.df is None:
            return _Contrasts(effect=effect, statistic=statistics, sd=errors, distribution="norm")
        return _Contrasts(effect=effect, t=statistics, sd=errors, df_denom=found.df)

    def wald_test(self, r_matrix: object, *, scalar: bool = True) -> ContrastResults:
        """Test several linear hypotheses about the coefficients jointly.

        It is a chi-squared test, or an F test where the degrees of freedom are finite, as under a
        survey. After multiple imputation it is the pooled F test D1.

        Parameters
        ----------
        r_matrix : str, array_like or tuple
            The hypotheses, as in statsmodels: a string such as ``"age = 0, bmi - waist = 0"``, a
            matrix R for Rβ = 0, or a pair (R, q) for Rβ = q.
        scalar : bool, default True
            It has no effect, and is accepted so that code for statsmodels runs.

        Returns
        -------
        statsmodels.stats.contrast.ContrastResults
            The test, with its ``statistic`` and ``pvalue``.

        Examples
        --------
        >>> from misslogit import MissLogit, datasets
        >>> data = datasets.load_nhanes()
        >>> results = MissLogit.from_formula("diabetes ~ age + sex * bmi", data, method="cc").fit()
        >>> test = results.wald_test("sex[T.Male] = 0, sex[T.Male]:bmi = 0")
        >>> print(f"{test.statistic:.1f}")
        25.5
        """
        test = self._coefficients.joint_test(*self._coefficients.constraints(r_matrix))
        if test.df_denom is None:
            return ContrastResults(
                statistic=test.statistic,
                df_denom=test.df,
                distribution="chi2",
                dist_args=(test.df,),
            )
        return ContrastResults(
            F=test.statistic, df_num=test.df, df_denom=min(test.df_denom, LARGEST_DF)
        )


class PooledView(CoefficientView):
    """The quantities that Rubin's rules give for each coefficient."""

    @property
    def _rubin(self) -> Rubin:
        return self._coefficients.rubin

    def _by_imputation(self, values: Array) -> pd.Series:
        """A quantity that one imputation cannot estimate."""
        return self._estimates().series(values if self._rubin.m > 1 else values * np.nan)

    @property
    def df(self) -> pd.Series:
        """The Barnard–Rubin degrees of freedom."""
        return self._estimates().series(self._rubin.df)

    @property
    def riv(self) -> pd.Series:
        """The relative increase in variance that the missing values cause."""
        return self._by_imputation(self._rubin.riv)

    @property
    def lambda_(self) -> pd.Series:
        """The share of the total variance that is due to the missing values (λ)."""
        return self._by_imputation(self._rubin.missing_share)

    @property
    def fmi(self) -> pd.Series:
        """The fraction of missing information, as R's mice defines it."""
        return self._by_imputation(self._rubin.fmi)

    @property
    def mc_error(self) -> pd.Series:
        """The Monte Carlo standard error of each estimate, from a finite number of imputations."""
        return self._by_imputation(np.sqrt(self._rubin.between / self._rubin.m))

    def _with_pooling(self, frame: pd.DataFrame) -> pd.DataFrame:
        columns = {"df": self.df, "riv": self.riv, "lambda": self.lambda_, "fmi": self.fmi}
        return frame.assign(**columns, mc_error=self.mc_error * frame.get("odds ratio", 1.0))


class LikelihoodView:
    """A log-likelihood and the information criteria that follow from it."""

    @property
    def _likelihood(self) -> Likelihood:
        raise NotImplementedError

    @property
    def llf(self) -> float:
        """The log-likelihood at the estimate, without any penalty."""
        return self._likelihood.llf

    @property
    def aic(self) -> float:
        """Akaike's information criterion."""
        return self._likelihood.aic

    @property
    def bic(self) -> float:
        """The Bayesian information criterion."""
        return self._likelihood.bic
