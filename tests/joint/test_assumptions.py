"""EM and SAEM check that their incomplete numbers are Gaussian."""

import itertools

import numpy as np
import pandas as pd
import pytest

from misslogit import MissLogit
from misslogit.simulation.worlds import sample_world
from tests.helpers import blank, fit, warns


@pytest.mark.parametrize(
    ("world", "cause"),
    [
        ("u_shaped", "x has a curved relation with z"),
        ("log_normal", "x (is skewed|stops at a bound)"),
        ("heap_at_zero", "x has a heap"),
        ("unequal_spread", "x has a spread that changes with z"),
    ],
)
def test_a_departure_is_named(world, cause):
    with warns("not-gaussian", f"{cause}.*method='mice'"):
        MissLogit.from_formula("y ~ x + z", sample_world(world, rng=0).data, "em").fit()


def test_a_bound_is_named_by_saem_too():
    data = sample_world("linear", rng=0).data.assign(x=lambda d: d["x"].abs())
    with warns("not-gaussian"):
        fit("saem", data, "y ~ x + z")


def test_no_false_alarms():
    for seed, n in itertools.product(range(8), (100, 1000, 10_000)):
        assert (
            not MissLogit.from_formula(
                "y ~ x + w + z", sample_world("linear", n, rng=seed).data, "em"
            )
            .fit()
            .notes
        )


def test_a_transform_or_few_gaps_make_skew_harmless():
    sample = sample_world("log_normal", rng=0)
    assert not MissLogit.from_formula("y ~ log(x) + g + z", sample.data, "em").fit().notes
    few = sample.complete.assign(x=blank(sample.complete["x"], 50))
    assert not MissLogit.from_formula("y ~ x + g + z", few, "em").fit().notes


@pytest.mark.parametrize("method", ["em", "saem"])
def test_an_auxiliary_variable_that_predicts_the_outcome_is_named(method):
    rng = np.random.default_rng(1)
    a, noise = rng.normal(size=(2, 600))
    x, chance = 0.7 * (a + noise), rng.logistic(size=600)
    data = pd.DataFrame({"x": blank(pd.Series(x), 2), "a": a, "y": (chance < 2 * a - x) * 1})
    with warns("auxiliary-predicts"):
        fit(method, data, "y ~ x", auxiliary=["a"])
    assert not fit(method, data.assign(y=(chance < x) * 1), "y ~ x", auxiliary=["a"]).notes
