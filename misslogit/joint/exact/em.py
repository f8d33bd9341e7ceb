"""EM without sampling, when every incomplete variable is continuous and enters linearly.

Given a row's observed part, its missing x are N(x̄, V), and its linear predictor is
N(a, v) with u = V b and v = bᵀu, for slopes b. Let g(a) be the log probability of its outcome.
Given the outcome too, x has the cumulants x̄ + g′u, V + g″uuᵀ, g‴u⊗³ and g⁗u⊗⁴.
"""

from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np

from misslogit.arrays import Array
from misslogit.joint.covariates import Parameters
from misslogit.joint.problem import DIVERGED, Problem
from misslogit.joint.row_blocks import Block
from misslogit.numerics.fixed_point import accelerate
from misslogit.numerics.gaussian import Conditional
from misslogit.numerics.kernels.rows import products
from misslogit.numerics.linear import is_positive, solve_positive
from misslogit.outcome.links import LINKS

_TOL = 1e-6
_MAXITER = 1000
_MAX_LOG_SD = 30.0  # keeps a wild extrapolation finite, for the likelihood to refuse


@dataclass(frozen=True)
class Posterior:
    """The law of a block's missing values given its observed ones and its outcomes."""

    conditional: Conditional
    x: slice  # of the rows of w
    w: Array  # at x̄
    u: Array  # k × rows
    g: Array  # 5 × rows: g and its derivatives in a
    weights: Array

    @classmethod
    def of(cls, problem: Problem, parameters: Parameters, block: Block) -> "Posterior":
        conditional, x = Conditional(block.cells, parameters.precision), problem.layout.x
        slopes, w = problem.lift @ parameters.gamma, block.w.copy()
        pull = (parameters.pull @ w[: x.stop]).take(block.places)
        w[x].reshape(-1)[block.places] = conditional.times_covariance(pull)
        u = np.zeros_like(w[x])
        u.reshape(-1)[block.places] = conditional.times_covariance(block.at_cells(slopes[x]))
        a = block.sign * (slopes @ w + block.offset)
        g = LINKS[problem.link].log_integral(a, slopes[x] @ u, derivatives=True)
        g[1::2] *= block.sign
        return cls(conditional, x, w, u, g, block.weights)

    @cached_property
    def by_variance(self) -> tuple[Array, Array, Array]:
        """2 ∂g/∂v, 2 ∂g′/∂v and 2 ∂g″/∂v, by the heat equation."""
        _, g1, g2, g3, g4 = self.g
        return g2 + g1 * g1, g3 + 2 * g1 * g2, g4 + 2 * (g2 * g2 + g1 * g3)

    def _moments(self, of_wu: Array, of_uu: Array, of_v: Array) -> Array:
        """Σ of_wu (w uᵀ + u wᵀ) + of_uu u uᵀ + of_v V, weighted, and laid out like w."""
        total, x = np.zeros((len(self.w),) * 2), self.x
        if len(self.conditional.cells.flat):
            total[x] = products(self.u, self.weights * of_wu, self.w)
            total += total.T.copy()
            total[x, x] += products(self.u, self.weights * of_uu, self.u)
            total[x, x] += self.conditional.total_covariance(self.weights * of_v)
        return total

    def spread(self) -> Array:
        """What the expected Gram matrix of w has beyond that at x̄."""
        return self._moments(self.g[1], self.by_variance[0], np.ones(len(self.weights)))

    def score(self) -> Array:
        """Of the observed-data log-likelihood, in the slopes on w."""
        score = self.w @ (self.weights * self.g[1])
        score[self.x] += self.u @ (self.weights * self.by_variance[0])
        return score

    def informations(self) -> list[Array]:
        """Minus its Hessian, and the part of that which is always positive definite."""
        first, second, third = self.by_variance
        rough = products(self.w, self.weights * np.maximum(-self.g[2], 0))
        return [rough - self._moments(second, third + 2 * self.g[1] * second, first), rough]


@dataclass(frozen=True)
class _Chart:
    """Coordinates for extrapolation: γ, and the regression of each x on z and the better observed.

    Where a number is seldom observed, EM creeps along a ridge on which its slopes change. That
    ridge is straight in these coordinates, and curved in those of the covariance.
    """

    like: Parameters
    order: Array  # of x

    def pack(self, parameters: Parameters) -> Array:
        root = np.linalg.cholesky(parameters.cov[np.ix_(self.order, self.order)])
        slopes = np.linalg.inv(root / np.diag(root))
        means = parameters.coefs[:, self.order] @ slopes.T
        parts = means.ravel(), np.log(np.diag(root)), slopes[np.tril_indices(len(root), -1)]
        return np.concatenate([parameters.gamma, *parts])

    def unpack(self, point: Array) -> Parameters:
        like, back, slopes = self.like, np.argsort(self.order), np.eye(len(self.order))
        ends = np.cumsum([like.gamma.size, like.coefs.size, len(slopes)])
        gamma, means, log_sds, slopes[np.tril_indices(len(slopes), -1)] = np.split(point, ends)
        mixing = np.linalg.inv(slopes)[back]
        root = mixing * np.exp(np.clip(log_sds, -_MAX_LOG_SD, _MAX_LOG_SD))
        return Parameters(
            gamma, like.logits, means.reshape(like.coefs.shape) @ mixing.T, root @ root.T
        )


class ExactModel:
    """The observed-data likelihood of a problem that has no obstacles."""

    def __init__(self, problem: Problem, blocks: list[Block]) -> None:
        self.problem, self.blocks = problem, blocks

    @cached_property
    def gram(self) -> Array:
        """Of (z, x), with each missing x at zero."""
        end = self.problem.layout.x.stop
        return self.problem.work.total(
            lambda block: [products(block.w[:end], block.weights)], self.blocks
        )[0]

    @property
    def z_moments(self) -> Array:
        q = self.problem.space.q
        return self.gram[:q, :q] / self.gram[0, 0]

    def _expect(self, parameters: Parameters, block: Block) -> list[Array]:
        now = Posterior.of(self.problem, parameters, block)
        gram, end = products(now.w, now.weights), now.x.stop
        distances = -np.sum(parameters.residual @ gram[:end, :end] * parameters.pull)
        value = now.weights @ (now.g[0] + now.conditional.log_peaks()) - distances / 2
        return [value, gram + now.spread(), now.score(), *now.informations()]

    def expectations(self, parameters: Parameters) -> list[Array]:
        """The log-likelihood, the Gram matrix of (z, x), and γ's score and two informations.

        All but the first two include the ridge.
        """
        problem, lift, end = self.problem, self.problem.lift, self.problem.layout.x.stop
        value, gram, score, *informations = problem.work.total(
            partial(self._expect, parameters), self.blocks
        )
        informations = [lift.T @ each @ lift + np.diag(problem.ridge) for each in informations]
        score = score @ lift - problem.ridge * parameters.gamma
        return [value, gram[:end, :end], score, *informations]

    def _step(self, parameters: Parameters) -> tuple[float, Parameters]:
        """The penalised log-likelihood, then EM for the Gaussian and Newton's step for γ."""
        problem, gamma = self.problem, parameters.gamma
        value, gram, score, information, rough = self.expectations(parameters)
        value += problem.prior.log_density(parameters) - 0.5 * problem.ridge @ gamma**2
        coefs, cov = problem.prior.maximise(gram)
        if not is_positive(information):
            information = rough + 1e-8 * np.eye(len(rough))
        move = solve_positive(information, score)
        move /= max(1.0, np.max(np.abs(move), initial=0.0) / 2)
        return float(value), Parameters(gamma + move, parameters.logits, coefs, cov)

    def _start(self) -> Parameters:
        """Each missing x counts as an independent standard normal."""
        problem, blocks, gram = self.problem, self.blocks, self.gram.copy()
        space, x = problem.space, problem.layout.x
        gaps = [problem.weights @ np.isnan(problem.values[:, j]) for j in space.continuous]
        gram[x, x] += np.diag(gaps)
        z = np.hstack([block.w[: space.q] for block in blocks]).T
        logits = problem.prior.fit_logits(z, np.concatenate([block.weights for block in blocks]))
        return Parameters(problem.start, logits, *problem.prior.maximise(gram))

    def maximise(self, tol: float | None, maxiter: int | None) -> tuple[Parameters, bool, int]:
        """The estimate, whether it converged, and the number of iterations."""
        start = self._start()
        order = np.argsort(self.problem.missing[self.problem.space.continuous], kind="stable")
        chart = _Chart(start, order)

        def step(point: Array) -> tuple[float, Array]:
            parameters = chart.unpack(point)
            size = np.max(np.abs(parameters.gamma), initial=0.0)
            if not is_positive(parameters.cov) or not size < 1e3 * DIVERGED:
                return -np.inf, point
            value, following = self._step(parameters)
            return (
                (value, chart.pack(following)) if is_positive(following.cov) else (-np.inf, point)
            )

        with self.problem.work.steps("EM steps") as report:
            point, converged, count = accelerate(
                step, chart.pack(start), tol=tol or _TOL, maxiter=maxiter or _MAXITER, report=report
            )
        return chart.unpack(point), converged, count
