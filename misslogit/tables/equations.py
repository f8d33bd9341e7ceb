"""The whole model as a table, from which a risk can be computed by hand, as TRIPOD asks."""

import itertools
from collections import defaultdict
from collections.abc import Iterator
from functools import cache, reduce

import numpy as np

from misslogit.arrays import Array
from misslogit.data.dataset import Dataset
from misslogit.exceptions import OptionError
from misslogit.prediction.expansion import DIGITS, knots_of, pieces_of
from misslogit.prediction.freezing import freeze
from misslogit.rendering.layout import Layout
from misslogit.rendering.paper import PaperTable
from misslogit.rendering.text import Label, in_words, round_values
from misslogit.rendering.words import Level, labeller
from misslogit.results.base import fit_of
from misslogit.results.coefficient_fit import CoefficientFit
from misslogit.results.mean import MeanImputeFit
from misslogit.tables.methods import event_text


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


def _terms(fit: CoefficientFit, row: Array, label: Label) -> Iterator[tuple[str, float, float]]:
    """The text, the coefficient and the example's value of each plain term."""
    design, beta = fit.data.design, np.nan_to_num(fit.coefficients.params)
    frozen, start = freeze(design), 0
    pieces = cache(lambda f: pieces_of(design, frozen, f, row, label))
    found: dict[tuple[tuple[str, float], ...], float] = defaultdict(float)
    for product in (product for term in design.terms for product in term.products):
        own = [pieces(f) for f in product.factors]
        mixes = [
            p.mix if c is None else p.mix @ c for p, c in zip(own, product.contrasts, strict=True)
        ]
        mix: Array = reduce(np.kron, reversed(mixes), np.eye(1))
        coefs, start = mix @ beta[start : start + mix.shape[1]], start + mix.shape[1]
        parts = itertools.product(*(zip(p.texts, p.values, strict=True) for p in reversed(own)))
        for part, coef in zip(parts, coefs, strict=True):
            found[tuple(each for each in reversed(part) if each[0])] += coef
    for part, coef in found.items():
        if coef:
            text = " × ".join(text for text, _ in part) or "Intercept"
            yield text, coef, float(np.prod([value for _, value in part]))
    for j, coef in zip(fit.spec.regressors.indicators, beta[start:], strict=True):
        yield f"[{label(fit.data.names[j])} is missing]", coef, 0.0
    for f in design.offsets:
        yield f"{pieces(f).texts[1]} (offset)", 1.0, pieces(f).values[1]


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
            listed = in_words(f"{knot:.{DIGITS}g}" for knot in knots)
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
    worked through.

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
    terms = list(_terms(fit, row, label))
    eta = sum(coef * value for _, coef, value in terms)
    rows = [
        [text, f"{coef:.{DIGITS}g}", f"{value + 0:.6g}", f"{coef * value + 0:.4f}"]
        for text, coef, value in terms
    ]
    rows.append(["Sum, L", "", "", f"{eta:.4f}"])
    headings = ["Term", "Coefficient", "Example: value", "Example: product"]
    title, notes = (
        f"The model's equation for {event_text(fit.data, label)}",
        list(_notes(fit, row, eta, label)),
    )
    return PaperTable(Layout(title, [""] * 4, headings, rows, [0] * len(rows), notes))
