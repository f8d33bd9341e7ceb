"""Independent rows, whose answers hold unless a subclass gives others."""

from collections.abc import Sequence

import numpy as np

from misslogit.arrays import Array
from misslogit.inference.control import Control
from misslogit.numerics.regression.glm import GLMFit, Penalty, fit_glm, log_likelihood
from misslogit.numerics.regression.grouped import Regression
from misslogit.numerics.regression.links import Link
from misslogit.rendering.summary import Header
from misslogit.rendering.text import Label


class Dependence:
    parameters = 0  # of the likelihood, beside the coefficients
    constants = 1  # among the coefficients, as statsmodels counts them
    ratio_note = ""  # what its odds ratios compare, if that needs saying

    def check(self, link: Link, penalty: Penalty) -> None:
        """Refuse the options that this likelihood does not have."""

    def fit(
        self,
        rows: Regression,
        control: Control,
        penalty: Penalty = None,
        drop: Array | None = None,
        blocks: Sequence[slice] = (),
    ) -> GLMFit:
        """It may write over the design. The last three arguments are those of ``fit_glm``."""
        return fit_glm(
            rows.x,
            rows.y,
            link=rows.link,
            penalty=penalty,
            drop=drop,
            blocks=blocks,
            weights=rows.weights,
            offset=rows.offset,
            variance=control.variance,
            tol=control.tol,
            maxiter=control.maxiter,
            overwrite=True,
        )

    def log_likelihood(self, rows: Regression, fitted: Array) -> float:
        """At some coefficients, followed by any other parameters. NaN counts as zero."""
        return log_likelihood(rows.x, rows.y, fitted, rows.link, rows.offset)

    def null_log_likelihood(self, rows: Regression) -> float:
        """Of the model without covariates. The design is a column of ones."""
        return self.fit(rows, Control(np.random.default_rng(0))).llf

    def require_risks(self, task: str) -> None:
        """Refuse a task that needs absolute risks, if this likelihood gives none."""

    def title(self, link: str) -> str:
        return link.capitalize()

    def header(self, y: Array, groups: Array | None) -> tuple[Header, list[str]]:
        """Rows for the head of a summary, and remarks for its foot."""
        return [], []

    def size_sentence(self, y: Array, groups: Array | None) -> str:
        """For a paper, what it counts beyond the rows."""
        return ""

    def model_words(self, link: Link, label: Label) -> tuple[str, str]:
        """What comes before and after "of y on x", in a paper."""
        return f"a {link.model} regression", ""
