"""What the machine offers: cores and memory."""

import ctypes
import math
import os
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import cache
from pathlib import Path
from typing import Any

from inlavb._errors import InlavbError

_REUSED_BYTES = 48_000_000  # Room for a batch's tables, and little beside a large fit's own memory.


def _setting(name: str) -> float | None:
    text = os.environ.get(name)
    if not text:
        return None
    with suppress(ValueError):
        if 0 < float(text) < math.inf:
            return float(text)
    raise InlavbError(f"The environment variable {name} is {text!r}. Set it to a positive number, or unset it.")


def thread_count() -> int:
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    return math.ceil(_setting("INLAVB_THREADS") or min(cores, 8))


def memory_limit() -> float:
    """In bytes."""
    given = _setting("INLAVB_MEMORY_GB")
    return _installed_memory() if given is None else given * 1e9


@cache
def _installed_memory() -> float:
    limits = []
    with suppress(AttributeError, ValueError, OSError):
        limits.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    for container in ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes"):
        with suppress(ValueError, OSError):
            limits.append(int(Path(container).read_text()))
    return float(min(limits, default=32e9))


@cache
def _trim() -> Any:
    with suppress(AttributeError, OSError, TypeError):  # Only GNU libc has it.
        return ctypes.CDLL(None).malloc_trim


@cache
def reuse_freed_memory() -> None:
    """Have GNU libc keep the tables that a batch frees for the next one. Fresh pages take half of a small fit's time.

    It keeps twice the largest block that the process has freed so far, so one untouched block is enough.
    """
    if _trim():
        library = ctypes.CDLL(None)
        library.malloc.restype = ctypes.c_void_p
        library.free(ctypes.c_void_p(library.malloc(ctypes.c_size_t(_REUSED_BYTES // 2))))


@contextmanager
def released_memory(large: bool) -> Iterator[None]:
    """Hand freed memory back on both sides of large work.

    GNU libc keeps it for the thread that took it, so the peaks of a fit's stages would otherwise add up.
    """
    if trim := large and _trim():
        trim(ctypes.c_size_t(0))
    yield
    if trim:
        trim(ctypes.c_size_t(0))


@cache
def _blas() -> Any:
    import scipy.linalg.cython_blas  # noqa: F401  # The controller sees only the libraries already loaded.
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController().select(user_api="blas")


class _BlasLimit:
    """The setting belongs to the process, so of overlapping fits the first changes it and the last restores it."""

    def __init__(self) -> None:
        self.lock, self.users = threading.Lock(), set[object]()
        self.original: Any = None

    def restore(self) -> None:
        if self.original is not None:
            self.original.restore_original_limits()
        self.original = None

    def after_fork(self) -> None:
        """A user's process pool may start its workers during a fit."""
        self.lock, self.users = threading.Lock(), set()
        self.restore()


_LIMIT = _BlasLimit()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_LIMIT.after_fork)


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """Our own threads fill the cores, and sums that BLAS does not split repeat to the last digit."""
    user = object()
    try:
        with _LIMIT.lock:
            _LIMIT.users.add(user)
            _LIMIT.original = _LIMIT.original or _blas().limit(limits=1)
        yield
    finally:
        with _LIMIT.lock:
            _LIMIT.users.discard(user)
            if not _LIMIT.users:
                _LIMIT.restore()
