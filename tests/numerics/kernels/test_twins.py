"""Each kernel's C gives what its numpy gives, for awkward numbers too."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from misslogit.numerics.kernels import twins

AWKWARD = [np.nan, np.inf, -np.inf, 1e30, -1e30, 3e38, 1e-40, 0.0, 800.0, -800.0]


class Inputs:
    """Random arrays, of which one has an awkward cell."""

    def __init__(self, seed, n, awkward, spoilt):
        self.rng, self.n, self.awkward, self.left = np.random.default_rng(seed), n, awkward, spoilt

    def real(self, *shape, dtype=np.float32, positive=False):
        values = self.rng.normal(size=shape)
        self.left -= 1
        if self.left == 0:
            values.flat[self.rng.integers(values.size)] = self.awkward
        return (np.abs(values) if positive else values).astype(dtype)

    def double(self, *shape, positive=False):
        return self.real(*shape, dtype=float, positive=positive)

    def chances(self, *shape):
        return self.rng.uniform(0.01, 1, shape).astype(np.float32)


def binned(g):
    offset = g.real(7, g.n) if g.rng.random() < 0.7 else None
    seen = (g.rng.integers(7, size=g.n), g.chances(g.n)) if g.rng.random() < 0.7 else (None, None)
    return g.chances(7, 3), g.real(7), g.real(3, g.n), offset, *seen


ARGUMENTS = {
    "bin_residuals": binned,
    "candidate_logs": lambda g: (
        g.real(2, 7, g.rng.choice([1, 5, 50])),
        g.real(2, g.n),
        g.real(g.n),
    ),
    "gather": lambda g: (
        g.rng.normal(size=(6, 90)).astype(g.rng.choice(["f2", "f4"])),
        g.rng.integers(6, size=5),
        g.rng.integers(90, size=g.n),
    ),
    "draw_bins": lambda g: (g.double(7, 3), g.double(2, 7), g.double(2, 3, g.n), g.chances(2, g.n)),
    "logit_likelihood": lambda g: (
        g.double(g.n),
        g.rng.choice([-1.0, 1.0], g.n),
        g.double(g.n, positive=True),
    ),
    "normal_mixture": lambda g: (
        np.array([0.3, 4.0]),
        np.array([0.4, 0.6]),
        g.double(g.n),
        g.double(g.n, positive=True),
    ),
    "products": lambda g: (g.double(3, g.n), g.double(g.n, positive=True), g.double(2, g.n)),
    "search": lambda g: (np.sort(g.double(20)), g.double(g.n)),
}


@pytest.mark.skipif(twins.library is None, reason="installed without a C compiler")
@pytest.mark.parametrize("name", twins.KERNELS)
@settings(max_examples=150)
@given(
    st.integers(0, 2**32),
    st.sampled_from([1, 32, 77, 1100]),
    st.sampled_from(AWKWARD),
    st.integers(0, 8),
)
def test_the_c_is_its_twin(name, seed, n, awkward, spoilt):
    kernel, arguments = twins.KERNELS[name], ARGUMENTS[name](Inputs(seed, n, awkward, spoilt))
    with np.errstate(all="ignore"):
        found, expected = kernel(*arguments), kernel.definition(*arguments)
        assert spoilt or kernel.compiled(twins.library, *arguments) is not None
    parts = zip(found, expected, strict=True) if isinstance(found, tuple) else [(found, expected)]
    for ours, theirs in parts:
        # The C's exponential is good to 1e-4, and a sum's error is that of its largest terms,
        # which an awkward number that the C takes may be among.
        size = np.abs(np.nan_to_num(theirs, posinf=0, neginf=0)).max() if np.any(theirs) else 0
        size = max(size, abs(awkward) / 50 if spoilt and abs(awkward) < 1e3 else 0)
        exact = np.asarray(theirs).dtype.kind == "i"
        np.testing.assert_allclose(ours, theirs, atol=0 if exact else 1e-3 * max(size, 1))
