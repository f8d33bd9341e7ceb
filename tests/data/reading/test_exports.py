"""Imputations as other programs export them."""

import numpy as np
import pandas as pd
import pytest

from misslogit import MICELogit, tables
from misslogit.exceptions import DataError
from tests.helpers import make_frame

ORIGINAL = make_frame(120)[["y", "a", "c"]].assign(c=lambda rows: rows["c"].round())
NOISE = np.random.default_rng(0).normal(size=(3, 120))
COPIES = [ORIGINAL, *(ORIGINAL.assign(a=ORIGINAL["a"].fillna(pd.Series(own))) for own in NOISE)]
GAPS = ORIGINAL["a"].isna()


def long(number, identifier=None, copies=COPIES):
    ids = {identifier: np.arange(120) + 1} if identifier else {}
    return pd.concat(
        [c.assign(**{number: k}, **ids) for k, c in enumerate(copies)], ignore_index=True
    )


def stata(style):
    frame = long("_mi_m", "_mi_id")
    frame["_mi_miss"] = pd.Series(np.tile(GAPS, 4) * 1.0).where(frame["_mi_m"] == 0)
    return frame if style == "flong" else frame[(frame["_mi_m"] == 0) | np.tile(GAPS, 4)]


def spss():
    frame = long("Imputation_")
    labels = frame["Imputation_"].astype(float).astype(object).replace({0: "Original data"})
    return frame.assign(Imputation_=pd.Categorical(labels, [1.0, 2.0, 3.0, "Original data"]))


EXPORTS = {
    "sorted mice": long(".imp", ".id").sort_values([".imp", "y", "a"], ignore_index=True),
    "ice": long("_mj", "_mi").sort_values(["_mi", "_mj"], ignore_index=True),
    "flong": stata("flong"),
    "mlong": stata("mlong"),
    "spss": spss(),
    "sas": long("_IMPUTATION_", copies=COPIES[1:]),
}


@pytest.mark.parametrize("name", EXPORTS)
def test_an_export_gives_the_fit_of_the_plain_list(name):
    results = MICELogit.from_imputations("y ~ .", EXPORTS[name])
    expected = MICELogit.from_imputations("y ~ a + c", COPIES)
    pd.testing.assert_frame_equal(results.summary_frame(), expected.summary_frame())
    assert f"{GAPS.sum()} ({GAPS.mean():.1%}) lacked at least" in tables.methods_text(results)


def test_the_users_own_identifier_matches_rows_and_without_one_disorder_is_refused():
    frame = long("imputation", "patient").sort_values(["imputation", "y", "a"], ignore_index=True)
    results = MICELogit.from_imputations("y ~ a + c", frame)
    assert results.patterns["rows"].tolist() == [(~GAPS).sum(), GAPS.sum()]
    with pytest.raises(DataError, match="same order"):
        MICELogit.from_imputations("y ~ a + c", frame.drop(columns="patient"))


def test_statas_wide_style_says_how_to_convert_it():
    with pytest.raises(DataError, match="mi convert flong"):
        MICELogit.from_imputations("y ~ a", ORIGINAL.assign(_mi_miss=GAPS, _1_a=NOISE[0]))
