"""Working in blocks and on threads changes no result, and a long fit can be watched and stopped."""

import numpy as np
import pandas as pd
import pytest

from misslogit import EMLogit, SAEMLogit
from misslogit.joint import problem, row_blocks
from misslogit.joint.exact import em
from misslogit.joint.problem import Problem
from misslogit.joint.row_blocks import Work
from misslogit.joint.sampled import sampler
from misslogit.numerics.fixed_point import accelerate
from misslogit.runtime.blocks import spans_of
from tests.helpers import FORMULA, blank, make_frame, quietly


def test_w_spans_the_design():
    frame = make_frame(missing=0).assign(
        flag=lambda d: 3 + 2 * (d["a"] > 0), far=lambda d: d.c + 1e3
    )
    formula = "y ~ a + C(g, Sum) + flag + log(c) + bs(b, df=4) + g:far"
    data = SAEMLogit.from_formula(formula, frame).fit()._fit.data
    built = Problem.build(data, "logit", 0.0)
    (block,) = built.blocks()
    expected = data.design.matrix(data.values)
    np.testing.assert_allclose(block.w.T @ built.layout.to_design, expected, atol=1e-8)


@pytest.mark.parametrize("cov_type", ["nonrobust", "HC0"])
def test_em_does_not_depend_on_the_blocks(monkeypatch, cov_type):
    frame = make_frame(700, missing=0.3).assign(c=lambda d: blank(d["c"]))
    model = EMLogit.from_formula("y ~ a + b + log(c) + g", frame)
    whole = model.fit(cov_type=cov_type)
    monkeypatch.setattr(row_blocks, "_ROW_LIMITS", (37, 37))
    monkeypatch.setattr(problem, "_SAMPLE_ROWS", 200)
    one, two = (model.fit(cov_type=cov_type, n_jobs=jobs) for jobs in (1, 2))
    pd.testing.assert_frame_equal(one.cov_params(), two.cov_params(), check_exact=True)
    np.testing.assert_allclose(one.params, whole.params, rtol=1e-7)
    np.testing.assert_allclose(one._fit.full_cov, whole._fit.full_cov, rtol=1e-6, atol=1e-10)


def test_predictions_do_not_depend_on_the_blocks(frame, monkeypatch):
    model = EMLogit.from_formula(FORMULA, frame)
    results = model.fit()
    expected, llf = results.predict(), results.llf
    monkeypatch.setattr("misslogit.joint.integration.spans_of", lambda n: spans_of(n, 41))
    np.testing.assert_allclose(results.predict(), expected)
    assert model.fit().llf == pytest.approx(llf)


def test_saem_does_not_depend_on_the_threads(frame, monkeypatch):
    monkeypatch.setattr(sampler, "_BLOCK_DRAWS", 200)
    monkeypatch.setattr("misslogit.joint.sampled.sampled_information._SWEEP_LIMITS", (3, 3))
    frame["g"] = blank(frame["g"])
    model = SAEMLogit.from_formula("y ~ a * g + bs(b, df=3)", frame, n_draws=4, burn_in=3)
    with quietly():
        one, two = (model.fit(rng=0, maxiter=6, n_jobs=jobs) for jobs in (1, 2))
    pd.testing.assert_frame_equal(one.traces, two.traces, check_exact=True)
    pd.testing.assert_frame_equal(one.cov_params(), two.cov_params(), check_exact=True)


def test_the_steps_left_are_foretold():
    told = []
    rates = np.linspace(0.3, 0.8, 40)

    def step(x):
        return -x @ x, rates * x

    count = accelerate(step, np.ones(40), tol=1e-9, maxiter=100, report=told.append)[2]
    assert (len(told), told[0], told[-1]) == (count, None, 0)
    assert told[count // 2] == pytest.approx(count / 2, rel=0.4)


def test_the_bar_shows_the_steps_that_are_expected(frame, capsys):
    with Work(progress=True).steps("Steps") as report:
        for left in (None, 7, 0):
            report(left)
    assert "3/3" in capsys.readouterr().err
    results = EMLogit.from_formula(FORMULA, frame).fit(progress=True)
    shown = capsys.readouterr().err
    assert "EM steps: 100%" in shown
    assert f"{results.n_iter}/{results.n_iter}" in shown


def test_an_interruption_leaves_the_other_blocks_undone(frame, monkeypatch):
    calls = []

    def interrupt(*_):
        calls.append(1)
        raise KeyboardInterrupt

    monkeypatch.setattr(row_blocks, "_ROW_LIMITS", (3, 3))
    monkeypatch.setattr(em.Posterior, "of", interrupt)
    with pytest.raises(KeyboardInterrupt):
        EMLogit.from_formula(FORMULA, frame).fit(n_jobs=2)
    assert len(calls) < len(frame) / 6
