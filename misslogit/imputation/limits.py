"""What a reader must know of how the imputers fall short of an analysis."""

import numpy as np

from misslogit.data.dataset import Dataset
from misslogit.imputation.chain import Chain
from misslogit.imputation.plan import EXTERNAL, Plan
from misslogit.numerics.sandwich import Sandwich
from misslogit.rendering.notes import Note
from misslogit.rendering.text import listing

_MANY = 0.1  # of a variable's imputed values


def shift_notes(data: Dataset, j: int, imputer: str, by_level: bool) -> list[Note]:
    """Where a shift of a variable, or of its log odds, does less than it says."""
    name = data.names[j]
    if not data.design.term_reach[:, j].any():
        text = (
            f"A shift of {name!r} changes no estimate, because it is not in the formula and the "
            "shift is made after the other variables have been imputed."
        )
        return [Note(text, "warning")]
    text = (
        f"The log odds of {name!r} may not be shifted in full, because imputer={imputer!r} can "
        "give a row no donor with the other level. Use the default imputer."
    )
    return [Note(text, "warning")] if by_level and imputer in ("pmm", "rf") else []


def shifted_value_notes(data: Dataset, plan: Plan, chain: Chain) -> list[Note]:
    """Where many of a chain's shifted numbers were stopped, or became negative."""
    notes = []
    parts = np.split(chain.imputed, np.cumsum(data.mask.sum(axis=0)))[:-1]
    for name, step, own, values in zip(data.names, plan.steps, parts, data.values.T, strict=True):
        if not step.shift or not len(own):
            continue
        if (stopped := np.mean(own == step.range[int(step.shift > 0)])) > _MANY:
            text = (
                f"Shifted values of {name} stop at its bounds, or where a term would be undefined. "
                f"That holds back {stopped:.0%} of them, so the shift is not applied in full."
            )
            notes.append(Note(text, "warning"))
        elif (negative := np.mean(own < 0)) > _MANY and np.nanmin(values) >= 0:
            text = (
                f"The shift makes {negative:.0%} of the imputed values of {name} negative, which "
                f"no observed value is. To prevent that, pass bounds={{{name!r}: (0, None)}}."
            )
            notes.append(Note(text))
    return notes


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
    if held := [name for name, step in steps.items() if step.shift and step.bounds is not None]:
        texts.append(f"Shifted values of {listing(held)} stop at their bounds.")
    notes = [Note(text) for text in texts]
    for j, step in enumerate(plan.steps):
        if step.is_shifted:
            notes += shift_notes(data, j, step.imputer, step.level_shifts is not None)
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
