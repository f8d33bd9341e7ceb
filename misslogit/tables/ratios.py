"""The table of odds ratios."""

from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from misslogit.data.options import check_between, check_flag
from misslogit.inference.effects.odds_ratios import Row, has_separate_modifiers
from misslogit.rendering.layout import Layout
from misslogit.rendering.paper import PaperTable
from misslogit.rendering.text import Label, in_words, level_text, p_value, with_interval
from misslogit.rendering.words import labeller
from misslogit.results.coefficient_fit import CoefficientFit
from misslogit.results.layout import (
    Column,
    adjusted_column,
    crude_column,
    held_fixed,
    merged_rows,
    named_fits,
)
from misslogit.runtime.tasks import single_threaded
from misslogit.tables.methods import event_text, handling


def _cells(row: Row | None, alpha: float) -> list[str]:
    if row is None:
        return ["", ""]
    ratio = "1 (reference)" if row.reference else ""
    if row.estimate is not None:
        ratio = with_interval(*row.estimate.frame(alpha, exponentiate=True).iloc[0, [0, 4, 5]])
    return [ratio, "" if np.isnan(row.pvalue) else p_value(row.pvalue)]


class _Shown(NamedTuple):
    name: str  # of its result
    heading: str
    p_heading: str
    column: Column


def _strips(
    columns: Sequence[_Shown], rows: Sequence[Row], alpha: float, shareable: bool
) -> Iterator[tuple[str, str, list[str]]]:
    """The table's columns, each with its group, its heading and its cells."""
    yield "", "Variable", [row.text for row in rows]
    matched = [[each.column.get(row.key) for row in rows] for each in columns]
    tallies = [[row and row.counts for row in own] for own in matched]
    # Results that used the same rows share their counts.
    found = [{*filter(None, each)} for each in zip(*tallies, strict=True)]
    if shared := shareable and all(len(each) <= 1 for each in found):
        tallies[0] = [min(each, default=None) for each in found]
    for k, (name, heading, p_heading, _) in enumerate(columns):
        if not k or (not shared and name != columns[k - 1].name):
            for part, title in enumerate(("Events", "N")):
                counts = [str(tally[part]) if tally else "" for tally in tallies[k]]
                yield "" if shared else name, title, counts
        cells = [_cells(row, alpha) for row in matched[k]]
        yield name, heading, [ratio for ratio, _ in cells]
        yield name, p_heading, [p for _, p in cells]


def _footnotes(
    fits: Mapping[str, CoefficientFit], crude: bool, rows: Sequence[Row], label: Label
) -> list[str]:
    notes = [
        "OR, odds ratio; CI, confidence interval. Each p-value is the Wald test of a whole "
        "variable, or of an interaction."
    ]
    adjusted = "Adjusted odds ratios are" if crude else "Odds ratios are"
    notes[0] += (
        f" {adjusted} from one model with all the variables that have an estimate in that column."
    )
    if crude and any(row.key[1:2] == (":",) for row in rows):
        notes[0] += " A crude odds ratio keeps the variable's own interactions."
    if any(row.key[1:2] == ("",) for row in rows):
        notes.append("Events and rows are counted by the observed values, before any imputation.")
    if any(has_separate_modifiers(fit.data.design) for fit in fits.values()):
        notes.append(
            "A variable with several interactions is shown for one at a time, with its log odds "
            "ratio averaged over the other variables of the people in that group."
        )
    notes += held_fixed(fits.values(), label)
    for name, fit in fits.items():
        cautions = [note.text for note in (*fit.data.notes, *fit.notes) if note.is_loud]
        notes.append(" ".join([*[f"{name}:"] * bool(name), handling(fit, label), *cautions]))
    return notes


def odds_ratios(
    results: object,
    *,
    crude: bool = False,
    labels: object = None,
    alpha: float = 0.05,
) -> PaperTable:
    """Make the table of odds ratios for a paper, with a heading for each variable.

    A category has a reference row and one p-value. A spline or a polynomial is shown at five
    quantiles against its median. A variable in an interaction is shown at each level, or each
    quartile, of the other. These are the conditional odds ratios of a result's ``effects``,
    except that derived variables and the offset are held fixed.

    Parameters
    ----------
    results : Results or dict
        One result, or a dict of them by name to set side by side. They need the logit link.
    crude : bool, default False
        Add each variable's unadjusted odds ratios, from the same rows and imputations. After "saem"
        or "em" they are fitted to draws from the whole model.
    labels : dict, optional
        What to call the variables, as in ``{"bmi": "Body mass index"}``.
    alpha : float, default 0.05
        One minus the confidence level, so that 0.05 gives 95% intervals.

    Returns
    -------
    PaperTable
        Print it, or ``save`` it as .docx, .xlsx, .csv, .html, .tex or .md.

    See Also
    --------
    misslogit.diagnostics.plot_forest : Draw the same rows.

    Examples
    --------
    >>> from misslogit import MissLogit, datasets, tables
    >>> data = datasets.load_nhanes()
    >>> results = MissLogit.from_formula("diabetes ~ sex + bmi", data, method="cc").fit()
    >>> tables.odds_ratios(results, labels={"sex": "Sex", "bmi": "Body mass index"})
    Odds ratios for diabetes
    ------------------------------------------------------------------------
    Variable                    Events      N           OR (95% CI)        p
    ------------------------------------------------------------------------
    Sex                                                               <0.001
      Female                       368   2597         1 (reference)
      Male                         447   2413   1.48 (1.27 to 1.73)
    Body mass index, per unit      815   5010   1.05 (1.04 to 1.06)   <0.001
    ------------------------------------------------------------------------
    OR, odds ratio; CI, confidence interval. Each p-value is the Wald test
    of a whole variable, or of an interaction. Odds ratios are from one
    model with all the variables that have an estimate in that column.
    5,010 observations, 815 events. The analysis was restricted to the 5,010
    complete cases of 5,098, assuming that being complete did not depend on
    the outcome, given the covariates.
    """
    fits = named_fits(results, "odds_ratios")
    label = labeller(*(fit.data.labels for fit in fits.values()), labels)
    crude = check_flag("crude", crude)
    interval = f"OR ({level_text(check_between('alpha', alpha))} CI)"
    columns = []
    with single_threaded():
        for name, fit in fits.items():
            if crude:
                columns.append(
                    _Shown(name, f"Crude {interval}", "Crude p", crude_column(fit, label))
                )
            columns.append(
                _Shown(name, "Adjusted " * crude + interval, "p", adjusted_column(fit, label))
            )
    rows = merged_rows([each.column for each in columns])
    shareable = len({fit.rows_vary for fit in fits.values()}) == 1
    groups, headings, cells = zip(*_strips(columns, rows, alpha, shareable), strict=True)
    events = dict.fromkeys(event_text(fit.data, label) for fit in fits.values())
    layout = Layout(
        f"Odds ratios for {in_words(events)}",
        list(groups),
        list(headings),
        [list(line) for line in zip(*cells, strict=True)],
        [row.depth for row in rows],
        _footnotes(fits, crude, rows, label),
    )
    return PaperTable(layout)
