"""Predicting for incomplete new rows after compatible imputation.

A new row has no outcome, so it needs the first factor alone. That is fitted to each chain's
completed rows, the first time that a new row lacks the variable. A Gibbs sampler then starts from
a Gaussian draw, and takes each bin at its mean. All rows share the same random numbers, so a
prediction does not depend on the other rows.
"""

from collections.abc import Iterable, Sequence
from functools import cached_property
from typing import ClassVar

import numpy as np
from scipy import special

from misslogit.arrays import Array
from misslogit.data.encoding import Encoder, LinearFill, level_counts
from misslogit.imputation.chain import Chain
from misslogit.imputation.chained.new_rows import (
    BURN_IN,
    Completions,
    chain_batches,
    copied_rows,
    even_uniforms,
    several_gaps,
    stems_and_branches,
)
from misslogit.imputation.compatible.bins import Bins, bin_count
from misslogit.imputation.compatible.features import FREE, Basis, Features
from misslogit.imputation.compatible.odds_ratio import OddsRatioModel, Tuning
from misslogit.imputation.compatible.state import State
from misslogit.imputation.plan import Plan
from misslogit.numerics.kernels.imputers import BinnedRows
from misslogit.numerics.linear import some_rows
from misslogit.runtime.blocks import Blocks
from misslogit.runtime.tasks import checkpoint
from misslogit.storage.records import record

_FITTED_ROWS = 50_000
_CELLS = 400_000


@record("binned_law")
class BinnedLaw:
    model: OddsRatioModel
    columns: Array
    values: Array  # of the bins
    thetas: Array  # one for each chain


@record("compatible_row_sampler")
class CompatibleRowSampler:
    outcomes: ClassVar[int] = 1

    plan: Plan
    seed: int
    chains: int
    basis: Basis
    linear: LinearFill
    laws: dict[int, BinnedLaw]

    def guess(self, values: Array, normals: Array | None = None) -> Array:
        """The rows with a linear guess at each missing value, where its terms are defined."""
        limits = np.transpose([step.range for step in self.plan.steps])
        filled = np.where(
            np.isnan(values), np.clip(self.linear.fill(values, normals), *limits), values
        )
        self.basis.design.derive(filled, np.isnan(values))
        return filled

    def _swept(self, chains: slice, missing: Array, completed: Array, uniforms: Array) -> Array:
        """Some chains' rows with their gaps drawn again, as chains × copies × rows, by variables.

        ``uniforms`` is chains × sweeps × copies × variables.
        """
        design, counts, laws = self.basis.design, missing.sum(axis=0), self.laws
        mask = np.tile(missing, (uniforms.shape[2], 1))
        state = State(self.basis, list(completed.reshape(-1, *mask.shape)), mask, np.ones(1))
        drawn = (j for j in self.plan.order if counts[j] and not design.is_derived[j])
        gaps = {j: np.flatnonzero(mask[:, j]) for j in drawn}
        for sweep in uniforms.swapaxes(0, 1):
            for j, rows in gaps.items():
                checkpoint()
                law, own = laws[j], sweep[:, :, j].repeat(counts[j], axis=1)
                bins = law.model.draw(law.thetas[chains], state.predictors(law.columns, rows), own)
                state.set(j, rows, law.values[bins])
        return state.values.reshape(len(counts), -1).T

    def completions(self, values: Array, draws: int, sharing: int) -> Completions:
        (n, count), m, missing = values.shape, self.chains, np.isnan(values)
        several = bool(several_gaps(missing, self.basis.design).any())
        stems, branches = stems_and_branches(draws, sharing, several)
        # Another seed, or the start and the last sweep could be given the same uniforms.
        first = even_uniforms(self.seed + 1, m, 1, stems, len(self.linear.mean))
        normals = special.ndtri(first[:, 0])
        early = even_uniforms(self.seed, m, BURN_IN, stems, count)
        kept = even_uniforms(self.seed, m, 1, stems * branches, count)
        for chains in chain_batches(m, n * stems * branches * max(count, 24)):
            size = chains.stop - chains.start
            own = normals[chains].repeat(n, axis=1).reshape(size * stems * n, -1)
            completed = self.guess(np.tile(values, (size * stems, 1)), own)
            if several:
                completed = self._swept(chains, missing, completed, early[chains])
            completed = completed[copied_rows(size * stems, n, branches)]
            completed = self._swept(chains, missing, completed, kept[chains])
            yield chains, self.plan.shifted(completed, np.tile(missing, (len(completed) // n, 1)))


class CompatibleRowLearner:
    """Fits the laws of a sampler as they are needed, and keeps them."""

    def __init__(self, plan: Plan, chains: Sequence[Chain], values: Array, weights: Array) -> None:
        self._plan, self._chains, self._values, self._weights = plan, chains, values, weights
        self._laws: dict[int, BinnedLaw] = {}

    def _unshifted(self, chain: Chain) -> Array:
        return self._plan.shifted(chain.complete(self._values), np.isnan(self._values), -1)

    @cached_property
    def _features(self) -> Features:
        completed, mask = self._unshifted(self._chains[0]), np.isnan(self._values)
        return Features(self._plan.augmentation, completed, mask)

    @cached_property
    def _linear(self) -> LinearFill:
        completed, variables = (
            self._unshifted(self._chains[0]),
            self._features.design.variables,
        )
        return LinearFill.learn(Encoder.learn(level_counts(variables), completed), completed)

    def _fit_laws(self, variables: list[int]) -> None:
        """Each has its own random stream, so it does not matter which are asked for, or when."""
        features, chains, n = self._features, self._chains, len(self._values)
        rows = np.arange(n)[some_rows(n, _FITTED_ROWS)]
        everyone = np.arange(len(rows))
        mask, size = np.isnan(self._values[rows]), int(np.clip(_CELLS // (30 * len(rows)), 1, 10))
        found: dict[int, tuple[Bins, Array, Tuning, list[Array]]] = {}
        for start in range(0, len(chains), size):
            batch = [self._unshifted(chain)[rows] for chain in chains[start : start + size]]
            state = State(features.basis, batch, mask, np.zeros(1))
            weights = np.random.default_rng([chains[start].seed, 0]).standard_exponential(
                (len(batch), len(rows))
            )
            weights = (weights * self._weights[rows]).astype(np.float32)
            for j in variables:
                step, drawn = self._plan.steps[j], state.values[j]
                # A category's law learns any shift from the rows that were shifted.
                state.tilt = mask[:, j].astype(np.float32)
                if j not in found:
                    count = bin_count(len(rows), features.unexplained(j))
                    bins = Bins.learn(drawn[0], features.design.variables[j], count)
                    model, columns = features.model(j, bins, FREE * (step.level_shifts is not None))
                    psi, labels = state.predictors(columns, everyone)[:1], bins.of(drawn[:1])
                    first = Blocks.of(BinnedRows(psi, labels, None))
                    tuning = model.tune(first, first, *model.first_guess(np.bincount(labels[0])))
                    found[j] = bins, columns, tuning, []
                bins, columns, tuning, thetas = found[j]
                rng = np.random.default_rng([chains[start].seed, j + 1])
                psi = state.predictors(columns, everyone)
                own = Blocks.of(BinnedRows(psi, bins.of(drawn), None, None, weights))
                thetas.append(tuning.draw(own, len(batch), rng))
        for j, (bins, columns, tuning, thetas) in found.items():
            values = np.clip(bins.centres, *self._plan.steps[j].range)
            self._laws[j] = BinnedLaw(tuning.model, columns, values, np.vstack(thetas))

    def sampler(self, variables: Iterable[int]) -> CompatibleRowSampler:
        """For rows that may lack these variables."""
        if unfitted := [j for j in variables if j not in self._laws]:
            self._fit_laws(unfitted)
        seed, basis = self._chains[0].seed, self._features.basis
        return CompatibleRowSampler(
            self._plan, seed, len(self._chains), basis, self._linear, self._laws
        )
