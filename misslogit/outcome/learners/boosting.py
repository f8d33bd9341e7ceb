"""Boosted trees that start from another model's predictions, stored as flat arrays.

One booster runs for each fold, in step, and all stop at the round that is best out of sample.
scikit-learn's histogram booster takes no starting predictions and does not expose its trees, so
only its single trees are used.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from misslogit.arrays import Array
from misslogit.outcome.independent import Independent
from misslogit.runtime.tasks import checkpoint
from misslogit.storage.records import record

_RATE = 0.15
_ROUNDS = 250
_PATIENCE = 12
_WORTH = 1e-4  # of log loss: a smaller gain does not keep the boosters going
_LEAF_ROWS = 10
_CELLS = 1_000_000


class Size(NamedTuple):
    leaves: int
    depth: int
    rows: int
    damping: float  # added to a leaf's curvature


SMALL, LARGE = Size(12, 6, 4000, 1.0), Size(40, 12, 12_000, 0.1)


@record("boosted_trees")
class Trees:
    """A leaf is its own child."""

    roots: Array
    feature: Array
    threshold: Array
    children: Array  # nodes × (left, right)
    value: Array

    def __call__(self, x: Array) -> Array:
        """The sum of the trees."""
        total, size = np.empty(len(x)), max(_CELLS // len(self.roots), 1)
        for start in range(0, len(x), size):
            part = np.ascontiguousarray(x[start : start + size], np.float32)
            nodes, first = np.tile(self.roots, (len(part), 1)), np.arange(len(part)) * x.shape[1]
            for _ in range(LARGE.depth):
                cells = part.take(first[:, None] + self.feature.take(nodes))
                above, nodes = (
                    nodes,
                    self.children.take(2 * nodes + (cells > self.threshold.take(nodes))),
                )
                if np.array_equal(above, nodes):
                    break
            total[start : start + size] = self.value.take(nodes).sum(axis=1)
        return total

    @classmethod
    def joined(cls, trees: Sequence["Trees"], scale: float) -> "Trees":
        starts = np.cumsum([0, *(len(tree.value) for tree in trees[:-1])], dtype=np.int32)
        return cls(
            starts,
            np.concatenate([tree.feature for tree in trees]),
            np.concatenate([tree.threshold for tree in trees]),
            np.vstack([tree.children + start for tree, start in zip(trees, starts, strict=True)]),
            scale * np.concatenate([tree.value for tree in trees]),
        )


def _grow(
    x: Array, rows: Array, score: Array, curvature: Array, size: Size, rng: np.random.RandomState
) -> tuple[Trees, Array]:
    """One Newton step on some rows, and its value in every row."""
    from sklearn import config_context
    from sklearn.tree import DecisionTreeRegressor

    grower = DecisionTreeRegressor(
        max_depth=size.depth,
        max_leaf_nodes=size.leaves,
        min_samples_leaf=_LEAF_ROWS,
        max_features=min(x.shape[1], round(3 * x.shape[1] ** 0.5)),
        random_state=rng,
    )
    with config_context(assume_finite=True, skip_parameter_validation=True):
        tree = grower.fit(x[rows], score / curvature, curvature, check_input=False).tree_
    leaves, nodes = tree.apply(x), np.arange(tree.node_count)
    totals = (np.bincount(leaves[rows], each, len(nodes)) for each in (score, curvature))
    value = _RATE * next(totals) / (next(totals) + size.damping)
    children = np.column_stack([tree.children_left, tree.children_right])
    children = np.where(children < 0, nodes[:, None], children).astype(np.int32)
    feature = np.maximum(tree.feature, 0).astype(np.int32)
    return Trees(np.zeros(1, np.int32), feature, tree.threshold.copy(), children, value), value[
        leaves
    ]


def boost(
    model: Independent,
    x: Array,
    folds: Sequence[tuple[Array, Array]],
    starts: Array,
    seed: int,
    size: Size = SMALL,
) -> tuple[Trees, Array] | None:
    """The mean of the folds' boosters, and each row's linear predictor out of sample.

    ``starts`` is folds × rows, with any offset. The result is None if no tree improves on them.
    """
    x, eta, rng = np.ascontiguousarray(x, np.float32), starts.copy(), np.random.RandomState(seed)
    fold = np.empty(len(x), np.intp)
    for k, (_, test) in enumerate(folds):
        fold[test] = k
    trees: list[Trees] = []
    best, kept = eta[fold, np.arange(len(x))], 0
    family, y, weights = model.family, model.y, model.counts
    loss = -family.total(best, y, weights)[0] / len(y)
    while len(trees) < min(kept + _PATIENCE * len(folds), _ROUNDS * len(folds)):
        checkpoint()
        for own, (training, _) in zip(eta, folds, strict=True):
            rows = rng.choice(training, min(1 + 7 * len(training) // 10, size.rows), False)
            _, slope, curvature = family.derivatives(own[rows], y[rows])
            score = weights[rows] * slope
            tree, moves = _grow(
                x, rows, score, weights[rows] * np.maximum(curvature, 1e-4), size, rng
            )
            own += moves
            trees.append(tree)
        held_out = eta[fold, np.arange(len(x))]
        if (now := -family.total(held_out, y, weights)[0] / len(y)) < loss - _WORTH:
            best, kept, loss = held_out, len(trees), now
    return (Trees.joined(trees[:kept], 1 / len(folds)), best) if kept else None
