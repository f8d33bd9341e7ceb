"""Rubin's rules, D1 and D3, against R's mice on the same imputations."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from scipy import stats

from misslogit import MICELogit, pool
from misslogit.datasets import load_nhanes
from misslogit.exceptions import DataError, OptionError
from misslogit.numerics.variance.rubin import d3
from tests.helpers import FORMULA, make_frame, r_names, reference, warns

R = reference("mice")
LARGER = "diabetes ~ health + age + cholesterol + income_ratio"


@pytest.fixture(scope="module")
def on_r_imputations():
    data, frames = load_nhanes()[:600], []
    for k in range(5):
        frames.append(data.copy())
        for name, cells in R["imputed"].items():
            values = (
                data[name].cat.categories[np.array(cells[k]) - 1] if name == "health" else cells[k]
            )
            frames[-1].loc[data[name].isna(), name] = values
    return MICELogit.from_imputations(LARGER, [data, *frames])


def test_the_pooled_table_matches_r(on_r_imputations):
    table, expected = on_r_imputations.summary_frame(), R["pooled"]
    assert r_names(table.index) == expected["term"]
    np.testing.assert_allclose(table["coef"], expected["estimate"], rtol=1e-6)
    np.testing.assert_allclose(table["std err"] ** 2, expected["t"], rtol=1e-6)
    np.testing.assert_allclose(table["mc_error"] ** 2 * 5, expected["b"], rtol=1e-6)
    np.testing.assert_allclose(np.log(table["P>|t|"]), np.log(R["pvalues"]), rtol=1e-6)
    for name in ("df", "riv", "lambda", "fmi"):
        np.testing.assert_allclose(table[name], expected[name], rtol=1e-6)


def test_d1_matches_r(on_r_imputations):
    test = on_r_imputations.wald_test(np.eye(8)[[1, 2, 3, 4, 7]])
    ours = [test.statistic, test.df_num, test.df_denom, test.pvalue]
    np.testing.assert_allclose(ours, list(R["d1"].values()), rtol=1e-6)
    terms = on_r_imputations.wald_test_terms().table
    assert terms.loc["health", "statistic"] == on_r_imputations.wald_test(np.eye(8)[1:5]).statistic


def test_d3_matches_the_published_formula(on_r_imputations):
    formula, rows = "diabetes ~ age + cholesterol", load_nhanes()[:600]
    smaller = MICELogit.from_formula(formula, rows, n_imputations=2, n_iter=1).fit(rng=1)
    test = on_r_imputations.compare_lr_test(smaller)
    assert test.df == 5
    np.testing.assert_allclose(
        [test.statistic, test.df_denom], list(R["d3_published"].values()), 1e-6
    )
    # mice::D3 departs from Meng and Rubin: it estimates the intercept again where they hold
    # it at the pooled value. Its statistic is close, and ours on its deviances is the same.
    theirs = R["d3_mice"]
    assert test.statistic == pytest.approx(theirs["F"], rel=0.01)
    ratios = (np.subtract(theirs[f"dev0.{at}"], theirs[f"dev1.{at}"]) for at in "ML")
    np.testing.assert_allclose(d3(*ratios, 5), [theirs["F"], theirs["df2"]], rtol=1e-6)
    with pytest.raises(OptionError, match="not nested"):
        smaller.compare_lr_test(on_r_imputations)


def test_contrasts_margins_and_intervals_pool_the_separate_analyses(on_r_imputations):
    results = on_r_imputations
    fits = [smf.logit(LARGER, frame).fit(disp=0) for frame in results.imputations]
    hypothesis = "health[T.Poor] - health[T.Fair] = 0"
    tests = [fit.t_test(hypothesis) for fit in fits]
    expected = pool([t.effect for t in tests], [t.sd**2 for t in tests], 592)
    np.testing.assert_allclose(results.t_test(hypothesis).pvalue, expected.pvalues, rtol=1e-6)
    np.testing.assert_allclose(results.t_test(hypothesis).conf_int(), expected.conf_int(), 1e-6)

    margins = [fit.get_margeff() for fit in fits]
    expected = pool([m.margeff for m in margins], [m.margeff_cov for m in margins], 592)
    np.testing.assert_allclose(results.get_margeff().conf_int(), expected.conf_int(), rtol=1e-6)

    rows = load_nhanes().dropna()[:5]
    linear = [fit.get_prediction(rows, which="linear") for fit in fits]
    expected = pool([p.predicted for p in linear], [p.se**2 for p in linear], 592)
    table = results.get_prediction(rows).summary_frame()
    widths = stats.logistic.ppf(table["ci_upper"]) - stats.logistic.ppf(table["ci_lower"])
    np.testing.assert_allclose(widths, np.diff(expected.conf_int())[:, 0], rtol=1e-6)
    np.testing.assert_allclose(
        table["predicted"], np.mean([f.predict(rows) for f in fits], 0), 1e-6
    )

    everything = pool([fit.params for fit in fits], [fit.cov_params() for fit in fits])
    np.testing.assert_allclose(results.cov_params(), everything.cov_params(), rtol=1e-6)


def test_a_worked_example():
    pooled = pool([13, 14, 15, 16, 17], [3, 4, 5, 6, 7])
    assert pooled.params[0] == 15
    assert pooled.cov_params().loc[0, 0] == pytest.approx(8)
    assert pooled.df[0] == pytest.approx(28.444, abs=5e-4)
    assert pooled.fmi[0] == pytest.approx(0.41475, abs=5e-6)


def test_identical_imputations_give_the_ordinary_tests():
    frame = make_frame(missing=0)
    results, smaller = (
        MICELogit.from_formula(f, frame).fit(rng=0) for f in (FORMULA, "y ~ a + b + c")
    )
    plain, plain_smaller = (smf.logit(f, frame).fit(disp=0) for f in (FORMULA, "y ~ a + b + c"))
    assert np.isinf(results.df).all()
    np.testing.assert_allclose(pool([0.1] * 3, [1] * 3, 294).df, 294 * 295 / 297)
    assert results.summary_frame().notna().all(axis=None)
    wald = plain.wald_test(np.eye(6)[1:3], scalar=True).statistic
    assert 2 * results.wald_test(np.eye(6)[1:3]).statistic == pytest.approx(wald)
    ratio = 2 * (plain.llf - plain_smaller.llf)
    assert 2 * results.compare_lr_test(smaller).statistic == pytest.approx(ratio)
    assert results.compare_lr_test(smaller).pvalue == pytest.approx(stats.chi2.sf(ratio, 2))
    assert pool([0.1] * 3, [1] * 3).pvalues[0] == pytest.approx(2 * stats.norm.sf(0.1))


def test_one_imputation_warns(frame):
    with warns("one-imputation"):
        results = MICELogit.from_formula(FORMULA, frame, n_imputations=1).fit(rng=0)
    expected = smf.logit(FORMULA, results.imputations[0]).fit(disp=0)
    np.testing.assert_allclose(results.bse, expected.bse, rtol=1e-6)
    assert results.fmi.isna().all()
    with warns("one-imputation"):
        assert pool([2.0], [4.0]).bse[0] == 2


def test_pool_matches_by_label_and_checks_its_input():
    first, cov = pd.Series({"a": 1.0, "b": 5.0}), pd.DataFrame(np.diag([1, 9]), [*"ab"], [*"ab"])
    pooled = pool([first, first[::-1]], [cov, cov.iloc[::-1, ::-1]])
    assert pooled.bse.to_dict() == {"a": 1, "b": 3}
    with pytest.raises(DataError, match="differs from the first in its terms"):
        pool([first, first.rename({"b": "c"})], [cov, cov])
    with pytest.raises(DataError, match="same number"):
        pool([1, 2], [1])
    with pytest.raises(DataError, match="negative variance"):
        pool([1, 2], [1, -1])
