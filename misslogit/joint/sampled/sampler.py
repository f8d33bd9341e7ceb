"""Chains for all the incomplete rows. Each block has its own random numbers."""

from collections.abc import Callable

import numpy as np

from misslogit.arrays import Array
from misslogit.joint.covariates import Parameters
from misslogit.joint.problem import Problem
from misslogit.joint.row_blocks import Block
from misslogit.joint.sampled.chains import Chains
from misslogit.joint.sampled.complete_data import Draws
from misslogit.runtime.tasks import spawn_seeds

_BLOCK_DRAWS = 16_384


class Sampler:
    def __init__(self, problem: Problem, chains: int, rng: np.random.Generator) -> None:
        self.problem, self.chains = problem, chains
        self.blocks = problem.blocks(max(_BLOCK_DRAWS // chains, 1))

        def start(task: tuple[Block, int]) -> Chains | Draws:
            block, seed = task
            if block.lacking.any():
                return Chains(problem, block, chains, seed)
            return Draws(problem, block.rows, block.w, block.sign, block.weights, block.offset)

        seeds = spawn_seeds(rng, len(self.blocks))
        self._parts = problem.work.map(start, list(zip(self.blocks, seeds, strict=True)))

    def total(self, measure: Callable[[Draws], list[Array]]) -> list[Array]:
        """The sums of some statistics over all rows, at the current draws."""
        return self.problem.work.total(
            lambda part: measure(part.draws() if isinstance(part, Chains) else part), self._parts
        )

    def sweep(
        self,
        parameters: Parameters,
        measure: Callable[[Draws], list[Array]] = lambda _: [],
        *,
        paired: bool = True,
        learn: bool = False,
    ) -> list[Array]:
        """The same after ``Chains.sweep``, taken while each block is still in the cache."""

        def advance(part: Chains | Draws) -> list[Array]:
            if isinstance(part, Chains):
                part = part.sweep(parameters, paired=paired, learn=learn)
            return measure(part)

        return self.problem.work.total(advance, self._parts)

    def values(self) -> Array:
        """chains × rows × variables: the working values at the current draws."""
        values = np.repeat(self.problem.space.working(self.problem.values)[None], self.chains, 0)
        for part in self._parts:
            if isinstance(part, Chains):
                values[:, part.block.rows] = part.values().swapaxes(0, 1)
        return values
