"""Values beyond a detection limit, or known only as a band."""

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

from misslogit import MissLogit, Predictor, Survey, diagnostics, load, tables
from misslogit.exceptions import DataError, OptionError
from misslogit.numerics.regression.censored import _evaluate
from tests.helpers import QUICK, fit, numerical_gradient, numerical_hessian, warns

FORMULA = "y ~ log(x) + z"


def assays(n=1000):
    """Two batches with their own lower limits, an upper limit, and some ordinary gaps."""
    rng = np.random.default_rng(19)
    z, noise = rng.normal(size=(2, n))
    x, limit = np.exp(0.6 * z + 0.8 * noise), np.where(np.arange(n) % 2, 0.6, 1.0)
    y = 1 * (rng.logistic(size=n) < 0.7 * np.log(x) + 0.4 * z - 0.5)
    full = pd.DataFrame({"y": y, "x": x, "z": z})
    cells = (
        full["x"]
        .astype(object)
        .mask(x < limit, np.where(limit < 1, "< 0.6", "≤1"))
        .mask(x > 8, ">8")
    )
    return full, full.assign(x=cells.mask(rng.random(n) < 0.1 + 0.1 * y))


def imputed(data, formula=FORMULA, **options):
    return fit("mice", data, formula, **{"censored": ["x"]} | options)


def test_the_censored_likelihood_and_its_derivatives():
    rng, point = np.random.default_rng(0), np.array([0.3, -0.5, 1.2])
    x, weights = rng.normal(size=(4, 2)), rng.random(4)
    limits = np.array([[0.5, 0.5], [-np.inf, 0.2], [1, np.inf], [-1, 2]])

    def by_hand(at):
        law = stats.norm(x @ at[:2] / at[2], 1 / at[2])
        return weights @ np.log([law.pdf(0.5)[0], *np.diff(law.cdf(limits.T), axis=0)[0, 1:]])

    value, score, information = _evaluate(x, limits, weights, point)
    assert value == pytest.approx(by_hand(point))
    np.testing.assert_allclose(score, numerical_gradient(by_hand, point), atol=1e-6)
    np.testing.assert_allclose(-information, numerical_hessian(by_hand, point), atol=1e-4)


def test_a_large_sample_gives_the_full_datas_estimate_and_spread():
    full, data = assays(10_000)
    results = imputed(data)
    assert ((results.params - fit("cc", full, FORMULA).params).abs() < results.bse).all()
    done = results.imputations[0]["x"]
    for rows in data["x"] == "< 0.6", data["x"] == "≤1", data["x"] == ">8", data["x"].isna():
        assert stats.ks_2samp(done[rows], full["x"][rows]).pvalue > 0.001
    assert done[data["x"] == "< 0.6"].max() <= 0.6
    assert done[data["x"] == ">8"].min() >= 8


@pytest.mark.parametrize("exact", [0, 0.5])
def test_ages_in_bands(exact):
    rng, n = np.random.default_rng(0), 4000
    age = rng.uniform(20, 80, n)
    full = pd.DataFrame({"age": age, "y": rng.logistic(size=n) < (age - 50) / 15})
    data = full.assign(age=full["age"].where(rng.random(n) < exact), low=age // 20 * 20)
    data["high"] = data["low"] + 20
    results = imputed(data, "y ~ .", censored={"age": ("low", "high")})
    assert results.imputations[1]["age"].between(data["low"], data["high"]).all()
    assert (
        abs(results.params["age"] - fit("cc", full, "y ~ age").params["age"])
        < 1.5 * results.bse["age"]
    )
    assert 0.1 < results.predict({"low": 20, "high": 40}).item() < 0.3


def test_a_new_row_is_averaged_over_its_interval(tmp_path):
    results = imputed(assays(4000)[1])
    rows = pd.DataFrame({"x": ["<0.6", 0.6, ">8", None], "z": 0.0})
    logs = stats.truncnorm.ppf((np.arange(200) + 0.5) / 200, -np.inf, np.log(0.6) / 0.8, scale=0.8)
    expected = special.expit(results.params["Intercept"] + results.params["log(x)"] * logs).mean()
    assert results.get_prediction(rows).summary_frame()["predicted"][0] == pytest.approx(
        expected, abs=0.005
    )
    results.save(tmp_path / "fit")
    results.predictor().save(tmp_path / "predictor")
    for other in load(tmp_path / "fit"), Predictor.load(tmp_path / "predictor"):
        np.testing.assert_allclose(other.predict(rows), results.predict(rows), atol=0.005)


def test_censored_values_are_counted_apart():
    data = assays()[1]
    results, missing = imputed(data), data["x"].isna().sum()
    censored = data["x"].isin(["< 0.6", "≤1", ">8"]).sum()
    counted = diagnostics.variable_table(data, censored=["x"]).loc["x"]
    assert (counted["missing"], counted["censored"]) == (missing, censored)
    table = tables.baseline(data, by=results).to_frame()
    cells = dict(zip(table.iloc[:, 0].str.strip(), table.iloc[:, 1], strict=True))
    assert (cells["Missing, n"], cells["Censored, n"]) == (str(missing), str(censored))
    text = tables.methods_text(results)
    for words in f"x in {missing} (", "below a limit in", "normal on a Box–Cox scale":
        assert words in text
    assert results.completed(data)["x"][:1000].equals(results.imputations[0]["x"])
    assert results.refit("y ~ log(x)", "z > -9").nobs == 1000
    apparent = diagnostics.validate(results, 2, rng=0).table.loc["auc", "apparent"]
    assert apparent == pytest.approx(diagnostics.evaluate(results, data).overall["auc"])


def test_a_shape_that_the_observed_values_contradict_is_warned_of():
    full = assays(3000)[0]
    x = full["x"] ** 0.3 * np.where(full.index % 3, 1, 20)
    with warns("tail-shape"):
        imputed(full.assign(x=x.mask(x < 0.8)), censored={"x": (None, 0.8)})


def test_what_is_refused():
    data = assays()[1]
    with pytest.raises(DataError, match=r"censored=\['x'\]"):
        MissLogit.from_formula(FORMULA, data)
    for method in {*QUICK} - {"mice"}:
        with pytest.raises(OptionError, match="censored="):
            fit(method, data, FORMULA, censored=["x"])
    with pytest.raises(DataError, match=r"'<LOD'.*written with its number"):
        imputed(data.replace("≤1", "<LOD"))
    with pytest.raises(OptionError, match="fewer than three different"):
        imputed(data.assign(x="<1"))
    with pytest.raises(DataError, match="lower limit of 'x' is above"):
        imputed(data, censored={"x": (2, 1)})


@pytest.mark.parametrize("trouble", ["limits", "curve", "gamma"])
def test_what_once_biased_the_tail(trouble):
    """Limits that differ between cases and controls, a curved mean, and another shape."""
    rng, n = np.random.default_rng(0), 8000
    z, noise = rng.normal(size=(2, n))
    logs = -0.5 * (z**2 - 1) + 0.7 * noise if trouble == "curve" else 0.6 * z + 0.8 * noise
    x = special.gammaincinv(2, special.ndtr(logs)) if trouble == "gamma" else np.exp(logs)
    y = 1 * (rng.logistic(size=n) < np.log(x) + 0.4 * z - 0.5)
    limit = np.exp(1.5 * y - 1) if trouble == "limits" else np.median(x)
    full = pd.DataFrame({"y": y, "x": x, "z": z})
    data = full.assign(x=full["x"].mask(x < limit), limit=np.where(x < limit, limit, np.nan))
    results = imputed(data, censored={"x": (None, "limit")})
    assert ((results.params - fit("cc", full, FORMULA).params).abs() < 1.5 * results.bse).all()
    text = tables.methods_text(results)
    assert "missing at random" not in text
    assert "semiparametric" not in text


def test_the_scale_is_drawn():
    results = MissLogit.from_formula(FORMULA, assays(400)[1], censored=["x"], n_iter=2).fit(rng=0)
    assert len({chain.scales[0].power for chain in results._fit.chains}) > 1


@pytest.mark.parametrize("trouble", ["case-control weights", "missing values too"])
def test_the_tail_when_rows_are_lost_by_their_outcome(trouble):
    rng, n, options = np.random.default_rng(1), 20_000, {}
    z, noise = rng.normal(size=(2, n))
    x = np.exp(0.5 * z + 0.85 * noise)
    y = 1 * (rng.logistic(size=n) < np.log(x) + 0.3 * z - 1.5)
    full, kept = pd.DataFrame({"y": y, "x": x, "z": z}), np.where(y, 0.8, 0.25)
    data, chosen = full.assign(x=full["x"].mask(x < 1), limit=1.0), rng.random(n) < kept
    if trouble == "case-control weights":
        options = {"survey": Survey(weights=1 / kept[chosen])}
        full, data = full[chosen], data[chosen]
    else:
        data.loc[~chosen, ["x", "limit"]] = np.nan
    results = imputed(data, censored={"x": (None, "limit")}, **options)
    low = data["x"].isna() & data["limit"].notna()
    drawn = np.log([done["x"][low] for done in results.imputations])
    assert drawn.mean() == pytest.approx(np.log(full["x"][low]).mean(), abs=0.08)
    expected = fit("cc", full, FORMULA, **options).params
    assert ((results.params - expected).abs() < 2 * results.bse).all()
