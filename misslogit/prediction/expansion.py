"""A design's factors as sums of plain pieces, which a reader can compute by hand.

A spline becomes powers of its variable, and powers of how far that is beyond each knot.
"""

import ast
import contextlib
import re
from typing import NamedTuple

import numpy as np

from misslogit.arrays import Array
from misslogit.data.formula.design import Design
from misslogit.data.formula.factors import Factor, observed_rows
from misslogit.data.formula.resolving import spelling
from misslogit.data.reading.variables import Variable
from misslogit.exceptions import OptionError
from misslogit.prediction.expressions import Piecewise
from misslogit.prediction.freezing import freeze
from misslogit.prediction.frozen import FrozenDesign
from misslogit.rendering.text import Label, round_values
from misslogit.rendering.words import Level

DIGITS = 8  # significant ones at least, since a spline's terms nearly cancel
_POWERS = {1: "", 2: "²", 3: "³"}


class Pieces(NamedTuple):
    """A factor's columns are its pieces' values times ``mix``. The first piece is the constant."""

    texts: list[str]
    values: Array  # rows × pieces
    mix: Array  # pieces × the factor's columns, or its levels


def _learnt(design: FrozenDesign, f: int) -> tuple[Piecewise, str] | None:
    """The transform that a factor is, if it was learnt from the data, and its argument's code."""
    call = ast.parse(design.factors[f].code, mode="eval").body
    if isinstance(call, ast.Call) and (found := re.fullmatch(r"_t(\d+)", ast.unparse(call.func))):
        return design.pieces[int(found[1])], ast.unparse(call.args[0])
    return None


def knots_of(design: Design, f: int) -> Array:
    """Of a factor that is a spline, on the scale of its argument."""
    with contextlib.suppress(OptionError):  # some other term has no frozen form
        if design.factors[f].width > 1 and (found := _learnt(freeze(design), f)):
            return found[0].knots
    return np.empty(0)


def _words(design: FrozenDesign, f: int, code: str, label: Label) -> str:
    if re.search(r"\b_t\d+\(", code):
        raise OptionError(
            f"{design.factors[f].name} has a learnt transform inside it, which an equation cannot "
            "show. Compute that as a column first."
        )
    names = [spelling(design.variables[j].name) for j in design.factors[f].variables]
    code = re.sub(r"_v(\d+)", lambda found: names[int(found[1])], code)
    words = label(term := f"I({code})")
    return f"({code})" if words == term else words


def printed_knots(knots: Array) -> Array:
    """Rounded, with further digits for knots that are close together and far from zero."""
    spread = np.ptp(knots) if len(knots) > 1 else np.inf
    more = int(np.log10(max(np.abs(knots).max(initial=0) / spread, 1)))
    return np.array([float(f"{knot:.{DIGITS + more}g}") for knot in knots])


def _less(name: str, origin: float) -> str:
    return f"({name} {'−+'[int(origin < 0)]} {abs(origin):.15g})"


def _spline(curve: Piecewise, name: str, x: Array, seen: Array) -> Pieces | None:
    """With straight ends if it has them, and otherwise within its outer knots.

    The powers of a variable that is far from zero would all but cancel, so they are centred.
    """
    degree, knots = len(curve.coefs) - 1, printed_knots(curve.knots)
    edges = knots if len(knots) else np.array([seen.min(), seen.max()])
    inside = np.linspace(edges[:-1], edges[1:], degree + 4).ravel()
    beyond = np.append(inside, edges[[0, -1]] + np.ptp(edges) * np.array([[-1, 1], [-0.5, 0.5]]))
    name = name if re.fullmatch(r"[\w.]+|\(.*\)", name) else f"({name})"
    middle = float(round_values(edges[[0, -1]].mean(), np.ptp(edges)))
    for top, used, points in (1, knots, beyond), (degree, knots[1:-1], inside):
        centre = middle if top > 1 and abs(middle) > 2 * np.ptp(edges) else 0.0
        centred = _less(name, centre) if centre else name
        at = np.append(points, x)[:, None]
        basis = np.hstack([(at - centre) ** np.arange(top + 1), np.maximum(at - used, 0) ** degree])
        basis, values = np.split(basis, [len(points)])
        wanted, sizes = curve(points).reshape(len(points), -1), np.abs(basis).max(axis=0)
        mix = np.linalg.lstsq(basis / sizes, wanted, rcond=None)[0] / sizes[:, None]
        if np.allclose(basis @ mix, wanted, atol=1e-6 * np.abs(wanted).max()):
            texts = ["", *(centred + _POWERS.get(k, f"^{k}") for k in range(1, top + 1))]
            texts += [f"{_less(name, knot)}₊{_POWERS.get(degree, f'^{degree}')}" for knot in used]
            return Pieces(texts, values, mix)
    return None


def _keeps_levels(factor: Factor, variable: Variable) -> bool:
    """Whether a factor is its variable as a category, rather than a test or a regrouping of it."""
    name = re.escape(spelling(variable.name))
    return re.fullmatch(rf"{name}|\w+\({name}(, .*)?\)", factor.name) is not None and {
        *map(repr, factor.levels or ())
    } <= {*map(repr, variable.levels)}


def pieces_of(design: Design, frozen: FrozenDesign, f: int, rows: Array, label: Label) -> Pieces:
    factor, value = design.factors[f], design.evaluate(f, rows)
    ones = np.ones((len(rows), 1))
    if factor.levels is not None:
        first = design.variables[factor.variables[0]]
        own = (
            len(factor.variables) == 1 and factor.table is not None and _keeps_levels(factor, first)
        )
        name = first.name if own else factor.name
        texts = [f"[{label(name)} = {label(Level(name, level))}]" for level in factor.levels]
        if factor.levels == (False, True) and not own:
            texts = [f"[not {label(name)}]", f"[{label(name)}]"]
        count = len(texts)
        return Pieces(
            ["", *texts], np.hstack([ones, np.arange(count) == value]), np.eye(count + 1)[:, 1:]
        )
    if factor.table is None and (learnt := _learnt(frozen, f)):
        inner = frozen.evaluator_of(factor.name, learnt[1], factor.variables)
        seen, x = (
            inner(own, None)
            for own in (
                observed_rows(design.training, factor.variables),
                rows[:, factor.variables],
            )
        )
        if found := _spline(learnt[0], _words(frozen, f, learnt[1], label), x, seen):
            return found
    elif factor.width == 1:
        code = frozen.factors[f].code
        text = label(factor.name) if factor.table is not None else _words(frozen, f, code, label)
        return Pieces(["", text], np.hstack([ones, value]), np.eye(2)[:, 1:])
    raise OptionError(f"{factor.name} has no form that an equation can show.")
