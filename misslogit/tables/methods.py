"""The missing data and their handling in words, as STROBE and Sterne et al. (2009) ask for them."""

import dataclasses
from collections.abc import Iterable, Iterator, Mapping

import numpy as np

from misslogit.data.dataset import Dataset
from misslogit.imputation.plan import COMPATIBLE, EXTERNAL
from misslogit.inference.odds_ratios import Label
from misslogit.inference.specification import Fit
from misslogit.rendering.notes import Note
from misslogit.rendering.text import in_words, labeller
from misslogit.results.base import Results, fit_of
from misslogit.results.joint import JointFit
from misslogit.results.mean import MeanImputeFit
from misslogit.results.mice_fit import MICEFit, shift_text
from misslogit.results.pattern import PatternFit
from misslogit.results.shrunk import ShrunkPatternFit
from misslogit.results.stack import StackedFit
from misslogit.storage.version import __version__

_IMPUTERS = {
    COMPATIBLE: (
        "a semiparametric model for each variable that is compatible with the analysis model"
    ),
    "pmm": "predictive mean matching",
    "norm": "Bayesian linear regression",
    "logistic": "logistic or multinomial regression",
    "rf": "random forests",
}


def event_text(data: Dataset, label: Label) -> str:
    name, event = label(data.outcome.name), data.outcome.event
    return name if event == 1 and data.outcome.variable.levels[0] == 0 else f"{name} = {event}"


def _design(fit: Fit) -> str:
    sandwich = fit.variance
    if sandwich is None:
        return ""
    units, strata = sandwich.counts
    if isinstance(fit, ShrunkPatternFit | StackedFit):
        weighted = "Estimates were weighted. " * bool(sandwich.strata)
        return f"{weighted}Intervals for predictions took the rows as independent."
    if sandwich.strata:
        layout = f"{units:,} primary sampling units" + f" in {strata:,} strata" * (strata > 1)
        return (
            "Estimates were weighted, and standard errors allowed for the survey's design "
            f"({layout}; {sandwich.df:,.0f} degrees of freedom) by Taylor linearisation."
        )
    if sandwich.groups is None:
        return "Standard errors were robust (sandwich) ones."
    return (
        f"Standard errors allowed for clustering in {units:,} "
        f"clusters{', with a jackknife small-sample correction' * sandwich.jackknife}."
    )


def _shifts(fit: MICEFit, label: Label) -> str:
    pairs = zip(fit.data.variables, fit.plan.steps, strict=True)
    shifts = [shift_text(variable, step, label) for variable, step in pairs if step.is_shifted]
    return f", apart from a shift of the imputed values ({', '.join(shifts)})" if shifts else ""


def _approach(fit: Fit, label: Label) -> str:
    """One sentence on what was done about the missing values."""
    data = fit.data
    rows = int(data.counts.sum())
    complete = int(data.counts @ data.is_complete(data.values))
    if rows == complete and not (isinstance(fit, MICEFit) and fit.selected is not None):
        return f"All {rows:,} observations were complete."
    flags = ", with an indicator of each variable's missingness in the model"
    flags *= bool(fit.spec.regressors.indicators)
    if isinstance(fit, MICEFit):
        return (
            f"Missing values were multiply imputed ({len(fit.chains)} imputations){flags}, "
            f"assuming that they were missing at random{_shifts(fit, label)}, and the estimates "
            "were combined by Rubin's rules."
        )
    if isinstance(fit, JointFit):
        algorithm = (
            "a stochastic approximation of the EM algorithm"
            if fit.trace is not None
            else "the EM algorithm"
        )
        unrelated = ", and that auxiliary variables were unrelated to the outcome given the rest"
        return (
            f"All {rows:,} observations were used, by maximum likelihood with {algorithm}, "
            "assuming that values were missing at random and that continuous covariates were "
            f"jointly normal given the categorical ones{unrelated * bool(data.auxiliary)}."
        )
    if isinstance(fit, MeanImputeFit):
        filler = "a constant" if fit.rule == "constant" else f"the {fit.rule}"
        return (
            f"Missing numbers were replaced by {filler} and missing categories by one "
            f"level{flags}. This biases the coefficients, and the standard errors ignore it."
        )
    if fit.spec.method.complete_only:
        return (
            f"The analysis was restricted to the {complete:,} complete cases of {rows:,}, "
            "assuming that being complete did not depend on the outcome, given the covariates."
        )
    if isinstance(fit, PatternFit):
        return (
            f"A separate model was fitted to each of {len(fit.fits)} of the "
            f"{len(data.patterns.masks)} patterns of missing values, and any others were served "
            "by a penalised model with mean imputation."
        )
    if isinstance(fit, ShrunkPatternFit):
        return (
            "A model was fitted to each pattern of missing values, and shrunk toward a common "
            "one by empirical Bayes."
        )
    if isinstance(fit, StackedFit):
        return (
            f"The predictions of {len(fit.candidates)} methods for missing values were averaged, "
            f"with weights chosen by {fit.folds}-fold cross-validation."
        )
    return f"Missing values were handled by the method {fit.spec.method.name!r}."


def _size(fit: Fit) -> str:
    size = f"{fit.nobs:,} observations, {fit.events:,} events"
    if fit.rows_vary:
        return f"The subset depended on imputed values, and had on average {size}."
    return f"{size}."


def _steps(notes: Iterable[Note]) -> list[str]:
    return [note.text for note in notes if note.kind == "method"]


def handling(fit: Fit, label: Label) -> str:
    """The footnote of a table."""
    parts = [_size(fit), *_steps(fit.data.notes), _approach(fit, label), _design(fit)]
    return " ".join(filter(None, [*parts, _penalty(fit), *_steps(fit.notes)]))


def _penalty(fit: Fit) -> str:
    penalty = (
        fit.spec.method.penalty if isinstance(fit, PatternFit) else getattr(fit, "penalty", None)
    )
    if penalty == "firth":
        return "Estimates used Firth's penalised likelihood."
    return f"Estimates were shrunk by a ridge penalty of {penalty:.3g}." if penalty else ""


def _shapes(data: Dataset, label: Label) -> str:
    numbers = np.array([not variable.categorical for variable in data.variables], bool)
    curved = data.design.nonlinear_terms(numbers)
    terms = [label(t.name) for t in data.design.terms if len(t.factors) > 1 or t.name in curved]
    return f"The model had the term{'s' * (len(terms) > 1)} {in_words(terms)}." if terms else ""


def _amounts(data: Dataset, label: Label) -> Iterator[str]:
    rows, supplied = int(data.counts.sum()), len(data.index)
    if unknown := supplied - int(data.has_outcome.sum()) - data.excluded:
        yield (
            f"Of {supplied:,} records, {unknown:,} ({unknown / supplied:.1%}) had no outcome and "
            "were excluded."
        )
    if data.excluded:
        weighted = data.sampling.is_survey or data.sampling.origin is not None
        weightless = " or had a weight of zero" * weighted
        yield (
            f"{'A further' if unknown else f'Of {supplied:,} records,'} {data.excluded:,} were "
            f"outside the subset analysed{weightless}."
        )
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
        f"Of the {rows:,} observations, {lacking:,} ({lacking / rows:.1%}) lacked at least one "
        f"covariate: {in_words(each)}."
    )
    if complete.any():
        rates = [
            np.average(data.y[own], weights=data.weights[own]) for own in (~complete, complete)
        ]
        yield (
            f"The event occurred in {rates[0]:.1%} of the incomplete observations and "
            f"{rates[1]:.1%} of the complete ones{' (weighted)' * data.sampling.is_survey}."
        )


def _imputation(fit: MICEFit, label: Label) -> Iterator[str]:
    data, plan, design = fit.data, fit.plan, fit.plan.augmentation.design
    used = dict.fromkeys(
        plan.steps[j].imputer for j in np.flatnonzero(data.incomplete & ~design.is_derived)
    )
    if EXTERNAL in used:
        yield "The imputations were made with other software."
        return
    yield (
        f"Imputation was by chained equations with {len(fit.chains[0].trace)} iterations, using "
        f"{in_words(_IMPUTERS[name] for name in used)}."
    )
    included = ["the outcome"] * plan.augmentation.use_response + ["every covariate"]
    if auxiliary := [label(name) for name in data.auxiliary]:
        included.append(f"the auxiliary variable{'s' * (len(auxiliary) > 1)} {in_words(auxiliary)}")
    if plan.is_compatible and data.sampling.sandwich:
        included.append(
            "the survey's weights, strata and units"
            if data.sampling.is_survey
            else "a random effect for each cluster"
        )
    yield f"The imputation models included {in_words(included)}."
    if plan.is_compatible:
        yield (
            "They assumed no normal distribution: imputed values were drawn from the observed "
            f"ones{', and then shifted' * any(step.shift for step in plan.steps)}."
        )
    known = {design.terms[t].name for t in plan.augmentation.derived}
    if curved := [
        t
        for t in data.design.nonlinear_terms(data.incomplete)
        if t in known and t in data.design.tangled_terms()
    ]:
        how = "preserved" if plan.is_compatible else "did not fully preserve"
        yield (
            f"The imputations {how} the interactions and non-linear terms of the analysis "
            f"({', '.join(map(label, curved))})."
        )
    if derived := design.names(design.is_derived & data.incomplete):
        yield (
            f"{in_words(map(label, derived))} {'were' if len(derived) > 1 else 'was'} computed "
            "from the imputed values of other variables."
        )
    if len(fit.chains) > 1:
        # A survey's few degrees of freedom would raise it even where nothing is missing.
        rubin = dataclasses.replace(fit.coefficients.rubin, df_complete=np.inf)
        yield f"The largest fraction of missing information was {np.nanmax(rubin.fmi):.2f}."


def methods_text(result: Results, *, labels: Mapping[str, str] | None = None) -> str:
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
    fit, label = fit_of(result, "methods_text"), labeller(labels)
    data = fit.data
    kind = "logistic" if fit.spec.method.link == "logit" else "probit"
    covariates = [label(name) for name in data.design.names(np.any(data.design.term_uses, axis=0))]
    offset = ", with an offset" * bool(data.design.offsets)
    sentences = [
        f"We fitted a {kind} regression of {event_text(data, label)} on "
        f"{in_words(covariates or ['a constant'])}{offset}.",
        _shapes(data, label),
        *_steps(data.notes),
        *([_size(fit)] if fit.rows_vary else _amounts(data, label)),
        _approach(fit, label),
        *(_imputation(fit, label) if isinstance(fit, MICEFit) and data.incomplete.any() else ()),
        _design(fit),
        _penalty(fit),
        *_steps(fit.notes),
        f"The analysis used the Python package misslogit, version {__version__}.",
    ]
    if cautions := [note.text for note in (*data.notes, *fit.notes) if note.is_loud]:
        sentences.append(f"[To resolve or report: {' '.join(cautions)}]")
    return " ".join(filter(None, sentences))
