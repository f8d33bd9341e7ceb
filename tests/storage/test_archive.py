"""Saving and loading."""

import json
import pickle
import subprocess
import sys
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import misslogit
from misslogit import MissLogit
from misslogit.exceptions import StorageError
from tests.helpers import QUICK, blank, fit, make_frame, predict, quietly, warns
from tests.saved.make import DRAWING

SAVED = Path(__file__).parents[1] / "saved"
ROWS = make_frame(10, seed=1, missing=0.4).assign(c=lambda rows: blank(rows["c"], 4))
LOAD_ALL = """
import json, pathlib, sys, warnings, pandas, misslogit
warnings.simplefilter("ignore")
folder = pathlib.Path(sys.argv[1])
rows = pandas.read_pickle(folder / "rows")
fits = {path.stem: misslogit.load(path) for path in folder.glob("*.zip")}
print(json.dumps({k: [str(r.summary()), r.predict(rows).tolist()] for k, r in fits.items()}))
"""


@pytest.mark.slow
def test_every_method_is_the_same_in_a_new_process(tmp_path, frame):
    with quietly():
        fits = {name: fit(name, frame, "y ~ center(a) + b + bs(c, df=4) + g") for name in QUICK}
    for name, results in fits.items():
        results.save(tmp_path / f"{name}.zip")
    ROWS.to_pickle(tmp_path / "rows")
    output = subprocess.run(
        [sys.executable, "-c", LOAD_ALL, tmp_path], capture_output=True, check=True
    )
    loaded = json.loads(output.stdout)
    for name, results in fits.items():
        assert loaded[name][0] == str(results.summary())
        np.testing.assert_array_equal(loaded[name][1], predict(results, ROWS))


@pytest.mark.parametrize(
    "path", sorted(SAVED.glob("v*/*.zip")), ids=lambda p: f"{p.parent.name}-{p.stem}"
)
def test_files_of_every_format_version_still_open(path):
    everything = json.loads((path.parent / "expected.json").read_text())
    results, expected = misslogit.load(path), everything[path.stem]
    # Predictions that use random numbers may move within their error if numpy's streams do.
    tolerance = 0.03 if path.stem in DRAWING else 1e-8
    wanted = np.array(expected["predictions"], float)
    np.testing.assert_allclose(predict(results, everything["rows"]), wanted, atol=tolerance)
    np.testing.assert_allclose(
        results.summary_frame().iloc[:, :2], expected["estimates"], atol=1e-10
    )
    assert results.notes == expected["notes"]
    assert f">{results.nobs}</td>" in results.summary().as_html()


def test_a_loaded_result_is_whole(tmp_path, frame):
    days = pd.date_range("2020-01-01", periods=100, tz="Europe/Paris").repeat(3)
    frame = frame.set_axis(
        pd.MultiIndex.from_arrays([days, frame["g"], np.arange(300)], names=[*"tgi"])
    )
    frame["band"] = blank(pd.cut(frame["c"], [0, 2, 3, 20]))
    frame["b"] = frame["b"].round().astype("Int64")
    knots = np.array([2.5, 3.5])  # noqa: F841
    model = MissLogit.from_formula(
        "y ~ a + b + band + cr(c, knots=knots, constraints='center')",
        frame,
        n_imputations=4,
        n_iter=2,
    )
    results = model.fit(rng=0, cov_type="cluster", cov_kwds={"groups": np.arange(300) // 5})
    results.save(tmp_path / "fit")
    loaded = misslogit.load(str(tmp_path / "fit"))
    pd.testing.assert_frame_equal(loaded.imputations[3], results.imputations[3])
    pd.testing.assert_frame_equal(loaded.traces, results.traces)
    assert str(loaded.get_margeff()) == str(results.get_margeff())
    pd.testing.assert_series_equal(loaded.model.fit(rng=0).params, results.params)


def test_the_file_holds_json_and_plain_arrays_only(tmp_path, frame):
    fit("stack", frame.assign(secret="unused"), "y ~ a + g").save(tmp_path / "fit")
    with zipfile.ZipFile(tmp_path / "fit") as archive:
        assert "secret" not in archive.read("misslogit.json").decode()
        for name in set(archive.namelist()) - {"misslogit.json"}:
            assert np.load(archive.open(name), allow_pickle=False).dtype.kind in "biuf"


def test_the_callers_function_is_reported_and_passed_back(tmp_path, frame):
    def squash(x):
        return np.tanh(x)

    results = MissLogit.from_formula("y ~ squash(a) + b", frame, "mean").fit()
    with warns("own-functions"):
        results.save(tmp_path / "fit")
    with pytest.raises(StorageError, match=r"functions=\{'squash'"):
        misslogit.load(tmp_path / "fit")
    loaded = misslogit.load(tmp_path / "fit", functions={"squash": squash})
    np.testing.assert_array_equal(loaded.predict(ROWS), results.predict(ROWS))
    with pytest.raises(StorageError, match="not the function"):
        misslogit.load(tmp_path / "fit", functions={"squash": np.sin})


def test_a_librarys_function_needs_no_help(tmp_path, frame):
    from scipy.special import expit  # noqa: F401

    results = MissLogit.from_formula("y ~ expit(a) + np.abs(b)", frame, "mean").fit()
    results.save(tmp_path / "fit")
    np.testing.assert_array_equal(misslogit.load(tmp_path / "fit").predict(), results.predict())


def test_bad_files(tmp_path):
    whole, path = (SAVED / "v1/em.zip").read_bytes(), tmp_path / "file"
    flipped = whole[:500] + bytes([whole[500] ^ 1]) + whole[501:]
    for content, message in [
        (whole[: len(whole) // 2], "truncated or damaged"),
        (flipped, "truncated or damaged"),
        (b"", "not a result"),
        (pickle.dumps([1]), "not a result"),
    ]:
        path.write_bytes(content)
        with pytest.raises(StorageError, match=message):
            misslogit.load(path)
    for name, manifest, message in [
        ("other.json", {}, "not a result"),
        ("misslogit.json", {"format": "misslogit", "format_version": 99}, "version 99.*upgrade"),
    ]:
        with zipfile.ZipFile(path, "w") as archive:
            archive.writestr(name, json.dumps(manifest))
        with pytest.raises(StorageError, match=message):
            misslogit.load(path)


def test_a_failed_save_leaves_the_old_file(tmp_path, frame, monkeypatch):
    def disk_full(*args, **options):
        raise OSError("No space left on device")

    path = tmp_path / "fit"
    path.write_text("precious")
    monkeypatch.setattr(np.lib.format, "write_array", disk_full)
    with pytest.raises(OSError, match="No space"):
        fit("cc", frame).save(path)
    assert [(file.name, file.read_text()) for file in tmp_path.iterdir()] == [("fit", "precious")]


@pytest.mark.parametrize(
    ("formula", "options"),
    [("y ~ a + offset(cap(c))", {}), ("y ~ cap(c)", {}), ("y ~ u", {"derived": {"u": "cap(c)"}})],
)
def test_a_function_that_has_changed_only_at_its_extreme_is_refused(tmp_path, formula, options):
    data = make_frame()
    data.loc[1, "c"] = 12

    def cap(x):
        return np.minimum(x, 11)

    with quietly():
        model = MissLogit.from_formula(formula, data, n_imputations=2, n_iter=1, **options)
        model.fit(rng=0).save(tmp_path / "fit.zip")
    misslogit.load(tmp_path / "fit.zip", functions={"cap": cap})
    with pytest.raises(StorageError, match="no longer gives"):
        misslogit.load(tmp_path / "fit.zip", functions={"cap": lambda x: x})
