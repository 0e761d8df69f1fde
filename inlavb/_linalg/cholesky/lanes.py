"""A compiled number type that holds one entry of several matrices, so that one instruction serves them all."""

import operator
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.typing.templates import AbstractTemplate, infer_global, signature
from numba.extending import intrinsic, lower_builtin, models, register_model

LANES = 4  # A register of AVX2, or two of NEON.
_VECTOR = ir.VectorType(ir.DoubleType(), LANES)


class _Lanes(types.Type):
    pass


class _Address(types.Type):
    pass


_LANES, _ADDRESS = _Lanes("inlavb.lanes"), _Address("inlavb.lanes*")
register_model(_Lanes)(lambda manager, kind: models.PrimitiveModel(manager, kind, _VECTOR))
register_model(_Address)(lambda manager, kind: models.PrimitiveModel(manager, kind, _VECTOR.as_pointer()))


def _define(function: Any, result: Any, arguments: tuple, generate: Any) -> None:
    """Give an operator a meaning for these types. Unlike an overload, this compiles no function of its own."""

    class Template(AbstractTemplate):
        def generic(self, given: tuple, _: Any) -> Any:
            return signature(result, *arguments) if given[:1] == arguments[:1] else None

    infer_global(function)(Template)
    lower_builtin(function, *arguments)(lambda _, builder, __, values: generate(builder, *values))


def _arithmetic(name: str) -> Any:
    return lambda builder, left, right: getattr(builder, name)(left, right, flags=("contract",))


def _load(builder: Any, address: Any, index: Any) -> Any:
    return builder.load(builder.gep(address, [index]), align=8)


def _store(builder: Any, address: Any, index: Any, value: Any) -> None:
    builder.store(value, builder.gep(address, [index]), align=8)


for _name, _operators in {
    "fadd": (operator.add, operator.iadd),
    "fsub": (operator.sub, operator.isub),
    "fmul": (operator.mul, operator.imul),
}.items():
    for _operator in _operators:
        _define(_operator, _LANES, (_LANES, _LANES), _arithmetic(_name))
_define(operator.getitem, _LANES, (_ADDRESS, types.intp), _load)
_define(operator.setitem, types.none, (_ADDRESS, types.intp, _LANES), _store)


def _lanes_at(_: Any, array: Any, offset: Any) -> Any:
    def generate(context: Any, builder: Any, kinds: Any, values: Any) -> Any:
        data = context.make_array(kinds.args[0])(context, builder, values[0]).data
        return builder.gep(builder.bitcast(data, _VECTOR.as_pointer()), [values[1]])

    return _ADDRESS(array, types.intp), generate


def _zero(_: Any) -> Any:
    return _LANES(), lambda *_: ir.Constant(_VECTOR, [0.0] * LANES)


def _inverse_root(_: Any, value: Any) -> Any:
    def generate(_: Any, builder: Any, __: Any, values: Any) -> Any:
        root = cgutils.get_or_insert_function(builder.module, ir.FunctionType(_VECTOR, [_VECTOR]), "llvm.sqrt.v4f64")
        return builder.fdiv(ir.Constant(_VECTOR, [1.0] * LANES), builder.call(root, values))

    return _LANES(_LANES), generate


lanes_at: Any = intrinsic(_lanes_at)  # As `pointer`, but the offset and any index count whole sets of lanes.
zero: Any = intrinsic(_zero)
inverse_root: Any = intrinsic(_inverse_root)
