"""The public `Graph`: labelled nodes and the weights between them."""

from functools import cached_property
from typing import Any, Literal

import numpy as np
import pandas as pd
from scipy import sparse

from inlavb._errors import InlavbError, listing
from inlavb._machine import memory_errors
from inlavb._spatial.graphs.contiguity import contiguity_links, nearest_links
from inlavb._spatial.graphs.labels import as_index, check_labels, match
from inlavb._spatial.graphs.links import Links, check_weights, relabel
from inlavb._spatial.graphs.objects import links_from
from inlavb._spatial.graphs.shapes import Shapes, is_shapes, labelled_shapes
from inlavb._types import Array


class Graph:
    """Which areas are neighbours, for the `graph=` of an areal or lag term. Rows meet its nodes by label.

    Parameters
    ----------
    source
        The path of an INLA graph, GAL, GWT, GeoBUGS or CSV file; a libpysal `W` or `Graph`; a networkx graph; a dict of
        lists of neighbours or of dicts of weights; polygons (queen contiguity); a dense or sparse matrix; a square
        DataFrame; an edge list, as a frame, array or list with two areas and perhaps a weight in each row; or a
        `Graph`. A GWT file gives only its links: its third column, often a distance, never becomes a weight.
    labels : array_like or str, optional
        One label for each node in order, in place of the source's own. For polygons, also a column name. For an edge
        list, all the areas, with the islands.

    Examples
    --------
    >>> import inlavb
    >>> inlavb.Graph({"Ayr": ["Bute"], "Bute": ["Ayr"], "Skye": []})
    <Graph: 3 nodes, 2 directed links, 2 components, 1 island>
    >>> inlavb.Graph(inlavb.datasets.graph_path("nc_sids"))
    <Graph: 100 nodes, 492 directed links, 1 component, 0 islands>
    """

    def __init__(self, source: Any, labels: Any = None) -> None:
        with memory_errors():
            links = unchecked_links(source, labels)
        check_labels(links.labels)
        check_weights(links.weights, links.labels)
        self._links = links._replace(dropped_values=False)
        # A GeoSeries in the order of the nodes, kept for plots.
        self._shapes: Any = source._shapes if isinstance(source, Graph) else None
        if is_shapes(source):
            self._shapes = _in_order(labelled_shapes(source, labels))

    @classmethod
    def from_polygons(
        cls, polygons: Any, labels: Any = None, contiguity: Literal["queen", "rook"] = "queen", snap: float = 0.0
    ) -> "Graph":
        """Link polygons that touch or overlap. Invalid polygons are repaired first.

        Parameters
        ----------
        polygons : GeoDataFrame or GeoSeries
            Rows that repeat a label and its polygon give one node.
        labels : str or array_like, optional
            A column name or one value a row. The default is the index.
        contiguity : {"queen", "rook"}
            The first needs a common point, and the second a common stretch of border. Neither needs a common vertex.
        snap : float
            The widest gap that still counts as touching, in the units of the coordinates. A gap below a millionth of
            the typical polygon's size always counts. With 0, other hairline gaps draw a warning.

        Examples
        --------
        >>> import inlavb
        >>> counties = inlavb.datasets.load("nc_sids")
        >>> inlavb.Graph.from_polygons(counties, labels="NAME", contiguity="rook")
        <Graph: 100 nodes, 462 directed links, 1 component, 0 islands>
        """
        shapes = labelled_shapes(polygons, labels)
        with memory_errors():
            graph = cls(contiguity_links(shapes, contiguity, snap))
        graph._shapes = _in_order(shapes)
        return graph

    @classmethod
    def nearest(cls, points_or_polygons: Any, k: int, labels: Any = None, symmetric: bool = False) -> "Graph":
        """Link each place to its `k` nearest, by great-circle distance if the CRS is geographic.

        Parameters
        ----------
        points_or_polygons : GeoDataFrame, GeoSeries or array_like
            An array has two columns of planar coordinates. A polygon stands at its centroid.
        k : int
            The number of neighbours. Coordinates and then labels settle ties, never the order of the rows.
        labels : str or array_like, optional
            A column name or one value a row. The default is the index.
        symmetric : bool
            Whether to add the reverse of each link, as `besag`, `bym2` and the other CAR terms need.

        Examples
        --------
        >>> import inlavb
        >>> counties = inlavb.datasets.load("nc_sids")
        >>> inlavb.Graph.nearest(counties, k=4, labels="NAME")
        <Graph: 100 nodes, 400 directed links, 1 component, 0 islands>
        """
        shapes = labelled_shapes(points_or_polygons, labels)
        with memory_errors():
            graph = cls(nearest_links(shapes, k, symmetric))
        graph._shapes = _in_order(shapes)
        return graph

    @property
    def weights(self) -> sparse.csr_array:
        """The n x n weights as given, as a sparse array. Row i holds the neighbours of node i.

        Examples
        --------
        >>> import inlavb
        >>> inlavb.Graph({"a": {"b": 0.5}, "b": {"a": 2}}).weights.toarray().tolist()
        [[0.0, 0.5], [2.0, 0.0]]
        """
        return self._links.weights

    @property
    def labels(self) -> pd.Index:
        """The label of each node, in the order of `weights`.

        Examples
        --------
        >>> import inlavb
        >>> inlavb.Graph([[0, 1], [1, 0]], labels=["a", "b"]).labels.tolist()
        ['a', 'b']
        """
        return self._links.labels

    @cached_property
    def components(self) -> Array:
        """The connected component of each node, numbered from 0. A link in either direction connects.

        Examples
        --------
        >>> import inlavb
        >>> inlavb.Graph({"a": ["c"], "b": [], "c": ["a"]}).components.tolist()
        [0, 1, 0]
        """
        from scipy.sparse.csgraph import connected_components

        return connected_components(self.weights, directed=False)[1]

    @property
    def islands(self) -> pd.Index:
        """The labels of the nodes with no link in either direction.

        Examples
        --------
        >>> import inlavb
        >>> inlavb.Graph({"a": ["c"], "b": [], "c": ["a"]}).islands.tolist()
        ['b']
        """
        return self.labels[np.bincount(self.components)[self.components] == 1]

    def plot(self, geometry: Any = None, labels: Any = None, ax: Any = None, **style: Any) -> Any:
        """Draw the links, with the islands marked, and return the axes.

        Parameters
        ----------
        geometry : GeoDataFrame, GeoSeries or array_like, optional
            The nodes' polygons, points or coordinates, unless the graph was made from them.
        labels : str or array_like, optional
            Their labels: a column name or one value a row. The default is the index.
        ax : matplotlib axes, optional
            Where to draw. By default, in a new figure.
        **style
            Keywords for matplotlib, such as `color`.

        Examples
        --------
        >>> import inlavb
        >>> counties = inlavb.datasets.load("nc_sids")
        >>> inlavb.Graph(inlavb.datasets.graph_path("nc_sids")).plot(counties, "id").get_xlabel()
        'longitude'
        """
        from inlavb._plots.maps import plot_graph

        if geometry is None and self._shapes is None:
            raise InlavbError("This graph has links but no places. Give its polygons or points: plot(frame, 'id').")
        shapes = self._shapes if geometry is None else shapes_of_nodes(self.labels, geometry, labels, self.labels.name)
        if (absent := shapes.isna().to_numpy()).any():
            raise InlavbError(
                f"There is no shape for the nodes {listing(self.labels[absent])}. Add them, or say which column "
                "holds the nodes' labels with labels=."
            )
        return plot_graph(self, shapes, ax, **style)

    def __repr__(self) -> str:
        counts = {
            "node": len(self.labels),
            "directed link": self.weights.nnz,
            "component": self.components.max() + 1,
            "island": len(self.islands),
        }
        parts = (f"{count:,} {noun}{'' if count == 1 else 's'}" for noun, count in counts.items())
        return f"<Graph: {', '.join(parts)}>"


def polygons_of(graph: Graph) -> Any:
    """The shapes that a graph was made from, in the order of its nodes, or None."""
    return graph._shapes


def attach_polygons(graph: Graph, shapes: Any) -> None:
    graph._shapes = shapes


def unchecked_links(source: Any, labels: Any = None) -> Links:
    """The links of any source, before the checks that a `Graph` makes."""
    if isinstance(source, Graph):
        source = source._links
    return relabel(source, labels) if isinstance(source, Links) else links_from(source, labels)


def shapes_of_nodes(nodes: pd.Index, source: Any, labels: Any = None, column: Any = None) -> Any:
    """A GeoSeries indexed by `nodes`, with gaps. Without `labels`, the source's are its `column` or else its index."""
    if labels is None and isinstance(source, pd.DataFrame) and column in source.columns:
        labels = source[column]
    shapes = labelled_shapes(source, labels)
    if shapes.bare and len(nodes) == len(shapes.labels) and (match(shapes.labels + 1, as_index(nodes)) >= 0).all():
        shapes = shapes._replace(labels=shapes.labels + 1)
    places = match(shapes.labels, as_index(nodes))
    if (places < 0).all():
        raise InlavbError(
            f"The shapes are labelled {listing(shapes.labels, 3)}, and the nodes {listing(nodes, 3)}. "
            "Index the shapes by the nodes' labels."
        )
    return _in_order(shapes).reindex(places).set_axis(nodes)


def _in_order(shapes: Shapes) -> Any:
    import geopandas

    return geopandas.GeoSeries(shapes.geometries, crs=shapes.crs)
