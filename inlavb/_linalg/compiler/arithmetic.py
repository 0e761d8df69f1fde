"""Operators on numbers. They follow Python, except that integers have 64 bits and dividing by zero follows NumPy."""

import ast
import operator

from inlavb._linalg.compiler.code import Code
from inlavb._linalg.compiler.kinds import (
    BOOL,
    FLOAT,
    INT,
    UNSIGNED,
    VECTOR,
    Kind,
    Scalar,
    Unsupported,
    Value,
    common,
    integer,
    real,
)

# Sums may be reordered, so that they vectorise. No "nnan" or "ninf": failures travel as NaN.
_LIBERTIES = {FLOAT: "reassoc contract arcp nsz", VECTOR: "contract"}
_ON_FLOATS = {ast.Add: "fadd", ast.Sub: "fsub", ast.Mult: "fmul", ast.Div: "fdiv"}
_ON_BITS = {ast.BitAnd: "and", ast.BitOr: "or", ast.BitXor: "xor"}
_INSTRUCTIONS: dict[Kind, dict] = {
    FLOAT: _ON_FLOATS,
    VECTOR: _ON_FLOATS,
    BOOL: _ON_BITS,
    INT: _ON_BITS | {ast.Add: "add nsw", ast.Sub: "sub nsw", ast.Mult: "mul", ast.LShift: "shl", ast.RShift: "ashr"},
    UNSIGNED: _ON_BITS | {ast.Add: "add", ast.Sub: "sub", ast.Mult: "mul", ast.LShift: "shl", ast.RShift: "lshr"},
}
_FOLDED = {ast.Add: operator.add, ast.Sub: operator.sub, ast.Mult: operator.mul}
_RELATIONS = {ast.Lt: "lt", ast.LtE: "le", ast.Gt: "gt", ast.GtE: "ge", ast.Eq: "eq", ast.NotEq: "ne"}


def _alike(code: Code, left: Value, right: Value, least: Scalar) -> tuple[Scalar, str, str]:
    kind = common(left.kind, right.kind)
    if kind in (BOOL, INT, UNSIGNED) and (kind is BOOL or least is FLOAT):
        kind = least
    if not isinstance(kind, Scalar):
        raise Unsupported("arithmetic on whole arrays, or on signed with unsigned integers")
    return kind, code.convert(left, kind).operand, code.convert(right, kind).operand


def binary(code: Code, operation: type, left: Value, right: Value) -> Value:
    if operation is ast.Pow:
        return _power(code, left, right)
    if operation in (ast.FloorDiv, ast.Mod):
        return divide(code, left, right)[operation is ast.Mod]
    if operation in _FOLDED and left.literal is not None and right.literal is not None:
        return integer(_FOLDED[operation](left.literal, right.literal))
    if operation is ast.Add and left.literal == 0 and right.kind is INT:
        return right
    least = FLOAT if operation is ast.Div else BOOL if operation in _ON_BITS else INT
    kind, one, other = _alike(code, left, right, least)
    if operation not in _INSTRUCTIONS[kind]:
        raise Unsupported(f"this operator on {kind.name}")
    result = code.value(kind, f"{_INSTRUCTIONS[kind][operation]} {_LIBERTIES.get(kind, '')} {kind.llvm} {one}, {other}")
    if operation in (ast.Add, ast.Mult) and code.is_not_negative(one) and code.is_not_negative(other):
        code.not_negative.add(result.operand)
    return result


def unary(code: Code, operation: type, value: Value) -> Value:
    if operation is ast.Not or (operation is ast.Invert and value.kind is BOOL):
        return code.value(BOOL, f"xor i1 {code.convert(value, BOOL).operand}, true")
    if operation is ast.Invert:
        return binary(code, ast.BitXor, value, Value(UNSIGNED if value.kind is UNSIGNED else INT, ("-1",)))
    if operation is ast.USub and value.kind in (FLOAT, VECTOR):
        return code.value(value.kind, f"fneg {value.typed[0]}")
    return binary(code, ast.Sub if operation is ast.USub else ast.Add, integer(0), value)


def compare(code: Code, relation: type, left: Value, right: Value) -> Value:
    kind, one, other = _alike(code, left, right, INT)
    if relation not in _RELATIONS or kind is VECTOR:
        raise Unsupported("this comparison")
    test = _RELATIONS[relation]
    if kind is FLOAT:  # NaN is unequal to everything, and in no other relation.
        return code.value(BOOL, f"fcmp {'u' if test == 'ne' else 'o'}{test} double {one}, {other}")
    sign = "" if test in ("eq", "ne") else "s" if kind is INT else "u"
    return code.value(BOOL, f"icmp {sign}{test} i64 {one}, {other}")


def divide(code: Code, left: Value, right: Value) -> tuple[Value, Value]:
    """The quotient, rounded down, and the remainder."""
    kind, top, bottom = _alike(code, left, right, INT)
    if kind is not INT:
        raise Unsupported(f"// or % on {kind.name}")
    if right.literal and right.literal > 0 and right.literal.bit_count() == 1:
        shifted = code.value(INT, f"ashr i64 {top}, {right.literal.bit_length() - 1}")
        return shifted, code.value(INT, f"and i64 {top}, {right.literal - 1}")
    by_zero = code.emit(f"icmp eq i64 {bottom}, 0")  # The processor would stop the process.
    top = code.emit(f"select i1 {by_zero}, i64 0, i64 {top}")
    bottom = code.emit(f"select i1 {by_zero}, i64 1, i64 {bottom}")
    quotient = code.emit(f"sdiv i64 {top}, {bottom}")
    remainder = code.emit(f"srem i64 {top}, {bottom}")
    # The processor rounds towards zero, which is upwards if the remainder and the divisor differ in sign.
    signs = code.emit(f"xor i64 {remainder}, {bottom}")
    differ = code.emit(f"icmp slt i64 {signs}, 0")
    inexact = code.emit(f"icmp ne i64 {remainder}, 0")
    too_high = code.value(BOOL, f"and i1 {differ}, {inexact}")
    owed = code.select(too_high, integer(bottom), integer(0))
    return binary(code, ast.Sub, integer(quotient), too_high), binary(code, ast.Add, integer(remainder), owed)


def _power(code: Code, base: Value, exponent: Value) -> Value:
    count = exponent.literal
    if count is None:
        if FLOAT not in (base.kind, exponent.kind):
            raise Unsupported("an integer to a power that varies")
        arguments = code.convert(base, FLOAT).typed + code.convert(exponent, FLOAT).typed
        return Value(FLOAT, (code.call("double", "@llvm.pow.f64", arguments),))
    if count < 0:
        return binary(code, ast.Div, real(1), _power(code, code.convert(base, FLOAT), integer(-count)))
    if count < 2:
        return base if count else code.convert(integer(1), common(base.kind, INT))
    half = _power(code, base, integer(count // 2))
    square = binary(code, ast.Mult, half, half)
    return binary(code, ast.Mult, square, base) if count % 2 else square


def extreme(code: Code, relation: type, *values: Value) -> Value:
    """Python's `min` or `max`: a later value takes over only if it wins, so a NaN counts only in first place."""
    best, *others = values if len(values) > 1 else values[0].items
    for other in others:
        best = code.select(compare(code, relation, other, best), other, best)
    return best
