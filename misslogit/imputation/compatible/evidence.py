"""What the outcomes say of a variable's candidates: their likelihood, and their score."""

import itertools
import math
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import special

from misslogit.arrays import Array
from misslogit.data.formula.design import Product
from misslogit.imputation.compatible.analysis_model import FAR, AnalysisModel
from misslogit.imputation.compatible.basis import standardised
from misslogit.imputation.compatible.state import State
from misslogit.numerics.kernels.imputers import (
    Candidates,
    Deviance,
    Linear,
    Tilted,
    along,
    bin_deviance,
    bin_odds,
    deviance_of,
    gather,
)
from misslogit.numerics.linear import column_scales

_BARRED = -1e3  # added to the signed linear predictor where a term is undefined


class Scores(NamedTuple):
    """The score of each candidate, as a sum of parts that are each a function times a vector."""

    functions: Array  # functions × bins × rows
    vectors: Array  # parts × rows
    function_of: Array  # each part
    column_of: Array  # each part, in the analysis model


class Evidence:
    """Of a block of rows. This class has none, and stands for a variable outside the formula."""

    def odds(self, shapes: Array, base: Array, slopes: Linear, tilt: Array) -> Array:
        return bin_odds(shapes, base, slopes, None)

    def deviance(
        self, shapes: Array, base: Array, slopes: Linear, tilt: Array, bins: Array, weights: Array
    ) -> Deviance:
        """With its last part in the tilt's own coefficients."""
        return bin_deviance(shapes, base, slopes, None, bins, weights)._replace(tilt=0 * tilt)

    def scores(self) -> Scores | None:
        return None


@dataclass(frozen=True, eq=False)
class Moves:
    """A moved column of the design changes by its multiplier times the change of an own column."""

    columns: Array  # those that are moved
    owners: Array  # the own column of each
    count: int  # of the own columns

    @cached_property
    def _free(self) -> Array:
        return self.owners == np.arange(self.count)[:, None]

    @cached_property
    def by_owner(self) -> Array:
        """The moved columns, in the order of the slopes' free coefs."""
        return self.columns[np.nonzero(self._free)[1]]

    def line(self, coefs: Array, x: Array, multipliers: Array) -> tuple[Linear, Linear]:
        """A linear predictor as it is now, and its slope in each own column."""
        coefs = coefs.astype(np.float32)
        return (
            Linear(coefs[None], np.ones((1, len(coefs)), bool), x),
            Linear(self._free * coefs[self.columns], self._free, multipliers),
        )


@dataclass(frozen=True, eq=False)
class RowEvidence(Evidence):
    """Of single rows. The first two have the sign of each row's outcome."""

    x: Array  # the columns of the score × rows
    multipliers: Array  # moved columns × rows
    moves: Moves
    candidates: Candidates

    def _tilted(self, tilt: Array) -> Tilted:
        return Tilted(self.candidates, *self.moves.line(tilt, self.x, self.multipliers))

    def odds(self, shapes: Array, base: Array, slopes: Linear, tilt: Array) -> Array:
        return bin_odds(shapes, base, slopes, self._tilted(tilt))

    def deviance(
        self, shapes: Array, base: Array, slopes: Linear, tilt: Array, bins: Array, weights: Array
    ) -> Deviance:
        found = bin_deviance(shapes, base, slopes, self._tilted(tilt), bins, weights)
        by_tilt = found.tilt[: len(tilt)]
        by_tilt[self.moves.by_owner] += found.tilt[len(tilt) :]
        return found._replace(tilt=by_tilt)

    def scores(self) -> Scores:
        given, p = self.candidates, len(self.x)
        residuals = given.chances(along(given.eta, moves := given.moves))[1]
        return Scores(
            np.concatenate([residuals[None], residuals * moves]),
            np.vstack([self.x, self.multipliers]),
            np.append(np.zeros(p, np.intp), 1 + self.moves.owners),
            np.append(np.arange(p), self.moves.columns),
        )


class TabledEvidence(Evidence):
    """Each candidate's log-likelihood and score, in full. Each array has the units last."""

    def __init__(self, logs: Array, scores: Array, real: Array) -> None:
        self._logs, self._scores, self._real = logs, scores, real

    def _logits(self, shapes: Array, base: Array, slopes: Array, tilt: Array) -> Array:
        return shapes @ slopes + base[:, None] + self._logs + np.tensordot(tilt, self._scores, 1)

    def odds(self, shapes: Array, base: Array, slopes: Linear, tilt: Array) -> Array:
        return special.softmax(self._logits(shapes, base, slopes.values, tilt), axis=0)

    def deviance(
        self, shapes: Array, base: Array, slopes: Linear, tilt: Array, bins: Array, weights: Array
    ) -> Deviance:
        logits = self._logits(shapes, base, values := slopes.values, tilt)
        top, real = logits.max(axis=0), self._real @ weights
        value, by_base, by_slope, chances = deviance_of(
            np.exp(logits - top), top, shapes, base, values, bins, weights
        )
        by_tilt = np.tensordot(self._scores, chances) - real
        return Deviance(value - tilt @ real, by_base, slopes.derivatives(by_slope), by_tilt)

    def scores(self) -> Scores:
        columns = np.arange(len(self._scores))
        return Scores(self._scores, np.ones_like(self._real), columns, columns)


def cluster_evidence(rows: RowEvidence, starts: Array, shares: Array) -> TabledEvidence:
    """Of whole clusters, whose rows come one cluster after another, and share their candidates.

    ``shares`` is how much each row counts, so that rows which say the same are not heard twice.
    """
    given, parts = rows.candidates, rows.scores()
    chances = given.chances(along(given.eta, given.moves))[0]
    logs = np.add.reduceat(np.log(chances) * shares, starts, axis=1)
    scores = np.zeros((len(rows.x), *logs.shape), np.float32)
    for vector, function, column in zip(*parts[1:], strict=True):
        own = parts.functions[function] * (vector * shares)
        scores[column] += np.add.reduceat(own, starts, axis=1)
    real = parts.vectors[: len(rows.x)] * (given.chances(given.eta[0])[1] * shares)
    return TabledEvidence(logs, scores, np.add.reduceat(real, starts, axis=1))


class OwnOutcome:
    """The outcome's two candidates. Its second factor is the analysis model itself."""

    is_tabulated = True

    def at(self, state: State, beta: Array, rows: Array, candidates: Array) -> TabledEvidence:
        signs, eta = (
            np.array([[-1], [1]], np.float32),
            state.model.linear(state.model.averaged(beta), state.x, rows),
        )
        chances, slopes = state.model.link.rough_chances(signs * eta)
        scores = state.x.take(rows, axis=1)[:, None] * (signs * slopes)
        real = np.where(state.y.take(rows) == 1, scores[:, 1], scores[:, 0])
        return TabledEvidence(np.log(chances), scores, real)


class OwnColumns:
    """How one variable moves the analysis model's columns, without a design for each candidate.

    Most terms are (columns of this variable alone) × (columns of the others), and their own part is
    tabulated by donor. The rest, such as a ratio or a derived variable, are computed in full.
    """

    def __init__(self, model: AnalysisModel, j: int, donors: Array) -> None:
        design = model.design
        self._model, self._j, self._donors = model, j, donors
        terms = model.terms_with[j]
        reached = [design.depends[list(f.variables), j].any() for f in design.factors]
        alone = [f.variables == (j,) for f in design.factors]
        whole = [any(reached[f] and not alone[f] for f in design.terms[t].factors) for t in terms]
        self._whole, self._needed = terms[whole], np.any(design.term_reach[terms], axis=0)
        self._parts: list[tuple[Product, Product]] = []
        moved, owners, count = [np.empty(0, np.intp)], [np.empty(0, np.intp)], 0
        for t in np.setdiff1d(terms, self._whole):
            start = design.slices[t].start
            for product in design.terms[t].products:
                mine, widths = np.array([alone[f] for f in product.factors]), design.widths(product)
                places = start + np.arange(math.prod(widths)).reshape(widths, order="F")
                width = math.prod(itertools.compress(widths, mine))
                places = places.transpose(np.argsort(~mine, kind="stable"))
                places = places.reshape((width, -1), order="F")  # own × others
                self._parts.append((product.part(mine), product.part(~mine)))
                moved.append(places.ravel())
                owners.append(count + np.repeat(np.arange(width), places.shape[1]))
                start, count = start + places.size, count + width
        table = np.empty((len(donors), len(design.variables)), order="F")
        table[:, j] = donors
        self._full, raw = model.columns_of(self._whole), self._own(table)
        self._moves = Moves(
            np.concatenate([*moved, self._full]),
            np.concatenate([*owners, count + np.arange(len(self._full))]),
            count + len(self._full) + (not self.is_tabulated),
        )
        factorised = np.concatenate(moved)
        # Without interactions, the own columns are those of the analysis model.
        self._is_additive = not any(others.factors for _, others in self._parts)
        if self._is_additive:
            self._centres, self._scales = model.centres[factorised], model.scales[factorised]
        else:
            self._centres, scales = column_scales(raw.T)
            self._scales = np.where(scales > 0, scales, 1.0)
            self._units = model.scales[factorised] / self._scales[np.concatenate(owners)]
        self._by_donor = standardised(raw, self._centres, self._scales, np.inf)

    @property
    def is_tabulated(self) -> bool:
        return not len(self._whole)

    def _own(self, table: Array) -> Array:
        """own columns × rows, of the terms that factorise."""
        design, known = self._model.design, dict[int, Array]()
        parts = (design.product_columns(own, table, known).T for own, _ in self._parts)
        return np.vstack([np.empty((0, len(table))), *parts])

    def _present(self, state: State, rows: Array) -> tuple[Array, Array]:
        """The own columns as they are now, and the multipliers."""
        columns = self._moves.columns if self._is_additive else self._full
        now = gather(state.x, columns, rows)
        if self._is_additive:
            return now, np.ones_like(now)
        design, table = self._model.design, state.table(rows, self._needed)
        known, found = dict[int, Array](), []
        for own, others in self._parts:
            width = math.prod(design.widths(own))
            found += [design.product_columns(others, table, known).T] * width
        multipliers = standardised(np.vstack(found), 0 * self._units, self._units, FAR)
        tabulated = standardised(self._own(table), self._centres, self._scales, np.inf)
        return np.vstack([tabulated, now]), np.vstack([multipliers, np.ones_like(now)])

    def _in_full(self, table: Array, mask: Array, values: Array) -> Array:
        """The other terms' columns × bins × rows, and then a mark where any is undefined."""
        design, j = self._model.design, self._j
        tiled = np.asfortranarray(np.tile(table, (len(values), 1)))
        tiled[:, j] = values.ravel()
        if design.derived:
            # Where j is observed, so is what it gives; the fit asks what else that could have been.
            lacking = mask[:, : table.shape[1]] | (design.depends[:, j] & ~mask[:, j, None])
            design.derive(tiled, np.tile(lacking, (len(values), 1)), j)
        x = design.matrix(tiled, self._whole).T
        undefined = ~np.isfinite(x).all(axis=0)
        return np.vstack([self._model.standardised(x, self._full), undefined]).reshape(
            -1, *values.shape
        )

    def at(self, state: State, beta: Array, rows: Array, candidates: Array) -> RowEvidence:
        """``candidates`` is bins × sets of donors, as ``Candidates`` takes them."""
        model, sign, every = self._model, state.sign.take(rows), np.arange(len(state.x))
        own = self._by_donor.take(candidates, axis=1)
        now, multipliers = self._present(state, rows)
        if not self.is_tabulated:
            sets = np.arange(len(rows)) % candidates.shape[1]
            table, values = state.table(rows, self._needed), self._donors[candidates[:, sets]]
            own = np.concatenate([own[:, :, sets], self._in_full(table, state.mask[rows], values)])
            now = np.vstack([now, 0 * sign])
        x = gather(state.x, every, rows)
        x *= sign
        multipliers *= sign
        eta = np.vstack([part.values for part in self._moves.line(beta, x, multipliers)])
        for offset in (model.offset, state.others):
            if offset is not None:
                eta[0] += sign * offset.take(rows)
        if not self.is_tabulated:
            eta[-1] = _BARRED
        if state.scored is not state.x:
            x = gather(state.scored, every, rows) * sign
        link = None if model.link.is_compiled else model.link.rough_chances
        return RowEvidence(x, multipliers, self._moves, Candidates(own, now, eta, link))
