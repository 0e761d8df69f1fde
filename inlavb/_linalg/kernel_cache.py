"""numba's cache on disk, keyed by all that goes into a kernel.

numba looks at a kernel's own file alone, though it compiles in the kernels that it calls and the constants that it
reads. After an upgrade that changed only those, old code would run.
"""

import hashlib
import sys
from collections.abc import Iterator
from contextlib import suppress
from functools import cache
from types import ModuleType
from typing import Any

import numpy as np
from numba.core.caching import FunctionCache
from numba.core.dispatcher import Dispatcher

_SHARED = "inlavb._linalg.compiled"  # It holds the compiler's options and the signatures of BLAS.


def keep_on_disk(compiled: Any) -> None:
    # No folder is writable, the source is not at hand, or the compiler is switched off.
    with suppress(RuntimeError, OSError, AttributeError):
        compiled.stamp = _stamp(sys.modules[compiled.py_func.__module__])
        compiled._cache = _Cache(compiled.py_func, compiled.stamp)


class _Cache(FunctionCache):
    """A cache that cannot be read or written only costs time."""

    def __init__(self, function: Any, stamp: bytes) -> None:
        super().__init__(function)
        self._cache_file._source_stamp = stamp

    def load_overload(self, signature: Any, context: Any) -> Any:
        try:
            return super().load_overload(signature, context)
        except Exception:  # A file is cut short, or is another release's and names a class that has moved.
            with suppress(OSError):
                self.flush()
            return None

    def save_overload(self, signature: Any, result: Any) -> None:
        with suppress(Exception):
            super().save_overload(signature, result)


def _stamp(module: ModuleType) -> bytes:
    """A digest of a module's source, and of what it has imported or computed so far that a kernel could use."""
    parts = [_source(module.__name__), _source(_SHARED)]
    for name, value in sorted(vars(module).items()):
        if not name.startswith("__"):
            parts += _compiled_in(value, module.__name__)
    return hashlib.sha256(repr(parts).encode()).digest()


def _compiled_in(value: Any, home: str) -> Iterator[Any]:
    if isinstance(value, Dispatcher):
        if value.py_func.__module__ != home:
            yield getattr(value, "stamp", None) or _source(value.py_func.__module__)
    elif type(value).__module__ == "numba.core.extending":  # An intrinsic.
        yield _source(value.__module__)
    elif isinstance(value, ModuleType) and value.__name__.startswith("inlavb."):
        yield _stamp(value)
    elif isinstance(value, type) and issubclass(value, tuple):
        yield getattr(value, "_fields", ())
    elif isinstance(value, tuple):
        for item in value:
            yield from _compiled_in(item, home)
    elif isinstance(value, np.ndarray):
        yield hashlib.sha256(value.tobytes()).digest()
    elif isinstance(value, int | float | np.number):
        yield value


@cache
def _source(name: str) -> bytes:
    """Read as the module is imported, since an upgrade may replace the file while this process runs."""
    module: Any = sys.modules[name]
    return hashlib.sha256(module.__loader__.get_data(module.__file__)).digest()
