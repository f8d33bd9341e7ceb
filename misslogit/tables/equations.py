"""The whole model as a table, from which a risk can be computed by hand, as TRIPOD asks."""

import itertools
from collections import defaultdict
from collections.abc import Iterator
from functools import cache, reduce
from typing import NamedTuple

import numpy as np

from misslogit.arrays import Array
from misslogit.data.dataset import Dataset
from misslogit.exceptions import OptionError
from misslogit.numerics.linear import some_rows
from misslogit.prediction.expansion import DIGITS, knots_of, pieces_of, printed_knots
from misslogit.prediction.freezing import freeze
from misslogit.rendering.layout import Layout
from misslogit.rendering.paper import PaperTable
from misslogit.rendering.text import Label, in_words, round_values
from misslogit.rendering.words import Level, labeller
from misslogit.results.base import fit_of
from misslogit.results.coefficient_fit import CoefficientFit
from misslogit.results.mean import MeanImputeFit
from misslogit.tables.methods import event_text

_CHECKED_ROWS = 2000
_EXACT = 1e-5  # an error in a risk that cannot show in four decimals


def _typical_row(data: Dataset) -> Array:
    """The commonest level of each category, and about the median of each number."""
    row = np.empty(len(data.names))
    for j, column in enumerate(data.people.T):
        values, counts = np.unique(column[~np.isnan(column)], return_counts=True)
        middle = np.nanquantile(column, 0.5, method="nearest")
        near = round_values(np.array(middle), np.nanstd(column) or 1.0)
        few = data.variables[j].categorical or len(values) <= 2
        row[j] = (
            values[counts.argmax()] if few else near if values[0] < near < values[-1] else middle
        )
    return row


class _Term(NamedTuple):
    text: str
    coef: float
    values: Array  # in each of some rows


def _terms(fit: CoefficientFit, rows: Array, label: Label) -> Iterator[_Term]:
    """The model as a sum of plain terms."""
    design, beta = fit.data.design, np.nan_to_num(fit.coefficients.params)
    frozen, start = freeze(design), 0
    pieces = cache(lambda f: pieces_of(design, frozen, f, rows, label))
    sums: dict[tuple[tuple[int, int], ...], float] = defaultdict(float)  # by factors and pieces
    for product in (product for term in design.terms for product in term.products):
        own = [pieces(f) for f in product.factors]
        mixes = [
            p.mix if c is None else p.mix @ c for p, c in zip(own, product.contrasts, strict=True)
        ]
        mix: Array = reduce(np.kron, reversed(mixes), np.eye(1))
        coefs, start = mix @ beta[start : start + mix.shape[1]], start + mix.shape[1]
        places = ([(f, k) for k in range(len(pieces(f).texts))] for f in reversed(product.factors))
        for part, coef in zip(itertools.product(*places), coefs, strict=True):
            sums[tuple(place for place in reversed(part) if place[1])] += coef
    merged: dict[str, _Term] = {}  # since two factors may share a piece
    for part, coef in sums.items():
        text = " × ".join(pieces(f).texts[k] for f, k in part) or "Intercept"
        values = np.prod([np.ones(len(rows)), *(pieces(f).values[:, k] for f, k in part)], axis=0)
        merged[text] = _Term(text, coef + (merged[text].coef if text in merged else 0), values)
    yield from (term for term in merged.values() if term.coef)
    for j, coef in zip(fit.spec.regressors.indicators, beta[start:], strict=True):
        yield _Term(f"[{label(fit.data.names[j])} is missing]", coef, np.zeros(len(rows)))
    for f in design.offsets:
        yield _Term(f"{pieces(f).texts[1]} (offset)", 1.0, pieces(f).values[:, 1])


def _enough_digits(fit: CoefficientFit, rows: Array, terms: list[_Term]) -> int:
    """The fewest with which the printed coefficients give these rows the model's own risks."""
    design = fit.data.design
    beta = np.nan_to_num(fit.coefficients.params[: len(design.labels)])
    wanted = design.matrix(rows) @ beta + design.offset(rows)
    for digits in range(DIGITS, 18):
        printed = np.dot([float(f"{t.coef:.{digits}g}") for t in terms], [t.values for t in terms])
        if np.nanmax(np.abs(fit.spec.link.cdf(printed) - fit.spec.link.cdf(wanted))) < _EXACT:
            return digits
    raise OptionError(
        "No printed equation gives this model's risks, because its terms all but cancel. Subtract "
        "a round number from any variable that is far from zero, such as a year, and fit again."
    )


def _notes(fit: CoefficientFit, row: Array, eta: float, label: Label) -> Iterator[str]:
    data, link = fit.data, fit.spec.link
    yield (
        f"Multiply each term by its coefficient, and add them up to get L. The risk is "
        f"{link.formula}. A term in square brackets is 1 if it is true, and otherwise 0. "
        "(x)₊ is x if that is positive, and otherwise 0. Logarithms are natural."
    )

    def values(own: Array, chosen: Array) -> str:
        return in_words(
            f"{label(v.name)} = {label(Level(v.name, v.label(x)))}"
            for v, x in itertools.compress(zip(data.variables, own, strict=True), chosen)
        )

    example, chance = values(row, data.modelled), link.cdf(np.array(eta))
    yield f"Example: with {example}, L is {eta:.4f} and the risk is {chance:.4f}."
    for f in sorted({f for term in data.design.terms for f in term.factors}):
        if len(knots := knots_of(data.design, f)):
            listed = in_words(f"{knot:.15g}" for knot in printed_knots(knots))
            yield f"{label(data.design.factors[f].name)}, has its knots at {listed}."
    if (components := fit.components(0.05)) is not None:
        yield (
            "This is the risk in a typical cluster. For a known cluster, add its effect to L. The "
            f"effects have a standard deviation of {components.iloc[0, 0]:.4f}."
        )
    if isinstance(fit, MeanImputeFit):
        yield f"In place of a missing value, use {values(fit.fills, data.modelled)}."
    else:
        yield "The equation is for people with no missing value."
    if len(fit.coefficients.all_params) > 1 and data.lacks_values:
        yield "Its coefficients are means over the imputations."


def equation(result: object, *, labels: object = None) -> PaperTable:
    """Write out the whole model, so that a reader can compute a risk by hand.

    Splines are given as plain powers with their knots, categories by level, and one example is
    worked through. The coefficients get as many digits as reproduce the model's risks.

    Parameters
    ----------
    result : Results
        A fit with one set of coefficients.
    labels : dict, optional
        Names to print in place of the data's, beside any that the model has.

    Returns
    -------
    PaperTable
        A row for each term, with its coefficient and its part in the example.

    Examples
    --------
    >>> from misslogit import MissLogit, datasets, tables
    >>> data = datasets.load_nhanes()
    >>> results = MissLogit.from_formula("diabetes ~ sex + rcs(age, 3)", data, "cc").fit()
    >>> tables.equation(results).to_frame()["Term"].tolist()[:4]
    ['Intercept', '[sex = Male]', 'age', '(age − 50)₊³']
    """
    fit = fit_of(result, "equation")
    fit.spec.dependence.require_risks("equation")
    if not isinstance(fit, CoefficientFit):
        raise OptionError(
            f"equation needs one coefficient vector, which method={fit.spec.method.name!r} does "
            "not have."
        )
    label, row = labeller(fit.data.labels, labels), _typical_row(fit.spec.rows_used)
    values = fit.spec.rows_used.values
    values = values[some_rows(len(values), _CHECKED_ROWS)]
    checked = np.vstack([row, np.where(np.isnan(values), row, values)])
    terms = list(_terms(fit, checked, label))
    digits, eta = _enough_digits(fit, checked, terms), sum(t.coef * t.values[0] for t in terms)
    rows = [
        [text, f"{coef:.{digits}g}", f"{example + 0:.{digits}g}", f"{coef * example + 0:.4f}"]
        for text, coef, (example, *_) in terms
    ]
    rows.append(["Sum, L", "", "", f"{eta:.4f}"])
    headings = ["Term", "Coefficient", "Example: value", "Example: product"]
    title, notes = (
        f"The model's equation for {event_text(fit.data, label)}",
        list(_notes(fit, row, eta, label)),
    )
    return PaperTable(Layout(title, [""] * 4, headings, rows, [0] * len(rows), notes))
