"""Bayesian linear regression with normal errors, under the usual flat prior."""

import numpy as np
from scipy import linalg, special

from misslogit.arrays import Array
from misslogit.imputation.chained.base import ROWS_PER_PREDICTOR, Sample
from misslogit.numerics.linear import independent_factor
from misslogit.storage.records import record


def draw_regression(sample: Sample, rng: np.random.Generator) -> tuple[Array, Array, float]:
    """The least-squares coefficients, and a posterior draw of coefficients and residual sd.

    They are for the standardised variable, with zeros for the columns not used. A predictor
    that is constant or redundant where the variable is observed is left out: a draw of its
    coefficient would be arbitrarily large.
    """
    gram, own = sample.gram(), sample.own.start
    used, spare = sample.predictors, float(len(sample.rows))
    normal = gram[used[:, None], used]
    if ROWS_PER_PREDICTOR * (len(used) - 1) > len(sample.rows):
        # Too few rows. A ridge that expects half of the variance explained keeps every variable in.
        spread = np.diag(normal) / normal[0, 0] - (normal[0] / normal[0, 0]) ** 2
        ridge = len(used) * np.maximum(spread, 0) * (used != sample.outcome)
        normal, spare = normal + np.diag(ridge), spare + np.count_nonzero(ridge)
    kept, factor = independent_factor(normal, 1e-7)
    used = used[kept]
    explained = linalg.lapack.dtrtrs(factor, gram[used, own], lower=True)[0]
    residual = max(gram[own, own] - explained @ explained, 0.0)
    sd = float(np.sqrt(residual / rng.chisquare(max(spare - len(used), 1))))
    both = np.column_stack([explained, explained + sd * rng.standard_normal(len(used))])
    coefs = np.zeros((2, len(gram)))
    coefs[:, used] = linalg.lapack.dtrtrs(factor, both, lower=True, trans=1)[0].T
    sample.fill_unseen_levels(coefs.T, gram[0])
    return coefs[0], coefs[1], sd


@record("normal_law")
class NormalLaw:
    coefs: Array
    sd: float

    def draw(self, encoded: Array, uniforms: Array) -> Array:
        return encoded @ self.coefs + self.sd * special.ndtri(np.maximum(uniforms, 1e-17))

    def draw_between(self, encoded: Array, uniforms: Array, low: float, high: float) -> Array:
        """From the truncated law, since clipping would heap values on the bounds."""
        mean, sd = encoded @ self.coefs, max(self.sd, 1e-300)
        first, last = special.ndtr((low - mean) / sd), special.ndtr((high - mean) / sd)
        return np.clip(
            self.draw(encoded, np.minimum(first + uniforms * (last - first), 1 - 1e-16)), low, high
        )

    def compact(self) -> "NormalLaw":
        return self


def fit_normal(sample: Sample, rng: np.random.Generator) -> NormalLaw:
    _, coefs, sd = draw_regression(sample, rng)
    # These rows may be fewer than those that the encoder learnt its scale from.
    target, coded = sample.target, sample.encoded[sample.rows, sample.own.start]
    scale = target.std() / (coded.std() or 1.0)
    centre = target.mean() - scale * coded.mean()
    coefs = coefs * scale
    coefs[0] += centre
    return NormalLaw(coefs, float(sd * scale))
