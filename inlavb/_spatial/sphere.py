"""Places on the globe as vectors from its centre, which know no pole and no 180th meridian."""

import numpy as np

from inlavb._types import Array

EARTH_RADIUS = 6371.0  # The mean one, in km.
LONGITUDE_LATITUDE = "EPSG:4326"


def to_vectors(degrees: Array) -> Array:
    """From rows (longitude, latitude) to rows (x, y, z) in km."""
    longitude, latitude = np.radians(degrees).T
    across = np.cos(latitude)
    return EARTH_RADIUS * np.column_stack([across * np.cos(longitude), across * np.sin(longitude), np.sin(latitude)])


def to_degrees(vectors: Array) -> Array:
    """The longitude and latitude of vectors of any length, along the last axis."""
    x, y, z = np.moveaxis(vectors, -1, 0)
    return np.degrees(np.stack([np.arctan2(y, x), np.arctan2(z, np.hypot(x, y))], axis=-1))


def arcs(vectors: Array, direction: Array) -> Array:
    """The distance in km along the surface from each vector to a unit `direction`."""
    return EARTH_RADIUS * np.arctan2(np.linalg.norm(np.cross(vectors, direction), axis=-1), vectors @ direction)


def cap_around(vectors: Array) -> tuple[Array, float]:
    """A central unit direction, and the km from it to the farthest vector. Neither depends on the rows' order."""
    middle = vectors.min(axis=0) + vectors.max(axis=0)
    centre = middle / np.linalg.norm(middle) if middle.any() else np.array([1.0, 0.0, 0.0])
    return centre, float(arcs(vectors, centre).max())


def span(vectors: Array) -> float:
    """The diameter in km of the cap that holds the vectors, up to half the way round."""
    reach = cap_around(vectors)[1]
    return min(2 * reach, np.pi * EARTH_RADIUS) if reach > 1e-9 else 0.0  # Less is the rounding of one place.
