"""The records that a predictor's file may hold, and the limits on what sets their cost.

A record with donors or training rows is not listed, so it can be neither read nor written.
"""

import math
from functools import partial

import numpy as np

from misslogit.arrays import Array
from misslogit.data.encoding import Encoder
from misslogit.data.formula.design import Design
from misslogit.data.options import MAX_CHAINS
from misslogit.data.reading.variables import MAX_COLUMNS
from misslogit.imputation.chained.forest import ForestLaw
from misslogit.imputation.chained.new_rows import RowSampler
from misslogit.joint.space import Space
from misslogit.prediction.expressions import MAX_CHARACTERS, Piecewise
from misslogit.prediction.flexible import FlexibleColumns
from misslogit.prediction.forecasts import Forecast, Mixture, Shrunk
from misslogit.prediction.frozen import FrozenDesign
from misslogit.prediction.imputed import Imputed
from misslogit.storage.guarded import Checks

_MAX_WIDTH = 10 * MAX_COLUMNS  # of encoded variables
_MAX_MODELS = 100
_MAX_DEGREE = 30
_MAX_WORK = 1_000_000  # steps of checking, which take about a second


def _require(holds: object, what: str) -> None:
    if not holds:
        raise ValueError(f"{what} is not within the limits")


class _Budget:
    """For a whole file, since records can share what is costly to check."""

    def __init__(self) -> None:
        self.left, self.compiled = _MAX_WORK, set[tuple[object, ...]]()

    def spend(self, work: int) -> None:
        self.left -= work
        _require(self.left >= 0, "the size of the whole model")


def _design(budget: _Budget, design: FrozenDesign) -> None:
    _require(
        design.scope is None and not design.training.size and design.counts is None, "a design"
    )
    parts = design.variables, design.factors, design.terms, design.derived, design.offsets
    _require(max(map(len, parts)) <= 2 * MAX_COLUMNS, "the number of variables or terms")
    for factor in design.factors:
        _require(type(factor.width) is int and 0 <= factor.width <= MAX_COLUMNS, "a term's width")
    budget.spend(sum(map(len, parts)) + sum(len(term.products) for term in design.terms))
    products = [product for term in design.terms for product in term.products]
    _require(all(len(product.factors) <= 32 for product in products), "an interaction")
    budget.spend(sum(len(product.factors) for product in products))
    widths = [math.prod(max(w, 1) for w in design.widths(product)) for product in products]
    columns = sum(len(term.columns) for term in design.terms)
    _require(max(sum(widths), columns) <= 2 * MAX_COLUMNS, "the number of columns")
    known = len(design.pieces), *(each.name for each in design.functions)
    for code in {*(f.code for f in design.factors), *(rule.code for rule in design.derived)}:
        if (code, known) in budget.compiled:
            continue
        budget.compiled.add((code, known))
        budget.spend(5 * min(len(code), MAX_CHARACTERS) + sum(map(len, [design.pieces, known])))
        try:
            design.compile(code)
        except ValueError as error:
            raise ValueError(f"in one of its terms, {error}") from None


def _piecewise(pieces: Piecewise) -> None:
    powers, _, width = pieces.coefs.shape
    _require(powers <= _MAX_DEGREE + 1 and width <= MAX_COLUMNS, "a spline")


def _encoder(encoder: Encoder) -> None:
    _require(encoder.n_levels.size <= _MAX_WIDTH, "the number of variables")
    levels = encoder.n_levels.astype(float)
    _require(np.all(levels >= 0) and np.sum(levels + 1) <= _MAX_WIDTH, "the number of levels")


def _space(space: Space) -> None:
    _require(sum(map(len, space.level_values)) + len(space.continuous) <= _MAX_WIDTH, "a model")


def _forest(budget: _Budget, law: ForestLaw) -> None:
    """Every path must lead down to a leaf."""
    _require(law.children.shape[1:] == (2,) and len(law.children) <= _MAX_WIDTH, "a tree")
    budget.spend(len(law.children) // 20)
    steps = law.children - np.arange(len(law.children))[:, None]
    ends = np.all(steps > 0, axis=1) | np.all(steps == 0, axis=1)
    _require(ends.all(), "a tree")


def _imputed(forecast: Imputed) -> None:
    count, sampler = len(forecast.params), forecast.sampler
    _require(0 < count <= MAX_CHAINS, "the number of imputations")
    if sampler is not None:
        own = len(sampler.laws) if isinstance(sampler, RowSampler) else sampler.chains
        _require(own == count, "the number of imputations")


def _terms(design: Design, terms: Array, masked: Array) -> None:
    once = len(design.terms) >= terms.size == len(np.unique(terms)) and np.all(terms >= 0)
    _require(once and masked.size <= len(design.variables), "an imputation model")


def _flexible(columns: FlexibleColumns) -> None:
    widths = columns.waves, columns.waves * len(columns.ranks), columns.flagged.size
    _require(columns.waves > 0 and max(*widths, columns.lacking.size) <= _MAX_WIDTH, "a model")


def _models(forecast: Forecast) -> int:
    if isinstance(forecast, Mixture):
        return 1 + sum(map(_models, forecast.parts))
    return 1 + _models(forecast.base) if isinstance(forecast, Shrunk) else 1


_PLAIN = (
    "binned_law boosted_trees flexible_forecast departure_columns departures derivation factor "
    "feature_table guess joint_forecast joint_parameters linear_fill linear_forecast logistic_law "
    "normal_law cluster_effects censored_fill box_cox_scale normal_scores_scale odds_ratio_model "
    "pattern_forecast plan predictor product row_reader row_sampler compatible_row_sampler step "
    "tabled_law term variable"
)


def new_checks() -> Checks:
    budget = _Budget()
    return {
        **dict.fromkeys(_PLAIN.split(), lambda built: None),
        **dict.fromkeys(
            ["mixture_forecast", "shrunk_forecast"],
            lambda built: _require(_models(built) <= _MAX_MODELS, "the number of models"),
        ),
        "augmentation": lambda built: _terms(built.design, built.derived, built.masked),
        "encoder": _encoder,
        "feature_basis": lambda built: _terms(built.design, built.terms, built.masked),
        "flexible_columns": _flexible,
        "forest_law": partial(_forest, budget),
        "frozen_design": partial(_design, budget),
        "imputed_forecast": _imputed,
        "joint_space": _space,
        "piecewise": _piecewise,
    }
