"""The file format: a zip archive of ``misslogit.json`` and ``arrays/<position>.npy``."""

import io
import json
import os
import zipfile
import zlib
from collections.abc import Mapping
from pathlib import Path
from typing import BinaryIO

import numpy as np

from misslogit.arrays import Array
from misslogit.exceptions import StorageError
from misslogit.storage.codec import Reader, Writer
from misslogit.storage.files import target_of, write_atomically
from misslogit.storage.guarded import MANIFEST
from misslogit.storage.version import FORMAT_VERSION, __version__

_MANIFEST = "misslogit.json"
_MALFORMED = EOFError, LookupError, OSError, RuntimeError, TypeError, ValueError, AttributeError


def write_archive(
    contents: object, design_sample: Array, path: str | os.PathLike[str]
) -> list[str]:
    """Write a record, and return the names of the caller's objects that loading will need."""
    writer, target = Writer(), target_of(path)
    root, needs = writer.write(contents), sorted(writer.caller_objects)
    manifest = {
        "format": "misslogit",
        "format_version": FORMAT_VERSION,
        "written_by": __version__,
        "needs": needs,
        "design_sample": writer.write(design_sample),
        "arrays": len(writer.arrays),
        "records": writer.records,
        "root": root,
    }

    text = json.dumps(manifest, allow_nan=False)
    try:
        Reader(FORMAT_VERSION, json.loads(text)["records"], writer.arrays, writer.caller_objects)
    except _MALFORMED as error:
        raise StorageError(
            f"Nothing was saved, because the file would not load again ({error!r}). Use plain "
            "numbers or strings for the index, the levels and the options, and fit again."
        ) from error

    def write(file: BinaryIO) -> None:
        with zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
            archive.writestr(_MANIFEST, text)
            for position, array in enumerate(writer.arrays):
                with archive.open(f"arrays/{position}.npy", "w", force_zip64=True) as member:
                    np.lib.format.write_array(member, array, allow_pickle=False)

    write_atomically(target, write)
    return needs


def _read(
    archive: zipfile.ZipFile, name: str, functions: Mapping[str, object]
) -> tuple[object, Array]:
    if MANIFEST in archive.namelist():
        raise StorageError(f"{name} is a predictor. Open it with misslogit.Predictor.load.")
    manifest = json.loads(archive.read(_MANIFEST)) if _MANIFEST in archive.namelist() else None
    if not isinstance(manifest, dict) or manifest.get("format") != "misslogit":
        raise StorageError(f"{name} is an archive, but not a result saved by misslogit.")
    if manifest["format_version"] > FORMAT_VERSION:
        raise StorageError(
            f"{name} has format version {manifest['format_version']}, from the newer misslogit "
            f"{manifest.get('written_by')}. This one reads up to {FORMAT_VERSION}; upgrade it."
        )
    if lacking := [need for need in manifest["needs"] if need not in functions]:
        raise StorageError(
            f"The formula in {name} uses your own {', '.join(lacking)}. Pass it as "
            f"load(path, functions={{{lacking[0]!r}: {lacking[0]}}})."
        )
    arrays = []
    for position in range(manifest["arrays"]):
        # Reading a member whole is what verifies its checksum.
        member = io.BytesIO(archive.read(f"arrays/{position}.npy"))
        arrays.append(np.lib.format.read_array(member, allow_pickle=False))
    reader = Reader(manifest["format_version"], manifest["records"], arrays, functions)
    return reader.read(manifest["root"]), reader.read(manifest["design_sample"])


def read_archive(
    path: str | os.PathLike[str], functions: Mapping[str, object]
) -> tuple[object, Array]:
    """The record and the sample of its design that ``write_archive`` wrote."""
    name = repr(os.fspath(path))
    with Path(path).expanduser().open("rb") as file:
        is_archive = file.read(2) == b"PK"
        try:
            with zipfile.ZipFile(file) as archive:
                return _read(archive, name, functions)
        except StorageError:
            raise
        except (zipfile.BadZipFile, zlib.error, *_MALFORMED) as error:
            if not is_archive:
                raise StorageError(f"{name} is not a result saved by misslogit.") from error
            raise StorageError(f"{name} is truncated or damaged ({error!r}).") from error
