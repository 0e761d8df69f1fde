"""Checks on stored shapes and coordinate systems, before GEOS and PROJ see them."""

import json
import re
import struct
from collections.abc import Iterator
from typing import Any

_DEEPEST = 32  # Collections within collections. GEOS reads them by recursion, and crashes when the stack runs out.
_POINT, _LINE, _POLYGON, _COLLECTION = 1, 2, 3, 7  # WKB's codes. Those above a polygon's hold other shapes.
_HAS_Z, _HAS_M = 0x80000000, 0x40000000
_SIMPLE_STARTS = (b"\1\1\0\0\0", b"\1\2\0\0\0", b"\1\3\0\0\0")
# Text that PROJ takes for its own instructions, which may name a grid or a file of settings.
_INSTRUCTION = re.compile(r"^\s*proj\b|\b(proj|init)\s*=", re.IGNORECASE)


def check_wkb(wkb: bytes) -> bytes:
    if not wkb.startswith(_SIMPLE_STARTS):
        _skip_shape(wkb, 0, 0)
    return wkb


def _skip_shape(wkb: bytes, place: int, depth: int) -> int:
    """Where the shape that starts at `place` ends."""
    integer = struct.Struct({0: ">I", 1: "<I"}[wkb[place]])
    (code,) = integer.unpack_from(wkb, place + 1)
    kind = code & ~(_HAS_Z | _HAS_M)
    if depth > _DEEPEST or not _POINT <= kind <= _COLLECTION:
        raise ValueError("a shape is of no known kind, or is nested too deeply")
    point = 8 * (2 + bool(code & _HAS_Z) + bool(code & _HAS_M))
    if kind == _POINT:
        return place + 5 + point
    (count,) = integer.unpack_from(wkb, place + 5)
    place += 9
    if kind == _LINE:
        return place + count * point
    for _ in range(count):
        if kind == _POLYGON:
            place += 4 + integer.unpack_from(wkb, place)[0] * point
        else:
            place = _skip_shape(wkb, place, depth + 1)
    return place


def path_in_crs(crs: str) -> str | None:
    """Any text in a PROJJSON that PROJ could take for a path or an address. A bare name means one of its own grids."""
    description = json.loads(crs)
    if not isinstance(description, dict) or "type" not in description or {"proj", "init"} & set(description):
        raise ValueError("a CRS is not PROJJSON")
    for key, text in _texts(description, ""):
        names_files = key == "value" or _INSTRUCTION.search(text)
        if names_files and re.search(r"[/\\~]|\.\.", text):
            return text
    return None


def _texts(node: Any, key: str) -> Iterator[tuple[str, str]]:
    if isinstance(node, str):
        yield key, node
    elif isinstance(node, dict):
        for name, item in node.items():
            yield from _texts(item, name)
    elif isinstance(node, list):
        for item in node:
            yield from _texts(item, key)
