"""How many passes the chains are given."""

import numpy as np
import pandas as pd
import pytest
from scipy import signal
from scipy.special import expit

from misslogit import MissLogit
from misslogit.exceptions import ConvergenceWarning
from misslogit.imputation.compatible.memory import (
    memory_of_moves,
    memory_of_pairs,
    memory_of_values,
    own_passes,
)
from misslogit.imputation.mixing import second_half
from misslogit.models import mice
from misslogit.rendering.notes import Note
from misslogit.simulation import sample_world


@pytest.mark.parametrize("rho", [-0.4, 0.0, 0.5, 0.9])
def test_the_memory_of_values_is_their_autocorrelation(rho):
    noise = np.random.default_rng(0).normal(size=(60, 40_000))
    chain = signal.lfilter([1], [1, -rho], noise, axis=0) + np.arange(40_000)
    assert memory_of_values(*chain[-3:]) == pytest.approx(rho, abs=0.04)


def test_a_few_gaps_seldom_show_a_memory_by_chance():
    draws = np.random.default_rng(0).normal(size=(300, 3, 8))
    assert np.mean([memory_of_values(*each) > 0.47 for each in draws]) < 0.05


def test_the_memory_of_pairs():
    mask = np.random.default_rng(0).random((20_000, 2)) < [0.5, 0.3]
    assert memory_of_pairs(mask) == pytest.approx(0.5 * 0.3, abs=0.01)
    assert memory_of_pairs(np.column_stack([mask[:, 0], ~mask[:, 0]])) == 1
    assert memory_of_pairs(np.column_stack([mask[:, 0], mask[:, 0]])) == 0


def test_passes_leave_a_twentieth_of_the_start():
    assert [own_passes(memory, 10) for memory in (-0.9, 0.1, 0.6, 0.7, 1.0)] == [3, 3, 6, 9, 10]


def test_the_coefficients_settle_within_their_error_or_by_turning():
    moves, information = [np.array([size, 0]) for size in (20.0, 8.0, 1.0)], np.eye(2)
    assert memory_of_moves(moves[:1], information) is None
    assert memory_of_moves(moves[:2], information) is None
    assert memory_of_moves(moves, information) == pytest.approx(0.4)
    assert memory_of_moves(moves[2:], information) == 0
    assert memory_of_moves([moves[0], -moves[1]], information) < 0


def test_the_pilot_goes_on_until_an_interaction_is_restored():
    """The starting values halve it, and chains that still drifted would run on to 40 passes."""
    sample = sample_world("interaction", 20_000, rng=0)
    results = MissLogit.from_formula(sample.formula, sample.data, n_imputations=8).fit(rng=0)
    whole = MissLogit.from_formula(sample.formula, sample.complete, "cc").fit()
    assert results.traces["iteration"].nunique() == 10
    assert (np.abs(results.params - whole.params) < 2.5 * results.bse).all()


def frame(n, lacking):
    """``lacking`` has the shares of rows without a alone, and without b alone."""
    rng = np.random.default_rng(0)
    a, b, turn = *rng.normal(size=(2, n)), rng.random(n)
    data = pd.DataFrame({"y": 1 * (rng.random(n) < expit(a - b)), "a": a, "b": b})
    return data.assign(a=data["a"].mask(turn < lacking), b=data["b"].mask(turn > 1 - lacking))


def passes(data, **options):
    """How many a chain has, and how many of those are its own."""
    results = MissLogit.from_formula("y ~ a + b", data, n_imputations=2, **options).fit(rng=0)
    means = results.traces.query("variable == 'a'").groupby("iteration")["mean"].nunique()
    return len(means), (means > 1).sum()


def test_only_a_large_sample_that_forgets_shares_passes():
    assert passes(frame(5000, 0.15)) == (10, 3)
    assert passes(frame(5000, 0.47)) == (10, 10)
    assert passes(frame(500, 0.15)) == (10, 10)
    assert passes(frame(5000, 0.15), n_iter=6) == (6, 3)
    assert passes(frame(5000, 0.15), n_iter=14) == (14, 6)


@pytest.mark.filterwarnings("ignore::misslogit.exceptions.MissLogitWarning")
def test_a_variable_with_few_observed_rows_makes_a_small_sample():
    data = frame(5000, 0.0)
    assert passes(data.assign(a=data["a"][:30]), n_iter=9) == (9, 9)


def test_short_chains_on_half_samples_have_the_errors_of_maximum_likelihood():
    """With four in five missing, they would be 40% smaller without a draw of the parameters."""
    data = frame(6000, 0.0)
    data["a"] = data["a"][:1200]
    results = MissLogit.from_formula("y ~ a + b", data, n_imputations=100).fit(rng=0)
    exact = MissLogit.from_formula("y ~ a + b", data, "em").fit()
    assert results.traces.groupby("iteration")["mean"].nunique().gt(1).sum() < 10
    np.testing.assert_allclose(results.bse, exact.bse, rtol=0.2)  # three Monte Carlo errors


def test_mixing_is_judged_on_passes_that_the_chains_do_not_share():
    traces = np.random.default_rng(0).normal(size=(2, 10, 1))
    kept = []
    for shared in (0, 6, 9):
        traces[:, :shared] = 0
        kept.append(second_half(traces).shape[1])
    assert kept == [5, 4, 3]


def test_chains_of_the_usual_length_run_on(monkeypatch):
    def unmixed(data, chains):
        return [Note("Not mixed.", "not-mixed")] * (len(chains[0].trace) < 12)

    monkeypatch.setattr(mice, "mixing_notes", unmixed)
    assert passes(frame(200, 0.15)) == (40, 40)
    with pytest.warns(match="Not mixed"):
        assert passes(frame(200, 0.15), n_iter=9) == (9, 9)


def test_chains_that_cannot_move_do_not_run_on(monkeypatch):
    monkeypatch.setattr(mice, "mixing_notes", lambda *_: [Note("Not mixed.", "not-mixed")])
    data = frame(300, 0.15)
    data["band"] = pd.cut(data["a"], [-9, 0, 9], labels=["low", "high"])
    with pytest.warns(ConvergenceWarning, match="cannot move"):
        assert passes(data, auxiliary=["band"]) == (10, 10)


def test_threads_do_not_change_a_large_sample_s_result():
    model = MissLogit.from_formula("y ~ a + b", frame(5000, 0.15), n_imputations=3)
    pd.testing.assert_frame_equal(
        *(model.fit(rng=0, n_jobs=k).summary_frame() for k in (1, 2)), check_exact=True
    )
