"""numba compiles a kernel that is outside the rules, five times more slowly. Nothing else imports numba."""

import hashlib
import types
from contextlib import suppress
from functools import cache
from typing import Any

import numba
from numba.core.caching import FunctionCache
from numba.extending import intrinsic

from inlavb._linalg.compiler import arrays
from inlavb._linalg.compiler.library import Intrinsic
from inlavb._linalg.compiler.source import Source

_OPTIONS: Any = {"nogil": True, "error_model": "numpy", "fastmath": {"reassoc", "contract", "arcp", "nsz"}}


@cache
def compiled_by_numba(source: Source) -> Any:
    function = source.function
    used = {name: function.__globals__[name] for name in function.__code__.co_names if name in function.__globals__}
    scope = function.__globals__ | {name: _counterpart(value) for name, value in used.items()}
    twin = types.FunctionType(function.__code__, scope, None, function.__defaults__, function.__closure__)
    compiled = numba.njit(**_OPTIONS)(twin)
    # numba keys its cache by a kernel's own file alone, though it compiles in the kernels and constants of others.
    parts = [getattr(scope[name], "stamp", value) for name, value in used.items() if not isinstance(value, Intrinsic)]
    compiled.stamp = hashlib.sha256(repr([source.lines, [p for p in parts if not callable(p)]]).encode()).digest()
    with suppress(RuntimeError, OSError):  # No folder is writable.
        compiled._cache = FunctionCache(twin)
        compiled._cache._cache_file._source_stamp = compiled.stamp
    return compiled


def _counterpart(value: Any) -> Any:
    if isinstance(value, Source):
        return compiled_by_numba(value)
    return _pointer if isinstance(value, Intrinsic) and value.generate is arrays.pointer else value


@intrinsic
def _pointer(_: Any, array: Any, offset: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        data = arguments[0]
        if isinstance(array, numba.types.Array):
            data = context.make_array(array)(context, builder, data).data
        return builder.gep(data, [context.cast(builder, arguments[1], signature.args[1], numba.types.intp)])

    return numba.types.CPointer(array.dtype)(array, offset), generate
