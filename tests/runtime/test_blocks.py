"""Many rows go in blocks, which changes neither the answer nor what a seed means."""

from unittest import mock

import numpy as np
import pandas as pd
import pytest

from misslogit import MissLogit
from misslogit.imputation.compatible import accelerated, predictors, sampler, settings, update
from misslogit.models import mice
from misslogit.runtime import blocks
from tests.helpers import FORMULA, blank, make_frame


@pytest.fixture(scope="module")
def rows():
    frame = make_frame(3000)
    return frame.assign(g=blank(frame["g"], 9), site=np.arange(3000) // 30)


def in_blocks(monkeypatch):
    monkeypatch.setattr(blocks, "_BLOCK_CELLS", 4000)
    monkeypatch.setattr(blocks, "_LEAST_ROWS", 200)
    monkeypatch.setattr(accelerated, "_SHARD_ROWS", 1000)
    for module in (sampler, predictors, mice):
        monkeypatch.setattr(module, "TALL", 1000)


@pytest.mark.parametrize(("n", "width"), [(0, 5), (7, 1e9), (1_000_003, 37)])
def test_spans_cover_the_rows_once(n, width):
    covered = np.concatenate([np.arange(n)[span] for span in blocks.spans(n, width)])
    np.testing.assert_array_equal(covered, np.arange(n))


@pytest.mark.parametrize(
    "options",
    [{"method": "mean", "indicators": True}, {"imputer": "pmm", "n_imputations": 2, "n_iter": 1}],
    ids=str,
)
def test_sums_over_blocks_are_those_over_the_rows(rows, monkeypatch, options):
    model = MissLogit.from_formula(FORMULA, rows, **options)
    whole = model.fit(rng=0).summary_frame()
    in_blocks(monkeypatch)
    pd.testing.assert_frame_equal(model.fit(rng=0).summary_frame(), whole, rtol=1e-6)


@pytest.mark.parametrize("groups", [None, "site"])
def test_the_default_in_blocks_on_any_number_of_threads(rows, monkeypatch, groups):
    model = MissLogit.from_formula(FORMULA, rows, n_imputations=3, n_iter=2, groups=groups)
    whole = model.fit(rng=0)
    in_blocks(monkeypatch)
    serial = model.fit(rng=0)
    assert (np.abs(serial.params - whole.params) < whole.bse).all()
    pd.testing.assert_series_equal(model.fit(rng=0, n_jobs=2).bse, serial.bse, check_exact=True)


def test_predictors_in_half_precision_give_the_same_fit(rows, monkeypatch):
    model = MissLogit.from_formula(FORMULA, rows, n_imputations=3, n_iter=2)
    single = model.fit(rng=0)
    monkeypatch.setattr(predictors, "TALL", 1000)
    monkeypatch.setattr(update, "gather", gather := mock.Mock(wraps=update.gather))
    assert (np.abs(model.fit(rng=0).params - single.params) < 0.2 * single.bse).all()
    assert np.float16 in [call.args[0].dtype for call in gather.call_args_list]


def test_a_variable_that_is_seen_in_few_rows_reaches_every_shard(rows, monkeypatch):
    in_blocks(monkeypatch)
    rare = rows.assign(c=rows["c"].where(rows.index < 2))
    with pytest.warns(match="only one value of 'y': c"):
        results = MissLogit.from_formula("y ~ a + c", rare, n_imputations=1, n_iter=1).fit(rng=0)
    assert set(results.imputations[0]["c"]) == set(rare["c"].dropna())


def test_rare_flags_are_not_lost_when_a_sample_stands_for_the_rows(monkeypatch):
    monkeypatch.setattr(settings, "HESSIAN_ROWS", 200)
    rng, n = np.random.default_rng(0), 20_000
    flags = pd.DataFrame(rng.random((n, 20)) < 25 / n).add_prefix("f") * 1
    flagged, x = flags.any(axis=1), flags.sum(axis=1) + rng.normal(size=n)
    data = flags.assign(y=rng.logistic(size=n) < 0.3 * x, x=x.mask(rng.random(n) < 0.3))
    results = MissLogit.from_formula("y ~ .", data, n_imputations=2, n_iter=2).fit(rng=0)
    errors = [(each["x"] - x)[flagged & data["x"].isna()] for each in results.imputations]
    assert np.sqrt(np.mean(np.square(errors))) < 1.62  # two draws of one distribution are √2 apart
