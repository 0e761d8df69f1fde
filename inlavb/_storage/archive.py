"""The file: a zip of one JSON document and its arrays."""

import io
import json
import math
import os
import secrets
import shutil
import zipfile
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from inlavb._errors import InlavbError
from inlavb._machine import memory_limit
from inlavb._types import Array

FORMAT, VERSION = "inlavb fit", 1
_DOCUMENT = "fit.json"
_MOST_DEFLATED = 1_000_000  # Bytes. Floats shrink by little, and slowly.
_JSON_GROWTH = 30  # Bytes of Python objects for each byte of JSON, at the worst.


def as_path(path: Any) -> Path:
    if not isinstance(path, str | os.PathLike) or "\0" in str(path):
        raise InlavbError(f"The path is {path!r:.60}. Give a file's name as text or as a Path.")
    return Path(os.path.expanduser(path))


def write(path: Path, document: dict[str, Any], arrays: list[Array]) -> None:
    """Write beside the target and then rename, so that a failure leaves any earlier file as it was."""
    target = Path(os.path.realpath(path))
    partial = target.parent / f".inlavb-{secrets.token_hex(8)}.partial"
    try:
        if target.exists() and not target.is_file():
            raise InlavbError(f"{str(path)!r} is a folder or a device. Give a file's name, such as 'model.inlavb'.")
        with open(partial, "xb") as file:
            with zipfile.ZipFile(file, "w") as archive:
                archive.writestr(_entry(_DOCUMENT, True), json.dumps(document, allow_nan=False))
                for number, array in enumerate(arrays):
                    entry = _entry(f"arrays/{number}.npy", array.dtype.kind != "f" or array.nbytes < _MOST_DEFLATED)
                    with archive.open(entry, "w", force_zip64=array.nbytes > 2**30) as member:
                        np.lib.format.write_array(member, array, allow_pickle=False)
            file.flush()
            os.fsync(file.fileno())
        if target.exists():
            shutil.copymode(target, partial)
        os.replace(partial, target)
    except OSError as error:
        raise InlavbError(
            f"The fit could not be saved to {str(path)!r}: {error.strerror or error}. Any earlier file is unchanged. "
            "Check that the folder exists, can be written to and has room."
        ) from error
    finally:
        with suppress(OSError):
            partial.unlink()


def _entry(name: str, deflated: bool) -> zipfile.ZipInfo:
    entry = zipfile.ZipInfo(name)
    entry.compress_type, entry.external_attr = zipfile.ZIP_DEFLATED if deflated else zipfile.ZIP_STORED, 0o644 << 16
    return entry


def read(path: Path) -> tuple[dict[str, Any], list[Array]]:
    foreign = InlavbError(f"{str(path)!r} is not a saved inlavb fit. Give a file that fit.save(path) wrote.")
    try:
        with open(path, "rb") as file:
            start = file.read(30 + len(_DOCUMENT))
    except OSError as error:
        raise InlavbError(f"{str(path)!r} could not be opened: {error.strerror or error}. Check the path.") from None
    if len(start) < 30 + len(_DOCUMENT) and b"PK\3\4".startswith(start[:4]):
        raise damaged(path, "it is empty or cut short")
    if start.startswith(b"\x80"):
        raise InlavbError(f"{foreign} This one looks like a pickle, which inlavb.load never opens.")
    if not start.endswith(_DOCUMENT.encode()) and not zipfile.is_zipfile(path):
        raise foreign
    try:
        with zipfile.ZipFile(path) as archive:
            if _DOCUMENT not in archive.namelist() and not start.endswith(_DOCUMENT.encode()):
                raise foreign
            _check_sizes(path, archive)
            document = json.loads(_member(archive, _DOCUMENT))
            if not isinstance(document, dict) or document.get("format") != FORMAT:
                raise foreign
            _check_version(path, document)
            return document, [_array(_member(archive, f"arrays/{number}.npy")) for number in range(document["arrays"])]
    except (InlavbError, MemoryError):
        raise
    except Exception as error:  # zipfile and zlib raise a dozen kinds.
        cut = isinstance(error, zipfile.BadZipFile) and "not a zip" in str(error)
        raise damaged(path, "it is cut short" if cut else f"{type(error).__name__}: {error}") from error


def _check_sizes(path: Path, archive: zipfile.ZipFile) -> None:
    """Deflation shrinks by at most about a thousand times. Other methods, and members that overlap, have no limit."""
    entries = archive.infolist()
    if any(entry.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED) for entry in entries):
        raise damaged(path, "it is compressed in a way that no release uses")
    if sum(entry.compress_size for entry in entries) > path.stat().st_size:
        raise damaged(path, "its parts are larger than the whole")
    needed = sum(entry.file_size * (_JSON_GROWTH if entry.filename == _DOCUMENT else 1) for entry in entries)
    if needed > memory_limit():
        raise InlavbError(
            f"{str(path)!r} needs about {needed / 1e9:,.1f} GB to open, and the limit is {memory_limit() / 1e9:,.1f} "
            "GB. Use a machine with more memory (INLAVB_MEMORY_GB sets the limit)."
        )


def _member(archive: zipfile.ZipFile, name: str) -> bytes:
    """No more than its stated size. Reading that much checks its CRC, before anything in it is believed."""
    with archive.open(name) as member:
        return member.read(archive.getinfo(name).file_size + 1)


def _array(content: bytes) -> Array:
    stream = io.BytesIO(content)
    if np.lib.format.read_magic(stream) == (1, 0):  # Only a record with very many or non-Latin fields has another.
        shape, _, kind = np.lib.format.read_array_header_1_0(stream)
        if math.prod(shape) * max(kind.itemsize, 1) > len(content):
            raise ValueError("an array is shorter than its shape")
    stream.seek(0)
    array = np.lib.format.read_array(stream, allow_pickle=False)
    return array.astype(array.dtype.newbyteorder("="), copy=False)


def _check_version(path: Path, document: dict[str, Any]) -> None:
    version = document.get("version")
    if type(version) is not int or version < 1:
        raise damaged(path, f"its format version is {version!r:.40}")
    if version > VERSION:
        release = str(document.get("release"))[:40]
        raise InlavbError(
            f"{str(path)!r} was saved by inlavb {release} in format {version}, and this release reads "
            f"up to format {VERSION}. Upgrade with: pip install --upgrade inlavb"
        )


def damaged(path: Path, cause: str) -> InlavbError:
    return InlavbError(f"The saved fit {str(path)!r} is damaged ({cause}). Copy it again, as binary, or save it again.")
