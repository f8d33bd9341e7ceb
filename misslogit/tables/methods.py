"""The missing data and their handling in words, as STROBE and Sterne et al. (2009) ask for them."""

from collections.abc import Iterable, Iterator

import numpy as np

from misslogit.data.dataset import Dataset
from misslogit.imputation.wording import censored_counts, lost_outcomes
from misslogit.inference.specification import Fit
from misslogit.prediction.expansion import knots_of
from misslogit.rendering.notes import Kind, Note, of_kind
from misslogit.rendering.text import Label, in_words
from misslogit.rendering.words import Level, labeller
from misslogit.results.base import Results, fit_of
from misslogit.results.coefficient_fit import CoefficientFit
from misslogit.results.remarks import ratio_note
from misslogit.storage.version import __version__


def event_text(data: Dataset, label: Label) -> str:
    name, event = label(data.outcome.name), data.outcome.event
    return (
        name
        if event == 1 and data.outcome.variable.levels[0] == 0
        else f"{name} = {label(Level(data.outcome.name, event))}"
    )


def _approach(fit: Fit, label: Label) -> str:
    data = fit.data
    if data.lacks_values or fit.rows_vary:
        return fit.approach(label)
    if lacked := data.design.names(np.all(data.mask, axis=0)):  # as in one pattern's fit
        return f"All {fit.nobs:,} observations lacked {in_words(map(label, lacked))}."
    if data.flow.left_out:
        return f"The other {fit.nobs:,} observations had no missing covariate."
    return f"All {fit.nobs:,} observations were complete."


def _size(fit: Fit) -> str:
    size = f"{fit.nobs:,} observations, {fit.events:,} events"
    if fit.rows_vary:
        return f"The subset depended on imputed values, and had on average {size}."
    return f"{size}."


def _steps(notes: Iterable[Note]) -> list[str]:
    return [note.text for note in of_kind(notes, Kind.METHOD)]


def _clusters(fit: Fit) -> Iterator[str]:
    """What the odds ratios compare, and how much any clusters differ."""
    rows = fit.spec.rows_used
    yield fit.spec.dependence.size_sentence(rows)
    yield ratio_note(fit)
    if isinstance(fit, CoefficientFit) and (found := fit.components(0.05)) is not None:
        names = {"sd": "standard deviation", "icc": "intraclass correlation"}
        each = (
            f"the {names.get(name, name)} was {value:.2f} (95% CI {low:.2f} to {high:.2f})"
            for name, value, low, high in found.itertuples()
        )
        yield f"Between the {fit.variance.figures()['Clusters']:,} clusters, {in_words(each)}."


def handling(fit: Fit, label: Label) -> str:
    """The footnote of a table."""
    parts = [
        _size(fit),
        *fit.data.flow.sentences(),
        *censored_counts(fit.data, label),
        *lost_outcomes(fit.data, fit.spec.method.shifts(fit.data), label),
        *_steps(fit.data.notes),
        _approach(fit, label),
        fit.variance_sentence(),
        *_clusters(fit),
    ]
    return " ".join(filter(None, [*parts, _penalty(fit), *_steps(fit.notes)]))


def _penalty(fit: Fit) -> str:
    penalty = fit.reported_penalty
    if penalty == "firth":
        return "Estimates used Firth's penalised likelihood."
    return f"Estimates were shrunk by a ridge penalty of {penalty:.3g}." if penalty else ""


def _shapes(data: Dataset, label: Label) -> str:
    numbers = np.array([not variable.categorical for variable in data.variables], bool)
    curved = data.design.nonlinear_terms(numbers)
    terms = [t for t in data.design.terms if len(t.factors) > 1 or t.name in curved]
    words = [" × ".join(label(data.design.factors[f].name) for f in t.factors) for t in terms]
    for k, term in enumerate(terms):
        if len(term.factors) == 1 and len(knots := knots_of(data.design, term.factors[0])):
            words[k] += f" with knots at {in_words(f'{knot:.4g}' for knot in knots)}"
    if not terms:
        return ""
    listed = "; ".join(words) if any("," in each for each in words) else in_words(words)
    return f"The model had the term{'s' * (len(terms) > 1)} {listed}."


def _amounts(data: Dataset, label: Label) -> Iterator[str]:
    rows = int(data.counts.sum())
    complete, missing = data.is_complete(data.values), data.counts @ data.mask
    if complete.all():
        return
    lacking = int(data.counts @ ~complete)
    each = (
        f"{label(data.names[j])} in {missing[j]:,.0f} ({missing[j] / rows:.1%})"
        for j in np.argsort(-missing, kind="stable")
        if missing[j] and data.modelled[j]
    )
    yield (
        f"Of the {'other ' * bool(data.flow.left_out)}{rows:,} observations, {lacking:,} "
        f"({lacking / rows:.1%}) lacked at least one covariate: {in_words(each)}."
    )
    groups = ~complete & ~data.lost, complete & ~data.lost
    if all(own.any() for own in groups):
        rates = [np.average(data.y[own], weights=data.weights[own]) for own in groups]
        yield (
            f"The event occurred in {rates[0]:.1%} of the incomplete observations and "
            f"{rates[1]:.1%} of the complete ones{' (weighted)' * data.sampling.is_survey}."
        )


def methods_text(result: Results, *, labels: object = None) -> str:
    """Draft a paper's paragraph on the missing data and their handling, from the fit.

    It gives what the STROBE statement and Sterne et al. (BMJ 2009) ask for, as far as a fit knows
    it. Add why values were missing, why that may be at random, and any sensitivity analysis.

    Parameters
    ----------
    result : Results
        The fit of any method.
    labels : dict, optional
        What to call the variables, as in ``{"bmi": "Body mass index"}``.

    Returns
    -------
    str
        The paragraph. Any warning of the fit is at its end, for you to resolve or to report.

    Examples
    --------
    >>> import textwrap
    >>> from misslogit import MissLogit, datasets, tables
    >>> data = datasets.load_nhanes()
    >>> results = MissLogit.from_formula("diabetes ~ age + bmi", data, method="cc").fit()
    >>> print(textwrap.fill(tables.methods_text(results), 88))
    We fitted a logistic regression of diabetes on age and bmi. Of the 5,098 observations,
    88 (1.7%) lacked at least one covariate: bmi in 88 (1.7%). The event occurred in 23.9%
    of the incomplete observations and 16.3% of the complete ones. The analysis was
    restricted to the 5,010 complete cases of 5,098, assuming that being complete did not
    depend on the outcome, given the covariates. The analysis used the Python package
    misslogit, version ...
    """
    fit = fit_of(result, "methods_text")
    data, label = fit.data, labeller(fit.data.labels, labels)
    covariates = [label(name) for name in data.design.names(np.any(data.design.term_uses, axis=0))]
    offset = ", with an offset" * bool(data.design.offsets)
    model, grouped = fit.spec.dependence.model_words(fit.spec.link, label)
    sentences = [
        f"We fitted {model} of {event_text(data, label)} on "
        f"{in_words(covariates or ['a constant'])}{offset}{grouped}.",
        _shapes(data, label),
        *data.flow.sentences(),
        *censored_counts(data, label),
        *lost_outcomes(data, fit.spec.method.shifts(data), label),
        *_steps(data.notes),
        *([_size(fit)] if fit.rows_vary else _amounts(data, label)),
        _approach(fit, label),
        *fit.details(label),
        fit.variance_sentence(),
        *_clusters(fit),
        _penalty(fit),
        *_steps(fit.notes),
        f"The analysis used the Python package misslogit, version {__version__}.",
    ]
    if cautions := [note.text for note in (*data.notes, *fit.notes) if note.is_loud]:
        sentences.append(f"[To resolve or report: {' '.join(cautions)}]")
    return " ".join(filter(None, sentences))
