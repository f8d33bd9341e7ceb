"""Random forests, with each value taken from a donor in the leaf that its row falls in.

All trees of one fit share one bootstrap sample, which is the draw of the parameters. A value
comes from a single tree, so more trees do not change its distribution; they only make values
less dependent on one another. That matters for the kept draws and in small samples, so the
other fits grow a single tree.
"""

import numpy as np

from misslogit.arrays import Array
from misslogit.imputation.chained.base import Sample
from misslogit.imputation.chained.normal import draw_regression
from misslogit.runtime.tasks import checkpoint
from misslogit.storage.records import record

_LEAF_ROWS = 5
_ROWS_PER_LEAF_ROW = 100  # a small sample gets smaller leaves, or its trees would have too few
_SPLIT_ROWS = 5
_STORED_LEAF_POWER = 0.45  # of the number of rows
_MAX_TREES = 5
_FINAL_ROWS = 20_000  # in all trees together, beyond which fewer trees are grown
_EARLY_ROWS = 10_000  # drawn for a tree whose values only feed the next iteration
_INDEX_ROWS = 30  # for each predictor, from which the linear fit is a feature


def descend(feature: Array, threshold: Array, children: Array, x: Array, nodes: Array) -> Array:
    """The leaf that each row of x reaches from its node. A leaf is its own child."""
    leaves, rows = nodes.astype(np.int64), np.arange(len(nodes))
    flat, offsets = x.ravel(), rows * x.shape[1]
    while len(rows):
        for _step in range(4):
            right = flat.take(offsets + feature.take(nodes)) > threshold.take(nodes)
            nodes = children.take(2 * nodes + right)
        leaves[rows] = nodes
        inner = children.take(2 * nodes) != nodes
        rows, nodes, offsets = rows[inner], nodes[inner], offsets[inner]
    return leaves


@record("forest_law")
class ForestLaw:
    """Trees as flat arrays over all their nodes. A leaf is its own child."""

    index: Array  # coefficients of a further feature, after the columns
    roots: Array
    feature: Array
    threshold: Array
    children: Array  # nodes × (left, right)
    first: Array  # where the donors below each node start
    size: Array  # how many there are
    donors: Array

    def draw(self, encoded: Array, uniforms: Array) -> Array:
        place = uniforms * len(self.roots)
        tree = place.astype(np.intp)
        x, roots = _features(encoded, self.index), self.roots.take(tree)
        leaves = descend(self.feature, self.threshold, self.children, x, roots)
        rank = ((place - tree) * self.size.take(leaves)).astype(np.intp)
        return self.donors.take(self.first.take(leaves) + rank)

    @property
    def leaves(self) -> Array:
        return np.flatnonzero(self.children[:, 0] == np.arange(len(self.children)))

    def compact(self, least: float = 0.0) -> "ForestLaw":
        """The trees cut back to larger leaves. No node with fewer than ``least`` donors is split.

        A prediction averages over the distribution of a missing value, which a handful of
        donors describe poorly however often they are drawn.
        """
        nodes = np.arange(len(self.size), dtype=np.int32)
        split = self.size >= max(2 * self.size[0] ** _STORED_LEAF_POWER, least)
        split &= self.children[:, 0] != nodes
        kept = np.zeros(len(nodes), bool)
        kept[self.roots], kept[self.children[split]] = True, True
        number = np.cumsum(kept, dtype=np.int32) - 1
        children = number[np.where(split[:, None], self.children, nodes[:, None])]
        arrays = self.feature, self.threshold, children, self.first, self.size
        feature, threshold, children, first, size = (array[kept] for array in arrays)
        # With each leaf's donors in order, even uniforms give even draws.
        leaf = np.repeat(np.arange(np.sum(~split[kept])), size[~split[kept]])
        donors = self.donors[np.lexsort((self.donors, leaf))]
        return ForestLaw(
            self.index, number[self.roots], feature, threshold, children, first, size, donors
        )


def _features(encoded: Array, index: Array) -> Array:
    """The columns and the linear index, in the single precision of scikit-learn's trees."""
    features = np.empty((len(encoded), encoded.shape[1] + 1), np.float32)
    features[:, :-1] = encoded
    features[:, -1] = encoded @ index
    return features


def fit_forest(sample: Sample, rng: np.random.Generator) -> ForestLaw:
    from sklearn import config_context
    from sklearn.tree import DecisionTreeClassifier, DecisionTreeRegressor

    n, width = len(sample.rows), sample.encoded.shape[1]
    many_levels = sample.own.stop - sample.own.start > 1
    counts = np.bincount(rng.integers(n, size=n if sample.final else min(n, _EARLY_ROWS)))
    drawn = np.flatnonzero(counts)
    counts, rows = counts[drawn], sample.rows[drawn]
    # Axis-parallel splits flatten a relation that runs across several predictors, which
    # attenuates β. Given the rows to estimate it, the linear fit is offered as a feature too.
    index, used = np.zeros(width), sample.predictors
    if not many_levels and n >= _INDEX_ROWS * len(used):
        index, used = draw_regression(sample, rng)[1], np.append(used, width)
    used = used[1:] if len(used) > 1 else used
    x = np.asfortranarray(_features(sample.encoded.take(rows, axis=0), index)[:, used])
    target = sample.target[drawn]
    # For two levels the Gini index is the squared error, and the regressor checks less. Rounding
    # keeps the last bits, which depend on the units, from deciding between tied splits.
    response = target if many_levels else sample.encoded[rows, sample.own.start].astype(np.float32)
    # With few rows to a level the classifier would warn. The dummies' squared error is the same.
    if scarce := many_levels and len(levels := np.unique(target)) > len(target) // 2:
        response = (target[:, None] == levels).astype(float)
    grower = DecisionTreeClassifier if many_levels and not scarce else DecisionTreeRegressor
    shared = np.random.RandomState(
        rng.bit_generator
    )  # seeding a new one costs as much as a small tree
    trees, sizes, donors = [], [], []
    for _ in range(int(np.clip(_FINAL_ROWS // n, 1, _MAX_TREES)) if sample.final else 1):
        checkpoint()
        tree = grower(
            min_samples_leaf=min(max(n // _ROWS_PER_LEAF_ROW, 1), _LEAF_ROWS),
            min_samples_split=_SPLIT_ROWS,
            max_features=min(len(used), round(len(used) ** 0.5) + 1),
            random_state=shared,
        )
        with config_context(assume_finite=True, skip_parameter_validation=True):
            tree = tree.fit(x, response, counts.astype(float), check_input=False).tree_
        leaf = tree.apply(x)
        order = np.argsort(leaf, kind="stable")
        trees.append(tree)
        sizes.append(np.bincount(leaf, counts, tree.node_count))
        donors.append(np.repeat(target[order], counts[order]))
    roots = np.cumsum([0, *(tree.node_count for tree in trees)])
    children = np.vstack([np.column_stack([t.children_left, t.children_right]) for t in trees])
    shifted = children + np.repeat(roots[:-1], np.diff(roots))[:, None]
    return ForestLaw(
        index,
        roots[:-1].astype(np.int32),
        used[np.concatenate([np.maximum(tree.feature, 0) for tree in trees])].astype(np.int32),
        np.concatenate([tree.threshold for tree in trees]),
        np.where(children < 0, np.arange(roots[-1])[:, None], shifted).astype(np.int32),
        # Nodes are numbered depth first, so the donors below a node lie together.
        np.append(0, np.cumsum(np.concatenate(sizes))[:-1]).astype(np.int32),
        np.concatenate([tree.weighted_n_node_samples for tree in trees]).astype(np.int32),
        np.concatenate(donors),
    )
