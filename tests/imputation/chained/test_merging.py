"""The laws of all chains as one, against each chain's own."""

import numpy as np
import pytest

from misslogit.imputation.chained.matching import MatchingLaw
from misslogit.imputation.chained.merging import merged


@pytest.mark.parametrize("tied", [(False,) * 3, (True,) * 3, (True, False, True)])
def test_merged_matching_draws_what_each_chain_would(tied):
    rng, laws = np.random.default_rng(0), []
    for own in tied:
        scores, weights = np.sort(rng.normal(size=60).round(1)), rng.exponential(size=60)
        sums = np.append(0, weights.cumsum()) if own else None
        laws.append(MatchingLaw(rng.normal(size=2), 5, scores, rng.normal(size=60), sums))
    encoded, uniforms = 2 * rng.normal(size=(3, 200, 2)), rng.random((3, 200))
    (whole,) = merged([(law,) for law in laws])
    expected = np.concatenate(
        [law.draw(*own) for law, *own in zip(laws, encoded, uniforms, strict=True)]
    )
    np.testing.assert_array_equal(whole.draw(encoded.reshape(-1, 2), uniforms.ravel()), expected)
