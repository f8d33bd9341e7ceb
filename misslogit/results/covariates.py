"""Reading the fitted covariate model, and the per-pattern regressions that it implies."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from misslogit.arrays import Array
from misslogit.data.dataset import Dataset
from misslogit.joint.covariates import Parameters
from misslogit.joint.problem import Problem
from misslogit.joint.space import NONLINEAR, Space
from misslogit.numerics.linear import inverse_positive, solve_positive, standardise
from misslogit.outcome.links import LINKS


@dataclass(frozen=True, eq=False, repr=False)
class CovariateModel:
    """The distribution of the covariates that a joint model estimated.

    It is the ``covariate_model`` of a fit by "saem" or "em". Each continuous variable is on the
    scale that it was modelled on, such as ``log(bmi)``.

    Examples
    --------
    >>> from misslogit import MissLogit, datasets
    >>> data = datasets.load_nhanes()
    >>> results = MissLogit.from_formula("diabetes ~ sex + age + log(bmi)", data, method="em").fit()
    >>> results.covariate_model.mean.round(2)
    age         51.19
    log(bmi)     3.37
    dtype: float64
    """

    _space: Space
    _parameters: Parameters
    _z_moments: Array  # E zzᵀ over the training rows

    @property
    def _numbers(self) -> list[str]:
        return [self._space.name(j) for j in self._space.continuous]

    @property
    def _dummies(self) -> list[str]:
        space = self._space
        pairs = ((j, space.level_names(c)[1:]) for c, j in enumerate(space.discrete))
        return ["Intercept", *(f"{space.name(j)}[T.{v}]" for j, levels in pairs for v in levels)]

    def _matrix(self, standardised: Array) -> pd.DataFrame:
        scales = self._space.scales
        return pd.DataFrame(standardised * np.outer(scales, scales), self._numbers, self._numbers)

    @property
    def mean_params(self) -> pd.DataFrame:
        """The regression of each continuous variable's mean on the categoricals."""
        coefs = self._parameters.coefs * self._space.scales
        coefs[0] += self._space.centres
        return pd.DataFrame(coefs, self._dummies, self._numbers)

    @property
    def residual_cov(self) -> pd.DataFrame:
        """The covariance of the continuous variables given the categoricals."""
        return self._matrix(self._parameters.cov)

    @property
    def mean(self) -> pd.Series:
        """The overall mean of each continuous variable."""
        return pd.Series(self._z_moments[0] @ self.mean_params.to_numpy(), self._numbers)

    @property
    def cov(self) -> pd.DataFrame:
        """The overall covariance of the continuous variables."""
        coefs, moments = self._parameters.coefs, self._z_moments
        between = coefs.T @ (moments - np.outer(moments[0], moments[0])) @ coefs
        return self._matrix(self._parameters.cov + between)

    @property
    def level_probabilities(self) -> dict[str, pd.Series]:
        """The overall probability of each level, by categorical."""
        space, chances = self._space, self._z_moments[0]
        return {
            space.name(j): pd.Series([1 - chances[own].sum(), *chances[own]], space.level_names(c))
            for c, (j, own) in enumerate(zip(space.discrete, space.dummies, strict=True))
        }

    def __repr__(self) -> str:
        parts = [f"{name}\n{p.to_string()}" for name, p in self.level_probabilities.items()]
        if self._numbers:
            table = pd.concat([self.mean.rename("mean"), self.cov], axis=1)
            parts.insert(0, f"Means and covariance\n{table}")
        return "\n\n".join(parts)


def implied_coefficients(data: Dataset, problem: Problem, parameters: Parameters) -> pd.DataFrame:
    """pattern × term, by Theorems 3.3 and 3.5 of Muller, Scornet and Josse.

    Left out are the patterns that lack a categorical or a variable of a non-linear term, and
    those whose conditional mean is not linear in the design's observed columns.
    """
    space, q = problem.space, problem.space.q
    filled = space.encode(problem.completion())
    design, beta = space.design, problem.basis @ parameters.gamma
    # Write each of (z, x) in the design's columns, and a constant if the design has none.
    added = int(not design.spans_constant())
    scaled = standardise(np.hstack([design.matrix(filled.values), filled.z[:, :added]]))
    w = np.hstack([filled.z, filled.x])
    solution = solve_positive(scaled.z.T @ scaled.z, scaled.z.T @ w)
    written, exact = scaled.basis @ solution, np.abs(scaled.z @ solution - w).max(axis=0) < 1e-6
    slopes = space.slopes(beta)
    rows, masks = {}, np.ones((len(data.patterns.masks), len(data.variables)), bool)
    masks[:, data.modelled] = data.patterns.masks
    for label, mask in zip(data.patterns.labels, masks, strict=True):
        gaps = mask[space.continuous]
        if (mask & data.modelled)[space.discrete].any() or (
            space.linear_columns[gaps] == NONLINEAR
        ).any():
            continue
        spread = inverse_positive(parameters.precision[np.ix_(gaps, gaps)]) @ slopes[gaps]
        # The linear predictor changes by this function of (z, x) when the gaps take their mean.
        change = spread @ parameters.pull[gaps]
        change[q:][gaps] = 0.0
        change[0] += slopes[gaps] @ (space.centres / space.scales)[gaps]
        if np.any(np.abs(change[~exact]) > 1e-10):
            continue
        alpha = np.append(beta, [0.0] * added) + written @ change
        alpha[: len(beta)][np.any(design.column_uses[:, mask], axis=1)] = np.nan
        rows[label] = alpha / LINKS[problem.link].attenuation(slopes[gaps] @ spread)
    columns = [*design.labels, *["Intercept"] * added]
    return pd.DataFrame(list(rows.values()), list(rows), columns, float).rename_axis("pattern")
