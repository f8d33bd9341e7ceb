"""An option acts or says that it did not, and the advice of an error leads to the right result."""

import numpy as np
import pytest

from misslogit import MICELogit, Predictor, diagnostics
from misslogit.exceptions import DataError, OptionError
from tests.helpers import assert_same_fit, fit, make_frame, predict, quietly, warns

FORMULA = "y ~ a + log(c)"


def assay(low):
    """The cells of c that are below 2 hold ``low``."""
    data = make_frame(missing=0)
    cells = data["c"].round(4).astype(object).mask(data["c"] < 2, low)
    return data.assign(c=cells, limit=np.where(data["c"] < 2, 2.0, np.nan))


@pytest.mark.parametrize(
    "word",
    ["ND", "n.d.", "not detected", "Undetectable", "BLQ", "<LOD", "below detection limit", "neg"],
)
def test_a_non_detect_is_a_limit_and_each_way_to_say_so_agrees(word):
    data = assay(word)
    data.loc[data.index[data["limit"].isna()][:9], "c"] = None
    with pytest.raises(DataError, match=r"detection limit.*censored=") as caught:
        fit("mice", data, FORMULA)
    assert ("na_values" in str(caught.value)) == (word in ("ND", "n.d."))
    written = fit("mice", data.replace({word: "<2"}), FORMULA, censored=["c"])
    assert_same_fit(fit("mice", data, FORMULA, censored={"c": (None, 2)}), written)
    with warns("limit-as-missing", "'c'"):
        fit("mice", data, FORMULA, na_values=[word])


def test_a_test_that_was_not_done_is_missing():
    data = make_frame(missing=0)
    words = data.assign(c=data["c"].astype(object).mask(data.index % 5 == 0, "ND"))
    blanks = data.assign(c=data["c"].mask(data.index % 5 == 0))
    assert_same_fit(fit("mice", words, FORMULA, na_values="ND"), fit("mice", blanks, FORMULA))


@pytest.mark.parametrize("cell", ["90+", "85 or older", "less than 2", "over 90"])
def test_an_open_end_in_words_is_no_missing_value(cell):
    with pytest.raises(DataError, match="do not make them missing"):
        fit("mice", assay(cell), FORMULA)


@pytest.mark.parametrize("limit", [2, "limit"])
def test_cells_that_hold_the_limit_are_censored(limit, tmp_path):
    results = fit("mice", assay(2.0), FORMULA, censored={"c": (None, limit)})
    written = fit("mice", assay("<2"), FORMULA, censored=["c"])
    assert_same_fit(results, written)
    with quietly():
        results.predictor().save(tmp_path / "model")
    for model in (results, Predictor.load(tmp_path / "model")):
        np.testing.assert_allclose(predict(model, assay(2.0)), predict(written), atol=1e-6)


@pytest.mark.parametrize("censored", [["c"], {"c": (None, 0.01)}])
def test_censoring_nothing_is_warned_of(censored):
    with warns("nothing-censored", "for c"):
        fit("mice", assay(2.0), FORMULA, censored=censored)


def test_blanks_beside_a_heap_at_the_limit_are_warned_of():
    data = assay(2.0)
    data.loc[:9, "c"] = None
    with warns("limit-unclear", "'c'"):
        fit("mice", data, FORMULA, censored={"c": (None, 2)})


@pytest.mark.parametrize("dtype", [float, int, str])
@pytest.mark.parametrize(
    "rule", [[{"lo": 8.0, "hi": 9.0}], {"lo": 8, "hi": np.inf}, [{"lo": 8, "hi": 8}, 9]]
)
def test_a_range_of_codes_is_those_codes(rule, dtype, frame, tmp_path):
    data = frame.assign(days=(frame.index % 10).astype(dtype))
    options = {"formula": "y ~ a + days", "subset": "days != 0" if dtype is not str else None}
    ranged = fit("mean", data, na_values={"days": rule}, **options)
    assert_same_fit(ranged, fit("mean", data, na_values={"days": [8, 9]}, **options))
    ranged.predictor().save(tmp_path / "model")
    np.testing.assert_allclose(
        Predictor.load(tmp_path / "model").predict(data), ranged.predict(data)
    )


@pytest.mark.parametrize("rule", [[(8, 9)], lambda x: x > 7, slice(8, 9), [{"lo": 9, "hi": 8}]])
def test_any_other_rule_is_refused(rule, frame):
    with pytest.raises(OptionError, match="na_values for 'a'"):
        fit("cc", frame, na_values={"a": rule})


@pytest.mark.parametrize(
    ("method", "formula", "options"),
    [
        ("mice", "y ~ a + c", {"bounds": {"c": (0, 5)}}),
        ("mice", "y ~ a + c", {"imputer": {"c": "rf"}}),
        ("mice", "y ~ a + c", {"auxiliary": ["c"]}),
        ("em", "y ~ a + c", {"auxiliary": ["c"]}),
        ("mice", "y ~ c", {"indicators": True}),
        ("mean", "y ~ a + c", {"fill": {"c": 0}}),
        ("mean", "y ~ a + g", {"fill": 0}),
    ],
)
def test_an_option_with_nothing_to_act_on_says_so(method, formula, options, frame):
    results = fit(method, frame.assign(g=frame["g"].mask(frame.index < 20)), formula, **options)
    assert any(note.startswith(f"{next(iter(options))}=") for note in results.notes)


def test_sets_that_differ_between_imputations_are_named():
    data, rng = make_frame(missing=0), np.random.default_rng(0)
    frames = [data.assign(subclass=rng.permutation(300) // 2) for _ in range(3)]
    with pytest.raises(DataError, match="'subclass' differs between the frames"):
        MICELogit.from_imputations("y ~ a + strata(subclass)", frames)


@pytest.mark.parametrize("cell", ["ND (<2)", "<LOQ (2)", "<RL", "NQ", "LT 2", "nil"])
def test_other_ways_to_write_a_limit_are_known(cell):
    with pytest.raises(DataError, match="do not make them missing"):
        fit("mice", assay(cell), FORMULA)


def test_a_count_with_a_top_category_is_a_category(frame):
    frame["k"] = (frame.index % 7).astype(str).str.replace("6", "6+")
    assert len(fit("cc", frame, "y ~ k").params) == 7


def test_a_table_counts_the_cells_that_the_fit_censors():
    table = diagnostics.variable_table(assay(2.0), censored={"c": (None, 2)})
    assert table.loc["c", "censored"] == assay(2.0)["limit"].count()
