"""How values were imputed, in words for a summary or a paper."""

from collections.abc import Iterator

import numpy as np

from misslogit.data.dataset import Dataset
from misslogit.data.formula.grouping import MATCHED
from misslogit.data.reading.cells import plain
from misslogit.data.reading.variables import Variable
from misslogit.imputation.imputers import IMPUTERS
from misslogit.imputation.plan import Plan, Step
from misslogit.rendering.text import Label, in_words


def _shift_text(variable: Variable, step: Step, label: Label) -> str:
    name = label(variable.name)
    if step.level_shifts is None or step.level_values is None:
        return f"{name} {step.shift:+g}"
    pairs = zip(variable.levels or map(plain, step.level_values), step.level_shifts, strict=True)
    return ", ".join(f"log odds of {name} = {level} {shift:+g}" for level, shift in pairs if shift)


def shifts_text(data: Dataset, plan: Plan, label: Label = str) -> str:
    """What follows "missing at random", if anything does."""
    pairs = zip(data.variables, plan.steps, strict=True)
    shifts = [_shift_text(variable, step, label) for variable, step in pairs if step.is_shifted]
    return f" apart from a shift of the imputed values ({', '.join(shifts)})" if shifts else ""


def _design_parts(data: Dataset) -> list[str]:
    """What the default imputer took from the sampling design."""
    sampling = data.sampling
    if not sampling.is_survey:
        matched = sampling.grouping is not None and sampling.grouping.kind == MATCHED
        unit = "matched set" if matched else "cluster"
        return [f"what the rows of each {unit} share"] * (sampling.clusters is not None)
    parts = ["weights"] * bool(np.ptp(data.weights))
    parts += ["strata"] * (sampling.strata is not None and bool(np.ptp(sampling.strata)))
    parts += ["units"] * (sampling.clusters is not None)
    return [f"the survey's {in_words(parts)}"] if parts else []


def imputation_sentences(data: Dataset, plan: Plan, iterations: int, label: Label) -> Iterator[str]:
    design = plan.augmentation.design
    used = plan.imputers_of(data.incomplete)
    if plan.is_external:
        yield "The imputations were made beforehand, and imported."
        return
    yield (
        f"Imputation was by chained equations with {iterations} iterations, using "
        f"{in_words(IMPUTERS[name].words for name in used)}."
    )
    included = ["the outcome"] * plan.augmentation.use_response + ["every covariate"]
    if auxiliary := [label(name) for name in data.auxiliary]:
        included.append(f"the auxiliary variable{'s' * (len(auxiliary) > 1)} {in_words(auxiliary)}")
    if plan.is_compatible:
        included += _design_parts(data)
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
