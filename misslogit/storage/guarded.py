"""An archive that is safe to open whoever wrote it: ``predictor.json`` and ``numbers.bin``.

Every limit is checked before the work that it bounds. The caller lists the records that may be
built, each with a check of its own.
"""

import io
import json
import math
import os
import re
import struct
import zipfile
import zlib
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
import pandas as pd

from misslogit.arrays import Array
from misslogit.exceptions import StorageError
from misslogit.storage.codec import Reader, Writer
from misslogit.storage.files import target_of, write_atomically
from misslogit.storage.migrations import Fields
from misslogit.storage.version import FORMAT_VERSION, __version__

MANIFEST, _NUMBERS = "predictor.json", "numbers.bin"
_MEGABYTE = 2**20
_LIMITS = {MANIFEST: 4 * _MEGABYTE, _NUMBERS: 64 * _MEGABYTE}
_MAX_NESTING = 32  # of the JSON, and of records within records
_MAX_PARTS = 20_000_000  # values in the records, with a shared record counted each time
_DTYPES = ("|b1", "<i4", "<i8", "<f4", "<f8")
_KINDS = {"array", "record", "caller_object", "float", "tuple", "dict", "interval", "bytes", "NA"}
_END = struct.Struct("<4s4H2LH")  # the last bytes of a zip archive

MALFORMED = (
    ArithmeticError,
    AssertionError,
    AttributeError,
    EOFError,
    LookupError,
    MemoryError,
    OSError,
    RuntimeError,
    TypeError,
    ValueError,
)

Checks = Mapping[str, Callable[[Any], object]]  # by tag; each raises a ValueError


class _Guarded(Reader):
    def __init__(
        self, checks: Checks, manifest: Fields, arrays: list[Array], functions: Mapping[str, object]
    ) -> None:
        self._checks = checks
        _check_graph(manifest["records"])
        super().__init__(manifest["format_version"], manifest["records"], arrays, functions)

    def build(self, version: int, tag: str, fields: Fields) -> object:
        if tag not in self._checks:
            raise ValueError(f"a predictor has no record {_quoted(tag)}")
        built = super().build(version, tag, fields)
        self._checks[tag](built)
        return built

    def read(self, node: object) -> object:
        if isinstance(node, dict) and node["type"] == "categories":
            return pd.CategoricalDtype(None, node["ordered"] is True)
        if isinstance(node, dict) and node["type"] not in _KINDS:
            raise ValueError(f"a predictor has no value of the kind {_quoted(node['type'])}")
        return super().read(node)


def _quoted(tag: object) -> str:
    return repr(tag)[:40]


def _check_graph(records: list[Fields]) -> None:
    """Records that refer to one another could describe something far larger than the file."""
    found: list[tuple[int, int]] = []

    def measure(node: object) -> tuple[int, int]:
        if isinstance(node, dict) and node.get("type") == "record":
            return found[node["position"]]
        inner = node.values() if isinstance(node, dict) else node if isinstance(node, list) else ()
        depth, size = 0, 1
        for own_depth, own_size in map(measure, inner):
            depth, size = max(depth, own_depth), size + own_size
        return depth, size

    for each in records:
        depth, size = measure([*each["fields"].values()])
        if depth >= _MAX_NESTING or size > _MAX_PARTS:
            raise ValueError("its records are nested too deeply, or repeated too often")
        found.append((depth + 1, size))


def _parse(text: bytes) -> Fields:
    # The possessive forms take one pass, also over a string that never ends.
    bare = np.frombuffer(re.sub(rb'"(?:[^"\\]++|\\.?)*+"?', b"", text, flags=re.DOTALL), np.uint8)
    steps = np.zeros(256, np.int8)
    steps[[*b"[{"]], steps[[*b"]}"]] = 1, -1
    if np.cumsum(steps[bare], dtype=np.int32).max(initial=0) > _MAX_NESTING:
        raise ValueError(f"it is nested more than {_MAX_NESTING} deep")
    return json.loads(text.decode("ascii"))


def _arrays(layouts: list[tuple[str, list[int]]], numbers: bytes) -> list[Array]:
    arrays, start = [], 0
    for dtype, shape in layouts:
        plain = len(shape) <= 3 and all(type(side) is int and side >= 0 for side in shape)
        if dtype not in _DTYPES or not plain or (0 in shape and max(shape) > 100_000):
            raise ValueError("an array has a type or a shape that is not allowed")
        arrays.append(np.frombuffer(numbers, dtype, math.prod(shape), start).reshape(shape).copy())
        start += arrays[-1].nbytes
    return arrays


def _member(archive: zipfile.ZipFile, name: str) -> bytes:
    info = archive.getinfo(name)
    if info.file_size > _LIMITS[name]:
        raise ValueError(f"its {name} is larger than {_LIMITS[name] // _MEGABYTE} MB")
    if info.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
        raise ValueError("it is compressed in a way that is not allowed")
    with archive.open(info) as member:  # a bounded read, since the stated size may be false
        return member.read(info.file_size + 1)


def _read(file: BinaryIO, checks: Checks, functions: Mapping[str, object]) -> object:
    size = file.seek(0, os.SEEK_END)
    if size > sum(_LIMITS.values()):
        raise ValueError(f"it is larger than {sum(_LIMITS.values()) // _MEGABYTE} MB")
    file.seek(max(size - _END.size - 20, 0))
    tail = file.read().rjust(_END.size + 20)
    mark, _, _, _, members, listed, _, comment = _END.unpack(tail[20:])
    # Opening an archive reads its whole list of members, whose size a zip64 record could replace.
    if (mark, members, comment) != (b"PK\5\6", 2, 0) or listed > 1000 or tail[:4] == b"PK\6\7":
        raise ValueError("it is not a predictor's archive. A full result opens with misslogit.load")
    with zipfile.ZipFile(file) as archive:
        manifest = _parse(_member(archive, MANIFEST))
        if manifest["format"] != "misslogit predictor" or manifest["format_version"] < 2:
            raise ValueError("it is not a predictor")
        if manifest["format_version"] > FORMAT_VERSION:
            raise ValueError("it is from a newer misslogit, so upgrade this one")
        if lacking := [need for need in manifest["needs"] if need not in functions]:
            name = _quoted(lacking[0])
            raise ValueError(f"it needs the function {name}. Pass it in functions={{{name}: ...}}")
        arrays = _arrays(manifest["arrays"], _member(archive, _NUMBERS))
    return _Guarded(checks, manifest, arrays, functions).read(manifest["root"])


def read_guarded(
    path: str | os.PathLike[str], checks: Checks, functions: Mapping[str, object]
) -> object:
    with Path(path).expanduser().open("rb") as file:
        try:
            with np.errstate(all="ignore"):
                return _read(file, checks, functions)
        except (zipfile.BadZipFile, zlib.error, struct.error, *MALFORMED) as error:
            cause = str(error)[:300] if type(error) is ValueError else "it is damaged"
            raise StorageError(f"{os.fspath(path)!r} was refused: {cause}.") from error


def write_guarded(contents: object, checks: Checks, path: str | os.PathLike[str]) -> list[str]:
    """Write a record, and return the names of the caller's functions that loading will need."""
    writer, file = Writer(), io.BytesIO()
    root, needs = writer.write(contents), sorted(writer.caller_objects)
    arrays = [array.astype(array.dtype.newbyteorder("<")) for array in writer.arrays]
    manifest = {
        "format": "misslogit predictor",
        "format_version": FORMAT_VERSION,
        "written_by": __version__,
        "needs": needs,
        "arrays": [(array.dtype.str, array.shape) for array in arrays],
        "records": writer.records,
        "root": root,
    }
    with zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr(MANIFEST, json.dumps(manifest, allow_nan=False, separators=(",", ":")))
        archive.writestr(_NUMBERS, b"".join(array.tobytes() for array in arrays))
    try:
        _read(file, checks, writer.caller_objects)
    except MALFORMED as error:
        raise StorageError(
            f"Nothing was saved, because the file would be refused: {error}."
        ) from error
    write_atomically(target_of(path), lambda target: target.write(file.getvalue()))
    return needs
