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
from misslogit.imputation.compatible.accelerated import screened, source_of
from misslogit.imputation.compatible.basis import Basis, Completed
from misslogit.imputation.compatible.bins import Bins, bin_count
from misslogit.imputation.compatible.covariate_model import CovariateModel, Rows
from misslogit.imputation.compatible.posterior import Posterior
from misslogit.imputation.compatible.predictors import Predictors
from misslogit.imputation.plan import Plan
from misslogit.numerics.kernels.imputers import draw_bins
from misslogit.numerics.linear import some_rows
from misslogit.runtime.blocks import Blocks
from misslogit.runtime.tasks import checkpoint
from misslogit.storage.records import record

_FITTED_ROWS = 50_000


@record("binned_law")
class BinnedLaw:
    """A covariate model without an outcome, and its parameters in each chain."""

    shapes: Array
    used: Array  # d × columns: marks the slopes that are among the parameters
    columns: Array  # the predictors
    values: Array  # of the bins
    thetas: Array

    @cached_property
    def _gammas(self) -> Array:
        gammas = np.zeros((len(self.thetas), *self.used.shape))
        gammas[:, self.used] = self.thetas[:, len(self.shapes) :]
        return gammas

    def draw(self, chains: slice, predictors: Array, uniforms: Array) -> Array:
        """It is in double precision, since how BLAS rounds depends on the other rows."""
        by_chain = predictors.reshape(len(predictors), *uniforms.shape).swapaxes(0, 1)
        slopes, base = self._gammas[chains] @ by_chain, self.thetas[chains, : len(self.shapes)]
        return self.values[draw_bins(self.shapes, base, slopes, uniforms)].ravel()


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
        """Some chains' rows, imputed again, as chains × copies × rows by variables.

        ``uniforms`` is chains × sweeps × copies × variables.
        """
        design, counts, laws = self.basis.design, missing.sum(axis=0), self.laws
        mask = np.tile(missing, (len(completed) // len(missing), 1))
        state = Completed(self.basis, np.asfortranarray(completed), mask)
        state.predictors[self.basis.marker] = 1
        drawn = (j for j in self.plan.order if counts[j] and not design.is_derived[j])
        gaps = {j: np.flatnonzero(mask[:, j]) for j in drawn}
        for sweep in uniforms.swapaxes(0, 1):
            for j, rows in gaps.items():
                checkpoint()
                predictors = state.predictors.take(rows, axis=1)[laws[j].columns]
                own = sweep[:, :, j].repeat(counts[j], axis=1)
                state.set(j, rows, laws[j].draw(chains, predictors, own))
        return state.values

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
    """Fits the models of a sampler as they are needed, and keeps them."""

    def __init__(self, plan: Plan, chains: Sequence[Chain], values: Array, weights: Array) -> None:
        self._plan, self._chains, self._values, self._weights = plan, chains, values, weights
        self._laws: dict[int, BinnedLaw] = {}

    def _unshifted(self, chain: Chain) -> Array:
        return self._plan.shifted(chain.complete(self._values), np.isnan(self._values), -1)

    @cached_property
    def _layout(self) -> Predictors:
        completed, mask = self._unshifted(self._chains[0]), np.isnan(self._values)
        return Predictors(Basis.learn(self._plan.augmentation, completed, ~mask), completed, mask)

    @cached_property
    def _linear(self) -> LinearFill:
        completed, variables = (
            self._unshifted(self._chains[0]),
            self._plan.augmentation.design.variables,
        )
        return LinearFill.learn(Encoder.learn(level_counts(variables), completed), completed)

    def _tuned(self, j: int, state: Completed) -> tuple[Bins, Posterior]:
        layout, values = self._layout, state.values[:, j]
        count = bin_count(len(values), layout.unexplained(j))
        bins, usable = (
            Bins.learn(values, layout.basis.design.variables[j], count),
            ~layout.sources[:, j],
        )
        usable[layout.basis.marker] = self._plan.steps[j].level_shifts is not None
        labels, kinds = bins.of(values).astype(np.uint8), layout.kinds(usable, bins.orders)
        targets = bins.shapes[:, bins.orders == 0].T.take(labels, axis=1)
        kinds = screened(kinds, layout, state.predictors, np.arange(len(labels)), targets)
        model = CovariateModel(bins.shapes, kinds, np.empty((0, 0)))
        counts = np.bincount(labels, None, len(bins))
        start = Posterior.start(model, counts, layout.owners)
        return bins, start.refined(source_of(state.predictors, labels))

    def _fit_laws(self, variables: list[int]) -> None:
        """Each has its own random stream, so it does not matter which are asked for, or when."""
        rows, basis = some_rows(len(self._values), _FITTED_ROWS), self._layout.basis
        mask = np.isnan(self._values[rows])
        tuned = dict[int, tuple[Bins, Posterior]]()
        thetas: dict[int, list[Array]] = {j: [] for j in variables}
        for chain in self._chains:
            state = Completed(basis, np.asfortranarray(self._unshifted(chain)[rows]), mask)
            bootstrap = np.random.default_rng([chain.seed, 0]).standard_exponential(len(mask))
            weights = (bootstrap * self._weights[rows]).astype(np.float32)
            for j in variables:
                # A category's model learns any shift from the rows that were shifted.
                state.predictors[basis.marker] = mask[:, j]
                bins, posterior = tuned[j] = tuned.get(j) or self._tuned(j, state)
                predictors, labels = (
                    state.predictors[posterior.model.columns],
                    bins.of(state.values[:, j]),
                )
                block = Rows(predictors, bins=labels, weights=weights)
                rng = np.random.default_rng([chain.seed, j + 1])
                thetas[j].append(posterior.draw(Blocks.of(block), rng))
        for j, (bins, posterior) in tuned.items():
            values, model = np.clip(bins.centres, *self._plan.steps[j].range), posterior.model
            shapes = model.shapes.astype(float)
            self._laws[j] = BinnedLaw(
                shapes, model.free, model.columns, values, np.array(thetas[j])
            )

    def sampler(self, variables: Iterable[int]) -> CompatibleRowSampler:
        """For rows that may lack these variables."""
        if unfitted := [j for j in variables if j not in self._laws]:
            self._fit_laws(unfitted)
        seed, basis = self._chains[0].seed, self._layout.basis
        return CompatibleRowSampler(
            self._plan, seed, len(self._chains), basis, self._linear, self._laws
        )
