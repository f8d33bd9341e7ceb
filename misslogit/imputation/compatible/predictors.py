"""All the predictors of the training rows, and which of them a variable's law may use.

After those of the basis come the outcome, a survey's weights and strata, the clusters' means, and
some that an update writes for itself: what a row's mates say, and products of two predictors.
"""

import itertools
from collections.abc import Sequence

import numpy as np

from misslogit.arrays import Array
from misslogit.data.dataset import Dataset
from misslogit.imputation.compatible.basis import SAMPLE_ROWS, Basis, Completed, FeatureTable
from misslogit.imputation.compatible.priors import Role
from misslogit.numerics.linear import column_scales, inverse_positive, some_rows
from misslogit.numerics.variance.estimators import shared_codes
from misslogit.runtime.blocks import sum_by

_DENSE_STRATA = 60  # beyond which they are treated as clusters
_ALL_SLOPES = 250  # beyond which only the closest variables get more than a straight line
_CLOSEST = 6
MATE_SLOTS = 20  # the most predictors that a row's mates give
_MAX_PRODUCTS = 60


def between_share(columns: Array, clusters: Array) -> Array:
    """The intraclass correlation of each of columns × rows, by the analysis of variance."""
    sizes, n = np.bincount(clusters), len(clusters)
    centred = columns - columns.mean(axis=1, keepdims=True, dtype=float)
    total = np.sum(centred**2, axis=1)
    between = (1 / np.maximum(sizes, 1)) @ sum_by(clusters, centred.T, len(sizes)) ** 2
    within = (total - between) / max(n - np.count_nonzero(sizes), 1)
    return np.clip(1 - within * (n - 1) / np.maximum(total, 1e-12), 0, 1) * (total > 1e-9)


def _survey_predictors(data: Dataset) -> tuple[Array, list[Role], Array | None]:
    """Those from the weights and strata, their roles, and the clusters."""
    sampling, columns, roles = data.sampling, [np.empty((0, len(data.y)), np.float32)], []
    clusters = sampling.clusters
    if sampling.is_survey and np.ptp(logs := np.log(data.weights).round(9)) > 0:
        table = FeatureTable.learn(logs, False)
        columns.append(table(logs))
        roles += [Role.CURVED if curved else Role.STRAIGHT for curved in table.curved]
    if sampling.strata is not None:
        strata = np.unique(sampling.strata, return_inverse=True)[1]
        if 0 < strata.max() < _DENSE_STRATA:
            columns.append(FeatureTable.learn(strata, True)(strata))
            roles += [Role.CONTEXT] * len(columns[-1])
        elif strata.max() and clusters is None:
            clusters = shared_codes(strata)
    return np.vstack(columns), roles, clusters


def _varies_where_observed(gaps: Array, mask: Array) -> Array:
    """For each variable. A mask that does not would act on its gaps by a slope from the prior."""
    return ~np.all(mask[gaps], axis=0) & ~np.all(mask[~gaps], axis=0)


def _precision(basis: Basis, completed: Array) -> Array:
    """Of the variables on about their normal scores: a guide to effort, never to a result."""
    sample = completed[some_rows(len(completed), SAMPLE_ROWS)]
    places = np.zeros((len(sample), len(basis.tables)))
    for j, table in enumerate(basis.tables):
        places[:, j] = np.interp(sample[:, j], table.values, np.linspace(-1, 1, len(table.values)))
    centres, scales = column_scales(places)
    scales[basis.design.is_derived] = 0.0
    places = np.nan_to_num((places - centres) * scales)  # a derived variable may be undefined
    return inverse_positive(places.T @ places / len(places) + np.diag(np.where(scales, 1e-3, 1)))


class Predictors:
    """``roles`` has the role of each, and ``sources`` the variables that it is a function of.

    The outcome counts as one more variable, after the data's.
    """

    def __init__(self, basis: Basis, completed: Array, mask: Array) -> None:
        design, self.basis, self.outcome = basis.design, basis, len(basis.tables)
        self.precision = _precision(basis, completed)
        curved = np.concatenate([np.empty(0, bool), *(table.curved for table in basis.tables)])
        self.roles = np.where(curved, Role.CURVED, Role.STRAIGHT)
        self.sources = np.pad(design.depends[basis.owners], ((0, 0), (0, 1)))
        self.owners = basis.owners  # the variable that each is of, or -1
        self.add([Role.STRAIGHT] * len(basis.term_of), design.term_reach[basis.term_of])
        for k in basis.masked:
            self.add([Role.STRAIGHT], ~_varies_where_observed(mask[:, k], mask)[None])
        self.add([Role.STRAIGHT], np.ones((1, self.outcome + 1), bool))  # the marker

    def add(self, roles: Sequence[Role], sources: Array | None = None) -> Array:
        """Returns their positions. Without sources, any variable may use them."""
        first, added = len(self.roles), np.zeros((len(roles), self.outcome + 1), bool)
        if sources is not None:
            added[:, : sources.shape[1]] = sources
        self.roles = np.append(self.roles, roles).astype(int)
        self.sources = np.vstack([self.sources, added])
        self.owners = np.append(self.owners, np.full(len(roles), -1))
        return np.arange(first, len(self.roles))

    def unexplained(self, j: int) -> float:
        """Roughly, the share of a variable's variance that the others do not explain."""
        return 1 / self.precision[j, j] if j < self.outcome else 1.0

    def groups(self, j: int, usable: Array, orders: Array) -> Array:
        """shapes × predictors: the group of each slope, or -1 for one that is held at zero.

        Every other variable is in a law, however many there are. Only refinements are rationed.
        """
        groups = np.where(usable, len(Role) * orders[:, None] + self.roles, -1)
        groups[np.ix_(orders > 0, self.roles == Role.CONTEXT)] = -1
        if np.sum(groups >= 0) > _ALL_SLOPES and j < self.outcome:
            closeness = np.abs(self.precision[j]) / np.sqrt(np.diag(self.precision))
            near = np.isin(self.owners, [-1, *np.argsort(-closeness)[: _CLOSEST + 1]])
            groups[~near & (groups > 0)] = -1
        return groups


class StudyPredictors(Predictors):
    """With those that only the training rows have."""

    def __init__(self, basis: Basis, data: Dataset, completed: Array, y: Array) -> None:
        super().__init__(basis, completed, data.mask)
        self.event_rate = float(y.mean())
        (self.y,) = self.add([Role.STRAIGHT], np.eye(self.outcome + 1, dtype=bool)[-1:])
        self.survey_columns, roles, self.clusters = _survey_predictors(data)
        self.survey = self.add(roles)
        # Of each predictor, and of a typical row's cluster.
        self.between, self.cluster_size = np.zeros(len(self.roles)), 1.0
        self.averaged = self.means = self.mates = np.empty(0, np.intp)
        if self.clusters is not None:
            self._add_cluster_means(self.clusters, completed, data.mask, y)
        self.pairs = self._pairs(data) if np.isnan(data.y).any() else np.empty((0, 2), np.intp)
        self.products = self.add([Role.CONTEXT] * len(self.pairs))
        self.between = np.pad(self.between, (0, len(self.roles) - len(self.between)))

    def _add_cluster_means(self, clusters: Array, completed: Array, mask: Array, y: Array) -> None:
        """Of what varies both within and between clusters (Resche-Rigon and White, 2018)."""
        sizes = np.bincount(clusters)
        self.cluster_size = float(sizes @ sizes / sizes.sum())
        rows = Completed(self.basis, completed, mask).predictors
        columns = np.vstack([rows, y - self.event_rate, self.survey_columns])
        self.between = between_share(columns, clusters)
        own = (self.owners >= 0) | (np.arange(len(self.roles)) == self.y)
        means = sum_by(clusters, columns.T.astype(float), len(sizes)) / sizes[:, None]
        varies = means.var(axis=0) > 1e-3 * columns.var(axis=1)
        straight = own & (self.roles == Role.STRAIGHT)
        self.averaged = np.flatnonzero(straight & varies & (self.between < 0.999))
        # A small cluster's mean says less, as if it had one more row at the overall mean.
        self.shrinking = 1 / (sizes + 1.0)
        self.mean_scales = 1 / (means * (sizes * self.shrinking)[:, None])[clusters][
            :, self.averaged
        ].std(axis=0)
        self.means = self.add([Role.CONTEXT] * len(self.averaged), self.sources[self.averaged])
        self.between = np.append(self.between, np.ones(len(self.means)))
        self.mates = self.add([Role.MATES] * MATE_SLOTS)

    def _pairs(self, data: Dataset) -> Array:
        """Each auxiliary variable by each of the formula, those with few values first."""
        straight = np.flatnonzero((self.roles == Role.STRAIGHT) & (self.owners >= 0))
        modelled = data.modelled[self.owners[straight]]
        values = [len(self.basis.tables[j].values) for j in self.owners[straight[modelled]]]
        exposures = straight[modelled][np.argsort(values, kind="stable")]
        pairs = itertools.product(exposures, straight[~modelled])
        return np.array([*itertools.islice(pairs, _MAX_PRODUCTS)], np.intp).reshape(-1, 2)

    def knows_more(self, data: Dataset) -> bool:
        """With the formula's variables alone, the analysis model says all there is to say of y."""
        return bool(data.auxiliary or len(self.survey) or self.clusters is not None)

    def usable(self, j: int) -> Array:
        """Marks the predictors of a variable, but for those of its mates."""
        usable = ~self.sources[:, j]
        usable[[self.basis.marker, *self.mates]] = False
        usable[self.products] = j == self.outcome
        return usable

    def redundancy(self, between: float) -> Array:
        """By predictor: how many times less the rows say of its slope than independent ones would.

        ``between`` is the intraclass correlation of the residuals (Moulton, 1986).
        """
        return 1 + (self.cluster_size - 1) * between * self.between
