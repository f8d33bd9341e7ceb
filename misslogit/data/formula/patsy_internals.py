"""Every use of what patsy does not promise to keep. A test of each fails if patsy moves it."""

import inspect
import itertools
from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple, cast

import numpy as np
import pandas as pd
import patsy.builtins
from numpy.typing import ArrayLike
from patsy.infix_parser import ParseNode
from patsy.parse_formula import parse_formula
from patsy.splines import BS
from scipy import special

from misslogit.arrays import Array

BUILTINS: dict[str, object] = {
    name: getattr(patsy.builtins, name) for name in patsy.builtins.__all__
}


class Evaluated(NamedTuple):
    """The value of an expression. The contrast and levels come from ``C()``, if ``boxed``."""

    data: ArrayLike
    contrast: object = None
    levels: Sequence[Hashable] | None = None
    boxed: bool = False


Training = Callable[[], Mapping[str, pd.Series]]


def _learnt(
    code: str, namespace: Mapping[str, object], training: Training
) -> tuple[patsy.EvalFactor, dict[str, object]]:
    factor, state = patsy.EvalFactor(code), dict[str, object]()
    for turn in range(factor.memorize_passes_needed(state, patsy.EvalEnvironment([namespace]))):
        factor.memorize_chunk(state, turn, training())
        factor.memorize_finish(state, turn)
    return factor, state


def learnt_transforms(
    code: str, namespace: Mapping[str, object], training: Training
) -> tuple[str, dict[str, object]]:
    """The code with each stateful transform as ``name.transform(...)``, and those by name."""
    state = _learnt(code, namespace, training)[1]
    return str(state["eval_code"]), cast(dict[str, object], state["transforms"])


def most_terms(formula: str) -> float:
    """An upper bound on the terms that a formula expands to, without expanding it."""

    def count(node: ParseNode) -> float:
        sizes = [count(each) for each in node.args]
        if len(sizes) < 2:
            return sizes[0] if sizes else 1.0
        left, right = sizes
        if node.type == "**":
            power = str(node.args[1].token.extra)
            orders = range(1, int(min(left, int(power) if power.isdigit() else 1, 30)) + 1)
            return sum(special.comb(left, order) for order in orders)
        crossed = left * right
        return {"-": left, ":": crossed, "*": left + right + crossed}.get(node.type, left + right)

    return count(parse_formula(formula))


def lost_power(formula: str) -> str | None:
    """The first part, such as x**2 or x:x, that crosses a term with itself and so adds nothing."""

    def factors(node: ParseNode) -> list[str]:
        """Those of a single term, or none if the node is anything else."""
        if node.type == "PYTHON_EXPR":
            return [node.token.extra]
        if node.type in ("+", "-") and node.args[-1].type in ("ZERO", "ONE"):
            return factors(node.args[0]) if len(node.args) == 2 else []
        parts = [factors(each) for each in node.args] if node.type in (":", "*") else [[]]
        return [*itertools.chain(*parts)] if all(parts) else []

    pending = [parse_formula(formula)]
    while pending:
        node = pending.pop()
        if node.type == "**" and node.args[0].type != "*" and factors(node.args[0]):
            return node.origin.relevant_code()
        if len(crossed := factors(node)) > len(set(crossed)):
            return node.origin.relevant_code()
        pending += node.args[::-1]
    return None


def polynomial_pieces(transform: object) -> tuple[Array, int] | None:
    """The knots and the degree of a learnt transform of patsy's, if it is straight beyond them."""
    if isinstance(transform, patsy.state.Center | patsy.state.Standardize):
        return np.empty(0), 1
    if isinstance(transform, ExtendedBSpline | patsy.mgcv_cubic_splines.CR):
        return np.unique(vars(transform)["_all_knots"]), vars(transform).get("_degree", 3)
    return None


def memorise(
    code: str, namespace: Mapping[str, object], training: Training
) -> Callable[[Mapping[str, pd.Series]], Evaluated]:
    """An expression as a function of columns, its stateful transforms learnt from some."""
    factor, state = _learnt(code, namespace, training)

    def evaluate(columns: Mapping[str, pd.Series]) -> Evaluated:
        result = factor.eval(state, columns)
        if hasattr(result, "contrast") and hasattr(result, "levels"):
            return Evaluated(result.data, result.contrast, result.levels, True)
        return Evaluated(result)

    return evaluate


class ExtendedBSpline(BS):
    """patsy's B-spline basis, continued as a straight line beyond its boundary knots.

    patsy refuses such values, but new rows and imputations do reach them.
    """

    def memorize_chunk(self, x: Array, *args: object, **options: object) -> None:
        super().memorize_chunk(x, *args, **options)
        given = inspect.signature(super().memorize_chunk).bind(x, *args, **options).arguments
        low, high = given.get("lower_bound"), given.get("upper_bound")
        self._bounds = np.min(x) if low is None else low, np.max(x) if high is None else high

    def transform(self, x: Array, *args: object, **options: object) -> Array:
        x = np.asarray(x, float).ravel()
        low, high = self._bounds
        step = 1e-6 * (high - low)
        inside = np.clip(x, low, high)
        edges = [low, low + step, high - step, high]
        basis = super().transform(np.concatenate([edges, inside]), *args, **options)
        slopes = (basis[[1, 3]] - basis[[0, 2]]) / step
        return basis[4:] + (x - inside)[:, None] * slopes[(x > high).astype(int)]


class _Named:
    """A level that patsy would otherwise name by its repr, such as an interval of pd.cut."""

    def __init__(self, level: Hashable) -> None:
        self.level = level

    def __repr__(self) -> str:
        return str(self.level)

    def __eq__(self, other: object) -> bool:
        return self is other or self.level == other

    def __hash__(self) -> int:
        return hash(self.level)


@dataclass(frozen=True, eq=False)
class Prototype:
    """Shows patsy the shape of a factor that has been learnt already."""

    index: int
    label: str
    width: int
    levels: Sequence[Hashable] | None
    contrast: object
    origin = None

    def name(self) -> str:
        return self.label

    def memorize_passes_needed(self, state: object, environment: object) -> int:
        return 0

    def eval(self, state: object, data: object) -> object:
        if self.levels is None:
            return np.zeros((1, self.width))
        levels = [_Named(v) if isinstance(v, pd.Interval) else v for v in self.levels]
        return patsy.builtins.C([], self.contrast, levels)

    def check_contrast(self) -> None:
        patsy.contrasts.code_contrast_matrix(False, self.levels, self.contrast)
