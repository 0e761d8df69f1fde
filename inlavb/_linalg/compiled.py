"""What every compiled loop shares: the decorator, raw pointers, and SciPy's BLAS."""

import ctypes
import importlib
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from inlavb._linalg.compiler import arrays
from inlavb._linalg.compiler.code import Code
from inlavb._linalg.compiler.kernel import Kernel
from inlavb._linalg.compiler.kinds import NONE, Pointer, Unsupported, Value, element_of
from inlavb._linalg.compiler.library import Intrinsic
from inlavb._types import Array


def kernel(function: Callable[..., Any]) -> Any:
    """Compile on first call, and keep the result on disk wherever a folder is writable. See docs/kernels.md."""
    return Kernel(function)


def packed(array: Array, kind: type = np.float64) -> Array:
    """The array as the one type that kernels are compiled for: contiguous, writable, and of this kind."""
    return array if array.flags.carray and array.dtype.type is kind else np.array(array, kind, order="C")


# pointer(array, offset) addresses a contiguous array as flat memory, or moves a pointer on. Indexing it skips the
# test for negative indices, which would keep inner loops from vectorising.
pointer: Any = Intrinsic(arrays.pointer)

_POINTERS = {letter: Pointer(element_of(dtype)) for letter, dtype in {"c": np.uint8, "i": np.int32, "d": float}.items()}
_capsule_name = ctypes.PYFUNCTYPE(ctypes.c_char_p, ctypes.py_object)(("PyCapsule_GetName", ctypes.pythonapi))
_capsule_address = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.py_object, ctypes.c_char_p)(
    ("PyCapsule_GetPointer", ctypes.pythonapi)
)


def _call_routine(library: str, name: str, letters: str, code: Code, *arguments: Value) -> Value:
    if [argument.kind for argument in arguments] != [_POINTERS[letter] for letter in letters]:
        raise Unsupported(f"these arguments of {name}")
    capsule = importlib.import_module(f"scipy.linalg.cython_{library}").__pyx_capi__[name]
    symbol = code.module.outside(name, _capsule_address(capsule, _capsule_name(capsule)))
    code.call("void", symbol, [argument.typed[0] for argument in arguments])
    return Value(NONE)


def _routine(library: str, name: str, letters: str) -> Any:
    """Fortran takes every argument by address. A letter says whether of a character, an integer or a double."""
    return Intrinsic(partial(_call_routine, library, name, letters))


dpotrf = _routine("lapack", "dpotrf", "cidii")
dpotri = _routine("lapack", "dpotri", "cidii")
dtrsm = _routine("blas", "dtrsm", "cccciiddidi")
dsyrk = _routine("blas", "dsyrk", "cciiddiddi")
dsymm = _routine("blas", "dsymm", "cciiddididdi")
dgemm = _routine("blas", "dgemm", "cciiiddididdi")
