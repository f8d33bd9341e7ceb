"""What summaries say about penalties and covariances."""

import numpy as np

from misslogit.data.dataset import Dataset
from misslogit.data.design import Design
from misslogit.inference.estimates import Likelihood
from misslogit.numerics.glm import Penalty
from misslogit.numerics.sandwich import Sandwich
from misslogit.rendering.summary import Header
from misslogit.rendering.text import listing
from misslogit.storage.records import Array


def penalty_rows(penalty: Penalty) -> Header:
    if penalty is None:
        return []
    return [("Penalty:", "Firth" if penalty == "firth" else f"ridge {penalty:.3g}")]


def penalty_remarks(penalty: Penalty, cov_type: str) -> list[str]:
    if penalty is None or penalty == "firth":
        return []
    if cov_type != "nonrobust":
        return [
            "The ridge shrinks coefficients toward zero, so intervals need not cover at their "
            "level."
        ]
    return [
        "The ridge shrinks coefficients toward zero. Standard errors are posterior standard "
        "deviations under the matching normal prior, and intervals need not cover at their level."
    ]


def covariance_rows(cov_type: str, sandwich: Sandwich | None) -> list[tuple[str, str]]:
    rows = [("Covariance Type:", cov_type)]
    if sandwich is not None and sandwich.name == "cluster":
        rows.append(("Clusters:", str(sandwich.counts[0])))
    return rows


def survey_rows(data: Dataset, used: Array) -> list[tuple[str, str]]:
    if not data.sampling.is_survey or data.sampling.sandwich is None:
        return []
    sandwich = data.sampling.sandwich.take(used)
    total = data.sampling.scale * data.weights @ used
    counts = zip(("Units:", "Strata:", "Design df:"), (*sandwich.counts, sandwich.df), strict=True)
    return [
        *((name, f"{count:.0f}") for name, count in counts),
        ("Sum of weights:", f"{total:,.{0 if total > 1000 else 2}f}"),
    ]


def covariance_remarks(cov_type: str) -> list[str]:
    if cov_type == "nonrobust":
        return ["Standard errors assume independent rows and a correctly specified model."]
    if cov_type == "survey":
        return [
            "Estimates are weighted, and standard errors are linearised under the survey's design."
        ]
    units = "rows" if cov_type == "HC0" else "clusters"
    return [f"Standard errors are robust ({cov_type}), and assume many independent {units}."]


def criteria_rows(likelihood: Likelihood) -> Header:
    return [("AIC:", f"{likelihood.aic:.2f}"), ("BIC:", f"{likelihood.bic:.2f}")]


def interaction_remarks(design: Design) -> list[str]:
    uses = [set(np.flatnonzero(row)) for row in design.term_uses]
    wider = [own for term, own in zip(design.terms, uses, strict=True) if len(term.factors) > 1]
    lower = [
        term.name
        for term, own in zip(design.terms, uses, strict=True)
        if own and any(own < each for each in wider)
    ]
    text = (
        f"Because of an interaction, the estimate and the test of {listing(lower)} hold only where "
        "the other variables of that interaction are zero or at their reference level."
    )
    return [text] if lower else []
