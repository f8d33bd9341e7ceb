"""A predictor's file from a stranger: it is refused or it predicts, and it runs no code."""

import json
import zipfile
from functools import cache
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from misslogit import Predictor
from misslogit.exceptions import MissLogitError, StorageError
from tests.helpers import make_frame, predict

SAVED = Path(__file__).parents[1] / "saved" / "v2"
NAMES = ["cc", "mice", "compatible", "saem", "pbp", "shrunk", "stack"]
ROWS = make_frame(3, missing=0.4)


@cache
def members(name):
    with zipfile.ZipFile(SAVED / f"{name}.predictor") as archive:
        return archive.read("predictor.json"), archive.read("numbers.bin")


def written(folder, manifest, numbers):
    text = manifest if isinstance(manifest, bytes) else json.dumps(manifest)
    with zipfile.ZipFile(folder / "file", "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
        archive.writestr("predictor.json", text)
        archive.writestr("numbers.bin", numbers)
    return folder / "file"


def changed(folder, name, tag, **fields):
    manifest = json.loads(members(name)[0])
    for record in manifest["records"]:
        record["fields"] |= fields if record["tag"] == tag else {}
    return written(folder, manifest, members(name)[1])


@pytest.mark.parametrize(
    "code",
    [
        "open(PATH, 'w')",
        "__import__('pathlib').Path(PATH).touch()",
        "np.save(PATH, _v0)",
        "_v0.to_csv(PATH)",
        "I(eval)('1')",
        "np.log.__class__",
        "[x for x in _v0]",
        "(lambda: 0)()",
        "f'{_v0}'",
        "_v0[0]",
        "np.log(*[_v0])",
        "-" * 9000 + "_v0",
        "_v0" + "+1" * 4000,
        "_v0" + " " * 20_000,
    ],
    ids=lambda code: code[:30],
)
def test_code_is_refused_at_loading(code, tmp_path):
    code = code.replace("PATH", repr(str(tmp_path / "made")))
    with pytest.raises(StorageError, match="in one of its terms"):
        Predictor.load(changed(tmp_path, "cc", "factor", code=code))
    assert [path.name for path in tmp_path.iterdir()] == ["file"]


@pytest.mark.parametrize(
    "code",
    ["9**9**9**9 + _v0", "'a' * 10**12", "[0] * 10**12", "np.log(_v0, _v0)", "pd.cut(_v0, 1e9)"],
)
def test_allowed_words_cannot_be_made_costly(code, tmp_path):
    loaded = Predictor.load(changed(tmp_path, "cc", "factor", code=code))
    with pytest.raises(MissLogitError):
        loaded.predict(make_frame(3, missing=0))


def test_archives_past_the_limits_are_refused(tmp_path):
    text, numbers = members("cc")
    for manifest, data, message in [
        (b" " * 5 * 2**20 + text, numbers, "larger than 4 MB"),
        (text, bytes(65 * 2**20), "larger than 64 MB"),
        (b"[" * 100_000, numbers, "nested more than 32"),
        (json.loads(text) | {"arrays": [["|O", [1]]]}, numbers, "type or a shape"),
        (json.loads(text) | {"arrays": [["<f8", [0, 10**12]]]}, numbers, "type or a shape"),
        (json.loads(text) | {"format_version": 99}, numbers, "newer"),
        (json.loads(text) | {"root": {"type": "range_index"}}, numbers, "no value of the kind"),
        (json.loads(text) | {"records": [{"tag": "scope", "fields": {}}]}, numbers, "no record"),
    ]:
        with pytest.raises(StorageError, match=message):
            Predictor.load(written(tmp_path, manifest, data))


def test_records_that_repeat_one_another_are_refused(tmp_path):
    manifest = json.loads(members("cc")[0])
    for _ in range(20):
        last = {"type": "record", "position": len(manifest["records"]) - 1}
        fields = {"parts": [last] * 10, "weights": None}
        manifest["records"].append({"tag": "mixture_forecast", "fields": fields})
    with pytest.raises(StorageError, match="repeated too often"):
        Predictor.load(written(tmp_path, manifest, members("cc")[1]))


@pytest.mark.parametrize(
    ("name", "tag", "fields"),
    [
        ("cc", "factor", {"width": 10**9}),
        ("compatible", "compatible_row_sampler", {"chains": 10**9}),
    ],
)
def test_sizes_that_are_only_claimed_are_refused(name, tag, fields, tmp_path):
    with pytest.raises(StorageError, match="not within the limits"):
        Predictor.load(changed(tmp_path, name, tag, **fields))


def places(node):
    for key in node if isinstance(node, dict) else range(len(node)):
        yield node, key
        if isinstance(node[key], dict | list):
            yield from places(node[key])


def refused_or_sound(path):
    try:
        found = predict(Predictor.load(path), ROWS)
    except MissLogitError:
        return True
    return len(found) == len(ROWS) and found.dropna().between(0, 1).all()


JUNK = st.one_of(
    st.sampled_from([None, True, -1, 0, 1, 3, 10**9, 10**30, 1e300, "", "_v9", [], [[]], {}]),
    st.fixed_dictionaries(
        {"type": st.sampled_from(["array", "record"]), "position": st.integers(-2, 40)}
    ),
)


@settings(max_examples=200)
@given(st.sampled_from(NAMES), st.integers(0, 2**32), JUNK)
def test_a_changed_manifest_is_refused_or_predicts(tmp_path_factory, name, seed, junk):
    manifest = json.loads(members(name)[0])
    found = list(places(manifest))
    node, key = found[np.random.default_rng(seed).integers(len(found))]
    node[key] = junk
    assert refused_or_sound(written(tmp_path_factory.getbasetemp(), manifest, members(name)[1]))


@settings(max_examples=60)
@given(st.sampled_from(NAMES), st.integers(0, 2**32), st.booleans())
def test_changed_bytes_are_refused_or_predict(tmp_path_factory, name, seed, inside):
    folder, rng = tmp_path_factory.getbasetemp(), np.random.default_rng(seed)
    data = bytearray(members(name)[1] if inside else (SAVED / f"{name}.predictor").read_bytes())
    for place in rng.integers(len(data), size=3):
        data[place] = rng.integers(256)
    (folder / "file").write_bytes(data)
    assert refused_or_sound(written(folder, members(name)[0], data) if inside else folder / "file")


def test_an_array_s_shape_is_checked_before_it_is_used(tmp_path):
    manifest, numbers = json.loads(members("stack")[0]), members("stack")[1]
    manifest["arrays"].append(["|b1", [200_000]])
    for record in (each for each in manifest["records"] if each["tag"] == "forest_law"):
        record["fields"]["children"] = {"type": "array", "position": len(manifest["arrays"]) - 1}
    with pytest.raises(StorageError, match="a tree is not within the limits"):
        Predictor.load(written(tmp_path, manifest, numbers + bytes(200_000)))
