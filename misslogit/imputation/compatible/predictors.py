"""All the predictors of the training rows, and one chain's values of them.

After those of the basis come the outcome, a survey's weights and strata, the clusters' means, and
some that an update writes for itself: what a cluster's other members say, and products of two.
"""

import itertools
from collections.abc import Collection, Sequence

import numpy as np

from misslogit.arrays import Array
from misslogit.data.dataset import Dataset
from misslogit.imputation.compatible import settings
from misslogit.imputation.compatible.analysis_model import AnalysisModel
from misslogit.imputation.compatible.basis import SAMPLE_ROWS, Basis, Completed, FeatureTable
from misslogit.imputation.compatible.settings import Role
from misslogit.numerics.linear import column_scales, inverse_positive, some_rows
from misslogit.numerics.variance.estimators import shared_codes
from misslogit.runtime.blocks import TALL, spans, sum_by

MEMBER_SLOTS = 20  # the most predictors that a cluster's other members give
_MOST_PRODUCTS = 60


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
    clusters, logs = sampling.clusters, np.log(data.weights).round(9)
    if sampling.is_survey and np.ptp(logs) > 0:
        table = FeatureTable.learn(logs, False)
        columns.append(table(logs))
        roles += [Role.CURVED if curved else Role.STRAIGHT for curved in table.curved]
    if sampling.strata is not None:
        strata = np.unique(sampling.strata, return_inverse=True)[1]
        if 0 < strata.max() < settings.DENSE_STRATA:
            columns.append(FeatureTable.learn(strata, True)(strata))
            roles += [Role.CONTEXT] * len(columns[-1])
        elif strata.max() and clusters is None:
            clusters = shared_codes(strata)
    return np.vstack(columns), roles, clusters


def _precision(basis: Basis, completed: Array) -> Array:
    """Of the variables, on about their normal scores. It shows which are close to which."""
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

    cluster_size = 1.0  # of a typical row's cluster

    def __init__(self, basis: Basis, completed: Array, mask: Array) -> None:
        design, self.basis, self.outcome = basis.design, basis, len(basis.tables)
        self.precision, self.observed = _precision(basis, completed), 1 - mask.mean(axis=0)
        curved = np.concatenate([np.empty(0, bool), *(table.curved for table in basis.tables)])
        self.roles = np.where(curved, Role.CURVED, Role.STRAIGHT)
        self.sources = np.pad(design.depends[basis.owners], ((0, 0), (0, 1)))
        self.owners = basis.owners  # the variable that each is of, or -1
        self.between = np.zeros(len(curved))  # the intraclass correlation of each
        self.add([Role.STRAIGHT] * len(basis.term_of), design.term_reach[basis.term_of])
        for k in basis.masked:
            # An indicator that is constant where a variable is observed has no slope to learn.
            constant = np.all(mask[mask[:, k]], axis=0) | np.all(mask[~mask[:, k]], axis=0)
            self.add([Role.STRAIGHT], constant[None])
        self.add([Role.STRAIGHT], np.ones((1, self.outcome + 1), bool))  # the marker

    def add(self, roles: Sequence[Role], sources: Array | None = None, owner: int = -1) -> Array:
        """Returns their positions. Without sources, any variable may use them."""
        first, added = len(self.roles), np.zeros((len(roles), self.outcome + 1), bool)
        if sources is not None:
            added[:, : sources.shape[1]] = sources
        self.roles = np.append(self.roles, roles).astype(int)
        self.sources = np.vstack([self.sources, added])
        self.owners = np.append(self.owners, np.full(len(roles), owner))
        self.between = np.append(self.between, np.zeros(len(roles)))
        return np.arange(first, len(self.roles))

    def unexplained(self, j: int) -> float:
        """Roughly, the share of a variable's variance that the others do not explain."""
        return 1 / self.precision[j, j] if j < self.outcome else 1.0

    def kinds(self, usable: Array, orders: Array) -> Array:
        """basis functions × predictors: the kind of each slope, or -1 if it is held at zero."""
        kinds = np.where(usable, len(Role) * orders[:, None] + self.roles, -1)
        kinds[np.ix_(orders > 0, self.roles == Role.CONTEXT)] = -1
        return kinds


class StudyPredictors(Predictors):
    """With those that only the training rows have."""

    def __init__(self, basis: Basis, data: Dataset, completed: Array) -> None:
        super().__init__(basis, completed, data.mask)
        self.event_rate = float(completed[:, -1].mean())
        (self.y,) = self.add(
            [Role.STRAIGHT], np.eye(self.outcome + 1, dtype=bool)[-1:], self.outcome
        )
        self.survey_columns, roles, self.clusters = _survey_predictors(data)
        self.survey = self.add(roles)
        self.averaged = self.means = self.members = np.empty(0, np.intp)
        if self.clusters is not None:
            self._add_cluster_means(self.clusters, completed, data.mask)
        self.pairs = self._pairs(data) if data.lost.any() else np.empty((0, 2), np.intp)
        self.products = self.add([Role.CONTEXT] * len(self.pairs))
        # With the formula's variables alone, the analysis model says all there is to say of y.
        self.knows_more = bool(data.auxiliary or len(self.survey) or self.clusters is not None)

    def _add_cluster_means(self, clusters: Array, completed: Array, mask: Array) -> None:
        """Of what varies both within and between clusters (Resche-Rigon and White, 2018)."""
        sizes = np.bincount(clusters)
        self.cluster_size = float(sizes @ sizes / sizes.sum())
        rows = Completed(self.basis, completed, mask).predictors
        columns = np.vstack([rows, completed[:, -1] - self.event_rate, self.survey_columns])
        self.between = between_share(columns, clusters)
        means = sum_by(clusters, columns.T.astype(float), len(sizes)) / sizes[:, None]
        varies = (means.var(axis=0) > 1e-3 * columns.var(axis=1)) & (self.between < 0.999)
        self.averaged = np.flatnonzero(varies & (self.owners >= 0) & (self.roles == Role.STRAIGHT))
        # A small cluster's mean says less, as if it had one more row at the overall mean.
        shrunk = means[:, self.averaged] * (sizes / (sizes + 1))[:, None]
        self.divisors = np.outer(shrunk[clusters].std(axis=0), sizes + 1)  # of the clusters' sums
        self.means = self.add([Role.CONTEXT] * len(self.averaged), self.sources[self.averaged])
        self.between[self.means] = 1.0
        self.members = self.add([Role.MEMBERS] * MEMBER_SLOTS)

    def _pairs(self, data: Dataset) -> Array:
        """Each auxiliary variable by each of the formula, those with few values first."""
        straight = np.flatnonzero(self.roles[: len(self.basis.owners)] == Role.STRAIGHT)
        modelled = data.modelled[self.owners[straight]]
        values = [len(self.basis.tables[j].values) for j in self.owners[straight[modelled]]]
        exposures = straight[modelled][np.argsort(values, kind="stable")]
        pairs = itertools.product(exposures, straight[~modelled])
        return np.array([*itertools.islice(pairs, _MOST_PRODUCTS)], np.intp).reshape(-1, 2)

    def usable(self, j: int) -> Array:
        """Marks the predictors of a variable, but for those of the cluster's other members."""
        usable = ~self.sources[:, j]
        usable[[self.basis.marker, *self.members]] = False
        usable[self.products] = j == self.outcome
        return usable


class State(Completed):
    """One chain's completed rows, with all that the steps read from them.

    ``values`` has the outcome as its last column, and ``x`` has the analysis model's columns.
    """

    beta: Array
    eta: Array  # each row's linear predictor
    scored: Array  # the columns that multiply its residual in the score
    _alone: Array | None = None  # the β of that linear predictor, if no other row adds to it

    def __init__(
        self,
        layout: StudyPredictors,
        model: AnalysisModel,
        values: Array,
        mask: Array,
        idle: Collection[int] = (),
    ) -> None:
        # The predictors take most of a tall fit's memory, and three digits are enough.
        kind = np.float16 if len(values) >= TALL else np.float32
        spare = len(layout.roles) - layout.basis.marker - 1
        super().__init__(layout.basis, values, mask, spare, kind, idle)
        self.layout, self.model, self.y = layout, model, values[:, -1]
        self.predictors[layout.y] = self.y - layout.event_rate
        self.predictors[layout.survey] = layout.survey_columns
        self._average(np.arange(len(layout.averaged)))
        self.x = np.empty((len(model.precision), len(values)), np.float32)
        self.x[len(model.scales)] = 1
        self.x[len(model.scales) + 1 :] = mask.T[list(model.indicators)]
        for span in spans(len(values), 2 * len(self.x)):
            self._compute(np.arange(len(model.design.terms)), np.arange(span.start, span.stop))

    def condition(self, beta: Array, others: tuple[Array, Array | None] | None = None) -> None:
        """Take these coefficients, and what ``AnalysisModel.given_others`` says of other rows."""
        self.scored, added = others or (self.x, None)
        if added is None and beta is self._alone:  # then ``set`` has kept η up to date
            return
        self.beta = beta.astype(np.float32)
        offsets = (offset for offset in (self.model.offset, added) if offset is not None)
        self.eta = sum(offsets, self.beta @ self.x)
        self._alone = beta if added is None else None

    def _average(self, chosen: Array) -> None:
        layout = self.layout
        for k in chosen:
            sums = np.bincount(np.asarray(layout.clusters), self.predictors[layout.averaged[k]])
            self.predictors[layout.means[k]] = (sums / layout.divisors[k])[layout.clusters]

    def _compute(self, terms: Array, rows: Array) -> None:
        places = self.model.columns_of(terms)
        x = self.model.standardised(self.columns(terms, rows), places)
        for place, column in zip(places, x, strict=True):
            if self._alone is not None:
                self.eta[rows] += self.beta[place] * (column - self.x[place].take(rows))
            self.x[place][rows] = column

    def set(self, j: int, rows: Array, values: Array) -> None:
        layout = self.layout
        if j == layout.outcome:
            self.y[rows] = values
            self.predictors[layout.y][rows] = values - layout.event_rate
        else:
            super().set(j, rows, values)
            if len(self.model.terms_with[j]):
                self._compute(self.model.terms_with[j], rows)
        if len(layout.averaged):
            self._average(np.flatnonzero(layout.sources[layout.averaged, j]))

    def multiply(self) -> None:
        """Write the products, which only the outcome's model uses."""
        for place, (first, second) in zip(self.layout.products, self.layout.pairs, strict=True):
            np.multiply(self.predictors[first], self.predictors[second], out=self.predictors[place])
