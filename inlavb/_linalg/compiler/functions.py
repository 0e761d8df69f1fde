"""Translate whole kernels: their parameters, their calls of one another, and the work space that they allocate."""

import ast
from typing import Any, NamedTuple

import numpy as np

from inlavb._linalg.compiler import arrays
from inlavb._linalg.compiler.code import Code, Module
from inlavb._linalg.compiler.expressions import Unassigned
from inlavb._linalg.compiler.kinds import (
    BOOL,
    CONFLICT,
    UNSET,
    ArrayKind,
    Kind,
    TupleKind,
    Unsupported,
    Value,
    element_of,
    integer,
)
from inlavb._linalg.compiler.source import Source
from inlavb._linalg.compiler.statements import RESULT, Path, Statements

FAILED = "%failed"  # Every function's first parameter: the address of a flag that says that memory ran out.
_ALIGNMENT = 64  # Bytes of a cache line. Lanes that straddle two are slow.


class Function(NamedTuple):
    name: str
    result: Kind
    allocates: bool

    def call(self, code: Code, arguments: list[Value]) -> Value:
        listed = ", ".join([f"ptr {FAILED}", *(typed for argument in arguments for typed in argument.typed)])
        record = _record(self.result)
        returned = code.emit(f"call {record} {self.name}({listed})")
        places = range(len(self.result.types))
        return Value(self.result, tuple(code.emit(f"extractvalue {record} {returned}, {place}") for place in places))


def translate(module: Module, source: Source, kinds: tuple[Kind, ...]) -> Function:
    """Add a kernel to the module, once for each list of its arguments' kinds."""
    key = source, kinds
    if key not in module.translated:
        module.translated[key] = None
        name = f'@"{source.function.__name__}.{len(module.translated)}"'
        unset: list[str] = []  # To carry every name through every loop would only slow LLVM down.
        while module.translated[key] is None:
            try:
                module.translated[key] = _Translation(source, Code(module)).function(name, kinds, unset)
            except Unassigned as error:
                unset += error.args
    if module.translated[key] is None:
        raise Unsupported("recursion")
    return module.translated[key]


def _record(kind: Kind) -> str:
    return "{" + ", ".join(kind.types) + "}"


class _Translation(Statements):
    def __init__(self, source: Source, code: Code) -> None:
        super().__init__(source, code)
        self.slots: list[str] = []  # Each holds an allocation's address, or null, until the function returns.
        self.allocates = False

    def function(self, name: str, kinds: tuple[Kind, ...], unset: list[str]) -> Function:
        code = self.code
        parameters = [code.unknown(kind) for kind in kinds]
        names = [parameter.arg for parameter in self.source.tree.args.args]
        if len(names) != len(parameters):
            raise Unsupported(f"a call of {name} with {len(parameters)} arguments")
        self.variables = dict.fromkeys(unset, Value(UNSET)) | dict(zip(names, parameters))
        self.run([*self.source.tree.body, ast.Return(None)])
        self.join(self.returning)

        result = self.variables[RESULT]
        owned = [code.emit(f"load ptr, ptr {slot}") for slot in self.slots]
        if result.kind is CONFLICT or (owned and "ptr" in result.kind.types):
            raise Unsupported(f"the result of {name}: it must have one type, and cannot be memory that it allocated")
        for memory in owned:
            code.call("void", "@free", [f"ptr {memory}"])
        record = _record(result.kind)
        returned = "zeroinitializer"
        for place, typed in enumerate(result.typed):
            returned = code.emit(f"insertvalue {record} {returned}, {typed}, {place}")
        code.block.end = f"ret {record} {returned}"
        listed = ", ".join([f"ptr {FAILED}", *(typed for parameter in parameters for typed in parameter.typed)])
        # LLVM's time grows faster than a nest of loops, and a call costs little beside two of them.
        apart = "noinline" if sum("!llvm.loop" in block.end for block in code.blocks) > 1 else ""
        code.define(name, f"internal {record} {name}({listed}) nounwind {apart}")
        return Function(name, result.kind, self.allocates)

    def call_kernel(self, source: Source, arguments: list[Value]) -> Value:
        function = translate(self.code.module, source, tuple(argument.kind for argument in arguments))
        result = function.call(self.code, arguments)
        if function.allocates:
            self._give_up_if(self.code.value(BOOL, f"load i1, ptr {FAILED}"))
        return result

    def allocate(self, function: Any, node: ast.Call) -> Value:
        code = self.code
        if self.loops:
            raise Unsupported("allocation inside a loop")
        lengths, *dtypes = [*node.args, *(keyword.value for keyword in node.keywords)]
        element = element_of(self.outer(*dtypes) if dtypes else float)
        given = self.evaluate(lengths)
        shape = [
            arrays.whole(code, length) for length in (given.items if isinstance(given.kind, TupleKind) else [given])
        ]
        size = code.emit(f"mul i64 {arrays.product(code, shape).operand}, {element.size}")
        size = code.emit(f"add i64 {size}, {_ALIGNMENT}")
        if function is np.zeros:
            address = code.call("ptr", "@calloc", [f"i64 {size}", "i64 1"])
        else:
            address = code.call("ptr", "@malloc", [f"i64 {size}"])
        self._give_up_if(code.value(BOOL, f"icmp eq ptr {address}, null"))
        beyond = code.emit(f"getelementptr i8, ptr {address}, i64 {_ALIGNMENT}")
        start = code.call("ptr", "@llvm.ptrmask.p0.i64", [f"ptr {beyond}", f"i64 {-_ALIGNMENT}"])
        array = Value(ArrayKind(element, len(shape), True), (start, *(length.operand for length in shape)))
        slot = code.name()
        code.blocks[0].lines[:0] = [f"{slot} = alloca ptr", f"store ptr null, ptr {slot}"]
        code.block.lines.append(f"store ptr {address}, ptr {slot}")
        self.slots.append(slot)
        if function is np.ones:
            self.fill(array, integer(1))
        return array

    def _give_up_if(self, condition: Value) -> None:
        self.allocates = True
        self.code.block, onward = self.code.fork(condition)
        self.code.block.lines.append(f"store i1 true, ptr {FAILED}")
        self.returning.append(Path(self.code.block, {RESULT: Value(UNSET)}))
        self.code.block = onward
