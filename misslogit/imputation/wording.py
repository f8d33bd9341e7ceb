"""How values were imputed, in words for a summary or a paper."""

import contextlib
import re
from collections.abc import Iterator, Sequence

import numpy as np

from misslogit.arrays import Array
from misslogit.data.dataset import Dataset
from misslogit.data.reading.cells import plain
from misslogit.data.reading.variables import Variable
from misslogit.exceptions import OptionError
from misslogit.imputation.chain import Chain
from misslogit.imputation.compatible.settings import DENSE_STRATA
from misslogit.imputation.imputers import COMPATIBLE, IMPUTERS
from misslogit.imputation.plan import Plan, Step
from misslogit.imputation.shifts import Shift, read_shift
from misslogit.rendering.text import Label, in_words
from misslogit.rendering.words import Level

_ARMS = 4
_BREAKDOWNS = 2


def _shift_text(variable: Variable, step: Step, label: Label) -> str:
    name = label(variable.name)
    if step.level_shifts is None or step.level_values is None:
        return f"{name} {step.shift:+g}"
    pairs = zip(variable.levels or map(plain, step.level_values), step.level_shifts, strict=True)
    return ", ".join(f"log odds of {name} = {level} {shift:+g}" for level, shift in pairs if shift)


def _later_shift_text(data: Dataset, shift: Shift, label: Label) -> str:
    move = read_shift(data, shift, [COMPATIBLE] * len(data.names))
    variable = data.variables_and_outcome[move.j]
    name, parts = label(variable.name), []
    if shift.reference:
        arms = in_words(
            f"{label(k)} = {label(Level(k, level))}" for k, level in shift.reference.items()
        )
        parts.append(f"a jump of {name} to the reference, {arms}")
    if move.level is None:
        parts.append(f"{name} {move.delta:+g}")
    elif np.isinf(move.delta):
        taken = "always" if move.delta > 0 else "never"
        parts.append(
            f"{name} {taken} taken as {label(Level(variable.name, variable.label(move.level)))}"
        )
    elif move.delta or not parts:
        parts.append(
            f"log odds of {name} = {label(Level(variable.name, variable.label(move.level)))} "
            f"{move.delta:+g}"
        )
    if not isinstance(shift.where, str):
        return " and ".join(parts) + " in chosen rows" * (shift.where is not None)
    return f"{' and '.join(parts)} where {shift.where.replace('==', '=')}"


def shifts_text(data: Dataset, plan: Plan, later: Sequence[Shift], label: Label = str) -> str:
    """What follows "missing at random", if anything does."""
    pairs = zip(data.variables, plan.steps, strict=True)
    shifts = [_shift_text(variable, step, label) for variable, step in pairs if step.is_shifted]
    for shift in later:
        with contextlib.suppress(OptionError):  # a subset may have nothing left for it to shift
            shifts.append(_later_shift_text(data, shift, label))
    joined = ("; " if later else ", ").join(shifts)
    return f" apart from a shift of the imputed values ({joined})" if shifts else ""


def imputers_used(data: Dataset, plan: Plan) -> list[str]:
    outcome = [plan.steps[0].imputer if plan.is_compatible else "logistic"] * bool(data.lost.any())
    censored = [COMPATIBLE] * bool(data.censored_limits)
    return list(dict.fromkeys([*plan.imputers_of(data.incomplete), *outcome, *censored]))


def censored_counts(data: Dataset, label: Label = str) -> list[str]:
    parts = []
    for j, limits in data.censored_limits.items():
        low, high = np.isfinite(limits).T
        kinds = {
            "below a limit": high & ~low,
            "above a limit": low & ~high,
            "between limits": low & high,
        }
        each = (
            f"{kind} in {data.counts @ rows:,.0f} ({np.average(rows, weights=data.counts):.1%})"
            for kind, rows in kinds.items()
            if rows.any()
        )
        parts.append(f"{label(data.names[j])} was known only to lie {in_words(each)}")
    return [
        f"Some values were censored, and are not counted as missing: {'; '.join(parts)}."
    ] * bool(parts)


def lost_outcomes(data: Dataset, shifts: Sequence[Shift], label: Label = str) -> list[str]:
    """How many were imputed, in all and by arm. An arm is any complete variable of few values."""

    def share(rows: Array) -> str:
        lost, total = data.counts @ (rows & data.lost), data.counts @ rows
        return f"{lost:,.0f} of {total:,.0f} ({lost / total:.1%})"

    if not data.lost.any():
        return []
    named = re.findall(r"\w+", " ".join(f"{each.where} {each.reference}" for each in shifts))
    complete = np.flatnonzero(data.modelled & ~data.incomplete).tolist()
    arms = [j for j in complete if 1 < len(np.unique(data.values[:, j])) <= _ARMS]
    parts = [
        in_words(
            f"{share(data.values[:, j] == value)} with {label(data.names[j])} = "
            f"{label(Level(data.names[j], data.variables[j].label(value)))}"
            for value in np.unique(data.values[:, j])
        )
        for j in sorted(arms, key=lambda j: data.names[j] not in named)[:_BREAKDOWNS]
    ]
    return [
        f"The outcome was missing, and was imputed, in {share(np.ones(len(data.y), bool))} "
        f"observations{': ' * bool(parts)}{'; '.join(parts)}. Events are counted where it was "
        "observed."
    ]


def _design_parts(data: Dataset) -> list[str]:
    """What the default imputer took from the sampling design."""
    sampling = data.sampling
    if not sampling.is_survey:
        matched = sampling.is_matched
        unit = "matched set" if matched else "cluster"
        return [f"what the rows of each {unit} share"] * (sampling.clusters is not None)
    parts = ["weights"] * bool(np.ptp(data.weights))
    strata = 0 if sampling.strata is None else len(np.unique(sampling.strata))
    if strata > 1 and (strata <= DENSE_STRATA or sampling.clusters is None):
        parts.append("strata")
    parts += ["units"] * (sampling.clusters is not None)
    return [f"the survey's {in_words(parts)}"] if parts else []


def _targeting_sentence(data: Dataset, chain: Chain, label: Label) -> str:
    correction = (
        "fitted with inverse probability weights and targeted along the score of the analysis "
        "model (van der Laan and Rubin, 2006)"
    )
    if chain.targeted is None:
        return f"They were {correction}."
    test = "Each model was tested for a misfit that would bias the coefficients"
    if not chain.targeted:
        return f"{test}. None showed one, so none needed inverse probability weights or targeting."
    names = in_words(label(data.variables_and_outcome[j].name) for j in chain.targeted)
    which, verb = ("Those", "were") if len(chain.targeted) > 1 else ("That", "was")
    return f"{test}. {which} of {names} showed one, and {verb} {correction}."


def imputation_sentences(data: Dataset, plan: Plan, chain: Chain, label: Label) -> Iterator[str]:
    design, used = plan.augmentation.design, imputers_used(data, plan)
    if plan.is_external:
        yield "The imputations were made beforehand, and imported."
        return
    # Without more to go on, the default imputer draws an outcome from the analysis model itself.
    knows_more = bool(data.auxiliary or _design_parts(data))
    has_models = bool(data.incomplete.any() or (data.lost.any() and knows_more))
    models = [IMPUTERS[name].words for name in used if has_models or name != COMPATIBLE]
    if plan.is_compatible and data.lost.any() and not knows_more:
        models.append("the analysis model for the outcome")
    if data.censored_limits:
        models.append("a censored regression that is compatible with the analysis model")
    yield (
        f"Imputation was by chained equations with {len(chain.trace)} iterations, using "
        f"{in_words(models)}."
    )
    included = ["the outcome"] * plan.augmentation.use_response + ["every covariate"]
    if auxiliary := [label(name) for name in data.auxiliary]:
        included.append(f"the auxiliary variable{'s' * (len(auxiliary) > 1)} {in_words(auxiliary)}")
    if plan.is_compatible:
        included += _design_parts(data)
    yield f"The imputation models included {in_words(included)}."
    if chain.screened:
        yield (
            f"For {len(chain.screened)} of the variables, forward selection then left out the "
            "weakest predictors, which still acted through the analysis model."
        )
    if plan.is_compatible and data.incomplete.any():
        both = [label(data.names[j]) for j in data.censored_limits if data.incomplete[j]]
        if both:
            yield (
                "Missing values were drawn from each variable's known values, and for "
                f"{in_words(both)} also from its imputed censored ones."
            )
        else:
            yield "Missing values were drawn from the observed ones, without assuming normality."
    if plan.is_compatible and has_models and data.sampling.times is not None:
        yield "Values after a dropout were drawn visit by visit, given the earlier ones."
    if plan.is_compatible and has_models and plan.augmentation.use_response:
        yield _targeting_sentence(data, chain, label)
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
