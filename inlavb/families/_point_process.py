"""Point patterns."""

from collections.abc import Sequence
from copy import copy
from numbers import Real
from typing import Any

import numpy as np

from inlavb._errors import InlavbError
from inlavb.families._poisson import Poisson


class PointProcess(Poisson):
    r"""Points with the intensity exp(η): a Poisson process, or with a field a log-Gaussian Cox process.

    .. math:: \log p(s_1, \dots, s_n) = \sum_i \eta(s_i) - \int_W e^{\eta(s)} \, ds

    The formula has no response, and the data has a row for each point. The window W is cut into small tiles that
    follow its edge and the covariates' cells. Their exact areas are the integration weights, and a point takes its
    tile's η. The intensity is per square unit of the coordinates, or per square km for longitude and latitude.

    `fitted` is the intensity at the points. Residuals, criteria and simulations are of the counts in the tiles.

    Parameters
    ----------
    window : polygon, GeoSeries or GeoDataFrame
        The region that was searched. It may have holes and several parts.
    covariates : GeoDataFrame, optional
        Points or polygons that cover the window. A place takes the values of the nearest point, or of its polygon.
    marks : str or list of str, optional
        Columns of the points that sort them into separate patterns, such as species or year. Those that a term
        takes as `group=` or `replicate=` need not be listed.
    tile : float, optional
        The side of a tile. By default there are four tiles a point, from 2,500 to 10,000, before covariates cut them.

    References
    ----------
    Simpson et al. (2016); Møller, Syversveen and Waagepetersen (1998).

    Examples
    --------
    >>> import inlavb
    >>> import shapely
    >>> centres = inlavb.datasets.load("columbus").centroid
    >>> fit = inlavb.fit("~ 1", centres, inlavb.families.PointProcess(window=shapely.box(5, 10, 12, 15)))
    >>> round(float(fit.fitted["mean"].iloc[0]) * 7 * 5)
    49
    """

    name = "pointprocess"
    _ratio = "intensity ratio"
    _links = ()

    def __init__(
        self,
        window: Any = None,
        covariates: Any = None,
        *,
        marks: str | Sequence[str] | None = None,
        tile: float | None = None,
    ) -> None:
        if tile is not None and (isinstance(tile, bool) or not isinstance(tile, Real) or not 0 < float(tile) < np.inf):
            raise InlavbError(f"tile={tile!r:.40} must be a positive length, in the units of the coordinates.")
        names = [] if marks is None else marks if isinstance(marks, list | tuple) else [marks]
        if not all(isinstance(name, str) for name in names):
            raise InlavbError("marks= takes the name of a column of the points, or a list of names.")
        # A fit reads these again to predict and to be saved, and must not follow a later edit.
        self.window = window.copy() if hasattr(window, "iloc") else copy(window)
        self.covariates = covariates.copy() if hasattr(covariates, "iloc") else covariates
        self.marks = list(names) or None
        self.tile = tile
