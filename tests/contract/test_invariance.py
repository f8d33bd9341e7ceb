"""A result does not depend on how the data were written down."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf

from tests.helpers import blank, fit, make_frame, mean_gap, predict

FRAME = make_frame(400)
FRAME.loc[(FRAME["g"] == "low") & (FRAME.index % 2 == 0), "y"] = 1  # so that losing g would show
ROWS = make_frame(30, seed=1, missing=0.3)
FORMULA = "y ~ a + b + log(c) + g"
# Recoding changes which random number goes where. A ridge is also on the columns as they are coded.
NOISE = {"mice": 0.03, "pmm": 0.03, "saem": 0.003, "shrunk": 0.04, "stack": 0.04}


@cache
def as_written(method):
    return fit(method, FRAME, FORMULA)


@pytest.mark.parametrize(("power", "origin", "log_power"), [(-6, 1000, 3), (5.5, -371.3, -2.7)])
def test_units_and_origins(method, power, origin, log_power):
    def written(rows):
        return rows.assign(a=(rows["a"] + origin) * 10**power, c=rows["c"] * 10**log_power)

    results, plain = fit(method, written(FRAME), FORMULA), as_written(method)
    np.testing.assert_allclose(predict(results, written(ROWS)), predict(plain, ROWS), atol=1e-5)
    if hasattr(plain, "aic"):
        assert results.aic == pytest.approx(plain.aic, abs=1e-3, nan_ok=True)


@pytest.mark.parametrize(
    ("levels", "terms", "nullable"),
    [
        (["low", "mid", "high"], ["g", "log(c)", "b", "a"], True),
        (["mid", "high", "low"], ["b", "g", "a", "log(c)"], False),
    ],
)
def test_the_order_of_levels_and_columns_and_the_dtype(method, levels, terms, nullable):
    data = FRAME.assign(g=pd.Categorical(FRAME["g"], levels)).iloc[:, ::-1]
    results = fit(method, data.convert_dtypes() if nullable else data, "y ~ " + " + ".join(terms))
    gap = mean_gap(predict(results, ROWS), predict(as_written(method), ROWS))
    assert gap < NOISE.get(method, 1e-6)


def test_the_joint_likelihood_is_of_the_outcome():
    full = make_frame(missing=0)
    em, logit = fit("em", full), smf.logit("y ~ a + b + c + g", full).fit(disp=0)
    assert [em.llf, em.aic, em.bic] == pytest.approx([logit.llf, logit.aic, logit.bic])
    em, p = as_written("em"), predict(as_written("em"))
    assert em.llf == pytest.approx(np.log(np.where(FRAME["y"], p, 1 - p)).sum())
    assert em.llf_joint < em.llf - 500


def test_the_homogeneity_test_has_no_origin_or_reference():
    frame = make_frame(3000, missing=0)
    frame = frame.assign(b=blank(frame["b"], 3), g=blank(frame["g"], 4))
    moved = frame.assign(
        a=frame["a"] - 3, b=frame["b"] + 5, g=pd.Categorical(frame["g"], ["mid", "low", "high"])
    )
    first, second = (
        fit("pbp", data, "y ~ a * (b + g)").homogeneity_test() for data in (frame, moved)
    )
    assert tuple(first) == pytest.approx(tuple(second))
    assert first.pvalue > 1e-12
