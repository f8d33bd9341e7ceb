"""The calibration functions, against R, scikit-learn and simulation."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import special, stats
from sklearn.isotonic import IsotonicRegression

from misslogit import diagnostics
from misslogit.diagnostics.scores import auc_with_error, calibration_pvalue
from misslogit.exceptions import DataError
from tests.helpers import reference, warns

R = reference("calibration")
FUNCTIONS = [
    diagnostics.brier_decomposition,
    diagnostics.reliability_curve,
    diagnostics.calibration_line,
    diagnostics.hosmer_lemeshow,
]


@pytest.fixture
def forecasts(nhanes):
    complete = nhanes.dropna()
    return complete["diabetes"], special.expit(-5 + 0.06 * complete["age"])


@given(st.lists(st.tuples(st.integers(0, 1), st.integers(0, 8)), min_size=1, max_size=60))
def test_the_decomposition_pools_ties(pairs):
    y, p = np.transpose(pairs) / [[1], [8]]
    parts = diagnostics.brier_decomposition(y, p)
    best = np.mean((y - IsotonicRegression().fit_transform(p, y)) ** 2)
    assert parts.mcb == pytest.approx(np.mean((y - p) ** 2) - best, abs=1e-12)
    assert parts.dsc == pytest.approx(y.var() - best, abs=1e-12)
    assert parts.score == pytest.approx(parts.mcb - parts.dsc + parts.unc, abs=1e-12)


def test_statistics_match_r(forecasts):
    line = diagnostics.calibration_line(*forecasts)
    for name in ("intercept", "slope"):
        np.testing.assert_allclose(line.loc[name, ["coef", "std err"]], R[name], rtol=1e-6)
    assert line.loc["slope", "z"] == pytest.approx((R["slope"][0] - 1) / R["slope"][1], rel=1e-5)
    test = diagnostics.hosmer_lemeshow(*forecasts)
    assert (test.statistic, test.df) == (pytest.approx(R["hosmer_lemeshow"]), 8)
    auc, error = auc_with_error(*(column.to_numpy() for column in forecasts))
    np.testing.assert_allclose(auc + stats.norm.ppf([0.025, 0.5, 0.975]) * error, R["auc"])


def test_the_band_holds_its_coverage():
    rng = np.random.default_rng(0)
    p = rng.beta(2, 3, 3000)  # more forecasts than the band has points
    band = diagnostics.reliability_curve(np.zeros(3000), p, rng=rng)
    inside = []
    for _ in range(150):
        curve = IsotonicRegression().fit(p, rng.random(3000) < p).predict(band.index)
        inside.append(np.mean((band["lower"] <= curve) & (curve <= band["upper"])))
    assert np.mean(inside) == pytest.approx(0.9, abs=0.02)


def test_calibration_tests_hold_their_level():
    rng, pvalues = np.random.default_rng(0), []
    for _ in range(600):
        p = rng.beta(3, 3, 400)
        y = (rng.random(400) < p).astype(float)
        pvalues.append(
            [diagnostics.hosmer_lemeshow(y, p, in_sample=False).pvalue, calibration_pvalue(y, p)]
        )
    np.testing.assert_allclose(np.mean(np.array(pvalues) < 0.05, axis=0), 0.05, atol=0.025)


def test_labels_and_certain_forecasts(forecasts):
    y, p = forecasts
    labelled = diagnostics.brier_decomposition(y.map({0: "no", 1: "yes"}), p)
    assert labelled == diagnostics.brier_decomposition(y.tolist(), p.to_numpy())
    with warns("certain-forecasts", "exactly 0 or 1"):
        diagnostics.calibration_line([*y, 1], [*p, 1.0])


@pytest.mark.parametrize("function", FUNCTIONS)
@pytest.mark.parametrize(
    ("y", "p", "message"),
    [
        ([0, 1], [0.5, 1.2], r"\[0, 1\]"),
        ([0, 1], [0.5, np.nan], "p has 1 missing"),
        ([0, np.nan], [0.5, 0.5], "y has 1 missing"),
        ([0, 1, 1], [0.5, 0.5], "differ in length"),
        (pd.Series([0, 1]), pd.Series([0.2, 0.7], index=[1, 0]), "different indexes"),
        ([0.1, 0.5, 0.7], [0, 1, 1], "outcomes come first"),
        ([0, 1], [[0.5, 0.5], [0.5, 0.5]], "one column"),
        ([], [], "empty"),
    ],
)
def test_bad_forecasts(function, y, p, message):
    with pytest.raises(DataError, match=message):
        function(y, p)
