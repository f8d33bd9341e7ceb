"""R's spellings give R's fits."""

import numpy as np
import pytest

import misslogit
from misslogit import MissLogit
from misslogit.data.formula.r_terms import R_TERMS
from tests.helpers import assert_same_fit, fit, predict, reference

R = reference("terms")


@pytest.mark.parametrize("case", R["fits"], ids=lambda case: case["terms"])
def test_fitted_values_match_r(case, nhanes, tmp_path):
    data = nhanes[: case["rows"]].astype({"health": object})
    MissLogit.from_formula(f"diabetes ~ {case['terms']}", data, "cc").fit().save(tmp_path / "fit")
    results = misslogit.load(tmp_path / "fit")
    np.testing.assert_allclose(predict(results).dropna()[:8], case["fitted"], rtol=1e-6)
    assert results.params.notna().sum() == len(case["params"])
    if "poly(age, 3)" not in case["terms"]:  # R scales that by rows which it then drops
        np.testing.assert_allclose(np.sort(results.params), np.sort(case["params"]), rtol=1e-5)
    if "rcs" not in case["terms"]:  # R's glm places rcs' knots afresh on new rows
        np.testing.assert_allclose(predict(results, R["new"]), case["predicted"], rtol=1e-5)


def test_poly_is_orthonormal():
    x = np.random.default_rng(0).normal(2000, 5, 50)
    columns = R_TERMS["poly"](x, 3)
    np.testing.assert_allclose(columns.T @ columns, np.eye(3), atol=1e-9)
    assert np.corrcoef(columns[:, 0], x)[0, 1] == pytest.approx(1)


def test_the_callers_own_function_keeps_its_name(frame):
    def poly(x):
        return x**3

    results = MissLogit.from_formula("y ~ poly(c)", frame, "cc").fit()
    assert_same_fit(results, fit("cc", frame, "y ~ I(c ** 3)"))
