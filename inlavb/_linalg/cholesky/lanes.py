"""A compiled number type that holds one entry of several matrices, so that one instruction serves them all."""

import ast
from typing import Any

from inlavb._linalg.compiler.arithmetic import binary
from inlavb._linalg.compiler.arrays import pointer
from inlavb._linalg.compiler.code import Code
from inlavb._linalg.compiler.kinds import FLOAT, LANES, VECTOR, Element, Value
from inlavb._linalg.compiler.library import Intrinsic

_SET = Element("f", 8 * LANES, VECTOR.llvm, VECTOR)


def _everywhere(number: float) -> Value:
    return Value(VECTOR, ("<" + ",".join([f"double {number}"] * LANES) + ">",))


def _inverse_root(code: Code, value: Value) -> Value:
    root = code.call(VECTOR.llvm, f"@llvm.sqrt.v{LANES}f64", value.typed)
    return binary(code, ast.Div, _everywhere(1.0), Value(VECTOR, (root,)))


def _spread(code: Code, number: Value) -> Value:
    first = code.emit(f"insertelement {VECTOR.llvm} poison, {code.convert(number, FLOAT).typed[0]}, i64 0")
    mask = f"<{LANES} x i32> zeroinitializer"
    return code.value(VECTOR, f"shufflevector {VECTOR.llvm} {first}, {VECTOR.llvm} poison, {mask}")


# As `pointer`, but the offset and any index count whole sets of lanes.
lanes_at: Any = Intrinsic(lambda code, array, offset: pointer(code, array, offset, _SET))
zero: Any = Intrinsic(lambda _: _everywhere(0.0))
spread: Any = Intrinsic(_spread)  # One number in every lane.
inverse_root: Any = Intrinsic(_inverse_root)
