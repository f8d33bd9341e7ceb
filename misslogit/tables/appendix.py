"""The supplement on missing data, made of the tables and plots that exist."""

import base64
import dataclasses
import html
import io
import os
from collections.abc import Iterator, Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from misslogit import diagnostics
from misslogit.data.patterns import Patterns, pattern_text, pattern_variables
from misslogit.data.sampling.flow import Fate
from misslogit.data.sampling.survey import Survey
from misslogit.exceptions import MissLogitError, OptionError
from misslogit.inference.control import Control
from misslogit.inference.specification import Fit, Specification
from misslogit.models.complete_case import CompleteCaseOptions
from misslogit.rendering.layout import Layout
from misslogit.rendering.office import Part, Picture, write_word
from misslogit.rendering.paper import PaperTable, Tabled, layout_of
from misslogit.rendering.text import Label
from misslogit.rendering.words import Labels, labeller, merged_labels
from misslogit.results.base import Results, fit_of, present
from misslogit.results.coefficients import CoefficientResults
from misslogit.results.mice import MICEResults
from misslogit.storage.files import write_atomically
from misslogit.tables.characteristics import baseline
from misslogit.tables.methods import methods_text
from misslogit.tables.ratios import odds_ratios

_PATTERNS = 15
_DPI = 150


class Supplement:
    """An appendix on the missing data, from ``supplement``. Jupyter displays it.

    Examples
    --------
    >>> from misslogit import MissLogit, datasets, tables
    >>> results = MissLogit.from_formula("diabetes ~ age + bmi", datasets.load_nhanes(), "em").fit()
    >>> tables.supplement(results).titles[0]
    'Table S1. Flow of the records from the file to the analysis'
    """

    def __init__(self, parts: Sequence[Part]) -> None:
        self._parts = tuple(parts)

    @property
    def titles(self) -> list[str]:
        """Those of its tables and figures."""
        return [part.title for part in self._parts if not isinstance(part, str)]

    def as_html(self) -> str:
        """Give the supplement as HTML, with its figures inside it.

        Returns
        -------
        str
            A fragment of a page.

        Examples
        --------
        >>> from misslogit import MissLogit, datasets, tables
        >>> data = datasets.load_nhanes()
        >>> results = MissLogit.from_formula("diabetes ~ age + bmi", data, "cc").fit()
        >>> "<table" in tables.supplement(results).as_html()
        True
        """

        def shown(part: Part) -> str:
            if isinstance(part, Layout):
                return PaperTable(part).as_html()
            if isinstance(part, str):
                return f'<p style="max-width:55em">{html.escape(part)}</p>'
            title, png = html.escape(part.title), base64.b64encode(part.png).decode()
            style = f"width:{part.inches:g}in;max-width:100%"
            image = f'<img alt="{title}" style="{style}" src="data:image/png;base64,{png}">'
            return f"<p><b>{title}</b></p>{image}"

        parts = (f'<div style="margin-bottom:2em">{shown(part)}</div>' for part in self._parts)
        return f'<div class="tex2jax_ignore mathjax_ignore">{"".join(parts)}</div>'

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the supplement as one file, for Word or for a browser.

        Parameters
        ----------
        path : str or path-like
            A file that ends in .docx or .html.

        Examples
        --------
        >>> from misslogit import MissLogit, datasets, tables
        >>> data = datasets.load_nhanes()
        >>> results = MissLogit.from_formula("diabetes ~ age + bmi", data, "cc").fit()
        >>> tables.supplement(results).save("supplement.html")
        """
        target = Path(path).expanduser().resolve()
        if (suffix := target.suffix.lower()) == ".docx":
            write_atomically(target, partial(write_word, self._parts))
        elif suffix == ".html":
            head = '<!DOCTYPE html>\n<meta charset="utf-8">\n<title>Missing data</title>\n'
            write_atomically(target, lambda file: file.write((head + self.as_html()).encode()))
        else:
            raise OptionError(f"The file's name must end in .docx or .html, not {suffix!r}.")

    def _repr_html_(self) -> str:
        return self.as_html()

    def __repr__(self) -> str:
        return "\n".join(["Supplement on missing data:", *self.titles])


def _picture(title: str, axes: Any) -> Picture:
    from matplotlib import pyplot

    figure, file = np.ravel(axes)[0].figure, io.BytesIO()
    figure.savefig(file, format="png", dpi=_DPI)
    pyplot.close(figure)
    return Picture(title, file.getvalue(), figure.get_figwidth())


def _titled(title: str, table: PaperTable) -> Layout:
    return dataclasses.replace(layout_of(table), title=title)


def _flow(fit: Fit) -> Layout:
    data = fit.data
    counts = {"In the file": len(data.index), **data.flow.steps()}
    if data.sampling.origin is not None:
        counts["People that the other records stand for"] = int(data.counts.sum())
    if dropped := int(data.counts.sum()) - fit.nobs:
        counts["Left out: incomplete"] = dropped
    counts["Analysed"] = fit.nobs
    cells = pd.DataFrame(
        {"N": [f"{n:,}" for n in counts.values()]}, pd.Index([*counts], name="Records")
    )
    return Layout.of("Flow of the records from the file to the analysis", cells, [])


def _amounts(fit: Fit, label: Label) -> Iterator[Layout]:
    data, total = fit.data, fit.data.counts.sum()

    def shares(counts: Any) -> list[str]:
        return [f"{count:,.0f} ({count / total:.1%})" for count in counts]

    names = pd.Index([*map(label, [data.outcome.name, *data.names])], name="Variable")
    mask = np.column_stack([data.lost, data.mask])
    cells = pd.DataFrame({"Missing": shares(data.counts @ mask)}, names)
    if data.censored_limits:
        own = {j + 1: data.counts @ ~np.isnan(k[:, 0]) for j, k in data.censored_limits.items()}
        cells["Censored"] = shares(own.get(j, 0) for j in range(len(names)))
    notes = [f"Of {total:,.0f} observations.", *data.flow.sentences()]
    yield Layout.of("Missing values, by variable", cells, notes)
    shown = np.append(True, data.modelled)
    table = Patterns.of(
        mask[:, shown], np.array([data.outcome.name, *data.names])[shown].tolist()
    ).table(data.events, data.counts)
    unknown = (data.outcome.name in pattern_variables(k) for k in table.index)
    events = ["" if lost else f"{n:,}" for n, lost in zip(table["events"], unknown, strict=True)]
    names = pd.Index([pattern_text(k, label) for k in table.index], name="Missing variables")
    cells = pd.DataFrame(
        {"Observations": shares(table["rows"]), "Events": events},
        names,
    )
    rest = [f"The {len(table) - _PATTERNS:,} rarer patterns are not shown."] * (
        len(table) > _PATTERNS
    )
    yield Layout.of("Missing values, by pattern", cells[:_PATTERNS], rest)


def _complete_or_not(fit: Fit, labels: Labels) -> Iterator[Layout]:
    data = fit.data
    complete = data.is_complete(data.values) & ~data.lost
    if complete.all() or not complete.any():
        return
    values = data.values.copy()
    for j, limits in data.censored_limits.items():
        values[~np.isnan(limits[:, 0]), j] = np.nan
    weights: dict[str, Any] = {"freq_weights": data.counts}
    if data.sampling.is_survey:
        weights = {"survey": Survey(weights=data.weights)}
    frame = data.frame(values).reset_index(drop=True)
    for variable in (each for each in data.variables if each.kind == "code"):
        frame[variable.name] = frame[variable.name].astype("category")
    table = baseline(frame, np.where(complete, "Complete", "Incomplete"), labels=labels, **weights)
    layout = _titled("Complete and incomplete observations", table)
    note = ["Censored values are counted as missing here."] * bool(data.censored_limits)
    yield dataclasses.replace(layout, notes=[*layout.notes, *note])


def _side_by_side(title: str, results: Mapping[str, Any], labels: Labels) -> Layout:
    if fit_of(next(iter(results.values())), "supplement").spec.link.gives_odds_ratios:
        return _titled(title, odds_ratios(results, labels=labels))
    return _titled(title, diagnostics.compare(results).as_table())


def _beside_complete_cases(result: Results, labels: Labels) -> Iterator[Part]:
    fit = fit_of(result, "supplement")
    data, method = fit.data, fit.spec.method
    if not isinstance(result, CoefficientResults) or method.complete_only or not data.lacks_values:
        return
    try:
        if data.censored_limits:
            raise OptionError("Censored values would have to be left out, which is not at random.")
        spec = Specification(data, CompleteCaseOptions(link=method.link, penalty=method.penalty))
        spec = Specification(data.within(~data.lost, Fate.NO_OUTCOME), spec.method)
        variance = fit.variance.take(~data.lost).take(spec.used)
        complete = present(spec.fit(Control(np.random.default_rng(0), variance=variance)))
        both = {"Main analysis": result, "Complete cases": complete}
        yield _side_by_side("The main analysis beside that of the complete cases", both, labels)
    except (MissLogitError, np.linalg.LinAlgError) as error:
        yield f"The result is not set beside that of the complete cases. {error}"


def _imputations(result: Results, labels: Labels) -> Iterator[Picture]:
    if isinstance(result, MICEResults) and fit_of(result, "supplement").data.incomplete_names:
        axes = diagnostics.plot_imputed(diagnostics.imputed_table(result), labels=labels)
        yield _picture("Observed and imputed values", axes)
        if len(result.traces):
            axes = diagnostics.plot_traces(result.traces, labels=labels)
            yield _picture("The imputed values in each iteration of each chain", axes)


def _sensitivity(result: Results, given: object, labels: Labels) -> Iterator[Part]:
    listed = given if isinstance(given, list | tuple) else [given] * (given is not None)
    named = given.items() if isinstance(given, Mapping) else [(None, each) for each in listed]
    for name, each in named:
        title = "Sensitivity analysis" + f": {name}" * (name is not None)
        if isinstance(each, CoefficientResults):
            yield _side_by_side(
                title, {"Main analysis": result, str(name or "Other"): each}, labels
            )
        elif isinstance(each, Tabled | PaperTable):
            table = each.as_table() if isinstance(each, Tabled) else each
            yield layout_of(table) if name is None else _titled(title, table)
            if isinstance(each, diagnostics.TippingPoint) and each.table.index.nlevels < 3:
                yield _picture(title, diagnostics.plot_tipping_point(each, labels=labels))
        else:
            raise OptionError(
                f"sensitivity takes results, tipping points and tables, not {type(each).__name__}."
            )


def supplement(result: Results, *, sensitivity: object = None, labels: object = None) -> Supplement:
    """Make a paper's appendix on the missing data, for Word or for a browser.

    It has the methods paragraph, the flow of the records, the missing values by variable and by
    pattern, the complete rows beside the incomplete, the observed values beside the imputed, the
    traces of the chains, and the result beside that of the complete cases.

    Parameters
    ----------
    result : Results
        The main analysis.
    sensitivity : list or dict, optional
        Further results, tipping points or tables to add. A dict gives them titles.
    labels : dict, optional
        Names to print in place of the data's, beside any that the model has.

    Returns
    -------
    Supplement
        Call its ``save``.

    Examples
    --------
    >>> from misslogit import MissLogit, datasets, tables
    >>> data = datasets.load_nhanes()
    >>> results = MissLogit.from_formula("diabetes ~ age + bmi", data, n_imputations=3).fit(rng=0)
    >>> len(tables.supplement(results).titles)
    7
    """
    fit = fit_of(result, "supplement")
    fit.require_fixed_rows("supplement")
    own, counts = merged_labels(fit.data.labels, labels), {"Table": 0, "Figure": 0}
    parts = [
        _flow(fit),
        *_amounts(fit, labeller(own)),
        *_complete_or_not(fit, own),
        *_imputations(result, own),
        *_beside_complete_cases(result, own),
        *_sensitivity(result, sensitivity, own),
    ]

    def numbered(part: Part) -> Part:
        if isinstance(part, str):
            return part
        counts[kind := "Table" if isinstance(part, Layout) else "Figure"] += 1
        return dataclasses.replace(part, title=f"{kind} S{counts[kind]}. {part.title}")

    return Supplement([methods_text(result, labels=own), *map(numbered, parts)])
