"""Each estimator on random problems, against a plain definition that scipy maximises."""

import dataclasses

import numpy as np
import pytest

from tests import plain, problems
from tests.helpers import numerical_gradient


def fitted(problem, **options):
    """The result, with the plain design, its basis, and the estimates on its scale."""
    results = problem.fit(**options)
    if problems.is_separated(results):
        pytest.skip("A separated problem has no maximum.")
    assert results.converged
    z, basis = problem.design(results.params.dropna().index)
    return results, z, basis, problems.point_of(results, basis)


def assert_highest(objective, point, *starts):
    assert objective(point) > plain.highest(objective, [point, *starts])[0] - 1e-5


def assert_errors(results, objective, point, basis, rtol=2e-3):
    """The differences step along our own covariance, which suits any scale or collinearity."""
    kept, inverse = results.params.dropna().index, np.linalg.inv(basis)
    steps = np.eye(len(point)) * 0.05 * (1 + point[-1] ** 2) ** 0.5
    ours = inverse @ results.cov_params().loc[kept, kept].to_numpy() @ inverse.T
    variances, directions = np.linalg.eigh(ours)
    steps[: len(kept), : len(kept)] = directions * np.sqrt(np.abs(variances))
    cov = plain.covariance(objective, point, 0.02 * steps)[: len(kept), : len(kept)]
    np.testing.assert_allclose(results.bse[kept], np.sqrt(np.diag(basis @ cov @ basis.T)), rtol)


def assert_maximum_likelihood(problem, likelihood_of):
    results, z, basis, point = fitted(problem)
    likelihood = likelihood_of(problem, z)
    assert results.llf == pytest.approx(likelihood(point), abs=1e-5)
    assert_highest(likelihood, point, 0 * point)
    assert_errors(results, likelihood, point, basis)


@pytest.mark.parametrize("seed", range(30))
def test_independent_rows(seed):
    assert_maximum_likelihood(problems.independent(seed, largest=600), plain.independent)


@pytest.mark.parametrize("seed", range(30, 50))
def test_firths_penalty(seed):
    problem = problems.independent(seed, largest=200)
    results, z, basis, point = fitted(problem, penalty="firth")
    likelihood, orthogonal = plain.independent(problem, z), np.linalg.qr(z)[0]

    def objective(beta):
        information = (orthogonal.T * plain.fisher_weights(problem, z @ beta)) @ orthogonal
        return likelihood(beta) + np.linalg.slogdet(information)[1] / 2

    assert_highest(objective, point, 0 * point)
    root = basis @ np.linalg.pinv(z * np.sqrt(plain.fisher_weights(problem, z @ point))[:, None])
    np.testing.assert_allclose(results.bse.dropna(), np.linalg.norm(root, axis=1), rtol=1e-4)


@pytest.mark.parametrize("seed", range(8))
@pytest.mark.parametrize("design", ["independent", "clustered"])
def test_a_ridge_on_each_slope_per_standard_deviation(design, seed):
    problem = getattr(problems, design)(100 + seed, largest=200)
    numbers = [term for term in problem.data.select_dtypes("number") if term in problem.terms]
    problem = dataclasses.replace(problem, terms=numbers)
    strength = 10 ** np.random.default_rng(seed).uniform(-2, 2)
    results, z, basis, point = fitted(problem, penalty=strength)
    sds = np.append(z[problem.people()[0]].std(axis=0), np.zeros(len(point) - len(basis)))
    likelihood = (plain.random_intercept if problem.grouping else plain.independent)(problem, z)

    def objective(point):
        return likelihood(point) - strength * np.sum((sds * point) ** 2) / 2

    assert_highest(objective, point)
    assert_errors(results, objective, point, basis)


@pytest.mark.parametrize("seed", range(20))
def test_a_random_intercept(seed):
    problem = problems.clustered(seed, largest=200)
    results, z, basis, point = fitted(problem)
    likelihood = plain.random_intercept(problem, z, points=100)
    assert results.llf == pytest.approx(likelihood(point), abs=1e-4)
    assert_highest(likelihood, point, np.append(point[:-1], 0.3 if point[-1] > 1 else 2.0))
    assert_errors(results, likelihood, point, basis)


@pytest.mark.parametrize("seed", range(25))
def test_matched_sets(seed):
    assert_maximum_likelihood(problems.matched(seed, largest=400), plain.conditional)


def survey_influence(problem, z, point):
    """Each row's influence on the coefficients, with the expected information as in R."""
    data, eta = problem.data, z @ point
    weights = (data["weight"] * data["inside"]).to_numpy()
    above, below = plain.row_likelihoods(data, problem.link, eta[:, None] + [1e-5, -1e-5]).T
    roots = np.sqrt(weights * plain.fisher_weights(problem, eta))
    return (
        np.linalg.pinv(z * roots[:, None]).T
        * (weights * (above - below) / 2e-5 / np.where(roots, roots, 1))[:, None]
    )


@pytest.mark.parametrize("seed", range(20))
def test_a_survey(seed):
    problem = problems.surveyed(seed, largest=1000)
    results, z, basis, point = fitted(problem)
    assert_highest(plain.weighted(problem, z), point, 0 * point)
    cov = plain.survey_covariance(problem.data, survey_influence(problem, z, point) @ basis.T)
    np.testing.assert_allclose(results.bse.dropna(), np.sqrt(np.diag(cov)), rtol=1e-4)


@pytest.mark.parametrize("seed", range(8))
@pytest.mark.parametrize("design", ["independent", "clustered", "surveyed"])
def test_a_risk_difference_by_g_computation_and_the_delta_method(design, seed):
    problem = getattr(problems, design)(200 + seed, largest=320)
    results, z, basis, point = fitted(problem)
    data, values = problem.data, np.quantile(problem.data["x0"], [0.2, 0.8])
    weights = (data["events"] + data["others"]).to_numpy()
    if design == "surveyed":
        weights = (data["weight"] * data["inside"]).to_numpy()
    shares, nodes = weights / weights.sum(), np.linspace(-7, 7, 401 if problem.grouping else 1)
    masses = np.exp(-(nodes**2) / 2) / np.exp(-(nodes**2) / 2).sum()
    columns = results.params.dropna().index
    low, high = (
        problem.columns(data.assign(x0=value))[columns].to_numpy() @ basis for value in values
    )

    def differences(point):
        shifts = data[["offset"]].to_numpy() + nodes * (point[-1] if problem.grouping else 0)
        risks = [
            problems.CDFS[problem.link]((x @ point[: len(basis)])[:, None] + shifts)
            for x in (low, high)
        ]
        return (risks[1] - risks[0]) @ masses

    estimate = shares @ differences(point)
    gradient = numerical_gradient(lambda point: shares @ differences(point), point, 1e-6)
    parts = shares * (differences(point) - estimate)
    if design == "surveyed":
        influence = parts + survey_influence(problem, z, point) @ gradient
        variance = plain.survey_covariance(data, influence[:, None]).item()
    elif design == "clustered":
        steps = np.eye(len(point)) * 1e-3
        steps[:-1, :-1] = np.linalg.inv(np.linalg.qr(z * np.sqrt(weights)[:, None])[1]) * 0.02
        cov = plain.covariance(plain.random_intercept(problem, z), point, steps)
        totals = np.bincount(data["group"], parts)
        variance = gradient @ cov @ gradient + totals @ totals * len(totals) / (len(totals) - 1)
    else:
        steps = np.linalg.inv(np.linalg.qr(z * np.sqrt(weights)[:, None])[1]) * 0.02
        cov = plain.covariance(plain.independent(problem, z), point, steps)
        variance = gradient @ cov @ gradient + np.sum(parts**2 / weights)
    effect = results.effects("x0", values=values).summary_frame().iloc[0]
    assert effect["estimate"] == pytest.approx(estimate, abs=1e-4 * effect["std err"])
    assert effect["std err"] == pytest.approx(np.sqrt(variance), rel=0.01)


@pytest.mark.parametrize("seed", range(8))
def test_em_and_saem_maximise_the_observed_likelihood(seed):
    problem = problems.incomplete(seed)
    x, count = problem.data[problem.terms], len(problem.terms)
    centres, scales = x.mean().to_numpy(), x.std().to_numpy()
    likelihood = plain.joint(
        (x.to_numpy() - centres) / scales, problem.data["events"].to_numpy(), problem.link
    )
    start = np.append(np.zeros(1 + 2 * count), np.eye(count)[np.tril_indices(count)])
    best, point = plain.highest(likelihood, [start])
    basis = np.vstack([np.append(1, -centres / scales), np.eye(count + 1)[1:] / scales[:, None]])
    cov = plain.covariance(likelihood, point, 1e-3 * np.eye(len(point)))[: count + 1, : count + 1]
    params, errors = basis @ point[: count + 1], np.sqrt(np.diag(basis @ cov @ basis.T))
    exact, sampled = problem.fit("em"), problem.fit("saem")
    assert exact.llf_joint == pytest.approx(best - x.count() @ np.log(scales), abs=1e-3)
    np.testing.assert_allclose((exact.params - params) / errors, 0, atol=0.01)
    np.testing.assert_allclose(exact.bse, errors, rtol=0.005)
    np.testing.assert_allclose((sampled.params - params) / errors, 0, atol=0.15)
    np.testing.assert_allclose(sampled.bse, errors, rtol=0.05)
