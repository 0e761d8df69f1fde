"""Moran's I of the quantile residuals, with its moments under random relabelling (Cliff and Ord 1981, section 2.3).

I = n zᵀWz / (S₀ zᵀz),  for centred values z on n areas, and weights W that add up to S₀.
"""

from typing import Any

import numpy as np
import pandas as pd
import scipy.sparse as sparse
from scipy import special

from inlavb._assembly.patterns.observations import Pattern
from inlavb._assembly.predictor import Predictor
from inlavb._assembly.term_areas import resolved_graph
from inlavb._errors import InlavbError, listing, silenced
from inlavb._results.assessment.residuals import residuals_of
from inlavb._results.fitted_data import SAVED_ROW, fitted_data, users_columns
from inlavb._results.prediction.columns import read_column
from inlavb._results.prediction.new_rows import FittedRows
from inlavb._results.state import FitState
from inlavb._spatial.graphs.for_term import locate, resolve_graph
from inlavb._spatial.graphs.graph import unchecked_links
from inlavb._spatial.graphs.labels import as_index, match
from inlavb._spatial.graphs.links import off_diagonal
from inlavb._types import Array

_FEWEST_AREAS = 4  # The variance divides by n − 3.
_OWNER = "moran"  # In place of a term's name, in the messages of the graph's readers.


def moran(state: FitState, graph: Any, column: Any, response: str | None, seed: int | None) -> pd.Series:
    r"""Moran's I of the quantile residuals: whether neighbours are more alike than the model says.

    .. math:: I = \frac{n}{\sum_{ij} w_{ij}} \frac{z^\top W z}{z^\top z},

    for centred residuals z on n areas. An area's rows are pooled.

    Parameters
    ----------
    graph : optional
        As for an areal term. By default it is that term's, or else the contiguity of the data's polygons.
    column : str or array_like, optional
        Any column that holds the graph's labels, or one label a row. By default it is the term's.
    response : str, optional
        Which formula to use, if there are several.
    seed : int, optional
        For the draws. By default it is the fit's, so that the same call gives the same numbers.

    Returns
    -------
    Series
        The `statistic`, the `expected` one, and `p` for positive correlation, from the normal approximation under
        relabelling.

    References
    ----------
    Cliff and Ord (1981).

    Examples
    --------
    >>> import inlavb
    >>> fit = inlavb.fit("CRIME ~ INC + HOVAL", inlavb.datasets.load("columbus"))
    >>> fit.moran()[["statistic", "p"]].round(1).to_dict()
    {'statistic': 0.2, 'p': 0.0}
    """
    predictor = state.predictor(response)
    try:
        weights, nodes = _areas(predictor, graph, column)
    except InlavbError as error:
        raise InlavbError(str(error).removeprefix(f"Term {_OWNER!r}: ")) from None
    values = residuals_of(state, predictor, "quantile", seed).to_numpy()[predictor.observations.kept]
    known = np.isfinite(values)
    counts = np.bincount(nodes[known], minlength=weights.shape[0])
    present = np.flatnonzero(counts)
    # Over the root of its count, each area's sum is standard normal under the model.
    scores = np.bincount(nodes[known], values[known], len(counts))[present] / np.sqrt(counts[present])
    weights = off_diagonal(weights[present][:, present])
    if len(scores) < _FEWEST_AREAS or not weights.sum():
        raise InlavbError(
            f"Moran's I needs at least {_FEWEST_AREAS} areas with a response, some of them neighbours. There are "
            f"{len(scores):,}, with {weights.nnz:,} links. For points, pass graph=inlavb.Graph.nearest(...)."
        )
    return pd.Series(morans_i(scores, weights), ["statistic", "expected", "p"], name="Moran's I")


def morans_i(values: Array, weights: sparse.csr_array) -> tuple[float, float, float]:
    """The statistic, its expectation, and the chance of one as large by a normal approximation."""
    n = float(len(values))
    z = values - values.mean()
    s0 = weights.sum()
    s1 = (weights + weights.T).power(2).sum() / 2
    s2 = np.sum((weights.sum(axis=0) + weights.sum(axis=1)) ** 2)
    statistic = n * (z @ (weights @ z)) / (s0 * (z @ z))
    expected = -1 / (n - 1)
    kurtosis = n * np.sum(z**4) / (z @ z) ** 2
    square = n * ((n * n - 3 * n + 3) * s1 - n * s2 + 3 * s0**2) - kurtosis * (
        n * (n - 1) * s1 - 2 * n * s2 + 6 * s0**2
    )
    variance = square / ((n - 1) * (n - 2) * (n - 3) * s0**2) - expected**2
    if not variance > 1e-12 * expected**2:  # Every area is every other's neighbour, so the statistic cannot vary.
        return statistic, expected, 1.0
    return statistic, expected, special.ndtr((expected - statistic) / np.sqrt(variance))


def _areas(predictor: Predictor, source: Any, given: Any) -> tuple[sparse.csr_array, Array]:
    """The weights between areas, and each kept row's area."""
    if isinstance(predictor.observations, Pattern) and source is None:
        raise InlavbError(
            "A point pattern's tiles have no graph of neighbours. To test for clustering, compare fits with and "
            "without a field by inlavb.compare, or give a graph= and the column= of the covariates that it labels."
        )
    frame = predictor.observations.everything
    column = None if given is None else read_column(predictor, FittedRows(predictor), "column", given)
    areal = [(term.rows(frame).columns[0], graph) for term in predictor.terms if (graph := resolved_graph(term))]
    if column is not None:
        areal = [(own, graph) for own, graph in areal if own.name == column.name]
    elif len(names := list(dict.fromkeys(own.name for own, _ in areal))) > 1:
        raise InlavbError(f"The model has areas in the columns {listing(names)}. Choose one with column=.")
    if areal:
        column = areal[0][0] if column is None else column
        source = areal[0][1] if source is None else source

    geometry = frame.column(f"`{frame.geometry}`") if frame.geometry else None
    if column is None and source is not None:
        column = _index_as_areas(predictor, source)
    elif column is None:  # Rows with the same shape are one area.
        shapes = np.zeros(len(frame)) if geometry is None else geometry.normalize().to_wkb()
        column = pd.Series(pd.factorize(shapes, use_na_sentinel=False)[0], frame.labels, name="area")
    with silenced():  # Its doubts are of the weights' sizes and directions, which matter to a lag model.
        resolved = resolve_graph(source, column, geometry=geometry, term=_OWNER, symmetric=False)
        return resolved.weights, locate(resolved, column, _OWNER)


def _index_as_areas(predictor: Predictor, source: Any) -> pd.Series:
    """The index, if it holds the graph's labels and no column might hold them instead."""
    observations = predictor.observations
    nodes = as_index(unchecked_links(source).labels)
    index = pd.Series(as_index(observations.everything.labels), observations.everything.labels, name="index")
    data = fitted_data(observations).iloc[observations.kept]

    def holds_labels(values: pd.Series) -> bool:
        if values.ndim > 1 or values.dtype.name == "geometry" or not pd.api.types.is_hashable(values.iloc[0]):
            return False
        distinct = as_index(values.unique())
        return 2 * len(distinct) > min(len(nodes), len(values)) and bool((match(nodes, distinct) >= 0).all())

    rivals = [name for name in users_columns(data) if holds_labels(data[name]) and (data[name] != index).any()]
    if rivals or SAVED_ROW in data.columns or not holds_labels(index):
        hint = f", as in column={rivals[0]!r}" if rivals else ""
        raise InlavbError(
            f"Say which column holds the graph's labels ({listing(nodes, 3)}){hint}. For the index, pass "
            "column=data.index."
        )
    return index
