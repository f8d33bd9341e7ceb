"""The file format: a zip archive of ``misslogit.json`` and ``arrays/<position>.npy``."""

import io
import json
import os
import zipfile
import zlib
from collections.abc import Mapping
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from misslogit._files import write_atomically
from misslogit._notes import listing, warn
from misslogit._records import Array
from misslogit._version import __version__
from misslogit.exceptions import StorageError
from misslogit.results.codec import Reader, Writer

FORMAT_VERSION = 1

_MANIFEST = "misslogit.json"
_MALFORMED = EOFError, LookupError, OSError, RuntimeError, TypeError, ValueError, AttributeError


def _design_sample(results: Any) -> Array:
    """Some rows of the design, by which to check that a loaded formula means what it did."""
    data = results._data
    return data.design.matrix(data.values[:: 1 + len(data.y) // 50])


def write_results(results: Any, path: str | os.PathLike[str]) -> None:
    writer, target = Writer(), Path(path).expanduser().resolve()
    root = writer.write(results)
    manifest = {
        "format": "misslogit",
        "format_version": FORMAT_VERSION,
        "written_by": __version__,
        "needs": sorted(writer.caller_objects),
        "design_sample": writer.write(_design_sample(results)),
        "arrays": len(writer.arrays),
        "records": writer.records,
        "root": root,
    }
    if writer.caller_objects:
        example = ", ".join(f"{name!r}: {name}" for name in manifest["needs"])
        warn(
            f"The formula uses your own {listing(manifest['needs'])}, which a file cannot hold. "
            f"Load it with misslogit.load(path, functions={{{example}}})."
        )

    def write(file: BinaryIO) -> None:
        with zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
            archive.writestr(_MANIFEST, json.dumps(manifest, allow_nan=False))
            for position, array in enumerate(writer.arrays):
                with archive.open(f"arrays/{position}.npy", "w", force_zip64=True) as member:
                    np.lib.format.write_array(member, array, allow_pickle=False)

    if not target.parent.is_dir() or target.is_dir():
        raise StorageError(
            f"Cannot save to {str(path)!r}: it must name a file in an existing folder."
        )
    write_atomically(target, write)


def _read(archive: zipfile.ZipFile, name: str, functions: Mapping[str, Any]) -> Any:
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
            f"The formula in {name} uses your own {listing(lacking)}. Pass it as "
            f"load(path, functions={{{lacking[0]!r}: {lacking[0]}}})."
        )
    arrays = []
    for position in range(manifest["arrays"]):
        # Reading a member whole is what verifies its checksum.
        member = io.BytesIO(archive.read(f"arrays/{position}.npy"))
        arrays.append(np.lib.format.read_array(member, allow_pickle=False))
    reader = Reader(manifest["records"], arrays, functions)
    results = reader.read(manifest["root"])
    saved, rebuilt = reader.read(manifest["design_sample"]), _design_sample(results)
    scale = np.nan_to_num(np.abs(saved)).max(axis=0) + 1e-300
    if not np.allclose(rebuilt / scale, saved / scale, atol=1e-7, equal_nan=True):
        raise StorageError(
            f"The formula in {name} no longer gives the design that was fitted. What was passed "
            "in functions=, or what a library now provides, is not the function it had then."
        )
    return results


def load(path: str | os.PathLike[str], *, functions: Mapping[str, Any] | None = None) -> Any:
    """Load a result that ``save`` wrote, with this release or an earlier one.

    A loaded result evaluates its formula as Python code, so load only files that you trust.

    Parameters
    ----------
    functions : dict, optional
        Your own functions or objects that the formula uses, by name. ``save`` lists them.
    """
    name = repr(os.fspath(path))
    with Path(path).expanduser().open("rb") as file:
        is_archive = file.read(2) == b"PK"
        try:
            with zipfile.ZipFile(file) as archive:
                return _read(archive, name, functions or {})
        except StorageError:
            raise
        except (zipfile.BadZipFile, zlib.error, *_MALFORMED) as error:
            if not is_archive:
                raise StorageError(f"{name} is not a result saved by misslogit.") from error
            raise StorageError(f"{name} is truncated or damaged ({error!r}).") from error
