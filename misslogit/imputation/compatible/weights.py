"""The odds that a value is missing, which are the inverse probability weights of observed rows."""

from dataclasses import dataclass

import numpy as np
from scipy import special

from misslogit.arrays import Array
from misslogit.imputation.compatible import settings
from misslogit.imputation.compatible.accelerated import screened, source_of
from misslogit.imputation.compatible.covariate_model import CovariateModel
from misslogit.imputation.compatible.posterior import Posterior
from misslogit.imputation.compatible.predictors import Predictors
from misslogit.imputation.compatible.settings import Role
from misslogit.numerics.kernels.imputers import gather
from misslogit.numerics.linear import some_rows
from misslogit.runtime.blocks import spans

_SAMPLE_ROWS = 20_000  # with the value missing, and as many with it observed
_TWO_BINS = np.array([[-0.5], [0.5]], np.float32)


def _columns(predictors: Array, plain: Array, pairs: Array, rows: Array) -> Array:
    columns = gather(predictors, np.append(plain, pairs[0]), rows)
    columns[len(plain) :] *= gather(predictors, pairs[1], rows)
    return columns


def _needed_pairs(columns: Array, residuals: Array, tried: Array) -> Array:
    """The products of two columns that a score test shows to be needed, as 2 × pairs."""
    squares = columns**2
    scores, variances = columns * residuals @ columns.T, squares * residuals**2 @ squares.T
    tests = tried * scores**2 / (variances + 1)
    least = max(settings.PRODUCT_Z, -special.ndtri(0.025 / (tried.sum() + 1)))
    strongest = np.argsort(-tests, axis=None, kind="stable")[: settings.MOST_PRODUCTS]
    return np.array(np.unravel_index(strongest[tests.flat[strongest] > least**2], tests.shape))


@dataclass(frozen=True, eq=False)
class Missingness:
    """A ridge logistic regression of being missing, on some predictors and products of two."""

    plain: Array
    pairs: Array  # 2 × products
    coefs: Array
    intercept: float
    cap: float
    mean_odds: float
    design_effect: float  # of being missing, where that goes by cluster

    @classmethod
    def fit(
        cls,
        layout: Predictors,
        predictors: Array,
        usable: Array,
        missing: Array,
        observed: Array,
        between: float,
    ) -> "Missingness":
        """``between`` is the intraclass correlation of being missing.

        The curves enter together if they are needed, as in a covariate model.
        """
        taken = [rows[some_rows(len(rows), _SAMPLE_ROWS)] for rows in (observed, missing)]
        rows, counts = np.concatenate(taken), np.array([len(part) for part in taken])
        bins = np.repeat(np.arange(2, dtype=np.uint8), counts)
        kinds = screened(
            layout.kinds(usable, np.zeros(1, int)), layout, predictors, rows, bins[None]
        )

        def fitted(plain: Array, pairs: Array) -> tuple[Array, float, Array]:
            columns, added = _columns(predictors, plain, pairs, rows), np.ones(pairs.shape[1], int)
            kinds = np.append(layout.roles[plain], Role.CONTEXT * added)
            model = CovariateModel(_TWO_BINS, kinds[None], np.empty((0, 0)))
            owners = np.append(layout.owners[plain], -added)
            posterior = Posterior.start(model, counts, owners)
            theta = posterior.refined(source_of(columns, bins)).theta
            coefs, intercept = theta[2:].astype(np.float32), float(theta[1] - theta[0])
            return coefs, intercept, bins - special.expit(coefs @ columns + intercept)

        plain, pairs = np.flatnonzero(kinds[0] >= 0), np.empty((2, 0), np.intp)
        coefs, intercept, residuals = fitted(plain, pairs)
        # Two variables' straight predictors make a product, and so do a curve and the outcome.
        factors = np.flatnonzero((kinds[0] >= 0) & (layout.owners >= 0))
        owners, straight = layout.owners[factors], layout.roles[factors] == Role.STRAIGHT
        tried = (owners[:, None] < owners) & (
            np.outer(straight, straight) | (owners == layout.outcome)
        )
        if tried.any():
            columns = gather(predictors, factors, rows)
            pairs = factors[_needed_pairs(columns, residuals, tried)]
        if pairs.size:
            coefs, intercept, _ = fitted(plain, pairs)
        used = coefs != 0
        intercept += np.log(len(missing) / counts[1] * counts[0] / len(observed))
        design_effect = 1 + (layout.cluster_size - 1) * between
        return cls(
            plain[used[: len(plain)]],
            pairs[:, used[len(plain) :]],
            coefs[used],
            intercept,
            cap=max(settings.CAP * np.sqrt((len(missing) + len(observed)) / design_effect), 2.0),
            mean_odds=len(missing) / len(observed),
            design_effect=design_effect,
        )

    def odds(self, predictors: Array, rows: Array) -> Array:
        parts = [
            self.coefs @ _columns(predictors, self.plain, self.pairs, rows[span])
            for span in spans(len(rows), len(self.coefs))
        ]
        return np.exp(np.clip(np.concatenate(parts) + np.float32(self.intercept), -30, 30))

    def weights(self, predictors: Array, rows: Array) -> Array:
        return np.minimum(self.odds(predictors, rows), np.float32(self.cap))
