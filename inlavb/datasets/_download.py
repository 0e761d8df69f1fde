"""Finding a file that is not shipped: in the user's folder, in the cache, or on the web."""

import hashlib
import os
from pathlib import Path

from inlavb._errors import InlavbError

# A fixed commit, so that the checksums stay true.
_ADDRESS = "https://raw.githubusercontent.com/hrue/r-inla/3973ce5e00819e0f5ea1c09fb7c99c4b49b7b817/rinla/data/"


def fetch(name: str, sha256: str) -> Path:
    """The path of a copy of the file that has the given checksum."""
    folder = _user_folder()
    copies = [] if folder is None else [*folder.glob(name), *sorted(folder.glob(f"*/{name}"))]
    if not copies:
        return _download(name, sha256, folder)
    for path in copies:
        if _checksum(path) == sha256:
            return path
    raise InlavbError(
        f"{copies[0]} fails its SHA-256 checksum: it is damaged, or another version. "
        f"Replace it with {_ADDRESS}{name}, or unset INLAVB_DATA to have it downloaded."
    )


def _user_folder() -> Path | None:
    setting = os.environ.get("INLAVB_DATA")
    if not setting:
        return None
    folder = Path(setting).expanduser()
    if not folder.is_dir():
        raise InlavbError(
            f"INLAVB_DATA is {setting!r}, which is not a folder. Set it to the folder that holds the .rda files, "
            "or unset it to have them downloaded."
        )
    return folder


def _checksum(path: Path) -> str:
    try:
        return hashlib.sha256(path.read_bytes()).hexdigest()
    except OSError as error:
        raise InlavbError(f"{path} cannot be read ({error.strerror}). Correct that, or unset INLAVB_DATA.") from None


def _download(name: str, sha256: str, searched: Path | None) -> Path:
    import pooch

    address, cache = _ADDRESS + name, pooch.os_cache("inlavb")
    by_hand = f"save {address} in a folder and set the environment variable INLAVB_DATA to that folder"
    if searched is not None:
        by_hand = f"save {address} in {searched}, the folder that INLAVB_DATA names, which has no {name}"
    try:
        return Path(pooch.retrieve(address, f"sha256:{sha256}", fname=name, path=cache))
    except OSError as error:  # Covers every error of the requests library.
        if isinstance(error, PermissionError) or error.filename:
            raise InlavbError(
                f"{name} could not be saved in the cache {cache} ({error}). Make it writable, or {by_hand}."
            ) from error
        raise InlavbError(
            f"{name} is not shipped with inlavb, and downloading it failed ({type(error).__name__}). "
            f"Check the connection and try again. To work offline, {by_hand}."
        ) from error
    except ValueError as error:
        raise InlavbError(
            f"The download of {name} failed its SHA-256 checksum and was discarded; a proxy or a login page may have "
            f"replaced it. Try again, or {by_hand}."
        ) from error
