"""Starting values for the compatible imputer, from plain chained equations."""

import numpy as np

from misslogit.arrays import Array
from misslogit.data.dataset import Dataset
from misslogit.imputation.chain import run_chain
from misslogit.imputation.plan import Plan
from misslogit.runtime.blocks import return_memory
from misslogit.runtime.tasks import map_blocks, spawn_seeds

_SHARD_ROWS = 30_000
_LENT_ROWS = 50  # in which a scarce variable is observed, so that no shard is without them


def starting_values(plan: Plan, data: Dataset, seed: int, n_jobs: int | None) -> Array:
    """The completed values, and then the outcome.

    They need only be near the truth, so many rows go in random shards. But near is in standard
    errors, so ten times the rows get one more pass. It costs a tenth of a round of the pilot.
    """
    plain, n, rng = plan.for_starting(), len(data.y), np.random.default_rng(seed)
    count = -(-n // _SHARD_ROWS)
    passes = 1 + int(np.log10(count))
    shards, completed = rng.permutation(n), np.empty((n, len(data.names) + 1), order="F")
    scarce = (gaps for gaps in data.mask.T if count > 1 and np.sum(~gaps) < _LENT_ROWS * count)
    lent = [rng.permutation(np.flatnonzero(~gaps))[:_LENT_ROWS] for gaps in scarce]

    def impute(task: tuple[int, int]) -> None:
        own = np.sort(shards[task[0] :: count])
        rows = np.concatenate([own, *lent])
        values = data.values.T.take(rows, axis=1).T
        chain = run_chain(plain, values, data.y[rows], task[1], passes)
        completed[own, :-1] = chain.complete(values)[: len(own)]
        completed[own, -1] = chain.outcome(data.y[rows])[: len(own)]

    return_memory(n)
    map_blocks(impute, list(enumerate(spawn_seeds(rng, count))), n_jobs)
    return_memory(n)
    return completed
