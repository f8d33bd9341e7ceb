"""What a reader must know of how the imputers fall short of an analysis."""

import numpy as np

from misslogit.data.dataset import Dataset
from misslogit.imputation.plan import EXTERNAL, Plan
from misslogit.numerics.sandwich import Sandwich
from misslogit.rendering.notes import Note
from misslogit.rendering.text import listing


def imputation_notes(data: Dataset, plan: Plan, sandwich: Sandwich | None) -> list[Note]:
    """``sandwich`` is what the standard errors allow for."""
    if any(step.imputer == EXTERNAL for step in plan.steps):
        return []
    design = data.design
    steps = {
        data.names[j]: plan.steps[j]
        for j in np.flatnonzero(data.incomplete & ~design.is_derived).tolist()
    }
    texts = []
    if selected := [
        name for name, step in steps.items() if step.selected and not plan.is_compatible
    ]:
        texts.append(
            f"With too many predictors for the rows or the time, {listing(selected)} were "
            "imputed from the outcome, the model's variables and only the closest auxiliary ones."
        )
    if bounded := [
        name
        for name, step in steps.items()
        if (step.shift or step.imputer == "norm") and np.isfinite(step.limits).any()
    ]:
        texts.append(
            f"Imputed values of {listing(bounded)} were held within the observed range on "
            "the side where a term of the formula becomes undefined."
        )
    tangled = design.tangled_terms()
    curved = [t for t in design.nonlinear_terms(data.incomplete) if t in tangled]
    if curved and not plan.is_compatible:
        texts.append(
            f"This imputer attenuates the interactions and non-linear terms of incomplete "
            f"variables ({listing(curved)}). imputer='compatible' handles them properly."
        )
    notes = [Note(text) for text in texts]
    if steps and sandwich and sandwich.groups is not None:
        if data.sampling.sandwich is None:
            notes.append(
                Note(
                    "The imputation models ignore the clusters. Pass groups= to the model instead."
                )
            )
        elif not plan.is_compatible:
            text = (
                "This imputer ignores the weights and the clusters, which can bias the estimates "
                "and their standard errors. imputer='compatible' respects them."
            )
            notes.append(Note(text, "warning"))
    return notes
