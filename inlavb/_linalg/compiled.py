"""What every compiled loop shares: the decorator, raw pointers, and SciPy's BLAS."""

from collections.abc import Callable
from typing import Any

import llvmlite.binding
import numba
import numpy as np
from numba import types
from numba.extending import get_cython_function_address, intrinsic

from inlavb._linalg.kernel_cache import keep_on_disk
from inlavb._types import Array

# No "nnan" or "ninf": failures travel as NaN.
_OPTIONS = {"nogil": True, "error_model": "numpy", "fastmath": {"reassoc", "contract", "arcp", "nsz"}}


def kernel(function: Callable[..., Any]) -> Any:
    """Compile on first call, and keep the result on disk wherever a folder is writable."""
    compiled = numba.njit(**_OPTIONS)(function)  # type: ignore[call-overload]
    keep_on_disk(compiled)
    return compiled


def packed(array: Array, kind: type = np.float64) -> Array:
    """The array as the one type that kernels are compiled for: contiguous, writable, and of this kind."""
    return array if array.flags.carray and array.dtype.type is kind else np.array(array, kind, order="C")


def _pointer(_: Any, array: Any, offset: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        data = arguments[0]
        if isinstance(array, types.Array):
            data = context.make_array(array)(context, builder, data).data
        return builder.gep(data, [context.cast(builder, arguments[1], signature.args[1], types.intp)])

    return types.CPointer(array.dtype)(array, offset), generate


# pointer(array, offset) addresses a contiguous array as flat memory, or moves a pointer on. Indexing it skips the
# test for negative indices, which would keep inner loops from vectorising.
pointer: Any = intrinsic(_pointer)

_KINDS = {"c": types.CPointer(types.uint8), "i": types.CPointer(types.int32), "d": types.CPointer(types.float64)}


def _routine(library: str, name: str, arguments: str) -> Any:
    # A named symbol, unlike a raw address, lets numba cache the caller.
    address = get_cython_function_address(f"scipy.linalg.cython_{library}", name)
    llvmlite.binding.add_symbol(f"inlavb_{name}", address)
    return types.ExternalFunction(f"inlavb_{name}", types.void(*(_KINDS[kind] for kind in arguments)))


dpotrf = _routine("lapack", "dpotrf", "cidii")
dpotri = _routine("lapack", "dpotri", "cidii")
dtrsm = _routine("blas", "dtrsm", "cccciiddidi")
dsyrk = _routine("blas", "dsyrk", "cciiddiddi")
dsymm = _routine("blas", "dsymm", "cciiddididdi")
dgemm = _routine("blas", "dgemm", "cciiiddididdi")
