"""How one variable moves the analysis model's linear predictor."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from misslogit.arrays import Array
from misslogit.data.formula.design import Product
from misslogit.imputation.compatible.analysis_model import OutcomeModel, Regression
from misslogit.imputation.compatible.bins import Bins
from misslogit.imputation.compatible.state import State


@dataclass(frozen=True, eq=False)
class _Split:
    """A product of factors as (columns of one variable alone) × (columns of the others)."""

    others: Product
    columns: Array  # own × others: where each product stands in the design


class Reach:
    """How one variable moves the linear predictor, without building a design for each candidate.

    Most terms factorise, and their own part is tabulated by donor. The others, such as a ratio
    of two variables or a derived one, are evaluated in full.
    """

    def __init__(self, outcome: OutcomeModel, j: int, bins: Bins) -> None:
        design = outcome.design
        self.outcome, self.j, self.bins = outcome, j, bins
        self.terms = np.flatnonzero(design.term_reach[:, j])
        reached = [design.depends[list(f.variables), j].any() for f in design.factors]
        alone = [f.variables == (j,) for f in design.factors]
        whole = [
            any(reached[f] and not alone[f] for f in design.terms[t].factors) for t in self.terms
        ]
        self.whole, self.splits = self.terms[whole], list[_Split]()
        donors, tables = np.empty((len(bins.donors), len(design.variables)), order="F"), []
        donors[:, j] = bins.donors
        for t in np.setdiff1d(self.terms, self.whole):
            start = design.slices[t].start
            for product in design.terms[t].products:
                mine = np.array([alone[f] for f in product.factors])
                widths = design.widths(product)
                places = start + np.arange(math.prod(widths)).reshape(widths, order="F")
                tables.append(design.product_columns(product.part(mine), donors))
                places = places.transpose(np.argsort(~mine, kind="stable"))
                self.splits.append(
                    _Split(
                        product.part(~mine), places.reshape((tables[-1].shape[1], -1), order="F")
                    )
                )
                start += places.size
        table = np.nan_to_num(np.hstack([np.empty((len(donors), 0)), *tables]))
        # Centred and scaled, so that single precision will do whatever the units.
        self.centres, self.scales = table.mean(axis=0), np.maximum(table.std(axis=0), 1e-300)
        self.by_donor = ((table - self.centres) / self.scales).astype(np.float32)
        self.by_bin = np.column_stack([bins.means(self.by_donor), np.ones(len(bins))]).astype(
            np.float32
        )
        self.columns = np.flatnonzero(design.term_reach[design.term_of, j])
        self.needed = np.setdiff1d(np.flatnonzero(design.term_reach[self.terms].any(axis=0)), [j])

    def at(self, state: State, regression: Regression, rows: Array) -> "Candidates":
        """Some rows' linear predictors, as functions of this variable."""
        outcome, design, shape = self.outcome, self.outcome.design, (state.chains, len(rows))
        raw = regression.beta[:, : len(outcome.scales)] * outcome.scales
        table, first = state.table(rows, self.needed), 0
        signed = np.empty((state.chains, self.by_bin.shape[1], len(rows)), np.float32)
        # In double precision, since the two centres may be far larger than what they leave.
        base = -(raw[:, self.columns] @ outcome.centres[self.columns])[:, None]
        for split in self.splits:
            moves, own = raw[:, split.columns], slice(first, first + len(split.columns))
            if split.others.factors:
                others = design.product_columns(split.others, table)
                if not np.isfinite(others).all():
                    others = np.nan_to_num(others, posinf=0.0, neginf=0.0)
                moves = np.einsum("cwo,cno->cwn", moves, others.reshape(*shape, -1))
            base = base + np.einsum("w,cwn->cn", self.centres[own], moves)
            signed[:, own], first = moves * self.scales[own, None], own.stop
        signed[:, -1] = regression.linear(rows, self.columns) + base
        signed *= outcome.sign[rows]
        whole = partial(self._in_full, table, state.mask, rows, raw) if len(self.whole) else None
        return Candidates(self, signed, whole)

    def _in_full(self, table: Array, mask: Array, rows: Array, raw: Array, values: Array) -> Array:
        """The part of the signed linear predictor from the terms that do not factorise."""
        design, (chains, count, n) = self.outcome.design, values.shape
        tiled = np.empty((table.shape[1], chains, count, n))
        tiled[self.j] = values
        for k in self.needed:
            tiled[k] = table[:, k].reshape(chains, 1, n)
        flat = tiled.reshape(len(tiled), -1).T
        if design.derived:
            # Where j is observed, so is what it gives; the fit asks what else that could have been.
            lacking = mask[rows] | (design.depends[:, self.j] & ~mask[rows, self.j, None])
            design.derive(flat, np.tile(lacking, (chains * count, 1)), self.j)
        x = design.matrix(flat, self.whole).T.reshape(-1, chains, count * n).swapaxes(0, 1)
        with np.errstate(invalid="ignore", over="ignore"):
            moved = np.einsum("cp,cpn->cn", raw[:, np.isin(design.term_of, self.whole)], x)
        return moved.reshape(values.shape) * self.outcome.sign[rows]


@dataclass(frozen=True, eq=False)
class Candidates:
    """Some rows' outcomes, at chains × candidates × rows of donors, or given None at the bins."""

    reach: Reach
    signed: Array  # chains × (the variable's own columns, and ones) × rows: their coefficients
    whole: Callable[[Array], Array] | None

    def predictors(self, donors: Array | None) -> Array:
        """The sign is turned for a non-event. Where a term is undefined, it is far below zero."""
        reach, signed, bins = self.reach, self.signed, self.reach.bins
        if donors is None:
            z = reach.by_bin @ signed
        else:
            z = np.repeat(signed[:, -1:], donors.shape[1], axis=1)
            for k, column in enumerate(reach.by_donor.T):
                z += column.take(donors) * signed[:, k, None]
        if self.whole is None:
            return z
        values = bins.centres[:, None] if donors is None else bins.donors.take(donors)
        with np.errstate(over="ignore"):
            z += self.whole(np.broadcast_to(values, z.shape))
        return z if (defined := np.isfinite(z)).all() else np.where(defined, z, np.float32(-1e3))

    def chances(self, donors: Array | None) -> Array:
        link = self.reach.outcome.link
        if donors is None and self.whole is None:
            return link.product_likelihoods(self.reach.by_bin, self.signed)
        return link.likelihoods(self.predictors(donors))
