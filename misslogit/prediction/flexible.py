"""The stack's non-linear candidates: splines on the rank scale, and trees on top of those."""

import numpy as np

from misslogit.arrays import Array
from misslogit.data.dataset import Dataset
from misslogit.data.formula.design import Design
from misslogit.data.regressors import FEW_ROWS
from misslogit.numerics.splines import rounded_knots
from misslogit.outcome.learners.boosting import Trees
from misslogit.outcome.links import LINKS
from misslogit.prediction.forecasts import Forecast
from misslogit.storage.records import record

_KNOTS = 33
_WAVES = 10  # for each number, or fewer in wide data
_CURVED_COLUMNS = 300
# First guesses at the prior variances of a slope, a curve, a level and an indicator.
_STRAIGHT, _CURVED, _LEVELS, _MISSING = 0.2, 0.05, 0.25, 0.1
_FAR = 1e6


def _inputs(design: Design, values: Array) -> list[tuple[Array, bool]]:
    """Each factor and each interaction, with NaN where missing, and whether it is a category."""
    blocks = []
    for f in sorted({f for term in design.terms for f in term.factors}):
        x, levels = design.evaluate(f, values), design.factors[f].levels
        if levels is not None:  # a column for every level, so that none is special
            x = np.where(np.isnan(x), np.nan, x == np.arange(len(levels)))
        blocks.append((x, levels is not None))
    products = (t for t, term in enumerate(design.terms) if len(term.factors) > 1)
    return [*blocks, *((design.matrix(values, [t]), False) for t in products)]


@record("flexible_columns")
class FlexibleColumns:
    design: Design
    centres: Array
    scales: Array
    ranks: dict[int, Array]  # for an input with many values: knots, over their ranks from 0 to 1
    waves: int
    flagged: Array  # the variables that get an indicator
    lacking: Array  # the inputs that enough training rows lacked for a tree to set those apart
    groups: Array
    guesses: Array

    @classmethod
    def learn(cls, data: Dataset) -> "FlexibleColumns":
        blocks, ranks = _inputs(data.design, data.values), {}
        x = np.hstack([np.empty((len(data.y), 0)), *(block for block, _ in blocks)])
        groups = [k for k, (block, _) in enumerate(blocks) for _ in block.T]
        guesses = [_LEVELS if is_category else _STRAIGHT for _, is_category in blocks]
        centres, scales = np.zeros((2, x.shape[1]))
        for k, column in enumerate(x.T):
            seen = np.sort(column[~np.isnan(column)])
            if len(seen) and seen[-1] > seen[0]:
                centres[k] = seen.mean()
                scales[k] = 1.0 if blocks[groups[k]][1] else 1 / seen.std()
                knots = np.unique(seen[np.linspace(0, len(seen) - 1, _KNOTS).round().astype(int)])
                middle = np.searchsorted(seen, knots) + np.searchsorted(seen, knots, "right")
                if len(knots) > 2 and blocks[groups[k]][0].shape[1] == 1:
                    ranks[k] = np.array([rounded_knots(knots), middle / (2 * len(seen))])
        waves = int(np.clip(_CURVED_COLUMNS // max(len(ranks), 1), 3, _WAVES))
        flagged = np.flatnonzero(data.incomplete & data.modelled)
        for count, guess in [(waves, _CURVED)] * len(ranks) + [(1, _MISSING)] * len(flagged):
            groups += [len(guesses)] * count
            guesses.append(guess)
        lacking = np.flatnonzero(np.isnan(x).sum(axis=0) >= FEW_ROWS)
        kinds = np.array(groups, np.intp)
        return cls(
            data.design, centres, scales, ranks, waves, flagged, lacking, kinds, np.array(guesses)
        )

    def __call__(self, values: Array) -> tuple[Array, Array]:
        """The columns of the additive model, and those of the trees."""
        blocks = (block for block, _ in _inputs(self.design, values))
        x = np.hstack([np.empty((len(values), 0)), *blocks])
        z = (x - self.centres) * self.scales
        counts = np.arange(1, self.waves + 1)
        # Cosines of the rank, scaled down as they quicken, make a smoothing spline's prior.
        curves = (
            np.cos(np.pi * np.interp(x[:, k], *table)[:, None] * counts) * 1.4 / counts**1.5
            for k, table in self.ranks.items()
        )
        flags = np.isnan(values[:, self.flagged])
        additive = np.hstack([np.ones((len(z), 1)), np.clip(z, -5, 5), *curves, flags])
        # A gap stands once below every value and once above, so a split can send it either way.
        split = np.hstack([np.nan_to_num(z), np.nan_to_num(z[:, self.lacking], nan=_FAR)])
        split[:, self.lacking] = np.nan_to_num(z[:, self.lacking], nan=-_FAR)
        return np.nan_to_num(additive, copy=False), split


@record("flexible_forecast")
class Flexible(Forecast):
    columns: FlexibleColumns
    link: str
    params: Array
    trees: Trees | None

    def probabilities(self, values: Array, clusters: Array) -> Array:
        additive, split = self.columns(values)
        eta = (additive * self.params).sum(axis=1) + self.columns.design.offset(values)
        return LINKS[self.link].cdf(eta if self.trees is None else eta + self.trees(split))
