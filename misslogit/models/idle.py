"""Notes on options that do nothing with the data at hand, or less than they say."""

from collections.abc import Iterable, Mapping

from misslogit.data.dataset import Dataset
from misslogit.data.regressors import FEW_ROWS
from misslogit.rendering.notes import Note
from misslogit.rendering.text import listing


def idle_notes(data: Dataset, named: Mapping[str, Iterable[str]]) -> list[Note]:
    """For options that name complete variables. They may still apply to new rows."""
    drawn = {*data.incomplete_names, *(data.names[j] for j in data.censored_limits)}
    return [
        Note(f"{option}= has no missing value to act on in {listing(complete)}.", "idle-option")
        for option, names in named.items()
        if (complete := [name for name in map(str, names) if name not in drawn])
    ]


def auxiliary_notes(data: Dataset, auxiliary: Iterable[str]) -> list[Note]:
    terms = [name for name in auxiliary if name not in data.auxiliary]
    text = f"auxiliary= adds nothing for {listing(terms)}, which the formula uses already."
    return [Note(text, "idle-option")] if terms else []


def indicator_notes(data: Dataset, indicators: bool) -> list[Note]:
    if not indicators:
        return []
    if not data.lacks_covariates:
        text = "indicators=True adds nothing, because no variable of the formula is incomplete."
        return [Note(text, "idle-option")]
    rare = data.design.names(data.incomplete & data.modelled & (data.counts @ data.mask < FEW_ROWS))
    text = (
        f"Fewer than {FEW_ROWS} rows lack {listing(rare)}. That is too few to show what its "
        "absence means, so the coefficient of its indicator is shrunk toward zero."
    )
    return [Note(text, "rare-indicator")] if rare else []
