"""The joint models under weights: their estimate, and the sandwich of their scores."""

import numpy as np
import pytest

from misslogit import Survey
from misslogit.joint.exact.em import ExactModel
from misslogit.joint.exact.exact_information import exact_covariance
from misslogit.joint.sampled.sampled_information import sampled_covariance
from misslogit.joint.sampled.sampler import Sampler
from tests.helpers import fit, make_frame


@pytest.fixture(scope="module")
def frame():
    return make_frame(400, missing=0.3).assign(w=lambda d: 1 + d.index % 3)


def test_weights_give_the_estimate_and_the_sandwich_of_repeated_rows(frame):
    """A row's copies, taken as one cluster, have that row's weighted score."""
    formula, repeated = "y ~ a + b + log(c) + g", frame.loc[frame.index.repeat(frame["w"])]
    weighted, copies = (
        fit("em", frame, formula, survey=Survey(weights="w")),
        fit("em", repeated, formula, groups=repeated.index),
    )
    np.testing.assert_allclose(weighted.params, copies.params, atol=1e-5)
    np.testing.assert_allclose(
        weighted.bse, copies.bse * np.sqrt((len(repeated) - 6) / (len(repeated) - 1)), rtol=1e-5
    )


def test_the_sandwich_is_the_jackknife(frame):
    frame, formula = frame[:240].assign(unit=lambda d: d.index % 60), "y ~ a + b"
    results = fit("em", frame, formula, survey=Survey(weights="w", psu="unit"))
    left_out = [
        fit("em", frame[frame["unit"] != k], formula, survey=Survey(weights="w")).params
        for k in range(60)
    ]
    np.testing.assert_allclose(results.bse, np.sqrt(59 * np.var(left_out, axis=0)), rtol=0.07)


def test_sampled_scores_match_the_closed_form(frame):
    fit_ = fit("em", frame, "y ~ a + b + g", survey=Survey(weights="w"))._fit
    problem, parameters = fit_.problem, fit_.parameters
    exact = exact_covariance(ExactModel(problem, problem.blocks()), parameters)
    sampled = sampled_covariance(Sampler(problem, 20, np.random.default_rng(0)), parameters)
    np.testing.assert_allclose(np.diag(sampled.matrix), np.diag(exact.matrix), rtol=0.06)
    assert np.abs(sampled.scores() - exact.scores()).mean() < 0.05 * np.abs(exact.scores()).mean()
    assert np.abs(problem.weights @ exact.scores()).max() < 0.01
