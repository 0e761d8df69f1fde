"""What the machine offers: cores and memory."""

import ctypes
import math
import mmap
import os
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import cache
from pathlib import Path, PurePosixPath
from typing import Any

from inlavb._errors import InlavbError

_REUSED_BYTES = 48_000_000  # Room for a batch's tables, and little beside a large fit's own memory.
_UNKNOWN_MEMORY = 32e9  # Bytes, where the system does not say.
# For each version of control groups: the controller that /proc lists, and the file of its limit.
_GROUPS = {"cgroup": ("memory", "memory.limit_in_bytes"), "cgroup2": ("", "memory.max")}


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
    if given is not None:
        return given * 1e9
    return min([_installed_memory(), *(_room_under(*limit) for limit in _process_limits())])


@cache
def _installed_memory() -> float:
    """The machine's, or less if a control group says so."""
    limits = _group_limits(Path("/proc/self"))
    with suppress(AttributeError, ValueError, OSError):
        limits.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    with suppress(AttributeError, OSError):
        limits.append(_windows_memory())
    return float(min((limit for limit in limits if limit > 0), default=_UNKNOWN_MEMORY))


def _windows_memory() -> int:
    """MEMORYSTATUSEX is eight 64-bit words. It starts with its own length, and the second is the physical memory."""
    status = (ctypes.c_uint64 * 8)(64)
    ctypes.windll.kernel32.GlobalMemoryStatusEx(status)  # type: ignore[attr-defined]
    return status[1]


def _group_limits(process: Path) -> list[int]:
    """Those of the process's control groups and of all above them, as containers and job schedulers set."""
    limits = []
    for top, own, name in _memory_groups(process):
        for folder in (own, *own.parents):
            with suppress(ValueError, OSError):  # "max" means that there is none.
                limits.append(int((top / folder / name).read_bytes()))
    return limits


def _memory_groups(process: Path) -> Iterator[tuple[Path, PurePosixPath, str]]:
    """Where each hierarchy is mounted, the process's group within that, and the name of the file of its limit."""
    with suppress(ValueError, OSError):
        groups = [line.split(":", 2) for line in os.fsdecode((process / "cgroup").read_bytes()).splitlines()]
        for mount in os.fsdecode((process / "mountinfo").read_bytes()).splitlines():
            root, top = mount.split()[3:5]
            kind = mount.partition(" - ")[2].partition(" ")[0]
            for _, controllers, group in groups:
                if kind in _GROUPS and _GROUPS[kind][0] in controllers.split(","):
                    # A container may be shown only its own part of the hierarchy.
                    path = PurePosixPath(group)
                    own = path.relative_to(root) if path.is_relative_to(root) else PurePosixPath()
                    yield Path(top), own, _GROUPS[kind][1]


def _process_limits() -> list[tuple[int, int]]:
    """Those of `ulimit -v` and `ulimit -d`, each with the column of /proc/self/statm that counts against it."""
    try:
        import resource
    except ImportError:  # Windows.
        return []
    limits = [
        (resource.getrlimit(kind)[0], column) for kind, column in ((resource.RLIMIT_AS, 0), (resource.RLIMIT_DATA, 5))
    ]
    return [(limit, column) for limit, column in limits if limit != resource.RLIM_INFINITY]


@cache
def _room_under(limit: int, column: int) -> float:
    """Libraries alone take a gigabyte of addresses. This is measured once, so that later fits make the same choices."""
    used = 0
    with suppress(OSError):
        used = int(Path("/proc/self/statm").read_bytes().split()[column]) * mmap.PAGESIZE
    return float(max(limit - used, limit // 10))


class OutOfMemory(InlavbError, MemoryError):
    """It is a MemoryError too, for programs that catch those."""


@contextmanager
def memory_errors() -> Iterator[None]:
    """Explain a failed allocation that no estimate foresaw. Where addresses run out, a thread's stack may be it."""
    try:
        yield
    except (MemoryError, RuntimeError) as error:
        if isinstance(error, InlavbError) or not (isinstance(error, MemoryError) or "start new thread" in str(error)):
            raise
        raise OutOfMemory(
            f"There is not enough memory ({str(error) or 'an allocation failed'}). Use a smaller model, fewer rows or "
            "draws at once, or fewer threads (INLAVB_THREADS), or give the process more memory."
        ) from error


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
def _blas(with_cholmod: bool) -> list[Any]:
    """threadpoolctl sees only the libraries that are loaded, so first load all that a fit may call."""
    import scipy.linalg.cython_blas  # noqa: F401
    from threadpoolctl import ThreadpoolController

    if with_cholmod:
        with suppress(ImportError):
            import sksparse.cholmod  # noqa: F401
    return ThreadpoolController().select(user_api="blas").lib_controllers


def _libraries(per_thread: bool) -> list[Any]:
    """MKL, and OpenBLAS on OpenMP, have a setting for each thread. The others have one for the process."""
    return [
        library
        for library in _blas(os.environ.get("INLAVB_BACKEND") == "cholmod")
        if per_thread == (library.internal_api == "mkl" or _is_openblas_on_openmp(library))
    ]


def _is_openblas_on_openmp(library: Any) -> bool:
    return library.internal_api == "openblas" and library.threading_layer == "openmp"


def _set_for_process(library: Any, threads: int) -> None:
    """threadpoolctl ignores all but the first thread that sets OpenBLAS, until that is made to let go."""
    let_go = getattr(library, "clear_controlling_thread", lambda force: None)
    let_go(force=True)
    library.set_num_threads(threads)
    let_go(force=True)


class _BlasLimit:
    """Where the setting belongs to the process, the first of overlapping fits changes it and the last restores it."""

    def __init__(self) -> None:
        self.lock = threading.Lock()
        self.users: set[object] = set()
        self.original: dict[str, tuple[Any, int]] = {}

    def impose(self) -> None:
        for library in _libraries(per_thread=False):
            if (threads := library.num_threads) not in (1, None):
                self.original.setdefault(library.filepath, (library, threads))
                _set_for_process(library, 1)

    def restore(self) -> None:
        while self.original:
            _set_for_process(*self.original.popitem()[1])

    def after_fork(self) -> None:
        """A user's process pool may start its workers during a fit."""
        self.lock = threading.Lock()
        self.users = set()
        self.restore()


_LIMIT = _BlasLimit()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_LIMIT.after_fork)


@contextmanager
def one_blas_thread_here() -> Iterator[None]:
    """The part of `one_blas_thread` that each worker thread must repeat."""
    original = [(library, library.num_threads) for library in _libraries(per_thread=True)]
    try:
        for library, _ in original:
            library.set_num_threads(1)
        yield
    finally:
        for library, threads in original:
            library.set_num_threads(threads)


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """Our own threads fill the cores, and sums that BLAS does not split repeat to the last digit.

    All numerical work runs inside this, so it also explains a lack of memory.
    """
    user = object()
    try:
        with _LIMIT.lock:
            _LIMIT.users.add(user)
            _LIMIT.impose()
        with memory_errors(), one_blas_thread_here():
            yield
    finally:
        with _LIMIT.lock:
            _LIMIT.users.discard(user)
            if not _LIMIT.users:
                _LIMIT.restore()
