"""Matching area labels that are one label in different types: 1001, 1001.0 and "01001"."""

from collections.abc import Hashable, Iterable
from typing import Any

import numpy as np
import pandas as pd

from inlavb._errors import InlavbError, listing, name_rows
from inlavb._labels import find_twin, spelt_apart, whole_number
from inlavb._types import Array


def as_index(values: Iterable[Any]) -> pd.Index:
    """A flat index in a NumPy dtype, so that categorical, nullable and Arrow labels compare like any others."""
    if isinstance(values, pd.MultiIndex):
        return values.to_flat_index()
    if not isinstance(values, pd.Index | pd.Series | np.ndarray | pd.api.extensions.ExtensionArray):
        values = values if isinstance(values, range) else list(values)
    index = pd.Index(values, tupleize_cols=False)
    if not isinstance(index.dtype, np.dtype):
        index = pd.Index(index.to_numpy(), name=index.name, tupleize_cols=False)
    return index.infer_objects() if index.dtype == object else index


def given_labels(labels: Any, count: int | None = None) -> pd.Index:
    """The user's `labels=`, checked to hold one value for each of `count` nodes."""
    if not pd.api.types.is_list_like(labels, allow_sets=False) or isinstance(labels, dict | pd.DataFrame):
        raise InlavbError(f"labels= must list one label for each node, in order, but is a {type(labels).__name__}.")
    if getattr(labels, "ndim", 1) != 1:
        raise InlavbError(f"labels= has the shape {labels.shape}. Pass a flat list, one label for each node.")
    index = as_index(labels)
    if count is not None and len(index) != count:
        raise InlavbError(
            f"labels= has {len(index):,} values for {count:,} nodes. Give one label for each node, in order."
        )
    if index.dtype == object and not all(isinstance(label, Hashable) for label in index):
        raise InlavbError("labels= holds lists or the like. Give one number or name for each node, in order.")
    return index


def check_labels(labels: pd.Index) -> None:
    """Refuse node labels that are missing or repeated."""
    if not len(labels):
        raise InlavbError("The graph has no nodes. Give it one for each area.")
    if labels.hasnans:
        positions = listing(np.flatnonzero(labels.isna()))
        raise InlavbError(f"The graph's labels are missing at the positions {positions}. Give every node a label.")
    if not labels.is_unique:
        repeated = listing(labels[labels.duplicated()].unique())
        raise InlavbError(f"The graph has several nodes labelled {repeated}. Give each node its own label.")


def distinct_labels(column: pd.Series) -> tuple[Array, pd.Index]:
    """Each row's position among the column's distinct labels, and those labels."""
    try:
        codes, distinct = column.factorize()
    except TypeError as error:
        raise InlavbError(f"{describe(column)} holds lists or the like. Give one area label a row.") from error
    if (codes < 0).any():
        rows = name_rows(column.index[codes < 0])
        raise InlavbError(f"{describe(column)} is missing in {rows}. Fill in the area, or drop those rows.")
    return codes, as_index(distinct)


def describe(column: pd.Series) -> str:
    """The subject of a sentence about the area column."""
    return "The area column" if column.name is None else f"The column {column.name!r}"


def sorted_order(labels: pd.Index) -> Array:
    """The order that sorts labels, by their text if their types do not compare."""
    try:
        return labels.argsort()
    except TypeError:
        return labels.map(repr).argsort()


def match(nodes: pd.Index, labels: pd.Index) -> Array:
    """The position of each label among the nodes, or -1. An exact match wins over one in another type."""
    if {nodes.dtype.kind, labels.dtype.kind} in ({"i", "f"}, {"u", "f"}) and not nodes.astype(float).is_unique:
        nodes = nodes.astype(object)  # pandas would compare them as floats, which cannot tell long ids apart.
    positions = nodes.get_indexer(labels)
    absent = positions < 0
    if absent.any() and not (_is_numeric(nodes) and _is_numeric(labels)):
        keys = _keys(nodes)
        # Nodes "01" and "1" share a key, and nothing says which of them the number 1 means.
        clear = np.flatnonzero(~keys.duplicated(keep=False))
        positions[absent] = np.append(clear, -1)[keys[clear].get_indexer(_keys(labels[absent]))]
    return positions


def _is_numeric(labels: pd.Index) -> bool:
    return labels.dtype.kind in "iuf"


def _keys(labels: pd.Index) -> pd.Index:
    if labels.dtype.kind in "iu":
        return labels
    # Numeric codes held as text are the usual mismatch, and can be long columns.
    if labels.inferred_type == "string" and max(map(len, labels.tolist()), default=0) <= 18:
        texts = labels.to_numpy(dtype=str)
        if np.strings.isdecimal(texts).all():
            return pd.Index(texts.astype(np.int64))
    return as_index([_key(label) for label in labels.tolist()])


def _key(label: Any) -> Any:
    if isinstance(label, str):
        number = whole_number(label)
        return label if number is None else number
    if isinstance(label, float):
        return int(label) if label.is_integer() else str(label)
    return label


def in_type_of(column: pd.Series, nodes: pd.Index, labels: pd.Index, positions: Array) -> pd.Index:
    """The nodes as the column spells them, given the `positions` of its distinct `labels` among them."""
    if not (_is_numeric(nodes) and _is_numeric(labels)):
        values = nodes.to_numpy(dtype=object, copy=True)
        without_data = np.ones(len(nodes), dtype=bool)
        without_data[positions] = False
        if without_data.any():
            values[without_data] = _spell_like(labels, nodes[without_data]).to_numpy(dtype=object)
        values[positions] = labels.to_numpy(dtype=object)
        respelt = as_index(values)
        nodes = respelt if respelt.is_unique else nodes
    dtype = column.dtype.categories.dtype if isinstance(column.dtype, pd.CategoricalDtype) else column.dtype
    return _cast_without_loss(nodes, dtype).rename(column.name)


def _spell_like(labels: pd.Index, nodes: pd.Index) -> pd.Index:
    if _is_numeric(labels):
        return _keys(nodes)
    if labels.inferred_type != "string" or not _is_numeric(nodes):
        return nodes
    padded = labels[labels.str.match("0[0-9]")]
    width = len(padded[0]) if len(padded) else 0
    return as_index([str(key).zfill(width) for key in _keys(nodes)])


def _cast_without_loss(labels: pd.Index, dtype: Any) -> pd.Index:
    if labels.dtype == dtype:
        return labels
    try:
        cast = labels.astype(dtype)
    except (TypeError, ValueError, OverflowError, NotImplementedError):
        return labels
    # A node without data may not fit the column's type, as 300 does not fit an int8.
    return cast if np.array_equal(as_index(cast), labels) else labels


def mismatch_hint(nodes: pd.Index, labels: pd.Index, absent: pd.Index) -> str:
    """A likely reason why the `absent` ones among `labels` are not nodes, as a sentence; or nothing."""
    if twins := find_twin(absent.tolist(), nodes.tolist()):
        label, node = spelt_apart(*twins)
        return f"{label} differs from the node {node} only by case or spaces, or in a way unseen: spell them alike. "
    keys = _keys(labels)
    if keys.dtype.kind in "iu":
        for shift, remedy in ((-1, "subtract 1 from"), (1, "add 1 to")):
            if (match(nodes, keys.astype(np.int64) + shift) >= 0).all():
                return f"The labels look shifted by one: if so, {remedy} the column. "
    return ""
