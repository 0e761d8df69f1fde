"""Telling neighbours whose common border was drawn twice, a hair apart, from areas that are merely close."""

from typing import Any

import numpy as np
import pandas as pd

from inlavb._errors import listing, warn
from inlavb._types import Array

# The widest hairline, as a share of the polygons' size. The rivers and estuaries that part Glasgow's zones and
# north-west England's districts are wider.
_HAIRLINE = 3e-3
# Two borders run side by side if they stay within _SPREAD times their least gap for _RUN times that gap.
# Corners that nearly meet do so for 5 to 15 times.
_SPREAD = 3
_RUN = 30
# Each pair costs a buffer. This many of the narrowest show a fault, and as many of all widths show its size.
_EXAMINED = 200


def hairlines(polygons: Array) -> Array:
    """For each polygon, the widest gap beside it that could be a slip. One drawn at the map's scale hits small ones."""
    import shapely

    sizes = np.sqrt(2 * shapely.area(polygons))
    return _HAIRLINE * np.maximum(sizes, np.sqrt(sizes * np.median(sizes)))


def warn_of_gaps(tree: Any, labels: pd.Index, first: Array, second: Array, gaps: Array) -> None:
    """`first` and `second` are unlinked pairs of the STRtree's polygons, and `gaps` the hairlines between them."""
    order = np.argsort(gaps, kind="stable")
    spaced = np.linspace(0, len(gaps) - 1, _EXAMINED).astype(int)
    chosen = order[np.union1d(np.arange(min(len(gaps), _EXAMINED)), spaced)]
    lost = chosen[_empty_runs(tree, first[chosen], second[chosen], gaps[chosen]) > _RUN * gaps[chosen]]
    if not len(lost):
        return
    all_seen = len(chosen) == len(gaps)
    widest = gaps[lost].max()
    warn(
        f"The borders of {listing([labels[first[lost[0]]]])} and {listing([labels[second[lost[0]]]])} run side by "
        f"side with a gap of {gaps[lost[0]]:.2g}, so they do not count as neighbours (such pairs: "
        f"{'' if all_seen else 'at least '}{len(lost):,}). To close the gaps, pass "
        f"graph=inlavb.Graph.from_polygons(polygons, labels, snap={2 * widest:.2g}). If they are real, give a snap= "
        "above 0 but below them."
    )


def _empty_runs(tree: Any, first: Array, second: Array, gaps: Array) -> Array:
    """For each pair, the length of the first's border that faces the second closely, with no area between them."""
    import shapely

    one, other = tree.geometries[first], tree.geometries[second]
    facing = shapely.intersection(shapely.boundary(one), shapely.buffer(other, _SPREAD * gaps, quad_segs=2))
    pieces, pairs = shapely.get_parts(facing, return_index=True)
    lengths = shapely.length(pieces)
    pieces, pairs, lengths = pieces[lengths > 0], pairs[lengths > 0], lengths[lengths > 0]
    across = shapely.shortest_line(shapely.line_interpolate_point(pieces, 0.5, normalized=True), other[pairs])
    lengths[tree.query(shapely.centroid(across), predicate="intersects")[0]] = 0
    return np.bincount(pairs, lengths, minlength=len(first))
