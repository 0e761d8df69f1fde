"""The one way from a model's option to a file, so that a saved fit can be kept from opening any."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from pathlib import Path

from inlavb._errors import InlavbError

_BARRED = ContextVar("barred", default=False)


def path_to_read(source: str | os.PathLike) -> Path:
    if _BARRED.get():
        raise InlavbError(
            f"It names the file {str(source)[:200]!r}, but a saved fit holds all that it needs, and loading opens no "
            "other file. It has been edited: get the original."
        )
    return Path(os.path.expanduser(source))


@contextmanager
def no_files() -> Iterator[None]:
    """Make `path_to_read` refuse, in this thread."""
    token = _BARRED.set(True)
    try:
        yield
    finally:
        _BARRED.reset(token)
