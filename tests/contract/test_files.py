"""Data as Stata, SPSS, SAS, Parquet and spreadsheets deliver them, for every method."""

import datetime
import decimal
import io
import os
import stat

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

import misslogit
from misslogit.data.reading.suspects import code_notes
from misslogit.exceptions import DataError, FormulaError, OptionError
from tests.helpers import QUICK, assert_same_fit, build, fit, make_frame, predict, warns

FIRST = np.arange(300) < 30


@pytest.fixture
def frame():
    frame = make_frame().round(1)
    frame["cigs"] = np.random.default_rng(0).integers(20, size=300) * (frame["c"] > 2.5)
    return frame.assign(a=(frame["a"] * 4 + 27).round(1), g=frame["g"].replace({"low": "arrêté"}))


def from_stata(data, labels=None, **options):
    file = io.BytesIO()
    data.drop(columns="g").to_stata(file, write_index=False, value_labels=labels)
    return pd.read_stata(io.BytesIO(file.getvalue()), **options).assign(g=data["g"])


def test_what_other_programs_do_to_cells_is_undone(method, frame):
    formula = "y ~ a + b + I(c >= 3.1) + I(cigs > 0) + g"
    clean, single = fit(method, frame, formula), dict.fromkeys("abc", "float32")
    coded = frame.assign(a=frame["a"].fillna(99.9), b=frame["b"].fillna(999))
    labelled = pd.Categorical([("Refused" if b == 999 else b) for b in coded["b"]])
    dotted = frame["a"].astype(str).where(frame["a"].notna(), ".a")
    variants = [
        (frame.astype(single), {}),
        (frame.astype(single).astype(dict.fromkeys("abc", float)), {}),
        (coded.astype({"a": "Float32"}).assign(b=labelled), {"na_values": [99.9, "Refused"]}),
        (
            from_stata(frame, convert_missing=True).assign(
                g=frame["g"].str.ljust(8).str.encode("latin-1")
            ),
            {},
        ),
        (
            frame.assign(
                a=dotted,
                cigs=frame["cigs"].replace(0, 2.0**-260),
                y=frame["y"].replace(0, 2.0**-260),
            ).assign(g=frame["g"].mask(FIRST, frame["g"].str.normalize("NFD"))),
            {},
        ),
    ]
    expected = predict(clean, frame[:40])
    for data, options in variants:
        results = fit(method, data, formula, **options)
        assert results.model.exog_names == clean.model.exog_names
        np.testing.assert_allclose(predict(results, data[:40]), expected, rtol=1e-9)


@pytest.mark.parametrize("method", [name for name in QUICK if name != "em"])
def test_blank_bytes_are_missing(method, frame):
    data = frame.assign(
        g=[b"  " if first else text.encode() for first, text in zip(FIRST, frame["g"], strict=True)]
    )
    assert fit(method, data, "y ~ c + g").patterns.loc["g", "rows"] == 30


def test_a_number_with_a_labelled_value_is_refused(method, frame):
    data = from_stata(frame.assign(cigs=frame["cigs"].mask(FIRST, 99)), {"cigs": {99: "Refused"}})
    with pytest.raises(
        DataError, match=r"'cigs' is a number with the labelled.*na_values=\['Refused'\]"
    ):
        build(method, data, "y ~ cigs")


@pytest.mark.parametrize(
    ("cells", "message"),
    [
        (lambda c: c.map("{:.1f}%".format), r"formatted numbers, such as '\d.\d%'"),
        (lambda c: c.map("${:,.2f}".format), r"formatted numbers, such as '\$"),
        (lambda c: c.map("{} mmol/L".format), "formatted numbers, such as .* mmol/L"),
        (
            lambda c: (c * 1000 + 1000).map("{:_.0f}".format).str.replace("_", " "),
            "formatted numbers",
        ),
        (
            lambda c: pd.date_range("2020-01-01", periods=300).strftime("%d/%m/%Y"),
            "dates as text, such as '01/01/2020'",
        ),
        (lambda c: c.astype(str).mask(c.index == 9, "2-Mar"), "such as '2-Mar'"),
        (
            lambda c: c.astype(object).mask(c.index == 299, datetime.date(2020, 3, 2)),
            "such as 2020-03-02",
        ),
        (
            lambda c: c.astype(str).mask(c < 1.5, "<1.5"),
            "'<1.5'.*detection limit.*not missing at random",
        ),
    ],
)
def test_text_that_is_no_category_is_quoted(frame, cells, message):
    with pytest.raises(DataError, match=f"'c'.*{message}"):
        build("mice", frame.assign(c=cells(frame["c"])))


def test_categories_that_look_a_little_like_numbers_are_left_alone(frame):
    for levels in (
        ["5 mg", "10 mg", "20 mg"],
        ["<30", "30-40", ">40"],
        ["0", "1", "2+"],
        ["-", "+", "++"],
    ):
        assert not fit("cc", frame.assign(g=np.resize(levels, 300))).notes


def test_marks_and_codes_for_missing_point_to_na_values(method, frame):
    with warns("missing-mark", r"'g' has the level.*na_values=\['n/a'\]"):
        fit(method, frame.assign(g=frame["g"].mask(FIRST, "n/a")))
    with warns("missing-code", r"na_values=\{'c': \[-9, 999\]\}"):
        fit(method, frame.assign(c=np.where(FIRST, np.resize([-9, 999], 300), frame["c"])))


@pytest.mark.parametrize(
    ("values", "codes"),
    [
        ([1, 2, 3, 4, 5] * 40 + [9] * 4, [9]),
        ([0, 1] * 100 + [7, 7, 9, 9, 9], [7, 9]),
        ([*range(90)] * 2 + [-1] * 5, [-1]),
        ([*range(20, 60)] * 5 + [777, 999], [777, 999]),
        ([*range(18, 100)] * 3, None),
        ([-1, 0, 1] * 60, None),
        ([-5, -2, 0] * 60, None),
        ([8, 9, 9, *range(10, 60)], None),
        ([0, 1, 2, 3] * 200 + [4, 5, 6, 9], None),
        ([0] * 100 + [9] * 100, None),
    ],
)
def test_which_heaps_are_codes(values, codes):
    assert [
        note.text.partition("'x': ")[2] for note in code_notes("x", np.array(values, float))
    ] == [f"{codes}}}."] * bool(codes)


def test_an_event_that_reads_like_its_opposite(method, frame):
    data = frame.assign(y=frame["y"].map({1: "case", 0: "Control"}))
    with warns("event-reversed", "The event is y = 'Control'.*event='case'"):
        fit(method, data)
    plain = fit(method, frame)
    assert_same_fit(fit(method, data, event="case"), plain)
    named = fit(method, frame.assign(y=2 - frame["y"]), event=1)
    assert_same_fit(named, plain)
    assert named.notes == plain.notes
    with pytest.raises(OptionError, match="'case', 'Control'"):
        build(method, data, event="Case")


def test_a_title_row_read_as_the_header(method, frame):
    for title in ("Export,,,,,\n", "Export\n"):
        with pytest.raises(FormulaError, match="skiprows=1"):
            build(method, pd.read_csv(io.StringIO(title + frame.to_csv(index=False))))


def test_any_dtype_that_fits_saves_and_loads(method, frame, tmp_path):
    decimals = pd.ArrowDtype(pa.decimal128(4, 1))
    coded = pd.ArrowDtype(pa.dictionary(pa.int8(), pa.string()))
    data = frame.assign(
        c=pd.array([decimal.Decimal(str(c)) for c in frame["c"]], decimals),
        g=frame["g"].astype(coded),
    )
    results = fit(method, data.set_axis(pd.Index(data["c"])))
    results.save(tmp_path / "fit")
    assert_same_fit(misslogit.load(tmp_path / "fit"), fit(method, frame))


@pytest.mark.skipif(os.name == "nt", reason="POSIX permissions")
def test_a_private_file_stays_private(frame, tmp_path, monkeypatch):
    path, results = tmp_path / "fit", fit("cc", frame, "y ~ c")
    path.touch()
    for mode in (0o640, 0o600):
        path.chmod(mode)
        results.save(path)
        assert stat.S_IMODE(path.stat().st_mode) == mode

    def read_only(name, *args):
        raise PermissionError(13, "Permission denied", name)

    with monkeypatch.context() as patch:  # root could write to a real read-only folder
        patch.setattr(os, "open", read_only)
        with pytest.raises(PermissionError) as error:
            results.save(tmp_path / "other")
    assert error.value.filename == str(tmp_path / "other")


@pytest.mark.parametrize("typed", ["mid.", "ｍｉｄ", "mid\x00 ", "mid\u200b"])
def test_a_level_that_was_typed_another_way_warns(frame, typed):
    frame.loc[frame.index[frame["g"] == "mid"][:40], "g"] = typed
    with warns("similar-levels", "Levels of 'g' differ only"):
        fit("cc", frame)


def test_a_files_row_names_are_not_taken_silently_as_a_covariate(method, frame):
    read = pd.read_csv(io.StringIO(frame[["y", "a", "c"]].to_csv()))
    with warns("row-names", "'Unnamed: 0' looks like the row names"):
        fit(method, read, "y ~ .")
    assert not any("row names" in note for note in fit(method, read, "y ~ a + c").notes)


def test_zero_is_taken_for_a_code_only_far_from_the_other_values(frame):
    (note,) = code_notes("a", np.where(FIRST, 0, frame["a"]))
    assert "pass na_values={'a': [0]}" in note.text
    both = np.where(FIRST, np.where(np.arange(300) % 2, 0, 999), frame["a"])
    assert "[0, 999]" in code_notes("a", both)[0].text
    for real in (frame["cigs"], np.where(FIRST, 0, frame["a"] - 40), np.arange(300) % 3 + FIRST):
        assert not code_notes("x", np.asarray(real, float))


def test_a_level_for_no_answer_gets_a_note(frame):
    data = frame.assign(g=frame["g"].mask(FIRST, "Don't know"))
    assert """na_values=["Don't know"]""" in " ".join(fit("cc", data).notes)
