"""A design that needs neither the training values nor Python's ``eval``."""

from collections.abc import Callable
from functools import cached_property
from typing import cast

import numpy as np
from numpy.typing import ArrayLike

from misslogit.arrays import Array
from misslogit.data.formula.design import Design
from misslogit.data.formula.factors import IDENTITY, Evaluator
from misslogit.data.formula.patsy_internals import Evaluated
from misslogit.prediction.expressions import Compiled, Piecewise, compiled
from misslogit.storage.records import CallerObject, record


@record("frozen_design", kw_only=True)
class FrozenDesign(Design):
    """It has no scope and no training values, but what would be computed from them."""

    pieces: tuple[Piecewise, ...]  # its code calls them _t0, _t1 and so on
    functions: tuple[CallerObject, ...]
    defined_within: Array
    extent: Array
    seen_cells: tuple[tuple[str, list[int], Array], ...]

    def compile(self, code: str) -> Compiled:
        own = {each.name: cast(Callable[..., object], each.value) for each in self.functions}
        return compiled(code, self.pieces, own)

    def _new_evaluator(self, name: str, code: str, variables: tuple[int, ...]) -> Evaluator:
        function = self.compile(code)
        own = [self.variables[j] for j in variables]
        return Evaluator(
            name, own, lambda: lambda columns: Evaluated(cast(ArrayLike, function(columns)))
        )

    def evaluator_of(self, name: str, code: str, variables: tuple[int, ...]) -> Evaluator:
        """For a part of a factor's code."""
        return self._new_evaluator(name, code, variables)

    @cached_property
    def limits(self) -> Array:
        coded = [j for factor in self.factors if factor.code != IDENTITY for j in factor.variables]
        bounded = np.isin(np.arange(len(self.variables)), coded)
        return np.where(bounded, self.defined_within, [[-np.inf], [np.inf]])

    @cached_property
    def ranges(self) -> Array:
        return self.extent

    @cached_property
    def cells(self) -> list[tuple[str, list[int], set[tuple[float, ...]]]]:
        return [(term, factors, set(map(tuple, seen))) for term, factors, seen in self.seen_cells]
