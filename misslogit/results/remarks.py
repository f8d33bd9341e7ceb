"""What summaries say about penalties and covariances."""

from collections.abc import Hashable

import numpy as np

from misslogit.data.formula.design import Design
from misslogit.inference.estimates import Likelihood
from misslogit.inference.specification import Fit, Specification
from misslogit.numerics.variance.estimators import Variance
from misslogit.outcome.model import Penalty
from misslogit.rendering.summary import Header
from misslogit.rendering.text import listing


def penalty_rows(penalty: Penalty) -> Header:
    if penalty is None:
        return []
    return [("Penalty:", "Firth" if penalty == "firth" else f"ridge {penalty:.3g}")]


def covariance_rows(variance: Variance) -> Header:
    """A survey's figures are in ``survey_rows``, on the right."""
    figures = {} if variance.is_survey else variance.figures()
    return [("Covariance Type:", variance.name), *((f"{k}:", str(v)) for k, v in figures.items())]


def survey_rows(spec: Specification) -> Header:
    if not spec.variance.is_survey:
        return []
    total = spec.data.sampling.scale * spec.data.weights @ spec.used
    return [
        *((f"{name}:", f"{count:.0f}") for name, count in spec.variance.figures().items()),
        ("Sum of weights:", f"{total:,.{0 if total > 1000 else 2}f}"),
    ]


def covariance_remarks(variance: Variance, penalty: Penalty) -> list[str]:
    if penalty is None or penalty == "firth":
        return [variance.assumption]
    posterior = (
        ". Standard errors are posterior standard deviations under the matching normal prior, and"
    )
    return [
        variance.assumption,
        f"The ridge shrinks coefficients toward zero{', so' if variance.is_robust else posterior} "
        "intervals need not cover at their level.",
    ]


def ratio_note(fit: Fit) -> str:
    """What the odds ratios compare, where rows come in clusters or sets."""
    if not fit.spec.link.gives_odds_ratios:
        return ""
    averaged = fit.variance.is_grouped and fit.variance.is_robust and not fit.variance.is_survey
    text = "The odds ratios are population-averaged: they compare people across all the clusters."
    return text if averaged else fit.spec.dependence.ratio_note


def independence_sentence(variance: Variance) -> str:
    """For a method that has no robust standard errors."""
    weighted = "Estimates were weighted. " * variance.is_survey
    return f"{weighted}Intervals for predictions took the rows as independent." * variance.is_robust


def criteria_rows(likelihood: Likelihood) -> Header:
    return [("AIC:", f"{likelihood.aic:.2f}"), ("BIC:", f"{likelihood.bic:.2f}")]


def interaction_remarks(design: Design, column: Hashable = None) -> list[str]:
    """On every term that is within an interaction, or only on that of one column."""
    uses = [set(np.flatnonzero(row)) for row in design.term_uses]
    wider = [own for term, own in zip(design.terms, uses, strict=True) if len(term.factors) > 1]
    lower = [
        term.name
        for term, own in zip(design.terms, uses, strict=True)
        if own and any(own < each for each in wider) and column in (None, *term.columns)
    ]
    text = (
        f"Because of an interaction, the estimate and the test of {listing(lower)} hold only where "
        "the other variables of that interaction are zero or at their reference level."
    )
    return [text] if lower else []
