"""Options of the imputers that could undo one another."""

import numpy as np
import pandas as pd
import pytest

from misslogit import MissLogit, diagnostics
from tests.helpers import blank, fit, make_frame, quietly, warns


def mice(formula, data, **options):
    with quietly():
        return MissLogit.from_formula(formula, data, n_imputations=4, n_iter=2, **options).fit(
            rng=0
        )


def imputed(results, name, rows):
    return np.array([frame.loc[rows, name] for frame in results.imputations])


def test_the_mask_of_a_variable_that_is_missing_in_the_same_rows():
    data = make_frame(missing=0)
    data = data.assign(a=blank(data["a"], 3), b=blank(data["b"], 3))
    means = imputed(mice("y ~ a + b + c", data, use_mask=True), "a", data["a"].isna()).mean(axis=1)
    assert np.abs(means - make_frame(missing=0)["a"][::3].mean()).max() < 0.25


@pytest.mark.parametrize("imputer", ["compatible", "pmm"])
def test_the_mask_of_a_derived_variable_does_not_impute_its_source(imputer):
    data = make_frame(missing=0)
    data = data.assign(a=blank(data["a"] + 3 * (data.index % 4 == 1), 4), c=blank(data["c"], 4, 1))
    results = mice("y ~ r", data, derived={"r": "a / c"}, use_mask=True, imputer=imputer)
    assert abs(imputed(results, "a", data["a"].isna()).mean()) < 0.5


def test_a_shift_that_does_less_than_it_says():
    data = make_frame().assign(k=lambda rows: blank(1.0 * (rows["c"] > 3)))
    with warns("shift-without-donors"):
        fit("pmm", data, "y ~ a + k", delta={"k": 2})
    with warns("shift-of-auxiliary"):
        fit("mice", data, "y ~ a", auxiliary=["b"], delta={"b": 2})
    with warns("shift-of-auxiliary"):
        diagnostics.tipping_point(mice("y ~ a", data, auxiliary=["b"]), "b", [0, 1], term="a")


def test_normal_draws_after_a_refit_to_a_subset():
    data = make_frame(missing=0).assign(a=lambda rows: blank(rows["a"]))
    data["b"] += 5 * (data["g"] == "low")
    row, low = {"a": 0, "b": None, "g": "low"}, data[data["g"] == "low"]
    with quietly():
        part = mice("y ~ a + b + g", data, imputer="norm").refit(subset="g == 'low'")
    expected = mice("y ~ a + b", low, imputer="norm").predict(row).item()
    assert part.predict(row).item() == pytest.approx(expected, abs=0.05)


def test_an_ordered_category_with_many_levels():
    data = make_frame(missing=0)
    data["k"] = blank(pd.qcut(data["c"], 20, labels=False)).astype(
        pd.CategoricalDtype(range(20), True)
    )
    results = mice("y ~ a + k", data, delta={"k": {19: 30}}, penalty=1.0)
    assert np.mean(imputed(results, "k", data["k"].isna()) == 19) > 0.8


def test_matching_within_bounds_gives_observed_values():
    data = make_frame().assign(a=lambda rows: rows["a"].round())
    values = imputed(
        mice("y ~ a", data, imputer="pmm", bounds={"a": (0.5, None)}), "a", data["a"].isna()
    )
    assert values.min() == 1


def test_a_ridge_of_the_caller_s_is_no_sign_of_separation():
    data = make_frame().assign(site=np.arange(300) // 6)
    near, own = (fit("em", data, groups="site", penalty=ridge).bse for ridge in (0.4999, 0.5))
    np.testing.assert_allclose(own, near, rtol=1e-4)
