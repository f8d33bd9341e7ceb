"""Integrating over a row's missing values: its likelihood and its prediction.

Each row becomes a set of weighted nodes. Missing categoricals are enumerated where their
combinations are few, and importance-sampled otherwise. Missing numbers that enter linearly are
integrated exactly, and others at quasi-random points. All rows share those points, so the
result is a function of the row.
"""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cache

import numpy as np
from scipy import special
from scipy.stats import qmc

from misslogit.arrays import Array
from misslogit.joint.covariates import Parameters, log_probabilities
from misslogit.joint.nuisance import Nuisance
from misslogit.joint.space import NONLINEAR, Rows, Space
from misslogit.numerics.gaussian import Conditional, MissingCells
from misslogit.numerics.linear import row_variances
from misslogit.numerics.regression.multinomial import draw_levels, log_normaliser, probabilities
from misslogit.outcome.links import LINKS
from misslogit.runtime.blocks import spans_of
from misslogit.runtime.tasks import checkpoint

_POINTS = 128
_SOBOL_DIMENSIONS = 8
_MAX_COMBINATIONS = 256
_MAX_NODES = 2048
_CHUNK_CELLS = 1_000_000


@cache
def _uniforms(dimensions: int) -> Array:
    """points × dimensions: Sobol' points, then a Latin hypercube where those grow correlated."""
    sobol = qmc.Sobol(_SOBOL_DIMENSIONS, scramble=False).random(_POINTS)
    rng = np.random.default_rng(0)
    rest = [rng.permutation(_POINTS) / _POINTS for _ in range(dimensions)]
    return np.column_stack([sobol, *rest]) + 0.5 / _POINTS


@dataclass(frozen=True)
class _Nodes:
    """The nodes of some consecutive rows. Given a node, the linear predictor is N(a, v)."""

    rows: slice
    starts: Array  # each row's first node
    owner: Array
    completed: Rows
    design: Array
    log_weight: Array  # summing to the density of the row's observed covariates
    a: Array
    v: Array

    def log_sum(self, terms: Array) -> Array:
        top = np.maximum.reduceat(terms, self.starts)
        return top + np.log(np.add.reduceat(np.exp(terms - top[self.owner]), self.starts))

    def weights(self) -> Array:
        return np.exp(self.log_weight - self.log_sum(self.log_weight)[self.owner])


@dataclass(frozen=True)
class Integrator:
    space: Space
    parameters: Parameters
    basis: Array
    link: str

    def _plan(self, rows: Rows, sample_all: bool) -> tuple[Array, Array, Array]:
        """For each row: its combinations (0 if sampled), whether x is drawn, and its nodes."""
        sizes = np.log([len(levels) for levels in self.space.level_values])
        combinations = np.rint(np.exp(np.minimum((rows.codes < 0) @ sizes, 20))).astype(np.intp)
        curved = (self.space.linear_columns == NONLINEAR) | sample_all
        drawn = np.any(rows.x_missing[:, curved], axis=1)
        nodes = combinations * np.where(drawn, _POINTS, 1)
        listed = (combinations <= _MAX_COMBINATIONS) & (nodes <= _MAX_NODES)
        return combinations * listed, drawn, np.where(listed, nodes, _POINTS)

    def sampled_rows(self, values: Array) -> int:
        """How many rows have too many missing categories to enumerate."""
        if not self.space.dummies:
            return 0
        plans = (self._plan(self.space.read(values[span]), False) for span in spans_of(len(values)))
        return sum(int(np.sum(plan[0] == 0)) for plan in plans)

    def _fill_categoricals(
        self, rows: Rows, listed: Array, number: Array, point: Array, dimension: Array
    ) -> Array:
        """Set each node's missing levels, and return the log of the chance of drawing them."""
        space, log_proposal = self.space, np.zeros(len(listed))
        uniforms = _uniforms(len(space.design.variables))
        for c, own in enumerate(space.dummies):
            missing = rows.codes[:, c] < 0
            where = np.flatnonzero(missing & listed)
            number[where], codes = np.divmod(number[where], own.stop - own.start + 1)
            space.set_levels(rows, c, where, codes)
            where = np.flatnonzero(missing & ~listed)
            if len(where):
                eta = rows.z[where, : own.start] @ self.parameters.logits[: own.start, own]
                drawn = draw_levels(probabilities(eta), uniforms[point[where], dimension[where]])
                space.set_levels(rows, c, where, drawn.astype(np.intp))
                log_proposal[where] += np.sum(eta * rows.z[where, own], axis=1) - log_normaliser(
                    eta
                )
                dimension[where] += 1
        return log_proposal

    def _expand(self, rows: Rows, first: int, span: slice, plan: list[Array]) -> _Nodes:
        """The nodes of a span of some rows, of which the first has this position in the data."""
        space, parameters, (combinations, drawn, counts) = self.space, self.parameters, plan
        owner, starts = np.repeat(np.arange(len(counts)), counts), np.cumsum(counts) - counts
        nodes = rows.take(span.start + owner)
        listed, drawn = (combinations > 0)[owner], drawn[owner]
        point, number = np.divmod(
            np.arange(len(owner)) - starts[owner], np.maximum(combinations, 1)[owner]
        )
        dimension = np.zeros(len(owner), np.intp)
        log_weight = -self._fill_categoricals(nodes, listed, number, point, dimension)
        log_weight -= np.log(_POINTS) * (drawn | ~listed)
        log_weight += log_probabilities(nodes.z.T, parameters.logits, space).sum(axis=0)

        cells = MissingCells(nodes.x_missing)
        conditional, mean = Conditional(cells, parameters.precision), nodes.z @ parameters.coefs
        residuals = conditional.complete(np.where(nodes.x_missing, 0.0, nodes.x - mean))
        log_weight += conditional.log_density(residuals) - ~nodes.x_missing @ np.log(space.scales)
        x = mean.take(cells.flat) + residuals.take(cells.flat)
        if drawn.any():
            normals = special.ndtri(_uniforms(len(space.design.variables)))
            rank = np.cumsum(nodes.x_missing, axis=1).take(cells.flat) - 1 + dimension[cells.rows]
            x += (
                conditional.noise(normals[point[cells.rows], rank] / normals.std())
                * drawn[cells.rows]
            )
        nodes.x.put(cells.flat, x)
        nodes.values[cells.rows, space.continuous[cells.columns]] = space.to_working(
            cells.columns, x
        )

        beta, design = self.basis @ parameters.gamma, space.design.matrix(nodes.values)
        a, slopes = design @ beta + space.design.offset(nodes.values), space.slopes(beta)
        undefined = ~np.isfinite(a)  # as in the sampler, such values have no weight
        a[undefined], design[undefined], log_weight[undefined] = 0.0, 0.0, -1e12
        v = conditional.spread(slopes) @ slopes * ~drawn
        own = slice(first + span.start, first + span.stop)
        return _Nodes(own, starts, owner, nodes, design, log_weight, a, v)

    def _chunks(self, values: Array, sample_all: bool = False, extra: int = 0) -> Iterator[_Nodes]:
        width = self.space.q + 4 * len(self.space.continuous) + len(self.basis) + extra + 10
        for block in spans_of(len(values)):
            rows = self.space.read(values[block])
            plan = self._plan(rows, sample_all)
            chunk = np.cumsum(plan[2]) * width // _CHUNK_CELLS
            edges = np.flatnonzero(np.diff(chunk, prepend=-1, append=-1)).tolist()
            for span in itertools.starmap(slice, itertools.pairwise(edges)):
                checkpoint()
                yield self._expand(rows, block.start, span, [each[span] for each in plan])

    def log_likelihoods(self, values: Array, sign: Array) -> tuple[float, float]:
        """Σ log p(y, observed covariates), and Σ log p(y | observed covariates)."""
        joint = covariates = 0.0
        for nodes in self._chunks(values):
            outcome = LINKS[self.link].log_integral(
                sign[nodes.rows][nodes.owner] * nodes.a, nodes.v
            )[0]
            joint += nodes.log_sum(nodes.log_weight + outcome).sum()
            covariates += nodes.log_sum(nodes.log_weight).sum()
        return float(joint), float(joint - covariates)

    def predict(self, values: Array) -> Array:
        """P(event | observed covariates)."""
        result = np.empty(len(values))
        for nodes in self._chunks(values):
            chance = np.exp(LINKS[self.link].log_integral(nodes.a, nodes.v)[0])
            result[nodes.rows] = np.add.reduceat(nodes.weights() * chance, nodes.starts)
        return np.minimum(result, 1.0)

    def link_errors(self, values: Array, cov: Array, nuisance: Nuisance | None) -> Array:
        """Standard errors of the predictions on the link scale, by the delta method."""
        link, errors = LINKS[self.link], np.empty(len(values))
        for nodes in self._chunks(values, sample_all=True, extra=3 * len(cov)):
            weights, chance = nodes.weights(), link.cdf(nodes.a)
            mean = np.add.reduceat(weights * chance, nodes.starts)
            parts = [nodes.design @ self.basis * (weights * link.pdf(nodes.a))[:, None]]
            if nuisance is not None:
                scores = nuisance.row_scores(nodes.completed, self.parameters)
                parts.append(scores * (weights * (chance - mean[nodes.owner]))[:, None])
            gradient = np.add.reduceat(np.hstack(parts), nodes.starts)
            density = link.pdf(link.linear_predictor(mean))
            errors[nodes.rows] = np.sqrt(row_variances(gradient, cov)) / density
        return errors
