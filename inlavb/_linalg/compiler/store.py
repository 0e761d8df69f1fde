"""Machine code on disk. A folder that cannot be read or written only costs time."""

import hashlib
import os
import uuid
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

_DIGEST_BYTES = hashlib.sha256().digest_size


def key(name: str, recipe: str) -> str:
    return f"{name}-{hashlib.sha256(recipe.encode()).hexdigest()[:32]}.bin"


def _folders() -> Iterator[Path]:
    """The variable is numba's, which the first release obeyed, and which clusters already set for compiled code."""
    if chosen := os.environ.get("NUMBA_CACHE_DIR"):
        yield Path(chosen, "inlavb")
        return
    yield Path(__file__).parent / "__pycache__"
    with suppress(RuntimeError):  # There is no home.
        yield Path(
            os.environ.get("XDG_CACHE_HOME") or os.environ.get("LOCALAPPDATA") or Path.home() / ".cache", "inlavb"
        )


def read(key: str) -> bytes | None:
    for folder in _folders():
        with suppress(OSError):
            content = (folder / key).read_bytes()
            # Damaged code would end the process.
            if content[:_DIGEST_BYTES] == hashlib.sha256(content[_DIGEST_BYTES:]).digest():
                return content[_DIGEST_BYTES:]
    return None


def write(key: str, machine_code: bytes) -> None:
    for folder in _folders():
        draft = folder / f"{uuid.uuid4().hex}.part"  # Other processes may be writing the same kernel.
        try:
            folder.mkdir(parents=True, exist_ok=True)
            draft.write_bytes(hashlib.sha256(machine_code).digest() + machine_code)
            draft.replace(folder / key)
            return
        except OSError:
            with suppress(OSError):
                draft.unlink()
