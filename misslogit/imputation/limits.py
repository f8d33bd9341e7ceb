"""What a reader must know of how the imputers fall short of an analysis."""

import numpy as np

from misslogit.data.dataset import Dataset
from misslogit.imputation.chain import Chain
from misslogit.imputation.imputers import IMPUTERS
from misslogit.imputation.plan import Plan, Step
from misslogit.numerics.variance.estimators import Variance
from misslogit.rendering.notes import Note
from misslogit.rendering.text import listing

SHIFT_CODES = ("shift-of-auxiliary", "shift-without-donors", "shift-held-back")

_MANY = 0.1  # of a variable's imputed values


def _weak_shift_notes(data: Dataset, j: int, step: Step) -> list[Note]:
    """Where a shift of a variable, or of its log odds, cannot do what it says."""
    name = data.names[j]
    if not data.design.term_reach[:, j].any():
        text = (
            f"A shift of {name!r} changes no estimate, because it is not in the formula and the "
            "shift is made after the other variables have been imputed."
        )
        return [Note(text, "shift-of-auxiliary")]
    text = (
        f"The log odds of {name!r} may not be shifted in full, because imputer={step.imputer!r} "
        "can give a row no donor with the other level. Use the default imputer."
    )
    lacking = step.level_shifts is not None and IMPUTERS[step.imputer].copies_donors
    return [Note(text, "shift-without-donors")] if lacking else []


def shift_notes(data: Dataset, plan: Plan, chain: Chain) -> list[Note]:
    """Where a shift does less than it says, or makes many of a chain's numbers negative."""
    notes = []
    parts = np.split(chain.imputed, np.cumsum(data.mask.sum(axis=0)))[:-1]
    for j, (name, step, own) in enumerate(zip(data.names, plan.steps, parts, strict=True)):
        notes += _weak_shift_notes(data, j, step) if step.is_shifted else []
        if not step.shift or not len(own):
            continue
        if (stopped := np.mean(own == step.range[int(step.shift > 0)])) > _MANY:
            text = (
                f"Shifted values of {name} stop at its bounds, or where a term would be undefined. "
                f"That holds back {stopped:.0%} of them, so a shift of {step.shift:.3g} is not "
                "applied in full."
            )
            notes.append(Note(text, "shift-held-back"))
        elif (negative := np.mean(own < 0)) > _MANY and np.nanmin(data.values[:, j]) >= 0:
            text = (
                f"The shift makes {negative:.0%} of the imputed values of {name} negative, which "
                f"no observed value is. To prevent that, pass bounds={{{name!r}: (0, None)}}."
            )
            notes.append(Note(text, "shift-negative"))
    return notes


def imputation_notes(data: Dataset, plan: Plan, variance: Variance) -> list[Note]:
    """``variance`` is what the standard errors allow for."""
    if plan.is_external:
        return []
    design = data.design
    steps = {
        data.names[j]: plan.steps[j]
        for j in np.flatnonzero(data.incomplete & ~design.is_derived).tolist()
    }
    texts = {}
    if selected := [
        name for name, step in steps.items() if step.selected and not plan.is_compatible
    ]:
        texts["fewer-predictors"] = (
            f"With too many predictors for the rows or the time, {listing(selected)} were "
            "imputed from the outcome, the model's variables and only the closest auxiliary ones."
        )
    if bounded := [
        name
        for name, step in steps.items()
        if (step.shift or IMPUTERS[step.imputer].is_continuous) and np.isfinite(step.limits).any()
    ]:
        texts["held-in-range"] = (
            f"Imputed values of {listing(bounded)} were held within the observed range on "
            "the side where a term of the formula becomes undefined."
        )
    tangled = design.tangled_terms()
    curved = [t for t in design.nonlinear_terms(data.incomplete) if t in tangled]
    if curved and not plan.is_compatible:
        texts["attenuated-terms"] = (
            f"This imputer attenuates the interactions and non-linear terms of incomplete "
            f"variables ({listing(curved)}). imputer='compatible' handles them properly."
        )
    if held := [name for name, step in steps.items() if step.shift and step.bounds is not None]:
        texts["shift-bounded"] = f"Shifted values of {listing(held)} stop at their bounds."
    if beyond := [
        name
        for name, step in steps.items()
        if step.bounds is not None
        and not np.any(np.clip(own := data.values[:, data.names.index(name)], *step.bounds) == own)
    ]:
        texts["bounds-as-limit"] = (
            f"No observed value of {listing(beyond)} is within its bounds, so the imputations pile "
            "up at a bound. For values beyond a detection limit, use censored= instead."
        )
    notes = [Note(text, code) for code, text in texts.items()]
    if (steps or data.lost.any()) and variance.is_grouped:
        if data.sampling.groups is None:
            notes.append(
                Note(
                    "The imputation models ignore the clusters. Pass groups= to the model instead.",
                    "clusters-not-imputed",
                )
            )
        elif not plan.is_compatible:
            text = (
                "This imputer ignores the weights and the clusters, which can bias the estimates "
                "and their standard errors. imputer='compatible' respects them."
            )
            notes.append(Note(text, "design-ignored"))
    return notes
