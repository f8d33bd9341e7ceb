"""Two routes to one answer, on random problems. These need no reference."""

import dataclasses

import numpy as np
import pandas as pd
import pytest

from misslogit import MissLogit, Shift, Survey
from tests import problems
from tests.helpers import FORMULA, fit, make_frame, quietly

DESIGNS = ["independent", "clustered", "matched", "surveyed"]


def effect(results, problem):
    scale = "conditional_odds_ratio" if "strata" in problem.grouping else "difference"
    values = np.nanquantile(problem.data["x0"], [0.25, 0.75])
    return results.effects("x0", values=values, scale=scale).summary_frame().iloc[0, :2]


def with_category(problem, seed):
    levels = np.random.default_rng(seed).choice(["p", "q", "r"], len(problem.data))
    return dataclasses.replace(problem, data=problem.data.assign(g=levels))


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.parametrize("design", DESIGNS[:3])
def test_counts_equal_their_expanded_rows(design, seed):
    problem = getattr(problems, design)(300 + seed, largest=200)
    more = np.random.default_rng(seed).integers(3, size=(len(problem.data), 2))
    problem.data[["events", "others"]] = problem.data[["events", "others"]].clip(upper=4) + more
    rows, y = problem.people()
    people = problem.data.iloc[rows].assign(events=y, others=1 - y)
    counted, expanded = problem.fit(), dataclasses.replace(problem, data=people).fit()
    np.testing.assert_allclose(counted.summary_frame(), expanded.summary_frame(), 1e-4, 1e-8)
    np.testing.assert_allclose(effect(counted, problem), effect(expanded, problem), 1e-4, 1e-8)
    assert counted.bic == pytest.approx(expanded.bic)


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("design", DESIGNS)
def test_spellings_and_origins_of_one_model_give_the_same_effect(design, seed):
    problem = with_category(getattr(problems, design)(310 + seed, largest=600), seed)
    far = 1e4 * problem.data["x0"].std()
    first, *others = (
        dataclasses.replace(problem, terms=terms).fit()
        for terms in (
            ["x0 * g"],
            ["g", "g:x0"],
            ["center(x0) * C(g, Sum)"],
            [f"I(x0 + {far}) * relevel(g, ref='r')"],
        )
    )
    for other in others:
        np.testing.assert_allclose(effect(other, problem), effect(first, problem), 1e-4, 1e-8)


@pytest.mark.parametrize("seed", range(6))
def test_replicate_weights_equal_the_design_that_made_them(seed):
    """A jackknife that moves each unit's weight only a little is the linearisation."""
    problem, step = problems.surveyed(320 + seed, largest=800), 1e-3
    data = problem.data
    units = data.drop_duplicates("group")
    sizes = units.groupby("stratum")["group"].transform("size").to_numpy()
    in_unit, in_stratum = (
        data[[k]].to_numpy() == units[k].to_numpy() for k in ("group", "stratum")
    )
    replicates = data[["weight"]].to_numpy() * (1 + step * (in_stratum / sizes - in_unit))
    scale = (1 - units["fraction"].to_numpy()) * sizes / (sizes - 1) / step**2
    survey = Survey(weights="weight", replicates=replicates, method="jkn", scale=[*scale], mse=True)
    # The linearisation has the expected information, which under this link is the observed one.
    linearised, replicated = problem.fit(link="logit"), problem.fit(link="logit", survey=survey)
    np.testing.assert_allclose(replicated.params, linearised.params, rtol=1e-7)
    np.testing.assert_allclose(replicated.bse, linearised.bse, rtol=2e-3)


@pytest.mark.parametrize("seed", range(4))
def test_a_shift_of_zero_changes_nothing(seed):
    problem, options = problems.incomplete(330 + seed), {"n_imputations": 3, "n_iter": 3}
    unshifted = problem.fit("mice", **options)
    for delta in ({"x0": 0.0}, [Shift("x0", 0.0)]):
        shifted = problem.fit("mice", delta=delta, **options)
        np.testing.assert_allclose(shifted.params, unshifted.params, rtol=1e-9)
        np.testing.assert_allclose(shifted.bse, unshifted.bse, rtol=1e-9)


@pytest.mark.parametrize("seed", range(4))
def test_imputing_outcomes_that_nothing_informs_equals_dropping_them(seed):
    """The sample is large enough for the imputer's weak prior not to matter."""
    data, rng = make_frame(800, seed, missing=0), np.random.default_rng(seed)
    data["y"] = data["y"].mask(
        rng.random(len(data)) < rng.uniform(0.1, 0.4) * (1 + (data["a"] > 0) / 2)
    )
    options = {"impute_outcome": True, "n_imputations": 60, "n_iter": 2}
    with quietly():
        dropped = MissLogit.from_formula(FORMULA, data, "cc").fit()
        imputed = MissLogit.from_formula(FORMULA, data, **options).fit(rng=0)
    # The Monte Carlo errors are up to 0.08 standard errors, and 4% of one.
    np.testing.assert_allclose((imputed.params - dropped.params) / dropped.bse, 0, atol=0.3)
    np.testing.assert_allclose(imputed.bse, dropped.bse, rtol=0.15)


@pytest.mark.filterwarnings("ignore::misslogit.exceptions.MissLogitWarning")
@pytest.mark.parametrize("auxiliary", [[], ["noise"]], ids=["alone", "with noise"])
@pytest.mark.parametrize(("n", "share"), [(600, 0.5), (600, 0.9), (4400, 0.97)])
def test_an_uninformed_outcome_has_the_errors_of_dropping_it_at_any_share(n, share, auxiliary):
    rng = np.random.default_rng(n)
    arm, (z, noise) = np.arange(n) % 2, rng.normal(size=(2, n))
    y = pd.Series(1.0 * (rng.logistic(size=n) < arm + 0.5 * z - 0.5))
    data = pd.DataFrame(
        {"y": y.mask(rng.random(n) < share * arm), "arm": arm, "z": z, "noise": noise}
    )
    dropped = fit("cc", data, "y ~ arm + z")
    options = {"impute_outcome": True, "auxiliary": auxiliary, "n_imputations": 150, "n_iter": 2}
    imputed = MissLogit.from_formula("y ~ arm + z", data, **options).fit(rng=0)
    np.testing.assert_allclose(imputed.bse, dropped.bse, rtol=0.18)  # three Monte Carlo errors
    assert ((imputed.params - dropped.params).abs() < 0.4 * dropped.bse).all()
