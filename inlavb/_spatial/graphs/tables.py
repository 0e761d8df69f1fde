"""Matrices, and telling them from edge lists, in frames, arrays and lists."""

import re
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from inlavb._errors import InlavbError, listing
from inlavb._spatial.graphs.edges import edge_columns, edge_links, named_ends
from inlavb._spatial.graphs.labels import as_index, check_labels, match
from inlavb._spatial.graphs.links import Links, mirror_if_listed_once, relabel
from inlavb._types import Array


def table_links(source: Any, labels: Any = None) -> Links:
    """The links of a dense matrix or an edge list. A square table of numbers is a matrix unless its names say not."""
    frame = source if isinstance(source, pd.DataFrame) else _as_frame(source)
    if frame is None:
        return relabel(matrix_links(source), labels)
    if _has_column_of_labels(frame):
        frame = frame.iloc[:, 1:].set_axis(as_index(frame.iloc[:, 0]))
    columns = edge_columns(frame.columns)
    if columns is not None and not _is_matrix(frame):
        return edge_links(frame.iloc[:, columns], labels)
    return relabel(adjacency_links(frame), labels)


def _as_frame(source: Any) -> pd.DataFrame | None:
    """None if it has not two dimensions."""
    if isinstance(source, np.ndarray):
        return pd.DataFrame(np.asarray(source)) if source.ndim == 2 or (source.dtype.names and source.ndim) else None
    with suppress(TypeError, ValueError):
        if all(pd.api.types.is_list_like(row) for row in source) and len(set(map(len, source))) == 1:
            # Each column takes its own type, so that weights do not turn ids into floats.
            return pd.DataFrame([row if isinstance(row, dict) else list(row) for row in source])
    return None


def _has_column_of_labels(frame: pd.DataFrame) -> bool:
    """Whether the first column repeats the names of the others, as in a matrix read without index_col=0."""
    if frame.shape[1] != len(frame) + 1 or len(frame) < 2 or isinstance(frame.columns, pd.RangeIndex):
        return False
    return same_labels(as_index(frame.columns[1:]), as_index(frame.iloc[:, 0].astype(str)))


def same_labels(columns: pd.Index, rows: pd.Index) -> bool:
    """Whether the columns and the rows hold each other's labels once, in any order."""
    return columns.is_unique and any(_is_order(find(columns, rows), columns) for find in (match, _match_r_names))


def _is_order(places: Array, labels: pd.Index) -> bool:
    return np.array_equal(np.sort(places), np.arange(len(labels)))


def _match_r_names(columns: pd.Index, rows: pd.Index) -> Array:
    """Each row's place among columns that R has made into names: X101 for 101, and St.Ives for St Ives."""
    # R calls the columns of an edge list X1, X2 and X3, and the last two may equal its first areas by chance.
    if columns.inferred_type == "string" and len(columns) > 2:
        plain = as_index(columns.str.replace(r"^X(?=[\d._])", "", regex=True))
        if plain.is_unique:
            return match(plain, as_index([re.sub(r"\W", ".", row) if isinstance(row, str) else row for row in rows]))
    return np.full(len(rows), -1)


def _is_matrix(frame: pd.DataFrame) -> bool:
    if frame.shape[0] != frame.shape[1]:
        return False
    if same_labels(as_index(frame.columns), as_index(frame.index)) and not isinstance(frame.columns, pd.RangeIndex):
        return True
    try:
        _blanks_as_nan(frame).astype(complex)  # `matrix_links` refuses those that are.
    except (TypeError, ValueError):
        return False
    names = named_ends(frame.columns)
    # Letters in a row, such as h, i and j, are a matrix's labels.
    return names is None or (len(str(frame.columns[names[0]])) == 1 and not frame.to_numpy().diagonal().any())


def _blanks_as_nan(frame: pd.DataFrame) -> np.ndarray:
    values = frame.to_numpy()
    if values.dtype.kind != "O":
        return values
    codes, distinct = pd.factorize(values.ravel())
    distinct[[isinstance(value, str) and not value.strip() for value in distinct]] = np.nan
    return np.append(distinct, np.nan)[codes].reshape(values.shape)


def adjacency_links(frame: pd.DataFrame) -> Links:
    """The links of a square frame, in which a blank is no link unless zeros do that job."""
    with suppress(TypeError, ValueError):  # `matrix_links` says what is wrong.
        values = _blanks_as_nan(frame)
        if values.dtype.kind in "fO" and np.isnan(values := values.astype(float)).any():
            if np.count_nonzero(values == 0) > np.count_nonzero(values.diagonal() == 0):
                np.fill_diagonal(values, np.where(np.isnan(values.diagonal()), 0, values.diagonal()))
                return frame_links(pd.DataFrame(values, frame.index, frame.columns))
            values[np.isnan(values)] = 0
            return mirror_if_listed_once(frame_links(pd.DataFrame(values, frame.index, frame.columns)))
    return frame_links(frame)


def matrix_links(matrix: Any) -> Links:
    """The entries of a square matrix, dense or sparse, between nodes that have no labels."""
    try:
        if not sparse.issparse(matrix):
            matrix = np.asarray(matrix)
        if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1]:
            raise InlavbError(
                f"A graph's matrix must be square, but this one has the shape {matrix.shape}. "
                "Give it one row and one column for each node, or pass lists of neighbours as a dict."
            )
        if matrix.dtype.kind == "c":
            raise TypeError("it is complex")
        # The copy keeps the tidying below, and later changes by the user, apart.
        weights = sparse.csr_array(matrix.astype(float, copy=sparse.issparse(matrix)))
    except (TypeError, ValueError) as error:
        raise InlavbError(
            f"A graph's matrix must be a square table of real numbers ({error}). "
            "Use 0 where there is no link, or pass lists of neighbours as a dict."
        ) from error
    weights.sum_duplicates()
    weights.eliminate_zeros()
    return Links(weights, pd.RangeIndex(weights.shape[0]), bare=True)


def frame_links(frame: pd.DataFrame) -> Links:
    """The entries of a square frame, with its columns matched to its rows."""
    if frame.shape[0] != frame.shape[1]:
        raise InlavbError(
            f"A graph's table must be square, but this one has {frame.shape[0]:,} rows and {frame.shape[1]:,} "
            "columns. If a column holds the labels, make it the index with set_index. "
            "An edge list has two columns of areas, and perhaps a third of weights."
        )
    weights, positions = matrix_links(frame.to_numpy())[:2]
    rows, columns = as_index(frame.index), as_index(frame.columns)
    check_labels(rows)
    check_labels(columns)
    # A CSV file read back has numbers down the side and the same numbers as text along the top.
    order = match(columns, rows)
    if np.array_equal(np.sort(order), positions):
        bare = rows.name is None and rows.equals(positions) and np.array_equal(order, positions)
        return Links(weights[:, order].sorted_indices(), rows, bare)
    if rows.equals(positions) or columns.equals(positions):
        return Links(weights, columns if rows.equals(positions) else rows)
    if _is_order(as_in_r := _match_r_names(columns, rows), columns):
        return Links(weights[:, as_in_r].sorted_indices(), rows)
    raise InlavbError(
        f"The graph's table has rows without a column of their own: {listing(rows[order < 0] if -1 in order else rows)}"
        ". Give the rows and the columns the same labels."
    )
