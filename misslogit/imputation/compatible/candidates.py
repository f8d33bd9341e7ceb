"""What the analysis model says of a variable's candidates: their log-likelihood and their score."""

import itertools
import math
from typing import NamedTuple

import numpy as np

from misslogit.arrays import Array
from misslogit.data.formula.design import Product
from misslogit.imputation.compatible.analysis_model import FAR, AnalysisModel
from misslogit.imputation.compatible.basis import standardised
from misslogit.imputation.compatible.covariate_model import Scores
from misslogit.imputation.compatible.predictors import State
from misslogit.numerics.kernels.imputers import gather, in_turn
from misslogit.numerics.linear import column_scales

_UNDEFINED = -1e3  # the log-likelihood of a candidate at which a term is undefined


class Offer(NamedTuple):
    """The candidates of some rows. An observed row's own bin holds its real value instead."""

    rows: Array
    donors: Array  # bins × sets. The i-th row has the set i modulo their number
    bins: Array | None
    with_scores: bool


def outcome_likelihood(state: State, offer: Offer) -> tuple[Array, Scores | None]:
    """Of the outcome's own two candidates."""
    eta, y = state.eta.take(offer.rows).astype(float), np.array([[0.0], [1.0]])
    logs, residuals, _ = np.array(state.model.family.derivatives(eta, y), np.float32)
    if not offer.with_scores:
        return logs, None
    columns = np.arange(len(state.x))
    return logs, Scores(residuals[None], gather(state.x, columns, offer.rows), 0 * columns, columns)


class Likelihood:
    """How one variable moves the analysis model's columns, without a design for each candidate.

    Most terms are (columns of this variable alone) × (columns of the others). The first are its
    *own columns*, which are tabulated by donor, and the second are *multipliers*. The rest, such as
    a ratio or a derived variable, are own columns that are computed for each row and candidate.
    """

    def __init__(self, model: AnalysisModel, j: int, donors: Array) -> None:
        design, terms = model.design, model.terms_with[j]
        self._model, self._j, self._donors = model, j, donors
        reached = [design.depends[list(f.variables), j].any() for f in design.factors]
        alone = [f.variables == (j,) for f in design.factors]
        whole = [any(reached[f] and not alone[f] for f in design.terms[t].factors) for t in terms]
        self._whole, self._needed = terms[whole], np.any(design.term_reach[terms], axis=0)
        self._parts: list[tuple[Product, Product]] = []
        moved: list[Array] = []  # for each own column, the columns of the design that it moves
        for t in np.setdiff1d(terms, self._whole):
            start = design.slices[t].start
            for product in design.terms[t].products:
                mine, widths = np.array([alone[f] for f in product.factors]), design.widths(product)
                places = start + np.arange(math.prod(widths)).reshape(widths, order="F")
                places = places.transpose(np.argsort(~mine, kind="stable"))
                width = math.prod(itertools.compress(widths, mine))
                moved += list(places.reshape((width, -1), order="F"))
                self._parts.append((product.part(mine), product.part(~mine)))
                start += places.size
        table = np.empty((len(donors), len(design.variables)), order="F")
        table[:, j] = donors
        self._full, raw = model.columns_of(self._whole), self._own(table)
        moved += list(self._full[:, None])
        self._moved = np.concatenate(moved)
        self._owners = np.repeat(np.arange(len(moved)), [len(columns) for columns in moved])
        self._marks = np.float32(self._owners == np.arange(len(moved))[:, None])
        tabulated = self._owners < len(raw)
        # Without interactions, the own columns are those of the analysis model.
        self._is_additive = not any(others.factors for _, others in self._parts)
        if self._is_additive:
            self._centres = model.centres[self._moved[tabulated]]
            self._scales = model.scales[self._moved[tabulated]]
        else:
            self._centres, scales = column_scales(raw.T)
            self._scales = np.where(scales > 0, scales, 1.0)
        self._units = model.scales[self._moved[tabulated]], self._scales[self._owners[tabulated]]
        self._by_donor = standardised(raw, self._centres, self._scales, np.inf)

    def _own(self, table: Array) -> Array:
        """own columns × rows, of the terms that factorise."""
        design, known = self._model.design, dict[int, Array]()
        parts = (design.product_columns(own, table, known).T for own, _ in self._parts)
        return np.vstack([np.empty((0, len(table))), *parts])

    def _present(self, state: State, rows: Array) -> tuple[Array, Array]:
        """The own columns as they are now, and the multiplier of each moved column."""
        now = gather(state.x, self._moved if self._is_additive else self._full, rows)
        if self._is_additive:
            return now, np.ones_like(now)
        design, table = self._model.design, state.table(rows, self._needed)
        known, columns, units = dict[int, Array](), [], np.divide(*self._units)
        for own, others in self._parts:
            columns += [design.product_columns(others, table, known).T] * math.prod(
                design.widths(own)
            )
        multipliers = standardised(np.vstack(columns), 0 * units, units, FAR)
        tabulated = standardised(self._own(table), self._centres, self._scales, np.inf)
        return np.vstack([tabulated, now]), np.vstack([multipliers, np.ones_like(now)])

    def _in_full(self, state: State, offer: Offer) -> tuple[Array, Array]:
        """The other terms' columns × bins × rows, and marks where any of them is undefined."""
        design, j, count = self._model.design, self._j, len(offer.donors)
        table = np.asfortranarray(np.tile(state.table(offer.rows, self._needed), (count, 1)))
        shape = count, len(offer.rows)
        table[:, j] = in_turn(self._donors[offer.donors], shape[1]).ravel()
        if design.derived:
            # Where j is observed, so is what it gives; the fit asks what else that could have been.
            mask = state.mask[offer.rows, : table.shape[1]]
            lacking = mask | (design.depends[:, j] & ~mask[:, j, None])
            design.derive(table, np.tile(lacking, (count, 1)), j)
        x = design.matrix(table, self._whole).T
        undefined = np.reshape(~np.isfinite(x).all(axis=0), shape)
        return self._model.standardised(x, self._full).reshape(-1, *shape), undefined

    def __call__(self, state: State, offer: Offer) -> tuple[Array, Scores | None]:
        """The log-likelihood, as bins × rows, and the scores if they are asked for."""
        rows, family = offer.rows, self._model.family
        own, (now, multipliers) = (
            self._by_donor.take(offer.donors, axis=1),
            self._present(state, rows),
        )
        if len(self._whole):
            in_full, undefined = self._in_full(state, offer)
            own = np.concatenate([in_turn(own, len(rows)), in_full])
        slopes = np.einsum("am,mn->an", self._marks * state.beta[self._moved], multipliers)
        level, y = state.eta.take(rows) - np.einsum("an,an->n", now, slopes), state.y.take(rows)
        logs = family.candidate_logs(own, slopes, level, y)
        if len(self._whole):
            logs[undefined] = _UNDEFINED
        real = (
            None
            if offer.bins is None
            else offer.bins.astype(np.intp) * len(rows) + np.arange(len(rows))
        )
        if real is not None:
            logs.reshape(-1)[real] = family.candidate_logs(now[:, None], slopes, level, y)[0]
        if not offer.with_scores:
            return logs, None
        # A candidate's score is its residual times the present columns plus their moves.
        functions = np.empty((1 + len(own), *logs.shape), np.float32)
        functions[0] = family.candidate_scores(own, slopes, level, y)
        np.subtract(in_turn(own, len(rows)), now[:, None], out=functions[1:])
        functions[1:] *= functions[0]
        if real is not None:
            flat = functions.reshape(len(functions), -1)
            flat[0, real], flat[1:, real] = (
                family.candidate_scores(now[:, None], slopes, level, y)[0],
                0,
            )
        columns = np.arange(len(state.x))
        return logs, Scores(
            functions,
            np.vstack([gather(state.scored, columns, rows), multipliers]),
            np.append(0 * columns, 1 + self._owners),
            np.append(columns, self._moved),
        )
