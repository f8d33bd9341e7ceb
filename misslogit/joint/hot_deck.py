"""An arbitrary completion of the rows, for scales and starting values."""

from dataclasses import dataclass

import numpy as np

from misslogit.arrays import Array
from misslogit.joint.space import Space
from misslogit.numerics.linear import some_rows

_DONORS = 10_000


@dataclass(frozen=True, eq=False)
class HotDeck:
    space: Space
    donors: list[Array]  # some observed working values of each variable

    @classmethod
    def learn(cls, space: Space, working: Array) -> "HotDeck":
        observed = (column[~np.isnan(column)] for column in working.T)
        return cls(space, [values[some_rows(len(values), _DONORS)] for values in observed])

    def fill(self, working: Array, rng: np.random.Generator) -> Array:
        """Make each missing value a random observed one, in place."""
        space, mask = self.space, np.isnan(working)
        for attempt in range(200):
            for column, gaps, donors in zip(working.T, mask.T, self.donors, strict=True):
                where = np.flatnonzero(gaps)
                column[where] = rng.choice(donors, len(where))
            if attempt > 20:  # no observed value may do, so search ever further out
                rows, k = np.nonzero(mask[:, space.continuous])
                cells = rows, space.continuous[k]
                x = (working[cells] - space.centres[k]) / space.scales[k]
                working[cells] = space.to_working(k, rng.normal(x, 0.05 * attempt))
            if all(len(factor.variables) <= 1 for factor in space.design.factors):
                break
            # A factor of several variables, such as log(a − b), can be undefined for such a mix.
            mask[np.all(np.isfinite(space.design.matrix(working)), axis=1)] = False
            if not mask.any():
                break
        return working
