"""LLVM's text, as it is written: a module of functions, each a list of blocks in single-assignment form."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import reduce
from typing import Any

from inlavb._linalg.compiler.kinds import (
    BOOL,
    CONFLICT,
    FLOAT,
    INT,
    UNSET,
    UNSIGNED,
    ArrayKind,
    Kind,
    TupleKind,
    Unsupported,
    Value,
    common,
    tuple_of,
)

_CASTS: dict[tuple[Kind, Kind], str] = {
    (BOOL, INT): "zext i1 {} to i64",
    (BOOL, UNSIGNED): "zext i1 {} to i64",
    (BOOL, FLOAT): "uitofp i1 {} to double",
    (INT, BOOL): "icmp ne i64 {}, 0",
    (INT, UNSIGNED): "bitcast i64 {} to i64",
    (INT, FLOAT): "sitofp i64 {} to double",
    (UNSIGNED, BOOL): "icmp ne i64 {}, 0",
    (UNSIGNED, INT): "bitcast i64 {} to i64",
    (UNSIGNED, FLOAT): "uitofp i64 {} to double",
    (FLOAT, BOOL): "fcmp une double {}, 0.0",
    (FLOAT, INT): "fptosi double {} to i64",
    (FLOAT, UNSIGNED): "fptoui double {} to i64",
}


@dataclass
class Module:
    """One kernel that Python calls, with all that it calls in turn."""

    definitions: dict[str, str] = field(default_factory=dict)
    addresses: dict[str, int] = field(default_factory=dict)  # Of outside symbols. They differ between processes.
    translated: dict[Any, Any] = field(default_factory=dict)

    def outside(self, name: str, address: int) -> str:
        self.addresses[f"inlavb.{name}"] = address
        return f'@"inlavb.{name}"'

    def data(self, content: bytes) -> str:
        name = f"@data.{len(self.definitions)}"
        escaped = "".join(f"\\{byte:02X}" for byte in content)
        self.definitions[name] = f'{name} = private constant [{len(content)} x i8] c"{escaped}", align 32'
        return name

    def loop_hints(self) -> str:
        """Unrolling loops of unknown length would take a third of the compiler's time, and gains nothing here."""
        self.definitions["!0"] = '!0 = !{!"llvm.loop.unroll.runtime.disable"}'
        name = f"!{len(self.definitions)}"
        self.definitions[name] = f"{name} = distinct !{{{name}, !0}}"
        return f"!llvm.loop {name}"

    def __str__(self) -> str:
        return "\n".join(self.definitions.values())


@dataclass
class Block:
    label: str
    lines: list[str] = field(default_factory=list)
    end: str = "unreachable"  # Apart from the lines, so that a later merge can add a conversion to them.


class Code:
    """One function."""

    def __init__(self, module: Module) -> None:
        self.module = module
        self.blocks: list[Block] = []
        self.not_negative: set[str] = set()  # As an index, such an operand need not be tested for wrapping round.
        self._names = 0
        self.block = self.new_block()

    def name(self) -> str:
        self._names += 1
        return f"%v{self._names}"

    def unknown(self, kind: Kind) -> Value:
        """New names, for a parameter or a merge to define."""
        return Value(kind, tuple(self.name() for _ in kind.types))

    def emit(self, instruction: str) -> str:
        name = self.name()
        self.block.lines.append(f"{name} = {instruction}")
        return name

    def value(self, kind: Kind, instruction: str) -> Value:
        return Value(kind, (self.emit(instruction),))

    def call(self, result: str, function: str, arguments: Sequence[str], attributes: str = "") -> str:
        """Call a function from outside the module. Each argument is a type and an operand."""
        types = ", ".join(argument.rpartition(" ")[0] for argument in arguments)
        self.module.definitions[function] = f"declare {result} {function}({types}) nounwind {attributes}"
        instruction = f"call {result} {function}({', '.join(arguments)})"
        if result != "void":
            return self.emit(instruction)
        self.block.lines.append(instruction)
        return ""

    def is_not_negative(self, operand: str) -> bool:
        return operand.isdigit() or operand in self.not_negative

    def new_block(self) -> Block:
        self.blocks.append(Block(self.name()))
        return self.blocks[-1]

    def fork(self, condition: Value) -> tuple[Block, Block]:
        """End the block with a branch, and return the blocks for true and for false."""
        test = self.convert(condition, BOOL).operand
        taken = self.new_block()
        other = self.new_block()
        self.block.end = f"br i1 {test}, label {taken.label}, label {other.label}"
        return taken, other

    def gather(self, sources: Sequence[Block]) -> None:
        """Go on in a new block, which all of these lead to."""
        self.block = self.new_block()
        for source in sources:
            source.end = f"br label {self.block.label}"

    def merge(self, target: Block, arriving: Sequence[tuple[Block, Value]], into: Value | None = None) -> Value:
        """The value in `target` of what each block before it holds."""
        values = [value for _, value in arriving]
        if into is None:
            if values.count(values[0]) == len(arriving):
                return values[0]
            into = self.unknown(reduce(common, (value.kind for value in values)))
        if into.kind is CONFLICT:
            return into
        current = self.block
        choices = []
        for block, value in arriving:
            self.block = block
            operands = self.convert(value, into.kind).operands
            choices.append([f"[{operand}, {self.block.label}]" for operand in operands])
        self.block = current
        for name, llvm, *own in zip(into.operands, into.kind.types, *choices):
            target.lines.insert(0, f"{name} = phi {llvm} {', '.join(own)}")
        return into

    def convert(self, value: Value, kind: Kind) -> Value:
        if value.kind == kind:
            return value
        if value.kind is UNSET:
            return Value(kind, tuple("0" if llvm == "i64" else "zeroinitializer" for llvm in kind.types))
        if (value.kind, kind) in _CASTS:
            return self.value(kind, _CASTS[value.kind, kind].format(value.operand))
        if isinstance(kind, TupleKind):
            return tuple_of(list(map(self.convert, value.items, kind.items)), kind.origin)
        if isinstance(kind, ArrayKind) and common(value.kind, kind) == kind:
            return Value(kind, (*value.operands, *self.strides(value, kind.element.size)))
        raise Unsupported("this mixture of types")

    def strides(self, array: Value, last: int) -> list[str]:
        """Of a contiguous array, given that of its last axis."""
        strides = [str(last)]
        for length in array.operands[:1:-1]:
            strides.insert(0, length if strides[0] == "1" else self.emit(f"mul nsw i64 {strides[0]}, {length}"))
        return strides

    def select(self, condition: Value, one: Value, other: Value) -> Value:
        kind = common(one.kind, other.kind)
        pairs = zip(self.convert(one, kind).typed, self.convert(other, kind).typed)
        return Value(kind, tuple(self.emit(f"select i1 {condition.operand}, {yes}, {no}") for yes, no in pairs))

    def define(self, name: str, heading: str) -> None:
        body = "\n".join("\n  ".join([f"{block.label[1:]}:", *block.lines, block.end]) for block in self.blocks)
        self.module.definitions[name] = f"define {heading} {{\n{body}\n}}"
