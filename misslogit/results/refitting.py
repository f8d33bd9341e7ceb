"""Another formula, or some of the rows, fitted to imputations that exist."""

import dataclasses

import numpy as np
import pandas as pd

from misslogit.arrays import Array
from misslogit.data.dataset import Dataset
from misslogit.data.encoding import Encoder, level_counts
from misslogit.data.formula.scope import caller_namespace
from misslogit.data.reading.frames import Columns, as_series
from misslogit.data.rereading import reformulate
from misslogit.data.sampling.flow import Fate
from misslogit.data.sampling.subsets import read_subset
from misslogit.exceptions import DataError
from misslogit.imputation.limits import imputation_notes, shift_notes
from misslogit.inference.effects.risks import reference_levels
from misslogit.inference.repairs import cluster_notes
from misslogit.inference.specification import Recipe, Specification
from misslogit.numerics.linear import column_scales, some_rows, standardise
from misslogit.rendering.notes import Kind, Note, distinct, of_kind
from misslogit.rendering.text import listing
from misslogit.results.mice_fit import MICEFit

_POOLED = (
    "The imputations were made with the same coefficients inside and outside this subset, so its "
    "estimates are pulled toward the overall ones. If they may differ, put the interaction in the "
    "first formula."
)


def _unknown_terms(fit: MICEFit, data: Dataset) -> list[str]:
    """The terms of a formula that are outside the model that the imputations were made under."""
    known, values = fit.plan.augmentation.design, fit.completion(0).values
    values = values[some_rows(len(values), 20_000)]
    encoder = Encoder.learn(level_counts(data.variables), values)
    auxiliary = ~np.any(known.term_uses, axis=0)
    span = np.hstack(
        [
            encoder.encode(values)[:, np.append(auxiliary, True)[encoder.owners]],
            known.matrix(values),
        ]
    )
    span, x = standardise(span).z, data.design.completed_matrix(values)
    centres, scales = column_scales(x)
    x = (x - centres) * scales
    left = np.mean((x - span @ np.linalg.lstsq(span, x, rcond=None)[0]) ** 2, axis=0)
    return [data.design.terms[t].name for t in np.unique(data.design.term_of[left > 1e-8])]


def _select(fit: MICEFit, subset: object) -> Array:
    """chains × rows, or one row of it for a mask."""
    data = fit.data
    if not isinstance(subset, str):
        supplied = len(as_series(subset, "subset")) != len(data.y) or len(data.index) == len(data.y)
        rows = pd.DataFrame(index=data.index if supplied else data.row_index)
        chosen = read_subset(subset, Columns(rows, labelled=data.labelled), {}).inside
        return (chosen[data.origin] if supplied else chosen)[None]
    frames = (data.frame(c.complete(data.values), c.outcome(data.y)) for c in fit.chains)
    namespace = caller_namespace()
    return np.array([read_subset(subset, Columns(frame), namespace).inside for frame in frames])


def _subgroup_is_known(fit: MICEFit, chosen: Array) -> bool:
    """Whether the imputations let every incomplete variable's terms differ in a subgroup."""
    design, values = fit.plan.augmentation.design, fit.completion(0).values
    x = design.matrix(values)
    moving = np.any(design.term_reach[:, np.any(fit.data.mask[chosen], axis=0)], axis=1)
    moving |= fit.data.lost[chosen].any()
    both = np.column_stack([np.ones(len(x)), x, x[:, moving[design.term_of]] * chosen[:, None]])
    return not standardise(both).kept[1 + x.shape[1] :].any()


def _cautions(fit: MICEFit, data: Dataset, chosen: Array | None) -> list[Note]:
    """What our imputations did not know of the new formula, or of the subset."""
    notes = [note for note in fit.notes if note.code == "pooled-subset"]
    if fit.plan.is_external or not (fit.data.incomplete_names or fit.data.censored_limits):
        return notes
    if chosen is not None and not _subgroup_is_known(fit, chosen[0]):
        notes = [Note(_POOLED, "pooled-subset")]
    if unknown := _unknown_terms(fit, data):
        text = (
            f"The imputations were made without {listing(unknown)}, so its estimate is biased "
            "toward zero. Fit the largest model first, and refit the smaller ones."
        )
        notes.insert(0, Note(text, "unknown-terms"))
    return notes


def _narrowed(fit: MICEFit, chosen: Array) -> MICEFit:
    """The data, chains and variance of the rows that any imputation chose, not yet fitted."""
    if any(not {0.0, 1.0} <= {*np.unique(fit.data.y[rows])} for rows in chosen):
        raise DataError(f"The subset must have both values of {fit.data.outcome.name!r}.")
    whole, rows = fit.data, np.any(chosen, axis=0)
    data = whole.within(rows, Fate.OUTSIDE)
    kept = np.isin(whole.incomplete_names, data.incomplete_names)
    chains = tuple(
        dataclasses.replace(
            c,
            imputed=c.complete(whole.values)[rows].T[data.mask.T],
            trace=c.trace[:, kept],
            odds={},
            positions={},
            censored={j: own[rows] for j, own in c.censored.items()},
            outcomes=c.outcomes
            and dataclasses.replace(c.outcomes, margins=c.outcomes.margins[rows[whole.lost]]),
        )
        for c in fit.chains
    )
    return dataclasses.replace(
        fit,
        spec=Specification(data, fit.spec.method),
        chains=chains,
        selected=None if chosen[:, rows].all() else chosen[:, rows],
        variance=fit.variance.take(rows),
    )


def _reference_notes(data: Dataset) -> list[Note]:
    lost = [text for text, present in reference_levels(data) if not present]
    text = (
        f"No row of this subset is observed at the reference level {listing(lost)}, so the "
        "other levels may be compared with one that is aliased."
    )
    return [Note(text, "reference-absent")] if lost else []


def refitted(fit: MICEFit, formula: str | None, subset: object) -> MICEFit:
    data, chosen = fit.data, None
    if formula is not None:
        data = reformulate(data, formula, caller_namespace(), fit.plan.augmentation.design)
    if subset is not None:
        chosen = _select(fit, subset) & (True if fit.selected is None else fit.selected)
    new = dataclasses.replace(fit, spec=Specification(data, fit.spec.method))
    new = new if chosen is None else _narrowed(new, chosen)
    spec = Specification(new.data.checked_again(), fit.spec.method)
    notes = [
        *of_kind(fit.notes, Kind.CONVERGENCE),
        *_cautions(fit, data, chosen),
        *cluster_notes(new.variance),
        *imputation_notes(spec.data, fit.plan, new.variance),
        *shift_notes(spec.data, fit.plan, new.chains[0]),
        *_reference_notes(spec.data),
        *(
            note
            for note in fit.notes
            if note.code in ("censored-law", "tail-shape", "time-guessed")
        ),
        *(of_kind(fit.notes, Kind.METHOD) if formula is None else ()),
    ]
    again = MICEFit.of(spec, fit.plan, new.chains, new.control, distinct(notes), new.selected)
    recipe = fit.recipe if formula is None else fit.recipe and Recipe(fit.recipe.spec)
    return dataclasses.replace(again, recipe=recipe if again.is_repeatable else None)
