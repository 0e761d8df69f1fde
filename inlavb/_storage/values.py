"""Values as JSON. Anything but a plain value or a list is an object with a "type", from a fixed set."""

import datetime
import inspect
import math
import uuid
from collections.abc import Callable, Mapping
from decimal import Decimal
from importlib import import_module
from types import ModuleType
from typing import Any

import numpy as np
import pandas as pd
import scipy.sparse as sparse

from inlavb import priors
from inlavb._spatial.graphs.graph import Graph, attach_polygons, polygons_of
from inlavb._spatial.graphs.links import Links
from inlavb._spatial.meshes.mesh import Mesh
from inlavb._spatial.meshes.spherical import GlobeMesh
from inlavb._storage.checks import positions, reals, require
from inlavb._storage.columns import PANDAS_READERS, Node, describe_pandas, zone_name, zone_of
from inlavb._storage.geography import check_wkb, path_in_crs
from inlavb._storage.safety import SAFE_ATTRIBUTES, SAFE_MODULES, untrusted
from inlavb._types import Array
from inlavb.families._base import Family, hooks
from inlavb.families._registry import FAMILIES
from inlavb.methods._base import Method
from inlavb.methods._registry import find_method

_PRIORS = {name: getattr(priors, name) for name in priors.__all__}
_FREE_LENGTH = 1_000_000  # Beyond this, an untrusted value may be no longer than the file's arrays have bytes.


class Named:
    """A value, with the name to ask for it by if it cannot be stored."""

    def __init__(self, name: str, value: Any) -> None:
        self.name, self.value = name, value


class Writer:
    """`context` gathers what cannot be stored, under the names that `load` will ask for."""

    def __init__(self) -> None:
        self.arrays: list[Array] = []
        self.context: dict[str, Any] = {}

    def __call__(self, value: Any) -> Any:
        name, value = (value.name, value.value) if isinstance(value, Named) else (None, value)
        if isinstance(value, np.generic) and value.dtype.kind not in "Mm":
            value = value.item()
        if value is None or type(value) in (bool, int, str) or (type(value) is float and math.isfinite(value)):
            return value
        if type(value) is list:
            return [self(item) for item in value]
        if isinstance(value, np.ndarray) and not value.dtype.hasobject and value.dtype.kind != "T":
            self.arrays.append(np.asarray(value))
            return {"type": "array", "number": len(self.arrays) - 1}
        if isinstance(value, Mapping) and all(type(key) is str and key != "type" for key in value):
            return {key: self(item) for key, item in value.items()}
        node = _describe_plain(value) or describe_pandas(value) or _describe_own(value) or self._ask(value, name)
        return {key: self(item) for key, item in node.items()}

    def _ask(self, value: Any, name: str | None) -> Node:
        name = name or getattr(value, "__name__", type(value).__name__).strip("<>")
        key, count = name, 1
        while self.context.setdefault(key, value) is not value:
            count += 1
            key = f"{name}_{count}"
        return {"type": "context", "name": key}


def _describe_plain(value: Any) -> Node | None:
    if value is pd.NaT or value is pd.NA:
        return {"type": "missing", "date": value is pd.NaT}
    if isinstance(value, float | Decimal | uuid.UUID):
        kind = "float" if isinstance(value, float) else "decimal" if isinstance(value, Decimal) else "uuid"
        return {"type": kind, "text": str(value)}
    if isinstance(value, tuple | set):
        return {"type": "tuple" if isinstance(value, tuple) else "set", "items": list(value)}
    if isinstance(value, bytes):
        return {"type": "bytes", "hex": value.hex()}
    if isinstance(value, range):
        return {"type": "range", "start": value.start, "stop": value.stop, "step": value.step}
    if isinstance(value, Mapping):
        return {"type": "dict", "keys": list(value), "values": list(value.values())}
    if isinstance(value, np.ndarray):
        return {"type": "objects", "shape": list(value.shape), "items": value.ravel().tolist()}
    if sparse.issparse(value):
        matrix = sparse.csr_array(value)
        parts = {"data": matrix.data, "indices": matrix.indices, "indptr": matrix.indptr}
        return {"type": "sparse", "shape": list(matrix.shape)} | parts
    if isinstance(value, datetime.datetime | np.datetime64):
        moment = pd.Timestamp(value)
        return {"type": "timestamp", "utc": np.array([moment.asm8]), "zone": moment.tz and zone_name(moment.tz)}
    if isinstance(value, datetime.timedelta | np.timedelta64):
        return {"type": "duration", "length": np.array([pd.Timedelta(value).asm8])}
    if isinstance(value, datetime.date):
        return {"type": "date", "text": value.isoformat()}
    if isinstance(value, pd.Period):
        return {"type": "period", "ordinal": value.ordinal, "freq": value.freqstr}
    if isinstance(value, pd.Interval):
        return {"type": "interval", "left": value.left, "right": value.right, "closed": value.closed}
    return {"type": "geometry", "wkb": value.wkb} if type(value).__module__.startswith("shapely.geometry") else None


def _describe_own(value: Any) -> Node | None:
    if type(value) is Mesh:
        crs = value.crs and value.crs.to_json()
        return {"type": "mesh", "vertices": value.vertices, "triangles": value.triangles, "crs": crs}
    if type(value) is GlobeMesh:
        return {"type": "globe_mesh", "vertices": value.vertices, "corners": value.triangles.ravel()}
    if type(value) is Graph:
        return {"type": "graph", "weights": value.weights, "labels": value.labels, "shapes": polygons_of(value)}
    if isinstance(value, ModuleType):
        return {"type": "module", "name": value.__name__}
    name = getattr(value, "__name__", None)
    if callable(value) and name in SAFE_ATTRIBUTES:
        for module in SAFE_MODULES:
            if getattr(import_module(module), name, None) is value:
                return {"type": "function", "module": module, "name": name}
    if not is_public(value):
        return None
    kind = "family" if isinstance(value, Family) else "method" if isinstance(value, Method) else "prior"
    return {"type": kind, "name": getattr(value, "name", type(value).__name__), "options": options_of(value)}


def is_public(value: Any) -> bool:
    """Whether it is one of the package's own families, methods and priors. A user's subclass is not."""
    own_method = isinstance(value, Method) and type(value).__module__.startswith("inlavb.")
    return own_method or type(value) in (*FAMILIES.values(), *_PRIORS.values())


def options_of(value: Any) -> dict[str, Any]:
    """The arguments that make it again. Each public class keeps them as attributes of the same names."""
    named = [one.name for one in inspect.signature(type(value)).parameters.values() if one.kind is not one.VAR_KEYWORD]
    formulas = hooks(value).formulas if isinstance(value, Family) else {}
    return {**{name: getattr(value, name) for name in named}, **formulas}


class Reader:
    def __init__(self, arrays: list[Array], context: Mapping[str, Any], trusted: bool) -> None:
        self._trusted = trusted
        self._longest = _FREE_LENGTH + sum(array.nbytes for array in arrays)
        own = {"array": lambda number: arrays[number], "context": lambda name: context[name], "module": self._module}
        self._readers: dict[str, Any] = _READERS | PANDAS_READERS | own

    def __call__(self, node: Any) -> Any:
        if isinstance(node, list):
            return [self(item) for item in node]
        if not isinstance(node, dict):
            return node
        parts = {key: self(item) for key, item in node.items()}
        if "type" not in parts:
            return parts
        kind = parts.pop("type")
        if self._trusted or kind == "context":
            return self._readers[kind](**parts)
        if parts.get("crs") is not None and (path := path_in_crs(parts["crs"])):
            raise untrusted(f"has a CRS that names the file {path[:200]!r}")
        value = self._readers[kind](**parts)
        if _extent(value) > self._longest:
            raise untrusted(f"has a value of the type {kind!r} that is far longer than the file")
        return value

    def _module(self, name: str) -> ModuleType:
        if name not in SAFE_MODULES and not self._trusted:
            raise untrusted(f"imports the module {name!r}")
        return import_module(name)


def _extent(value: Any) -> float:
    """What a value that costs nothing to store would cost to use, as a range or an empty matrix may."""
    if isinstance(value, range):
        return (value.stop - value.start) // value.step
    if isinstance(value, Decimal):
        return abs(value.adjusted())
    if isinstance(value, np.ndarray):
        return 0 if value.size and value.itemsize else math.prod(max(length, 1) for length in value.shape)
    return max(value.shape) if sparse.issparse(value) else 0


def _objects(shape: list[int], items: list[Any]) -> Array:
    return np.fromiter(items, dtype=object, count=len(items)).reshape(shape)


def _sparse(shape: list[int], data: Array, indices: Array, indptr: Array) -> sparse.csr_array:
    # SciPy's own check passes over these when the matrix claims to be empty.
    require((np.diff(positions(indptr, "indptr", len(data) + 1).astype(np.int64)) >= 0).all(), "indptr")
    matrix = sparse.csr_array((data, indices, indptr), tuple(shape))
    matrix.check_format()
    return matrix


def _timestamp(utc: Array, zone: Any) -> pd.Timestamp:
    moment = pd.Timestamp(utc[0])
    return moment if zone is None else moment.tz_localize("UTC").tz_convert(zone_of(zone))


def _geometry(wkb: bytes) -> Any:
    import shapely

    return shapely.from_wkb(check_wkb(wkb))


def _globe_mesh(vertices: Array, corners: Array) -> GlobeMesh:
    vertices = reals(vertices, "vertices", None, 3)
    return GlobeMesh(vertices, positions(corners, "corners", len(vertices)).astype(np.int64).reshape(-1, 3))


def _graph(weights: sparse.csr_array, labels: pd.Index, shapes: Any) -> Graph:
    require(isinstance(labels, pd.Index) and isinstance(weights, sparse.csr_array), "graph")
    require(weights.shape == (len(labels), len(labels)), "graph")
    require(shapes is None or (shapes.dtype.name == "geometry" and len(shapes) == len(labels)), "shapes")
    graph = Graph(Links(weights, labels))
    attach_polygons(graph, shapes)
    return graph


def _function(module: str, name: str) -> Any:
    if module not in SAFE_MODULES or name not in SAFE_ATTRIBUTES:
        raise ValueError(f"no release stores the function {module}.{name}")
    return getattr(import_module(module), name)


_READERS: dict[str, Callable[..., Any]] = {
    "missing": lambda date: pd.NaT if date else pd.NA,
    "float": lambda text: float(text),
    "decimal": lambda text: Decimal(text),
    "uuid": lambda text: uuid.UUID(text),
    "tuple": lambda items: tuple(items),
    "set": lambda items: set(items),
    "bytes": lambda hex: bytes.fromhex(hex),
    "range": lambda start, stop, step: range(start, stop, step),
    "dict": lambda keys, values: dict(zip(keys, values)),
    "objects": _objects,
    "sparse": _sparse,
    "timestamp": _timestamp,
    "duration": lambda length: pd.Timedelta(length[0]),
    "date": lambda text: datetime.date.fromisoformat(text),
    "period": lambda ordinal, freq: pd.Period(ordinal=ordinal, freq=freq),
    "interval": pd.Interval,
    "geometry": _geometry,
    "mesh": Mesh,
    "globe_mesh": _globe_mesh,
    "graph": _graph,
    "function": _function,
    "family": lambda name, options: FAMILIES[name](**options),
    "method": lambda name, options: type(find_method(name))(**options),
    "prior": lambda name, options: _PRIORS[name](**options),
}
